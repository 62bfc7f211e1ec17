import numpy as np
import pandas as pd
import pytest

from binno_jax.datasets import planted
from binno_jax.io import read_matrix, write_table

MATRIX = planted(3, shape=(30, 20), density=0.6).matrix
FAST = ("--method", "palm", "--max-iter", 100, "--n-init", 2)


@pytest.fixture(autouse=True)
def table(tmp_path):
    write_table(tmp_path / "m.csv", MATRIX, [f"good {i}" for i in range(30)])


def test_it_suggests_the_planted_rank_and_writes_its_factors(run_cli, tmp_path):
    report = run_cli("sweep", "m.csv", "--ranks", "1-3,5", *FAST, "--out", "out", "--json").json
    assert (report["ranks"], report["suggested_rank"]) == ([1, 2, 3, 5], 3)
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    np.testing.assert_allclose(table["error_mean"], np.mean(report["error"], axis=1))
    x, y = (read_matrix(tmp_path / "out" / name) for name in ("x.csv", "y.csv"))
    share = 1 - np.mean((x.values @ y.values - MATRIX) ** 2) / MATRIX.var(0).mean()
    assert table["explained"][2] == pytest.approx(share, abs=1e-3)
    assert x.row_labels[1] == "good 1" and x.values.shape == (30, 3)
    assert np.abs(x.values @ y.values - MATRIX).max() < 0.1
    assert (tmp_path / "out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in run_cli("sweep", "m.csv", "--out", "out").error


def test_text_report(run_cli):
    text = run_cli("sweep", "m.csv", "--ranks", "1-5:2", *FAST).out
    assert "Suggested rank: 3" in text and "\n| 5 " in text and "\n| 4 " not in text


def test_offsets_are_written_and_a_short_range_is_named(run_cli, tmp_path):
    write_table(tmp_path / "shifted.csv", MATRIX + 9)
    outcome = run_cli("sweep", "shifted.csv", "--ranks", 2, *FAST, "--center", "columns", "-o", "o")
    assert "too short" in outcome.out and "--ranks" in outcome.out and not outcome.err
    offsets = read_matrix(tmp_path / "o/column_offsets.csv").values
    np.testing.assert_allclose(offsets[0], MATRIX.mean(0) + 9, rtol=1e-5)


@pytest.mark.parametrize(
    ("ranks", "code", "cause"),
    [("5-2", 2, "ranks"), ("0", 2, "ranks"), ("x", 2, "ranks"), ("1-99999999999", 1, "at most")],
)
def test_bad_ranks(run_cli, tmp_path, ranks, code, cause):
    outcome = run_cli("sweep", "m.csv", "--ranks", ranks, "--out", "out")
    assert outcome.code == code and cause in outcome.error
    assert not (tmp_path / "out").exists()
