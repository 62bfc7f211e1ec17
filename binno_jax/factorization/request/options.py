"""The options of a fit as one record, and the combinations that are refused."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from binno_jax._core.types import Key, MatrixLike, PyTree
from binno_jax._core.validate import check_choice, check_scalar
from binno_jax.couplings.factors import NO_THRESHOLD
from binno_jax.couplings.losses import kind_of
from binno_jax.factorization.models import SLRF, Model, formulate
from binno_jax.factorization.request import constraints as sets
from binno_jax.prox.intersection import summands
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
    constraints: sets.Constraints | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", plainest(self.method))
        if self.constraints is not None:
            sets.check(self.constraints)
            if not any(map(summands, self.constraints)):
                object.__setattr__(self, "constraints", None)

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
        return bool(self.nonnegative) or kind_of(self.loss).rates

    @property
    def algorithm(self) -> str:
        """The key in `pipeline.ALGORITHMS` that serves these options."""
        if self.method != "auto":
            return "first-order"
        form = formulate(SLRF() if self.model is None else self.model)
        weighted = len(form.omitted) < 4 or form.sparse_below or self.slack is not None
        # A run that had weights goes on with weights, which come from the data if none are given.
        if weighted or (
            isinstance(self.state, State)
            and self.state.algorithm == "weighted"
            and self.state.memory
        ):
            return "weighted"
        if kind_of(self.loss).rates:
            return "counts"
        return "nonnegative" if self.nonnegative else "signed"

    def check(self) -> None:
        """Raise for what is wrong whatever the matrix holds."""
        kind_of(self.loss)
        if self.method == "auto" and self.max_iter == 0:
            raise ValueError("max_iter must be at least 1 for method='auto', got 0")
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
        auto, kind = self.method == "auto", kind_of(self.loss)
        given = {
            "center": self.center is not None,
            "scale": self.scale,
            "uncertainty": self.uncertainty is not None,
            "nonzeros": self.limits_nonzeros,
            "nonnegative": self.nonnegative,
        }
        for name in (name for name in kind.refusals if given[name]):
            yield f"{name} cannot go with loss={self.loss!r}: {kind.refusals[name]}"
        if self.huber_delta is not None and not kind.robust:
            yield NO_THRESHOLD
        if kind.rates and self.algorithm == "weighted":
            yield (
                f"with loss={self.loss!r}, weights need a first-order method, such as "
                "method='binno', and slack cannot be had: the default's steps on the paper's "
                "problem need a parabola that bounds the loss"
            )
        if self.slack is not None and not auto:
            yield (
                f"slack applies to method='auto' only: it is measured from the lower level's "
                f"optimum, which {self.method!r} does not find"
            )
        if auto and self.record is not None:
            yield (
                "record needs a first-order method, such as method='binno': the default solves "
                "the levels in turn, so no sequence of its points belongs to one problem"
            )
        if given["nonzeros"] and self.slack is not None:
            yield "nonzeros cannot go with slack: the zeros may cost more than it allows"
        if given["center"] and self.nonnegative:
            yield (
                "center cannot go with nonnegative=True: offsets absorb any constant that is added "
                "to a component, so its sign would constrain nothing"
            )
        if given["uncertainty"] and self.scale:
            yield "uncertainty cannot go with scale=True: a scale cancels in a cell over its σ"
        yield from self._against_levels()

    def _against_levels(self) -> Iterator[str]:
        stated = self.algorithm in ("weighted", "first-order")
        needs = "needs the default method, with no weights and no slack"
        if self.known is not None and stated:
            yield f"known {needs}: the paper's levels both minimise over every row of Y"
        if self.constraints is not None and stated:
            yield f"constraints {needs}; for sets on the paper's problem, state it for `solve`"
        if self.constraints is not None and self.limits_nonzeros:
            yield "nonzeros cannot go with constraints; add prox.TopK(count) to the factor's sets"
        if self.prefer != "sparse" and stated:
            yield f"prefer {needs}: those state an upper level already, and there is only one"
        if self.prefer != "sparse" and self.limits_nonzeros:
            yield "prefer cannot go with nonzeros: each is an upper level, and there is only one"
        if self.prefer == "pure" and not self.is_nonnegative:
            yield "prefer='pure' needs nonnegative=True: signed parts have no least volume"
