"""From the units that a fit works in, back to M's."""

import jax
import jax.numpy as jnp

from binno_jax._core.linalg import divide
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.request.plan import Outcome, WorkingUnits
from binno_jax.factorization.request.units import stretch
from binno_jax.matrices import adjusted


def restored(fit: Fit, outcome: Outcome, units: WorkingUnits) -> Fit:
    """The fit in M's units."""
    data, shifts = outcome.inputs.coupling.data, outcome.offsets
    size, (for_x, for_y) = units.size, stretch(units)
    rows, columns = (
        base if base is None or shift is None else base + shift
        for base, shift in zip(units.offsets, shifts, strict=True)
    )
    cells = outcome.inputs.coupling.misses(fit.x.T, fit.y)
    misses = adjusted.column_squares(cells)
    left = divide(misses.sum(), units.total)
    if data.precision is not None:
        left = adjusted.stated_share(cells, data, units.offsets)
    gain = jnp.ones_like(misses) if units.scale is None else units.scale
    count, history = adjusted.counts(data), fit.history
    if history is not None:
        history = history.replace(psi1=history.psi1 * size * size, psi2=history.psi2 * size * size)
    hidden = [jnp.sum(live * (1 - jnp.sign(c))) for live, c in zip(data.live(), count, strict=True)]
    return fit.replace(
        x=fit.x * for_x,
        y=fit.y * for_y,
        psi1=fit.psi1 * size * size,
        psi2=fit.psi2 * size * size,
        history=history,
        model=jax.tree.map(lambda weight: weight * size * for_x, fit.model),
        huber_delta=None if fit.huber_delta is None else fit.huber_delta * size,
        error=jnp.sqrt(divide(jnp.sum(misses * gain**2), units.energy)),
        row_offsets=None if rows is None else rows * size,
        column_offsets=None if columns is None else (columns * gain + units.levels) * units.unit,
        column_scale=None if units.scale is None else units.scale * units.unit / size,
        column_error=jnp.sqrt(divide(misses, count[1])) * gain * units.unit,
        column_noise=None if outcome.noise is None else outcome.noise * gain * units.unit,
        unexplained=left,
        constant_columns=units.constant,
        coder=outcome.coder and _coder(outcome.coder, outcome, units),
        unobserved=jnp.stack(hidden).astype(jnp.int32),
    )


def _coder(coder: Coder, outcome: Outcome, units: WorkingUnits) -> Coder:
    loss = outcome.inputs.coupling
    data, columns, rows = loss.data, units.offsets[1], units.offsets[0] is not None
    gain = jnp.ones_like(coder.noise) if units.scale is None else units.scale
    if columns is not None and not loss.linked:
        coder = coder.beside(columns + units.level_error / gain)
        coder = coder.replace(levels=units.levels * units.unit)
    if data.precision is not None:
        stated, count = gain * units.unit / units.size, adjusted.counts(data)[1]
        excess = divide(adjusted.column_sums(data, divide(1, data.weights())), count) - 1
        # The fit may allow for only part of its noise. What the worse cells add counts whole.
        excess *= 1 if outcome.noise is None else divide(outcome.noise, coder.noise) ** 2
        unstated = jnp.where(count > 0, stated * jnp.sqrt(1 + jnp.maximum(excess, 0)), 0)
        coder = coder.replace(stated=stated, unstated=unstated)
    sizes = jnp.full(len(coder.basis), stretch(units)[0]).at[: int(rows)].set(units.size)
    return coder.replace(noise=coder.noise * gain * units.unit, basis=coder.basis * sizes[:, None])
