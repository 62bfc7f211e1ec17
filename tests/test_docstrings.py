"""The site's reference comes from the docstrings, so they must name every argument."""

import enum
import importlib
import inspect
import re

import pytest

import binno_jax as bj

MODULES = "prox methods metrics theory io plot datasets baselines sklearn"


def ours(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("binno_jax")]


def public_callables():
    found = {}
    for module in bj, *(importlib.import_module(f"binno_jax.{name}") for name in MODULES.split()):
        for name in module.__all__:
            value = getattr(module, name)
            if not callable(value) or isinstance(value, enum.EnumType):
                continue
            found[f"{module.__name__}.{name}".removeprefix("binno_jax.")] = value
            # A coupling's methods are for the solvers alone.
            for owner in ours(value) if inspect.isclass(value) and value is not bj.Coupling else ():
                for key, member in vars(owner).items():
                    # An override without a docstring is described where it is first defined.
                    if inspect.isfunction(member) and member.__doc__ and not key.startswith("_"):
                        found[f"{owner.__name__}.{key}"] = member
    return found


def unnamed(value):
    """The arguments that neither the docstring nor a base class's names outside its examples."""
    texts = [each.__doc__ or "" for each in (ours(value) if inspect.isclass(value) else [value])]
    words = set(re.findall(r"\w+", re.sub(r">>> .*(\n.*\S.*)*", "", "\n\n".join(texts))))
    arguments = inspect.signature(value).parameters.values()
    return sorted({a.name for a in arguments if a.kind != a.VAR_KEYWORD} - {"self"} - words)


def test_every_public_docstring_names_each_argument():
    found = public_callables()
    assert {"factorize", "prox.L1", "Fit.transform", "SparseLowRank.score"} <= found.keys()
    lacking = {name: unnamed(value) for name, value in found.items()}
    assert {name: arguments for name, arguments in lacking.items() if arguments} == {}


@pytest.mark.parametrize("text", ["Scales x.", "Scales x.\n\n>>> scale(1, factor=2)\n2"])
def test_an_argument_that_is_left_out_is_noticed(text):
    def scale(x, factor): ...

    scale.__doc__ = text
    assert unnamed(scale) == ["factor"]
