"""Any penalty as a sum of simple ones, each at an affine image of x."""

from collections.abc import Callable
from typing import NamedTuple

from binno_jax._core.types import PyTree
from binno_jax.prox.base import Penalty
from binno_jax.prox.composed import Mapped
from binno_jax.prox.constraints import NonNegative, NonNegativeL1
from binno_jax.prox.leaves import ByLeaf
from binno_jax.prox.norms import L1, Zero
from binno_jax.prox.sums import Sum


class Term(NamedTuple):
    """penalty(image(x)). A built-in penalty here is either finite or a constraint."""

    penalty: Penalty
    image: Callable[[PyTree], PyTree]
    selects: bool  # whether the image is just some entries of x


def _same(x: PyTree) -> PyTree:
    return x


def terms(
    penalty: Penalty, image: Callable[[PyTree], PyTree] = _same, selects: bool = True
) -> list[Term]:
    """The terms of penalty(image(x))."""
    if type(penalty) is NonNegativeL1:
        return [Term(L1(penalty.weight), image, selects), Term(NonNegative(), image, selects)]
    if isinstance(penalty, Sum):
        return [term for part in penalty.parts for term in terms(part, image, selects)]
    if isinstance(penalty, Mapped):
        return terms(penalty._inner(), lambda x: penalty._image(image(x)), False)
    if isinstance(penalty, ByLeaf):
        found = []
        for i, part in enumerate(penalty.parts):
            found += terms(part, lambda x, i=i: penalty.split(image(x))[i], selects)  # type: ignore[misc]
        return found
    return [] if type(penalty) is Zero else [Term(penalty, image, selects)]
