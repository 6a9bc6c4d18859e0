"""The last stage of a check, in scalars: take the fall that the measured curvature promises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import clip, count, divide, first_match, where
from jaxcg.termination.noise import Levels
from jaxcg.termination.probes import Probe

# These are tuned on the ordinary fits.
NOISES = 8
"""A fall of up to this many times the noise is no fall."""
_MAX_TRIALS = 12


class Descent(NamedTuple):
    """A descent along Newton's step, or along a probe that found a lower value.

    Attributes:
        left: The fall that the curvature says is left: half the squared Newton decrement.
        gained: The fall taken so far.
        noise: The most that values have disagreed with slopes over a short step.
        modelled: Whether the step is Newton's.
        trusted: Whether no step has had to be shortened.
    """

    trials: Array
    left: Array
    gained: Array
    noise: Array
    modelled: Array
    trusted: Array

    def far(self, levels: Levels) -> Array:
        """Whether x has left the range in which the curvature was measured."""
        return (self.gained > levels.target) | ~self.modelled


class Move(NamedTuple):
    """Whether to move to the trial. The next is `factor` times it, or a `chord` step, or none."""

    adopt: Array
    factor: Array
    chord: Array
    finished: Array


def begin(left: Array, modelled: Array) -> Descent:
    zero = jnp.zeros_like(left)
    return Descent(count(0), left, zero, zero, modelled, jnp.asarray(True))


def advance(
    old: Descent,
    probe: Probe,
    left_there: Array | None,
    levels: Levels,
    lower: Array,
    may_move: Array,
) -> tuple[Descent, Move]:
    """Judge a trial, which is known to be `lower`, or not yet. `left_there` needs a full basis."""
    noise, trials = levels.noise, old.trials + 1
    chords = left_there is not None
    if left_there is None:
        left_there = old.left * jnp.minimum(divide(probe.end_slope, probe.slope) ** 2, 1)
    fell = lower | (probe.finite & probe.accounted_for & (probe.rise < -4 * noise))
    # Within the probes' range the slopes are the better guide, since values are soon all noise.
    nearer = (
        probe.finite & ~old.far(levels) & (left_there < old.left / 2) & (old.left <= levels.target)
    )
    nearer &= (probe.rise <= jnp.minimum(levels.target, levels.credible)) & (
        probe.rise <= levels.fall + 4 * noise
    )
    adopt, short = (fell | nearer) & may_move, -probe.slope <= 100 * levels.target
    new = Descent(
        trials=trials,
        left=where(adopt, left_there, old.left),
        gained=old.gained - where(fell | nearer, probe.rise, 0),
        noise=where(short, jnp.maximum(old.noise, probe.noise), old.noise),
        modelled=old.modelled,
        trusted=old.trusted,
    )
    extend = adopt & (probe.end_slope < probe.slope / 2) & (probe.rise < -levels.real)
    going = ~new.far(levels) & (trials < _MAX_TRIALS) & may_move
    chord = adopt & ~extend & going & nearer & (left_there > levels.floor) & chords
    shorten = ~adopt & going & (-probe.slope > 2 * NOISES * noise)
    parabola = divide(-probe.slope, 2 * (probe.rise - probe.slope))
    # Extension speeds up, so that any scale is a few trials away.
    growth = (1 << clip(2 * trials - 8, 2, 20)).astype(noise.dtype)
    cut = clip(parabola, where(trials > 2, 0.01, 0.1).astype(noise.dtype), 0.5)
    factor = first_match((extend, growth), (shorten, cut), otherwise=0.0)
    new = new._replace(trusted=old.trusted & ~shorten)
    return new, Move(adopt, factor, chord, ~(extend | chord | shorten))
