"""What users stored with a release opens whole, and carries on."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import binno_jax as bj

HERE = Path(__file__).parent
INPUTS = dict(np.load(HERE / "inputs.npz"))
EXPECTED = dict(np.load(HERE / "0.2" / "expected.npz"))
# A pickled sweep holds a key, which JAX pickles by the name of one of its private modules.
HAS_KEYS_MODULE = "jax._src.random.prng" in sys.modules


def unpickle(name):
    return pickle.loads((HERE / name).read_bytes())


@pytest.mark.parametrize(
    "name", ["auto", "masked", "binno", "0.2/centred", "0.2/nonnegative", "0.2/ratings"]
)
def test_every_array_of_a_saved_fit_is_loaded_and_saved_again(name, tmp_path):
    bj.io.save_fit(tmp_path / "again.npz", bj.io.load_fit(HERE / f"{name}.npz"))
    fit = bj.io.load_fit(tmp_path / "again.npz")
    with np.load(HERE / f"{name}.npz") as saved, zipfile.ZipFile(HERE / f"{name}.npz") as archive:
        for member in (n.removesuffix(".npy") for n in archive.namelist() if n != "fit.json"):
            found = fit
            for part in member.split("."):
                found = found[part] if isinstance(found, dict) else getattr(found, part)
            np.testing.assert_array_equal(found, saved[member], member)
        fitted = EXPECTED.get(f"{Path(name).name}_fitted", saved["x"] @ saved["y"])
        np.testing.assert_allclose(fit.reconstruct(), fitted, atol=1e-5)


def test_saved_states_continue():
    matrix = INPUTS["M"]
    fit = bj.io.load_fit(HERE / "binno.npz")
    more = bj.factorize(matrix, 3, model=fit.model, method="binno", max_iter=5, state=fit.state)
    assert more.state.iteration == 25 and more.psi1 <= fit.psi1 and more.psi2 < fit.psi2

    fit = bj.io.load_fit(HERE / "masked.npz")
    more = bj.factorize(matrix, 3, mask=INPUTS["mask"], loss="huber", state=fit.state)
    assert more.status == bj.Status.CONVERGED and more.state.iteration == 3 + more.n_iter
    np.testing.assert_allclose(more.reconstruct(), fit.reconstruct(), atol=0.05)


def test_a_pickled_estimator_gives_the_same_codes():
    estimator = unpickle("objects.pickle")["estimator"]
    np.testing.assert_allclose(estimator.transform(INPUTS["M"]), INPUTS["codes"], atol=1e-12)
    assert repr(estimator) == "SparseLowRank(n_components=3)"
    assert type(estimator)(**estimator.get_params()).n_components == 3


def test_a_pickled_fit_is_the_saved_one():
    pickled, saved = unpickle("objects.pickle")["fit"], bj.io.load_fit(HERE / "auto.npz")
    jax.tree.map(np.testing.assert_array_equal, pickled, saved)
    assert pickled.row_labels[:2] == ("r0", "r1") and repr(pickled) == repr(saved)


@pytest.mark.skipif(not HAS_KEYS_MODULE, reason="this JAX cannot open the keys of JAX 0.10")
def test_other_pickled_results_work():
    results = unpickle("results.pickle")
    sweep = results["sweep"]
    assert "Suggested rank" in str(sweep) and sweep.start(2, 1)[0].shape == (24, 2)
    assert results["tuned"].fit.reconstruct().shape == (24, 20)
    assert results["separation"].mask.shape == results["separation"].background.shape
    assert results["matrix"].describe().startswith("24")
    assert results["nmfls"].x.shape == (24, 2) and len(results["nsa"]) > 1
    assert "Result(" in repr(results["solved"]) and results["solved"].message


def test_pickles_open_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    files = [HERE / "objects.pickle"]
    files += [HERE / "results.pickle", HERE / "0.2/objects.pickle"] * HAS_KEYS_MODULE
    subprocess.run([sys.executable, "-c", code, *files], check=True, cwd=HERE.parent.parent)


@pytest.mark.parametrize(
    ("name", "matrix", "options"),
    [
        ("centred", INPUTS["M"] + 3, {"mask": INPUTS["mask"], "center": "both", "scale": True}),
        ("nonnegative", abs(INPUTS["M"]), {"nonnegative": True}),
        ("ratings", INPUTS["M"] + 3, {"mask": INPUTS["mask"], "center": "columns"}),
    ],
)
def test_states_of_the_learnt_defaults_continue(name, matrix, options):
    fit = bj.io.load_fit(HERE / "0.2" / f"{name}.npz")
    more = bj.factorize(matrix, 3, state=fit.state, **options)
    assert more.status == bj.Status.CONVERGED
    assert more.state.iteration == fit.state.iteration + more.n_iter
    assert more.error <= 1.1 * fit.error


@pytest.mark.skipif(not HAS_KEYS_MODULE, reason="this JAX cannot open the keys of JAX 0.10")
def test_pickles_of_the_second_release_work():
    stored = unpickle("0.2/objects.pickle")
    for name, rows in (("scaled", INPUTS["M"]), ("nonnegative", abs(INPUTS["M"]))):
        codes = stored["estimators"][name].transform(rows)
        np.testing.assert_allclose(codes, EXPECTED[name], atol=1e-10)
    np.testing.assert_allclose(stored["fit"].reconstruct(), EXPECTED["centred_fitted"], atol=1e-5)
    sweep = stored["sweep"]
    assert "Suggested rank: 3" in str(sweep) and sweep.start(2, 1)[0].shape == (24, 2)
