"""The directions that a check probes."""

import jax.numpy as jnp
from jax import Array

from jaxcg.geometry.euclidean import Point
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count, first_match, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector

NUDGE_ULPS = 4
"""A nudge moves each entry of x by up to this many units in its last place."""

# A candidate of zero or more is the coordinate of that number. The others are these.
NONE = -1
NUDGE = -2  # A few units in the last place, to measure the rounding.
RADIAL = -3  # x itself, along which parameters run away or vanish, and many valleys lie.
RANDOM = -4  # A saddle may have no gradient, and no curvature along any coordinate.
KRYLOV = -5  # The next direction of linear CG on Newton's equation.


def next_coordinate(like: Vector, free: Vector | None, after: Array) -> Array:
    """The first free coordinate after this candidate, or `NONE`."""
    size, first = sum(block.size for block in like), jnp.maximum(after + 1, 0)
    if free is not None:
        pairs = zip(free, _numbers(like), strict=True)
        later = [jnp.min(where(ok & (at >= first), at, size), initial=size) for ok, at in pairs]
        first = jnp.min(jnp.stack(later))
    return count(where(first < size, first, NONE))


def sizes(space: Space, at: Point, typical: Array) -> Vector:
    """A first guess at each variable's scale. Probes correct it."""
    least, x = typical * space.eps, vectors.widened(at.x)
    return [where(b == 0, typical, jnp.maximum(jnp.abs(b), least)).astype(b.dtype) for b in x]


def direction(at: Point, sizes: Vector, which: Array, seed: Array, krylov: Vector | None) -> Vector:
    """The candidate `which`. A basis with a `krylov` direction has no coordinates."""
    x = vectors.widened(at.x)
    if krylov is None:
        krylov = [where(n == which, size, 0) for n, size in zip(_numbers(x), sizes, strict=True)]

    def block(given: Array, wide: Array, size: Array, random: Array, other: Array) -> Array:
        ulps = min(NUDGE_ULPS * float(jnp.finfo(given.dtype).eps), 0.01)
        cases = (which == NUDGE, ulps * random * wide), (which == RADIAL, wide)
        return first_match(*cases, (which == RANDOM, size * random), otherwise=other)

    return list(map(block, at.x, x, sizes, vectors.scatter(x, seed), krylov))


def _numbers(like: Vector) -> Vector:
    """Each entry's place in the whole vector."""
    starts = [sum(block.size for block in like[:at]) for at in range(len(like))]
    return [vectors.positions(block) + start for block, start in zip(like, starts, strict=True)]
