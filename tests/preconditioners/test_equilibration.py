"""On a large, cheap objective, the default rescales the variables if they are badly scaled."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

SIZE = 2**15 + 1  # The least for which the default stores no L-BFGS pairs.
ONES = np.ones(SIZE)
CENTRE = np.random.default_rng(0).normal(size=SIZE)
WEIGHTS = np.random.default_rng(1).permutation(np.geomspace(1, 1e6, SIZE))


def chain(x, weights, stiffness):
    return jnp.sum(weights * (x - CENTRE) ** 2) + stiffness * jnp.sum(jnp.diff(x - CENTRE) ** 2)


@jax.jit(static_argnames="method")
def solve(weights, stiffness, maxiter=1000, resume=None, method="auto"):
    return jaxcg.minimize(
        chain,
        0 * ONES,
        (weights, stiffness),
        method=method,
        tol=1e-6,
        maxiter=maxiter,
        resume=resume,
    )


@pytest.mark.parametrize("stiffness", [0.0, 10.0])
def test_badly_scaled_variables_take_few_evaluations(stiffness):
    result = solve(WEIGHTS, stiffness, 1000)
    # Plain CG needs about √1e6 iterations for each digit.
    assert result.success
    assert result.nfev < 300
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


@pytest.mark.slow
def test_well_scaled_variables_keep_the_iterates_and_the_saved_keys_of_plain_cg():
    result = solve(ONES, 1e3, 300)
    plain = solve(ONES, 1e3, 300, method="hhsfr")
    assert result.nit == plain.nit == 300
    chex.assert_trees_all_close((result.x, result.state), (plain.x, plain.state), rtol=1e-6)


@pytest.mark.slow
def test_a_resumed_solve_measures_the_scales_again_only_if_it_had_used_them():
    whole = solve(ONES, 1e3, 300)
    resumed = solve(ONES, 1e3, 150, solve(ONES, 1e3, 150))
    assert resumed.nit == whole.nit
    # An interruption evaluates an interpolated iterate. A measurement would cost 16 more.
    assert abs(resumed.nfev - whole.nfev) < 16

    interrupted = solve(WEIGHTS, 10.0, 132)
    assert not interrupted.success
    assert solve(WEIGHTS, 10.0, 80, interrupted).success
