"""Quality and time beside other packages."""

import warnings
from functools import partial

import numpy as np
import pyproximal
from pyproximal.optimization.palm import PALM, iPALM
from pyproximal.utils.bilinear import LowRankFactorizedMatrix
from pyrpca import rpca_pcp_ialm
from sklearn.decomposition import NMF, MiniBatchSparsePCA, SparsePCA

import binno_jax as bj
from binno_jax.datasets import moving_square
from binno_jax.io import read_frames
from tests.benchmarks.measure import clips, fastest, header, row, timed, times
from tests.support import recovery, reference

warnings.simplefilter("ignore")


def sparse_pca(kind, matrix, rank, alpha):
    # Its components are the sparse factor, so the transpose makes them X.
    return kind(rank, alpha=alpha, method="cd", random_state=0).fit(matrix.T).components_.T


def palm(solver, matrix, x0, y0, weight):
    coupling = LowRankFactorizedMatrix(x0.copy(), y0.copy(), matrix.ravel())
    penalty = pyproximal.L1(sigma=weight)
    options = {"a": (0.5, 0.5)} if solver is iPALM else {}
    x, _ = solver(coupling, penalty, penalty, x0.ravel(), y0.ravel(), niter=1000, **options)
    return x.reshape(x0.shape)


def nmf(matrix, rank, alpha):
    return NMF(rank, alpha_W=alpha, l1_ratio=1.0, max_iter=1000, random_state=0).fit_transform(
        matrix
    )


def best_setting(run, settings, truth):
    """The fastest setting that reaches match 0.99, or else the one that comes nearest."""
    trials = [(*timed(partial(run, setting)), setting) for setting in settings]
    scored = [(min(recovery(x, truth)[0], 0.99), -seconds, s, x) for seconds, x, s in trials]
    return max(scored, key=lambda trial: trial[:2])[2:]


def compare(name, run, peers, truth):
    x = run().x
    row(name, "**`factorize`**", "none", *recovery(x, truth), 1e3 * fastest(run, rounds=20)[0], "")
    for label, (peer, settings) in peers.items():
        setting, x = best_setting(peer, settings, truth)
        theirs, *warm = fastest(partial(peer, setting), run, run, run, rounds=3)
        row("", label, setting, *recovery(x, truth), 1e3 * theirs, times(theirs / min(warm)))


def factors():
    header("input", "method", "weight", "match", "support F1", "ms", "slower by")
    for rank in (5, 15):
        data = reference(f"planted-{rank}")
        matrix, start, weights = data["M"], (data["x0"], data["y0"]), (0.1, 0.3, 0.5, 1.0, 2.0)
        peers = {
            "SparsePCA": (partial(sparse_pca, SparsePCA, matrix, rank), weights),
            "MiniBatchSparsePCA": (partial(sparse_pca, MiniBatchSparsePCA, matrix, rank), weights),
            "PyProximal PALM": (partial(palm, PALM, matrix, *start), weights),
            "PyProximal iPALM": (partial(palm, iPALM, matrix, *start), weights),
        }
        compare(f"planted-{rank}", partial(bj.factorize, matrix, rank), peers, data["x_true"])
    x, y = np.abs(data["x_true"]), np.abs(data["y_true"])
    matrix = np.abs(x @ y + 0.01 * np.random.default_rng(0).standard_normal(matrix.shape))
    peers = {"NMF": (partial(nmf, matrix, 15), (0.0, 1e-3, 1e-2))}
    compare("nonnegative, rank 15", partial(bj.factorize, matrix, 15, nonnegative=True), peers, x)


def pursuit(frames):
    matrix = frames.reshape(len(frames), -1).T / 255
    background = rpca_pcp_ialm(matrix, max(matrix.shape) ** -0.5, verbose=False)[0]
    return 255 * background.T.reshape(frames.shape)


def f1(mask, truth):
    return 2 * (mask & truth).sum() / (mask.sum() + truth.sum())


def video():
    header("clip", "pyrpca, s", "`separate` cold, s", "warm, s", "speed-up")
    for path in clips("escalator.avi", "shop.avi"):
        frames = read_frames(path).frames
        cold, theirs = (timed(partial(method, frames))[0] for method in (bj.separate, pursuit))
        warm = fastest(partial(bj.separate, frames), rounds=3)[0]
        row(path.name, theirs, cold, warm, times(theirs / warm))
    print()
    header(
        "moving square",
        "mask F1: ours",
        "pyrpca, best threshold",
        "background RMSE: ours",
        "pyrpca",
    )
    for noise, size in [(0.01, 10), (0.03, 20)]:
        frames, background, mask = moving_square(80, shape=(64, 64), size=size, noise=noise)
        parts, theirs = bj.separate(frames), pursuit(frames)
        best = max(f1(np.abs(frames - theirs) > cut, mask) for cut in range(2, 80, 2))
        errors = (
            np.sqrt(np.mean((np.asarray(b, float) - background) ** 2))
            for b in (parts.background, theirs)
        )
        row(f"side {size}, noise {noise}", f1(np.asarray(parts.mask), mask), best, *errors)
