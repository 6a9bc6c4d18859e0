"""Termination as the step sees it: the stopping tests, the budgets and the stalls, as one part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.geometry.euclidean import Euclidean, Point
from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.jax_support.workarounds import once
from jaxcg.linesearch.zoom import Search, Verdict
from jaxcg.numerics.scalars import choose, count, first_match
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.termination.gradient_norm import GradientNorm
from jaxcg.termination.progress import (
    CHECK,
    REFRESH,
    SEARCH,
    SETTLE,
    Outcome,
    Progress,
    after_search,
    begin,
)
from jaxcg.termination.rounding import RoundingLimit
from jaxcg.termination.status import Status

UNLIMITED = 2**30


class Limits(NamedTuple):
    """When the user wants to stop. `to_rounding=None` leaves the code for that test out."""

    tol: ArrayLike = 0.0
    to_rounding: ArrayLike | None = True
    maxiter: ArrayLike = UNLIMITED
    maxfev: ArrayLike = UNLIMITED


@pytree
class Termination:
    """A solve succeeds when any of the `tests` holds. The first is that of the gradient's norm.

    Attributes:
        allows_noise: Whether close values count as equal, as in the approximate Wolfe conditions.
    """

    tests: tuple[Any, ...]
    maxiter: ArrayLike
    maxfev: ArrayLike
    space: Space = static()
    allows_noise: bool = static()

    @classmethod
    def of(cls, space: Space, limits: Limits, norm: float, allows_noise: bool) -> "Termination":
        tests = (
            GradientNorm(limits.tol, norm),
            None if limits.to_rounding is None else RoundingLimit(limits.to_rounding),
        )
        return cls(tuple(filter(None, tests)), limits.maxiter, limits.maxfev, space, allows_noise)

    def init(self, at: Point) -> Progress:
        return begin(self.space, at)

    def noise(self, value: Array) -> Array:
        """The rounding to assume in a value, until a search finds more. Tuned on CUTEst."""
        return self.space.value_eps ** (2 / 3) * jnp.abs(value) * float(self.allows_noise)

    def allowances(self, progress: Progress, value: Array) -> tuple[Array, Array]:
        """The largest difference that could be noise, and the highest value to accept."""
        eps, start = self.space.value_eps, progress.start_value
        # Terms as large as the first value may cancel in a later one.
        limit = eps**0.5 * jnp.abs(value) + min(100 * eps, eps**0.5) * jnp.abs(start)
        return limit * float(self.allows_noise), start + self.noise(start)

    def point(self, x: Vector, doing: Callable[[int], Array]) -> Vector:
        """x, or in a check the point that a test wants."""
        for test in self.tests:
            x = test.point(x, doing)
        return x

    def review(
        self, progress: Progress, at: Point, trial: Point, search: Search, verdict: Verdict
    ) -> Verdict:
        """Where values are only rounding, accept a trial that a test prefers."""
        if not self.allows_noise:
            return verdict
        better = sum(count(test.prefers(progress, at, trial, search)) for test in self.tests) > 0
        better &= jnp.abs(trial.value - at.value) <= search.noise
        better &= trial.value <= progress.start_value
        return verdict._replace(accepted=verdict.accepted | better, failed=verdict.failed & ~better)

    def update(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, Array]:
        """The record, the status, and what the next evaluation is for."""
        progress, solved, wanted = self._recorded(progress, outcome), False, False
        for test in self.tests:
            progress, holds, wants = test.judge(progress, outcome, geometry)
            solved, wanted = solved | holds, wanted | wants
        stale, stalled = outcome.after.stale, progress.stall != Status.RUNNING.value
        stopped = outcome.status != Status.RUNNING.value
        broken = (outcome.was(REFRESH) | outcome.was(SETTLE)) & ~outcome.trial.finite
        status = first_match(
            (stopped, outcome.status),
            (broken, Status.NON_FINITE.value),
            (outcome.endless, Status.UNBOUNDED.value),
            (solved & ~stale, Status.CONVERGED.value),
            (stalled & ~stale & ~jnp.asarray(wanted), progress.stall),
            # A point that may be the answer gets its verdict, even on the last iteration.
            ((outcome.nit >= self.maxiter) & ~(solved | stalled), Status.MAX_ITERATIONS.value),
            (outcome.nfev >= self.maxfev, Status.MAX_EVALUATIONS.value),
            otherwise=Status.RUNNING.value,
        )
        phase = first_match(
            # A search from a stale point may have failed through no fault of its own.
            (outcome.failed, count(jnp.where(outcome.before.stale, REFRESH, SETTLE))),
            (stopped, outcome.phase),
            (stale & (solved | stalled | wanted), REFRESH),
            (jnp.asarray(wanted), CHECK),
            otherwise=SEARCH,
        )
        return progress, status, phase

    def _recorded(self, progress: Progress, outcome: Outcome) -> Progress:
        at, overshot = outcome.after, outcome.was(SEARCH) & (outcome.slopes[1] > 0)
        counts = outcome.trial.finite & (outcome.adopted | overshot)
        peak = jnp.maximum(progress.peak, jnp.where(counts, outcome.trial.gradient_size, 0))
        progress, settled = progress._replace(peak=peak), outcome.was(SETTLE)
        fall, doubt = outcome.before.value - at.value, self.allowances(progress, at.value)[0]
        searched = after_search(self.space, progress, outcome, settled & (fall <= doubt))
        progress = choose(outcome.moved | settled, searched, progress)
        # If a fresh value contradicts the old one, the objective is a new one.
        anew = outcome.was(REFRESH) & (outcome.is_start | ~(jnp.abs(fall) <= doubt))
        return choose(once(anew), self.init(at), progress)
