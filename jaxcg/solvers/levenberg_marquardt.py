"""The Levenberg-Marquardt method, which `"auto"` uses for a `LeastSquares`.

For f = |r|² / 2, with residuals r and their Jacobian J, each trial solves the damped problem

    minimise over s:  |r + J s|² + λ |D s|²

and evaluates x + s. The diagonal D follows the norms of J's columns (Moré 1978), which makes the
step independent of the units of the parameters. The gain ratio ρ, the actual decrease over the
predicted one, decides whether the trial is accepted and how the damping λ changes.

The two subclasses solve for s in different ways: by a QR factor of J, or by linear CG.

For a robust loss, r and J are reweighted at each point so that the same model holds, with
`MIN_OUTLIER_WEIGHT` as a floor on the weights. Each product with Jᵀ, JᵀJ or the Hessian counts as
one evaluation in `nfev`. The dense solver's whole Jacobian is part of its trial's one evaluation.

A step whose iterate seems to have converged sets a `Request`, which the driver passes to
`handle_request`. `CHECK` asks for the optimality check, which is the costly test that all solvers
share. It solves the Newton system, and looks for a lower point. The dense solver then reviews its
verdict with J (`convergence/fit_review.py`). `REFACTOR` asks for a preconditioner for linear CG.
"""

import abc
import functools
import math
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence import fit_review
from jaxcg.convergence.fit_review import MAX_COLUMN_SHRINKAGE
from jaxcg.convergence.newton_system import NOISE_MULTIPLE
from jaxcg.convergence.quick_test import increase_from_rounding_x
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, ROUNDING_ULPS, SEARCH, TrialInfo
from jaxcg.geometry.base import Point
from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.control_flow import cond_if_any, cond_sequential, vary_like
from jaxcg.jax_compat.jaxprs import estimate_operations
from jaxcg.linalg.cg import LinearCGState, linear_cg
from jaxcg.linalg.eigenbasis import null_curvature_threshold
from jaxcg.linalg.qr import JacobianFactor, JacobianSketch, factor_sketch, solve_damped_lstsq
from jaxcg.linalg.solve import random_probe
from jaxcg.objectives.hvp import gauss_newton_matvec
from jaxcg.objectives.least_squares import MIN_OUTLIER_WEIGHT, ResidualObjective
from jaxcg.preconditioners.base import MAX_PRECONDITIONER_BYTES
from jaxcg.solvers.base import AbstractSolver, SolverState, StepSummary
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, safe_sqrt, select, tree_where, where
from jaxcg.vectors.stacks import matmul

MAX_QR_COLUMNS = 128
"""The most parameters for which J is formed and factored. The size is a guess."""

# These were tuned with `python -m benchmarks.nist` and `benchmarks.least_squares`.
_INITIAL_DAMPING = 1e-2
_MIN_GAIN_RATIO = 1e-2  # A trial with a lower gain ratio is rejected.
_DAMPING_INCREASE = 4  # The factor after a rejected trial.
_MAX_DAMPING_DECREASE = 3  # The largest divisor after an ordinary accepted trial.
_EXACT_MODEL_TOL = 0.03  # With a gain ratio this near to 1, the model counts as exact,
_EXACT_MODEL_DECREASE = 10  # and the damping is divided by this.
_MAX_SCALE_DECAY = 2  # An entry of D shrinks by at most this factor for each accepted trial.
_PLATEAU_SCALE_INCREASE = 8  # It grows by this if a trial is rejected because its column shrank.

# These were tuned on the bundle adjustments of `python -m benchmarks.least_squares`.
_NUM_PROBES = 16  # The number of random products that estimate the norms of J's columns.
_CG_RTOL = 1e-3  # CG stops when the decrease left is about this fraction of that achieved.
_MAX_CG_ITERS = 500

# A preconditioned step takes a few dozen products, so only a step with more asks for a sketch of J.
_MIN_SLOW_STEP_EVALS = 100
_SKETCH_ROWS_PER_VARIABLE = 2
_SKETCH_BATCH = 8  # The number of rows that are computed together.
_SKETCH_MATRICES = 8  # Making a sketch holds about this many n × n matrices.
# The entries of a random probe are uniform in size between 1/2 and 1.
_PROBE_MEAN_SQUARE = 7 / 12


class Linearization(NamedTuple):
    """What the solver knows of the Jacobian at one point.

    Attributes:
        column_norms: The norm of each column of J, in the shape of x.
        factor: The QR factor of J, or `None` if J is never formed.
    """

    column_norms: Vector
    factor: Any


@pytree
class LMState(SolverState):
    """The state of Levenberg-Marquardt.

    Attributes:
        damping: λ.
        scales: The diagonal of D, which follows the norms of J's columns.
        linearization: The Jacobian at the iterate.
        has_started: Whether the start has been evaluated.
    """

    damping: Array
    scales: Vector
    linearization: Linearization
    has_started: Array


