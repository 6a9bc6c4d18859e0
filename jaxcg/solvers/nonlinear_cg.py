"""Preconditioned nonlinear conjugate gradients, with any rule for β.

This is the method of Nocedal and Wright (2006, section 5.2), with a preconditioner P:

    repeat:
        find a step length α along d that meets the Wolfe conditions
        x ← x + α d
        d ← -P g + β d

The textbook has a line-search loop inside an iteration loop. Here there is one loop, whose step is
one trial of the line search, so that the solves of a `vmap` never wait for each other's searches.
Every step therefore computes a new x and a new direction, and selects them only if its trial was
accepted.

Most trials are in the phase `SEARCH`. In the phase `REEVALUATE` the trial is at x itself, and in
`ACCEPT_BEST` it is at the lowest point of a search that failed. Both are accepted if finite.
Rare and costly work is not done in a step, which only sets a `Request` for the driver to handle.

To keep inner products in range, gradients are divided by `grad_scale`, a power of two near their
size. Values and slopes are never scaled:

    d = -P (g / grad_scale) + β d,    slope = g·d

`natural_step` returns the α that is the textbook's step of 1. If P knows nothing of the divisor
(the identity, the user's function, a factor of the Hessian), d is the textbook's direction over
`grad_scale`, so that α is `grad_scale`. A quasi-Newton P is learnt from the scaled gradients, so it
absorbs the divisor, and that α is 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.status import Request, Status
from jaxcg.convergence.stopping_tests import ACCEPT_BEST, REEVALUATE, SEARCH, Progress, TrialInfo
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.control_flow import cond_unless_cheap
from jaxcg.jax_compat.tracing import ClosedFunction
from jaxcg.linesearch import zoom
from jaxcg.linesearch.interpolation import (
    MAX_TRIALS_AFTER_INTERPOLATION,
    OVERSHOOT,
    InterpolationState,
    Trial,
    choose_probe_step,
    first_step_guess,
    init_interpolation,
    interpolate_minimum,
    is_within_trial,
    step_from_previous,
    step_from_probe,
    update_score,
)
from jaxcg.linesearch.zoom import ZoomLineSearch
from jaxcg.objectives.hvp import gauss_newton_matvec, make_hessian_operator, max_evals_per_hvp
from jaxcg.objectives.least_squares import MIN_OUTLIER_WEIGHT, ResidualObjective
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.preconditioners.base import AbstractPreconditioner
from jaxcg.rules import Rule
from jaxcg.solvers.base import AbstractSolver, SolverState, StepSummary
from jaxcg.solvers.direction import (
    Direction,
    DirectionUpdate,
    LastStep,
    Restart,
    RestartTest,
    RuleCall,
)
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, safe_sqrt, select, tree_where, where

# What a user's rule has given so far in one call of a solver. The record can only move upward.
RULE_NOT_CALLED = 0
RULE_NEVER_USABLE = 1
RULE_WAS_USABLE = 2


class SuspendedState(NamedTuple):
    """A solve between a step and the next direction update, as the optax optimiser keeps it.

    The direction has to wait for the gradient that the next optax update brings. The first five
    fields are those of `CGSolverState`.

    Attributes:
        step_length: The α of the last step, or zero if there is no step to build on.
        gradient_change: y, the change of the gradient over that step.
        curvature_ratio: The curvature at the end of that step over its mean, or 1 if that is not
            estimated. A quasi-Newton update multiplies y by it (Biggs's correction).
    """

    direction: Direction
    precond_state: Any
    progress: Progress
    phase: Array
    nit: Array
    step_length: Array
    gradient_change: Vector
    curvature_ratio: Array


@pytree
class CGSolverState(SolverState):
    """The state of nonlinear CG.

    Attributes:
        direction: The search direction. Its `age` is 0 at the start, and 1 after a restart.
        precond_state: The preconditioner's state, such as the stored pairs of L-BFGS.
        search: The line search along the direction.
        interpolation: The record of interpolated steps, or `None` if the solver takes none.
        rule_record: One of the `RULE_` constants, or `None` if the rule is given by its name.
    """

    direction: Direction
    precond_state: Any
    search: zoom.LineSearchState
    interpolation: InterpolationState | None
    rule_record: Array | None

    @property
    def is_first_trial(self) -> Array:
        """Whether the next trial is the first of a line search."""
        return self.is_in_phase(SEARCH) & (self.search.num_trials == 0)

    def step_in_phase(self, search_step: Array) -> Array:
        """Returns the step length of the next trial, which is `search_step` during a search."""
        return select(
            (self.is_in_phase(SEARCH), search_step),
            (self.is_in_phase(ACCEPT_BEST), self.search.lowest_step),
            otherwise=0.0,
        )

    def suspend(
        self, step_length: Array, gradient_change: Vector, curvature_ratio: Array
    ) -> SuspendedState:
        """Returns what a later direction update needs, given the last step."""
        return SuspendedState(
            direction=self.direction,
            precond_state=self.precond_state,
            progress=self.progress,
            phase=self.phase,
            nit=self.nit,
            step_length=step_length,
            gradient_change=gradient_change,
            curvature_ratio=curvature_ratio,
        )


def is_interpolated(state: SolverState) -> Array | None:
    """Returns whether the iterate was interpolated, or `None` if the solver never interpolates."""
    if isinstance(state, CGSolverState) and state.interpolation is not None:
        return state.interpolation.is_interpolated
    return None


@pytree
class NonlinearCG(AbstractSolver[CGSolverState]):
    """Nonlinear CG. With a quasi-Newton P and `restart=1`, so that β = 0, it is BFGS or L-BFGS.

    Attributes:
        preconditioner: P.
        line_search: The settings of the line search.
        rule: The formula for β.
        restart: When to set β to zero, unless there is a `restart_test`.
        measures_steps: Whether the direction update uses the actual displacement of x. Bounds and
            rounding make that differ from α d.
        interpolates: Whether an iterate may be interpolated between two evaluated points.
        restart_test: The user's function that is true for a restart, traced.
    """

    preconditioner: AbstractPreconditioner
    line_search: ZoomLineSearch
    rule: Rule
    restart: Restart = static()
    measures_steps: bool = static()
    interpolates: bool = static()
    restart_test: RestartTest | None = None

    def init(self, x: Vector, aux: Any = None) -> CGSolverState:
        shared = self._init_shared_fields(x, aux)
        start = shared["iterate"]
        zero = self.space.scalar(0)
        has_users_rule = isinstance(self.rule, ClosedFunction)
        direction = Direction(
            vector=start.gradient,
            grad_scale=zero + 1,
            gg=zero,  # g·Pg, for the scaled gradient.
            dd=zero,  # d·P⁻¹d.
            slope=zero,
            age=as_int32(0),
            beta=zero,
        )
        return CGSolverState(
            **shared,
            direction=direction,
            precond_state=self.preconditioner.init(
                vectors.upcast(self.geometry.variable_sizes(start.x))
            ),
            search=zoom.init(zero, zero, zero, zero),
            interpolation=init_interpolation() if self.interpolates else None,
            rule_record=as_int32(RULE_NOT_CALLED) if has_users_rule else None,
        )

    def step(
        self, objective: ScalarObjective, state: CGSolverState
    ) -> tuple[CGSolverState, StepSummary]:
        direction = state.direction
        state, last = self.take_trial(objective, state)
        state, rule_call = self._update_direction(state, last)

        summary = StepSummary(
            length=last.length / self.preconditioner.natural_step(direction.grad_scale),
            beta=direction.beta,
            is_restart=direction.age == 1,
            products=rule_call,
        )
        return state, summary

    def take_trial(
        self, objective: ScalarObjective, state: CGSolverState
    ) -> tuple[CGSolverState, LastStep]:
        """Evaluates x + α d, moves there if α is acceptable, and applies the stopping tests."""
        expected_step = state.search.step
        state = self._improve_first_step(objective, state)

        step = state.step_in_phase(state.search.step)
        point = objective.evaluate(self.space, self._trial_x(state, step))
        point = self.geometry.egrad_to_rgrad(point)
        # On a manifold the path curves, so its direction at the trial point is not d.
        velocity = self.geometry.velocity(state.iterate.x, step, state.direction.vector)

        if state.interpolation is not None:
            state, point, velocity = self._interpolate(state, point, velocity, expected_step)
        point = self.geometry.with_norms(point)

        search, outcome, end_slope = self._advance_search(state, point, velocity)
        new_state, trial = self._accept_or_reject(state, point, search, outcome, end_slope)
        new_state = self._apply_stopping_tests(new_state, trial)

        needs_reset = new_state.progress.num_failures > 0
        return new_state, self._describe_step(state, trial, velocity, needs_reset)

    def update_direction(self, state: CGSolverState, last: LastStep) -> CGSolverState:
        """Sets d ← -P g + β d and starts a line search along it, if `last.needs_update`."""
        return self._update_direction(state, last)[0]

    def _update_direction(
        self, state: CGSolverState, last: LastStep
    ) -> tuple[CGSolverState, RuleCall | None]:
        """Does the work of `update_direction`, and also returns the call of the rule, if any."""
        update = DirectionUpdate(
            geometry=self.geometry,
            preconditioner=self.preconditioner,
            rule=self.rule,
            restart=self.restart_test or self.restart,
            c2=self.line_search.c2,
        )
        direction, precond_state, rule_call = update.apply(
            state.direction, state.precond_state, last, state.iterate
        )
        new_state = replace(
            state,
            direction=direction,
            precond_state=precond_state,
            rule_record=_update_rule_record(state, rule_call),
        )

        first_step = self._guess_first_step(new_state, state.direction, last)
        value = state.iterate.value
        search = zoom.init(value, direction.slope, first_step, self.monitor.typical_noise(value))
        new_state = replace(new_state, search=tree_where(last.needs_update, search, state.search))

        if not self.preconditioner.needs_hessian:
            return new_state, rule_call
        max_hvps = (self.monitor.maxfev - state.nfev) // max_evals_per_hvp(self.geometry)
        is_due = self.preconditioner.wants_refactor(precond_state, state.nit, max_hvps)
        # `is_in_phase` is false if the solve has stopped or has a request, so none is replaced.
        refactors = last.needs_update & is_due & state.is_in_phase(SEARCH)
        request = where(refactors, Request.REFACTOR.value, state.request)
        return replace(new_state, request=request), rule_call

    def precondition(self, state: CGSolverState, v: Vector) -> Vector:
        return self.preconditioner.apply(state.precond_state, v, state.iterate.x)

    def curvature_bytes(self) -> int:
        types = jax.eval_shape(lambda: self.preconditioner.init(self.space.layout.zeros()))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(types))

    def user_preconditioner(self) -> Callable[[Vector, Vector], Vector] | None:
        return self.preconditioner.user_function()

    @property
    def possible_requests(self) -> tuple[Request, ...]:
        own_requests = (Request.REFACTOR,) if self.preconditioner.needs_hessian else ()
        return *super().possible_requests, *own_requests

    def handle_request(
        self, objective: ScalarObjective, state: CGSolverState, request: Request
    ) -> CGSolverState:
        if request is Request.REFACTOR:
            return self._refactor_preconditioner(objective, state)
        return super().handle_request(objective, state, request)

    def _path_geometry(self, state: CGSolverState) -> AbstractGeometry:
        """Returns the feasible set for the next trial.

        The slope on a bound may be infinite, as that of x log x is. So after a trial that was not
        finite, the rest of the search stops just short of the bounds.
        """
        return self.geometry.shrink_toward(state.iterate.x, state.search.avoids_bounds)

    def _trial_x(self, state: CGSolverState, step: Array) -> Vector:
        """Returns x + step × d, projected onto the bounds or retracted onto the manifold."""
        return self._path_geometry(state).retract(state.iterate.x, step, state.direction.vector)

    def _step_limits(self, state: CGSolverState) -> tuple[Array, Array]:
        """Returns the least and the greatest α, from the method's range for the textbook's step."""
        natural_step = self.preconditioner.natural_step(state.direction.grad_scale)
        return self.line_search.step_limits(natural_step)

    def _guess_first_step(self, state: CGSolverState, previous: Direction, last: LastStep) -> Array:
        """Returns the first step to try along `state.direction`, by the `first_step` setting.

        That is the textbook's step of 1, a step as long as the last, or by default an estimate.
        """
        direction = state.direction
        iterate = state.iterate
        has_step = (last.length > 0) & ~last.needs_reset

        if self.line_search.first_step == "unit":
            step = self.preconditioner.natural_step(direction.grad_scale)
        elif self.line_search.first_step == "length":
            distance = where(has_step, last.length * safe_sqrt(previous.dd), 1)
            step = safe_divide(distance, safe_sqrt(direction.dd), 1)
        else:
            # This guess is for a solve with no history, in which d = -g / grad_scale.
            direction_norm = iterate.gradient_norm / direction.grad_scale
            from_scale = first_step_guess(
                iterate.x_norm, direction_norm, iterate.value, direction.slope
            )
            from_previous = step_from_previous(
                last.length, previous.slope, direction.slope, previous.dd, direction.dd
            )
            step = self.preconditioner.initial_step(
                state.precond_state,
                direction.grad_scale,
                from_scale,
                where(has_step, from_previous, 0),
            )
        return clip(step, *self._step_limits(state))

    def _improve_first_step(
        self, objective: ScalarObjective, state: CGSolverState
    ) -> CGSolverState:
        """Adjusts the first trial of a search, since CG needs a nearly exact line minimum.

        One way is to overshoot the minimum, so that `_interpolate` can find it. The other is a
        probe: one value without a gradient, which with the value and slope at x fixes a parabola.
        """
        search = state.search
        step_limits = self._step_limits(state)
        may_probe = state.is_first_trial & (state.nfev + 2 <= self.monitor.maxfev)

        if state.interpolation is not None:
            overshoots = state.is_first_trial & self._wants_interpolation(state)
            long_step = clip(OVERSHOOT * search.step, *step_limits)
            search = search._replace(step=where(overshoots, long_step, search.step))
            may_probe &= ~overshoots

        if objective.value is None or not self.line_search.uses_probe:
            return replace(state, search=search)

        value = state.iterate.value
        slope = state.direction.slope
        probe_step, is_informative = choose_probe_step(
            search.step, slope, search.noise, self.space.value_eps
        )
        probes = may_probe & is_informative
        probe_step = where(probes, probe_step, 0)

        def evaluate_probe() -> Array:
            x = self._trial_x(state, state.step_in_phase(probe_step))
            return objective.value_at(self.space, x)

        # This may also run where `probes` is false: under `vmap`, or on an accelerator if f costs
        # less than a branch. The value is then discarded. Only there can `step_in_phase` differ
        # from `probe_step`, so it has no effect on the result.
        increase = cond_unless_cheap(probes, evaluate_probe, value) - value
        parabola_step = step_from_probe(
            search.step, slope, probe_step, increase, search.noise, state.nit == 0
        )
        step = where(probes, clip(parabola_step, *step_limits), search.step)
        return replace(state, search=search._replace(step=step), nfev=state.nfev + as_int32(probes))

    def _wants_interpolation(self, state: CGSolverState) -> Array:
        """Returns whether recent lines were parabolas, and the budgets allow a final evaluation."""
        assert state.interpolation is not None
        has_iterations = state.nit + 1 < self.monitor.maxiter
        # At worst there follow this trial, a probe and a failed search from the interpolated point,
        # and the evaluation of that point. The fourth extra evaluation is only a margin.
        num_reserved = MAX_TRIALS_AFTER_INTERPOLATION + 4
        has_evaluations = state.nfev + num_reserved <= self.monitor.maxfev
        return state.interpolation.is_enabled & has_iterations & has_evaluations

    def _interpolate(
        self, state: CGSolverState, point: Point, velocity: Vector, expected_step: Array
    ) -> tuple[CGSolverState, Point, Vector]:
        """Replaces a first trial by the minimum of its line, if the line is a parabola.

        f is then assumed to be quadratic, so the value and gradient at the minimum follow from
        those at the two ends. An iteration costs one gradient, as in linear CG. The new point is
        marked as stale (not evaluated), so that it is evaluated before the solve ends on it.

        Args:
            state: The state before the trial.
            point: The evaluated trial point.
            velocity: The direction of the path at that point.
            expected_step: Where the minimum was expected, before the trial was lengthened.

        Returns:
            The state, the point and the velocity, all as if the trial had been at the minimum.
        """
        assert state.interpolation is not None
        iterate = state.iterate
        search = state.search
        direction = state.direction

        start = Trial(
            step=jnp.zeros_like(expected_step), value=iterate.value, slope=direction.slope
        )
        end = Trial(
            step=search.step, value=point.value, slope=self.space.dot(point.gradient, velocity)
        )
        is_finite = jnp.isfinite(end.value) & jnp.isfinite(end.slope)
        minimum, is_parabola = interpolate_minimum(
            start, tree_where(is_finite, end, start), search.noise
        )

        # The score turns interpolation on and off, so every first trial updates it, even when off.
        # So this asks whether an overshoot would have passed the minimum, even if none was taken.
        would_work = is_parabola & is_within_trial(minimum.step, OVERSHOOT * expected_step)
        old_score = state.interpolation.score
        score = where(state.is_first_trial, update_score(old_score, would_work), old_score)

        passed_minimum = minimum.step <= search.step
        replaces = (
            state.is_first_trial & would_work & self._wants_interpolation(state) & passed_minimum
        )
        step = where(replaces, minimum.step, search.step)
        x = tree_where(replaces, self.geometry.retract(iterate.x, step, direction.vector), point.x)

        start_gradient = self.geometry.transport(iterate.x, x, iterate.gradient)
        end_gradient = self.geometry.transport(point.x, x, point.gradient)
        change = vectors.subtract(end_gradient, start_gradient)
        gradient = vectors.add(
            start_gradient, vectors.scale(safe_divide(step, search.step), change)
        )

        point = point._replace(
            x=x,
            value=where(replaces, minimum.value, point.value),
            gradient=tree_where(replaces, gradient, point.gradient),
            is_stale=replaces,
        )
        new_velocity = self.geometry.velocity(iterate.x, step, direction.vector)
        state = replace(
            state,
            search=search._replace(step=step),
            interpolation=state.interpolation._replace(score=score),
        )
        return state, point, tree_where(replaces, new_velocity, velocity)

    def _advance_search(
        self, state: CGSolverState, point: Point, velocity: Vector
    ) -> tuple[zoom.LineSearchState, zoom.LineSearchResult, Array]:
        """Tests the Wolfe conditions at a trial point, and chooses the next step to try.

        Returns:
            The new state of the line search, how the trial ended it if it did, and the slope of the
            path at the trial point.
        """
        iterate = state.iterate
        # `linear_change` is g·(trial x - x), which stands for α g·d where a bound bends the path.
        end_slope, linear_change, is_straight = self._path_geometry(state).path_slopes(
            iterate, point, velocity, state.search.step, state.direction.slope
        )
        conditions = zoom.WolfeConditions(
            value=iterate.value,
            slope=state.direction.slope,
            c1=self.space.scalar(self.line_search.c1),
            c2=self.space.scalar(self.line_search.c2),
            # A path that a bound has bent may be lowest at the corner, where no slope is small.
            strong=jnp.asarray(self.line_search.strong & is_straight),
            max_step=self._step_limits(state)[1],
            max_noise=self.monitor.max_noise(state.progress, iterate.value),
            max_value=self.monitor.max_value(state.progress),
        )
        search, outcome = zoom.update(
            state.search, point.finite_value, end_slope, conditions, linear_change
        )

        # Near a tight `tol`, the Wolfe conditions test only rounding error. A trial whose value is
        # within noise of the iterate's is then accepted if its gradient norm is below `tol`. After
        # a few trials, a norm that is merely near `tol` may do.
        overrides_wolfe = self.monitor.helps_to_meet_tol(state.progress, iterate, point, search)
        accepted = outcome.accepted | overrides_wolfe
        failed = outcome.failed & ~overrides_wolfe

        if state.interpolation is not None:
            # An interpolated value may be too low for any step to beat, so such a search is short.
            is_too_long = state.interpolation.is_interpolated & (
                search.num_trials >= MAX_TRIALS_AFTER_INTERPOLATION
            )
            failed |= is_too_long & ~accepted & ~outcome.at_max_step

        return search, outcome._replace(accepted=accepted, failed=failed), end_slope

    def _accept_or_reject(
        self,
        state: CGSolverState,
        point: Point,
        search: zoom.LineSearchState,
        outcome: zoom.LineSearchResult,
        end_slope: Array,
    ) -> tuple[CGSolverState, TrialInfo]:
        """Makes the trial point the iterate if the line search or the phase says so.

        A trial at x itself is `accepted`, which renews the value and the gradient, but only one
        with `x_changed` ends an iteration. The last three arguments come from `_advance_search`.
        """
        previous = state.iterate
        is_searching = state.is_in_phase(SEARCH)
        is_reevaluating = state.is_in_phase(REEVALUATE)
        is_accepting_best = state.is_in_phase(ACCEPT_BEST)
        step = state.step_in_phase(state.search.step)
        is_start = state.direction.age == 0

        search_succeeded = is_searching & (outcome.accepted | outcome.at_max_step)
        x_changed = point.is_finite & (search_succeeded | (is_accepting_best & (step > 0)))
        # The very first evaluation is kept even if it is not finite, so that the result shows it.
        is_unconditional = is_reevaluating | is_accepting_best
        accepted = x_changed | (is_unconditional & (point.is_finite | is_start))

        # Retracting a step of zero may change the last bits of x, so a re-evaluation keeps the old.
        reevaluated = point._replace(x=previous.x)
        # A start that is not finite on a bound is moved slightly inside, and evaluated again.
        is_bad_start = is_reevaluating & is_start & ~point.is_finite
        old_x, moved_off_bounds = self.geometry.move_inside_bounds(reevaluated, is_bad_start)

        # Any accepted trial gives its value and gradient, but only a real step gives its x.
        iterate = tree_where(accepted, reevaluated, previous)
        iterate = iterate._replace(x=tree_where(x_changed, point.x, old_x))

        interpolation = state.interpolation
        from_interpolated: Any = np.False_
        if interpolation is not None:
            from_interpolated = interpolation.is_interpolated
            # A trial point is stale only if interpolated. An iterate is also stale if it came from
            # a cache or a saved result, so it needs this second flag.
            is_interpolated = where(accepted, point.is_stale, from_interpolated)
            interpolation = interpolation._replace(is_interpolated=is_interpolated)

        new_state = replace(
            state.count_gradients(as_int32(state.is_iterating)),
            iterate=iterate,
            search=tree_where(is_searching, search, state.search),
            interpolation=interpolation,
            nit=state.nit + as_int32(x_changed),
        )
        # `max_step` is the lesser of the user's limit and `longest_step`, which guards against
        # overflow. Only a search that reaches the latter suggests an unbounded f.
        is_longest = outcome.at_max_step & (step >= self.line_search.longest_step)
        trial = TrialInfo(
            previous=previous,
            point=point,
            iterate=iterate,
            is_active=state.is_iterating,
            phase=state.phase,
            nit=new_state.nit,
            nfev=new_state.nfev,
            is_start=is_start,
            accepted=accepted,
            x_changed=x_changed,
            failed=is_searching & outcome.failed,
            moved_off_bounds=moved_off_bounds,
            hit_nonfinite=new_state.search.hit_nonfinite,
            step=where(x_changed, step, 0),
            start_slope=state.direction.slope,
            end_slope=end_slope,
            is_first_trial=state.is_first_trial,
            at_longest_step=is_searching & is_longest,
            from_interpolated=from_interpolated,
        )
        return new_state, trial

    def _describe_step(
        self, state: CGSolverState, trial: TrialInfo, velocity: Vector, needs_reset: Array
    ) -> LastStep:
        """Returns the step's length, direction and y. `state` is the one before the trial."""
        geometry = self.geometry
        previous = trial.previous
        point = trial.point

        increase = where(trial.x_changed, point.value - previous.value, 0)
        end_slope = where(trial.x_changed, trial.end_slope, trial.start_slope)
        # y shows the mean curvature along the step. This factor corrects it to that at the end.
        curvature_ratio = self.preconditioner.curvature_ratio(
            increase, trial.step, (trial.start_slope, end_slope), state.search.noise
        )

        # On a manifold, the old gradient and direction must first be brought to the new point.
        old_gradient = geometry.transport(previous.x, point.x, previous.gradient)
        gradient_change = vectors.subtract(point.gradient, old_gradient)
        slope: Array | None
        vector, slope = geometry.transport_direction(
            state.direction.vector, velocity, trial.end_slope
        )

        if self.measures_steps:
            displacement = vectors.displacement(previous.x, trial.iterate.x)
            actual_direction = vectors.scale(safe_divide(1, trial.step), displacement)
            measured = tree_where(trial.step > 0, actual_direction, vector)
            # On a manifold a displacement is not tangent, so those variables keep `vector`.
            vector = geometry.select_step_direction(measured, vector)
            # The line search's slope is not along this vector, so the update must compute its own.
            slope = None

            can_move = geometry.inactive_mask(trial.iterate.x, trial.iterate.gradient)
            if can_move is not None:
                # Only the curvature among the variables that moved, or can move, is of use.
                is_mobile = [
                    is_free | (move != 0)
                    for is_free, move in zip(can_move, displacement, strict=True)
                ]
                gradient_change = vectors.mask(is_mobile, gradient_change)

        return LastStep(
            needs_update=trial.accepted & point.is_finite,
            needs_reset=needs_reset,
            length=trial.step,
            vector=vector,
            slope=slope,
            gradient=point.gradient,
            gradient_change=gradient_change,
            curvature_ratio=curvature_ratio,
        )

    def _refactor_preconditioner(
        self, objective: ScalarObjective, state: CGSolverState
    ) -> CGSolverState:
        """Rebuilds the preconditioner from the Hessian at the iterate, or from JᵀJ."""
        iterate = state.iterate
        hessian = make_hessian_operator(objective, self.geometry, iterate)
        if isinstance(objective, ResidualObjective) and objective.has_forward_mode:
            # JᵀJ is never indefinite. Here "exact" means only that no finite difference is needed.
            hvp = gauss_newton_matvec(objective, self.space.layout, iterate.x, MIN_OUTLIER_WEIGHT)
            hessian = hessian._replace(exact_hvp=hvp)

        can_move = self.geometry.inactive_mask(iterate.x, iterate.gradient)
        precond_state, num_hvps = self.preconditioner.refactor(
            state.precond_state, hessian, can_move
        )

        # Re-evaluating x leads to a new direction, without a second copy of the code for that.
        needs_restart = self.preconditioner.was_changed_by_refactor(precond_state)
        refactored = replace(
            state.count_gradients(num_hvps * hessian.evals_per_hvp),
            precond_state=precond_state,
            phase=where(needs_restart, REEVALUATE, state.phase),
            request=as_int32(Request.NONE),
        )
        return tree_where(state.has_request(Request.REFACTOR), refactored, state)


def _update_rule_record(state: CGSolverState, call: RuleCall | None) -> Array | None:
    """Returns the record of a user's rule after one more update of the direction."""
    if state.rule_record is None or call is None:
        return state.rule_record

    # At a minimum no direction is downhill, so a failure there is not the rule's.
    seems_converged = (state.status == Status.CONVERGED.value) | state.has_request(Request.CHECK)
    had_chance = call.has_products & (call.products.gg > 0) & ~seems_converged
    outcome = select(
        (call.is_usable, RULE_WAS_USABLE),
        (had_chance, RULE_NEVER_USABLE),
        otherwise=RULE_NOT_CALLED,
    )
    return jnp.maximum(state.rule_record, outcome)
