"""What a run returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from binno_jax._core.struct import Struct, brief, static
from binno_jax._core.types import PyTree


class Status(enum.IntEnum):
    """Why a run stopped. Results hold it as an integer array, one entry a vmapped member."""

    CONVERGED = 0
    MAX_ITER = 1
    NO_JOINT_DESCENT = 2
    NONFINITE = 3
    INFEASIBLE = 4
    STALLED = 5


_MESSAGES = {
    Status.CONVERGED: "the last iteration changed less than the tolerance",
    Status.MAX_ITER: "the iteration limit was reached",
    Status.NO_JOINT_DESCENT: "no step lowers both objectives: the two levels now conflict",
    Status.NONFINITE: "a value overflowed or an input was invalid; the last finite point is kept",
    Status.INFEASIBLE: "the upper level's constraints exclude every solution of the lower level",
    Status.STALLED: "no step gets any further, and the problem is not solved",
}
_ON_THE_PATH = {
    Status.CONVERGED: "the bi-level problem is solved if its couplings are convex; otherwise the "
    "point is only locally stationary",
    Status.MAX_ITER: "the iteration limit was reached first: raise max_iter, or pass state=",
}
_LOCALLY = {
    Status.CONVERGED: "the point is locally stationary; a penalty is not known to be convex, so "
    "another start may do better",
    Status.INFEASIBLE: "no solution of the lower level near this point meets the upper level's "
    "constraints; this is a local result, and another start may find one",
}
_WITH_MULTIPLIERS = {
    Status.INFEASIBLE: "the problem is infeasible: its constraints have no point in common, or the "
    "upper level's exclude every solution of the lower level",
}
_UNBOUNDED = "the problem is unbounded: the point grows without end, so a level has no minimum"
_KINK = (
    "; if a coupling has a kink, as jnp.abs(A @ x - b).sum() has, give that term as a penalty: "
    "prox.Composed(prox.L1(1.0), A, b)"
)
_IN_FLOAT32 = "; float32 may be too coarse for it, so use float64 (jax_enable_x64)"
_IN_FLOAT64 = "; check that each level has a minimum and that the couplings are smooth, or rescale"
_NO_MINIMUM = "; the loss flattens as the point grows, so it seems to have no minimum"
# A hundred times the default tolerance, and well above the rounding of float32.
_FAR = 1e-4


class History(Struct):
    """Entry k of each array is the value after iteration k + 1, and NaN past the last one."""

    psi1: Array
    psi2: Array
    alpha: Array
    beta: Array
    step_x: Array
    step_y: Array
    records: PyTree = None  # what `record=` returned


class State(Struct):
    """Everything needed to continue a run: pass it as `state=`. Its fields are not public."""

    x: PyTree
    y: PyTree
    iteration: Array
    movement: Array
    memory: dict[str, PyTree]
    method: str = static()
    # Which of `factorize`'s algorithms left it; None for `solve` and older releases.
    algorithm: str | None = static(default=None)

    def __repr__(self) -> str:
        return f"State(method={self.method!r}, iteration={brief(self.iteration)})"


class Result(Struct):
    """The point a run ended at, both objectives there, and how it got there.

    Attributes:
        x, y: the two blocks.
        psi1, psi2: the upper and the lower objective.
        n_iter: the iterations that this call took.
        status: why it stopped, as a `Status`; `message` has it in words.
        history: the objectives, weights and steps of every iteration; None if `history=False`.
        state: what to pass as `state=` to go on.
        lower_residual: the length of a proximal-gradient step on ψ2 over the length of the point:
            zero exactly where the lower level is stationary.
    """

    x: PyTree
    y: PyTree
    psi1: Array
    psi2: Array
    n_iter: Array
    status: Array
    history: History | None
    state: State | None
    # Keyword-only, so that subclasses keep their positions; None in what older releases stored.
    lower_residual: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many members ended each way."""
        far = np.asarray(0.0 if self.lower_residual is None else self.lower_residual) > _FAR
        far = far & (np.asarray(self.status) != Status.NONFINITE)
        if np.ndim(self.status) == 0:
            return self._words(Status(int(self.status)), bool(far))
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        words = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        return words + f"; {far.sum()} far from solving the lower level" * bool(far.any())

    def _words(self, status: Status, far: bool) -> str:
        memory = {} if self.state is None else self.state.memory
        followed_path, words = "anchor" in memory or "fading" in memory, _MESSAGES
        if followed_path:
            words = words | _ON_THE_PATH | (_WITH_MULTIPLIERS if "course" in memory else {})
            words = words | (_LOCALLY if memory.get("local", False) else {})
            far &= status != Status.CONVERGED and bool(
                np.isfinite(self.lower_residual or 0)
            )  # which rests on a finer test
        text = words[status]
        if status == Status.STALLED:
            fading, split = bool(memory.get("fading", False)), "course" in memory
            if fading and split:
                return _UNBOUNDED
            text += _NO_MINIMUM if fading else ""
            text += _IN_FLOAT32 if self.psi2.dtype == np.float32 else _IN_FLOAT64
            text += _KINK * (followed_path and not fading)
        # A subclass's "auto" is another method.
        if type(self) is Result and not followed_path and status != Status.NONFINITE:
            text += ", so the point is stationary at best" * (status == Status.CONVERGED)
            text += '; for the bi-level solution use method="auto"'
        if not far:
            return text
        residual = f"lower_residual {self.lower_residual:.1e}"
        return f"{text}; the point is far from solving the lower level ({residual})"

    def _summary(self) -> dict[str, Any]:
        return {"psi1": self.psi1, "psi2": self.psi2, "n_iter": self.n_iter}

    def __repr__(self) -> str:
        status = brief(self.status)
        if status.isdigit():
            status = Status(int(status)).name
        blocks = {"x": self.x, "y": self.y}
        parts = [f"{name}={jax.tree.map(brief, tree)}" for name, tree in blocks.items()]
        parts += [f"{name}={brief(value)}" for name, value in self._summary().items()]
        return f"{type(self).__name__}({status}, {', '.join(parts)})"
