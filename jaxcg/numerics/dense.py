"""A matrix that is known by its products with vectors of blocks, applied to dense columns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import subjaxprs
from jax.flatten_util import ravel_pytree

from jaxcg.jax_support.batching import vary_like
from jaxcg.jax_support.sharding import has_explicit_sharding
from jaxcg.numerics.stacks import times
from jaxcg.numerics.vectors import Vector

Matrix = Callable[[Vector], Vector]

# Derived: products taken together then hold no intermediate array above 64 MiB in float32.
_MOST_ENTRIES = 2**24


def flat(v: Vector) -> Array:
    """The blocks laid end to end, whole on every device."""
    return ravel_pytree(list(map(_gathered, v)))[0]


def shaped_like(like: Vector, entries: Array) -> Vector:
    """The inverse of `flat`, with the dtypes and the sharding of `like`."""

    def block(target: Array, part: Array) -> Array:
        part = vary_like(part.reshape(target.shape).astype(target.dtype), target)
        sharded = has_explicit_sharding(target)
        return jax.reshard(part, jax.typeof(target).sharding) if sharded else part

    return list(map(block, like, lax.split(entries, [target.size for target in like])))


def between(matrix: Matrix, like: Vector, columns: Array) -> Array:
    """Wᵀ H W, for the symmetric matrix H and the columns W.

    Of the two ways to each entry, this applies H to the later column. If W is upper triangular and
    whitens H, the earlier column then meets only entries of that product that are near zero. The
    other way cancels large ones, and magnifies the rounding of a long sum.
    """

    def product(column: Array) -> Array:
        return flat(matrix(shaped_like(like, column)))

    count = len(columns)
    batches = math.ceil(count / batch_size(jax.make_jaxpr(product)(columns[:, 0]).jaxpr))
    # Batches of one size compile the product once.
    rows = jnp.pad(columns.T, ((0, -count % batches), (0, 0))).reshape(batches, -1, count)
    products = lax.map(jax.vmap(product), rows).reshape(-1, count)[:count]
    found = times(products.astype(columns.dtype), columns)
    return jnp.tril(found) + jnp.tril(found, -1).T


def batch_size(jaxpr: Any) -> int:
    """How many calls of a function may be taken together."""
    return max(_MOST_ENTRIES // _widest(jaxpr), 1)


def _gathered(block: Array) -> Array:
    if not has_explicit_sharding(block):
        return block
    return jax.reshard(block, jax.typeof(block).sharding.update(spec=jax.P()))


def _widest(jaxpr: Any) -> int:
    """The most entries in any array that a jaxpr computes."""
    sizes = (getattr(var.aval, "size", 1) for equation in jaxpr.eqns for var in equation.outvars)
    return max([1, *sizes, *map(_widest, subjaxprs(jaxpr))])
