"""Which files of a folder the commands wrote, so that --overwrite touches no others."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

NAME = ".binno.json"

#: Each name that a run may write, with the file's SHA-256, or None if it wrote none.
Run: TypeAlias = dict[str, str | None]


def read(folder: Path) -> list[Run]:
    path = folder / NAME
    if not path.exists():
        return []
    try:
        runs = json.loads(path.read_bytes())["runs"]
        if all(Path(name).name == name for run in runs for name, _ in run.items()):
            return list(runs)
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise ValueError(f"{path} is damaged, or is no list of results; move it away")


def write(folder: Path, runs: list[Run]) -> None:
    (folder / NAME).write_text(json.dumps({"runs": runs}, indent=1) + "\n", encoding="utf-8")


def digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def displaced(folder: Path, names: Iterable[str]) -> tuple[Run, list[Run]]:
    """What a run that may write `names` takes the place of, and the runs that stay beside it.

    An earlier run that shares one name goes whole, or its other files would pass for new ones.
    """
    going: Run = dict.fromkeys(names)
    staying = []
    for run in read(folder):
        if run.keys() & going.keys():
            going |= {name: known for name, known in run.items() if known}
        else:
            staying.append(run)
    return going, staying
