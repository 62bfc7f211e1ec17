"""A prior on the rows of X, and each row's update under it with Y held."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from binno_jax._core import batching, stacks
from binno_jax._core.linalg import diagonal, divide, mm, summed_rows
from binno_jax._core.struct import Struct, static
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.priors.gaussians import Likelihood
from binno_jax.matrices import adjusted
from binno_jax.matrices.base import Data

_MOST_ROUNDS, _MOST_STEPS, _STEPS_A_ROUND = 100, 2000, 30


class Margins(NamedTuple):
    """The rows of M, or its columns. Each field is 1×length."""

    live: Array  # 0 for padding
    cells: Array  # how many are observed
    power: Array  # their mean square, weighted
    weights: Array  # the sum of their weights

    def noise(self, variance: Array | float) -> Array:
        """A line's noise is no larger than its cells, if it has enough of them to tell.

        So a line in small units is not erased for the noise of the others.
        """
        return jnp.minimum(variance, self.power + variance / jnp.maximum(self.cells, 1) ** 2)


def margins_of(data: Data) -> tuple[Margins, Margins]:
    """The rows and the columns."""
    counts = weights = adjusted.counts(data)
    if data.precision is not None:
        # Where a cell is more exact than most, so is the other factor.
        capped = jnp.minimum(data.weights(), 1)
        weights = adjusted.row_sums(data, capped), adjusted.column_sums(data, capped)
    cells = data.standardised(data.values) ** 2
    powers = map(
        divide, (adjusted.row_sums(data, cells), adjusted.column_sums(data, cells)), counts
    )
    rows, columns = (
        Margins(*(part[None] for part in parts))
        for parts in zip(data.live(), counts, powers, weights, strict=True)
    )
    return rows, columns


class Rows(NamedTuple):
    """Rows to be coded, in units where the noise has variance 1."""

    loss: FactorCoupling
    terms: Array  # the columns' offsets, then what each code multiplies
    covariance: Array | None  # of the terms, for each column or for all
    margins: Margins | None = None  # for nonnegative codes
    fixed: Likelihood | None = None  # `likelihood`, if it does not depend on the codes

    def likelihood(self, codes: Array) -> Likelihood:
        """The loss's quadratic model at these codes."""
        if self.fixed is not None:
            return self.fixed
        gram, target = self.loss.normal_x(with_ones(codes), self.terms, self.covariance)
        gram = gram if gram.ndim == 3 else gram[:, :, None]
        return Likelihood(gram[1:, 1:], target[1:] - gram[0, 1:])


def settled(like: Array) -> float:
    """The squared move, in standard errors, below which a row has arrived."""
    return max(8 * float(jnp.finfo(like.dtype).eps), 1e-10)


def with_ones(codes: Array) -> Array:
    """After a row of ones, which the columns' offsets go with."""
    return jnp.pad(codes, ((1, 0), (0, 0)), constant_values=1)


