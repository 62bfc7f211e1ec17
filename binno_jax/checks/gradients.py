"""A user's gradients and Lipschitz constants, judged by autodiff; and proxes, by their values."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from binno_jax._core import forks, trees
from binno_jax._core.block import Block
from binno_jax._core.types import PyTree
from binno_jax._core.validate import as_float, check_scalar, is_traced
from binno_jax.checks.measure import Measurement, claimed_slope, measure, norm
from binno_jax.couplings.base import BaseCoupling
from binno_jax.couplings.functions import Coupling
from binno_jax.problem import Problem
from binno_jax.prox import Penalty
from binno_jax.prox.leaves import as_penalty
from binno_jax.solvers import differences, proxes
from binno_jax.solvers.closures import up_to_date
from binno_jax.solvers.curvature import Blocks
from binno_jax.solvers.domains import feasible
from binno_jax.solvers.solve import checked_point

_NEARBY = 0.25  # how far the other points lie, relative to each entry


class Finding(NamedTuple):
    """The verdict on one gradient, Lipschitz constant or prox."""

    ok: bool
    message: str
    error: float = np.nan  # relative; for a constant, how far the curvature exceeds it


@dataclasses.dataclass(frozen=True, repr=False)
class GradientReport:
    """True if nothing failed. Print it to read the `findings`."""

    findings: dict[str, Finding]

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the parts at fault."""
        return tuple(name for name, finding in self.findings.items() if not finding.ok)

    @property
    def ok(self) -> bool:
        return not self.failed

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Check failed: {', '.join(self.failed)}" if self.failed else "Check passed"]
        width = max(map(len, ["lipschitz_x", *self.findings])) + 2
        for name, (ok, message, _) in sorted(self.findings.items()):
            lines.append(f"  {name:<{width}}{'ok' if ok else 'FAIL':<6}{message}")
        return "\n".join(lines)


def check_gradients(
    problem: Problem, x: PyTree, y: PyTree, *, rtol: float | None = None
) -> GradientReport:
    """Compare ∇_x H and ∇_y H with `jax.grad`, and their Lipschitz constants with the Hessian.

    It looks at (x, y) and three feasible points nearby, so a fault shows even where the gradient
    is zero. An array of a gradient passes if ‖given − true‖ ≤ rtol·‖true‖ + estimated rounding.
    A constant passes if Lanczos on Hessian-vector products finds no curvature above (1 + rtol)
    times it. An `upper_coupling` is checked likewise, as upper_grad_x and so on. Where H has a
    `jax.custom_vjp` or `custom_jvp`, autodiff itself is checked by differences of H. Penalties of
    your own go through `check_prox`, as lower_prox_x and so on.

    Args:
        problem: the problem whose parts are to be checked.
        x, y: a point at which H is finite.
        rtol: the relative error allowed; by default 1e-3 in float32 and 1e-9 in float64.

    >>> from binno_jax import Coupling, prox
    >>> h = Coupling(lambda x, y: (x - y) ** 2 / 2, grad_y=lambda x, y: x - y)
    >>> free = prox.Zero(), prox.Zero()
    >>> report = check_gradients(Problem(h, free, free), 1.0, 3.0)
    >>> report.failed, report.findings["grad_y"].message
    (('grad_y',), 'has the wrong sign (relative error 2)')
    """
    forks.refuse_if_forked()
    if is_traced((problem, x, y, jax.device_put(0))):
        raise TypeError("check_gradients writes a report, so call it outside jit, vmap and grad")
    point = checked_point(problem, x, y)
    if rtol is None:
        rtol = 1e-3 if jax.tree.leaves(point)[0].dtype == jnp.float32 else 1e-9
    check_scalar("rtol", rtol)
    problem = up_to_date(problem, *point)
    near = _nearby(problem, point)
    findings: dict[str, Finding] = {}
    for prefix, coupling in (("", problem.coupling), ("upper_", problem.upper_coupling)):
        if coupling is None:
            continue
        if not np.isfinite(jax.jit(type(coupling).value)(coupling, *point)):
            name = f"{prefix}coupling".replace("_", " ")
            raise ValueError(f"the {name} is NaN or Inf at (x, y); check it and its data")
        found = _findings(coupling, point, near, rtol)
        findings |= {prefix + part: finding for part, finding in found.items()}
    for name, penalty, block in proxes.own_penalties(problem, point):
        findings[name] = _judge_prox(penalty, block)
    return GradientReport(findings)


