"""Where models through two trials put the minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import clip, divide, power_of_two, root, where

FAR = 1e6
"""The position given to a minimum that a model does not have."""


class Trial(NamedTuple):
    """A step along the line, with the objective's value and slope there."""

    step: Array
    value: Array
    slope: Array


class Minima(NamedTuple):
    """Positions, with 0 at the first trial and 1 at the second.

    Attributes:
        cubic: From both values and both slopes.
        parabola: From both values and the first slope.
        secant: From both slopes.
        power: From a line plus a power above the third, which suits a steep wall.
    """

    cubic: Array
    parabola: Array
    secant: Array
    power: Array


def minima(start: Trial, end: Trial, noise: Array) -> Minima:
    """Fit the models. The objective must fall on leaving `start` toward `end`."""
    width = end.step - start.step
    huge = float(jnp.finfo(width.dtype).max) / 8
    p, q, rise = (
        clip(term, -huge, huge)
        for term in (start.slope * width, end.slope * width, end.value - start.value)
    )
    # A difference of values that may be rounding says nothing: trust the slopes alone.
    rise = where(jnp.abs(rise) <= noise, (p + q) / 2, rise)
    unit = 1 / power_of_two(jnp.maximum(jnp.maximum(jnp.abs(p), jnp.abs(q)), jnp.abs(rise)))
    p, q, rise = p * unit, q * unit, rise * unit

    square, cube = 3 * rise - 2 * p - q, p + q - 2 * rise
    discriminant = square**2 - 3 * cube * p
    # Of the two forms of the root, each cancels where the other does not.
    cubic = where(
        square >= 0,
        _ahead(-p, square + root(discriminant)),
        _ahead(root(discriminant) - square, 3 * cube),
    )
    secant = _ahead(-p, q - p)
    degree = divide(q - p, rise - p)
    return Minima(
        cubic=where(discriminant >= 0, cubic, FAR),
        parabola=_ahead(-p, 2 * (rise - p)),
        secant=secant,
        power=where(degree > 3, jnp.abs(secant) ** (1 / jnp.maximum(degree - 1, 2)), FAR),
    )


def _ahead(top: Array, bottom: Array) -> Array:
    return jnp.minimum(divide(top, jnp.maximum(bottom, 0), FAR), FAR)
