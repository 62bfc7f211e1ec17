"""Warm fits beside scikit-learn's, each at three sizes and in a fresh process."""

import warnings

import numpy as np
import scipy.sparse
from sklearn.decomposition import NMF, TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer

import binno_jax as bj
from tests import real
from tests.benchmarks.footprint import peak
from tests.benchmarks.measure import fastest, fresh, header, row

warnings.simplefilter("ignore")


def drawn(matrix, times):
    """That many times the rows, drawn with replacement."""
    rows = matrix.shape[0]
    return (
        matrix if times == 1 else matrix[np.random.default_rng(0).choice(rows, int(times * rows))]
    )


def zipf(times):
    """Documents from thirty topics, over words whose frequencies follow Zipf's law."""
    rng, m, n = np.random.default_rng(0), int(2000 * times), int(40_000 * times)
    topics = rng.gamma(0.1, size=(30, n)) / np.arange(10, n + 10)
    documents = np.sort(rng.integers(m, size=120 * m))
    words = np.empty_like(documents)
    for k, topic in enumerate(topics):
        own = documents % 30 == k
        words[own] = rng.choice(n, own.sum(), p=topic / topic.sum())
    return scipy.sparse.coo_array((np.ones(len(words), "f4"), (documents, words)), (m, n)).tocsr()


def tf_idf(times):
    return drawn(TfidfTransformer().fit_transform(real.load("classic3").M).astype("f4"), times)


JOBS = {
    "words (tr11)": (lambda times: drawn(real.load("tr11").M, times), 15, False),
    "generated words": (zipf, 15, False),
    "nonnegative, tf-idf (classic3)": (tf_idf, 10, True),
    "nonnegative, spectra (raman)": (
        lambda times: drawn(abs(real.load("raman").M), times),
        6,
        True,
    ),
}


def one(job, times):
    make, rank, nonnegative = JOBS[job]
    matrix = make(times)
    peer = NMF(rank, random_state=0) if nonnegative else TruncatedSVD(rank, random_state=0)
    fit, memory = bj.factorize(matrix, rank, nonnegative=nonnegative), peak()
    x, y = peer.fit_transform(matrix).astype(float), peer.components_.astype(float)
    energy = (matrix.data if scipy.sparse.issparse(matrix) else matrix).astype(float).ravel()
    energy = energy @ energy
    error = np.sqrt(1 + (np.sum(x.T @ x * (y @ y.T)) - 2 * np.sum(matrix @ y.T * x)) / energy)
    ours, theirs = fastest(
        lambda: bj.factorize(matrix, rank, nonnegative=nonnegative),
        lambda: peer.fit_transform(matrix),
        rounds=2 if times > 1 else 5,
    )
    shape, errors = "{:,}×{:,}".format(*matrix.shape), f"{fit.error:.4f}, {error:.4f}"
    row(f"{job}, rank {rank}", shape, ours, theirs, ours / theirs, errors, memory)


def growth():
    header("job", "shape", "warm, s", "peer, s", "ratio", "errors: ours, the peer's", "peak GB")
    for job in JOBS:
        for times in (0.1, 1, 10):
            print(fresh(one, job, times), end="", flush=True)
