"""The public surface as plain data. `python -m tests.released.surface` prints it for a release."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import re
from pathlib import Path

MODULES = {
    "": "RMC SLRF Coupling Fit Problem Result Status check_gradients descent_products factorize "
    "rank_sweep separate shard_rows solve tune fill",
    ".prox": "Penalty Zero L1 SquaredL2 ElasticNet GroupL21 Nuclear NonNegative NonNegativeL1 "
    "Box Simplex L1Ball L2Ball HalfSpace Affine Projection TopK Rank Sphere MCP",
    ".metrics": "relative_error psnr sparsity policy_score",
    ".theory": "constants minimum_step weight_interval moreau_envelope moreau_gradient",
    ".io": "read_matrix Matrix write_table to_frames save_fit load_fit read_frames "
    "Clip write_video",
    ".plot": "fit sweep separation save",
    ".datasets": "planted moving_square corrupt synthetic_market online_retail traffic_clips",
    ".baselines": "nmfls nsa",
    ".sklearn": "SparseLowRank LowRankImputer",
}


def arguments(function):
    """Each parameter as "name KIND default", in order."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("binno_jax")]
    names = {name for base in own for name in vars(base) if not name.startswith(("_", "set_"))}
    return sorted(names)


def names():
    """Every public callable's arguments, and every public attribute of a class."""
    found = {}
    for module, listed in MODULES.items():
        for name in listed.split():
            value = getattr(importlib.import_module(f"binno_jax{module}"), name)
            path = f"{module}.{name}"[1:]
            if isinstance(value, enum.EnumType):
                found |= {f"{path}.{member.name}={member.value}": [] for member in value}
                continue
            found[path] = arguments(value)
            if not inspect.isclass(value):
                continue
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            found |= {f"{path}.{field.name}": [] for field in fields}
            for member in _members(value):
                method = getattr(value, member)
                found[f"{path}.{member}"] = arguments(method) if inspect.isfunction(method) else []
    return found


def shown_in_the_manual(found):
    """Only these are pinned. A class's other members are ours to change."""
    root = Path(__file__).parents[2]
    pages = [root / "README.md", *set(root.glob("docs/*.md")) - {root / "docs/architecture.md"}]
    code = re.findall(r"```.*?```|`.*?`", "\n".join(p.read_text("utf-8") for p in pages), re.S)
    for path in root.glob("notebooks/*.ipynb"):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        code += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    words = set(re.findall(r"\w+", " ".join(code)))
    return {name: found[name] for name in found if re.findall(r"[^\W\d]\w*", name)[-1] in words}


def flags():
    """Every command's flags, each with how many values it takes and its choices."""
    from binno_jax.cli import _parser

    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, *(action.choices or ())]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    parts = [
        f' "{kind}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in found.items())
        + "\n }"
        for kind, found in (("names", shown_in_the_manual(names())), ("flags", flags()))
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
