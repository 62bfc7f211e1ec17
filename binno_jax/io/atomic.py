"""Output files that appear whole or not at all, and keep the permissions and links they had.

Where a rename would lose the mode, the owner, the access list or a link, the finished content is
copied into the old file. If that fails, the error says where the content is.
"""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise unless `path` may be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if os.path.lexists(os.path.realpath(path)) and not path.is_file():
        raise OSError(f"{path} is a device, a pipe or a loop of links; name a file")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists; pass --overwrite (overwrite=True) to replace it")


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path whose content goes to `path` if the block ends without an exception.

    It has the same suffix, since writers choose a format by it, and lies beside the file that
    `path` leads to, since a rename is atomic only within one file system.
    """
    named, target = Path(path), Path(os.path.realpath(path))
    refuse_existing(named, overwrite)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {named}: there is no folder {target.parent}")
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{''.join(named.suffixes[-2:])}")
    try:
        # A new file gets the usual mode. An old one may be private, so its stand-in is.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {named}: {error.strerror}") from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        # Another program may have taken the name while the block ran.
        refuse_existing(named, overwrite)
        if not target.exists() or _takes_over(temporary, target):
            os.replace(temporary, target)
        else:
            _copy_into(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _takes_over(new: Path, old: Path) -> bool:
    """Give `new` the permissions of `old`. False if a rename would lose a link or change access."""
    was, now = old.stat(), new.stat()
    if was.st_nlink > 1 or _access_list(old) or _access_list(new):
        return False
    try:
        if (was.st_uid, was.st_gid) != (now.st_uid, now.st_gid):
            os.chown(new, was.st_uid, was.st_gid)
        shutil.copymode(old, new)
    except OSError:
        return False
    return True


def _access_list(path: Path) -> bool:
    """With one, the mode's bits for the group are the most that anyone on the list may do."""
    try:
        return any("acl" in name for name in os.listxattr(path))
    except (AttributeError, OSError):  # the system has no such attributes
        return False


def _copy_into(new: Path, old: Path) -> None:
    """Rewrite `old` itself. That is not atomic, so `new` outlives a failure."""
    with new.open("rb") as source, old.open("rb+") as file:
        try:
            shutil.copyfileobj(source, file)
            file.truncate()
            os.fsync(file.fileno())
        except BaseException as error:
            kept = new.rename(new.with_name(new.name.replace(".partial", "recovered", 1)))
            raise OSError(f"{old} is only partly written; its new content is in {kept}") from error
