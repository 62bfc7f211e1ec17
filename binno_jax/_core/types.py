"""Names for what passes through the public functions and between layers."""

from collections.abc import Hashable
from typing import Any, TypeAlias, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

#: Arrays nested in tuples, lists, dicts and records.
PyTree: TypeAlias = Any
#: One number, in Python or traced.
Scalar: TypeAlias = Array | float
#: A seed, or a JAX key of either style.
Key: TypeAlias = ArrayLike
#: A matrix in any container that `matrices.containers` opens. They share no base class.
MatrixLike: TypeAlias = Any
#: A NumPy or JAX array. What is on the host stays there until a compiled function takes it.
AnyArray: TypeAlias = np.ndarray | Array
#: The names of a matrix's rows, or of its columns.
Labels: TypeAlias = tuple[Hashable, ...] | None
#: (x, y), of shapes r×m and r×n: a component is a row of both.
Factors: TypeAlias = tuple[Array, Array]
#: Those of the rows, and those of the columns.
Offsets: TypeAlias = tuple[Array | None, Array | None]
#: One number for x and one for y, such as how many entries each has.
Pair: TypeAlias = tuple[Scalar, Scalar]


def operand(array: AnyArray | np.generic) -> Array:
    """The array itself, typed as a compiled function will see it."""
    return cast(Array, array)
