import jax
import numpy as np
import pytest

from binno_jax._core import versions
from binno_jax.baselines import nsa
from tests.baselines import numpy_nsa
from tests.support import reference

RNG = np.random.default_rng(0)
LOW = RNG.standard_normal((100, 3)) @ RNG.standard_normal((3, 80))
SPIKES = (RNG.random(LOW.shape) < 0.05) * RNG.choice([-10.0, 10.0], LOW.shape)
NOISY = LOW + SPIKES + 0.1 * RNG.standard_normal(LOW.shape)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def radius(matrix, noise):
    k = min(matrix.shape)
    return noise * np.sqrt(k + np.sqrt(8 * k))


def objective(low_rank, sparse):
    return np.linalg.norm(low_rank, "nuc") + np.abs(sparse).sum() / np.sqrt(max(sparse.shape))


def chambolle_pock(matrix, noise, steps):
    """The same convex problem by another method: L, and a lower bound on the optimal value."""
    weight, delta = max(matrix.shape) ** -0.5, radius(matrix, noise)
    primal_step, dual_step = 5.0, 0.099
    low = sparse = dual = np.zeros_like(matrix)
    for _ in range(steps):
        before = low + sparse
        u, s, vt = np.linalg.svd(low + primal_step * dual, full_matrices=False)
        low = (u * np.maximum(s - primal_step, 0)) @ vt
        sparse = sparse + primal_step * dual
        sparse = np.sign(sparse) * np.maximum(np.abs(sparse) - primal_step * weight, 0)
        dual = dual + dual_step * (matrix - 2 * (low + sparse) + before)
        dual = dual * max(0, 1 - dual_step * delta / np.linalg.norm(dual))
    dual = dual / max(np.linalg.norm(dual, 2), np.abs(dual).max() / weight)
    return low, np.vdot(dual, matrix) - delta * np.linalg.norm(dual)


@pytest.fixture(scope="module")
def optimum():
    matrix = reference("trace-synthetic")["M"]
    return matrix, *chambolle_pock(matrix, 1.0, 200)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with versions.enable_x64(request.param == "float64"):
        yield request.param


def test_it_reaches_the_optimum_of_the_convex_problem(dtype, optimum):
    matrix, low_rank, bound = optimum
    parts = nsa(matrix, 1.0)
    assert parts.converged and parts.low_rank.dtype == parts.sparse.dtype == dtype
    misfit = np.linalg.norm(parts.low_rank + parts.sparse - matrix)
    assert misfit == pytest.approx(radius(matrix, 1.0), rel=1e-4)
    assert objective(parts.low_rank, parts.sparse) == pytest.approx(bound, rel=1e-3)
    # The optimum is flat, and the growing penalty freezes L a little short of it.
    assert distance(parts.reconstruct(), low_rank) < 0.05


def test_it_follows_the_same_iteration_in_numpy(dtype):
    matrix = reference("trace-synthetic")["M"]
    low_rank = nsa(matrix, 1.0).low_rank
    assert distance(low_rank, numpy_nsa.nsa(matrix)[0]) < 1e-3
    assert distance(low_rank, matrix) == pytest.approx(0.3259, rel=0.02)  # the paper's figure


def test_the_error_seen_in_octave_comes_from_a_second_root(optimum):
    matrix, _, bound = optimum
    low_rank, sparse = numpy_nsa.nsa(matrix, add_negative_root=True)
    assert distance(low_rank, matrix) == pytest.approx(0.1732, abs=5e-5)
    assert objective(low_rank, sparse) > 1.03 * bound


def test_so_do_octaves_figures_on_a_real_clip(data_dir):
    with np.load(data_dir / "demo-corrupted.npz") as data:
        matrix, clean = data["M"], data["clean"]
    low_rank, sparse = numpy_nsa.nsa(matrix, add_negative_root=True)
    assert distance(low_rank, matrix) == pytest.approx(0.0773, abs=5e-5)
    assert -10 * np.log10(np.mean((low_rank - clean) ** 2)) == pytest.approx(35.60, abs=5e-3)
    assert objective(low_rank, sparse) > 1.03 * objective(*nsa(matrix, 1.0)[:2])


