"""One column of a pandas or Polars frame: what it holds, and a copy with fills in its own type."""

import sys
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from binno_jax.filling import kinds
from binno_jax.filling.kinds import Kind

_EXACT = 2**53  # floats hold the whole numbers below this
_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal"


class Column:
    """Subclasses ask the library; the choices are made here."""

    def __init__(self, series: Any) -> None:
        self.series = series

    def sort(self) -> str:
        """ "number", "boolean", "category", "text", or anything else for other things."""
        raise NotImplementedError

    def holes(self) -> np.ndarray:
        raise NotImplementedError

    def numbers(self) -> np.ndarray:
        raise NotImplementedError

    def declared(self) -> list[Hashable]:
        """A categorical type's levels, in their order."""
        raise NotImplementedError

    def with_levels(self, holes: np.ndarray, levels: list[Hashable]) -> Any:
        raise NotImplementedError

    def with_numbers(self, holes: np.ndarray, numbers: np.ndarray) -> Any:
        raise NotImplementedError

    def seen(self) -> list[Any]:
        return self.series.take(np.flatnonzero(~self.holes())).to_list()

    def kind(self, place: int, categories: bool) -> Kind | None:
        sort, name = self.sort(), self.series.name
        if sort == "number":
            return kinds.of_numbers(place, name, self.numbers(), categories)
        if sort == "boolean":
            return Kind(place, (False, True), categories)
        if sort not in ("category", "text"):
            return None
        declared = self.declared() if sort == "category" else None
        return kinds.of_labels(place, name, self.seen(), categories, declared)

    def values(self, kind: Kind) -> np.ndarray:
        """As that kind, whatever type the cells at hand have given the column."""
        out, seen = np.full(len(self.series), np.nan), ~self.holes()
        if kind.levels:
            out[seen] = kind.codes(self.seen())
        elif seen.any():
            if self.sort() not in ("number", "boolean"):
                raise TypeError(
                    f"column {self.series.name!r} held numbers, but now has {self.seen()[0]!r}"
                )
            out = self.numbers()
        return out

    def filled(self, kind: Kind, values: np.ndarray) -> Any:
        holes = self.holes() & ~np.isnan(values)
        if not (kind.fillable and holes.any()):
            return self.series
        if kind.levels:
            return self.with_levels(holes, [kind.levels[int(code)] for code in values[holes]])
        return self.with_numbers(holes, values[holes])

    def fits_floats(self) -> bool:
        return not np.any(np.abs(self.numbers()) >= _EXACT)


def _decimals(numbers: np.ndarray, places: int) -> list[Decimal]:
    return [Decimal(f"{number:.{max(places, 0)}f}") for number in numbers]


class Pandas(Column):
    def sort(self) -> str:
        dtype, pandas = self.series.dtype, sys.modules["pandas"]
        if isinstance(dtype, pandas.CategoricalDtype) or str(dtype).startswith("dictionary"):
            return "category"
        if dtype.kind in "biuf":
            return "boolean" if dtype.kind == "b" else "number"
        found = pandas.api.types.infer_dtype(self.series.dropna().astype(object))
        if found in _NUMBERS:
            return "number"
        return "text" if found == "string" else found

    def holes(self) -> np.ndarray:
        holes = self.series.isna().to_numpy(bool)
        # Arrow's floats keep NaN apart from null.
        return holes | np.isnan(self.numbers()) if self.series.dtype.kind == "f" else holes

    def numbers(self) -> np.ndarray:
        series = self.series if self.series.dtype.kind in "biuf" else self.series.astype(object)
        return series.to_numpy(float, na_value=np.nan)

    def declared(self) -> list[Hashable]:
        return [*getattr(self.series.dtype, "categories", sorted({*self.seen()}))]

    def _with(self, holes: np.ndarray, new: list[Any], dtype: Any) -> Any:
        cells = np.array(self.series.astype(object), object)
        cells[holes] = np.fromiter(new, object, len(new))
        return sys.modules["pandas"].Series(cells, self.series.index, object).astype(dtype)

    def with_levels(self, holes: np.ndarray, levels: list[Hashable]) -> Any:
        dtype = self.series.dtype
        if hasattr(dtype, "categories"):  # a later batch may not know them all
            new = [level for level in dict.fromkeys(levels) if level not in dtype.categories]
            dtype = self.series.cat.add_categories(new).dtype if new else dtype
        elif dtype.kind == "f" and type(levels[0]) is not int:  # NaN alone made it float
            return self._with(holes, levels, object).infer_objects()
        elif dtype.kind == "O" and self.sort() == "number":
            levels = [*map(type(self.seen()[0]), levels)]
        return self._with(holes, levels, dtype)

    def with_numbers(self, holes: np.ndarray, numbers: np.ndarray) -> Any:
        dtype, seen = self.series.dtype, self.seen() if self.series.dtype.kind == "O" else []
        if seen and all(isinstance(cell, Decimal) for cell in seen):
            places = max(-cell.as_tuple().exponent for cell in seen)
            return self._with(holes, _decimals(numbers, places), dtype)
        if dtype.kind != "f" and not self.fits_floats():
            return self._with(holes, [*map(round, numbers.tolist())], dtype)
        if seen:
            return self._with(holes, numbers.tolist(), dtype)
        cells = self.numbers().copy()
        cells[holes] = numbers
        dtype = dtype if dtype.kind == "f" else "Float64" if dtype.kind in "iu" else float
        return sys.modules["pandas"].Series(cells, self.series.index).astype(dtype)


class Polars(Column):
    def sort(self) -> str:
        polars, dtype = sys.modules["polars"], self.series.dtype
        if dtype.is_numeric():
            return "number"
        if dtype in (polars.Categorical, polars.Enum):
            return "category"
        return {polars.Boolean: "boolean", polars.String: "text"}.get(dtype.base_type(), "")

    def holes(self) -> np.ndarray:
        floats = self.series.dtype.is_float()
        return np.isnan(self.numbers()) if floats else self.series.is_null().to_numpy()

    def seen(self) -> list[Any]:
        return [c for c, hole in zip(self.series.to_list(), self.holes(), strict=True) if not hole]

    def numbers(self) -> np.ndarray:
        return self.series.cast(float).to_numpy()

    def declared(self) -> list[Hashable]:
        is_ordered = self.series.dtype == sys.modules["polars"].Enum
        return self.series.dtype.categories.to_list() if is_ordered else sorted({*self.seen()})

    def _with(self, holes: np.ndarray, new: list[Any], dtype: Any) -> Any:
        cells = np.fromiter(self.series.to_list(), object, len(holes))
        cells[holes] = np.fromiter(new, object, len(new))
        return sys.modules["polars"].Series("", cells.tolist(), dtype).alias(self.series.name)

    def with_levels(self, holes: np.ndarray, levels: list[Hashable]) -> Any:
        untyped = holes.all() and self.sort() in ("", "number") and type(levels[0]) is not int
        untyped |= self.sort() == ""
        return self._with(holes, levels, None if untyped else self.series.dtype)

    def with_numbers(self, holes: np.ndarray, numbers: np.ndarray) -> Any:
        dtype = self.series.dtype
        if dtype.is_decimal():
            return self._with(holes, _decimals(numbers, dtype.scale), dtype)
        if dtype.is_integer() and not self.fits_floats():
            return self._with(holes, [*map(round, numbers.tolist())], dtype)
        return self._with(holes, numbers.tolist(), dtype if dtype.is_float() else float)
