"""Gauss-Newton steps by linear CG, from products with J and its transpose. J is never formed."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import equilibration, linear_cg, products
from jaxcg.jax_support.batching import vary_like
from jaxcg.jax_support.pytrees import pytree
from jaxcg.methods.gauss_newton.damping import (
    LEAST_WEIGHT,
    Damped,
    Evaluation,
    GaussNewton,
    Proposal,
    inverses,
)
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, clip, count, where
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.problem.objectives.sum_of_squares import SumOfSquares

# Tuned on bundle adjustments and on deblurring.
_PROBES = 16  # The random products that estimate the lengths of J's columns.
_LEFT = 1e-3  # CG ends when its scaled residual squared is this share of the fall so far.
_MOST_PRODUCTS = 500


@pytree
class Iterative(GaussNewton):
    def evaluated(
        self, objective: SumOfSquares, x: Vector, last: Point, state: Damped, budget: Array
    ) -> Evaluation:
        near = objective.linearised(self.space.layout, x, LEAST_WEIGHT)
        pull = jax.vjp(near.weighted, vectors.widened(x))[1]
        (gradient,) = pull(near.residuals)

        def probed(seed: Array, total: Vector) -> Vector:
            (sums,) = pull(equilibration.random(near.residuals, seed))
            return list(map(jnp.hypot, total, sums))

        # J changes little once the value does.
        is_known = (2 * near.value > last.value) & (self.space.largest(state.lengths) > 0)
        probes = count(where(is_known, 0, clip(budget, 0, _PROBES)))
        zeros = vary_like(vectors.filled(gradient, 0), gradient)
        sums = lax.fori_loop(count(0), probes, probed, zeros)
        # The random entries have a mean square of 7/12.
        lengths = [block * (12 / 7 / _PROBES) ** 0.5 for block in sums]
        at = Point(x, self.space.scalar(near.value), gradient, near.aux)
        return Evaluation(at, choose(is_known, state.lengths, lengths), jacobian=None, spent=probes)

    def proposed(
        self, objective: SumOfSquares, geometry: Euclidean, at: Point, state: Damped, budget: Array
    ) -> Proposal:
        space, units = self.space, inverses(state.scales)
        units = vectors.masked(geometry.free(at.x, at.gradient), units)
        curvature = products.gauss_newton(objective, space.layout, at.x, LEAST_WEIGHT)

        def product(v: Vector, _: Array) -> tuple[Vector, Array]:
            found = vectors.multiply(units, curvature(vectors.multiply(units, v)))
            return vectors.add(found, vectors.scale(state.damping, v)), count(1)

        def going(now: linear_cg.Iterate) -> Array:
            is_solved = space.dot(now.residual, now.residual) <= _LEFT * now.fall * now.softness
            return ~((now.spent > 1) & is_solved) & (
                now.spent < jnp.minimum(budget, _MOST_PRODUCTS)
            )

        b = [-block for block in vectors.multiply(units, at.gradient)]
        last = linear_cg.iterated(
            space.dtype, product, lambda v: v, b, b, space.scalar(0), nearness=0, going=going
        )
        x = geometry.point(at.x, space.scalar(1), vectors.multiply(units, last.x))
        taken = vectors.between(at.x, x)
        fall = -geometry.slope(at.gradient, taken) - space.dot(taken, curvature(taken)) / 2
        return Proposal(x, fall, spent=last.spent + 1)
