import collections
import datetime
import io
import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import binno_jax as bj
from binno_jax.io import load_fit, save_fit, to_frames

# Written by version 1 of the format, and never to be written again: 20 iterations of `run`.
VERSION_1 = Path(__file__).parent / "fit-v1.npz"
# Likewise by version 2: 3 iterations of `learn`.
VERSION_2 = Path(__file__).parent / "fit-v2.npz"
TABLE = pd.DataFrame(
    np.outer([1, 0, 2, 3], [3, 0, 6]) + np.eye(4, 3), ["a", "=b", "é", "d"], [2023, 2024, 2025]
)


def run(max_iter, **options):
    model = bj.SLRF(0.01, 0.01, 0.05, 0.05)
    return bj.factorize(TABLE, 2, model=model, method="binno", max_iter=max_iter, tol=0, **options)


def graded():
    """Rank 2 plus both kinds of offset, in columns of unequal units, with a fifth of it hidden."""
    i, j = np.indices((30, 12))
    signal = np.sin(i) * np.cos(2 * j) + np.cos(3 * i) * np.sin(j) + i / 30 + j
    return (signal + 0.05 * np.sin(i * i + 7 * i * j * j)) * (1 + j), (i + 2 * j) % 5 > 0


def learn(max_iter, **options):
    matrix, mask = graded()
    frame = {"center": "both", "scale": True, "history": False}
    return bj.factorize(matrix, 3, mask=mask, max_iter=max_iter, **frame, **options)


@pytest.fixture
def fit():
    return load_fit(VERSION_1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def assert_round_trip(path, fit):
    save_fit(path, fit)
    loaded = load_fit(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    for got, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(fit), strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)
    return loaded


def rewritten(path, name, change):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return path


def test_version_1_still_loads(fit):
    assert (fit.row_labels, fit.column_labels) == (("a", "=b", "é", "d"), (2023, 2024, 2025))
    assert fit.status == bj.Status.MAX_ITER and fit.n_iter == len(fit.history.psi1) == 20
    x, y = np.asarray(fit.x), np.asarray(fit.y)
    psi1 = np.sum((TABLE.values - x @ y) ** 2) / 2 + 0.01 * (np.abs(x).sum() + np.abs(y).sum())
    assert fit.psi1 == pytest.approx(psi1, rel=1e-4)
    np.testing.assert_array_equal(np.load(VERSION_1)["x"], x)


def test_version_2_still_loads_and_continues(path):
    fit, (matrix, mask) = load_fit(VERSION_2), graded()
    with np.load(VERSION_2) as saved:
        rows = np.outer(saved["row_offsets"], saved["column_scale"])
        fitted = saved["x"] @ saved["y"] + rows + saved["column_offsets"]
    np.testing.assert_allclose(fit.reconstruct(), fitted, rtol=1e-5, atol=1e-4)
    error = np.linalg.norm((fitted - matrix)[mask]) / np.linalg.norm(matrix[mask])
    assert fit.error == pytest.approx(error, rel=1e-2) and fit.status == bj.Status.MAX_ITER

    more = assert_round_trip(path, learn(1000, state=fit.state))
    assert more.status == bj.Status.CONVERGED and more.state.iteration == 3 + more.n_iter
    assert np.abs((more.reconstruct() - matrix) / np.arange(1, 13))[~mask].mean() < 0.1
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("fit.json"))["version"] == 4


def test_every_optional_field_is_kept_and_checked(path):
    fit = load_fit(VERSION_2).replace(lower_residual=jnp.float32(0.25))
    assert assert_round_trip(path, fit).lower_residual == 0.25
    save_fit(path, fit.replace(column_offsets=np.ones(1)), overwrite=True)
    with pytest.raises(ValueError, match="column_offsets"):
        load_fit(path)


def test_a_loaded_state_continues_the_run(path, fit):
    first = assert_round_trip(path, run(20))
    continued = run(20, state=first.state)
    np.testing.assert_allclose(continued.x, run(40).x, atol=1e-5)
    assert run(20, state=fit.state).psi1 < fit.psi1


def test_float64_is_not_rounded(path, fit):
    precise = fit.replace(x=np.full((4, 2), 1 / 3), model=bj.RMC(*np.full(4, 0.1)))
    assert assert_round_trip(path, precise).x[0, 0] == 1 / 3


def test_batch_with_records(path, fit):
    records = {"a": [jnp.ones(3), (jnp.arange(2), None)], "odd/key.": jnp.array(True)}
    fit = fit.replace(history=fit.history.replace(records=records))
    batch = assert_round_trip(path, jax.tree.map(lambda a: jnp.stack([a, a]), fit))
    with pytest.raises(ValueError, match="batch"):
        to_frames(batch)


@pytest.mark.parametrize("records", [collections.namedtuple("Pair", "a b")(1, 2), {1: 2}, object()])
def test_other_records_are_refused(path, fit, records):
    with pytest.raises(TypeError, match=r"fit\.history\.records"):
        save_fit(path, fit.replace(history=fit.history.replace(records=records)))
    assert not list(path.parent.iterdir())


def test_label_types(path, fit):
    kept = (("a", 1), datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 2, 3), float("inf"))
    converted = (np.int64(7), pd.Timestamp("2024-05-06"), pd.Period("2024Q1"))
    save_fit(path, fit.replace(row_labels=kept, column_labels=converted, history=None, state=None))
    loaded = load_fit(path)
    assert repr(loaded.row_labels) == repr(kept)
    assert repr(loaded.column_labels) == repr((7, datetime.datetime(2024, 5, 6), "2024Q1"))


def test_overwriting_must_be_asked_for(path, fit):
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        save_fit(path, fit)
    assert path.read_text() == "mine"
    save_fit(path, fit, overwrite=True)
    assert load_fit(path).n_iter == 20


def test_newer_version(path):
    rewritten(path, "fit.json", lambda text: json.dumps(json.loads(text) | {"version": 5}))
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        load_fit(path)


def test_damaged_files(path, fit):
    whole, cells = VERSION_1.read_bytes(), np.asarray(fit.x).tobytes()
    for content in (b"", whole[: len(whole) // 2], whole.replace(cells, cells[::-1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not a saved fit"):
            load_fit(path)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="not a saved fit"):
        load_fit(path)


def test_pickles_are_not_loaded(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="pickle"):
        load_fit(rewritten(path, "x.npy", lambda _: pickled.getvalue()))


def test_frames_are_labelled_like_the_table(fit):
    x, y = to_frames(fit)
    assert list(x.columns) == list(y.index) == ["component_1", "component_2"]
    pd.testing.assert_frame_equal(x @ y, TABLE, check_dtype=False, atol=1.5)
    x, y = to_frames(fit.replace(row_labels=None, column_labels=(("a", 1), ("a", 2), ("b", 1))))
    assert list(x.index) == [0, 1, 2, 3] and y["a"].shape == (2, 2)
