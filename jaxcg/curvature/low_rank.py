"""The randomised Nyström preconditioner of Frangella, Tropp and Udell (2023).

It brings the largest eigenvalues down to the least of those that it has found, and so suits a
Hessian whose spectrum falls steeply, as those of kernels and correlated features do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import divide, root
from jaxcg.numerics.stacks import times


class LowRank(NamedTuple):
    """H⁻¹ is approximated by `rest` × (I - Uᵀ diag(`cuts`) U), for orthonormal rows U."""

    rows: Array
    cuts: Array
    rest: Array


def sketch(rank: int, like: Array) -> Array:
    """Random rows, the same at every call."""
    # Drawing float64 takes a bitcast of 64 bits, which a TPU lacks.
    rows = jax.random.normal(jax.random.key(0), (rank, len(like)), jnp.float32)
    return rows.astype(like.dtype) / len(like) ** 0.5


def factored(sketch: Array, products: Array) -> LowRank:
    """From the Hessian's product with each row. A negative eigenvalue counts by its size."""
    eps, unit = jnp.finfo(products.dtype).eps, jnp.max(jnp.abs(products))
    products = divide(products, unit)
    core, axes = jnp.linalg.eigh(times(sketch, products.T))
    # The shift keeps rounding in the sketch from passing for curvature.
    core = jnp.abs(core) + eps * len(core) * jnp.max(jnp.abs(core))
    # An SVD would do, but on a TPU JAX's brings float64 into a float32 program.
    span, triangle = jnp.linalg.qr(times(products.T, axes * divide(1, root(core))[None]))
    values, within = jnp.linalg.eigh(times(triangle, triangle.T))
    rows, least = times(span, within).T, jnp.maximum(values[0], eps**0.75 * values[-1])
    return LowRank(
        rows, 1 - divide(least, jnp.maximum(values, least), 1), divide(1, least * unit, 1)
    )


def apply(form: LowRank, v: Array) -> Array:
    return form.rest * (v - times(form.cuts * times(form.rows, v), form.rows))
