"""What users stored with a release opens whole, and carries on."""

import copy
import io
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import binno_jax as bj

HERE = Path(__file__).parent
INPUTS = dict(np.load(HERE / "inputs.npz"))
EXPECTED = dict(np.load(HERE / "0.2" / "expected.npz"))
THIRD = dict(np.load(HERE / "0.3" / "expected.npz"))


def assert_near(codes, released):
    """The coder that a release had is gone, and today's is promised to be within 3% of it."""
    assert np.linalg.norm(codes - released) < 0.03 * np.linalg.norm(released)


def unpickle(name):
    return pickle.loads((HERE / name).read_bytes())


@pytest.mark.parametrize(
    "name",
    ["auto", "masked", "binno", "0.2/centred", "0.2/nonnegative", "0.2/ratings"]
    + [f"0.3/{name}" for name in ("counts", "uncertain", "known", "pure", "learnt")],
)
def test_every_array_of_a_saved_fit_is_loaded_and_saved_again(name, tmp_path):
    bj.io.save_fit(tmp_path / "again.npz", bj.io.load_fit(HERE / f"{name}.npz"))
    fit = bj.io.load_fit(tmp_path / "again.npz")
    with np.load(HERE / f"{name}.npz") as saved, zipfile.ZipFile(HERE / f"{name}.npz") as archive:
        for member in (n.removesuffix(".npy") for n in archive.namelist() if n != "fit.json"):
            found = fit
            for part in re.sub(r"\.variance$", ".variances", member).split("."):
                found = found[part] if isinstance(found, dict) else getattr(found, part)
            np.testing.assert_array_equal(
                found, np.broadcast_to(saved[member], found.shape), member
            )
        expected = THIRD if name.startswith("0.3") else EXPECTED
        fitted = expected.get(f"{Path(name).name}_fitted", saved["x"] @ saved["y"])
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
    assert_near(estimator.transform(INPUTS["M"]), INPUTS["codes"])
    assert repr(estimator) == "SparseLowRank(n_components=3)"
    assert type(estimator)(**estimator.get_params()).n_components == 3


def test_a_pickled_fit_is_the_saved_one():
    pickled, saved = unpickle("objects.pickle")["fit"], bj.io.load_fit(HERE / "auto.npz")
    jax.tree.map(np.testing.assert_array_equal, pickled, saved)
    assert pickled.row_labels[:2] == ("r0", "r1") and repr(pickled) == repr(saved)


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
    files = sorted(HERE.rglob("*.pickle"))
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


def test_pickles_of_the_second_release_work():
    stored = unpickle("0.2/objects.pickle")
    for name, rows in (("scaled", INPUTS["M"]), ("nonnegative", abs(INPUTS["M"]))):
        codes = stored["estimators"][name].transform(rows)
        assert_near(codes, EXPECTED[name])
    np.testing.assert_allclose(stored["fit"].reconstruct(), EXPECTED["centred_fitted"], atol=1e-5)
    sweep = stored["sweep"]
    assert "Suggested rank: 3" in str(sweep) and sweep.start(2, 1)[0].shape == (24, 2)


def test_pickles_of_the_third_release_work():
    stored, matrix = unpickle("0.3/objects.pickle"), INPUTS["M"]
    codes = stored["estimators"]["counts"].transform(np.round(10 * abs(matrix)))
    assert_near(codes, THIRD["counts"])
    filled = stored["estimators"]["imputer"].transform(np.where(INPUTS["mask"], matrix, np.nan))
    np.testing.assert_allclose(filled, THIRD["imputer"], atol=1e-10)
    assert stored["fit"].reconstruct().shape == matrix.shape
    assert stored["sweep"].start(2, 1)[0].shape == (24, 2)
    for estimator, rows, codes in unpickle("0.3/squared.pickle").values():
        assert_near(estimator.transform(rows), codes)


@pytest.mark.parametrize(
    ("name", "loss", "rows", "mask"),
    [
        ("auto", "squared", INPUTS["M"], None),
        ("masked", "huber", INPUTS["M"], INPUTS["mask"]),
        ("0.2/centred", "squared", INPUTS["M"] + 3, INPUTS["mask"]),
        ("0.2/nonnegative", "squared", abs(INPUTS["M"]), None),
        ("0.3/counts", "poisson", np.round(10 * abs(INPUTS["M"])), None),
    ],
)
def test_a_saved_fit_of_a_release_codes_its_own_rows(name, loss, rows, mask):
    fit = bj.io.load_fit(HERE / f"{name}.npz")
    found, fitted = fit.inverse_transform(fit.transform(rows, mask)), fit.reconstruct()
    assert fit.loss == loss and np.linalg.norm(found - fitted) < 0.05 * np.linalg.norm(fitted)


def test_an_older_fit_that_does_not_show_its_loss_asks_for_it():
    fit, rows = bj.io.load_fit(HERE / "0.3/counts.npz"), np.round(10 * abs(INPUTS["M"]))
    stored = {name: value for name, value in vars(fit).items() if name != "loss"}
    older = object.__new__(bj.Fit)
    older.__setstate__(
        stored | {"state": fit.state.replace(method="palm", algorithm="first-order")}
    )
    with pytest.raises(ValueError, match="pass loss="):
        older.transform(rows)
    np.testing.assert_array_equal(older.transform(rows, loss="poisson"), fit.transform(rows))


def test_a_sweep_pickled_under_another_jax_keeps_its_keys():
    stored = unpickle("0.3/sweep-jax-0.7.2.pickle")  # with its keys' bits and a start, from there
    np.testing.assert_array_equal(jax.random.key_data(stored["sweep"].keys), stored["key_data"])
    for found, expected in zip(stored["sweep"].start(2, 1), stored["start"], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


class WithoutJax(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("jax"), (module, name)
        return super().find_class(module, name)


def test_new_pickles_name_no_module_of_jax():
    stored = unpickle("results.pickle")
    bound = jax.tree_util.Partial(np.vdot, jnp.arange(3.0))
    results = [stored[name] for name in ("sweep", "tuned", "separation", "solved")]
    results += [bj.Coupling(bound), bj.prox.L1(jnp.asarray(2.0)), bj.io.load_fit(HERE / "auto.npz")]
    results += [stored["sweep"]._starts.replace(keys=jax.random.key(3, impl="rbg"))]
    for result in results:
        for again in (WithoutJax(io.BytesIO(pickle.dumps(result))).load(), copy.deepcopy(result)):
            assert jax.tree.structure(again) == jax.tree.structure(result)
            for new, old in zip(*map(jax.tree.leaves, (again, result)), strict=True):
                assert type(new) is type(old) and jax.typeof(new) == jax.typeof(old)
                assert np.all((new == old) | (old != old))
    WithoutJax(io.BytesIO(pickle.dumps(unpickle("0.3/objects.pickle")["estimators"]))).load()