def check_prox(penalty: Penalty, x: PyTree) -> GradientReport:
    """Test whether prox(v, t) is the minimiser of value(u) + ‖u − v‖²/(2t).

    It tries five steps t, at x and at three random points of its size, and looks near each
    answer for a better one. It finds a threshold that is off by a tenth or more. Where a sum or a
    composition has no prox, its parts are tested. The report is true if nothing failed.

    Args:
        penalty: any penalty, or a pytree of them.
        x: a point of the shape and size that the penalty will meet. It need not be feasible.

    >>> class Forgetful(Penalty):
    ...     def value(self, x): return jnp.abs(x).sum()
    ...     def prox(self, v, step): return v - jnp.clip(v, -1, 1)
    >>> check_prox(Forgetful(), jnp.array([3.0, -2.0])).findings["prox"].message
    'is the same at every step, but must minimise step·value(u) + ‖u − v‖²/2'
    """
    forks.refuse_if_forked()
    if is_traced((penalty, x, jax.device_put(0))):
        raise TypeError("check_prox writes a report, so call it outside jit, vmap and grad")
    if (whole := as_penalty(penalty)) is None:
        raise TypeError(f"penalty must be a prox.Penalty, got {penalty!r}")
    x = jax.tree.map(lambda leaf: as_float(leaf, "x"), x)
    if not trees.size(x):
        raise ValueError("x is empty")
    return GradientReport({"prox": _judge_prox(whole, x)})


def _judge_prox(penalty: Penalty, x: PyTree) -> Finding:
    fault = proxes.fault(penalty, x)
    return Finding(fault is None, fault or "minimises what the value implies, at every step tried")


def _findings(
    coupling: BaseCoupling, point: Blocks, near: Blocks, rtol: float
) -> dict[str, Finding]:
    findings = {}
    for index, block in enumerate("xy"):
        gradient, constant = f"grad_{block}", f"lipschitz_{block}"
        fault = _malformed(coupling, point, index)
        if fault is not None:
            findings[fault[0]] = Finding(False, fault[1])
            continue
        # The first two points share the other block.
        pairs = [(own, other) for other in (point, near) for own in (point, near)]
        points = [(a[0], b[1]) if index == 0 else (b[0], a[1]) for a, b in pairs]
        found = [measure(coupling, at, index) for at in points]
        given = getattr(coupling, gradient, True) is not None
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(point[index])]
        findings[gradient] = _judge_gradient(found, [p and block + p for p in paths], rtol, given)
        if _has_rule(coupling, point) and (
            error := max(float(_by_differences(coupling, at, index)) for at in (point, near))
        ):
            message = (
                f"autodiff does not match differences of the value (relative error {error:.2g})"
            )
            findings[gradient] = Finding(
                False, f"{message}: check the custom derivative rule", error
            )
        findings[constant] = _judge_constant(found, rtol)
    return findings


def _has_rule(coupling: BaseCoupling, point: Blocks) -> bool:
    """Whether autodiff meets a rule that someone wrote, and so cannot be the judge alone."""
    return isinstance(coupling, Coupling) and differences.has_own_rule(
        coupling, point, "vjp", "jvp"
    )


@functools.partial(jax.jit, static_argnames="index")
@jax.default_matmul_precision("highest")
def _by_differences(coupling: BaseCoupling, point: Blocks, index: int) -> Array | float:
    def along(block: PyTree) -> Array:
        return coupling.value(*((block, point[1]) if index == 0 else (point[0], block)))

    if not trees.size(point[index]):
        return 0.0
    return differences.mismatch(along, jax.grad(along)(point[index]), point[index])


