"""A start for cells with stated uncertainties.

Unequal weights bring many local minima, and the SVD knows nothing of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching, trees
from binno_jax._core.types import Factors
from binno_jax.couplings.factors import CellLoss
from binno_jax.factorization.common.coordinate import balanced, newton
from binno_jax.factorization.common.starts import Rank, random_start, to_key
from binno_jax.matrices.base import Data

_STARTS, _HEAT, _FINAL = 6, 40, 400  # and the most iterations from each, and then from the best
_SETTLED = 1e-4  # of the loss, in an iteration
_MOMENTUM = 0.9


class _Run(NamedTuple):
    iteration: Array
    factors: Factors
    before: Factors
    streak: Array  # of iterations that lowered the loss
    calm: Array  # and of those that hardly changed it


def best_of_several(
    coupling: CellLoss, own: Factors, rank: Rank, key: Array, nonnegative: bool
) -> Factors:
    """The best of `own` and some random starts, after weighted least squares from each."""
    data, precision = coupling.data, coupling.data.weights()
    least = jnp.finfo(data.dtype).eps ** 0.5 / precision.max()

    def step(run: _Run) -> _Run:
        # At first no cell counts as far more exact than a typical one, or it would pin its row.
        done = 2 * run.iteration.astype(data.dtype) / _HEAT
        eased = precision / (1 + jnp.where(done < 1, least**done, 0) * precision)
        loss = coupling.replace(data=data.replace(precision=eased))
        momentum = jnp.minimum(run.streak / (run.streak + 3), _MOMENTUM)
        x, y = (a + momentum * (a - b) for a, b in zip(run.factors, run.before, strict=True))
        x, y = (jnp.maximum(x, 0), jnp.maximum(y, 0)) if nonnegative else (x, y)
        x = newton(x, loss.normal_x(x, y)[0], _pull(loss, x, y).towards_x(y), nonnegative)
        y = newton(y, loss.normal_y(x, y)[0], _pull(loss, x, y).towards_y(x), nonnegative)
        old, new = loss.value(*run.factors), loss.value(x, y)
        return _Run(
            run.iteration + 1,
            trees.select(new < old, (x, y), run.factors),
            run.factors,
            jnp.where(new < old, run.streak + 1, 0),
            jnp.where((done < 1) | (new < (1 - _SETTLED) * old), 0, run.calm + 1),
        )

    def heat(member: Array, best: tuple[Array, Factors]) -> tuple[Array, Factors]:
        """The last member goes on from the best of the others."""
        drawn = random_start(data, rank, jax.random.fold_in(to_key(key), member))
        last = member == _STARTS
        first = trees.select(member == 0, own, jax.tree.map(jnp.abs, drawn))
        first = trees.select(last, best[1], first)
        start = _Run(jnp.where(last, _HEAT, 0 * member), first, first, 0 * least, 0 * member)
        limit = _HEAT + jnp.where(last, _FINAL, 0)
        end = batching.while_loop(lambda run: (run.iteration < limit) & (run.calm < 3), step, start)
        found = coupling.value(*end.factors), balanced(*end.factors)
        return trees.select(found[0] < best[0], found, best)

    return batching.fori_loop(jnp.int32(0), jnp.int32(_STARTS + 1), heat, (jnp.inf + least, own))[1]


def _pull(loss: CellLoss, x: Array, y: Array) -> Data:
    """Taken from the residual, a slope keeps what the light cells say beside the heavy ones."""
    return loss.data.holding(-loss.influence(loss.data.residual(x, y)))
