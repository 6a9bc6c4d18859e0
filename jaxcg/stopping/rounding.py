"""The default stop: when the solve may be at the limit of rounding, or crawls, ask for a check."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.numerics.space import Space
from jaxcg.problem.geometry.euclidean import Euclidean
from jaxcg.stopping.gradient_norm import Test
from jaxcg.stopping.newton import ALWAYS_DENSE, MOST_DENSE
from jaxcg.stopping.progress import (
    FLAT_SEARCHES,
    SETTLE,
    Outcome,
    Progress,
    is_small,
)


@pytree
class RoundingLimit(Test):
    """`by_newton` says whether the steps are Newton's, after whose small fall little is left."""

    enabled: ArrayLike
    by_newton: bool = static()

    def judge(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, Array]:
        space, at = geometry.space, outcome.after
        # Slopes show a fall far below the rounding of the value.
        fall = -outcome.step * (outcome.slopes[0] + jnp.minimum(outcome.slopes[1], 0)) / 2
        since_check = jnp.minimum(progress.start_value, progress.checked_value) - at.value
        quiet = outcome.moved & (fall <= space.eps**2 * since_check)
        if self.by_newton or space.layout.real_size <= ALWAYS_DENSE:
            quiet |= outcome.moved & (fall <= space.value_eps * jnp.abs(at.value))
            quiet |= outcome.was(SETTLE)
        else:
            quiet |= (outcome.moved | outcome.was(SETTLE)) & (progress.flat >= FLAT_SEARCHES)
            quiet &= is_small(space, progress, at)
        due = quiet & (at.gradient_size <= progress.check_below)
        due |= outcome.moved & _is_crawling(space, outcome.nit)
        due |= outcome.adopted & (at.gradient_size == 0) & (progress.check_below > 0)
        # A first trial whose gradient dwarfs that at the start: the start may be the answer.
        due |= (
            outcome.opening
            & (outcome.nit == 0)
            & is_small(space, progress, at)
            & (progress.checked_value == space.huge)
        )
        return progress, jnp.asarray(False), self.enabled & due


def _is_crawling(space: Space, nit: Array) -> Array:
    """Whether it is time to help a slow solve. CG would end a quadratic in n iterations."""
    # A check costs about 3n products. Every size that has a dense factor gets one before `maxiter`.
    size = space.layout.size
    return (nit > 0) & (nit % min(10 * size + 20, 3 * max(size, MOST_DENSE), 2**30) == 0)
