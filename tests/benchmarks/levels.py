"""The tables of docs/results.md on counts, uncertainties, pure parts and whole jobs."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.decomposition import NMF
from sklearn.metrics import normalized_mutual_info_score

import binno_jax as bj
from tests import cases, real
from tests.benchmarks.measure import header, row, timed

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


def fills():
    header("table", "`fill`", "its own estimate", "`IterativeImputer`", "column means", "seconds")
    for name in ("glass", "sonar", "metabolites", "air", "metro", "senate"):
        table, error = cases.a_fifth_hidden(name)
        seconds, (filled, report) = timed(partial(bj.fill, table, report=True))
        others = cases.by_chained_regressions(table), np.nanmean(table, 0)
        row(name, error(filled), report.error, *map(error, others), seconds)
