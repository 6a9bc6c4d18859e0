"""The Levenberg-Marquardt method, which `"auto"` uses for a `LeastSquares`.

For f = |r|² / 2, with residuals r and their Jacobian J, each trial solves the damped problem

    minimise over s:  |r + J s|² + λ |D s|²

and evaluates x + s. The diagonal D follows the norms of J's columns (Moré 1978), which makes the
step independent of the units of the parameters. The gain ratio ρ, the actual decrease over the
predicted one, decides whether the trial is accepted and how the damping λ changes.

Two subclasses solve for s: `dense_lm.py` by a QR factor of J, and `iterative_lm.py` by linear CG.

For a robust loss, r and J are reweighted at each point so that the same model holds, with
`MIN_OUTLIER_WEIGHT` as a floor on the weights.
"""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.fit_review import MAX_COLUMN_SHRINKAGE
from jaxcg.convergence.quick_test import increase_from_rounding_x
from jaxcg.convergence.stopping_tests import REEVALUATE, ROUNDING_ULPS, SEARCH, TrialInfo
from jaxcg.geometry.base import Point
from jaxcg.jax_compat import pytree
from jaxcg.linalg.eigenbasis import null_curvature_threshold
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.solvers.base import AbstractSolver, SolverState, StepSummary
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, safe_sqrt, select, tree_where, where

MAX_QR_COLUMNS = 128
"""The most parameters for which J is formed and factored. The size is a guess."""

# These were tuned with `python -m benchmarks.nist` and `benchmarks.least_squares`.
_INITIAL_DAMPING = 1e-2
_MIN_GAIN_RATIO = 1e-2  # A trial with a lower gain ratio is rejected.
_DAMPING_INCREASE = 4  # The factor after a rejected trial.
_MAX_DAMPING_DECREASE = 3  # The largest divisor after an ordinary accepted trial.
_EXACT_MODEL_TOL = 0.03  # With a gain ratio this near to 1, the model counts as exact,
_EXACT_MODEL_DECREASE = 10  # and the damping is divided by this.
MAX_SCALE_DECAY = 2  # An entry of D shrinks by at most this factor for each accepted trial.
_PLATEAU_SCALE_INCREASE = 8  # It grows by this if a trial is rejected because its column shrank.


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
        inverse_scales = reciprocals(state.scales)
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


def finite_or_zero(v: Vector) -> Vector:
    """Returns v, with zero for each entry that is not finite."""
    return [where(jnp.isfinite(block), block, 0) for block in v]


def reciprocals(v: Vector) -> Vector:
    """Returns 1 / v for each entry, with zero where v is zero."""
    return [safe_divide(1, block) for block in v]
