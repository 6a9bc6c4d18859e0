"""A line search for a step α that meets the Wolfe conditions on φ(α) = f(x + α d):

    sufficient decrease:  φ(α) ≤ φ(0) + c1 α φ'(0)
    curvature:            φ'(α) ≥ c2 φ'(0), or in its strong form |φ'(α)| ≤ c2 |φ'(0)|

The search is a state machine on scalars, and never calls the objective. After `init`, the solver
evaluates φ and φ' at `state.step`, which is one *trial*, and passes them to `update`. That either
ends the search or sets the next step. Steps grow until a minimum is bracketed, and the bracket then
shrinks (the *zoom*), after Moré and Thuente (1994). If x has bounds, the solver clips x + α d to
them, and φ and φ' are the value and the slope along that bent path.

Near a minimum, differences of φ are lost in rounding error, here called *noise*. The search then
goes by slopes alone, with the approximate Wolfe conditions of Hager and Zhang (2005). There are two
measures of noise. `state.noise` is a generous estimate, within which values count as equal.
`conditions.max_noise` is normally far larger: only a change below it can raise that estimate.

A trial is *invalid* if its value or slope is not finite, or if it shows a *spurious* decrease: one
far larger than the slopes can explain. An invalid trial counts as a step that is too long.

Unless a source is given, the constants and the safeguards on the next step are empirical. Those at
the top and in `_propose_step` were tuned with `python -m benchmarks.cutest`, and on the six test
functions of Moré and Thuente. `select` gives the value of its first true case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.jax_compat import pytree, static
from jaxcg.linesearch.interpolation import NO_MINIMUM, Trial, fit_minima
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, safe_sqrt, select, tree_where, where

# Moré and Thuente bisect a bracket that two trials have not shrunk by this factor. They also
# extrapolate inside a bracket by at most this fraction of the way to its other end.
_SHRINK_FACTOR = 0.66
_MAX_TRIALS = 50
_MAX_ZOOMS = 20
# A trial that only repeats an end of the bracket counts as this many zooms, so three end a search.
_ZOOMS_PER_REPEAT = 7
# The mean slope between two trials is believed up to this multiple of the steeper end's slope.
_MAX_MEAN_SLOPE_RATIO = 2
# A bracket whose ends differ by more than this factor is bisected at their geometric mean.
_WIDE_BRACKET_RATIO = 10

# The next step is a position t, with 0 at the best trial and 1 at the newest. A *backtrack* has
# t < 1, and an *extrapolation* t > 1.
_MIN_POSITION = 1e-6
_MIN_BACKTRACK = 0.2  # After a step that was too long, once some trial has improved on step 0.
_MAX_BACKTRACK = 0.9
_BACKTRACK_WITHOUT_MODEL = 0.3
_MIN_FIRST_EXTRAPOLATION = 1.1  # Empirical: the first trial may grow by as little as a tenth.
_MIN_LATER_EXTRAPOLATION = 2.1  # Each advance is then at least 1.1 times the last, as in MINPACK.


@pytree
class ZoomLineSearch:
    """The settings of the line search, which users give through `jaxcg.Method`.

    Attributes:
        c1: The constant of the sufficient decrease condition.
        c2: The constant of the curvature condition.
        space: The size and the precision of the solve.
        strong: Whether the curvature condition is the strong one.
        first_step: How the solver chooses the first trial: from the curvature seen so far
            (`"auto"`), as the textbook's step of 1 (`"unit"`), or to move as far as the last step
            did (`"length"`).
        step_range: The shortest first trial and the longest step, or `None` for no such limits.
        uses_probe: Whether to place the first trial by a parabola through one extra value of φ.
    """

    c1: ArrayLike
    c2: ArrayLike
    space: Space = static()
    strong: bool = static()
    first_step: str = static()
    step_range: tuple[float, float] | None = static()
    uses_probe: bool = static()

    @property
    def longest_step(self) -> float:
        """The longest step that any search takes, chosen so that its square does not overflow."""
        return self.space.max_float**0.5 / 16

    def step_limits(self, natural_step: Array) -> tuple[Array, Array]:
        """Returns the shortest first trial and the longest step, as values of α.

        `step_range` is in textbook steps. The solver divides its gradients by a power of two near
        their size, so its d can be a multiple of the textbook's direction.

        Args:
            natural_step: The α of a textbook step of 1. It is that divisor, or 1 if a quasi-Newton
                preconditioner has absorbed the divisor.
        """
        longest_step = self.space.scalar(self.longest_step)
        if self.step_range is None:
            return self.space.scalar(0), longest_step

        min_step, max_step = (limit * natural_step for limit in self.step_range)
        return min_step, jnp.minimum(max_step, longest_step)


class WolfeConditions(NamedTuple):
    """What a step must satisfy.

    Attributes:
        value: φ(0).
        slope: φ'(0).
        c1: The constant of the sufficient decrease condition.
        c2: The constant of the curvature condition.
        strong: Whether the curvature condition also refuses a steep upward slope.
        max_step: The longest step to try.
        max_noise: The largest change of the value that may be put down to noise. If this and the
            `noise` given to `init` are both zero, the search makes no allowance for noise.
        max_value: The highest value to accept: that at the start of the whole solve, plus its
            noise. It keeps increases within the noise from adding up over many searches.
    """

    value: Array
    slope: Array
    c1: Array
    c2: Array
    strong: Array
    max_step: Array
    max_noise: Array
    max_value: Array


class LineSearchState(NamedTuple):
    """What a search carries from one call of `update` to the next.

    Attributes:
        best: The lowest trial with sufficient decrease, up to noise. At first this is step 0. Its
            slope points downhill toward a minimum.
        other: The other end of the bracket, if there is one. It may lie on either side of `best`.
        step: The step to try next.
        is_bracketed: Whether the search is confined to the steps between `best` and `other`.
        hit_nonfinite: Whether `other` is an invalid trial (not finite, or a spurious decrease).
        max_width: `_SHRINK_FACTOR` × the bracket's width before the latest trial, or zero if there
            was no bracket. The next trial must leave it narrower than this, or it is bisected.
        noise: The current estimate of the noise. Values closer than this count as equal.
        num_trials: The number of trials so far.
        num_zooms: The number of trials inside a bracket. One that learnt nothing counts as several.
        lowest_step: The valid trial with the lowest value, up to noise, with or without sufficient
            decrease. The solver falls back on it if the search fails.
        lowest_value: The value at `lowest_step`.
        avoids_bounds: Whether any trial of this search was invalid. Only the solver reads this. As
            f may be singular on a bound (like x log x at 0), it then clips the later trial points
            to bounds moved 1/16 of the way toward x. The steps α are not changed.
    """

    best: Trial
    other: Trial
    step: Array
    is_bracketed: Array
    hit_nonfinite: Array
    max_width: Array
    noise: Array
    num_trials: Array
    num_zooms: Array
    lowest_step: Array
    lowest_value: Array
    avoids_bounds: Array


class LineSearchResult(NamedTuple):
    """How a trial ended the search. At most one flag is set, and none if the search goes on.

    Attributes:
        accepted: The trial meets the Wolfe conditions, or their approximate form.
        failed: Neither other flag is set, and the trials ran out, the bracket shrank to a point,
            or φ'(0) is not negative.
        at_max_step: The objective is still decreasing at the longest step allowed.
    """

    accepted: Array
    failed: Array
    at_max_step: Array


class _TrialCase(NamedTuple):
    """How a trial compares with the best one, in the four cases of Moré and Thuente (section 4).

    If no flag is set, this is case 4 with no bracket yet. "Lower" and "higher" allow for noise.

    Attributes:
        is_too_long: Case 1. The value is not acceptable, or is higher than the best.
        has_passed_minimum: Case 2. The value is lower, and the slope has changed sign.
        is_flattening: Case 3. The value is lower, and the slope has its old sign but is gentler.
        is_steepening_in_bracket: Case 4, inside a bracket. The value is lower, and the slope has
            its old sign and is at least as steep.
    """

    is_too_long: Array
    has_passed_minimum: Array
    is_flattening: Array
    is_steepening_in_bracket: Array


def init(value: Array, slope: Array, step: Array, noise: Array) -> LineSearchState:
    """Starts a search from φ(0) = `value` and φ'(0) = `slope` < 0, which tries `step` first."""
    zero = jnp.zeros_like(value)
    false = jnp.asarray(False)
    return LineSearchState(
        best=Trial(step=zero, value=value, slope=slope),
        other=Trial(step=zero, value=zero, slope=zero),
        step=step,
        is_bracketed=false,
        hit_nonfinite=false,
        max_width=zero,
        noise=noise,
        num_trials=as_int32(0),
        num_zooms=as_int32(0),
        lowest_step=zero,
        lowest_value=value,
        avoids_bounds=false,
    )


