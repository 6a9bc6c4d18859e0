"""The check before a verdict: measure the curvature, and take any fall that it shows to be left.

It is a state machine, told of one evaluation at a time. It measures the noise, then a basis of
conjugate directions, and then tries Newton's step in that basis. `docs/stopping.md` has the rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.geometry.euclidean import Euclidean, Point
from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import choose, count, divide, first_match, power_of_two, root
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.termination import candidates, newton, probes
from jaxcg.termination.candidates import GRADIENT, KRYLOV, NONE, NUDGE, RADIAL, RANDOM
from jaxcg.termination.progress import FLAT_SEARCHES, Progress, falls_without_limit
from jaxcg.termination.status import Status

IDLE, REFRESHING, NUDGING, PROBING, STEPPING = range(5)

# How a check ends. `AGAIN` begins another, and `ONWARD` hands back to the method.
UNFINISHED, AGAIN, ONWARD, UNSURE, MINIMUM, RUNAWAY, ENDLESS = range(7)

# The basis is complete up to the size at which "auto" keeps a full matrix. Beyond the size at
# which memory counts, none is stored, and each direction is judged alone.
_MOST_COMPLETE, _SUBSPACE, _MOST_STORED = 64, 8, 2**15
_EVALUATIONS_PER_DIRECTION = 30  # Derived: a direction takes up to three, a tenth of these.


class Check(NamedTuple):
    """A check under way. It is not saved: one that is interrupted starts again.

    Attributes:
        basis, inverse: Conjugate steps, and one over the curvature along each.
        rank: How many directions have been found curved.
        candidate, tried: The direction being probed, and how many have been.
        rounding: The change of value that rounding x makes.
        noise: The noise of the value.
        retries: Checks in a row that met more noise than they had allowed for.
        singular, runs_away: Whether a direction has been flat, and flat on one side alone.
    """

    stage: Array
    basis: Vector
    inverse: Array
    rank: Array
    candidate: Array
    tried: Array
    sizing: probes.Sizing
    descent: newton.Descent
    rounding: Array
    noise: Array
    retries: Array
    singular: Array
    runs_away: Array


class Reply(NamedTuple):
    """What the check makes of an evaluation.

    Attributes:
        adopt, moved: Whether it becomes the iterate, and whether that is at a new x.
        probe, step: The next evaluation is at x + `step` × `probe`.
        check_below: For a check that ends `UNSURE`, the gradient at which to try another.
    """

    check: Check
    adopt: Array
    moved: Array
    probe: Vector
    step: Array
    ending: Array
    check_below: Array


def is_complete(space: Space) -> bool:
    return space.layout.real_size <= _MOST_COMPLETE


def idle(space: Space, x: Vector) -> Check:
    size, zero, no = space.layout.real_size, space.scalar(0), jnp.asarray(False)
    rows = size if is_complete(space) else _SUBSPACE * (size <= _MOST_STORED)
    store = stacks.zeros(vectors.widened(x), rows), jnp.zeros(rows, space.dtype)
    counts = count(0), count(NONE), count(0)
    searches = probes.begin(zero), newton.begin(zero, no)
    return Check(count(IDLE), *store, *counts, *searches, zero, zero, count(0), no, no)


def advance(
    geometry: Euclidean,
    old: Check,
    progress: Progress,
    at: Point,
    trial: Point,
    asked: Vector,
    nfev: Array,
    may_move: Array,
) -> Reply:
    """Take in the `trial` at the step `asked` for, and choose the next."""
    space, complete, eps = geometry.space, is_complete(geometry.space), geometry.space.eps
    starting, refreshing, nudging, probing, stepping = (old.stage == n for n in range(5))
    free, finite = geometry.free(at.x, at.gradient), trial.finite & ~starting
    g, s = vectors.masked(free, at.gradient), vectors.between(at.x, trial.x)
    y = vectors.masked(
        free, vectors.between(at.gradient, choose(finite, trial.gradient, at.gradient))
    )
    slopes, overlaps = (stacks.project(old.basis, v, space.dtype) for v in (g, y))
    shares = overlaps * old.inverse
    rise = jnp.where(finite, trial.value, at.value) - at.value
    sizes = rise, space.dot(g, s), space.dot(s, y), jnp.sum(shares * overlaps)
    finite &= jnp.isfinite(sizes[1]) & jnp.isfinite(sizes[2]) & jnp.isfinite(sizes[3])
    typical = jnp.maximum(at.x_size, progress.start_x)
    typical = jnp.where(typical > 0, typical, 1)
    reach, blocked = space.largest(s) / typical, geometry.blocks(trial.x, s, asked)
    probe = probes.Probe(finite, *(jnp.where(finite, size, 0) for size in sizes), reach, blocked)

    # 1. The nudge gives the noise, and for a large problem says if the gradient is only rounding.
    rounding = jnp.where(nudging, jnp.abs(probe.bend) / candidates.NUDGE_ULPS**2, old.rounding)
    least = jnp.maximum(space.value_eps * jnp.abs(at.value), 1 / (eps * space.huge))
    measured = jnp.maximum(jnp.maximum(least, old.noise), jnp.maximum(rounding, probe.noise))
    noise = jnp.where(nudging, measured, old.noise)
    # Probes aim midway between the noise and the value, or well clear of rounding if that is zero.
    scale = jnp.maximum(jnp.abs(at.value), jnp.maximum(rounding, least) * min(1 / eps, 1e6))
    target = noise * jnp.maximum(root(divide(scale, noise)), 4)
    stalled, floor = progress.stall != Status.RUNNING.value, space.largest(y)
    premature = (
        nudging & (not complete) & ~stalled & ~_is_rounding(space, progress, at, g, y, floor)
    )

    # 2. Each probe either ends its direction, or is made conjugate and resized.
    radial, fall = old.candidate == RADIAL, progress.start_value - at.value
    aim = jnp.where(radial, jnp.maximum(target, eps * fall), target)
    sizing, found = probes.judge(old.sizing, probe, noise, aim, eps)
    vanishing = (at.x_size < eps**0.125 * progress.start_x) & (at.x_size > 0)
    lower = probing & (found.lower | (radial & vanishing & (probe.rise < -4 * noise)))
    climbs = complete & radial & ~old.sizing.turned & (~finite | (probe.rise > aim / 100))
    stored = probing & ~lower & found.curved & ~(radial & complete)
    ended = probing & ~lower & (found.curved | found.flat | climbs)
    rank, tried = old.rank + count(stored), old.tried + count(ended)
    singular = old.singular | (ended & found.flat & ~radial)
    runs_away = old.runs_away | (ended & found.runs_away)
    shares = jnp.where(probing & finite & (found.conjugate | stored), shares, 0)
    own_slope = probe.slope - jnp.sum(shares * slopes)
    newtons = jnp.where(stored, -divide(own_slope, probe.own), 0)
    left = old.descent.left - newtons * own_slope / 2

    if complete:
        candidate = candidates.next_coordinate(at.x, free, old.candidate)
        missing = singular & (rank < len(old.inverse)) & (stored | (old.candidate != RANDOM))
        candidate = jnp.where(old.candidate == RANDOM, NONE, candidate)
        candidate = jnp.where((candidate == NONE) & missing, RANDOM, candidate)
    else:
        budget = jnp.where(stalled | (fall == 0), _SUBSPACE, nfev // _EVALUATIONS_PER_DIRECTION)
        done = tried >= jnp.minimum(budget, _SUBSPACE)
        done |= (len(old.inverse) == 0) & (left > newton.NOISES * noise)
        first = jnp.where(at.gradient_size > 0, GRADIENT, RANDOM)
        candidate = first_match((done, NONE), (radial, first), (stored, KRYLOV), otherwise=NONE)
    candidate = jnp.where(radial & runs_away, NONE, candidate)
    begun = (starting & ~at.stale) | refreshing
    candidate = count(
        first_match((begun, NUDGE), (nudging, RADIAL), (ended, candidate), otherwise=old.candidate)
    )
    built = ended & (candidate == NONE)

    # 3. Newton's step is tried, shortened or followed by another.
    new_slopes = slopes + overlaps
    left_there = jnp.sum(new_slopes * (new_slopes * old.inverse)) / 2
    # Tuned on the noisy tests. A value that is itself only rounding has all of it for noise.
    credible = jnp.maximum(1e-3 * jnp.abs(at.value) + 1e-4 * fall, least)
    credible += jnp.where(jnp.abs(at.value) <= 1e3 * rounding, 1e2 * rounding, 0)
    levels = newton.Levels(noise, target, jnp.maximum(rounding, eps * least) / 16, credible, fall)
    line = choose(lower, newton.begin(left, jnp.asarray(False)), old.descent)
    line, turn = newton.advance(
        line, probe, left_there if complete else None, levels, lower, may_move
    )
    on_line = stepping | lower
    descent = choose(on_line, line, newton.begin(left, jnp.asarray(True)))
    worth = left > (levels.floor if complete else newton.NOISES * noise)
    aimed = built & worth & ~(radial & runs_away)

    endless = on_line & turn.adopt & (space.largest(s) >= space.huge**0.5 / 16)
    endless &= falls_without_limit(geometry, progress, trial, probe.end_slope)
    finished = (on_line & (turn.finished | endless)) | (built & ~aimed)
    ending, level = _ending(space, old, descent, levels, at, runs_away)
    ending = count(
        first_match(
            (premature, UNSURE), (~finished, UNFINISHED), (endless, ENDLESS), otherwise=ending
        )
    )

    # The next probe is a multiple of s, a combination of the basis, or a new candidate.
    fresh = begun | nudging | (ended & ~built)
    chord = on_line & turn.chord
    sign = jnp.where(~sizing.turned & (own_slope * found.factor > target), -1, 1).astype(
        space.dtype
    )
    of_s = first_match(
        (on_line, turn.factor),
        (aimed, newtons),
        (probing & ~ended, sign * found.factor),
        otherwise=0.0,
    )
    weights = first_match(
        (chord, new_slopes * old.inverse), (aimed, slopes * old.inverse), otherwise=0.0
    )
    weights = weights + of_s * jnp.where(on_line, 0, shares)
    onward = vectors.subtract(vectors.scale(of_s, s), stacks.combine(weights, old.basis))
    conjugate = vectors.subtract(s, stacks.combine(shares, old.basis))
    new, units = candidates.direction(space, at, typical, candidate, tried, y, complete)
    new = vectors.masked(free, new)
    if not complete:
        along = jnp.where((candidate == KRYLOV) & stored, divide(space.dot(new, y), probe.bend), 0)
        new = vectors.subtract(new, vectors.scale(along, s))
    relative = 1 if complete else space.largest([a / b for a, b in zip(new, units, strict=True)])
    length = power_of_two(divide(eps**0.25, space.scalar(relative), 1))
    step = first_match(
        (starting & at.stale, 0.0),
        (~fresh | (candidate == NUDGE), 1.0),
        ((candidate == RADIAL) & vanishing, -1.0),
        otherwise=jnp.where(space.dot(g, new) > 0, -length, length),
    )

    over = ending != UNFINISHED
    stage = first_match(
        (over, IDLE),
        (begun, NUDGING),
        (starting, REFRESHING),
        (on_line | aimed, STEPPING),
        otherwise=PROBING,
    )
    slot = (jnp.arange(len(old.inverse), dtype=rank.dtype) == old.rank) & stored
    retried = (ending == AGAIN) & ~descent.far(levels)
    check = Check(
        stage=count(stage),
        basis=stacks.replaced(old.basis, conjugate, slot),
        inverse=jnp.where(over, 0, jnp.where(slot, divide(1, probe.own), old.inverse)),
        rank=jnp.where(over, 0, rank),
        candidate=candidate,
        tried=jnp.where(over, 0, tried),
        sizing=choose(fresh, probes.begin(space.scalar(0)), sizing),
        descent=choose(begun, newton.begin(space.scalar(0), jnp.asarray(True)), descent),
        rounding=rounding,
        noise=jnp.where(over, jnp.where(retried | (ending == MINIMUM), level, 0), noise),
        retries=jnp.where(over, jnp.where(retried, old.retries + 1, 0), old.retries),
        singular=singular & ~over,
        runs_away=runs_away & ~over,
    )
    moved = on_line & turn.adopt
    below = jnp.minimum(jnp.where(premature, floor, space.huge), at.gradient_size / 2)
    return Reply(
        check,
        moved | (refreshing & finite),
        moved,
        choose(fresh, new, onward),
        space.scalar(step),
        ending,
        below,
    )


def _is_rounding(
    space: Space, progress: Progress, at: Point, g: Vector, y: Vector, floor: Array
) -> Array:
    """Whether the gradient g is no larger than the change y that a nudge made in it."""

    def weighted(v: Vector) -> Array:
        # Weighting by x makes the comparison blind to the units of each variable.
        products = vectors.multiply(v, vectors.widened(at.x))
        return vectors.total((jnp.sum(jnp.abs(block)) for block in products), space.dtype)

    # Tuned on CUTEst in float32: a value that still falls asks for much more.
    begun_here, flat = progress.start_value == at.value, progress.flat >= FLAT_SEARCHES
    margin = space.scalar(first_match((begun_here, 4.0), (flat, 1.0), otherwise=0.01))
    return (at.gradient_size <= margin * floor) & (weighted(g) <= margin * weighted(y))


def _ending(
    space: Space,
    check: Check,
    descent: newton.Descent,
    levels: newton.Levels,
    at: Point,
    runs_away: Array,
) -> tuple[Array, Array]:
    """How a finished check ends, and the noise that it met."""
    level, value = jnp.maximum(levels.noise, descent.noise), jnp.abs(at.value)
    # Over a step a wrong gradient looks like noise too, so more is believed of a nudge.
    allowed = levels.credible * jnp.where((level <= 4 * levels.noise) & (check.retries == 0), 10, 1)
    credible = level <= allowed + 4 * space.value_eps * value
    rounded = levels.noise <= 4 * space.value_eps * value
    settled = credible & (
        descent.left
        <= jnp.minimum(newton.NOISES * level, jnp.where(rounded, levels.credible, allowed))
    )
    ending = first_match(
        (descent.far(levels), jnp.where(descent.trusted & is_complete(space), AGAIN, ONWARD)),
        ((descent.noise > levels.target / 10) & (check.retries < 2) & credible, AGAIN),
        (runs_away, RUNAWAY),
        (settled, MINIMUM),
        otherwise=UNSURE,
    )
    return ending, level