def _nearby(problem: Problem, point: Any) -> Any:
    """A random feasible point whose entries keep their signs and sizes; zeros become positive."""
    rng = np.random.default_rng(1)

    def move(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        typical = norm(leaf) / max(leaf.size, 1) ** 0.5 or 1.0
        change = rng.uniform(-_NEARBY, _NEARBY, leaf.shape)
        return np.where(leaf == 0, typical * np.abs(change), leaf * (1 + change)).astype(leaf.dtype)

    moved = jax.device_put(jax.tree.map(move, point))
    return tuple(feasible(problem, (0, 1), i, Block(moved[i])).value for i in (0, 1))


def _malformed(coupling: BaseCoupling, point: Any, index: int) -> tuple[str, str] | None:
    """The part that cannot even be compared, and why."""
    gradient, constant = f"grad_{'xy'[index]}", f"lipschitz_{'xy'[index]}"
    stages = [(gradient, coupling)]
    if getattr(coupling, constant, None) is not None:
        stages = [(gradient, coupling.replace(**{constant: None})), (constant, coupling)]
    for name, part in stages:
        try:
            slope = jax.eval_shape(lambda c, at: claimed_slope(c, at, index), part, point)
        except (TypeError, ValueError) as error:
            hint = "; is an operand transposed?" if "dimension" in str(error) else ""
            return name, f"raises {type(error).__name__}: {str(error).partition(chr(10))[0]}{hint}"
    found, wanted = (jax.tree.map(np.shape, tree) for tree in (slope.gradient, point[index]))
    if found != wanted:
        flipped = jax.tree.map(lambda leaf: leaf.shape[::-1], slope.gradient) == wanted
        return gradient, f"{'is transposed: it ' * flipped}has shape {found}, not {wanted}"
    if slope.lipschitz is not None and slope.lipschitz.shape:
        return constant, f"must be one number, but has shape {slope.lipschitz.shape}"
    return None


def _judge_gradient(
    found: list[Measurement], names: list[str], rtol: float, given: bool
) -> Finding:
    if not found[0].is_finite:
        return Finding(False, "has nothing to match: jax.grad of H is NaN or Inf at this point")
    if not given:
        return Finding(True, "not given: solvers use autodiff")
    # Of the failures, the one furthest above rounding shows the cause best.
    worst, verdict, errors = 1.0, None, [0.0]
    for at in filter(lambda m: m.is_finite, found):
        for name, claimed, true, rounding in zip(names, *at[:3], strict=True):
            where = name and f"in {name}, "
            if not np.isfinite(claimed).all():
                return Finding(False, f"{where}holds NaN or Inf where jax.grad is finite")
            gap, size = norm(claimed - true), norm(true)
            allowed = max(rtol * size + rounding, 1e-300)
            if gap / allowed > worst:
                worst, error = gap / allowed, gap / size if size else np.inf
                cause = _cause(claimed, true, allowed)
                verdict = Finding(False, f"{where}{cause} (relative error {error:.2g})", error)
            if size > 100 * rounding:
                errors.append(gap / size)
    if verdict is None and len(errors) == 1:
        return Finding(True, "matches jax.grad, but both are near zero here: try another point")
    error = max(errors)
    return verdict or Finding(True, f"matches jax.grad (relative error {error:.2g})", error)


def _cause(claimed: np.ndarray, true: np.ndarray, allowed: float) -> str:
    if not true.any():
        return "should be zero"
    if not claimed.any():
        return "is zero, but should not be"
    candidates = [("", claimed)]
    if claimed.ndim == 2 and claimed.shape == claimed.T.shape:
        candidates.append(("is transposed", claimed.T))
    for turned, candidate in candidates:
        factor = np.vdot(candidate, true) / norm(true) ** 2
        if norm(candidate - factor * true) <= allowed * abs(factor):
            causes = [turned, "has the wrong sign" * bool(factor < 0)]
            if abs(abs(factor) - 1) * norm(true) > allowed or not any(causes):
                causes.append(f"has the wrong scale: {abs(factor):.6g} times the true gradient")
            return " and ".join(filter(None, causes))
    return "points another way: look for a missing term or a transposed operand"


def _judge_constant(found: list[Measurement], rtol: float) -> Finding:
    first = found[0].lipschitz
    if first is None:
        return Finding(True, "not given: solvers backtrack")
    # A constant that ignores the other block may have been worked out for its given value.
    relevant = found[:2] + [at for at in found[2:] if at.lipschitz != first]
    pairs = [(at.lipschitz or 0.0, at.curvature) for at in relevant if np.isfinite(at.curvature)]
    for claimed in (first, *(claimed for claimed, _ in pairs)):
        if not 0 <= claimed < np.inf:
            return Finding(False, f"must be finite and not negative, but is {claimed:g}")
    if not pairs:
        return Finding(False, "has nothing to match: the Hessian is NaN or Inf")
    ratios = [true / claimed if claimed else np.inf if true else 0.0 for claimed, true in pairs]
    ratio = max(ratios)
    claimed, true = pairs[next(i for i, r in enumerate(ratios) if r * (1 + rtol) >= ratio)]
    if ratio > 1 + rtol:
        message = f"is too small: {claimed:.6g}, but the curvature reaches {true:.6g}"
        return Finding(False, message, ratio - 1)
    loose = "; a smaller constant may give longer steps" if 0 < ratio < 0.1 else ""
    message = f"{claimed:.6g} covers the curvature found, {true:.6g}{loose}"
    return Finding(True, message, max(ratio - 1, 0.0))
