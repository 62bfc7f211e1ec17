"""Checks on `factorize`'s arguments, made on the host before anything compiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from binno_jax._core import forks, promotion, room
from binno_jax._core.types import MatrixLike, PyTree
from binno_jax._core.validate import (
    as_float,
    check_count,
    check_rank,
    is_traced,
)
from binno_jax.couplings.factors import FactorCoupling
from binno_jax.couplings.losses import kind_of, loss_for
from binno_jax.factorization.models import SLRF, formulate
from binno_jax.factorization.request import levels
from binno_jax.factorization.request.constraints import as_sets
from binno_jax.factorization.request.options import Request
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import unwrap
from binno_jax.matrices.convert import as_data, less_large_means
from binno_jax.solvers.driver import Options
from binno_jax.solvers.methods import check_state, checked
from binno_jax.solvers.result import State

_CLOSED = "signed", "weighted"  # the algorithms that have a closed form


def prepare(matrix: MatrixLike, rank: int, request: Request) -> tuple[Inputs, Plan]:
    """A request, checked and split into traced and static."""
    return at_rank(*admit(matrix, request), rank, request, matrix)


@promotion.standard
def admit(matrix: MatrixLike, request: Request) -> tuple[Inputs, Plan]:
    """All that does not depend on the rank. It alone reads M's cells."""
    forks.refuse_if_forked()
    loop = Options(*(getattr(request, name) for name in Options._fields))
    options = checked(loop, request.tol)
    request.check()
    form = formulate(SLRF() if request.model is None else request.model, request.is_nonnegative)
    limits = _as_limits(request.nonzeros) if request.nonzeros and request.limits_nonzeros else None
    kind = kind_of(request.loss)
    data = as_data(matrix, request.mask, request.absent, request.uncertainty, dense=kind.by_cell)
    centred = request.center in ("columns", "both") and not kind.linked
    data, means = less_large_means(data, matrix) if centred else (data, None)
    coupling = loss_for(data, request.loss, request.huber_delta)
    numbers = form, request.tol, request.slack, request.huber_delta
    form, tol, slack, delta = _as_scalars(numbers, data.dtype)
    key, known = (
        as_key(0 if request.key is None else request.key),
        levels.as_known(request, matrix, data),
    )
    inputs = Inputs(
        coupling.with_threshold(delta),
        form,
        key,
        tol,
        slack,
        None,
        None,
        limits,
        known,
        levels=means,
        method=None if isinstance(request.method, str) else request.method,
    )
    # Beside a dense matrix with holes, sparse rows could mean either.
    absent = "zero" if data.complete else request.absent or unwrap(matrix).absent
    switches = bool(request.certify), request.center, bool(request.scale), request.prefer
    return inputs, Plan(0, options, request.algorithm, *switches, request.loss, absent)


@promotion.standard
def at_rank(
    inputs: Inputs, plan: Plan, rank: int, request: Request, matrix: MatrixLike
) -> tuple[Inputs, Plan]:
    """What `admit` gave, completed. `matrix` only lends its labels to a message."""
    loss, data, known = inputs.coupling, inputs.coupling.data, inputs.known
    alone = known is not None and levels.check_known_rank(rank, known, plan)
    if known is not None and alone and loss.rates:
        levels.check_coverage(known, data, matrix)
    plan = plan._replace(rank=int(rank) if alone else check_rank(rank, data.shape))
    plan = plan._replace(algorithm="regression") if alone and not loss.rates else plan
    room.require_room(
        sum(memory_estimate(loss, plan)),
        f"rank {plan.rank} of a {data.shape[0]}×{data.shape[1]} matrix",
    )
    return inputs._replace(
        init=None if request.init is None else _as_start(request.init, data, plan.rank),
        state=None if request.state is None else _as_state(request.state, data, plan),
        captured=levels.captured_by(request.prefer, data, plan.rank, alone),
        constraints=request.constraints and as_sets(request.constraints, data, plan.rank),
    ), plan


def _as_state(state: State, data: Data, plan: Plan) -> State:
    check_state(state, plan.options.method, tuple((plan.rank, n) for n in data.stored_shape))
    # A closed form leaves no memory, and any closed form can take its state.
    suits = state.algorithm == plan.algorithm if state.memory else plan.algorithm in _CLOSED
    if plan.is_auto and not suits:
        raise ValueError(
            f"state was left by a fit with another model or loss, not by a {plan.algorithm} one. "
            "Give the same weights, slack, loss and nonnegative"
        )
    return state


def _as_limits(nonzeros: tuple[int | None, int | None]) -> tuple[Any, Any]:
    """The limits as traced integers, so that changing one compiles nothing."""

    def checked_limit(limit: Any) -> Any:
        if is_traced(limit) and jnp.issubdtype(limit.dtype, jnp.integer) and limit.ndim == 0:
            return limit.astype(jnp.int32)
        return None if limit is None else np.int32(min(check_count("nonzeros", limit), 2**31 - 1))

    return checked_limit(nonzeros[0]), checked_limit(nonzeros[1])


def _as_scalars(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """One type for every way of writing a number, so that none of them compiles again."""
    return jax.tree.map(lambda v: v if is_traced(v) else np.asarray(v, dtype), tree)


def memory_estimate(coupling: FactorCoupling, plan: Plan) -> tuple[float, float]:
    """Peak bytes on a device: for the data, and for each fit that runs on it at once."""
    data, rank = coupling.data, plan.rank
    sides = data.stored_shape[0] // max(data.padding.devices, 1) + data.stored_shape[1]
    stored, cells = data.footprint()
    work = 2 * cells + 30 * (rank + 5) * sides + 20 * rank**2
    if coupling.rates:
        work += 4 * data.values.size // max(data.padding.devices, 1)
    if coupling.by_cell:
        work += 3 * cells + 5 * (rank + 2) ** 2 * sides
    elif plan.scale:
        work += 5 * (rank + 2) ** 2 * data.stored_shape[1]
    history = room.history_bytes(plan.options.max_iter * plan.options.history)
    return stored * data.dtype.itemsize, work * data.dtype.itemsize + history


def _as_start(init: tuple[ArrayLike, ArrayLike], data: Data, rank: int) -> tuple[Array, Array]:
    """A user's (X, Y), checked, in the data's type."""
    if not isinstance(init, (tuple, list)) or len(init) != 2:
        raise TypeError("init must be a pair (x0, y0); to continue a run, pass state=fit.state")
    (m, n), factors = data.shape, []
    for name, factor, shape in zip(("x0", "y0"), init, ((m, rank), (rank, n)), strict=True):
        factors.append(as_float(factor, f"init's {name}", data.dtype))
        if factors[-1].shape != shape:
            raise ValueError(
                f"init's {name} must have shape {shape} for a {m}×{n} matrix at rank {rank}, "
                f"got {factors[-1].shape}"
            )
    return factors[0], factors[1]


def as_key(key: Any) -> Any:
    """A seed or a JAX key of either style, in a form that `jit` takes."""
    if isinstance(key, (int, np.integer)) and not isinstance(key, bool):
        if not 0 <= key < 2**32:
            raise ValueError(f"key must be a seed from 0 to 2**32 - 1, got {key}")
        return np.uint32(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(key))
    kinds = jax.dtypes.prng_key, jnp.integer
    if dtype is not None and shape == () and any(jnp.issubdtype(dtype, kind) for kind in kinds):
        return key
    raise TypeError(f"key must be an integer seed or one jax.random key, got {key!r}")
