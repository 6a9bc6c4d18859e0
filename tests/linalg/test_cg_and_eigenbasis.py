"""Hessian-vector products, the refined eigenbasis and linear CG, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxcg.geometry.base import Euclidean, Point
from jaxcg.geometry.box import Box
from jaxcg.linalg.cg import linear_cg
from jaxcg.linalg.eigenbasis import init_basis, project_onto_basis, refine_basis
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors.layout import Layout, Space
from tests.problems import rosenbrock

X = np.array([0.5, -1, 2, 0])
V = np.array([1, 2, -1, -3.0])


def rosenbrock_on_host(x):
    def value_and_gradient(x):
        assert x.min() >= -1
        return np.append(scipy.optimize.rosen(x), scipy.optimize.rosen_der(x))

    outputs = jax.pure_callback(value_and_gradient, jax.ShapeDtypeStruct((5,), np.float32), x)
    return (outputs[0], None), outputs[1:]


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("method", ["autodiff", "differences", "differences at a bound"])
def test_a_hessian_vector_product_matches_scipy(method):
    x = jnp.asarray(X)
    v = jnp.asarray(-V if "bound" in method else V)
    space = Space(Layout.from_tree(x, pack=True), x.dtype)
    geometry = Box(space, [x.min()], [x.max()]) if "bound" in method else Euclidean(space)
    differentiable = ScalarObjective(lambda x: (rosenbrock(x), None), None)
    point = Point([x], rosenbrock(x), [jax.grad(rosenbrock)(x)])
    operator = make_hessian_operator(
        differentiable if method == "autodiff" else ScalarObjective(None, rosenbrock_on_host),
        geometry,
        point,
    )
    (product,), num_evals = operator.robust_hvp([v], jnp.float32(1e-3), jnp.int32(100))
    expected = scipy.optimize.rosen_hess(X) @ v
    error = 1e-6 if method == "autodiff" else 1e-2
    np.testing.assert_allclose(product, expected, atol=error * np.abs(expected).max())
    assert (num_evals == 1) if method == "autodiff" else (1 <= num_evals <= 6)


@pytest.mark.usefixtures("float32")
def test_a_second_pass_resolves_a_condition_of_1e10_in_float32():
    design = jnp.asarray(np.c_[np.ones(50), 1e5 + np.random.default_rng(0).normal(size=50)])
    basis = init_basis(jnp.ones(2))
    for _ in range(2):
        matrix = project_onto_basis((basis.rows @ design.T) @ design, basis.rows)
        basis = refine_basis(basis, matrix, np.finfo(np.float32).eps)
    rows = basis.rows
    curvatures = basis.curvatures
    pseudoinverse = np.linalg.pinv(np.float64(design))
    np.testing.assert_allclose(
        np.float64(rows.T / curvatures) @ np.float64(rows),
        pseudoinverse @ pseudoinverse.T,
        rtol=0.02,
    )


def run_cg(matrix, b, energy=0.0):
    return linear_cg(
        b.dtype,
        lambda v, _: ([matrix @ v[0]], jnp.int32(1)),
        lambda v: v,
        b=[jnp.asarray(b)],
        start=[jnp.cos(jnp.arange(len(b), dtype=b.dtype))],
        energy=jnp.asarray(energy),
        bound_radius=1.0,
        cond_fun=lambda state: (state.scaled_residual_sq > 1e-24) & (state.num_evals < 200),
    )


def with_spectrum(eigenvalues):
    eigenvectors = np.linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2))[0]
    return eigenvectors * eigenvalues @ eigenvectors.T


@pytest.mark.parametrize("energy", [0.0, 1.0])
def test_linear_cg_finds_the_solution_and_its_decrease_from_any_start(energy):
    matrix = with_spectrum(np.geomspace(1, 100, 30))
    b = np.linspace(-1, 2, 30)
    state = run_cg(matrix, b, energy)
    expected = np.linalg.solve(matrix, b)
    np.testing.assert_allclose(state.x[0], expected, atol=1e-10)
    assert float(state.decrease) == pytest.approx(b @ expected / 2)
    assert state.min_curvature > 0
    assert np.all(state.scales[0] ** 2 <= np.diag(matrix))


def test_linear_cg_finds_a_negative_curvature_that_the_right_hand_side_lacks():
    matrix = with_spectrum(np.append(-0.5, np.geomspace(1, 100, 29)))
    state = run_cg(matrix, np.zeros(30), energy=1.0)
    assert state.min_curvature < 0
    (direction,) = state.min_curvature_direction
    assert float(direction @ matrix @ direction) == pytest.approx(-1)


def test_linear_cg_steps_downhill_along_negative_curvature():
    # q(x) = -x² - x has its maximum at -1/2, which is where the textbook's step would go.
    state = linear_cg(
        jnp.float64,
        lambda v, _: ([-2 * v[0]], jnp.int32(1)),
        lambda v: v,
        b=[jnp.ones(1)],
        start=[jnp.ones(1)],
        energy=jnp.zeros(()),
        bound_radius=0.0,
        cond_fun=lambda state: state.num_evals < 2,
    )
    assert state.min_curvature < 0
    np.testing.assert_allclose(state.x[0], [0.5])
