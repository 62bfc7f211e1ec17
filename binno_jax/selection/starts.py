"""The starts of a sweep's members."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion
from binno_jax._core.struct import Struct, static
from binno_jax._core.types import Scalar
from binno_jax.factorization.common.starts import Rank, random_start, to_key
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.request.units import in_working_units
from binno_jax.matrices.base import Data
from binno_jax.solvers.driver import Options


class _Outline(Data):
    """What a random start needs of M, so that a result need not hold M: `values` is ‖M‖²."""

    size: tuple[int, int] = static()

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.size

    def energy(self) -> Array:
        return self.values


class RandomStarts(Struct):
    """The starts that `factorize` draws from `keys`, made when they are needed."""

    outline: _Outline
    cells: Scalar
    keys: Array
    largest: int = static()
    nonnegative: bool = static()
    blank_first: bool = static()  # "auto" takes a start of zeros as no start
    units: Array | None = None  # of the columns, where the outline is of the scaled matrix

    def __call__(self, rank: int, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = [_draw(self, np.int32(rank), np.int32(member)) for member in members]
        x, y = (np.stack(factors)[:, :rank] for factors in zip(*draws, strict=True))
        return x.transpose(0, 2, 1), y


@functools.partial(compilation.jit, brief=True)
@promotion.standard
def _draw(starts: RandomStarts, rank: Array, member: Array) -> tuple[Array, Array]:
    """One member, padded to the largest rank: one compilation serves the whole sweep."""
    key = starts.keys[member]
    start = random_start(starts.outline, Rank(starts.largest, rank), key, starts.cells)
    start = jax.tree.map(jnp.abs, start) if starts.nonnegative else start
    start = start if starts.units is None else (start[0], start[1] * starts.units[None])
    return jax.tree.map(lambda f: jnp.where(starts.blank_first & (member == 0), 0, f), start)


@promotion.standard
def _trace_facts(
    inputs: Inputs, shape: tuple[Plan, int]
) -> tuple[Array, Scalar, Array, Array | None]:
    (plan, n_init), data = shape, inputs.coupling.data
    keys = jax.vmap(lambda i: jax.random.fold_in(to_key(inputs.key), i))(jnp.arange(n_init))
    if data.precision is not None or not (plan.center or plan.scale):
        return data.energy(), data.cells(), keys, None
    scaled, working = in_working_units(inputs, plan)
    energy = scaled.coupling.data.energy()
    if working.scale is None:
        return energy * working.unit**2, data.cells(), keys, None
    return energy, data.cells(), keys, working.unit * working.scale


_facts = compilation.jit(_trace_facts, static="shape")


def random_starts(inputs: Inputs, plan: Plan, n_init: int) -> RandomStarts:
    """Member i has the key `fold_in(key, i)`, so more starts extend a sweep of fewer."""
    # Of the plan, only what `in_working_units` reads, so that the other settings compile nothing.
    bare = plan._replace(rank=1, prefer="sparse", options=Options(plan.options.method, 1))
    energy, cells, keys, units = _facts(inputs._replace(constraints=None), (bare, n_init))
    outline, is_auto = _Outline(energy, inputs.coupling.data.shape), plan.is_auto
    return RandomStarts(outline, cells, keys, plan.rank, inputs.form.nonnegative, is_auto, units)
