"""`verify=False` leaves the optimality check out, and a success then says so."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

# Descent from here keeps x[1] at zero, and so leads to the saddle point.
ON_THE_RIDGE = np.array([2.0, 0.0])


def double_well(x):
    """Its minima are at (1, ±1), with the value 1. It has a saddle point at (1, 0)."""
    return jnp.cosh(x[0] - 1) + (x[1] ** 2 - 1) ** 2


solve = functools.partial(jaxcg.minimize, double_well, method="hhsfr")


def test_an_unverified_solve_reaches_the_minimum_and_says_that_it_is_unverified():
    result = solve(np.array([3.0, 0.4]), verify=False)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-7)
    assert "not verified" in pickle.loads(pickle.dumps(result)).message


@pytest.mark.slow
def test_resuming_with_the_check_leaves_a_saddle_point_that_passed_without_it():
    unverified = solve(ON_THE_RIDGE, verify=False)
    assert unverified.fun == pytest.approx(2)

    verified = solve(ON_THE_RIDGE, resume=unverified)
    assert verified.success
    assert verified.fun == pytest.approx(1)
    assert "not verified" not in verified.message


@pytest.mark.parametrize("verify", [False, True])
def test_only_a_verified_solve_contains_second_derivatives(verify):
    # The derivative of lgamma is digamma, and the derivative of that is polygamma.
    solve_traced = functools.partial(jaxcg.minimize, jax.lax.lgamma, method="fr", verify=verify)
    assert ("polygamma" in str(jax.make_jaxpr(solve_traced)(2.0))) == verify


@pytest.mark.slow
def test_multistart_takes_verify():
    starts = np.array([[3, 0.4], ON_THE_RIDGE])
    found = jaxcg.multistart(double_well, starts, method="hhsfr", verify=False)
    np.testing.assert_allclose(found.results.fun, [1, 2])
    assert found.best.success
    assert "not verified" in found.best.message


def test_verify_is_a_boolean():
    with pytest.raises(TypeError, match="verify must be True or False"):
        solve(ON_THE_RIDGE, verify="no")
