"""Find a public data set: in the data folder, in the cache, or by download."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from binno_jax._core.cache import cache_folder
from binno_jax._core.optional import require

T = TypeVar("T")


class Source(NamedTuple):
    """Where a data set comes from, and what to tell a user who cannot reach it."""

    loader: str
    names: tuple[str, ...]  # looked for in BINNO_DATA; the first is the publisher's
    url: str
    timeout: float
    sha256: str | None = None  # of the file at `url`


def load(path: str | os.PathLike[str] | None, source: Source, read: Callable[[Path], T]) -> T:
    """Apply `read` to the first of: `path`, a file in BINNO_DATA, the cached file, a download.

    `read` raises ValueError for a file that is not the data set. A download enters the cache
    only after `read` has accepted it.
    """
    if path is not None:
        given = Path(path).expanduser()
        if not given.exists():
            raise FileNotFoundError(f"no such file or folder: {given}")
        return read(given)

    folder = os.environ.get("BINNO_DATA")
    local = [Path(folder).expanduser() / name for name in source.names] if folder else []
    # The address is part of the name, so a mirror's file never stands in for another's.
    digest = hashlib.sha256(source.url.encode()).hexdigest()[:12]
    cached = cache_folder() / f"{digest}-{source.names[0]}"
    for candidate in (*local, cached):
        if candidate.is_file():
            return read(candidate)

    if os.environ.get("BINNO_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise _unavailable(source, "BINNO_OFFLINE is set")
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        # Beside the target, because a rename is atomic only within one file system.
        with tempfile.TemporaryDirectory(prefix="partial-", dir=cached.parent) as scratch:
            partial = Path(scratch) / source.names[0]
            _download(source, partial)
            data = read(partial)
            partial.replace(cached)
    except (OSError, ValueError) as error:
        raise _unavailable(source, f"the download failed: {error}") from error
    return data


def _download(source: Source, target: Path) -> None:
    pooch = require("pooch", "io")
    downloader = pooch.HTTPDownloader(timeout=source.timeout)
    pooch.retrieve(source.url, source.sha256, target.name, target.parent, downloader=downloader)


def _unavailable(source: Source, reason: str) -> FileNotFoundError:
    name = source.names[0]
    return FileNotFoundError(
        f"'{name}' is not on this machine, and {reason}. Fetch it from {source.url} and pass its "
        f"path, as in {source.loader}('{name}'), or put it in the folder named by BINNO_DATA."
    )
