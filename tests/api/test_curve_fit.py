"""`curve_fit` against SciPy's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcg

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.2 * T) + 0.5 + 0.05 * RANDOM.normal(size=30)
GAPS = np.where(np.arange(30) % 7 == 3, np.nan, 1)
SIGMA = RANDOM.uniform(0.03, 0.1, 30)
CORRELATED = SIGMA[:, None] * 0.5 ** np.abs(np.arange(30)[:, None] - np.arange(30)) * SIGMA


def decay(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


def assert_as_scipy(actual, *given, **options):
    expected = optimize.curve_fit(*given, **options, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    np.testing.assert_allclose(actual[0], expected[0], rtol=1e-6)
    np.testing.assert_allclose(actual[1], expected[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {}),
        (list(Y), {"p0": (2, 2, 1), "method": "trf", "x_scale": "jac"}),
        (Y, {"sigma": SIGMA}),
        (Y, {"sigma": SIGMA, "absolute_sigma": True}),
        (Y, {"sigma": CORRELATED}),
        (Y, {"bounds": (0, [2.5, np.inf, 9])}),
        (Y + (T[9] == T), {"loss": "soft_l1", "f_scale": 0.1, "method": "trf"}),
        (Y, {"loss": "soft_l1", "f_scale": 0.05, "method": "trf", "absolute_sigma": True}),
        (Y * GAPS, {"nan_policy": "omit", "sigma": CORRELATED}),
    ],
    ids=["plain", "steered", "sigma", "absolute", "matrix", "bounds", "loss", "clean", "omit"],
)
@pytest.mark.slow
def test_returns_what_scipy_returns(y, options):
    assert_as_scipy(jaxcg.curve_fit(decay, T, y, **options), decay, T, y, **options)


def test_several_covariates_and_full_output():
    def plane(x, a, b):
        return a * x[0] + b * np.sin(x[1])

    *fit, details, message, code = jaxcg.curve_fit(plane, (T, T**2), Y, full_output=True)
    assert_as_scipy(fit, plane, (T, T**2), Y)
    np.testing.assert_allclose(details["fvec"], plane((T, T**2), *fit[0]) - Y, atol=1e-12)
    assert (code, message[:9]) == (1, "Converged")


@pytest.mark.slow
def test_under_jit_and_vmap_each_lane_omits_its_own_rows_and_fails_alone():
    def fit(y):
        return jaxcg.curve_fit(decay, T, y, sigma=CORRELATED, nan_policy="omit", full_output=True)

    rows = np.stack([Y, Y * GAPS, np.where(T == 0, np.inf, Y)])
    x, covariance, details, message, code = jax.jit(jax.vmap(fit))(rows)
    for lane in (0, 1):
        actual = x[lane], covariance[lane]
        assert_as_scipy(actual, decay, T, rows[lane], sigma=CORRELATED, nan_policy="omit")
    assert np.isnan(covariance[2]).all()
    assert (details["status"][2], message, code.tolist()) == (
        jaxcg.Status.NON_FINITE,
        None,
        [1, 1, 0],
    )


@pytest.mark.slow
def test_a_zero_amplitude_leaves_only_its_own_rate_undetermined():
    def two(t, height, rate, weight, other):
        return height * jnp.exp(-rate * t) + weight * jnp.exp(-other * t)

    y = np.exp(-T) - 0.2 * np.exp(-8 * T) + 0.001 * RANDOM.normal(size=30)
    with pytest.warns(optimize.OptimizeWarning, match="NaN for other:"):
        x, covariance = jaxcg.curve_fit(two, T, y, [1, 1, 0.1, 6], bounds=([0, 0, 0, 5], 9))
    assert x[2] == 0
    columns = jax.jacfwd(lambda p: two(T, *p))(x)[:, :3]
    scatter = np.sum((two(T, *x) - y) ** 2) / 26
    np.testing.assert_allclose(covariance[:3, :3], scatter * np.linalg.inv(columns.T @ columns))
    assert np.isnan(covariance[3]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_line_on_unix_time_in_float32():
    t = np.float32(1.7e9 + 86400 * 30 * T)
    x, covariance = jaxcg.curve_fit(lambda t, a, b: a + b * t, t, np.float32(Y))
    expected, expected_covariance = np.polyfit(t - np.float64(t[0]), Y, 1, cov=True)
    assert abs(x[1] - expected[0]) < 0.02 * expected_covariance[0, 0] ** 0.5
    assert covariance[1, 1] == pytest.approx(expected_covariance[0, 0], rel=0.01)


@pytest.mark.slow
def test_no_degrees_of_freedom_give_an_infinite_covariance():
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated"):
        x, covariance = jaxcg.curve_fit(lambda t, a, b: a + b * t, [0, 1], [1, 3])
    np.testing.assert_allclose(x, [1, 2])
    assert np.isinf(covariance).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"ydata": Y[1:]}, ValueError, "the same length"),
        ({"xdata": T[:2], "ydata": Y[:2]}, TypeError, "Give more data"),
        ({"ydata": Y * GAPS}, ValueError, 'nan_policy="omit"'),
        ({"f": lambda t, k: np.exp(-k * t)}, TypeError, "jnp.exp for np.exp"),
        ({"f": lambda t, *p: p[0]}, ValueError, "Pass p0"),
        ({"sigma": SIGMA[1:]}, ValueError, "incorrect shape"),
        ({"sigma": -np.eye(30)}, ValueError, "positive definite"),
        ({"sigma": 0 * SIGMA}, ValueError, "above zero"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, ValueError, "outside bounds"),
        ({"args": ()}, TypeError, "unexpected keyword"),
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found.*maxfev"),
    ],
)
def test_bad_input_raises_an_error_that_names_it(changes, error, message):
    with pytest.raises(error, match=message):
        jaxcg.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)


@pytest.mark.slow
def test_an_eager_derivative_of_an_estimate_and_its_error():
    def height_and_error(scale):
        x, covariance = jaxcg.curve_fit(decay, T, scale * jnp.asarray(Y))
        return x[0] + covariance[0, 0] ** 0.5

    # Both are in proportion to the data.
    value, rate = jax.value_and_grad(height_and_error)(1.0)
    assert rate == pytest.approx(float(value), rel=1e-6)


# JAX remembers how it converted a NumPy array, so the tests in float32 need one of their own.
T32 = np.float32(T)


def rise(t, height, scale, shape, *, xp=jnp):
    """A stretched exponential. At t = 0, the chain rule gives 0 × ∞ in `scale` and `shape`."""
    return height * (1 - xp.exp(-((t / scale) ** shape)))


RISE = rise(T, 3, 1.2, 0.7, xp=np) + 0.03 * np.random.default_rng(1).normal(size=30)


def errors_of(covariance):
    return np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))


def scipys_rise():
    x, covariance = optimize.curve_fit(functools.partial(rise, xp=np), T, RISE)
    return x, errors_of(covariance)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_model_whose_chain_rule_gives_nan_is_fitted_and_compiles_once(compilations):
    x, covariance = jaxcg.curve_fit(rise, T32, RISE)
    expected, errors = scipys_rise()
    np.testing.assert_array_less(np.abs(x - expected), 0.02 * errors)
    np.testing.assert_allclose(errors_of(covariance), errors, rtol=0.01)

    compilations.clear()
    jaxcg.curve_fit(rise, T32 + 0.1, 2 * RISE)
    assert not compilations


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("unit", [1e-21, 1e-30, 1e22])
def test_data_whose_squares_are_out_of_range(unit):
    with pytest.warns(optimize.OptimizeWarning, match="variance of height is .*float64"):
        x, covariance = jaxcg.curve_fit(rise, T32, unit * RISE, [2 * unit, 1, 1])
    expected, errors = scipys_rise()
    np.testing.assert_array_less(np.abs(np.float64(x) / [unit, 1, 1] - expected), 0.02 * errors)
    np.testing.assert_allclose(errors_of(covariance)[1:], errors[1:], rtol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_start_far_above_tiny_data_is_blamed():
    with pytest.raises(RuntimeError, match="p0 of the right order of magnitude, or use float64"):
        jaxcg.curve_fit(rise, T32, 1e-33 * RISE)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_under_jit_and_vmap_each_lane_has_its_own_scale():
    def fit(unit):
        return jaxcg.curve_fit(rise, T32, unit * RISE, [2 * unit, 1, 1])

    units = np.float32([1, 1e-25, 1e22])
    x, covariance = map(np.array, jax.jit(jax.vmap(fit))(units))
    x[:, 0] /= units
    expected, errors = scipys_rise()
    assert (np.abs(x - expected) < 0.02 * errors).all()

    # The variance of the height underflows in one lane, and overflows in another.
    expected_errors = [errors, [np.nan, *errors[1:]], [np.inf, *errors[1:]]]
    np.testing.assert_allclose(errors_of(covariance), expected_errors, rtol=0.01)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_data_beyond_float32_are_refused(unit):
    with pytest.raises(ValueError, match="float64"):
        jaxcg.curve_fit(rise, T32, unit * RISE)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_masked_rows_are_left_out_and_a_series_is_read():
    t, y = np.append(T32, [5, -999]), np.append(RISE, [-999, 1])
    masked = np.ma.masked_equal(t, -999), np.ma.masked_equal(y, -999)
    expected, errors = scipys_rise()

    for x, covariance in (
        jaxcg.curve_fit(rise, *masked),
        jaxcg.curve_fit(
            lambda t, *p: rise(t.values, *p), pd.Series(T32), pd.Series(RISE), [1, 1, 1]
        ),
        jaxcg.curve_fit(rise, T32, RISE, bounds=(None, None)),
    ):
        np.testing.assert_array_less(np.abs(x - expected), 0.02 * errors)
        np.testing.assert_allclose(errors_of(covariance), errors, rtol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_nan_in_a_table_is_blamed_on_xdata():
    table = pd.DataFrame({"t": T32 * GAPS})
    with pytest.raises(RuntimeError, match="xdata holds NaN"):
        jaxcg.curve_fit(lambda d, *p: rise(d["t"].values, *p), table, RISE, [1, 1, 1])


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_fit_that_ends_on_a_plateau_warns():
    # The data fall, so the best rise is complete before the first time, and is a constant.
    with pytest.warns(optimize.OptimizeWarning, match="scale, shape.*better p0"):
        jaxcg.curve_fit(rise, T32 + 1, RISE[::-1])


def square(t, a, b):
    return a * t**2 + b


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_integer_covariates_do_not_overflow():
    t = np.arange(0, 150_000, 5000)
    y = 3e-9 * t**2 + Y
    x, _ = jaxcg.curve_fit(square, jnp.asarray(t), y)
    np.testing.assert_allclose(x, np.polyfit(t**2, y, 1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.filterwarnings("error")
def test_a_parameter_that_is_well_determined_at_zero_is_no_plateau():
    slope, level = np.polyfit(T**2, Y, 1)
    x, covariance = jaxcg.curve_fit(square, T32, Y - slope * T**2)
    assert abs(x[0]) < errors_of(covariance)[0] / 100
    assert x[1] == pytest.approx(level, rel=1e-4)


@pytest.mark.slow
def test_equal_bounds_fix_a_parameter():
    x, covariance = jaxcg.curve_fit(decay, T, Y, bounds=([0, 1.2, 0], [np.inf, 1.2, np.inf]))
    free = np.array([0, 2])
    actual = x[free], covariance[np.ix_(free, free)]
    assert_as_scipy(actual, lambda t, height, level: decay(t, height, 1.2, level), T, Y)
    assert x[1] == 1.2
    assert not covariance[1].any()


@pytest.mark.slow
def test_a_traced_omission_counts_a_complex_value_twice():
    wave = np.exp(2j * T)
    y = (2 + 0.1j) * wave + Y / 10

    def fit(y):
        return jaxcg.curve_fit(lambda t, a: a * jnp.exp(2j * t), T, y, nan_policy="omit")

    x, covariance = jax.jit(fit)(y * GAPS)
    wave, y = wave[GAPS == 1], y[GAPS == 1]
    best = np.mean(y / wave).real
    variance = np.sum(np.abs(best * wave - y) ** 2) / (2 * len(y) - 1)
    np.testing.assert_allclose([x[0], covariance[0, 0]], [best, variance / len(y)], rtol=1e-6)
