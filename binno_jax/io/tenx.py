"""Folders as 10x Genomics' Cell Ranger writes them: a matrix, its features and its barcodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from binno_jax.io.errors import ReadError, flag, listing, naming
from binno_jax.io.formats import DESCRIPTIONS, tenx_files
from binno_jax.io.market import read_market
from binno_jax.io.result import Matrix
from binno_jax.io.tables.encoding import read_text

NOTE = "features in rows, barcodes in columns"


def read_tenx(folder: Path, max_cells: int, feature_type: str | None) -> Matrix:
    matrix, features, barcodes = (
        _only(folder, name) for name in ("matrix.mtx", "features.tsv|genes.tsv", "barcodes.tsv")
    )
    with naming(matrix, DESCRIPTIONS["mtx"]):
        values = read_market(matrix, max_cells)
    genes = _lines(features, values.shape[0], max_cells)
    cells = _lines(barcodes, values.shape[1], max_cells)
    rows = feature_labels([gene[0] for gene in genes], [gene[:2][-1] for gene in genes])
    whole = Matrix(values, rows, tuple(cell[0] for cell in cells), notes=(NOTE,))
    return of_type(whole, 0, ["".join(gene[2:3]) for gene in genes], feature_type)


def of_type(matrix: Matrix, axis: int, types: Sequence[str] | None, wanted: str | None) -> Matrix:
    """The features of one type. Together, antibodies' counts would dwarf those of genes."""
    counts = Counter(filter(None, types or ()))
    if wanted == "all" or (wanted is None and len(counts) < 2):
        return matrix
    if not counts:
        raise ReadError(f"its features have no types, so {flag('feature_type')} does not apply")
    kept = [k for k, name in enumerate(types or ()) if name.casefold() == str(wanted).casefold()]
    if not kept:
        held = listing(f"{count:,} {name!r}" for name, count in counts.items())
        raise ReadError(
            f"its features are {held}; pass one type, or 'all', as {flag('feature_type')}"
        )
    values = matrix.values.tocsr() if hasattr(matrix.values, "tocsr") else matrix.values
    labels = matrix.column_labels if axis else matrix.row_labels
    labels = labels and tuple(labels[k] for k in kept)
    if axis:
        return replace(matrix, values=values[:, kept], column_labels=labels)
    return replace(matrix, values=values[kept], row_labels=labels)


def feature_labels(ids: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """The names, with the identifier beside the few that several genes share."""
    counts = Counter(names)
    pairs = zip(ids, names, strict=True)
    return tuple(name if counts[name] == 1 else f"{name} / {key}" for key, name in pairs)


def _only(folder: Path, name: str) -> Path:
    found = tenx_files(folder, name)
    if not found:
        raise ReadError(f"a 10x folder needs {name.replace('|', ' or ')}, compressed or not")
    # A file that was unpacked often lies beside its archive.
    if len({file.name.removesuffix(".gz") for file in found}) > 1:
        raise ReadError(f"holds {listing(file.name for file in found)}; give each sample a folder")
    return found[0]


def _lines(path: Path, expected: int, max_cells: int) -> list[list[str]]:
    with naming(path, DESCRIPTIONS["text"]):
        text, _ = read_text(path, None, max_cells, wide=False)
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) != expected:
        raise ReadError(f"{path.name} has {len(lines):,} lines where the matrix has {expected:,}")
    return [line.strip().split("\t") for line in lines]
