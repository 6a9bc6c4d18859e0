"""Solves with bounds on the variables, against closed forms and SciPy's NNLS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from benchmarks import deconvolution, plain_call
from jaxcg import Method, Status
from jaxcg.geometry.box import Box
from jaxcg.inputs.bounds import make_flat_geometry, normalize_bounds
from jaxcg.vectors.layout import Layout, Space
from tests.problems import START, rosenbrock

TARGET = np.array([-2.0, 0.5, 3.0])


def squared_distance(x):
    return jnp.sum((x - TARGET) ** 2)


def least_squares_loss(x, matrix, observed):
    return jnp.sum((matrix @ x - observed) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "hhsfr"},
        {"method": "auto"},
        {"method": Method("hlscd", memory=5)},
        {"method": "ccomb", "preconditioner": lambda g, x: g + jnp.mean(g)},
    ],
    ids=["hhsfr", "auto", "limited_memory", "preconditioned"],
)
def test_agrees_with_nnls(options):
    for seed in range(8):
        generator = np.random.default_rng(seed)
        args = (
            generator.normal(size=(60, 40)) * generator.lognormal(size=40),
            generator.normal(size=60),
        )
        result = jaxcg.minimize(
            least_squares_loss, generator.normal(size=40), args, bounds=(0, None), **options
        )
        expected, _ = optimize.nnls(*args)
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-8)
        np.testing.assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 1), [0, 0.5, 1]),
        ((None, 1), [-2, 0.5, 1]),
        ((-np.inf, np.inf), TARGET),
        (([0, 1, None], [0, 2, None]), [0, 1, 3]),
        ([(-1, None), (None, 0), (0, 2)], [-1, 0, 2]),
        (np.array([[-1, 1], [1, 2], [0, 2]]), [-1, 1, 2]),
        (optimize.Bounds([-1, 1, 0], 2), [-1, 1, 2]),
        ((1, 1), [1, 1, 1]),
    ],
    ids=range(8),
)
def test_each_form_of_bounds_is_accepted(bounds, expected):
    result = jaxcg.minimize(squared_distance, np.full(3, 7.0), bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, expected)


@pytest.mark.slow
def test_bounds_may_be_a_pytree_prefix():
    def fun(x):
        return sum(map(squared_distance, jax.tree.leaves(x)))

    start = {"a": [np.zeros(3), np.zeros(3)], "b": np.zeros(3)}
    x = jaxcg.minimize(fun, start, bounds=({"a": 0, "b": None}, {"a": [1, None], "b": 2})).x
    np.testing.assert_allclose([*x["a"], x["b"]], [[0, 0.5, 1], [0, 0.5, 3], [-2, 0.5, 2]])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "lower <= upper"),
        ((np.nan, 0), "NaN"),
        ([(0, 1), (2, 3)], "ambiguous"),
        ((np.zeros(3), 1), "shape"),
        (3, "must be"),
    ],
)
def test_invalid_bounds_raise_an_error_that_says_why(bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.minimize(rosenbrock, START, bounds=bounds)


def make_box(bounds, x, method=None):
    space = Space(Layout.from_tree(x, pack=True), jnp.dtype(float))
    box = make_flat_geometry(normalize_bounds(bounds, method), x, space)
    assert isinstance(box, Box)
    return box


@pytest.mark.parametrize(
    ("bounds", "method", "x", "lower"),
    [
        (([0, 1], [4, 5]), "lbfgs", jnp.zeros(2), [0, 1]),
        (([0, 0], [1, 1]), "L-BFGS-B", jnp.zeros(2), [0, 1]),
        ([(0, 1), (4, 5)], "L-BFGS-B", (jnp.zeros(()), jnp.zeros(())), [0, 1]),
    ],
)
def test_two_pairs_that_may_be_meant_the_other_way_get_a_warning(bounds, method, x, lower):
    with pytest.warns(UserWarning, match="bounds.*ambiguous") as caught:
        box = make_box(bounds, x, method)
    assert caught[0].filename == __file__
    assert np.hstack(box.lower).tolist() == lower


@pytest.mark.parametrize(
    "bounds", [([0, 0], [1, 1]), ([0, 1], [1, 2]), (np.array([0, 1]), np.array([4, 5]))], ids=str
)
def test_two_sides_with_no_other_usable_reading_get_no_warning(bounds):
    assert make_box(bounds, jnp.zeros(2)).upper[0].tolist() == list(bounds[1])


def test_one_zipped_pair_may_be_open():
    assert make_box(zip([0], [None], strict=True), jnp.zeros(1)).upper == [np.inf]


def test_an_infinite_derivative_on_a_bound_adds_nothing_to_the_slope():
    x = jnp.array([0.0, 1])
    gradient = jnp.array([np.inf, 2])
    one = jnp.ones(())
    _, slope = make_box((0, None), x).project_direction([x], [gradient], [-gradient], one, one)
    assert slope == -4


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_deconvolution_succeeds_only_at_the_least_value():
    # In these problems, Newton's step runs into bounds from just off them. In the first two, the
    # quick test's steps gain too little to reach the minimum.
    for seed in (7, 18, 240, 245, 258, 260):
        problem = deconvolution.make_problem(seed)
        result = deconvolution.solve(problem.matrix, problem.signal, "hhsfr")
        assert result.success
        assert problem.excess(result.x) < deconvolution.MAX_EXCESS


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_hybrid_with_bounds_holds_at_most_16_vectors():
    assert plain_call.count_vectors(bounds=(0, None)) <= 16


@pytest.mark.parametrize(
    ("is_enabled", "lower", "upper"),
    [(True, [0.5, -np.inf], [np.inf, 23]), (False, [0, -np.inf], [np.inf, 24])],
)
def test_only_finite_bounds_shrink_and_only_on_request(is_enabled, lower, upper):
    x = jnp.full(2, 8.0)
    box = make_box((np.array([0, -np.inf]), np.array([np.inf, 24])), x)
    shrunk = box.shrink_toward([x], jnp.asarray(is_enabled))
    assert (shrunk.lower[0].tolist(), shrunk.upper[0].tolist()) == (lower, upper)


@pytest.mark.slow
def test_vmapped_bounds_and_a_traced_empty_box():
    results = jax.vmap(lambda upper: jaxcg.minimize(rosenbrock, START, bounds=(-2, upper)))(
        np.array([0.5, 3, -3])
    )
    np.testing.assert_allclose(results.x[:2], [[0.5, 0.25], [1, 1]])
    assert results.status.tolist() == [0, 0, Status.NON_FINITE]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hhsfr", "auto"])
def test_every_evaluation_is_in_the_box(method):
    points = []

    def fun(x):
        jax.debug.callback(points.append, x)
        return rosenbrock(x)

    result = jaxcg.minimize(fun, [-3, 2, 0.2], jac=jax.grad(fun), bounds=(-0.3, 0.7), method=method)
    jax.effects_barrier()
    assert result.success
    assert -0.3 <= np.min(points) <= np.max(points) <= 0.7


def test_one_step_activates_many_bounds_and_the_inactive_variables_stay_conjugate():
    # Three distinct curvatures: CG needs three steps once the active set is known.
    curvatures = np.tile([1.0, 7, 50], 2000)
    target = np.repeat([-1.0, 1], 3000)
    result = jaxcg.minimize(
        lambda x: jnp.sum(curvatures * (x - target) ** 2),
        np.full(6000, 0.01),
        bounds=(0, None),
        method="hhsfr",
        tol=1e-8,
    )
    assert result.nit <= 8
    np.testing.assert_allclose(result.x, np.maximum(target, 0))


@pytest.mark.slow
def test_a_linear_objective_ends_in_a_corner():
    result = jaxcg.minimize(lambda x: x @ TARGET, np.zeros(3), bounds=(-5, 1e6))
    assert result.success
    np.testing.assert_array_equal(result.x, [1e6, -5, -5])


@pytest.mark.slow
def test_a_real_leaf_is_bounded_beside_a_complex_one():
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - 1j) ** 2) + (p["r"] + 1) ** 2

    start = {"z": np.zeros(2, complex), "r": 1.0}
    result = jaxcg.minimize(fun, start, bounds=({"z": None, "r": 0.0}, None))
    assert (result.success, result.x["r"]) == (True, 0)
    np.testing.assert_allclose(result.x["z"], 1j, atol=1e-8)
    with pytest.raises(ValueError, match="no order"):
        jaxcg.minimize(fun, start, bounds=(0.0, None))


def test_the_distance_is_to_the_nearer_bound_and_negative_outside():
    x = jnp.array([0.25, 0.875, 1, 1.5])
    box = Box(Space(Layout.from_tree(x, pack=True), x.dtype), [jnp.zeros(4)], [jnp.ones(4)])
    np.testing.assert_array_equal(box.distance_to_bounds([x])[0], [0.25, 0.125, 0, -0.5])
