"""The Newton system of the optimality check when there are bounds.

`solve_with_bounds` repeats `solve_newton_system` in an active-set iteration. A variable is *free*
if its bounds are inactive, and *fixed* otherwise. So `system.inactive` is the mask of the free
variables. Units and costs are as in `newton_solvers.py`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.newton_solvers import solve_newton_system
from jaxcg.convergence.newton_system import (
    NOISE_MULTIPLE,
    NewtonSolverKind,
    NewtonSystem,
    QuadraticModel,
)
from jaxcg.geometry.base import Point
from jaxcg.geometry.box import Box
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, tree_where, where

# This is a guess. Each solve fixes every variable that blocks the step, so two or three are usual.
_MAX_ACTIVE_SET_SOLVES = 8


def find_inactive(box: Box, point: Point, gradient_noise: Vector) -> Vector:
    """Returns a mask of the variables that the Newton step may move.

    A variable on a bound is fixed only if the gradient pushes it outward by clearly more than the
    gradient's noise, or if its two bounds are equal.
    """
    blocks = zip(
        box.inactive_mask(point.x, point.gradient),
        point.gradient,
        gradient_noise,
        box.inward_signs(point.x),
        strict=True,
    )
    inactive = []
    for is_inactive, gradient, noise, inward_sign in blocks:
        is_sign_uncertain = jnp.abs(gradient) <= 2 * noise
        can_move_inward = inward_sign != 0
        inactive.append(is_inactive | (is_sign_uncertain & can_move_inward))
    return inactive


def solve_with_bounds(
    box: Box, system: NewtonSystem, max_evals: Array
) -> tuple[QuadraticModel, Vector]:
    """Solves the Newton system repeatedly, fixing the variables whose bounds block the step.

    A step that meets a bound almost at once predicts a decrease that no feasible point attains.
    Fixing the variables responsible gives a step along which a decrease can be observed.

    Returns:
        The last model, and the Newton step of the first. The model's `min_curvature_ray` is also
        that of the first solve, because fixing more variables can hide such a direction.
    """
    assert system.inactive is not None
    placeholder = _placeholder_model(system)
    init_state = _ActiveSetState(
        model=placeholder,
        first_step=placeholder.min_curvature_ray,  # Any zero vector serves.
        free=system.inactive,
        num_solves=as_int32(0),
        num_evals=as_int32(0),
    )
    final_state = while_loop(
        lambda state: state.num_solves < _MAX_ACTIVE_SET_SOLVES,
        functools.partial(_solve_and_fix_blocked, box, system, max_evals),
        init_state,
        system.hessian.point,
    )
    return final_state.model._replace(num_evals=final_state.num_evals), final_state.first_step


def inward_ray(box: Box, system: NewtonSystem) -> Vector:
    """Returns a direction that moves variables off their bounds, each by its typical size.

    The gradient on a bound can hide a decrease further inside. It may vanish by symmetry, as for a
    standard deviation of zero, or be lost in rounding error. So the ray moves the variables that
    are on a bound but not clearly pushed against it. If there are none, it moves all on a bound.
    It also tries the variables that `solve_with_bounds` fixed, since that never releases one.
    """
    inward_signs = box.inward_signs(system.hessian.point.x)
    all_inward = vectors.multiply(inward_signs, system.variable_sizes)
    free_inward = vectors.mask(system.inactive, all_inward)
    return tree_where(box.space.max_norm(free_inward) > 0, free_inward, all_inward)


class _ActiveSetState(NamedTuple):
    """The state between two solves of `solve_with_bounds`.

    Attributes:
        model: The last model. It counts as unsolved if a bound blocks its step.
        first_step: The Newton step of the first solve.
        free: A mask of the variables that the next solve may move.
        num_solves: The number of solves so far, or `_MAX_ACTIVE_SET_SOLVES` to end the loop.
        num_evals: The gradients that all the solves have cost.
    """

    model: QuadraticModel
    first_step: Vector
    free: Vector
    num_solves: Array
    num_evals: Array


def _solve_and_fix_blocked(
    box: Box, system: NewtonSystem, max_evals: Array, state: _ActiveSetState
) -> _ActiveSetState:
    """Solves once, and fixes each variable that meets a bound before any visible decrease."""
    reduced_system = system._replace(inactive=state.free)
    model = solve_newton_system(reduced_system, max_evals - state.num_evals)
    step = model.newton_step()

    # `step_decrease` is -g·step / 2, without the bound that CG puts on `predicted_decrease`. About
    # this fraction of the step is needed for a decrease that noise cannot hide.
    negligible_decrease = NOISE_MULTIPLE * system.noise
    fraction = negligible_decrease / jnp.maximum(model.step_decrease, negligible_decrease)
    hits_bound = box.crosses_bounds(system.hessian.point.x, vectors.scale(fraction, step))

    # If even the whole step predicts a negligible decrease, a shorter one would too.
    predicts_decrease = model.step_decrease > negligible_decrease
    is_blocked = vectors.any_true(hits_bound) & model.is_solved & predicts_decrease

    is_first = state.num_solves == 0
    first_ray = tree_where(is_first, model.min_curvature_ray, state.model.min_curvature_ray)
    return _ActiveSetState(
        model=model._replace(is_solved=model.is_solved & ~is_blocked, min_curvature_ray=first_ray),
        first_step=tree_where(is_first, step, state.first_step),
        free=[mask & ~hits for mask, hits in zip(state.free, hits_bound, strict=True)],
        num_solves=where(is_blocked, state.num_solves + 1, _MAX_ACTIVE_SET_SOLVES),
        num_evals=state.num_evals + model.num_evals,
    )


def _placeholder_model(system: NewtonSystem) -> QuadraticModel:
    """Returns a model with the shapes that `solve_newton_system` gives, to start a loop with."""
    is_dense = system.solver_kind is NewtonSolverKind.DENSE
    num_directions = system.space.layout.real_size if is_dense else 1
    ones = jnp.ones(num_directions, system.space.dtype)
    return QuadraticModel(
        directions=stacks.zeros(system.variable_sizes, num_directions),
        slopes=ones,
        curvatures=ones,
        min_curvature_ray=vectors.full_like(system.variable_sizes, 0),
        predicted_decrease=ones[0],
        is_solved=jnp.asarray(False),
        num_evals=as_int32(0),
    )
