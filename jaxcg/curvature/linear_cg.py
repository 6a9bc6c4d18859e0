"""Preconditioned linear conjugate gradients for H x = b: Algorithm 5.3 of Nocedal and Wright.

It goes on through negative curvature, and reports it. The residual is measured against the
Hessian's diagonal, so that the measure does not depend on the variables' units or on how good the
preconditioner is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature.dense import Matrix
from jaxcg.jax_support.batching import loop
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, divide, root, where
from jaxcg.numerics.vectors import Vector

Product = Callable[[Vector, Array], tuple[Vector, Array]]
"""From a vector and the gradients spent so far, H times it and what that cost."""


class Iterate(NamedTuple):
    """A solve under way.

    Attributes:
        x: The solution, with the sign of any negative curvature turned.
        fall: How far that lowers x·Hx / 2 - b·x.
        bound: The most that H could lower it by near some iterate, if H is convex.
        scales: Lower bounds on the roots of H's diagonal, since (Hp)ᵢ² ≤ Hᵢᵢ p·Hp.
        left: The squared residual in those scales. The fall that is left is at most this, over
            twice the least eigenvalue of the Hessian scaled to a unit diagonal.
        softest, softness: The direction of least curvature so far, and that curvature in those
            scales. The direction has a p·Hp of ±1.
    """

    x: Vector
    residual: Vector
    direction: Vector
    fall: Array
    bound: Array
    scales: Vector
    left: Array
    softest: Vector
    softness: Array
    spent: Array


def iterated(
    dtype: jnp.dtype,
    product: Product,
    preconditioner: Matrix,
    b: Vector,
    start: Vector,
    energy: Array,
    nearness: float,
    going: Callable[[Iterate], Array],
) -> Iterate:
    """Iterate while `going`, from the multiple of `start` whose x·Hx is `energy`.

    A random start brings in the directions that b lacks, as that of a saddle. Every direction is
    scaled to its size, so that products stay in range. `bound` holds within `nearness` times it.
    """
    size, dot = vectors.largest(start, dtype), functools.partial(vectors.dot, dtype=dtype)

    def advance(old: Iterate) -> Iterate:
        p, opening = _scaled_to(old.direction, size), old.spent == 0
        q, cost = product(p, old.spent)
        bend, slope = dot(p, q), dot(p, old.residual)
        reach = divide(1, root(jnp.abs(bend)))
        step = where(opening, root(energy) * reach, divide(slope, bend))
        residual = vectors.subtract(old.residual, vectors.scale(step, q))
        bounds = vectors.scale(where(old.softness > 0, reach, 0), list(map(jnp.abs, q)))
        scales = list(map(jnp.maximum, old.scales, bounds))
        scaled, stretched = list(map(_over, residual, scales)), vectors.multiply(p, scales)
        softness = divide(bend, dot(stretched, stretched))
        softness = where(jnp.isfinite(bend), softness, 0)
        z = preconditioner(_scaled_to(residual, jnp.ones_like(size)))
        beta = where(opening, 0, divide(dot(z, q), bend))
        fall = old.fall + step * where(opening, slope - step * bend / 2, slope * jnp.sign(bend) / 2)
        spans = (jnp.sum(jnp.abs(r * s)) for r, s in zip(residual, start, strict=True))
        return Iterate(
            x=vectors.add(old.x, vectors.scale(where(bend < 0, -step, step), p)),
            residual=residual,
            direction=vectors.subtract(z, vectors.scale(beta, p)),
            fall=fall,
            bound=jnp.minimum(old.bound, fall + nearness * vectors.total(spans, dtype)),
            scales=scales,
            left=dot(scaled, scaled),
            softest=choose(softness < old.softness, vectors.scale(reach, p), old.softest),
            softness=jnp.minimum(softness, old.softness),
            spent=old.spent + cost,
        )

    zeros, huge = vectors.filled(b, 0), jnp.asarray(jnp.finfo(dtype).max, dtype)
    first = Iterate(
        x=zeros,
        residual=b,
        direction=start,
        fall=jnp.zeros_like(size),
        bound=huge,
        scales=zeros,
        left=huge,
        softest=zeros,
        softness=huge,
        spent=count(0),
    )
    return loop(lambda now: going(now) & (now.softness != 0), advance, first, b)


def _scaled_to(v: Vector, size: Array) -> Vector:
    return vectors.scale(divide(size, vectors.largest(v, size.dtype)), v)


def _over(residual: Array, scale: Array) -> Array:
    """An entry that no product has reached is unsolved, unless it is zero."""
    return residual / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)
