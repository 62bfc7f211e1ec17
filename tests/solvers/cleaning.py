"""Data cleaning: the gradient of a validation loss in the training samples' weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.ndimage import zoom
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import log_softmax, softmax
from sklearn.datasets import load_digits

import binno_jax as bj
from tests.solvers.exact import ZERO

RIDGE = 1e-3


def samples(side, count=1000):
    """Digits enlarged to side×side: a training set, 30% mislabelled, and a validation set."""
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


def exact_gradient(weights, training, validation):
    """By L-BFGS and conjugate gradients in SciPy, in float64."""
    (images, labels), shape = training, (training[0].shape[1], 10)
    shares = weights[:, None] / len(weights)

    def loss(flat):
        logs = log_softmax(images @ flat.reshape(shape), axis=1)
        slope = images.T @ (shares * (np.exp(logs) - labels))
        return RIDGE / 2 * flat @ flat - np.sum(
            shares * labels * logs
        ), slope.ravel() + RIDGE * flat

    options = {"ftol": 0, "gtol": 1e-9}
    x = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options).x
    chances = softmax(images @ x.reshape(shape), axis=1)

    def hessian(flat):
        change = chances * (images @ flat.reshape(shape))
        change -= chances * change.sum(axis=1, keepdims=True)
        return (images.T @ (shares * change)).ravel() + RIDGE * flat

    misses = softmax(validation[0] @ x.reshape(shape), axis=1) - validation[1]
    slope = (validation[0].T @ misses).ravel() / len(misses)
    adjoint = cg(LinearOperator((x.size, x.size), hessian), slope, rtol=1e-8)[0].reshape(shape)
    return -np.sum((chances - labels) * (images @ adjoint), axis=1) / len(weights)
