"""Learning the rank: fit with room to spare, and count the components that live."""

import dataclasses
from collections.abc import Callable

import numpy as np

from binno_jax.factorization.fit import Fit
from binno_jax.factorization.request.options import Request

#: More components than this are for the user to ask for.
MOST = 128
_MOST_BY_CELL, _FIRST_BY_CELL, _FIRST = 64, 16, 64  # with missing cells the time goes as rank²

Fitter = Callable[[int, Request], Fit]


def living(fit: Fit) -> int:
    """How many components are not zero."""
    return int(np.asarray(fit.y).any(1).sum())


def stated_rank(request: Request) -> int | None:
    """The rank of a start or a state."""
    if isinstance(request.init, (tuple, list)) and len(request.init) == 2:
        return len(request.init[1])  # type: ignore[arg-type]
    return len(request.state.y) if hasattr(request.state, "y") and request.state else None


def learnt_rank(
    fit: Fitter, request: Request, shape: tuple[int, int], known: int, by_cell: bool
) -> tuple[int, bool]:
    """The number of components above the noise, and whether the search ended at its limit."""
    kept = "key", "mask", "loss", "huber_delta", "nonnegative", "center", "scale", "absent"
    probe = Request.of({n: getattr(request, n) for n in (*kept, "uncertainty", "known")})
    probe = dataclasses.replace(probe, history=False, certify=False)
    # Some dimensions must be left over to measure the noise by.
    room = max(min(min(shape) - 1 - (request.center == "both"), max(shape) // 2), 1)
    most = min(room, _MOST_BY_CELL if by_cell or request.is_nonnegative else MOST)
    if most <= known:
        return known, False
    if request.loss == "poisson":
        found = _by_deviance(lambda rank: fit(rank, probe), shape, max(known, 1), most)
        return found, found == most < room
    first = _FIRST_BY_CELL if by_cell or request.scale or request.nonnegative else _FIRST
    rank = min(known + first, most)
    # Components beyond the room pass for noise and hide weaker ones, so half must stay empty.
    while (found := living(fit(rank, probe))) > rank / 2 and rank < most:
        rank = min(2 * rank, most)
    return found, found == most < room


def _by_deviance(fit: Callable[[int], Fit], shape: tuple[int, int], least: int, most: int) -> int:
    """The last rank that lowers the deviance by more than a component fitted to noise would."""
    (m, n), deviances = shape, dict[int, float]()

    def gains(rank: int) -> bool:
        for each in {rank - 1, rank} - deviances.keys():
            deviances[each] = 2 * float(fit(each).psi2)
        dispersion = max(deviances[rank] / max((m - rank) * (n - rank), 1), 1)
        return deviances[rank - 1] - deviances[rank] > dispersion * (m**0.5 + n**0.5) ** 2

    good, bad = least, most + 1
    while bad - good > 1:
        rank = min(2 * good, most) if bad > most else (good + bad) // 2
        good, bad = (rank, bad) if gains(rank) else (good, rank)
    return good
