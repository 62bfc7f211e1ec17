"""Stable principal component pursuit by the non-smooth augmented Lagrangian method, NSA."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from binno_jax._core import batching, compilation, forks, promotion, trees
from binno_jax._core.linalg import mm, svd
from binno_jax._core.pickling import portable
from binno_jax._core.validate import as_matrix, check_count, check_scalar
from binno_jax.baselines.scaling import to_unit

# The penalty ρ starts at 1.25 / ‖M‖₂ and grows by 1.65 a step, to at most 1e8 times its start.
_PENALTY_START, _PENALTY_GROWTH, _PENALTY_RANGE = 1.25, 1.65, 1e8
_NEWTON_STEPS = 60


class Decomposition(NamedTuple):
    """M ≈ `low_rank` + `sparse`."""

    low_rank: jax.Array
    sparse: jax.Array
    n_iter: jax.Array
    converged: jax.Array

    def reconstruct(self) -> jax.Array:
        """The low-rank part, which is what compares with a factorization's XY."""
        return self.low_rank

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), portable(tuple(self))

    def __copy__(self) -> Self:
        return self  # by `__reduce__` it would hold what only `pickle` can read


class _State(NamedTuple):
    parts: Decomposition
    copy: jax.Array  # Z, the copy of L that carries the constraint
    multiplier: jax.Array
    penalty: jax.Array


def nsa(
    matrix: ArrayLike,
    noise: float = 0.0,
    *,
    truncate: bool = False,
    max_iter: int = 500,
    tol: float | None = None,
) -> Decomposition:
    """Split M into a low-rank L and a sparse S (Aybat, Goldfarb and Iyengar, 2011):

        minimise ‖L‖_* + ξ‖S‖₁   subject to   ‖L + S − M‖_F ≤ δ,

    with ξ = 1/√max(m, n), δ = σ √(k + √(8k)) and k = min(m, n).

    This is both NSA-v1 and NSA-v2 of the Binno paper. They differ in how they size a partial SVD,
    which is a full one here, and in v1's option `truncate`.

    LRSLibrary's NSA gives other errors under GNU Octave, which orders complex numbers by modulus
    and so keeps a quartic's negative root too. Its objective is then above the optimum, so only
    the positive root is kept here.

    Args:
        matrix: M. Under `jax.jit`, NaN or Inf in it gives parts of NaN.
        noise: σ, the standard deviation of the dense noise, in M's units. With none, L + S = M.
            The paper uses 1 for all data.
        truncate: finally cut L's rank at the largest ratio of successive singular values, taking
            those below σ as σ. Static under `jax.jit`.
        max_iter: the most iterations to run, each costing one SVD. Static under `jax.jit`.
        tol: stop at this relative change of (L, S), once the constraint holds as closely. The
            default is 5e-6 · min(σ, 1), but no less than the number format resolves.

    >>> matrix = jnp.ones((20, 20)).at[3, 4].add(9.0)
    >>> parts = nsa(matrix)
    >>> round(float(parts.low_rank[3, 4]), 3), round(float(parts.sparse[3, 4]), 3)
    (1.0, 9.0)
    """
    forks.refuse_if_forked()
    values = as_matrix(matrix)
    check_scalar("noise", noise)
    max_iter = check_count("max_iter", max_iter)
    if tol is not None:
        check_scalar("tol", tol)
    # One type for Python and NumPy scalars alike, so that they share a compilation.
    sigma = jnp.asarray(noise, values.dtype)
    parts = _solve(values, sigma, max_iter, tol)
    if truncate:
        return parts._replace(low_rank=_cut_at_largest_ratio(parts.low_rank, sigma))
    return parts


