"""Tests of a least-squares fit that need its Jacobian J, and follow the optimality check.

The check sees only the value f = |r|² / 2 and its derivatives, and assumes that f is smooth. Its
Hessian has the square of J's condition number. So J settles cases that the check cannot:

- `run_bundle_method` begins with the undamped Gauss-Newton step, which finds a decrease along a
  direction that the Hessian has lost to rounding. It also finds and confirms a minimum at which
  the gradient jumps, as that of a broken line does when its knot is on a sample.
- `is_limited_by_collinearity` tells redundant parameters, which are harmless, from columns of J
  that differ so little that rounding error hides a better fit. To the check, both are flat.
- `is_well_determined` shows that the parameters are not diverging.

A step of k standard errors from a minimum raises f by about k² f / m, for m residuals.

A `Vector` is a list of real arrays, called blocks. A `JacobianFactor` holds J = Q R, with the
columns of R scaled to unit length, and Qᵀr. `safe_divide` gives 0 for a zero divisor.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.newton_system import NOISE_MULTIPLE
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat.control_flow import cond_if_any, vary_like, while_loop
from jaxcg.linalg.eigenbasis import null_curvature_threshold
from jaxcg.linalg.qr import JacobianFactor, LstsqSolution, solve_damped_lstsq
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.objectives.least_squares import MIN_OUTLIER_WEIGHT, ResidualObjective
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, safe_sqrt, tree_where, where
from jaxcg.vectors.stacks import matmul

MAX_COLUMN_SHRINKAGE = 30
"""A trial that shrinks a column of J by more is rejected. It was tuned with `benchmarks.nist`."""

COLLINEARITY_TEST_EVALS = 5
"""The most that `is_limited_by_collinearity` costs: three values, and products with J and H."""

# A decrease of this times f / m is that of a step of 0.03 standard errors, which is irrelevant.
_IRRELEVANT_DECREASE = 1e-3
# A variable that diverges along an exponential has a step of at least this fraction of its size.
_MIN_DIVERGING_STEP = 1e-3

# The bundle method uses this many points. A minimum on k kinks at once needs k + 1 of them.
_BUNDLE_SIZE = 8
# One kink takes about ten evaluations in float64, and the limit allows for a few kinks.
_MAX_BUNDLE_EVALS = 40
# A cut from a point at the distance s is lowered by at least this times |J s|².
_LOCALITY = 1 / 16
_NUM_DUAL_ITERATIONS = 64

# Redundant parameters fail the test of significance with a probability of less than exp(-this).
# For a single one, the threshold is 3.8 standard deviations.
_SIGNIFICANCE_EXPONENT = 4.5
# A column takes part in a linear dependence if its weight is this fraction of the largest.
_MIN_DEPENDENCE_WEIGHT = 0.1
# Columns at an angle of √(this × eps) are so close that the next term of a series is lost.
_NEARLY_COLLINEAR_ULPS = 32
# With JᵀJ scaled to a unit diagonal, the Hessian's rounding error is below this many eps.
_HESSIAN_ERROR_ULPS = 64
# Residuals below this many units in the last place of the model are those of an exact fit.
_EXACT_FIT_ULPS = 100


class LinearizedFit(NamedTuple):
    """A point with its Jacobian, and the undamped Gauss-Newton step from it.

    Attributes:
        point: x, with its value and gradient.
        factor: The QR factor of J at x.
        is_free: A flat mask of the variables that the gradient does not press against a bound.
        solution: The step in the free variables, scaled so that the columns of J have unit length.
    """

    point: Point
    factor: JacobianFactor
    is_free: Array
    solution: LstsqSolution

    @property
    def nullity(self) -> Array:
        """The number of free variables whose columns are zero, or depend on the others."""
        return jnp.sum(self.solution.is_null & self.is_free, dtype=jnp.int32)


class BundleState(NamedTuple):
    """The result of `run_bundle_method`, which is also the state of its loop.

    Attributes:
        best: The lowest point so far.
        samples: The last `_BUNDLE_SIZE` points, newest first.
        next_x: The point to evaluate next.
        start_value: The value at the first point.
        is_stationary: Whether J has full rank at `best`, and the cuts together predict a
            negligible decrease from there.
        is_on_kink: Whether the cut of `best` alone predicts a far larger one.
        can_continue: Whether another evaluation could lower `best`.
        num_evals: The number of evaluations.
    """

    best: LinearizedFit
    samples: "_Samples"
    next_x: Vector
    start_value: Array
    is_stationary: Array
    is_on_kink: Array
    can_continue: Array
    num_evals: Array


class _Samples(NamedTuple):
    """Evaluated points, with one row for each. x and the gradient are flat."""

    x: Array
    value: Array
    gradient: Array


Linearize = Callable[[Vector], tuple[Point, JacobianFactor]]
"""A function that evaluates the objective and factors its Jacobian at an x."""


def run_bundle_method(
    linearize: Linearize,
    geometry: AbstractGeometry,
    start: Point,
    estimate_noise: Callable[[LinearizedFit], Array],
    num_residuals: int,
    max_evals: Array,
) -> BundleState:
    """Runs a proximal bundle method (Kiwiel 1996) in the metric B = JᵀJ.

    Near a kink, f is the greatest of a few smooth pieces. Each evaluated point gives a *cut*, which
    is the quadratic with Hessian B that has the value and the gradient of f there. A step s from
    the best point x minimises the greatest of the cuts,

        f(x) + maxᵢ (vᵢ·s - αᵢ) + s·Bs / 2.

    x is a minimum if that predicts a negligible decrease, although its own cut alone predicts a
    large one. The gradients on the sides of the kink then cancel. A ridge is never taken for such a
    minimum, since the first step from it is downhill.

    Args:
        linearize: The objective.
        geometry: All of space, or a box.
        start: The first point. It is evaluated again, whatever `max_evals` is.
        estimate_noise: Gives the rounding error of the value at a point.
        num_residuals: The length of r.
        max_evals: The limit on evaluations. With 1, the result's `best` is `start`, linearised.
    """
    space = geometry.space
    size = space.layout.real_size
    zeros = jnp.zeros(size, space.dtype)
    matrix = jnp.diag(zeros)
    placeholder = LinearizedFit(
        point=start,
        factor=JacobianFactor(columns=matrix, column_norms=zeros, residuals=zeros),
        is_free=zeros > 0,
        solution=LstsqSolution(
            step=zeros,
            directions=matrix,
            curvatures=zeros,
            is_null=zeros == 0,
            predicted_decrease=space.scalar(0),
        ),
    )
    rows = jnp.zeros((_BUNDLE_SIZE, size), space.dtype)
    init_state = BundleState(
        best=placeholder,
        samples=_Samples(x=rows, value=rows[:, 0], gradient=rows),
        next_x=start.x,
        start_value=start.value,
        is_stationary=jnp.asarray(False),
        is_on_kink=jnp.asarray(False),
        can_continue=jnp.asarray(True),
        num_evals=as_int32(0),
    )
    max_evals = clip(max_evals, 1, _MAX_BUNDLE_EVALS)
    return while_loop(
        lambda state: state.can_continue & (state.num_evals < max_evals),
        functools.partial(_take_bundle_step, linearize, geometry, estimate_noise, num_residuals),
        init_state,
        start,
    )


def is_well_determined(fit: LinearizedFit, noise: Array, num_residuals: int) -> Array:
    """Returns whether J has full rank, and the Gauss-Newton step is both short and irrelevant.

    On the way to an asymptote, the step of a diverging variable is long, or its column vanishes.
    `noise` is the rounding error of the value.
    """
    scaled_x = _scale_by_column_norms(fit.point, fit.factor)
    is_short = jnp.all(jnp.abs(fit.solution.step) <= _MIN_DIVERGING_STEP * jnp.abs(scaled_x))
    irrelevant_decrease = noise + _IRRELEVANT_DECREASE * fit.point.value / num_residuals
    is_irrelevant = fit.solution.predicted_decrease <= irrelevant_decrease
    return (fit.nullity == 0) & is_short & is_irrelevant


def is_lost_in_cancellation(space: Space, point: Point, factor: JacobianFactor) -> Array:
    """Returns whether the terms xⱼ Jⱼ of the model cancel in more than half of their digits.

    The rounding error of the residuals is then due to x, and says nothing of the data. A residual
    that is no larger is not evidence of an exact fit, unless it is zero.
    """
    terms = _scale_by_column_norms(point, factor)
    model = matmul(terms, factor.columns)
    cancels = jnp.max(jnp.abs(model)) < space.eps**0.5 * jnp.max(jnp.abs(terms))
    return cancels & (point.value > 0)


def is_spoiled_by_cancellation(
    space: Space, point: Point, factor: JacobianFactor, decrease: Array, num_residuals: int
) -> Array:
    """Returns whether the model's terms cancel, and leave a rounding error that matters.

    It matters if it is a visible part of the residuals, or if it has blocked a step of a standard
    error. A system of equations, with no spare residual, has no scatter to compare with.

    Args:
        space: The size and the precision of the solve.
        point: The point x.
        factor: The QR factor of J at or near x.
        decrease: The predicted decrease of the Gauss-Newton step, or an upper bound on it.
        num_residuals: The length of r.
    """
    rounding_error = _increase_from_rounding(space, _scale_by_column_norms(point, factor))
    matters = (rounding_error > point.value) | (decrease > point.value / num_residuals)
    has_scatter = num_residuals > space.layout.real_size
    return has_scatter & matters & is_lost_in_cancellation(space, point, factor)


def is_limited_by_collinearity(
    objective: ResidualObjective, geometry: AbstractGeometry, fit: LinearizedFit
) -> Array:
    """Returns whether columns of J that are nearly dependent may hide a better fit.

    They do if the parameters have grown until rounding them spoils the fit.

    A column may also depend on the others to within rounding error. That is harmless if its
    parameter is redundant, as in a b x, or in a full set of indicators beside an intercept. Any
    of three signs says that it may not be:

    - What is left of the column, once the others are projected out, explains much of r.
    - The columns on which it depends are nearly collinear themselves, as are 1, t and t² for
      calendar years t. A redundancy is exact at once, and is not approached by degrees.
    - The solver has followed the null direction so far that rounding x costs a standard error.
    """
    space = geometry.space
    point = fit.point
    factor = fit.factor
    is_spoiled = is_spoiled_by_cancellation(
        space, point, factor, fit.solution.predicted_decrease, objective.num_residuals
    )

    is_dependent = fit.solution.is_null & fit.is_free & (factor.column_norms > 0)
    null_directions = where(is_dependent[:, None], fit.solution.directions, 0)
    weights = jnp.abs(null_directions)
    has_weight = weights > _MIN_DEPENDENCE_WEIGHT * jnp.max(weights, axis=1, keepdims=True)
    takes_part = jnp.any(has_weight, axis=0)

    terms = _scale_by_column_norms(point, factor)
    rounding_error = _increase_from_rounding(space, where(takes_part, terms, 0))
    has_run_away = (
        (objective.num_residuals > len(terms))
        & (rounding_error > point.value / objective.num_residuals)
        & is_lost_in_cancellation(space, point, factor)
    )

    may_not_be_redundant = (
        _remainder_is_significant(objective, geometry, fit, is_dependent)
        | _are_nearly_collinear(space, factor, takes_part & ~fit.solution.is_null)
        | has_run_away
    )
    is_flat = ~_has_curvature(objective, geometry, fit, jnp.sum(null_directions, axis=0))
    hides_direction = jnp.any(is_dependent) & may_not_be_redundant & is_flat

    model_size = jnp.max(jnp.abs(matmul(terms, factor.columns)))
    is_exact_fit = safe_sqrt(2 * point.value) <= _EXACT_FIT_ULPS * space.eps * model_size
    is_doubtful = (is_spoiled | hides_direction) & ~is_exact_fit

    # The terms of a homogeneous model cancel by its very form, which costs no precision.
    is_homogeneous = functools.partial(_is_homogeneous, objective, geometry, point.x)
    return is_doubtful & ~cond_if_any(is_doubtful, is_homogeneous, jnp.asarray(False))


def _take_bundle_step(
    linearize: Linearize,
    geometry: AbstractGeometry,
    estimate_noise: Callable[[LinearizedFit], Array],
    num_residuals: int,
    state: BundleState,
) -> BundleState:
    """Evaluates `state.next_x`, adds its cut to the model, and minimises the model."""
    space = geometry.space
    is_first = state.num_evals == 0
    trial = _solve_gauss_newton(geometry, *linearize(state.next_x))

    # A step onto a plateau may be lower, but no gradient would lead back from there.
    has_shrunk = MAX_COLUMN_SHRINKAGE * trial.factor.column_norms < state.best.factor.column_norms
    enters_plateau = jnp.any(has_shrunk) | (trial.nullity > state.best.nullity)
    is_better = (trial.point.value < state.best.point.value) & ~enters_plateau
    best = tree_where(is_first | (is_better & trial.point.is_finite), trial, state.best)
    point = best.point

    # The first point fills every row.
    newest = _as_sample(space, trial.point)
    samples = jax.tree.map(
        lambda row, rows: where(is_first, row, _push_row(row, rows)), newest, state.samples
    )
    cuts = jax.tree.map(_push_row, _as_sample(space, point), samples)
    flat_step, flat_gradient, predicted_decrease = _minimize_cuts(best, cuts)

    # On a kink the gradient is not small, so rounding x changes the value to first order.
    from_rounding_x = space.eps * jnp.sum(
        jnp.abs(where(best.is_free, cuts.gradient[0], 0) * cuts.x[0])
    )
    excused_decrease = jnp.minimum(
        estimate_noise(best) + from_rounding_x, _IRRELEVANT_DECREASE * point.value / num_residuals
    )
    negligible_decrease = NOISE_MULTIPLE * (space.value_eps * point.value + excused_decrease)
    is_stationary = predicted_decrease <= negligible_decrease
    is_on_kink = best.solution.predicted_decrease > NOISE_MULTIPLE * negligible_decrease

    mean_gradient = stacks.unravel_like(point.gradient, flat_gradient)
    leaves_bound = jnp.any(_find_free(geometry, point.x, mean_gradient) & ~best.is_free)

    is_usable = trial.point.is_finite & jnp.isfinite(predicted_decrease)
    step = stacks.unravel_like(point.gradient, flat_step)
    return BundleState(
        best=best,
        samples=samples,
        next_x=geometry.retract(point.x, space.scalar(1), step),
        start_value=where(is_first, point.value, state.start_value),
        is_stationary=is_usable & is_stationary & (best.nullity == 0) & ~leaves_bound,
        is_on_kink=is_on_kink,
        can_continue=is_usable & ~is_stationary,
        num_evals=state.num_evals + 1,
    )


def _minimize_cuts(fit: LinearizedFit, cuts: _Samples) -> tuple[Array, Array, Array]:
    """Minimises the model of `run_bundle_method`. The first of `cuts` is that of `fit` itself.

    Returns:
        The flat step, the weighted mean of the cuts' gradients at x, and the predicted decrease.
    """
    factor = fit.factor
    solution = fit.solution
    r_columns = factor.columns * factor.column_norms[:, None]

    offsets = cuts.x - cuts.x[:1]
    residual_changes = matmul(offsets, r_columns)
    distances_sq = jnp.sum(residual_changes**2, axis=1)
    slopes = cuts.gradient - matmul(residual_changes, r_columns.T)

    # f need not be convex, so a cut may pass above f(x), or through it by chance from far away.
    values_at_x = cuts.value - jnp.sum(cuts.gradient * offsets, axis=1) + distances_sq / 2
    gaps = jnp.maximum(jnp.abs(cuts.value[0] - values_at_x), _LOCALITY * distances_sq)

    # The rows of this matrix W have W B Wᵀ = I on the free variables, so B⁻¹ = WᵀW.
    lengths = where(solution.is_null, 0, safe_divide(1, safe_sqrt(solution.curvatures)))
    whitening = lengths[:, None] * solution.directions * safe_divide(1, factor.column_norms)[None]
    whitened_slopes = matmul(slopes, whitening.T)

    weights = _solve_bundle_dual(whitened_slopes, gaps)
    mean_slope = matmul(weights, whitened_slopes)
    predicted_decrease = jnp.sum(mean_slope**2) / 2 + jnp.sum(weights * gaps)
    return -matmul(mean_slope, whitening), matmul(weights, slopes), predicted_decrease


def _solve_bundle_dual(slopes: Array, gaps: Array) -> Array:
    """Minimises |Σ θᵢ uᵢ|² / 2 + Σ θᵢ αᵢ over weights θ ≥ 0 that sum to 1, and returns θ.

    The uᵢ are the rows of `slopes`, and the αᵢ are `gaps`. Each iteration moves weight between the
    pair of cuts that gains most (Platt 1998). Any θ gives an upper bound on the predicted decrease,
    so an inexact solution cannot confirm a false minimum.
    """
    curvatures = jnp.sum((slopes[:, None] - slopes[None]) ** 2, axis=2)
    pair_index = jnp.arange(curvatures.size, dtype=jnp.int32).reshape(curvatures.shape)

    def move_weight(weights: Array, _: None) -> tuple[Array, None]:
        derivatives = matmul(slopes, matmul(weights, slopes)) + gaps
        # Entry (i, j) of these matrices is for a move from cut i to cut j.
        rates = jnp.maximum(derivatives[:, None] - derivatives[None], 0)
        amounts = jnp.minimum(safe_divide(rates, curvatures, otherwise=1), weights[:, None])
        gains = amounts * (rates - amounts * curvatures / 2)

        best_pair = lax.argmax(gains.ravel(), axis=0, index_dtype=jnp.int32)
        moves = where(pair_index == best_pair, amounts, 0)
        return weights - jnp.sum(moves, axis=1) + jnp.sum(moves, axis=0), None

    first_cut_only = vary_like((pair_index[0] == 0).astype(gaps.dtype), slopes, gaps)
    weights, _ = lax.scan(move_weight, first_cut_only, length=_NUM_DUAL_ITERATIONS)
    return weights


def _is_homogeneous(objective: ResidualObjective, geometry: AbstractGeometry, x: Vector) -> Array:
    """Returns whether f(x / 2) = f(x), as for a ratio of parameters, or f(0) = 0, as for r = A x.

    Halving is exact in floating point. One loop gives all three values, so they round alike, and
    can be compared exactly.
    """
    space = geometry.space

    def evaluate_multiple(factor: Array) -> tuple[Array, Array]:
        multiple = vectors.scale(factor, x)
        feasible = geometry.project(multiple)
        is_feasible = space.max_norm(vectors.displacement(multiple, feasible)) == 0
        return objective.value_at(space, feasible), is_feasible

    (at_x, at_half, at_zero), is_feasible = lax.map(evaluate_multiple, space.scalar((1, 0.5, 0)))
    return (is_feasible[1] & (at_half == at_x)) | (is_feasible[2] & (at_zero == 0))


def _remainder_is_significant(
    objective: ResidualObjective,
    geometry: AbstractGeometry,
    fit: LinearizedFit,
    is_dependent: Array,
) -> Array:
    """Returns whether the dependent columns explain more of r than rounding error would by chance.

    What is left of a redundant column is rounding error, which has nothing to do with r. Then k
    such columns explain a χ² with k degrees of freedom, in units of the residuals' variance.
    """
    space = geometry.space
    factor = fit.factor

    # The column of a variable on a bound explains part of r too, and that is no remainder.
    solution = _solve_undamped(space, factor, True) if geometry.is_bounded else fit.solution
    explained = jnp.sum(factor.residuals**2) - 2 * solution.predicted_decrease
    num_null = jnp.sum(solution.is_null, dtype=space.dtype)

    # The rounding errors of a column are largest where its entries are. If the residuals are larger
    # there too, as they are for counts, then that variance is the one to compare with.
    local = objective.linearize(space.layout, fit.point.x, MIN_OUTLIER_WEIGHT)
    x = vectors.upcast(fit.point.x)
    tangent = stacks.unravel_like(x, where(is_dependent, safe_divide(1, factor.column_norms), 0))
    _, column = jax.jvp(local.weighted_fun, (x,), (tangent,))
    weighted = vectors.multiply(column, local.residuals)
    local_variance = safe_divide(space.dot(weighted, weighted), space.dot(column, column))
    sum_of_squares = jnp.maximum(
        space.dot(local.residuals, local.residuals), objective.num_residuals * local_variance
    )

    # This is the likelihood-ratio statistic, with Bartlett's correction for few residuals.
    spare_residuals = objective.num_residuals - len(is_dependent)
    fraction = clip(safe_divide(explained, sum_of_squares), 0, 1 - space.eps)
    statistic = -(spare_residuals + num_null / 2 - 1) * jnp.log1p(-fraction)

    # Laurent and Massart (2000), lemma 1, bound the tail of the χ² distribution.
    exponent = _SIGNIFICANCE_EXPONENT
    threshold = num_null + 2 * jnp.sqrt(num_null * exponent) + 2 * exponent
    return (spare_residuals > 0) & (statistic > threshold)


def _are_nearly_collinear(space: Space, factor: JacobianFactor, keep: Array) -> Array:
    """Returns whether one of the columns in `keep` is very close to the span of the others."""
    columns = where(keep[:, None], factor.columns, 0)
    threshold = _NEARLY_COLLINEAR_ULPS * min(space.eps, float(jnp.finfo(jnp.float32).eps))
    solution = solve_damped_lstsq(columns, factor.residuals, space.scalar(0), threshold)
    return jnp.any(solution.is_null & keep)


def _has_curvature(
    objective: ResidualObjective, geometry: AbstractGeometry, fit: LinearizedFit, direction: Array
) -> Array:
    """Returns whether f is curved along a null direction of J, given in the scaled variables.

    The residuals' own second derivatives then hold x in place, as when two decay rates merge, and
    the optimality check has measured that.
    """
    space = geometry.space
    step = stacks.unravel_like(
        fit.point.gradient, direction * safe_divide(1, fit.factor.column_norms)
    )
    hessian = make_hessian_operator(objective, geometry, fit.point)
    if hessian.exact_hvp is None:
        return jnp.asarray(False)
    curvature = space.dot(step, hessian.exact_hvp(step))
    return curvature > _HESSIAN_ERROR_ULPS * space.eps * jnp.sum(direction**2)


def _solve_gauss_newton(
    geometry: AbstractGeometry, point: Point, factor: JacobianFactor
) -> LinearizedFit:
    is_free = _find_free(geometry, point.x, point.gradient)
    solution = _solve_undamped(geometry.space, factor, is_free[:, None])
    return LinearizedFit(point=point, factor=factor, is_free=is_free, solution=solution)


def _solve_undamped(space: Space, factor: JacobianFactor, keep: Array | bool) -> LstsqSolution:
    """Solves for the Gauss-Newton step with the columns in `keep`, leaving out dependent ones."""
    columns = jnp.where(keep, factor.columns, jnp.zeros_like(factor.columns))
    null_curvature = null_curvature_threshold(space.eps)
    return solve_damped_lstsq(columns, factor.residuals, space.scalar(0), null_curvature)


def _find_free(geometry: AbstractGeometry, x: Vector, gradient: Vector) -> Array:
    """Returns a flat mask of the variables that `gradient` does not press against a bound."""
    inactive = geometry.inactive_mask(x, gradient)
    if inactive is None:
        return jnp.ones(geometry.space.layout.real_size, bool)
    return stacks.ravel(inactive)


def _scale_by_column_norms(point: Point, factor: JacobianFactor) -> Array:
    """Returns x as a flat array, in the variables that give J columns of unit length."""
    return stacks.ravel(point.x).astype(factor.column_norms.dtype) * factor.column_norms


def _increase_from_rounding(space: Space, terms: Array) -> Array:
    """Returns the increase of f from an error of eps in each term, which is 40 times the usual."""
    return jnp.sum((space.eps * terms) ** 2) / 2


def _as_sample(space: Space, point: Point) -> _Samples:
    """Returns a point as samples with one row."""
    return _Samples(
        x=stacks.ravel(point.x).astype(space.dtype)[None],
        value=point.value[None],
        gradient=stacks.ravel(point.gradient).astype(space.dtype)[None],
    )


def _push_row(row: Array, rows: Array) -> Array:
    """Puts one row in front of `rows`, and drops their last."""
    is_first = lax.broadcasted_iota(jnp.int32, rows.shape, 0) == 0
    return where(is_first, row, jnp.roll(rows, 1, axis=0))
