"""The sets of a constrained fit, as a saved fit holds them: by their fields, without any code."""

from typing import Any, NoReturn

from jax.typing import ArrayLike

from binno_jax import prox
from binno_jax._core.struct import static
from binno_jax._core.types import PyTree
from binno_jax.prox.composed import Entries
from binno_jax.prox.intersection import EachRow


class Unsaved(prox.Penalty):
    """In place of a set that is made of the user's code. All else in the fit works without it."""

    name: str = static()

    def value(self, x: PyTree) -> NoReturn:
        raise ValueError(
            f"this fit has a constraint of your own, {self.name}, and a saved fit holds no code. "
            "Keep such a fit with pickle, or factorize again"
        )

    def prox(self, v: PyTree, step: ArrayLike) -> NoReturn:
        self.value(v)


_PLAIN = (getattr(prox, name) for name in prox.__all__ if name not in ("Penalty", "Projection"))
KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_PLAIN, Entries, EachRow, Unsaved)}
#: Their fields that are no arrays, and the coder's.
SETTINGS = "axis", "increasing", "shape", "known"


def storable(node: Any) -> Any:
    """The node itself, unless it is a set that holds code."""
    if not isinstance(node, prox.Penalty):
        return node
    own = type(node) not in KINDS.values() or callable(vars(node).get("A"))
    return Unsaved(type(node).__name__) if own else node
