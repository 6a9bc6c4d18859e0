"""The convergence monitor, which decides after each trial and each check what a solve does next.

With a `tol` or an `ftol`, a solve succeeds as soon as that test is met. Without a `tol` it asks
for the optimality check (`check.py`) once it seems to have converged, and succeeds if that passes.
With `verify=False` there is no check, and it succeeds once the value has stopped decreasing.

A *trial* is one evaluation of the value and gradient. It is made at `trial.point`, and takes the
iterate from `trial.previous` to `trial.iterate`. The solve's *phase* says where the next one is:

- `SEARCH`: at a step of the line search.
- `ACCEPT_BEST`: at the lowest point of a search that has failed, which becomes the iterate.
- `REEVALUATE`: at the iterate itself, as at the start, on resuming, or if the iterate is *stale*.
  That means that its value and gradient were interpolated or cached, and not evaluated.

A search is *idle* if it lowers neither the value nor the gradient norm. A solve has *stalled* after
a long run of idle searches, or two failed ones in a row.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.convergence.check import CheckResult
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.convergence.stopping_tests import (
    ACCEPT_BEST,
    GRADIENT_REDUCTION,
    MIN_IDLE_SEARCHES,
    REEVALUATE,
    SEARCH,
    Progress,
    TrialInfo,
    deserves_check,
    gradient_norm,
    has_stopped_decreasing,
    init_progress,
    is_unbounded,
    update_ftol_test,
    update_stall_test,
)
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat import pytree, static
from jaxcg.linesearch.zoom import LineSearchState
from jaxcg.vectors.layout import SMALL_PROBLEM_SIZE, Space
from jaxcg.vectors.scalars import as_int32, select, tree_where, where

UNLIMITED = 2**30
"""The budget that stands for no limit. Any smaller count can be added to it within an int32."""

# Within this factor of `tol`, slopes may be only rounding error. It was tuned on the badly scaled
# fits of `python -m benchmarks.cutest`.
_NEAR_TOL = 1000


class Limits(NamedTuple):
    """The user's tolerances and budgets, as `minimize` describes them. Numbers may be traced."""

    tol: ArrayLike | None = None
    ftol: ArrayLike | None = None
    maxiter: ArrayLike = UNLIMITED
    maxfev: ArrayLike = UNLIMITED
    verify: bool = True


class CheckPolicy(NamedTuple):
    """When the optimality check runs. A field that is `None` leaves its code out of the program.

    Attributes:
        verifies_success: Whether the check runs when the solve seems to have converged, and makes
            it a success by passing.
        examines_stalls: Whether the check runs before the solve gives up. Its Newton step may get
            the solve moving again.
        trusts_value: Whether a value that has stopped decreasing is a success, with no check.
    """

    verifies_success: Any
    examines_stalls: Any
    trusts_value: Any = None

    @property
    def may_run(self) -> bool:
        return self.examines_stalls is not None


def decide_check_policy(
    *,
    verify: bool,
    has_tol: bool,
    allows_noise: bool,
    is_affordable: bool,
    is_compiled_on_demand: bool,
) -> CheckPolicy:
    """Decides for which purposes a solve may run the optimality check.

    Args:
        verify: The user's option, which leaves the check out altogether if it is false.
        has_tol: Whether the user gave a `tol`, which then defines success in place of the check.
        allows_noise: Whether values that differ only by noise count as equal, as in the default
            line search. A paper's own search, run to the paper's `tol`, gets no help if it stalls.
        is_affordable: Whether the check's compile time and memory are small beside the solver's.
        is_compiled_on_demand: Whether the check is a separate program, which costs nothing until
            it runs. That is so in an eager solve.
    """
    if not verify:
        trusts_value = None if has_tol else np.True_
        return CheckPolicy(verifies_success=None, examines_stalls=None, trusts_value=trusts_value)

    verifies_success = not has_tol
    examines_stalls = verifies_success or (
        allows_noise and (is_affordable or is_compiled_on_demand)
    )

    if is_compiled_on_demand:
        # As data, the flags let one compiled solver serve calls with and without a `tol`.
        return CheckPolicy(np.bool_(verifies_success), np.bool_(examines_stalls))
    return CheckPolicy(
        verifies_success=np.True_ if verifies_success else None,
        examines_stalls=np.True_ if examines_stalls else None,
    )


