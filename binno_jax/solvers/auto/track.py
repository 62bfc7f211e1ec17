"""What the method carries from pass to pass."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax.solvers.auto.stage import Stage
from binno_jax.solvers.base import Memory, Point

#: Values of `task`: what a pass does with its linear system.
PREPARE, STEP, MEASURE, CHECK, CONFIRM, REPORT, DONE = range(7)

Record = TypeVar("Record", "Work", "Facts", "Best", "Track")


class Work(NamedTuple):
    """How the present stage is going."""

    number: Array  # 0 in the opening, which solves the lower level alone
    passes: Array
    damping: Array  # as a multiple of the standard one
    length: Array  # of the last step, as a multiple of Newton's
    stride: Array  # Newton's, relative to the point
    failures: Array  # steps that went nowhere
    gaps: Array  # between the point and each level's prox, at the last change of multipliers
    doubt: Array  # what the last step left of the stage's error, relative to the point
    quiet: Array  # whether that step was rounding


class Facts(NamedTuple):
    """What has been learnt of the problem."""

    signature: Array  # of its penalties' parameters
    scales: Array  # the curvatures of g and of H
    peak: Array  # the largest that H's have been
    fading: Array  # whether they vanish as the point grows, as where there is no minimum
    dense: Array
    local: Array  # whether a penalty may not be convex
    reach: Array  # the largest size the point has had
    origin_solves: Array  # the lower level, so that the point may tend to zero

    @property
    def least_size(self) -> Array:
        """What errors are relative to when the point is smaller still."""
        return jnp.where(self.origin_solves, self.reach / 1000, 0)


class Anchor(NamedTuple):
    """Where the opening ended."""

    point: Array
    parts: Array
    size: Array  # its length, weighted by curvature
    ceiling: Array  # a rise of ψ2 beyond any that a point of its size could give


class Last(NamedTuple):
    """The stage before this one."""

    point: Array
    pull: Array  # its lower residual
    held: Array  # whether that is due to the upper constraints, and does not fall with ε


class Best(NamedTuple):
    """The stage with the least error, and the one that is differentiated."""

    stage: Stage
    point: Array
    tail: Array
    error: Array
    witness: Stage
    passive: Array  # of the witness's model


class Track(NamedTuple):
    """The memory."""

    task: Array
    point: Array  # as reported
    parts: Array  # of the objectives there
    status: Array
    stage: Stage
    work: Work
    facts: Facts
    anchor: Anchor
    last: Last
    best: Best


# A state holds plain containers under these names, so that a pickle names no class.
_STORED: dict[str, tuple[Any, tuple[str, ...]]] = {
    "work": (Work, Work._fields),
    "facts": (Facts, Facts._fields),
    "anchor": (Anchor, ("anchor", "anchor_parts", "anchor_size", "ceiling")),
    "last": (Last, ("last", "last_pull", "held")),
    "best": (Best, ("best", "best_point", "best_tail", "best_error", "witness", "passive")),
}
_STAGES = "stage", "best", "witness"


def acceptable(tol: Array) -> Array:
    """The error at which a path may end, when rounding keeps `tol` out of reach."""
    return jnp.maximum(tol, min(float(jnp.finfo(tol.dtype).eps) ** 0.25, 3e-3))


def parts(point: Point) -> Array:
    """[H, g, upper penalties, lower penalties], with a g of zero if there is none."""
    g = jnp.zeros_like(point.coupling) if point.upper is None else point.upper
    return jnp.concatenate([jnp.stack([point.coupling, g]), point.penalties])


def begin(point: Point, signature: Array) -> Track:
    """The memory at the start."""
    z = ravel_pytree((point.x.value, point.y.value))[0]
    zero, rows = jnp.zeros_like(point.coupling), jnp.zeros((2, len(z)), z.dtype)
    stage = Stage(z, rows, rows + 1, jnp.stack([zero, zero]))
    none, no, endless = jnp.int32(0), jnp.asarray(False), zero + jnp.inf
    damping = zero + 1e-3 / jnp.finfo(z.dtype).eps ** 0.5
    return Track(
        *(none, z, parts(point), none, stage),
        Work(none, none, damping, zero, zero, none, rows + jnp.inf, endless, no),
        Facts(signature, rows, rows[0], no, no, no, trees.norm(z), no),
        Anchor(z, parts(point), zero, endless),
        Last(z, endless, no),
        Best(stage, z, z, endless, stage, jnp.zeros(len(z), bool)),
    )


def to_memory(track: Track) -> Memory:
    """The track in plain containers."""
    memory = track._asdict()
    for group, (_, names) in _STORED.items():
        memory |= dict(zip(names, memory.pop(group), strict=True))
    return memory | {name: tuple(memory[name]) for name in _STAGES}


def from_memory(memory: Memory) -> Track:
    """The inverse of `to_memory`."""
    fields: Memory = memory | {name: Stage(*memory[name]) for name in _STAGES}
    groups = {group: kind(*map(fields.pop, names)) for group, (kind, names) in _STORED.items()}
    return Track(**fields, **groups)


def chosen(condition: Array, a: Track, b: Track) -> Track:
    """a where the condition holds, else b. What they share is not compiled again."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def amended(record: Record, condition: Array | bool, **changes: Any) -> Record:
    """The record with these changes where the condition holds. A dict amends a part of it."""

    def choose(new: Array, old: Array) -> Array:
        new = jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)
        return new if condition is True else jnp.where(condition, new, old)

    def changed(new: Any, old: Any) -> Any:
        is_part = isinstance(new, dict)
        return amended(old, condition, **new) if is_part else jax.tree.map(choose, new, old)

    return record._replace(**{k: changed(new, getattr(record, k)) for k, new in changes.items()})
