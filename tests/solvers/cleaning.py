"""Data cleaning: the gradient of a validation loss in the training samples' weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.ndimage import zoom
from sklearn.datasets import load_digits

import binno_jax as bj
from tests.solvers.exact import ZERO

RIDGE = 1e-3


def samples(side, count=1000):
    """Digits enlarged to side×side: training images, 30% of them mislabelled, and validation ones."""
    digits, rng = load_digits(), np.random.default_rng(0)
    images = zoom(digits.images / 16, (1, side / 8, side / 8), order=1).reshape(-1, side * side)
    labels = np.where(rng.random(count) < 0.3, rng.integers(0, 10, count), digits.target[:count])
    classes = np.eye(10)
    return (images[:count], classes[labels]), (images[-500:], classes[digits.target[-500:]])


def losses(images, labels, x):
    return -jnp.sum(labels * jax.nn.log_softmax(images @ x), axis=1)


def training_loss(training, weights, x, y):
    return jnp.mean(weights * losses(*training, x)) + RIDGE / 2 * jnp.sum(x**2)


def validation_loss(weights, training, validation):
    problem = bj.Problem(Partial(training_loss, training, weights), (ZERO, ZERO), (ZERO, ZERO))
    start = jnp.zeros((training[0].shape[1], 10))
    result = bj.solve(problem, start, None, method="auto", history=False)
    return jnp.mean(losses(*validation, result.x))
