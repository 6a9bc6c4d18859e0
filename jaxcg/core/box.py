"""Bounds on the variables."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.numerics.vectors import Vector


class Box(NamedTuple):
    """Each side has one entry for each block of x, a scalar or of the block's shape."""

    lower: Vector
    upper: Vector

    def project(self, x: Vector) -> Vector:
        return list(map(jnp.clip, x, self.lower, self.upper))

    def allows(self, x: Vector, direction: Vector) -> Vector:
        """The entries in which `direction` does not lead straight out of the box."""
        return [
            ~(((at <= lower) & (way <= 0)) | ((at >= upper) & (way >= 0)))
            for at, way, lower, upper in zip(x, direction, *self, strict=True)
        ]


def free_entries(box: Box | None, x: Vector, gradient: Vector) -> Vector | None:
    """The entries that descent does not press against a bound. `None` stands for all."""
    return None if box is None else box.allows(x, [-block for block in gradient])
