"""The unit sphere ‖x‖ = 1, with the usual metric of the space around it.

A complex vector of length n is treated as a real one of length 2n, so the inner product is Re(uᴴv).
"""

import dataclasses
import functools
import math
import numbers

import jax.numpy as jnp
from jax import Array

from jaxcg.manifolds.manifold import Manifold

# Up to this length, a CPU adds the slices along an axis faster than it reduces over that axis. The
# value is empirical, tuned on spin models and on max-cut problems.
_MAX_UNROLLED_LENGTH = 16


@dataclasses.dataclass(frozen=True)
class Sphere(Manifold):
    """Real or complex vectors of unit length along `axis`. Other axes hold independent vectors.

    With a tuple of axes, the entries along all of those form one vector, as a wave function on a
    grid does. With `axis=None`, the whole array is one vector.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> energy = lambda x: x @ (jnp.array([3.0, 1.0, 2.0]) * x)
        >>> result = jaxcg.minimize(energy, jnp.ones(3), manifold=jaxcg.manifolds.Sphere())
        >>> round(float(result.fun), 4)
        1.0
    """

    axis: int | tuple[int, ...] | None = -1

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        are_integers = len(axes) > 0 and all(isinstance(axis, numbers.Integral) for axis in axes)
        if self.axis is not None and not are_integers:
            raise TypeError(
                f"Sphere takes as its axis an integer, a tuple of them or None, not {self.axis!r}. "
                "Pass the axis along which the vectors lie, as in Sphere(axis=-1)."
            )

    def project(self, x: Array) -> Array:
        """Returns x / ‖x‖, or NaN for a vector of zeros."""
        axes = self._resolve_axes(x.ndim)
        min_length = 1 if jnp.iscomplexobj(x) else 2
        if math.prod(x.shape[axis] for axis in axes) < min_length:
            # The caller puts the array's name and shape before this text, and a full stop after.
            raise ValueError(
                "a real vector needs two entries or more, since with one it can only be +1 or -1. "
                f"Check that the vectors lie along axis {self.axis}"
            )

        # Dividing by the largest entry first keeps the squares in the norm from overflowing.
        largest_entry = jnp.max(jnp.abs(x), axes, keepdims=True)
        return self._normalise(x / largest_entry)

    def tangent(self, x: Array, v: Array) -> Array:
        """Returns v - (x·v) x, the part of `v` that is orthogonal to `x`."""
        return v - x * self._dot(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """Returns (x + v) / ‖x + v‖, or NaN if `v` is so long that the norm overflows."""
        return self._normalise(x + v)

    def _resolve_axes(self, ndim: int) -> tuple[int, ...]:
        """Returns the axes of one vector, counted from 0, in an array of this many dimensions."""
        if self.axis is None:
            return tuple(range(ndim))

        given = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        for axis in given:
            if not -ndim <= axis < ndim:
                raise ValueError(
                    f"it has no axis {axis}. Pass Sphere the axis along which the vectors lie, "
                    "not their length"
                )

        axes = tuple(axis % ndim for axis in given)
        if len(set(axes)) < len(axes):
            raise ValueError(f"axis={self.axis} names one of its axes twice")
        return axes

    def _normalise(self, x: Array) -> Array:
        """Returns x / ‖x‖."""
        norm_sq = self._dot(x, x).real
        # If the square has overflowed, this gives ∞ / ∞ = NaN, which reports the failure. Dividing
        # by the root would give a vector of zeros, which is finite but not on the sphere.
        inverse_norm = jnp.sqrt(norm_sq) / norm_sq
        return x * inverse_norm.astype(x.dtype)

    def _dot(self, u: Array, v: Array) -> Array:
        """Returns Re(uᴴv) along the axes, which are kept with length 1, in the dtype of u."""
        products = (u.conj() * v).real
        axes = self._resolve_axes(u.ndim)

        if len(axes) == 1 and u.shape[axes[0]] <= _MAX_UNROLLED_LENGTH:
            (axis,) = axes
            total = functools.reduce(jnp.add, jnp.split(products, u.shape[axis], axis))
        else:
            total = jnp.sum(products, axes, keepdims=True)
        return total.astype(u.dtype)
