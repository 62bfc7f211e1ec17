"""Saving and loading a fit: a zip of .npy arrays and the JSON that says how they nest."""

import dataclasses
import datetime
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from binno_jax._core import room
from binno_jax._core.migrations import migrated
from binno_jax._version import __version__
from binno_jax.factorization.coding.record import Coder
from binno_jax.factorization.fit import Fit
from binno_jax.factorization.models import RMC, SLRF
from binno_jax.factorization.priors.base import Prior
from binno_jax.factorization.priors.counts import Counts
from binno_jax.factorization.priors.nonnegative import ExponentialSlab
from binno_jax.factorization.priors.sets import Constrained
from binno_jax.factorization.priors.spike_slab import SpikeAndSlab
from binno_jax.factorization.priors.thresholds import Thresholds
from binno_jax.io import sets
from binno_jax.io.atomic import atomic_path
from binno_jax.io.errors import ReadError, naming
from binno_jax.solvers.result import History, State

_FORMAT, _HEADER = "binno-fit", "fit.json"
# Each version has added keyword-only fields to `Fit` or `State`, which default to None.
_VERSION, _READABLE = 4, (1, 2, 3, 4)
_PRIORS = Prior, SpikeAndSlab, ExponentialSlab, Thresholds, Counts, Constrained
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind for kind in (Fit, SLRF, RMC, History, State, dict, Coder, *_PRIORS)
} | sets.KINDS
_SEQUENCES = {"list": list, "tuple": tuple}
_LABELS = ("row_labels", "column_labels")


def save_fit(path: str | os.PathLike[str], fit: Fit, *, overwrite: bool = False) -> None:
    """Write a whole fit, or a batch of fits, atomically and without pickle.

    The file is an .npz archive whatever its name; docs/files.md gives the format.

    Raises:
        FileExistsError: if `path` exists and `overwrite` is not set.
        TypeError: if `history.records` is not made of arrays in dicts, lists and tuples.
    """
    write_fit(path, fit, {}, overwrite)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """The fit that `save_fit` wrote to `path`. `factorize(..., state=fit.state)` continues it.

    Arrays keep their precision: while JAX's 64-bit types are off, 64-bit ones are NumPy arrays.

    Raises:
        ValueError: if the file is damaged, is not a fit, or is of a newer format.
    """
    return read_fit(path)[0]


def write_fit(path: str | os.PathLike[str], fit: Fit, run: dict[str, Any], overwrite: bool) -> None:
    """`save_fit`, with the command's record of how the `run` was made."""
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a path and then a Fit, got {type(fit).__name__} for the fit")
    arrays: dict[str, np.ndarray] = {}
    header = {"format": _FORMAT, "version": _VERSION, "binno_jax": __version__, "run": run}
    header |= {name: _encode_label(getattr(fit, name)) for name in _LABELS}
    header["tree"] = _encode(fit.replace(**dict.fromkeys(_LABELS)), (), arrays)
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        zipfile.ZipFile(temporary, "w") as out,
    ):
        # A bare ZipInfo has a fixed date, so equal fits give equal files.
        out.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with out.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_fit(path: str | os.PathLike[str]) -> tuple[Fit, dict[str, Any]]:
    """What `write_fit` wrote."""
    with (
        open(path, "rb") as file,
        naming(Path(path), "a saved fit"),
        zipfile.ZipFile(file) as saved,
    ):
        room.require_room(sum(member.file_size for member in saved.infolist()), str(path))
        header = json.loads(saved.read(_HEADER)) if _HEADER in saved.namelist() else {}
        if header.get("format") != _FORMAT:
            raise ReadError("not a saved fit; save_fit and `binno factorize` write those")
        if header["version"] not in _READABLE:
            raise ReadError(
                f"format version {header['version']} was written by binno_jax "
                f"{header.get('binno_jax')}; this is {__version__}, which reads versions "
                f"up to {_VERSION}. Upgrade binno_jax"
            )
        labels = {name: _decode_label(header[name]) for name in _LABELS}
        fit = _decode(header["tree"], saved).replace(**labels)
        _check_shapes(fit)
        return fit, header.get("run", {})


