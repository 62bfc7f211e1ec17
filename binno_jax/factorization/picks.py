"""Who picked what: sparse zeros and ones, at the rank that best ranks hidden picks.

Such a table has hundreds of weak components. They are too many to rotate or to read, but each adds
to a ranking. So the fit is a ridge regression of the table on itself (Steck 2019), of low rank.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from binno_jax._core import room
from binno_jax._core.types import MatrixLike
from binno_jax._core.validate import float_type, is_traced
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.starts import to_key
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import SLRF
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.report.lookup import best_columns
from binno_jax.factorization.request.arguments import as_key
from binno_jax.factorization.request.options import Request
from binno_jax.matrices.containers import is_instance, unwrap
from binno_jax.solvers.result import Status

_FEW, _MOST = 32, 512  # components; up to the first, the default fit serves
_NUMBERS_EACH = 16  # in the factors for each entry, beyond a million: memory follows the entries
_EVENING = 0.25  # the power of its sum that divides a line: at 0 and at 0.5 rankings are worse
_HIDDEN, _ROWS, _TOP = 0.2, 2000, 10  # a share of the picks of so many rows, sought in a top list
_POWER_STEPS = 3  # of a randomized SVD
_SPAN, _CLIFF = 4, 1.4  # a fall in the squares over so many components; a power law gives 1.15
_READABLE = 128  # the most that the default fit counts
_INDIFFERENT = "key", "history", "certify", "progress", "absent"


def fitted(matrix: MatrixLike, request: Request) -> Fit | None:
    """None unless it is such a table, with no option given, and many components rank it best."""
    picks = _as_picks(matrix, request)
    if picks is None:
        return None
    key = to_key(as_key(0 if request.key is None else request.key))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    rank = _best_rank(picks, rng)
    if rank <= _FEW:
        return None
    x, y, squares, columns = _factors(picks, rank, rng)
    # After a cliff the rest is noise, and the default fit finds those components and their zeros.
    if np.any((squares[:-_SPAN] > _CLIFF * squares[_SPAN:])[_FEW - _SPAN : _READABLE]):
        return None
    misfit = picks.nnz - 2 * np.sum(picks @ y.T * x, dtype=float) + np.sum((x.T @ x) * (y @ y.T))
    x, y, psi, gap, error, zero = (
        jax.device_put(np.asarray(part, picks.dtype))
        for part in (x, y, misfit / 2, np.nan, np.sqrt(max(misfit, 0) / picks.nnz), 0)
    )
    steps, status = (jax.device_put(np.int32(k)) for k in (_POWER_STEPS, Status.CONVERGED))
    fit = Fit(x, y, psi, psi, steps, status, None, None, SLRF(*[zero] * 4), gap, error)
    # Over the columns' units the rows of y are orthonormal, so X is a ridge regression on them.
    ridge, none = np.diag(squares[-1] / squares), np.zeros((rank, 1))
    terms, basis = np.vstack([0 * columns, np.asarray(y) / columns]), np.eye(rank, rank + 1, 1)
    parts = jax.device_put(
        [np.asarray(a, picks.dtype) for a in (none, ridge, none[:, :0], terms, columns, basis)]
    )
    return fit.replace(
        coder=Coder(Prior(*parts[:3]), parts[3], parts[4], parts[5], "squared"),
        loss="squared",
        absent="zero",
    )


def _as_picks(matrix: MatrixLike, request: Request) -> Any:
    options = (f for f in dataclasses.fields(request) if f.name not in _INDIFFERENT)
    given = ((getattr(request, f.name), f.default) for f in options)
    if not all(type(value) is type(default) and value == default for value, default in given):
        return None
    contents = unwrap(matrix)
    cells, absent = contents.values, request.absent or contents.absent
    if is_traced(request.key) or absent not in (None, "zero"):
        return None
    if not is_instance(cells, "scipy.sparse", "sparray", "spmatrix") or cells.ndim != 2:
        return None
    if cells.dtype.kind == "c" or _most_rank(cells) <= _FEW:
        return None
    from scipy.sparse import csr_array

    picks = csr_array(cells).astype(float_type(cells.dtype))
    picks.sum_duplicates()
    picks.eliminate_zeros()
    return picks if picks.nnz and (picks.data == 1).all() else None


def _most_rank(picks: Any) -> int:
    affordable = room.capacity(host=True) / 100  # numbers; the SVD holds several copies
    numbers = min(max(_NUMBERS_EACH * picks.nnz, 1e6), affordable)
    return int(min(_MOST, numbers // max(sum(picks.shape), 1), min(picks.shape) // 2))


def _best_rank(picks: Any, rng: np.random.Generator) -> int:
    """It is raised for as long as hidden picks are ranked as well."""
    (m, n), sizes = picks.shape, np.diff(picks.indptr)
    tested = np.repeat(rng.permutation(m) < _ROWS, sizes)
    hide = tested & (rng.random(picks.nnz) < _HIDDEN)
    rest, hidden = (
        type(picks)((picks.data * kept, picks.indices, picks.indptr), (m, n))
        for kept in (~hide, hide)
    )
    rows = np.flatnonzero(hidden.sum(1))

    def gains(rank: int) -> np.ndarray:
        """Each tested row's NDCG."""
        x, y, *_ = _factors(rest, rank, rng)
        top = best_columns(x, y, rows, _TOP, lambda i: rest[i].nonzero())
        hits = hidden[rows.repeat(_TOP), top.columns.ravel()].reshape(-1, _TOP)
        worth = 1 / np.log2(2 + np.arange(_TOP))
        return hits @ worth / worth.cumsum()[hidden.sum(1)[rows].clip(1, _TOP).astype(int) - 1]

    if len(rows) < _FEW:
        return 0
    rank, best, most = _FEW, gains(_FEW), _most_rank(picks)
    while rank < most:
        found = gains(higher := min(max(2 * rank, _READABLE), most))
        # Leaving the default fit takes a clear gain; after that, only a clear loss stops it.
        needed = (2 if rank == _FEW else -1) * np.std(found - best) / np.sqrt(len(rows))
        if np.mean(found - best) <= needed:
            break
        rank, best = higher, found
    return rank


def _factors(picks: Any, rank: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """X, Y, the squared singular values and the columns' units. The ridge halves the last value."""
    from scipy.linalg import qr

    rows, columns = (picks.sum(axis).clip(1) ** _EVENING for axis in (1, 0))
    even = picks.multiply(1 / rows[:, None]).multiply(1 / columns).tocsr()
    basis = rng.standard_normal((len(columns), rank + rank // 4), np.float32).astype(picks.dtype)
    for _ in range(_POWER_STEPS + 1):
        basis = qr(even.T @ (even @ basis), mode="economic", check_finite=False)[0]
    scores = even @ basis
    squares, axes = np.linalg.eigh(scores.T @ scores)
    squares, axes = squares[::-1][:rank].clip(1e-12), axes[:, ::-1][:, :rank]
    y = (basis @ axes).T
    signs = np.where(y.sum(1) < 0, -1, 1).astype(y.dtype)
    x = scores @ (axes * (signs * squares / (squares + squares[-1])))
    return x * rows[:, None], y * signs[:, None] * columns, squares, columns
