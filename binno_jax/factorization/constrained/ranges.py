"""How far the data leaves each component open (Gemperline 1999; Tauler 2001)."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from binno_jax._core import compilation, promotion, trees
from binno_jax._core.linalg import divide, inner, row_norms
from binno_jax._core.struct import Struct
from binno_jax._core.types import Factors, MatrixLike
from binno_jax._core.validate import is_traced
from binno_jax._core.versions import enable_x64
from binno_jax.couplings.losses import kind_of, loss_for
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.constrained import ending
from binno_jax.factorization.constrained.budget import Budget, within
from binno_jax.factorization.constrained.descent import Point, descended
from binno_jax.factorization.constrained.setting import Setting, inverse, reopened, whole
from binno_jax.factorization.fit import Fit, coder_of
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import is_sparse, unwrap
from binno_jax.matrices.convert import as_data
from binno_jax.matrices.subsets import with_columns
from binno_jax.prox.intersection import tied_axes
from binno_jax.solvers.result import Status

_POLISH, _ITERATIONS = 2000, (300, 100)  # in a stage: if the room has to narrow, and if not
# The truth misses M by half a variance more than the best fit does, for each number chosen. Only
# numbers that lie on a bound tell components apart, and noise pushes half of those outwards.
_NEEDED = 0.25  # so this serves if up to half of all numbers lie on a bound
_WIDE = 1e-5  # of the loss without components: room in which a search moves freely
_FINEST = 1e-11  # of the same: what rounding M to float32 leaves open, a few hundred times over
_NEARLY_EXACT = 1e-3  # the error at which a default fit of an exact matrix may end
_SIDE_BY_SIDE = 1 << 22  # cells in all searches together


class Ranges(Struct):
    """What `ambiguity` returns. `print` shows its table.

    Attributes:
        share: each component's share ‖x_k·y_k‖/‖XY‖ in the fit itself.
        low, high: its least and its greatest share.
        x_low, x_high, y_low, y_high: the envelopes of the extreme fits, in the factors' shapes.
    """

    share: Array
    low: Array
    high: Array
    x_low: Array
    x_high: Array
    y_low: Array
    y_high: Array

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.low) != 1:
            return repr(self)
        rows = enumerate(np.column_stack([self.share, self.low, self.high]), 1)
        lines = [f"{k:9}  {share:5.3f}  {low:5.3f}  {high:8.3f}" for k, (share, low, high) in rows]
        return "\n".join(["component  share  least  greatest", *lines])


def ambiguity(
    matrix: MatrixLike,
    fit: Fit,
    *,
    mask: MatrixLike | None = None,
    uncertainty: MatrixLike | None = None,
    absent: str | None = None,
) -> Ranges:
    """Each component's range among the fits that are as good within the noise.

    They have the fit's loss, keep its constraints and its known components, and miss M by no more
    than the true factors can be expected to. The search is local, so the true range may be wider.

    Args:
        matrix: the matrix that was fitted.
        fit: what `factorize` or `load_fit` returned.
        mask, uncertainty, absent: as they were given to `factorize`.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"expected the matrix and then its Fit, got {type(fit).__name__} for the fit"
        )
    if np.ndim(fit.y) != 2 or not len(fit.y) or fit.loss is None:
        raise ValueError("ambiguity needs one fit, with a component, that shows its loss")
    if not is_traced(fit) and int(fit.status) in (Status.NONFINITE, Status.INFEASIBLE):
        raise ValueError(f"this fit has no range, since it is {Status(int(fit.status)).name}")
    matrix, mask, uncertainty, told = with_columns(fit.column_labels, matrix, mask, uncertainty)
    fit = fit.replace(state=None, history=None, row_labels=None, column_labels=None)
    coder, kind = coder_of(fit), kind_of(fit.loss or "")
    if uncertainty is not None and (reason := kind.refusals.get("uncertainty")):
        raise ValueError(f"uncertainty cannot go with loss={fit.loss!r}: {reason}")
    if uncertainty is None and coder.stated is not None:
        raise ValueError("this fit was made with uncertainty=; give ambiguity the same")
    sparse = is_sparse(unwrap(matrix, dense=mask is not None).values)
    absent = (absent or told or fit.absent) if sparse else None
    dtype, eager = fit.y.dtype, compilation.is_eager((matrix, fit, mask, uncertainty))
    # Without noise the valley of equal fits is too narrow for float32.
    with enable_x64() if eager else nullcontext():
        data = as_data(matrix, mask, absent, uncertainty, dense=kind.by_cell)
        if data.shape != (shape := (len(fit.x), fit.y.shape[1])):
            raise ValueError(f"the fit is of a matrix of shape {shape}, not {data.shape}")
        loss_for(data, coder.loss)
        guess = np.bool_(eager and fit.error < _NEARLY_EXACT)
        ranges, exact = _ranges(fit.replace(coder=None), coder, data, guess)
        if guess and not exact:
            ranges = _ranges(fit.replace(coder=None), coder, data, ~guess)[0]
        ranges = jax.tree.map(lambda a: np.asarray(a, dtype), ranges) if eager else ranges
    return jax.device_put(ranges)


