"""What the method carries from pass to pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax.solvers.auto.stage import Stage
from binno_jax.solvers.base import Memory, Point

#: Values of `task`: what a pass does with its linear system.
PREPARE, STEP, MEASURE, CHECK, CONFIRM, REPORT, DONE = range(7)
_STAGES = "stage", "best", "witness"


class Track(NamedTuple):
    """The memory. A state holds it as plain containers, so that a pickle names no class."""

    task: Array
    point: Array  # as reported
    parts: Array  # of the objectives there
    # The stage
    stage: Stage
    number: Array  # 0 in the opening, which solves the lower level alone
    passes: Array  # in this stage
    damping: Array  # as a multiple of the standard one
    length: Array  # of the last step, as a multiple of Newton's
    stride: Array  # Newton's, relative to the point
    failures: Array  # steps in this stage that went nowhere
    gaps: Array  # between the point and each level's prox, at the last change of multipliers
    doubt: Array  # what the last step left of the stage's error, relative to the point
    quiet: Array  # whether that step was rounding
    # The problem
    signature: Array  # of its penalties' parameters
    scales: Array  # the curvatures of g and of H
    peak: Array  # the largest that H's have been
    fading: Array  # whether they vanish as the point grows, as where there is no minimum
    dense: Array
    local: Array  # whether a penalty may not be convex
    reach: Array  # the largest size the point has had
    origin_solves: Array  # the lower level, so that the point may tend to zero
    # The path
    anchor: Array  # where the opening ended
    anchor_parts: Array
    anchor_size: Array  # its length, weighted by curvature
    ceiling: Array  # a rise of ψ2 beyond any that a point of its size could give
    last: Array  # the last stage's solution
    last_pull: Array  # and its lower residual
    held: Array  # whether that is due to the upper constraints, and does not fall with ε
    best: Stage  # the stage with the least error
    best_point: Array
    best_tail: Array
    best_error: Array
    witness: Stage  # the one that is differentiated
    passive: Array  # its model's
    status: Array

    @property
    def least_size(self) -> Array:
        """What errors are relative to when the point is smaller still."""
        return jnp.where(self.origin_solves, self.reach / 1000, 0)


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
    counts = dict.fromkeys(("task", "number", "passes", "failures", "status"), jnp.int32(0))
    flags = ("quiet", "held", "fading", "dense", "local", "origin_solves")
    return Track(
        **counts,
        **dict.fromkeys(flags, jnp.asarray(False)),
        **dict.fromkeys(("point", "anchor", "last", "best_point", "best_tail"), z),
        **dict.fromkeys(("doubt", "ceiling", "last_pull", "best_error"), zero + jnp.inf),
        signature=signature,
        parts=parts(point),
        stage=stage,
        best=stage,
        witness=stage,
        passive=jnp.zeros(len(z), bool),
        damping=zero + 1e-3 / jnp.finfo(z.dtype).eps ** 0.5,
        length=zero,
        stride=zero,
        anchor_size=zero,
        gaps=rows + jnp.inf,
        scales=rows,
        peak=rows[0],
        reach=trees.norm(z),
        anchor_parts=parts(point),
    )


def to_memory(track: Track) -> Memory:
    """The track in plain containers."""
    return track._asdict() | {name: tuple(getattr(track, name)) for name in _STAGES}


def from_memory(memory: Memory) -> Track:
    """The inverse of `to_memory`."""
    fields: Memory = memory | {name: Stage(*memory[name]) for name in _STAGES}
    return Track(**fields)


def chosen(condition: Array, a: Track, b: Track) -> Track:
    """a where the condition holds, else b. What they share is not compiled again."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def amended(track: Track, condition: Array | bool, **changes: object) -> Track:
    """The track with these changes where the condition holds."""

    def choose(new: Array, old: Array) -> Array:
        new = jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)
        return new if condition is True else jnp.where(condition, new, old)

    fields = {
        name: jax.tree.map(choose, new, getattr(track, name)) for name, new in changes.items()
    }
    return track._replace(**fields)