class Decision(NamedTuple):
    """The new values of the solver state's fields of the same names."""

    progress: Progress
    status: Array
    request: Array
    reason: Array
    phase: Array


@pytree
class ConvergenceMonitor:
    """The stopping tests and the budgets of one solve.

    Attributes:
        tol: The tolerance for the gradient norm. Without one it is -1, which no norm meets: even a
            zero gradient must then be checked, since it may be that of a saddle point.
        ftol: The tolerance for the relative decrease, or `None`.
        maxiter: The iteration count at which to stop.
        maxfev: The evaluation count at which to stop.
        check_policy: When to ask for the optimality check.
        space: The size and the precision of the solve.
        norm: The norm that `tol` bounds, which is 2 or infinity.
        allows_noise: Whether values that differ only by noise count as equal, as in the default
            line search, which uses the approximate Wolfe conditions.
        takes_newton_steps: Whether the solver is Levenberg-Marquardt.
        verify: Whether the user allows the optimality check.
        is_eager: Whether each kind of request is a program of its own, compiled on demand.
    """

    tol: Any
    ftol: Any
    maxiter: Any
    maxfev: Any
    check_policy: CheckPolicy
    space: Space = static()
    norm: float = static()
    allows_noise: bool = static()
    takes_newton_steps: bool = static()
    verify: bool = static(default=True)
    is_eager: bool = static(default=False)

    @classmethod
    def create(
        cls,
        space: Space,
        limits: Limits,
        *,
        norm: float,
        allows_noise: bool,
        takes_newton_steps: bool,
    ) -> "ConvergenceMonitor":
        """Returns the monitor for a solve that runs as one compiled program."""
        check_policy = decide_check_policy(
            verify=limits.verify,
            has_tol=limits.tol is not None,
            allows_noise=allows_noise,
            is_affordable=takes_newton_steps or space.layout.size <= SMALL_PROBLEM_SIZE,
            is_compiled_on_demand=False,
        )
        return cls(
            tol=space.constant(-1 if limits.tol is None else limits.tol),
            ftol=None if limits.ftol is None else space.constant(limits.ftol),
            maxiter=limits.maxiter,
            maxfev=limits.maxfev,
            check_policy=check_policy,
            space=space,
            norm=norm,
            allows_noise=allows_noise,
            takes_newton_steps=takes_newton_steps,
            verify=limits.verify,
        )

    def for_eager_solve(self) -> "ConvergenceMonitor":
        """Returns the same monitor for a solve that compiles the check only when it needs it."""
        check_policy = decide_check_policy(
            verify=self.verify,
            has_tol=bool(self.tol >= 0),
            allows_noise=self.allows_noise,
            is_affordable=True,
            is_compiled_on_demand=True,
        )
        return replace(self, check_policy=check_policy, is_eager=True)

    def init(self, start: Point) -> Progress:
        """Returns the record of progress of a solve that begins at `start`."""
        return init_progress(self.space, start, has_ftol=self.ftol is not None)

    def meets_tol(self, point: Point, geometry: AbstractGeometry) -> Array:
        """Returns whether the projected gradient at `point` is within `tol`."""
        return gradient_norm(point, geometry, self.norm) <= self.tol

    def typical_noise(self, value: Array) -> Array:
        """Returns the noise to assume in a value, until a line search observes more.

        The exponent was tuned with `python -m benchmarks.cutest`.
        """
        return self.space.value_eps ** (2 / 3) * jnp.abs(value) * float(self.allows_noise)

    def max_noise(self, progress: Progress, value: Array) -> Array:
        """Returns the largest difference between values near `value` that could be noise."""
        eps = self.space.value_eps
        # Terms as large as the value at the start may cancel in a later value.
        cancellation = min(100 * eps, eps**0.5) * jnp.abs(progress.start_value)
        return (eps**0.5 * jnp.abs(value) + cancellation) * float(self.allows_noise)

    def max_value(self, progress: Progress) -> Array:
        """Returns the highest value to accept, so that noise cannot carry a solve uphill."""
        return progress.start_value + self.typical_noise(progress.start_value)

    def is_same_value(self, progress: Progress, new: Array, old: Array) -> Array:
        """Returns whether two values at one point could come from the same objective."""
        tolerance = self.max_noise(progress, new) + self.space.eps * jnp.abs(new)
        return jnp.abs(new - old) <= tolerance

    def helps_to_meet_tol(
        self, progress: Progress, iterate: Point, point: Point, search: LineSearchState
    ) -> Array | np.bool_:
        """Returns whether to accept a trial point for its gradient, whatever the Wolfe test says.

        Close to a tight `tol`, values and slopes can both be rounding error, and the line search
        would fail. A trial whose value equals the iterate's, to within noise, is then accepted if
        its gradient norm is below `tol`. After a few trials, a norm that is near `tol` may do.
        """
        # A point's `gradient_norm` is a max-norm, so it cannot be compared with a 2-norm `tol`.
        if not self.allows_noise or self.norm == 2:
            return np.False_

        old_norm = iterate.gradient_norm
        new_norm = point.gradient_norm
        is_near_tol = jnp.maximum(old_norm, new_norm) < _NEAR_TOL * self.tol
        # The Wolfe test has the first trials to itself. The counts 2 and 3 are empirical.
        is_smaller = (search.num_trials > 2) & (new_norm < GRADIENT_REDUCTION * old_norm)

        # Late in a search, any other point is better than failing. A failure would reset the
        # preconditioner, whereas a move keeps it and meets different rounding errors. Such moves
        # end after `MIN_IDLE_SEARCHES` idle searches, the fewest that can count as a stall.
        has_time = progress.num_idle_searches < MIN_IDLE_SEARCHES
        avoids_failure = (search.num_trials > 3) & (new_norm != old_norm) & has_time
        is_preferred = (new_norm < self.tol) | (is_near_tol & (is_smaller | avoids_failure))

        has_same_value = jnp.abs(point.value - iterate.value) <= search.noise
        return is_preferred & has_same_value & (point.value <= progress.start_value)

    def after_trial(
        self, progress: Progress, trial: TrialInfo, geometry: AbstractGeometry
    ) -> Decision:
        """Applies the stopping tests and the budgets to a trial of a solve that is iterating.

        `trial.moved_off_bounds` means that the start lay on a bound where the value or gradient was
        not finite, so the solver has moved it slightly inside. Nothing is known at the new x yet.
        So the solve gets no verdict, and repeats its phase to evaluate there.
        """
        iterate = trial.iterate
        progress = self._record_trial(progress, trial)

        meets_tol = self.meets_tol(iterate, geometry)
        meets_ftol: Any = np.False_
        if self.ftol is not None:
            progress, meets_ftol = update_ftol_test(progress, trial, self.ftol)
        is_level: Any = np.False_
        if self.check_policy.trusts_value is not None:
            is_level = has_stopped_decreasing(self.space, progress, trial)
        converged = (meets_tol | meets_ftol | is_level) & ~trial.moved_off_bounds

        verifies_success, examines_stalls = self._check_flags()
        wants_check = progress.is_stalled & examines_stalls
        if self.check_policy.verifies_success is not None:
            is_due = deserves_check(self.space, progress, trial, self.takes_newton_steps)
            wants_check |= verifies_success & is_due
        # After a failed search or a moved start, the next iterate has yet to be evaluated.
        wants_check &= ~(trial.failed | trial.moved_off_bounds)

        # The line search backs away from a point that is not finite. The other phases cannot.
        is_outside_search = trial.was_in_phase(REEVALUATE) | trial.was_in_phase(ACCEPT_BEST)
        is_nonfinite = is_outside_search & ~trial.point.is_finite & ~trial.moved_off_bounds

        # A point that may be the answer gets its verdict, even on the last iteration.
        awaits_verdict = converged | progress.is_stalled | wants_check
        gives_up = progress.is_stalled & ~examines_stalls

        # No verdict rests on a stale value and gradient: they are evaluated again first.
        status = select(
            (is_nonfinite, Status.NON_FINITE.value),
            (is_unbounded(geometry, progress, trial), Status.UNBOUNDED.value),
            (converged & ~iterate.is_stale, Status.CONVERGED.value),
            (gives_up & ~iterate.is_stale, progress.stall_status),
            ((trial.nit >= self.maxiter) & ~awaits_verdict, Status.MAX_ITERATIONS.value),
            (trial.nfev >= self.maxfev, Status.MAX_EVALUATIONS.value),
            otherwise=Status.RUNNING.value,
        )
        phase = select(
            # A search may have failed only because the value that it started from was stale.
            (trial.failed, as_int32(where(trial.previous.is_stale, REEVALUATE, ACCEPT_BEST))),
            (trial.moved_off_bounds, trial.phase),
            (iterate.is_stale & (converged | progress.is_stalled), REEVALUATE),
            otherwise=SEARCH,
        )
        requests_check = (status == Status.RUNNING.value) & wants_check & ~converged
        reason = select(
            (status != Status.CONVERGED.value, Reason.NONE.value),
            (meets_tol, Reason.TOL.value),
            (is_level, Reason.UNVERIFIED.value),
            otherwise=Reason.FTOL.value,
        )
        return Decision(
            progress=progress,
            status=status,
            request=where(requests_check, Request.CHECK.value, Request.NONE.value),
            reason=reason,
            phase=phase,
        )

    def after_check(
        self,
        progress: Progress,
        check: CheckResult,
        *,
        previous: Point,
        iterate: Point,
        nit: Array,
        nfev: Array,
        geometry: AbstractGeometry,
    ) -> Decision:
        """Decides whether to stop, to check again, or to return to the solver's own steps.

        A check is also one iteration of Newton's method, so repeating it can finish a solve.

        Args:
            progress: The record before the check.
            check: What the check found.
            previous: The iterate before the check.
            iterate: The iterate after it, which is the check's better point if it found one.
            nit: The number of iterations after the check.
            nfev: The number of evaluations after the check.
            geometry: The feasible set.
        """
        verifies_success, _ = self._check_flags()
        meets_tol = self.meets_tol(iterate, geometry)

        # Newton's method continues while its model is accurate, or while the solver is stalled.
        newton_decreases = (
            check.value_decreased
            & check.system_solved
            & (check.model_is_accurate | progress.is_stalled)
        )
        # It also continues while it shrinks the gradient, if the slopes along its step imply a
        # decrease. They can resolve one that is too small to see in the value.
        gradient_shrank = iterate.gradient_norm < GRADIENT_REDUCTION * previous.gradient_norm
        checks_again = newton_decreases | (
            check.slopes_show_decrease & gradient_shrank & check.system_solved
        )

        gives_up = (progress.is_stalled | check.is_minimum) & ~check.value_decreased & ~checks_again
        # `too_noisy` means that the noise in the value rules out any success. The milder `is_noisy`
        # means that it exceeds ordinary rounding error, and only changes the reason for a success.
        limited_by_noise = check.is_minimum | check.too_noisy
        status = select(
            (meets_tol, Status.CONVERGED.value),
            (nfev >= self.maxfev, Status.MAX_EVALUATIONS.value),
            (check.diverges, Status.NO_MINIMUM.value),
            (check.is_minimum & verifies_success, Status.CONVERGED.value),
            (check.lacks_precision | (gives_up & limited_by_noise), Status.PRECISION_LIMIT.value),
            (gives_up, progress.stall_status),
            (nit >= self.maxiter, Status.MAX_ITERATIONS.value),
            otherwise=Status.RUNNING.value,
        )
        converged = status == Status.CONVERGED.value
        is_ill_conditioned = check.lacks_precision | (~check.system_solved & ~check.too_noisy)
        is_unconfirmed = (status == Status.PRECISION_LIMIT.value) & is_ill_conditioned
        reason = select(
            (meets_tol, Reason.TOL.value),
            (converged & check.is_noisy, Reason.NOISE.value),
            (converged, Reason.VERIFIED.value),
            (is_unconfirmed, Reason.UNCONFIRMED.value),
            otherwise=Reason.NONE.value,
        )

        is_near_boundary = geometry.is_near_boundary(iterate.x)
        if is_near_boundary is not None:
            # At the boundary of a manifold, the gradient and the Hessian are only rounding error.
            is_unreliable = is_near_boundary & (check.is_minimum | gives_up) & ~meets_tol
            status = where(is_unreliable, Status.PRECISION_LIMIT.value, status)
            reason = where(is_unreliable, Reason.MANIFOLD_BOUNDARY.value, reason)

        # A decrease gives the solver a new chance. Otherwise, the next check waits until the
        # gradient norm has halved. A stall stays on record until the Newton steps end, because
        # `newton_decreases` relies on it to keep them going.
        ends_stall = check.value_decreased & ~checks_again
        progress = progress._replace(
            num_idle_searches=where(check.value_decreased, 0, progress.num_idle_searches),
            num_failures=where(check.value_decreased, 0, progress.num_failures),
            checked_value=iterate.value,
            check_threshold=where(
                check.value_decreased, self.space.max_float, iterate.gradient_norm / 2
            ),
            stall_status=where(ends_stall, Status.RUNNING.value, progress.stall_status),
        )
        requests_check = (status == Status.RUNNING.value) & checks_again
        return Decision(
            progress=progress,
            status=status,
            request=where(requests_check, Request.CHECK.value, Request.NONE.value),
            reason=reason,
            phase=as_int32(REEVALUATE),
        )

    def _check_flags(self) -> list[Array]:
        """Returns `verifies_success` and `examines_stalls`, with false in place of `None`."""
        flags = self.check_policy.verifies_success, self.check_policy.examines_stalls
        return [jnp.asarray(False if flag is None else flag) for flag in flags]

    def _record_trial(self, progress: Progress, trial: TrialInfo) -> Progress:
        """Adds a trial to the record of progress."""
        # The peak norm is the scale against which a gradient counts as small. A trial beyond the
        # minimum of its line counts too, or a start near the minimum would leave no such scale.
        overshot = trial.was_in_phase(SEARCH) & (trial.end_slope > 0)
        sets_scale = trial.point.is_finite & (trial.accepted | overshot)
        new_norm = where(sets_scale, trial.point.gradient_norm, 0)
        progress = progress._replace(
            peak_gradient_norm=jnp.maximum(progress.peak_gradient_norm, new_norm)
        )

        decrease = trial.previous.value - trial.iterate.value
        max_noise = self.max_noise(progress, trial.iterate.value)
        took_best_point = trial.was_in_phase(ACCEPT_BEST)
        # `trial.failed` marks the trial on which a search gave up. The stall test counts that as a
        # failure one trial later, and only if the search's best point is no real decrease.
        failed = took_best_point & (decrease <= max_noise)
        after_search = update_stall_test(self.space, progress, trial, failed)
        progress = tree_where(trial.x_changed | took_best_point, after_search, progress)

        # If the same x gives another value, the objective has changed since the solve was saved.
        # That does not follow if the old value was only an estimate: the solver may interpolate the
        # value at a line's minimum, in place of evaluating it (`from_interpolated`).
        # Nor does it if the optimality check computed the old value, by code that rounds otherwise.
        # Starting over would then repeat that check without end.
        from_check = (trial.previous.value == progress.checked_value) & ~trial.previous.is_stale
        is_comparable = ~(trial.from_interpolated | from_check)
        objective_changed = ~(jnp.abs(decrease) <= max_noise) & is_comparable
        starts_over = trial.was_in_phase(REEVALUATE) & (trial.is_start | objective_changed)
        return tree_where(starts_over, self.init(trial.iterate), progress)
