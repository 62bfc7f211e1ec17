"""What must not matter to the default, over combinations of its options."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import binno_jax as bj
from binno_jax._core.versions import enable_x64
from binno_jax.sklearn import SparseLowRank

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE, NOISE = (200, 20), 0.3
KINDS = {
    "plain": {},
    "columns": {"center": "columns"},
    "both": {"center": "both"},
    "nonnegative": {"nonnegative": True},
}


def combinations():
    """Eight of the 32, which hold every pair of settings. Half are left to the thorough run."""
    for (i, kind), *switches in itertools.product(enumerate(KINDS), *[(0, 1)] * 3):
        if (switches[0] ^ switches[1], switches[1] ^ switches[2]) == divmod(3 - i, 2):
            name = "-".join([kind, *itertools.compress(("scale", "huber", "holes"), switches)])
            marks = [pytest.mark.thorough] * ((i % 2 + switches[1]) % 2)
            yield pytest.param((kind, *switches), id=name, marks=marks)


class Case:
    def __init__(self, kind, scale, huber, holes):
        self.options = KINDS[kind] | {"scale": bool(scale), "loss": "huber" if huber else "squared"}
        self.rng = rng = np.random.default_rng(2)
        x, y = rng.normal(size=(SHAPE[0], 3)), rng.normal(size=(3, SHAPE[1]))
        if kind == "nonnegative":
            x, y = 2 * np.maximum(x, 0), np.maximum(y, 0) + np.eye(3, SHAPE[1])
        self.signal = x @ y
        self.hidden = rng.random(SHAPE) < 0.15 * holes
        self.table = self.with_holes(self.signal + NOISE * rng.normal(size=SHAPE))
        self.fit = self.factorize(self.table)

    def with_holes(self, table):
        return np.where(self.hidden, np.nan, table)

    def factorize(self, table):
        mask = np.isfinite(table)
        return bj.factorize(table, 5, mask=None if mask.all() else mask, **self.options)

    def fitted(self, table):
        return np.asarray(self.factorize(table).reconstruct(), float)

    def check(self, fitted, tolerance=0.1):
        """The tolerance is in standard deviations of the noise."""
        assert np.sqrt(np.mean((fitted - self.fit.reconstruct()) ** 2)) < tolerance * NOISE


@pytest.fixture(scope="module", params=combinations())
def case(request):
    return Case(*request.param)


def test_the_planted_components_are_found(case):
    assert case.fit.y.any(1).sum() == 3
    assert np.sqrt(np.mean((case.fit.reconstruct() - case.signal) ** 2)) < 0.75 * NOISE


def test_offsets_and_units(case):
    shifts = case.rng.choice([0, -7, 2020], SHAPE[1]) * ("center" in case.options)
    units = 10.0 ** case.rng.integers(-6, 7, SHAPE[1] if case.options["scale"] else 1)
    case.check(case.fitted((case.table + shifts) * units) / units - shifts)


def test_constant_and_empty_columns(case):
    values = np.array([0, 7.3, 1.7e9, 20240131]) * ("center" in case.options)
    extra = np.ones((SHAPE[0], 1)) * np.append(values, [np.nan] * int(case.hidden.any()))
    fitted = case.fitted(np.c_[case.table, extra])
    case.check(fitted[:, : SHAPE[1]])
    np.testing.assert_allclose(fitted[:, SHAPE[1] :][:, :4], extra[:, :4], rtol=1e-6)


def test_order(case):
    rows, columns = map(case.rng.permutation, SHAPE)
    case.check(case.fitted(case.table[rows][:, columns])[rows.argsort()][:, columns.argsort()])


def test_sparse_for_dense(case):
    places = np.nonzero(~case.hidden)
    entries = scipy.sparse.csr_array((case.table[places], places), SHAPE)
    absent = "missing" if case.hidden.any() or case.options["loss"] == "huber" else "zero"
    case.check(bj.factorize(entries, 5, absent=absent, **case.options).reconstruct())


def test_hiding_one_cell(case):
    table = case.table.copy()
    table[tuple(np.argwhere(~case.hidden)[0])] = np.nan
    case.check(case.fitted(table), 0.15)


def test_precision(case):
    with enable_x64():
        fitted = case.fitted(case.table)
    case.check(fitted)


def test_the_training_rows_are_coded_as_in_the_fit(case):
    table = case.table.astype(np.float32)
    estimator = SparseLowRank(5, **case.options).fit(table)
    case.check(estimator.inverse_transform(estimator.transform(table)), 0.25)


def test_pure_noise_has_no_component(case):
    draws = np.random.default_rng(1).normal(size=(20, *SHAPE))
    assert sum(bool(case.factorize(case.with_holes(draw)).y.any()) for draw in draws) <= 2