def update(
    state: LineSearchState,
    value: Array,
    slope: Array,
    conditions: WolfeConditions,
    linear_change: Array | None = None,
) -> tuple[LineSearchState, LineSearchResult]:
    """Tests the trial at `state.step`, updates the bracket, and chooses the next step.

    Args:
        state: The search so far.
        value: φ at the trial. A value or slope that is not finite marks a step as too long.
        slope: φ' at the trial.
        conditions: What a step must satisfy.
        linear_change: The change of the value that the gradient at step 0 predicts. The default is
            α φ'(0), which is right unless the trial point was clipped to bounds.
    """
    is_finite = jnp.isfinite(value) & jnp.isfinite(slope)
    is_valid = is_finite & ~_is_spurious_decrease(state, value, slope, conditions)
    # An invalid trial gets finite placeholders, so that the arithmetic below makes no NaN.
    trial = Trial(
        step=state.step,
        value=where(is_valid, value, conditions.value),
        slope=where(is_valid, slope, 0),
    )
    if linear_change is None:
        linear_change = trial.step * conditions.slope

    state = _update_noise_and_reopen_bracket(state, trial, is_valid, conditions)
    is_value_acceptable, accepted = _test_conditions(
        trial, is_valid, conditions, linear_change, state.noise
    )

    # An objective that saturates far from x gives the same high value at any long step. Like a NaN,
    # such a plateau says only that the step is much too long.
    is_high = trial.value - conditions.value > conditions.max_noise
    is_plateau = state.is_bracketed & (trial.value == state.other.value) & is_high

    state = _record_trial(state, trial, is_valid, is_plateau)
    case = _classify_trial(state, trial, is_value_acceptable)
    step = _propose_step(state, trial, case, is_uninformative=~is_valid | is_plateau)

    new_state = _update_bracket(state, trial, case, is_valid)
    step = _safeguard_step(step, new_state, case, max_width=state.max_width)
    new_state = new_state._replace(step=jnp.minimum(step, conditions.max_step))
    return new_state, _decide_result(new_state, trial, accepted, conditions)


