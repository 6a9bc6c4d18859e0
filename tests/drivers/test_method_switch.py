"""The eager default takes a stronger preconditioner when a solve proves slow."""

import pickle
from types import SimpleNamespace

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxcg
from jaxcg.drivers.method_switch import SwitchPolicy, is_band_faster

SIZE = 3000
SIGNAL = np.sin(np.linspace(0, 9, SIZE)) + np.random.default_rng(0).normal(size=SIZE)


def smoothing(x, penalty):
    return jnp.sum((x - SIGNAL) ** 2) + penalty * jnp.sum(jnp.diff(x, 2) ** 2)


def solve(penalty, **options):
    return jaxcg.minimize(smoothing, np.zeros(SIZE), np.float64(penalty), tol=1e-5, **options)


@pytest.mark.slow
def test_only_a_slow_solve_compiles_the_hessian_factor_and_its_state_keeps_its_shapes(compilations):
    template = solve(1, maxiter=0)
    solve(1, maxiter=1)
    compilations.clear()
    well_conditioned = solve(100)
    assert not compilations
    assert well_conditioned.success
    assert well_conditioned.preconditioner is None
    assert well_conditioned.nit > 100

    ill_conditioned = solve(1e8)
    assert (ill_conditioned.success, ill_conditioned.preconditioner) == (True, "band")
    assert "band factor" in ill_conditioned.message
    second = sparse.diags([1.0, -2, 1], [0, 1, 2], (SIZE - 2, SIZE))
    exact = spsolve((sparse.eye(SIZE) + 1e8 * second.T @ second).tocsc(), SIGNAL)
    np.testing.assert_allclose(ill_conditioned.x, exact, atol=1e-5)
    chex.assert_trees_all_equal_shapes_and_dtypes(ill_conditioned, template)

    changed = solve(2e8, resume=ill_conditioned)
    assert changed.success
    assert changed.nit < ill_conditioned.nit + 20


def valley(x, matrix, bend):
    """A quadratic if `bend` is zero, and otherwise a narrow, curved valley."""
    return jnp.sum((matrix @ (x + bend * jnp.sin(x[::-1]) - SIGNAL[: len(x)])) ** 2)


@pytest.mark.slow
def test_a_large_dense_factor_is_built_only_for_a_hessian_that_lasts():
    size = 420
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = np.geomspace(1, 1e-4, size)[:, None] * rotation

    def solve_valley(bend, stop_at, resume=None):
        return jaxcg.minimize(
            valley,
            np.zeros(size),
            (matrix, np.float64(bend)),
            tol=1e-13,
            callback=lambda result: result.nit == stop_at,
            callback_every=100,
            resume=resume,
        )

    curved = solve_valley(2, stop_at=900)
    assert (curved.nit, curved.preconditioner) == (900, None)
    assert curved.nfev < 900 + size

    quadratic = solve_valley(0, stop_at=900)
    assert (quadratic.success, quadratic.preconditioner) == (True, "dense")
    np.testing.assert_allclose(quadratic.x, SIGNAL[:size], atol=1e-4)

    # The switch depends on the point of the review before it, which a resumed solve must know.
    before_switch = solve_valley(0, stop_at=300)
    assert before_switch.preconditioner is None
    resumed = solve_valley(0, stop_at=900, resume=pickle.loads(pickle.dumps(before_switch)))
    chex.assert_trees_all_equal((resumed.x, resumed.nit), (quadratic.x, quadratic.nit))


@pytest.mark.parametrize(("peak", "digits_left"), [(1e3, 11), (1e30, 5)])
def test_one_huge_gradient_does_not_make_a_slow_solve_seem_finished(peak, digits_left):
    # An early trial of a Poisson regression can have such a gradient. With 12 digits, a solve ends
    # at 1e-12 of its peak, but no sooner than at 1e-6 of the norm at its first review.
    monitor = SimpleNamespace(tol=0, maxiter=10_000, maxfev=10_000)
    space = SimpleNamespace(eps=1e-12, layout=SimpleNamespace(real_size=100))
    policy = SwitchPolicy(SimpleNamespace(solver=SimpleNamespace(monitor=monitor, space=space)))

    def state_at(nit, gradient_norm):
        iterate = SimpleNamespace(gradient_norm=gradient_norm)
        progress = SimpleNamespace(peak_gradient_norm=peak)
        return SimpleNamespace(nit=nit, nfev=nit, iterate=iterate, progress=progress)

    first_review = policy._record(state_at(50, 1e3), previous=None)
    iterations_left = policy._forecast_iterations(state_at(100, 1e2), first_review)
    assert iterations_left == pytest.approx(50 * digits_left)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerator_switches_only_to_a_band_of_few_blocks(platform):
    assert is_band_faster("cpu", size=100_000, block_size=32, iterations_left=9000)
    assert not is_band_faster(platform, size=100_000, block_size=32, iterations_left=9000)
    assert is_band_faster(platform, size=3000, block_size=32, iterations_left=9000)


def test_running_out_of_iterations_names_the_remedy():
    assert 'preconditioner="hessian"' in solve(1e8, maxiter=3).message
