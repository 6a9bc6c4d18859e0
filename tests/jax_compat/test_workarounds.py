"""The compiler work-arounds change no answer, and can be turned off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.jax_compat.workarounds import (
    _FAST_COMPILE_OPTIONS,
    disable_workarounds,
    fast_compile_options,
)
from tests.problems import rosenbrock

START = list(np.linspace(-1, 0.5, 32).reshape(16, 2))


def lower_solve(method):
    def solve(x0):
        return jaxcg.minimize(lambda x: rosenbrock(jnp.hstack(x)), x0, method=method, maxiter=15)

    return jax.jit(solve).lower(START)


def is_plain(lowered):
    return "optimization_barrier" not in lowered.as_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hhsfr", "auto"])
def test_the_split_workaround_changes_no_step(method):
    with_split = lower_solve(method)
    with disable_workarounds("split"):
        without = lower_solve(method)
    assert is_plain(without)
    assert not is_plain(with_split)
    result = with_split.compile()(START)
    plain_result = without.compile()(START)
    assert (result.nit, result.nfev) == (plain_result.nit, plain_result.nfev)
    np.testing.assert_allclose(result.x, plain_result.x, rtol=1e-9)


@pytest.mark.slow
def test_fast_compile_changes_no_answer_and_drops_an_option_that_xla_lacks(monkeypatch):
    def solve_eagerly():
        return jaxcg.minimize(rosenbrock, np.hstack(START[:4]), maxiter=15).x

    monkeypatch.setitem(_FAST_COMPILE_OPTIONS[1e4], "xla_no_such_option", True)
    assert "xla_no_such_option" not in dict(fast_compile_options(1, may_round_more=True))
    levels = [
        dict(fast_compile_options(*case)).get("xla_backend_optimization_level")
        for case in ((1, True), (1, False), (1e6, True))
    ]
    assert levels == [0, 1, None]
    assert not fast_compile_options(1e9, may_round_more=True)
    with disable_workarounds("fast_compile"):
        without = solve_eagerly()
    np.testing.assert_allclose(solve_eagerly(), without, rtol=1e-9)
