"""The update of the search direction, d ← -P g + β d, with its restarts and its descent guard.

P is the preconditioner, which approximates the inverse Hessian. `rules.py` has the formulas for β.
With a restart at every iteration and a quasi-Newton P, the method is BFGS or L-BFGS.

Gradients are divided by `grad_scale`, a power of two near their size, so the direction is really
d = -P (g / grad_scale) + β d. Then no inner product overflows or underflows, and multiplying the
objective by a power of two changes no bit of d. Values and returned slopes are never scaled.

If P knows nothing of the divisor (the identity, the user's function, a factor of the Hessian), d is
the textbook's direction over `grad_scale`, and a textbook step of 1 is α = `grad_scale`. A
quasi-Newton P is learnt from the scaled gradients, so it absorbs the divisor, and a textbook step
of 1 is α = 1. The preconditioner's method `natural_step` returns that α.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.preconditioners.base import AbstractPreconditioner, CurvaturePair
from jaxcg.rules import Coefficients, Products, Rule
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, clip, power_of_two, tree_where, where

RestartTest = Callable[[Products], ArrayLike]
"""A user's function that is true where the last direction is to be dropped."""

Restart = str | int | RestartTest | None
"""When to drop the last direction: `"powell"`, after so many iterations, by a test, or never."""

# Powell (1977) restarts when |g·g0| ≥ 0.2 g·g, since CG's gradients should be nearly orthogonal.
_POWELL_THRESHOLD = 0.2
# If the gradient's size changes by more than this, products of old and new overflow in float32.
_MAX_RESCALING = 2.0**30
# A rule gets these in place of products that could make it divide by zero. Its β is then unused.
_PLACEHOLDER_PRODUCTS = dict.fromkeys(Products._fields, 1.0) | {"gd": 0.0, "g0d": -1.0, "c2": 0.5}


class Direction(NamedTuple):
    """The search direction, and the scalars that the next update needs.

    Attributes:
        vector: The direction d, built from gradients that were divided by `grad_scale`.
        grad_scale: The divisor of those gradients.
        gg: g·Pg for the scaled gradient g at which d was built.
        dd: d·P⁻¹d, the squared length of d in the preconditioner's metric.
        slope: The derivative of the objective along d, with the unscaled gradient.
        age: The number of directions since the last restart, this one included. It is 0 before the
            first direction.
        beta: The β that made d.
    """

    vector: Vector
    grad_scale: Array
    gg: Array
    dd: Array
    slope: Array
    age: Array
    beta: Array


class LastStep(NamedTuple):
    """The step s = `length` × `vector` that led to the iterate.

    Attributes:
        needs_update: Whether a new direction is needed. If not, the other fields are arbitrary.
        needs_reset: Whether to forget all curvature and take the steepest descent.
        length: The step length, or zero if there is no step to build on.
        vector: The direction of the step, at its end.
        slope: The derivative along `vector` at the iterate, or `None` if it must be computed.
        gradient: The gradient at the iterate.
        gradient_change: y, the change of the gradient over the step.
        curvature_ratio: The curvature at the end of the step over its mean, or 1 if that is not
            estimated. A quasi-Newton update multiplies y by it (Biggs's correction).
        transformed_grad: What to use for g in the new direction, if an earlier link of an optax
            chain may have changed the gradient. Otherwise it is `None`.
    """

    needs_update: Array
    needs_reset: Array
    length: Array
    vector: Vector
    slope: Array | None
    gradient: Vector
    gradient_change: Vector
    curvature_ratio: Array
    transformed_grad: Vector | None = None


class RuleCall(NamedTuple):
    """What a rule was given in one update, and whether its answer was of use.

    Attributes:
        products: The rule's argument.
        has_products: Whether there was a step to build on. If not, `products` are placeholders.
        is_usable: Whether the rule gave a finite descent direction, even if a restart replaced it.
    """

    products: Products
    has_products: Array
    is_usable: Array

    def products_or_zeros(self) -> Products:
        """Returns the rule's argument, with zeros in place of placeholders."""
        return jax.tree.map(lambda product: where(self.has_products, product, 0), self.products)


