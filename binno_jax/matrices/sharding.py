"""Spreading a matrix's rows over devices and hosts, which all succeed or all raise."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from binno_jax._core import forks, room
from binno_jax._core.types import AnyArray, MatrixLike
from binno_jax._core.validate import is_traced
from binno_jax.matrices.base import Data
from binno_jax.matrices.containers import is_sparse
from binno_jax.matrices.convert import dense_values, opened
from binno_jax.matrices.dense import Dense, Masked
from binno_jax.matrices.padding import Shards

T = TypeVar("T")

_KINDS = "dense rows", "sparse rows with absent='zero'", "sparse rows with absent='missing'"
_DENSE, _ZEROS, _MISSING = range(3)


class _Facts(NamedTuple):
    """What the processes tell each other of their rows: one number each, or all of theirs."""

    rows: Any
    columns: Any
    width: Any  # bytes a cell
    kind: Any  # a place in `_KINDS`
    masked: Any
    frame: Any  # whether they came as a DataFrame
    devices: Any


def shard_rows(
    rows: MatrixLike, *, mask: MatrixLike | None = None, absent: str | None = None
) -> Data:
    """Spread a matrix's rows over all devices, for `factorize`. Any row count will do.

    After `jax.distributed.initialize`, every process passes only its own rows; the matrix is these
    blocks in order of process index. Sparse rows stay sparse.

    Args:
        rows: this process's rows, dense or sparse.
        mask: True where a cell of these dense rows is observed.
        absent: what the cells without an entry are in sparse rows: "zero", or "missing".

    >>> shard_rows(np.ones((7, 3))).shape
    (7, 3)
    """
    forks.refuse_if_forked()
    (values, mask), told = _together(lambda: _checked(rows, mask, absent), len(_Facts._fields))
    facts = _Facts(*told.T)
    _check_agreement(facts)

    devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    sharding = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
    block = -(-int(facts.rows.max()) // jax.local_device_count()) * jax.local_device_count()
    if block * len(facts.rows) >= 2**31:
        raise ValueError(
            f"{len(facts.rows)} processes of up to {block} rows make 2**31 rows or more, "
            "which 32-bit indices cannot count"
        )
    padding = Shards(tuple(facts.rows.tolist()), block, len(devices))
    if facts.kind[0] != _DENSE:
        data = _sparse(values, facts.kind[0] == _MISSING, sharding, padding)
        return data.replace(from_frame=True) if data.complete and facts.frame.all() else data

    def spread(local: AnyArray) -> jax.Array:
        padded = np.pad(local, ((0, block - len(local)), (0, 0))) if block > len(local) else local
        return jax.make_array_from_process_local_data(sharding, np.asarray(padded))

    if not facts.masked.any():
        return Dense(spread(values), padding=padding)
    mask = np.ones(values.shape, bool) if mask is None else mask
    return Masked(spread(values), mask=spread(mask), padding=padding)


def in_own_mesh(data: Data, compute: Callable[[], T]) -> T:
    """Sharded rows need their own mesh. The result goes to the caller's, if one is set."""
    if not data.padding.devices or jax.sharding.get_abstract_mesh().empty or is_traced(data):
        return compute()
    with jax.set_mesh(data.values.sharding.mesh):  # type: ignore[attr-defined]
        result = compute()
    return jax.device_put(result, PartitionSpec())


def _checked(
    rows: MatrixLike, mask: MatrixLike | None, absent: str | None
) -> tuple[tuple[MatrixLike, AnyArray | None], _Facts]:
    """This process's values and mask, and what the others must know of them."""
    if isinstance(rows, Data):
        raise TypeError("these rows are sharded already; pass them to factorize")
    contents, mask, missing = opened(rows, mask, absent)
    if is_traced((contents.values, mask)):
        raise TypeError("shard_rows places rows on devices, so call it outside jit and vmap")
    if is_sparse(contents.values):
        from binno_jax.matrices.split import checked_rows  # dense fits need not wait for SciPy

        values, kind = checked_rows(contents.values, missing), _MISSING if missing else _ZEROS
    else:
        (values, mask), kind = dense_values(contents, mask), _DENSE
    (m, n), width, frame = values.shape, values.dtype.itemsize, hasattr(rows, "dtypes")
    facts = _Facts(m, n, width, kind, mask is not None, frame, jax.local_device_count())
    return (values, mask), facts


def _sparse(rows: MatrixLike, missing: bool, sharding: NamedSharding, padding: Shards) -> Data:
    """Every device gets room for as many entries as the fullest one holds."""
    from binno_jax.matrices import blocks, split

    devices = sorted(jax.local_devices(), key=lambda device: device.id)
    starts = split.row_starts(rows, padding.block // len(devices), len(devices))
    entries = max(int(_from_all_processes([max(s[-1] - s[0] for s in starts)]).max()), 1)

    def placed(own: np.ndarray, device: Any) -> Any:
        room.require_room(entries * (2 * rows.dtype.itemsize + 17), f"a block of {entries} entries")
        block = split.block_of(rows, own, entries)
        arrays = {name: value for name, value in vars(block).items() if name != "padding"}
        if missing:
            arrays["mask"] = np.arange(entries, dtype=np.int32) < own[-1] - own[0]
        return jax.device_put(jax.tree.map(lambda array: array[None], arrays), device)

    def stacked(*parts: jax.Array) -> jax.Array:
        shape = padding.devices, parts[0].shape[1]
        return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

    local, _ = _together(lambda: (list(map(placed, starts, devices)), ()), 0)
    kind = blocks.EntryBlocks if missing else blocks.SparseBlocks
    return kind(**jax.tree.map(stacked, *local), mesh=sharding.mesh, padding=padding)


def _together(step: Callable[[], tuple[T, tuple[int, ...]]], count: int) -> tuple[T, np.ndarray]:
    """This process's result, and the `count` facts of each. If one process raises, all do."""
    try:
        result, facts = step()
    except Exception:
        _from_all_processes([True] + [0] * count)  # or the others would wait for this one
        raise
    everyone = _from_all_processes([False, *facts])
    if (failed := everyone[:, 0]).any():
        raise ValueError(f"the rows of process {failed.argmax()} were refused; see its error")
    return result, everyone[:, 1:]


def _from_all_processes(facts: list[int]) -> np.ndarray:
    row = np.array(facts, np.int32)
    if jax.process_count() == 1:
        return row[None]
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(row))


def _check_agreement(facts: _Facts) -> None:
    if (odd := facts.kind != facts.kind[0]).any():
        raise ValueError(
            f"every process must pass the same kind of rows, but process 0 has "
            f"{_KINDS[facts.kind[0]]} and process {odd.argmax()} has {_KINDS[facts.kind[odd][0]]}"
        )
    counted = {"columns": facts.columns, "bytes a cell": facts.width, "devices": facts.devices}
    for name, found in counted.items():
        if len(set(found)) > 1:
            raise ValueError(f"every process must have as many {name}, got {found.tolist()}")
