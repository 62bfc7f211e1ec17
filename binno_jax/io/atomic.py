"""Output files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise unless `path` may be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists; pass --overwrite (overwrite=True) to replace it")


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block ends without an exception.

    It has the same suffix, since writers choose a format by it, and is in the same folder,
    since a rename is atomic only within one file system.
    """
    target = Path(path)
    refuse_existing(target, overwrite)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    suffix = "".join(target.suffixes[-2:])
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{suffix}")
    try:
        # Not mkstemp: its files are private to the owner, whatever the umask.
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        # Another program may have taken the name while the block ran.
        refuse_existing(target, overwrite)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
