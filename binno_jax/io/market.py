"""Matrix Market files. SciPy parses them, once what it would misread is mended or refused."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from binno_jax.io.errors import ReadError
from binno_jax.io.tables.encoding import read_text
from binno_jax.io.variables import Variable, as_sparse_arrays

_PLAIN = b"0123456789+-.eE \t\n"
_FORTRAN = bytes.maketrans(b"dD", b"ee")
_HEAD = re.compile(r"(.*)\n(?:[^\S\n]*(?:%.*)?\n)*+(.*)")


def read_market(path: Path, max_cells: int) -> Any:
    # Only its comments may be other than ASCII.
    text = read_text(path, "latin-1", max_cells, wide=False)[0].removeprefix("ï»¿")
    head = _HEAD.match(text)
    banner = head[1].lower().split() if head else []
    if not head or len(banner) < 5 or banner[0] != "%%matrixmarket":
        raise ReadError("truncated or not a Matrix Market file: no %%MatrixMarket line")
    sizes, symmetry = [int(size) for size in head[2].split()], banner[4]
    if len(sizes) != (3 if banner[2] == "coordinate" else 2):
        raise ReadError("truncated or damaged: the line that gives the size is missing")
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise ReadError(f"damaged: it is declared {symmetry} but is not square")
    # Under "integer", SciPy would cut 2.7 to 2 and 1e+05 to 1.
    banner[:4] = "%%MatrixMarket", *banner[1:3], "real" if "integer" in banner[3] else banner[3]
    body = text[head.end() :].encode("latin-1")
    del text, head

    def load() -> Any:
        import scipy.io

        top = f"{' '.join(banner)}\n{' '.join(map(str, sizes))}".encode()
        # Never closed: after an error SciPy still seeks in it, and aborts if it cannot.
        stream = io.BytesIO(b"".join([top, _checked(body, sizes, symmetry), b"\n"]))
        matrix = scipy.io.mmread(stream, **as_sparse_arrays(scipy.io.mmread))
        if sizes[2:] and symmetry != "general":
            _refuse_both_triangles(matrix, sizes[2], symmetry)
        return matrix

    return Variable((sizes[0], sizes[1]), load, sizes[2] if sizes[2:] else None).read(max_cells)


def _checked(body: bytes, sizes: list[int], symmetry: str) -> bytes:
    """SciPy allocates for the declared count, and ends a number at any unknown character."""
    m, n = sizes[:2]
    dense = m * n if symmetry == "general" else m * (n + (-1 if "skew" in symmetry else 1)) // 2
    # It pads a short triangle with zeros, so there the values themselves are counted.
    held = body.count(b"\n") if sizes[2:] or symmetry == "general" else len(body.split())
    if held < (sizes[2] if sizes[2:] else dense):
        raise ReadError("truncated: it has fewer lines than the entries that it declares")
    if body.translate(None, _PLAIN):
        body = body.translate(_FORTRAN)
        rest = re.sub(rb"(?i)\b(nan|inf(inity)?)\b", b"", body)
        if stray := rest.translate(None, _PLAIN)[:1]:
            at = rest.index(stray)
            entry = rest[rest.rfind(b"\n", 0, at) + 1 : at + 40].splitlines()[0]
            raise ReadError(f"the entry {entry.decode('latin-1')!r} is not made of plain numbers")
    # Fortran drops the letter before an exponent of three digits.
    body = re.sub(rb"-(?<=[\d.]-)", b"e-", body)
    return re.sub(rb"\+(?<=[\d.]\+)", b"e", body).replace(b"+", b"")


def _refuse_both_triangles(matrix: Any, listed: int, symmetry: str) -> None:
    """SciPy puts the mirror images after the listed entries, so a cell given twice would double."""
    rows, columns = matrix.row[:listed].astype(int), matrix.col[:listed].astype(int)
    above, below = rows < columns, rows > columns
    if above.any() and below.any():
        cells, mirrors = rows * matrix.shape[0] + columns, columns * matrix.shape[0] + rows
        if np.isin(cells[above], mirrors[below]).any():
            raise ReadError(
                f"it is declared {symmetry}, but lists both triangles; "
                f"change {symmetry} to general in its first line"
            )
