"""Probes: long steps from x, whose changes of value and gradient show the curvature.

Each direction is made conjugate to those already measured, and its length is adjusted until its
curvature stands far above the noise. That resolves a valley whatever the units of the variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import clip, count, divide, first_match, root, where
from jaxcg.numerics.space import Space

# These are tuned on the ordinary fits and on CUTEst in float32.
_WINDOW = 30  # A curvature within this factor of the aim will do.
_PURITY = 10  # A probe is conjugate enough if its shared curvature is at most this × its own.
_STRIDE = 1e3  # How much longer or shorter to make a probe that gives no hint.
_NEAR = 10  # Within this many times the size of x, the noise is taken to be that at x.
_COARSE = 1e-4  # Between the precisions of float16 and float32.
_MAX_TRIALS = 16  # For each side of a direction.


class Probe(NamedTuple):
    """What a step s from x showed. All are zero if the objective was not finite there.

    Attributes:
        rise: The change of the value.
        slope: g·s.
        bend: s·y, which is s·Hs on a quadratic.
        shared: The part of `bend` that lies along the directions already measured.
        reach: The size of s over that of x.
        blocked: Whether a bound cut the step short.
    """

    finite: Array
    rise: Array
    slope: Array
    bend: Array
    shared: Array
    reach: Array
    blocked: Array

    @property
    def own(self) -> Array:
        """The curvature that is left once s is made conjugate."""
        return self.bend - self.shared

    @property
    def end_slope(self) -> Array:
        return self.slope + self.bend

    @property
    def accounted_for(self) -> Array:
        """Whether the slopes are steep enough to explain any fall."""
        return -self.rise <= 4 * jnp.maximum(jnp.abs(self.slope), jnp.abs(self.end_slope))

    @property
    def noise(self) -> Array:
        """How far the rise lies outside the two slopes. On a convex line it is zero."""
        return jnp.maximum(
            jnp.abs(self.rise - self.slope - self.bend / 2) - jnp.abs(self.bend) / 2, 0
        )


class Sizing(NamedTuple):
    """The search for one direction's length.

    Attributes:
        short, long: How the last length that was too short, and too long, compare with the next.
            Each is the smaller over the larger, or zero if there is none.
        cancelled: The curvature that conjugation has cancelled, whose rounding remains.
        fits: Whether the last probe's value agreed with its slopes.
        turned: Whether the downhill side showed nothing, so that this is the other.
        flat: Whether that was not for a bound.
        fading: Whether the slope was seen to die away, and not to end at an edge.
    """

    trials: Array
    short: Array
    long: Array
    cancelled: Array
    fits: Array
    turned: Array
    flat: Array
    fading: Array


class Finding(NamedTuple):
    """How a probe ends its direction, if it does, or else how to change it.

    Attributes:
        curved: Its curvature is positive, and can be trusted.
        lower: It found a lower value where no parabola fits.
        flat: It shows nothing that rounding could not.
        runs_away: The value levels off without end on the downhill side alone.
        unresolved: It is called flat only because no length would do, as against a wall of NaN.
        kinked: It is curved, but all at its start.
        conjugate: Whether the next probe should be made conjugate.
        factor: The next probe's length and sign, over this one's.
    """

    curved: Array
    lower: Array
    flat: Array
    runs_away: Array
    unresolved: Array
    kinked: Array
    conjugate: Array
    factor: Array


def begin(zero: Array) -> Sizing:
    no = jnp.asarray(False)
    return Sizing(count(0), zero, zero, zero, no, no, no, no)


def judge(
    old: Sizing, probe: Probe, noise: Array, target: Array, space: Space
) -> tuple[Sizing, Finding]:
    """`target` is the curvature to aim for, and `noise` that of the value at x."""
    eps = space.eps
    rise, own, slope, end = probe.rise, probe.own, jnp.abs(probe.slope), probe.end_slope
    cancelled, trials = jnp.maximum(old.cancelled, probe.shared), old.trials + 1
    # Along a valley, large terms cancel in the objective, and its noise grows with them.
    blur = noise * root(eps * divide(cancelled, noise)) + eps**2 * cancelled
    aim = jnp.maximum(target, 100 * blur)
    seen = jnp.abs(rise) >= jnp.maximum(target / 100, 2 * (noise + blur))
    pure = probe.shared <= _PURITY * jnp.abs(own)
    misfit, size = (
        jnp.abs(rise - probe.slope - probe.bend / 2),
        jnp.maximum(jnp.abs(probe.bend), rise),
    )
    large = (size > aim * _WINDOW**2) | (pure & (size > aim * _WINDOW))
    too_long = ~probe.finite | (
        seen & ((large & (misfit > eps**0.25 * size)) | ~probe.accounted_for)
    )
    # Far beyond the size of x the noise is unknown, so two probes in a row must fit a parabola.
    far, fits = probe.reach > _NEAR, seen & (misfit < jnp.abs(rise) / 20)
    believed = seen & (~far | (fits & old.fits))
    # On a tail, the slope dies away without turning, sooner than on a parabola.
    easing = ~too_long & (probe.slope < 0) & (end < slope / _STRIDE) & (misfit > -rise / 5)
    faded = easing & (end > -slope / _STRIDE) & (-rise < slope / 10)
    level = faded | (~seen & (jnp.abs(end) <= slope / _STRIDE))

    last, concave = trials >= _MAX_TRIALS, pure & (own < -aim / _WINDOW)
    curved = pure & believed & (own >= aim / _WINDOW) & (~too_long | last) & ~easing
    no_parabola = (too_long & ~far) | concave | last | (-rise > where(faded, aim, aim * _STRIDE**2))
    lower = believed & (rise < 0) & probe.accounted_for & no_parabola & ~curved
    hidden = where(seen, far & pure & ~fits, (blur > 100 * target) | (far & (slope > aim)))
    spent = ~too_long & (probe.blocked | (level & (probe.reach >= _STRIDE)))
    # Far along a flat direction the terms that cancel are larger, and so is their rounding.
    fell_and_levelled = spent & faded & (rise < -4 * noise * probe.reach) & ~probe.blocked
    ended = curved | lower | last | fell_and_levelled | (spent & old.turned) | (probe.reach == 0)
    ended |= hidden & ~too_long & ~level
    turn, flat_side = spent & ~ended, spent & ~ended & ~probe.blocked

    # Lengthen by the curvature if there is one, and at most until the slope should show.
    most = jnp.minimum(divide(aim, slope), divide(_STRIDE, probe.reach))
    longer = first_match(
        (level, _STRIDE), (easing, _WINDOW), otherwise=root(divide(aim, jnp.abs(own), _STRIDE**6))
    )
    longer = clip(longer, 1 / _STRIDE, clip(most, _STRIDE, _STRIDE**3))
    # Conjugation makes a new direction, of which the old bracket says nothing.
    long = where(pure | too_long | (probe.shared < aim / _WINDOW), old.long, 0)
    longer = jnp.minimum(
        where(pure, jnp.maximum(longer, 2), longer), divide(1, root(long), _STRIDE**3)
    )
    shorter = jnp.maximum(clip(root(divide(aim, size)), 1 / _STRIDE, 1 / 3), root(old.short))
    factor = first_match((turn, 1.0), (too_long, shorter), otherwise=longer)
    was_short = (factor > 1) & (probe.shared <= jnp.maximum(probe.bend, aim / _WINDOW))
    short = where(too_long, old.short, was_short.astype(factor.dtype)) / factor
    new = Sizing(
        trials=where(turn, 0, trials),
        short=first_match(
            (flat_side, divide(1 / _STRIDE, probe.reach)), (turn, 0), otherwise=short
        ),
        long=where(turn, 0, where(too_long, 1, long) * factor),
        cancelled=where(too_long, old.cancelled, cancelled) * factor**2,
        fits=fits,
        turned=old.turned | turn,
        flat=old.flat | flat_side,
        fading=old.fading | faded | (old.flat & ~seen & ~far & (end > 0)),
    )
    one_sided = old.flat & new.fading & (curved | (old.long > 0))
    runs_away, flat = ended & ~lower & (one_sided | fell_and_levelled), ended & ~curved & ~lower
    unresolved = flat & ~old.turned & (last | ((probe.reach == 0) & (old.long > 0)))
    if space.value_eps > _COARSE:
        # In 16 bits a probe along a valley is as long as x, and cannot tell if the floor bends.
        unresolved |= flat | (curved & (cancelled > 2 * own))
    kinked = curved & (rise - probe.slope > 0.8 * probe.bend + 2 * (noise + blur))
    flags = curved, lower, flat, runs_away, unresolved, kinked, ~too_long
    return new, Finding(*flags, where(turn, -1, factor))
