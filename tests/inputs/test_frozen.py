"""Frozen leaves, things that are not numbers, and whole models as the start."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxcg
from jaxcg.inputs.partition import partition_start

FEATURES = np.random.default_rng(0).normal(size=(30, 2))
TARGETS = FEATURES @ [1.0, -2.0] + 0.25
FROZEN = {"w": False, "b": True, "name": False}


def gap(p):
    """With b fixed, the minimum is at w = (3 - b, 4 - b)."""
    assert p["name"] == "line"
    return jnp.sum((p["w"] + p["b"] - jnp.array([3.0, 4.0])) ** 2) + p["b"] ** 2


def start(b=1.0):
    return {"w": np.zeros(2), "b": b, "name": "line"}


def solve(fun=gap, x0=None, **options):
    return jaxcg.minimize(
        fun, x0 or start(), **{"frozen": FROZEN, "tol": 1e-9, "method": "hhsfr"} | options
    )


@pytest.mark.parametrize("frozen", [FROZEN, lambda path, leaf: np.ndim(leaf) == 0])
def test_a_frozen_leaf_comes_back_as_given_and_costs_nothing(frozen):
    result = solve(x0=(x0 := start()), frozen=frozen)
    np.testing.assert_allclose(result.x["w"], [2, 3])
    assert result.x["b"] is x0["b"]
    assert (result.x["name"], result.jac["b"], result.jac["name"]) == ("line", 0, None)
    assert max(np.size(entry) for entry in result.state.values()) <= 4


def test_a_new_frozen_value_does_not_compile(compilations):
    solve()
    compilations.clear()
    outcome = solve(x0=start(0.0)).x["w"]
    assert not compilations
    np.testing.assert_allclose(outcome, [3, 4])


def test_an_enum_stays_fixed():
    link = enum.IntEnum("Link", "LOG LOGIT").LOGIT
    assert partition_start({"w": 0, "link": link}).combine({"w": 1.0, "link": None})["link"] is link


def test_a_result_with_fixed_leaves_prints():
    assert "Converged" in repr(solve())


@pytest.mark.slow
def test_single_entries_with_bounds():
    def fun(x):
        return jnp.sum(jnp.diff(x) ** 2)

    bounds = [(None, None), (None, 0.5), (None, None), (0, 1)]
    result = jaxcg.minimize(fun, [0, 0, 0, 3], frozen=[True, False, False, True], bounds=bounds)
    np.testing.assert_allclose(result.x, [0, 0.5, 1.75, 3])
    np.testing.assert_allclose(result.jac, [0, -1.5, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": lambda p: {"w": 2 * (p["w"] + p["b"] - jnp.array([3.0, 4.0]))}},
        {"fun": lambda p: (gap(p), eqx.filter_grad(gap)(p)), "jac": True},
        {"preconditioner": lambda g, p: jax.tree.map(lambda leaf: leaf * p["b"] / 2, g)},
        {"fun": jaxcg.Composite(lambda p: p["w"] + p["b"], lambda z, p: gap(p | {"w": z - 1}))},
    ],
    ids=["jac", "pair", "preconditioner", "composite"],
)
@pytest.mark.slow
def test_the_users_functions_see_the_full_start(options):
    np.testing.assert_allclose(solve(**options).x["w"], [2, 3])


@pytest.mark.slow
def test_watching_and_resuming_see_the_full_start():
    def fun(p):
        return gap(p) + jnp.sum((p["w"] - jnp.array([2.0, 3.0])) ** 4)

    seen = []
    options = {"history": "iterates", "maxiter": 60, "callback": lambda now: seen.append(now.x)}
    first = solve(fun, **options, stop=lambda now: now.nit >= 2 * now.x["b"])
    rest = solve(fun, start(7.0), **options, resume=first)
    assert (first.nit, rest.x["b"]) == (2, 1)
    np.testing.assert_allclose(rest.x["w"], [2, 3])
    np.testing.assert_array_equal(rest.history.x["w"][1 : rest.nit + 1], [x["w"] for x in seen])
    np.testing.assert_array_equal(rest.history.x["b"], np.ones(len(rest.history.fun)))


@pytest.mark.slow
def test_a_traced_frozen_leaf_has_a_derivative_and_reaches_the_callback():
    seen = []

    def first_weight(b):
        return solve(x0=start(b), callback=lambda now: seen.append(float(now.x["b"]))).x["w"][0]

    assert jax.jit(jax.grad(first_weight))(0.5) == pytest.approx(-1)
    assert set(seen) == {0.5}


def test_non_numbers_stay_fixed_and_integers_become_floats():
    x0 = {"key": jax.random.key(0), "raw": jax.random.PRNGKey(0), "flag": True, "f": jnp.tanh}
    x0 |= {"mask": np.array([True]), "n": 3_000_000_000, "counts": np.arange(2), "huge": 10**30}
    parts = partition_start(x0)
    assert [name for name in x0 if parts.free[name] is not None] == ["n", "counts", "huge"]
    assert all(parts.combine(parts.free)[name] is x0[name] for name in list(x0)[:5])
    with jax.enable_x64(False):
        assert partition_start(x0).free["n"] == np.float32(3e9)
    assert partition_start(np.array([True, False])).free.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("frozen", "error", "words"),
    [
        (True, ValueError, "Every number"),
        ([True, False], ValueError, "prefix of x0"),
        ({"bias": True}, ValueError, "'bias' is unknown: x has only b, name, w"),
        ({"w": {"first": True}}, ValueError, r"'first' is unknown: x\['w'\] has no keys"),
        (FROZEN | {"b": 1}, TypeError, r"True or False.*x0\['b'\]"),
        (FROZEN | {"w": [True] * 3}, ValueError, r"shape \(3,\)"),
    ],
)
def test_bad_input_raises_an_error_that_names_it(frozen, error, words):
    with pytest.raises(error, match=words):
        solve(frozen=frozen)


def test_a_dict_may_name_only_some_keys_attributes_and_indices():
    x0 = {
        "net": eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0)),
        "head": nnx.Linear(2, 2, rngs=nnx.Rngs(0)),
        "scale": np.ones(2),
    }
    frozen = {"net": {"layers": {0: {"weight": True}, 1: True}}, "head": {"kernel": True}}
    free = partition_start(x0, frozen).free
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(free)]
    assert [name.removesuffix("value") for name in names] == ["headbias", "netlayers0bias", "scale"]


@pytest.mark.slow
def test_partial_dicts_serve_as_frozen_and_as_bounds_in_every_front_end():
    def fun(p):
        return ((p["a"] - 1) ** 2 + (p["in"]["b"] - 2) ** 2 + (p["in"]["c"] - 3) ** 2) / 2

    x0 = {"a": 0.0, "in": {"b": 0.0, "c": 0.0}}
    options = {"frozen": {"a": True}, "bounds": (None, {"in": {"c": 2.5}})}
    x = jaxcg.minimize(fun, x0, **options).x
    np.testing.assert_allclose(jax.tree.leaves(x), [0, 2, 2.5])

    starts = jax.tree.map(lambda leaf: np.full(2, leaf), x0)
    best = jaxcg.multistart(fun, starts, **options).best
    np.testing.assert_allclose(jax.tree.leaves(best.x), [0, 2, 2.5])

    errors = jaxcg.standard_errors(fun, x, **options)
    np.testing.assert_allclose(jax.tree.leaves(errors), [0, 1, 0])
    with pytest.raises(ValueError, match=r"bounds.*'d' is unknown: x\['in'\] has only b, c"):
        jaxcg.minimize(fun, x0, bounds=({"in": {"d": 0}}, None))


def test_an_integer_that_is_a_setting_is_named():
    with pytest.raises(TypeError) as caught:
        jaxcg.minimize(lambda p: jnp.ones(p["n"]).sum() * p["w"], {"w": 1.0, "n": 3})
    assert "x0['n']" in caught.value.__notes__[-1]


def test_a_composite_saves_the_same_keys_when_part_of_it_is_frozen():
    def placeholders(frozen):
        fun = jaxcg.Composite(lambda p: jnp.tile(p["w"] + p["b"], 3), lambda z, p: jnp.sum(z**2))

        def state(x0):
            return jaxcg.minimize(fun, x0, method="fr", frozen=frozen).state

        types = jax.eval_shape(state, {"w": np.zeros(2), "b": 1.0})
        return {key: like.shape for key, like in types.items() if key.startswith("image")}

    assert list(placeholders(None).values()) == [(6,), (6,)]
    assert placeholders({"w": False, "b": True}) == placeholders(None)


class Head(eqx.Module):
    weights: jax.Array
    columns: int


@pytest.mark.slow
def test_equinox_models():
    layers = eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.3, inference=True)
    model = eqx.nn.Sequential([*layers, eqx.nn.Lambda(jnp.squeeze)])
    fitted = jaxcg.minimize(lambda m: jnp.sum((jax.vmap(m)(FEATURES) - TARGETS) ** 2), model).x
    assert fitted(jnp.ones(2)) == pytest.approx(-0.75)
    assert fitted.layers[1].p is layers[1].p

    def loss(head):
        return jnp.sum((FEATURES[:, : head.columns] @ head.weights + 0.25 - TARGETS) ** 2)

    head = jaxcg.minimize(loss, Head(jnp.zeros(2), 2)).x
    assert type(head.columns) is int
    np.testing.assert_allclose(head.weights, [1, -2])


class Tied(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.one = self.other = nnx.Linear(2, 1, param_dtype=jnp.float64, rngs=rngs)
        self.shift = nnx.BatchStat(jnp.ones(()))
        self.dropout = nnx.Dropout(1e-9, rngs=rngs)

    def __call__(self, x):
        return self.dropout(self.one(x) + self.other(x))[:, 0] + self.shift[...]


@pytest.mark.slow
def test_an_nnx_module_keeps_its_state_and_its_tied_weights():
    def loss(model):
        return jnp.sum((model(FEATURES) - TARGETS) ** 2)

    def slope(model):
        # NNX gives the gradient of a shared variable once, under its first name.
        return nnx.grad(loss)(model)

    model = jaxcg.minimize(loss, Tied(), jac=slope).x
    assert model.one.kernel is model.other.kernel
    assert model.shift[...] == 1
    np.testing.assert_allclose(model.one.kernel[...].ravel(), [0.5, -1], atol=1e-6)
    np.testing.assert_allclose(model(FEATURES), TARGETS, atol=1e-6)


class Wrapper(eqx.Module):
    inner: nnx.Module
    gain: jax.Array


def test_an_nnx_module_inside_an_equinox_one_keeps_its_running_statistics():
    inner = nnx.BatchNorm(2, rngs=nnx.Rngs(0))
    free = partition_start(Wrapper(inner, jnp.ones(())), None).free
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(free)]
    assert [name.removesuffix("value") for name in names] == ["innerbias", "innerscale", "gain"]


@pytest.mark.parametrize("b", [1.0, np.arange(5.0)], ids=["shared", "own"])
@pytest.mark.slow
def test_multistart(b):
    starts = {"w": np.arange(10.0).reshape(5, 2), "b": b, "name": "line"}
    outcome = jaxcg.multistart(gap, starts, frozen=FROZEN, batch_size=2, tol=1e-9, method="hhsfr")
    every = np.broadcast_to(b, 5)
    np.testing.assert_allclose(outcome.results.x["w"], [3, 4] - every[:, None], atol=1e-9)
    np.testing.assert_array_equal(outcome.results.x["b"], every)
    assert (outcome.best.x["b"], outcome.best.x["name"]) == (every.min(), "line")
    assert [minimum.x["b"] for minimum in outcome.minima()] == sorted(set(every))


@pytest.mark.slow
def test_multistart_of_a_stacked_model_with_a_key_in_aux():
    def loss(model):
        return jnp.sum((jax.vmap(model)(FEATURES) - TARGETS) ** 2), jax.random.key(7)

    keys = jax.random.split(jax.random.key(0), 3)
    models = eqx.filter_vmap(lambda key: eqx.nn.MLP(2, "scalar", 1, 0, key=key))(keys)
    best = jaxcg.multistart(loss, models, has_aux=True, tol=1e-8).best
    assert best.x(jnp.ones(2)) == pytest.approx(-0.75)
    assert best.aux == jax.random.key(7)
