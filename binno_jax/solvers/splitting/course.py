"""Which problem the method of multipliers solves next, and when it has arrived."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from binno_jax._core import trees
from binno_jax._core.linalg import divide
from binno_jax.solvers.result import Status

RUNNING = -1
#: The lower level alone, roughly; a stage; the lower level alone from the stage's point.
OPENING, STAGE, CHECK = range(3)

# The opening only gives the point its size. Stages are rough too, until one seems to be the last.
_OPENING_ACCURACY, _FEW_UPDATES, _ROUGH = 0.03, 10, 1e-3
# The upper level's first energy as a share of the lower level's, and what it is multiplied by.
_PULL, _FALL = 0.03, 0.1
# Errors are estimates, trusted to within this factor.
_TRUST = 10
# A stage with no minimum is tried again this often, with a much weaker upper level.
_ESCAPES = 4


def acceptable(tol: Array) -> Array:
    """The error at which a run may end, when rounding keeps `tol` out of reach."""
    return jnp.maximum(tol, 1e-5 if tol.dtype == jnp.float64 else 3e-4)


def _aim(tol: Array) -> Array:
    return jnp.maximum(tol, 100 * jnp.finfo(tol.dtype).eps)


def sharpest(dtype: DTypeLike) -> float:
    """Beyond this, the rounding of the image would show in the multipliers."""
    return float(jnp.finfo(dtype).eps) ** -0.5


class Course(NamedTuple):
    """Where on the path the run is."""

    phase: Array
    status: Array
    epsilon: Array
    accuracy: Array  # that the present solve aims at
    z: Array  # the last stage's solution, or the opening's
    multipliers: Array
    sharpness: Array
    reported: Array  # that solution with its exact zeros
    error: Array  # what the stage's solve left
    stride: Array  # from the stage before
    pressed: Array  # whether the upper constraints withstood more than the upper level's pull
    best: Array
    best_error: Array
    residual: Array  # how far the lower level moved the best point
    escapes: Array  # solves in a row that had no minimum


class Solved(NamedTuple):
    """How the present solve stands."""

    z: Array
    multipliers: Array
    sharpness: Array
    reported: Array
    error: Array
    updates: Array
    ended: Array
    excluded: Array  # whether its constraints have no point in common
    escaped: Array  # whether the point has grown without bound
    pressure: Array  # the largest energy of an upper constraint's force
    energies: Array


class Restart(NamedTuple):
    """Whether another solve begins, and from where."""

    now: Array
    z: Array
    multipliers: Array
    sharpness: Array


def begin(z: Array, multipliers: Array, has_upper: bool, tol: Array) -> Course:
    """With no upper level, the opening is all there is to solve."""
    zero, none = jnp.zeros_like(tol), jnp.int32(0)
    accuracy, endless = zero + _OPENING_ACCURACY if has_upper else _aim(tol), zero + jnp.inf
    last = z, multipliers, zero + 1, z, endless, endless, jnp.asarray(False)
    return Course(none + OPENING, none + RUNNING, zero, accuracy, *last, z, endless, endless, none)


class Goal(NamedTuple):
    """What the present solve is asked for."""

    accuracy: Array
    least_damping: Array


def goal(course: Course, pull: Array, tol: Array) -> Goal:
    """In a check nothing but the damping keeps rounding from walking along the lower solutions.

    `pull` is the share of the whole curvature that the damping is measured in.
    """
    check, eps = course.phase == CHECK, jnp.finfo(tol.dtype).eps
    accuracy = jnp.where(
        check, jnp.maximum(course.accuracy, acceptable(tol) / _TRUST), course.accuracy
    )
    return Goal(accuracy, jnp.where(check, _TRUST * eps / acceptable(tol) / pull, 0))


def advance(
    course: Course, solved: Solved, moved: Array, has_upper: bool, tol: Array
) -> tuple[Course, Restart]:
    """The course after a pass, which has `moved` the point from the last stage's."""
    opening, stage, check = (course.phase == phase for phase in (OPENING, STAGE, CHECK))
    failed = solved.excluded | (solved.escaped & (~stage | (course.escapes >= _ESCAPES)))
    verdict = jnp.where(solved.excluded, Status.INFEASIBLE, Status.STALLED).astype(jnp.int32)
    lost = course._replace(
        status=verdict, best=solved.reported, escapes=solved.escaped.astype(jnp.int32)
    )
    if not has_upper:
        status = jnp.where(solved.error <= acceptable(tol), Status.CONVERGED, Status.STALLED)
        status = jnp.where(solved.ended, status, RUNNING).astype(jnp.int32)
        course = course._replace(status=status, best=solved.reported, residual=solved.error)
        course = course._replace(z=solved.z, multipliers=solved.multipliers)
        stay = Restart(jnp.asarray(False), solved.z, solved.multipliers, solved.sharpness)
        return trees.select(failed, lost, course), stay

    upper, lower = solved.energies
    # While the multipliers adjust the point may stray some way, and come back.
    far = moved > _TRUST * jnp.maximum(course.accuracy, 3 * acceptable(tol))
    now = (
        solved.ended | solved.escaped | (check & far) | (opening & (solved.updates >= _FEW_UPDATES))
    )

    here = {"z": solved.z, "multipliers": solved.multipliers, "reported": solved.reported}
    first = jnp.where((upper > 0) & (lower > 0), _PULL * divide(lower, upper), 1)
    rough = jnp.maximum(_aim(tol), _ROUGH)
    opened = course._replace(phase=jnp.int32(STAGE), epsilon=first, accuracy=rough, **here)
    pressed = solved.pressure > course.epsilon * upper / _FALL**2
    staged = course._replace(
        phase=jnp.int32(CHECK),
        error=solved.error,
        stride=moved,
        pressed=pressed,
        sharpness=solved.sharpness,
        escapes=0 * course.escapes,
        **here,
    )
    weaker = course._replace(epsilon=course.epsilon * _FALL**2, escapes=course.escapes + 1)
    checked = _checked(course, solved, moved, far, tol)
    onward = trees.select(check, checked, trees.select(solved.escaped, weaker, staged))
    onward = trees.select(now, trees.select(opening, opened, onward), course)

    # A long stage is not worth finishing if an earlier one will do.
    needless = stage & (solved.updates >= 2 * _FEW_UPDATES) & (course.best_error <= acceptable(tol))
    onward = onward._replace(status=jnp.where(needless, Status.CONVERGED, onward.status))

    # Soft kinks let a new stage's steps pass many at once. In a check, sharp ones keep the point
    # from sliding while the multipliers adjust. Constraints alone have none to keep.
    checking, softer = onward.phase == CHECK, jnp.maximum(onward.sharpness / _TRUST, 1)
    sharp = jnp.clip(1 / (_TRUST * onward.accuracy), onward.sharpness, sharpest(tol.dtype))
    same = onward.epsilon == course.epsilon
    sharpness = jnp.where(checking, sharp, jnp.where(same, onward.sharpness, softer))
    multipliers = jnp.where(
        lower > 0, 1, jnp.where(checking, 0, divide(onward.epsilon, course.epsilon))
    )
    restart = Restart(now, onward.z, multipliers * onward.multipliers, sharpness)
    return trees.select(failed, lost, onward), restart


