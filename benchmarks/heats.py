"""Runs the entrants on one job of the race, and checks their answers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from benchmarks import timing
from benchmarks.entrants import ENTRANTS
from benchmarks.jobs import Job
from benchmarks.solvers import Outcome, Solve

SECONDS_OF_REPEATS = 2.0

_EVALUATIONS_PER_CALL = 20


@dataclass(frozen=True)
class Finish:
    """How one entrant did on one job.

    Attributes:
        seconds: The best warm time.
        first_call: The time to trace, compile and solve once.
        misses: The starts from which it ended short of the tolerance.
        lowest: The lowest value that it reached.
        evaluations: The mean for a start, if the solver counts them.
        objective_seconds: What those evaluations take with no solver around them.
    """

    seconds: float
    first_call: float
    misses: int
    lowest: float
    evaluations: float | None
    objective_seconds: float | None


Heat = dict[str, Finish | None]
"""By entrant: its finish, or None if it ran out of time."""


def run(job: Job, names: Iterable[str], repeats: int, time_limit: float) -> Heat:
    heat: Heat = {name: None for name in names if ENTRANTS[name].enters(job)}
    with job.precision():
        firsts = {}
        for name in heat:
            print(f"  {ENTRANTS[name].label}", flush=True)
            prepare = partial(ENTRANTS[name].prepare, job, time_limit)
            solve, compile_seconds = timing.timed_cold(prepare)
            with suppress(TimeoutError):
                firsts[name] = solve, compile_seconds, *timing.timed(solve)

        calls = {
            name: partial(_within_time, solve)
            for name, (solve, _, _, seconds) in firsts.items()
            if seconds < SECONDS_OF_REPEATS
        }
        calls["value"] = _evaluations(job, lambda x, data: (job.fun(x, *data), x))
        calls["gradient"] = _evaluations(job, job.value_and_grad)
        best = timing.best_times(calls, repeats, SECONDS_OF_REPEATS)

        for name, (_, compile_seconds, outcome, seconds) in firsts.items():
            values, solved = job.judge(outcome.x)
            heat[name] = Finish(
                min(seconds, best.get(name, seconds)),
                compile_seconds + seconds,
                int(np.sum(~solved)),
                float(np.fmin.reduce(values)),
                *_cost(outcome, best["value"], best["gradient"]),
            )
    return heat


def _within_time(solve: Solve) -> None:
    """A repeat that runs out of time is merely not the best."""
    with suppress(TimeoutError):
        solve()


def _evaluations(job: Job, evaluate: Callable[..., tuple[Array, Any]]) -> Callable[[], Any]:
    """A compiled loop of evaluations, in which the cost of a call from Python is lost."""

    def loop(x0: Any, data: tuple[Array, ...], zero: Array) -> Any:
        def again(_: int, x: Any) -> Any:
            # The next point depends on both results, so that XLA can neither hoist nor drop them.
            value, gradient = evaluate(x, data)
            return jax.tree.map(lambda leaf, slope: leaf + zero * (value + slope), x, gradient)

        return jax.lax.fori_loop(0, _EVALUATIONS_PER_CALL, again, x0)

    def every_start(x0: Any, data: tuple[Array, ...], zero: Array) -> Any:
        return job.over_starts(partial(loop, zero=zero))(x0, data)

    arguments = jax.device_put((job.x0, job.data, job.dtype.type(0)))
    return partial(jax.jit(every_start).lower(*arguments).compile(), *arguments)


def _cost(outcome: Outcome, values: float, gradients: float) -> tuple[float | None, float | None]:
    """The evaluations for a start and their seconds, given the times of the two loops."""
    if outcome.nfev is None:
        return None, None
    nfev, njev = float(np.mean(outcome.nfev)), float(np.mean(outcome.njev))
    return nfev, ((nfev - njev) * values + njev * gradients) / _EVALUATIONS_PER_CALL
