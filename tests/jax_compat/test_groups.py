"""`run_in_groups`, on lanes that each add a number to a total a given number of times."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.jax_compat.control_flow import bounded_while_any
from jaxcg.jax_compat.groups import run_in_groups


def repeat_addition(count, increment):
    """Returns `count * increment`, and the number of steps that this lane has been through."""

    def is_running(state):
        return state["left"] > 0

    def step(state):
        return {
            "left": jnp.maximum(state["left"] - 1, 0),
            "total": state["total"] + is_running(state) * increment,
            "steps": state["steps"] + 1,
        }

    def advance(state, max_steps):
        return bounded_while_any(increment, state, max_steps, is_running, step)[0]

    init = {"left": count, "total": jnp.zeros(2), "steps": jnp.zeros_like(count)}
    final = run_in_groups(advance, is_running, init)
    return final["total"], final["steps"]


def test_a_few_slow_lanes_cost_only_a_group():
    counts = np.where(np.arange(4000) % 400 == 7, 1000, 10)
    increments = np.arange(8000.0).reshape(4000, 2)
    totals, steps = jax.vmap(repeat_addition)(counts, increments)
    np.testing.assert_array_equal(totals, counts[:, None] * increments)
    # One loop over the whole batch would take every lane through 1,000 steps.
    assert steps.mean() < 50


def test_nested_batches_with_data_on_different_axes():
    counts = np.arange(40)
    increments = np.arange(60.0).reshape(30, 2)
    inner = jax.vmap(repeat_addition, (None, 0))
    totals, _ = jax.vmap(inner, (0, None))(counts, increments)
    np.testing.assert_array_equal(totals, counts[:, None, None] * increments)
