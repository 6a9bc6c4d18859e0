"""The two searches with which the optimality check looks for a point lower than x.

The check (`check.py`) builds a quadratic model of the objective f at x. These searches test that
model against f itself.

- `try_damped_newton_step` tries the Newton step, and shortens it until f decreases or the predicted
  decrease is too small to observe.
- `probe_directions` searches along rays on which a quadratic model can mislead: at a saddle point,
  on a plateau, or where f approaches an asymptote. If it sees an asymptote but no lower point, it
  reports that there is no minimum.

Values are noisy, so both searches test a decrease against the gradient g. A damped step must match
its slopes, and a step along a ray must not far exceed their size. A `Segment` describes a step s
from x. It holds the `value_change`, the `start_slope` g(x)·s and the `end_slope` g(x + s)·s, all
negative on the way downhill. Its `curvature` is the end slope minus the start slope. Its
`model_error` is the distance between the value change and the mean of the slopes, which is zero for
a quadratic.

A step along a ray is *flat* if f has not risen there by more than `max_increase`, even if it has
fallen steeply. Any other step is *uphill*, as is one that is not finite, or that a bound cut short
with no decrease.

A `Vector` is a list of real arrays, called blocks. A geometry is the feasible set, and
`retract(x, t, s)` is x + t s, projected onto any bounds. `safe_divide` gives 0 for a zero divisor.
`while_loop(cond, body, init, like)` is `lax.while_loop`. Under `shard_map`, it also marks the state
as differing between devices wherever `like` does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.newton_system import QuadraticModel
from jaxcg.convergence.noise import Evaluate, Segment, measure_segment
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, tree_where, where

# Each damped step is this many times shorter than the last. 4²⁸ spans the digits of float64.
_SHRINK_FACTOR = 4
_MAX_DAMPED_TRIALS = 28
# The model error that is allowed, as a fraction of the decrease. A Newton step on an exponential or
# a quartic has a model error of 8% of its decrease, and must pass.
_MODEL_ERROR_RTOL = 1 / 8
# A damped step must decrease the value by this many margins, 1 / `_MODEL_ERROR_RTOL`. With less,
# the margin would be most of the allowed model error, and could hide a wrong gradient. The undamped
# step needs only one margin, since the check must notice the smallest decrease that is real.
_DAMPED_DECREASE_MARGINS = 8

# Each step along a ray is this many times the last. 8²⁸ more than spans the digits of float64.
_GROWTH_FACTOR = 8
_MAX_PROBE_STEPS = 28
# The first step along a ray changes no variable by more than this fraction of its size.
_FIRST_STEP_FRACTION = 1 / 16
# The steps grow until they are this many times the size of x.
_LAST_STEP_MULTIPLE = 16
# Towards an asymptote, the slope at the last step is far below this fraction of the steepest slope
# on the ray, which may lie behind x. A slope that is only rounding error does not decay so.
_SLOPE_DECAY = 1e-6
# Bisection ends when the ends of the bracket are within this fraction of each other.
_BRACKET_RTOL = 1 / 16


class CheckContext(NamedTuple):
    """What both searches need to know about the problem.

    Attributes:
        evaluate: The function that evaluates f and g at an x.
        geometry: The feasible set.
        point: The point x from which every step starts, with its value and gradient.
        margin: The largest difference between two values that is attributed to noise.
    """

    evaluate: Evaluate
    geometry: AbstractGeometry
    point: Point
    margin: Array


class DampedStep(NamedTuple):
    """The last trial of `try_damped_newton_step`, which is also the state of its loop.

    Attributes:
        point: The trial point.
        segment: The objective between x and the trial point.
        noise: The largest error in a value that any of the trials revealed.
        next_damping: The damping for the next trial.
        num_evals: The number of trials. Only the first is the undamped Newton step.
    """

    point: Point
    segment: Segment
    noise: Array
    next_damping: Array
    num_evals: Array

    def value_decreased(self, margin: Array) -> Array:
        """Returns whether the value decreased beyond noise, and by as much as the slopes predict.

        If the gradient is right, any step that is short enough agrees with its slopes.
        """
        value_change = self.segment.value_change
        is_undamped = self.num_evals == 1
        min_decrease = margin * where(is_undamped, jnp.ones_like(margin), _DAMPED_DECREASE_MARGINS)
        # For a decrease, this is the margin plus a fraction of |value_change|.
        max_model_error = margin - _MODEL_ERROR_RTOL * value_change
        return (value_change < -min_decrease) & (self.segment.model_error < max_model_error)

    def slopes_show_decrease(self, margin: Array) -> Array:
        """Returns whether the slopes imply a decrease, and the value agrees to within noise.

        Slopes can resolve a decrease that is far too small to see in the value.
        """
        is_downhill = self.segment.start_slope + self.segment.end_slope < 0
        return is_downhill & (self.segment.model_error <= 2 * margin)

    @property
    def model_is_accurate(self) -> Array:
        """Whether the step was undamped, and left less than a quarter of the downhill slope."""
        # This is |end_slope| < |start_slope| / 4, and is false unless the start slope is negative.
        slope_shrank = -4 * jnp.abs(self.segment.end_slope) > self.segment.start_slope
        return (self.num_evals == 1) & slope_shrank


class ProbeState(NamedTuple):
    """The result of `probe_directions`, which is also the state of its loop over half-lines.

    Slopes here are derivatives along the ray's forward direction, on either half-line.

    Attributes:
        lowest_value: The value at x, or a lower one if a search has found a real decrease.
        better_point: The point of that decrease, or the caller's own point if there is none.
        diverges: Whether f approaches an asymptote along a ray that was searched both ways.
        far_slope: What a forward search hands to the backward search of the same ray. If it stayed
            flat to its end, this is its greatest slope, which on the way to an asymptote is the
            slope at the far end. If not, it is infinite, which rules out an asymptote.
        min_slope: The most negative slope on the last ray, among points where f had not increased.
        num_half_lines: The number of half-lines visited. Each ray has two, the forward one first.
        num_evals: The number of evaluations.
    """

    lowest_value: Array
    better_point: Point
    diverges: Array
    far_slope: Array
    min_slope: Array
    num_half_lines: Array
    num_evals: Array


def try_damped_newton_step(
    context: CheckContext, model: QuadraticModel, max_evals: Array
) -> DampedStep:
    """Tries the model's Newton step, and then steps with more and more damping.

    The damping is added to every curvature of the model, as in the Levenberg-Marquardt method. So
    it first shortens the step along the directions of least curvature.

    Returns:
        The last trial. It decreased the value, was too short to show a decrease, or used the last
        evaluation. If `max_evals` is zero, its point is meaningless, and shows no decrease.
    """
    margin = context.margin
    max_trials = jnp.minimum(max_evals, _MAX_DAMPED_TRIALS)

    def cond_fun(state: DampedStep) -> Array:
        # A Newton step decreases the value by |slope| / 2, so a slope of 4 margins predicts a
        # decrease of 2. Noise could hide that, so there is no use in trying a shorter step. A
        # damped step as short as this is too short for `value_decreased`, but its slopes may count.
        is_too_short = (state.num_evals > 0) & (jnp.abs(state.segment.start_slope) <= 4 * margin)
        return ~state.value_decreased(margin) & ~is_too_short & (state.num_evals < max_trials)

    # The first trial overwrites these vectors. If they did not depend on the model, XLA would
    # allocate them before it solves for the model, which is when the check needs the most memory.
    unused = stacks.get_row(model.directions, as_int32(0))
    placeholder = jax.tree.map(jnp.zeros_like, context.point)._replace(
        x=vectors.round_like(unused, context.point.x), gradient=unused
    )

    zero = jnp.zeros_like(margin)
    init_state = DampedStep(
        point=placeholder,
        segment=Segment(value_change=zero, start_slope=zero, end_slope=zero),
        noise=zero,
        next_damping=zero,
        num_evals=as_int32(0),
    )
    body_fun = functools.partial(_take_damped_trial, context, model)
    return while_loop(cond_fun, body_fun, init_state, context.point)


def probe_directions(
    context: CheckContext,
    rays: list[Vector],
    variable_sizes: Vector,
    x_size: Array,
    max_increase: Array,
    max_evals: Array,
    otherwise: Point,
    compact_blocks: tuple[int, ...] = (),
) -> ProbeState:
    """Searches forward and backward along each ray, until one search finds a lower point.

    A ray shows that the parameters diverge if f looks like exp(-t) along it. That is, f never
    increases going forward, its slope decays to almost nothing, and some step backward is
    uphill. A redundant parameter with no bound fails the last condition, as f is constant along it.

    Args:
        context: The objective and the point x.
        rays: The directions. A zero ray costs nothing.
            The check passes one in which the parameters may be diverging, one of negative or zero
            curvature, and one that leaves the bounds. A ray's length is a step worth trying: for
            negative curvature, one at which the model predicts a decrease well above the noise.
        variable_sizes: A positive typical magnitude for each variable.
        x_size: A typical max-norm of x.
        max_increase: The largest increase of f that still counts as flat.
        max_evals: The number of evaluations that all the searches may take.
        otherwise: The `better_point` to return if no search finds one. The searches overwrite it,
            so that only one such point is in memory.
        compact_blocks: The indices of the blocks of x that lie on compact manifolds.
    """
    num_half_lines = 2 * len(rays)
    ranges = [_step_range(context.geometry.space, ray, variable_sizes, x_size) for ray in rays]
    min_steps, max_steps, growth_rates = map(jnp.stack, zip(*ranges, strict=True))

    def cond_fun(state: ProbeState) -> Array:
        has_no_decrease = state.lowest_value == context.point.value
        return (state.num_half_lines < num_half_lines) & has_no_decrease & (max_evals > 0)

    def body_fun(state: ProbeState) -> ProbeState:
        # Ray k has the half-lines 2k, forward, and 2k + 1, backward.
        index = state.num_half_lines >> 1
        min_step, max_step, growth = stacks.get_row([min_steps, max_steps, growth_rates], index)
        line = _HalfLine(
            rays=rays,
            ray_index=index,
            is_backward=(state.num_half_lines & 1) == 1,
            min_step=min_step,
            max_step=max_step,
            noise_growth=growth,
        )
        searched = _search_half_line(context, line, max_increase, max_evals, state)
        if not compact_blocks:
            return searched
        can_diverge = _moves_noncompact_blocks(context.geometry.space, line, compact_blocks)
        return searched._replace(diverges=where(can_diverge, searched.diverges, state.diverges))

    zero = jnp.zeros_like(max_increase)
    init_state = ProbeState(
        lowest_value=context.point.value,
        better_point=otherwise,
        diverges=jnp.asarray(False),
        far_slope=zero,
        min_slope=zero,
        num_half_lines=as_int32(0),
        num_evals=as_int32(0),
    )
    return while_loop(cond_fun, body_fun, init_state, context.point)


def _take_damped_trial(
    context: CheckContext, model: QuadraticModel, state: DampedStep
) -> DampedStep:
    """Evaluates the step with the damping `state.next_damping`, and chooses the next damping."""
    x = context.point.x
    damping = state.next_damping
    coefficients = model.damped_coefficients(damping)
    step = stacks.combine_rows(coefficients, model.directions)

    # The first trial may land on a bound. Later ones stop short of it, because the slope on a bound
    # may be infinite, as that of x log x is. If its flag is true, `shrink_toward` moves each bound
    # 1/16 of the way to x.
    feasible_set = context.geometry.shrink_toward(x, state.num_evals > 0)
    step_length = jnp.zeros_like(context.margin) + 1  # A 1 with the margin's type.
    trial = context.evaluate(feasible_set.retract(x, step_length, step))
    segment = measure_segment(context.geometry, context.point, trial)

    # Where the slope is monotone, the value change lies between the two slopes. So the model error
    # is at most half of their difference, and any excess is noise. This reveals noise that varies
    # only over longer steps, as that of an adaptive integrator does.
    excess_error = segment.model_error - jnp.abs(segment.curvature) / 2
    # The rounding error of a value far uphill says nothing about the noise at x. So the step must
    # start downhill, and end with |end_slope| ≤ 2 |start_slope|.
    has_moderate_slope = jnp.abs(segment.end_slope) <= -2 * segment.start_slope
    is_near_x = has_moderate_slope & jnp.isfinite(segment.value_change)
    noise = jnp.maximum(state.noise, where(is_near_x, excess_error, 0))

    # The step's length is about proportional to 1 / (curvature + damping), where the curvature is
    # the model's mean along the step. The next damping multiplies that sum by `_SHRINK_FACTOR`.
    weights = coefficients * coefficients + jnp.finfo(coefficients.dtype).tiny
    mean_curvature = jnp.sum(weights * model.curvatures) / jnp.sum(weights)
    next_damping = _SHRINK_FACTOR * (damping + mean_curvature) - mean_curvature

    return DampedStep(
        point=trial,
        segment=segment,
        noise=noise,
        next_damping=next_damping,
        num_evals=state.num_evals + 1,
    )


class _HalfLine(NamedTuple):
    """The points `x + step * ray` or `x - step * ray`, for positive steps.

    Attributes:
        rays: The forward directions of all the rays.
        ray_index: Which of them this half-line follows.
        is_backward: Whether the half-line goes against the ray.
        min_step: The first step to try.
        max_step: The search ends when f is still flat at a step of at least this length.
        noise_growth: The factor by which the rounding error of f may grow over a step of 1.
    """

    rays: list[Vector]
    ray_index: Array
    is_backward: Array
    min_step: Array
    max_step: Array
    noise_growth: Array

    def displacement(self, signed_step: Array) -> Vector:
        """Returns `signed_step * ray`. Selecting after scaling spares a copy of the ray."""
        move = vectors.scale(signed_step, self.rays[0])
        for index, ray in enumerate(self.rays[1:], start=1):
            move = tree_where(self.ray_index == index, vectors.scale(signed_step, ray), move)
        return move


class _BracketState(NamedTuple):
    """The state of the search along one half-line.

    A step is flat or uphill by comparison with the lowest value so far. Slopes are derivatives
    along the ray's forward direction.

    Attributes:
        lowest_value: The value at x, or a lower one if there was a real decrease.
        better_point: As in `ProbeState`.
        flat_step: The longest flat step, or 0 if there is none.
        uphill_step: The shortest step that was not flat, or 0 if there is none.
        may_hide_dip: Whether f still slopes downhill at `flat_step`, with no decrease to show for
            it. A lower point may then lie between the two steps.
        max_slope: The greatest slope at any step.
        min_slope: The most negative slope at a flat step, on either half of this ray.
        num_evals: The number of steps tried.
    """

    lowest_value: Array
    better_point: Point
    flat_step: Array
    uphill_step: Array
    may_hide_dip: Array
    max_slope: Array
    min_slope: Array
    num_evals: Array


def _step_range(
    space: Space, ray: Vector, variable_sizes: Vector, x_size: Array
) -> tuple[Array, Array, Array]:
    """Returns the `min_step`, `max_step` and `noise_growth` of a `_HalfLine` along a ray."""
    # The steps run from a fraction of the variables' sizes to a multiple of the size of x. That
    # range is widened to include 1, since the ray's own length is a step worth trying.
    relative_length = space.max_norm(list(map(safe_divide, ray, variable_sizes)))
    min_step = jnp.minimum(safe_divide(_FIRST_STEP_FRACTION, relative_length), 1)
    far_step = safe_divide(_LAST_STEP_MULTIPLE * x_size, space.max_norm(ray))
    # The sign is 1, except for a zero ray, whose range is then [0, 0] and takes no evaluation.
    max_step = jnp.maximum(far_step, jnp.sign(min_step))
    # Rounding error grows with the variables. A tiny one would exaggerate that, hence the limit.
    return min_step, max_step, jnp.minimum(relative_length, 1)


def _moves_noncompact_blocks(
    space: Space, line: _HalfLine, compact_blocks: tuple[int, ...]
) -> Array:
    """Returns whether a ray moves any variable that is on no compact manifold, and so can diverge.

    A ray that is normal to a manifold has no curvature, and f changes along it only by rounding
    error. At a value of zero, that can look like an asymptote.
    """
    ray = line.displacement(space.scalar(1))
    noncompact_part = [
        jnp.zeros_like(block) if index in compact_blocks else block
        for index, block in enumerate(ray)
    ]
    return space.max_norm(noncompact_part) > space.eps**0.5 * space.max_norm(ray)


def _search_half_line(
    context: CheckContext, line: _HalfLine, max_increase: Array, max_evals: Array, probe: ProbeState
) -> ProbeState:
    """Searches one half-line, and adds what it shows to the results in `probe`."""
    max_steps = jnp.minimum(max_evals - probe.num_evals, _MAX_PROBE_STEPS)

    # A finite `far_slope` means that this ray stayed flat going forward. The test for an asymptote
    # compares that slope with the steepest one, but at x the slope may have underflowed already. So
    # the backward search bisects towards the rise of f, where the slope is large enough to see.
    seeks_slope = line.is_backward & (probe.far_slope < jnp.inf)

    def cond_fun(state: _BracketState) -> Array:
        wants_bisection = (seeks_slope | state.may_hide_dip) & (state.flat_step > 0)
        is_bracket_wide = state.uphill_step > (1 + _BRACKET_RTOL) * state.flat_step
        can_expand = (state.uphill_step == 0) & (state.flat_step < line.max_step)
        return ((wants_bisection & is_bracket_wide) | can_expand) & (state.num_evals < max_steps)

    zero = jnp.zeros_like(max_increase)
    init_state = _BracketState(
        lowest_value=probe.lowest_value,
        better_point=probe.better_point,
        flat_step=zero,
        uphill_step=zero,
        may_hide_dip=jnp.asarray(False),
        max_slope=zero - jnp.inf,
        min_slope=where(line.is_backward, probe.min_slope, 0),
        num_evals=as_int32(0),
    )
    body_fun = functools.partial(_probe_step, context, line, max_increase)
    bracket = while_loop(cond_fun, body_fun, init_state, context.point)

    # After a backward search, `probe.far_slope` is still that of the same ray's forward search.
    # `min_slope` is at most zero, so this tests |far_slope| < `_SLOPE_DECAY` |min_slope|.
    slope_decayed = jnp.abs(probe.far_slope) < -_SLOPE_DECAY * bracket.min_slope
    has_asymptote = line.is_backward & slope_decayed & (bracket.uphill_step > 0)
    stayed_flat = (bracket.uphill_step == 0) & (bracket.flat_step >= line.max_step)
    return ProbeState(
        lowest_value=bracket.lowest_value,
        better_point=bracket.better_point,
        diverges=probe.diverges | has_asymptote,
        far_slope=where(stayed_flat, bracket.max_slope, jnp.inf),
        min_slope=bracket.min_slope,
        num_half_lines=probe.num_half_lines + 1,
        num_evals=probe.num_evals + bracket.num_evals,
    )


def _probe_step(
    context: CheckContext, line: _HalfLine, max_increase: Array, state: _BracketState
) -> _BracketState:
    """Evaluates one point on the half-line, and updates the bracket.

    The step grows geometrically until f increases. After that it bisects the bracket
    `[state.flat_step, state.uphill_step]`, to look at f just before the increase.
    """
    geometry = context.geometry
    x = context.point.x

    is_bracketed = state.uphill_step > 0
    midpoint = (state.flat_step + state.uphill_step) / 2
    expanded = jnp.maximum(_GROWTH_FACTOR * state.flat_step, line.min_step)
    step = where(is_bracketed, midpoint, expanded)
    signed_step = where(line.is_backward, -step, step)

    requested_move = line.displacement(signed_step)
    trial = context.evaluate(geometry.retract(x, jnp.ones_like(step), requested_move))
    segment = measure_segment(geometry, context.point, trial)
    decrease = state.lowest_value - trial.value
    # With the margin of x itself, luck would carry redundant parameters further and further out.
    noise_factor = clip(step * line.noise_growth, 1, _GROWTH_FACTOR * _LAST_STEP_MULTIPLE)
    exceeds_noise = decrease > noise_factor * context.margin

    is_flat = (decrease >= -max_increase) & jnp.isfinite(segment.model_error)
    if geometry.is_bounded:
        # A step that a bound cut short is no evidence that f is flat.
        actual_move = vectors.displacement(x, trial.x)
        hit_bound = geometry.is_step_truncated(trial.x, actual_move, requested_move)
        is_flat &= exceeds_noise | ~hit_bound

    # A decrease far beyond what the slopes at both ends allow is rounding error.
    max_decrease = 4 * jnp.maximum(jnp.abs(segment.start_slope), jnp.abs(segment.end_slope))
    improved = is_flat & exceeds_noise & (decrease <= max_decrease)

    slope = segment.end_slope / signed_step
    may_hide_dip = (segment.end_slope < 0) & ~improved
    return _BracketState(
        lowest_value=where(improved, trial.value, state.lowest_value),
        better_point=tree_where(improved, trial, state.better_point),
        flat_step=where(is_flat, step, state.flat_step),
        uphill_step=where(is_flat, state.uphill_step, step),
        may_hide_dip=where(is_flat, may_hide_dip, state.may_hide_dip),
        max_slope=jnp.maximum(state.max_slope, slope),
        min_slope=where(is_flat, jnp.minimum(state.min_slope, slope), state.min_slope),
        num_evals=state.num_evals + 1,
    )