def test_without_noise_it_recovers_both_parts(dtype):
    parts = nsa(LOW + SPIKES, 0.0)
    assert parts.converged
    tolerance = 1e-4 if dtype == "float32" else 1e-8
    assert distance(parts.low_rank, LOW) < tolerance
    assert distance(parts.sparse, SPIKES) < tolerance


def test_it_does_not_stop_while_the_parts_miss_the_matrix():
    # One dominant component: L settles on it, and S stays zero for several steps.
    matrix = 1 + 0.02 * LOW
    parts = nsa(matrix, 0.0)
    assert parts.converged
    assert distance(parts.low_rank + parts.sparse, matrix) < 1e-4


@pytest.mark.parametrize("share", [0.001, 0.5, 0.99])
def test_the_misfit_uses_up_the_allowance(share):
    noise = share * np.linalg.norm(NOISY) / radius(NOISY, 1.0)
    parts = nsa(NOISY, noise)
    assert parts.converged
    assert distance(parts.low_rank + parts.sparse, NOISY) == pytest.approx(share, rel=0.005)


@pytest.mark.parametrize(("matrix", "noise"), [(NOISY, 100.0), (0 * NOISY, 0.0)])
def test_a_matrix_within_the_allowance_splits_into_zeros(matrix, noise):
    parts = nsa(matrix, noise, truncate=True)
    assert parts.converged
    np.testing.assert_array_equal([parts.low_rank, parts.sparse], 0)


def test_truncation_drops_the_directions_that_fit_noise():
    whole = np.asarray(nsa(NOISY, 0.1).low_rank)
    u, s, vt = np.linalg.svd(whole, full_matrices=False)
    assert s[3] > 0.1
    cut = nsa(NOISY, 0.1, truncate=True).low_rank
    assert distance(cut, (u[:, :3] * s[:3]) @ vt[:3]) < 1e-5


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_parts_scale_with_the_matrix(scale):
    scaled = np.asarray(nsa(scale * NOISY, scale).low_rank, float)
    assert distance(scaled / scale, nsa(NOISY, 1.0).low_rank) < 1e-4


def test_running_out_of_iterations_is_reported():
    parts = nsa(NOISY, max_iter=3)
    assert (parts.n_iter, parts.converged) == (3, False)


def test_a_bad_member_of_a_batch_spoils_only_itself():
    batch = np.stack([NOISY, NOISY, np.where(SPIKES > 0, np.inf, NOISY), NOISY])
    parts = jax.jit(jax.vmap(nsa))(batch, np.array([1.0, 0.1, 1.0, np.nan]))
    for index, noise in enumerate([1.0, 0.1]):
        assert distance(parts.low_rank[index], nsa(NOISY, noise).low_rank) < 1e-4
    assert np.isnan(parts.low_rank[2:]).all() and np.isnan(parts.sparse[2:]).all()
    assert parts.converged.tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"matrix": NOISY * np.nan}, "NaN"),
        ({"noise": -1.0}, "noise"),
        ({"noise": np.nan}, "noise"),
        ({"max_iter": -1}, "max_iter"),
        ({"tol": -1.0}, "tol"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        nsa(**{"matrix": NOISY, **changes})


def test_a_real_clip_falls_within_the_papers_spread(data_dir):
    with np.load(data_dir / "demo-corrupted.npz") as data:
        matrix, clean = data["M"], data["clean"]
    low_rank = nsa(matrix, 1.0).low_rank
    # The paper's mean and standard deviation over its 254 clips.
    assert distance(low_rank, matrix) == pytest.approx(0.0982, abs=0.0094)
    assert -10 * np.log10(np.mean((low_rank - clean) ** 2)) == pytest.approx(28.43, abs=1.53)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_by_default_it_recovers_the_low_rank_part_in_any_unit(unit):
    assert distance(np.asarray(nsa(unit * (LOW + SPIKES)).low_rank, float) / unit, LOW) < 1e-3