def _shares(setting: Setting, factors: Factors) -> Array:
    x, y = (
        factor[: setting.rank] * (region.units / region.units.max())
        for factor, region in zip(factors, setting.regions, strict=True)
    )
    products = inner(x, x) * inner(y, y)
    tiny = jnp.finfo(x.dtype).tiny ** 0.5
    return jnp.sqrt(jnp.sum(x**2, 1) * jnp.sum(y**2, 1) / (products.sum() + tiny) + tiny)


def _evened(setting: Setting, factors: Factors, exact: Array) -> tuple[Setting, Factors]:
    """The noise of an `exact` matrix is its rounding, so its faintest lines count as much as any.

    Lines that a set ties to each other stay as they are.
    """
    data, regions, own = setting.loss.data, list(setting.regions), list(factors)
    if not setting.loss.quadratic or len(own[0]) > setting.rank:
        return setting, factors
    for side, (sums, by) in enumerate(
        ((adjusted.row_sums, data.by_row), (adjusted.column_sums, data.by_column))
    ):
        if not any(side in tied_axes(part) for part in regions[side].sets.parts):
            sizes = sums(data.mapped(jnp.abs))
            sizes = jnp.where(exact & (sizes > 0), jnp.maximum(sizes / sizes.max(), _FINEST), 1)
            data, own[side] = data.holding(data.values / by(sizes)), own[side] / sizes[None]
            regions[side] = regions[side]._replace(units=regions[side].units * sizes[None])
    return setting._replace(
        loss=setting.loss.replace(data=data).for_iteration(),
        regions=(regions[0], regions[1]),
        strength=jnp.where(exact, 0, setting.strength),
    ), (own[0], own[1])


@promotion.standard
def _trace_ranges(fit: Fit, coder: Coder, data: Data, exact: Array) -> tuple[Ranges, Array]:
    """Also whether the best fit is exact, as far as it shows."""
    fit, coder, data = trees.cast((fit, coder, data), jax.dtypes.canonicalize_dtype(float))
    setting, own = _evened(*reopened(fit, whole(coder), data, None, coder.known), exact)
    best = descended(setting, Point.at(setting, own), _POLISH, 1e-7)[0]
    rank, (x, y) = setting.rank, (f[: setting.rank] for f in best.factors)
    alive = row_norms(own[1][:rank]) > 0
    total = setting.loss.value(best.factors[0].at[:rank].multiply(0.0), best.factors[1])
    total = jnp.minimum(total, setting.loss.data.energy())
    eps = jnp.finfo(total.dtype).eps
    finest = max(_FINEST, (100 * eps) ** 2 if data.has_cells else 100 * eps) * total
    room = jnp.maximum(setting.variance(best.loss) * setting.freedom() / 2 * _NEEDED, finest)
    # Never so wide that the weakest component could be given up.
    weakest = 1 / jnp.sum(inverse(inner(x, x)) * inverse(inner(y, y)) * jnp.outer(alive, alive))
    wide = jnp.maximum(jnp.minimum(_WIDE * total, weakest / 100), room)

    budget = Budget(room, wide, iterations=jnp.where(wide > room, *_ITERATIONS))

    def extreme(search: Array) -> tuple[Array, Factors]:
        def objective(x: Array, y: Array) -> Array:
            # Bounded, since components that can cancel each other have no greatest share.
            angle = jnp.arctan(_shares(setting, (x, y))[search % rank])
            return jnp.where(search < rank, angle, -angle)

        factors = within(setting, best, objective, budget).factors
        shown = setting.entered(setting.shown(factors), None)
        scale = divide(ending.norms(shown[1]), ending.norms(fit.y))
        wanted = ending.rescaled(setting, shown, scale)
        return _shares(setting, factors), ending.if_allowed(setting, wanted, shown)

    searches = jnp.arange(2 * rank, dtype=jnp.int32)
    together = 2 * rank * data.values.size <= _SIDE_BY_SIDE
    found = jax.vmap(extreme)(searches) if together else lax.map(extreme, searches)
    # Beside an exact matrix even a fit's own small misses would widen the range.
    share = _shares(setting, trees.select(exact, best.factors, own)) * alive
    ends = [
        end(first, reduce(others, 0))
        for first, others in zip((share, fit.x, fit.y), jax.tree.leaves(found), strict=True)
        for end, reduce in ((jnp.minimum, jnp.min), (jnp.maximum, jnp.max))
    ]
    return Ranges(share, *ends), best.loss < _FINEST * total


_ranges = compilation.jit(_trace_ranges)
