"""A check of the user's own gradient against differences of the value, before a success."""

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import where
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Euclidean, Point

OFFSETS = (1.0, -1.0, 1 / 4, -1 / 4, 1 / 16, -1 / 16)
"""Where to take values, in multiples of `move`."""


def move(geometry: Euclidean, at: Point, start_size: Array) -> Vector:
    """A small step that stays feasible both ways. ε^⅓ is the best for a central difference."""
    x, typical = vectors.widened(at.x), jnp.maximum(at.x_size, start_size)
    least, share = where(typical > 0, typical, 1) / 100, geometry.space.eps ** (1 / 3)
    sizes = [
        jnp.minimum(share * (jnp.abs(block) + least.astype(block.dtype)), room / 2)
        for block, room in zip(x, geometry.room(at.x), strict=True)
    ]
    return vectors.multiply(sizes, vectors.scatter(x))


def is_wrong(geometry: Euclidean, at: Point, start_size: Array, values: Array) -> Array:
    """Whether the `values` at the offsets fall where the gradient says that they should not.

    The differences must agree at three step sizes, which noise and truncation error do not.
    """
    space, values = geometry.space, where(jnp.isfinite(values), values, at.value)
    slopes = (values[::2] - values[1::2]) / (2 * jnp.asarray(OFFSETS[::2], values.dtype))
    s = move(geometry, at, start_size)
    claimed = space.dot(vectors.masked([block != 0 for block in s], at.gradient), s)
    agree = jnp.all(jnp.abs(slopes - slopes[1]) < 0.1 * jnp.abs(slopes[1]))
    descends = at.value - jnp.min(values[-2:]) > 16 * space.value_eps * jnp.abs(at.value)
    return agree & descends & (jnp.abs(slopes[1] - claimed) > jnp.abs(slopes[1]) / 2)
