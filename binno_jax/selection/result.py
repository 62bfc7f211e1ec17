"""The result of a rank sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from binno_jax._core import pickling
from binno_jax._core.struct import Struct, static
from binno_jax._core.validate import check_count
from binno_jax.factorization.fit import Fit
from binno_jax.selection.starts import RandomStarts
from binno_jax.solvers.result import Status

TOO_SHORT = (
    "the range of ranks is too short: components go on past the highest one, so try higher ranks"
)

pickling.accept_old_keys()  # unpickling a sweep imports this module before it meets them


class Sweep(Struct):
    """Fits at several ranks from several starts. `print` shows its table.

    Attributes:
        ranks: the ranks, in the order given.
        error, psi1, psi2, lower_gap, n_iter, status: as in `Fit`, each (len(ranks), n_init).
        best: for each rank, the `Fit` with the lowest ψ1 (for "palm", ψ2; with `prefer`,
            the lowest `preference`).
        best_member: the index of that fit's start, for each rank.
        held_out_error: for each rank, the relative error on cells that the estimate did not see;
            NaN where the rank is too high to test, and None if `held_out=False`.
        suggested_rank: the rank that `factorize` learns, unless another predicts clearly better.
        too_short: whether a rank above all of `ranks` would be suggested.
        stability: for each rank, how well the starts agree on Y's rows; 1 is fully.
    """

    ranks: tuple[int, ...] = static()
    method: str = static()
    error: np.ndarray
    psi1: np.ndarray
    psi2: np.ndarray
    lower_gap: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray
    best: dict[int, Fit]
    best_member: np.ndarray
    held_out_error: np.ndarray | None
    suggested_rank: int | None = static()
    _starts: RandomStarts
    too_short: bool = static(default=False)
    stability: np.ndarray | None = None  # None in what older releases pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        starts = state["_starts"]
        self.__dict__.update(state, _starts=starts.replace(keys=pickling.revived(starts.keys)))

    @property
    def keys(self) -> Array:
        """One key a member. With a first-order method, `factorize(..., key=keys[i])` reruns i."""
        return self._starts.keys

    def start(self, rank: int, member: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The `init` with which `factorize` reruns a member. For "auto", member 0 has none."""
        if rank not in self.ranks:
            raise ValueError(f"rank {rank!r} is not among this sweep's: {self.ranks}")
        if check_count("member", member, least=0) >= len(self.keys):
            raise ValueError(f"member must be below n_init = {len(self.keys)}, got {member}")
        if self._starts.blank_first and member == 0:
            return None
        x, y = self._starts(int(rank), np.array([member]))
        return x[0], y[0]

    def table(self) -> dict[str, np.ndarray]:
        """Columns with one entry a rank, ready for `pandas.DataFrame`.

        Means and standard deviations are over the starts that did not overflow; further columns
        count how the starts ended.
        """
        columns, overflowed = {"rank": np.array(self.ranks)}, self.status == Status.NONFINITE
        if self.held_out_error is not None:
            columns["held_out_error"] = self.held_out_error
        for name in ("error", "psi1", "psi2"):
            values: Any = np.ma.array(getattr(self, name), float, mask=overflowed)
            columns[f"{name}_mean"] = values.mean(axis=1).filled(np.nan)
            columns[f"{name}_std"] = np.ma.filled(values.std(axis=1), np.nan)
        endings = (s for s in Status if s <= Status.NONFINITE)  # the others are `solve`'s alone
        columns |= {s.name.lower(): np.sum(self.status == s, axis=1) for s in endings}
        return columns if self.stability is None else columns | {"stability": self.stability}

    def __str__(self) -> str:
        table = self.table()
        printed: dict[str, Any] = {"rank": self.ranks}
        if self.held_out_error is not None:
            printed["held-out error"] = [f"{value:.4g}" for value in self.held_out_error]
        for name in ("error", "psi1", "psi2"):
            printed[name] = list(map(spread, table[f"{name}_mean"], table[f"{name}_std"]))
        if self.stability is not None:
            printed["stability"] = [f"{value:.3f}" for value in self.stability]
        printed["ended"] = [
            ", ".join(f"{np.sum(row == s)} {s.name}" for s in Status if s in row)
            for row in self.status
        ]
        suggestion = f"\n\nSuggested rank: {self.suggested_rank}" if self.suggested_rank else ""
        return text_table(printed) + suggestion + f", but {TOO_SHORT}" * self.too_short

    def __repr__(self) -> str:
        return (
            f"Sweep(method={self.method!r}, {len(self.ranks)} ranks from {min(self.ranks)} to "
            f"{max(self.ranks)}, n_init={len(self.keys)}, suggested_rank={self.suggested_rank})"
        )


def spread(mean: Any, deviation: Any) -> str:
    """A mean and its standard deviation, as a table's cell."""
    return f"{mean:.4g} ± {deviation:.2g}"


def text_table(columns: Mapping[str, Sequence[Any]]) -> str:
    """Columns as a Markdown table that also lines up in a terminal."""
    cells = [[name, *map(str, values)] for name, values in columns.items()]
    widths = [max(3, *map(len, column)) for column in cells]
    rows = [list(map(str.ljust, row, widths)) for row in zip(*cells, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
