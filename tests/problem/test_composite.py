"""`Composite`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import logistic_data

FEATURES, LABELS, FIT = logistic_data(200)


def loss(scores, *_):
    return jnp.sum(jax.nn.softplus(scores) - LABELS * scores)


LOGISTIC = jaxcg.Composite(lambda w: FEATURES @ w, loss)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["hhsfr", "auto", jaxcg.Method.published("ccomb")], ids=["hhsfr", "auto", "published"]
)
def test_fits_and_confirms_on_the_true_gradient(method):
    result = jaxcg.minimize(LOGISTIC, np.zeros(4), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, FIT, atol=1e-6)
    np.testing.assert_allclose(result.jac, jax.grad(LOGISTIC)(result.x), atol=1e-13)


def test_an_iteration_takes_one_product_and_one_transpose():
    calls = []

    def product(matrix):
        def on_host(v):
            calls.append(matrix.shape)
            return matrix @ np.asarray(v)

        return lambda _, v: jax.pure_callback(
            on_host, jax.ShapeDtypeStruct(matrix.shape[:1], float), v
        )

    @jax.custom_jvp
    def linear(w):
        return jax.custom_derivatives.linear_call(product(FEATURES), product(FEATURES.T), (), w)

    linear.defjvp(lambda x, dx: (linear(*x), linear.fun(*dx)))
    result = jaxcg.minimize(jaxcg.Composite(linear, loss), np.zeros(4), method="hhsfr", tol=1e-6)
    assert result.success
    # One more of each at the start, and one to confirm.
    assert calls.count(FEATURES.shape) == calls.count(FEATURES.T.shape) == result.nit + 2


def test_offset_arguments_and_many_starts():
    objective = jaxcg.Composite(
        lambda w, shift: {"scores": FEATURES @ (w - shift)}, lambda z, *_: loss(z["scores"])
    )
    found = jaxcg.multistart(objective, 3 * np.eye(4), 2.0, batch_size=3)
    np.testing.assert_allclose(found.results.x, np.tile(FIT + 2, (4, 1)), atol=1e-8)


def test_with_bounds_it_is_an_ordinary_objective():
    result = jaxcg.minimize(LOGISTIC, np.zeros(4), bounds=(-10, 10))
    np.testing.assert_allclose(result.x, FIT, atol=1e-8)


@pytest.mark.usefixtures("float32")
def test_drift_over_a_long_float32_solve_does_not_fake_a_success():
    matrix = np.float32(
        np.random.default_rng(0).normal(size=(300, 100)) * np.geomspace(1, 0.01, 100)
    )
    observed = matrix.sum(axis=1)
    objective = jaxcg.Composite(lambda x: matrix @ x, lambda z, x: jnp.mean((z - observed) ** 2))
    result = jaxcg.minimize(objective, np.zeros(100), method="hhsfr", tol=2e-6)
    assert result.success
    assert result.nit > 100
    assert np.abs(jax.grad(objective)(result.x)).max() < 2.2e-6


@pytest.mark.parametrize("bent", [jnp.tanh, jnp.abs, jnp.square, jax.nn.relu, jnp.sort])
def test_a_map_that_is_not_linear_is_refused(bent):
    with pytest.raises(ValueError, match="not linear"):
        jaxcg.minimize(jaxcg.Composite(lambda w: FEATURES @ bent(w), loss), np.ones(4))