@pytree
class SketchedLMState(LMState):
    """The state of the iterative solver, if it may build a preconditioner.

    Attributes:
        sketch: The sketch of J at an earlier iterate. Until one is made, it includes no variable.
        sketch_nfev: The evaluation count when it was made.
    """

    sketch: JacobianSketch
    sketch_nfev: Array


@pytree
class LevenbergMarquardt(AbstractSolver[LMState]):
    """The iteration, apart from its linear algebra."""

    @abc.abstractmethod
    def linearize(
        self, objective: ResidualObjective, state: LMState, x: Vector, max_evals: Array
    ) -> tuple[Point, Linearization, Any]:
        """Evaluates the objective and its Jacobian at x.

        Returns:
            The point, the Jacobian there, and the number of extra products with Jᵀ that this
            took, which is at most `max_evals`.
        """

    @abc.abstractmethod
    def compute_step(
        self, objective: ResidualObjective, state: LMState, max_evals: Array
    ) -> tuple[Vector, Array, Any]:
        """Solves the damped Gauss-Newton problem at the iterate.

        Returns:
            The feasible trial point, the decrease that the linear model predicts there, and the
            number of products with JᵀJ that this took.
        """

    @abc.abstractmethod
    def _update_scales(self, scales: Vector, column_norms: Vector, x_changed: Array) -> Vector:
        """Returns the diagonal of D after an accepted trial.

        Evaluating the iterate again, as a resumed solve does, must leave D as it was.
        """

    def init(self, x: Vector, aux: Any = None) -> LMState:
        shared = self._init_shared_fields(x, aux)
        zeros = shared["iterate"].gradient
        return LMState(
            **shared,
            damping=self.space.scalar(_INITIAL_DAMPING),
            scales=zeros,
            linearization=Linearization(column_norms=zeros, factor=None),
            has_started=jnp.asarray(False),
        )

    def step(self, objective: ResidualObjective, state: LMState) -> tuple[LMState, StepSummary]:
        # A stale iterate was restored from a result. It has no Jacobian, and f may have changed.
        must_reevaluate = state.is_iterating & state.iterate.is_stale
        state = replace(state, phase=where(must_reevaluate, REEVALUATE, state.phase))
        is_searching = state.is_in_phase(SEARCH)  # False if the solve has stopped or has a request.

        num_reserved = 2  # Evaluations for the trial point, and for the predicted decrease.
        max_evals = where(state.is_iterating, self.monitor.maxfev - state.nfev - num_reserved, 0)
        x, predicted_decrease, step_evals = self.compute_step(
            objective, state, where(is_searching, max_evals, 0)
        )
        x = tree_where(is_searching, x, state.iterate.x)
        step_evals = as_int32(is_searching) * step_evals

        point, linearization, probe_evals = self.linearize(
            objective, state, x, max_evals - step_evals
        )
        point = self.geometry.with_norms(point)
        state = state.count_gradients(step_evals + probe_evals + as_int32(state.is_iterating))

        state, trial = self._accept_or_reject(
            state, point, linearization, predicted_decrease, objective.num_residuals
        )
        state = self._apply_stopping_tests(state, trial)
        # A history has CG's fields. This method never uses an earlier direction, so β is 0.
        return state, StepSummary(length=trial.step, beta=0, is_restart=True)

    def precondition(self, state: LMState, v: Vector) -> Vector:
        # The optimality check calls this. D² stands for the diagonal of JᵀJ.
        inverse_scales = _reciprocals(state.scales)
        return vectors.multiply(inverse_scales, vectors.multiply(inverse_scales, v))

    def curvature_bytes(self) -> int:
        state = jax.eval_shape(lambda: self.init(self.space.layout.zeros()))
        leaves = jax.tree.leaves((state.damping, state.scales, state.linearization))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def _accept_or_reject(
        self,
        state: LMState,
        point: Point,
        linearization: Linearization,
        predicted_decrease: Array,
        num_residuals: int,
    ) -> tuple[LMState, TrialInfo]:
        """Moves to the trial point if its gain ratio is high enough, and updates λ and D.

        A trial at x itself is `accepted`, which renews the value and the Jacobian, but only one
        with `x_changed` ends an iteration.
        """
        previous = state.iterate
        is_searching = state.is_in_phase(SEARCH)
        is_start = ~state.has_started

        # Adding the noise to both terms brings the ratio near 1 when both are far below it.
        noise = self._estimate_noise(previous, state.linearization.column_norms, num_residuals)
        decrease = where(point.is_finite, previous.value - point.value, 0)
        gain_ratio = safe_divide(decrease + noise, predicted_decrease + noise)

        is_good_step = (predicted_decrease > 0) & (gain_ratio > _MIN_GAIN_RATIO) & point.is_finite
        # The ratio allows increases within the noise. They must not carry f above its first value.
        is_below_start = point.value <= state.progress.start_value
        is_acceptable = is_searching & is_good_step & is_below_start
        enters_plateau = self._enters_plateau(point, state.linearization, linearization)
        x_changed = is_acceptable & ~vectors.any_true(enters_plateau)

        # In the other phases the trial is the iterate itself. The very first evaluation is kept
        # even if it is not finite, so that the result shows it.
        is_reevaluation = state.is_iterating & ~is_searching
        accepted = x_changed | (is_reevaluation & (point.is_finite | is_start))
        # A start that is not finite on a bound is moved slightly inside, and evaluated again.
        is_bad_start = state.is_iterating & is_start & ~point.is_finite
        x, moved_off_bounds = self.geometry.move_inside_bounds(point, is_bad_start)

        damping = self._update_damping(state.damping, x_changed, gain_ratio)
        scales = self._update_scales(state.scales, linearization.column_norms, x_changed)
        # A parameter near a plateau has a small scale, and so takes long steps. To restrain it by λ
        # alone would bring the other parameters to a halt.
        raised_scales = [
            where(is_acceptable & enters, _PLATEAU_SCALE_INCREASE * scale, scale)
            for enters, scale in zip(enters_plateau, state.scales, strict=True)
        ]
        new_state = replace(
            state,
            iterate=tree_where(accepted, point._replace(x=x), previous),
            damping=where(is_searching, damping, state.damping),
            scales=tree_where(accepted, scales, raised_scales),
            linearization=tree_where(accepted, linearization, state.linearization),
            has_started=state.has_started | (accepted & ~moved_off_bounds),
            nit=state.nit + as_int32(x_changed),
        )

        # More damping would only shrink a decrease that is already lost in the noise.
        failed = is_searching & ~x_changed & (jnp.abs(predicted_decrease) <= noise)
        # The stopping tests expect a line search. They are shown a step of length 1, with the
        # slopes of a parabola that has its minimum there.
        start_slope = -2 * where(x_changed, predicted_decrease, 0)
        trial = TrialInfo(
            previous=previous,
            point=point,
            iterate=new_state.iterate,
            is_active=state.is_iterating,
            phase=state.phase,
            nit=new_state.nit,
            nfev=new_state.nfev,
            is_start=is_start,
            accepted=accepted,
            x_changed=x_changed,
            failed=failed,
            moved_off_bounds=moved_off_bounds,
            hit_nonfinite=~point.is_finite,
            step=x_changed.astype(start_slope.dtype),
            start_slope=start_slope,
            end_slope=jnp.zeros_like(start_slope),
            # The optimality check evaluates f by other code, which may round differently. Only in
            # a resumed solve does another value at x mean that the objective has changed.
            from_interpolated=~previous.is_stale,
        )
        return new_state, trial

    def _update_damping(self, damping: Array, x_changed: Array, gain_ratio: Array) -> Array:
        """Multiplies λ by max(1/3, 1 - (2ρ - 1)³) after an accepted trial (Nielsen 1999).

        Unlike Nielsen's rule, this one lowers λ faster when the model is nearly exact, and raises
        it by a constant factor after a rejected trial.
        """
        smooth_factor = 1 - (2 * clip(gain_ratio, 0, 1) - 1) ** 3
        factor = select(
            (~x_changed, _DAMPING_INCREASE * jnp.ones_like(gain_ratio)),
            (jnp.abs(gain_ratio - 1) < _EXACT_MODEL_TOL, 1 / _EXACT_MODEL_DECREASE),
            otherwise=jnp.maximum(smooth_factor, 1 / _MAX_DAMPING_DECREASE),
        )
        # With less damping, steps would follow the rounding error in redundant columns of J.
        min_damping = null_curvature_threshold(self.space.eps)
        return clip(damping * factor, min_damping, self.space.eps**-2)

    def _estimate_noise(self, point: Point, column_norms: Vector, num_residuals: int) -> Array:
        """Estimates the rounding error of the value at a point.

        Rounding x leaves errors e in the m residuals, where |e|² / 2 is `from_rounding_x`, or
        Σⱼ (ε xⱼ |column j of J|)² / 2. They change the value by r·e. With random signs that is
        about |r| |e| / √m, which is 2 √(f × `from_rounding_x` / m). The factor 2 is dropped.
        """
        from_rounding_x = increase_from_rounding_x(self.space, point.x, column_norms)
        from_residuals = safe_sqrt(point.value) * safe_sqrt(from_rounding_x / num_residuals)
        return ROUNDING_ULPS * (self.space.value_eps * point.value + from_residuals)

    def _enters_plateau(self, point: Point, old: Linearization, new: Linearization) -> Vector:
        """Returns a mask of the parameters that have lost nearly all effect at the trial point.

        An example is a decay rate so large that its exponential underflows. No gradient would
        lead back from there.
        """
        norm_pairs = zip(old.column_norms, new.column_norms, strict=True)
        column_vanished = [MAX_COLUMN_SHRINKAGE * after < before for before, after in norm_pairs]
        if not self.geometry.is_bounded:
            return column_vanished

        # An amplitude that reaches its bound of zero rightly switches other parameters off. Which
        # ones is unknown, so any variable on a bound suspends the test for all.
        is_on_bound = vectors.any_true(
            [gap == 0 for gap in self.geometry.distance_to_bounds(point.x)]
        )
        return [block & ~is_on_bound for block in column_vanished]


