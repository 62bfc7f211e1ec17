"""Which axes of a fit, a state or a start are the rank, the rows and the columns."""

from typing import TypeVar

import jax
import numpy as np

from binno_jax._core.types import AnyArray
from binno_jax.matrices.padding import enlarged

T = TypeVar("T")

#: The last axes of each leaf of a `Fit` or of `Inputs`: r is the rank, m the rows, n the columns.
#: k is the number of a row's codes, and t one more. An axis marked _, like those of a leaf
#: that is not listed, is none of them.
AXES = {
    ".x": "mr",
    ".y": "rn",
    ".row_offsets": "m",
    ".column_offsets": "n",
    ".column_scale": "n",
    ".column_error": "n",
    ".column_noise": "n",
    ".constant_columns": "n",
    ".coder.prior.centre": "k_",
    ".coder.prior.precision": "kk",
    ".coder.prior.table": "k_",
    ".coder.terms": "tn",
    ".coder.covariance": "ttn",
    ".coder.basis": "kt",
    **{f".coder.{name}": "n" for name in ("noise", "levels", "threshold", "stated", "unstated")},
    ".levels": "n",
    ".known": "_n",
    ".init[0]": "mr",
    ".init[1]": "rn",
    ".state.x": "rm",
    ".state.y": "rn",
}


def resized(tree: T, memory_axes: dict[str, str], **lengths: int) -> T:
    """The tree with the axes r, m and n cut, or filled with zeros, to the lengths given.

    Leaves that change come back as NumPy arrays, since each eager JAX slice would compile.
    """
    table = AXES | {f".state.memory[{name!r}]": axes for name, axes in memory_axes.items()}

    def resize(path: jax.tree_util.KeyPath, leaf: AnyArray) -> AnyArray:
        axes = table.get(jax.tree_util.keystr(path))
        if axes is None:
            return leaf
        names = axes.rjust(leaf.ndim)  # a batch's axes come first
        shape = tuple(lengths.get(name, old) for name, old in zip(names, leaf.shape, strict=True))
        if axes == "ttn" and leaf.shape[-1] == 1:  # one for all columns
            shape = *shape[:-1], 1
        if shape == leaf.shape:
            return leaf
        return enlarged(np.asarray(leaf)[tuple(map(slice, shape))], shape)

    return jax.tree.map_with_path(resize, tree)