def _is_spurious_decrease(
    state: LineSearchState, value: Array, slope: Array, conditions: WolfeConditions
) -> Array:
    """Returns whether the value is further below the best one than the two slopes can explain.

    A long step can land where the computed value is mostly rounding error. If the decrease is real,
    a shorter step will show it. The test applies only once a trial has improved on step 0.
    """
    best = state.best
    trial_steepness = where(jnp.isfinite(slope), jnp.abs(slope), 0)
    steepest = jnp.maximum(jnp.abs(best.slope), trial_steepness)
    distance = jnp.abs(state.step - best.step)
    max_decrease = _MAX_MEAN_SLOPE_RATIO * distance * steepest + conditions.max_noise

    test_applies = (conditions.max_noise > 0) & (best.step > 0)
    return test_applies & (best.value - value > max_decrease)


def _update_noise_and_reopen_bracket(
    state: LineSearchState, trial: Trial, is_valid: Array, conditions: WolfeConditions
) -> LineSearchState:
    """Raises the estimate of the noise on seeing a small increase that the slopes cannot explain.

    Cancellation inside the objective can make its noise much larger than its last digit. Both
    factors of 4 are safety margins, so the estimate can reach 4 × `max_noise`. If the higher noise
    also explains why the bracket closed, the bracket is dropped, and steps may grow again.
    """
    best = state.best
    other = state.other

    increase = trial.value - best.value
    max_true_change = jnp.abs(trial.step - best.step) * (jnp.abs(trial.slope) + jnp.abs(best.slope))
    is_unexplained = (increase > state.noise) & (increase > 4 * max_true_change)
    is_noise = is_valid & is_unexplained & (increase <= conditions.max_noise)
    noise = where(is_noise, 4 * increase, state.noise)

    # If φ is still falling at the bracket's far end, only its value closed the bracket, and that
    # value may have been noise. After a trial has passed the minimum, `other` is the near end. The
    # slopes then enclose a minimum, whatever the noise in the values.
    falls_at_far_end = (other.step > best.step) & (other.slope < 0) & ~state.hit_nonfinite
    is_false_bracket = is_noise & falls_at_far_end & (other.value <= best.value + noise)
    return state._replace(noise=noise, is_bracketed=state.is_bracketed & ~is_false_bracket)


