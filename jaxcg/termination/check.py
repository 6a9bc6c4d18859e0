"""The check before a verdict: measure the curvature, and take any fall that it shows to be left.

It is a state machine, told of one evaluation at a time. It measures the noise, then a basis of
conjugate directions, and then tries Newton's step in that basis. `docs/stopping.md` has the rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.geometry.euclidean import Euclidean, Point
from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import choose, count, divide, first_match, power_of_two, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.termination import basis, candidates, newton, noise, probes
from jaxcg.termination.candidates import NONE, NUDGE, RADIAL
from jaxcg.termination.progress import Progress, falls_without_limit, is_crawling
from jaxcg.termination.status import Status

IDLE, REFRESHING, NUDGING, PROBING, STEPPING = range(5)

# How a check ends. `AGAIN` begins another, and `ONWARD` hands back to the method.
UNFINISHED, AGAIN, ONWARD, UNSURE, MINIMUM, RUNAWAY, ENDLESS = range(7)

_EVALUATIONS_PER_DIRECTION = 60  # Derived: a direction takes up to three, a twentieth of these.


class Check(NamedTuple):
    """A check under way. It is not saved: one that is interrupted starts again.

    Attributes:
        thorough: Whether to probe as many directions as the basis holds.
        decisive: Whether finding no fall will show that there is none.
        retries: Checks in a row that met more noise than they had allowed for.
    """

    stage: Array
    noise: noise.Noise
    basis: basis.Basis
    descent: newton.Descent
    thorough: Array
    decisive: Array
    retries: Array


class Question(NamedTuple):
    """What the check is told: the iterate, and the `trial` at the step that it `asked` for."""

    geometry: Euclidean
    progress: Progress
    at: Point
    trial: Point
    asked: Vector
    nit: Array
    nfev: Array
    may_move: Array

    @property
    def typical(self) -> Array:
        """The size of x, or of the start if that is larger."""
        size = jnp.maximum(self.at.x_size, self.progress.start_x)
        return where(size > 0, size, 1)

    @property
    def vanishing(self) -> Array:
        """Whether x may be going to zero, where rounding would set no limit before underflow."""
        shrunk = self.at.x_size < self.geometry.space.eps**0.125 * self.progress.start_x
        return shrunk & (self.at.x_size > 0)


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


class _Reading(NamedTuple):
    """The projected gradient g, the step s and its change y, and g and y along the basis."""

    probe: probes.Probe
    free: Vector | None
    g: Vector
    s: Vector
    y: Vector
    slopes: Array
    overlaps: Array


def idle(space: Space, x: Vector) -> Check:
    zero, no = space.scalar(0), jnp.asarray(False)
    parts = noise.Noise(zero, zero, zero), basis.empty(space, x), newton.begin(zero, ~no)
    return Check(count(IDLE), *parts, no, no, count(0))


def advance(old: Check, told: Question) -> Reply:
    space, at, progress = told.geometry.space, told.at, told.progress
    starting, refreshing, nudging, probing, stepping = (old.stage == n for n in range(5))
    read, complete = _read(old, told), basis.is_complete(space)
    probe, stalled = read.probe, progress.stall != Status.RUNNING.value

    # 1. The nudge gives the noise. In a large problem it shows if the method still has work to do.
    heard = choose(nudging, noise.measured(space, at, probe, read.y, old.noise.value), old.noise)
    levels = noise.levels(space, heard, at, progress)
    overall, entrywise = noise.is_rounding(space, progress, at, read.free, read.g, read.y)
    insisted = old.thorough | stalled | is_crawling(space, told.nit) | basis.has_few(space)
    premature = nudging & ~overall & ~insisted
    in_doubt = ~entrywise | (levels.fall == 0) | old.thorough | basis.has_few(space)
    soft = probing & probe.finite & noise.may_hide_a_valley(space, heard, probe, read.s)
    thorough = where(nudging, in_doubt, old.thorough | soft)
    decisive = where(nudging, overall | stalled | complete, old.decisive)
    share = 0 if complete else told.nfev // _EVALUATIONS_PER_DIRECTION
    budget = where(thorough, space.layout.real_size if complete else basis.SUBSPACE, share)

    # 2. Each probe either ends its direction, or is made conjugate and resized.
    sizing, found = _judged(old.basis, told, probe, levels, probing)
    shares = where(found.conjugate | found.curved, read.overlaps * old.basis.inverse, 0)
    own_slope = probe.slope - jnp.sum(shares * read.slopes)
    newtons = where(found.curved, -divide(own_slope, probe.own), 0)
    left, ended = old.descent.left - newtons * own_slope / 2, found.curved | found.flat
    new = basis.extended(old.basis, found, read.s, read.y, shares, probe.own)
    worth = left > (levels.floor if complete else newton.NOISES * levels.noise)
    candidate = basis.next_candidate(new, at.x, read.free, found.curved, budget)
    candidate = where(worth & (len(new.inverse) == 0), NONE, candidate)
    built, begun = ended & (candidate == NONE), (starting & ~at.stale) | refreshing
    candidate = count(first_match((nudging, RADIAL), (ended, candidate), otherwise=new.candidate))
    new = new._replace(
        candidate=candidate, sizing=choose(probing & ~ended, sizing, probes.begin(0 * left))
    )

    # 3. Newton's step is tried, and then shortened, extended or followed by another.
    slopes_there, on_line, aimed = (
        read.slopes + read.overlaps,
        stepping | found.lower,
        built & worth,
    )
    left_there = (
        jnp.sum(slopes_there * (slopes_there * old.basis.inverse)) / 2 if complete else None
    )
    descent = choose(
        found.lower, newton.begin(left, jnp.asarray(False)), old.descent._replace(left=left)
    )
    stepped, move = newton.advance(descent, probe, left_there, levels, found.lower, told.may_move)
    descent, moved = choose(on_line, stepped, descent), on_line & move.adopt
    endless = moved & (space.largest(read.s) >= space.huge**0.5 / 16)
    endless &= falls_without_limit(told.geometry, progress, told.trial, probe.end_slope)
    finished = (on_line & (move.finished | endless)) | (built & ~aimed)
    ending = _ending(space, old.retries, descent, levels, at, new)
    ending = where((ending == MINIMUM) & ~decisive, UNSURE, ending)
    ending = count(
        first_match(
            (premature, UNSURE), (~finished, UNFINISHED), (endless, ENDLESS), otherwise=ending
        )
    )

    # 4. The next probe is a multiple of s and a combination of the basis, or a new candidate.
    uphill = ~sizing.turned & (own_slope * found.factor > levels.target)
    resized = where(uphill, -found.factor, found.factor)
    of_s = first_match((on_line, move.factor), (aimed, newtons), (probing, resized), otherwise=0.0)
    to_newton = first_match(
        (on_line & move.chord, slopes_there), (aimed, read.slopes), otherwise=0.0
    )
    weights = to_newton * old.basis.inverse + of_s * where(on_line, 0, shares)
    onward = vectors.subtract(vectors.scale(of_s, read.s), stacks.combine(weights, new.steps))
    fresh = begun | nudging | (ended & ~built)
    first, length = _first_probe(new, told, read)
    step = space.scalar(first_match((starting & at.stale, 0.0), (fresh, length), otherwise=1.0))

    over, retried = ending != UNFINISHED, (ending == AGAIN) & ~descent.far(levels)
    stages = (over, IDLE), (begun, NUDGING), (starting, REFRESHING), (on_line | aimed, STEPPING)
    met = where(retried | (ending == MINIMUM), jnp.maximum(levels.noise, descent.noise), 0)
    check = Check(
        stage=count(first_match(*stages, otherwise=PROBING)),
        noise=heard._replace(value=where(over, met, heard.value)),
        basis=basis.emptied(space, new, over),
        descent=choose(over, newton.begin(0 * left, jnp.asarray(True)), descent),
        thorough=where(over, ending == AGAIN, thorough),
        decisive=decisive,
        retries=where(over, where(retried, old.retries + 1, 0), old.retries),
    )
    below = jnp.minimum(where(premature, space.largest(read.y), space.huge), at.gradient_size / 2)
    adopt = moved | (refreshing & probe.finite)
    return Reply(check, adopt, moved, choose(fresh, first, onward), step, ending, below)


def _read(old: Check, told: Question) -> _Reading:
    geometry, _, at, trial, asked, *_ = told
    space, free = geometry.space, geometry.free(at.x, at.gradient)
    finite = trial.finite & (old.stage != IDLE)
    value, gradient = choose(finite, (trial.value, trial.gradient), (at.value, at.gradient))
    g, y = (vectors.masked(free, v) for v in (at.gradient, vectors.subtract(gradient, at.gradient)))
    s = vectors.between(at.x, trial.x)
    slopes, overlaps = (stacks.project(old.basis.steps, v, space.dtype) for v in (g, y))
    slopes, overlaps = (where(old.basis.inverse > 0, v, 0) for v in (slopes, overlaps))
    sizes = (
        value - at.value,
        space.dot(g, s),
        space.dot(s, y),
        jnp.sum(overlaps * (overlaps * old.basis.inverse)),
    )
    for size in sizes:
        finite &= jnp.isfinite(size)
    rise, slope, bend, shared = (where(finite, size, 0) for size in sizes)
    reach, blocked = space.largest(s) / told.typical, geometry.blocks(trial.x, s, asked)
    probe = probes.Probe(finite, rise, slope, bend, shared, reach, blocked)
    return _Reading(probe, free, g, s, y, slopes, where(finite, overlaps, 0))


def _judged(
    old: basis.Basis, told: Question, probe: probes.Probe, levels: noise.Levels, probing: Array
) -> tuple[probes.Sizing, probes.Finding]:
    """`probes.judge`, and what is particular to the direction of x itself."""
    eps, radial = told.geometry.space.eps, old.candidate == RADIAL
    # A value that levels off at zero has no noise to end its fall. The whole fall sets the scale.
    aim = where(radial, jnp.maximum(levels.target, eps * levels.fall), levels.target)
    sizing, found = probes.judge(old.sizing, probe, levels.noise, aim, told.geometry.space)
    at_origin = radial & told.vanishing & (probe.rise < -4 * levels.noise)
    if old.changes is None:
        # The coordinates will span it, so it only has to show whether the value levels off.
        climbs = ~old.sizing.turned & (~probe.finite | (jnp.abs(probe.rise) > aim / 100))
        climbs &= ~(probe.finite & (probe.slope / 4 < probe.end_slope) & (probe.end_slope <= 0))
        no = jnp.asarray(False)
        ends = found._replace(
            curved=no, lower=no, flat=found.curved | found.lower | found.flat | climbs
        )
        found = choose(radial, ends, found)
    curved, flat = (probing & flag & ~at_origin for flag in (found.curved, found.flat))
    lower, runs_away = probing & (found.lower | at_origin), probing & found.runs_away
    return sizing, found._replace(curved=curved, lower=lower, flat=flat, runs_away=runs_away)


def _first_probe(new: basis.Basis, told: Question, read: _Reading) -> tuple[Vector, Array]:
    """The candidate's direction, and a power of two that makes it a short step downhill."""
    space, which, complete = told.geometry.space, new.candidate, new.changes is None
    sizes = candidates.sizes(space, told.at, told.typical)
    krylov = None if complete else basis.krylov(space, new, read.g, read.y)
    d = vectors.masked(read.free, candidates.direction(told.at, sizes, which, new.tried, krylov))
    relative = space.scalar(1) if complete else space.largest(list(map(jnp.divide, d, sizes)))
    length = power_of_two(divide(space.eps**0.2, relative, 1))
    return d, first_match(
        (which == NUDGE, 1.0),
        ((which == RADIAL) & told.vanishing, -1.0),
        ((which == RADIAL) & complete, 1.0),
        otherwise=where(space.dot(read.g, d) > 0, -length, length),
    )


