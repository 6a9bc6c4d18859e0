"""The damping of Levenberg and Marquardt, and what both ways to a step have in common."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.pytrees import pytree
from jaxcg.methods.preconditioners.identity import Identity
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import clip, divide, first_match
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.problem.objectives.sum_of_squares import SumOfSquares

# These are tuned on NIST's regressions and on vmapped fits, in both precisions.
LEAST_WEIGHT = 1 / 4  # Of an outlier, over that in reweighted least squares.
_FIRST_DAMPING, _UP, _DOWN = 1e-2, 4, 3
_EXACT, _PLUNGE = 0.03, 10
_FORGETTING = 2  # The most by which a variable's scale shrinks in a step.


class Damped(NamedTuple):
    """The state. Steps are damped by `damping` times the square of `scales`.

    Attributes:
        scales: The longest that each column of J has lately been (Moré 1978).
        lengths: Those of the columns at x.
        jacobian: J at x, if it is formed.
    """

    damping: Array
    scales: Vector
    lengths: Vector
    jacobian: Any


class Proposal(NamedTuple):
    """A point, the fall that the linear model predicts there, and the products spent on it."""

    x: Vector
    fall: Array
    spent: Any


class Evaluation(NamedTuple):
    """The objective at a point, `lengths` and `jacobian` for `Damped`, and the products spent."""

    at: Point
    lengths: Vector
    jacobian: Any
    spent: Any


@pytree
class GaussNewton(Identity):
    """It stands in the preconditioner's place, and as one it is the diagonal of JᵀJ."""

    def evaluated(
        self, objective: SumOfSquares, x: Vector, last: Point, state: Damped, budget: Array
    ) -> Evaluation:
        raise NotImplementedError

    def proposed(
        self, objective: SumOfSquares, geometry: Euclidean, at: Point, state: Damped, budget: Array
    ) -> Proposal:
        raise NotImplementedError

    def init(self, x: Vector) -> Damped:
        zeros = vectors.filled(x, 0)
        return Damped(self.space.scalar(_FIRST_DAMPING), zeros, zeros, None)

    def moved(self, state: Damped, new: Evaluation) -> Damped:
        scales = [
            jnp.maximum(a / _FORGETTING, b) for a, b in zip(state.scales, new.lengths, strict=True)
        ]
        return state._replace(scales=scales, lengths=new.lengths, jacobian=new.jacobian)

    def adapted(self, damping: Array, accepted: Array, gain: Array) -> Array:
        """`gain` is the fall of a trial, over that predicted."""
        # Nielsen's rule (1999), which is hastened where the model is all but exact.
        factor = first_match(
            (~accepted, _UP * jnp.ones_like(gain)),
            (jnp.abs(gain - 1) < _EXACT, 1 / _PLUNGE),
            otherwise=jnp.maximum(1 - (2 * clip(gain, 0, 1) - 1) ** 3, 1 / _DOWN),
        )
        return clip(damping * factor, self.space.eps**2, self.space.eps**-2)

    def apply(self, state: Damped, v: Vector, x: Vector) -> Vector:
        units = inverses(state.scales)
        return vectors.multiply(units, vectors.multiply(units, v))

    def natural_step(self, unit: Array) -> Array:
        return jnp.ones_like(unit)


def inverses(scales: Vector) -> Vector:
    return [divide(1, block) for block in scales]
