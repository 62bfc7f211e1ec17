"""Matrix Market files. SciPy parses them, once what it would misread is mended or refused."""

import codecs
import io
import re
from pathlib import Path
from typing import Any

from binno_jax.io.errors import ReadError
from binno_jax.io.formats import open_bytes, read_bytes
from binno_jax.io.variables import Variable, as_sparse_arrays

_PLAIN = b"0123456789+-.eE \t\r\n"
_FORTRAN = bytes.maketrans(b"dD", b"ee")


def read_market(path: Path, max_cells: int) -> Any:
    with open_bytes(path) as file:
        banner = file.readline(1024).removeprefix(codecs.BOM_UTF8).lower().split()
        if len(banner) < 5 or banner[0] != b"%%matrixmarket":
            raise ReadError("truncated or not a Matrix Market file: no %%MatrixMarket line")
        line = next((line for line in file if line.strip() and not line.startswith(b"%")), b"")
        start = file.tell()
    sizes = [int(size) for size in line.split()]
    if len(sizes) != (3 if banner[2] == b"coordinate" else 2):
        raise ReadError("truncated or damaged: the line that gives the size is missing")
    if banner[4] != b"general" and sizes[0] != sizes[1]:
        raise ReadError(f"damaged: it is declared {banner[4].decode()} but is not square")
    # Under "integer", SciPy would cut 2.7 to 2 and 1e+05 to 1.
    banner[:4] = b"%%MatrixMarket", *banner[1:3], b"real" if b"integer" in banner[3] else banner[3]
    least = sizes[2] if sizes[2:] else sizes[0] * (sizes[1] - 1) // 2

    def load() -> Any:
        import scipy.io

        body = _checked(read_bytes(path, max_cells, start=start), least)
        # Never closed: after an error SciPy still seeks in it, and aborts if it cannot.
        stream = io.BytesIO(b"".join([b" ".join(banner), b"\n", line, body, b"\n"]))
        del body
        return scipy.io.mmread(stream, **as_sparse_arrays(scipy.io.mmread))

    return Variable((sizes[0], sizes[1]), load, sizes[2] if sizes[2:] else None).read(max_cells)


def _checked(body: bytes, least: int) -> bytes:
    """SciPy allocates for the declared count, and ends a number at any unknown character."""
    if body.count(b"\n") + 1 < least:
        raise ReadError("truncated: it has fewer lines than the entries that it declares")
    if body.translate(None, _PLAIN):
        body = body.translate(_FORTRAN)
        rest = re.sub(rb"(?i)\b(nan|inf(inity)?)\b", b"", body)
        if stray := rest.translate(None, _PLAIN)[:1]:
            at = rest.index(stray)
            entry = rest[rest.rfind(b"\n", 0, at) + 1 : at + 40].splitlines()[0]
            raise ReadError(f"the entry {entry.decode('latin-1')!r} is not made of plain numbers")
    return body
