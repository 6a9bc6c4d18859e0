"""The geometry of a problem in which some of the parameters lie on manifolds.

The solver's points, gradients and directions are `Vector`s: lists of real arrays, called blocks.
Each parameter array that lies on a manifold is a block of its own. `ManifoldOps` adapts one public
`jaxcg.manifolds.Manifold` to its block. `ProductManifold` applies those block by block, and leaves
the other blocks, which may have bounds, to a flat geometry.

On a manifold, the line search follows the curve α ↦ Rₓ(α d), where R is a retraction. Gradients and
directions are tangent vectors in *whitened* coordinates, in which the manifold's inner product is
the plain dot product. After a step, the old direction and the old gradient must be transported to
the new point. As the framework of Sato (2022) allows, the two have different transports: see
`transport_direction` and `transport`.

References:
    Sato (2022), Riemannian conjugate gradient methods: general framework and specific algorithms
    with convergence analyses. SIAM J. Optim. 32, 2690–2717.

    Sato and Iwai (2015), A new, globally convergent Riemannian conjugate gradient method.
    Optimization 64, 1011–1031.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat import pytree, static
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import safe_divide, safe_sqrt, where

# Projecting a point that is already on the manifold moves it by a few rounding errors at most. A
# move of up to this many machine epsilons, relative to the largest entry, is taken to be only that.
_ON_MANIFOLD_EPSILONS = 32
# Once rounding leaves less than this fraction of the digits of the whitened x correct, derivatives
# are only noise. The value is empirical, tuned on singular covariance matrices.
_MIN_DIGITS_FRACTION = 1 / 4
# One random perturbation often misses the direction that the metric magnifies most. Three seldom
# all do.
_NUM_PERTURBATIONS = 3


@pytree
class ManifoldOps:
    """The operations of one manifold, as functions of the real block that lies on it.

    Attributes:
        methods: The `Manifold`'s `project`, `tangent`, `retract`, `transport`, `whiten` and
            `unwhiten`, by name. Each is a callable pytree, such as a `Partial`, whose leaves are
            any data that it holds. They take arrays in the user's form, which may be complex.
            Their tangent vectors are whitened already, as are those of the methods below.
        is_complex: Whether the user's array is complex. The block then has a leading axis of
            length 2, for the real and imaginary parts.
        has_own_metric: Whether the metric differs from the usual one, so that `whiten` is not the
            identity. Such a metric acts as a preconditioner. So if every parameter array has one,
            `method="auto"` adds no quasi-Newton preconditioner to CG.
        is_compact: Whether the manifold is known to be compact, so that its points cannot diverge.
    """

    methods: dict[str, Callable[..., Array]]
    is_complex: bool = static()
    has_own_metric: bool = static()
    is_compact: bool = static()

    def project(self, x: Array) -> Array:
        """Returns the point of the manifold that is nearest to x.

        If x is on the manifold to within rounding, it is returned to the last bit. So a solve that
        resumes from x takes the same steps as one that never stopped.
        """
        nearest = self._call("project", x)

        rtol = _ON_MANIFOLD_EPSILONS * float(jnp.finfo(x.dtype).eps)
        distance = jnp.max(jnp.abs(nearest - x))
        is_on_manifold = distance <= rtol * jnp.max(jnp.abs(nearest))
        return where(is_on_manifold, x, nearest)

    def tangent(self, x: Array, v: Array) -> Array:
        """Projects v onto the tangent space at x."""
        return self._call("tangent", x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """Returns Rₓ(v), the point to which a tangent vector leads.

        The result is NaN if the retraction fails, as when a very long v makes it overflow.
        """
        return self._call("retract", x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Brings a tangent vector v from the point x to the point y."""
        return self._call("transport", x, y, v)

    def whiten(self, x: Array, change: Array) -> Array:
        """Converts a change of x to whitened coordinates."""
        return self._call("whiten", x, change)

    def whiten_point(self, x: Array) -> Array:
        """Returns x in the units of whitened steps, by treating it as the change from 0 to x.

        This is x itself for the usual metric, and the matrix I for a positive definite matrix.
        """
        return self.whiten(x, x)

    def unwhiten(self, x: Array, v: Array) -> Array:
        """Converts a whitened vector to a change of x."""
        return self._call("unwhiten", x, v)

    def egrad_to_rgrad(self, x: Array, euclidean_gradient: Array) -> Array:
        """Converts the Euclidean gradient g to the whitened Riemannian gradient.

        Let U be the linear map `unwhiten`. The slope along a tangent vector v is g·Uv = Uᵀg·v. So
        the Riemannian gradient is the tangent part of Uᵀg.
        """
        # U is linear, so its VJP is Uᵀ at any point. Here g serves as a point of the right shape.
        _, apply_transpose = jax.vjp(lambda v: self.unwhiten(x, v), euclidean_gradient)
        (whitened_gradient,) = apply_transpose(euclidean_gradient)
        return self.tangent(x, whitened_gradient)

    def velocity(self, x: Array, v: Array, direction: Array) -> Array:
        """Returns the derivative of Rₓ at v along `direction`, as a whitened vector at Rₓ(v)."""
        # JAX may trace a derivative rule after `_call` has returned, outside its precision setting.
        with jax.default_matmul_precision("highest"):
            end, derivative = jax.jvp(lambda v: self.retract(x, v), (v,), (direction,))
            return self.whiten(end, derivative)

    def variable_sizes(self, x: Array) -> Array:
        """Returns a block that is filled with the root mean square of x, in whitened coordinates.

        All the entries get one size, since a retraction mixes their rounding errors.
        """
        whitened_x = self.whiten_point(x)
        return jnp.zeros_like(x) + jnp.sqrt(jnp.mean(whitened_x * whitened_x))

    def is_near_boundary(self, x: Array) -> Array:
        """Returns whether x is too near the edge of the manifold for derivatives to be trusted.

        Rounding changes each entry of x by a relative ε, the machine epsilon. Near an edge, as
        with a nearly singular positive definite matrix, the metric magnifies that change by a
        large factor κ, which a few random perturbations estimate. The relative error in the metric
        is then κε. It leaves less than a fraction f of the digits if κε > εᶠ, or κ > εᶠ⁻¹.

        The ends of the floating-point range count as an edge too. Near underflow an entry loses
        digits, and near overflow the derivative with respect to it does.
        """
        eps = float(jnp.finfo(x.dtype).eps)
        tiny = float(jnp.finfo(x.dtype).tiny)

        # An entry's rounding error is max(ε |x|, tiny) = ε × magnitude, where `tiny` is the
        # smallest normal number. So an x near underflow gets a large κ too.
        magnitudes = jnp.maximum(jnp.abs(x), tiny / eps)

        def whitened_perturbation(seed: int) -> Array:
            (random_factors,) = vectors.pseudo_random_like([x], seed)
            return self.whiten(x, magnitudes * random_factors)

        perturbations = map(whitened_perturbation, range(_NUM_PERTURBATIONS))
        largest_entry_of_any = vectors.max_norm(perturbations, x.dtype)
        # At x = 0, such as the centre of a Poincaré ball, there are no digits to lose.
        magnification = safe_divide(largest_entry_of_any, jnp.max(jnp.abs(self.whiten_point(x))))

        has_too_few_digits = magnification > eps ** (_MIN_DIGITS_FRACTION - 1)
        # A derivative is of order 1 / |x|, and loses digits once that is below tiny / ε.
        is_near_overflow = jnp.max(magnitudes) > eps / tiny
        return has_too_few_digits | is_near_overflow

    def _call(self, name: str, *blocks: Array) -> Array:
        """Calls a method of the manifold, converting real blocks to complex arrays and back."""
        arguments: Any = blocks
        if self.is_complex:
            arguments = [lax.complex(block[0], block[1]) for block in blocks]

        # By default, a GPU or a TPU rounds the factors of a matrix product to fewer bits.
        with jax.default_matmul_precision("highest"):
            result = self.methods[name](*arguments)
        return jnp.stack([result.real, result.imag]) if self.is_complex else result


