import numpy as np
import pandas as pd
import pytest

from binno_jax import ambiguity, plot
from binno_jax.io import load_fit
from tests.factorization.test_constraints import kinetics


@pytest.fixture
def tables(tmp_path):
    """Kinetics, and a pattern with its rows the other way up."""
    matrix, x, _ = kinetics(1)
    samples = [f"sample {i}" for i in range(70)]
    pd.DataFrame(matrix, samples, np.linspace(220, 400, 80)).to_csv(tmp_path / "m.csv")
    allowed = pd.DataFrame(1 * (x > 0.003), samples, ["a", "b", "c"])
    allowed[::-1].to_csv(tmp_path / "allowed.csv")
    (2 * allowed).to_csv(tmp_path / "twos.csv")
    return allowed.to_numpy() > 0


def test_flags_constrain_the_fit_and_its_ranges_are_written(run_cli, tables, tmp_path):
    flags = "--nonnegative --closure --support allowed.csv --ambiguity --out out --json"
    report = run_cli("factorize", "m.csv", *flags.split()).json
    x, low, high, ranges = (
        pd.read_csv(tmp_path / "out" / f"{name}.csv", index_col=0).to_numpy()
        for name in ("x", "x_low", "x_high", "ranges")
    )
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-5)
    assert not high[~tables].any() and np.all((low <= x) & (x <= high)) and np.any(low < high)
    np.testing.assert_allclose(ranges[:, 2], report["ranges"]["high"], rtol=1e-6)

    fit = load_fit(tmp_path / "out" / "fit.npz")
    found = ambiguity(pd.read_csv(tmp_path / "m.csv", index_col=0).to_numpy(np.float32), fit)
    of_y = plot.fit(fit, ranges=found).axes[0]
    assert len(of_y.collections) == 3 and of_y.get_xlim() == (220, 400)


def test_bad_patterns_and_conflicts_are_named(run_cli, tables):
    assert "1 where it may be present" in run_cli("factorize", "m.csv", "--support=twos.csv").error
    conflict = run_cli("factorize", "m.csv", "--unimodal", "--method", "palm")
    assert conflict.code == 2 and "needs the default method" in conflict.error
