"""Derivatives of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

FEATURES, TARGETS = np.split(np.random.default_rng(0).normal(size=(20, 5)), [4], axis=1)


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
    def solved(*args):
        result = jaxcg.minimize(fun, {"w": np.zeros((4, 1))}, args, method=method)
        return jnp.append(result.x["w"], result.fun)

    def closed(penalty, targets):
        w = jnp.linalg.solve(FEATURES.T @ FEATURES + penalty * np.eye(4), FEATURES.T @ targets)
        return jnp.append(w, RIDGE({"w": w}, penalty, targets))

    def derivatives(f):
        return jax.jit(lambda *a: (*jax.jacrev(f, (0, 1))(*a), jax.hessian(f)(*a)))(0.7, TARGETS)

    for found, expected in zip(derivatives(solved), derivatives(closed), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_active_bounds_hold_their_variables():
    def minimiser(target, upper):
        def fun(x):
            return (x[0] - target) ** 2 + (x[1] - target - 2 * x[0]) ** 2

        return jaxcg.minimize(fun, np.zeros(2), bounds=(None, jnp.array([upper, jnp.inf]))).x

    jacobian = jax.jit(jax.jacrev(minimiser, (0, 1)))
    np.testing.assert_allclose(jacobian(3.0, 1.0), [[0, 1], [1, 2]], atol=1e-9)
    np.testing.assert_allclose(jacobian(3.0, 9.0), [[1, 3], [0, 0]], atol=1e-9)


def test_complex_solution():
    def imaginary_part(a):
        return jaxcg.minimize(
            lambda z: jnp.abs(z * (1 + 1j) - a**2) ** 2 + jnp.real(z * z.conj()), 1j
        ).x.imag

    # z = a² (1 - i) / 3. The modulus is smooth there, since the residual is not zero.
    assert float(jax.grad(imaginary_part)(3.0)) == pytest.approx(-2)


def test_an_unconverged_solve_or_a_singular_hessian_gives_nan():
    @jax.jit
    @jax.jacrev
    def derivative(a, weight, maxiter):
        def fun(x):
            return jnp.cosh(x[0] - a) + weight * x[1] ** 2

        result = jaxcg.minimize(fun, np.ones(2), maxiter=maxiter)
        return jnp.array([result.x[0], result.fun])

    np.testing.assert_allclose(derivative(4.0, 1.0, 100), [1, 0], atol=1e-9)
    assert np.isnan(derivative(4.0, 1.0, 1)).all()
    assert np.isnan(derivative(4.0, 0.0, 100)[0])


def test_the_start_has_no_effect():
    assert jax.grad(lambda x0: jaxcg.minimize(lambda x: (x - 1) ** 2, x0).x)(5.0) == 0
