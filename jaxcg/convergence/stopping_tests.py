"""The cheap tests that follow every evaluation, and the record of progress that they keep.

Two of them end a solve with a success: the gradient norm against `tol`, and the relative decrease
against `ftol`. The others detect a stall, an unbounded objective, or an iterate that deserves the
costly optimality check, which asks whether a Newton step could still lower the value.
`monitor.py` turns their answers into a status.

`space.value_eps` is the relative precision of the value, and `space.eps` is the coarser of that and
the precision of x.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg import vectors
from jaxcg.convergence.newton_solvers import ALWAYS_DENSE_SIZE, MAX_DENSE_SIZE
from jaxcg.convergence.status import Status
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, power_of_two, safe_sqrt, select, where

# The phase of a solve says where its next evaluation is. Saved states hold these numbers.
REEVALUATE = 0  # At the iterate: it is the start, or its value and gradient may be out of date.
SEARCH = 1  # At a trial step.
ACCEPT_BEST = 2  # At the lowest point of a failed line search, which may be the iterate itself.

# These five were tuned with `python -m benchmarks.cutest` and `benchmarks.cutest_float32`.
ROUNDING_ULPS = 4  # A smaller decrease, in units in the last place, does not count as progress.
GRADIENT_REDUCTION = 0.7  # A gradient norm that shrinks by this factor counts as progress.
MIN_IDLE_SEARCHES = 20  # This many line searches without progress are always tolerated.
_MIN_FLAT_SEARCHES = 4  # A large problem is checked after this many searches with no decrease.
_FAILURE_WEIGHT = 4  # A failed line search counts as this many idle ones.

# This is a guess. One short step is common far from a minimum, and five in a row are not.
_FTOL_ITERATIONS = 5
# This is a guess too. With no check to follow, the value must stay level for longer.
_MIN_UNVERIFIED_FLAT_SEARCHES = 10


class TrialInfo(NamedTuple):
    """What one trial, which is one evaluation of the value and gradient, did to a solve.

    A solve that has stopped or is waiting still runs the step, for the sake of the other solves in
    a `vmap`. Its trial is not `is_active`, and has none of the flags below set.

    Attributes:
        previous: The iterate before the trial.
        point: The point that was evaluated.
        iterate: The iterate after the trial.
        is_active: Whether the solve was iterating.
        phase: The phase in which the trial was made.
        nit: The number of iterations, this trial included.
        nfev: The number of evaluations, this trial included.
        is_start: Whether the solve had no usable evaluation before this one.
        accepted: Whether `point` became the iterate. A re-evaluation does so without moving x.
        x_changed: Whether the trial was accepted at a new x, which ends an iteration.
        failed: Whether the solver gave up looking for an acceptable step. After a line search, the
            next trial is then in the phase `ACCEPT_BEST`.
        moved_off_bounds: Whether the start was not finite on a bound, and was moved inside.
        hit_nonfinite: Whether a value that is not finite limited the step.
        step: The step length if x changed, and otherwise zero.
        start_slope: The derivative of the value in the step length, at `previous`.
        end_slope: The same derivative at `point`.
        is_first_trial: Whether this was the first trial of a line search.
        at_longest_step: Whether a line search reached the longest step that the dtype allows.
        from_interpolated: Whether the value at `previous` was interpolated and not evaluated.
    """

    previous: Point
    point: Point
    iterate: Point
    is_active: Array
    phase: Array
    nit: Array
    nfev: Array
    is_start: Array
    accepted: Array
    x_changed: Array
    failed: Array
    moved_off_bounds: Array
    hit_nonfinite: Array
    step: Array
    start_slope: Array
    end_slope: Array
    is_first_trial: Array | np.bool_ = np.False_
    at_longest_step: Array | np.bool_ = np.False_
    from_interpolated: Array | np.bool_ = np.False_

    def was_in_phase(self, phase: int) -> Array:
        """Returns whether the trial was active, and made in this phase."""
        return self.is_active & (self.phase == phase)


class Progress(NamedTuple):
    """What the stopping tests remember from one trial to the next. Norms are max-norms.

    Attributes:
        start_value: The value at the start.
        start_x_norm: The norm of x at the start.
        peak_gradient_norm: The largest gradient norm at any iterate, or at any trial that overshot
            the minimum along its line. It is the scale against which a gradient counts as small.
        reference_value: The value when it last decreased by more than rounding error.
        reference_gradient_norm: The gradient norm when either it or the value last made progress.
        num_flat_searches: The line searches since the value last made progress.
        num_idle_searches: The line searches since either the value or the gradient norm did. One
            that failed counts as `_FAILURE_WEIGHT`.
        num_failures: The number of consecutive line searches that failed.
        checked_value: The value after the last optimality check, or the largest float before any.
        check_threshold: The gradient norm must drop to this before the next check. A check
            that finds no decrease sets it to half the norm, and any other to the largest float.
        stall_status: `RUNNING`, or once progress has stalled, the status to give up with.
        ftol_reference: The value when it last decreased by `ftol`, or `None` without an `ftol`.
        ftol_count: The iterations since then, or `None` without an `ftol`.
    """

    start_value: Array
    start_x_norm: Array
    peak_gradient_norm: Array
    reference_value: Array
    reference_gradient_norm: Array
    num_flat_searches: Array
    num_idle_searches: Array
    num_failures: Array
    checked_value: Array
    check_threshold: Array
    stall_status: Array
    ftol_reference: Any
    ftol_count: Any

    @property
    def is_stalled(self) -> Array:
        return self.stall_status != Status.RUNNING.value


def init_progress(space: Space, start: Point, has_ftol: bool) -> Progress:
    """Returns the record of a solve that begins at `start`."""
    return Progress(
        start_value=start.value,
        start_x_norm=start.x_norm,
        peak_gradient_norm=start.gradient_norm,
        reference_value=start.value,
        reference_gradient_norm=start.gradient_norm,
        num_flat_searches=as_int32(0),
        num_idle_searches=as_int32(0),
        num_failures=as_int32(0),
        checked_value=space.scalar(space.max_float),
        check_threshold=space.scalar(space.max_float),
        stall_status=as_int32(Status.RUNNING),
        ftol_reference=start.value if has_ftol else None,
        ftol_count=as_int32(0) if has_ftol else None,
    )


def gradient_norm(point: Point, geometry: AbstractGeometry, norm: float) -> Array:
    """Returns the 2-norm or the max-norm of the projected gradient."""
    if norm != 2:
        return point.gradient_norm

    # Scaling first keeps the squares within the range of the dtype.
    grad_scale = power_of_two(point.gradient_norm)
    scaled = vectors.scale(1 / grad_scale, geometry.projected_gradient(point))
    return grad_scale * safe_sqrt(geometry.space.dot(scaled, scaled))


def update_ftol_test(
    progress: Progress, trial: TrialInfo, ftol: ArrayLike
) -> tuple[Progress, Array]:
    """Tests whether several iterations together decreased the value by less than `ftol * |value|`.

    Returns:
        The updated record, and whether the test is met.
    """
    value = trial.iterate.value
    has_decreased = progress.ftol_reference - value >= ftol * jnp.abs(value)
    reference = where(has_decreased, value, progress.ftol_reference)
    num_iterations = where(has_decreased, 0, progress.ftol_count + as_int32(trial.x_changed))

    progress = progress._replace(ftol_reference=reference, ftol_count=num_iterations)
    return progress, num_iterations >= _FTOL_ITERATIONS


def update_stall_test(
    space: Space, progress: Progress, trial: TrialInfo, failed: Array
) -> Progress:
    """Records the end of a line search, and sets `stall_status` if progress has stalled.

    A solve has stalled after two failed searches in a row, or after a run of searches that lowered
    neither the value nor the gradient norm. That run may be longer in a longer solve.

    Args:
        space: The precision of the solve.
        progress: The record before the search ended.
        trial: The trial that ended the search.
        failed: Whether the search gave up, and `ACCEPT_BEST` then gained no more than noise.
    """
    iterate = trial.iterate
    rounding_error = ROUNDING_ULPS * space.value_eps * jnp.abs(iterate.value)
    value_decreased = iterate.value < progress.reference_value - rounding_error
    gradient_shrank = iterate.gradient_norm < GRADIENT_REDUCTION * progress.reference_gradient_norm
    made_progress = value_decreased | gradient_shrank

    weight = as_int32(where(failed, _FAILURE_WEIGHT, 1))
    num_idle = where(made_progress, 0, progress.num_idle_searches + weight)
    num_failures = where(failed, progress.num_failures + 1, 0)

    # The second condition is num_idle < MIN_IDLE_SEARCHES + nit / 3, in integers.
    may_continue = (num_failures < 2) & (3 * (num_idle - MIN_IDLE_SEARCHES) < trial.nit)
    stall_status = select(
        (may_continue, Status.RUNNING.value),
        (failed & trial.hit_nonfinite, Status.NON_FINITE.value),
        (~is_gradient_small(space, progress, iterate), Status.LINE_SEARCH_FAILED.value),
        otherwise=Status.PRECISION_LIMIT.value,
    )
    return progress._replace(
        reference_value=where(value_decreased, iterate.value, progress.reference_value),
        reference_gradient_norm=where(
            made_progress, iterate.gradient_norm, progress.reference_gradient_norm
        ),
        num_flat_searches=where(value_decreased, 0, progress.num_flat_searches + 1),
        num_idle_searches=num_idle,
        num_failures=num_failures,
        stall_status=as_int32(stall_status),
    )


def is_gradient_small(space: Space, progress: Progress, point: Point) -> Array:
    """Returns whether the gradient has shrunk as it does near a smooth minimum.

    It does not shrink at a kink, or if the user's gradient is wrong.
    """
    return point.gradient_norm <= space.eps**0.25 * progress.peak_gradient_norm


def has_stopped_decreasing(space: Space, progress: Progress, trial: TrialInfo) -> Array:
    """Returns whether a solve with neither a `tol` nor the optimality check has converged.

    The gradient must have become small, and the value must have stayed level to within rounding
    error for many line searches, or until the searches fail.
    """
    iterate = trial.iterate
    is_level = progress.num_flat_searches >= _MIN_UNVERIFIED_FLAT_SEARCHES

    # A value that tends to zero never becomes level, so compare with the decrease so far.
    decrease = -trial.step * trial.start_slope
    total_decrease = progress.start_value - iterate.value
    is_vanishing = trial.x_changed & (decrease <= space.eps**3 * total_decrease)
    is_stationary = trial.accepted & (iterate.gradient_norm == 0)

    has_stopped = (is_level | is_vanishing) & is_gradient_small(space, progress, iterate)
    has_stalled = progress.stall_status == Status.PRECISION_LIMIT.value
    return (has_stopped | has_stalled | is_stationary) & jnp.isfinite(iterate.value)


def is_unbounded(geometry: AbstractGeometry, progress: Progress, trial: TrialInfo) -> Array:
    """Returns whether the step or the value is near overflow while the value still decreases."""
    iterate = trial.iterate
    value_near_overflow = trial.x_changed & (iterate.value < -(geometry.space.max_float**0.9))
    is_out_of_range = trial.at_longest_step | value_near_overflow

    # The factor 1e-3 admits a decrease as slow as that of -log(x). For a step about as long as x,
    # its step times slope is 1, and its total decrease is at most log(1e308) = 709.
    total_decrease = progress.start_value - iterate.value
    linear_decrease = -(trial.step * jnp.minimum(trial.start_slope, trial.end_slope))
    is_still_steep = (total_decrease > 0) & (linear_decrease > 1e-3 * total_decrease)

    can_continue = geometry.has_unbounded_descent(iterate.gradient)
    # A value that is still positive may be a loss that tends to 0 at infinity, which is bounded.
    # So only a negative value counts, at the price of missing 1000 - log(x).
    return is_out_of_range & (iterate.value < 0) & is_still_steep & can_continue


def deserves_check(
    space: Space, progress: Progress, trial: TrialInfo, takes_newton_steps: bool
) -> Array:
    """Returns whether to run the optimality check, in a solve that has no `tol`.

    The check runs when the iterate may be a minimum to within rounding error. It also runs at long
    intervals in a slow solve, which its Newton step can speed up.

    Args:
        space: The size and the precision of the solve.
        progress: The record, with this trial in it.
        trial: The last trial.
        takes_newton_steps: Whether the solver converges so fast that one tiny decrease is evidence
            of a minimum.
    """
    iterate = trial.iterate
    search_failed = trial.was_in_phase(ACCEPT_BEST)
    gradient_is_small = is_gradient_small(space, progress, iterate)

    # The trapezoid rule on the slopes resolves a decrease far below the rounding of the value.
    # A positive end slope counts as 0, so that an overshoot cannot cancel the estimate.
    decrease = -trial.step * (trial.start_slope + jnp.minimum(trial.end_slope, 0)) / 2

    # A value that tends to zero keeps its relative precision, so compare with the decrease so far.
    # The value is quadratic near a minimum, so eps² of that corresponds to eps of the move in x.
    decrease_since_check = jnp.minimum(progress.start_value, progress.checked_value) - iterate.value
    is_vanishing = trial.x_changed & (decrease <= space.eps**2 * decrease_since_check)

    is_check_cheap = space.layout.real_size <= ALWAYS_DENSE_SIZE
    if takes_newton_steps or is_check_cheap:
        below_rounding = trial.x_changed & (decrease <= space.value_eps * jnp.abs(iterate.value))
        looks_converged = is_vanishing | below_rounding | search_failed
    else:
        search_ended = trial.x_changed | search_failed
        stayed_flat = search_ended & (progress.num_flat_searches >= _MIN_FLAT_SEARCHES)
        looks_converged = (is_vanishing | stayed_flat) & gradient_is_small
    looks_converged &= iterate.gradient_norm <= progress.check_threshold

    is_slow = trial.x_changed & (trial.nit > 0) & (trial.nit % _check_interval(space) == 0)

    # A threshold of 0 means that a check found no decrease at a zero gradient. Do not repeat it.
    is_stationary = trial.accepted & (iterate.gradient_norm == 0) & (progress.check_threshold > 0)

    # If the gradient at the very first trial dwarfs that at the start, the start may be the answer.
    # `gradient_is_small` tests that, since a trial that overshoots raises `peak_gradient_norm`.
    never_checked = progress.checked_value == space.max_float
    started_at_minimum = trial.is_first_trial & (trial.nit == 0) & gradient_is_small & never_checked

    return looks_converged | is_slow | is_stationary | started_at_minimum


def _check_interval(space: Space) -> int:
    """Returns the number of iterations after which a solve counts as slow.

    CG minimises a quadratic in n iterations, so 10n + 20 is slow. Those two numbers are empirical.
    The cap of 3 `MAX_DENSE_SIZE` = 3072 brings a check within the default `maxiter` of 10,000 for
    every size that can have a dense Hessian. A larger problem waits 3n iterations, since a check
    costs about 3n Hessian-vector products. 2³⁰ keeps the result within int32.
    """
    size = space.layout.size
    return min(10 * size + 20, 3 * max(size, MAX_DENSE_SIZE), 2**30)
