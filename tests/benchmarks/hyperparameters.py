"""A hypergradient by `solve` beside jaxopt's, in float32, under `jax.jit`.

jaxopt gets the loosest tolerance at which its error is within three times ours, or three times
its own least. Each error is from the float64 hypergradient at that solver's own local minimum.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import binno_jax as bj
from binno_jax._core import versions
from tests.benchmarks.measure import header, row
from tests.solvers import jobs
from tests.solvers.exact import distance

with warnings.catch_warnings(action="ignore"):
    import jaxopt


def _ours(job, tol, theta, item, start=None):
    start = job.start if start is None else start
    return bj.solve(job.problem(theta, item), start, None, history=False).x


def _theirs(job, tol, theta, item):
    start = jax.tree.map(jnp.asarray, job.start)
    settings = {"tol": tol, "maxiter": 5000, "implicit_diff": True}
    if job.l1 is not None:
        solver = jaxopt.ProximalGradient(job.training, jaxopt.prox.prox_lasso, **settings)
        return solver.run(start, job.l1(theta), theta, item).params
    adjoint = functools.partial(jaxopt.linear_solve.solve_cg, tol=1e-5)
    return (
        jaxopt.LBFGS(job.training, implicit_diff_solve=adjoint, **settings)
        .run(start, theta, item)
        .params
    )


def _compiled(job, solver):
    """(θ, tol) to the hypergradient and the solution."""

    def loss(theta, tol):
        run = functools.partial(solver, job, tol)
        x = (
            run(theta, None)
            if job.items is None
            else jax.vmap(run, (None, 0))(theta, jnp.array(job.items) + 0 * tol)
        )
        return job.validation(x), x

    return jax.jit(jax.grad(loss, has_aux=True))


def _exact(job):
    """The float64 hypergradient at the solution nearest to a point."""

    @jax.jit
    @jax.grad
    def gradient(theta, near):
        run = functools.partial(_ours, job, None, theta)
        return job.validation(
            run(None, near) if job.items is None else jax.vmap(run)(job.items, near)
        )

    def at(near):
        with versions.enable_x64():
            return np.asarray(gradient(job.theta, jax.tree.map(np.float64, near)))

    return at


def hyperparameters(clock=time.perf_counter, chosen=jobs.JOBS):
    def timed(call, *arguments):
        begun = clock()
        found = jax.block_until_ready(call(*arguments))
        return clock() - begun, found

    header(
        "job", "first call, s", "over jaxopt's", "warm, ms", "over jaxopt's", "errors", "its tol"
    )
    jax.jit(jax.grad(lambda v: jnp.linalg.eigh(v)[0].sum()))(jnp.eye(2))  # JAX's own first call
    for make in chosen:
        job, exact = make(), _exact(make())
        ours, theirs = _compiled(job, _ours), _compiled(job, _theirs)
        first = [timed(call, job.theta, 1e-3)[0] for call in (theirs, ours)]

        def error(call, tol, job=job, exact=exact):
            gradient, x = call(job.theta, tol)
            return distance(gradient, exact(x))

        own, errors = (
            error(ours, 1e-3),
            {t: error(theirs, t) for t in (10 ** -np.arange(2, 6.6, 0.5)).tolist()},
        )
        tol = next(t for t, e in errors.items() if e <= 3 * max(own, min(errors.values())))
        warm = np.min(
            [[timed(c, job.theta, float(tol))[0] for c in (theirs, ours)] for _ in range(5)], 0
        )
        ratios = first[1], first[1] / first[0], 1000 * warm[1], warm[1] / warm[0]
        row(make.__name__, *ratios, f"{own:.0e}, {errors[tol]:.0e}", f"{tol:.0e}")
