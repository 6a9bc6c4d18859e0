"""An eager solve needs the whole optimality check only if Newton's equation leaves doubt."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.convergence.status import Request
from jaxcg.drivers import eager


@pytest.fixture
def requests(monkeypatch):
    """A list that gains each request that an eager solve handles."""
    seen = []
    call_compiled = eager.call_compiled
    request_of = {handler: request for request, handler in eager._REQUEST_HANDLERS.items()}

    def record(function, *arguments, **options):
        if function in request_of:
            seen.append(request_of[function])
        return call_compiled(function, *arguments, **options)

    monkeypatch.setattr(eager, "call_compiled", record)
    return seen


def quartic(x, curvatures, quartic_weights):
    return 1 + jnp.sum(curvatures * (x - 1) ** 2 + quartic_weights * (x - 1) ** 4)


def solve(x0, curvatures, quartic_weights):
    args = np.array(curvatures, float), np.array(quartic_weights, float)
    return jaxcg.minimize(quartic, np.array(x0, float), args)


def test_a_plain_minimum_needs_no_check(requests):
    result = solve([3, -2], curvatures=[1, 50], quartic_weights=[1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    assert set(requests) == {Request.QUICK_TEST}


def test_a_saddle_point_is_left_to_the_check_which_escapes(requests):
    # The gradient keeps the second variable at 1, where u⁴ - 2 u² has a maximum.
    result = solve([3, 1], curvatures=[1, -2], quartic_weights=[1, 1])
    assert Request.CHECK in requests
    assert result.success
    np.testing.assert_allclose(np.abs(result.x - 1), [0, 1], atol=1e-7)


def test_a_newton_step_onto_an_infinite_value_is_refused():
    def cliff(x):
        return jnp.where(x[0] > 0, -jnp.inf, jnp.sum((x - 1) ** 2))

    result = jaxcg.minimize(cliff, np.zeros(2))
    assert not result.success
    assert np.isfinite(result.fun)


def test_a_redundant_variable_is_left_to_the_check_which_accepts_it(requests):
    result = solve([3, 5], curvatures=[1, 0], quartic_weights=[1, 0])
    assert Request.CHECK in requests
    assert result.success
    np.testing.assert_allclose(result.x, [1, 5], atol=1e-7)
