"""Work that is usually needed, and that an accelerator does sooner than it could ask whether to.

On a GPU, the predicate of a `cond` is a round trip to the host.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from jaxcg.jax_support import cost
from jaxcg.jax_support.batching import vary_like, when

T = TypeVar("T")

# A guess, never measured: the operations that a GPU does in the 20 µs of a round trip.
_ROUND_TRIP = 1e7


def when_or_always(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `when`. Off the CPU, a cheap `compute` with no side effect runs whether needed or not."""
    # The three uses share one trace.
    shared = jax.jit(compute)
    jaxpr = shared.trace().jaxpr
    if jaxpr.effects or cost.operations(jaxpr.eqns) > _ROUND_TRIP:
        return when(needed, shared, otherwise)
    return lax.platform_dependent(
        cpu=lambda: when(needed, shared, otherwise), default=lambda: vary_like(shared(), needed)
    )
