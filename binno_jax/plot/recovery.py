"""The demo's picture: a planted factor, and what each method makes of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from binno_jax.plot.figure import heatmap, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def recovery(truth: np.ndarray, runs: dict[str, tuple[np.ndarray, dict[str, Any]]]) -> Figure:
    """A row for the planted X, and for each run's (X aligned with it, scores).

    Args:
        truth: the planted X.
        runs: by title.
    """
    figure, axes = new_figure(len(runs) + 1, 2, 1.1 * (len(runs) + 1) + 0.4)
    rows = [("Planted", truth, "")]
    for title, (x, scores) in runs.items():
        facts = "match {match:.3f}, lower gap {lower_gap:.1%}".format(**scores)
        rows.append((title[0].upper() + title[1:], x, facts))
    limit = float(np.quantile(np.abs(truth[truth != 0]), 0.9))
    for (values, pattern), (title, x, facts) in zip(axes, rows, strict=True):
        heatmap(values, x.T, limit)
        values.set_title(title, loc="left", fontsize=11, fontweight="bold")
        # On a log scale with a grey floor, only an exact zero is white.
        sizes = np.where(x.T == 0, np.nan, np.log10(np.maximum(np.abs(x.T) / limit, 1e-3)))
        pattern.imshow(sizes, cmap="Greys", vmin=-4.2, vmax=0.3, aspect="auto")
        zeros = f"{np.mean(x == 0):.0%} exact zeros"
        pattern.set_title(", ".join(filter(None, [zeros, facts])), loc="left", fontsize=10)
        for axis in (values, pattern):
            axis.set(xticks=[], yticks=[])
    axes[-1, 0].set_xlabel("the components of X: red is positive, blue negative")
    axes[-1, 1].set_xlabel("their sizes on a log scale: white is exactly zero")
    figure.suptitle("Recovering a sparse factor X from XY + noise", fontsize=13)
    return figure