class Prior(Struct):
    """A normal distribution, perhaps cut off at zero. Subclasses add a rule for exact zeros."""

    #: Whether a row of zeros has codes of zero.
    keeps_blank_rows: ClassVar[bool] = True

    centre: Array  # a column
    precision: Array
    table: Array  # a row for each code: what the rule has learnt. A row of zeros cuts nothing
    nonnegative: bool = static(default=False)

    @classmethod
    def flat(cls, like: Array, nonnegative: bool, table: Array | None = None) -> Self:
        """No shrinkage, for as many codes as `like` has rows."""
        zeros = jnp.zeros((len(like), len(like)), like.dtype)
        return cls(zeros[:, :1], zeros, zeros[:, :0] if table is None else table, nonnegative)

    def codes(self, rows: Rows, start: Array | None = None) -> Array:
        """Each row's most probable codes, and then their zeros. Rows do not affect each other."""
        prior, held, start = lax.stop_gradient((self, rows, start))
        return self.with_zeros(_differentiable(prior.mode(held, start), self, rows), rows)

    def with_zeros(self, codes: Array, rows: Rows) -> Array:
        """From the mode. Whatever is not convex happens here, in a fixed number of sweeps."""
        return codes

    def model(self, rows: Rows, codes: Array) -> tuple[Likelihood, Array]:
        """The likelihood, and each row's noise variance, by which the prior's precision counts."""
        noise = jnp.ones((1, 1), codes.dtype) if rows.margins is None else rows.margins.noise(1.0)
        return rows.likelihood(codes), noise

    def pull(self, rows: Rows, codes: Array) -> Array:
        """The slope of each row's log-posterior."""
        return self._pull(*self.model(rows, codes), codes)

    def _pull(self, normal: Likelihood, noise: Array, codes: Array) -> Array:
        towards_centre = noise * mm(self.precision, self.centre - codes)
        return normal.target - stacks.times(normal.gram, codes) + towards_centre

    def mode(self, rows: Rows, start: Array | None) -> Array:
        """By reweighted least squares. Without a `start`, no cell is an outlier at first."""
        shape, delta = (len(self.centre), rows.loss.data.stored_shape[0]), rows.loss.threshold
        first = jnp.broadcast_to(self.centre, shape) if start is None else start
        if rows.fixed is not None:
            return self._solved(rows, first, _MOST_STEPS)[0]

        def round_(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, old, moving = carry
            plain = (count == 0) & (start is None)
            loss = rows.loss.with_threshold(
                None if delta is None else jnp.where(plain, jnp.inf, delta)
            )
            # Left far from the plain fit, a row with a few exact cells would be all outliers.
            steps = jnp.where(plain, _MOST_STEPS, _STEPS_A_ROUND)
            new, gram = self._solved(rows._replace(loss=loss), old, steps)
            moved = summed_rows((new - old) ** 2 * stacks.diagonals(gram))
            return count + 1, jnp.where(moving, new, old), moving & (plain | (moved > settled(old)))

        begun = jnp.int32(0), first, rows.loss.data.live()[0] > 0
        return batching.while_loop(lambda c: c[2].any() & (c[0] < _MOST_ROUNDS), round_, begun)[1]

    def _solved(self, rows: Rows, near: Array, most: Array | int) -> tuple[Array, Array]:
        """The best codes under the quadratic model at `near`, and that model's Gram matrices."""
        normal, noise = self.model(rows, near)
        if self.nonnegative:
            return self._projected(normal, noise, near, most), normal.gram
        covariance = _inverse(normal.gram + self.precision[:, :, None])

        def refine(_: Array, codes: Array) -> Array:
            return codes + stacks.times(covariance, self._pull(normal, noise, codes))

        return batching.fori_loop(0, _REFINEMENTS, refine, near), normal.gram

    def _projected(
        self, normal: Likelihood, noise: Array, start: Array, most: Array | int
    ) -> Array:
        """Projected gradients with momentum and restarts (O'Donoghue and Candès 2015).

        Unlike an active set, they need no factorization for each row.
        """
        curvature = stacks.diagonals(normal.gram) + noise * diagonal(self.precision)[:, None]
        errors = divide(1, jnp.sqrt(curvature))
        # Gershgorin's bound on the scaled matrix.
        bound = stacks.times(jnp.abs(normal.gram), errors) + noise * mm(abs(self.precision), errors)
        steps, tolerance = divide(errors, bound), 8 * jnp.finfo(start.dtype).eps

        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, old, ahead, run, moving = carry
            new = jnp.maximum(ahead + steps * self._pull(normal, noise, ahead), 0)
            move = (new - ahead) * curvature
            run = jnp.where(summed_rows(move * (new - old)) < 0, 0, run + 1)
            unsettled = summed_rows(move * (new - ahead) - (tolerance * new) ** 2 * curvature)
            new = jnp.where(moving, new, old)
            return (
                count + 1,
                new,
                new + run / (run + 3) * (new - old),
                run,
                moving & (unsettled > 0),
            )

        zero = jnp.zeros_like(start[0])
        begun: tuple[Array, ...] = jnp.int32(0), start, start, zero, zero == 0
        return batching.while_loop(lambda c: c[4].any() & (c[0] < most), advance, begun)[1]


_REFINEMENTS = 3  # they remove the ridge that `stacks.inverse` adds


def _inverse(matrices: Array) -> Array:
    """A code that nothing determines stays where it is."""
    return stacks.inverse(matrices + stacks.on_diagonals(1.0 * (stacks.diagonals(matrices) <= 0)))


@jax.custom_jvp
def _differentiable(mode: Array, prior: Prior, rows: Rows) -> Array:
    """The mode, with the derivative that the implicit function theorem gives it."""
    return mode


@_differentiable.defjvp
def _mode_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    mode, prior, rows = _differentiable(*primals), *primals[1:]
    free, slope = (mode > 0) | (not prior.nonnegative), functools.partial(prior.pull, rows)
    pull = jax.jvp(lambda p, r: p.pull(r, mode), (prior, rows), tangents[1:])[1]

    def bend(direction: Array) -> Array:
        return -jax.jvp(slope, (mode,), (direction[:, None] + 0 * mode,))[1]

    hessian = lax.map(bend, jnp.eye(len(mode), dtype=mode.dtype))
    hessian, pull = jnp.where(free[:, None] & free[None], hessian, 0), jnp.where(free, pull, 0)
    covariance, change = _inverse(hessian), 0 * pull
    for _ in range(_REFINEMENTS):
        change += stacks.times(covariance, pull - stacks.times(hessian, change))
    return mode, change
