"""Whether a prox belongs to its penalty, judged by the penalty's values alone."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from binno_jax._core import trees
from binno_jax._core.types import PyTree
from binno_jax.problem import Problem
from binno_jax.prox import Penalty, Projection, Sum, structure
from binno_jax.prox.composed import Mapped
from binno_jax.prox.leaves import ByLeaf

_STEPS = 0.003, 0.03, 0.2, 0.7, 2.0  # in units of ‖v‖²/value(v), at which v shrinks to nothing
_LENGTHS = -1.0, -0.25, -0.05, 0.05, 0.25, 1.0
# A prox may miss by this share of its move, squared, as one from an inner iteration does.
_HARMLESS = 1e-3
_ROUNDING_ULPS = 32


class _Trial(NamedTuple):
    """The prox at each point and step."""

    step: Array
    move: Array  # ‖prox − v‖
    is_finite: Array
    is_feasible: Array  # to within rounding
    rise: Array  # of the value, from v to the prox
    better: Array  # for each way and length, whether the point there is clearly better


def own_penalties(
    problem: Problem, point: tuple[PyTree, PyTree], levels: tuple[int, ...] = (0, 1)
) -> Iterator[tuple[str, Penalty, PyTree]]:
    """The name, such as lower_prox_x, and the block of each penalty that holds a user's prox.

    Args:
        problem: whose penalties.
        point: (x, y).
        levels: which to look at: 0 is the upper, 1 the lower.
    """
    for level in levels:
        name, penalties = (("upper", problem.upper), ("lower", problem.lower))[level]
        for letter, penalty, block in zip("xy", penalties, point, strict=True):
            if trees.size(block) and any(map(_is_own, structure.pieces(penalty))):
                yield f"{name}_prox_{letter}", penalty, block


def _is_own(penalty: Penalty) -> bool:
    built_in = type(penalty).__module__.startswith("binno_jax.")
    return isinstance(penalty, Projection) or not built_in


def refuse_wrong(
    problem: Problem, point: tuple[PyTree, PyTree], levels: tuple[int, ...] = (0, 1)
) -> None:
    """Raise if a user's prox does not match its value.

    Args:
        problem: whose penalties.
        point: (x, y), outside `jit`.
        levels: which to look at: 0 is the upper, 1 the lower.
    """
    for name, penalty, block in own_penalties(problem, point, levels):
        if found := fault(penalty, block):
            level, _, letter = name.split("_")
            raise ValueError(
                f"the {level} level's penalty on {letter}, {penalty!r}, has a prox that does not "
                f"match its value: it {found}; test it with check_prox(penalty, {letter})"
            )


def fault(penalty: Penalty, x: PyTree) -> str | None:
    """What is wrong with the prox, in words; None if nothing is found.

    Args:
        penalty: any. If it has no prox, its parts are tested.
        x: a point of the size that it meets.
    """
    if isinstance(penalty, ByLeaf):
        return next(filter(None, map(fault, penalty.parts, penalty.split(x))), None)
    if isinstance(penalty, Mapped) and not structure.has_prox(penalty):
        return fault(penalty._inner(), penalty._image(x))
    if isinstance(penalty, Sum) and not structure.has_prox(penalty):
        return next(filter(None, (fault(part, x) for part in penalty.parts)), None)
    if not trees.size(x):
        return None
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    size, rng = np.abs(flat).max(), np.random.default_rng(0)
    # A point that a solver has shrunk to next to nothing says little about the penalty's scale.
    size = size if np.finfo(flat.dtype).eps ** 2 < size < np.inf else 1
    noise = (size * rng.standard_normal((3, flat.size))).astype(flat.dtype)
    # The last is within the commonest domain, where the value gives the steps their unit.
    points = np.stack([np.nan_to_num(flat, posinf=0, neginf=0), noise[0] / 5, -3 * noise[1]])
    points = np.r_[points, np.abs(noise[:1])]
    wanted = jax.tree.map(np.shape, x)
    found = jax.tree.map(np.shape, jax.eval_shape(lambda p, v: p.prox(v, 1.0), penalty, x))
    if found != wanted:
        return f"has shape {found}, not {wanted}"
    return _cause(jax.tree.map(np.asarray, _trials(penalty, x, points, noise[2])))


def _cause(trials: _Trial) -> str | None:
    if not trials.is_finite.all():
        return f"holds NaN or Inf at step {trials.step[~trials.is_finite][0]:.3g}"
    if not trials.is_feasible.all():
        return "ends where the value is not finite"
    beaten = trials.better.any((2, 3))
    if not beaten.any():
        return None
    step = trials.step[beaten][0]
    if not trials.move.any():
        return "leaves v as it is, though the value is lower nearby"
    if (beaten & (trials.rise > 0)).sum() > beaten.sum() / 2:
        return "raises the value, which it should lower: check its sign"
    if not np.ptp(trials.move, axis=1).any() and np.any(
        np.isfinite(trials.rise) & (trials.rise != 0)
    ):
        return "is the same at every step, but must minimise step·value(u) + ‖u − v‖²/2"
    onward, back = trials.better[:, :, 0].reshape(-1, 2, len(_LENGTHS) // 2).any(2).T
    if onward.any() != back.any():
        how = "too far" if back.any() else "too little"
        return f"moves {how} at step {step:.3g}: check its threshold or weight"
    return f"is not the minimiser of step·value(u) + ‖u − v‖²/2 at step {step:.3g}"


@jax.jit
@jax.default_matmul_precision("highest")
def _trials(penalty: Penalty, like: PyTree, points: Array, aside: Array) -> _Trial:
    blocks, dtype = ravel_pytree(like)[1], points.dtype
    eps, lengths = float(jnp.finfo(dtype).eps), jnp.asarray(_LENGTHS, dtype)

    def value(u: Array) -> Array:
        return jnp.asarray(penalty.value(blocks(u)), dtype)

    def prox(v: Array, step: Array) -> Array:
        return ravel_pytree(penalty.prox(blocks(v), step))[0].astype(dtype)

    def at(v: Array) -> _Trial:
        size, (here, half) = trees.norm(v), lax.map(value, jnp.stack([v, v / 2]))
        unit = size**2 / (2 * jnp.abs(here - half))
        unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, 1)
        steps = unit * jnp.asarray(_STEPS, dtype)

        def trial(step: Array) -> _Trial:
            def nearby(shift: Array) -> Array:
                return prox(v + shift * aside, step)

            p, near, far = lax.map(nearby, jnp.asarray([0, 0.03, 1], dtype))
            move = trees.norm(p - v)
            # A prox of another point is in the domain, however thin that is.
            ways = jnp.stack([v - p, -p / 4, near - p, far - p])
            tries = (ways[:, None] * lengths[None, :, None]).reshape(-1, len(v))
            ulps = _ROUNDING_ULPS * eps
            rounded = jnp.stack([0 * p, -ulps * p, 0 * p + ulps * size, 0 * p - ulps * size])
            found = lax.map(lambda shift: value(p + shift), jnp.concatenate([rounded, tries]))
            own, values = found[0], found[len(rounded) :]
            farther = jnp.sum(tries * (tries + 2 * (p - v)[None]), axis=1) / (2 * step)
            # A set's own test lets points in that are a little outside.
            slack = jnp.where(jnp.isinf(values).any(), eps ** (1 / 3), 0) * trees.norm(p)
            slack += ulps * (size + move)
            allowed = (_HARMLESS * move**2 / 2 + slack * (move + slack)) / step
            allowed += ulps * (jnp.abs(own) + jnp.abs(values))
            better = (own - values - farther > allowed).reshape(len(ways), -1)
            feasible = jnp.isfinite(found[: len(rounded)]).any()
            return _Trial(step, move, jnp.isfinite(p).all(), feasible, own - here, better)

        return lax.map(trial, steps)

    return lax.map(at, points)
