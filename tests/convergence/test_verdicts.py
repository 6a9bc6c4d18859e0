"""Tests the optimality check on each kind of solve that the gradient alone would misjudge."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import jaxcg
from benchmarks.suites.accelerator import CONDITIONS, under
from jaxcg import Status
from tests.problems import logistic_data, rosenbrock

pytestmark = pytest.mark.usefixtures("float32")
each_method = pytest.mark.parametrize(
    "method", ["auto", pytest.param("hhsfr", marks=pytest.mark.slow)]
)

HEIGHTS = np.array([0.1, 0.9, 2.1, 2.9, 4.0])


def line(p, t, y):
    return jnp.sum((p[0] + p[1] * t - y) ** 2)


@each_method
@pytest.mark.parametrize(
    ("dtype", "first", "spacing"),
    [(np.float32, 2020, 1), (np.float32, 1e4, 1), (np.float64, 1.7e9, 21600)],
    ids=["years", "offset", "unix-time"],
)
def test_a_line_in_unscaled_units(method, dtype, first, spacing):
    data = dtype(first + spacing * np.arange(5)), dtype(HEIGHTS)
    with jax.enable_x64(dtype == np.float64):
        for start in (np.zeros(2, dtype), np.ones(2, dtype)):
            result = jaxcg.minimize(line, start, data, method=method)
            assert result.success
            # The normal equations give this slope, with a standard error of 0.035.
            assert float(result.x[1]) * spacing == pytest.approx(0.98, abs=0.0035)


@pytest.mark.slow
def test_each_solve_of_a_batch_is_checked_with_bounds_and_after_a_stall():
    data = np.float32(2020 + np.arange(5)), np.float32(HEIGHTS)
    starts = np.float32([[0, 0], [1, 1], [-50, 3], [900, -2]])
    batch = jaxcg.multistart(line, starts, data, bounds=(-1e4, 1e4), tol=1e-12, batch_size=2)
    np.testing.assert_allclose(batch.results.x[:, 1], 0.98, atol=0.0035)
    assert set(batch.results.status.tolist()) <= {Status.PRECISION_LIMIT, Status.CONVERGED}


@pytest.mark.slow
@each_method
def test_a_normal_sample_of_millions(method):
    def likelihood(p, y):
        return len(y) * p[1] + 0.5 * jnp.sum((y - p[0]) ** 2) * jnp.exp(-2 * p[1])

    y = 3e6 * (1 + 0.2 * np.random.default_rng(0).normal(size=200))
    result = jaxcg.minimize(likelihood, jnp.zeros(2), (jnp.asarray(y),), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [y.mean(), np.log(y.std())], rtol=1e-3)


SHAPES = {
    "saddle": lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "maximum": lambda x: (x @ x - 1) ** 2,
    "rotated saddle": lambda x: 1 + x[0] * x[1] + (x @ x) ** 2 / 16,
    "asymptote": lambda x: jax.nn.softplus(-x[0] - x[1]) + jax.nn.softplus(-x[0] + x[1] / 2) + 1,
    "slope": lambda x: x[0] + x[1] ** 2,
    "kink": lambda x: jnp.abs(x[0] - 300) + (x[1] - x[0]) ** 2 - 50,
}


def shape(x, which):
    return jax.lax.switch(which, list(SHAPES.values()), x)


@pytest.mark.slow
@each_method
def test_stationary_starts_asymptotes_and_unbounded_slopes(method):
    def solve_shape(name):
        which = np.int32(list(SHAPES).index(name))
        return jaxcg.minimize(shape, jnp.zeros(2), (which,), method=method)

    for name in ("saddle", "maximum", "rotated saddle"):
        result = solve_shape(name)
        assert result.success, name
        assert float(result.fun) == pytest.approx(0, abs=1e-6), name
    assert solve_shape("asymptote").status == Status.NO_MINIMUM
    assert "diverge" in solve_shape("asymptote").message
    assert solve_shape("slope").status == Status.UNBOUNDED
    assert solve_shape("kink").status in (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)


@pytest.mark.slow
def test_a_fit_to_separable_data_diverges_through_finite_points():
    features = np.c_[np.ones(200), np.random.default_rng(0).normal(size=(200, 2))]
    signs = np.sign(features[:, 1] + 0.3 * features[:, 2])
    points = []

    def loss(w):
        jax.debug.callback(points.append, w)
        return jax.nn.softplus(-signs * (features @ w)).sum()

    assert jaxcg.minimize(loss, jnp.zeros(3)).status == Status.NO_MINIMUM
    jax.effects_barrier()
    assert np.isfinite(points).all()


@pytest.mark.slow
def test_an_infinite_slope_at_a_bound():
    costs = np.linspace(0, 20, 6)
    for start in (1 / 6, 0.0):
        result = jaxcg.minimize(
            lambda x: jnp.sum(xlogy(x, x) + costs * x), np.full(6, start), bounds=(0, 1)
        )
        assert result.success
        assert float(result.fun) == pytest.approx(-np.exp(-1 - costs).sum(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("height", "status", "gap"), [(1, Status.CONVERGED, 0.01), (100, Status.PRECISION_LIMIT, 100)]
)
def test_a_value_that_is_noisy_by_a_nat_is_no_success(height, status, gap):
    generator = np.random.default_rng(0)
    t = np.sort(generator.uniform(0, 6, 80))
    y = height * np.sin(t) + 0.1 * generator.normal(size=80)

    def evidence(p, xp=jnp):
        kernel = xp.exp(2 * p[0] - 0.5 * (t[:, None] - t) ** 2 / xp.exp(2 * p[1]))
        lower = xp.linalg.cholesky(kernel + (xp.exp(2 * p[2]) + 1e-6) * xp.eye(80))
        return 0.5 * xp.sum(xp.linalg.solve(lower, y) ** 2) + xp.log(xp.diag(lower)).sum()

    lowest = scipy.optimize.minimize(evidence, [2, 1, -2], (np,), "Nelder-Mead").fun
    result = jaxcg.minimize(evidence, jnp.zeros(3), method="hhsfr")
    assert result.status == status
    assert evidence(np.float64(result.x), np) < lowest + gap


@pytest.mark.slow
def test_an_ill_conditioned_beam_reaches_its_minimum():
    h = 1 / 201
    second = np.diff(np.eye(202)[:, 1:-1], 2, axis=0) / h**2
    lowest = -h * 50 * np.linalg.solve(second.T @ second, np.full(200, 100.0)).sum()

    def energy(u):
        return h * (0.5 * jnp.sum((jnp.diff(jnp.pad(u, 1), 2) / h**2) ** 2) - 100 * jnp.sum(u))

    start = 0.3 * jnp.sin(jnp.pi * h * jnp.arange(1, 201))
    result = jax.jit(lambda u: jaxcg.minimize(energy, u))(start)
    assert result.success
    assert float(result.fun) == pytest.approx(lowest, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "condition", [pytest.param(c, marks=[pytest.mark.slow] * (c != "tf32")) for c in CONDITIONS]
)
def test_an_accelerators_arithmetic_ends_at_its_noise(condition):
    features, labels, fit = logistic_data(2000, 20)

    def likelihood(w, xp=jnp):
        scores = features @ w
        return xp.sum(xp.logaddexp(0, scores) - labels * scores)

    result = jaxcg.minimize(under(condition, likelihood), jnp.zeros(20))
    assert result.success
    # A likelihood that is half a unit from its best is one standard error from it.
    assert likelihood(np.float64(result.x), np) < likelihood(fit, np) + 0.1


@pytest.mark.slow
def test_a_success_at_noise_far_above_rounding_names_the_remedies():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1)) + 1e-8 * jax.lax.stop_gradient(jnp.sin(1e18 * x[0]))

    with jax.enable_x64(True):
        # An eager solve lands exactly on the minimum, and ends without measuring the noise.
        result = jax.jit(lambda x0: jaxcg.minimize(fun, x0))(np.zeros(3))
    assert result.success
    assert "jax.default_matmul_precision" in result.message


def test_ftol_ends_a_solve_early_and_says_so():
    def offset_rosenbrock(x):
        return 1e3 + rosenbrock(x)

    early, late = (
        jaxcg.minimize(offset_rosenbrock, jnp.zeros(8), ftol=ftol) for ftol in (1e-2, 0.0)
    )
    assert early.success
    assert "ftol" in early.message
    assert early.nit < late.nit
    assert "ftol" not in late.message
    np.testing.assert_allclose(late.x, 1, atol=1e-2)


@pytest.mark.slow
def test_a_large_solve_that_stalls_short_of_tol_is_checked_too():
    def offset(x):
        return line(x[:2], np.float32(1e4 + np.arange(5)), HEIGHTS) + jnp.sum((x[2:] - 1) ** 2)

    result = jaxcg.minimize(offset, jnp.zeros(70), method="hhsfr", tol=1e-9)
    assert result.status == Status.PRECISION_LIMIT
    assert float(result.fun) == pytest.approx(0.036, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "hhsfr"])
def test_a_wide_table_with_one_unscaled_column_is_fitted_to_a_fraction_of_a_standard_error(method):
    def squares(w, table, heights):
        return jnp.sum((table @ w - heights) ** 2) / 2

    generator = np.random.default_rng(0)
    for mean, spread in (2020, 2), (1e4, 1.5), (1.7e9, 1e7):
        table = generator.normal(size=(400, 100))
        table[:, 0] = 1
        heights = np.float32(table @ generator.normal(size=100) + generator.normal(size=400))
        table[:, 1] = mean + spread * table[:, 1]
        table = np.float32(table)
        result = jaxcg.minimize(squares, jnp.zeros(100), (table, heights), method=method)
        scaled = table / np.linalg.norm(np.float64(table), axis=0)
        least = np.linalg.lstsq(scaled, np.float64(heights))[1][0] / 2
        reached = np.sum((np.float64(table) @ np.float64(result.x) - heights) ** 2) / 2
        assert result.success, (mean, result)
        assert reached - least < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "hhsfr"])
def test_a_curved_valley_in_16_bits_is_no_minimum(method):
    for start in [-1.2, 1], [-1, 1], [-0.5, 2], [-2, 2], [0, -1], [-1.5, 0]:
        result = jaxcg.minimize(rosenbrock, jnp.array(start, jnp.bfloat16), method=method)
        expected = Status.CONVERGED if result.fun < 0.1 else Status.PRECISION_LIMIT
        assert result.status in (expected, Status.PRECISION_LIMIT), (start, result)
    target = jnp.array([1, -2, 3], jnp.bfloat16)
    bowl = jaxcg.minimize(lambda x: jnp.sum((x - target) ** 2) + 1, 0 * target, method=method)
    assert bowl.success
    np.testing.assert_allclose(np.float32(bowl.x), [1, -2, 3], atol=0.05)


@pytest.mark.slow
def test_many_redundant_parameters_do_not_diverge():
    rows = np.arange(1.0, 401)
    columns = np.arange(1.0, 201)

    def rank_one(x):
        return jnp.sum((rows * (columns @ x) - 1) ** 2)

    with jax.enable_x64():
        result = jaxcg.minimize(rank_one, np.ones(200))
        assert result.success, result
        assert float(result.fun) == pytest.approx(400 - rows.sum() ** 2 / (rows @ rows))
        stalled = jaxcg.minimize(rank_one, np.ones(200), tol=1e-12)
        assert stalled.status == Status.PRECISION_LIMIT


@pytest.mark.slow
def test_rounding_error_from_a_growing_x_does_not_justify_a_success():
    def sum_of_squares(w, powers, y):
        return jnp.sum((powers @ w - y) ** 2)

    # A quintic in unscaled units: its coefficients grow until its terms cancel to a few digits.
    for first, seed in itertools.product((273, 1000, 2000), range(6)):
        powers = np.float32(np.vander(np.linspace(first, first + 20, 40), 6))
        coefficients = np.random.default_rng(seed).normal(size=6)
        y = np.float32(np.polyval(coefficients, np.linspace(-1.7, 1.7, 40)))
        result = jaxcg.minimize(sum_of_squares, np.zeros(6, np.float32), (powers, y))

        # In a centred variable, the quintic fits exactly. No float32 coefficients come near that.
        assert np.sum((np.float64(powers) @ np.float64(result.x) - y) ** 2) > 1e-5 * y @ y
        assert result.status == Status.PRECISION_LIMIT, (first, seed, result)
