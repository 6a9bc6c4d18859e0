"""Gathering scalar arithmetic into one kernel must not change what a function computes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.jax_support.grouping import grouped

X = np.array([0.3, -1.2, 2.5])


def stages(x, a, np=jnp):
    """Long scalar chains in three dtypes, before and after passes over an array."""
    count, total = 0, np.sum(x * x)
    for k in range(8):
        above = total > k
        count = count + above
        total = np.where(above, np.sqrt(total) + a, total * 1.5 + a * a)
    y = x * total
    top = np.max(y)
    for k in range(12):
        top = np.minimum(top * 0.9 + a, total + k)
    return {"y": y * top, "count": count, "large": top > 2, "total": total, "a": a}


def in_groups(x, a):
    return grouped(stages, x, a)


def assert_same(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13), actual, expected)


@pytest.mark.parametrize("a", [0.0, 0.7, 4.0, np.inf, np.nan])
def test_agrees_with_numpy(a):
    assert_same(jax.jit(in_groups)(X, a), stages(X, a, np))


@pytest.mark.parametrize("name", ["y", "count", "large", "total"])
def test_any_one_result_can_be_used_alone(name):
    assert_same(jax.jit(lambda x: in_groups(x, 0.7)[name])(X), stages(X, 0.7, np)[name])


def test_each_chain_is_one_reduction_on_the_cpu_and_none_elsewhere():
    def reductions(function, platform):
        exported = jax.export.export(jax.jit(function), platforms=[platform])(X, 0.7)
        return exported.mlir_module().count("stablehlo.reduce(")

    assert reductions(in_groups, "cpu") == reductions(stages, "cpu") + 2
    assert reductions(in_groups, "cuda") == reductions(stages, "cuda")


@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.complex128, np.uint8])
def test_scalars_of_other_dtypes_can_take_part(dtype):
    def mixed(x, a, other, np=jnp):
        found = stages(x, a, np)
        return found, np.where(found["large"], other + other, other)

    other = dtype(3)
    assert_same(jax.jit(lambda *a: grouped(mixed, *a))(X, 0.7, other), mixed(X, 0.7, other, np))


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_vmap(shape):
    values, batched = np.linspace(0.1, 4, np.prod(shape)), functools.partial(in_groups, X)
    for _ in shape:
        batched = jax.vmap(batched)
    found = jax.jit(batched)(values.reshape(shape))
    lanes = [stages(X, a, np) for a in values]
    for name, actual in found.items():
        assert_same(actual, np.reshape([lane[name] for lane in lanes], actual.shape))


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_agree_with_a_difference(derivative):
    expected = (stages(X, 0.7 + 1e-6, np)["y"] - stages(X, 0.7 - 1e-6, np)["y"]) / 2e-6
    actual = jax.jit(derivative(lambda a: in_groups(X, a)["y"]))(0.7)
    np.testing.assert_allclose(actual, expected, rtol=1e-7)


def test_a_side_effect_is_kept():
    seen = []

    def noted(x):
        jax.debug.callback(seen.append, stages(x, 0.7)["total"])
        return x

    jax.jit(lambda x: grouped(noted, x))(X)
    jax.effects_barrier()
    assert_same(seen, [stages(X, 0.7, np)["total"]])
