"""Corrects the verdict of a least-squares solve whose squares have left the range of their dtype.

In float32, residuals below 1e-19 have squares of zero. The cost is then zero over a whole region,
and a solver takes any point of it for a minimum. A cost of zero is also the true minimum of an
exact fit. The two differ at a nearby point, where the residuals of an exact fit are of an ordinary
size, and those of tiny data are still tiny.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.status import Reason, Status
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat.control_flow import cond_if_any
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.solvers.base import AbstractSolver, SolverState
from jaxcg.vectors.scalars import as_int32, where

# The nearby point differs from x by this fraction, which is far above rounding error in any dtype.
_RELATIVE_STEP = 1 / 16


def review_range_of_squares(
    solver: AbstractSolver[Any], objective: ScalarObjective, state: SolverState
) -> SolverState:
    """Overturns a success that is due to underflow, and names overflow as the cause of a failure.

    A success by `tol` stands, since it says only that the gradient is small.
    """
    if not isinstance(objective, ResidualObjective):
        return state

    # Underflow takes up to `tiny` from each square. Below this cost, that exceeds rounding error.
    limits = jnp.finfo(solver.space.value_dtype)
    min_cost = objective.num_residuals * float(limits.tiny / limits.eps)

    claims_minimum = (state.status == Status.CONVERGED.value) & (state.reason != Reason.TOL.value)
    has_verdict = claims_minimum | (state.status == Status.PRECISION_LIMIT.value)
    runs_test = has_verdict & (state.iterate.value < min_cost)
    underflows = runs_test & cond_if_any(
        runs_test,
        lambda: _has_tiny_residuals_nearby(objective, solver.geometry, state.iterate),
        jnp.asarray(False),
    )
    overflows = (state.status == Status.NON_FINITE.value) & (state.iterate.value == jnp.inf)

    # The test is made even if `maxfev` has no room for it, but the count stays within that limit.
    is_counted = runs_test & (state.nfev < solver.monitor.maxfev)
    return replace(
        state,
        status=where(underflows, Status.PRECISION_LIMIT.value, state.status),
        reason=where(underflows | overflows, Reason.SQUARES_OUT_OF_RANGE.value, state.reason),
        nfev=state.nfev + as_int32(is_counted),
    )


def _has_tiny_residuals_nearby(
    objective: ResidualObjective, geometry: AbstractGeometry, point: Point
) -> Array:
    """Returns whether the residuals at a nearby point are close to underflow, but not all zero.

    A parameter that is near zero is set to zero there. If an exact fit was converging to that zero,
    as for r(x) = x, its residuals then vanish.
    """
    space = geometry.space
    limits = jnp.finfo(space.value_dtype)

    step = [
        where(jnp.abs(block) < float(limits.eps) ** 0.5, -block, _RELATIVE_STEP * block)
        for block in vectors.upcast(point.x)
    ]
    no_gradient = vectors.full_like(point.gradient, 0)
    step, _ = geometry.project_direction(
        point.x, no_gradient, step, slope=space.scalar(0), grad_scale=space.scalar(1)
    )
    nearby = geometry.retract(point.x, space.scalar(1), step)

    residuals, _ = objective.residuals(space.layout.to_tree(nearby))
    finite_blocks = (where(jnp.isfinite(block), block, 0) for block in residuals.blocks)
    largest = vectors.max_norm(finite_blocks, space.dtype)
    return (largest > 0) & (largest < float(limits.tiny / limits.eps) ** 0.5)
