"""The tables of docs/own-problem.md, and the speed of `solve(method="auto")`.

`bilevel` counts steps and errors, so no machine changes its tables. For the times, run

    python -m tests.benchmarks.bilevel [FOLDER]

With the folder of another checkout, it times the seven Gaussian problems against that. Without, it
times the real tables, and data cleaning against Optimistix, which must be installed.
"""

import collections
import json
import os
import pickle
import subprocess
import sys
import tempfile

import jax
import numpy as np

import binno_jax as bj
from binno_jax._core import versions
from tests.benchmarks.measure import fastest, header, row, times
from tests.solvers import cleaning, exact, integral, raw


def _run(problem, answer, seed=None, **options):
    """The result, and its distance from the answer. A seed draws the start."""
    start = 0 * answer if seed is None else np.random.default_rng(seed).normal(size=answer.shape)
    result = bj.solve(problem, start, None, **{"method": "auto", "history": False} | options)
    return result, exact.distance(result.x, answer)


def _worst(make, seeds, scales, **options):
    """The largest distance from the answer, and the most iterations."""
    runs = [_run(*make(seed, scale), 100 + seed, **options) for seed in seeds for scale in scales]
    return max(error for _, error in runs), max(int(result.n_iter) for result, _ in runs)


def _cell(result, error):
    status = bj.Status(int(result.status))
    return f"{error:.0e}" + f", {status.name}" * (status != bj.Status.CONVERGED)


def bilevel():
    header("problem", "auto", "iterations", "auto, float32", "binno", "bigsam")
    for make in exact.PROBLEMS:
        single = _worst(make, range(3), (1.0, 1e-3, 1e3))[0]
        with versions.enable_x64():
            error, steps = _worst(make, range(3), (1.0, 1e-3, 1e3))
            others = [
                _worst(make, [0], [1.0], method=method, max_iter=20_000)[0]
                for method in ("binno", "bigsam")
            ]
        row(make.__name__, f"{error:.0e}", steps, f"{single:.0e}", *(f"{e:.1g}" for e in others))
    print()
    header("problem", "float64", "iterations", "float32")
    cases = {make.__name__: make for make in raw.TABLES}
    cases |= {f"in an L{p} ball": lambda p=p: raw.in_a_ball(p) for p in (1, 2)}
    cases |= {f.__name__: lambda f=f: integral.noisy(f, 100) for f in integral.EQUATIONS}
    for name, make in cases.items():
        single = _cell(*_run(*make()))
        with versions.enable_x64():
            result, error = _run(*make())
            row(name, _cell(result, error), int(result.n_iter), single)
    print()
    header("100 scaled problems", "statuses", "largest error if CONVERGED", "most iterations")
    for double in (True, False):
        with versions.enable_x64(double):
            runs = [_run(*raw.scaled(seed), seed if seed % 2 else None) for seed in range(100)]
        counts = collections.Counter(bj.Status(int(result.status)).name for result, _ in runs)
        worst = max(error for result, error in runs if int(result.status) == bj.Status.CONVERGED)
        steps = max(int(result.n_iter) for result, _ in runs)
        row("float64" if double else "float32", dict(counts), f"{worst:.0e}", steps)


# It names only what every release has, so that another checkout can run it.
_TIMER = """
import json, pickle, sys, timeit, jax, numpy as np, binno_jax as bj
jax.config.update("jax_enable_x64", True)
def seconds(problem, answer):
    start = np.random.default_rng(0).normal(size=answer.shape)
    call = lambda: jax.block_until_ready(
        bj.solve(problem, start, None, method="auto", max_iter=20_000, history=False))
    return min(timeit.repeat(call, number=1, repeat=6))
with open(sys.argv[1], "rb") as file:
    print(json.dumps([sum(seconds(*case) for case in cases) for cases in pickle.load(file)]))
"""


def _against(folder):
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump([[make(seed, 1.0) for seed in range(3)] for make in exact.PROBLEMS], file)
        file.flush()
        ours, theirs = (
            json.loads(
                subprocess.check_output(
                    [sys.executable, "-c", _TIMER, file.name],
                    cwd=place,
                    env=os.environ | {"PYTHONPATH": place},
                )
            )
            for place in (os.getcwd(), os.path.abspath(folder))
        )
    for make, new, old in zip(exact.PROBLEMS, ours, theirs, strict=True):
        row(make.__name__, new / 3, f"{new / old:.2f}× the other checkout", "at most 1×")


def _cleaning_by_optimistix(weights, training, validation):
    import lineax
    import optimistix

    # Unscaled, lineax's CG takes the least curvature for a breakdown in float32.
    solution = optimistix.minimise(
        lambda x, given: 1000 * cleaning.training_loss(*given, x, None),
        optimistix.LBFGS(1e-4, 1e-4),
        jax.numpy.zeros((training[0].shape[1], 10)),
        (training, weights),
        max_steps=300,
        throw=False,
        adjoint=optimistix.ImplicitAdjoint(lineax.CG(1e-3, 1e-4)),
        tags=frozenset({lineax.positive_semidefinite_tag}),
    )
    return cleaning.losses(*validation, solution.value).mean()


def speed(folder=None):
    header("problem", "seconds, warm", "beside", "target")
    if folder:
        _against(folder)
        return
    with versions.enable_x64():
        for make in raw.TABLES:
            case = make()
            _run(*case)
            row(make.__name__, fastest(lambda c=case: _run(*c), rounds=2)[0], "", "under 1 s")
    given = np.full(1000, 0.5), *cleaning.samples(28)
    answer, given = cleaning.exact_gradient(*given), jax.device_put(given)
    both = [jax.jit(jax.grad(f)) for f in (cleaning.validation_loss, _cleaning_by_optimistix)]
    errors = [f"{exact.distance(gradient(*given), answer):.0e}" for gradient in both]
    ours, theirs = fastest(*(lambda g=g: g(*given) for g in both), rounds=3)
    beside = f"{times(ours / theirs)} Optimistix; errors {' and '.join(errors)}"
    row("data cleaning, float32", ours, beside, "at most 2×, and 1e-2")


if __name__ == "__main__":
    speed(*sys.argv[1:])
