"""A limited-memory BFGS matrix in the compact form of Byrd, Nocedal and Schnabel (1994).

The two-loop recursion takes 4m vector operations, each waiting for the last. This form takes four
products with the whole store, so its cost in kernels and in reductions does not grow with m.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count
from jaxcg.numerics.vectors import Vector
from jaxcg.preconditioners.conjugacy import made_conjugate


class Pairs(NamedTuple):
    """A ring of steps and gradient changes, each pair scaled to s·y = 1. Empty rows are zero.

    Attributes:
        s: The steps. Each block has a leading axis of m rows.
        y: The gradient changes.
        inverse: The inverse of the triangle s_i·y_j, i no newer than j, in the ring's order. A row
            and column of zeros switch a pair off.
        newest: The row last written.
    """

    s: Vector
    y: Vector
    inverse: Array
    newest: Array


def empty(like: Vector, memory: int, dtype: jnp.dtype) -> Pairs:
    def rows() -> Vector:
        return [jnp.broadcast_to(jnp.zeros_like(b), (memory, *b.shape)) for b in like]

    return Pairs(rows(), rows(), jnp.zeros((memory, memory), dtype), count(memory - 1))


def stored(pairs: Pairs, s: Vector, y: Vector, usable: Array, first: Array, forget: Array) -> Pairs:
    """Replace the oldest pair by one with s·y = 1 if `usable`, or switch all off if `forget`."""
    dtype, memory = pairs.inverse.dtype, len(pairs.inverse)
    s0, y0 = ([_row(rows, pairs.newest) for rows in side] for side in (pairs.s, pairs.y))
    s, y = made_conjugate((s, y), (s0, y0), ~first, dtype)
    slot = jnp.where(pairs.newest == memory - 1, 0, pairs.newest + 1)
    here = jnp.arange(memory, dtype=slot.dtype) == slot
    # Any later read of the old store would make XLA copy all of it. So the oldest row is given up
    # even for a pair that is not usable, and y is read back from the new store.
    rows_s, rows_y = _written(pairs.s, s, slot), _written(pairs.y, y, slot)
    y = [_row(rows, slot) for rows in rows_y]
    overlaps = jnp.where(here, 0, _project(rows_s, y, dtype))
    column = jnp.where(here, 1, -_times(pairs.inverse, overlaps))
    kept = jnp.where(here[:, None] | here[None, :] | forget, 0, pairs.inverse)
    inverse = jnp.where(here[None, :] & usable, column[:, None], kept)
    return Pairs(rows_s, rows_y, inverse, jnp.where(usable, slot, pairs.newest))


def apply(pairs: Pairs, initial: Callable[[Vector], Vector], v: Vector) -> Vector:
    """Multiply `v` by the matrix that the pairs build on `initial`."""
    dtype = pairs.inverse.dtype
    weights = _times(pairs.inverse, _project(pairs.s, v, dtype))
    rest = initial(vectors.subtract(v, _combine(weights, pairs.y)))
    weights = _times(weights - _project(pairs.y, rest, dtype), pairs.inverse)
    return vectors.add(rest, _combine(weights, pairs.s))


def _row(rows: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def _written(store: Vector, v: Vector, slot: Array) -> Vector:
    return [
        lax.dynamic_update_index_in_dim(rows, block, slot, 0, allow_negative_indices=False)
        for rows, block in zip(store, v, strict=True)
    ]


def _times(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)


def _project(store: Vector, v: Vector, dtype: jnp.dtype) -> Array:
    """Each row's inner product with `v`."""

    def products(rows: Array, block: Array) -> Array:
        if vectors.has_explicit_sharding(rows):
            return jnp.sum(rows * block[None], axis=range(1, rows.ndim))
        return jnp.tensordot(rows, block, block.ndim, precision=lax.Precision.HIGHEST)

    return vectors.total(map(products, store, v), dtype)


def _combine(weights: Array, store: Vector) -> Vector:
    """The weighted sum of the rows."""
    return [
        jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision=lax.Precision.HIGHEST)
        for rows in store
    ]
