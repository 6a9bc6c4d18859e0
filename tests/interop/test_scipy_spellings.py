"""Calls written for SciPy or `jax.scipy.optimize`, in which only the import has changed."""

import numpy as np
import pytest

import jaxcg
from jaxcg import Method, Status
from jaxcg.solvers.method import resolve_method
from tests.problems import START, rosenbrock


def test_names():
    assert resolve_method("BFGS") == Method(memory="full", restart=1)
    for name in ("lbfgs", "L-BFGS", "L-BFGS-B", "l-bfgs-experimental-do-not-rely-on-this"):
        assert resolve_method(name) == Method(memory=10, restart=1)


@pytest.mark.slow
def test_the_call_of_jax_scipy():
    def solve(**options):
        return jaxcg.minimize(rosenbrock, START, (), method="BFGS", options=options)

    result = solve(gtol=1e-8, maxiter=200)
    assert np.abs(result.jac).max() <= 1e-8
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert solve(maxiter=3).status == Status.MAX_ITERATIONS


@pytest.mark.slow
def test_ftol_ends_a_solve_early():
    result = jaxcg.minimize(lambda x: 1e4 + rosenbrock(x), START, ftol=1e-2)
    assert result.success
    assert result.fun > 1e4 + 1e-3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"gtoll": 1}}, "gtoll"),
        ({"options": {"maxcor": 5}}, "name a method"),
        ({"ftol": -1}, "ftol"),
        ({"options": {"ftol": np.nan}}, "ftol"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.minimize(rosenbrock, START, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (None, None)], [1, 3]),
        (([0, 1], [4, 5]), [1, 4]),
        (np.array([[0, 1], [4, 5]]), [1, 4]),
        ((np.array([0, 1]), np.array([2, 5])), [2, 3]),
        ((0, 2), [2, 2]),
    ],
    ids=["tuples", "lists", "matrix", "sides", "scalars"],
)
def test_two_pairs_are_scipys_under_its_spelling(bounds, expected):
    result = jaxcg.minimize(
        lambda x: ((x - 3) ** 2).sum(), [0, 0], method="L-BFGS-B", bounds=bounds, tol=1e-8
    )
    np.testing.assert_allclose(result.x, expected)
