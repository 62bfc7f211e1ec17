"""Running many starts at many ranks: vmapped over starts, padded over ranks."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from binno_jax._core import compilation
from binno_jax._core.optional import require
from binno_jax.factorization.constrained import stage
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.pipeline import resized, trace_fit
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.selection.schedule import Schedule, in_turn
from binno_jax.selection.threads import as_completed

#: The stacked starts (X, Y) of the given members at a rank.
Starts = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Batch(NamedTuple):
    """Some members of one rank, with their fits stacked, unpadded and on the host."""

    rank: int
    members: np.ndarray
    fits: Fit


class _Program(NamedTuple):
    plan: Plan
    mesh: Mesh | None


def _trace_batch(inputs: Inputs, starts: tuple[Array, Array], program: _Program) -> Fit:
    def members(inputs: Inputs, starts: tuple[Array, Array]) -> Fit:
        def member(init: tuple[Array, Array]) -> Fit:
            own = inputs._replace(init=init)
            plain = trace_fit(*stage.unconstrained(own, program.plan))
            return stage.trace_constrained(plain, own, program.plan)

        if in_turn(program.plan):
            return jax.lax.map(member, starts)
        # Only the start is batched, so the SVD and the default weights are computed once.
        return jax.vmap(member)(starts)

    if program.mesh is None:
        return members(inputs, starts)
    # Each device runs its own loop to its own end; XLA's partitioner would keep them in step.
    split = PartitionSpec("starts")
    return jax.shard_map(
        members,
        mesh=program.mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(inputs, starts)


_fit_batch = compilation.jit(_trace_batch, static="program")


def _run(
    inputs: Inputs, program: _Program, size: int, starts: Starts, job: tuple[int, np.ndarray]
) -> Batch:
    rank, members = job
    x, y = starts(rank, np.pad(members, (0, size - len(members)), mode="edge"))
    none, extra = (0, 0), (0, program.plan.rank - rank)
    padded = np.pad(x, (none, none, extra)), np.pad(y, (none, extra, none))
    inputs = inputs._replace(coupling=inputs.coupling.replace(rank=np.int32(rank)))
    fits = jax.tree.map(
        lambda a: np.asarray(a)[: len(members)], _fit_batch(inputs, padded, program)
    )
    return Batch(rank, members, resized(fits, program.plan, r=rank))


def run_batches(
    problems: Mapping[int, Inputs],
    plan: Plan,
    schedule: Schedule,
    starts: Starts,
    n_init: int,
    progress: bool = False,
    beside: Sequence[Callable[[], None]] = (),
) -> Iterator[Batch]:
    """Fit each rank's problem from `n_init` starts; batches come in the order that they end.

    The tasks `beside` share their threads.
    """
    devices = jax.local_devices()[:n_init]
    mesh = Mesh(np.array(devices), ("starts",)) if devices[1:] else None
    place = mesh and NamedSharding(mesh, PartitionSpec())
    # Ranks usually share one problem, which must not be copied for each.
    distinct = {id(inputs): inputs for inputs in problems.values()}
    placed = jax.device_put(distinct, place)

    firsts: dict[int, Callable[[], Batch]] = {}
    others: list[Callable[[], Batch]] = []
    for rank in sorted(problems, reverse=True):
        stored = schedule.stored[rank]
        program, size = _Program(plan._replace(rank=stored), mesh), schedule.batch[stored]
        for first in range(0, n_init, size):
            job = rank, np.arange(first, min(first + size, n_init))
            task = functools.partial(_run, placed[id(problems[rank])], program, size, starts, job)
            if firsts.setdefault(stored, task) is not task:
                others.append(task)

    # With each program's first batch ahead, no thread idles while another compiles for it.
    tasks: list[Callable[[], Batch | None]] = [*firsts.values(), *beside, *others]
    batches = as_completed(tasks, schedule.threads)
    with contextlib.closing(batches), _bar(len(problems) * n_init, plan, progress) as bar:
        for batch in (batch for _, batch in batches if batch is not None):
            if bar is not None:
                bar.update(len(batch.members))
            yield batch


def _bar(total: int, plan: Plan, wanted: bool) -> Any:
    if not wanted:
        return contextlib.nullcontext()
    return require("tqdm.auto", "progress").tqdm(total=total, desc=plan.options.method, unit="fit")
