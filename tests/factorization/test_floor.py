"""The default on ten real tables under sixteen sets of options, beside the simplest fits."""

import operator
import runpy

import pytest

from binno_jax.factorization.request import buckets
from tests import real

#: Figures that are above the limit, for the reasons in docs/results.md: the most that each may be.
EXCUSED = {
    ("baltimore", True, False): (1.1, 4.2, 1.1, 2.9),
    ("batonrouge", True, False): (1.1, 1.1, 1.1, 1.6),
    ("glass", False, False): (1.3, 1.1, 1.1, 1.1),
    ("metro", False, False): (1.1, 1.2, 1.1, 1.1),
    ("baltimore", False, False): (1.1, 1.8, 1.1, 1.55),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_no_fit_is_far_worse_than_the_simplest(nonnegative, scale, monkeypatch):
    floor = runpy.run_path(str(real.path("../floor.py")))
    # Three sizes hold all the tables, which spares a hundred compilations.
    sizes = [buckets.Size(m, n, 6, 0) for m, n in ((1088, 104), (4400, 32), (152, 2480))]

    def stored_size(coupling, plan):
        m, n = coupling.data.shape
        return next(size for size in sizes if size.rows >= m and size.columns >= n)

    monkeypatch.setattr(buckets, "stored_size", stored_size)
    for name in floor["TABLES"]:
        figures = list(floor["figures"](real.load(name).M.astype(float), nonnegative, scale))
        limits = EXCUSED.get((name, nonnegative, scale), [floor["LIMIT"]] * 4)
        assert all(map(operator.le, figures, limits)), (name, figures)
