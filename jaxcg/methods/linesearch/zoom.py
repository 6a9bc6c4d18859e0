"""A Wolfe line search as a scalar state machine.

Told a value and a slope, it answers with a next step, an acceptance or a failure. The bracket and
the choice of trial follow Moré and Thuente (1994). Where differences of the value are rounding
noise it goes by slopes, as Hager and Zhang (2005) do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.methods.linesearch.interpolation import FAR, Trial, minima
from jaxcg.numerics.scalars import choose, clip, count, divide, first_match, root, where

_SHRINK = 0.66  # Moré and Thuente: bisect a bracket that two trials have not shrunk by this.
# These, and the safeguards in `_zoom`, are tuned on CUTEst and on Moré and Thuente's six functions.
_MAX_TRIALS, _MAX_ZOOMS = 50, 20
_STEEPENING = 2  # How much steeper than at either end a line may be on average.
_WIDE = 10  # A bracket whose ends differ by this factor is bisected geometrically.


class Conditions(NamedTuple):
    """What a step must satisfy, given the value and slope at step 0 and the Wolfe constants.

    Attributes:
        strong: Whether a steep upward slope is refused too.
        max_step: A step this long is not extended.
        noise_limit: The largest difference of values that could be rounding.
        ceiling: No value above this is accepted.
    """

    value: Array
    slope: Array
    c1: Array
    c2: Array
    strong: Array
    max_step: Array
    noise_limit: Array
    ceiling: Array


class Search(NamedTuple):
    """A search under way.

    Attributes:
        best: The lowest trial with sufficient decrease. Its slope points toward a minimum.
        other: The far end of the bracket, if there is one.
        step: The step to try next.
        bracketed: Whether a minimum lies between `best` and `other`.
        walled: Whether the objective is not finite at `other`.
        allowance: The bracket is halved unless it is narrower than this.
        noise: Values closer than this count as equal.
        trials: Trials so far.
        zooms: Those made inside a bracket. One that learnt nothing counts as several.
        lowest_step: The step with the lowest value of all, beyond the noise.
        lowest_value: That value.
        cautious: Whether a trial has not been finite, so that the path should avoid the bounds.
    """

    best: Trial
    other: Trial
    step: Array
    bracketed: Array
    walled: Array
    allowance: Array
    noise: Array
    trials: Array
    zooms: Array
    lowest_step: Array
    lowest_value: Array
    cautious: Array


class Verdict(NamedTuple):
    """How a trial ended the search, if it did. At most one flag is set."""

    accepted: Array
    failed: Array
    at_max_step: Array


def begin(value: Array, slope: Array, step: Array, noise: Array) -> Search:
    """Start from `value` and a negative `slope`, with `step` as the first trial."""
    zero, no = jnp.zeros_like(value), jnp.asarray(False)
    return Search(
        best=Trial(zero, value, slope),
        other=Trial(zero, zero, zero),
        step=step,
        bracketed=no,
        walled=no,
        allowance=zero,
        noise=noise,
        trials=count(0),
        zooms=count(0),
        lowest_step=zero,
        lowest_value=value,
        cautious=no,
    )


def advance(
    search: Search, value: Array, slope: Array, wanted: Conditions, linear: Array | None = None
) -> tuple[Search, Verdict]:
    """Judge the trial at `search.step`.

    Args:
        linear: The change that the first slope predicts, if the path is not a straight line.
    """
    best, other = search.best, search.other
    finite = jnp.isfinite(value) & jnp.isfinite(slope) & ~_is_spurious(search, value, slope, wanted)
    trial = Trial(search.step, where(finite, value, wanted.value), where(finite, slope, 0))
    linear = trial.step * wanted.slope if linear is None else linear
    search = _learn_noise(search, trial, wanted)

    rise = trial.value - wanted.value
    falls = (rise <= wanted.c1 * linear) & (linear < 0)
    level = (rise <= search.noise) & (-linear <= wanted.noise_limit)
    low = finite & (falls | level) & (trial.value <= wanted.ceiling)
    # On a parabola this slope is sufficient decrease: the approximate Wolfe test.
    decreases = falls | (trial.slope <= (2 * wanted.c1 - 1) * wanted.slope)
    flat = where(wanted.strong, jnp.abs(trial.slope), -trial.slope) <= -wanted.c2 * wanted.slope
    accepted = low & decreases & flat

    # Far out, a saturated objective is a high plateau. Like a NaN, it says only "much too long".
    plateau = search.bracketed & (trial.value == other.value) & (rise > wanted.noise_limit)
    repeats = (trial.slope == best.slope) & (trial.value == best.value)
    repeats |= (trial.slope == other.slope) & (trial.value == other.value) & ~plateau
    lowest = finite & (trial.value < search.lowest_value - search.noise)
    search = search._replace(
        trials=search.trials + 1,
        cautious=search.cautious | ~finite,
        zooms=search.zooms + count(search.bracketed) * count(where(finite & repeats, 7, 1)),
        lowest_step=where(lowest, trial.step, search.lowest_step),
        lowest_value=where(lowest, trial.value, search.lowest_value),
    )
    too_long = ~low | (trial.value > best.value + search.noise)
    search = _zoom(search, trial, finite, too_long, plateau)
    search = search._replace(step=jnp.minimum(search.step, wanted.max_step))

    at_max_step = ~accepted & ~search.bracketed & (trial.step >= wanted.max_step)
    spent = (search.trials >= _MAX_TRIALS) | (search.zooms >= _MAX_ZOOMS)
    width = jnp.abs(search.best.step - search.other.step)
    collapsed = search.bracketed & (width <= 2 * jnp.finfo(width.dtype).eps * search.best.step)
    failed = ~accepted & ~at_max_step & (spent | collapsed | ~(wanted.slope < 0))
    return search, Verdict(accepted, failed, at_max_step)


def _is_spurious(search: Search, value: Array, slope: Array, wanted: Conditions) -> Array:
    """Whether the value has fallen by more than the slopes can account for.

    A long step can land where the value is mostly rounding. A real cliff shows at a shorter one.
    """
    best = search.best
    steepest = jnp.maximum(jnp.abs(best.slope), where(jnp.isfinite(slope), jnp.abs(slope), 0))
    explained = _STEEPENING * jnp.abs(search.step - best.step) * steepest + wanted.noise_limit
    return (wanted.noise_limit > 0) & (best.step > 0) & (best.value - value > explained)


def _learn_noise(search: Search, trial: Trial, wanted: Conditions) -> Search:
    """Take a small rise that the slopes are far too gentle to explain for rounding.

    Cancellation inside the objective makes its noise much larger than its last digit.
    """
    best, other = search.best, search.other
    rise = trial.value - best.value
    explained = jnp.abs(trial.step - best.step) * (jnp.abs(trial.slope) + jnp.abs(best.slope))
    noisy = (rise > search.noise) & (rise > 4 * explained) & (rise <= wanted.noise_limit)
    noise = where(noisy, 4 * rise, search.noise)
    # The same noise may have closed the bracket.
    false_end = noisy & ~search.walled & (other.slope < 0) & (other.value <= best.value + noise)
    return search._replace(noise=noise, bracketed=search.bracketed & ~false_end)


def _zoom(search: Search, trial: Trial, finite: Array, too_long: Array, plateau: Array) -> Search:
    """Narrow or extend the bracket, and choose the next step."""
    best, other = search.best, search.other
    turned = ~too_long & ((trial.slope < 0) != (best.slope < 0))
    onward = ~too_long & ~turned
    easing = onward & (jnp.abs(trial.slope) < jnp.abs(best.slope))
    toward_other = onward & ~easing & search.bracketed
    start, end = choose(toward_other, (trial, other), (best, trial))
    at = minima(start, end, search.noise / 16)

    back = jnp.minimum(jnp.minimum(at.cubic, (at.cubic + at.parabola) / 2), at.power)
    cubic_ahead = where(at.cubic > 1, at.cubic, FAR)
    to_other = divide(other.step - best.step, trial.step - best.step, 1)
    # Extension speeds up, so that any scale is a few trials away.
    pace = clip(search.trials - 1, 0, 10)
    growth = 5 * (1 << (pace * pace >> 2)).astype(trial.step.dtype)
    further = where(cubic_ahead < FAR, cubic_ahead, growth)
    one = jnp.ones_like(trial.step)
    least = where(search.trials > 1, 2.1 * one, 1.1)
    position = first_match(
        (~finite | plateau, where(best.step == 0, 0.5 / growth, 0.3)),
        (too_long, clip(back, where(best.step == 0, 1e-6 * one, 0.2), 0.9)),
        (turned, clip(jnp.minimum(at.cubic, at.secant), 1e-6, 1)),
        (toward_other, where(search.walled | (at.cubic >= 1), 0.5, at.cubic)),
        (
            search.bracketed,
            jnp.minimum(jnp.minimum(cubic_ahead, at.secant), 1 + _SHRINK * (to_other - 1)),
        ),
        (easing, clip(jnp.maximum(at.secant, further), least, 4 * growth)),
        otherwise=growth,
    )
    step = start.step + position * (end.step - start.step)

    other = choose(too_long, trial, choose(turned, best, other))
    best = choose(too_long, best, trial)
    bracketed = search.bracketed | too_long | turned
    near, far = jnp.minimum(best.step, other.step), jnp.maximum(best.step, other.step)
    width = where(bracketed, far - near, 0)
    slow = (search.allowance > 0) & (width >= search.allowance)
    old_width = where(search.bracketed, jnp.abs(search.other.step - search.best.step), 0)
    wide = (near > 0) & (far > _WIDE * near)
    middle = where(wide, root(near) * root(far), (near + far) / 2)
    stuck = bracketed & (slow | (toward_other & wide) | (step <= near) | (step >= far))
    return search._replace(
        best=best,
        other=other,
        step=where(stuck, middle, step),
        bracketed=bracketed,
        walled=where(too_long | turned, ~finite, search.walled),
        allowance=_SHRINK * old_width,
    )
