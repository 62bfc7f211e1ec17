"""The flags for choosing a model, and what they stand for."""

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from binno_jax.cli import constraints
from binno_jax.cli.wording import with_flags

_METHODS = ("auto", "binno", "binno-accelerated", "binno-midpoint", "palm", "bigsam")
WEIGHTS = {
    "lambda1": "upper level, on X: L1 (slrf) or nuclear (rmc)",
    "lambda2": "upper level, on Y: L1",
    "gamma1": "slrf's lower level, on X: nuclear",
    "gamma2": "slrf's lower level, on Y: nuclear",
    "mu1": "rmc's lower level, on X: L1",
    "mu2": "rmc's lower level, on Y: L1",
}


class UsageError(ValueError):
    """Flags that make no sense whatever the files hold. The exit code is 2."""


def at_least(least: int) -> Callable[[str], int]:
    """An argparse type for whole numbers."""

    def convert(text: str) -> int:
        try:
            if int(text) >= least:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected a whole number from {least}, got {text!r}")

    return convert


def amount(text: str) -> float:
    """An argparse type for finite numbers that are not negative."""
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number that is 0 or more, got {text!r}")


def _limits(text: str) -> tuple[int | None, int | None]:
    parts = [part.strip().lower() for part in text.split(",")]
    free = ("", "all", "none")
    if len(parts) != 2 or not all(p in free or (p.isdecimal() and int(p) > 0) for p in parts):
        raise argparse.ArgumentTypeError(
            f"expected a count or 'all' for X and for Y, such as all,18 or 200,40, got {text!r}"
        )
    x, y = (None if part in free else int(part) for part in parts)
    return x, y


_FRAME: dict[str, dict[str, Any]] = {
    "center": {"choices": ("columns", "rows", "both"), "help": "fit offsets beside the factors"},
    "scale": {"action": "store_true", "help": "judge each column in its own units and noise"},
    "nonzeros": {
        "type": _limits,
        "metavar": "X,Y",
        "help": "the most nonzeros in X and in Y, such as all,18 or 200,40",
    },
}
#: The flags that name a further table.
TABLES: dict[str, dict[str, Any]] = {
    "uncertainty": {
        "type": Path,
        "metavar": "FILE",
        "help": "a table like FILE with each cell's standard deviation, aligned by label",
    },
    "known": {
        "type": Path,
        "metavar": "FILE",
        "help": "components that are known, one a row, such as an earlier y.csv",
    },
    "support": {
        "type": Path,
        "metavar": "FILE",
        "help": "a table like x.csv, with 0 where a component is absent from a row and 1 elsewhere",
    },
}
_LEVELS: dict[str, dict[str, Any]] = TABLES | {
    "prefer": {
        "choices": ("sparse", "pure"),
        "help": "which of the good fits: the sparsest, or the nonnegative parts of least volume",
    },
}
_FITTING: dict[str, dict[str, Any]] = {
    "method": {"choices": _METHODS, "metavar": "NAME", "help": ", ".join(_METHODS)},
    "slack": {
        "type": amount,
        "metavar": "S",
        "help": "for auto, the fraction by which the lower objective may exceed its best value; "
        "0 is strict (default: shrinkage and zeros are learnt)",
    },
    "loss": {
        "metavar": "NAME",
        "help": "squared; huber for outliers; poisson for counts; bernoulli for zeros and ones",
    },
    "huber_delta": {"type": amount, "metavar": "D", "help": "the Huber threshold"},
    "nonnegative": {"action": "store_true", "help": "keep both factors at or above zero"},
    "max_iter": {"type": at_least(1), "metavar": "N", "help": "most iterations (default: 1000)"},
    "tol": {"type": amount, "metavar": "T", "help": "stop at this relative change; 0 never stops"},
    "seed": {"type": at_least(0), "metavar": "N", "help": "for random starts (default: 0)"},
}


def add_flags(group: Any, table: dict[str, dict[str, Any]], without: tuple[str, ...] = ()) -> None:
    for name, options in table.items():
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", default=None, **options)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def add_model_arguments(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    """The model, its weights, the method's settings but for those `without`, and --float64."""
    add_flags(parser.add_argument_group("offsets, units and zeros"), _FRAME, without)
    group = parser.add_argument_group("what is known, and what is wanted")
    add_flags(group, constraints.FLAGS | _LEVELS, without)
    group = parser.add_argument_group("model (with no weight, shrinkage and zeros are learnt)")
    group.add_argument(
        "--model",
        choices=("slrf", "rmc"),
        help="sparse low-rank factorization (the default) or regularised market clearing",
    )
    for name, meaning in WEIGHTS.items():
        group.add_argument(f"--{name}", type=amount, metavar="W", help=meaning)
    group = parser.add_argument_group("method (the default is auto)")
    add_flags(group, _FITTING, without)
    # `main` sees this flag and runs the command with 64-bit types enabled.
    group.add_argument("--float64", action="store_true", help="compute in double precision")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for `factorize` or `rank_sweep`: `model`, and the settings that were given."""
    from binno_jax.factorization.models import RMC, SLRF
    from binno_jax.factorization.request.options import Request

    weights, options = given(args, WEIGHTS), given(args, _FITTING | _FRAME | _LEVELS)
    kind, other = (RMC, "slrf") if args.model == "rmc" else (SLRF, "rmc")
    for name in weights:
        if name not in vars(kind()):
            raise UsageError(f"--{name} is a weight of --model {other}")
    if "seed" in options:
        options["key"] = options.pop("seed")
    options["model"] = kind(**weights)
    options.pop("support", None)
    if sets := constraints.of(args):
        options["constraints"] = sets
    try:
        Request(**options).check()
    except ValueError as error:
        raise UsageError(with_flags(str(error))) from error
    return options
