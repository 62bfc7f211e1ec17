"""The tables of docs/results.md on counts, uncertainties, pure parts and whole jobs."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import nnls
from sklearn.decomposition import NMF, FastICA
from sklearn.metrics import normalized_mutual_info_score

import binno_jax as bj
from tests import cases, real
from tests.benchmarks.measure import header, row, timed
from tests.support import kaiser_varimax, recovery

warnings.simplefilter("ignore")


def deviance(matrix, x, y):
    cells, x, y = scipy.sparse.coo_array(matrix), x.astype(float), y.astype(float)
    rates = np.einsum("ij,ij->i", x[cells.row], y.T[cells.col]).clip(1e-30)
    return cells.data @ (np.log(cells.data / rates) - 1) + x.sum(0) @ y.sum(1)


def by_nmf(matrix, rank, **options):
    model = NMF(rank, random_state=0, **options)
    return model.fit_transform(matrix), model.components_


def by_us(matrix, rank, **options):
    fit = bj.factorize(matrix, rank, **options)
    return np.asarray(fit.x), np.asarray(fit.y)


def counts():
    header("data", "rank", "deviance ÷ NMF's", "warm time ÷ NMF's", "agreement: ours", "NMF")
    for name in ("tr11", "k1b", "classic3", "pbmc", "cell_lines", "pancreas", "melanoma"):
        data = real.load(name, raw=True)
        rank = len(data.parts) if hasattr(data, "parts") else len(set(data.labels))
        ours = partial(by_us, data.M, rank, loss="poisson")
        ours()
        theirs = partial(by_nmf, data.M, rank, beta_loss="kullback-leibler", solver="mu")
        times, fits = zip(*map(timed, (ours, theirs)), strict=True)
        if hasattr(data, "parts"):
            scores = [np.cos(np.radians(real.angles(y, data.parts))).mean() for _, y in fits]
        else:
            groups = ((x * y.sum(1)).argmax(1) for x, y in fits)
            scores = [normalized_mutual_info_score(data.labels, group) for group in groups]
        ratio = deviance(data.M, *fits[0]) / deviance(data.M, *fits[1])
        row(name, rank, f"{ratio:.3f}", times[0] / times[1], *scores)


def levels():
    header("data", "rank", "Q with `uncertainty=`", "Q of NMF")
    for name, rank in (("batonrouge", 6), ("baltimore", 7)):
        data = real.load(name)
        ours = by_us(data.M, rank, nonnegative=True, uncertainty=data.uncertainty)
        misses = (
            (x @ y - data.M) / data.uncertainty for x, y in (ours, by_nmf(data.M.clip(0), rank))
        )
        row(name, rank, *(f"{np.sum(miss**2):,.0f}" for miss in misses))
    print()
    header("data", '`"pure"`', '`"sparse"`', "NMF")
    for name in ("samson", "jasper", "raman"):
        data = real.load(name)
        rank = len(data.parts)
        fits = [by_us(data.M, rank, nonnegative=True, prefer=p) for p in ("pure", "sparse")]
        fits.append(by_nmf(data.M.clip(0), rank))
        row(name, *(f"{real.angles(y, data.parts).mean():.1f}°" for _, y in fits))
    print()
    header("measure", "`factorize`", "peer")
    known_signatures()
    functions()


def known_signatures():
    data = real.load("pancreas")
    ours = by_us(data.M, 11, loss="poisson", known=data.parts)[0]
    theirs = np.array([nnls(data.parts.T, counts)[0] for counts in data.M])
    misses = (abs(x - data.amounts).sum() / data.amounts.sum() for x in (ours, theirs))
    row("pancreas, `known=`: miss in the amounts, beside NNLS", *(f"{v:.1%}" for v in misses))


def functions():
    answers = real.load("bfi").M
    varimax = lambda x, y: -jnp.sum(jnp.var(y**2, axis=1))  # noqa: E731
    x, y = by_us(answers, 5, mask=np.isfinite(answers), center="columns", prefer=varimax)
    row(
        "bfi, varimax: cosine with Kaiser's", f"{recovery(y.T, kaiser_varimax(x @ y, 5))[0]:.6f}", 1
    )
    independent, scores = lambda x, y: jnp.mean(jnp.logaddexp(x, -x)), []
    for rng in map(np.random.default_rng, range(10)):
        sources = rng.laplace(size=(2000, 4))
        mixed = sources @ rng.normal(size=(4, 10)) + 0.05 * rng.normal(size=(2000, 10))
        ours = by_us(mixed, 4, center="columns", prefer=independent)[0]
        theirs = FastICA(4, random_state=0).fit_transform(mixed)
        scores.append([recovery(found, sources)[0] for found in (ours, theirs)])
    row("Laplace sources: cosine, beside `FastICA`", *(f"{v:.4f}" for v in np.mean(scores, 0)))


def fills():
    header("table", "`fill`", "its own estimate", "`IterativeImputer`", "column means", "seconds")
    for name in ("glass", "sonar", "metabolites", "air", "metro", "senate"):
        table, error = cases.a_fifth_hidden(name)
        seconds, (filled, report) = timed(partial(bj.fill, table, categories=False, report=True))
        others = cases.by_chained_regressions(table), np.nanmean(table, 0)
        row(name, error(filled), report.error, *map(error, others), seconds)
