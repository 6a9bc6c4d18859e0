"""The objective's noise, measured at points a few units in the last place from x."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.batching import loop
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Euclidean, Point

Evaluate = Callable[[Vector], Point]

_NEIGHBOURS = 4  # Derived: the largest of so many errors is seldom under half of a usual one.
_JITTER = 2  # In eps. The least that is sure to change every variable.


class Noise(NamedTuple):
    """How far values can be trusted near x.

    Attributes:
        value: The error of a difference of two values.
        rounding: The rise that rounding x can cause.
        slopes: The error of each entry of the gradient, if there are bounds.
    """

    value: Array
    rounding: Array
    slopes: Vector | None


class Chord(NamedTuple):
    """What a step s showed: the rise of the value, and g·s at its start and at its end."""

    rise: Array
    slope: Array
    end_slope: Array

    @property
    def bend(self) -> Array:
        """It is s·Hs on a parabola."""
        return self.end_slope - self.slope

    @property
    def misfit(self) -> Array:
        """How far the rise is from a parabola's. It is not finite if the objective was not."""
        return jnp.abs(self.rise - (self.slope + self.end_slope) / 2)


def chord(geometry: Euclidean, start: Point, end: Point) -> Chord:
    s = vectors.between(start.x, end.x)
    slopes = (geometry.slope(point.gradient, s) for point in (start, end))
    return Chord(end.value - start.value, *slopes)


def last_place(space: Space, value: Array) -> Array:
    """The rounding of a value. Near underflow, differences lose digits too."""
    return jnp.maximum(space.value_eps * jnp.abs(value), 1 / (space.eps * space.huge))


def measured(
    evaluate: Evaluate, geometry: Euclidean, at: Point, budget: Array
) -> tuple[Point, Noise, Array]:
    """x evaluated afresh, the noise there, and the evaluations spent.

    The main loop's value may be interpolated, or rounded otherwise by another compiled copy.
    """
    space = geometry.space
    spacing = [_JITTER * float(jnp.finfo(b.dtype).eps) * vectors.widened([b])[0] for b in at.x]

    def sampled(old: tuple[Point, Noise, Array]) -> tuple[Point, Noise, Array]:
        centre, noise, number = old
        jitter = vectors.multiply(spacing, vectors.scatter(spacing, number))
        found = evaluate(geometry.point(at.x, space.scalar(number > 0), jitter))
        step = chord(geometry, centre, found)
        finite, slopes = jnp.isfinite(step.misfit), noise.slopes
        if slopes is not None:
            changes = map(jnp.abs, vectors.subtract(found.gradient, centre.gradient))
            slopes = list(map(jnp.fmax, slopes, changes))
        new = Noise(
            value=jnp.maximum(noise.value, step.misfit),
            rounding=jnp.maximum(noise.rounding, jnp.abs(step.bend) / _JITTER**2),
            slopes=slopes,
        )
        centre = choose(finite & (number == 0), found._replace(x=centre.x), centre)
        return centre, choose(finite & (number > 0), new, noise), number + 1

    zero, samples = space.scalar(0), jnp.minimum(budget, 1 + _NEIGHBOURS)
    slopes = vectors.filled(at.gradient, 0) if geometry.is_bounded else None
    first = at, Noise(value=zero, rounding=zero, slopes=slopes), count(0)
    centre, noise, spent = loop(lambda now: now[2] < samples, sampled, first, at)
    noise = noise._replace(value=noise.value + last_place(space, centre.value))
    return centre._replace(x=at.x), noise, spent