def _test_conditions(
    trial: Trial, is_valid: Array, conditions: WolfeConditions, linear_change: Array, noise: Array
) -> tuple[Array, Array]:
    """Returns whether a trial's value is acceptable, and whether the whole trial is.

    A value is acceptable if it shows sufficient decrease, or if noise could hide that decrease.
    """
    increase = trial.value - conditions.value
    meets_armijo = (increase <= conditions.c1 * linear_change) & (linear_change < 0)
    # A rise is forgiven only within the estimated noise. A missing decrease does less harm, so it
    # is forgiven if the largest possible noise could have hidden it.
    is_lost_in_noise = (increase <= noise) & (-linear_change <= conditions.max_noise)
    is_value_acceptable = (
        is_valid & (meets_armijo | is_lost_in_noise) & (trial.value <= conditions.max_value)
    )

    # Hager and Zhang's approximate condition, which on a parabola equals sufficient decrease.
    meets_approximate_armijo = trial.slope <= (2 * conditions.c1 - 1) * conditions.slope
    has_sufficient_decrease = meets_armijo | meets_approximate_armijo

    steepness = where(conditions.strong, jnp.abs(trial.slope), -trial.slope)
    meets_curvature = steepness <= -conditions.c2 * conditions.slope
    return is_value_acceptable, is_value_acceptable & has_sufficient_decrease & meets_curvature


def _record_trial(
    state: LineSearchState, trial: Trial, is_valid: Array, is_plateau: Array
) -> LineSearchState:
    """Counts a trial, and notes whether it is invalid or has the lowest value so far."""
    best = state.best
    other = state.other

    # Away from a plateau, an exact repeat suggests that the steps are too close to give distinct x.
    repeats_best = (trial.slope == best.slope) & (trial.value == best.value)
    repeats_other = (trial.slope == other.slope) & (trial.value == other.value) & ~is_plateau
    is_repeat = is_valid & (repeats_best | repeats_other)
    zooms = as_int32(state.is_bracketed) * as_int32(where(is_repeat, _ZOOMS_PER_REPEAT, 1))

    is_lowest = is_valid & (trial.value < state.lowest_value - state.noise)
    return state._replace(
        num_trials=state.num_trials + 1,
        num_zooms=state.num_zooms + zooms,
        lowest_step=where(is_lowest, trial.step, state.lowest_step),
        lowest_value=where(is_lowest, trial.value, state.lowest_value),
        avoids_bounds=state.avoids_bounds | ~is_valid,
    )


