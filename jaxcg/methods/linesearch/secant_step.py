"""One gradient an iteration: on a line that is a parabola, its minimum needs no evaluation.

Linear CG updates its gradient and never evaluates it. The same works here if a trial lies beyond
the minimum and agrees with a parabola. Only a point between two finite ones is taken on trust.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.methods.linesearch.interpolation import Trial
from jaxcg.numerics.scalars import clip, count, divide, where

# Every constant here is tuned on the race and on CUTEst.
OVERSHOOT = 2.0  # The trial's length, over that of the step expected.
_LEAST_SHARE = 0.01  # The nearest that the minimum may be, over the trial's length.
_MISFIT = 0.06  # How far the value may be from the parabola, over the fall along the tangent.
# A line that suits the method earns a point and one that does not loses two, since the first
# saves a value and the second wastes a gradient.
_LOSS, _ENOUGH, _MOST = 2, 2, 6
MOST_TRIALS = 4
"""A search from an interpolated point gives up after this many, since its value may be too low."""


class Record(NamedTuple):
    """How well lines have suited the method, and whether the iterate is an interpolated one."""

    credit: Array
    interpolated: Array

    @property
    def in_use(self) -> Array:
        return self.credit >= _ENOUGH


def blank() -> Record:
    return Record(count(0), jnp.asarray(False))


def minimum(start: Trial, end: Trial, noise: Array) -> tuple[Trial, Array]:
    """The minimum of the parabola with both slopes, and whether the values agree with that."""
    share = clip(divide(start.slope, start.slope - end.slope), 0, 1e3)
    misfit = end.value - start.value - end.step * (start.slope + end.slope) / 2
    fits = jnp.abs(misfit) <= -_MISFIT * end.step * start.slope + noise
    # The value is measured from the trial, so that errors do not add up from line to line.
    value = end.value + (share - 1) * end.step * end.slope / 2
    return Trial(share * end.step, value, jnp.zeros_like(value)), fits


def is_in_reach(step: Array, trial: Array) -> Array:
    return (_LEAST_SHARE * trial < step) & (step <= trial)


def credited(credit: Array, suited: Array) -> Array:
    return clip(credit + where(suited, 1, -_LOSS), 0, _MOST)
