"""Which format a path holds, by its name and its first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from binno_jax._core.room import capacity
from binno_jax.io.errors import TABLE_BYTES, ReadError, flag, listing, naming

DESCRIPTIONS = {
    "text": "a text table",
    "workbook": "a spreadsheet workbook",
    "parquet": "a Parquet table",
    "hdf5": "an HDF5 file",
    "netcdf": "a netCDF-3 file",
    "tenx": "a 10x folder",
    "npy": "a NumPy .npy array",
    "npz": "a NumPy .npz archive",
    "mat": "a MATLAB .mat file",
    "mtx": "a Matrix Market file",
    "video": "a video",
    "image": "an image",
    "folder": "a folder of images",
}
SUFFIXES = {
    "text": (".csv", ".tsv", ".tab", ".txt", ".dat"),
    "workbook": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "parquet": (".parquet", ".pq"),
    "hdf5": (".h5", ".hdf5", ".h5ad"),
    "netcdf": (".nc3",),
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "mtx": (".mtx", ".mm"),
    "video": (
        *(".mp4", ".avi", ".mov", ".mkv", ".webm", ".m4v", ".mpg", ".mpeg", ".wmv", ".gif"),
        *(".mts", ".m2ts", ".flv", ".ogv", ".3gp", ".mxf", ".y4m", ".h264", ".hevc", ".vob"),
    ),
    "image": (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".pbm", ".webp"),
}
_BYTES_PER_CELL = 32
_COPIES = 3  # of a text in memory at once: its bytes, its characters and its lines
_LINE_BYTES = {True: 160, False: 40}  # beside its text: in a wide table, and for one entry
_CONTROL = rb"[\x00-\x08\x0e-\x19]"
_ZIP = b"PK\x03\x04"
_PACKINGS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d1AY", "xz": rb"\xfd7zXZ"}
_NOT_WRITTEN = ".zst", ".zstd", ".lz4", ".lzma", ".br", ".sz", ".z", ".7z", ".rar", ".tar", ".tgz"
_SIGNATURES = {
    "text": rb"\xff\xfe|\xfe\xff",  # UTF-16, whose zeros would look binary
    "parquet": rb"PAR1\x15",
    "hdf5": rb"\x89HDF",
    "netcdf": rb"CDF[\x01\x02\x05]",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "mtx": rb"(\xef\xbb\xbf)?(?i:%%MatrixMarket)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "video": rb"RIFF....AVI |\x00...ftyp|\x1a\x45\xdf\xa3|GIF8[79]a|YUV4MPEG2 ",
    "image": rb"\x89PNG|\xff\xd8\xff|II[*+]\x00|MM\x00[*+]",
}
_UNSUPPORTED = {
    "a Python pickle, which is never loaded because it can run code": rb"\x80[\x02-\x05]",
    "a web page, perhaps from a failed download": rb"\s*(?i:<!doctype html|<html)",
    "a Git LFS pointer; fetch the data with git lfs pull": rb"version https://git-lfs",
    "a PDF document": rb"%PDF-",
    "compressed with zstd; unpack it": rb"\x28\xb5\x2f\xfd",
    "a tar archive; unpack it first": rb"(?s).{257}ustar[\x00 ][0 ]",
    "in the SVMlight format, not a table; load it with sklearn.datasets.load_svmlight_file": (
        rb"(#.*\n)*([-+.,\d]+ *\r?\n)*[-+.,\d]+([ \t](qid|\d+):[-+.\deE]+)+[ \t]*(#|\r?\n)"
        rb"|(#.*\n)*[-+.,\d]+([ \t](qid|\d+):[-+.\deE]+){5}"
    ),
}


def open_bytes(path: Path) -> BinaryIO:
    """Open a file for reading, unpacking it if it is compressed or alone in a zip archive."""
    packing = _packing(path)
    if packing == "zip":
        with zipfile.ZipFile(path) as archive:  # the file stays open until its member is closed
            return cast(BinaryIO, archive.open(_only_member(archive)))
    if packing:
        return cast(BinaryIO, {"gzip": gzip, "bzip2": bz2, "xz": lzma}[packing].open(path))
    return path.open("rb")


def read_bytes(path: Path, max_cells: int, *, wide: bool = False) -> bytes:
    """A text file unpacked. Since that can be any size, it is measured as it comes.

    In a `wide` table each separator stands for a cell.
    """
    buffer, cells, lines = io.BytesIO(), 0, 0
    with open_bytes(path) as file:
        while chunk := file.read(1 << 22):
            buffer.write(chunk)
            lines += _count(chunk, b"\n\r")
            cells += _count(chunk, b"\t;|,") if wide and b'"' not in chunk else 0
            if max(cells, buffer.tell() // _BYTES_PER_CELL) > max_cells + 2**16:
                raise ReadError(
                    f"more text than the limit of {max_cells:,} cells allows; "
                    f"raise {flag('max_cells')} if memory allows"
                )
            needed = _COPIES * buffer.tell() + _LINE_BYTES[wide] * lines + TABLE_BYTES * cells
            if needed > (room := capacity(host=True)):
                raise ReadError(
                    f"holds over {lines:,} lines and {buffer.tell() / 1e9:.2g} GB of text, "
                    f"too much to parse in {room / 1e9:.3g} GB of memory"
                )
    return buffer.getvalue()


def _count(chunk: bytes, marks: bytes) -> int:
    """Of the first of these that it has."""
    counts = (np.count_nonzero(np.frombuffer(chunk, np.uint8) == m) for m in marks if m in chunk)
    return int(next(counts, 0))


def packer_for(path: Path) -> Any:
    """The module that compresses as the name says, or None."""
    if (suffix := path.suffix.lower()) in _NOT_WRITTEN:
        raise ReadError(f"{suffix} cannot be written; end the name in .gz, .bz2 or .xz")
    return {".gz": gzip, ".bz2": bz2, ".xz": lzma}.get(suffix)


def write_bytes(path: Path, data: bytes, source: Path) -> None:
    """Compressed as the name says. A zip archive keeps the names and other files of `source`."""
    suffix = path.suffix.lower()
    if suffix != ".zip":
        packer = packer_for(path)
        path.write_bytes(packer.compress(data) if packer else data)
        return
    name = path.stem if suffix_of(path) else path.stem + suffix_of(source)
    members: list[tuple[str | zipfile.ZipInfo, bytes]] = [(name, data)]
    if _packing(source) == "zip":
        with zipfile.ZipFile(source) as old:
            table = _only_member(old)
            members = [(each, data if each is table else old.read(each)) for each in old.infolist()]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members:
            archive.writestr(member, content)


def format_of(path: Path) -> str:
    """A key of DESCRIPTIONS. A name that contradicts the content is refused."""
    if path.is_dir():
        if tenx_files(path, "matrix.mtx"):
            return "tenx"
        images = any(file.suffix.lower() in SUFFIXES["image"] for file in path.iterdir())
        return "parquet" if not images and parquet_parts(path) else "folder"
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    if not path.is_file():
        raise OSError(f"{path}: not a regular file; save the data to a file first")
    with naming(path, "a complete archive"):
        found, packing, suffix = _format_of_content(path), _packing(path), suffix_of(path)
        if packing == "zip":
            with zipfile.ZipFile(path) as archive:
                suffix = suffix_of(Path(_only_member(archive).filename))
        named = format_named(suffix)
        if named and found and named != found:
            raise ReadError(
                f"named {suffix} but holds {DESCRIPTIONS[found]}; "
                f"rename it to end in {SUFFIXES[found][0]}"
            )
        kind = named or found or ("text" if _is_padded_text(path) else None)
        # FFmpeg knows hundreds of formats, and is the judge of the rest.
        kind = kind or ("video" if not packing and find_spec("av") else None)
        if kind is None:
            raise ReadError(f"unknown format; the formats read are {_main_suffixes()}")
        if packing and kind not in ("text", "mtx"):
            raise ReadError(f"compressed with {packing}; unpack it first")
    return kind


def format_named(suffix: str) -> str | None:
    return next((kind for kind, known in SUFFIXES.items() if suffix in known), None)


def expected(path: Path, kind: str) -> str:
    """What to say that a file is not, if reading it as `kind` fails."""
    if kind == "video" and suffix_of(path) not in SUFFIXES[kind]:
        return f"in one of the formats read: {_main_suffixes()}"
    return DESCRIPTIONS[kind]


def tenx_files(folder: Path, name: str) -> list[Path]:
    """The files called `name`, a pattern, perhaps compressed or with a sample's name in front."""
    return sorted(f for f in folder.iterdir() if re.fullmatch(rf"(?!\.).*({name})(\.gz)?", f.name))


