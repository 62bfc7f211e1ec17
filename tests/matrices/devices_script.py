"""Run by test_sharding.py in processes of its own, since JAX fixes its devices at start-up."""

import json
import re
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.sparse import csr_array

import binno_jax as bj
from binno_jax.datasets import planted

SHAPE, RANK = (103, 26), 3
MATRIX = planted(RANK, shape=SHAPE, density=0.5).matrix
MASK = np.random.default_rng(0).random(SHAPE) > 0.2
CASES = {"auto": {}, "binno": {"method": "binno", "max_iter": 40}}
#: For sparse rows: what their absent cells are, and the options.
SPARSE_CASES = {
    "scaled": ("zero", {"center": "columns", "scale": True}),
    "nonnegative": ("zero", {"nonnegative": True}),
    "missing": ("missing", {"center": "both"}),
    "poisson": ("zero", {"loss": "poisson"}),
}
AT_TWO_SIZES = IN_TWO_PROCESSES = "missing", "poisson"


def sparse_rows(absent, rows=204):
    """Counts. Where absent cells are missing, some zeros are stored."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(0.5, 2, (rows, RANK)) @ rng.gamma(0.5, 2, (RANK, 26))) * 1.0
    places = np.nonzero(counts if absent == "zero" else rng.random(counts.shape) < 0.6)
    return csr_array((counts[places], places), counts.shape)


def compiled(matrix, options):
    return jax.jit(lambda m: bj.factorize(m, RANK, **options)).lower(matrix).compile()


def collectives(program):
    """The kind and the dimensions of everything that crosses devices in a compiled program."""
    text = program.as_text()
    pattern = r"= ([^=\n]*?) (all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\("
    return [
        (kind, [int(d) for shape in re.findall(r"\[([\d,]+)\]", types) for d in shape.split(",")])
        for types, kind in re.findall(pattern, text)
    ]


def summary(fit):
    x, y = (np.asarray(factor).tolist() for factor in (fit.x, fit.y))
    return {"x": x, "y": y, "psi": [float(fit.psi1), float(fit.psi2)], "status": int(fit.status)}


def refusal(call):
    try:
        call()
    except ValueError as error:
        return str(error)
    return ""


def sparse_on_several_devices():
    report = {}
    for name, (absent, options) in SPARSE_CASES.items():
        data = bj.shard_rows(sparse_rows(absent), absent=absent)
        program = compiled(data, options)
        fit, traffic = program(data), [collectives(program)]
        if name in AT_TWO_SIZES:
            larger = bj.shard_rows(sparse_rows(absent, 1004), absent=absent)
            traffic.append(collectives(compiled(larger, options)))
        shard = fit.x.addressable_shards[0].data.shape
        report[name] = summary(fit) | {"traffic": traffic, "shard": shard}
    return report


def several_devices():
    fits = {k: summary(bj.factorize(bj.shard_rows(MATRIX), RANK, **v)) for k, v in CASES.items()}
    fits["masked"] = summary(bj.factorize(bj.shard_rows(MATRIX, mask=MASK), RANK))
    with jax.set_mesh(jax.make_mesh((4,), ("own",))):
        fit = bj.factorize(bj.shard_rows(MATRIX), RANK)
        fits["in a mesh"] = summary(fit.replace(x=fit.x + 0 * fit.reconstruct()[:, :RANK]))
    traffic = {}
    for name, axis, shape, options in [
        ("auto", AxisType.Auto, (400, 26), {}),
        ("wide", AxisType.Auto, (400, 450), {"method": "binno"}),
        ("explicit", AxisType.Explicit, (400, 26), {"method": "binno"}),
    ]:
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis,))
        matrix = jax.device_put(np.ones(shape), NamedSharding(mesh, PartitionSpec("rows")))
        traffic[name] = collectives(compiled(matrix, options))
    explicit = bj.factorize(matrix, RANK, max_iter=5, method="palm")
    shard = explicit.x.addressable_shards[0].data.shape
    return {"fits": fits, "traffic": traffic, "shard": shard, "blocks": each_block()}


def each_block():
    """Every device fits its own 25 rows."""
    mesh, rows = jax.sharding.Mesh(jax.devices(), "rows"), PartitionSpec("rows")
    mapped = jax.shard_map(
        lambda block: bj.factorize(block, RANK).reconstruct(),
        mesh=mesh,
        in_specs=rows,
        out_specs=rows,
    )
    return np.asarray(jax.jit(mapped)(MATRIX[:100])).tolist()


def one_of_two_processes(port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, initialization_timeout=120
    )
    mine = (MATRIX[:60], MATRIX[60:])[index]
    report = {k: summary(bj.factorize(bj.shard_rows(mine), RANK, **v)) for k, v in CASES.items()}
    report["refusal"] = refusal(lambda: bj.shard_rows(mine * (np.nan if index else 1)))
    return report | {"sparse": sparse_in_one_of_two(index)}


def sparse_in_one_of_two(index):
    report = {}
    # Rows that divide evenly leave X on both hosts; the others are padded.
    for name, cut in zip(IN_TWO_PROCESSES, (131, 102), strict=True):
        absent, options = SPARSE_CASES[name]
        mine = sparse_rows(absent)[slice(cut, None) if index else slice(cut)]
        data = bj.shard_rows(mine, absent=absent)
        fit = bj.factorize(data, RANK, absent=absent, **options)
        held = sum(float(shard.data.sum()) for shard in data.values.addressable_shards)
        report[name] = summary(process_allgather(fit, tiled=True))
        report[name] |= {"text": repr(fit), "holds its own": bool(held == mine.sum())}
    bad = {
        "nan": lambda: bj.shard_rows(mine * (np.nan if index else 1)),
        "dense": lambda: bj.shard_rows(mine.toarray() if index else mine),
        "absent": lambda: bj.shard_rows(mine, absent="missing" if index else "zero"),
        "columns": lambda: bj.shard_rows(mine[:, index:]),
        "negative": lambda: bj.factorize(bj.shard_rows(-mine if index else mine), 1, **options),
    }
    return report | {"refusals": {name: refusal(call) for name, call in bad.items()}}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    job, *numbers = sys.argv[1:]
    jobs = {
        "dense": several_devices,
        "sparse": sparse_on_several_devices,
        "process": one_of_two_processes,
    }
    print("\n" + json.dumps(jobs[job](*map(int, numbers))))