class DirectionUpdate(NamedTuple):
    """The parts of a method that determine its directions.

    Attributes:
        geometry: The feasible set.
        preconditioner: P.
        rule: The formula for β.
        restart: When to set β to zero.
        c2: The curvature constant of the line search, which some rules use.
    """

    geometry: AbstractGeometry
    preconditioner: AbstractPreconditioner
    rule: Rule
    restart: Restart
    c2: ArrayLike

    def apply(
        self, previous: Direction, precond_state: Any, last: LastStep, iterate: Point
    ) -> tuple[Direction, Any, RuleCall | None]:
        """Updates the preconditioner with the last step, and builds the next direction.

        Returns:
            The direction, the preconditioner's state, and the call of the rule, which is `None` if
            the method always restarts. Unless `last.needs_update`, the direction is `previous`, and
            the preconditioner takes in nothing.
        """
        space = self.geometry.space
        gradient = last.transformed_grad or last.gradient
        grad_scale = self._choose_grad_scale(previous, last, iterate.gradient_norm)

        # A variable that the gradient presses against a bound takes no part in the direction.
        can_move = self.geometry.inactive_mask(iterate.x, gradient)
        g = vectors.scale(1 / grad_scale, vectors.mask(can_move, gradient))
        y = vectors.scale(1 / grad_scale, last.gradient_change)

        if last.slope is None:
            gd = space.dot(g, last.vector)
            dy = space.dot(y, last.vector)
        else:
            # The line search has measured both slopes, which saves two passes over memory.
            gd = last.slope / grad_scale
            dy = gd - previous.slope / grad_scale

        pair = CurvaturePair(
            s=vectors.scale(last.length, last.vector),
            y=vectors.scale(last.curvature_ratio, y),
            sy=last.curvature_ratio * last.length * dy,
            is_usable=last.needs_update & ~last.needs_reset & (last.length > 0),
            sbs=last.length * (last.length * previous.dd),  # s·P⁻¹s, since s = length × d.
        )
        precond_state = self.preconditioner.update(precond_state, pair, iterate.x)
        precond_state = self.preconditioner.reset(
            precond_state, last.needs_update & last.needs_reset
        )

        def precondition(v: Vector) -> Vector:
            return vectors.mask(can_move, self.preconditioner.apply(precond_state, v, iterate.x))

        pg = precondition(g)
        rule_call = None
        if self.restart == 1:
            # Dividing the sum, and not the second vector, saves a pass over memory.
            gg = space.dot(pg, gradient) / grad_scale
            direction = Direction(
                vector=[-block for block in pg],
                grad_scale=grad_scale,
                gg=gg,
                dd=gg,
                slope=-gg,  # `_make_feasible` multiplies this by `grad_scale`.
                age=as_int32(1),
                beta=space.scalar(0),
            )
        else:
            py = precondition(vectors.mask(can_move, y))
            direction, rule_call = self._conjugate(
                previous, last, grad_scale, pg=pg, py=py, gd=gd, dy=dy, has_step=pair.is_usable
            )

        direction = self._make_feasible(direction, last, iterate.x)
        return tree_where(last.needs_update, direction, previous), precond_state, rule_call

    def _choose_grad_scale(self, previous: Direction, last: LastStep, norm: Array) -> Array:
        """Returns the divisor for a gradient of this max-norm.

        A quasi-Newton matrix learns the scale of the gradients that it sees, so it keeps the old
        divisor until it starts again.
        """
        space = self.geometry.space
        fitting_scale = power_of_two(clip(norm, 4 / space.max_float, space.max_float / 8))
        # `gg` is zero before the first direction, and after a gradient of zero.
        starts_again = last.needs_update & (last.needs_reset | (previous.gg == 0))
        return self.preconditioner.choose_grad_scale(
            previous.grad_scale, fitting_scale, starts_again
        )

    def _conjugate(
        self,
        previous: Direction,
        last: LastStep,
        grad_scale: Array,
        *,
        pg: Vector,
        py: Vector,
        gd: Array,
        dy: Array,
        has_step: Array,
    ) -> tuple[Direction, RuleCall]:
        """Returns -Pg + β d, with its slope still divided by `grad_scale`, and the rule's call.

        Args:
            previous: The last direction.
            last: The step along it.
            grad_scale: The divisor of g and y in the next four arguments.
            pg: The preconditioned gradient.
            py: The preconditioned change of the gradient.
            gd: g·d, for the last direction d.
            dy: d·y.
            has_step: Whether there is a last step to build on.
        """
        space = self.geometry.space
        gradient = last.transformed_grad or last.gradient
        gg, gy = vectors.dots([(pg, gradient), (pg, last.gradient_change)], space.dtype)
        gg = gg / grad_scale

        # The last direction was built with another divisor. `rescaling` converts it to this one.
        exact_rescaling = previous.grad_scale / grad_scale
        rescaling = clip(exact_rescaling, 1 / _MAX_RESCALING, _MAX_RESCALING)
        textbook_step = last.length / self.preconditioner.natural_step(previous.grad_scale)
        products = Products(
            gg=gg,
            gy=gy / grad_scale,
            gd=gd * rescaling,
            g0g0=previous.gg * rescaling**2,
            g0d=(gd - dy) * rescaling,
            dy=dy * rescaling,
            yy=space.dot(py, last.gradient_change) / grad_scale,
            dd=previous.dd * rescaling**2,
            step=jnp.minimum(textbook_step, space.max_float),
            c2=space.scalar(self.c2),
        )
        has_step &= rescaling == exact_rescaling
        beta, is_restart, rule_call = compute_beta(
            self.rule, self.restart, products, previous.age, has_step
        )

        # The new slope g·d and length d·P⁻¹d follow from the products, with no new reduction.
        if isinstance(beta, Coefficients):
            # The rule gave three coefficients in place of one β, for -θ Pg + β d + γ Py.
            beta, theta, gamma = map(jnp.asarray, beta)
            weight = beta * rescaling
            terms = map(vectors.scale, (-theta, weight, gamma), (pg, last.vector, py))
            vector = functools.reduce(vectors.add, terms)

            # For the extra terms e = β d + γ Py, these are g·e and e·P⁻¹e.
            extra_slope = weight * gd + gamma * products.gy
            extra_dd = weight * (weight * previous.dd + 2 * gamma * dy) + gamma * (
                gamma * products.yy
            )
            slope = extra_slope - theta * gg
            dd = theta * (theta * gg - 2 * extra_slope) + extra_dd

            # At a restart, y may come from a trial that was not finite, and 0 × NaN is not 0.
            steepest_descent = ([-block for block in pg], -gg, gg)
            vector, slope, dd = tree_where(is_restart, steepest_descent, (vector, slope, dd))
        else:
            weight = beta * rescaling
            vector = vectors.subtract(vectors.scale(weight, last.vector), pg)
            extra_slope = where(is_restart, 0, weight * gd)
            slope = extra_slope - gg
            dd = gg - 2 * extra_slope + weight * (weight * previous.dd)

        age = where(is_restart, 1, previous.age + 1)
        direction = Direction(
            vector=vector, grad_scale=grad_scale, gg=gg, dd=dd, slope=slope, age=age, beta=beta
        )
        return direction, rule_call

    def _make_feasible(self, direction: Direction, last: LastStep, x: Vector) -> Direction:
        """Removes any part of a direction that leaves the feasible set, and unscales its slope."""
        space = self.geometry.space
        gradient = last.transformed_grad or last.gradient
        vector, scaled_slope = self.geometry.project_direction(
            x, gradient, direction.vector, direction.slope, direction.grad_scale
        )

        if last.transformed_grad is None:
            slope = clip(scaled_slope * direction.grad_scale, -space.max_float, space.max_float)
        else:
            # The line search needs the true slope, whatever the direction was built from.
            slope = space.dot(last.gradient, vector)

        return direction._replace(
            vector=vector,
            slope=slope,
            gg=clip(direction.gg, -space.max_float, space.max_float),
            dd=clip(direction.dd, -space.max_float, space.max_float),
        )