def parquet_parts(folder: Path) -> list[Path]:
    """The files of a table that Spark, Dask or Arrow wrote as a folder, without their markers."""
    known = SUFFIXES["parquet"]
    if (folder / "_delta_log").is_dir():
        raise ValueError(
            f"{folder}: this is a Delta table, whose files hold old rows as well; "
            "read it with the deltalake package, and save it as Parquet"
        )
    return [
        file
        for file in folder.rglob("*")
        if (file.suffix in known or (folder.suffix in known and not file.suffix))
        and not any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
        and file.is_file()
    ]


def _is_padded_text(path: Path) -> bool:
    """Instruments fill out a field of text with zero bytes."""
    with open_bytes(path) as file:
        head = file.read(4096).replace(b"\0", b"")
    return len(head.splitlines()) > 1 and not re.search(_CONTROL, head)


def suffix_of(path: Path) -> str:
    """The ending, before any that names a compression."""
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name.lower())).suffix


def _main_suffixes() -> str:
    return ", ".join(known[0] for kind, known in SUFFIXES.items() if kind != "image")


def _packing(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(_ZIP):
        return None if _zipped_format(path) else "zip"
    return next((name for name, signature in _PACKINGS.items() if re.match(signature, head)), None)


def _zipped_format(path: Path) -> str | None:
    """The formats that are zip archives themselves."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith(("xl/", "xl\\")) or name == "content.xml" for name in names):
        return "workbook"
    return "npz" if any(name.endswith(".npy") for name in names) else None


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    aside = r"(?i)(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e)(\.txt|\.md)?$|$)"
    members = [each for each in archive.infolist() if not re.search(aside, each.filename)]
    if len(members) != 1:
        held = listing(member.filename for member in members) or "no data"
        raise ReadError(f"this is a zip archive of {held}; unpack it first")
    if members[0].flag_bits & 1:
        raise ReadError("this zip archive has a password; unpack it first")
    return members[0]


def _format_of_content(path: Path) -> str | None:
    with path.open("rb") as file:
        if file.read(4) == _ZIP and (kind := _zipped_format(path)):
            return kind
    with open_bytes(path) as file:
        head = file.read(512)
    if not head:
        raise ReadError("the file is empty")
    if head.startswith(_ZIP) or any(re.match(mark, head) for mark in _PACKINGS.values()):
        raise ReadError(f"compressed with {_packing(path)}; unpack it first")
    for what, signature in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise ReadError(f"this is {what}")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    # Netpbm images begin with a text header.
    if re.search(_CONTROL, head) or re.match(rb"P[1-6]\s", head):
        return None
    return "text"
