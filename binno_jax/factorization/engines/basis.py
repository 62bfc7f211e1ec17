"""Changes of basis, which keep the fitted product and carry the posteriors along."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from binno_jax._core.linalg import diagonal, eigh, inner, mm, row_norms, svd
from binno_jax._core.stacks import inverse
from binno_jax._core.types import Factors, Offsets, Scalar
from binno_jax.factorization.common.coordinate import equalising
from binno_jax.factorization.common.known import fixed_rows
from binno_jax.factorization.loops.noise import typical
from binno_jax.factorization.loops.observations import Observations
from binno_jax.factorization.loops.variational import Estimate
from binno_jax.factorization.priors.gaussians import Posterior, Side
from binno_jax.factorization.upper.sparsest import least_l1


def components(estimate: Estimate, seen: Observations) -> Factors:
    """The factors, without the offsets."""
    return estimate.x.mean[seen.rows.first :], estimate.y.mean[seen.columns.first :]


def offsets(estimate: Estimate, seen: Observations) -> Offsets:
    """The offsets, beyond those that are off the data already."""
    rows = estimate.x.mean[0] if seen.rows.first else None
    return rows, estimate.y.mean[0] if seen.columns.first else None


def turned(estimate: Estimate, seen: Observations, a: Array, b: Array) -> Estimate:
    """The posteriors of Ax and By."""

    def turn(posterior: Posterior, side: Side, matrix: Array) -> Posterior:
        if side.first:
            matrix = jnp.pad(matrix, ((1, 0), (1, 0))).at[0, 0].set(1)
        covariance = jnp.einsum(
            "ik,jl,kln->ijn", matrix, matrix, posterior.covariance, precision="highest"
        )
        return Posterior(mm(matrix, posterior.mean), covariance)

    x, y = turn(estimate.x, seen.rows, a), turn(estimate.y, seen.columns, b)
    return estimate._replace(x=x, y=y)


def shifted(estimate: Estimate, seen: Observations, for_x: Array, for_y: Array) -> Estimate:
    """Each component less a constant, wherever the other side's offsets can make up for it."""
    x, y, rows, columns = estimate.x.mean, estimate.y.mean, seen.rows, seen.columns
    if columns.first:
        x = x.at[rows.first :].add(-for_x[:, None] * rows.live[None])
        y = y.at[0].add(mm(for_x, y[1:]))
    if rows.first:
        y = y.at[columns.first :].add(-for_y[:, None] * columns.live[None])
        x = x.at[0].add(mm(for_y, x[1:]))
    return estimate._replace(x=estimate.x._replace(mean=x), y=estimate.y._replace(mean=y))


def means(estimate: Estimate, seen: Observations, only_dense: bool = False) -> list[Array]:
    """The components' means in x and in y; if `only_dense`, those whose removal loses no zero."""
    found = []
    for factor, side in zip(components(estimate, seen), (seen.rows, seen.columns), strict=True):
        has_zeros = jnp.any((factor == 0) & (side.used[None] > 0), axis=1)
        fixed = fixed_rows(side.known, len(factor))[:, 0]
        found.append(jnp.where((only_dense & has_zeros) | fixed, 0, side.average(factor)))
    return found


def principal(estimate: Estimate, seen: Observations, over_noise: bool = False) -> Estimate:
    """Orthogonal, balanced components, strongest first: in M, or in M over its noise."""
    estimate = shifted(estimate, seen, *means(estimate, seen))
    known = seen.known_count
    estimate = _apart_from_known(estimate, seen) if known else estimate
    x, y = (factor[known:] for factor in components(estimate, seen))

    def root(
        factor: Array, posterior: Posterior, side: Side, weights: Scalar = 1.0
    ) -> tuple[Array, Array]:
        # With the uncertainty included, directions that have shrunk away stay invertible.
        uncertainty = side.average(posterior.covariance * weights)[-len(x) :, -len(x) :]
        moments = inner(factor * weights, factor) + uncertainty * side.total
        scale = jnp.sqrt(diagonal(moments))
        scale = jnp.where(scale > 0, scale, jnp.finfo(scale.dtype).eps ** 2)
        squares, vectors = eigh(moments / scale[:, None] / scale[None])
        roots = jnp.sqrt(jnp.maximum(squares, jnp.finfo(scale.dtype).eps))[None]
        return scale[:, None] * vectors * roots, vectors / roots / scale[:, None]

    of_x, whitening = root(x, estimate.x, seen.rows)
    weights = typical(estimate.variance, seen) / estimate.variance if over_noise else 1.0
    turn = svd(mm(of_x.T, root(y, estimate.y, seen.columns, weights)[0]))[0].T
    a, b = inner(turn, whitening), inner(turn, of_x)
    norms = row_norms(mm(a, x)), row_norms(mm(b, y))
    strengths, scale = norms[0] * norms[1], equalising(*norms)
    kept = (strengths > 4 * jnp.finfo(x.dtype).eps * strengths.max())[:, None]
    a, b = jnp.where(kept, a * scale, 0), jnp.where(kept, b / scale, 0)
    if known:
        a, b = (block_diag(jnp.eye(known, dtype=x.dtype), matrix) for matrix in (a, b))
    return turned(estimate, seen, a, b)


def _apart_from_known(estimate: Estimate, seen: Observations) -> Estimate:
    """With the free rows of y orthogonal to the known ones."""
    y, known = components(estimate, seen)[1], seen.known_count
    gram = inner(y[:known], y[:known]) + jnp.finfo(y.dtype).tiny * jnp.eye(known, dtype=y.dtype)
    shares = mm(inner(y[known:], y[:known]), inverse(gram[:, :, None])[:, :, 0])
    eye, shear = jnp.eye(len(y), dtype=y.dtype), jnp.pad(shares, ((known, 0), (0, len(y) - known)))
    return turned(estimate, seen, eye + shear.T, eye - shear)


def sparsest(estimate: Estimate, seen: Observations, edge: Array, init: Factors | None) -> Estimate:
    """The estimate in the basis that `upper.sparsest` chooses."""
    used, movable = (seen.rows.used, seen.columns.used), (seen.columns.first, seen.rows.first)
    a, b, shifts = least_l1(components(estimate, seen), used, movable, edge, init, seen.known_count)
    return turned(shifted(estimate, seen, *shifts), seen, a, b)