def compute_beta(
    rule: Rule, restart: Restart, products: Products, age: Array, has_step: Array
) -> tuple[Any, Array, RuleCall]:
    """Calls a rule, and overrides it with β = 0 where a restart is due or descent would be lost.

    Args:
        rule: The formula for β.
        restart: When to restart.
        products: The inner products that the rule takes.
        age: The number of directions since the last restart.
        has_step: Whether there is a last step to build on.

    Returns:
        β, or `Coefficients` if the rule returns those, whether this is a restart, and the call.
    """
    # Rules are promised these signs, which any step that meets the Wolfe conditions gives.
    has_valid_signs = (
        (products.g0g0 > 0) & (products.g0d < 0) & (products.dy > 0) & (products.dd > 0)
    )
    has_products = has_step & has_valid_signs
    arguments = Products(**tree_where(has_products, products._asdict(), _PLACEHOLDER_PRODUCTS))

    dtype = arguments.gg.dtype
    beta = jax.tree.map(lambda value: jnp.asarray(value).astype(dtype), rule(arguments))
    if isinstance(beta, Coefficients):
        is_usable = has_products & _is_three_term_descent(beta, arguments)
        steepest_descent = _steepest_descent_coefficients(dtype)
    else:
        is_usable = has_products & _is_descent(beta, arguments)
        steepest_descent = 0

    is_restart = ~is_usable | _is_restart_due(restart, arguments, age)
    beta = tree_where(is_restart, steepest_descent, beta)
    call = RuleCall(products=arguments, has_products=has_products, is_usable=is_usable)
    return beta, is_restart, call


