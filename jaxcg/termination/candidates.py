"""The directions that a check probes, in order."""

import jax.numpy as jnp
from jax import Array

from jaxcg.geometry.euclidean import Point
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count, first_match
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector

# A candidate of zero or more is the coordinate of that number. The others are these.
NONE = -1
NUDGE = -2  # A few units in the last place, to measure the rounding.
RADIAL = -3  # x itself, along which parameters run away or vanish, and many valleys lie.
GRADIENT = -4  # The gradient, scaled by the variables' sizes.
KRYLOV = -5  # The last probe's change of gradient, so scaled: a step of Lanczos's method.
RANDOM = -6  # A saddle may have no curvature along any coordinate, and no gradient.

NUDGE_ULPS = 4


def next_coordinate(like: Vector, free: Vector | None, after: Array) -> Array:
    """The first free coordinate after this candidate, or `NONE`."""
    size, first = sum(block.size for block in like), jnp.maximum(after + 1, 0)
    if free is not None:
        later = (
            jnp.where(ok & (at >= first), at, size)
            for ok, at in zip(free, _numbers(like), strict=True)
        )
        first = jnp.min(jnp.stack([jnp.min(block, initial=size) for block in later]))
    return count(jnp.where(first < size, first, NONE))


def direction(
    space: Space,
    at: Point,
    typical: Array,
    which: Array,
    seed: Array,
    change: Vector,
    complete: bool,
) -> tuple[Vector, Vector]:
    """The candidate, and the size of each variable. `change` is the last one of the gradient."""
    x, random = vectors.widened(at.x), vectors.scatter(vectors.widened(at.x), seed)
    # A variable at zero has no size of its own. Probes along a coordinate find one.
    least = typical * (space.eps if complete else space.eps**0.25)
    sizes = [jnp.where(b == 0, typical, jnp.maximum(jnp.abs(b), least)).astype(b.dtype) for b in x]

    def block(index: int, number: Array) -> Array:
        here, size = x[index], sizes[index]
        ulps = min(NUDGE_ULPS * float(jnp.finfo(at.x[index].dtype).eps), 0.01)
        cases = [(which == NUDGE, ulps * random[index] * here), (which == RADIAL, here)]
        cases += [(which == RANDOM, size * random[index])]
        if complete:
            return first_match(*cases, otherwise=jnp.where(number == which, size, 0))
        source = jnp.where(which == GRADIENT, at.gradient[index], change[index])
        return first_match(*cases, otherwise=(size / typical.astype(size.dtype)) ** 2 * source)

    return [block(*pair) for pair in enumerate(_numbers(x))], sizes


def _numbers(like: Vector) -> Vector:
    """Each entry's place in the whole vector."""
    starts = [sum(block.size for block in like[:at]) for at in range(len(like))]
    return [
        vectors.positions(block) + start % 2**30 for block, start in zip(like, starts, strict=True)
    ]
