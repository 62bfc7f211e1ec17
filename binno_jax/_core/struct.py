"""Immutable records that are pytrees."""

import copy
import dataclasses
from typing import Any, Self, dataclass_transform

import jax

from binno_jax._core.migrations import migrated
from binno_jax._core.pickling import native, portable


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Struct:
    """Every subclass is a frozen dataclass and a pytree of its fields."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, n) for n in traced], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, traced)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            # JAX rebuilds trees around placeholders, which __post_init__ must not see.
            node = object.__new__(cls)
            node.__dict__.update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __getstate__(self) -> dict[str, Any]:
        return portable(vars(self))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fields = {name: native(value) for name, value in fields.items()}
        vars(self).update(migrated(type(self), fields))

    # Copies would otherwise go through `__getstate__`, which takes arrays off their devices.
    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def brief(value: Any) -> str:
    """A number as itself, an array as its type and shape."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if not hasattr(value, "shape"):
        return repr(value)
    if value.shape or isinstance(value, (jax.core.Tracer, jax.ShapeDtypeStruct)):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    return brief(value.item())