def _classify_trial(state: LineSearchState, trial: Trial, is_value_acceptable: Array) -> _TrialCase:
    """Compares the value and the slope of a trial with those of the best one."""
    best = state.best
    is_too_long = ~is_value_acceptable | (trial.value > best.value + state.noise)
    has_passed_minimum = ~is_too_long & ((trial.slope < 0) != (best.slope < 0))
    is_still_descending = ~is_too_long & ~has_passed_minimum
    is_flattening = is_still_descending & (jnp.abs(trial.slope) < jnp.abs(best.slope))
    return _TrialCase(
        is_too_long=is_too_long,
        has_passed_minimum=has_passed_minimum,
        is_flattening=is_flattening,
        is_steepening_in_bracket=is_still_descending & ~is_flattening & state.is_bracketed,
    )


def _propose_step(
    state: LineSearchState, trial: Trial, case: _TrialCase, is_uninformative: Array
) -> Array:
    """Proposes the next step, from models of φ fitted to two trials.

    Each candidate is a position t on the line through those two, with t = 0 at the best trial and
    t = 1 at the new one. So t < 1 goes back, and t > 1 extrapolates. The exception is a trial that
    steepens inside a bracket. The minimum is then between it (t = 0) and the other end (t = 1).

    Args:
        state: The search with the new trial counted, but with its bracket not yet updated.
        trial: The new trial.
        case: How the new trial compares with the best.
        is_uninformative: Whether the trial shows only that it is too long, so that no model fits.
    """
    best = state.best
    other = state.other
    start, end = tree_where(case.is_steepening_in_bracket, (trial, other), (best, trial))
    # `state.noise` errs on the high side, so that no good step is refused. A model that noise has
    # misled only places one trial badly, so the models trust smaller differences of the value.
    minima = fit_minima(start, end, state.noise / 16)
    cubic_beyond_trial = where(minima.cubic > 1, minima.cubic, NO_MINIMUM)
    growth = _growth_factor(state.num_trials, trial.step.dtype)
    # Multiplying a constant by `one` makes `where` return the dtype of the steps.
    one = jnp.ones_like(trial.step)

    # Until a trial improves on step 0, the scale of α is unknown, so backtracks may be very deep.
    # With no model, they deepen from trial to trial.
    is_best_at_zero = best.step == 0
    without_model = where(is_best_at_zero, 0.5 / growth, _BACKTRACK_WITHOUT_MODEL)

    # Case 1: Moré and Thuente's blend of the cubic and the parabola, or the power model's minimum
    # if that is nearer. The floor keeps one huge value from putting the step on top of the best.
    blend = jnp.minimum(minima.cubic, (minima.cubic + minima.parabola) / 2)
    min_backtrack = where(is_best_at_zero, _MIN_POSITION * one, _MIN_BACKTRACK)
    backtrack = clip(jnp.minimum(blend, minima.power), min_backtrack, _MAX_BACKTRACK)

    # Case 2: the minimum is between the best trial and the new one.
    between_trials = clip(jnp.minimum(minima.cubic, minima.secant), _MIN_POSITION, 1)

    # Case 3, in a bracket: extrapolate, but only part of the way to the other end.
    other_position = safe_divide(other.step - best.step, trial.step - best.step, 1)
    max_position = 1 + _SHRINK_FACTOR * (other_position - 1)
    within_bracket = jnp.minimum(jnp.minimum(cubic_beyond_trial, minima.secant), max_position)

    # Case 3, with no bracket: take the further of two estimates, in order to get past the minimum.
    cubic_or_growth = where(cubic_beyond_trial < NO_MINIMUM, cubic_beyond_trial, growth)
    min_extrapolation = where(
        state.num_trials > 1, _MIN_LATER_EXTRAPOLATION * one, _MIN_FIRST_EXTRAPOLATION
    )
    extrapolation = clip(jnp.maximum(minima.secant, cubic_or_growth), min_extrapolation, 4 * growth)

    # Case 4, in a bracket: take the cubic's minimum if there is a usable one, or else bisect.
    is_cubic_unusable = state.hit_nonfinite | (minima.cubic >= 1)
    toward_other = where(is_cubic_unusable, 0.5, minima.cubic)

    position = select(
        (is_uninformative, without_model),
        (case.is_too_long, backtrack),  # Case 1.
        (case.has_passed_minimum, between_trials),  # Case 2.
        (case.is_steepening_in_bracket, toward_other),  # Case 4, in a bracket.
        (state.is_bracketed, within_bracket),  # Case 3, the only one left in a bracket.
        (case.is_flattening, extrapolation),  # Case 3, with no bracket.
        otherwise=growth,  # Case 4, with no bracket.
    )
    return start.step + position * (end.step - start.step)


