"""Covariances and standard errors, against closed forms and statsmodels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax import lax
from jax.scipy.special import xlogy

import jaxcg
from tests.jax_compat.test_precision import products

pytestmark = pytest.mark.usefixtures("float32")

RANDOM = np.random.default_rng(0)
DESIGN = sm.add_constant(RANDOM.normal(size=(30, 2)))
TARGETS = DESIGN @ [1, 2, 3] + RANDOM.normal(size=30)
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)


def squares(p, design=DESIGN, targets=TARGETS):
    return jnp.sum((design @ p - targets) ** 2) / 2


def longley():
    table = sm.datasets.longley.load()
    return np.asarray(table.exog), np.asarray(table.endog)


@pytest.mark.parametrize(
    ("covariates", "targets"),
    [
        (np.arange(2020.0, 2025), np.array([0.1, 0.9, 2.1, 2.9, 4.0])),
        (1.7e9 + 21600 * np.arange(5.0), np.array([0.1, 0.9, 2.1, 2.9, 4.0])),
        (2020 + RANDOM.normal(size=20_000), RANDOM.normal(size=20_000)),
        (DESIGN[:, 1:] * [1e-6, 1e6], TARGETS),
        longley(),
    ],
    ids=["years", "unix time", "many rows", "mixed units", "longley"],
)
def test_least_squares_with_unscaled_covariates(covariates, targets):
    design = sm.add_constant(covariates)
    peer = sm.OLS(targets, design).fit(method="qr")
    factor = 2 * (peer.ssr / 2) / peer.df_resid
    errors = jaxcg.standard_errors(squares, peer.params, (design, targets))
    assert errors.dtype == np.float32
    np.testing.assert_allclose(errors * factor**0.5, peer.bse, rtol=1e-3)


def test_logistic_regression_on_years_under_jit_and_vmap():
    random = np.random.default_rng(1)
    design = sm.add_constant(random.integers(2015, 2025, 300).astype(float))
    labels = 1.0 * (random.logistic(size=(3, 300)) < 0.4 * (design[:, 1] - 2020))
    peers = [sm.Logit(row, design).fit(disp=False) for row in labels]

    def fun(p, labels):
        return jnp.sum(jax.nn.softplus(design @ p) - labels * (design @ p))

    each = jax.jit(jax.vmap(lambda p, labels: jaxcg.covariance(fun, p, labels)))
    actual = each(np.array([peer.params for peer in peers]), labels)
    np.testing.assert_allclose(actual, [peer.cov_params() for peer in peers], rtol=1e-3)


def test_normal_sample_of_millions_in_float64():
    def fun(p, y):
        return len(y) * jnp.log(p["sd"]) + jnp.sum(((y - p["mean"]) / p["sd"]) ** 2) / 2

    y = 3e6 + 1e5 * TARGETS
    with jax.enable_x64(True):
        errors = jaxcg.standard_errors(fun, {"mean": y.mean(), "sd": y.std()}, y)
        assert float(errors["mean"]) == pytest.approx(y.std() / 30**0.5, rel=1e-12)
        assert float(errors["sd"]) == pytest.approx(y.std() / 60**0.5, rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"frozen": {"a": False, "b": np.array([True, False])}},
        {"bounds": ({"a": None, "b": np.array([2, -9])}, None)},
        {"frozen": {"a": False, "b": np.array([True, False])}, "bounds": (-9, 9)},
    ],
    ids=["frozen", "bounded", "both"],
)
def test_fixed_variables_get_zero_and_condition_the_others(options):
    x, others = {"b": np.array([2.0, 3]), "a": 1.0}, np.ix_([0, 2], [0, 2])
    expected = np.zeros((3, 3))
    expected[others] = np.linalg.inv((DESIGN.T @ DESIGN)[others])
    actual = jaxcg.covariance(lambda p: squares(jnp.append(p["a"], p["b"])), x, **options)
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


def test_an_infinite_curvature_at_a_bound_spoils_nothing():
    errors = jaxcg.standard_errors(lambda p: jnp.sum(xlogy(p, p)), [0, 0.25], bounds=(0, 1))
    np.testing.assert_allclose(errors, [0, 0.5], rtol=1e-5)


def test_a_whole_model():
    model = eqx.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    errors = jaxcg.standard_errors(
        lambda m: jnp.sum((jax.vmap(m)(DESIGN[:, 1:]) - TARGETS) ** 2) / 2, model
    )
    actual = np.append(errors.layers[0].bias, errors.layers[0].weight)
    np.testing.assert_allclose(actual, np.diag(INVERSE) ** 0.5, rtol=1e-5)


def test_a_while_loop():
    def fun(x):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1] ** 2

    assert jaxcg.covariance(fun, 0.0) == pytest.approx(1 / 128)


def test_derivative_of_a_standard_error():
    rate = jax.jit(jax.grad(lambda a: jaxcg.standard_errors(lambda x: a * jnp.cosh(x), 0.0)))
    assert float(rate(4.0)) == pytest.approx(-0.5 * 4**-1.5)


@pytest.mark.parametrize(
    ("fun", "x", "cause"),
    [
        (lambda p: squares(p, DESIGN[:, [1, 1]] * [1, 3]), [1, 1], "singular"),
        (lambda p: squares(p, DESIGN[:, :2] + np.array([0, 1e7])), [1, 1], "float32 cannot"),
        (lambda p: p[0] ** 2 - 1e-12 * p[1] ** 2, [0, 0], "indefinite"),
        (lambda p: jax.nn.softplus(-p), 20.0, "runs off to infinity"),
        (lambda p: -jnp.log(p), -1.0, "not finite"),
    ],
    ids=["collinear", "unresolved", "saddle", "separable", "outside the domain"],
)
def test_an_unreliable_error_is_nan_with_a_warning(fun, x, cause):
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert np.isnan(jaxcg.standard_errors(fun, x)).all()
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_redundant_product_is_singular_however_it_is_rounded(x64):
    random = np.random.default_rng(2)
    t, noise = random.normal(size=(2, 500, 50))
    t *= 10 ** random.uniform(-3, 3, (500, 1))
    a, slope = random.uniform(0.5, 2, 500), np.sum(t * (t + noise), 1) / np.sum(t * t, 1)

    def errors(p, t, y):
        return jaxcg.standard_errors(lambda p: jnp.sum((p[0] * p[1] * t - y) ** 2), p)

    with jax.enable_x64(x64):
        assert np.isnan(jax.jit(jax.vmap(errors))(np.c_[a, slope / a], t, t + noise)).all()


def test_near_the_limit_of_float32_an_error_is_right_or_nan():
    t = np.geomspace(1e3, 1e8, 300)[:, None] + np.random.default_rng(3).normal(size=(300, 8))

    def errors(t):
        return jaxcg.standard_errors(lambda p: jnp.sum((p[0] + p[1] * t) ** 2) / 2, np.zeros(2))

    ratios = jax.jit(jax.vmap(errors))(t)[:, 1] * np.sqrt(8 * t.var(axis=1))
    assert np.isfinite(ratios[t[:, 0] < 3e4]).all()
    assert np.nanmax(np.abs(ratios - 1)) < 0.01


def test_matrix_products_ask_for_full_precision():
    actual = products(lambda p: jaxcg.covariance(squares, p), np.ones(3))
    assert actual
    assert all("HIGHEST" in line for line in actual)


def on_host(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("fun", "x", "options", "message"),
    [
        (None, [1, 2], {}, "must be a function"),
        (jnp.sum, jaxcg.Result(*[0] * 9), {}, "result.x"),
        (jnp.linalg.norm, [1j], {}, "real and imaginary"),
        (jnp.square, [1, 2], {}, "must return a scalar"),
        (lambda p: (jnp.sum(p), p), [1, 2], {}, "alone"),
        (jnp.sum, [1, 2, 3], {"bounds": (0, 2)}, "outside bounds"),
        (jnp.sum, [1, 2], {"frozen": True}, "is frozen"),
        (on_host, [1, 2], {}, "second derivatives"),
    ],
)
def test_bad_input(fun, x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.covariance(fun, x, **options)


@pytest.mark.parametrize("unit", [1e-22, 1e22])
def test_errors_whose_hessian_and_variance_are_out_of_range(unit):
    def fun(p, targets, noise):
        return jnp.sum(((DESIGN @ p - targets) / noise) ** 2) / 2

    best = unit * np.linalg.lstsq(DESIGN, TARGETS)[0]
    errors = jaxcg.standard_errors(fun, best, (unit * TARGETS, np.full(30, unit)))
    np.testing.assert_allclose(errors, unit * np.diag(INVERSE) ** 0.5, rtol=1e-4)


def scaled_residuals(p, unit):
    return unit * (DESIGN @ p - TARGETS)


@pytest.mark.parametrize("unit", [1e-21, 1e22])
def test_residuals_whose_squares_are_out_of_range(unit):
    call = jaxcg.LeastSquares(scaled_residuals), np.ones(3), np.float32(unit)
    errors = jaxcg.standard_errors(*call)
    np.testing.assert_allclose(errors, np.diag(INVERSE) ** 0.5 / unit, rtol=1e-4)
    with pytest.warns(RuntimeWarning, match=r"variance of x\[0\], .*float64"):
        jaxcg.covariance(*call)


@pytest.mark.parametrize(
    "fun",
    [lambda p: (squares(p), p), jaxcg.LeastSquares(lambda p: (DESIGN @ p - TARGETS, 10 * p))],
    ids=["scalar", "least squares"],
)
def test_aux_is_ignored(fun):
    actual = jaxcg.covariance(fun, np.ones(3), has_aux=True)
    np.testing.assert_allclose(actual, INVERSE, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-21, 1e22])
def test_many_columns_whose_squares_are_out_of_range(unit):
    fun = jaxcg.LeastSquares(lambda p, unit: unit * (jnp.cumsum(p) - 1))
    errors = jaxcg.standard_errors(fun, np.ones(130), np.float32(unit))
    np.testing.assert_allclose(errors, np.sqrt([1] + 129 * [2]) / unit, rtol=1e-3)


@pytest.mark.slow
def test_eager_transformations_tell_custom_rules_apart():
    def errors(slope, a):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvp(lambda x, dx: (identity(*x), slope * dx[0]))
        return jaxcg.standard_errors(lambda x: a * identity(x) ** 2 / 2, 0.0)

    for slope in (1.0, 2.0):
        each = jax.vmap(errors, (None, 0))(slope, np.array([1.0, 4]))
        np.testing.assert_allclose(each, [1 / slope, 0.5 / slope], rtol=1e-5)
        assert jax.grad(errors, 1)(slope, 4.0) == pytest.approx(-1 / 16 / slope)


@pytest.mark.slow
def test_many_uncentred_columns():
    design = sm.add_constant(np.random.default_rng(0).normal(30, 1, (3000, 1499)))
    errors = jaxcg.standard_errors(squares, np.zeros(1500), (design, np.zeros(3000)))
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(design.T @ design)) ** 0.5, rtol=0.01)


@pytest.mark.parametrize("is_least_squares", [False, True])
def test_an_eager_call_compiles_only_the_derivatives_of_the_objective(
    is_least_squares, compilations
):
    def errors(size):
        design = np.float32(DESIGN[:size])
        residuals = jaxcg.LeastSquares(lambda p: design @ p - 1)
        fun = residuals if is_least_squares else residuals.__call__
        return jaxcg.standard_errors(fun, np.ones(3, np.float32))

    errors(17)
    compilations.clear()
    expected = np.diag(np.linalg.inv(DESIGN[:19].T @ DESIGN[:19])) ** 0.5
    for _ in range(2):
        np.testing.assert_allclose(errors(19), expected, rtol=1e-4)
        assert len(compilations) == 1


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
@pytest.mark.filterwarnings("ignore:The covariance is NaN")
def test_a_repeated_column_spoils_only_its_own_errors(transform):
    fun = jaxcg.LeastSquares(lambda p: DESIGN[:, [0, 1, 1, 2]] @ p - TARGETS)
    errors = transform(lambda p: jaxcg.standard_errors(fun, p))(np.ones(4, np.float32))
    first, _, last = np.diag(INVERSE) ** 0.5
    np.testing.assert_allclose(errors, [first, np.nan, np.nan, last], rtol=1e-4)