@compilation.jit
@promotion.standard
def _solve(matrix: jax.Array, noise: jax.Array, max_iter: int, tol: float | None) -> Decomposition:
    matrix, scale = to_unit(matrix)
    eps = jnp.finfo(matrix.dtype).eps
    tolerance = jnp.maximum(5e-6 * jnp.minimum(noise, 1), 20 * eps) if tol is None else tol
    scale = jnp.where(jnp.isfinite(noise) & (noise >= 0), scale, jnp.nan)
    valid = ~jnp.isnan(scale)

    k = min(matrix.shape)
    weight = 1 / math.sqrt(max(matrix.shape))
    radius = jnp.where(valid, noise / scale, 0) * math.sqrt(k + math.sqrt(8 * k))
    # The norm of a scaled matrix is at least 1, unless it is zero.
    first_penalty = _PENALTY_START / jnp.maximum(svd(matrix, vectors=False)[0], 1)

    def step(state: _State) -> _State:
        old, penalty = state.parts, state.penalty
        shift = state.multiplier / penalty
        u, s, vt = svd(state.copy - shift)
        low_rank = mm(u * jnp.maximum(s - 1 / penalty, 0), vt)

        gap = matrix - low_rank - shift
        sparse, residual, pull = _split(gap, weight / penalty, radius)
        copy = matrix - sparse - residual
        # Both parts can stand still while the multiplier builds up, so L must also have met Z.
        change = _norm(low_rank - old.low_rank, sparse - old.sparse, low_rank - copy)
        converged = change < tolerance * _norm(old.low_rank, old.sparse)
        # The first pass has L = 0 and only sets up Z and the multiplier.
        growth = jnp.where(old.n_iter == 0, 1, _PENALTY_GROWTH)
        return _State(
            Decomposition(low_rank, sparse, old.n_iter + 1, converged),
            copy=copy,
            # Equal to multiplier + ρ(L − Z), which would magnify rounding errors by ρ.
            multiplier=-weight * pull,
            penalty=jnp.minimum(penalty * growth, first_penalty * _PENALTY_RANGE),
        )

    def running(state: _State) -> jax.Array:
        return valid & ~state.parts.converged & (state.parts.n_iter < max_iter)

    zero = jnp.zeros_like(matrix)
    all_noise = valid & (jnp.linalg.norm(matrix) <= radius)  # then L = S = 0 is the solution
    start = _State(Decomposition(zero, zero, jnp.int32(0), all_noise), zero, zero, first_penalty)
    parts = batching.while_loop(running, step, start).parts
    return parts._replace(low_rank=parts.low_rank * scale, sparse=parts.sparse * scale)


def _split(
    gap: jax.Array, base: jax.Array, radius: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimise base · ‖S‖₁ + ½‖D − S − R‖² over S and ‖R‖_F ≤ δ, for D = `gap`, δ = `radius`.

    Returns S, R and (D − S − R) / base. S is D soft-thresholded at base + c, and
    |R| = min(c, |D| c / (base + c)), where c makes ‖R‖_F = δ. (c is ξ/θ in the method's notation.)
    """
    inside = jnp.linalg.norm(gap) <= radius
    squares = gap**2

    # ‖R‖² is concave and rising in w = c², so Newton's method climbs to the root from below.
    def newton(carry: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        w, _, count = carry
        threshold = base + jnp.sqrt(w)
        clipped = squares > threshold**2
        n_clipped = clipped.sum(dtype=gap.dtype)
        rest = jnp.where(clipped, 0, squares).sum() / threshold**2
        shortfall = radius**2 - w * (n_clipped + rest)
        rise = shortfall / (n_clipped + rest * base / threshold)
        return jnp.where(rise > 0, w + rise, w), w, count + 1

    def rising(carry: tuple[jax.Array, jax.Array, int]) -> jax.Array:
        w, previous, count = carry
        return ~inside & (w > previous * (1 + 8 * jnp.finfo(w.dtype).eps)) & (count < _NEWTON_STEPS)

    lowest = radius**2 / gap.size
    cap = jnp.sqrt(batching.while_loop(rising, newton, (lowest, jnp.zeros_like(lowest), 0))[0])
    # An infinite cap is the limit in which R takes all of D.
    threshold = jnp.where(inside, jnp.inf, base + cap)
    kept = jnp.clip(gap, -threshold, threshold)
    pull = kept / threshold
    return gap - kept, kept - base * pull, pull


@compilation.jit
@promotion.standard
def _cut_at_largest_ratio(matrix: jax.Array, floor: jax.Array) -> jax.Array:
    matrix, scale = to_unit(matrix)
    u, s, vt = svd(matrix)
    rounding = s[0] * len(s) * jnp.finfo(s.dtype).eps
    levels = jnp.maximum(jnp.append(s, 0), jnp.maximum(floor / scale, rounding))
    last = jnp.argmax(levels[:-1] / levels[1:])
    return mm(u * jnp.where(jnp.arange(len(s)) <= last, s, 0), vt) * scale


def _norm(*parts: jax.Array) -> jax.Array:
    return jnp.sqrt(trees.dot(parts, parts))
