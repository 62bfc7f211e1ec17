"""Teaches Griffe, which reads the docstrings for the site, this package's conventions."""

import inspect
import pkgutil
import re
from typing import Any

import griffe

from binno_jax._core.struct import Struct

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.M)
#: An entry for several arguments at once, as in "x0, y0: the start".
SHARED = re.compile(r"^    (\w+(?:,\s+\w+)+):( .*(?:\n {8}.*)*)", re.M)


class Conventions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            text = text.replace("‖_*", r"‖\*")  # the nuclear norm, not emphasis
            obj.docstring.value = SHARED.sub(_one_entry_each, text)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A `Struct` gets its constructor as it is defined, so the source does not show one."""
        if "__init__" in cls.members or not any(base.name == "Struct" for base in cls.mro()):
            return
        real = pkgutil.resolve_name(cls.path)
        assert issubclass(real, Struct)
        parameters = [
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(real.__init__).parameters.values()
        ]
        init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", init)


def _one_entry_each(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}:{entry[2]}" for name in re.findall(r"\w+", entry[1]))