def _is_descent(beta: Array, products: Products) -> Array:
    """Returns whether β is finite, and -g + β d is downhill."""
    is_finite = jnp.isfinite(beta)
    beta = where(is_finite, beta, 0)

    # The new slope is -g·g + β g·d. It must be negative by more than its own rounding error.
    margin = float(jnp.finfo(beta.dtype).eps) ** 0.5
    return is_finite & (beta * products.gd < (1 - margin) * products.gg)


def _is_three_term_descent(coefficients: Coefficients, products: Products) -> Array:
    """Returns whether the coefficients give a finite direction that is downhill."""
    dtype = products.gg.dtype
    size = jnp.abs(coefficients.beta) + jnp.abs(coefficients.theta) + jnp.abs(coefficients.gamma)
    is_finite = jnp.isfinite(size)
    coefficients = tree_where(is_finite, coefficients, _steepest_descent_coefficients(dtype))
    beta, theta, gamma = map(jnp.asarray, coefficients)

    slope_terms = (-theta * products.gg, beta * products.gd, gamma * products.gy)
    margin = float(jnp.finfo(dtype).eps) ** 0.5
    is_downhill = sum(slope_terms) < -margin * sum(map(jnp.abs, slope_terms))

    # The terms of the direction's squared length must not overflow either.
    squares = theta * slope_terms[0] + beta * (beta * products.dd) + gamma * (gamma * products.yy)
    return is_finite & is_downhill & jnp.isfinite(squares)


def _steepest_descent_coefficients(dtype: Any) -> Any:
    # The defaults of `Coefficients` are θ = 1 and γ = 0.
    return Coefficients(*(np.asarray(value, dtype) for value in Coefficients(beta=0)))


def _is_restart_due(restart: Restart, products: Products, age: Array) -> Array:
    if restart is None:
        return jnp.asarray(False)
    if callable(restart):
        return jnp.asarray(restart(products))
    if restart == "powell":
        # g·g0 = g·g - g·y.
        return jnp.abs(products.gg - products.gy) >= _POWELL_THRESHOLD * products.gg
    return age >= int(restart)
