"""The dense factor of the Hessian H: directions R for which R H Rᵀ is diagonal.

Formed along the coordinates, H has errors of eps in each entry, so its inverse is wrong by eps
times its condition. Products along its eigenvectors do better: for H = XᵀX the cancellation then
happens in X Rᵀ, which costs only the root of the condition. So a caller measures R H Rᵀ, turns R
to its eigenvectors, and measures again.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics.stacks import times

# Rows of equal curvature would mix. This power evens them, but keeps soft ones apart from stiff.
_GRADING = -0.4
# Derived: rounding leaves a redundant direction a curvature of a few eps², beside a unit diagonal.
_FLAT = 16
# Above this, JAX's own choice for a TPU brings float64 into a float32 program.
_TPU_JACOBI_ROWS = 256


class Factor(NamedTuple):
    """The directions as rows, softest first, and the curvature along each.

    The rows have unit length in the scales that give H a unit diagonal.

    Attributes:
        uncancelled: What each curvature would be if nothing in it had cancelled.
    """

    rows: Array
    curvatures: Array
    uncancelled: Array


def flat_curvature(eps: float) -> float:
    """The largest that products of this precision cannot tell from none."""
    return (_FLAT * min(eps, float(jnp.finfo(jnp.float32).eps))) ** 2


def between(products: Array, rows: Array) -> Array:
    """R H Rᵀ, given H times each row.

    Of the two ways to each entry, this takes the product of the earlier and so softer row. The
    other way cancels large terms, and magnifies the rounding of a long sum.
    """
    found = times(products, rows.T)
    return jnp.where(jnp.tri(len(rows), dtype=bool), found.T, found)


def refined(rows: Array, matrix: Array, scales: Array, eps: float) -> Factor:
    """The factor, from R, R H Rᵀ, and the roots of H's diagonal."""

    def lengths(rows: Array) -> Array:
        return jnp.sqrt(jnp.sum(jnp.square(rows * scales[None]), 1))

    old, bends = lengths(rows), jnp.abs(diagonal(matrix))
    weights = (bends / old / old + flat_curvature(eps)) ** _GRADING / old
    matrix = weights[:, None] * matrix * weights[None]
    axes, values = _eigenpairs(matrix)
    rows = times(axes.T, weights[:, None] * rows)
    new, uncancelled = lengths(rows), times(weights * bends * weights, axes * axes)
    return Factor(rows / new[:, None], values / new / new, uncancelled / new / new)


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    usual = functools.partial(lax.linalg.eigh, symmetrize_input=False)
    if len(matrix) <= _TPU_JACOBI_ROWS:
        return usual(matrix)
    jacobi = functools.partial(usual, implementation=lax.linalg.EighImplementation.JACOBI)
    return lax.platform_dependent(matrix, tpu=jacobi, default=usual)


def diagonal(matrix: Array) -> Array:
    """As `jnp.diag`, which takes ten times as many operations."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
