"""Tests the status of float32 fits whose minima are hard to verify, by closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks.suites import regressions
from jaxcg import Status

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
each_method = pytest.mark.parametrize("method", ["auto", pytest.param("hhsfr", marks=slow)])


def random_intercepts(p, y):
    groups, size = y.shape
    within = jnp.sum((y - y.mean(1, keepdims=True)) ** 2)
    total = p[2] ** 2 + size * p[1] ** 2
    between = groups * jnp.log(total) + size * jnp.sum((y.mean(1) - p[0]) ** 2) / total
    return (groups * (size - 1) * jnp.log(p[2] ** 2) + within / p[2] ** 2 + between) / 2


@pytest.mark.slow
@each_method
def test_a_standard_deviation_leaves_its_bound_of_zero_along_negative_curvature(method):
    generator = np.random.default_rng(0)
    bounds = (np.array([-np.inf, 0, 1e-3]), None)
    for start in [[0, 1, 1], [0, 0, 1]] * 20:
        y = 3 + 0.7 * generator.normal(size=(12, 1)) + 1.5 * generator.normal(size=(12, 6))
        variance = max(y.mean(1).var() - y.var(1, ddof=1).mean() / 6, 0)
        options = {"method": method, "bounds": bounds}
        result = jaxcg.minimize(random_intercepts, np.float32(start), (np.float32(y),), **options)
        assert result.success
        assert float(result.x[1]) ** 2 == pytest.approx(variance, abs=2e-3)


def pyramid(atoms):
    bonds = atoms[1:] - atoms[0]
    lengths = jnp.linalg.norm(bonds, axis=1)
    cosines = jnp.sum(bonds * jnp.roll(bonds, 1, 0), 1) / (lengths * jnp.roll(lengths, 1))
    return 400 * jnp.sum((lengths - 1.01) ** 2) + 50 * jnp.sum((cosines + 0.29) ** 2)


@pytest.mark.slow
@each_method
def test_a_molecule_that_is_free_to_translate_and_rotate(method):
    for seed in range(10):
        atoms = np.random.default_rng(seed).normal(10 * (seed % 2), 1, (4, 3))
        result = jaxcg.minimize(pyramid, np.float32(atoms), method=method)
        assert result.success, (seed, result)
        assert result.fun < 1e-6


@slow
@pytest.mark.parametrize("shape", [(6, 2), (20, 3), (200, 6)], ids=["dense", "both", "linear-cg"])
def test_principal_components_through_qr(shape):
    def negative_variance(loadings, covariance):
        axes = jnp.linalg.qr(loadings)[0]
        return -jnp.trace(axes.T @ covariance @ axes)

    generator = np.random.default_rng(0)
    statuses = []
    for _ in range(20):
        sample = generator.normal(size=(3 * shape[0], shape[0])) * np.linspace(1, 3, shape[0])
        covariance = np.cov(sample.T)
        start = np.float32(generator.normal(size=shape))
        result = jaxcg.minimize(negative_variance, start, (np.float32(covariance),))
        statuses.append(int(result.status))
        largest = np.linalg.eigvalsh(covariance)[-shape[1] :]
        is_right = -float(result.fun) == pytest.approx(largest.sum(), rel=1e-5)
        assert is_right or not result.success

    # Nothing bounds the loadings. In about one large fit in thirty they grow a thousandfold, until
    # float32 cannot turn them any further, and the solve must then say so.
    failures = [status for status in statuses if status != jaxcg.Status.CONVERGED]
    assert len(failures) <= (1 if shape == (200, 6) else 0)
    # Whether the line search or the check is the first to give up depends on the rounding.
    assert set(failures) <= {jaxcg.Status.PRECISION_LIMIT, jaxcg.Status.LINE_SEARCH_FAILED}


def resonance(p, hertz):
    return p[3] * (1 - p[2] / (1 + (2 * p[1] * (hertz - p[0]) / p[0]) ** 2))


@pytest.mark.slow
@each_method
def test_a_resonance_that_is_500_float32_ulps_wide(method):
    true = np.array([5.1234e9, 2e4, 0.7, 1])
    hertz = np.float64(np.float32(true[0] * (1 + np.linspace(-5, 5, 201) / true[1])))
    y = resonance(true, hertz) + 0.01 * np.random.default_rng(0).normal(size=201)

    def sum_of_squares(p, hertz, y):
        return jnp.sum(((resonance(p, hertz) - y) / 0.01) ** 2) / 2

    units = np.array([1e3, 1e3, 0.01, 0.01])
    peer = scipy.optimize.least_squares(
        lambda z: (resonance(true + units * z, hertz) - y) / 0.01, np.zeros(4), diff_step=1e-3
    )
    start = np.float32(true * [1 + 1.5e-5, 0.7, 0.7, 0.95])
    result = jaxcg.minimize(
        sum_of_squares, start, (np.float32(hertz), np.float32(y)), method=method
    )
    assert result.success
    assert float(result.fun) == pytest.approx(peer.cost, abs=0.2)


def huber(p, x, y, xp=jnp):
    z = xp.abs(y - p[0] - p[1] * x) / p[2]
    return xp.sum(p[2] + p[2] * xp.where(z < 1.35, z * z, 2.7 * z - 1.35**2))


@pytest.mark.slow
@each_method
def test_a_fitted_scale_leaves_a_bound_where_its_slope_is_rounding(method):
    units = np.array([2e5, 3e3, 1e4])
    bounds = (np.array([-np.inf, -np.inf, 1e-6]), None)
    for seed in range(8):
        generator = np.random.default_rng(seed)
        x = generator.uniform(5, 40, 60)
        y = units[0] + units[1] * x + units[2] * generator.standard_t(2, 60)
        peer = scipy.optimize.minimize(
            lambda z, *data: huber(z * units, *data, np), np.ones(3), (x, y), "Nelder-Mead"
        )
        data = np.float32(x), np.float32(y)
        result = jaxcg.minimize(huber, np.float32([0, 0, 1]), data, method=method, bounds=bounds)
        assert result.success, (seed, result)
        np.testing.assert_allclose(result.x, peer.x * units, rtol=0.02)


@slow
def test_400_dummies_and_a_calendar_year():
    def counts(p, group, year, y):
        scores = p[0] * year + p[1:][group]
        return jnp.sum(jnp.exp(scores) - y * scores)

    generator = np.random.default_rng(0)
    group = np.arange(6000) % 400
    year = generator.integers(2000, 2020, 6000)
    y = generator.poisson(np.exp(1.5 + 0.02 * (year - 2000) + generator.normal(0, 0.4, 400)[group]))

    def profile(trend):
        exposure = np.bincount(group, np.exp(trend * (year - 2000)))
        return np.bincount(group, y) @ np.log(exposure) - trend * y @ (year - 2000)

    data = group, np.float32(year), np.float32(y)
    result = jaxcg.minimize(counts, jnp.zeros(401), data, method="hhsfr")
    assert result.success
    trend = scipy.optimize.minimize_scalar(profile, (0, 0.03)).x
    assert float(result.x[0]) == pytest.approx(trend, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "columns", "traced"),
    [
        ("poisson", 10, False),
        pytest.param("poisson", 100, False, marks=slow),
        pytest.param("logistic", 100, True, marks=slow),
        pytest.param("linear", 300, True, marks=slow),
    ],
)
def test_regressions_on_unscaled_columns(family, columns, traced):
    problems = [regressions.load(family, columns, design) for design in regressions.DESIGNS]

    def solve(x0, data):
        return jaxcg.minimize(problems[0].fun, x0, data)

    solve = jax.jit(solve) if traced else solve
    for problem in problems:
        result = solve(problem.x0, problem.data)
        assert result.success, (problem.name, result)
        assert regressions.gap(problem, result.x) < 0.01, problem.name


def rod(u, stiffness):
    return len(u) * jnp.sum(stiffness * jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - 100 * jnp.mean(u)


@slow
def test_an_ill_conditioned_rod_in_1000_variables():
    stiffness = np.where(np.arange(1001) > 500, 1e3, 1)
    differences = np.diff(np.eye(1002)[:, 1:-1], axis=0)
    shape = np.linalg.solve(1000 * differences.T * stiffness @ differences, np.full(1000, 0.1))
    result = jaxcg.minimize(rod, jnp.zeros(1000), (np.float32(stiffness),), method="hhsfr")
    assert result.success
    assert float(result.fun) == pytest.approx(-50 * shape.mean(), rel=1e-5)


@slow
def test_an_unsolved_newton_system_is_not_a_success():
    # Unscaled, these curvatures span 1e20, and the variables are too many for a dense Hessian.
    units = np.float32(np.geomspace(1e-5, 1e5, 1100))
    result = jaxcg.minimize(
        lambda x: 1e7 + jnp.sum((units * x - 1) ** 2), jnp.zeros(1100), method="hhsfr"
    )
    assert result.fun > 1e7 + 100
    assert result.status == Status.PRECISION_LIMIT
    assert "could not confirm" in result.message


@pytest.mark.slow
def test_one_coefficient_diverges_while_the_others_converge():
    def loss(w, table, signs):
        return jax.nn.softplus(-signs * (table @ w)).sum()

    generator = np.random.default_rng(0)
    for _ in range(10):
        table = np.c_[np.ones(200), generator.normal(size=200), np.arange(200) < 8]
        signs = np.where(table[:, 2], 1, np.sign(table[:, 1] + generator.logistic(size=200)))
        result = jaxcg.minimize(loss, jnp.zeros(3), (np.float32(table), np.float32(signs)))
        assert result.status == Status.NO_MINIMUM


@pytest.mark.slow
def test_a_loss_that_reaches_zero_at_a_finite_point_does_not_diverge():
    table = np.float32(np.random.default_rng(0).normal(size=(200, 3)))
    signed = np.sign(table[:, :1]) * table
    result = jaxcg.minimize(lambda w: jnp.sum(jnp.maximum(1 - signed @ w, 0) ** 2), jnp.zeros(3))
    assert result.success
    assert result.fun < 1e-10


@slow
def test_soft_discs_below_jamming_relax_to_zero_energy():
    radii = np.where(np.arange(60) % 2, 0.5, 0.7)
    first, second = np.triu_indices(60, 1)

    def overlaps(x, side, xp=jnp):
        gaps = x[first] - x[second]
        gaps -= side * xp.round(gaps / side)
        distances = xp.sqrt(xp.sum(gaps**2, 1))
        return xp.maximum(1 - distances / (radii[first] + radii[second]), 0)

    def energy(x, side):
        return jnp.sum(overlaps(x, side) ** 2) / 2

    solve = jax.jit(lambda x0, side: jaxcg.minimize(energy, x0, (side,), method="hhsfr"))
    generator = np.random.default_rng(0)
    for packing_fraction in np.linspace(0.5, 0.8, 12):
        side = np.float32(np.sqrt(np.pi * np.sum(radii**2) / packing_fraction))
        result = solve(np.float32(side * generator.random((60, 2))), side)
        assert result.success, (packing_fraction, result)
        assert overlaps(np.float64(result.x), side, np).max() < 1e-4


@slow
@pytest.mark.parametrize("size", [40, 1100])
def test_a_saddle_in_one_of_many_variables(size):
    weights = np.float32(np.geomspace(1, 30, size - 1))
    result = jaxcg.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + jnp.sum(weights * (x[1:] - 1) ** 2), jnp.zeros(size)
    )
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-4)


def test_a_start_with_no_slope_and_no_curvature():
    result = jaxcg.minimize(lambda x: (x.prod() - 1) ** 2, jnp.zeros(3))
    assert result.success
    assert float(result.x.prod()) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@each_method
def test_a_second_derivative_that_is_infinite_at_the_minimum(method):
    result = jaxcg.minimize(
        lambda p: jnp.abs(p[0]) ** 1.5 + (p[1] - 1) ** 2 + 1, np.float32([0, 3]), method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-4)


@slow
@pytest.mark.parametrize("bounds", [None, (-1e4, 1e4)])
@pytest.mark.parametrize("columns", [10, 40])
def test_an_objective_with_no_second_derivative(columns, bounds):
    problem = regressions.load("logistic", columns, "offset-300")

    @jax.custom_vjp
    def opaque(w):
        return problem.fun(w, *problem.data)

    # The rule calls the function itself, so forward mode cannot differentiate it.
    opaque.defvjp(
        lambda w: (opaque(w), w),
        lambda w, rate: (rate * jax.grad(problem.fun)(w, *problem.data),),
    )
    result = jaxcg.minimize(opaque, problem.x0, bounds=bounds, method="hhsfr")
    assert result.success, result
    assert regressions.gap(problem, result.x) < 0.01
