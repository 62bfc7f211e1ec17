"""Which ranks share a compiled program, and how many starts run at once."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from binno_jax._core import platforms, room
from binno_jax.factorization.request.arguments import memory_estimate
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.solvers.own import is_own

# Rough seconds of one CPU core. They steer the speed of a sweep, not what it computes.
_COMPILATION = 8.0
_BATCH = 3.0  # what an interrupted sweep may leave running
_FLOP = 5e-11
_GAUGE_ITERATIONS = 60  # "auto" spends about this many iterations' time on the upper level
_SPIKE_ROUNDS = 8
_DESCENT_ITERATIONS = 60  # of a typical nonnegative fit
_MAX_THREADS = 8


class Schedule(NamedTuple):
    """How a sweep is run."""

    stored: dict[int, int]  # the rank that each rank is padded to
    batch: dict[int, int]  # the starts in a batch, by stored rank
    threads: int


def in_turn(plan: Plan) -> bool:
    """Whether a batch's starts run one after another. Those of a nonnegative fit share little and
    end at different times, so on a CPU that is faster than `vmap`, to compile and to run."""
    return plan.algorithm in ("nonnegative", "counts") and platforms.on_cpu()


def _member_seconds(inputs: Inputs, plan: Plan, rank: int) -> float:
    coupling, iterations = inputs.coupling, plan.options.max_iter
    by_cell, products = coupling.by_cell, 6 * coupling.data.values.size * rank
    if plan.algorithm == "signed":
        # A batch shares the rounds that shrink, so a member pays only for its rotation and zeros.
        iterations = _GAUGE_ITERATIONS
        products = products * (rank // 2 + 1 if by_cell else 1) * _SPIKE_ROUNDS // iterations
    elif plan.algorithm == "nonnegative":
        iterations = _DESCENT_ITERATIONS
        products *= rank if by_cell else 1
    elif plan.is_auto:
        closed_form = inputs.form.rotates and not by_cell
        iterations = _GAUGE_ITERATIONS + (0 if closed_form else min(iterations, 200))
        products *= rank if by_cell else 1
    flops = products + 20 * sum(coupling.data.shape) * rank**2
    # The middle term is LAPACK's, on r×r Gram matrices; a batch does not shorten it.
    return (1 + iterations) * (3e-5 + 7e-7 * rank**2 + _FLOP * flops)


def padded_ranks(seconds: dict[int, float], compilation: float) -> dict[int, int]:
    """Each rank's stored rank, for the least total time of compiling and of running padded.

    >>> padded_ranks({1: 1.0, 2: 2.0, 9: 50.0}, compilation=4.0)
    {1: 2, 2: 2, 9: 9}
    """
    ranks = sorted(seconds)
    # Entry k is the cheapest way to serve the k lowest ranks: its time and its stored ranks.
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end, top in enumerate(ranks, 1):
        best.append(
            min(
                (time + compilation + (end - k) * seconds[top], tops + [top] * (end - k))
                for k, (time, tops) in enumerate(best)
            )
        )
    return dict(zip(ranks, best[-1][1], strict=True))


def _even_batch(starts: int, limit: float) -> int:
    """The largest size up to `limit` whose last batch needs few copies to fill it."""
    sizes = range(1, int(max(min(limit, starts), 1)) + 1)
    return max(size for size in sizes if -starts % size <= starts / 10)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def schedule(inputs: Inputs, plan: Plan, ranks: Sequence[int], n_init: int) -> Schedule:
    """The schedule for `n_init` starts at each rank, within half the memory if that can be."""
    devices, on_cpu = min(jax.local_device_count(), n_init), platforms.on_cpu()
    starts = -(-n_init // devices)
    seconds = {rank: _member_seconds(inputs, plan, rank) for rank in ranks}
    stored = padded_ranks({rank: starts * time for rank, time in seconds.items()}, _COMPILATION)
    shown = callable(plan.prefer) or is_own(inputs.method) or inputs.constraints is not None
    if shown:  # the user's code or sets would be shown the padding
        stored = {rank: rank for rank in ranks}
    if inputs.known_count < max(ranks):  # the algorithm expects a place for a free component
        stored = {rank: max(top, inputs.known_count + 1) for rank, top in stored.items()}

    def fits_at_once(rank: int) -> float:
        shared, own = memory_estimate(inputs.coupling, plan._replace(rank=rank))
        # CPU devices all draw on the host's memory.
        return (room.capacity() / 2 / (devices if on_cpu else 1) - shared) / own

    # One batch keeps only one core busy, so several are in flight.
    wanted = min(_cores() // devices, _MAX_THREADS) if on_cpu else 2
    threads = int(max(min(wanted, fits_at_once(max(ranks))), 1))
    batch = {}
    for rank in set(stored.values()):
        by_time = _BATCH / seconds[rank] if on_cpu else starts
        batch[rank] = devices * _even_batch(starts, min(fits_at_once(rank) / threads, by_time))
    return Schedule(stored, batch, threads)
