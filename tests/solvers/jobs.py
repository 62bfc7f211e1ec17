"""Hyperparameter problems: a validation loss over the solution of a training problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import binno_jax as bj
from binno_jax import prox

ZERO = prox.Zero()
FREE = ZERO, ZERO


class Job(NamedTuple):
    """Minimise training(x, θ, item) + l1(θ)·‖x‖₁ for each item, and judge by validation(x)."""

    training: Callable
    validation: Callable
    theta: Any
    start: Any
    l1: Callable | None = None
    items: Any = None

    def problem(self, theta, item=None):
        lower = ZERO if self.l1 is None else prox.L1(self.l1(theta))
        return bj.Problem(lambda x, y: self.training(x, theta, item), FREE, (lower, ZERO))


def regression(seed=0):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((200, 300))
    b = a[:, :10] @ rng.standard_normal(10) + rng.standard_normal(200)
    return a[:100], b[:100], a[100:], b[100:]


def lasso(seed=0):
    a, b, v, w = regression(seed)
    return Job(
        lambda x, theta, _: jnp.mean((a @ x - b) ** 2) / 2,
        lambda x: jnp.mean((v @ x - w) ** 2),
        np.log(0.1),
        np.zeros(300),
        jnp.exp,
    )


def entropy(images, labels, x):
    return -jnp.sum(np.eye(10)[labels] * jax.nn.log_softmax(images @ x), axis=1)


def mislabelled():
    """Digits: 700 to train on, half of them with random labels; and which labels are wrong."""
    images, truth = datasets.load_digits(return_X_y=True)
    labels = truth.copy()
    labels[:700:2] = np.random.default_rng(0).integers(0, 10, 350)
    return images / 16, labels, (labels != truth)[:700]


def digits():
    images, labels, _ = mislabelled()

    def training(x, theta, _):
        losses = entropy(images[:700], labels[:700], x)
        return jnp.mean(jax.nn.sigmoid(theta) * losses) + 1e-3 * jnp.sum(x**2)

    def validation(x):
        return entropy(images[700:1200], labels[700:1200], x).mean()

    return Job(training, validation, np.zeros(700), np.zeros((64, 10)))


def signals():
    """24 piecewise constant signals of 64 points, and the same with noise."""
    rng = np.random.default_rng(0)
    clean = np.cumsum(rng.standard_normal((24, 64)) * (rng.random((24, 64)) < 0.08), axis=1)
    return clean, clean + 0.3 * rng.standard_normal(clean.shape)


def denoising():
    clean, noisy = signals()

    def training(x, taps, signal):
        filtered = taps[0] * x[..., :-2] + taps[1] * x[..., 1:-1] + taps[2] * x[..., 2:]
        return jnp.sum((x - signal) ** 2) / 2 + jnp.sum(jnp.sqrt(filtered**2 + 0.05**2))

    taps = np.array([0.2, -0.3, 0.1])
    return Job(training, lambda x: jnp.mean((x - clean) ** 2), taps, np.zeros(64), items=noisy)


def network():
    """A tanh network of 10 inputs and 16 units, with 192 parameters."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((400, 10))
    b = np.sin(a[:, 0]) + a[:, 1] * a[:, 2] / 2 + 0.1 * rng.standard_normal(400)

    def misfit(rows, x):
        return jnp.mean((jnp.tanh(a[rows] @ x["w"] + x["b"]) @ x["v"] - b[rows]) ** 2)

    def training(x, theta, _):
        return misfit(slice(200), x) + jnp.exp(theta) * sum(jnp.sum(p**2) for p in x.values())

    shapes = {"w": (10, 16), "b": 16, "v": 16}
    start = {name: 0.3 * rng.standard_normal(shape) for name, shape in shapes.items()}
    return Job(training, lambda x: misfit(slice(200, 400), x), np.log(3e-3), start)


JOBS = [lasso, digits, denoising, network]
