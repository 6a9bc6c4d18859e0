"""The record of progress, and the status of a solve that makes no more."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import count, first_match, where
from jaxcg.numerics.space import Space
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.stopping.status import Status

# What the next evaluation is for.
REFRESH = 0  # x itself: the start, or a point whose value and gradient are in doubt.
SEARCH = 1  # A trial of the line search.
SETTLE = 2  # The lowest point of a search that failed, which may be x.

# These are tuned on CUTEst in both precisions.
ROUNDINGS = 4  # A value has fallen if it has lost this many units in the last place.
GRADIENT_GAIN = 0.7  # A gradient has fallen if it is this share of what it was.
FLAT_SEARCHES = 4  # Searches without a fall, after which a large problem may be solved.
PATIENCE = 20  # The fewest searches without either that make a stall.
_FAILURE_WEIGHT = 4  # A failed search counts as this many.


class Outcome(NamedTuple):
    """What one evaluation, at `trial`, did to the iterate.

    Attributes:
        phase, status: Those before it.
        nit, nfev: The counts after it.
        is_start: Whether there was no direction yet.
        opening: Whether it was a search's first trial.
        adopted, moved: Whether it became the iterate, and whether that is at a new x.
        failed, endless: Whether the search gave up, or still fell at the longest step of all.
        retreated: Whether a start that is not finite on a bound was moved off it.
        interpolated: Whether the iterate before it had been interpolated.
        walled: Whether the search's bracket ends at a non-finite value.
        step: The length of the move.
        slopes: Those at the iterate and at the trial.
    """

    before: Point
    trial: Point
    after: Point
    phase: Array
    status: Array
    nit: Array
    nfev: Array
    is_start: Array
    opening: Array
    adopted: Array
    moved: Array
    failed: Array
    endless: Array
    retreated: Array
    interpolated: Array
    walled: Array
    step: Array
    slopes: tuple[Array, Array]

    def was(self, phase: int) -> Array:
        return (self.status == Status.RUNNING.value) & (self.phase == phase)


class Progress(NamedTuple):
    """The record of progress.

    Attributes:
        start_value, start_x: The value at the start, and the start's largest entry.
        peak: The largest gradient met at an iterate, or beyond a minimum along a line.
        marked_value: The value when it last fell by more than its rounding.
        marked_gradient: The gradient then, or when it last fell well below that.
        flat, idle: Searches since the value fell, and since either did.
        failures: Searches in a row that failed.
        checked_value: The value after the last check.
        check_below: The gradient below which another check could pass.
        stall: The status to give up with, or `RUNNING`. After a success, any `Reason` for it.
        marks: What the stopping tests keep for themselves.
    """

    start_value: Array
    start_x: Array
    peak: Array
    marked_value: Array
    marked_gradient: Array
    flat: Array
    idle: Array
    failures: Array
    checked_value: Array
    check_below: Array
    stall: Array
    marks: dict[str, Array]


def begin(space: Space, at: Point, marks: dict[str, Array]) -> Progress:
    sizes = at.value, at.x_size, at.gradient_size, at.value, at.gradient_size
    zero, huge = count(0), space.scalar(space.huge)
    return Progress(*sizes, zero, zero, zero, huge, huge, count(Status.RUNNING), marks)


def after_search(space: Space, old: Progress, outcome: Outcome, failed: Array) -> Progress:
    """Record where a search ended, and whether the solve should give up."""
    at = outcome.after
    fell = at.value < old.marked_value - ROUNDINGS * space.value_eps * jnp.abs(at.value)
    gained = fell | (at.gradient_size < GRADIENT_GAIN * old.marked_gradient)
    idle = where(gained, 0, old.idle + count(where(failed, _FAILURE_WEIGHT, 1)))
    failures = where(failed, old.failures + 1, 0)
    stall = first_match(
        ((failures < 2) & (3 * (idle - PATIENCE) < outcome.nit), Status.RUNNING.value),
        (failed & outcome.walled, Status.NON_FINITE.value),
        (~is_small(space, old, at), Status.LINE_SEARCH_FAILED.value),
        otherwise=Status.PRECISION_LIMIT.value,
    )
    return old._replace(
        marked_value=where(fell, at.value, old.marked_value),
        marked_gradient=where(gained, at.gradient_size, old.marked_gradient),
        flat=where(fell, 0, old.flat + 1),
        idle=idle,
        failures=failures,
        stall=count(stall),
    )


def is_small(space: Space, progress: Progress, at: Point) -> Array:
    """Whether the gradient has shrunk as at a smooth minimum, and not at a kink or if wrong."""
    return at.gradient_size <= space.eps**0.25 * progress.peak


def falls_without_limit(geometry: Euclidean, progress: Progress, at: Point, slope: Array) -> Array:
    """Whether a point at the edge of the dtype's range, and the `slope` of the step there, show it.

    A logarithm, the slowest fall that counts, still has a slope of about 1/700 of its whole fall.
    """
    fall = progress.start_value - at.value
    return (at.value < 0) & (fall > 0) & (-slope > 1e-3 * fall) & geometry.is_open(at.gradient)
