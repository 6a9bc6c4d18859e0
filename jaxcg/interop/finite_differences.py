"""The gradient of a NumPy objective by finite differences, with a step for each variable.

Each partial derivative is the slope at x of a parabola through three points: x - h, x and x + h,
or beside a bound x, x + h and x + 2h. So no point is outside the bounds. The second form also
serves at the edge of the objective's domain, where the value on one side is not finite.

For values of relative precision eps, the slope has a truncation error of order h² and a rounding
error of order eps / h. They balance at h = eps^(1/3) times the scale on which the objective varies
(Nocedal and Wright, section 8.1). That step gives a second difference, h² f'', of about
eps^(2/3) |f|.

The scale is unknown. It is first taken to be the size of the variable, and h is then lengthened
where rounding error hides the change in f, and shortened where the second difference is too large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BatchObjective = Callable[[list[np.ndarray]], list[float]]
"""Evaluates the objective at several points, possibly in parallel."""

# These two were tuned on likelihoods and fits whose variables range from 1e-9 to 1e9.
_STEP_FACTOR = 16.0  # A step is lengthened or shortened by this factor at a time.
_MAX_STEP_CHANGES = 12  # The most such changes in one direction, for one gradient.

# A second difference this many times the ideal eps^(2/3) |f| means a step 100 times too long.
_MAX_SECOND_DIFFERENCE_RATIO = 1e4
# A step that was found right is questioned again once its second difference has grown this much.
_RETRY_GROWTH = 16.0
# A change in the value of fewer units in the last place than this has under six correct digits.
_MIN_CHANGE_ULPS = 1e6
# A second difference below this fraction of the value is no evidence of a pole or a kink. It was
# tuned on objectives that contain log(x), at a small x.
_SINGULARITY_RTOL = 1e-4
# A batch of points holds up to about twice this many entries, which is 128 MiB in float64.
_BATCH_ENTRIES = 2**23


class _Stencil(NamedTuple):
    """The parabola along each variable. Every field is shaped like x.

    Attributes:
        slope: The estimate of the partial derivative.
        second_difference: The estimate of h² f''.
        max_change: The larger of the absolute changes in the value at the two other points.
        step: h, or zero for a variable that cannot move.
    """

    slope: np.ndarray
    second_difference: np.ndarray
    max_change: np.ndarray
    step: np.ndarray

    def replace_where(self, mask: np.ndarray, other: "_Stencil") -> "_Stencil":
        """Returns a stencil that takes the variables in `mask` from `other`."""
        return _Stencil(*(np.where(mask, new, old) for new, old in zip(other, self, strict=True)))


class FiniteDifferences:
    """Estimates gradients during one solve, and carries the steps from one point to the next.

    Each method takes a point x and the objective's value there.
    """

    def __init__(
        self,
        objective: BatchObjective,
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        eps: float,
        absolute_step: float | np.ndarray | None = None,
        relative_step: float | np.ndarray | None = None,
    ) -> None:
        """Sets the first steps, without evaluating the objective.

        Args:
            objective: The function to differentiate.
            x0: The start of the solve, as a flat array.
            bounds: The lower and the upper bound of each variable.
            eps: The relative precision of the objective's values.
            absolute_step: The user's h, which turns the adaptation off.
            relative_step: The user's h over the size of the variable. It does the same, but gives
                way to `absolute_step`.
        """
        self._objective = objective
        self._lower, self._upper = bounds
        self._eps = eps
        self._user_absolute_step = absolute_step
        self._user_relative_step = relative_step
        self._has_user_step = absolute_step is not None or relative_step is not None

        # The floor on each variable's size keeps its step from vanishing as it passes zero.
        self._min_size = np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1)).astype(float)
        self._relative_step = np.full(x0.size, eps ** (1 / 3))
        # Where a shorter step has been tried in vain, it is not tried again until the variable's
        # second difference exceeds this.
        self._retry_threshold = np.zeros(x0.size)
        self._start_value: float | None = None
        self._cache: tuple[np.ndarray, _Stencil] | None = None

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        """Returns the estimate of the gradient, or NaN if the value is not finite."""
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return self._get_stencil(x, value).slope.astype(x.dtype)

    def denoised_gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        """Returns the gradient, with its free entries zeroed if every one is only rounding error.

        An entry is free unless it pushes its variable against a bound. With a step from the
        user, nothing is zeroed.

        The solver cannot detect this error for itself. It looks for noise by moving x a few units
        in the last place, and a finite difference does not change over so short a move. The solver
        would therefore follow the error, as if it were a true gradient, for hundreds of iterations.
        """
        gradient = self.gradient(x, value)
        if not np.isfinite(gradient).all() or self._has_user_step:
            return gradient

        is_at_active_bound = x == np.where(gradient > 0, self._lower, self._upper)
        # Over one step, a change of up to two units in the last place of the value is rounding.
        change = np.abs(gradient) * self._get_stencil(x, value).step
        is_rounding_error = change <= 2 * self._eps * abs(value)

        if np.all(is_at_active_bound | is_rounding_error):
            return np.where(is_at_active_bound, gradient, 0)
        return gradient

    def is_coordinatewise_minimum(self, x: np.ndarray, value: float) -> bool:
        """Returns whether moving any one variable downhill fails to decrease the value noticeably.

        This is the test of a minimum at a kink, where the gradient does not vanish. Differences
        locate a kink only to within a step, so a relative decrease below eps^(1/3) does not count.
        A variable whose slope is exactly zero is not tried, even though it may be at a maximum.
        """
        stencil = self._get_stencil(x, value)
        target = value - self._eps ** (1 / 3) * abs(value)

        for index in np.flatnonzero(stencil.slope).tolist():
            downhill_step = -np.sign(stencil.slope[index]) * stencil.step[index]
            if self._decreases_below(target, x, value, index, downhill_step):
                return False
        return bool(np.isfinite(stencil.slope).all())

    def _decreases_below(
        self, target: float, x: np.ndarray, value: float, index: int, offset: float
    ) -> bool:
        """Returns whether ever longer offsets of `x[index]` lead steadily down past `target`."""
        lowest_value = value
        for _ in range(_MAX_STEP_CHANGES):
            entry = np.clip(x[index] + offset, self._lower[index], self._upper[index])
            (trial_value,) = self._objective([_with_entry(x, index, entry)])
            if trial_value < target:
                return True
            if not trial_value < lowest_value:
                return False
            lowest_value = trial_value
            offset = offset * _STEP_FACTOR
        return False

    def _get_stencil(self, x: np.ndarray, value: float) -> _Stencil:
        """Returns the stencil at x, which is computed only if x differs from the last point."""
        if self._start_value is None:
            self._start_value = value
        if self._cache is None or not np.array_equal(x, self._cache[0]):
            self._cache = (x, self._compute_stencil(x, value))
        return self._cache[1]

    def _compute_stencil(self, x: np.ndarray, value: float) -> _Stencil:
        """Evaluates the stencil with the user's steps, or else with steps that it adapts."""
        size = np.maximum(np.abs(x), self._min_size)
        textbook_step = self._eps ** (1 / 3) * np.maximum(np.abs(x), 1)
        all_variables = np.ones(x.size, bool)

        if self._has_user_step:
            if self._user_absolute_step is None:
                step = np.abs(self._user_relative_step * size)
            else:
                step = np.abs(self._user_absolute_step * np.ones(x.size))
            # As in SciPy, a step too short to change x gives way to the textbook one.
            changes_x = (x + step).astype(x.dtype) != x
            step = np.where(changes_x, step, textbook_step)
            return self._evaluate_stencil(x, value, step, all_variables)

        initial = self._evaluate_stencil(x, value, self._relative_step * size, all_variables)
        stencil = self._lengthen_steps(x, value, initial, textbook_step)
        stencil = self._shorten_steps(x, value, stencil)

        # A tiny variable that needed a longer step is only passing zero, and gets a higher floor.
        # A step relative to its present size would become huge as the variable grew.
        implied_size = np.minimum(stencil.step / self._eps ** (1 / 3), 1)
        is_near_zero = (stencil.step > initial.step) & (implied_size > size)
        self._min_size = np.where(is_near_zero, implied_size, self._min_size)
        size = np.maximum(size, self._min_size)

        # The next point starts from these steps, so it seldom needs to adapt them.
        was_adapted = stencil.step != initial.step
        self._relative_step = np.where(was_adapted, stencil.step / size, self._relative_step)
        return stencil

    def _lengthen_steps(
        self, x: np.ndarray, value: float, stencil: _Stencil, textbook_step: np.ndarray
    ) -> _Stencil:
        """Lengthens each step until the change in the value stands clear of rounding error."""
        # The change should be 1e6 units in the last place in float64. That is an eighth of the
        # value in float32, where the cap of 1 / √eps makes it about 2900.
        min_change_ulps = min(_MIN_CHANGE_ULPS, self._eps ** (-1 / 2))
        min_change = self._eps * abs(value) * min_change_ulps
        # A second difference above this shows true curvature. It is the geometric mean of rounding
        # error, eps |f|, and of the second difference at the ideal step, eps^(2/3) |f|.
        visible_second_difference = self._eps ** (5 / 6) * abs(value)

        is_growing = stencil.step > 0
        for _ in range(_MAX_STEP_CHANGES):
            is_change_small = stencil.max_change < min_change
            # The step of a variable that has shown no effect grows only up to the textbook one.
            may_go_further = (stencil.max_change > 0) | (stencil.step < textbook_step)
            # Only while the curvature is hidden too can a small change be blamed on the step.
            is_curvature_hidden = np.abs(stencil.second_difference) < visible_second_difference
            is_growing &= is_change_small & may_go_further & is_curvature_hidden
            if not is_growing.any():
                break

            # A step with no effect may be too short by any number of digits. The geometric mean
            # halves the number that separate it from the textbook step.
            halfway = np.sqrt(stencil.step) * np.sqrt(textbook_step)
            step = np.maximum(stencil.step * _STEP_FACTOR, halfway * (stencil.max_change == 0))
            longer = self._evaluate_stencil(x, value, step, is_growing)
            is_growing &= np.isfinite(longer.slope) & (longer.step > stencil.step)
            stencil = stencil.replace_where(is_growing, longer)
        return stencil

    def _shorten_steps(self, x: np.ndarray, value: float, stencil: _Stencil) -> _Stencil:
        """Shortens each step that looks too long, for as long as that improves the slope."""
        is_shrinking = self._looks_too_long(x, value, stencil)
        if not is_shrinking.any():
            return stencil

        shorter = self._evaluate_stencil(x, value, stencil.step / _STEP_FACTOR, is_shrinking)
        for _ in range(_MAX_STEP_CHANGES):
            shortest = self._evaluate_stencil(x, value, shorter.step / _STEP_FACTOR, is_shrinking)
            improves = self._is_shorter_better(value, stencil, shorter, shortest)

            # Where a shorter step was no better, later points are spared these evaluations.
            keeps_step = is_shrinking & ~improves
            threshold = _RETRY_GROWTH * np.abs(stencil.second_difference[keeps_step])
            self._retry_threshold[keeps_step] = threshold

            stencil = stencil.replace_where(is_shrinking & improves, shorter)
            shorter = shortest
            is_shrinking &= improves & self._looks_too_long(x, value, stencil)
            if not is_shrinking.any():
                break
        return stencil

    def _looks_too_long(self, x: np.ndarray, value: float, stencil: _Stencil) -> np.ndarray:
        """Marks the steps whose second difference is too large or NaN, and which can shrink."""
        default_limit = _MAX_SECOND_DIFFERENCE_RATIO * self._eps ** (2 / 3) * abs(value)
        limit = np.maximum(default_limit, self._retry_threshold)
        is_within_limit = np.abs(stencil.second_difference) <= limit

        # Rounding x + h changes h by eps |x|. For h to keep a third of its digits, it must be at
        # least eps^(2/3) |x|. The second term keeps that minimum positive at x = 0.
        min_step = self._eps ** (2 / 3) * np.abs(x) + self._eps * self._min_size
        return ~is_within_limit & (stencil.step > _STEP_FACTOR * min_step)

    def _is_shorter_better(
        self, value: float, current: _Stencil, shorter: _Stencil, shortest: _Stencil
    ) -> np.ndarray:
        """Marks where `shorter` beats `current`, given stencils of three successive steps."""
        # As the step shrinks, truncation error decreases and rounding error increases. So the
        # slopes draw together only while truncation error is the larger.
        with np.errstate(all="ignore"):
            first_change = np.abs(shorter.slope - current.slope)
            second_change = np.abs(shortest.slope - shorter.slope)
            is_converging = second_change < first_change

        # A value near zero may be what is left of larger terms, as in x² - 6x + 9 at x = 3, and
        # carry their rounding error. Their size is guessed to be 1, or |f(x0)| if that is less.
        term_size = min(abs(self._start_value), 1) if self._start_value else 1
        # The factor √eps, in place of eps, is an empirical allowance for much larger terms.
        cancellation_error = self._eps**0.5 * term_size
        min_evidence = max(_SINGULARITY_RTOL * abs(value), cancellation_error)

        # A smooth function's second difference shrinks with the square of the step. If it is over
        # four times what that predicts, and is not tiny, the step spans a pole or a kink.
        smooth_limit = 4 * np.abs(current.second_difference) / _STEP_FACTOR**2
        limit = np.maximum(smooth_limit, min_evidence)
        spans_singularity = np.abs(shorter.second_difference) > limit

        return is_converging | spans_singularity | ~np.isfinite(current.slope)

    def _evaluate_stencil(
        self, x: np.ndarray, value: float, step: np.ndarray, mask: np.ndarray
    ) -> _Stencil:
        """Fits a parabola along each variable in `mask`. Other entries are not to be used."""
        step, entries = self._place_points(x, step)
        x_a, x_b = entries.T
        are_distinct = (x_a != x) & (x_b != x) & (x_a != x_b)
        is_wanted = np.column_stack([mask & are_distinct] * 2)
        changes = self._evaluate_changes(x, value, entries, is_wanted)

        # A point outside the objective's domain moves to the other side, beyond its partner.
        beyond = x[:, None] + 2 * (entries[:, ::-1] - x[:, None])
        is_feasible = (self._lower[:, None] <= beyond) & (beyond <= self._upper[:, None])
        is_central = ((x_a > x) != (x_b > x))[:, None]
        is_outside = ~np.isfinite(changes)
        moves = is_outside & ~is_outside[:, ::-1] & is_central & is_feasible
        if moves.any():
            entries = np.where(moves, beyond, entries)
            changes = np.where(moves, self._evaluate_changes(x, value, entries, moves), changes)

        # The offsets are measured, since rounding makes them differ from multiples of the step.
        with np.errstate(all="ignore"):
            a, b = entries.T.astype(float) - x
            stencil = _fit_parabolas(a, b, changes, step)
        return _Stencil(*(np.where(are_distinct, field, 0) for field in stencil))

    def _evaluate_changes(
        self, x: np.ndarray, value: float, entries: np.ndarray, is_wanted: np.ndarray
    ) -> np.ndarray:
        """Returns the change in the value when xᵢ becomes `entries[i, j]`, or 0 if unwanted."""
        indices = np.argwhere(is_wanted)

        # Each point is a copy of x, so all of a large problem's points would fill the memory.
        num_batches = max(1, len(indices) * x.size // _BATCH_ENTRIES)
        changes = np.zeros(entries.shape)
        for batch in np.array_split(indices, num_batches):
            points = [_with_entry(x, i, entries[i, j]) for i, j in batch]
            changes[tuple(batch.T)] = np.subtract(self._objective(points), value)
        return changes

    def _place_points(self, x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the steps, cut to fit the bounds, and a row of two values to try for each xᵢ."""
        room_below = x - self._lower
        room_above = self._upper - x
        max_central_step = np.minimum(room_below, room_above)
        max_one_sided_step = np.maximum(room_below, room_above) / 2
        step = np.minimum(step, np.maximum(max_central_step, max_one_sided_step))

        # The first point is on the side with more room. The second mirrors it, or lies beyond it.
        offset_a = np.where(room_above >= room_below, step, -step)
        offset_b = np.where(max_central_step >= step, -offset_a, 2 * offset_a)

        x_a = np.clip(x + offset_a, self._lower, self._upper).astype(x.dtype)
        x_b = np.clip(x + offset_b, self._lower, self._upper).astype(x.dtype)
        return step, np.column_stack([x_a, x_b])


def _fit_parabolas(a: np.ndarray, b: np.ndarray, changes: np.ndarray, step: np.ndarray) -> _Stencil:
    """Fits f(x + t) - f(x) = slope t + c t² to the columns of `changes`, at t = a and t = b."""
    secant_a = changes[:, 0] / a
    secant_b = changes[:, 1] / b
    c = (secant_b - secant_a) / (b - a)
    slope = secant_a - c * a

    # In a narrow part of the objective's domain, only one of the two values may be finite.
    one_sided_slope = np.where(np.isfinite(secant_a), secant_a, secant_b)
    return _Stencil(
        slope=np.where(np.isfinite(slope), slope, one_sided_slope),
        second_difference=2 * c * step**2,
        max_change=np.max(np.abs(changes), axis=1),
        step=step,
    )


def _with_entry(x: np.ndarray, index: int, entry: float) -> np.ndarray:
    """Returns a copy of x with one entry replaced."""
    point = x.copy()
    point[index] = entry
    return point
