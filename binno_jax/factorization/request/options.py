"""The options of a fit as one record, and the combinations that are refused."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.types import Key, MatrixLike, PyTree
from binno_jax._core.validate import check_choice, check_scalar
from binno_jax.couplings import losses
from binno_jax.factorization.models import SLRF, Model, formulate
from binno_jax.solvers.methods import plainest
from binno_jax.solvers.own import Method
from binno_jax.solvers.result import State

#: The upper level: a name, or a function of (X, Y) that is to be made small.
Preference = str | Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Request:
    """`factorize`'s keywords, with its defaults. Every entry point carries them as this."""

    model: Model | None = None
    method: str | Method = "auto"
    init: tuple[ArrayLike, ArrayLike] | None = None
    key: Key | None = None
    max_iter: int = 1000
    tol: ArrayLike = 1e-6
    slack: ArrayLike | None = None
    mask: MatrixLike | None = None
    loss: str = "squared"
    huber_delta: ArrayLike | None = None
    nonnegative: bool = False
    history: bool = True
    certify: bool = True
    progress: bool = False
    record: Callable[..., PyTree] | None = None
    state: State | None = None
    center: str | None = None
    scale: bool = False
    absent: str | None = None
    nonzeros: tuple[int | None, int | None] | None = None
    uncertainty: MatrixLike | None = None
    known: MatrixLike | None = None
    prefer: Preference = "sparse"

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", plainest(self.method))

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **changes: Any) -> Self:
        """From whichever of a call's arguments are options."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: arguments[name] for name in names & arguments.keys()} | changes)

    @property
    def limits_nonzeros(self) -> bool:
        return self.nonzeros is not None and any(limit is not None for limit in self.nonzeros)

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.nonnegative) or self.loss == "poisson"

    @property
    def algorithm(self) -> str:
        """The key in `pipeline.ALGORITHMS` that serves these options."""
        if self.method != "auto":
            return "first-order"
        form = formulate(SLRF() if self.model is None else self.model)
        weighted = len(form.omitted) < 4 or form.sparse_below or self.slack is not None
        # Release 0.1 filled in weights by default, and its runs continue with them.
        state = self.state if isinstance(self.state, State) and self.state.memory else None
        if weighted or (state and algorithm_of(state) == "weighted"):
            return "weighted"
        if self.loss == "poisson":
            return "counts"
        return "nonnegative" if self.nonnegative else "signed"

    def check(self) -> None:
        """Raise for what is wrong whatever the matrix holds."""
        check_choice("loss", self.loss, losses.NAMES)
        if not callable(self.prefer):
            check_choice("prefer", self.prefer, ("sparse", "pure"))
        if self.center is not None:
            check_choice("center", self.center, ("columns", "rows", "both"))
        if not isinstance(self.scale, (bool, np.bool_)):
            raise TypeError(f"scale must be True or False, got {self.scale!r}")
        if self.slack is not None:
            check_scalar("slack", self.slack)
        pair = self.nonzeros
        if pair is not None and not (isinstance(pair, (tuple, list)) and len(pair) == 2):
            raise TypeError(
                f"nonzeros must be a pair, for X and for Y, such as (None, 18); got {pair!r}"
            )
        for reason in self.conflicts():
            raise ValueError(reason)

    def conflicts(self) -> Iterator[str]:
        """Why these options cannot go together."""
        auto = self.method == "auto"
        for name, given in (("slack", self.slack is not None), ("nonzeros", self.limits_nonzeros)):
            if given and not auto:
                yield f"{name} applies to method='auto' only, not to {self.method!r}"
        if auto and self.record is not None:
            yield "record needs a first-order method, such as method='binno'"
        if auto and self.max_iter == 0:
            yield "max_iter must be at least 1 for method='auto', got 0"
        if self.limits_nonzeros and self.slack is not None:
            yield "nonzeros cannot go with slack: the zeros may cost more than it allows"
        if self.center is not None and self.nonnegative:
            yield (
                "center cannot go with nonnegative=True: a centred matrix has negative cells, "
                "which nonnegative factors cannot fit"
            )
        if self.huber_delta is not None and self.loss != "huber":
            yield "huber_delta needs loss='huber'"
        if self.uncertainty is not None and self.scale:
            yield "uncertainty cannot go with scale=True: it already gives each column its unit"
        yield from self._against_counts()
        yield from self._against_levels()

    def _against_counts(self) -> Iterator[str]:
        if self.loss != "poisson":
            return
        reasons = {
            "center": (self.center is not None, "rates are nonnegative, and offsets need not be"),
            "scale": (self.scale, "scaled counts are not counts"),
            "uncertainty": (self.uncertainty is not None, "a count's variance is its rate"),
            "nonzeros": (self.limits_nonzeros, "a limit could leave a count with a rate of zero"),
        }
        for name, (given, reason) in reasons.items():
            if given:
                yield f"{name} cannot go with loss='poisson': {reason}"
        if self.algorithm == "weighted":
            yield (
                "with loss='poisson', weights need a first-order method, such as method='binno'; "
                "the default is maximum likelihood, and has neither weights nor slack"
            )

    def _against_levels(self) -> Iterator[str]:
        chosen = {"known": self.known is not None, "prefer": self.prefer != "sparse"}
        for name in (name for name, given in chosen.items() if given):
            if self.algorithm in ("weighted", "first-order"):
                yield (
                    f"{name} needs the default method, with no weights and no slack: "
                    "those state the paper's problem, whose levels are fixed"
                )
            if self.limits_nonzeros:
                yield f"{name} cannot go with nonzeros, which would choose other components"
        if self.prefer == "pure" and not self.is_nonnegative:
            yield "prefer='pure' needs nonnegative=True: signed parts have no least volume"


def algorithm_of(state: State) -> str | None:
    """What left a state. Releases up to 0.2 did not say, but their memories differ.

    None for their closed forms, which have no memory.
    """
    if state.algorithm is not None or state.method != "auto":
        return state.algorithm or "first-order"
    marks = {"streak": "weighted", "x_prior": "nonnegative", "x_covariance": "signed"}
    return next((name for key, name in marks.items() if key in state.memory), None)
