"""`factorize` and `rank_sweep` take a method instance."""

import numpy as np

import binno_jax as bj
from binno_jax import methods

RNG = np.random.default_rng(0)
M, X0, Y0 = RNG.normal(size=(7, 5)), RNG.normal(size=(7, 2)), RNG.normal(size=(2, 5))
MODEL = bj.RMC(0.0, 0.0, 0.2, 0.2)


class Lower(methods.Method):
    """PALM, with a memory in X's shape."""

    length: float

    def init(self, problem, x, y):
        assert len(x) == 7 and y.shape[1] == 5 and x.shape[1] == len(y)
        return {"last": x}

    def step(self, problem, x, y, memory):
        return *methods.proposals(problem, x, y, self.length)[1], {"last": x}


def palm(x, y, count):
    def shrunk(v):
        return np.sign(v) * np.maximum(np.abs(v) - 0.2 * 0.05, 0)

    for _ in range(count):
        x = shrunk(x - 0.05 * (x @ y - M) @ y.T)
        y = shrunk(y - 0.05 * x.T @ (x @ y - M))
    return x


def test_settings_and_a_users_method_that_is_saved_and_continued(tmp_path):
    options = {"model": MODEL, "max_iter": 4, "certify": False}
    for method in (methods.PALM(0.05), Lower(0.05)):
        fit = bj.factorize(M, 2, method=method, init=(X0, Y0), **options)
        np.testing.assert_allclose(fit.x, palm(X0, Y0, 4), atol=1e-5)
    bj.io.save_fit(tmp_path / "fit.npz", fit)
    state = bj.io.load_fit(tmp_path / "fit.npz").state
    more = bj.factorize(M, 2, method=method, state=state, **options)
    np.testing.assert_allclose(more.x, palm(X0, Y0, 8), atol=1e-5)


def test_a_sweep_takes_a_users_method():
    options = {"model": MODEL, "method": Lower(0.05), "max_iter": 4}
    sweep = bj.rank_sweep(M, [1, 2], n_init=2, held_out=False, **options)
    start = bj.factorize(M, 1, key=sweep.keys[sweep.best_member[0]], **options | {"max_iter": 0})
    np.testing.assert_allclose(sweep.best[1].x, palm(start.x, start.y, 4), atol=1e-5)
    assert sweep.method == "Lower"
