"""An estimate of the noise in the objective's computed values near a point x.

The optimality check (`check.py`) accepts x as a minimum if no decrease is left that could be told
from noise, so it must know how large the noise is. Over a short step s, a smooth f obeys the
trapezoid rule

    f(x + s) - f(x) = (g(x) + g(x + s))·s / 2 + O(|s|³),

where g is the gradient. If s is a few units in the last place of x, the last term is negligible,
and any error in this equation is noise. Moré and Wild (2011), "Estimating computational noise",
estimate the same quantity from differences of values alone.

A `Vector` is a list of real arrays, called blocks. A `Point` holds x with its value and gradient.
A geometry is the feasible set, and `retract(x, t, s)` is x + t s, projected onto any bounds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat.control_flow import while_loop
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, tree_where

Evaluate = Callable[[Vector], Point]
"""A function that evaluates the objective and its gradient at an x."""

# The largest of four random errors is seldom less than half of a typical one.
_NUM_NEIGHBOURS = 4
# Each variable moves by between half of this and all of it, in units of eps * |x|. That unit is 1
# to 2 last places, so even the shortest move survives rounding. A variable at zero does not move.
_PERTURBATION_ULPS = 2


class Noise(NamedTuple):
    """The accuracy of the objective near x.

    Attributes:
        value: The error in a difference of two computed values.
        from_rounding_x: A generous estimate of the increase of the value that comes of rounding a
            minimiser to the dtype of x. Even an objective that is computed exactly has this limit.
        gradient: The uncertainty in each entry of the gradient. Only a problem with bounds needs
            it, and any other has `None`.
    """

    value: Array
    from_rounding_x: Array
    gradient: Vector | None


class Segment(NamedTuple):
    """The objective along a step s from x, as seen from the two ends.

    The slopes are multiplied by the length of the step, so all three fields are in units of f.

    Attributes:
        value_change: f(x + s) - f(x).
        start_slope: g(x)·s.
        end_slope: g(x + s)·s.
    """

    value_change: Array
    start_slope: Array
    end_slope: Array

    @property
    def curvature(self) -> Array:
        """The change of slope, which equals s·Hs for a quadratic with Hessian H."""
        return self.end_slope - self.start_slope

    @property
    def model_error(self) -> Array:
        """The error of the trapezoid rule, which is zero for a quadratic without noise.

        The error is finite only if the value and the slope are finite at both ends.
        """
        return jnp.abs(self.value_change - (self.start_slope + self.end_slope) / 2)


def measure_segment(geometry: AbstractGeometry, start: Point, end: Point) -> Segment:
    """Returns the segment between two evaluated points.

    The step is the actual difference of the points, after any rounding and projection.
    """
    step = vectors.displacement(start.x, end.x)
    return Segment(
        value_change=end.value - start.value,
        start_slope=geometry.slope(start.gradient, step),
        end_slope=geometry.slope(end.gradient, step),
    )


def value_ulp(space: Space, value: Array) -> Array:
    """Returns about one unit in the last place of a value of the objective.

    The result is at least `tiny / (4 eps)`, where `tiny` is the smallest normal number. Below about
    that size, differences of values lose digits to underflow.
    """
    # `max_float` is about 4 / tiny. `eps` is the coarser of `value_eps` and the epsilon of x.
    underflow_limit = 1 / (space.eps * space.max_float)
    return jnp.maximum(space.value_eps * jnp.abs(value), underflow_limit)


def estimate_noise(
    evaluate: Evaluate, geometry: AbstractGeometry, point: Point, max_evals: Array
) -> tuple[Point, Noise, Array]:
    """Evaluates the objective at `point` and at a few neighbours, and estimates its noise.

    The point itself is evaluated again because the solver's value may be interpolated, or may come
    from another compiled copy of the objective, which rounds differently.

    A sample that is not finite is ignored, and if it is at the point itself, the old value stays.
    If no neighbour is usable, or x is zero, the estimate of the value's noise is just `value_ulp`.

    Returns:
        The point with its new value and gradient, the noise, and the number of evaluations.
    """
    space = geometry.space
    num_samples = jnp.minimum(max_evals, 1 + _NUM_NEIGHBOURS)

    zero = space.scalar(0)
    no_noise = Noise(
        value=zero,
        from_rounding_x=zero,
        gradient=vectors.full_like(point.gradient, 0) if geometry.is_bounded else None,
    )
    final_state = while_loop(
        lambda state: state.num_evals < num_samples,
        functools.partial(_take_sample, evaluate, geometry, point.x),
        _SamplingState(centre=point._replace(x=[]), noise=no_noise, num_evals=as_int32(0)),
        point,  # Inside `shard_map`, the carry is typed as varying between devices as this does.
    )

    # All the samples may agree by chance, but no value is more accurate than its last place.
    centre = final_state.centre
    value_noise = final_state.noise.value + value_ulp(space, centre.value)
    noise = final_state.noise._replace(value=value_noise)
    return centre._replace(x=point.x), noise, final_state.num_evals


class _SamplingState(NamedTuple):
    """The state of the loop over samples.

    Attributes:
        centre: The value and gradient at x, against which each neighbour is compared. The loop
            never changes x, so this point has none.
        noise: The largest errors so far.
        num_evals: The number of samples so far.
    """

    centre: Point
    noise: Noise
    num_evals: Array


def _take_sample(
    evaluate: Evaluate, geometry: AbstractGeometry, x: Vector, state: _SamplingState
) -> _SamplingState:
    """Evaluates x itself if this is the first sample, and otherwise a pseudo-random neighbour.

    One loop does both, so that every value comes from the same compiled copy of the objective.
    """
    centre = state.centre
    is_centre = state.num_evals == 0
    is_neighbour = state.num_evals > 0

    # These factors have either sign, and magnitudes between 1/2 and 1.
    wide_x = vectors.upcast(x)
    factors = vectors.pseudo_random_like(wide_x, state.num_evals)
    relative_changes = [
        _PERTURBATION_ULPS * float(jnp.finfo(block.dtype).eps) * factor
        for block, factor in zip(x, factors, strict=True)
    ]
    perturbation = vectors.multiply(relative_changes, wide_x)
    # The step length is 0 for x itself, and 1 for a neighbour.
    sample = evaluate(geometry.retract(x, geometry.space.scalar(is_neighbour), perturbation))
    segment = measure_segment(geometry, centre._replace(x=x), sample)

    gradient_noise = state.noise.gradient
    if gradient_noise is not None:
        changes = map(jnp.abs, vectors.subtract(sample.gradient, centre.gradient))
        # `fmax` ignores the NaN from an entry that is infinite at both points, as on a bound.
        gradient_noise = list(map(jnp.fmax, gradient_noise, changes))

    # Curvature grows as the square of the step, so this is s·Hs for a step of about eps * |x|.
    curvature_per_ulp = jnp.abs(segment.curvature) / _PERTURBATION_ULPS**2
    noise = Noise(
        value=jnp.maximum(state.noise.value, segment.model_error),
        from_rounding_x=jnp.maximum(state.noise.from_rounding_x, curvature_per_ulp),
        gradient=gradient_noise,
    )

    is_finite = jnp.isfinite(segment.model_error)
    return _SamplingState(
        centre=tree_where(is_finite & is_centre, sample._replace(x=[]), centre),
        noise=tree_where(is_finite & is_neighbour, noise, state.noise),
        num_evals=state.num_evals + 1,
    )
