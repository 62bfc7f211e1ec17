"""What each component of a fit amounts to, in words."""

import itertools
from typing import Any

import numpy as np

from binno_jax._core.types import Labels
from binno_jax.factorization.report import factors, variance

_LONGEST_LABEL, _MOST_PAIRS = 40, 5
_CORRELATED = 0.3  # about a tenth of the variance is shared: the usual bar for oblique factors


class Text(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def label_text(label: object, longest: int = _LONGEST_LABEL) -> str:
    """A label on one line, with nothing in it that a terminal would act on.

    Args:
        label: a row's or a column's.
        longest: the most characters to return.
    """
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= longest else text[: longest - 3] + "..."


def kept(y: np.ndarray) -> str:
    """How many components were kept; nothing if all were.

    Args:
        y: the fit's second factor.
    """
    living = int(y.any(1).sum())
    return f"kept {living} of the {len(y)} components" if living < len(y) else ""


def percent(share: float) -> str:
    """A share, with a digit more where it would be rounded to 100%.

    Args:
        share: from 0 to 1.
    """
    return f"{share:.2%}" if 0.9995 <= share < 0.99995 else f"{share:.1%}"


def whole(fit: Any) -> str:
    """What `fit.explained` are shares of.

    Args:
        fit: a `Fit`.
    """
    about_means = variance.is_of_variance(fit) or fit.column_offsets is not None
    return "variance" if about_means else "sum of squares"


def _leading(values: np.ndarray, labels: Labels, top: int, digits: int) -> str:
    return ", ".join(
        f"{f'[{i}]' if labels is None else label_text(labels[i])} ({values[i]:+.{digits}f})"
        for i in np.argsort(-np.abs(values), kind="stable")[:top]
        if values[i] != 0
    )


def _correlated(correlations: np.ndarray) -> list[str]:
    pairs = itertools.combinations(range(len(correlations)), 2)
    found = [pair for pair in pairs if abs(correlations[pair]) >= _CORRELATED]
    found.sort(key=lambda pair: -abs(correlations[pair]))
    listed = [f"{i + 1} and {j + 1} at {correlations[i, j]:+.2f}" for i, j in found[:_MOST_PAIRS]]
    listed += [f"and {len(found) - _MOST_PAIRS} more"] * (len(found) > _MOST_PAIRS)
    return [f"Factors correlate: {', '.join(listed)}"] * bool(found)


def table(fit: Any, top: int) -> str:
    """`Fit.summary`: two lines for each factor. Factors count from 1, and positions from 0.

    Args:
        fit: a `Fit`.
        top: how many columns, and how many rows, to name for each factor.
    """
    found, y = factors.of(fit), np.asarray(fit.y)
    longest = max(len(fit.x), y.shape[1])
    width = len(f"{longest}/{longest}")
    lines = [f"factor  component   share  {'nonzero':>{width + 8}}  leading, standardised"]
    for k, share in enumerate(found.shares):
        head = f"{k + 1:>6}  {found.signs[k] * (found.components[k] + 1):>+9}  {percent(share):>6}"
        sides = (
            ("columns", found.profiles, _leading(found.loadings[:, k], fit.column_labels, top, 2)),
            ("rows", found.scores, _leading(found.scores[:, k], fit.row_labels, top, 1)),
        )
        for name, values, leading in sides:
            count = f"{np.count_nonzero(values[:, k])}/{len(values)}"
            lines.append(f"{head}  {count:>{width}} {name:<7}  {leading}".rstrip())
            head = " " * len(head)
    total = f"{'all':>6}  {'':>9}  {percent(found.shares.sum()):>6}  of the {whole(fit)}"
    lines.append("; ".join(filter(None, [total, kept(y)])))
    return Text("\n".join(lines + _correlated(found.correlations)))
