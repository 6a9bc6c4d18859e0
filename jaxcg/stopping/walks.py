"""Walks along rays on which a parabola may mislead: saddles, plateaus and tails."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.batching import loop
from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import choose, count, divide, where
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Point
from jaxcg.stopping.descent import Site
from jaxcg.stopping.noise import chord

# Derived: so many strides, each so much longer than the last, span the digits of float64.
_MOST_STRIDES, _LONGER = 28, 8
# A walk starts at this share of a variable's size at most, and ends at this many sizes of x.
_NEAR, _FAR = 1 / 16, 16
# Derived: between those two, a tail's slope falls by far more than this, and rounding does not.
_FADED = 1e-6


class Walk(NamedTuple):
    """The walks so far.

    Attributes:
        lowest: The lowest point, which is x unless another is lower.
        runs_away: Whether the value levels off for ever along some ray.
        far_slope: The greatest slope on a first side that never rose, or else infinity.
        steepest: The least slope at a level point of the last ray.
    """

    lowest: Point
    runs_away: Array
    far_slope: Array
    steepest: Array
    sides: Array
    spent: Array


class _Side(NamedTuple):
    """A walk one way.

    Attributes:
        level, risen: The longest step that did not rise, and the shortest that did.
        is_falling: Whether the slope at the first leads on, so that a dip lies between them.
    """

    lowest: Point
    level: Array
    risen: Array
    is_falling: Array
    slope: Array
    steepest: Array
    spent: Array


def walked(
    site: Site, rays: Vector, sizes: Vector, typical: Array, slack: Array, budget: Array
) -> Walk:
    """Go both ways along each of a stack of rays, for as long as the value rises by under `slack`.

    The value levels off for ever if it rises on the second side alone, and on the first its slope
    fades away. Where the slope has underflowed, the last of it is looked for on the second side.
    """
    geometry, at, space = site.geometry, site.at, site.geometry.space
    zero = jnp.zeros_like(slack)

    def one_side(walk: Walk) -> Walk:
        ray, is_back = stacks.row(rays, walk.sides >> 1), (walk.sides & 1) == 1
        way, is_seeking = where(is_back, -1, zero + 1), is_back & (walk.far_slope < jnp.inf)
        shortest = jnp.minimum(divide(_NEAR, space.largest(list(map(jnp.divide, ray, sizes)))), 1)
        # A ray's own length is one at which its fall should show, however far that is.
        longest = jnp.maximum(divide(_FAR * typical, space.largest(ray)), jnp.sign(shortest))
        most = jnp.minimum(budget - walk.spent, _MOST_STRIDES)

        def stride(old: _Side) -> _Side:
            onward = jnp.maximum(_LONGER * old.level, shortest)
            length = where(old.risen > 0, (old.level + old.risen) / 2, onward)
            point = site.evaluate(geometry.point(at.x, way * length, ray))
            step, gain = chord(geometry, at, point), old.lowest.value - point.value
            is_level = (gain >= -slack) & jnp.isfinite(step.misfit)
            if geometry.is_bounded:
                went, asked = vectors.between(at.x, point.x), vectors.scale(way * length, ray)
                is_level &= (gain > site.margin) | ~geometry.blocks(point.x, went, asked)
            # A fall that is far more than the slopes could explain is rounding.
            explained = 4 * jnp.maximum(jnp.abs(step.slope), jnp.abs(step.end_slope))
            is_lower = is_level & (gain > site.margin) & (gain <= explained)
            slope = step.end_slope / (way * length)
            return _Side(
                lowest=choose(is_lower, point, old.lowest),
                level=where(is_level, length, old.level),
                risen=where(is_level, old.risen, length),
                is_falling=where(is_level, (step.end_slope < 0) & ~is_lower, old.is_falling),
                slope=jnp.maximum(old.slope, slope),
                steepest=where(is_level, jnp.minimum(old.steepest, slope), old.steepest),
                spent=old.spent + 1,
            )

        def going(now: _Side) -> Array:
            narrows = (is_seeking | now.is_falling) & (now.level > 0)
            narrows &= now.risen > (1 + _NEAR) * now.level
            return (narrows | ((now.risen == 0) & (now.level < longest))) & (now.spent < most)

        steepest = where(is_back, walk.steepest, 0)
        first = _Side(at, zero, zero, jnp.asarray(False), zero - jnp.inf, steepest, count(0))
        side = loop(going, stride, first, at)
        has_faded = jnp.abs(walk.far_slope) < -_FADED * side.steepest
        return Walk(
            lowest=side.lowest,
            runs_away=walk.runs_away | (is_back & has_faded & (side.risen > 0)),
            far_slope=where((side.risen == 0) & (side.level >= longest), side.slope, jnp.inf),
            steepest=side.steepest,
            sides=walk.sides + 1,
            spent=walk.spent + side.spent,
        )

    def going(now: Walk) -> Array:
        return (now.sides < 2 * len(rays[0])) & (now.lowest.value == at.value) & (budget > 0)

    first = Walk(at, jnp.asarray(False), zero, zero, sides=count(0), spent=count(0))
    return loop(going, one_side, first, at)
