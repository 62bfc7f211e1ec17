"""What each component of a fit amounts to, in numbers and in words."""

import jax.numpy as jnp
import numpy as np

from binno_jax._core.types import AnyArray, Labels

_LONGEST_LABEL = 40


class Text(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def shares(x: AnyArray, y: AnyArray) -> AnyArray:
    """The share of ‖xy‖² that each column of x explains beyond the columns before it."""
    xp = np if isinstance(x, np.ndarray) else jnp
    if not x.shape[-1]:
        return x.sum(-2)

    def unit(a: AnyArray) -> AnyArray:
        size = xp.abs(a).max((-2, -1), keepdims=True)
        return a / xp.where(size > 0, size, 1)

    # Gram–Schmidt: unlike a QR routine, it gives no direction to a column that adds none.
    rest, y, parts = unit(x), unit(y), []
    floors = (rest**2).sum(-2) * (32 * np.finfo(x.dtype).eps) ** 2
    for k in range(x.shape[-1]):
        column = rest[..., :1]
        square = (column**2).sum(-2, keepdims=True)
        fresh = square > floors[..., k, None, None]
        column = xp.where(fresh, column, 0) / xp.sqrt(xp.where(fresh, square, 1))
        along = column.swapaxes(-1, -2) @ rest
        parts.append(((along @ y[..., k:, :]) ** 2).sum((-2, -1)))
        rest = rest[..., 1:] - column * along[..., 1:]
    found = xp.stack(parts, -1)
    total = found.sum(-1, keepdims=True)
    return found / xp.where(total > 0, total, 1)


def _leading(loadings: np.ndarray, labels: Labels, top: int) -> str:
    order = np.argsort(-np.abs(loadings), kind="stable")[:top]
    return ", ".join(
        ("+" if loadings[i] > 0 else "-") + (f"[{i}]" if labels is None else _label_text(labels[i]))
        for i in order
        if loadings[i] != 0
    )


def _label_text(label: object) -> str:
    """A label on one line, with nothing in it that a terminal would act on."""
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def kept(y: np.ndarray) -> str:
    """How many components were kept; nothing if all were."""
    living = int(y.any(1).sum())
    return f"kept {living} of the {len(y)} components" if living < len(y) else ""


def table(
    x: np.ndarray, y: np.ndarray, explained: np.ndarray, labels: tuple[Labels, Labels], top: int
) -> str:
    """Two lines for each component. Components count from 1, and positions from 0."""
    (m, _), (_, n) = x.shape, y.shape
    width = len(f"{max(m, n)}/{max(m, n)}")
    lines = [f"component   share  {'nonzero':>{width + 8}}  leading"]
    for k, share in enumerate(explained):
        head = f"{k + 1:>9}  {share:>6.1%}"
        if not (x[:, k].any() and y[k].any()):
            lines.append(f"{head}  empty")
            continue
        for name, loadings, names in (("columns", y[k], labels[1]), ("rows", x[:, k], labels[0])):
            count = f"{np.count_nonzero(loadings)}/{len(loadings)}"
            lines.append(f"{head}  {count:>{width}} {name:<7}  {_leading(loadings, names, top)}")
            head = " " * len(head)
    lines.append(f"{'all':>9}  {explained.sum():>6.1%}  {kept(y)}".rstrip())
    return Text("\n".join(lines))