def _check_shapes(fit: Fit) -> None:
    if fit.x.shape[-1] != fit.y.shape[-2]:
        raise ValueError("the factors' shapes do not agree")
    for name in ("row_offsets", "column_offsets", "column_scale", "column_error", "column_noise"):
        length = fit.x.shape[-2] if name == "row_offsets" else fit.y.shape[-1]
        if (values := getattr(fit, name)) is not None and values.shape[-1:] != (length,):
            raise ValueError(f"{name} does not agree with the factors' shapes")
    if fit.coder is not None and fit.coder.terms.shape[-1] != fit.y.shape[-1]:
        raise ValueError("the coder does not agree with the factors' shapes")


def _encode(node: Any, path: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    """The JSON for `node`. Its arrays go into `arrays`, named by their paths."""
    kind = type(node := sets.storable(node))
    if node is not None and "coder" in path and path[-1] in sets.SETTINGS:
        return {"setting": np.asarray(node).tolist()}
    if node is None or kind is str or (kind is bool and path[-1] == "nonnegative"):
        return node
    if kind in _SEQUENCES.values():
        return {kind.__name__: [_encode(v, (*path, str(i)), arrays) for i, v in enumerate(node)]}
    if kind in _MAPPINGS.values():
        fields = node if kind is dict else vars(node)
        if all(isinstance(key, str) for key in fields):
            return {
                kind.__name__: {
                    key: _encode(value, (*path, key if key.isidentifier() else str(i)), arrays)
                    for i, (key, value) in enumerate(fields.items())
                }
            }
    name = ".".join(path)
    if isinstance(node, jax.core.Tracer):
        raise TypeError("a fit cannot be saved inside jit or vmap; return it and save it outside")
    if isinstance(node, (jax.Array, np.ndarray, np.generic, int, float)):
        arrays[name] = np.asarray(node)
        if arrays[name].dtype.kind in "biufc":
            return {"array": name}
    raise TypeError(
        f"cannot save fit.{name}, a {kind.__name__}: only NumPy's number types in plain lists, "
        "tuples and dicts with string keys can be. Convert it, or drop it with .replace()"
    )


def _decode(node: Any, saved: zipfile.ZipFile) -> Any:
    if node is None or isinstance(node, (str, bool)):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        # Read whole, so that the checksum is tested before the array's header is believed.
        array = np.load(io.BytesIO(saved.read(f"{content}.npy")), allow_pickle=False)
        exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if exact else array
    if kind == "setting":
        return tuple(content) if isinstance(content, list) else content
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_decode(item, saved) for item in content)
    fields = {key: _decode(value, saved) for key, value in content.items()}
    if kind in ("SLRF", "RMC", *sets.KINDS):
        # The constructor would refuse a batch's weights or bounds, which are not single numbers.
        made = object.__new__(_MAPPINGS[kind])
        vars(made).update({field.name: fields[field.name] for field in dataclasses.fields(made)})
        return made
    return _MAPPINGS[kind](**migrated(_MAPPINGS[kind], fields))


def _encode_label(label: Any) -> Any:
    if isinstance(label, (np.number, np.bool_)):
        label = label.item()
    if isinstance(label, tuple):
        return [_encode_label(part) for part in label]
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if isinstance(label, datetime.date) and label == label:  # pandas' NaT is not equal to itself
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return label if label is None or isinstance(label, (str, int, float)) else str(label)


def _decode_label(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(_decode_label, label))
    if not isinstance(label, dict):
        return label
    ((kind, text),) = label.items()
    if kind == "float":
        return float(text)
    return {"datetime": datetime.datetime, "date": datetime.date}[kind].fromisoformat(text)
