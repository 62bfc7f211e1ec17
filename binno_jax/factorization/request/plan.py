"""A checked request, split into what is traced and what shapes the compiled program."""

from typing import NamedTuple

from jax import Array

from binno_jax._core.types import Factors, Offsets
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.common.formulations import Formulation
from binno_jax.factorization.common.starts import Rank
from binno_jax.factorization.request.constraints import Sets
from binno_jax.factorization.request.options import Preference
from binno_jax.factorization.spectrum.survey import Survey
from binno_jax.solvers.driver import Options
from binno_jax.solvers.own import Method
from binno_jax.solvers.result import Result, State


class Plan(NamedTuple):
    """What shapes the compiled program."""

    rank: int  # stored; `coupling.rank` may say that fewer components are real
    options: Options
    algorithm: str  # a key of `pipeline.ALGORITHMS`
    certify: bool = True
    center: str | None = None
    scale: bool = False
    prefer: Preference = "sparse"
    loss: str = "squared"
    absent: str | None = None  # `Fit.absent`

    @property
    def is_auto(self) -> bool:
        return self.options.method == "auto"

    @property
    def learns(self) -> bool:
        """Whether shrinkage and sparsity are left to the data."""
        return self.algorithm not in ("weighted", "first-order")

    @property
    def centres_rows(self) -> bool:
        return self.center in ("rows", "both")

    @property
    def centres_columns(self) -> bool:
        return self.center in ("columns", "both")


class Inputs(NamedTuple):
    """What is traced."""

    coupling: FactorCoupling
    form: Formulation
    key: Array
    tol: Array
    slack: Array | None = None
    init: tuple[Array, Array] | None = None  # X and Y, as users hold them
    state: State | None = None
    nonzeros: tuple[Array | None, Array | None] | None = None
    known: Array | None = None  # the first rows of Y
    captured: tuple[Array, ...] = ()  # tracers that `plan.prefer` closes over
    counted: Array | None = None  # the components beside the known ones, if the rank was learnt
    levels: Array | None = None  # taken off M's columns before they were rounded to its type
    method: Method | None = None  # if its name in `plan.options` does not say all
    switch: Array | None = None  # by which Ctrl-C ends the loop
    constraints: Sets | None = None

    @property
    def known_count(self) -> int:
        return 0 if self.known is None else len(self.known)

    def has_certificate(self, plan: Plan) -> bool:
        """Whether the lower level's global optimum is known, and was asked for."""
        return plan.certify and self.form.rotates and not self.coupling.by_cell

    def rank(self, plan: Plan) -> Rank:
        """The stored and the real rank."""
        return Rank(plan.rank, plan.rank if self.coupling.rank is None else self.coupling.rank)

    def start(self) -> Factors | None:
        """`init` in the layout of this package."""
        if self.init is None:
            return None
        return self.coupling.data.padding.store_rows(self.init[0].T), self.init[1]


class WorkingUnits(NamedTuple):
    """M = unit·(scale∘(what is fitted + offsets) + levels); `scale` and `levels` go by column."""

    size: Array  # one working unit in those of the weights and the objectives
    unit: Array  # a power of 4, so that neither it nor its root rounds anything
    offsets: Offsets
    scale: Array | None
    energy: Array  # ‖M/unit‖²
    rounding: Array  # the variance below which a fit is exact, in working units
    constant: Array | None  # the columns that are left out
    levels: Array
    level_error: Array  # what rounding took from the levels
    total: Array  # the sum of squares of what is fitted


class Outcome(NamedTuple):
    """What a method hands back."""

    inputs: Inputs  # with every weight set, and with `offsets` taken off the data
    found: Survey | None
    result: Result
    offsets: Offsets = (None, None)
    noise: Array | None = None  # the standard deviation that it took each column to have
    coder: Coder | None = None  # what gave X, in the working units
