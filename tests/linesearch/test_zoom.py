"""The Wolfe line search, driven by hand on functions φ of one variable."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.linesearch import zoom


def _wavy_valley(a):
    b = 0.01
    waves = 39
    middle = (a - 1) ** 2 / (2 * b) + b / 2
    base = jnp.where(a <= 1 - b, 1 - a, jnp.where(a >= 1 + b, a - 1, middle))
    return base + 2 * (1 - b) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * a / 2)


def _yanai(b1, b2):
    def weight(b):
        return (1 + b * b) ** 0.5 - b

    return lambda a: weight(b1) * jnp.hypot(1 - a, b2) + weight(b2) * jnp.hypot(a, b1)


# Moré and Thuente, ACM TOMS 20(3), 1994: the function, c1 and c2.
MORE_THUENTE = [
    (lambda a: -a / (a**2 + 2), 0.001, 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1),
    (_wavy_valley, 0.1, 0.1),
    (_yanai(0.001, 0.001), 0.001, 0.001),
    (_yanai(0.01, 0.001), 0.001, 0.001),
    (_yanai(0.001, 0.01), 0.001, 0.001),
]

update_search = jax.jit(zoom.update)


@functools.cache
def with_slope(phi):
    return jax.jit(jax.value_and_grad(phi))


def search(phi, step, c1=1e-4, c2=0.1, strong=True, noise=0.0):
    """Runs a search, and returns its last step, its result and its number of evaluations."""
    evaluate = with_slope(phi)
    value, slope = evaluate(np.float64(0))
    conditions = zoom.WolfeConditions(
        value=value,
        slope=slope,
        c1=np.asarray(c1),
        c2=np.asarray(c2),
        strong=np.asarray(strong),
        max_step=np.asarray(1e100),
        max_noise=np.asarray(100 * noise),
        max_value=np.asarray(np.inf),
    )
    state = zoom.init(value, slope, np.asarray(step), np.asarray(noise))
    while True:
        step = state.step
        state, result = update_search(state, *evaluate(step), conditions)
        if any(result):
            return float(step), result, int(state.num_trials)


def test_more_thuente_cases_meet_their_conditions_within_their_evaluations():
    counts = []
    for phi, c1, c2 in MORE_THUENTE:
        start, start_slope = with_slope(phi)(np.float64(0))
        for first_step in (1e-3, 1e-1, 1e1, 1e3):
            step, result, num_trials = search(phi, first_step, c1, c2)
            assert result.accepted
            value, slope = with_slope(phi)(np.float64(step))
            assert value <= start + c1 * step * start_slope
            assert abs(slope) <= c2 * abs(start_slope)
            counts.append(num_trials)
    assert sum(counts) <= 179, counts


@pytest.mark.parametrize("first_step", [0.01, 0.5, 1.0, 1.5])
def test_flat_minimum_with_a_tiny_c2(first_step):
    def phi(a):
        return (1.001 + jnp.cos(jnp.pi * (a + 0.01))) ** 3

    step, result, _ = search(phi, first_step, c1=1e-8, c2=1e-7)
    assert result.accepted
    assert step == pytest.approx(0.99, abs=5e-3)


@pytest.mark.parametrize("nonfinite_value", [jnp.nan, jnp.inf, -jnp.inf])
def test_non_finite_trial_is_a_step_too_long(nonfinite_value):
    step, result, _ = search(lambda a: jnp.where(a > 2, nonfinite_value, (a - 1) ** 2), 1e12)
    assert result.accepted
    assert abs(step - 1) <= 0.1


def test_weak_conditions_accept_an_upward_slope_that_strong_ones_refuse():
    assert search(lambda a: (a - 1) ** 2, 1.8, strong=False)[0] == 1.8
    assert search(lambda a: (a - 1) ** 2, 1.8, strong=True)[0] == pytest.approx(1, abs=0.1)


def test_approximate_conditions_go_by_slopes_where_values_are_all_equal():
    def phi(a):
        return 1 + 1e-20 * (a - 1) ** 2

    assert not search(phi, 5.0)[1].accepted
    step, result, _ = search(phi, 5.0, noise=1e-15)
    assert result.accepted
    assert step == pytest.approx(1)


@pytest.mark.parametrize("power", [-400, 400])
def test_scaling_the_value_changes_nothing(power):
    phi, c1, c2 = MORE_THUENTE[1]
    assert search(lambda a: 2.0**power * phi(a), 0.1, c1, c2) == search(phi, 0.1, c1, c2)


def test_an_unbounded_decrease_reaches_the_longest_step_in_few_trials():
    _, result, num_trials = search(lambda a: -a, 1.0)
    assert result.at_max_step
    assert num_trials <= 20


def test_noise_does_not_reopen_a_bracket_whose_slopes_enclose_a_minimum():
    one = jnp.ones(())
    conditions = zoom.WolfeConditions(
        value=0 * one,
        slope=-1e-9 * one,
        c1=1e-4 * one,
        c2=0.1 * one,
        strong=jnp.asarray(True),
        max_step=1e9 * one,
        max_noise=1e-3 * one,
        max_value=one,
    )
    state = zoom.init(conditions.value, conditions.slope, one, 1e-8 * one)
    # The first trial passes the minimum. The second has a rise that only noise explains.
    state, _ = update_search(state, -1e-10 * one, 8e-10 * one, conditions)
    state, _ = update_search(state, 1e-6 * one, 5e-10 * one, conditions)
    assert state.is_bracketed
    assert 0 < state.step < 1
