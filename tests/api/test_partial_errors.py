"""Errors for some parameters: those that the data determine, and those that are asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.usefixtures("float32")

RANDOM = np.random.default_rng(0)
T, GROUPS = RANDOM.normal(size=60), np.eye(3)[np.arange(60) % 3]
Y = 2 * T + GROUPS @ [1, 2, 3] + RANDOM.normal(size=60)


def errors_of(*columns):
    design = np.column_stack(columns)
    return np.diag(np.linalg.inv(design.T @ design)) ** 0.5


def as_sum(residuals):
    return lambda p: jnp.sum(residuals(p) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [as_sum, jaxcg.LeastSquares])
def test_redundant_and_unused_parameters_alone_get_nan(kind):
    fun = kind(lambda p: p["slope"] * T + p["level"] + GROUPS @ p["groups"] - Y)
    x = {"slope": 2.0, "level": 1.0, "groups": np.arange(3.0), "unused": 0.0}
    names = r"x\['groups'\]\[0\], .*x\['level'\], x\['unused'\]: .*singular"
    with pytest.warns(RuntimeWarning, match=names):
        errors = jaxcg.standard_errors(fun, x)
    assert errors.pop("slope") == pytest.approx(errors_of(T, GROUPS)[0], rel=1e-3)
    assert np.isnan(np.hstack(list(errors.values()))).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [as_sum, jaxcg.LeastSquares])
@pytest.mark.parametrize("nudge", [1 - 1e-6, 1 + 1e-6])
def test_a_product_of_parameters_leaves_the_level_its_error(kind, nudge):
    slope, level = np.polyfit(T, Y, 1)
    fun = kind(lambda p: p[0] * p[1] * T + p[2] - Y)
    with pytest.warns(RuntimeWarning, match=r"for x\[0\], x\[1\]:"):
        errors = jaxcg.standard_errors(fun, [nudge * slope / 1.5, 1.5, level])
    np.testing.assert_allclose(errors, [np.nan, np.nan, errors_of(T, T**0)[1]], rtol=1e-2)


def test_a_parameter_that_diverges_leaves_the_other_errors_finite():
    with pytest.warns(RuntimeWarning, match=r"for x\[1\]: .*runs off"):
        errors = jaxcg.standard_errors(lambda p: 2 * p[0] ** 2 + jax.nn.softplus(-p[1]), [0, 20])
    np.testing.assert_allclose(errors, [0.5, np.nan], rtol=1e-5)


def test_only_gives_marginal_errors_in_the_order_of_x():
    fun = as_sum(lambda p: p["slope"] * T + GROUPS @ p["groups"] + p["held"] - Y)
    x = {"slope": 2.0, "groups": np.arange(3.0), "held": 0.0}
    options = {
        "only": {"slope": True, "groups": np.array([False, True, False]), "held": True},
        "frozen": {"slope": False, "groups": False, "held": True},
    }
    expected = errors_of(T, GROUPS)
    errors = jaxcg.standard_errors(fun, x, **options)
    np.testing.assert_allclose(errors["groups"], [np.nan, expected[2], np.nan], rtol=1e-4)
    result = np.diag(jaxcg.covariance(fun, x, **options)) ** 0.5
    np.testing.assert_allclose(result, [expected[2], 0, expected[0]], rtol=1e-4)
    with pytest.raises(ValueError, match="only selects no"):
        jaxcg.covariance(fun, x, only=False)
    with pytest.raises(ValueError, match="only must be a pytree"):
        jaxcg.covariance(fun, x, only={"slop": True})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [as_sum, jaxcg.LeastSquares])
def test_two_fixed_effects_among_thousands_take_no_large_matrix(kind):
    t = RANDOM.normal(size=(6000, 3))
    fun = kind(lambda p: jnp.column_stack([p["b"][0] + p["b"][1] * t + p["u"][:, None], p["u"]]))
    x = {"b": np.zeros(2), "u": np.zeros(6000)}
    program = jax.jit(lambda x: jaxcg.covariance(fun, x, only={"b": True, "u": False}))
    compiled = program.lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**24
    # Each group's rows have the covariance I + 11ᵀ once its random effect is integrated out.
    design = np.stack([np.ones_like(t), t], -1)
    information = np.einsum("gia,ij,gjb->ab", design, np.linalg.inv(np.eye(3) + 1), design)
    np.testing.assert_allclose(compiled(x), np.linalg.inv(information), rtol=1e-2, atol=1e-8)
