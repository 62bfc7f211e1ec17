"""The rank of a checked request, by the rule with room to spare."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import compilation, promotion, trees
from binno_jax._core.types import Factors, operand
from binno_jax.factorization import pipeline
from binno_jax.factorization.engines.product import ROUGH_ROUNDS, ROUGH_TOL, best_product
from binno_jax.factorization.rank.redundancy import Distinct, distinct
from binno_jax.factorization.request import padding
from binno_jax.factorization.request.plan import Inputs, Plan
from binno_jax.factorization.request.units import in_working_units
from binno_jax.factorization.spectrum.svd import lapack_threads
from binno_jax.matrices.base import Data
from binno_jax.matrices.padding import Excluding, enlarged
from binno_jax.solvers.driver import Options

#: More components than this are for the user to ask for.
MOST = 128
_FIRST = 16


class Count(NamedTuple):
    """The components above the noise, beside the known ones."""

    components: int
    conclusive: bool  # whether enough was left to show that the rest is noise
    redundant: bool  # whether lines repeat others, which flatters high ranks on held-out cells
    capped: bool  # whether the search ended at its limit


def counted(inputs: Inputs, plan: Plan, most: int = MOST) -> Count:
    """It depends on the data, the loss, `center`, `scale` and `known` alone."""
    coupling, lines = inputs.coupling.as_quadratic(), distinct(inputs.coupling.data)
    given = [rows for rows in (inputs.known, lines.constants) if rows is not None and len(rows)]
    known = operand(np.concatenate(given)) if given else None
    tol = coupling.data.dtype.type(ROUGH_TOL)
    inputs = Inputs(coupling, inputs.form, inputs.key, tol, known=known)
    options = Options("auto", ROUGH_ROUNDS if coupling.by_cell else 1, history=False)
    room = min(int(lines.rows.sum()), int(lines.columns.sum()), *coupling.data.shape)
    room -= inputs.known_count
    most, rank = min(most, room), min(_FIRST, most, room)
    while rank > 0:
        probe = Plan(rank + inputs.known_count, options, "signed", False, plan.center, plan.scale)
        count, conclusive = _count(inputs, lines, probe)
        if count <= rank or rank == most:
            return Count(
                min(count, rank), conclusive, lines.redundant, count > rank and rank < room
            )
        rank = min(rank * (2 if coupling.by_cell else 3), most)
    return Count(0, True, lines.redundant, False)


def _count(inputs: Inputs, lines: Distinct, plan: Plan) -> tuple[int, bool]:
    kept, count, rank = (lines.rows, lines.columns), _compiled, plan.rank
    if padding.can_pad(inputs, plan):
        inputs, plan, brief = pipeline.padded(inputs, plan)
        m, n = inputs.coupling.data.stored_shape
        kept, count = (enlarged(kept[0], (m,)), enlarged(kept[1], (n,))), _brief if brief else count
    with lapack_threads(rank):
        found = jax.device_get(count(inputs, kept, plan))
    return int(found[0]), bool(found[1])


def _only(data: Data, kept: Factors) -> Data:
    """M with just these rows and columns."""
    rows, columns = (lines & (live > 0) for lines, live in zip(kept, data.live(), strict=True))
    sides = rows.sum(dtype=data.dtype), columns.sum(dtype=data.dtype)
    data = data.holding(jnp.where(data.by_row(rows), data.values, 0))
    return data.excluding(Excluding(data.padding, (rows, columns), sides))


@promotion.standard
def _trace_count(inputs: Inputs, kept: Factors, plan: Plan) -> tuple[Array, Array]:
    coupling = inputs.coupling.replace(data=_only(inputs.coupling.data, kept))
    inputs = trees.cast(inputs._replace(coupling=coupling), coupling.data.dtype)
    inputs, units = in_working_units(inputs, plan)
    # A complete matrix needs no rounds, once its columns are scaled.
    plan = plan._replace(scale=plan.scale and coupling.by_cell)
    verdict = best_product(inputs, plan, units, shrunk=True).verdict
    return verdict.components, verdict.conclusive


_compiled = compilation.jit(_trace_count, static="plan")
_brief = compilation.jit(_trace_count, static="plan", brief=True)
