"""Preconditioned linear conjugate gradients (CG) for H x = b, where H is symmetric.

CG minimises the quadratic q(x) = x·Hx / 2 - b·x. With the residual r = b - H x, the preconditioner
P and the direction p, an iteration is (Nocedal and Wright 2006, chapter 5)

    α = p·r / p·Hp,    x ← x + α p,    r ← r - α Hp,
    z = P r,           β = z·Hp / p·Hp,    p ← z - β p.

These forms of α and β hold for any lengths of p and z, so both are rescaled to keep the products
within the floating-point range. There are three further differences from the textbook:

- The first iteration steps along a vector that the caller chooses, and CG proper starts from there.
- CG continues through negative curvature, and reports the lowest curvature that it has met.
- Residuals and curvatures are measured relative to an estimate of H's diagonal. So a stopping test
  can allow for the units of the variables without trusting P to approximate H⁻¹.

A `Vector` is a list of real arrays, called blocks. `safe_divide` gives 0 where the divisor is zero
or not finite.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, safe_divide, safe_sqrt, tree_where, where
from jaxcg.vectors.stacks import Matvec

CountedMatvec = Callable[[Vector, Array], tuple[Vector, Array]]
"""Maps v and the number of evaluations used so far to H v and the number that this product took.

A product may take several evaluations of a gradient if it is a finite difference.
"""


class LinearCGState(NamedTuple):
    """The state of linear CG.

    Attributes:
        x: The solution so far. A step along negative curvature is added with its sign reversed,
            since the α of CG would go uphill, to the maximum of q along the line.
        residual: The residual r of the textbook's iterate, in which no step is reversed.
        direction: The next search direction, scaled to the max-norm of the first.
        decrease: The decrease of q from 0 to x. A reversed step counts as if its curvature were
            positive, so it adds (p·r)² / (2 |p·Hp|) like any other. The first step is never
            reversed.
        decrease_bound: If q is convex, a bound on the decrease that is possible anywhere within
            `bound_radius * sizes[i]` of an iterate, in each variable i (see `linear_cg`). It is
            the lowest such bound over the iterates so far. Without `sizes`, it is not computed.
        scales: If q is convex, lower bounds s on the square roots of H's diagonal entries.
        scaled_residual_sq: Σ (rᵢ / sᵢ)². The decrease that remains is at most this over 2λ, where λ
            is the smallest eigenvalue of H once it is scaled to a unit diagonal.
        min_curvature_direction: The direction p that gave `min_curvature`, scaled to p·Hp = ±1.
        min_curvature: The lowest p·Hp / Σ (sᵢ pᵢ)² of any direction so far. A curvature that is not
            finite counts as 0.
        num_evals: The total cost of the products, as `CountedMatvec` reports it.
    """

    x: Vector
    residual: Vector
    direction: Vector
    decrease: Array
    decrease_bound: Array
    scales: Vector
    scaled_residual_sq: Array
    min_curvature_direction: Vector
    min_curvature: Array
    num_evals: Array


def linear_cg(
    dtype: jnp.dtype,
    matvec: CountedMatvec,
    preconditioner: Matvec,
    b: Vector,
    start: Vector,
    energy: Array,
    bound_radius: float,
    cond_fun: Callable[[LinearCGState], Array],
    sizes: Callable[[Vector], Vector] | None = None,
) -> LinearCGState:
    """Runs CG on H x = b until `cond_fun` is false or `min_curvature` is exactly zero.

    Args:
        dtype: The precision of inner products and other scalars.
        matvec: The product with H.
        preconditioner: The product with P, which approximates H⁻¹.
        b: The right-hand side.
        start: The direction of the first step. A random one brings in eigenvectors of H that b
            lacks, such as the way down from a saddle point. Later directions are scaled to its
            max-norm.
        energy: The value of |x·Hx| after the first step. This sets the step's length in units of q,
            so that a caller can keep it below the noise in q. If it is zero, x stays at 0, and the
            first product only begins the estimates of scales and curvature.
        bound_radius: The half-width of the box of `decrease_bound`, relative to `sizes`.
        cond_fun: Whether to take another iteration.
        sizes: A function that returns the variables' typical sizes, at least where its argument is
            nonzero. Each iteration calls it on the residual, so that the loop need not hold them.
    """
    # Zeros that depended on nothing would be allocated long before the loop, and waste memory.
    zeros = vectors.scale(energy, vectors.full_like(b, 0))
    max_float = jnp.asarray(jnp.finfo(dtype).max, dtype)
    direction_norm = vectors.max_norm(start, dtype)
    init_state = LinearCGState(
        x=zeros,
        residual=b,
        direction=start,
        decrease=jnp.zeros_like(direction_norm),
        decrease_bound=max_float,
        scales=zeros,
        scaled_residual_sq=max_float,
        min_curvature_direction=zeros,
        min_curvature=max_float,
        num_evals=as_int32(0),
    )

    def should_continue(state: LinearCGState) -> Array:
        # A direction with no curvature has no step length, so CG has broken down. An earlier
        # negative curvature hides that from this test, and then only `cond_fun` ends the loop.
        return cond_fun(state) & (state.min_curvature != 0)

    run_iteration = functools.partial(
        _run_iteration,
        dtype=dtype,
        matvec=matvec,
        preconditioner=preconditioner,
        sizes=sizes,
        energy=energy,
        bound_radius=bound_radius,
        direction_norm=direction_norm,
    )
    # This is `lax.while_loop`, plus `b`, which matters only under `shard_map`. There an array's
    # type says whether it differs between devices, and a loop's state must keep its type. The state
    # starts from constants and then takes in b, so it is marked at once as differing where b does.
    return while_loop(should_continue, run_iteration, init_state, b)


def _run_iteration(
    state: LinearCGState,
    *,
    dtype: jnp.dtype,
    matvec: CountedMatvec,
    preconditioner: Matvec,
    sizes: Callable[[Vector], Vector] | None,
    energy: Array,
    bound_radius: float,
    direction_norm: Array,
) -> LinearCGState:
    """Takes one step of `linear_cg`, and scales the next direction to `direction_norm`."""
    dot = functools.partial(vectors.dot, dtype=dtype)
    is_first = state.num_evals == 0

    p = state.direction
    hp, num_evals = matvec(p, state.num_evals)
    curvature = dot(p, hp)
    has_curvature = (curvature != 0) & jnp.isfinite(curvature)
    inv_sqrt_curvature = 1 / jnp.sqrt(where(has_curvature, jnp.abs(curvature), jnp.inf))
    slope = dot(p, state.residual)  # The rate at which q decreases along p.

    alpha = where(is_first, safe_sqrt(energy) * inv_sqrt_curvature, safe_divide(slope, curvature))
    is_reversed = (curvature < 0) & ~is_first
    x = vectors.add(state.x, vectors.scale(where(is_reversed, -alpha, alpha), p))
    residual = vectors.subtract(state.residual, vectors.scale(alpha, hp))

    # A step decreases q by α (p·r - α p·Hp / 2). For the α of CG, that is α p·r / 2, which has the
    # sign of the curvature. So `abs` makes a reversed step count as a decrease.
    first_decrease = alpha * (slope - alpha * curvature / 2)
    decrease = state.decrease + where(is_first, first_decrease, jnp.abs(alpha * slope) / 2)

    decrease_bound = state.decrease_bound
    if sizes is not None:
        # A convex q lies above its tangent plane, so a further step d decreases it by at most r·d.
        changes = vectors.multiply(residual, sizes(residual))
        total_change = vectors.sum_parts((jnp.sum(jnp.abs(block)) for block in changes), dtype)
        further_decrease = bound_radius * total_change
        decrease_bound = jnp.minimum(decrease_bound, decrease + further_decrease)
        # A product that is not finite casts doubt on the earlier ones.
        decrease_bound = where(jnp.isfinite(curvature), decrease_bound, jnp.inf)

    # By Cauchy-Schwarz, (Hp)ᵢ² ≤ Hᵢᵢ p·Hp. That needs a positive semidefinite H, so the scales stop
    # changing after the iteration that first meets a negative curvature.
    weight = where(state.min_curvature > 0, inv_sqrt_curvature, 0)
    lower_bounds = vectors.scale(weight, [jnp.abs(block) for block in hp])
    scales = list(map(jnp.maximum, state.scales, lower_bounds))
    scaled_residual = list(map(_divide_by_scale, residual, scales))

    scaled_p = vectors.multiply(p, scales)
    scaled_curvature = safe_divide(curvature, dot(scaled_p, scaled_p))
    scaled_curvature = where(jnp.isfinite(curvature), scaled_curvature, 0)
    min_curvature_direction = tree_where(
        scaled_curvature < state.min_curvature,
        vectors.scale(inv_sqrt_curvature, p),
        state.min_curvature_direction,
    )

    # The first step did not minimise q along p, so the next direction is not made conjugate to it.
    z = preconditioner(_scale_to_max_norm(residual, jnp.ones_like(direction_norm)))
    beta = where(is_first, 0, safe_divide(dot(z, hp), curvature))
    direction = vectors.subtract(z, vectors.scale(beta, p))

    return LinearCGState(
        x=x,
        residual=residual,
        direction=_scale_to_max_norm(direction, direction_norm),
        decrease=decrease,
        decrease_bound=decrease_bound,
        scales=scales,
        scaled_residual_sq=dot(scaled_residual, scaled_residual),
        min_curvature_direction=min_curvature_direction,
        min_curvature=jnp.minimum(scaled_curvature, state.min_curvature),
        num_evals=state.num_evals + num_evals,
    )


def _scale_to_max_norm(v: Vector, norm: Array) -> Vector:
    """Returns the multiple of v that has this max-norm. A zero vector stays zero."""
    return vectors.scale(safe_divide(norm, vectors.max_norm(v, norm.dtype)), v)


def _divide_by_scale(residual: Array, scale: Array) -> Array:
    """Divides a block of the residual by its scales, some of which may still be zero.

    A zero scale means that no product has reached that variable. Its residual then comes out huge,
    and so counts as unsolved, unless it is exactly zero.
    """
    return residual / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)
