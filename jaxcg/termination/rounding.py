"""The test that the gradient is no more than its own rounding. `docs/stopping.md` states it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.geometry.euclidean import Euclidean
from jaxcg.jax_support.batching import when
from jaxcg.jax_support.pytrees import pytree
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, divide, first_match
from jaxcg.numerics.vectors import Vector
from jaxcg.termination.gradient_norm import Test
from jaxcg.termination.progress import (
    CHECK,
    REFRESH,
    ROUNDINGS,
    SETTLE,
    Outcome,
    Progress,
    is_small,
    ran_away,
)
from jaxcg.termination.status import Status

# Every constant here is tuned on CUTEst in float32.
_FLAT_SEARCHES = 4
_HIDDEN_SHARE = 1e-3


@pytree
class RoundingLimit(Test):
    enabled: ArrayLike

    def point(self, x: Vector, doing: Callable[[int], Array]) -> Vector:
        """For a check, a point a few units in the last place from x."""
        wide = vectors.widened(x)
        sizes = (min(ROUNDINGS * float(jnp.finfo(block.dtype).eps), 0.01) for block in x)
        nudged = [b + s * w * b for b, w, s in zip(wide, vectors.scatter(wide), sizes, strict=True)]
        return choose(doing(CHECK), vectors.rounded_like(nudged, x), x)

    def judge(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, Array]:
        space, at, checking = geometry.space, outcome.after, outcome.was(CHECK)
        dd = space.dot(outcome.direction, outcome.direction)
        bend = divide(outcome.slopes[1] - outcome.slopes[0], outcome.step * dd)
        softest = jnp.where(bend > 0, jnp.minimum(progress.softest, bend), progress.softest)
        progress = progress._replace(softest=softest)
        skipped = jnp.asarray(False), progress.check_below
        found = when(checking, lambda: _compared(progress, outcome, geometry), skipped)
        passed, below = choose(checking, found, skipped)

        # Where x goes to zero, rounding would set no limit before underflow.
        stalled = progress.stall == Status.PRECISION_LIMIT.value
        share = jnp.where(stalled, space.eps**0.5, space.eps**1.5)
        passed |= (at.x_size < share * progress.start_x) & (
            at.gradient_size <= share * progress.peak
        )

        fall, small = outcome.before.value - at.value, is_small(space, progress, at)
        quiet = fall <= space.eps**2 * (progress.start_value - at.value)
        quiet |= progress.flat >= _FLAT_SEARCHES
        due = (outcome.moved | outcome.was(SETTLE) | outcome.was(REFRESH)) & ~outcome.is_start
        due &= stalled | (quiet & small & (at.gradient_size <= below))
        due |= outcome.opening & (outcome.nit == 0) & small
        return progress._replace(check_below=below), self.enabled & passed, self.enabled & due


def _compared(progress: Progress, outcome: Outcome, geometry: Euclidean) -> tuple[Array, Array]:
    """Whether the gradient is no larger than a nudge's change in it, and the next `check_below`."""
    space, at, eps = geometry.space, outcome.after, geometry.space.eps
    pairs = zip(at.gradient, outcome.trial.gradient, strict=True)
    change = [jnp.where(jnp.isfinite(new), new, old) - old for old, new in pairs]
    change = vectors.masked(geometry.free(at.x, at.gradient), change)

    def weighted(v: Vector) -> Array:
        # Weighting by x makes the comparison blind to the units of each variable.
        products = vectors.multiply(v, vectors.widened(at.x))
        return vectors.total((jnp.sum(jnp.abs(block)) for block in products), space.dtype)

    stalled, first = progress.stall == Status.PRECISION_LIMIT.value, outcome.nit == 0
    margin = first_match(
        (stalled | first, 4.0), (progress.flat >= _FLAT_SEARCHES, 1.0), otherwise=0.01
    )
    size, floor = at.gradient_size, space.largest(change)
    leverage, jitter = weighted(geometry.projected_gradient(at)), weighted(change)
    passed = (size <= margin * floor) & (leverage <= margin * jitter)
    # Rounding in sums of data does not follow x, and near x = 0 the nudge does not show it.
    passed |= (
        stalled & (leverage <= eps**0.5 * jnp.abs(at.value)) & (size <= eps**0.5 * progress.peak)
    )
    # A slope below the rounding could still matter along the flattest way seen.
    slope = divide(jitter / float(ROUNDINGS * space.layout.size), at.x_size)
    hidden = slope * divide(slope, 2 * progress.softest)
    doubted = (hidden > _HIDDEN_SHARE * jnp.abs(at.value)) & (hidden > eps**0.5 * jitter)
    doubted &= hidden > eps**1.5 * (progress.start_value - at.value)
    passed &= ~doubted & ~ran_away(space, progress, at)
    return passed, jnp.where(first, progress.check_below, jnp.minimum(floor, size / 2))
