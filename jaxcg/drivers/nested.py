"""The loop that the compiled drivers share: steps, and between them their rare other work.

The inner loop holds the only evaluation of the objective, and ends when a lane needs a check or a
rebuild. So a usual step pays for one predicate, and for none of their arithmetic.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from jaxcg.jax_support.batching import any_lane, repeat
from jaxcg.numerics.scalars import count
from jaxcg.solver.state import State
from jaxcg.termination.progress import CHECK

T = TypeVar("T")
Counted = tuple[T, Any]
"""A carry, and the steps that it may still take, if they are counted."""


def run(
    data: object,
    carry: T,
    state_of: Callable[[T], State],
    going: Callable[[T], Array],
    step: Callable[[T], T],
    check: Callable[[T], T],
    steps: Array | None,
) -> Counted[T]:
    """Run while any lane is `going`, for at most so many `steps`. Also returns those left."""

    def goes_on(now: Counted[T]) -> Array:
        return going(now[0]) if now[1] is None else going(now[0]) & (now[1] > 0)

    def stepped(now: Counted[T]) -> Counted[T]:
        return step(now[0]), None if now[1] is None else now[1] - 1

    def waits(now: T) -> Array:
        return going(now) & state_of(now).waits

    def between_checks(now: Counted[T]) -> Counted[T]:
        now = repeat(data, now[0], waits, check), now[1]
        return repeat(data, now, lambda now: goes_on(now) & ~any_lane(waits(now[0])), stepped)

    first = carry, None if steps is None else count(steps)
    return repeat(data, first, goes_on, between_checks)


def checked(data: object, carry: T, state_of: Callable[[T], State], check: Callable[[T], T]) -> T:
    """Do the work of any check that is due."""
    if state_of(carry).check is None:
        return carry
    return repeat(data, carry, lambda now: state_of(now).doing(CHECK), check)
