"""A stack of vectors: a vector whose every block has a leading axis of rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.sharding import has_explicit_sharding
from jaxcg.numerics import vectors
from jaxcg.numerics.vectors import Vector

_EXACT = lax.Precision.HIGHEST


def zeros(like: Vector, rows: int) -> Vector:
    return [jnp.broadcast_to(jnp.zeros_like(block), (rows, *block.shape)) for block in like]


def extended(stack: Vector, rows: int) -> Vector:
    """With so many more rows of zeros."""
    return [jnp.pad(block, [(0, rows)] + [(0, 0)] * (block.ndim - 1)) for block in stack]


def row(stack: Vector, at: Array) -> Vector:
    return [lax.dynamic_index_in_dim(b, at, 0, False, allow_negative_indices=False) for b in stack]


def written(stack: Vector, v: Vector, at: Array) -> Vector:
    return [
        lax.dynamic_update_index_in_dim(rows, block, at, 0, allow_negative_indices=False)
        for rows, block in zip(stack, v, strict=True)
    ]


def times(a: Array, b: Array) -> Array:
    """A matrix product that keeps full precision on every device."""
    return jnp.dot(a, b, precision=_EXACT)


def project(stack: Vector, v: Vector, dtype: jnp.dtype) -> Array:
    """Each row's inner product with `v`."""

    def products(rows: Array, block: Array) -> Array:
        if has_explicit_sharding(rows):
            return jnp.sum(rows * block[None], axis=range(1, rows.ndim))
        return jnp.tensordot(rows, block, block.ndim, precision=_EXACT)

    return vectors.total(map(products, stack, v), dtype)


def combine(weights: Array, stack: Vector) -> Vector:
    """The weighted sum of the rows."""
    return [jnp.tensordot(weights.astype(b.dtype), b, 1, precision=_EXACT) for b in stack]
