"""Bounds on the variables, lower ≤ x ≤ upper.

The line search follows the projected path x(α) = clip(x + α d, lower, upper), as in the gradient
projection method. The path is piecewise linear: each variable moves until it meets a bound, and
then stays there. So one step can reach any number of bounds.

A variable is *active* if it is on a bound and -g does not point away from that bound. Points,
gradients and masks are `Vector`s: lists of arrays, called blocks. `vectors.mask(keep, v)` sets v to
zero where `keep` is false, and `vectors.upcast` widens 16-bit blocks to float32.

Several methods serve objectives such as x log x and √x, whose slope is infinite on a bound.

Others serve the *optimality check* (`jaxcg.convergence`), which runs before a solve reports
success. It looks for a lower value along a Newton step, computed from Hessian-vector products, and
at *probes*: trial points on rays from x.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.geometry.base import AbstractFlatGeometry, Point
from jaxcg.jax_compat import pytree
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import clip, select, where

# Both constants are empirical, tuned on objectives with entropies and square roots.
# `shrink_toward` moves each bound this fraction of the way to x.
_SHRINK_FRACTION = 1 / 16
# How far `move_inside_bounds` moves a variable, relative to the max-norm of x, or to 1 at x = 0.
_RELATIVE_INWARD_MOVE = 1e-3


@pytree
class Box(AbstractFlatGeometry):
    """The set of points between a lower and an upper bound.

    Attributes:
        space: The dot product and the max-norm of vectors. The field is inherited.
        lower: For each block of x, a scalar or an array of the block's shape. -∞ means no bound.
        upper: The upper bounds in the same form. +∞ means no bound.
    """

    lower: Vector
    upper: Vector

    def project(self, x: Vector) -> Vector:
        """Clips each variable to its bounds."""
        return list(map(clip, x, self.lower, self.upper))

    def project_direction(
        self, x: Vector, gradient: Vector, direction: Vector, slope: Array, grad_scale: Array
    ) -> tuple[Vector, Array]:
        """Zeroes the direction d for the active variables, and wherever it points out of the box.

        The slope is computed afresh, so the argument `slope` is ignored. `grad_scale` is the power
        of two, near the size of g, by which the solver divides gradients.

        Returns:
            The new d, and g·d / `grad_scale`, to which an active variable adds nothing even if its
            derivative is infinite.
        """
        is_inactive = self.inactive_mask(x, gradient)
        direction = vectors.mask(is_inactive, direction)
        direction = vectors.mask(self._can_move(x, direction), direction)

        scaled_gradient = vectors.scale(1 / grad_scale, vectors.mask(is_inactive, gradient))
        return direction, self.space.dot(scaled_gradient, direction)

    def path_slopes(
        self, start: Point, end: Point, velocity: Vector, step: Array, start_slope: Array
    ) -> tuple[Array, Array, Any]:
        """Returns what the Wolfe conditions need to know about a step on the projected path.

        Args:
            start: The point x₀ at which the path starts, with the gradient g₀.
            end: The trial point x₁, with the gradient g₁.
            velocity: The derivative of the path if bounds are ignored, which for a line is d.
            step: The step length α.
            start_slope: g₀·d.

        Returns:
            end_slope: g₁·d, summed over the variables that no bound has stopped.
            linear_change: g₀·(x₁ - x₀), the change of the objective that g₀ predicts.
            is_straight: Whether no bound has stopped a variable, so that the path has no corner.
        """
        # Only a variable with d ≠ 0 can be stopped. One that rests on a bound with d = 0 bends no
        # path, and is left out of both sums, since its derivative may be infinite.
        is_unblocked = self._can_move(end.x, velocity)
        stopped_velocity = vectors.subtract(velocity, vectors.mask(is_unblocked, velocity))

        # With lost_move = α d - (x₁ - x₀), g₀·(x₁ - x₀) = α g₀·d - g₀·lost_move. Summing the last
        # term over the stopped variables only keeps the rounding of x₁ out of a straight path.
        lost_move = vectors.subtract(
            vectors.scale(step, velocity), vectors.displacement(start.x, end.x)
        )
        is_stopped = [block != 0 for block in stopped_velocity]
        lost_change = self.space.dot(vectors.mask(is_stopped, start.gradient), lost_move)

        end_slope = self.space.dot(vectors.mask(is_unblocked, end.gradient), velocity)
        linear_change = step * start_slope - lost_change
        is_straight = self.space.max_norm(stopped_velocity) == 0
        return end_slope, linear_change, is_straight

    def slope(self, gradient: Vector, displacement: Vector) -> Array:
        """Returns g·s for a displacement s, with ∞ × 0 taken as 0."""
        # A variable that stays on its bound may have an infinite derivative there.
        contributes = [
            (s != 0) | ~jnp.isinf(g) for g, s in zip(gradient, displacement, strict=True)
        ]
        return self.space.dot(vectors.mask(contributes, gradient), displacement)

    @property
    def is_bounded(self) -> bool:
        """Whether the solver must handle bounds. It must for any box, even an infinite one."""
        return True

    def inactive_mask(self, x: Vector, gradient: Vector) -> Vector:
        """Returns a mask of the variables that are not active."""
        steepest_descent = [-block for block in gradient]
        return self._can_move(x, steepest_descent)

    def distance_to_bounds(self, x: Vector) -> Vector:
        """Returns the distance from each variable to its nearer bound.

        Callers use it to keep probes feasible, and to find the variables that are on a bound, where
        it is zero, or outside the box, where it is negative.
        """
        lower, x, upper = map(vectors.upcast, (self.lower, x, self.upper))
        above_lower = vectors.subtract(x, lower)
        below_upper = vectors.subtract(upper, x)
        return list(map(jnp.minimum, above_lower, below_upper))

    def shrink_toward(self, x: Vector, is_enabled: Array | bool) -> "Box":
        """Moves each finite bound a little toward x, if `is_enabled`.

        A path from x in the smaller box stops short of the original bounds, where the slope may be
        infinite. The line search enables this after a trial that was not finite.
        """

        def shrink(bounds: Vector) -> Vector:
            pairs = zip(bounds, x, strict=True)
            return [_shrink_bound(bound, block, is_enabled) for bound, block in pairs]

        return Box(space=self.space, lower=shrink(self.lower), upper=shrink(self.upper))

    def move_inside_bounds(self, point: Point, is_enabled: Array) -> tuple[Vector, Array]:
        """Moves the starting point slightly off bounds where its value or gradient is not finite.

        Args:
            point: The point that was just evaluated.
            is_enabled: Whether `point` is the start of the solve and fails `Point.is_finite`.
                If false, x is kept.

        Returns:
            The new x, and whether it differs from `point.x`.
        """
        # In half precision, a move of less than two last places could be lost to rounding.
        relative_move = max(_RELATIVE_INWARD_MOVE, 2 * self.space.eps)
        distance = relative_move * where(point.x_norm > 0, point.x_norm, 1)

        def move_block(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
            # In a narrow interval, a variable goes no further than the middle.
            move = jnp.minimum(distance.astype(x.dtype), (upper - lower) / 2)
            # A variable is to blame if its own derivative is not finite. If the value is not
            # finite, any variable may be.
            is_blameless = jnp.isfinite(gradient) & jnp.isfinite(point.value)
            move = where(is_enabled & ~is_blameless, move, 0)

            case_on_lower = (x <= lower, x + move)
            case_on_upper = (x >= upper, x - move)
            return select(case_on_lower, case_on_upper, otherwise=x)  # The first true case wins.

        new_x = list(map(move_block, point.x, point.gradient, self.lower, self.upper))

        # Unlike `!=`, this test is false for a NaN, which no move can mend.
        has_moved = [(new < old) | (new > old) for new, old in zip(new_x, point.x, strict=True)]
        return new_x, vectors.any_true(has_moved)

    def is_step_truncated(self, end: Vector, actual_move: Vector, requested_move: Vector) -> Array:
        """Returns whether a bound stopped any variable within the first half of its move.

        The optimality check then does not take the probe at `end` as evidence that the objective is
        flat along its ray.
        """
        is_stopped = [~block for block in self._can_move(end, requested_move)]
        blocks = zip(is_stopped, actual_move, requested_move, strict=True)
        is_truncated = [
            stopped & (2 * jnp.abs(actual) < jnp.abs(requested))
            for stopped, actual, requested in blocks
        ]
        return vectors.any_true(is_truncated)

    def has_unbounded_descent(self, gradient: Vector) -> Array:
        """Returns whether some variable has no bound on its downhill side.

        Only then may a solve report that the objective is unbounded below.
        """
        blocks = zip(gradient, self.lower, self.upper, strict=True)
        is_unbounded = [
            ((g > 0) & jnp.isinf(lower)) | ((g < 0) & jnp.isinf(upper))
            for g, lower, upper in blocks
        ]
        return vectors.any_true(is_unbounded)

    def step_to_bounds(self, x: Vector, direction: Vector) -> Vector:
        """Returns the step that puts each variable on the bound to which `direction` points."""
        # If x were subtracted first, XLA would hold both differences throughout a loop of calls.
        blocks = zip(direction, self.lower, self.upper, strict=True)
        return vectors.displacement(x, [where(d < 0, lower, upper) for d, lower, upper in blocks])

    def breakpoints(self, x: Vector, step: Vector, direction: Vector) -> Vector:
        """Returns for each variable the α ≥ 0 at which x + step + α d meets a bound, or else ∞."""
        distances = vectors.subtract(self.step_to_bounds(x, direction), step)
        return [
            where(d == 0, jnp.inf, jnp.maximum(distance / where(d == 0, 1, d), 0))
            for distance, d in zip(distances, direction, strict=True)
        ]

    def inward_signs(self, x: Vector) -> Vector:
        """Returns the signs that lead from a feasible x into the box, for probes off the bounds.

        The sign is +1 for a variable on its lower bound, -1 on its upper, and 0 on neither or both.
        """
        x, lowers, uppers = map(vectors.upcast, (x, self.lower, self.upper))
        return [
            jnp.sign(upper - block) - jnp.sign(block - lower)
            for block, lower, upper in zip(x, lowers, uppers, strict=True)
        ]

    def _can_move(self, x: Vector, direction: Vector) -> Vector:
        """Returns a mask of the variables on no bound, and of those that `direction` moves off."""
        masks = []
        for block, d, lower, upper in zip(x, direction, self.lower, self.upper, strict=True):
            is_stopped_below = (block <= lower) & (d <= 0)
            is_stopped_above = (block >= upper) & (d >= 0)
            masks.append(~(is_stopped_below | is_stopped_above))
        return masks


def _shrink_bound(bound: Array, x: Array, is_enabled: Array | bool) -> Array:
    """Moves one block's lower or upper bound a fixed fraction of the way to x, if `is_enabled`."""
    # An infinite bound must stay infinite, and ∞ - ∞ would be NaN.
    finite_bound = where(jnp.isinf(bound), 0, bound)
    # Every term depends on the flag. In a loop that changes only the flag, XLA would otherwise
    # compute the new bounds in advance, and hold them throughout.
    fraction = _SHRINK_FRACTION * jnp.asarray(is_enabled, x.dtype)
    new_bound = bound + (fraction * x - fraction * finite_bound)

    # If x is so near the bound that this move is lost to rounding, the bound becomes x itself.
    is_move_lost = (new_bound == bound) & ~jnp.isinf(bound)
    new_bound = where(is_move_lost, x, new_bound)
    return where(is_enabled, new_bound, bound)