def _ending(
    space: Space,
    retries: Array,
    descent: newton.Descent,
    levels: noise.Levels,
    at: Point,
    found: basis.Basis,
) -> Array:
    """How a check ends once it has no step left to try."""
    met, ulps = jnp.maximum(levels.noise, descent.noise), 4 * space.value_eps * jnp.abs(at.value)
    # Over a step a wrong gradient looks like noise too, so ten times more is believed of a nudge.
    by_nudge = (met <= 4 * levels.noise) & (retries == 0) & (levels.noise > ulps)
    doubt = where(by_nudge, 10 * levels.credible, levels.credible)
    credible, trusted = met <= doubt + ulps, descent.modelled & descent.trusted
    # At a kink, the fall that a parabola promises is a fixed share of the probe, whatever is left.
    most = where(found.kinked, 1e-4 * levels.target, doubt)
    most = jnp.minimum(most, newton.NOISES * met)
    return first_match(
        (descent.far(levels), where(trusted & basis.is_complete(space), AGAIN, ONWARD)),
        ((descent.noise > levels.target / 10) & (retries < 2) & credible, AGAIN),
        (found.runs_away, RUNAWAY),
        # A fall in a few directions hints at more in the others.
        ((descent.gained > newton.NOISES * met) & (not basis.is_complete(space)), ONWARD),
        (credible & (descent.left <= most) & ~found.unresolved, MINIMUM),
        otherwise=UNSURE,
    )
