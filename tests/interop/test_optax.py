"""`nonlinear_cg` and `scale_by_cg`, alone and with the libraries that call optax."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import jaxcg
from jaxcg import Method, Status
from tests.problems import START, quadratic, random_quadratic, rosenbrock

FEATURES = np.random.default_rng(0).normal(size=(30, 3))
TARGETS = FEATURES @ [1.0, -2.0, 0.5] + 0.25


def make_step(optimiser, fun):
    @jax.jit
    def step(x, state, **extra):
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state, **extra)
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, **extra
        )
        return optax.apply_updates(x, updates), state

    return step


def train(optimiser, fun, x, steps, **extra):
    step, state = make_step(optimiser, fun), optimiser.init(x)
    for _ in range(steps):
        x, state = step(x, state, **extra)
    return x, state


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["hhsfr", "auto", Method(memory=3), Method.published("ccomb")],
    ids=["hhsfr", "auto", "pairs", "published"],
)
def test_takes_the_steps_of_minimize_with_as_many_evaluations(method):
    x = np.array([-1.2, 1, 0.3, -0.4])
    result = jaxcg.minimize(rosenbrock, x, method=method, maxiter=12, history="iterates")
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    optimiser = jaxcg.nonlinear_cg(method)
    step, init_state = make_step(optimiser, counted), optimiser.init(x)
    state, reported = init_state, 1
    for expected in result.history.x[1:]:
        x, state = step(x, state)
        reported += optax.tree.get(state, "num_linesearch_steps")
        np.testing.assert_allclose(x, expected, rtol=1e-6)
    jax.effects_barrier()
    assert len(calls) == reported == result.nfev
    chex.assert_trees_all_equal_shapes_and_dtypes(init_state, state)
    assert optax.tree.get(state, "count") == 12
    assert optax.tree.get(state, "status") == Status.RUNNING
    assert optax.tree.get(state, "learning_rate") == pytest.approx(
        float(result.history.step[-1]), rel=1e-5
    )
    assert optax.tree.get(state, "value") == pytest.approx(float(rosenbrock(x)))
    np.testing.assert_allclose(optax.tree.get(state, "grad"), jax.grad(rosenbrock)(x), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_takes_no_step_once_converged(dtype):
    x, state = train(jaxcg.nonlinear_cg(), rosenbrock, START.astype(dtype), 150)
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert state.status == Status.CONVERGED
    assert state.num_linesearch_steps == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hhsfr", Method(tol=1e-8)], ids=["plain", "tol"])
def test_without_verification_a_solve_converges_and_then_takes_no_step(method):
    optimiser = jaxcg.nonlinear_cg(method, verify=False)
    x, state = train(optimiser, lambda x: 1 + rosenbrock(x), START, 200)
    np.testing.assert_allclose(x, 1, atol=1e-6)
    assert (state.status, state.num_linesearch_steps) == (Status.CONVERGED, 0)
    # A checkpoint can move between the two settings.
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jaxcg.nonlinear_cg(method).init(START))


@pytest.mark.parametrize("verify", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_verification_leaves_a_saddle_point(verify):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    x, state = train(jaxcg.nonlinear_cg("hhsfr", verify=verify), fun, np.array([1.0, 0]), 40)
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(np.abs(x), [0, verify], atol=1e-6)


@pytest.mark.slow
def test_an_entry_whose_nan_is_zeroed_is_frozen_only_while_it_is_nan():
    def fun(x):
        # At the start, the derivative in x[1] is log(-1).
        return 10 * (x[0] - 2) ** 2 + (x[0] ** x[1] - 8) ** 2 / 100

    optimiser = optax.chain(optax.zero_nans(), jaxcg.nonlinear_cg(verify=False))
    start = np.array([-1.0, 2])
    assert np.isnan(jax.grad(fun)(start)).tolist() == [False, True]
    x, state = train(optimiser, fun, start, 100)
    assert optax.tree.get(state, "status") == Status.CONVERGED
    np.testing.assert_allclose(x, [2, 3], atol=1e-6)


@pytest.mark.slow
def test_a_start_that_is_not_finite_gives_zero_updates():
    x, state = train(jaxcg.nonlinear_cg(), lambda x: jnp.sum(jnp.log(x)), START, 2)
    np.testing.assert_array_equal(x, START)
    assert state.status == Status.NON_FINITE


@pytest.mark.parametrize("method", ["hhsfr", "auto"])
@pytest.mark.slow
def test_complex_parameters(method):
    def fun(z):
        return jnp.sum(jnp.abs(z - 1j) ** 2 * jnp.arange(1, 4, dtype=jnp.float32))

    z, _ = train(jaxcg.nonlinear_cg(method), fun, np.full(3, 2 + 3j, np.complex64), 15)
    np.testing.assert_allclose(z, 1j, atol=1e-5)


@pytest.mark.slow
def test_chain_with_a_frozen_leaf_and_clipping():
    optimiser = optax.chain(
        optax.masked(optax.set_to_zero(), {"free": False, "frozen": True}),
        optax.clip_by_global_norm(1.0),
        jaxcg.nonlinear_cg(),
    )
    start = {"free": START, "frozen": np.array(2.0)}
    x, state = train(optimiser, lambda x: rosenbrock(x["free"]) + x["frozen"] ** 2, start, 100)
    assert x["frozen"] == 2
    assert optax.tree.get(state, "status") == Status.CONVERGED
    assert optax.tree.get(state, "grad")["frozen"] == 4
    np.testing.assert_allclose(x["free"], 1, atol=1e-6)


@pytest.mark.slow
def test_partition_works_or_names_the_remedy():
    transforms = {"fit": jaxcg.nonlinear_cg(Method(tol=1e-9)), "hold": optax.set_to_zero()}
    optimiser, x = optax.partition(transforms, {"w": "fit", "b": "hold"}), {"w": START, "b": 1.0}

    def loss(p):
        return jnp.sum((p["w"] - p["b"]) ** 2)

    value, grad = jax.value_and_grad(loss)(x)
    update = functools.partial(optimiser.update, grad, optimiser.init(x), x, value=value, grad=grad)
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        update(value_fn=loss)
    updates, _ = update(value_fn=lambda part: loss(part | {"b": x["b"]}))
    np.testing.assert_allclose(START + updates["w"], 1)


@pytest.mark.slow
def test_any_change_of_the_data_restarts_a_stopped_solve():
    def fun(x, one, other):
        return (x - one[1] + other[2]) ** 2

    optimiser, x = jaxcg.nonlinear_cg(Method(tol=1e-13)), np.array(0.0)
    step, state = make_step(optimiser, fun), optimiser.init(x)
    ramp, zeros = np.linspace(0, 1, 50_000), np.zeros(50_000)
    nudged = ramp[::-1] + 1e-10 * (np.arange(50_000) == 1)
    for one, other in [(ramp, zeros), (zeros, ramp), (ramp[::-1], zeros), (nudged, zeros)]:
        for _ in range(6):
            x, state = step(x, state, one=one, other=other)
        assert (state.status, state.num_linesearch_steps) == (Status.CONVERGED, 0)
        assert x == pytest.approx(one[1] - other[2], abs=1e-12)


@pytest.mark.slow
def test_swapped_freeze_masks_restart_a_stopped_solve():
    def fun(p):
        return (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2 + jnp.cosh(p["a"] - p["b"])

    x, state = {"a": np.array(0.0), "b": np.array(0.0)}, None
    for free, frozen in ("ab", "ba"):
        optimiser = optax.chain(optax.freeze({free: False, frozen: True}), jaxcg.nonlinear_cg())
        step, state = make_step(optimiser, fun), state or optimiser.init(x)
        for _ in range(30):
            x, state = step(x, state)
        assert optax.tree.get(state, "status") == Status.CONVERGED
        assert abs(jax.grad(fun)(x)[free]) < 1e-9


@pytest.mark.slow
def test_data_that_no_checksum_sees_restart_a_stopped_solve_and_others_do_not():
    optimiser, x = jaxcg.nonlinear_cg(), np.zeros(3)
    state = optimiser.init(x)
    for scale in (2.0, 2.001):
        # A number that a new function closes over is no part of its data.
        step = make_step(optimiser, lambda x, k=scale: jnp.sum(jnp.cosh(k * x - FEATURES[0])))
        for _ in range(30):
            x, state = step(x, state)
        np.testing.assert_allclose(scale * x, FEATURES[0], atol=1e-7)
        chex.assert_trees_all_equal(step(x, state), (x, state._replace(count=state.count + 1)))
        assert state.status == Status.CONVERGED


@pytest.mark.parametrize("build", [jaxcg.scale_by_cg, jaxcg.nonlinear_cg])
def test_init_takes_what_optax_gives_it(build):
    transform, params = build(), {"a": jnp.ones(3), "b": jnp.ones(2)}
    state = transform.init(params)
    marked = optax.tree.map_params(transform, lambda leaf: leaf + 7, state)
    assert sum(np.all(leaf == 7) for leaf in jax.tree.leaves(marked)) in (2, 4)
    chex.assert_trees_all_equal(transform.init(jax.eval_shape(lambda: params)), state)
    partitioned = optax.partition({"x": optax.sgd(1.0), "y": transform}, {"a": "x", "b": "x"})
    updates, _ = partitioned.update(params, partitioned.init(params), params)
    np.testing.assert_array_equal(updates["a"], -1)


@pytest.mark.slow
def test_an_update_has_no_derivative_and_does_not_claim_zero():
    def solution(centre):
        optimiser = jaxcg.nonlinear_cg(Method(tol=1e-9))
        return train(optimiser, lambda x, centre: (x - centre) ** 2, 0.0, 1, centre=centre)[0]

    assert np.isnan(jax.jacfwd(solution)(2.0))
    assert np.isnan(jax.grad(solution)(2.0))
    assert jax.grad(lambda c: c * jax.lax.stop_gradient(solution(c)))(2.0) == pytest.approx(2)


@pytest.mark.slow
def test_a_later_transformation_that_shortens_the_step_is_noticed():
    optimiser = optax.chain(jaxcg.nonlinear_cg("hhsfr"), optax.scale(0.5))
    args = random_quadratic(0, 3, condition=3)
    x, _ = train(optimiser, lambda x: quadratic(x, *args), np.zeros(3), 80)
    np.testing.assert_allclose(x, np.linalg.solve(*args), atol=1e-6)


@pytest.mark.slow
def test_inject_hyperparams():
    def factory(c2):
        return jaxcg.nonlinear_cg(Method(c2=c2))

    for optimiser in (
        optax.inject_hyperparams(factory)(c2=0.2),
        optax.inject_hyperparams(jaxcg.nonlinear_cg)(method="hz"),
    ):
        np.testing.assert_allclose(train(optimiser, rosenbrock, START, 80)[0], 1, atol=1e-6)


@pytest.mark.parametrize("method", ["hhsfr", "auto"])
@pytest.mark.slow
def test_a_changing_batch_decreases_each_loss_and_restarts_a_stopped_solve(method):
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre) * jnp.arange(1, 4))

    optimiser, x = jaxcg.nonlinear_cg(method), np.zeros(3)
    step, state = make_step(optimiser, fun), optimiser.init(x)
    centres = np.random.default_rng(0).normal(size=(12, 3))
    for centre in centres:
        before = fun(x, centre)
        x, state = step(x, state, centre=centre)
        assert state.value == pytest.approx(float(fun(x, centre)))
        assert state.value < before
    for centre in centres[:2]:
        for _ in range(60):
            x, state = step(x, state, centre=centre)
        assert state.status == Status.CONVERGED
        np.testing.assert_allclose(x, centre, atol=1e-8)


@pytest.mark.slow
def test_eager_updates_compile_once_and_ignore_keywords_for_other_transformations(compilations):
    optimiser, x = jaxcg.nonlinear_cg("hhsfr"), jnp.asarray(START)
    state, evaluate = optimiser.init(x), jax.jit(jax.value_and_grad(rosenbrock))
    for iteration in range(60):
        if iteration == 2:
            compilations.clear()
        value, grad = evaluate(x)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=lambda x: rosenbrock(x), other=3
        )
        x = optax.apply_updates(x, updates)
    assert not compilations
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_mistakes_are_named():
    optimiser = jaxcg.nonlinear_cg()
    update = functools.partial(optimiser.update, START, optimiser.init(START))
    with pytest.raises(TypeError, match="needs value_fn"):
        update(START, value=1.0, grad=START)
    with pytest.raises(ValueError, match="needs the parameters"):
        update(value=1.0, grad=START, value_fn=rosenbrock)
    with pytest.raises(TypeError, match="not its value_and_grad"):
        update(START, value=1.0, grad=START, value_fn=jax.value_and_grad(rosenbrock))
    with pytest.raises(TypeError, match="Split the model"):
        optimiser.init(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)))


@pytest.mark.slow
def test_flax_nnx_model():
    model = nnx.Linear(3, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, jaxcg.nonlinear_cg(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(FEATURES)[:, 0] - TARGETS) ** 2)

    @nnx.jit
    def step(model, optimiser):
        graph, _ = nnx.split(model)
        value, grads = nnx.value_and_grad(loss)(model)
        optimiser.update(
            model, grads, value=value, grad=grads, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(20):
        step(model, optimiser)
    np.testing.assert_allclose(model.kernel[...].ravel(), [1, -2, 0.5], atol=1e-8)


@pytest.mark.slow
def test_equinox_model():
    model = eqx.nn.MLP(3, "scalar", 1, depth=0, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(FEATURES) - TARGETS) ** 2)

    params, _ = train(jaxcg.nonlinear_cg("hhsfr"), loss, params, 20)
    np.testing.assert_allclose(params.layers[0].weight.ravel(), [1, -2, 0.5], atol=1e-8)


@pytest.mark.slow
def test_optimistix():
    solver = optimistix.OptaxMinimiser(jaxcg.nonlinear_cg(), rtol=1e-10, atol=1e-10)
    solution = optimistix.minimise(lambda x, _: rosenbrock(x), solver, jnp.asarray(START))
    np.testing.assert_allclose(solution.value, 1, atol=1e-8)


def test_scale_by_cg_gives_the_printed_direction():
    matrix, target = random_quadratic(1, 4)
    transform, x, d = jaxcg.scale_by_cg(Method("fr", restart=None)), np.zeros(4), np.zeros(4)
    state, g0 = transform.init(x), np.ones(4)
    for _ in range(4):
        g = matrix @ x - target
        d = -g + (g @ g) / (g0 @ g0) * d
        updates, state = transform.update(g, state, x)
        np.testing.assert_allclose(updates, -d, rtol=1e-10)
        x, g0 = x - 0.9 * (g @ d) / (d @ matrix @ d) * d, g


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hhsfr", "auto"])
def test_scale_by_cg_before_a_line_search_from_optax(method):
    search = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1)
    optimiser = optax.chain(jaxcg.scale_by_cg(method), optax.scale(-1.0), search)
    np.testing.assert_allclose(train(optimiser, rosenbrock, START, 80)[0], 1, atol=1e-6)


@pytest.mark.slow
def test_a_run_restored_by_orbax_continues_bit_for_bit(tmp_path):
    optimiser, x = jaxcg.nonlinear_cg(), jnp.linspace(-1, 0.5, 6)
    step, run = make_step(optimiser, rosenbrock), (x, optimiser.init(x))
    for _ in range(5):
        run = step(*run)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", (x, optimiser.init(x)))
    for _ in range(10):
        run, restored = step(*run), step(*restored)
    chex.assert_trees_all_equal(run, restored)
