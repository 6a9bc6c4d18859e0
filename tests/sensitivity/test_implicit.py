"""Derivatives of a solution with respect to the data, by the implicit function theorem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests.jax_compat.test_precision import products

FEATURES, TARGETS = np.split(np.random.default_rng(0).normal(size=(20, 5)), [4], axis=1)


def accept_start(fun, minimum, **options):
    """Runs a solve that stops at its start, so that only the derivative is under test."""
    return jaxcg.minimize(fun, minimum, method="fr", tol=np.inf, **options).x


@pytest.mark.slow
def test_first_and_second_derivatives_of_six_over_a():
    def minimiser(a):
        return jaxcg.minimize(lambda z: (6 - a * z) ** 2 / 2, 0.0).x

    assert float(jax.grad(minimiser)(2.0)) == pytest.approx(-1.5)
    assert float(jax.jvp(minimiser, (2.0,), (1.0,))[1]) == pytest.approx(-1.5)
    assert float(jax.jit(jax.grad(jax.grad(minimiser)))(2.0)) == pytest.approx(1.5)
    np.testing.assert_allclose(jax.vmap(jax.grad(minimiser))(np.array([1.0, 3])), [-6, -2 / 3])


def ridge_loss(scores, w, penalty, targets):
    return jnp.sum((scores - targets) ** 2) + penalty * jnp.sum(w["w"] ** 2)


RIDGE = jaxcg.Composite(lambda w, *_: FEATURES @ w["w"], ridge_loss)


@pytest.mark.parametrize(
    ("fun", "method"), [(RIDGE, "hhsfr"), (RIDGE.__call__, "auto")], ids=["composite", "plain"]
)
@pytest.mark.slow
def test_ridge_regression_against_its_closed_form(fun, method):
    def by_solver(*args):
        result = jaxcg.minimize(fun, {"w": np.zeros((4, 1))}, args, method=method)
        return jnp.append(result.x["w"], result.fun)

    def closed_form(penalty, targets):
        w = jnp.linalg.solve(FEATURES.T @ FEATURES + penalty * np.eye(4), FEATURES.T @ targets)
        return jnp.append(w, RIDGE({"w": w}, penalty, targets))

    def derivatives(f):
        return jax.jit(lambda *a: (*jax.jacrev(f, (0, 1))(*a), jax.hessian(f)(*a)))(0.7, TARGETS)

    for actual, expected in zip(derivatives(by_solver), derivatives(closed_form), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.slow
def test_active_bounds_fix_their_variables():
    def minimiser(target, upper):
        def fun(x):
            return (x[0] - target) ** 2 + (x[1] - target - 2 * x[0]) ** 2

        return jaxcg.minimize(fun, np.zeros(2), bounds=(None, jnp.array([upper, jnp.inf]))).x

    jacobian = jax.jit(jax.jacrev(minimiser, (0, 1)))
    np.testing.assert_allclose(jacobian(3.0, 1.0), [[0, 1], [1, 2]], atol=1e-9)
    np.testing.assert_allclose(jacobian(3.0, 9.0), [[1, 3], [0, 0]], atol=1e-9)


@pytest.mark.slow
def test_complex_solution():
    def imaginary_part(a):
        return jaxcg.minimize(
            lambda z: jnp.abs(z * (1 + 1j) - a**2) ** 2 + jnp.real(z * z.conj()), 1j
        ).x.imag

    # z = a² (1 - i) / 3. The modulus is smooth there, since the residual is not zero.
    assert float(jax.grad(imaginary_part)(3.0)) == pytest.approx(-2)


@pytest.mark.slow
def test_an_unconverged_solve_or_an_undetermined_variable_gives_nan():
    @jax.jit
    @jax.jacrev
    def derivative(a, weight, maxiter):
        def fun(x):
            return jnp.cosh(x[0] - a) + weight * x[1] ** 2

        result = jaxcg.minimize(fun, np.ones(2), maxiter=maxiter)
        return jnp.array([result.x[0], result.fun, result.x[1]])

    np.testing.assert_allclose(derivative(4.0, 1.0, 100), [1, 0, 0], atol=1e-9)
    assert np.isnan(derivative(4.0, 1.0, 1)).all()
    np.testing.assert_allclose(derivative(4.0, 0.0, 100), [1, 0, np.nan], atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("size", [4, 600], ids=["small", "large"])
def test_a_null_direction_spoils_only_the_results_that_it_moves(size):
    # The logits log(counts) are fitted up to a common shift. The last variable can make a saddle.
    counts = np.random.default_rng(0).uniform(1, 5, size)

    def results(power, curvature):
        def fun(x):
            return curvature * x[-1] ** 2 - counts**power @ jax.nn.log_softmax(x[:-1])

        x = accept_start(fun, np.append(np.log(counts), 0))
        return jnp.array([x[0] - x[1], x[0]])

    log_ratio = np.log(counts[0] / counts[1])
    reverse = jax.jit(jax.jacrev(results))
    np.testing.assert_allclose(reverse(1.0, 1.0), [log_ratio, np.nan], rtol=1e-3)
    assert np.isnan(reverse(1.0, -1.0)).all()
    assert jax.jit(jax.jacfwd(results))(1.0, 1.0)[0] == pytest.approx(log_ratio, rel=1e-3)


def test_the_start_has_no_effect():
    assert jax.grad(lambda x0: jaxcg.minimize(lambda x: (x - 1) ** 2, x0).x)(5.0) == 0


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_fitted_mean_and_spread_of_unscaled_data():
    sample = 1e4 * np.random.default_rng(0).normal(1, 0.2, 50)

    def fun(p, sample):
        return jnp.sum(p[1] + ((sample - p[0]) * jnp.exp(-p[1])) ** 2 / 2)

    start = np.array([sample.mean(), np.log(sample.std())])
    jacobian = jax.jit(jax.jacrev(lambda s: jaxcg.minimize(fun, start, s * sample).x))(1.0)
    np.testing.assert_allclose(jacobian, [sample.mean(), 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_line_on_calendar_years(mode):
    design, y = np.c_[np.ones(5), 2020 + np.arange(5)], np.array([0.1, 0.9, 2.1, 2.9, 4.0])
    inverse = np.linalg.pinv(design)
    jacobian = jax.jit(
        mode(lambda y: accept_start(lambda p: jnp.sum((design @ p - y) ** 2), inverse @ y))
    )(y)
    assert np.all(np.abs(jacobian - inverse) < 1e-3 * np.abs(inverse).max(axis=1, keepdims=True))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("size", [20, 600], ids=["small", "large"])
def test_coupled_variables_that_differ_by_1e12_with_a_bound(size):
    units, upper = np.logspace(-6, 6, size), np.r_[np.inf, 0, np.full(size - 2, np.inf)]
    matrix = np.eye(size) + np.diff(np.eye(size), axis=0).T @ np.diff(np.eye(size), axis=0)
    free = upper > 0
    expected = np.zeros(size)
    expected[free] = np.linalg.solve(matrix[np.ix_(free, free)], np.ones(size - 1))

    def minimiser(a):
        def fun(x):
            z = x / units
            return jnp.sum(z**2 / 2 - a * z) + jnp.sum(jnp.diff(z) ** 2) / 2

        return accept_start(fun, expected * units, bounds=(None, upper))

    np.testing.assert_allclose(jax.jit(jax.jacfwd(minimiser))(1.0), expected * units, rtol=1e-4)


@pytest.mark.parametrize("method", ["hhsfr", "auto"])
@pytest.mark.slow
def test_a_large_problem_of_condition_1e12_uses_the_preconditioner(method):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]
    weights = np.logspace(0, 12, 600)

    def minimiser(a):
        return jaxcg.minimize(
            lambda x: jnp.sum(weights * (rotation @ (x - a)) ** 2),
            np.ones(600),
            method=method,
            preconditioner=lambda g, x: rotation @ g / weights @ rotation,
        ).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(minimiser))(1.0), 1, rtol=1e-3)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("size", [4, 600], ids=["small", "large"])
@pytest.mark.slow
def test_second_derivatives_under_vmap_are_nan_unless_the_hessian_is_definite(size):
    def minimiser(a, weight):
        def fun(x):
            return jnp.var(x - a**2 * jnp.arange(size)) + weight * (x.mean() - a**3) ** 2

        start = a**2 * (jnp.arange(size) - (size - 1) / 2) + a**3
        return accept_start(fun, start, preconditioner=lambda g, x: g * jnp.nan).mean()

    batched = jax.jit(jax.vmap(jax.jacfwd(jax.grad(minimiser)), (None, 0)))
    np.testing.assert_allclose(
        batched(2.0, np.array([1.0, 0, -1])), [12, np.nan, np.nan], rtol=1e-3
    )


@pytest.mark.slow
def test_a_large_problem_keeps_a_few_vectors():
    derivative = jax.jit(
        jax.grad(lambda a: accept_start(lambda x: jnp.sum(jnp.cosh(x - a)), a).sum())
    )
    program = derivative.lower(jax.ShapeDtypeStruct((10**6,), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * 8 * 10**6


@pytest.mark.slow
def test_forward_mode_through_a_while_loop():
    def fun(x, a):
        return (
            lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * a), (0, x))[1] - 1
        ) ** 2

    derivative = jax.jit(jax.jacfwd(lambda a: accept_start(fun, a**-3, args=a, jac="forward")))
    assert float(derivative(2.0)) == pytest.approx(-3 / 16)


def test_a_callback_has_no_second_derivative():
    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x)

    def minimiser(a):
        return accept_start(
            lambda x: on_host(np.cosh, x - a), a, jac=lambda x: on_host(np.sinh, x - a)
        )

    with pytest.raises(ValueError, match="second derivatives"):
        jax.eval_shape(jax.grad(minimiser), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 600], ids=["small", "large"])
def test_the_derivative_asks_for_full_precision_and_the_solve_does_not(size):
    def total(a):
        return accept_start(
            lambda x: jnp.sum(jnp.cosh(np.ones((3, size)) @ x - a)), np.ones(size)
        ).sum()

    def count_low_precision(function):
        return sum("HIGHEST" not in line for line in products(function, 1.0))

    assert count_low_precision(jax.value_and_grad(total)) == count_low_precision(total) > 0
