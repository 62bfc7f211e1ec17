"""What solvers may ask of a penalty beyond its value and prox.

Users subclass `Penalty`, so its own names for these begin with an underscore, where they cannot
clash with a user's fields. Other packages go through these functions.
"""

from jax import Array

from binno_jax._core.block import Block
from binno_jax._core.types import Pair, PyTree, Scalar
from binno_jax.prox.base import Penalty


def bounds(penalty: Penalty, size: Scalar) -> Pair:
    """The paper's bounds on ‖∂f‖ and on ‖v − prox(v, t)‖/t, for `size` entries; 0 if none."""
    return penalty._bounds(size)


def has_bounds(penalty: Penalty) -> bool:
    """Whether the paper gives `bounds` for this kind of penalty."""
    return has_prox(penalty) and all(
        type(piece)._bounds is not Penalty._bounds for piece in pieces(penalty)
    )


def is_valid(penalty: Penalty) -> Array:
    """False for traced parameters that an eager call would have refused."""
    return penalty._is_valid()


def is_entrywise(penalty: Penalty) -> bool:
    """Whether its domain is a box, and its prox on a smaller box is its prox, clipped."""
    return penalty._entrywise


def has_prox(penalty: Penalty) -> bool:
    """False for a sum or a composition whose `prox` would raise an error."""
    return penalty._has_prox()


def pieces(penalty: Penalty) -> list[Penalty]:
    """The simple penalties that it is made of, or itself."""
    return penalty._pieces()


def is_made_of(penalty: Penalty, *kinds: type) -> bool:
    """Whether every piece is of exactly one of these kinds."""
    return all(type(piece) in kinds for piece in pieces(penalty))


def _is_built_in(penalty: Penalty) -> bool:
    """A user's subclass may be anything, whatever it inherits."""
    return type(penalty).__module__.startswith("binno_jax.prox.")


def is_constraint(penalty: Penalty) -> bool:
    """Whether it is known to be zero wherever it is finite."""
    return all(_is_built_in(piece) and piece._indicator for piece in pieces(penalty))


def is_graded(piece: Penalty) -> bool:
    """Whether it is known to have values other than zero and infinity."""
    return not piece.constrained or (_is_built_in(piece) and not piece._indicator)


def is_cone(penalty: Penalty) -> bool:
    """Whether it is a set that is known to hold every positive multiple of its points."""
    return _is_built_in(penalty) and penalty._cone


def is_convex(penalty: Penalty) -> bool:
    """Whether it is known to be convex."""
    return all(_is_built_in(piece) and piece._convex for piece in pieces(penalty))


def value_of(penalty: Penalty, block: Block, beside: Array) -> Array:
    """The value, accurate enough to be added to something of size `beside`."""
    return penalty._value_of(block, beside)


def prox_block(penalty: Penalty, v: PyTree, step: Array) -> Block:
    """The prox, with whatever computing it has revealed about the result."""
    return penalty._prox_block(v, step)
