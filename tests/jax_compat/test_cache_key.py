"""The compile cache tells apart functions that differ, and keeps none of their data alive.

A rule here is a custom derivative rule, defined with `custom_jvp` or `custom_vjp`.
"""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

X = np.array([0.5, -1.0])


def gradient(fun):
    """Returns the gradient at X, as a solve computes it."""
    return jaxcg.minimize(fun, X, method="fr", tol=0, maxiter=0).jac


def with_custom_vjp(factor):
    identity = jax.custom_vjp(lambda z: z)
    identity.defvjp(lambda z: (z, None), lambda _, c: (c * jnp.mean(factor),))
    return identity


def with_custom_jvp(factor):
    f = jax.custom_jvp(jnp.tanh)
    f.defjvp(lambda primals, tangents: (f(*primals), jnp.mean(factor) * tangents[0]))
    return f


def with_custom_jvps(factor):
    f = jax.custom_jvp(jax.nn.relu)
    f.defjvps(lambda tangent, *_: jnp.mean(factor) * tangent)
    return f


@pytest.mark.slow
@pytest.mark.parametrize("rule", [with_custom_vjp, with_custom_jvp, with_custom_jvps])
def test_a_changed_derivative_rule_takes_effect(rule):
    for factor in (2.0, 3.0):
        f = rule(np.full(2, factor))
        np.testing.assert_allclose(gradient(lambda x, f=f: jnp.sum(f(x))), factor)


@pytest.mark.slow
@pytest.mark.parametrize("function", [jax.nn.relu, jax.nn.softplus])
def test_an_unchanged_rule_does_not_compile_again(function, compilations):
    def fun(x, shift):
        return jnp.sum(function(x + shift) ** 2 + x**2)

    def gradient_and_covariance(shift):
        shifted_fun = functools.partial(fun, shift=shift)
        return gradient(shifted_fun), jaxcg.covariance(shifted_fun, X)

    gradient_and_covariance(np.full(2, 2.0))
    compilations.clear()
    shift = np.full(2, 0.5)
    grad, covariance = gradient_and_covariance(shift)

    assert not compilations
    np.testing.assert_allclose(grad, jax.grad(fun)(X, shift))
    np.testing.assert_allclose(covariance, np.linalg.inv(jax.hessian(fun)(X, shift)), atol=1e-12)


@pytest.mark.slow
def test_the_derivative_of_a_solution_with_a_rule_does_not_compile_again(compilations):
    def solution(slope):
        """The minimum is at logit(slope)."""
        return jaxcg.minimize(lambda x: jax.nn.softplus(x) - slope * x, 0.0, method="fr").x

    jax.grad(solution)(0.25)
    compilations.clear()
    derivative = jax.grad(solution)(0.4)

    assert not compilations
    assert derivative == pytest.approx(1 / (0.4 * 0.6))


def test_a_changed_jax_setting_inside_the_objective_takes_effect():
    for flag in (True, False):

        def fun(x, flag=flag):
            with jax.threefry_partitionable(flag):
                return x @ jax.random.normal(jax.random.key(0), (2,))

        np.testing.assert_allclose(gradient(fun), jax.grad(fun)(X))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_dropped_data_is_freed(wrap):
    def solve_and_drop_data():
        data = jnp.ones(10_000)
        gradient(wrap(lambda x: jnp.sum(x) * jnp.mean(data)))
        return weakref.ref(data)

    data = solve_and_drop_data()
    # JAX's weak caches let go in the first collection, and leave cycles for the second.
    gc.collect()
    gc.collect()
    assert data() is None


@pytest.mark.slow
def test_reads_and_writes_of_a_ref_take_effect():
    target = jax.new_ref(jnp.ones(2))
    calls = jax.new_ref(0)

    def solve(fun):
        return jaxcg.minimize(fun, X, method="hhsfr", tol=1e-9)

    def count_and_evaluate(x):
        calls[...] += 1
        return jnp.sum(x**2)

    for centre in (1.0, 2.0):
        target[...] = jnp.full(2, centre)
        np.testing.assert_allclose(solve(lambda x: jnp.sum((x - target[...]) ** 2)).x, centre)
    assert solve(count_and_evaluate).nfev == calls[...]


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        jax.jit(lambda x: jaxcg.minimize(lambda z: jnp.sum(jnp.cosh(z - x)), x)).lower(X)
