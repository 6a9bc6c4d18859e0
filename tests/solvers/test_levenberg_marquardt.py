"""`LeastSquares` against SciPy, closed forms, and the minima of Moré, Garbow and Hillstrom."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import jaxcg
from jaxcg import LeastSquares, Status

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-1.2 * T) + 0.5 + 0.05 * RANDOM.normal(size=40)
START = np.array([1.0, 0.3, 0.0])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


DECAY = LeastSquares(decay)
BEST = optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) + p[2] - Y, START, **TIGHT)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_has_the_cost_and_the_minimum_of_scipy(loss):
    with_outliers = Y + 3 * (np.arange(40) % 9 == 4)
    peer = optimize.least_squares(
        decay, BEST.x, args=(with_outliers,), loss=loss, f_scale=0.1, **TIGHT
    )
    objective = LeastSquares(decay, loss, 0.1)
    assert objective(peer.x, with_outliers) == pytest.approx(peer.cost, rel=1e-12)
    result = jaxcg.minimize(objective, 1.2 * BEST.x, with_outliers)
    assert result.success
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-6)


@pytest.mark.slow
def test_history_callback_and_resume():
    seen = []
    whole = jaxcg.minimize(DECAY, START, history=True, maxiter=30, callback=seen.append)
    assert whole.success
    np.testing.assert_allclose(whole.x, BEST.x, rtol=1e-7)
    assert len(seen) == whole.nit == whole.history.length - 1 < 15
    assert whole.history.fun[0] == pytest.approx(np.sum(decay(START) ** 2) / 2)
    first = jaxcg.minimize(DECAY, START, maxiter=2)
    resumed = []
    jaxcg.minimize(DECAY, START, resume=first, callback=resumed.append)
    assert len(resumed) > 2
    np.testing.assert_allclose([r.x for r in resumed], [r.x for r in seen[2:]], rtol=1e-13)
    np.testing.assert_allclose(first.jac, jax.grad(DECAY)(first.x), rtol=1e-12)
    chex.assert_trees_all_equal_shapes(first, jaxcg.minimize(DECAY, START, maxiter=0))
    for budget in (1, 4, int(whole.nfev) - 1):
        assert jaxcg.minimize(DECAY, START, maxfev=budget).nfev <= budget


@pytest.mark.slow
def test_pytrees_frozen_bounds_and_aux():
    def residuals(p):
        misses = decay([p["height"], *p["rest"]])
        return {"early": misses[:9], "late": misses[9:, None]}, jnp.max(misses)

    start = {"height": 1.0, "rest": np.array([0.3, 0.4])}
    result = jaxcg.minimize(
        LeastSquares(residuals),
        start,
        has_aux=True,
        frozen={"height": False, "rest": np.array([False, True])},
        bounds=(0, {"height": 2.5, "rest": None}),
    )
    (rate,) = optimize.least_squares(lambda k: decay([2.5, k[0], 0.4]), [1.0], **TIGHT).x
    assert (result.success, result.x["height"]) == (True, 2.5)
    np.testing.assert_allclose(result.x["rest"], [rate, 0.4], rtol=1e-6)
    assert result.aux == pytest.approx(float(residuals(result.x)[1]))


@pytest.mark.slow
def test_multistart():
    found = jaxcg.multistart(DECAY, START + RANDOM.uniform(0, 2, (12, 3)), batch_size=5)
    assert found.results.success.all()
    np.testing.assert_allclose(found.results.x, np.tile(BEST.x, (12, 1)), rtol=1e-6)


def test_complex_residuals_and_parameters():
    matrix = RANDOM.normal(size=(6, 2)) + 1j * RANDOM.normal(size=(6, 2))
    result = jaxcg.minimize(LeastSquares(lambda z: matrix @ z - 1j), np.zeros(2, complex))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, np.full(6, 1j))[0], rtol=1e-7)


@pytest.mark.slow
def test_the_derivative_of_the_solution_uses_the_true_hessian():
    mixed = jax.jacfwd(jax.grad(DECAY), 1)(BEST.x, Y)
    expected = -np.linalg.solve(jax.hessian(DECAY)(BEST.x, Y), mixed)[1]
    found = jax.grad(lambda y: jaxcg.minimize(DECAY, START, y).x[1])(Y)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_sampson(x):
    k = np.arange(1, 11)
    return 2 + 2 * k - jnp.exp(k * x[0]) - jnp.exp(k * x[1])


def freudenstein_roth(x):
    return x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residuals", "start", "squares"),
    [
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (freudenstein_roth, [0.5, -2], 48.9842),
    ],
)
def test_large_residuals(residuals, start, squares):
    result = jaxcg.minimize(LeastSquares(residuals), start)
    assert result.success
    assert 2 * result.fun == pytest.approx(squares, rel=2e-6)
    assert result.nit < 400


@pytest.mark.slow
def test_a_maximum_with_a_full_jacobian_is_left_in_the_lane_that_starts_on_it():
    objective = LeastSquares(lambda x: (x, x**2 - 4))
    found = jax.jit(jax.vmap(lambda x: jaxcg.minimize(objective, x)))(np.array([1.0, 0, -3]))
    assert found.success.all()
    np.testing.assert_allclose(np.abs(found.x), 3.5**0.5, rtol=1e-7)


@pytest.mark.slow
def test_failures_are_not_successes():
    assert jaxcg.minimize(LeastSquares(jnp.log), -1.0).status == Status.NON_FINITE
    assert not jaxcg.minimize(LeastSquares(lambda x: 1 + jnp.exp(-x)), 0.0).success


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 300])
def test_linear_problems_with_bounds_by_qr_and_by_linear_cg(size):
    matrix = RANDOM.normal(size=(2 * size, size)) * np.geomspace(1e-3, 1e3, size)
    target = RANDOM.normal(size=2 * size)
    objective = LeastSquares(lambda x: matrix @ x - target)
    result = jaxcg.minimize(objective, np.zeros(size), bounds=(0, None))
    assert result.success
    assert result.fun == pytest.approx(optimize.nnls(matrix, target)[1] ** 2 / 2, rel=1e-12)


@pytest.mark.slow
def test_rates_that_start_near_a_plateau_do_not_hold_back_the_amplitudes():
    # This is the model and the far start of NIST's MGH17, with exact data.
    t = np.arange(0.0, 330, 10)
    truth = np.array([0.375, 1.94, -1.46, 0.0129, 0.0221])

    def model(p):
        return p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t)

    objective = LeastSquares(lambda p, y: model(p) - y)
    start = np.array([50.0, 150, -100, 1, 2])
    result = jaxcg.minimize(objective, start, model(truth), tol=1e-10, maxfev=2000)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)


MANY = 130  # Too many parameters for a QR factor of the Jacobian.
LINEAR = LeastSquares(lambda x, matrix, y: matrix @ x - y)
# The second half of the parameters have zero columns for as long as the first half are zero.
PRODUCTS = LeastSquares(
    lambda x, y: (x[: MANY // 2] - 1, 1e4 * (x[: MANY // 2] * x[MANY // 2 :] - y), 100 + 0 * x[0])
)


def conditioned_problem(condition):
    random = np.random.default_rng(1)
    left, _, right = np.linalg.svd(random.normal(size=(2 * MANY, MANY)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, MANY) @ right, random.normal(size=2 * MANY)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e8])
def test_linear_cg_takes_a_few_products_for_each_parameter_at_any_condition(condition):
    matrix, y = conditioned_problem(condition)
    result = jaxcg.minimize(LINEAR, np.zeros(MANY), (matrix, y), maxfev=10 * MANY)
    assert result.success
    expected = np.linalg.lstsq(matrix, y)[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-6 * np.max(np.abs(expected)))


@pytest.mark.slow
def test_linear_cg_keeps_to_maxfev_and_resumes_on_the_same_path():
    solve = functools.partial(jaxcg.minimize, LINEAR, np.zeros(MANY), conditioned_problem(10))
    split = solve(maxiter=2, resume=solve(maxiter=2))
    np.testing.assert_allclose(split.x, solve(maxiter=4).x, rtol=1e-12)

    whole = solve()
    for budget in (1, 5, 12, 25, 60):
        cut = solve(maxfev=budget)
        assert cut.nfev <= budget
        rest = solve(resume=cut)
        assert rest.success
        assert rest.fun == pytest.approx(float(whole.fun), rel=1e-12)
        assert rest.nfev < 2 * whole.nfev


@pytest.mark.slow
def test_linear_cg_moves_a_parameter_whose_column_starts_at_zero():
    y = np.linspace(1e-4, 2e-4, MANY // 2)
    result = jaxcg.minimize(PRODUCTS, np.zeros(MANY), y, tol=1e-6, maxiter=30)
    assert result.success
    np.testing.assert_allclose(result.x, np.r_[np.ones(MANY // 2), y], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, MANY])
def test_a_start_with_an_infinite_jacobian_on_its_bound(size):
    roots = np.linspace(1, 2, size)
    objective = LeastSquares(lambda x: jnp.sqrt(x) - roots)
    result = jaxcg.minimize(objective, np.zeros(size), bounds=(0, None), tol=1e-8, maxiter=60)
    assert result.success
    np.testing.assert_allclose(result.x, roots**2, rtol=1e-6)


@pytest.mark.slow
def test_a_large_batch_takes_its_steps_in_groups():
    rows = Y + 0.05 * np.random.default_rng(2).normal(size=(600, 40))
    solve = jax.jit(jax.vmap(lambda y: jaxcg.minimize(DECAY, START, y, verify=False, tol=1e-7)))
    program = solve.lower(rows).as_text()
    assert "x3x40x" in program
    assert "600x3x40x" not in program  # The Jacobians of the whole batch.

    results = solve(rows)
    assert results.success.all()
    for lane in (0, 333, 599):
        peer = optimize.least_squares(decay, BEST.x, args=(rows[lane],), **TIGHT)
        np.testing.assert_allclose(results.x[lane], peer.x, rtol=1e-6)


@pytest.mark.slow
def test_a_named_method_is_kept_and_hessian_gives_it_the_gauss_newton_matrix():
    plain, named = (
        jaxcg.minimize(f, START, method="fr", maxiter=5) for f in (DECAY.__call__, DECAY)
    )
    np.testing.assert_allclose(named.x, plain.x, rtol=1e-10)
    step = jaxcg.minimize(DECAY, START, method="fr", preconditioner="hessian", maxiter=1).x - START
    expected = np.linalg.lstsq(jax.jacfwd(decay)(START), -decay(START))[0]
    np.testing.assert_allclose(step / step[0], expected / expected[0], rtol=1e-6)


@pytest.mark.slow
def test_residuals_with_no_forward_mode():
    def residuals(p):
        path = odeint(lambda u, _, k: -k * u, p[0], jnp.asarray(T), p[1], rtol=1e-11, atol=1e-11)
        return path + p[2] - Y

    result = jaxcg.minimize(LeastSquares(residuals), START, tol=1e-7)
    np.testing.assert_allclose(result.x, BEST.x, rtol=1e-6)
    found = jaxcg.covariance(LeastSquares(residuals), result.x)
    np.testing.assert_allclose(found, np.linalg.inv(BEST.jac.T @ BEST.jac), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_memory_grows_with_rows_times_parameters():
    def solve(matrix, y):
        return jaxcg.minimize(LeastSquares(lambda x: jnp.tanh(matrix @ x) - y), jnp.zeros(10)).x

    types = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(10**6, 10), (10**6,)])
    assert jax.jit(solve).lower(*types).compile().memory_analysis().temp_size_in_bytes < 8 * 4e7


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="soft_l1"):
        LeastSquares(decay, "l1")
    with pytest.raises(ValueError, match="f_scale"):
        LeastSquares(decay, "huber", 0)
    with pytest.raises(TypeError, match="takes a function"):
        LeastSquares(Y)
    with pytest.raises(ValueError, match="no jac"):
        jaxcg.minimize(DECAY, START, jac=jax.jacfwd(decay))
