"""A `Composite` objective is solved exactly as the expression that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import logistic_data

FEATURES, LABELS, OPTIMUM = logistic_data(200)


def loss(scores, *_):
    return jnp.sum(jax.nn.softplus(scores) - LABELS * scores)


LOGISTIC = jaxcg.Composite(lambda w: FEATURES @ w, loss)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["hhsfr", "auto", jaxcg.Method.published("ccomb")], ids=["hhsfr", "auto", "published"]
)
def test_reaches_the_optimum_and_reports_the_true_gradient(method):
    result = jaxcg.minimize(LOGISTIC, np.zeros(4), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-6)
    np.testing.assert_allclose(result.jac, jax.grad(LOGISTIC)(result.x), atol=1e-13)


@pytest.mark.slow
def test_offset_arguments_and_many_starts():
    objective = jaxcg.Composite(
        lambda w, shift: {"scores": FEATURES @ (w - shift)}, lambda z, *_: loss(z["scores"])
    )
    multi = jaxcg.multistart(objective, 3 * np.eye(4), 2.0, batch_size=3)
    np.testing.assert_allclose(multi.results.x, np.tile(OPTIMUM + 2, (4, 1)), atol=1e-8)


def test_with_bounds_it_is_an_ordinary_objective():
    result = jaxcg.minimize(LOGISTIC, np.zeros(4), bounds=(-10, 10))
    np.testing.assert_allclose(result.x, OPTIMUM, atol=1e-8)


def test_it_takes_the_steps_of_the_plain_function():
    composite = jaxcg.minimize(LOGISTIC, np.zeros(4), method="hhsfr", maxiter=5)
    plain = jaxcg.minimize(lambda w: loss(FEATURES @ w), np.zeros(4), method="hhsfr", maxiter=5)
    np.testing.assert_array_equal(composite.x, plain.x)
    assert composite.state["image"].shape == composite.state["image_rate"].shape == (200,)
