"""The first trial step of a search."""

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import clip, divide, first_match, root, where

# Every constant here is tuned on CUTEst.
_BLIND_FRACTION = 0.1
# How many times the noise a probe must rise above the tangent.
_LEAST_SIGNAL = 100.0
_MAX_PROBE_REACH = 1e5


def blind(x_size: Array, direction_size: Array, value: Array, slope: Array) -> Array:
    """A step for a direction about which nothing is known, in the problem's own units.

    It moves x by a fraction of its size. From x = 0 it asks for a like fraction of the value, but
    moves no entry by more than 1, since a constant added to the objective inflates its value.
    """
    unit = divide(1, direction_size, 1)
    by_value = jnp.minimum(divide(jnp.abs(value), jnp.abs(slope)), unit)
    return first_match(
        (x_size > 0, _BLIND_FRACTION * x_size * unit), (by_value > 0, by_value), otherwise=unit
    )


def onward(step: Array, old_slope: Array, slope: Array, old_dd: Array, dd: Array) -> Array:
    """A step for the next direction, as if it had the curvature of the last."""
    return step * divide(slope, old_slope) * divide(old_dd, dd)


def probe_step(guess: Array, slope: Array, noise: Array, eps: float) -> tuple[Array, Array]:
    """Where to take a value for `parabola_step`, and whether that is worth an evaluation.

    Near a minimum the whole decrease is below the noise, but the curvature still shows further
    out, and the objective is still a parabola there. An ill-conditioned problem stays conjugate
    only if that curvature has many right digits, so values of a finer precision `eps` aim for more.
    """
    least = root(divide(2 * _LEAST_SIGNAL * noise, -slope * guess, jnp.inf))
    surplus = max(eps ** (-2 / 7) / _LEAST_SIGNAL, 1)
    reach = clip(least * surplus**0.5, 1, _MAX_PROBE_REACH)
    return guess * reach, least <= _MAX_PROBE_REACH


def parabola_step(
    guess: Array, slope: Array, probe: Array, rise: Array, noise: Array, is_first: Array
) -> Array:
    """The minimum of the parabola with this `slope` at 0 that has risen by `rise` at `probe`."""
    # The solve's first guess knows too little to be cut far on the word of a parabola.
    finite, shortest = jnp.isfinite(rise), where(is_first, guess / 10, guess / 1e3)
    bend = where(finite, rise, 0) - slope * probe
    minimum = probe * divide(-slope * probe, 2 * bend)
    return first_match(
        (~finite, guess / 10),
        (bend > noise, clip(minimum, shortest, probe * 1e3)),
        otherwise=4 * guess,
    )
