"""Solves on manifolds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxcg
from jaxcg.manifolds import Manifold, PositiveDefinite, Sphere, Stiefel


def normal(*shape, seed=0, complex_=False):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if complex_ else real


def definite(size, seed=1, complex_=False):
    root = normal(size, 2 * size, seed=seed, complex_=complex_)
    return root @ root.conj().T / size


def energy(x, a):
    return jnp.vdot(x, a @ x).real


def gaussian(matrix, sample):
    """Twice a normal's negative log-likelihood, which is least at the sample's covariance."""
    return jnp.linalg.slogdet(matrix)[1] + jnp.trace(jnp.linalg.solve(matrix, sample)).real


class Ellipsoid(Manifold):
    """xᵀBx = 1 for a diagonal B, in the metric of B."""

    def __init__(self, weights):
        self.roots = jnp.sqrt(weights)

    def project(self, x):
        return x / jnp.linalg.norm(self.roots * x)

    def whiten(self, x, change):
        return self.roots * change

    def unwhiten(self, x, v):
        return v / self.roots

    def tangent(self, x, v):
        return v - self.roots * x * jnp.sum(self.roots * x * v)


class Unitary(Manifold):
    def project(self, x):
        left, _, right = jnp.linalg.svd(x)
        return left @ right


class RankTwo(Manifold):
    def project(self, x):
        left, values, right = jnp.linalg.svd(x, full_matrices=False)
        return left[:, :2] * values[:2] @ right[:2]


class Projector(Manifold):
    """The orthogonal projectors of rank two."""

    def project(self, x):
        basis = jnp.linalg.eigh(x).eigenvectors[:, -2:]
        return basis @ basis.T


@pytest.mark.slow
def test_the_lowest_eigenvector_is_found_even_from_a_saddle():
    a = definite(6, complex_=True)
    values, vectors = np.linalg.eigh(a)
    for start in 1e200 * normal(6, complex_=True), vectors[:, 2]:
        result = jaxcg.minimize(energy, start, a, manifold=Sphere())
        assert result.success
        assert result.fun == pytest.approx(values[0], abs=1e-13)
        assert abs(np.vdot(result.x, vectors[:, 0])) == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "complex_"), [(5, False), (40, True)])
def test_an_objective_of_the_subspace_alone_is_a_success(size, complex_, float32):
    a = definite(size, complex_=complex_)
    start = normal(size, 3, complex_=complex_)
    result = jaxcg.minimize(energy, start, a, manifold=Stiefel(), method="hhsfr")
    assert result.success
    assert result.fun == pytest.approx(np.linalg.eigvalsh(a)[:3].sum(), rel=1e-5)


@pytest.mark.slow
def test_a_rotation_beside_a_bounded_scale_and_a_free_shift():
    points = normal(30, 3)
    points -= points.mean(0)
    rotation = linalg.expm(np.cross(np.eye(3), [0.4, -1.1, 0.7]))
    target = 3 * points @ rotation + [1, 2, 3] + 0.1 * normal(30, 3, seed=1)

    def squared_error(p):
        return jnp.sum(
            (p["scale"] * points @ p["rotation"] + p["shift"] + p["frozen_shift"] - target) ** 2
        )

    start = {"rotation": np.eye(3), "scale": 1.0, "shift": np.zeros(3), "frozen_shift": 0.0}
    none = dict.fromkeys(start)
    result = jaxcg.minimize(
        squared_error,
        start,
        manifold=none | {"rotation": Stiefel()},
        bounds=(None, none | {"scale": 2.0}),
        frozen=none | {"frozen_shift": True},
    )
    assert result.success
    assert result.x["scale"] == 2
    expected = linalg.orthogonal_procrustes(points, target)[0]
    np.testing.assert_allclose(result.x["rotation"], expected, atol=1e-7)
    np.testing.assert_allclose(result.x["shift"], target.mean(0), atol=1e-7)


def test_the_geometric_mean_of_two_matrices_in_any_units():
    a = definite(4)
    b = definite(4, seed=2)
    root = linalg.sqrtm(a)
    mean = root @ linalg.sqrtm(linalg.solve(root, linalg.solve(root, b).T)) @ root

    def divergence(x, a, b):  # Its minimum solves X A⁻¹ X = B.
        return jnp.trace(jnp.linalg.solve(a, x) + jnp.linalg.solve(x, b))

    counts = []
    method = jaxcg.Method("ccomb", norm=2)
    for units in np.ones(4), 2.0 ** np.array([-20, 0, 5, 20]):
        scale = np.outer(units, units)
        problem = np.eye(4) * scale, (a * scale, b * scale)
        result = jaxcg.minimize(
            divergence, *problem, manifold=PositiveDefinite(), method=method, tol=1e-7
        )
        assert result.success
        np.testing.assert_allclose(result.x / scale, mean, atol=1e-6)
        counts.append(int(result.nit))
    assert counts[0] == counts[1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bfgs"])
def test_a_covariance_from_too_few_samples_is_no_success(method):
    def solve(sample):
        return jaxcg.minimize(
            gaussian, np.eye(5), sample.T @ sample, manifold=PositiveDefinite(), method=method
        )

    few = [normal(4 - seed % 2, 5, seed=seed) for seed in range(4)]
    # The likelihood has no bound, since the matrix can shrink along the sample's null space.
    for sample in [*few, normal(9, 5) * [1, 1, 0, 1, 1], np.zeros((9, 5))]:
        result = solve(sample)
        assert not result.success
        assert "singular" in result.message
    nearly = normal(5, 5) * np.logspace(0, -4, 5) @ normal(5, 5, seed=1)
    result = solve(nearly)
    assert result.success
    assert result.fun == pytest.approx(2 * np.linalg.slogdet(nearly)[1] + 5, abs=1e-4)


@pytest.mark.slow
def test_a_precision_matrix_that_grows_without_bound_is_no_success(float32):
    def loss(precision):
        return precision[0, 0] - jnp.linalg.slogdet(precision)[1]

    result = jaxcg.minimize(loss, np.eye(2), manifold=PositiveDefinite())
    assert not result.success
    assert "singular" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_matrix_far_larger_than_the_start_loses_no_eigenvalue(method):
    def distance(x, a):
        return jnp.sum((x - a) ** 2)

    for seed in range(6):
        a = 1e4 * definite(12, seed=seed)
        options = {"manifold": PositiveDefinite(), "method": method, "tol": 1e-2}
        np.testing.assert_allclose(
            jaxcg.minimize(distance, np.eye(12), a, **options).x, a, atol=0.1
        )


def test_the_retraction_of_a_definite_matrix_follows_the_geodesic_to_second_order():
    x = definite(3)
    v = 1e-3 * definite(3, seed=2)
    factor = np.linalg.cholesky(x)
    geodesic = factor @ linalg.expm(v) @ factor.T
    np.testing.assert_allclose(PositiveDefinite().retract(x, v), geodesic, atol=1e-7, rtol=0)


def test_the_retraction_of_stiefel_has_the_derivatives_of_a_qr_factor():
    x = np.linalg.qr(normal(2, 5, 3, complex_=True)).Q
    v, direction = normal(2, 2, 5, 3, seed=1, complex_=True)

    def by_cholesky(t):
        a = x + v + t * direction
        return a @ jnp.linalg.inv(jnp.linalg.cholesky(a.mT.conj() @ a, upper=True))

    def value_and_derivatives(f):
        return jax.jit(lambda t: (f(t), jax.jacfwd(f)(t), jax.jacfwd(jax.jacfwd(f))(t)))(0.0)

    actual = value_and_derivatives(lambda t: Stiefel().retract(x, v + t * direction))
    np.testing.assert_allclose(actual, value_and_derivatives(by_cholesky), atol=1e-10)


def test_jac_is_the_riemannian_gradient_and_tol_bounds_its_own_norm():
    x = definite(3, complex_=True)
    sample = definite(3, seed=2, complex_=True)
    # The gradient is X (X⁻¹ - X⁻¹ S X⁻¹) X, and its squared norm is the trace of (X⁻¹ grad)².
    step = np.linalg.solve(x, x - sample)
    norm = np.trace(step @ step).real ** 0.5
    method = jaxcg.Method(norm=2)
    for tol_factor in 0.99, 1.01:
        options = {"method": method, "tol": tol_factor * norm, "maxiter": 0}
        result = jaxcg.minimize(gaussian, x, sample, manifold=PositiveDefinite(), **options)
        assert result.success == (tol_factor > 1)
        np.testing.assert_allclose(result.jac, (x - sample).conj(), atol=1e-12)


def test_each_step_meets_the_wolfe_conditions_along_the_retraction():
    a = definite(8)
    c2 = 0.05
    method = jaxcg.Method("hhsfr", line_search="strong", c2=c2)
    options = {"method": method, "history": "iterates", "maxiter": 6, "tol": 0}
    history = jaxcg.minimize(energy, normal(8), a, manifold=Sphere(), **options).history
    for x, y in zip(np.array(history.x[:-1]), np.array(history.x[1:]), strict=True):
        v = y / (x @ y) - x
        slope_before = 2 * x @ a @ v
        slope_after = 2 * (y @ a @ v - (y @ a @ y) * (y @ v)) / np.linalg.norm(x + v)
        assert abs(slope_after) <= -c2 * slope_before


@pytest.mark.slow
def test_the_objective_sees_only_points_on_the_manifold(float32):
    errors = []

    def record_error(*point):
        u, q, s = (np.asarray(leaf, float) for leaf in point)
        errors.append(max(abs(u @ u - 1), np.abs(q.T @ q - np.eye(3)).max(), abs(s - s.T).max()))
        assert np.linalg.eigvalsh(s)[0] > 0

    def drifting(p):  # The last variable runs on and drags the others round, so no solve ends.
        u, q, s, t = p
        jax.debug.callback(record_error, u, q, s)
        wave = jnp.sin(t + jnp.arange(4))
        pulls = u @ wave + wave @ q @ wave[1:] - gaussian(s, jnp.diag(2 + wave[:2]))
        return -pulls - 4 * t + 300 * t**2 / 1e6

    start = np.ones(4), np.tri(4, 3), np.eye(2), 0.0
    manifold = Sphere(), Stiefel(), PositiveDefinite(), None
    method = jaxcg.Method("hhsfr", step_range=(0, 0.02))
    options = {"method": method, "tol": 0, "maxiter": 10_000}
    result = jax.jit(lambda x: jaxcg.minimize(drifting, x, manifold=manifold, **options))(start)
    jax.effects_barrier()
    assert result.nit == 10_000
    assert max(errors) < 1e-6


@pytest.mark.slow
def test_many_starts_with_three_terms_and_independent_columns():
    a = definite(30)
    method = "ttprp"
    solves = jaxcg.multistart(
        energy, normal(5, 30, 3), a, manifold=Sphere(axis=0), method=method, tol=1e-7, batch_size=2
    )
    assert solves.results.success.all()
    np.testing.assert_allclose(solves.results.fun, 3 * np.linalg.eigvalsh(a)[0], rtol=1e-10)


@pytest.mark.slow
def test_a_preconditioned_solve_resumes_exactly():
    a = np.diag(np.logspace(0, 4, 70))

    def solve(**options):
        return jaxcg.minimize(
            energy,
            np.ones(70),
            a,
            manifold=Sphere(),
            method=jaxcg.Method("hlscd", c2=0.1),
            preconditioner=lambda g, x: g / np.diag(a),
            tol=1e-7,
            **options,
        )

    uninterrupted = solve()
    resumed = solve(resume=solve(maxiter=4))
    assert uninterrupted.success
    assert uninterrupted.fun == pytest.approx(1, abs=1e-12)
    assert resumed.nit == uninterrupted.nit < 60
    np.testing.assert_array_equal(resumed.x, uninterrupted.x)


@pytest.mark.slow
def test_a_custom_manifold_with_a_metric_takes_new_data_without_recompiling(compilations):
    a = definite(70)
    counts = []
    for seed in range(2):
        weights = np.exp(normal(70, seed=seed))
        result = jaxcg.minimize(
            energy, np.ones(70), a, manifold=Ellipsoid(weights), method="hhsfr", tol=1e-7
        )
        assert result.fun == pytest.approx(linalg.eigvalsh(a, np.diag(weights))[0], rel=1e-10)
        counts.append(len(compilations))
    assert counts[0] == counts[1]


def test_a_projection_by_svd_has_its_tangent_at_repeated_singular_values():
    v = normal(4, 4, seed=1, complex_=True)
    tangent = jax.jit(Unitary().tangent)
    for q in np.eye(4, dtype=complex), np.linalg.qr(normal(4, 4, complex_=True)).Q:
        np.testing.assert_allclose(tangent(q, v), (v - q @ v.conj().T @ q) / 2, atol=1e-10)

    # The smaller the last singular value, the more sharply the manifold curves.
    expected = v.real.copy()
    expected[2:, 2:] = 0
    tangent = jax.jit(RankTwo().tangent)
    for last in 1, 1e-4:
        np.testing.assert_allclose(tangent(np.diag([1.0, last, 0, 0]), v.real), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [Unitary(), RankTwo(), Projector()])
def test_a_manifold_needs_only_its_projection(manifold, float32):
    nearest_values = {Unitary: 1, Projector: [0, 1, 1]}
    for seed in range(6):
        target = np.float32(definite(3, seed=seed))
        start = np.float32(definite(3, seed=seed + 6))
        result = jaxcg.minimize(
            lambda x, target: jnp.sum((x - target) ** 2), start, target, manifold=manifold
        )
        values = np.linalg.eigvalsh(target)
        distances = values - nearest_values.get(type(manifold), values * [0, 1, 1])
        assert result.success
        assert result.fun == pytest.approx(np.sum(distances**2), abs=1e-4)


def test_a_sphere_over_several_axes_holds_the_ground_state_of_a_grid():
    def kinetic_energy(wave):
        padded = jnp.pad(wave, 1)
        return jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)

    options = {"manifold": Sphere(axis=None), "method": "hhsfr", "tol": 1e-8}
    result = jaxcg.minimize(kinetic_energy, np.ones((5, 7)), **options)
    modes = [np.sin(np.pi * np.arange(1, size + 1) / (size + 1)) for size in (5, 7)]
    assert result.success
    np.testing.assert_allclose(result.x, np.outer(*modes) / np.sqrt(12), atol=1e-7)


def test_a_tuple_of_axes_leaves_the_others_independent():
    x, v = normal(2, 3, 4, 5, complex_=True)
    sphere = Sphere(axis=(0, -1))
    point = x / np.linalg.norm(x, axis=(0, 2), keepdims=True)
    normal_part = point * np.sum(point.conj() * v, (0, 2), keepdims=True).real
    np.testing.assert_allclose(jax.jit(sphere.project)(x), point)
    np.testing.assert_allclose(jax.jit(sphere.tangent)(point, v), v - normal_part)


@pytest.mark.parametrize("axis", [(), [0, 1], 1.0])
def test_the_axis_of_a_sphere_is_an_integer_a_tuple_or_none(axis):
    with pytest.raises(TypeError, match="an integer, a tuple of them or None"):
        Sphere(axis)


@pytest.mark.slow
def test_derivatives_are_those_of_perturbation_theory():
    a = definite(4)
    change = definite(4, seed=3)
    values, vectors = np.linalg.eigh(a)
    lowest = vectors[:, 0]
    others = vectors[:, 1:]

    def solve(t):
        result = jaxcg.minimize(energy, lowest + 0.1, a + t * change, manifold=Sphere(), tol=1e-10)
        return result.fun, result.x

    value_derivative, x_derivative = jax.jacrev(solve)(0.0)
    assert value_derivative == pytest.approx(lowest @ change @ lowest)
    expected = others @ (others.T @ change @ lowest / (values[0] - values[1:]))
    np.testing.assert_allclose(x_derivative, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("start", "manifold", "options", "message"),
    [
        ([[1.0, 0], [0, 0]], Sphere(), {}, "vector of zeros"),
        (np.ones((3, 2)), Stiefel(), {}, "columns are dependent"),
        (np.diag([1.0, -1]), PositiveDefinite(), {}, "not positive definite"),
        (np.ones(3), Sphere(3), {}, "no axis 3"),
        (np.ones((3, 2)), Sphere((1, -1)), {}, "one of its axes twice"),
        (np.ones((3, 1)), Sphere(), {}, "two entries or more"),
        (np.eye(2, 3), Stiefel(), {}, "no more columns than rows"),
        (np.eye(3, 2), PositiveDefinite(), {}, "square"),
        (np.ones(3, np.float16), Sphere(), {}, "too coarse"),
        (np.ones(3), Sphere, {}, r"Write Sphere\(\)"),
        (np.ones(3), "sphere", {}, "must be a Manifold"),
        ({"a": np.ones(3)}, {"b": Sphere()}, {}, "prefix"),
        (np.ones(3), Manifold(), {}, "needs a method project"),
        (np.ones(3), Sphere(), {"bounds": (0, None)}, "takes no bounds"),
        (np.ones(3), Sphere(), {"frozen": np.array([True, False, False])}, "leaf of their own"),
        (np.ones(3), Sphere(), {"preconditioner": "hessian"}, "does not work with manifold"),
    ],
)
def test_invalid_input_raises_an_error_that_says_why(start, manifold, options, message):
    def total(x):
        return sum(map(jnp.sum, jax.tree.leaves(x)))

    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        jaxcg.minimize(total, start, manifold=manifold, **options)


def test_one_invalid_start_among_many_raises_an_error():
    with pytest.raises(ValueError, match="vector of zeros"):
        jaxcg.multistart(jnp.sum, np.eye(3, 2), manifold=Sphere())


def test_scipy_method_rejects_a_manifold():
    options = {"manifold": Sphere()}
    with pytest.raises(ValueError, match="takes no manifold"):
        optimize.minimize(np.sum, np.ones(2), method=jaxcg.scipy_method, options=options)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(40, 4), (4, 4)])
def test_projecting_onto_stiefel_gives_the_polar_factor_of_each_matrix(shape, dtype):
    eps = np.finfo(dtype).eps
    complex_ = np.issubdtype(dtype, np.complexfloating)
    left, _, right = np.linalg.svd(normal(*shape, complex_=complex_), full_matrices=False)
    # The third condition number is too large to be squared, and the last matrix is singular.
    conditions = np.array([1, 10, 1e-3 / eps])
    spectra = [*(np.geomspace(1, 1 / condition, 4) for condition in conditions), [1, 1, 1, 0]]
    matrices = np.stack([1e-20 * left * spectrum @ right for spectrum in spectra]).astype(dtype)

    *nearest, singular = np.asarray(jax.jit(Stiefel().project)(matrices))

    assert np.isnan(singular).all()
    for frame, condition in zip(nearest, conditions, strict=True):
        np.testing.assert_allclose(frame, left @ right, atol=10 * eps * condition)
        np.testing.assert_allclose(frame.conj().T @ frame, np.eye(4), atol=10 * eps)


def test_projecting_onto_stiefel_has_the_derivative_of_the_polar_factor():
    x, v = normal(2, 6, 3)
    expected = (linalg.polar(x + 1e-6 * v)[0] - linalg.polar(x - 1e-6 * v)[0]) / 2e-6
    derivative = jax.jit(lambda x, v: jax.jvp(Stiefel().project, (x,), (v,))[1])(x, v)
    np.testing.assert_allclose(derivative, expected, atol=1e-8)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("columns", [5, 300])
def test_projecting_onto_stiefel_needs_no_large_square_matrix_and_no_float64(platform, columns):
    frames = jax.ShapeDtypeStruct((8, 1000, columns), np.float32)
    exported = jax.export.export(jax.jit(Stiefel().project), platforms=[platform])(frames)
    assert "1000x1000" not in exported.mlir_module()
    assert "f64>" not in exported.mlir_module()


@pytest.mark.slow
def test_a_value_of_exactly_zero_on_a_sphere_is_no_divergence():
    def distance(params):
        direction, offset = params
        return jnp.sum(jnp.linspace(1, 3, 4) * (direction - 0.5) ** 2) + jnp.sum((offset - 1) ** 2)

    for seed in range(40):
        x0 = normal(4, seed=seed), np.zeros(2)
        result = jaxcg.minimize(distance, x0, method="hhsfr", manifold=(Sphere(), None))
        assert result.success, result
        np.testing.assert_allclose(result.x[0], 0.5, atol=1e-12)


@pytest.mark.slow
def test_a_free_variable_can_still_diverge_beside_a_sphere():
    def loss(params):
        direction, margin = params
        return energy(direction, jnp.diag(jnp.arange(1.0, 5))) + jnp.logaddexp(0, -margin)

    result = jaxcg.minimize(loss, (normal(4), 0.0), manifold=(Sphere(), None))
    assert result.status == jaxcg.Status.NO_MINIMUM, result
