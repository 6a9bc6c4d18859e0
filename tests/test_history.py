"""A history records a solve without changing it, and a full one shows what the rule saw."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcg
from jaxcg import Method, rules
from tests.problems import rosenbrock

SCALES = np.geomspace(1, 300, 100)
START = np.array([-1.2, 1, 0.3, -0.4])


def bowl(x):
    """It has enough variables for interpolated steps, and returns x as its auxiliary output."""
    return jnp.sum(2 * SCALES * jnp.sinh(x / 2) ** 2), x


def solve_bowl(**options):
    settings = {"method": "hhsfr", "tol": 1e-8, "has_aux": True, "maxiter": 300} | options
    return jaxcg.minimize(bowl, np.linspace(-1, 1.5, 100), **settings)


def solve_valley(x0=START, **options):
    settings = {"method": "hhsfr", "maxiter": 15, "history": "full"} | options
    return jaxcg.minimize(lambda x: (rosenbrock(x), x), x0, has_aux=True, **settings)


def assert_products_give_beta(history):
    has_beta = ~np.asarray(history.restart)[1:]
    assert has_beta.sum() >= 3
    betas = rules.hhsfr(history.products)
    np.testing.assert_allclose(betas[1:][has_beta], history.beta[1:][has_beta], rtol=1e-12)


def test_the_products_are_those_of_the_path_over_a_power_of_two():
    history = solve_valley().history
    assert_products_give_beta(history)
    assert not np.any(np.array(history.products)[:, :2])

    g = np.asarray(jax.vmap(jax.grad(rosenbrock))(history.aux))
    d = np.diff(history.aux, axis=0) / np.asarray(history.step)[1:, None]
    for k in range(2, 16):
        unit = 2 ** np.floor(np.log2(np.abs(g[k - 1]).max()))
        y = g[k - 1] - g[k - 2]
        expected = g[k - 1] @ g[k - 1], g[k - 1] @ y, g[k - 2] @ g[k - 2], d[k - 2] @ y
        recorded = [getattr(history.products, name)[k] for name in ("gg", "gy", "g0g0", "dy")]
        np.testing.assert_allclose(unit**2 * np.array(recorded), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_resumed_full_history_equals_an_unbroken_one():
    whole = solve_valley(maxiter=30)
    halves = solve_valley(resume=pickle.loads(pickle.dumps(solve_valley())))
    jax.tree.map(np.testing.assert_array_equal, halves.history, whole.history)
    assert whole.history.nfev[-1] == whole.nfev


@pytest.mark.slow
def test_each_start_of_a_multistart_has_its_own_products():
    starts = START * np.array([[1.0], [0.5], [2.0]])
    options = {"method": "hhsfr", "tol": 1e-6, "maxiter": 15, "history": "full", "batch_size": 2}
    batch = jaxcg.multistart(rosenbrock, starts, **options).results.history
    with pytest.raises(ValueError, match="one solve, but this holds 3"):
        batch.trimmed()
    for i in range(3):
        assert_products_give_beta(jax.tree.map(lambda array, i=i: array[i], batch).trimmed())


@pytest.mark.slow
def test_watching_changes_no_bit_and_shows_true_values_at_interpolated_iterates():
    plain = solve_bowl()
    full = solve_bowl(history="full")
    assert full.nfev == plain.nfev < 1.3 * plain.nit
    np.testing.assert_array_equal(full.x, plain.x)

    history = full.history.trimmed()
    assert_products_give_beta(history)
    np.testing.assert_allclose(history.fun, jax.vmap(bowl)(history.aux)[0], rtol=1e-12)

    stopped = solve_bowl(stop=lambda result: result.fun <= history.fun[12] * (1 + 1e-12))
    assert stopped.nit == 12
    assert stopped.nfev == history.nfev[12] + 1
    np.testing.assert_array_equal(stopped.x, history.aux[12])
    np.testing.assert_array_equal(stopped.aux, stopped.x)
    np.testing.assert_allclose(stopped.jac, SCALES * np.sinh(stopped.x), rtol=1e-12)


@pytest.mark.slow
def test_the_last_estimate_in_a_plain_history_is_corrected():
    result = solve_bowl(history=True)
    history = result.history.trimmed()
    assert history.fun[-1] == result.fun
    assert history.grad_norm[-1] == np.abs(result.jac).max()


def test_trimming_drops_the_padding_and_needs_a_concrete_length():
    result = solve_valley(np.full(4, 1.0001), tol=1e-2)
    assert 0 < result.nit < 15
    np.testing.assert_array_equal(result.history.aux[-1], result.x)

    trimmed = result.history.trimmed()
    assert {len(leaf) for leaf in jax.tree.leaves(trimmed) if leaf.ndim} == {int(result.nit) + 1}
    with pytest.raises(ValueError, match="inside jit"):
        jax.eval_shape(jaxcg.History.trimmed, result.history)


def test_a_trimmed_history_is_drawn_like_a_whole_one():
    history = solve_valley(np.full(4, 1.0001), tol=1e-2).history
    axes = jaxcg.plot.history([history, history.trimmed()], ax=Figure().subplots())
    np.testing.assert_array_equal(*(line.get_xydata() for line in axes.lines))


def test_a_history_without_details_has_only_the_released_keys():
    history = jaxcg.History(*np.zeros((5, 3)), length=3)
    leaves = jax.tree.leaves_with_path(history, is_leaf=lambda node: node is None)
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in leaves]
    assert keys == ["fun", "grad_norm", "step", "beta", "restart", "length", "x"]


def powell(threshold):
    return Method(restart=lambda p: jnp.abs(p.gg - p.gy) >= threshold * p.gg)


@pytest.mark.slow
def test_a_restart_function_is_obeyed_and_a_new_constant_compiles_nothing(compilations):
    named = solve_valley().history
    own = solve_valley(method=powell(0.2)).history
    np.testing.assert_array_equal(own.restart, named.restart)

    compilations.clear()
    loose = jax.device_get(solve_valley(method=powell(3.0)).history)
    assert not compilations
    p = loose.products
    np.testing.assert_array_equal(loose.restart[2:], (np.abs(p.gg - p.gy) >= 3 * p.gg)[2:])
    assert loose.restart.sum() < named.restart.sum()


@pytest.mark.parametrize("restart", [lambda p: p.gg, lambda p: jnp.ones(2) > p.gg, lambda p: None])
def test_a_restart_function_must_return_one_boolean(restart):
    with pytest.raises(ValueError, match="one scalar boolean"):
        solve_valley(method=Method(restart=restart))


@pytest.mark.slow
def test_a_rule_that_is_never_usable_is_named_in_the_message():
    def solve(sign, **options):
        method = Method(lambda p: jnp.sqrt(sign * rules.fr(p) ** 2))
        return solve_valley(method=method, history=False, **options)

    failed = solve(-1.0)
    assert "never gave a usable beta" in failed.message
    assert "usable" not in solve(1.0).message
    assert "usable" not in solve(-1.0, maxiter=0).message
    np.testing.assert_array_equal(solve(-1.0, resume=failed).x, solve(-1.0, maxiter=30).x)


@pytest.mark.slow
def test_multistart_counts_the_starts_whose_rule_was_never_usable():
    # The second start is the minimum, where no rule is called.
    starts = np.stack([START, np.ones(4)])
    method = Method(lambda p: jnp.sqrt(-p.gg))
    found = jaxcg.multistart(rosenbrock, starts, method=method, tol=1e-6, maxiter=5, verify=False)
    assert "1 of 2: The rule never gave a usable beta" in found.results.message
    assert "usable" not in found.best.message
    assert found.results.state is None