@pytree
class ProductManifold(AbstractGeometry):
    """The product of some manifolds and a flat set, which holds all the other variables.

    Attributes:
        flat_part: The geometry of the blocks that are on no manifold: `Euclidean`, or a `Box`. It
            takes whole vectors, and treats the blocks on manifolds as unbounded variables.
        manifolds: For each block, the operations of its manifold, or `None` if it has none.
    """

    flat_part: AbstractGeometry
    manifolds: tuple[ManifoldOps | None, ...]

    @property
    def has_own_metric(self) -> bool:
        """Whether `whiten` changes any block."""
        return any(manifold is not None and manifold.has_own_metric for manifold in self.manifolds)

    @property
    def compact_blocks(self) -> tuple[int, ...]:
        """The indices of the blocks that lie on manifolds that are known to be compact."""
        return tuple(
            index
            for index, manifold in enumerate(self.manifolds)
            if manifold is not None and manifold.is_compact
        )

    def map_manifold_blocks(
        self, function: Callable[..., Array], *arguments: Vector, otherwise: Vector
    ) -> Vector:
        """Builds a vector by applying a function to the blocks that are on manifolds.

        Args:
            function: Takes a block's `ManifoldOps`, and then that block of each argument.
            *arguments: The vectors from which to take the blocks.
            otherwise: The vector that supplies the result for each block that is on no manifold.
        """
        per_block = zip(self.manifolds, otherwise, *arguments, strict=True)
        return [
            flat_result if manifold is None else function(manifold, *blocks)
            for manifold, flat_result, *blocks in per_block
        ]

    # Moving along a path.

    def project(self, x: Vector) -> Vector:
        """Projects each block onto its manifold, or onto its bounds."""
        return self.map_manifold_blocks(ManifoldOps.project, x, otherwise=self.flat_part.project(x))

    def project_direction(
        self, x: Vector, gradient: Vector, direction: Vector, slope: Array, grad_scale: Array
    ) -> tuple[Vector, Array]:
        """Makes a direction d tangent and feasible. Returns it, and g·d / `grad_scale`.

        `grad_scale` is the power of two, near the size of g, by which the solver divides gradients.
        """
        # The gradient is tangent, so the normal part that this drops adds nothing to `slope`.
        direction = self.map_manifold_blocks(ManifoldOps.tangent, x, direction, otherwise=direction)
        return self.flat_part.project_direction(x, gradient, direction, slope, grad_scale)

    def retract(self, x: Vector, step: Array, direction: Vector) -> Vector:
        """Returns Rₓ(step × direction) on the manifolds, and the flat path's point elsewhere.

        A block whose retraction fails stays put, so that the objective sees only points of the
        manifold. The `velocity` is then normally NaN, and the line search shortens the step. If a
        user's manifold gives a finite one, the trial is judged like any other, with the block
        unmoved.
        """

        def retract_block(manifold: ManifoldOps, start: Array, v: Array) -> Array:
            end = manifold.retract(start, v)
            # A step of zero must leave the block as it is, to the last bit.
            should_move = jnp.all(jnp.isfinite(end)) & (step != 0)
            return where(should_move, end, start)

        tangent_step = vectors.scale(step, direction)
        flat_end = self.flat_part.retract(x, step, direction)
        return self.map_manifold_blocks(retract_block, x, tangent_step, otherwise=flat_end)

    def velocity(self, x: Vector, step: Array, direction: Vector) -> Vector:
        """Returns the derivative of `retract` with respect to `step`, ignoring any bounds."""
        tangent_step = vectors.scale(step, direction)
        return self.map_manifold_blocks(
            ManifoldOps.velocity, x, tangent_step, direction, otherwise=direction
        )

    # Slopes are plain dot products of whitened vectors, and only flat blocks have bounds. So the
    # flat part answers all of the following. To it, a path is "straight" if no bound has bent it,
    # however the manifolds curve.

    def path_slopes(
        self, start: Point, end: Point, velocity: Vector, step: Array, start_slope: Array
    ) -> tuple[Array, Array, Any]:
        return self.flat_part.path_slopes(start, end, velocity, step, start_slope)

    def slope(self, gradient: Vector, displacement: Vector) -> Array:
        return self.flat_part.slope(gradient, displacement)

    @property
    def is_bounded(self) -> bool:
        return self.flat_part.is_bounded

    def inactive_mask(self, x: Vector, gradient: Vector) -> Vector | None:
        return self.flat_part.inactive_mask(x, gradient)

    def distance_to_bounds(self, x: Vector) -> Vector:
        return self.flat_part.distance_to_bounds(x)

    def shrink_toward(self, x: Vector, is_enabled: Array | bool) -> "ProductManifold":
        return dataclasses.replace(self, flat_part=self.flat_part.shrink_toward(x, is_enabled))

    def move_inside_bounds(self, point: Point, is_enabled: Array) -> tuple[Vector, Array]:
        return self.flat_part.move_inside_bounds(point, is_enabled)

    def is_step_truncated(self, end: Vector, actual_move: Vector, requested_move: Vector) -> Array:
        return self.flat_part.is_step_truncated(end, actual_move, requested_move)

    def has_unbounded_descent(self, gradient: Vector) -> Array:
        return self.flat_part.has_unbounded_descent(gradient)

    # The metric, and the transport of vectors from one point to another.

    def egrad_to_rgrad(self, point: Point) -> Point:
        """Replaces the point's Euclidean gradient by the whitened Riemannian gradient."""
        gradient = self.map_manifold_blocks(
            ManifoldOps.egrad_to_rgrad, point.x, point.gradient, otherwise=point.gradient
        )
        return point._replace(gradient=gradient)

    def whiten(self, x: Vector, change: Vector) -> Vector:
        return self.map_manifold_blocks(ManifoldOps.whiten, x, change, otherwise=change)

    def unwhiten(self, x: Vector, v: Vector) -> Vector:
        return self.map_manifold_blocks(ManifoldOps.unwhiten, x, v, otherwise=v)

    def transport(self, x: Vector, end: Vector, v: Vector) -> Vector:
        """Brings a gradient v from x to `end`, by each manifold's own vector transport."""
        return self.map_manifold_blocks(ManifoldOps.transport, x, end, v, otherwise=v)

    def transport_direction(
        self, direction: Vector, velocity: Vector, slope: Array
    ) -> tuple[Vector, Array]:
        """Brings the direction d to the end of a step, by the scaled transport of Sato and Iwai.

        The result is min(1, ‖d‖ / ‖u‖) u, where u is the path's `velocity` at the end. Their proof
        of convergence needs a transport that never lengthens d.

        Returns:
            The transported direction, and `slope`, the path's slope at the end, times the same
            factor. If ‖u‖² is not finite, the direction is zero, but the slope may be NaN.
        """
        direction_norm_sq = self.space.dot(direction, direction)
        velocity_norm_sq = self.space.dot(velocity, velocity)
        is_finite = jnp.isfinite(velocity_norm_sq)

        # `safe_divide` gives 0 for a divisor of 0.
        ratio_sq = safe_divide(direction_norm_sq, where(is_finite, velocity_norm_sq, 0))
        factor = safe_sqrt(jnp.minimum(ratio_sq, 1))

        # A factor of 0 is not enough to clear a velocity that is NaN or infinite.
        transported = [where(is_finite, block, 0) for block in vectors.scale(factor, velocity)]
        return transported, factor * slope

    def select_step_direction(self, measured: Vector, transported: Vector) -> Vector:
        """Returns the vector that the next update takes as the direction of the last step.

        A flat block comes from `measured`, (x₁ - x₀) / α, which includes the effects of bounds and
        rounding. A block on a manifold comes from the `transported` d, since x₁ - x₀ is a chord
        there, and not a tangent vector.
        """
        return self.map_manifold_blocks(lambda _, block: block, transported, otherwise=measured)

    def variable_sizes(self, x: Vector) -> Vector:
        """Returns a stand-in for x, for code that judges steps and rounding by the size of x.

        The absolute value of each entry is the typical size of its variable, in whitened
        coordinates. A flat block is x itself, so its entries may be negative.
        """
        return self.map_manifold_blocks(ManifoldOps.variable_sizes, x, otherwise=x)

    def is_near_boundary(self, x: Vector) -> Array:
        """Returns whether any block is too near the edge of its manifold."""
        all_false = [jnp.asarray(False)] * len(x)
        by_block = self.map_manifold_blocks(ManifoldOps.is_near_boundary, x, otherwise=all_false)
        return vectors.any_true(by_block)

    def with_norms(self, point: Point) -> Point:
        """Fills in the point's norms. x is measured in whitened coordinates, as steps are."""
        whitened_x = self.map_manifold_blocks(ManifoldOps.whiten_point, point.x, otherwise=point.x)
        whitened_point = point._replace(x=whitened_x)
        return self.flat_part.with_norms(whitened_point)._replace(x=point.x)
