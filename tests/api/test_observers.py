"""History, stop, callback, progress and resume."""

import dataclasses
import os
import pickle
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Method, Status
from jaxcg.extras import ProgressBar
from tests.problems import START, rosenbrock

LONG = np.linspace(-1, 0.5, 30)


@pytest.mark.slow
def test_history_under_jit_and_vmap():
    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0, method="hhsfr", maxiter=80, history="iterates")

    results = jax.device_get(jax.jit(jax.vmap(solve))(np.array([START, [1, 1]])))
    for lane in range(2):
        result = jax.tree.map(lambda leaf, lane=lane: leaf[lane], results)
        record, used = result.history, slice(result.nit + 1)
        assert record.length == result.nit + 1
        np.testing.assert_allclose(record.fun[used], [rosen(x) for x in record.x[used]], atol=1e-12)
        sizes = [np.abs(rosen_der(x)).max() for x in record.x[used]]
        np.testing.assert_allclose(record.grad_norm[used], sizes, atol=1e-10)
        assert record.fun[-1] == result.fun
    assert jax.eval_shape(lambda: jaxcg.minimize(rosenbrock, START, history=True)).history.x is None


@pytest.mark.slow
def test_stop_is_traced():
    result = jax.jit(
        lambda goal: jaxcg.minimize(
            rosenbrock, START, stop=lambda r: r.fun < goal, history=True, maxiter=50
        )
    )(0.1)
    assert (result.status, result.success) == (Status.STOPPED, False)
    assert result.fun < 0.1 <= result.history.fun[result.nit - 1]


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_callback_sees_each_iteration_and_can_stop(transform):
    seen = []

    def callback(result):
        seen.append(jax.device_get(result))
        return len(seen) == 5

    result = transform(lambda x: jaxcg.minimize(rosenbrock, x, callback=callback))(START)
    assert (result.status, result.nit) == (Status.STOPPED, 5)
    assert [r.nit for r in seen] == [1, 2, 3, 4, 5]
    np.testing.assert_allclose([r.fun for r in seen], [rosen(r.x) for r in seen])


def test_progress_draws_a_bar(capsys):
    result = jaxcg.minimize(rosenbrock, START, progress=True)
    assert f"jaxcg: {result.nit}it" in capsys.readouterr().err


@pytest.mark.slow
def test_a_traced_progress_bar_is_updated_once_per_chunk(monkeypatch):
    news = []
    monkeypatch.setattr(
        ProgressBar, "show", lambda _, nit, value: news.append((int(nit), float(value)))
    )
    solve = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, tol=1e-6, progress=True))
    results = jax.block_until_ready(jax.jit(solve)(np.array([LONG, -LONG])))
    assert len(news) < results.nit.max() / 2
    assert news[-1] == (results.nit.max(), results.fun.min())


def test_ctrl_c_ends_a_solve_that_would_take_hours():
    def solve(maxiter):
        return jaxcg.minimize(rosenbrock, np.zeros(300_000), method="hhsfr", maxiter=maxiter)

    solve(1)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(None)
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(
    "method", ["hhsfr", "auto", Method(memory=3)], ids=["hhsfr", "auto", "pairs"]
)
@pytest.mark.slow
def test_forty_and_sixty_iterations_are_a_hundred(method, tmp_path):
    def solve(maxiter, resume=None):
        return jaxcg.minimize(rosenbrock, LONG, method=method, maxiter=maxiter, resume=resume)

    whole, first = solve(100), solve(40)
    assert whole.nit == 100
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "result", first)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "result", first)
    for earlier in (first, restored, pickle.loads(pickle.dumps(first))):
        chex.assert_trees_all_equal(solve(60, earlier), whole)


@pytest.mark.slow
def test_a_resumed_history_goes_on():
    def solve(maxiter, resume=None):
        return jaxcg.minimize(
            rosenbrock, START, method="hhsfr", maxiter=maxiter, history=True, resume=resume
        )

    chex.assert_trees_all_close(solve(6, solve(4)).history, solve(10).history, rtol=1e-9)


def test_resuming_with_a_tighter_tolerance_or_a_new_objective():
    def fun(x, shift):
        return rosenbrock(x - shift)

    loose = jaxcg.minimize(fun, START, 0.0, tol=1e-2)
    for earlier in (loose, jaxcg.minimize(fun, START, 0.0, maxiter=5)):
        for shift in (0.0, 3.0):
            result = jaxcg.minimize(fun, START, shift, tol=1e-9, resume=earlier)
            assert result.success
            np.testing.assert_allclose(result.x, 1 + shift)


def test_a_state_of_an_unknown_format_is_refused():
    first = jaxcg.minimize(rosenbrock, LONG, method="hhsfr", maxiter=4)
    future = dataclasses.replace(first, state=first.state | {"version": jnp.asarray(99)})
    with pytest.raises(ValueError, match="format 1, but this state has format 99"):
        jaxcg.minimize(rosenbrock, LONG, method="hhsfr", resume=future)


@pytest.mark.usefixtures("float32")
def test_a_callback_under_jit_sees_every_digit_of_a_float64_context():
    seen = []

    def solve(x, matrix):
        return jaxcg.minimize(
            lambda x: jnp.sum(jnp.abs(matrix @ x - 1j / 3) ** 2), x, tol=1e-12, callback=seen.append
        )

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = jax.block_until_ready(jax.jit(solve)(jnp.zeros(400, complex), jnp.eye(400)))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert (seen[-1].x.dtype, seen[-1].fun.dtype) == (np.complex128, np.float64)
    np.testing.assert_array_equal(seen[-1].x, result.x)
