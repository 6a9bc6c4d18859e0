"""The optimality check, which decides whether an iterate x is a minimum of the objective f.

A small gradient g does not show a minimum: along a direction of low curvature, f may still decrease
a long way. So `check_optimality` takes one iteration of Newton's method, in five steps.

1. Estimate the noise in the computed values of f (`noise.py`).
2. Solve H s = -g, where H is the Hessian (`newton_solvers.py`). The *predicted decrease* of the
   step s is g·H⁻¹g / 2, which is half the squared Newton decrement.
3. Try that step, with damping if it fails (`probes.py`).
4. Search along the rays on which a quadratic model can mislead (`probes.py`).
5. If H is singular or nearly so, ask whether rounding hides a lower point (`collinearity.py`).

x is a minimum if the system was solved, the predicted decrease is at most `NOISE_MULTIPLE` (4)
times the noise, neither search found a lower value, the noise itself is acceptably small, and
step 5 raised no doubt. A value that is zero but for the last digits of x may have a larger
predicted decrease: itself.
`monitor.py` turns the result into a status, and `docs/stopping.md` describes it for users.

The noise has two parts. `noise.value` is the error in a difference of two computed values.
`noise.from_rounding_x` is the increase in f from rounding a minimiser: |s·Hs| for a random s with
|sᵢ| ≈ eps |xᵢ|, which is of the order of eps² x·Hx.

`quick_test.py` holds a cheaper test, which comes first and spares most solves the check.

A `Vector` is a list of real arrays, called blocks. A `Point` holds x with its value and gradient.
A geometry is the feasible set, which is a `Box` if there are bounds. `space.eps` is the machine
epsilon of x, and `space.value_eps` is that of the values of f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.active_set import find_inactive, inward_ray, solve_with_bounds
from jaxcg.convergence.collinearity import detect_lost_precision
from jaxcg.convergence.newton_solvers import solve_newton_system
from jaxcg.convergence.newton_system import (
    NOISE_MULTIPLE,
    NewtonSolverKind,
    NewtonSystem,
    QuadraticModel,
)
from jaxcg.convergence.noise import Evaluate, Noise, estimate_noise, value_ulp
from jaxcg.convergence.probes import (
    CheckContext,
    ProbeState,
    probe_directions,
    try_damped_newton_step,
)
from jaxcg.convergence.stopping_tests import Progress
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.geometry.box import Box
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import power_of_two, tree_where, where
from jaxcg.vectors.stacks import Matvec

# A success may leave the value uncertain by this fraction of itself, plus this fraction of its
# decrease since the start. Both were tuned with `python -m benchmarks.fits` and on Gaussian
# processes.
_VALUE_RTOL = 2e-3
_TOTAL_DECREASE_RTOL = 1e-5
# The rounding error of a long sum is up to this many units in its last place. It was tuned with
# `python -m benchmarks.fits`.
_LONG_SUM_ULPS = 100
# A finite difference of the gradient aims for an s·Hs of at least this many times the noise.
_DIFFERENCE_SIGNAL_TO_NOISE = 100
# Even in float64, exp(-x) underflows before x reaches 1000. Its Newton step is always 1, so a
# variable that diverges in this way has |step| ≥ |x| / 1000.
_MAX_EXPONENT = 1000


class CheckInputs(NamedTuple):
    """The arguments of the optimality check.

    Attributes:
        objective: The objective f.
        geometry: All of space, or a box. The caller puts a manifold into local coordinates.
        point: The iterate x.
        progress: The solver's record, from which the check takes the value and size of the start.
        preconditioner: The solver's approximation of H⁻¹.
        max_evals: The limit on evaluations and Hessian-vector products together. It is zero for a
            solve in a `vmap` that has not asked for the check.
        max_cg_iters: The limit on the products of linear CG, if no dense solver can follow it.
        newton_solver: How to solve the Newton system.
        tests_collinearity: Whether to take step 5. A solver that has a Jacobian does that better.
        compact_blocks: The indices of the blocks of x that lie on compact manifolds.
    """

    objective: ScalarObjective
    geometry: AbstractGeometry
    point: Point
    progress: Progress
    preconditioner: Matvec
    max_evals: Array
    max_cg_iters: Array
    newton_solver: NewtonSolverKind
    tests_collinearity: bool = True
    compact_blocks: tuple[int, ...] = ()


class CheckResult(NamedTuple):
    """The conclusions of the optimality check.

    Attributes:
        point: The iterate x, with its value and gradient evaluated again.
        better_point: The point to move to, if `value_decreased` or `slopes_show_decrease`.
        value_decreased: Whether the value there is lower by more than noise.
        slopes_show_decrease: Whether the slopes along the Newton step imply a decrease, which may
            be too small to see in the value.
        model_is_accurate: Whether `better_point` is the undamped Newton step, and that step removed
            most of the slope. Another Newton step is then likely to help too.
        system_solved: Whether the Newton system was solved.
        is_minimum: Whether x is a minimum to within the noise, and the noise is acceptable.
        diverges: Whether no decrease is left only because f approaches an asymptote. This takes
            precedence over `is_minimum`.
        is_noisy: Whether the noise is well above ordinary rounding error.
        too_noisy: Whether the noise at x, as step 1 estimates it, rules out any success.
        num_evals: The number of evaluations and Hessian-vector products.
        lacks_precision: Whether the solve can go no further, and step 5 says that rounding error
            may hide a lower point.
    """

    point: Point
    better_point: Point
    value_decreased: Array
    slopes_show_decrease: Array
    model_is_accurate: Array
    system_solved: Array
    is_minimum: Array
    diverges: Array
    is_noisy: Array
    too_noisy: Array
    num_evals: Array
    lacks_precision: Array | np.bool_ = np.False_


def check_optimality(inputs: CheckInputs) -> CheckResult:
    """Tests whether `inputs.point` is a minimum, and returns a better point if it finds one."""
    geometry = inputs.geometry
    space = geometry.space
    progress = inputs.progress
    evaluate = make_evaluate(inputs.objective, space)
    x_size = typical_x_size(inputs.point, progress)

    # 1. Estimate the noise. `estimate_noise` selects between the iterate and points from
    # `evaluate`, so the fields that those lack are dropped.
    iterate = inputs.point._replace(is_stale=None, gradient_norm=None, x_norm=None)
    point, noise, num_evals = estimate_noise(evaluate, geometry, iterate, inputs.max_evals)

    # An observed decrease is real if it exceeds this margin, 2 × noise. A true decrease of over
    # 4 × noise, the least that is not negligible, still does so after noise has been subtracted.
    margin = NOISE_MULTIPLE / 2 * noise.value
    context = CheckContext(evaluate=evaluate, geometry=geometry, point=point, margin=margin)
    max_uncertainty = find_max_uncertainty(space, point, noise, progress, x_size)

    # 2. Solve the Newton system.
    system = build_newton_system(inputs, point, noise, x_size)
    if isinstance(geometry, Box):
        assert noise.gradient is not None  # It is estimated whenever there are bounds.
        system = system._replace(inactive=find_inactive(geometry, point, noise.gradient))
        if inputs.newton_solver is NewtonSolverKind.CG:
            # Every solve and every search then shares the arrays of one linearisation.
            system = system._replace(hessian=system.hessian.linearize())
        model, newton_step = solve_with_bounds(geometry, system, inputs.max_evals - num_evals)
    else:
        if inputs.newton_solver is NewtonSolverKind.CG:
            # An early stop cannot confirm a minimum. So CG runs to its end at a stall, and after a
            # check that found no decrease.
            is_in_doubt = progress.is_stalled | (progress.check_threshold < space.max_float)
            system = system._replace(may_stop_early=~is_in_doubt)
        model = solve_newton_system(system, inputs.max_evals - num_evals)
        newton_step = model.newton_step()
    predicted_decrease = model.predicted_decrease * system.value_scale
    num_evals += model.num_evals

    # 3. Try the Newton step. These steps s are longer than those of step 1, and may show more
    # noise: `trial.noise` is the most by which f(x + s) - f(x) lay outside [g(x)·s, g(x + s)·s].
    trial = try_damped_newton_step(context, model, inputs.max_evals - num_evals)
    step_decreased = trial.value_decreased(margin)
    noise_level = jnp.maximum(noise.value, trial.noise)
    if inputs.newton_solver is not NewtonSolverKind.DENSE:
        # A negligible decrease that comes as predicted confirms the model. It is not worth the many
        # products of another check.
        largest_decrease = jnp.maximum(predicted_decrease, -trial.segment.value_change)
        is_as_predicted = model.is_solved & trial.model_is_accurate
        step_decreased &= ~(is_as_predicted & (largest_decrease <= NOISE_MULTIPLE * noise.value))
    num_evals += trial.num_evals

    # 4. Probe the rays. That is needless after a decrease. It is also useless if the trials were
    # very noisy, since a lower value would then be chance.
    skips_probes = step_decreased | (trial.noise > max_uncertainty)
    probe = _probe_doubtful_rays(
        context,
        system,
        model,
        trial.point,
        outward_ray=find_outward_ray(system, newton_step, trial.point, progress),
        total_decrease=progress.start_value - point.value,
        x_size=x_size,
        max_evals=where(skips_probes, 0, inputs.max_evals - num_evals),
        compact_blocks=inputs.compact_blocks,
    )
    probe_decreased = probe.lowest_value < point.value
    num_evals += probe.num_evals

    value_decreased = step_decreased | probe_decreased
    negligible_decrease = NOISE_MULTIPLE * noise_level + noise.from_rounding_x
    is_zero = _is_minimum_of_zero(space, point, noise, predicted_decrease, negligible_decrease)
    is_negligible = (predicted_decrease <= negligible_decrease) | is_zero
    no_decrease_left = model.is_solved & ~value_decreased & is_negligible

    # A solve that starts near a minimum of zero has no decrease to measure its uncertainty against.
    is_step_short = space.max_norm(newton_step) <= space.eps ** (3 / 4) * progress.start_x_norm
    uncertainty = jnp.maximum(noise_level, predicted_decrease)
    is_certain_enough = (uncertainty <= max_uncertainty) | (is_zero & is_step_short)
    seems_minimum = no_decrease_left & is_certain_enough

    # 5. Ask whether the null directions are only redundant parameters.
    lacks_precision: Array | np.bool_ = np.False_
    if model.conditioning is not None and inputs.tests_collinearity:
        lacks_precision, num_samples = detect_lost_precision(
            context,
            model.conditioning,
            noise,
            value_scale=system.value_scale,
            total_decrease=progress.start_value - point.value,
            uncertainty=uncertainty,
            max_uncertainty=_VALUE_RTOL * jnp.abs(point.value),
            max_evals=where(seems_minimum & ~probe.diverges, inputs.max_evals - num_evals, 0),
        )
        # Graded curvatures, which need no evaluation, also explain a solve that is stuck.
        lacks_precision &= seems_minimum | (progress.is_stalled & ~value_decreased)
        num_evals += num_samples

    # A search that `max_evals` cut short, or left out, proves nothing.
    is_complete = num_evals < inputs.max_evals

    # The model of a value that has underflowed means nothing, so the probes alone decide. At a
    # minimum of zero, a slope that vanishes along a ray is that of rounding, and no asymptote.
    has_underflowed = jnp.abs(point.value) <= value_ulp(space, 0 * point.value)
    may_diverge = (no_decrease_left & ~is_zero) | (has_underflowed & ~value_decreased)

    # A step that only the slopes support must not leave the solve worse off than at its start.
    is_no_worse_than_start = trial.point.value <= progress.start_value
    return CheckResult(
        point=point,
        better_point=probe.better_point,
        value_decreased=value_decreased,
        slopes_show_decrease=trial.slopes_show_decrease(margin) & is_no_worse_than_start,
        model_is_accurate=trial.model_is_accurate & ~probe_decreased,
        system_solved=model.is_solved,
        is_minimum=seems_minimum & is_complete & ~lacks_precision,
        diverges=may_diverge & probe.diverges,
        is_noisy=noise_level > find_ordinary_rounding_error(space, point, noise, progress),
        too_noisy=noise.value > max_uncertainty,
        num_evals=num_evals,
        lacks_precision=lacks_precision,
    )


def typical_x_size(point: Point, progress: Progress) -> Array:
    """Returns a positive size for x. The start gives one to an x that has converged to zero."""
    x_size = jnp.maximum(point.x_norm, progress.start_x_norm)
    return where(x_size > 0, x_size, 1)


def make_evaluate(objective: ScalarObjective, space: Space) -> Evaluate:
    """Returns a function from x to the `Point` at x."""

    # The check calls this from several loops. With `jit`, the objective is traced only once. x is
    # attached outside the `jit`, since the caller already has it.
    @jax.jit
    def evaluate_without_x(x: Vector) -> Point:
        (value, aux), gradient = objective.value_and_grad(space.layout.to_tree(x))
        return Point(
            x=[],
            value=value.astype(space.dtype),
            gradient=space.layout.gradient_to_blocks(gradient),
            aux=aux,
            is_stale=None,
        )

    return lambda x: evaluate_without_x(x)._replace(x=x)


def find_max_uncertainty(
    space: Space, point: Point, noise: Noise, progress: Progress, x_size: Array
) -> Array:
    """Returns the largest noise, or predicted decrease, that a success may have.

    Without this limit, any point of a sufficiently noisy objective would pass as a minimum.
    """
    magnitude = jnp.abs(point.value)
    total_decrease = progress.start_value - point.value
    relative_limit = (
        _VALUE_RTOL * magnitude
        + _TOTAL_DECREASE_RTOL * total_decrease
        + NOISE_MULTIPLE * value_ulp(space, magnitude)
    )

    # A solve that starts near a minimum of zero cannot meet that limit, since its value and its
    # decrease both come from rounding x. So a second limit allows for that rounding error.
    # The error grows as x², and is scaled back to the size of the start. Otherwise a solve could
    # succeed by going so far along a narrow valley that every value is only rounding error.
    rounding_at_start = noise.from_rounding_x * (progress.start_x_norm / x_size) ** 2
    # This limit is negative, and so has no effect, unless |f| is as small as that error.
    near_zero_limit = NOISE_MULTIPLE * rounding_at_start - magnitude
    return jnp.maximum(relative_limit, near_zero_limit)


def _is_minimum_of_zero(
    space: Space, point: Point, noise: Noise, predicted_decrease: Array, negligible_decrease: Array
) -> Array:
    """Returns whether the model's minimum is zero, and only the last digits of x keep f above it.

    A sum of one-sided squares, such as the energy of spheres that overlap, is zero on a whole
    region. At its edge, the Newton step removes the terms that are left, but switches on others
    that the model cannot see, and shorter steps are lost to rounding. So the predicted decrease
    stays equal to the value, and may be several times `noise.from_rounding_x`.
    """
    predicts_zero = jnp.abs(point.value - predicted_decrease) <= negligible_decrease
    # The value grows as the square of the error in x, so this allows a quarter of its digits.
    is_rounding_error = jnp.abs(point.value) < noise.from_rounding_x * space.eps**-0.5
    return predicts_zero & is_rounding_error


def find_ordinary_rounding_error(
    space: Space, point: Point, noise: Noise, progress: Progress
) -> Array:
    """Returns the most noise that rounding alone explains. More is reported to the user."""
    summation_error = _LONG_SUM_ULPS * (value_ulp(space, point.value) + noise.from_rounding_x)
    # Terms as large as the value at the start may cancel in the value at x.
    cancellation_error = NOISE_MULTIPLE * space.value_eps * jnp.abs(progress.start_value)
    return summation_error + cancellation_error


def build_newton_system(
    inputs: CheckInputs, point: Point, noise: Noise, x_size: Array
) -> NewtonSystem:
    """Returns the Newton system at `point`, in which every variable is free."""
    geometry = inputs.geometry
    eps = geometry.space.eps

    # The system is divided by the size of f, so that its inner products stay within range.
    # The last two terms give a size to an f that vanishes at the minimum. One is eps x·Hx, the
    # rounding error of a quadratic's terms. The other is what is left of a sum of squares once its
    # residuals have shrunk by eps.
    value_size = (
        jnp.abs(point.value)
        + noise.from_rounding_x / eps
        + eps**2 * jnp.abs(inputs.progress.start_value)
    )
    value_scale = power_of_two(where(value_size > 0, value_size, 1))

    # A finite difference chooses its step s to reach a target s·Hs, clear of rounding and of noise.
    # A step of k units in the last place of x has s·Hs = k² from_rounding_x, and rounding x + s
    # changes it by one part in k. Here k = eps^(-1/4), which is 8192 in float64.
    clear_of_rounding = noise.from_rounding_x * eps**-0.5
    clear_of_noise = _DIFFERENCE_SIGNAL_TO_NOISE * noise.value
    target_s_hs = clear_of_rounding + clear_of_noise

    return NewtonSystem(
        hessian=make_hessian_operator(inputs.objective, geometry, point),
        preconditioner=inputs.preconditioner,
        inactive=None,
        variable_sizes=[_variable_sizes(block, x_size, eps) for block in vectors.upcast(point.x)],
        value_scale=value_scale,
        noise=noise.value / value_scale,
        difference_curvature=target_s_hs,
        max_cg_iters=inputs.max_cg_iters,
        solver_kind=inputs.newton_solver,
    )


def _variable_sizes(block: Array, x_size: Array, eps: float) -> Array:
    """Returns a positive typical magnitude for each variable in a block of x.

    A variable that is exactly zero says nothing of its scale, and takes the size of the whole x.
    Any other takes its own magnitude, above a floor whose exponent is empirical.
    """
    x_size = x_size.astype(block.dtype)
    return where(block == 0, x_size, jnp.maximum(jnp.abs(block), eps**1.5 * x_size))


def find_outward_ray(
    system: NewtonSystem, newton_step: Vector, trial: Point, progress: Progress
) -> Vector:
    """Returns the direction in which the parameters may be diverging, or zero if there is none."""
    point = system.hessian.point
    has_vanished = _has_vanished(system.space, point.value, progress.start_value - point.value)
    # Parameters that have made the value vanish by diverging did so roughly along x itself.
    return tree_where(
        has_vanished, vectors.upcast(point.x), _divergence_ray(system, newton_step, trial)
    )


def _has_vanished(space: Space, value: Array, total_decrease: Array) -> Array:
    """Returns whether the value is below the rounding error of its decrease since the start.

    That happens in a logistic regression on separable data, and the value's noise vanishes with it.
    """
    return jnp.abs(value) < space.eps * total_decrease


def _divergence_ray(system: NewtonSystem, newton_step: Vector, trial: Point) -> Vector:
    """Returns the Newton step, lengthened, in only those variables that may be diverging.

    Near a minimum, the Newton step is tiny and removes nearly all of the gradient. On an asymptote
    such as exp(-x), it stays long and leaves 1/e of the gradient, however small the decrease is.

    Args:
        system: The Newton system at x.
        newton_step: The undamped step.
        trial: The last point that `try_damped_newton_step` tried. If its step was damped, more of
            the gradient is left, and so more variables are probed.
    """
    min_relative_step = 1 / _MAX_EXPONENT
    blocks = zip(
        newton_step,
        system.variable_sizes,
        system.hessian.point.gradient,
        trial.gradient,
        strict=True,
    )
    may_diverge = []
    for step, size, old_gradient, new_gradient in blocks:
        is_step_long = jnp.abs(step) > min_relative_step * size
        # An eighth is safely below 1/e.
        gradient_persists = 8 * jnp.abs(new_gradient) >= jnp.abs(old_gradient)
        may_diverge.append(is_step_long & gradient_persists)

    # At `_MAX_EXPONENT` Newton steps, the ray spans the whole range of an exponential.
    return vectors.mask(may_diverge, [block / min_relative_step for block in newton_step])


def _probe_doubtful_rays(
    context: CheckContext,
    system: NewtonSystem,
    model: QuadraticModel,
    trial: Point,
    *,
    outward_ray: Vector,
    total_decrease: Array,
    x_size: Array,
    max_evals: Array,
    compact_blocks: tuple[int, ...],
) -> ProbeState:
    """Searches along the rays on which the quadratic model may hide a decrease or an asymptote.

    They are the direction in which the parameters may be diverging, a direction of negative or zero
    curvature, and, if there are bounds, a direction that leaves them. Any of them may be zero.

    Each ray is searched both ways for a lower point. Any ray sets `diverges` if f looks like
    exp(-t) along it: f never rises going forward, its slope decays to almost nothing, and it does
    rise going backward. A redundant parameter, along which f is constant both ways, does not.
    """
    geometry = context.geometry
    point = context.point
    eps = geometry.space.eps

    # Only an increase of over `max_increase` counts as a rise. The margin shrinks to nothing with a
    # vanishing value, so it gets a floor: the rounding error of a value at that threshold.
    margin_floor = eps**2 * total_decrease
    has_vanished = _has_vanished(geometry.space, point.value, total_decrease)
    max_increase = jnp.maximum(context.margin, where(has_vanished, margin_floor, 0))

    rays = [outward_ray, model.min_curvature_ray]
    if isinstance(geometry, Box):
        rays.append(inward_ray(geometry, system))

    return probe_directions(
        context,
        rays,
        system.variable_sizes,
        x_size,
        max_increase,
        max_evals,
        otherwise=trial,
        compact_blocks=compact_blocks,
    )
