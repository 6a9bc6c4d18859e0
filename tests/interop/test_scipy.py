"""jaxcg behind `scipy.optimize.minimize`, with JAX's x64 off."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg.interop.finite_differences import FiniteDifferences
from jaxcg.interop.host_objective import HostFunctions
from tests.problems import START, rosenbrock

pytestmark = pytest.mark.usefixtures("float32")

GRADIENT_SOURCES = {
    "jax": {"fun": rosenbrock},
    "jac": {"fun": rosen, "jac": rosen_der},
    "pair": {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
    "differences": {"fun": lambda x: float(rosen(np.asarray(x)))},
}


def solve(x0=START, **keywords):
    return optimize.minimize(x0=x0, method=jaxcg.scipy_method, **keywords)


@pytest.fixture(params=GRADIENT_SOURCES)
def gradient_source(request):
    return GRADIENT_SOURCES[request.param]


@pytest.mark.slow
def test_solves_in_float64(gradient_source):
    result = solve(**gradient_source, tol=1e-7)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.x.dtype) == (True, 0, np.float64)
    assert np.max(np.abs(rosen_der(result.x))) < 2e-7
    assert solve(**gradient_source).success


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [[(None, 0.5), (-1, None)], optimize.Bounds(-1, [0.5, 9])])
def test_bounds(gradient_source, bounds):
    result = solve(**gradient_source, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.slow
def test_both_callback_forms(gradient_source):
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = solve(
        **gradient_source, callback=lambda x: points.append(x) or True, options={"return_all": True}
    )
    assert result.success
    np.testing.assert_array_equal(result.allvecs, [START, *points])
    assert len(points) == result.nit
    stopped = solve(**gradient_source, callback=modern)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    assert values == pytest.approx([rosen(x) for x in points[:3]])


@pytest.mark.slow
@pytest.mark.parametrize("with_jac", [True, False])
def test_every_call_is_counted_and_within_the_bounds(with_jac):
    calls, gradients = [], []

    def fun(x, factor):
        calls.append(np.array(x))
        return factor * rosen(calls[-1])

    def jac(x, factor):
        gradients.append(x)
        return factor * rosen_der(x)

    result = solve(
        fun=fun,
        jac=jac if with_jac else None,
        args=(2.0,),
        bounds=[(-1, 0.5)] * 2,
        options={"method": "hhsfr"},
    )
    assert result.nfev == len(calls)
    assert result.njev == len(gradients) or not with_jac
    assert -1 <= np.min(calls) <= np.max(calls) <= 0.5


@pytest.mark.slow
def test_options_of_scipys_cg(capsys):
    options = {"gtol": 1e-9, "norm": 2, "c1": 1e-3, "c2": 0.3, "disp": True}
    assert np.linalg.norm(solve(**GRADIENT_SOURCES["jac"], tol=1.0, options=options).jac) <= 1e-9
    assert "CONVERGED" in capsys.readouterr().out
    short = solve(**GRADIENT_SOURCES["jac"], options={"maxiter": 2})
    assert (short.status, short.nit) == (1, 2)
    assert solve(fun=lambda x: np.nan, jac=rosen_der).status == 3
    assert solve(fun=rosen, jac=lambda x: rosen_der(x) + np.array([0.5, 0])).status == 2


@pytest.mark.slow
def test_float32_stays_float32():
    result = solve(START.astype(np.float32), **GRADIENT_SOURCES["jac"])
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_unsupported_arguments_are_reported():
    with pytest.raises(ValueError, match="constraints"):
        solve(fun=rosen, constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="must return a scalar"):
        solve(fun=np.sin, jac=np.cos)
    with pytest.warns(optimize.OptimizeWarning, match="maxitre"):
        solve(**GRADIENT_SOURCES["jac"], options={"maxitre": 3})


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_basinhopping_does_not_recompile(xp, compilations):
    def fun(x):
        return xp.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    solve([1.0], fun=fun)
    compilations.clear()
    result = optimize.basinhopping(
        fun, [1.0], 40, minimizer_kwargs={"method": jaxcg.scipy_method}, rng=0
    )
    assert not compilations
    # The answer that SciPy's documentation gives.
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-4)


@pytest.mark.slow
def test_differences_keep_the_tolerance_of_the_method():
    result = optimize.minimize(
        lambda x: float(np.sum((x - 1) ** 4)),
        [0.3, 3.0],
        method=jaxcg.scipy_method,
        options={"method": jaxcg.Method(tol=1e-9)},
    )
    assert result.success
    assert np.abs(4 * (result.x - 1) ** 3).max() <= 1e-9


WAITING_TIMES = np.linspace(1e6, 9e6, 100)
SCALES = {
    "a tiny rate": (lambda p: np.sum(p * WAITING_TIMES - np.log(p)), 1.0, (1e-12, None), 2e-7),
    "far from zero": (lambda x: np.cosh(np.clip(x - 1e9 - 5, -99, 99)), 1e9, (0, None), 1e9 + 5),
    "a wide bowl": (lambda x: (x / 1e9 - 3) ** 2, 0.0, (-1, None), 3e9),
    "a start near zero": (lambda x: 1 + (x - 2) ** 2, 1e-20, (-1, None), 2),
    "a start far nearer": (lambda x: np.cosh(np.clip(x - 2, -99, 99)), 1e-200, (-1, None), 2),
    "cancellation": (lambda x: x**2 - 6 * x + 9, 0.0, (-1, None), 3),
    "a kink": (lambda x: 1 + abs(x - 2), 0.0, (-1, None), 2),
    "a root at a bound": (lambda x: x[0] - math.sqrt(x[0]), 0.0, (0, 1), 0.25),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALES)
def test_finite_difference_steps_adapt_to_the_scale(name):
    fun, x0, bounds, answer = SCALES[name]
    result = solve([x0], fun=fun, bounds=[bounds])
    assert result.success
    assert abs(result.x[0] - answer) <= 1e-5 * min(abs(answer - x0), abs(answer))


def make_differences(fun, x0):
    """Returns a function that estimates the derivative of `fun`, in a solve that starts at x0."""
    x0 = np.array([x0])
    bounds = np.array([-np.inf]), np.array([np.inf])
    eps = float(np.finfo(x0.dtype).eps)
    differences = FiniteDifferences(lambda points: [fun(*x) for x in points], x0, bounds, eps)
    return lambda x: differences.gradient(np.array([x], x0.dtype), fun(x))[0]


@pytest.mark.parametrize("edge", [-np.inf, 0])
@pytest.mark.parametrize("x0", [1e-30, 1e-300, np.float32(1e-30)])
def test_a_tiny_variable_has_a_derivative_and_may_then_grow(x0, edge):
    derivative = make_differences(lambda x: np.cos(x + 1) if x > edge else np.nan, x0)
    rtol = float(np.finfo(type(x0)).eps) ** (1 / 3)
    assert derivative(x0) == pytest.approx(-np.sin(1), rel=rtol)
    assert derivative(type(x0)(1)) == pytest.approx(-np.sin(2), rel=rtol)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("distance", [2**-20, 2**-27])
def test_no_step_is_kept_across_the_edge_of_the_domain(distance, side):
    def fun(x):
        return math.log(side * (x - 1)) if side * (x - 1) > 0 else np.nan

    x = 1 + side * distance
    assert make_differences(fun, x)(x) == pytest.approx(side / distance, rel=1e-2)


@pytest.mark.parametrize("limit", [{"maxiter": 3}, {"maxfun": 20}], ids=str)
def test_a_limit_is_a_success_only_if_a_whole_iteration_gained_nothing(limit):
    # The last trials of so exact a line search are very close in value.
    exact = {"method": "hhsfr", "c1": 1e-7, "c2": 1e-6}
    result = solve(**GRADIENT_SOURCES["jac"], options=exact | limit)
    assert (result.success, result.status) == (False, 1)

    offset = solve(fun=lambda x: 1e12 + rosen(x), jac=rosen_der, options={"maxiter": 3})
    assert offset.success
    assert "ftol" in offset.message


@pytest.mark.parametrize(
    ("fun", "keeps_x64"),
    [
        (lambda x: jnp.sum((x - 0.1) ** 2), True),
        (lambda x: jnp.sum(x**2 - 0.2 * x + 0.01), True),
        (lambda x: jnp.sum((x - x.dtype.itemsize) ** 2), False),
    ],
    ids=["squares", "cancellation", "another objective"],
)
def test_a_start_near_a_minimum_of_zero_does_not_turn_x64_off(fun, keeps_x64):
    x0 = np.array([0.1 + 1e-9, 0.1])
    bounds = np.full(2, -np.inf), np.full(2, np.inf)
    assert HostFunctions(lambda x: fun(jnp.asarray(x)), None, (), x0, bounds).x64 == keeps_x64


@pytest.mark.slow
def test_the_rounding_error_of_differences_is_not_taken_for_a_gradient():
    line, steps = np.arange(20), np.diff(np.eye(20), axis=0)

    def fun(x):
        return 10 * np.sum(np.diff(x) ** 2) + np.sum((x - line) ** 2)

    result = solve(0 * line, fun=fun)
    assert result.success
    exact = np.linalg.solve(np.eye(20) + 10 * steps.T @ steps, line)
    np.testing.assert_allclose(result.x, exact, rtol=1e-6)
    assert result.nfev < 10 * optimize.minimize(fun, 0 * line, method="L-BFGS-B").nfev


@pytest.mark.slow
def test_least_absolute_deviations_as_l_bfgs_b_solves_them():
    generator = np.random.default_rng(0)
    matrix, target = generator.normal(size=(30, 2)), generator.normal(size=30)

    def fun(x):
        return np.abs(matrix @ x - target).sum()

    result = solve(fun=fun)
    assert result.success
    assert result.fun == pytest.approx(
        optimize.minimize(fun, START, method="L-BFGS-B").fun, rel=1e-3
    )


def test_a_numpy_objective_sees_only_numpy():
    kinds = set()

    def fun(x):
        kinds.add(type(x))
        x -= 1
        return x[0] ** 2 + x[1] ** 2

    np.testing.assert_allclose(solve(fun=fun).x, 1)
    assert kinds == {np.ndarray}
    with pytest.raises(IndexError):
        solve(fun=lambda x: x[2] ** 2)


@pytest.mark.slow
def test_a_jax_objective_keeps_its_dtypes_and_its_random_numbers():
    noise = jax.random.normal(jax.random.key(0), (2,))
    for fun in (
        lambda x: jnp.sum(jax.lax.sub(jnp.asarray(x), noise) ** 2),
        lambda x: jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2),
    ):
        result = solve(fun=fun, jac=jax.grad(fun))
        assert (result.success, result.x.dtype) == (True, np.float64)
        np.testing.assert_allclose(result.x, noise, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrapping", ["pair", "float"])
def test_random_numbers_are_kept_whatever_wraps_the_objective(wrapping):
    def matrix():
        return jax.random.normal(jax.random.key(0), (5, 2))

    def fun(x):
        # At the start, the value does not depend on what is drawn.
        return jnp.sum((matrix() @ x - 1) ** 2)

    wrappers = {
        "pair": {"fun": jax.value_and_grad(fun), "jac": True},
        "float": {"fun": lambda x: float(fun(x))},
    }
    expected = np.linalg.lstsq(np.asarray(matrix(), float), np.ones(5))[0]
    np.testing.assert_allclose(solve(np.zeros(2), **wrappers[wrapping]).x, expected, atol=2e-3)


@pytest.mark.slow
def test_hess_inv_of_a_variable_that_ends_near_zero():
    t = np.linspace(-1, 1, 51)
    y = 3 * t + np.cos(7 * t) - np.cos(7 * t).mean()
    result = solve([1.0, 1.0], fun=lambda p: jnp.sum((p[0] + p[1] * t - y) ** 2) / 0.02)
    expected = np.diag([0.01 / 51, 0.01 / (t @ t)])
    np.testing.assert_allclose(result.hess_inv.todense(), expected, atol=1e-12)


def test_a_gradient_that_is_nan_at_the_start_falls_back_to_differences():
    corners = np.array([[0.0, 0], [4, 0], [4, 2], [0, 2]])
    result = solve([0, 0], fun=lambda x: jnp.sqrt(((corners - x) ** 2).sum(1)).sum())
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: zip([-2, -2], [0.5, 0.5], strict=True),
        lambda: [(None, 0.5)],
        lambda: np.array([[-np.inf, 0.5], [-2, 2]]),
        lambda: [(np.array([-2]), np.array([0.5])), (None, None)],
    ],
)
def test_forms_of_bounds(bounds):
    np.testing.assert_allclose(solve(**GRADIENT_SOURCES["jac"], bounds=bounds()).x, [0.5, 0.25])


def test_options_of_l_bfgs_b():
    batches = []

    class Recorder(list):
        def __call__(self, x):
            self.append(x)

    def workers(function, points):
        batches.append(len(points))
        return map(function, points)

    options = {"workers": workers, "maxfun": 50, "maxls": 20, "iprint": -1, "maxiter": 99.5}
    result = solve(
        fun=rosen, hess=optimize.rosen_hess, callback=(seen := Recorder()), options=options
    )
    assert (result.status, len(seen), max(batches)) == (1, result.nit, 4)
    assert 50 <= result.nfev < 100


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.slow
def test_hess_inv(xp):
    result = solve(fun=lambda x: xp.sum(xp.array([1, 4]) * (x - 1) ** 2))
    np.testing.assert_allclose(result.hess_inv.todense(), np.diag([1 / 2, 1 / 8]), atol=0.05)
