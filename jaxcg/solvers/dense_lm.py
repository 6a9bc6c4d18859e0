"""Levenberg-Marquardt with a QR factor of the Jacobian J, for a fit of few parameters.

`levenberg_marquardt.py` has the iteration and its notation. Here J is formed at every trial point,
as part of that trial's one evaluation. The factor also serves the verdict. The quick test uses it
as a basis, and after the optimality check the solver reviews that verdict with J
(`convergence/fit_review.py`).
"""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence import fit_review
from jaxcg.convergence.newton_system import NOISE_MULTIPLE
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.geometry.base import Point
from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.control_flow import cond_sequential
from jaxcg.linalg.qr import JacobianFactor, solve_damped_lstsq
from jaxcg.objectives.least_squares import MIN_OUTLIER_WEIGHT, ResidualObjective
from jaxcg.solvers.levenberg_marquardt import (
    MAX_SCALE_DECAY,
    LevenbergMarquardt,
    Linearization,
    LMState,
    finite_or_zero,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, safe_divide, select, tree_where, where
from jaxcg.vectors.stacks import matmul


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
            jnp.maximum(where(x_changed, scale / MAX_SCALE_DECAY, scale), norm)
            for scale, norm in zip(scales, finite_or_zero(column_norms), strict=True)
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


def _has_status(state: LMState, *statuses: Status) -> Array:
    return functools.reduce(jnp.logical_or, [state.status == status.value for status in statuses])
