"""A `LeastSquares` whose squares leave the range of float32 is fitted, or says so."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("float32")

T = np.linspace(-5, 5, 60, dtype=np.float32)
NOISE = np.random.default_rng(0).normal(size=60) / 60
PEAK = jaxcg.LeastSquares(lambda p, y: p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2) / 2) - y)


def fit_peak(height, start):
    y = height * (np.exp(-(((T - 0.4) / 0.8) ** 2) / 2) + NOISE)
    return jaxcg.minimize(PEAK, np.float32([start, 0, 1]), np.float32(y))


@pytest.mark.slow
@pytest.mark.parametrize("height", [3e-15, 3e18])
def test_data_whose_squares_are_in_range_are_fitted(height):
    result = fit_peak(height, height / 2)
    assert result.success
    np.testing.assert_allclose(result.x, [height, 0.4, 0.8], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("height", "start", "cause"),
    [(3e-19, 2e-19, "under"), (3e-25, 2e-25, "under"), (3e-21, 1, "under"), (3e22, 2e22, "over")],
)
def test_squares_out_of_range_are_no_success(height, start, cause):
    result = fit_peak(height, start)
    assert not result.success
    assert f"{cause}flow" in result.message
    assert "float64" in result.message


@pytest.mark.slow
def test_an_exact_fit_to_zeros_is_a_success():
    result = fit_peak(0, 1)
    assert result.success
    assert abs(result.x[0]) < 1e-6
