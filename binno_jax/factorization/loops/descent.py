"""Coordinate descent with extrapolation (Ang and Gillis 2019), in two stages.

The first fits without cuts, which would lock entries at zero before the parts have formed, and has
its components reviewed whenever it settles. Once a review changes nothing, the second cuts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from binno_jax._core import batching
from binno_jax._core.block import Block
from binno_jax._core.linalg import diagonal, divide, inner, row_norms
from binno_jax._core.types import Factors, Scalar
from binno_jax.couplings.base import Move
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.loops import moves
from binno_jax.factorization.priors.base import Margins
from binno_jax.factorization.priors.nonnegative import (
    COLUMNS,
    ComponentPriors,
    ExponentialSlab,
    Subproblem,
    total,
    update,
)
from binno_jax.matrices.base import Data
from binno_jax.problem import Problem
from binno_jax.solvers.base import Memory, Point, Solver, Step, arrive
from binno_jax.solvers.result import State

MEMORY_AXES = {"x": "rm", "y": "rn", "x_prior": "r_", "y_prior": "r_"}
# Each parameter fits one variance of noise. At the default tolerance the run has settled when an
# iteration changes the squared error by this share of all that: far less than the data can tell.
_DEFAULT_TOL, _SETTLED = 1e-6, 4e-3
_NEARLY = 2  # times the tolerance ends the first stage; the second finishes its work
_REVIEW_EVERY = 20  # a component too many slows descent, so reviews do not wait for it to settle
_REVIVALS = (
    8  # reviews that may revive; a barely significant part could otherwise come and go for ever
)
# Ang and Gillis's schedule: momentum grows while the error falls, under a ceiling where it rose.
_MOMENTUM, _GROWTH, _CEILING_GROWTH, _RETREAT = 0.5, 1.1, 1.05, 1.5

_Advance = tuple[
    Array, Array, ComponentPriors
]  # a factor with and without extrapolation, and its prior


class Pace(NamedTuple):
    """How the run is going. A state holds it as one vector, which is zeros at a fresh start."""

    momentum: Array
    ceiling: Array
    change: Array  # of the loss in the last iteration, in the tolerance's units
    unrest: Array  # the larger of the last two changes

    def after(self, rose: Array, change: Array) -> "Pace":
        """The pace after one more iteration."""
        faster = jnp.minimum(self.momentum * _GROWTH, self.ceiling)
        higher = jnp.minimum(self.ceiling * _CEILING_GROWTH, 1)
        fresh = self.momentum == 0
        return Pace(
            jnp.where(fresh, _MOMENTUM, jnp.where(rose, self.momentum / _RETREAT, faster)),
            jnp.where(fresh, 1, jnp.where(rose, self.momentum, higher)),
            change,
            jnp.where(fresh, jnp.inf, jnp.maximum(change, self.change)),
        )


class Descent(Solver):
    """The point is the extrapolated one; the memory's x and y are those before extrapolation."""

    margins: tuple[Margins, Margins]
    components: Array  # which are real
    fixed: Array  # r×1: which rows of y are known
    kept: Array  # how many the rule keeps; further ones must be needed
    probes: Array  # random rows like y's
    first_noise: Array  # variances of a cell: as the spectrum has it, and the least to assume
    floor: Array
    mass: Array  # the sum of M
    prior_weight: Array
    tol: Array

    def init(self, point: Point) -> Memory:
        x, y = point.x.value, point.y.value
        unlearnt = jnp.zeros((len(x), COLUMNS), x.dtype)
        return {
            "x": x,
            "y": y,
            "x_prior": unlearnt,
            "y_prior": unlearnt,
            "pace": jnp.zeros(len(Pace._fields), x.dtype),
            "revivals": jnp.int32(0),
            "cutting": jnp.asarray(False),
        }

    def progress(self, before: Point, step: Step, memory: Memory) -> Array:
        return jnp.where(step.memory["cutting"], Pace(*step.memory["pace"]).unrest, jnp.inf)

    def step(self, problem: Problem, point: Point, memory: Memory, k: Array, live: Array) -> Step:
        coupling = problem.coupling
        noise = self._noise(coupling, point, memory)
        point, memory = self._reviewed(coupling, point, memory, noise, k, live)
        pace, cutting = Pace(*memory["pace"]), memory["cutting"]
        unused = (jnp.zeros_like(memory["x_prior"][:, :1]),) * 2
        shifts = batching.cond(
            batching.any_member(cutting),
            lambda: self._shifts(coupling, point, noise),
            lambda: unused,
        )

        def advance(side: int, normal: Factors, other: Array, uncertainty: Array) -> _Advance:
            name, old = "xy"[side], (point.x, point.y)[side].value
            alive = diagonal(other)[:, None] > 0
            block = Subproblem(
                normal,
                uncertainty,
                alive,
                noise,
                shifts[side],
                self.fixed & (side == 1),
                self.prior_weight,
            )
            prior = ComponentPriors.unpack(memory[f"{name}_prior"])
            new, prior = update(old, prior, block, self.margins[side], cutting)
            ahead = jnp.maximum(new + pace.momentum * (new - memory[name]), 0)
            return jnp.where(new > 0, ahead, 0), new, prior

        x, y = point.x.value, point.y.value
        point = point._replace(y=point.y._replace(gram=inner(y, y)))
        normal_x, uncertainty = (
            coupling.normal_x(x, y),
            ComponentPriors.unpack(memory["y_prior"]).uncertainty,
        )
        x, plain_x, prior_x = advance(0, normal_x, inner(y, y), uncertainty)
        normal_y, gram = coupling.normal_y(x, y), inner(x, x)
        y, plain_y, prior_y = advance(1, normal_y, gram, prior_x.uncertainty)
        balance = jnp.sqrt(divide(row_norms(y), jnp.sqrt(diagonal(gram))))[:, None]
        balance = jnp.where(self.fixed & (balance == 0), 1, balance)
        for_x, for_y = balance, divide(1, balance)  # both zero for a dead component
        products = normal_x[1], normal_y[1] * for_x
        blocks = Block(x * for_x, gram * for_x * for_x.T), Block(y * for_y)
        new, change = arrive(problem, point, *blocks, products)
        rise = coupling.trial(point.coupling, Move(point.x, point.y, new.x, new.y, *products))[1]

        freedom = jnp.maximum(jnp.sum(prior_x.freedom + prior_y.freedom), 1)
        size = divide(2 * jnp.abs(rise), noise * freedom) * (_DEFAULT_TOL / _SETTLED)
        learnt = {
            "x": plain_x * for_x,
            "y": plain_y * for_y,
            "x_prior": prior_x.pack(for_x),
            "y_prior": prior_y.pack(for_y),
            "pace": jnp.stack(pace.after(rise > 0, size)),
        }
        return Step(new, change, (0.0, 0.0, jnp.nan, jnp.nan), memory | learnt)

    def learnt(self, coupling: FactorCoupling, state: State) -> tuple[ExponentialSlab, Array]:
        """X's prior and the variance of a cell, where a run ended."""
        point = Point(Block(state.x), Block(state.y), coupling.value(state.x, state.y), self.tol)
        noise = self._noise(coupling, point, state.memory)
        for_x, for_y = (ComponentPriors.unpack(state.memory[f"{name}_prior"]) for name in "xy")
        return ExponentialSlab.learnt(
            state.x, for_x, for_y, self.margins[0], self.prior_weight, noise
        ), noise

    def _noise(self, coupling: FactorCoupling, point: Point, memory: Memory) -> Array:
        """The variance of a cell, allowing for what the fit has absorbed."""
        data, squares = coupling.data, 2 * point.coupling
        cells = data.cells()
        if (delta := coupling.threshold) is not None:
            # Huber's sandwich estimate, which outliers do not inflate.
            residual = data.standardised(data.residual(point.x.value, point.y.value))
            influence = jnp.clip(residual, -delta, delta)
            inliers = 1 - jnp.sum(influence != residual, dtype=data.dtype) / cells
            squares = jnp.sum(influence**2) / jnp.maximum(inliers, 0.5) ** 2
        used = sum(
            ComponentPriors.unpack(memory[name]).freedom.sum() for name in ("x_prior", "y_prior")
        )
        allowing = squares / jnp.maximum(cells - used, cells / 20)
        # A poor fit must not pass for noise: that would license more shrinking, and a poorer fit.
        return jnp.maximum(jnp.minimum(allowing, self.first_noise), self.floor)

    def _shifts(self, coupling: FactorCoupling, point: Point, noise: Array) -> Factors:
        """`Subproblem.shift` for x and for y."""
        data, x, y = coupling.data, point.x.value, point.y.value
        sums = total(x), total(y)
        if coupling.by_cell:
            excess = -jnp.sum(coupling.influence(data.residual(x, y)))
        else:
            excess = self.mass - jnp.sum(sums[0] * sums[1])
        m, n = data.sides
        offset = divide(excess, jnp.sqrt(noise) * (data.cells() * m * n) ** 0.5)
        for_y, for_x = (divide(s, row_norms(f)[:, None]) for s, f in zip(sums, (x, y), strict=True))
        return offset * for_x, offset * for_y

    def _reviewed(
        self,
        coupling: FactorCoupling,
        point: Point,
        memory: Memory,
        noise: Array,
        k: Array,
        live: Array,
    ) -> tuple[Point, Memory]:
        """When a review is due: merge, or else revive, or else, if settled, begin to cut.

        Only the point's factors and its loss are brought up to date.
        """
        pace, revivals = Pace(*memory["pace"]), memory["revivals"]
        limit = _NEARLY * jnp.maximum(self.tol, _DEFAULT_TOL)
        settled = (pace.momentum > 0) & (pace.unrest <= limit)
        due = live & ~memory["cutting"] & (settled | ((k > 0) & (k % _REVIEW_EVERY == 0)))
        old, critical, no = (
            (point.x.value, point.y.value),
            noise * _noise_edge(coupling.data),
            due & False,
        )

        # Each move does nothing where it is not due, so the members of a batch need no selecting.
        def review() -> tuple[Factors, Array, Array, Array, Array]:
            new, merges = moves.merged(
                coupling, old, self.kept, self.fixed[:, 0], jnp.where(due, critical, -jnp.inf)
            )
            intact = due & ~merges
            allowed = self.components & intact & (revivals < _REVIVALS)
            # Parts can outnumber M's rank, but only a misfit beyond the noise calls for that.
            misfit = 2 * point.coupling / coupling.data.cells()
            least = jnp.where(
                misfit > self.first_noise, misfit * _noise_edge(coupling.data), jnp.inf
            )
            new, grown = moves.revived(coupling, new, allowed, self.probes, least, self.kept)
            ready = intact & settled & ~grown
            rows, allowed = self.margins[0].live, self.components & ready & ~self.fixed.any()
            new, gathered = moves.with_background(new, rows, allowed, noise, critical)
            moved = merges | grown | gathered
            loss = batching.rarely(moved, lambda: coupling.value(*new), point.coupling)
            # A merge after a revival may only undo it, so few of those are allowed.
            charge = jnp.where(grown, 1, jnp.where(merges & (revivals > 0), 3, 0))
            return new, loss, revivals + charge.astype(revivals.dtype), moved, ready

        (x, y), loss, revivals, moved, ready = batching.cond(
            batching.any_member(due), review, lambda: (old, point.coupling, revivals, no, no)
        )
        changed = {name: jnp.where(moved, 0, memory[name]) for name in ("x_prior", "y_prior")}
        changed["pace"] = jnp.where(moved | ready, 0, memory["pace"])
        changed |= {"revivals": revivals, "cutting": memory["cutting"] | ready}
        blocks = point.x._replace(value=x), point.y._replace(value=y)
        return Point(*blocks, loss, point.penalties), memory | changed


def _noise_edge(data: Data) -> Scalar:
    """The squared error that one component can remove from pure noise of variance 1."""
    m, n = data.sides
    return (m**0.5 + n**0.5) ** 2
