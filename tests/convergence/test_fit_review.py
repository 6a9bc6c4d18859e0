"""Fits with collinear columns, kinks or false asymptotes, against NumPy and SciPy in float64."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from jaxcg import LeastSquares, Status

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

U = np.linspace(0, 1, 60)
LINEAR = LeastSquares(lambda p, matrix, y: matrix @ p - y)


def noise(seed, size=60):
    return np.random.default_rng(seed).normal(size=size)


def fit_linear(matrix, y, start):
    """Returns the result, and its excess sum of squares in units of the residuals' variance."""
    matrix, y = np.float32(matrix), np.float32(y)
    result = jaxcg.minimize(LINEAR, np.float32(start), (matrix, y), maxfev=20_000)

    matrix = np.float64(matrix)
    scaled = matrix / np.linalg.norm(matrix, axis=0)
    least = np.sum((scaled @ np.linalg.lstsq(scaled, y, rcond=1e-14)[0] - y) ** 2)
    found = np.sum((matrix @ np.float64(result.x) - y) ** 2)
    return result, len(y) * (found / least - 1)


def assert_right_or_refused(result, excess):
    if result.success:
        assert excess < 2
    else:
        assert result.status == Status.PRECISION_LIMIT
        assert "Centre" in result.message
        assert "float64" in result.message


def test_a_line_on_unix_time_is_right_or_refused():
    spans = 600, 3600, 20_000, 86_400, 1e6
    for seed, (span, start) in enumerate(itertools.product(spans, [[1, 1], [0, 0], [20, 1e-4]])):
        matrix = np.c_[np.ones(60), 1.7e9 + span * U]
        result, excess = fit_linear(matrix, 20 + 5 * U + 0.1 * noise(seed), start)
        assert_right_or_refused(result, excess)
        assert result.success or span < 86_400


def test_a_line_that_the_hessian_cannot_resolve_is_found_by_the_jacobian():
    for seed in range(6):
        matrix = np.c_[np.ones(60), 1.7e9 + 86_400 * U]
        result, excess = fit_linear(matrix, 20 + U / 2 + 0.1 * noise(seed), [1, 1])
        assert result.success
        assert excess < 0.1


def test_a_cubic_in_years_is_right_or_refused_and_succeeds_once_centred():
    for seed, (span, start) in enumerate(itertools.product([10, 30, 100, 400], [0, 1])):
        y = 3 + 2 * U + 3 * (2 * U - 1) ** 3 + 0.1 * noise(seed)
        years = 2020 - span * U
        assert_right_or_refused(*fit_linear(np.vander(years, 4), y, np.full(4, start)))

        result, excess = fit_linear(np.vander(years - years.mean(), 4), y, np.full(4, start))
        assert result.success
        assert excess < 0.01


def test_indicators_beside_an_intercept_succeed():
    is_odd = np.arange(60) % 2
    for seed, (offset, sigma) in enumerate(itertools.product([0, 100, 2000], [0.01, 0.3])):
        matrix = np.c_[np.ones(60), is_odd, 1 - is_odd, offset + 10 * U]
        result, excess = fit_linear(matrix, is_odd + U + sigma * noise(seed), [1, 2, 3, 4])
        assert result.success
        assert excess < 0.1


def test_differences_of_the_parameters_can_vanish():
    for seed in range(5):
        matrix = np.float32(noise(seed, (60, 4)))
        matrix -= np.roll(matrix, 1, axis=1)
        result = jaxcg.minimize(LINEAR, np.float32([1, 2, 3, 5]), (matrix, np.zeros(60, "f4")))
        assert result.success
        assert np.ptp(result.x) < 1e-5


def test_a_ratio_with_a_redundant_scale_succeeds_with_or_without_noise():
    objective = LeastSquares(lambda p, y: (p[0] + p[1] * U) / (p[2] + p[3] * U) - y)
    for seed, sigma in enumerate([0, 0, 0, 1e-6, 1e-4, 1e-3]):
        start = np.random.default_rng(seed).uniform(0.5, 2, 4)
        result = jaxcg.minimize(objective, start, (1 + 3 * U) / (2 + U) + sigma * noise(seed))
        assert result.success
        np.testing.assert_allclose(result.x / result.x[0], [1, 3, 2, 1], rtol=1e-4 + 30 * sigma)


def test_a_knot_on_a_sample_is_a_minimum():
    t = np.arange(1.0, 21)

    def broken_line(t, knot, level, left, right):
        return level + jnp.where(t < knot, left, right) * (t - knot)

    num_on_sample = 0
    for seed in range(12):
        y = 5 + np.where(t < 8, 0.5, 2) * (t - 8) + 0.5 * noise(seed, 20)
        fit, _, info, _, _ = jaxcg.curve_fit(broken_line, t, y, [10, 6, 1, 1.5], full_output=True)
        assert info["nfev"] < 300

        # For a given knot the fit is linear. No knot nearby may do better.
        knot = float(fit[0])
        for other in knot + np.array([-0.01, 0, 0.01]):
            matrix = np.c_[np.ones(20), np.minimum(t - other, 0), np.maximum(t - other, 0)]
            assert np.sum(info["fvec"] ** 2) <= np.linalg.lstsq(matrix, y)[1][0] * (1 + 1e-4)
        num_on_sample += abs(knot - round(knot)) < 1e-4
    assert num_on_sample > 0


def test_a_diode_from_a_start_that_is_huge_has_a_minimum():
    volts = np.linspace(0.3, 0.7, 40)

    def diode(v, current, ideality, xp=jnp):
        return current * (xp.exp(v / (ideality * 0.02585)) - 1)

    def in_microamperes(v, log_current, ideality):
        return 1e6 * diode(v, np.exp(log_current), ideality, np)

    for seed, (ideality, sigma) in enumerate([(1.3, 1e-5), (1.1, 1e-6), (1.1, 1e-6), (1.2, 1e-6)]):
        y = diode(volts, 2e-12, ideality, np) + sigma * noise(seed, 40)
        best, covariance = optimize.curve_fit(in_microamperes, volts, 1e6 * y, [-27, ideality])
        fit, _ = jaxcg.curve_fit(diode, volts, y, [1.0, 1.0])
        assert abs(fit[1] - best[1]) < covariance[1, 1] ** 0.5 / 3
