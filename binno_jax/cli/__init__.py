"""The `binno` command.

Each command is a module with `HELP`, `add_arguments(parser)` and `run(args) -> Report`.
"""

import argparse
import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from binno_jax._version import __version__
from binno_jax.cli import process
from binno_jax.cli.output import sparing_inputs
from binno_jax.cli.shared import Report, UsageError
from binno_jax.cli.terminal import say

__all__ = ["main"]

_COMMANDS = ("demo", "fill", "factorize", "apply", "sweep", "video", "reproduce")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="binno",
        description="Sparse low-rank factorization by bi-level optimisation.",
        epilog="Start with 'binno demo'. 'binno COMMAND --help' lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"binno {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"binno_jax.cli.{name}")
        # Without abbreviations, a new flag cannot break a user's script.
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the report as JSON")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 0 done, 1 failed, 2 wrong usage.

    Without `argv` this is the program itself, so it also takes over Ctrl-C. With `argv` it leaves
    the process as it found it.
    """
    if argv is None:
        process.take_over()
        process.collect_less()
    try:
        return _run(sys.argv[1:] if argv is None else list(argv))
    except KeyboardInterrupt:
        say("binno: interrupted")
        return process.INTERRUPTED
    except BrokenPipeError:
        return process.close_broken_pipe()
    except Exception as error:
        if os.environ.get("BINNO_DEBUG"):
            raise
        say(f"binno: error: {_explain(error)}")
        return 2 if isinstance(error, UsageError) else 1


def _run(argv: list[str]) -> int:
    try:
        args = _parser().parse_args(argv or ["--help"])
    except SystemExit:  # --help and --version
        sys.stdout.flush()
        return 0
    from binno_jax._core.versions import enable_x64

    precision = enable_x64() if vars(args).get("float64") else contextlib.nullcontext()
    with _one_line_warnings(), precision, sparing_inputs(args):
        report: Report = args.run(args)
    print(report.json() if args.json else report.text, flush=True)
    return 0


@contextlib.contextmanager
def _one_line_warnings() -> Iterator[None]:
    seen = set()

    def show(message: object, *_: object, **__: object) -> None:
        line = _one_line(message)
        if line.startswith("Glyph "):  # matplotlib sends one for every character
            line = "the picture's font lacks some of the labels' characters"
        # A cache that cannot be used costs only time.
        if line not in seen and "persistent compilation cache" not in line:
            seen.add(line)
            say(f"binno: warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # Some libraries' notices to programmers are UserWarnings too.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = show
        yield


def _one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines())


def _explain(error: Exception) -> str:
    text = _one_line(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, (ValueError, TypeError, OSError, ImportError)):
        return text
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        return f"out of memory. {text}".strip()
    return f"{type(error).__name__}: {text} (set BINNO_DEBUG=1 for the traceback)"
