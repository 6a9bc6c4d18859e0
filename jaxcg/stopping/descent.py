"""Newton's step, damped until it lowers the value or promises too little to show."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.batching import loop
from jaxcg.numerics import stacks
from jaxcg.numerics.scalars import count, where
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.stopping.equation import Model
from jaxcg.stopping.noise import Chord, Evaluate, chord

# Derived: so many steps, each so much shorter than the last, span the digits of float64.
_MOST_TRIALS, _SHORTER = 28, 4
# Derived: Newton's step on an exponential or a quartic misses a parabola by 8% of its fall.
_MISFIT = 1 / 8
# A damped step must fall by so many margins. Any less, and noise could hide a wrong gradient.
_DAMPED_MARGINS = 8


class Site(NamedTuple):
    """Where steps start from. A value is lower or higher only by more than the `margin`."""

    evaluate: Evaluate
    geometry: Euclidean
    at: Point
    margin: Array


class Descent(NamedTuple):
    """The last step tried.

    Attributes:
        noise: The most by which any value lay outside what its slopes allow on a convex line.
        damping: That of the next step.
    """

    point: Point
    chord: Chord
    noise: Array
    damping: Array
    spent: Array

    def is_lower(self, margin: Array) -> Array:
        """With a right gradient, a step that is short enough falls as its slopes say."""
        rise = self.chord.rise
        least = margin * where(self.spent == 1, jnp.ones_like(margin), _DAMPED_MARGINS)
        return (rise < -least) & (self.chord.misfit < margin - _MISFIT * rise)

    def is_level(self, margin: Array) -> Array:
        """Whether the slopes show a fall, and the value does not deny it."""
        return (self.chord.slope + self.chord.end_slope < 0) & (self.chord.misfit <= 2 * margin)

    @property
    def is_modelled(self) -> Array:
        """Whether it was not damped, and took away most of the slope."""
        return (self.spent == 1) & (-4 * jnp.abs(self.chord.end_slope) > self.chord.slope)


def descended(site: Site, model: Model, budget: Array) -> Descent:
    geometry, at, margin = site.geometry, site.at, site.margin
    budget, zero = jnp.minimum(budget, _MOST_TRIALS), jnp.zeros_like(margin)

    def attempt(old: Descent) -> Descent:
        weights = model.weights(old.damping)
        # The slope on a bound may be infinite, as that of x log x is.
        within = geometry.interior(at.x, old.spent > 0)
        point = site.evaluate(within.point(at.x, zero + 1, stacks.combine(weights, model.rows)))
        found = chord(geometry, at, point)
        # The rounding of a value far up a wall says nothing of that at x.
        is_near = (jnp.abs(found.end_slope) <= -2 * found.slope) & jnp.isfinite(found.rise)
        unexplained = where(is_near, found.misfit - jnp.abs(found.bend) / 2, 0)
        squares = weights * weights + jnp.finfo(weights.dtype).tiny
        curvature = jnp.sum(squares * model.curvatures) / jnp.sum(squares)
        return Descent(
            point=point,
            chord=found,
            noise=jnp.maximum(old.noise, unexplained),
            damping=_SHORTER * (old.damping + curvature) - curvature,
            spent=old.spent + 1,
        )

    def going(now: Descent) -> Array:
        # Newton's step falls by half of its slope.
        is_faint = (now.spent > 0) & (jnp.abs(now.chord.slope) <= 4 * margin)
        return ~now.is_lower(margin) & ~is_faint & (now.spent < budget)

    first = Descent(at, Chord(zero, zero, zero), noise=zero, damping=zero, spent=count(0))
    return loop(going, attempt, first, at)
