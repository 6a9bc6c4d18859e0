"""The full BFGS matrix. For a few dozen variables it costs less than stored pairs do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics.scalars import choose, computed_once, divide
from jaxcg.numerics.vectors import Vector
from jaxcg.preconditioners.conjugacy import made_conjugate

_ALIKE = 10


class Dense(NamedTuple):
    """The inverse Hessian of all the blocks laid end to end, and the last pair that it took in."""

    matrix: Array
    s: Array
    y: Array


def initial(x: Vector, dtype: jnp.dtype) -> Dense:
    """A start such as (500, 1e-4) gives each variable's units. Entries of like size give none."""
    sizes = jnp.abs(_joined(x, dtype))
    units = jnp.clip(_ALIKE * divide(sizes, jnp.max(sizes)), jnp.finfo(dtype).eps ** 0.5, 1)
    zeros = jnp.zeros_like(units)
    return Dense(
        jnp.eye(len(units), dtype=dtype) * jnp.where(sizes > 0, units**2, 1)[None], zeros, zeros
    )


def updated(old: Dense, s: Vector, y: Vector, usable: Array, first: Array, forget: Array) -> Dense:
    """Take in a pair with s·y = 1, or zeros if it is not `usable`. Start afresh if `forget`.

    The `first` pair sets the scale. A later one only ever enlarges it (Al-Baali 1998), because
    BFGS mends a matrix that is too large much sooner than one that is too small.
    """
    dtype = old.matrix.dtype
    pair = [_joined(s, dtype)], [_joined(y, dtype)]
    (step,), (change,) = made_conjugate(pair, ([old.s], [old.y]), ~first, dtype)
    product = _times(old.matrix, change)
    curvature = jnp.sum(product * change)
    fit = divide(1, jnp.maximum(curvature, 0), 1)
    scale = jnp.where(first, fit, jnp.maximum(fit, 1))
    partner = (1 + scale * curvature) / 2 * step - scale * product
    step, partner, scale = map(computed_once, (step, partner, scale))
    correction = step[:, None] * partner[None, :] + partner[:, None] * step[None, :]
    matrix = jnp.where(forget, jnp.eye(len(step), dtype=dtype), scale * old.matrix + correction)
    return Dense(matrix, *choose(usable, (step, change), (old.s, old.y)))


def apply(known: Dense, v: Vector) -> Vector:
    product = _times(known.matrix, _joined(v, known.matrix.dtype))
    parts = lax.split(product, [block.size for block in v])
    return [part.reshape(b.shape).astype(b.dtype) for part, b in zip(parts, v, strict=True)]


def _joined(v: Vector, dtype: jnp.dtype) -> Array:
    return jnp.concatenate([block.ravel().astype(dtype) for block in v])


def _times(matrix: Array, v: Array) -> Array:
    return jnp.dot(matrix, v, precision=lax.Precision.HIGHEST)
