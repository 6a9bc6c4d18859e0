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

_SMALL_STORE = 4096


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
    kept = jnp.where(here[:, None] | here[None, :] | forget, 0, pairs.inverse)
    column = jnp.where(here, 1, -_times(kept, _project(rows_s, y, dtype)))
    inverse = jnp.where(here[None, :] & usable, column[:, None], kept)
    return Pairs(rows_s, rows_y, inverse, jnp.where(usable, slot, pairs.newest))


def apply(pairs: Pairs, initial: Callable[[Vector], Vector], v: Vector) -> Vector:
    """Multiply `v` by the matrix that the pairs build on `initial`."""
    dtype = pairs.inverse.dtype
    weights = _times(pairs.inverse, _project(pairs.s, v, dtype))
    rest = initial(vectors.subtract(v, _combine(weights, pairs.y)))
    weights = _times(pairs.inverse.T, weights - _project(pairs.y, rest, dtype))
    return vectors.add(rest, _combine(weights, pairs.s))


def _is_small(rows: Array) -> bool:
    """Whether plain arithmetic on all rows beats indexing and matrix routines, as under `vmap`."""
    return rows.size <= _SMALL_STORE


def _down(weights: Array, rows: Array) -> Array:
    return jnp.expand_dims(weights, range(1, rows.ndim))


def _row(rows: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def _written(store: Vector, v: Vector, slot: Array) -> Vector:
    def write(rows: Array, block: Array) -> Array:
        if _is_small(rows):
            here = jnp.arange(len(rows), dtype=slot.dtype) == slot
            return jnp.where(_down(here, rows), block[None], rows)
        return lax.dynamic_update_index_in_dim(rows, block, slot, 0, allow_negative_indices=False)

    return list(map(write, store, v))


def _times(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None, :], axis=1)


def _project(store: Vector, v: Vector, dtype: jnp.dtype) -> Array:
    """Each row's inner product with `v`."""

    def products(rows: Array, block: Array) -> Array:
        if _is_small(rows) or vectors.has_explicit_sharding(rows):
            return jnp.sum(rows * block[None], axis=range(1, rows.ndim))
        return jnp.tensordot(rows, block, block.ndim, precision=lax.Precision.HIGHEST)

    return vectors.total(map(products, store, v), dtype)


def _combine(weights: Array, store: Vector) -> Vector:
    """The weighted sum of the rows."""

    def combination(rows: Array) -> Array:
        own = weights.astype(rows.dtype)
        if _is_small(rows):
            return jnp.sum(_down(own, rows) * rows, axis=0)
        return jnp.tensordot(own, rows, 1, precision=lax.Precision.HIGHEST)

    return list(map(combination, store))
