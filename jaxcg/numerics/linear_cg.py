"""Preconditioned linear conjugate gradients that say when the matrix is not positive definite.

`jax.scipy.sparse.linalg.cg` does not report whether it converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.batching import vary_like
from jaxcg.numerics import vectors
from jaxcg.numerics.dense import Matrix
from jaxcg.numerics.scalars import count, divide
from jaxcg.numerics.vectors import Vector

# Derived: twice the default budget of the solve whose answer is being differentiated.
_MAX_ITERATIONS = 20_000
# Derived: one pass to solve, and two chances for a correction to show that it is small.
_MOST_PASSES = 3


class _Iterate(NamedTuple):
    """With P the preconditioner, `squared` is r·P r and `length` is d·P⁻¹d."""

    x: Vector
    residual: Vector
    direction: Vector
    squared: Array
    length: Array
    stiffest: Array
    definite: Array
    nit: Array


class _Pass(NamedTuple):
    x: Vector
    residual: Vector
    solvable: Array
    accurate: Array
    number: Array


def solve(
    matrix: Matrix,
    preconditioner: Matrix,
    b: Vector,
    eps: float,
    tolerance: float,
    dtype: jnp.dtype,
) -> tuple[Vector, Array]:
    """The solution, and whether it can be trusted. `eps` is the precision of `matrix`.

    At a high condition, even the rounded solution has a large residual. The error is then measured
    by solving for it, and must be within `tolerance` of the solution in the matrix's norm.
    """

    def squared(v: Vector) -> Array:
        return vectors.dot(v, preconditioner(v), dtype)

    def refine(old: _Pass) -> _Pass:
        change, solvable = _iterated(matrix, preconditioner, old.residual, eps, dtype)
        x = vectors.add(old.x, change)
        residual = vectors.subtract(b, matrix(x))
        error, size = vectors.dot(change, old.residual, dtype), vectors.dot(x, b, dtype)
        accurate = (squared(residual) <= eps * start) | (jnp.abs(error) <= tolerance**2 * size)
        return _Pass(x, residual, solvable, accurate, old.number + 1)

    start = squared(b)
    first = _Pass(vectors.filled(b, 0), b, jnp.asarray(True), jnp.asarray(False), count(0))
    last = lax.while_loop(
        lambda p: p.solvable & ~p.accurate & (p.number < _MOST_PASSES), refine, vary_like(first, b)
    )
    return last.x, last.solvable & last.accurate


def _iterated(
    matrix: Matrix, preconditioner: Matrix, b: Vector, eps: float, dtype: jnp.dtype
) -> tuple[Vector, Array]:
    """Algorithm 5.3 of Nocedal and Wright, and whether its residual fell by the root of eps."""
    direction = preconditioner(b)
    start = vectors.dot(b, direction, dtype)

    def going(it: _Iterate) -> Array:
        return (it.squared > (4 * eps) ** 2 * start) & it.definite & (it.nit < _MAX_ITERATIONS)

    def advance(it: _Iterate) -> _Iterate:
        product = matrix(it.direction)
        bend = vectors.dot(it.direction, product, dtype)
        curvature = divide(bend, it.length)
        stiffest, step = jnp.maximum(it.stiffest, curvature), divide(it.squared, bend)
        residual = vectors.subtract(it.residual, vectors.scale(step, product))
        descent = preconditioner(residual)
        squared = vectors.dot(residual, descent, dtype)
        beta = divide(squared, it.squared)
        return _Iterate(
            x=vectors.add(it.x, vectors.scale(step, it.direction)),
            residual=residual,
            direction=vectors.add(descent, vectors.scale(beta, it.direction)),
            squared=squared,
            length=squared + beta**2 * it.length,
            stiffest=stiffest,
            # Rounding leaves a flat direction a curvature of between eps² and eps of the stiffest.
            definite=curvature > eps**1.5 * stiffest,
            nit=it.nit + 1,
        )

    zero, sound = jnp.zeros_like(start), (start > 0) | (vectors.largest(b, dtype) == 0)
    first = _Iterate(vectors.filled(b, 0), b, direction, start, start, zero, sound, count(0))
    last = lax.while_loop(going, advance, vary_like(first, b))
    return last.x, last.definite & (jnp.abs(last.squared) <= eps * start)
