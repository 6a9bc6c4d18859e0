"""Levenberg-Marquardt with linear CG, for a fit of many parameters.

`levenberg_marquardt.py` has the iteration and its notation. Here the Jacobian J is never formed.
Each product with Jᵀ or JᵀJ counts as one evaluation in `nfev`. If CG is slow, a step sets the
request `REFACTOR`, which asks the driver to have a preconditioner built.
"""

import functools
import math
from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.fit_review import MAX_COLUMN_SHRINKAGE
from jaxcg.convergence.status import Request
from jaxcg.convergence.stopping_tests import SEARCH, TrialInfo
from jaxcg.geometry.base import Point
from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.control_flow import cond_if_any, cond_sequential, vary_like
from jaxcg.jax_compat.jaxprs import estimate_operations
from jaxcg.linalg.cg import LinearCGState, linear_cg
from jaxcg.linalg.qr import JacobianSketch, factor_sketch
from jaxcg.linalg.solve import random_probe
from jaxcg.objectives.hvp import gauss_newton_matvec
from jaxcg.objectives.least_squares import MIN_OUTLIER_WEIGHT, ResidualObjective
from jaxcg.preconditioners.base import MAX_PRECONDITIONER_BYTES
from jaxcg.solvers.base import StepSummary
from jaxcg.solvers.levenberg_marquardt import (
    LevenbergMarquardt,
    Linearization,
    LMState,
    finite_or_zero,
    reciprocals,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, clip, safe_sqrt, tree_where, where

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
        inverse_scales = vectors.mask(can_move, reciprocals(state.scales))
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
        return finite_or_zero(column_norms)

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
        inverse_scales = stacks.ravel(vectors.mask(can_move, reciprocals(state.scales)))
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
