"""The Newton step of the optimality check when there are bounds.

With gradient g and Hessian H, the step s solves the quadratic program

    minimise q(s) = g·s + s·Hs / 2    subject to    lower ≤ x + s ≤ upper.

`solve_with_bounds` uses a primal active-set method (Nocedal and Wright, section 16.5) that changes
many bounds at once. Each variable is either *fixed* on a bound or *free*. From a feasible s, an
iteration finds the Newton step d in the free variables, ignoring their bounds. Then:

- If s + d is not feasible, it searches along the projection of s + α d onto the bounds, and fixes
  the variables that meet one.
- Otherwise it moves to s + d, and frees each fixed variable that the gradient of q there,
  g + H (s + d), would move inward. That entry of the gradient is the variable's *multiplier*, and
  is then said to have the wrong sign.

If no multiplier has the wrong sign, s + d minimises a convex q subject to the bounds of the fixed
variables alone. So -q(s + d) is an upper bound on the decrease of every feasible step, even if
s + d is not one of them. The check accepts x only on the strength of such a bound.

`system.inactive` is the mask of the free variables. Units and costs are as in `newton_solvers.py`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.newton_solvers import ALWAYS_DENSE_SIZE, solve_newton_system
from jaxcg.convergence.newton_system import (
    NOISE_MULTIPLE,
    Conditioning,
    NewtonSolverKind,
    NewtonSystem,
    QuadraticModel,
)
from jaxcg.geometry.base import Point
from jaxcg.geometry.box import Box
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, select, tree_where, where

# The constants were tuned with `python -m benchmarks.deconvolution`.
# A feasible step that gains this many times the noise shows beyond doubt that x is no minimum.
_CLEAR_DECREASE_MULTIPLE = 100
# With such a step in hand, further solves only improve it, and this many are enough. Without one,
# the verdict depends on them.
_MAX_SOLVES_AFTER_DECREASE = 32
_MAX_SOLVES = 64
# Each trial of the projected search is this many times shorter than the last. 8¹⁸ spans the digits
# of float64.
_SHRINK_FACTOR = 8
_MAX_BACKTRACKS = 18
# The search lets q increase by this fraction of the noise. Variables that are within rounding error
# of their bounds are then fixed together, where a strict decrease would take a solve for each.
_MAX_INCREASE_FRACTION = 1 / 16


def find_inactive(box: Box, point: Point, gradient_noise: Vector) -> Vector:
    """Returns a mask of the variables that the Newton step may move.

    A variable on a bound is fixed only if the gradient pushes it outward by clearly more than the
    gradient's noise, or if its two bounds are equal.
    """
    blocks = zip(
        box.inactive_mask(point.x, point.gradient),
        point.gradient,
        gradient_noise,
        map(jnp.less, box.lower, box.upper),
        strict=True,
    )
    inactive = []
    for is_inactive, gradient, noise, has_room in blocks:
        is_sign_uncertain = jnp.abs(gradient) <= 2 * noise
        inactive.append(is_inactive | (is_sign_uncertain & has_room))
    return inactive


def solve_with_bounds(
    box: Box, system: NewtonSystem, max_evals: Array
) -> tuple[QuadraticModel, Vector]:
    """Finds a step with a visible decrease within the bounds, or shows that there is none.

    Returns:
        A model, and its Newton step. The model's `predicted_decrease` is an upper bound on the
        decrease of any feasible step, and is infinite if none was found. As without bounds, linear
        CG's may hold only for nearby steps. The step may cross bounds if its decrease is
        negligible, or if it achieves a clear decrease before the first of them.
    """
    assert system.inactive is not None
    zeros = vectors.full_like(system.variable_sizes, 0)
    is_dense = system.solver_kind is NewtonSolverKind.DENSE
    init_state = _ActiveSetState(
        step=zeros,
        gradient=system.hessian.point.gradient,
        free=system.inactive,
        decrease=system.space.scalar(0),
        decrease_bound=system.space.scalar(jnp.inf),
        min_curvature_ray=zeros,
        conditioning=Conditioning.unknown(system) if system.solver_kind.may_form_hessian else None,
        dense_model=_dense_model_of_step(system, zeros, system.noise) if is_dense else None,
        is_solved=jnp.asarray(False),
        is_done=jnp.asarray(False),
        num_solves=as_int32(0),
        num_evals=as_int32(0),
    )
    final_state = while_loop(
        lambda state: ~state.is_done,
        functools.partial(_run_iteration, box, system, max_evals),
        init_state,
        system.hessian.point,
    )

    model = QuadraticModel.from_step(
        final_state.step,
        final_state.decrease,
        min_curvature_ray=final_state.min_curvature_ray,
        predicted_decrease=final_state.decrease_bound,
        is_solved=final_state.is_solved,
        num_evals=final_state.num_evals,
        conditioning=final_state.conditioning,
    )
    if final_state.dense_model is not None:
        model = model._replace(**final_state.dense_model._asdict())
    return model, final_state.step


def inward_ray(box: Box, system: NewtonSystem) -> Vector:
    """Returns a direction that moves variables off their bounds, each by its typical size.

    The gradient on a bound can hide a decrease further inside. It may vanish by symmetry, as for a
    standard deviation of zero, or be lost in rounding error. So the ray moves the variables that
    are on a bound but not clearly pushed against it. If there are none, it moves all on a bound.
    """
    inward_signs = box.inward_signs(system.hessian.point.x)
    all_inward = vectors.multiply(inward_signs, system.variable_sizes)
    free_inward = vectors.mask(system.inactive, all_inward)
    return tree_where(box.space.max_norm(free_inward) > 0, free_inward, all_inward)


class _DenseModel(NamedTuple):
    """The fields of a `QuadraticModel` that describe its step, with n directions.

    Damping can shorten each direction by its own amount, which a single step would not allow.
    """

    directions: Vector
    slopes: Array
    curvatures: Array


class _ActiveSetState(NamedTuple):
    """The state between two solves of `solve_with_bounds`.

    Attributes:
        step: The step s, which is feasible unless `is_done`.
        gradient: g + H s, for the unscaled objective.
        free: A mask of the variables that the next solve may move.
        decrease: -q(s).
        decrease_bound: The least upper bound so far on the decrease of a feasible step.
        min_curvature_ray: The ray of the first solve. Fixing more variables can hide it.
        conditioning: The least curvatures in the last solve, if the solver can measure them.
        dense_model: A model whose Newton step is s, or `None` unless the solver is the dense one.
        is_solved: Whether every solve converged, and they led to a verdict on x.
        is_done: Whether the iteration has ended.
        num_solves: The number of solves so far.
        num_evals: The gradients that the solves and the searches have cost.
    """

    step: Vector
    gradient: Vector
    free: Vector
    decrease: Array
    decrease_bound: Array
    min_curvature_ray: Vector
    conditioning: Conditioning | None
    dense_model: _DenseModel | None
    is_solved: Array
    is_done: Array
    num_solves: Array
    num_evals: Array


class _Path(NamedTuple):
    """The steps s + α d for α between 0 and 1, projected onto the bounds.

    Attributes:
        start: The step s.
        direction: The Newton step d from there.
        first_breakpoint: The least α at which a variable meets a bound. It may exceed 1.
    """

    start: Vector
    direction: Vector
    first_breakpoint: Array

    @property
    def is_blocked(self) -> Array:
        """Whether s + d is outside the bounds."""
        return self.first_breakpoint < 1


class _SearchState(NamedTuple):
    """The last trial of `_search_path`, which is also the state of its loop.

    Attributes:
        length: The trial's α.
        gradient: The unscaled gradient of q at the trial.
        decrease: -q at the trial.
        has_wrong_sign: A mask of the variables whose multipliers at s + d have the wrong sign.
        is_accepted: Whether the search has ended with this trial.
        num_trials: The number of trials. The first is s + d itself, which is not projected.
        num_evals: The gradients that the trials have cost.
    """

    length: Array
    gradient: Vector
    decrease: Array
    has_wrong_sign: Vector
    is_accepted: Array
    num_trials: Array
    num_evals: Array


def _run_iteration(
    box: Box, system: NewtonSystem, max_evals: Array, state: _ActiveSetState
) -> _ActiveSetState:
    """Solves for the free variables, moves, and then fixes or frees some of the variables."""
    space = system.space
    point = system.hessian.point
    is_first = state.num_solves == 0
    negligible_decrease = NOISE_MULTIPLE * system.noise
    clear_decrease = _CLEAR_DECREASE_MULTIPLE * system.noise

    # 1. Find d. With bounds, a product with H never reads the gradient that is replaced here.
    shifted_hessian = system.hessian._replace(point=point._replace(gradient=state.gradient))
    reduced_system = system._replace(hessian=shifted_hessian, inactive=state.free)
    model = solve_newton_system(reduced_system, max_evals - state.num_evals)
    num_evals = state.num_evals + model.num_evals

    direction = model.newton_step()
    breakpoints = box.breakpoints(point.x, state.step, direction)
    block_minima = (jnp.min(block, initial=jnp.inf).astype(space.dtype) for block in breakpoints)
    first_breakpoint = functools.reduce(jnp.minimum, block_minima)
    path = _Path(start=state.step, direction=direction, first_breakpoint=first_breakpoint)

    # CG may predict less than its step gains, by taking the rest for rounding error. The check
    # tests that by trying the step, which it cannot do if a bound blocks the step at once.
    unblocked_decrease = jnp.minimum(first_breakpoint, 1) * model.step_decrease
    is_testable = unblocked_decrease > negligible_decrease
    gain = where(is_testable | ~path.is_blocked, model.predicted_decrease, model.step_decrease)
    full_decrease = state.decrease + gain
    is_negligible = full_decrease <= negligible_decrease

    # If the first Newton step gains much before it meets a bound, the check can try it at once, and
    # damp it where the model is poor. That suits a small problem, which is checked often. A large
    # one is checked seldom, so it needs the better step that further solves give.
    is_small = space.layout.real_size <= ALWAYS_DENSE_SIZE
    can_try_at_once = (unblocked_decrease > clear_decrease) & is_small
    first_step_suffices = is_first & (can_try_at_once | ~model.is_solved)

    # 2. Find the multipliers, and a feasible point on the path.
    search = _search_path(
        box,
        system,
        state,
        path,
        is_negligible=is_negligible,
        needs_multipliers_only=first_step_suffices,
        max_evals=where(is_first & ~model.is_solved, 0, max_evals - num_evals),
    )
    gives_bound = model.is_solved & search.is_accepted & ~vectors.any_true(search.has_wrong_sign)
    new_bound = where(gives_bound, full_decrease, jnp.inf)
    has_converged = gives_bound & (is_negligible | ~path.is_blocked)

    # 3. Move.
    takes_full_step = has_converged | first_step_suffices
    step, is_stopped = _follow_path(box, point.x, path, search.length, projects=~takes_full_step)
    decrease = where(takes_full_step, state.decrease + model.step_decrease, search.decrease)

    # 4. Change the active set. While the decrease is negligible even without the bounds that block
    # the step, they can stay ignored. So many multipliers that are nearly zero cost few solves.
    frees_variables = is_negligible | ~path.is_blocked
    blocks = zip(state.free, search.has_wrong_sign, is_stopped, strict=True)
    free = [
        where(frees_variables, is_free | has_wrong_sign, is_free & ~stopped)
        for is_free, has_wrong_sign, stopped in blocks
    ]

    dense_model = None
    if state.dense_model is not None:
        is_newton_step = takes_full_step & (space.max_norm(state.step) == 0)
        dense_model = tree_where(
            is_newton_step,
            _DenseModel(
                directions=model.directions, slopes=model.slopes, curvatures=model.curvatures
            ),
            _dense_model_of_step(system, step, decrease),
        )

    num_solves = state.num_solves + 1
    has_failed = ~model.is_solved | ~search.is_accepted
    has_good_step = (decrease > clear_decrease) & (num_solves >= _MAX_SOLVES_AFTER_DECREASE)
    has_verdict = takes_full_step | has_good_step
    return _ActiveSetState(
        step=step,
        gradient=search.gradient,
        free=free,
        decrease=decrease,
        decrease_bound=jnp.minimum(state.decrease_bound, new_bound),
        min_curvature_ray=tree_where(is_first, model.min_curvature_ray, state.min_curvature_ray),
        conditioning=model.conditioning,
        dense_model=dense_model,
        is_solved=has_verdict & ~has_failed,
        is_done=has_verdict | has_failed | (num_solves >= _MAX_SOLVES),
        num_solves=num_solves,
        num_evals=num_evals + search.num_evals,
    )


def _search_path(
    box: Box,
    system: NewtonSystem,
    state: _ActiveSetState,
    path: _Path,
    *,
    is_negligible: Array,
    needs_multipliers_only: Array,
    max_evals: Array,
) -> _SearchState:
    """Finds the multipliers at s + d, and backtracks along a blocked path until q is no higher.

    Each trial takes one product with H. One loop does both jobs, so the product is compiled once.

    Args:
        box: The bounds on x.
        system: The Newton system at x.
        state: The active-set iteration at the start of the path.
        path: The path to search.
        is_negligible: Whether the decrease at s + d is negligible. If the multipliers then have the
            right signs, the iteration has converged, and needs no feasible point.
        needs_multipliers_only: Whether no feasible point is needed in any case.
        max_evals: The number of gradients that the trials may cost.
    """
    hessian = system.hessian
    point = hessian.point
    min_decrease = state.decrease - _MAX_INCREASE_FRACTION * system.noise
    # The factor makes sure that rounding does not stop the first variable just short of its bound.
    min_length = jnp.minimum(path.first_breakpoint * (1 + 4 * system.eps), 1)

    def cond_fun(search: _SearchState) -> Array:
        return ~search.is_accepted & (search.num_evals + hessian.evals_per_hvp <= max_evals)

    def body_fun(search: _SearchState) -> _SearchState:
        is_first = search.num_trials == 0
        length = select(
            (search.num_trials < 2, search.length),  # These are s + d and its projection.
            (search.num_trials > _MAX_BACKTRACKS + 1, min_length),
            otherwise=jnp.maximum(search.length / _SHRINK_FACTOR, min_length),
        )
        step, _ = _follow_path(box, point.x, path, length, projects=~is_first)
        hvp, cost = hessian.robust_hvp(
            step, system.difference_curvature, max_evals - search.num_evals
        )
        gradient = vectors.add(point.gradient, hvp)

        # q(s) = (g + (g + H s))·s / 2. A variable that stays on its bound may have no finite slope.
        has_moved = [block != 0 for block in step]
        gradient_sum = vectors.mask(has_moved, vectors.add(point.gradient, gradient))
        decrease = -system.space.dot(vectors.scale(0.5 / system.value_scale, gradient_sum), step)

        # A multiplier has the wrong sign if going downhill leads to the variable's other bound.
        downhill_steps = box.step_to_bounds(point.x, [-block for block in gradient])
        blocks = zip(state.free, gradient, downhill_steps, path.start, strict=True)
        has_wrong_sign = [
            ~(is_free | (downhill == start)) & (jnp.abs(slope) > 0)
            for is_free, slope, downhill, start in blocks
        ]

        has_converged = is_negligible & ~vectors.any_true(has_wrong_sign)
        full_step_serves = ~path.is_blocked | has_converged | needs_multipliers_only
        # Up to the first breakpoint the path is straight, and q decreases along it.
        projected_step_serves = (decrease >= min_decrease) | ~(length > min_length)
        return _SearchState(
            length=length,
            gradient=gradient,
            decrease=decrease,
            has_wrong_sign=tree_where(is_first, has_wrong_sign, search.has_wrong_sign),
            is_accepted=where(is_first, full_step_serves, projected_step_serves),
            num_trials=search.num_trials + 1,
            num_evals=search.num_evals + cost,
        )

    # With nothing fixed there are no multipliers, so the full step often needs no trial.
    is_any_fixed = vectors.any_true([~is_free for is_free in state.free])
    full_step_serves = ~path.is_blocked | is_negligible | needs_multipliers_only
    init_state = _SearchState(
        length=system.space.scalar(1),
        gradient=state.gradient,
        decrease=state.decrease,
        has_wrong_sign=vectors.full_like(state.free, False),
        is_accepted=full_step_serves & ~is_any_fixed,
        num_trials=as_int32(0),
        num_evals=as_int32(0),
    )
    return while_loop(cond_fun, body_fun, init_state, point)


def _follow_path(
    box: Box, x: Vector, path: _Path, length: Array, projects: Array
) -> tuple[Vector, Vector]:
    """Returns the step at α = `length`, and a mask of the variables that a bound has stopped.

    Those variables are put exactly on their bounds. If `projects` is false, none is stopped.
    """
    breakpoints = box.breakpoints(x, path.start, path.direction)
    is_stopped = [projects & (block <= length.astype(block.dtype)) for block in breakpoints]

    on_line = vectors.add(path.start, vectors.scale(length, path.direction))
    on_bounds = box.step_to_bounds(x, path.direction)
    return list(map(where, is_stopped, on_bounds, on_line)), is_stopped


def _dense_model_of_step(system: NewtonSystem, step: Vector, decrease: Array) -> _DenseModel:
    """Returns a model of n directions, of which the first is `step` and the others are unused."""
    size = system.space.layout.real_size
    is_first = jnp.arange(size) == 0
    rows = where(is_first[:, None], stacks.ravel(step)[None], 0)
    # As in `QuadraticModel.from_step`, the floor prevents 0 / 0.
    curvature = jnp.maximum(2 * decrease, jnp.finfo(decrease.dtype).tiny)
    return _DenseModel(
        directions=stacks.unravel_rows_like(step, rows),
        slopes=where(is_first, -curvature, 0),
        curvatures=jnp.full(size, curvature),
    )
