"""Tells redundant parameters from parameters whose effects differ by no more than rounding error.

To the optimality check (`check.py`), both are a *null direction* of the Hessian H: one whose
curvature is too small to measure. A redundant parameter, such as a full set of indicators beside an
intercept, is harmless. But a line against ten minutes of Unix time also has a null direction in
float32, and the true fit lies far along it. Any of three signs says that the precision has run out:

- *A hidden slope.* Far along the null directions, the objective f changes in proportion to the
  step. For redundant parameters the change is rounding error, whose sign and size are erratic.
- *Graded curvatures.* The variables of the null directions also have a curvature that is tiny but
  not null, as 1, t and t² do when t³ is lost for calendar years t. A true redundancy is exact at
  once, and is not approached by degrees.
- *Cancellation.* x is so large that rounding it spoils the value.

The first two do not matter if the fit is exact, and the third does not if the value is accurate.

Directions are measured in variables that give H a unit diagonal, for an f whose size is about 1.
`fit_review.py` makes the same distinction for a sum of squares, from its Jacobian.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.newton_system import NULL_DECREASE_MULTIPLE, Conditioning, NewtonSystem
from jaxcg.convergence.noise import Noise
from jaxcg.convergence.probes import CheckContext
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.linalg.eigenbasis import EigenBasis, null_curvature_threshold
from jaxcg.vectors import stacks
from jaxcg.vectors.scalars import as_int32, safe_divide, select, tree_where, where
from jaxcg.vectors.stacks import matmul

# The constants were tuned on the fits of `tests/convergence/test_collinearity.py`.
# A null curvature is sometimes measured as a few times the largest that the Newton step ignores.
_NULL_CURVATURE_SLACK = 4
# A variable takes part in the null directions if its squared entries are this fraction of the
# largest. A direction lies among those variables if the others have less than this of its square.
_MIN_SHARE = 0.01
# Where t² first becomes null, the curvature between 1 and t is about 100 eps.
_TWO_LEFT_EPSILONS = 256

# The samples are taken in this order: the origin, one near step along the null ray, and far steps.
_ORIGIN = 0
_NEAR_STEP = 1
_NUM_FAR_STEPS = 8
_NUM_SAMPLES = _NEAR_STEP + 1 + _NUM_FAR_STEPS
# The far steps alternate in sign. Their ratio is no power of two, so they round differently.
_FAR_STEP_RATIO = -0.9
# A slope is real if its estimates from all the far steps are within this factor of each other.
# Estimates with normal errors need a mean of about seven standard deviations to pass.
_MAX_SLOPE_RATIO = 1.5
# In units of eps². It is a quarter of the largest curvature that the Newton step ignores.
_TYPICAL_NULL_CURVATURE = 64


class _Samples(NamedTuple):
    """What the evaluations have shown so far.

    Attributes:
        origin_value: f at the feasible point nearest to 0, or 0 if it has not been evaluated.
        min_slope: The least of the estimates (f(x + t d) - f(x)) / t over the far steps t d.
        max_slope: The greatest of them.
        may_have_slope: Whether every step along the ray is consistent with a hidden slope.
        number: The index of the next sample.
    """

    origin_value: Array
    min_slope: Array
    max_slope: Array
    may_have_slope: Array
    number: Array


def describe_conditioning(
    system: NewtonSystem, basis: EigenBasis, directions: Array, slopes: Array, radius: Array
) -> Conditioning:
    """Summarises the least curvatures that the dense solver has found.

    Args:
        system: The Newton system.
        basis: The basis that diagonalises H.
        directions: The rows of that basis, with zeros for the fixed variables.
        slopes: The slope of f along each of those.
        radius: The size of x in the scaled variables.
    """
    eps = system.eps
    magnitudes = jnp.abs(basis.curvatures)
    is_surely_null = magnitudes <= null_curvature_threshold(eps)
    null_ray = matmul(where(is_surely_null, where(slopes > 0, -radius, radius), 0), directions)

    is_least = magnitudes == jnp.min(magnitudes)
    is_nearly_null = magnitudes <= _NULL_CURVATURE_SLACK * null_curvature_threshold(eps)
    is_null = is_surely_null | (is_least & is_nearly_null)
    rows = basis.rows * basis.scales[None]
    null_shares = jnp.sum(where(is_null[:, None], rows**2, 0), axis=0)
    takes_part = null_shares > _MIN_SHARE * jnp.max(null_shares)

    # If t² is lost as well as t³, only 1 and t are left, and the curvature between them is larger.
    num_null = jnp.sum(is_null)
    has_two_left = (num_null > 1) & (jnp.sum(takes_part) == num_null + 2)
    max_curvature = where(has_two_left, jnp.full_like(radius, _TWO_LEFT_EPSILONS * eps), eps)

    # The rows are conjugate, and need not be orthogonal. So a row may have a tiny curvature only
    # because it is mostly a null direction, and is judged by what is left without those.
    is_doubtful = (magnitudes < max_curvature) & ~is_null
    shares = _project_out(rows, is_null & jnp.any(is_doubtful)) ** 2
    length_sq = jnp.sum(shares, axis=1)
    stays_tiny = is_doubtful & (magnitudes < max_curvature * length_sq)
    other_shares = jnp.sum(where(takes_part[None], 0, shares), axis=1)
    return Conditioning(
        is_ill_conditioned=jnp.any(magnitudes < eps),
        has_null_direction=jnp.any(is_surely_null),
        is_graded=jnp.any(stays_tiny & (other_shares < _MIN_SHARE * length_sq)),
        null_ray=stacks.unravel_like(system.variable_sizes, null_ray),
        radius=radius,
    )


def detect_lost_precision(
    context: CheckContext,
    conditioning: Conditioning,
    noise: Noise,
    *,
    value_scale: Array,
    total_decrease: Array,
    uncertainty: Array,
    max_uncertainty: Array,
    max_evals: Array,
) -> tuple[Array, Array]:
    """Tests whether rounding error may hide a point that is much lower than x.

    Args:
        context: The objective and the point x, which has passed the rest of the check.
        conditioning: What the dense solver found of the least curvatures.
        noise: The accuracy of the objective at x.
        value_scale: The size of f.
        total_decrease: The decrease of f since the start.
        uncertainty: The greater of the noise and the predicted decrease.
        max_uncertainty: The uncertainty up to which the value is accurate, relative to itself.
        max_evals: The limit on evaluations. A well-conditioned problem takes none.

    Returns:
        Whether it may, and the number of evaluations.
    """
    space = context.geometry.space
    is_uncertain = uncertainty > max_uncertainty
    rounding_matters = noise.from_rounding_x > max_uncertainty
    # Along a null direction, x may have grown for no gain but a lucky rounding error. So either
    # sign is then enough.
    may_cancel = (conditioning.is_ill_conditioned & is_uncertain & rounding_matters) | (
        conditioning.has_null_direction & (is_uncertain | rounding_matters)
    )
    needs_origin = may_cancel | conditioning.is_graded
    first_index = as_int32(where(needs_origin, _ORIGIN, _NEAR_STEP))

    def cond_fun(samples: _Samples) -> Array:
        is_wanted = (samples.number == _ORIGIN) | samples.may_have_slope
        return is_wanted & (samples.number < jnp.minimum(_NUM_SAMPLES, first_index + max_evals))

    zero = jnp.zeros_like(value_scale)
    init_state = _Samples(
        origin_value=zero,
        min_slope=zero + jnp.inf,
        max_slope=zero - jnp.inf,
        may_have_slope=conditioning.has_null_direction,
        number=first_index,
    )
    body_fun = functools.partial(_take_sample, context, conditioning, value_scale)
    samples = while_loop(cond_fun, body_fun, init_state, context.point)
    has_hidden_slope = samples.may_have_slope & (samples.number == _NUM_SAMPLES)

    # A poor start makes the decrease as large as one likes, so f(0) gives the scale of the data.
    # If that is zero there are no data to lose, as in Σ (xᵢ - xⱼ)².
    origin_size = jnp.abs(samples.origin_value)
    has_data = (origin_size > 0) & jnp.isfinite(origin_size)
    data_rounding = space.eps * where(has_data, origin_size, total_decrease)
    is_exact_fit = jnp.abs(context.point.value) <= data_rounding
    cancels = may_cancel & has_data & (noise.from_rounding_x > data_rounding)

    may_hide_decrease = has_hidden_slope | (conditioning.is_graded & ~is_exact_fit)
    return may_hide_decrease | cancels, samples.number - first_index


def _project_out(rows: Array, is_chosen: Array) -> Array:
    """Removes the span of the chosen rows from every row, by modified Gram-Schmidt."""

    def remove_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, is_left = state
        is_next = lax.iota(jnp.int32, len(rows)) == lax.argmax(is_left, 0, jnp.int32)
        pivot = matmul(is_next.astype(rows.dtype), rows)
        multiples = safe_divide(matmul(rows, pivot), jnp.sum(pivot**2))
        return rows - multiples[:, None] * pivot[None], is_left & ~is_next

    return while_loop(lambda state: jnp.any(state[1]), remove_next, (rows, is_chosen), rows)[0]


def _take_sample(
    context: CheckContext, conditioning: Conditioning, value_scale: Array, samples: _Samples
) -> _Samples:
    """Evaluates f at the origin or on the null ray. One loop does both, to compile f only once."""
    point = context.point
    space = context.geometry.space
    is_origin = samples.number == _ORIGIN
    is_near = samples.number == _NEAR_STEP
    is_far = samples.number > _NEAR_STEP

    # A hidden slope is about eps, and the noise at x is eps × radius. So the slope dominates from
    # the radius to the distance at which the curvature takes over. This is their geometric mean.
    mean_step = lax.rsqrt(_TYPICAL_NULL_CURVATURE * space.eps * conditioning.radius)
    far_step = mean_step * _FAR_STEP_RATIO ** samples.number.astype(space.dtype)
    step = select((is_origin, space.scalar(-1)), (is_near, space.scalar(1)), otherwise=far_step)
    direction = tree_where(is_origin, vectors.upcast(point.x), conditioning.null_ray)
    value = context.evaluate(context.geometry.retract(point.x, step, direction)).value
    change = value - point.value

    slope = change / step
    min_slope = where(is_far, jnp.minimum(samples.min_slope, slope), samples.min_slope)
    max_slope = where(is_far, jnp.maximum(samples.max_slope, slope), samples.max_slope)
    slopes_agree = (max_slope < _MAX_SLOPE_RATIO * min_slope) | (
        min_slope > _MAX_SLOPE_RATIO * max_slope
    )
    shows_slope = slopes_agree & (jnp.abs(change) > context.margin)

    # A curved redundancy, as in a b x, leaves the ray at once. The near step shows that, and spares
    # the objective from parameters that are thousands of times too large.
    max_flat_change = space.eps**0.5 * value_scale + NULL_DECREASE_MULTIPLE * context.margin
    stays_flat = jnp.abs(change) <= max_flat_change
    is_consistent = is_origin | where(is_near, stays_flat, shows_slope)
    return _Samples(
        origin_value=where(is_origin, value, samples.origin_value),
        min_slope=min_slope,
        max_slope=max_slope,
        may_have_slope=samples.may_have_slope & is_consistent,
        number=samples.number + 1,
    )
