"""Turns an earlier `Result` into the state from which a solve goes on.

A solve that was interrupted, and is resumed with the same options, *continues*: it takes the steps
that it would have taken. Any other solve keeps the counts and whatever curvature its method can
use, and begins by evaluating x again, which is the phase `REEVALUATE`.

The iterate of a resumed solve is always marked as *stale*, since the objective may have changed. A
line search may go on from the saved value. But the stopping tests have x evaluated again before
they give a verdict at a stale point, or if a search from it fails.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.convergence.status import Reason, Status
from jaxcg.convergence.stopping_tests import ACCEPT_BEST, REEVALUATE, Progress
from jaxcg.geometry.base import Point
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.result import Result
from jaxcg.serialization import format1
from jaxcg.solvers.base import AbstractSolver, SolverState
from jaxcg.solvers.nonlinear_cg import CGSolverState
from jaxcg.vectors.scalars import as_int32, tree_where, where

# A solve with one of these statuses was cut short from outside, and can go on where it was.
INTERRUPTIONS = (Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)


def resume_state(
    solver: AbstractSolver[Any], new_state: SolverState, result: Result
) -> SolverState:
    """Returns the state in which `result` ended, given a new state at the same x."""
    state = replace(
        new_state, nit=as_int32(result.nit), nfev=as_int32(result.nfev), njev=as_int32(result.njev)
    )
    if result.state is None:
        return state

    flags = format1.saved_flags(result.state)
    state = format1.from_dict(solver, state, result.state)
    state = replace(state, iterate=_restore_iterate(solver, state, result))

    continues = _can_continue(solver, state, result)
    state = replace(
        state,
        phase=where(continues, state.phase, REEVALUATE),
        progress=tree_where(continues, state.progress, _forget_ending(state, new_state.progress)),
    )

    # Levenberg-Marquardt needs its Jacobian first, which is not saved. It will ask again.
    if isinstance(state, CGSolverState):
        handled = jnp.array(solver.possible_requests, jnp.int32)
        keeps_request = continues & jnp.isin(flags.request, handled)
        state = replace(state, request=where(keeps_request, as_int32(flags.request), state.request))

    if isinstance(solver.geometry, ProductManifold):
        return state
    # A result that is not traced has been refused by now, with an exception.
    is_refused = flags.has_manifold > 0
    return replace(
        state,
        status=where(is_refused, Status.STOPPED.value, state.status),
        reason=where(is_refused, Reason.MANIFOLD_MISSING.value, state.reason),
    )


def _restore_iterate(solver: AbstractSolver[Any], state: SolverState, result: Result) -> Point:
    """Gives the iterate the value, the gradient and the aux that the solver had there."""
    iterate = state.iterate
    value = solver.space.scalar(result.fun)
    if isinstance(state, CGSolverState) and state.interpolation is not None:
        # The result shows the true value. The line search began from the interpolated one.
        is_estimated = state.interpolation.is_interpolated & state.is_first_trial
        value = where(is_estimated, state.search.best.value, value)

    # On a manifold, `whiten` converts to coordinates in which the metric is the dot product.
    gradient = solver.space.layout.gradient_to_blocks(result.jac)
    pairs = zip(gradient, iterate.gradient, strict=True)
    gradient = [block.astype(like.dtype) for block, like in pairs]
    gradient = solver.geometry.whiten(iterate.x, gradient)
    return iterate._replace(
        value=value,
        gradient=format1.read_gradient(result.state or {}, otherwise=gradient),
        aux=result.aux if _has_aux_like(result, iterate.aux) else iterate.aux,
    )


def _can_continue(solver: AbstractSolver[Any], state: SolverState, result: Result) -> Array:
    """Returns whether the saved line search, or the saved request, still applies."""
    assert result.state is not None
    has_same_types = format1.saved_dtype(result.state) == solver.space.dtype and _has_aux_like(
        result, state.iterate.aux
    )

    continues = jnp.isin(result.status, jnp.array(INTERRUPTIONS, jnp.int32)) & has_same_types
    # Older releases had more phases, numbered above `ACCEPT_BEST`.
    continues &= state.phase <= ACCEPT_BEST
    # The next trial of a search might end an iteration, which `maxiter=0` does not allow.
    continues &= state.nit < solver.monitor.maxiter
    # New bounds, or a new manifold, may have moved x.
    saved_x = solver.space.layout.to_blocks(result.x)
    for saved_block, block in zip(saved_x, state.iterate.x, strict=True):
        continues &= jnp.all(saved_block == block)
    return continues


def _forget_ending(state: SolverState, initial: Progress) -> Progress:
    """Clears the counts by which a solve had stalled or met `ftol`, given their initial values."""
    return state.progress._replace(
        num_idle_searches=initial.num_idle_searches,
        num_failures=initial.num_failures,
        check_threshold=initial.check_threshold,
        stall_status=initial.stall_status,
        ftol_count=initial.ftol_count,
    )


def _has_aux_like(result: Result, aux: Any) -> bool:
    """Returns whether a result's aux has the structure, the shapes and the dtypes of `aux`."""

    def describe(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(jax.typeof(leaf).shape, jax.typeof(leaf).dtype) for leaf in leaves]

    return describe(result.aux) == describe(aux)