def _growth_factor(num_trials: Array, dtype: jnp.dtype) -> Array:
    """Returns the factor by which to extend a step: 5, 5, 10, 20, 80, 320, ... for each trial.

    After k earlier trials, up to 10, it is 5 × 2^⌊k² / 4⌋. So any scale is a few trials away.
    """
    k = clip(num_trials - 1, 0, 10)
    exponent = (k * k) >> 2
    return 5 * (1 << exponent).astype(dtype)


def _update_bracket(
    state: LineSearchState, trial: Trial, case: _TrialCase, is_valid: Array
) -> LineSearchState:
    """Makes the trial one end of the bracket, and keeps the old end that encloses a minimum."""
    other = tree_where(case.has_passed_minimum, state.best, state.other)
    has_new_other = case.is_too_long | case.has_passed_minimum
    old_width = where(state.is_bracketed, jnp.abs(state.other.step - state.best.step), 0)
    return state._replace(
        best=tree_where(case.is_too_long, state.best, trial),
        other=tree_where(case.is_too_long, trial, other),
        is_bracketed=state.is_bracketed | case.is_too_long | case.has_passed_minimum,
        hit_nonfinite=where(has_new_other, ~is_valid, state.hit_nonfinite),
        max_width=_SHRINK_FACTOR * old_width,
    )


def _safeguard_step(
    step: Array, state: LineSearchState, case: _TrialCase, max_width: Array
) -> Array:
    """Replaces a proposed step by the middle of the bracket where the models make poor progress.

    Args:
        step: The proposed step.
        state: The search, with its bracket updated.
        case: How the new trial compared with the best one before it.
        max_width: `_SHRINK_FACTOR` × the bracket's width two trials ago, or zero for no limit.
    """
    lower = jnp.minimum(state.best.step, state.other.step)
    upper = jnp.maximum(state.best.step, state.other.step)
    width = where(state.is_bracketed, upper - lower, 0)

    is_wide = (lower > 0) & (upper > _WIDE_BRACKET_RATIO * lower)
    middle = where(is_wide, safe_sqrt(lower) * safe_sqrt(upper), (lower + upper) / 2)

    shrinks_too_slowly = (max_width > 0) & (width >= max_width)
    is_model_too_coarse = case.is_steepening_in_bracket & is_wide
    must_bisect = shrinks_too_slowly | is_model_too_coarse | (step <= lower) | (step >= upper)
    return where(state.is_bracketed & must_bisect, middle, step)


def _decide_result(
    state: LineSearchState, trial: Trial, accepted: Array, conditions: WolfeConditions
) -> LineSearchResult:
    """Decides whether the search ends, given its state after the trial."""
    at_max_step = ~accepted & ~state.is_bracketed & (trial.step >= conditions.max_step)

    is_out_of_trials = (state.num_trials >= _MAX_TRIALS) | (state.num_zooms >= _MAX_ZOOMS)
    width = jnp.abs(state.best.step - state.other.step)
    step_resolution = 2 * jnp.finfo(width.dtype).eps * state.best.step
    has_collapsed = state.is_bracketed & (width <= step_resolution)
    is_descent_direction = conditions.slope < 0
    cannot_continue = is_out_of_trials | has_collapsed | ~is_descent_direction

    failed = ~accepted & ~at_max_step & cannot_continue
    return LineSearchResult(accepted=accepted, failed=failed, at_max_step=at_max_step)
