"""Derivatives with 0 × ∞ = 0, against differences in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxcg
from jaxcg.jax_compat.strong_zeros import with_strong_zeros

T = np.float32([0, 0.5, 200])
MODELS = {
    "root": lambda c: jnp.sqrt(c * T),
    "x log x": lambda c: jnp.where(T > 0, c * T * jnp.log(c * T), 0),
    "xlogy": lambda c: special.xlogy(c * T, c * T),
    "entropy": lambda c: special.entr(c * T),
    "stretched exponential": lambda c: jnp.exp(-((T / c) ** c)),
    "logistic": lambda c: 1 / (1 + jnp.exp(c * T)),
    "logistic in a log dose": lambda c: 1 / (1 + jnp.exp(c * jnp.log(T))),
    "softplus in a log dose": lambda c: jax.nn.softplus(c * jnp.log(T)),
    "Richards": lambda c: (1 + jnp.exp(c * T)) ** (-1 / c),
    "Gompertz": lambda c: jnp.exp(-jnp.exp(c * T)),
    "Arrhenius": lambda c: jnp.exp(-c / T),
    "threshold": lambda c: jnp.maximum(T - c, 0) ** c,
    "clipped arcsine": lambda c: jnp.arcsin(jnp.clip(c * T, -1, 1)),
    "gamma distribution": lambda c: special.gammainc(0.5, T / c),
}


def all_models(c):
    return jnp.stack([model(c) for model in MODELS.values()])


@pytest.mark.slow
def test_forward_reverse_and_second_derivatives_are_the_true_ones():
    below, middle, above = jax.jit(jax.vmap(all_models))(0.7 + 1e-4 * np.arange(-1, 2))
    first = (above - below) / 2e-4
    second = (above - 2 * middle + below) / 1e-8

    def derivatives(c):
        function = with_strong_zeros(all_models)
        reverse = jax.jacrev(function)
        return function(c), jax.jacfwd(function)(c), reverse(c), jax.jacfwd(reverse)(c)

    with jax.enable_x64(False):
        actual = jax.jit(derivatives)(0.7)
    for found, expected in zip(actual, (middle, first, first, second), strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("root", [jnp.sqrt, lambda c: c**0.5])
def test_an_infinite_derivative_stays_infinite(root):
    assert jax.grad(with_strong_zeros(root))(0.0) == np.inf


def test_a_value_that_is_nan_stays_nan():
    value, _ = jax.value_and_grad(with_strong_zeros(lambda c: c * jnp.log(c)))(0.0)
    assert np.isnan(value)


def test_minimize_keeps_the_gradient_of_jax_and_says_that_only_it_is_nan():
    result = jaxcg.minimize(lambda c: jnp.sum(jnp.sqrt(c * T)), 1.0, method="fr", verify=False)
    assert result.status == jaxcg.Status.NON_FINITE
    assert "value is finite" in result.message
    assert "jnp.where" in result.message
