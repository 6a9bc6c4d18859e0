"""Resuming from a callback's result, from a pickle, and with changed options."""

import functools
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxcg
from jaxcg import Status
from jaxcg.drivers import eager, method_switch
from jaxcg.manifolds import PositiveDefinite, Sphere
from tests.problems import START, rosenbrock

SCALES = np.logspace(0, 3, 200)
INPUTS = np.linspace(-1, 1, 12)[:, None]


def bowl(x):
    """Plain CG takes interpolated steps here."""
    return jnp.sum(SCALES * (jnp.cosh(x) - 1)), x


def solve_bowl(**options):
    return jaxcg.minimize(bowl, np.ones(200), has_aux=True, method="hhsfr", tol=0, **options)


def through_pickle(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["eager", "jit"]
)
def test_a_callback_sees_true_values_and_its_results_resume_exactly(transform):
    seen = []
    plain = transform(lambda: solve_bowl(maxiter=40))()
    watched = transform(lambda: solve_bowl(maxiter=40, callback=seen.append, callback_every=7))()
    chex.assert_trees_all_equal(watched, plain)
    assert plain.nfev < 1.5 * plain.nit
    assert [result.nit for result in seen] == [7, 14, 21, 28, 35]

    resume = transform(lambda result: solve_bowl(maxiter=40 - result.nit, resume=result))
    for result in seen:
        np.testing.assert_array_equal(result.aux, result.x)
        np.testing.assert_allclose(result.fun, bowl(result.x)[0], rtol=1e-10)
        chex.assert_trees_all_equal(resume(through_pickle(result)), plain)


def test_a_solve_stopped_on_an_interpolated_step_is_evaluated_and_resumes_exactly():
    stopped = solve_bowl(maxiter=40, callback=lambda result: True, callback_every=14)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 14)
    np.testing.assert_allclose(stopped.jac, SCALES * np.sinh(stopped.x), atol=1e-12)
    rest = solve_bowl(maxiter=26, resume=through_pickle(stopped))
    np.testing.assert_array_equal(rest.x, solve_bowl(maxiter=40).x)


def test_a_state_is_copied_only_for_a_callback_that_reads_or_keeps_it(monkeypatch):
    copies = []
    make_result = eager.make_result
    monkeypatch.setattr(eager, "make_result", lambda *run: copies.append(1) or make_result(*run))
    solve_bowl(maxiter=9, callback=lambda result: result.nit == 4 and result.state)
    assert len(copies) == 2  # One is for the final result.


@pytest.mark.parametrize("every", [0, 2.5, True])
def test_callback_every_is_a_positive_integer(every):
    with pytest.raises(ValueError, match="callback_every must be a positive integer"):
        solve_bowl(callback_every=every)


@pytest.mark.slow
def test_a_result_from_before_a_switch_of_method_resumes_exactly():
    signal = np.sin(np.linspace(0, 9, 2000)) + np.random.default_rng(0).normal(size=2000)

    def smooth(x):
        return jnp.sum((x - signal) ** 2) + 1e8 * jnp.sum(jnp.diff(x, 2) ** 2)

    seen = []
    solve = functools.partial(jaxcg.minimize, smooth, np.zeros(2000))
    whole = solve(callback=seen.append)
    assert whole.preconditioner == seen[-1].preconditioner == "band"
    chex.assert_trees_all_equal_shapes_and_dtypes(seen[-1], whole)

    *_, earlier, last = (result for result in seen if result.preconditioner is None)
    for result in (earlier, last):
        rest = solve(maxiter=10_000 - result.nit, resume=through_pickle(result))
        chex.assert_trees_all_equal((rest.x, rest.nit), (whole.x, whole.nit))
    assert solve(resume=seen[-2]).nit < whole.nit + 20


@pytest.mark.slow
def test_a_result_from_after_a_switch_to_the_full_matrix_resumes_exactly(monkeypatch):
    monkeypatch.setattr(method_switch.SwitchPolicy, "review", lambda *_: ("full", 0))
    solve = functools.partial(jaxcg.minimize, rosenbrock, np.full(70, -1.2), tol=0)
    seen = []
    whole = solve(maxiter=90, callback=seen.append, callback_every=70)
    assert seen[0].preconditioner == "full"

    middle = solve(maxiter=10, resume=through_pickle(seen[0]))
    rest = solve(maxiter=10, resume=middle)
    chex.assert_trees_all_equal((rest.x, rest.nfev), (whole.x, whole.nfev))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": "hessian"},
        {"ftol": 1e-12},
        {"method": "hhsfr"},
        {"method": "lbfgs"},
        {"bounds": (0, 2)},
    ],
    ids=str,
)
def test_options_may_change_on_resuming(options):
    first = jaxcg.minimize(rosenbrock, START, maxiter=3)
    rest = jaxcg.minimize(rosenbrock, START, resume=first, tol=1e-8, **options)
    assert rest.success
    np.testing.assert_allclose(rest.x, 1, atol=1e-6)


