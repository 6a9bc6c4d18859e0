"""`minimize`: transformations, options and every status."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Method, Status
from tests.problems import START, quadratic, random_quadratic, rosenbrock


@pytest.mark.slow
def test_lanes_over_starts_and_arguments_equal_single_solves():
    def solve(x0, scale):
        return jaxcg.minimize(lambda x, s: rosenbrock(x * s), x0, scale, method="hhsfr", tol=1e-7)

    starts, scales = np.array([START, [2, 2], [1, 1]]), np.array([1, 0.5, 1])
    for axes in [(0, 0), (0, None), (None, 0)]:
        given = [
            every if axis == 0 else every[0]
            for every, axis in zip((starts, scales), axes, strict=True)
        ]
        lanes = jax.device_get(jax.vmap(solve, axes)(*given))
        for lane in range(3):
            single = solve(
                *(a[lane] if axis == 0 else a for a, axis in zip(given, axes, strict=True))
            )
            assert (lanes.nit[lane], lanes.nfev[lane]) == (single.nit, single.nfev)
            np.testing.assert_allclose(lanes.x[lane], single.x, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["auto", Method(memory=4, diagonal=False), Method(diagonal=True)],
    ids=["auto", "pairs", "diagonal"],
)
def test_pytree_with_aux_under_strict_promotion(method):
    target = {
        "w": np.arange(6, dtype=np.float32).reshape(2, 3),
        "b": (np.float32(2), None, np.zeros(0, np.float32)),
    }

    def fun(x):
        gaps = jax.tree.map(jnp.subtract, x, target)
        return sum(jnp.sum(jnp.cosh(gap) - 1) for gap in jax.tree.leaves(gaps)), gaps

    start = jax.tree.map(np.zeros_like, target)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jaxcg.minimize(fun, start, has_aux=True, method=method, tol=1e-4)
    assert result.success
    assert result.fun.dtype == np.float32
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac, target)
    chex.assert_trees_all_close(result.x, target, atol=1e-4)
    chex.assert_trees_all_equal(result.aux, fun(result.x)[1])


@jax.custom_vjp
def on_host(x):
    return jax.pure_callback(lambda x: rosen(np.asarray(x)), jax.ShapeDtypeStruct((), x.dtype), x)


on_host.defvjp(
    lambda x: (on_host(x), x),
    lambda x, c: (c * jax.pure_callback(lambda x: rosen_der(np.asarray(x)), x, x),),
)


def by_scan(x):
    return jax.lax.scan(lambda total, _: (total + rosenbrock(x), None), 0.0, length=3)[0]


def by_while(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + rosenbrock(x)), (0, 0.0)
    )[1]


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosenbrock, jax.grad(rosenbrock)),
        (jax.value_and_grad(rosenbrock), True),
        (by_while, "forward"),
        (by_scan, None),
        (on_host, None),
    ],
    ids=["function", "pair", "forward", "scan", "callback"],
)
def test_sources_of_the_gradient(fun, jac):
    result = jaxcg.minimize(fun, START, jac=jac, method="hhsfr", tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_budgets_and_messages():
    for maxiter in (0, 3):
        result = jaxcg.minimize(rosenbrock, START, maxiter=maxiter)
        assert (result.status, result.nit, result.success) == (
            Status.MAX_ITERATIONS,
            maxiter,
            False,
        )
    assert "Raise maxiter" in result.message
    assert repr(result).startswith("MAX_ITERATIONS: fun=")
    for maxfev in range(1, 12):
        result = jaxcg.minimize(rosenbrock, START, method="hhsfr", maxfev=maxfev)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, maxfev)


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["ccomb", "hhsfr", "hlscd"])
def test_published_methods_meet_their_papers_test(paper):
    matrix, target = random_quadratic(0, 20)
    result = jaxcg.minimize(
        quadratic, np.zeros(20), (matrix, target), method=Method.published(paper)
    )
    assert result.success
    assert np.linalg.norm(matrix @ result.x - target, np.inf if paper == "ccomb" else 2) <= 1e-6


def test_published_ccomb_first_tries_a_move_of_one_and_then_the_last_length():
    points = []

    def fun(x):
        jax.debug.callback(points.append, x)
        return jnp.sum(jnp.array([1.0, 3.0]) * x**2)

    jaxcg.minimize(fun, [4.0, 1.0], method=Method.published("ccomb"), maxiter=2)
    jax.effects_barrier()
    np.testing.assert_allclose(np.linalg.norm(np.diff(points[:3], axis=0), axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["hhsfr", "auto", Method("dk", memory=2)], ids=["hhsfr", "auto", "pairs"]
)
def test_the_exact_preconditioner_takes_one_step(method):
    matrix, target = random_quadratic(0, 20, condition=1e6)
    inverse = np.linalg.inv(matrix)
    result = jaxcg.minimize(
        quadratic,
        np.zeros(20),
        (matrix, target),
        method=method,
        preconditioner=lambda g, x: inverse @ g,
        tol=1e-6,
    )
    assert (result.success, result.nit) == (True, 1)


def test_a_preconditioner_that_gives_an_ascent_direction_is_dropped():
    result = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), START, preconditioner=lambda g, x: -g)
    assert result.success
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.slow
def test_the_diagonal_learns_the_scales():
    scales = np.geomspace(1, 1e8, 100)
    counts = [
        jaxcg.minimize(
            lambda x: jnp.sum(scales * x**2),
            1 / np.sqrt(scales),
            method=Method(diagonal=d),
            tol=1e-5,
            maxiter=3000,
        ).nit
        for d in (True, False)
    ]
    assert 4 * counts[0] < counts[1]


def test_search_with_a_tiny_c2_finds_the_flat_minimum():
    result = jaxcg.minimize(
        lambda a: (1.001 + jnp.cos(jnp.pi * (a + 0.01))) ** 3,
        0.0,
        method=Method(c1=1e-8, c2=1e-7),
        maxiter=1,
    )
    assert float(result.x) == pytest.approx(0.99, abs=5e-3)


@pytest.mark.slow
def test_a_pytree_of_many_leaves_under_vmap_and_grad():
    shapes = [(2, 3), (), (4,), (0,), (2, 3)] * 4
    generator = np.random.default_rng(0)
    targets = [generator.normal(size=(2, *shape)) for shape in shapes]

    def solve(target):
        def fun(x):
            return sum(jnp.sum(jnp.cosh(leaf - 3 * t)) for leaf, t in zip(x, target, strict=True))

        start = tuple(np.zeros(shape) for shape in shapes)
        x = jaxcg.minimize(fun, start, method="hhsfr", tol=1e-9).x
        return sum(jnp.sum(leaf**2) for leaf in x), list(x)

    gradient, x = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(targets)
    chex.assert_trees_all_close(x, [3 * t for t in targets], atol=1e-8)
    chex.assert_trees_all_close(gradient, [18 * t for t in targets], atol=1e-7)