@pytree
class DenseLevenbergMarquardt(LevenbergMarquardt):
    """Levenberg-Marquardt for a few parameters, which forms and factors J at every trial point.

    The factor also serves the quick test, which spares most fits the optimality check.
    """

    def init(self, x: Vector, aux: Any = None) -> LMState:
        state = super().init(x, aux)
        zeros = jnp.zeros(self.space.layout.real_size, self.space.dtype)
        factor = JacobianFactor(columns=jnp.diag(zeros), column_norms=zeros, residuals=zeros)
        return replace(state, linearization=state.linearization._replace(factor=factor))

    def linearize(
        self, objective: ResidualObjective, state: LMState, x: Vector, max_evals: Array
    ) -> tuple[Point, Linearization, Any]:
        space = self.space
        output, factor = objective.factor_jacobian(space.layout, x, MIN_OUTLIER_WEIGHT, space.dtype)
        like = vectors.upcast(x)

        gradient = stacks.unravel_like(like, factor.gradient)
        point = Point(x=x, value=space.scalar(output.value), gradient=gradient, aux=output.aux)
        column_norms = stacks.unravel_like(like, factor.column_norms)
        return point, Linearization(column_norms=column_norms, factor=factor), 0

    def compute_step(
        self, objective: ResidualObjective, state: LMState, max_evals: Array
    ) -> tuple[Vector, Array, Any]:
        iterate = state.iterate
        factor: JacobianFactor = state.linearization.factor

        # In the variables D s the damping is λ I. A variable at an active bound gets a zero column.
        inverse_scales = safe_divide(1, stacks.ravel(state.scales).astype(self.space.dtype))
        can_move = self.geometry.inactive_mask(iterate.x, iterate.gradient)
        if can_move is not None:
            inverse_scales = where(stacks.ravel(can_move), inverse_scales, 0)

        # With J = QR, |r + J s|² is |Qᵀr + R s|² plus a constant.
        qt_r = factor.residuals
        unit_columns = factor.columns  # Row j is column j of R, divided by its norm.
        scaled_columns = unit_columns * (factor.column_norms * inverse_scales)[:, None]  # (R D⁻¹)ᵀ.
        # Directions with a curvature up to `null_threshold` are dropped. None need be: λ > 0 gives
        # every direction some curvature, and the variable of a zero column gets a zero step.
        solution = solve_damped_lstsq(scaled_columns, qt_r, state.damping, null_threshold=0)
        step = stacks.unravel_like(iterate.gradient, inverse_scales * solution.step)
        x = self.geometry.retract(iterate.x, self.space.scalar(1), step)

        # Bounds and rounding change the step, so the prediction is for the actual displacement.
        displacement = stacks.ravel(vectors.displacement(iterate.x, x))
        residual_change = matmul(displacement * factor.column_norms, unit_columns)  # R s.
        predicted_decrease = -jnp.sum(residual_change * (qt_r + residual_change / 2))
        return x, predicted_decrease, 0

    def handle_request(
        self, objective: ResidualObjective, state: LMState, request: Request
    ) -> LMState:
        if request is Request.QUICK_TEST:
            return self._run_quick_test_unless_spoiled(objective, state)

        # Few fits of a `vmap` fail the quick test, so it is cheapest to check them in turn.
        is_requested = state.has_request(Request.CHECK)
        return cond_sequential(
            is_requested, lambda: self._check_and_review(objective, state), state
        )

    def _update_scales(self, scales: Vector, column_norms: Vector, x_changed: Array) -> Vector:
        # A norm that is not finite, as at a start on a bound, would never decay.
        return [
            jnp.maximum(where(x_changed, scale / _MAX_SCALE_DECAY, scale), norm)
            for scale, norm in zip(scales, _finite_or_zero(column_norms), strict=True)
        ]

    @property
    def _has_quick_test(self) -> bool:
        # It is worth compiling under `jit` too, since a `vmap` of fits then seldom runs the check.
        return self.monitor.check_policy.verifies_success is not None

    def _jacobian_factor(self, state: LMState) -> JacobianFactor:
        return state.linearization.factor

    def _run_quick_test_unless_spoiled(
        self, objective: ResidualObjective, state: LMState
    ) -> LMState:
        """Runs the quick test, but requests the check if it would excuse too much rounding of x."""
        tested = self._run_quick_test(objective, state)

        factor: JacobianFactor = state.linearization.factor
        max_decrease = jnp.sum(factor.residuals**2) / 2
        is_spoiled = fit_review.is_spoiled_by_cancellation(
            self.space, state.iterate, factor, max_decrease, objective.num_residuals
        )
        has_passed = state.is_running & (tested.reason == Reason.VERIFIED.value)
        needs_check = has_passed & is_spoiled
        return replace(
            tested,
            status=where(needs_check, Status.RUNNING.value, tested.status),
            request=where(needs_check, Request.CHECK.value, tested.request),
            reason=where(needs_check, Reason.NONE.value, tested.reason),
        )

    def _check_and_review(self, objective: ResidualObjective, state: LMState) -> LMState:
        """Runs the optimality check, and corrects its verdict by the tests in `fit_review.py`."""
        checked = self._run_check(objective, state)
        verifies_success = self.monitor.check_policy.verifies_success
        if verifies_success is None:
            return checked

        # A check that has asked for another is making progress, unless the solve has stalled.
        is_unfinished = checked.is_iterating | (checked.is_running & checked.progress.is_stalled)
        has_given_up = _has_status(checked, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
        # Steps across a kink keep failing, so the damping comes to exceed JᵀJ itself.
        may_be_on_kink = (
            (is_unfinished | has_given_up)
            & (checked.damping > 1)
            & (checked.nit < self.monitor.maxiter)
        )
        has_verdict = has_given_up | _has_status(checked, Status.CONVERGED, Status.NO_MINIMUM)
        needs_review = (
            (may_be_on_kink | has_verdict) & state.has_request(Request.CHECK) & verifies_success
        )
        return cond_sequential(
            needs_review, lambda: self._review(objective, checked, may_be_on_kink), checked
        )

    def _review(
        self, objective: ResidualObjective, state: LMState, may_be_on_kink: Array
    ) -> LMState:
        """Revises the state that a check has left, with the Jacobian at its iterate."""
        num_residuals = objective.num_residuals

        def linearize(x: Vector) -> tuple[Point, JacobianFactor]:
            point, linearization, _ = self.linearize(objective, state, x, max_evals=as_int32(0))
            return self.geometry.with_norms(point), linearization.factor

        def estimate_noise(fit: fit_review.LinearizedFit) -> Array:
            column_norms = stacks.unravel_like(fit.point.gradient, fit.factor.column_norms)
            return self._estimate_noise(fit.point, column_norms, num_residuals)

        evals_left = self.monitor.maxfev - state.nfev - fit_review.COLLINEARITY_TEST_EVALS
        # Along an asymptote there is always a further decrease, and it would change no verdict.
        seeks_decrease = ~_has_status(state, Status.NO_MINIMUM)
        bundle = fit_review.run_bundle_method(
            linearize,
            self.geometry,
            state.iterate,
            estimate_noise,
            num_residuals,
            max_evals=where(seeks_decrease, evals_left, 1),
        )
        fit = bundle.best

        decrease = bundle.start_value - fit.point.value
        noise = estimate_noise(fit)
        has_decreased = decrease > NOISE_MULTIPLE * noise
        # A stationary point that is not clearly on a kink could be a saddle, unless the check has
        # already looked for a way down from it.
        was_searched = ~state.is_running & ~has_decreased
        is_kink_minimum = may_be_on_kink & bundle.is_stationary & (bundle.is_on_kink | was_searched)

        # The check has found no decrease, but it suspects an asymptote or cannot resolve H.
        is_well_determined = fit_review.is_well_determined(fit, noise, num_residuals)
        is_unconfirmed = _has_status(state, Status.NO_MINIMUM, Status.PRECISION_LIMIT)
        is_minimum = is_kink_minimum | (is_unconfirmed & is_well_determined & ~has_decreased)

        has_ended = is_minimum | _has_status(
            state, Status.CONVERGED, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED
        )
        is_collinear = has_ended & fit_review.is_limited_by_collinearity(
            objective, self.geometry, fit
        )
        is_minimum &= ~is_collinear

        has_iteration_left = state.nit < self.monitor.maxiter
        x_changed = has_iteration_left & (has_decreased | (is_minimum & (decrease > 0)))
        nit = state.nit + as_int32(x_changed)
        status = select(
            (evals_left < 1, Status.MAX_EVALUATIONS.value),
            (is_minimum, Status.CONVERGED.value),
            (has_decreased & (nit >= self.monitor.maxiter), Status.MAX_ITERATIONS.value),
            (has_decreased, Status.RUNNING.value),
            (is_collinear, Status.PRECISION_LIMIT.value),
            otherwise=state.status,
        )
        reason = select(
            (evals_left < 1, Reason.NONE.value),
            (is_minimum, Reason.VERIFIED.value),
            (has_decreased, Reason.NONE.value),
            (is_collinear, Reason.COLLINEAR.value),
            otherwise=state.reason,
        )

        # A decrease gives the solver's own steps a new chance, as one by the check does.
        progress = state.progress
        without_stall = progress._replace(
            num_idle_searches=jnp.zeros_like(progress.num_idle_searches),
            num_failures=jnp.zeros_like(progress.num_failures),
            check_threshold=jnp.full_like(progress.check_threshold, self.space.max_float),
            stall_status=jnp.full_like(progress.stall_status, Status.RUNNING.value),
        )
        keeps_request = (status == Status.RUNNING.value) & ~x_changed
        num_evals = bundle.num_evals + fit_review.COLLINEARITY_TEST_EVALS
        return replace(
            state.count_gradients(where(evals_left < 1, 0, num_evals)),
            iterate=tree_where(x_changed, fit.point, state.iterate),
            progress=tree_where(x_changed, without_stall, progress),
            status=status,
            request=where(keeps_request, state.request, Request.NONE.value),
            reason=reason,
            nit=nit,
        )


@pytree
class IterativeLevenbergMarquardt(LevenbergMarquardt):
    """Levenberg-Marquardt for many parameters, by linear CG on the normal equations.

    It takes only products with J and Jᵀ, and never forms J. CG is slow if J is ill-conditioned.
    Once it has cost about as much as a preconditioner would, the solver builds one from a sketch of
    J, and builds another whenever that happens again. So neither cost can far exceed the other.

    Attributes:
        may_sketch: Whether an n × n matrix is allowed, if it fits in memory. It is not if x is
            sharded, for example.
    """

    may_sketch: bool = static(default=False)

    def init(self, x: Vector, aux: Any = None) -> LMState:
        state = super().init(x, aux)
        if not self._has_sketch:
            return state
        zeros = jnp.zeros(self.space.layout.real_size, self.space.dtype)
        sketch = JacobianSketch(directions=jnp.diag(zeros), curvatures=zeros, is_included=zeros > 0)
        shared = {field.name: getattr(state, field.name) for field in fields(state)}
        return SketchedLMState(**shared, sketch=sketch, sketch_nfev=as_int32(0))

    def step(self, objective: ResidualObjective, state: LMState) -> tuple[LMState, StepSummary]:
        new_state, summary = super().step(objective, state)
        if not isinstance(new_state, SketchedLMState):
            return new_state, summary

        was_slow = new_state.nfev - state.nfev > _MIN_SLOW_STEP_EVALS
        has_paid = new_state.nfev - new_state.sketch_nfev > self._sketch_cost(objective, state)
        is_affordable = new_state.nfev + self._num_sketch_rows + _MAX_CG_ITERS < self.monitor.maxfev
        needs_sketch = new_state.is_iterating & was_slow & has_paid & is_affordable
        request = where(needs_sketch, Request.REFACTOR.value, new_state.request)
        return replace(new_state, request=request), summary

    @property
    def possible_requests(self) -> tuple[Request, ...]:
        if not self._has_sketch:
            return super().possible_requests
        return Request.REFACTOR, *super().possible_requests

    def handle_request(
        self, objective: ResidualObjective, state: LMState, request: Request
    ) -> LMState:
        if request is not Request.REFACTOR:
            return super().handle_request(objective, state, request)
        assert isinstance(state, SketchedLMState)
        sketch_jacobian = functools.partial(self._sketch_jacobian, objective, state)
        return cond_sequential(state.has_request(request), sketch_jacobian, state)

    def precondition(self, state: LMState, v: Vector) -> Vector:
        by_diagonal = super().precondition(state, v)
        if not isinstance(state, SketchedLMState):
            return by_diagonal
        return self._apply_sketch(state, v, otherwise=by_diagonal)

    def curvature_bytes(self) -> int:
        size = self.space.layout.real_size if self._has_sketch else 0
        return super().curvature_bytes() + size**2 * self.space.dtype.itemsize

    def linearize(
        self, objective: ResidualObjective, state: LMState, x: Vector, max_evals: Array
    ) -> tuple[Point, Linearization, Any]:
        output = objective.linearize(self.space.layout, x, MIN_OUTLIER_WEIGHT)
        _, vjp = jax.vjp(output.weighted_fun, vectors.upcast(x))
        (gradient,) = vjp(output.residuals)
        point = Point(x=x, value=self.space.scalar(output.value), gradient=gradient, aux=output.aux)

        # To save products, the norms are estimated only at the start, when one step halves f, and
        # when they are clearly too small: column i has a norm of at least |gᵢ| / |r|. So
        # `_enters_plateau` tests only such steps.
        old_norms = state.scales
        residual_norm = safe_sqrt(self.space.dot(output.residuals, output.residuals))
        is_too_small = vectors.any_true(
            [
                jnp.abs(slope) > MAX_COLUMN_SHRINKAGE * norm * residual_norm
                for slope, norm in zip(gradient, old_norms, strict=True)
            ]
        )
        has_halved = 2 * output.value < state.iterate.value
        has_decreased = output.value < state.iterate.value
        needs_norms = has_halved | (has_decreased & is_too_small)
        has_norms = self.space.max_norm(old_norms) > 0
        is_affordable = max_evals >= _NUM_PROBES
        keeps_norms = has_norms & ~(needs_norms & is_affordable)
        num_probes = as_int32(where(keeps_norms, 0, clip(max_evals, 0, _NUM_PROBES)))

        # For a random z, the mean square of (Jᵀz)ᵢ is that of z's entries times |column i|².
        def add_probe(seed: Array, root_sum_of_squares: Vector) -> Vector:
            (product,) = vjp(random_probe(output.residuals, seed))
            return list(map(jnp.hypot, root_sum_of_squares, product))

        zeros = vary_like(vectors.full_like(gradient, 0), gradient)
        root_sum_of_squares = lax.fori_loop(as_int32(0), num_probes, add_probe, zeros)
        num_terms = jnp.maximum(num_probes, 1).astype(self.space.dtype)
        new_norms = vectors.scale(lax.rsqrt(_PROBE_MEAN_SQUARE * num_terms), root_sum_of_squares)

        column_norms = tree_where(keeps_norms, old_norms, new_norms)
        return point, Linearization(column_norms=column_norms, factor=None), num_probes

    def compute_step(
        self, objective: ResidualObjective, state: LMState, max_evals: Array
    ) -> tuple[Vector, Array, Any]:
        space = self.space
        iterate = state.iterate
        can_move = self.geometry.inactive_mask(iterate.x, iterate.gradient)
        inverse_scales = vectors.mask(can_move, _reciprocals(state.scales))
        gauss_newton = gauss_newton_matvec(objective, space.layout, iterate.x, MIN_OUTLIER_WEIGHT)

        # CG solves (D⁻¹ JᵀJ D⁻¹ + λ I) u = -D⁻¹ g for u = D s.
        def matvec(u: Vector, _num_evals: Array) -> tuple[Vector, Array]:
            product = vectors.multiply(
                inverse_scales, gauss_newton(vectors.multiply(inverse_scales, u))
            )
            return vectors.add(product, vectors.scale(state.damping, u)), as_int32(1)

        def precondition(u: Vector) -> Vector:
            if not isinstance(state, SketchedLMState):
                return u  # D has done the preconditioning.
            step = self._apply_sketch(
                state,
                vectors.multiply(state.scales, u),
                otherwise=vectors.multiply(inverse_scales, u),
            )
            return vectors.mask(can_move, vectors.multiply(state.scales, step))

        def cond_fun(cg: LinearCGState) -> Array:
            # The decrease that is left is of the order of |residual|² over the least eigenvalue,
            # for which the least curvature so far is an estimate. A sketch makes it about 1.
            min_curvature = cg.min_curvature
            if isinstance(state, SketchedLMState):
                min_curvature = where(jnp.any(state.sketch.is_included), 1, min_curvature)
            residual_sq = space.dot(cg.residual, precondition(cg.residual))
            is_accurate = residual_sq <= _CG_RTOL * cg.decrease * min_curvature
            has_budget = cg.num_evals < jnp.minimum(max_evals, _MAX_CG_ITERS)
            has_moved = cg.num_evals > 1  # The first product leaves u at 0, as explained below.
            return ~(has_moved & is_accurate) & has_budget

        rhs = [-block for block in vectors.multiply(inverse_scales, iterate.gradient)]
        # `linear_cg` always spends its first product on a step to a starting guess, which lets the
        # optimality check start at random. Here the guess is 0 × `rhs`, so that product is wasted,
        # apart from giving a first `min_curvature`.
        guess_direction = rhs
        guess_size = space.scalar(0)
        solution = linear_cg(
            space.dtype,
            matvec,
            precondition,
            rhs,
            guess_direction,
            guess_size,
            bound_radius=0,  # This affects only `decrease_bound`, which is not used here.
            cond_fun=cond_fun,
        )
        step = vectors.multiply(inverse_scales, solution.x)
        x = self.geometry.retract(iterate.x, space.scalar(1), step)

        # Bounds and rounding change the step, so the prediction is for the actual displacement.
        displacement = vectors.displacement(iterate.x, x)
        slope = self.geometry.slope(iterate.gradient, displacement)
        curvature = space.dot(displacement, gauss_newton(displacement))
        # If the budget allowed no product, the displacement is zero, and so is this last one.
        return x, -slope - curvature / 2, solution.num_evals + as_int32(solution.num_evals > 0)

    def _accept_or_reject(
        self,
        state: LMState,
        point: Point,
        linearization: Linearization,
        predicted_decrease: Array,
        num_residuals: int,
    ) -> tuple[LMState, TrialInfo]:
        state, trial = super()._accept_or_reject(
            state, point, linearization, predicted_decrease, num_residuals
        )
        # A trial that halves f may seem to enter a plateau only because the norms at the iterate
        # are old. So they are discarded, and the next step estimates them there again.
        has_halved = 2 * point.value < trial.previous.value
        discards_norms = trial.was_in_phase(SEARCH) & has_halved & ~trial.x_changed
        state = replace(
            state,
            scales=[where(discards_norms, 0, block) for block in state.scales],
            iterate=state.iterate._replace(is_stale=state.iterate.is_stale | discards_norms),
        )
        return state, trial

    def _update_scales(self, scales: Vector, column_norms: Vector, x_changed: Array) -> Vector:
        # The norms seldom change, so D is the norms themselves, and saving D saves them.
        return _finite_or_zero(column_norms)

    @property
    def _has_sketch(self) -> bool:
        matrix_bytes = self.space.layout.real_size**2 * self.space.dtype.itemsize
        return self.may_sketch and _SKETCH_MATRICES * matrix_bytes <= MAX_PRECONDITIONER_BYTES

    def _sketch_cost(self, objective: ResidualObjective, state: LMState) -> int:
        """Returns about half the cost of a sketch, in products with JᵀJ.

        Its 2n products with Jᵀ cost as much as n with JᵀJ. Its factorisation takes some 20 n³
        operations, which run about ten times faster than the objective's.
        """
        layout = self.space.layout
        size = layout.real_size
        program = jax.make_jaxpr(objective.residuals)(layout.to_tree(state.iterate.x))
        operations_per_product = 2 * (estimate_operations(program.eqns) + size)
        return int(size + 2 * size**3 / operations_per_product) // 2

    @property
    def _num_sketch_rows(self) -> int:
        min_rows = _SKETCH_ROWS_PER_VARIABLE * self.space.layout.real_size
        return math.ceil(min_rows / _SKETCH_BATCH) * _SKETCH_BATCH

    def _sketch_jacobian(
        self, objective: ResidualObjective, state: SketchedLMState
    ) -> SketchedLMState:
        """Builds the preconditioner from products of Jᵀ with random vectors, at the iterate."""
        space = self.space
        iterate = state.iterate
        num_rows = self._num_sketch_rows
        output = objective.linearize(space.layout, iterate.x, MIN_OUTLIER_WEIGHT)
        _, vjp = jax.vjp(output.weighted_fun, vectors.upcast(iterate.x))

        def compute_row(seed: Array) -> Array:
            (product,) = vjp(random_probe(output.residuals, seed))
            return stacks.ravel(product).astype(space.dtype)

        rows = lax.map(compute_row, jnp.arange(num_rows, dtype=jnp.int32), batch_size=_SKETCH_BATCH)
        can_move = self.geometry.inactive_mask(iterate.x, iterate.gradient)
        inverse_scales = stacks.ravel(vectors.mask(can_move, _reciprocals(state.scales)))
        sketch = factor_sketch(
            rows / (_PROBE_MEAN_SQUARE * num_rows) ** 0.5, inverse_scales.astype(space.dtype)
        )
        return replace(
            state.count_gradients(num_rows),
            sketch=sketch,
            sketch_nfev=state.nfev + num_rows,
            request=as_int32(Request.NONE),
        )

    def _apply_sketch(self, state: SketchedLMState, v: Vector, otherwise: Vector) -> Vector:
        """Returns about (JᵀJ + λ D²)⁻¹ v, with `otherwise` for the variables not in the sketch."""
        sketch = state.sketch

        def solve() -> Vector:
            solution = sketch.solve(stacks.ravel(v).astype(self.space.dtype), state.damping)
            flat = where(sketch.is_included, solution, stacks.ravel(otherwise))
            return stacks.unravel_like(otherwise, flat)

        return cond_if_any(jnp.any(sketch.is_included), solve, otherwise)


def _has_status(state: LMState, *statuses: Status) -> Array:
    return functools.reduce(jnp.logical_or, [state.status == status.value for status in statuses])


def _finite_or_zero(v: Vector) -> Vector:
    return [where(jnp.isfinite(block), block, 0) for block in v]


def _reciprocals(v: Vector) -> Vector:
    """Returns 1 / v for each entry, with zero where v is zero."""
    return [safe_divide(1, block) for block in v]
