"""Wall-clock timing that is fair between solvers."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

Returned = TypeVar("Returned")

# A turn repeats a quick call for this long, to outlast the previous call's threads and caches.
_TURN_SECONDS = 0.05


def timed(call: Callable[[], Returned]) -> tuple[Returned, float]:
    """What a call returns, and the seconds until that is ready."""
    start = time.perf_counter()
    returned = jax.block_until_ready(call())
    return returned, time.perf_counter() - start


def timed_cold(call: Callable[[], Returned]) -> tuple[Returned, float]:
    """`timed`, without the traces and programs that earlier calls left in JAX's caches."""
    jax.clear_caches()
    # The first compilation in a process also starts the compiler.
    jax.jit(lambda x: x + 1)(0.0)
    return timed(call)


def best_times(
    calls: Mapping[str, Callable[[], Any]], repeats: int, seconds_each: float = math.inf
) -> dict[str, float]:
    """The best time of each call, over ``repeats`` turns or until it has had ``seconds_each``.

    The calls take turns, so that a slow spell of the machine falls on all of them.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            turn_ends = min(sum(times[name]) + _TURN_SECONDS, seconds_each)
            while sum(times[name]) < turn_ends:
                times[name].append(timed(call)[1])
    return {name: min(own, default=math.inf) for name, own in times.items()}
