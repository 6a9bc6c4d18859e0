"""Linear conjugate gradients that say when the matrix is not positive definite.

`jax.scipy.sparse.linalg.cg` does not report whether it converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import divide, power_of_two
from jaxcg.numerics.vectors import Vector

_MAX_ITERATIONS = 20_000


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    squared: Array
    stiffest: Array
    definite: Array
    nit: Array


def solve(
    matrix: Callable[[Vector], Vector], b: Vector, eps: float, dtype: jnp.dtype
) -> tuple[Vector, Array]:
    """The solution, and whether it can be trusted. `eps` is the precision of `matrix`."""
    unit = power_of_two(vectors.largest(b, dtype))
    b = vectors.scale(1 / unit, b)
    start = vectors.dot(b, b, dtype)
    budget = min(200 + 20 * sum(block.size for block in b), _MAX_ITERATIONS)

    def unsolved(it: _Iterate) -> Array:
        return it.squared > (4 * eps) ** 2 * start

    def advance(it: _Iterate) -> _Iterate:
        product = matrix(it.direction)
        bend = vectors.dot(it.direction, product, dtype)
        curvature = divide(bend, vectors.dot(it.direction, it.direction, dtype))
        stiffest, step = jnp.maximum(it.stiffest, curvature), divide(it.squared, bend)
        residual = vectors.subtract(it.residual, vectors.scale(step, product))
        squared = vectors.dot(residual, residual, dtype)
        return _Iterate(
            x=vectors.add(it.x, vectors.scale(step, it.direction)),
            residual=residual,
            direction=vectors.add(residual, vectors.scale(squared / it.squared, it.direction)),
            squared=squared,
            stiffest=stiffest,
            definite=curvature > 8 * eps * stiffest,
            nit=it.nit + 1,
        )

    zero = jnp.zeros_like(start)
    first = _Iterate(vectors.filled(b, 0), b, b, start, zero, zero == 0, jnp.asarray(0))
    last = lax.while_loop(lambda it: unsolved(it) & it.definite & (it.nit < budget), advance, first)
    error = vectors.subtract(b, matrix(last.x))
    accurate = vectors.dot(error, error, dtype) <= eps**0.5 * start
    return vectors.scale(unit, last.x), last.definite & ~unsolved(last) & accurate
