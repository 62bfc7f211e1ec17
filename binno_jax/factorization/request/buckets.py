"""How far to pad a problem, so that its neighbours can use the same compiled program."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.request.plan import Plan
from binno_jax.factorization.spectrum.krylov import block_width
from binno_jax.factorization.spectrum.svd import DIRECT_SIDE, is_direct

# From generous to tight: the steps in which a side doubles, and those in which the rank grows.
_HEADROOM = ((4, 2), (8, 1), (32, 1), (128, 1), (32, 0), (128, 0), (512, 0))
_LEAST_STEP = 8  # of a side, in the most generous headroom
_TIGHT = 128  # steps
_ENTRY_STEPS = 16  # products skip unused entries
# Padding may add this share of the work, and this many multiply-adds: some milliseconds, against
# the seconds of a compilation. A program that exists already is allowed twice both.
# The time lost was measured at up to twice the share.
_SHARE, _UNNOTICED = 0.03, 1e8
_MOST_REUSED = 3.0  # times the work of a fresh size, so that a loop of tiny fits stays quick
_BRIEF = 5e8  # some 40 ms, at which optimised code repays its compilation after about 30 calls
_USUAL_ITERATIONS = 1000
_HOT = 10 * _BRIEF  # a size that has done this much work is worth a program that runs fast
_COMPILATION = 100 * _BRIEF  # the work that takes as long as one, some 4 s
_LOOP_RANK = 12  # a loop over ranks seldom ends before this one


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


# In order of first use, so that a call which is repeated gets the same size and the same rounding.
_used: dict[tuple[object, ...], list[Size]] = {}
_done: Counter[tuple[object, ...]] = Counter()  # the work that each size has done
_wasted: Counter[tuple[object, ...]] = Counter()  # and has wasted in a loop's program


def true_size(coupling: FactorCoupling, plan: Plan) -> Size:
    """The size without padding."""
    values = coupling.data.values
    return Size(*coupling.data.shape, plan.rank, values.size if values.ndim == 1 else 0)


def stored_size(coupling: FactorCoupling, plan: Plan) -> Size:
    """A size that this process has used and that is near enough, else a new one with headroom.

    It does not depend on the iteration limit or the start, so a run rounds alike when continued.
    """
    true = true_size(coupling, plan)

    def work(size: Size) -> float:
        return _work(size, plan.is_auto, coupling.by_cell)

    def serves(size: Size, allowance: float) -> bool:
        holds = all(stored >= real for stored, real in zip(size, true, strict=True))
        # The iterative SVD differs from the direct one by more than rounding.
        alike = size.direct == true.direct
        cheap = work(size) - work(true) <= allowance * (_SHARE * work(true) + _UNNOTICED)
        return holds and alike and cheap and size.rank <= min(size[:2])

    fresh = next((size for size in _roomy_sizes(true) if serves(size, 1)), true)
    used = _used.setdefault(kind := _kind(coupling, plan), [])

    def near(size: Size) -> bool:
        return serves(size, 2) and work(size) <= _MOST_REUSED * work(fresh)

    if reused := next(filter(near, used), None):
        return reused
    # Rank 1, or the same matrix at another rank, is taken for a loop over ranks. One program serves
    # all of it, until a rank has wasted there the time that its own would take to compile.
    alike = [size for size in used if near(size._replace(rank=true.rank))]
    loop = fresh._replace(rank=min(max(_LOOP_RANK, fresh.rank), *fresh[:2]))
    loop = next((size for size in alike if size.rank >= true.rank), loop)
    short = plan.is_auto and serves(loop, math.inf) and work(loop) <= _HOT
    if (alike or true.rank == 1) and short and _wasted[kind, fresh] < _COMPILATION:
        _wasted[kind, fresh] += int(work(loop) - work(fresh))
        fresh = loop
    if fresh not in used:
        used.append(fresh)
    return fresh


def _kind(coupling: FactorCoupling, plan: Plan) -> tuple[object, ...]:
    """What shapes a program beside the sizes."""
    data, switches = coupling.data, (plan.algorithm, plan.center, plan.scale)
    return type(data), type(coupling), data.dtype, plan.options.method, *switches


def note_run(size: Size, coupling: FactorCoupling, plan: Plan) -> None:
    """Count a call towards its size's work."""
    _done[*_kind(coupling, plan), size] += int(_work(size, plan.is_auto, coupling.by_cell))


def is_brief(size: Size, coupling: FactorCoupling, plan: Plan) -> bool:
    """Whether the run is so short, and so rare, that the compiler should not optimise it."""
    usual = plan.is_auto and plan.options.max_iter <= _USUAL_ITERATIONS
    rare = _done[*_kind(coupling, plan), size] < _HOT
    return (
        usual
        and rare
        and plan.algorithm != "counts"
        and _work(size, True, coupling.by_cell) <= _BRIEF
    )


def _work(size: Size, auto: bool, by_cell: bool) -> float:
    """Roughly the multiply-adds of a typical run."""
    cells, sides = 4 * size.entries or size.rows * size.columns, size.rows + size.columns

    def one_pass(per_cell: int, vectors: int) -> int:
        # Fetching a cell costs as much as some sixteen products with it.
        return cells * (16 + per_cell) + 8 * sides * vectors**2

    passes, width = 30 if auto else _USUAL_ITERATIONS, 2 * int(block_width(size.rank))
    svd = cells * min(size.rows, size.columns) if size.direct else 20 * one_pass(width, width)
    if auto and by_cell:  # each row and column has a system of its own
        return svd + passes * (one_pass(size.rank**2, size.rank) + 8 * sides * size.rank**3)
    return svd + passes * one_pass(size.rank, size.rank)


def _roomy_sizes(true: Size) -> Iterator[Size]:
    entries = _roomy(true.entries, _ENTRY_STEPS, 1024) if true.entries else 0
    for steps, rank_step in _HEADROOM:
        least = _LEAST_STEP * _HEADROOM[0][0] // steps
        rows, columns = (_roomy(side, steps, least) for side in true[:2])
        rows = min(rows, DIRECT_SIDE) if true.rows <= DIRECT_SIDE else rows
        columns = min(columns, DIRECT_SIDE) if true.columns <= DIRECT_SIDE else columns
        rank = (true.rank // rank_step + 1) * rank_step if rank_step else true.rank
        yield Size(rows, columns, rank, entries)


def _roomy(length: int, steps: int, least: int) -> int:
    """A round length, half a step to a step and a half longer; the same if steps are too fine."""
    step = max((1 << (length.bit_length() - 1)) // steps, least)
    # Where every percent counts, an odd length costs more than its cells: 8% for 402 against 400.
    if not step or (step < _LEAST_STEP and steps >= _TIGHT):
        return length
    return math.ceil(length / step + 0.5) * step
