"""On a large, cheap objective, the default rescales the variables if they are badly scaled."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.inputs import build

SIZE = 2**15 + 1  # The least for which the default stores no L-BFGS pairs.
ONES = np.ones(SIZE, np.float32)
CENTRE = np.float32(np.random.default_rng(0).normal(size=SIZE))


def spread_weights(ratio):
    return np.float32(np.random.default_rng(1).permutation(np.geomspace(1, ratio, SIZE)))


def chain(x, weights, stiffness, variation):
    """Without `variation`, the minimum is at `CENTRE`."""
    error = x - CENTRE
    quadratic = jnp.sum(weights * error**2) + stiffness * jnp.sum(jnp.diff(error) ** 2)
    return quadratic + variation * jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1e-7))


@jax.jit(static_argnames="method")
def _solve(data, maxiter, resume, method):
    options = {"method": method, "tol": 1e-5, "maxiter": maxiter, "resume": resume}
    return jaxcg.minimize(chain, 0 * ONES, data, **options)


def solve(weights, stiffness=0, variation=0, *, maxiter=1000, resume=None, method="auto"):
    data = weights, np.float32(stiffness), np.float32(variation)
    return _solve(data, maxiter, resume, method)


@pytest.mark.parametrize(("ratio", "stiffness"), [(1e3, 0), (1e6, 0), (1e10, 0), (1e6, 10)])
def test_badly_scaled_variables_take_few_evaluations(ratio, stiffness):
    result = solve(spread_weights(ratio), stiffness)
    # Plain CG needs about √ratio iterations for each digit.
    assert result.nfev < 300
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("stiffness", "variation"), [(1e4, 0), (0, 0.5)])
def test_coupling_and_smoothed_kinks_keep_the_iterates_of_plain_cg(stiffness, variation):
    result = solve(ONES, stiffness, variation, maxiter=200)
    plain = solve(ONES, stiffness, variation, maxiter=200, method="hhsfr")
    assert result.nit == plain.nit == 200
    assert result.nfev == plain.nfev + 16
    chex.assert_trees_all_close(result.x, plain.x, atol=1e-5)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.state, plain.state)


@pytest.mark.slow
def test_the_scales_take_at_most_one_more_vector():
    def count_vectors(method):
        program = _solve.lower((ONES, np.float32(0), np.float32(0)), 1000, None, method).compile()
        return program.memory_analysis().temp_size_in_bytes / ONES.nbytes

    assert count_vectors("auto") < count_vectors("hhsfr") + 1.1


@pytest.mark.slow
def test_a_resumed_solve_measures_the_scales_again_only_if_it_had_used_them():
    whole = solve(ONES, 1e4, maxiter=300)
    resumed = solve(ONES, 1e4, maxiter=150, resume=solve(ONES, 1e4, maxiter=150))
    assert resumed.nit == whole.nit
    # An interruption evaluates an interpolated iterate. A measurement would cost 16 more.
    assert abs(resumed.nfev - whole.nfev) < 16

    weights = spread_weights(1e6)
    interrupted = solve(weights, 10, maxiter=132)
    assert np.max(np.abs(interrupted.x - CENTRE)) > 1e-3
    resumed = solve(weights, 10, maxiter=80, resume=interrupted)
    np.testing.assert_allclose(resumed.x, CENTRE, atol=1e-5)


@pytest.mark.slow
def test_an_eager_solve_that_cannot_switch_its_method_is_rescaled(monkeypatch):
    monkeypatch.setattr(build, "is_sharded", lambda _: True)  # A sharded solve never switches.
    data = spread_weights(1e6), np.float32(0), np.float32(0)
    result = jaxcg.minimize(chain, 0 * ONES, data, tol=1.0)
    assert (result.success, result.preconditioner) == (True, None)
    assert result.nfev < 300