@pytest.mark.slow
def test_a_float32_result_with_aux_resumes_in_float64():
    def with_aux(x):
        return rosenbrock(x), x

    first = jaxcg.minimize(with_aux, np.float32(START), has_aux=True, maxiter=5)
    rest = jaxcg.minimize(with_aux, np.float64(START), has_aux=True, resume=first)
    assert rest.success
    np.testing.assert_allclose(rest.aux, 1, atol=1e-9)


def test_a_fit_that_is_split_in_two_is_where_the_whole_fit_is():
    t = np.linspace(0, 4, 40)
    objective = jaxcg.LeastSquares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - 1 / (1 + t))
    for start in np.float64([[10, 3, 0], [0.1, 0.1, 5], [100, 5, -3]]):
        solve = functools.partial(jaxcg.minimize, objective, start)
        split = solve(maxiter=1, resume=solve(maxiter=2))
        np.testing.assert_array_equal(split.x, solve(maxiter=3).x)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_solve_that_is_cut_off_at_a_kink_resumes_to_a_status():
    def kinked(x):
        return jnp.abs(x[0] - 0.3) + x[0] / 2 + (x[1] - x[0]) ** 2

    solve = functools.partial(jaxcg.minimize, kinked, np.float32([2, 1]))
    statuses = {int(solve(resume=solve(maxfev=most)).status) for most in range(120, 200, 4)}
    assert statuses <= set(Status)


@pytest.mark.slow
def test_a_result_on_a_manifold_does_not_resume_without_it():
    solve = functools.partial(jaxcg.minimize, rosenbrock, np.ones(3), method="hhsfr", tol=1e-6)
    first = jax.device_get(solve(manifold=Sphere(), maxiter=1))
    with pytest.raises(ValueError, match="same manifold="):
        solve(resume=first)

    refused = jax.jit(lambda earlier: solve(resume=earlier))(first)
    assert "same manifold=" in refused.message
    np.testing.assert_array_equal(refused.x, first.x)
    with pytest.raises(ValueError, match="same manifold="):
        solve(resume=refused)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_callbacks_result_resumes_exactly_on_a_manifold_with_its_own_metric(transform):
    def divergence(x):
        return jnp.trace(jnp.linalg.inv(x)) + jnp.vdot(x, np.array([[9, 2], [2, 0.7]]))

    options = {"manifold": PositiveDefinite(), "method": "hhsfr", "tol": 0, "verify": False}
    solve = functools.partial(jaxcg.minimize, divergence, np.eye(2), **options)
    seen = []
    whole = jax.block_until_ready(transform(lambda: solve(maxiter=5, callback=seen.append))())
    assert len(seen) == 5

    # The result is closed over, since as an argument of `jit` it would keep only its pytree.
    rest = transform(lambda: solve(maxiter=3, resume=through_pickle(seen[1])))()
    np.testing.assert_array_equal(rest.x, whole.x)


def make_equinox_model():
    return eqx.nn.MLP(1, 1, 4, 1, activation=jax.nn.silu, key=jax.random.key(0))


class Network(nnx.Module):
    def __init__(self, slope=2.0):
        rngs = nnx.Rngs(0)
        self.inner = nnx.Linear(1, 4, rngs=rngs, param_dtype=float)
        self.activation = lambda x, shift=0.5: nnx.tanh(slope * x + shift)
        self.outer = nnx.Sequential(nnx.silu, nnx.Linear(4, 1, rngs=rngs, param_dtype=float))

    def __call__(self, x):
        return self.outer(self.activation(self.inner(x)))


@pytest.mark.slow
@pytest.mark.parametrize("history", [False, "iterates", "full"])
@pytest.mark.parametrize("make_model", [make_equinox_model, Network])
def test_a_pickled_model_predicts_and_resumes_exactly(make_model, history):
    def loss(model):
        errors = jax.vmap(model)(INPUTS) - np.sin(3 * INPUTS)
        return jnp.mean(errors**2), jnp.max(errors)

    def solve(**options):
        return jaxcg.minimize(loss, make_model(), has_aux=True, history=history, **options)

    files = []
    whole = solve(maxiter=8, callback=lambda result: files.append(pickle.dumps(result)))
    loaded = pickle.loads(files[3])
    np.testing.assert_allclose(loss(loaded.x)[0], loaded.fun, rtol=1e-12)

    rest = solve(maxiter=4, resume=loaded)
    arrays = [eqx.filter(jax.tree.leaves(result), eqx.is_array) for result in (rest, whole)]
    chex.assert_trees_all_equal(*arrays)