def _checked(course: Course, solved: Solved, moved: Array, far: Array, tol: Array) -> Course:
    """The end, or the same stage more finely, or the next one."""
    aim, (upper, lower) = _aim(tol), solved.energies
    fine = course.accuracy <= aim
    # Along the lower solutions the rest of the path can be longer than across them.
    rest = jnp.maximum(moved, jnp.minimum(_TRUST * moved, _FALL * course.stride))
    error = jnp.where(far | ~fine, 1 + moved, jnp.stack([rest, course.error, solved.error]).max())
    # Rounding that has swamped this stage would swamp a fainter one too.
    swamped = course.error > _TRUST**2 * jnp.maximum(course.accuracy, acceptable(tol) / _TRUST)
    better = (error <= course.best_error) | (course.best_error >= 1)
    better &= ~swamped | jnp.isinf(course.best_error)
    best = (
        jnp.where(better, course.reported, course.best),
        jnp.where(better, error, course.best_error),
    )
    # Over constraints alone, ε is only a scale.
    faint = course.epsilon * upper <= jnp.where(
        lower > 0, jnp.finfo(tol.dtype).eps ** 1.5 * lower, _FALL * upper
    )
    levelled = (course.best_error <= acceptable(tol)) & (error > course.best_error / 2)
    ended = (error <= 3 * aim) | levelled | faint | swamped
    status = jnp.where(course.pressed & far & ~swamped, Status.INFEASIBLE, Status.STALLED)
    status = jnp.where(best[1] <= acceptable(tol), Status.CONVERGED, status)
    finer = ~fine & (moved <= _TRUST * course.accuracy)
    return course._replace(
        phase=jnp.int32(STAGE),
        status=jnp.where(ended, status, RUNNING).astype(jnp.int32),
        epsilon=course.epsilon * jnp.where(finer, 1, _FALL),
        accuracy=jnp.where(finer, aim, course.accuracy),
        best=best[0],
        best_error=best[1],
        residual=jnp.where(better, moved, course.residual),
    )
