"""A folder of output files that appear together or not at all."""

import argparse
import contextlib
import os
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from binno_jax.cli import ledger

_changing = threading.Lock()
_unfinished: list[Callable[[], None]] = []
_arguments: ContextVar[argparse.Namespace] = ContextVar("arguments")
# A fit that is continued in its own folder is an earlier result, like the files beside it.
_NO_INPUTS = ("out", "resume")


def add_output_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Declare --out and --overwrite.

    Args:
        parser: the command's own.
        default: the folder without --out. If there is none, `args.out` is then None.
    """
    group = parser.add_argument_group("output")
    suffix = f" (default: {default})" if default else ""
    group.add_argument(
        "-o", "--out", type=Path, default=default, metavar="DIR", help=f"folder to write{suffix}"
    )
    group.add_argument("--overwrite", action="store_true", help="replace earlier results there")


@contextlib.contextmanager
def sparing_inputs(args: argparse.Namespace) -> Iterator[None]:
    """Within the block, `output_folder` spares every path in `args`, whichever flag names it.

    Args:
        args: the parsed flags.
    """
    token = _arguments.set(args)
    try:
        yield
    finally:
        _arguments.reset(token)


@contextlib.contextmanager
def output_folder(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder whose files move to `folder` if the block ends without an exception.

    Enter it before the work: it fails at once if `folder` cannot be written or holds any of
    `names`.

    Args:
        folder: where the results are to be.
        names: every file that the run may write.
        overwrite: replace or remove an earlier run's files, so that two runs' results never mix.
            An input, or a file that is not as a run left it, is never touched.
    """
    names = list(names)
    if os.path.lexists(folder) and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; --out takes a folder")
    _replaceable(folder, names, overwrite)
    with staging(folder) as stage:
        yield stage
        run = dict.fromkeys(names) | {file.name: ledger.digest(file) for file in stage.iterdir()}
        going, staying = _replaceable(folder, run, overwrite)
        ledger.write(stage, [*staying, run])
        publish(stage, [name for name in going if not run.get(name)])


def _replaceable(
    folder: Path, names: Iterable[str], overwrite: bool
) -> tuple[ledger.Run, list[ledger.Run]]:
    """`ledger.displaced`, once it is sure that those files may go."""
    from binno_jax.io.atomic import refuse_existing

    given = vars(_arguments.get(argparse.Namespace()))
    paths = (path for flag, path in given.items() if flag not in _NO_INPUTS)
    inputs = [path for path in paths if isinstance(path, Path) and path.exists()]
    going, staying = ledger.displaced(folder, names)
    for path in (folder, *(folder / name for name in going)):
        if path.exists() and any(map(path.samefile, inputs)):
            raise FileExistsError(f"{path} is an input of this run; choose another --out")
    present = [name for name in going if (folder / name).is_file()]
    if foreign := [name for name in present if ledger.digest(folder / name) != going[name]]:
        raise FileExistsError(
            f"{folder} holds {', '.join(foreign)}, which no run is known to have left so; "
            "choose another --out, or move what you want to keep and delete the rest"
        )
    for name in going:
        refuse_existing(folder / name, overwrite)
    return going, staying


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a private folder within `folder`. What `publish` has not taken from it is removed.

    Args:
        folder: where the results are to be. It is made if need be.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    stage = folder / f".partial-{os.urandom(6).hex()}"

    def discard() -> None:
        # Renamed first, so that a writer that is still running cannot add to it.
        with contextlib.suppress(OSError):
            shutil.rmtree(stage.rename(f"{stage}-old"), ignore_errors=True)
        for path in created:
            with contextlib.suppress(OSError):  # it holds results
                path.rmdir()

    _unfinished.append(discard)
    try:
        try:
            with _changing:
                stage.mkdir(0o700, parents=True)
        except OSError as error:
            raise type(error)(f"cannot write to {folder}: {error.strerror}") from error
        yield stage
    finally:
        with _changing:
            discard()
        _unfinished.remove(discard)


def publish(stage: Path, stale: Iterable[str] = ()) -> None:
    """Move the staged files up a level, over any that are there, and remove the `stale` ones.

    Args:
        stage: what `staging` yielded.
        stale: names of files in the folder above it.
    """
    from binno_jax.io.atomic import atomic_path

    files = {file: stage.parent / file.name for file in sorted(stage.iterdir())}
    with _changing:
        # All copies come before the first replacement, so that a full disk changes nothing.
        with contextlib.ExitStack() as replacements:
            for file in [file for file, target in files.items() if os.path.lexists(target)]:
                new = replacements.enter_context(atomic_path(files.pop(file), overwrite=True))
                shutil.copyfile(file, new)
        for file, target in files.items():
            os.replace(file, target)
        for name in stale:
            (stage.parent / name).unlink(missing_ok=True)


def abandon() -> None:
    """Remove unfinished output for a process about to exit; a set being published is completed."""
    _changing.acquire()  # never released
    for discard in reversed(_unfinished):
        discard()
