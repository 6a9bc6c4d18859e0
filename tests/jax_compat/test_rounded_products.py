"""Solves under the reduced precision of the matrix products of a GPU or a TPU, simulated on a CPU.

By default a GPU rounds the operands of a product to TF32, and a TPU rounds them to bfloat16.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from benchmarks.suites.accelerator import simulate
from jaxcg.manifolds import PositiveDefinite, Stiefel

pytestmark = pytest.mark.usefixtures("float32")


def normal(*shape, seed=0):
    return np.float32(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize(
    ("rounding", "precision", "expected"),
    [("tf32", None, 1 + 2**-9), ("bfloat16", None, 1), ("tf32", "highest", 1 + 2**-9 + 2**-12)],
)
def test_the_simulation_rounds_default_products_within_a_loop(rounding, precision, expected):
    def product(row):
        return jnp.dot(row, jnp.ones(1), precision=precision)

    rows = np.full((2, 1), 1 + 2**-9 + 2**-12, np.float32)
    results = simulate(rounding, lambda rows: lax.map(product, rows))(rows)
    assert results.tolist() == [expected, expected]


@pytest.mark.slow
def test_vmapped_fits_have_the_errors_of_linear_regression_and_need_no_full_check():
    templates = normal(200, 5)
    rows = (1.5 + 0.2 * normal(20, 5, seed=1)) @ templates.T + 1e-3 * normal(20, 200, seed=2)

    def fit(y):
        return jaxcg.curve_fit(
            lambda t, *p: t @ jnp.array(p), templates, y, np.ones(5, "f4"), full_output=True
        )[:3]

    weights, covariances, details = jax.jit(simulate("tf32", jax.vmap(fit)))(rows)

    design = np.float64(templates)
    expected, squares = np.linalg.lstsq(design, np.float64(rows).T)[:2]
    variances = np.outer(squares / (200 - 5), np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(weights, expected.T, atol=0.1 * variances.min() ** 0.5)
    np.testing.assert_allclose(np.diagonal(covariances, 0, 1, 2), variances, rtol=0.01)
    unrounded_details = jax.jit(jax.vmap(fit))(rows)[2]
    assert details["nfev"].tolist() == unrounded_details["nfev"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "method"),
    [(5, "hhsfr"), pytest.param(150, "auto", marks=pytest.mark.slow)],
    ids=["line search", "Gauss-Newton by CG"],
)
def test_least_squares_reach_the_solution_under_a_tpus_rounding(size, method):
    design = normal(400, size)
    y = design @ normal(size, seed=1) + 1e-2 * normal(400, seed=2)

    def solve(x):
        result = jaxcg.minimize(jaxcg.LeastSquares(lambda p: design @ p - y), x, method=method)
        return result.x, result.success

    x, success = jax.jit(simulate("bfloat16", solve))(np.zeros(size, np.float32))
    assert success
    # A standard error is 5e-4.
    np.testing.assert_allclose(x, np.linalg.lstsq(np.float64(design), y)[0], atol=5e-5)


def solve_on(manifold, fun, start, rounding):
    def solve(x):
        result = jaxcg.minimize(fun, x, manifold=manifold, method="hhsfr")
        return result.x, result.status

    x, status = jax.jit(simulate(rounding, solve))(start)
    return np.float64(x), jaxcg.Status(int(status))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rounding", "unit_roundoff", "statuses"),
    [
        ("tf32", 2**-11, {"CONVERGED"}),
        # The objective's own noise is then near 0.2% of its value, the most that a success allows.
        ("bfloat16", 2**-8, {"CONVERGED", "PRECISION_LIMIT"}),
    ],
)
def test_a_stiefel_point_stays_orthonormal_and_ends_at_the_objectives_noise(
    rounding, unit_roundoff, statuses
):
    factor = normal(30, 60)
    matrix = factor @ factor.T / 60
    frame, status = solve_on(
        Stiefel(), lambda x: -jnp.sum(x * (matrix @ x)), normal(30, 3), rounding
    )

    assert status.name in statuses
    np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=2e-6)
    largest = np.linalg.eigvalsh(np.float64(matrix))[-3:].sum()
    assert np.trace(frame.T @ matrix @ frame) == pytest.approx(largest, rel=2 * unit_roundoff)


@pytest.mark.slow
def test_a_positive_definite_matrix_gets_no_rounding_from_the_solver():
    factor = normal(4, 8)
    target = factor @ factor.T / 8
    start = np.eye(4, dtype=np.float32)
    x, status = solve_on(
        PositiveDefinite(), lambda x: jnp.sum((x - target) ** 2), start, "bfloat16"
    )
    assert status == jaxcg.Status.CONVERGED
    np.testing.assert_allclose(x, target, atol=1e-5)


def test_a_direct_projection_onto_stiefel_is_not_rounded():
    frame = np.float64(jax.jit(simulate("bfloat16", Stiefel().project))(normal(30, 3)))
    np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=2e-6)
