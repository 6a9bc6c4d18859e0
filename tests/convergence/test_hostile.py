"""Tests the answers and statuses on hard objectives, in eager, jitted and vmapped solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.problems import START, logistic_data, rosenbrock


@functools.cache
def solver(method, mode, fun, jac):
    def solve(x0, args, tol):
        return jaxcg.minimize(fun, x0, args, method=method, jac=jac, tol=tol)

    if mode != "vmap":
        return jax.jit(solve) if mode == "jit" else solve
    batched = jax.jit(jax.vmap(solve, (0, None, None)))

    def second_of_two(x0, args, tol):
        # The first solve of the batch stops at once, and must not disturb the second.
        starts = jax.tree.map(lambda leaf: np.stack([np.full_like(leaf, np.nan), leaf]), x0)
        return jax.tree.map(lambda leaf: leaf[1], jax.device_get(batched(starts, args, tol)))

    return second_of_two


@pytest.fixture(
    # The hybrids differ only in beta, so each takes one way of calling.
    params=[
        ("auto", "eager"),
        *(
            pytest.param(pair, marks=pytest.mark.slow)
            for pair in [("auto", "vmap"), ("hhsfr", "jit"), ("ccomb", "eager"), ("hlscd", "vmap")]
        ),
    ],
    ids="-".join,
)
def solve(request):
    def call(fun, x0, *args, jac=None, tol=None):
        return jax.device_get(solver(*request.param, fun, jac)(x0, args, tol))

    return call


def altered_rosenbrock(x, factor, unit, offset):
    return factor * rosenbrock(x / unit) + offset


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_rosenbrock_at_any_scale(solve, dtype, error):
    changes = [(1, 1, 0), (1e-12, 1, 0), (1e12, 1, 0), (1, 1e-6, 0), (1, 1e6, 0)]
    for change in changes + [(1, 1, 1e6)] * (dtype == np.float64):
        args = np.array(change, dtype)
        result = solve(altered_rosenbrock, START.astype(dtype) * args[1], *args)
        assert result.success, (change, result)
        assert result.x.dtype == dtype
        np.testing.assert_allclose(result.x / args[1], 1, atol=error)
        again = solve(altered_rosenbrock, result.x, *args)
        assert again.success, (change, again)
        assert again.nfev <= 20
        np.testing.assert_allclose(again.x / args[1], 1, atol=error)


CURVES = {
    "morse": lambda r: 2.5 * (1 - jnp.exp(-1.5 * (r - 0.5))) ** 2,
    "straight": lambda x: 100 - x + jnp.exp(x - 100),
    "bowl": lambda x: x**2 + jnp.exp(x),
    "square": lambda x: (x - 3) ** 2,
    "log": lambda x: x - jnp.log(x),
    "wall": lambda x: (x - 3) ** 2 + 0 * jnp.sqrt(2 - x),
    "line": lambda x: x,
    "dome": lambda x: -(x**2),
    "quartic": lambda x: x**4,
    "kink": lambda x: jnp.abs(x - 0.3) + x / 2,
}


def curve(x, which):
    return jax.lax.switch(which, list(CURVES.values()), x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_curves(solve, dtype):
    def solve_curve(name, start):
        return solve(curve, dtype(start), np.int32(list(CURVES).index(name)))

    for name, start, answer in [
        ("morse", 1, 0.5),
        ("straight", 0, 100),
        ("bowl", 0, -0.3517337),
        ("log", 30, 1),
        ("quartic", 1, 0),
    ]:
        result = solve_curve(name, start)
        assert result.success, (name, result)
        assert result.x == pytest.approx(answer, abs=1e-4), name

    at_minimum = solve_curve("square", 3)
    assert (at_minimum.success, at_minimum.nit) == (True, 0)
    assert at_minimum.nfev <= 8
    assert solve_curve("log", -1).status == Status.NON_FINITE

    hit_nonfinite = solve_curve("wall", 0)
    assert hit_nonfinite.status == Status.NON_FINITE
    assert 1.99 < hit_nonfinite.x <= 2
    assert hit_nonfinite.fun == pytest.approx((hit_nonfinite.x - 3) ** 2)

    for name in ("line", "dome"):
        unbounded = solve_curve(name, 1)
        assert unbounded.status == Status.UNBOUNDED, (name, unbounded)
        assert unbounded.nfev < 60
        assert np.isfinite(unbounded.fun)

    kinked = solve_curve("kink", 2)
    assert not kinked.success
    assert kinked.x == pytest.approx(0.3, abs=1e-3)


def bowls(x):
    return jnp.sum(x**2 + jnp.exp(x) * jnp.array([1, 1.7, 2.9, 4.3, 0.6], x.dtype))


@pytest.mark.slow
def test_a_tolerance_below_rounding(solve):
    result = solve(bowls, np.zeros(5, np.float32), tol=1e-10)
    assert result.x[0] == pytest.approx(-0.3517337, abs=1e-6)
    assert result.status == Status.PRECISION_LIMIT
    assert result.nfev < 150
    assert "float64" in result.message


def naive_logistic(w, features, labels):
    p = 1 / (1 + jnp.exp(-features @ w))
    return -jnp.sum(labels * jnp.log(p) + (1 - labels) * jnp.log(1 - p))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("rows", "spread"), [(1000, 30.0), (100_000, 1.0)])
def test_summed_logistic_loss(solve, rows, spread):
    features, labels, fit = logistic_data(rows, spread=spread)
    result = solve(
        naive_logistic, np.zeros(4, np.float32), np.float32(features), np.float32(labels)
    )
    assert result.success, result
    np.testing.assert_allclose(result.x * spread, fit * spread, atol=1e-4)


def chain(x, *_):
    return rosenbrock(x)


def wrong_gradient(x, factors, offsets):
    return jax.grad(rosenbrock)(x) * factors + offsets


def test_a_wrong_gradient_is_never_a_success(solve):
    for factors, offsets in [(-1, 0), ([1, -1, 1], 0), ([1, 1, 0], 0), (1, [0, 0.5, 0])]:
        args = (np.broadcast_to(np.float64(change), 3) for change in (factors, offsets))
        result = solve(chain, np.array([-1.2, 1, 0.5]), *args, jac=wrong_gradient)
        assert not result.success, (factors, offsets, result)
        assert "gradient may be wrong" in result.message, (factors, offsets, result)


def to_targets(x):
    gaps = (
        jnp.abs(x[name].astype(jnp.complex64) - target) ** 2
        for name, target in TARGETS.items()
        if name in x
    )
    return sum(jnp.sum(gap * jnp.arange(1, 4, dtype=gap.dtype)) for gap in gaps)


TARGETS = {"complex64": 1j, "float32": 0.3, "float64": -0.7, "bfloat16": 1.5, "float16": -2.25}


@pytest.mark.slow
@pytest.mark.parametrize("names", [("complex64", "float32", "float64"), ("bfloat16", "float16")])
def test_leaves_keep_their_dtypes(solve, names):
    result = solve(to_targets, {name: np.ones(3, jnp.dtype(name)) for name in names})
    assert result.success, result
    for name in names:
        assert result.x[name].dtype == result.jac[name].dtype == name
        np.testing.assert_allclose(result.x[name].astype(complex), TARGETS[name], atol=1e-2)


def test_inner_products_of_narrow_leaves_do_not_overflow():
    # g·g is 4e8, far above the largest float16.
    result = jaxcg.minimize(
        lambda x: jnp.sum((x.astype(jnp.float32) - 100) ** 2), np.zeros(10_000, np.float16)
    )
    assert result.success
    np.testing.assert_array_equal(result.x, 100)


@pytest.mark.slow
@pytest.mark.parametrize("tiny", [1e-30, 1e-12, 1e-5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tiny_entry_of_the_start_is_not_taken_for_its_scale(tiny, dtype):
    for start in ([tiny, 2], [2, tiny]):
        result = jaxcg.minimize(altered_rosenbrock, dtype(start), tuple(dtype([1, 1, 0])))
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_a_first_trial_far_out_on_a_high_plateau_is_cut_back():
    t = np.arange(100, 800, 100, dtype=np.float32)
    observed = 240 * (1 - np.exp(-5e-4 * t))

    def sum_of_squares(b):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - observed) ** 2)

    start = np.float32([500, 1e-4])
    result = jaxcg.minimize(sum_of_squares, start, method="hhsfr", maxiter=1)
    assert result.fun < sum_of_squares(start) / 100


@pytest.mark.slow
def test_polynomial_fits_of_condition_1e10_in_float32():
    for width in np.linspace(1, 1.8, 9):
        t = np.linspace(-width, width, 35)
        data = np.float32(np.vander(t**2, 8)), np.float32(10 * np.cos(3 * t) + 5 * np.abs(t))
        start = np.ones(8, np.float32)
        result = jaxcg.minimize(lambda c, a, b: jnp.sum((a @ c - b) ** 2), start, data)
        a, b = map(np.float64, data)
        assert result.success
        assert np.sum((a @ np.float64(result.x) - b) ** 2) < 1.01 * np.linalg.lstsq(a, b)[1][0]


@pytest.mark.slow
def test_a_badly_scaled_fit_meets_a_tolerance_that_is_near_its_rounding():
    def rational(b, t):
        return jnp.polyval(b[:4], t) / (1 + t * jnp.polyval(b[4:], t))

    random = np.random.default_rng(0)
    t = np.linspace(15, 850, 200)
    true = np.array([-1.4e-6, 4e-3, -0.12, 1.1, -1.2e-7, 2.4e-4, -5.8e-3])
    observed = rational(true, t) + 0.08 * random.standard_normal(200)

    def fit(start):
        return jaxcg.minimize(lambda b: jnp.sum((rational(b, t) - observed) ** 2), start, tol=1e-6)

    results = jax.vmap(fit)(true * (1 + 0.05 * random.standard_normal((64, 7))))
    peer = scipy.optimize.least_squares(lambda b: rational(b * true, t) - observed, np.ones(7))
    np.testing.assert_allclose(results.fun, 2 * peer.cost, rtol=1e-6)
    assert results.success.sum() >= 50
