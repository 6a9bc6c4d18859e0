"""`multistart`: its results, its distinct minima, its messages and its use of the cache."""

import gc
import itertools
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.drivers import batched, eager

HIMMELBLAU = np.array(
    [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]]
)
STARTS = np.random.default_rng(0).uniform(-5, 5, (50, 2))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("batch_size", [None, 1, 7])
@pytest.mark.slow
def test_each_row_is_the_single_solve_from_its_start(batch_size):
    search = jax.device_get(jaxcg.multistart(himmelblau, STARTS, batch_size=batch_size, tol=1e-8))
    for row, start in enumerate(STARTS):
        single = jaxcg.minimize(himmelblau, start, tol=1e-8)
        np.testing.assert_allclose(search.results.x[row], single.x, atol=1e-8)
        assert search.results.nfev[row] == single.nfev


@pytest.mark.slow
def test_minima_are_counted():
    search = jaxcg.multistart(himmelblau, STARTS)
    minima = search.minima()
    assert len(minima) == 4
    for known in HIMMELBLAU:
        (match,) = (m for m in minima if np.allclose(m.x, known, atol=1e-5))
        assert match.count == np.sum(np.max(np.abs(search.results.x - known), axis=1) < 1e-5)
    assert [m.count for m in search.minima(by="fun")] == [50]
    assert [m.count for m in search.minima(tol=100)] == [50]
    assert "50 CONVERGED" in repr(search)


@pytest.mark.slow
def test_failed_lanes_touch_no_other_and_are_never_best():
    def fun(x, shift):
        return jnp.sum(x["a"] - jnp.log(x["a"])) + shift, x["a"] * 2

    starts = {"a": np.array([[-1.0], [3.0], [np.nan], [0.2], [np.inf]])}
    search = jax.jit(lambda s: jaxcg.multistart(fun, s, 4.0, has_aux=True, batch_size=2))(starts)
    assert search.results.success.tolist() == [False, True, False, True, False]
    assert search.results.status[0] == Status.NON_FINITE
    assert (search.best.fun, search.best.aux[0]) == pytest.approx((5, 2))
    assert [m.count for m in search.minima()] == [2]


@pytest.mark.slow
def test_memory_for_solving_does_not_grow_with_the_starts():
    def solve(starts):
        return jaxcg.multistart(
            lambda x: jnp.sum(jnp.cosh(x - 1)), starts, batch_size=64, tol=1e-3
        ).best

    starts = np.random.default_rng(0).normal(size=(100_000, 20))
    memory = jax.jit(solve).lower(starts).compile().memory_analysis()
    # The ends and their gradients, where every start's matrix would take 20 times the starts.
    assert memory.temp_size_in_bytes < 4 * starts.nbytes


@pytest.mark.slow
def test_a_hundred_thousand_starts_with_a_bar(capsys):
    starts = np.linspace(-1.4, 1.4, 100_000)
    search = jaxcg.multistart(
        lambda x: (x**2 - 1) ** 2, starts, batch_size=500, tol=1e-8, progress=True
    )
    assert search.results.success.all()
    assert sorted(round(float(m.x), 6) for m in search.minima()) == [-1, 1]
    assert "100000/100000" in capsys.readouterr().err


@pytest.mark.slow
def test_bounds_history_preconditioner_and_callback():
    seen = []
    search = jaxcg.multistart(
        lambda x: jnp.sum((x - jnp.array([2.0, 0.5])) ** 2),
        STARTS[:5],
        batch_size=2,
        method="hhsfr",
        bounds=(0, 1),
        preconditioner=lambda g, x: g * jnp.array([1.0, 2.0]),
        history=True,
        maxiter=20,
        callback=lambda result: seen.append(1),
    )
    np.testing.assert_allclose(search.results.x, np.tile([1, 0.5], (5, 1)), atol=1e-8)
    np.testing.assert_array_equal(search.results.history.length, search.results.nit + 1)
    assert search.best.history.fun.shape == (21,)
    assert len(seen) == search.results.nit.sum()


@pytest.mark.slow
def test_the_best_has_a_derivative():
    def best(a):
        starts = jnp.array([np.nan, -2.0, 2.0])
        return jaxcg.multistart(lambda x: (6 - a * x) ** 2 / 2, starts).best.x

    assert jax.grad(best)(2.0) == pytest.approx(-1.5)


@pytest.mark.parametrize(
    ("starts", "options", "words"),
    [
        (1.0, {}, "leading axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "leading axis"),
        (np.ones((0, 2)), {}, "empty"),
        (STARTS, {"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_input_raises_an_error_that_names_it(starts, options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.multistart(himmelblau, starts, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": 1e-3}, "Converged: the gradient norm is at most tol."),
        ({}, "Converged: the optimality check"),
        ({"tol": 1e-3, "ftol": 1e-9}, "Converged: tol or ftol"),
    ],
    ids=["tol", "neither", "both"],
)
def test_a_success_names_its_test_where_the_options_decide_it(options, words):
    search = jaxcg.multistart(himmelblau, STARTS, **options)
    assert search.best.state is None
    assert search.best.message.startswith(words)
    assert search.results.message.startswith(f"50 of 50: {words}")
    assert pickle.loads(pickle.dumps(search.best)).message == search.best.message

    # A pickle from a release has no such field.
    del vars(search.best)["_success_test"]
    assert search.best.message.startswith("Converged: tol or ftol")


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True], ids=["eager", "jvp"])
def test_a_solve_with_a_callback_compiles_once_and_caches_nothing(is_traced, monkeypatch):
    num_traces = 0
    run_pool = batched._run_pool

    def counting_run_pool(*arguments):
        nonlocal num_traces
        num_traces += 1
        return run_pool(*arguments)

    monkeypatch.setattr(batched, "_run_pool", counting_run_pool)
    monkeypatch.setattr(eager, "chunk_sizes", lambda: itertools.repeat(np.int32(2)))
    callbacks = []

    def solve(starts):
        def callback(result):
            return False

        callbacks.append(weakref.ref(callback))
        return jaxcg.multistart(himmelblau, starts, method="fr", tol=1e-3, callback=callback).best

    starts = STARTS[:2]
    best = jax.jvp(solve, (starts,), (starts,))[0] if is_traced else solve(starts)
    assert np.all(best.success)
    assert np.all(best.nit > 2)
    assert num_traces == 1

    # A cached program would keep the callback alive.
    jax.effects_barrier()
    gc.collect()
    gc.collect()
    assert callbacks[0]() is None


@pytest.mark.slow
def test_multistart_takes_options_and_a_callback_under_vmap():
    seen = []

    def search(centre):
        return jaxcg.multistart(
            lambda x: jnp.sum(jnp.cosh(x - centre)),
            np.arange(6.0).reshape(3, 2),
            method="fr",
            options={"gtol": 1e-6},
            callback=seen.append,
            callback_every=2,
        )

    found = jax.block_until_ready(jax.vmap(search)(np.array([1.5, 2.5])))
    np.testing.assert_allclose(found.best.x, [[1.5, 1.5], [2.5, 2.5]], atol=1e-6)
    assert len(seen) == np.sum(found.results.nit // 2) > 0
