"""An eager fit, padded with zeros on the host so that nearby problems share a compiled program."""

import jax
import numpy as np

from binno_jax._core import compilation, room
from binno_jax._core.types import PyTree
from binno_jax.factorization.common.starts import draws_by_place
from binno_jax.factorization.request.arguments import memory_estimate
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices.padding import Padding
from binno_jax.solvers.own import is_own

# Padding a NumPy array takes the place of the copy that JAX would make. For a JAX array it is one
# copy more, which beyond this size would show in the time of a quick fit.
_MOST_FETCHED_BYTES = 1 << 24


def on_device(result: PyTree) -> PyTree:
    """In one call, and only what is on the host: each transfer shows in the time of a small fit."""
    leaves, tree = jax.tree.flatten(result)
    moved = iter(jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray)]))
    leaves = [next(moved) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    return jax.tree.unflatten(tree, leaves)


def can_pad(inputs: Inputs, plan: Plan) -> bool:
    """Whether padding is safe, and cheap."""
    if not compilation.is_ordinary(inputs):
        return False
    data = inputs.coupling.data
    return (
        type(data.padding) is Padding
        and plan.options.record is None  # it would be shown the padded factors
        and not callable(plan.prefer)  # and so would this
        and not is_own(inputs.method)
        and draws_by_place(inputs.key)
        and (isinstance(data.values, np.ndarray) or data.values.nbytes <= _MOST_FETCHED_BYTES)
        and 2 * sum(memory_estimate(inputs.coupling, plan)) <= room.capacity()
    )
