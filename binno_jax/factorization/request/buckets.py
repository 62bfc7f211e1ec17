"""How far to pad a problem, so that its neighbours use the same program. Only sizes decide."""

from collections.abc import Iterator
from typing import NamedTuple

from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.request.plan import Plan
from binno_jax.factorization.spectrum.krylov import block_width
from binno_jax.factorization.spectrum.svd import is_direct

# From coarse to fine: the steps in which a side doubles, its least step, and the rank's step.
_LADDERS = (
    (1, 128, 12),
    (1, 32, 12),
    (1, 32, 6),
    (4, 8, 12),
    (4, 8, 4),
    (8, 4, 2),
    (32, 1, 2),
    (32, 1, 1),
    (128, 1, 1),
)
_ENTRY_STEPS, _LEAST_ENTRIES = 4, 1024  # products skip unused entries
# Padding may add this share of the work, and this many multiply-adds: some milliseconds, against
# the seconds of a compilation. The time lost was measured at up to twice the share.
_SHARE, _UNNOTICED = 0.03, 1e8
_BRIEF = 2.1e8  # up to here a program that is not optimised still ends within some 60 ms
_USUAL_ITERATIONS = 1000


class Size(NamedTuple):
    """The lengths that shape a program."""

    rows: int
    columns: int
    rank: int
    entries: int  # of a sparse matrix; 0 for a dense one

    @property
    def direct(self) -> bool:
        """Whether its SVD is direct."""
        return not self.entries and is_direct((self.rows, self.columns), self.rank)


_SMALL = Size(128, 128, 12, 0)


def true_size(coupling: FactorCoupling, plan: Plan) -> Size:
    """The size without padding."""
    values = coupling.data.values
    return Size(*coupling.data.shape, plan.rank, values.size if values.ndim == 1 else 0)


def stored_size(coupling: FactorCoupling, plan: Plan) -> Size:
    """The next size on the coarsest ladder that costs little.

    It does not depend on the iteration limit or the start, so a run rounds alike when continued.
    """
    true = true_size(coupling, plan)
    own = _work(true, coupling, plan)
    most = own * (1 + _SHARE) + _UNNOTICED
    if plan.is_auto and own <= _BRIEF:
        # All small tables share one program, and padding is never what makes one worth optimising.
        most = min(max(most, _work(_SMALL, coupling, plan)), _BRIEF)

    def serves(size: Size) -> bool:
        # The iterative SVD differs from the direct one by more than rounding.
        alike = size.direct == true.direct and size.rank <= min(size[:2])
        return alike and _work(size, coupling, plan) <= most

    return next(filter(serves, _rungs(true)), true)


def is_brief(size: Size, coupling: FactorCoupling, plan: Plan) -> bool:
    """Whether the run is so short that the compiler should not optimise it."""
    usual = plan.is_auto and plan.options.max_iter <= _USUAL_ITERATIONS and not coupling.rates
    return usual and _work(size, coupling, plan) <= _BRIEF


def _work(size: Size, coupling: FactorCoupling, plan: Plan) -> float:
    """Roughly the multiply-adds of a typical run."""
    cells, sides = 4 * size.entries or size.rows * size.columns, size.rows + size.columns

    def one_pass(per_cell: int, vectors: int) -> int:
        # Fetching a cell costs as much as some sixteen products with it.
        return cells * (16 + per_cell) + 8 * sides * vectors**2

    passes, width = 30 if plan.is_auto else _USUAL_ITERATIONS, 2 * int(block_width(size.rank))
    svd = cells * min(size.rows, size.columns) if size.direct else 20 * one_pass(width, width)
    if plan.is_auto and coupling.by_cell:  # each row and column has a system of its own
        return svd + passes * (one_pass(size.rank**2, size.rank) + 8 * sides * size.rank**3)
    return svd + passes * one_pass(size.rank, size.rank)


def _rungs(true: Size) -> Iterator[Size]:
    entries = _rung(true.entries, _ENTRY_STEPS, _LEAST_ENTRIES) if true.entries else 0
    for steps, least, rank_step in _LADDERS:
        rows, columns = (_rung(side, steps, least) for side in true[:2])
        yield Size(rows, columns, -(-true.rank // rank_step) * rank_step, entries)


def _rung(length: int, steps: int, least: int) -> int:
    step = max((1 << (length.bit_length() - 1)) // steps, least)
    return -(-length // step) * step
