"""A Wolfe line search as a scalar state machine.

Told a value and a slope, it answers with a next step, an acceptance or a failure. The bracket and
the choice of trial follow Moré and Thuente (1994). Where differences of the value are rounding
noise it goes by slopes, as Hager and Zhang (2005) do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linesearch.interpolation import FAR, Trial, minima
from jaxcg.numerics.scalars import choose, count, divide, first_match, root

_MAX_TRIALS = 50
_MAX_ZOOMS = 20
_SHRINK = 0.66


class Conditions(NamedTuple):
    """What a step must satisfy.

    Attributes:
        c1: The sufficient decrease constant.
        c2: The curvature constant.
        strong: Whether a steep upward slope is refused too.
        max_step: A step this long is not extended.
        noise_limit: The largest difference of values that could be rounding.
        ceiling: No value above this is accepted.
    """

    c1: Array
    c2: Array
    strong: Array
    max_step: Array
    noise_limit: Array
    ceiling: Array


class Search(NamedTuple):
    """A search under way.

    Attributes:
        origin: The trial at step 0.
        best: The lowest trial with sufficient decrease. Its slope points toward a minimum.
        other: The far end of the bracket, if there is one.
        step: The step to try next.
        bracketed: Whether a minimum lies between `best` and `other`.
        walled: Whether the objective is not finite at `other`.
        width: The bracket's width one trial ago, or 0.
        older_width: The same, two trials ago.
        noise: Values closer than this count as equal.
        trials: Trials so far.
        zooms: Those made inside a bracket. One that learnt nothing counts as several.
        lowest_step: The step with the lowest value of all.
        lowest_value: That value.
    """

    origin: Trial
    best: Trial
    other: Trial
    step: Array
    bracketed: Array
    walled: Array
    width: Array
    older_width: Array
    noise: Array
    trials: Array
    zooms: Array
    lowest_step: Array
    lowest_value: Array


class Verdict(NamedTuple):
    """How a trial ended the search, if it did. At most one flag is set."""

    accepted: Array
    failed: Array
    at_max_step: Array


def begin(value: Array, slope: Array, step: Array, noise: Array) -> Search:
    """Start from `value` and a negative `slope`, with `step` as the first trial."""
    zero, no = jnp.zeros_like(value), jnp.asarray(False)
    origin = Trial(zero, value, slope)
    return Search(
        origin=origin,
        best=origin,
        other=origin,
        step=step,
        bracketed=no,
        walled=no,
        width=zero,
        older_width=zero,
        noise=noise,
        trials=count(0),
        zooms=count(0),
        lowest_step=zero,
        lowest_value=value,
    )


def advance(
    search: Search, value: Array, slope: Array, wanted: Conditions, linear: Array | None = None
) -> tuple[Search, Verdict]:
    """Judge the trial at `search.step`.

    Args:
        linear: The change that the first slope predicts, if the path is not a straight line.
    """
    origin, best = search.origin, search.best
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    trial = Trial(search.step, jnp.where(finite, value, origin.value), jnp.where(finite, slope, 0))
    linear = trial.step * origin.slope if linear is None else linear
    search = _learn_noise(search, trial, wanted)

    rise = trial.value - origin.value
    falls = (rise <= wanted.c1 * linear) & (linear < 0)
    level = (rise <= search.noise) & (-linear <= wanted.noise_limit)
    low = finite & (falls | level) & (trial.value <= wanted.ceiling)
    steepest_rise = jnp.where(wanted.strong, wanted.c2, jnp.inf)
    # On a parabola this slope is sufficient decrease: the approximate Wolfe test.
    steepest_rise = jnp.where(falls, steepest_rise, jnp.minimum(steepest_rise, 1 - 2 * wanted.c1))
    flatness = divide(trial.slope, -origin.slope)
    accepted = low & (flatness >= -wanted.c2) & (flatness <= steepest_rise)

    too_long = ~low | (trial.value > best.value + search.noise)
    repeats = (trial.slope == best.slope) & (trial.value == best.value)
    repeats |= (trial.slope == search.other.slope) & (trial.value == search.other.value)
    lowest = finite & (trial.value < search.lowest_value)
    search = search._replace(
        trials=search.trials + 1,
        zooms=search.zooms + count(search.bracketed) * count(jnp.where(finite & repeats, 7, 1)),
        lowest_step=jnp.where(lowest, trial.step, search.lowest_step),
        lowest_value=jnp.where(lowest, trial.value, search.lowest_value),
    )
    search = _zoom(search, trial, finite, too_long)
    search = search._replace(step=jnp.minimum(search.step, wanted.max_step))

    at_max_step = ~accepted & ~search.bracketed & (trial.step >= wanted.max_step)
    spent = (search.trials >= _MAX_TRIALS) | (search.zooms >= _MAX_ZOOMS)
    collapsed = (search.step == search.best.step) | (search.step == search.other.step)
    failed = ~accepted & ~at_max_step & (spent | collapsed | ~(origin.slope < 0))
    return search, Verdict(accepted, failed, at_max_step)


def _learn_noise(search: Search, trial: Trial, wanted: Conditions) -> Search:
    """Take a small rise that the slopes are far too gentle to explain for rounding.

    Cancellation inside the objective makes its noise much larger than its last digit.
    """
    best, other = search.best, search.other
    rise = trial.value - best.value
    explained = jnp.abs(trial.step - best.step) * (jnp.abs(trial.slope) + jnp.abs(best.slope))
    noisy = (rise > search.noise) & (rise > 4 * explained) & (rise <= wanted.noise_limit)
    noise = jnp.where(noisy, 4 * rise, search.noise)
    # The same noise may have closed the bracket.
    false_end = noisy & ~search.walled & (other.slope < 0) & (other.value <= best.value + noise)
    return search._replace(noise=noise, bracketed=search.bracketed & ~false_end)


def _zoom(search: Search, trial: Trial, finite: Array, too_long: Array) -> Search:
    """Narrow or extend the bracket, and choose the next step."""
    best, other = search.best, search.other
    turned = ~too_long & ((trial.slope < 0) != (best.slope < 0))
    onward = ~too_long & ~turned
    easing = onward & (jnp.abs(trial.slope) < jnp.abs(best.slope))
    toward_other = onward & ~easing & search.bracketed
    start, end = choose(toward_other, (trial, other), (best, trial))
    at = minima(start, end, search.noise / 16)

    back = jnp.minimum(jnp.minimum(at.cubic, (at.cubic + at.parabola) / 2), at.power)
    cubic_ahead = jnp.where(at.cubic > 1, at.cubic, FAR)
    to_other = divide(other.step - best.step, trial.step - best.step, 1)
    # Extension speeds up, so that any scale is a few trials away.
    pace = jnp.minimum(search.trials, 12).astype(trial.step.dtype)
    growth = 5 * jnp.exp2(pace * (pace - 1) / 4)
    position = first_match(
        (~finite, jnp.where(best.step == 0, 0.5 / growth, 0.3)),
        (too_long, jnp.clip(back, 1e-6, 0.9)),
        (turned, jnp.clip(jnp.minimum(at.cubic, at.secant), 1e-6, 1)),
        (toward_other, jnp.where(search.walled | (at.cubic >= 1), 0.5, at.cubic)),
        (
            search.bracketed,
            jnp.minimum(jnp.minimum(cubic_ahead, at.secant), 1 + _SHRINK * (to_other - 1)),
        ),
        (easing, jnp.clip(jnp.where(cubic_ahead < FAR, cubic_ahead, at.secant), 1.1, 20 * growth)),
        otherwise=growth,
    )
    step = start.step + position * (end.step - start.step)

    other = choose(too_long, trial, choose(turned, best, other))
    best = choose(too_long, best, trial)
    bracketed = search.bracketed | too_long | turned
    near, far = jnp.minimum(best.step, other.step), jnp.maximum(best.step, other.step)
    width = jnp.where(bracketed, far - near, 0)
    slow = (search.older_width > 0) & (width >= _SHRINK * search.older_width)
    middle = jnp.where((near > 0) & (far > 100 * near), root(near) * root(far), (near + far) / 2)
    stuck = bracketed & (slow | (step <= near) | (step >= far))
    return search._replace(
        best=best,
        other=other,
        step=jnp.where(stuck, middle, step),
        bracketed=bracketed,
        walled=jnp.where(too_long | turned, ~finite, search.walled),
        width=width,
        older_width=search.width,
    )
