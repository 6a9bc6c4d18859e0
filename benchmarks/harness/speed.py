"""Times solvers against each other on one problem, and checks their answers."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from benchmarks.harness import timing
from benchmarks.harness.judging import judge_starts
from benchmarks.solvers import Outcome, Solve, Solver
from benchmarks.solvers.interface import CompiledSolve, memory_of
from benchmarks.suites import Data, Problem

SECONDS_OF_REPEATS = 2.0

_EVALUATIONS_PER_CALL = 20


@dataclass(frozen=True)
class Run:
    """How one solver did on one problem.

    Attributes:
        seconds: The best warm time.
        first_call: The time to trace, compile and solve once.
        misses: The starts from which it ended short of the tolerance.
        lowest: The lowest value that it reached.
        evaluations: The mean for a start, if the solver counts them. A Hessian-vector product
            counts as a gradient.
        objective_seconds: What those evaluations take with no solver around them.
        iterations: The mean for a start.
        gradients: Of the evaluations, those that were gradients or Hessian-vector products.
        memory: The bytes of the temporaries and the answer, if the solve is one XLA program.
    """

    seconds: float
    first_call: float
    misses: int
    lowest: float
    evaluations: float | None
    objective_seconds: float | None
    iterations: float | None = None
    gradients: float | None = None
    memory: int | None = None


Runs = dict[str, Run | None]
"""By solver: its run, or None if it ran out of time."""


def compare(
    problem: Problem, solvers: Mapping[str, Solver], repeats: int, time_limit: float
) -> Runs:
    """Run each solver that applies once from cold caches, and then the quick ones in turns."""
    problem = replace(problem, time_limit=time_limit)
    runs: Runs = {name: None for name, solver in solvers.items() if solver.applies(problem)}
    with problem.precision():
        firsts = {}
        for name in runs:
            print(f"  {solvers[name].label}", flush=True)
            with suppress(TimeoutError):
                firsts[name] = _first_call(solvers[name], problem)

        quick = {name: own for name, own in firsts.items() if own.seconds < SECONDS_OF_REPEATS}
        calls = {name: partial(_within_time, own.solve) for name, own in quick.items()}
        for name, own in quick.items():
            if own.compiled:
                calls[name]()  # Later solvers have emptied the caches that an eager one relies on.
        calls["value"] = _evaluations(problem, lambda x, data: (problem.fun(x, *data), x))
        calls["gradient"] = _evaluations(problem, problem.value_and_grad)
        best = timing.best_times(calls, repeats, SECONDS_OF_REPEATS)

        for name, (solve, outcome, seconds, total, _) in firsts.items():
            values, solved = judge_starts(problem, outcome.x)
            runs[name] = Run(
                min(seconds, best.get(name, seconds)),
                total,
                int(np.sum(~solved)),
                float(np.fmin.reduce(values)),
                *_cost(outcome, best["value"], best["gradient"]),
                iterations=None if outcome.nit is None else float(np.mean(outcome.nit)),
                gradients=None
                if outcome.njev is None
                else float(np.mean(outcome.njev + outcome.nhev)),
                memory=memory_of(solve.executable) if isinstance(solve, CompiledSolve) else None,
            )
    return runs


class _FirstCall(NamedTuple):
    """A solve from cold caches. Its ``seconds`` leave out the compiling, and ``total`` does not."""

    solve: Solve
    outcome: Outcome
    seconds: float
    total: float
    compiled: bool


def _first_call(solver: Solver, problem: Problem) -> _FirstCall:
    solve, preparing = timing.timed_cold(partial(solver.prepare, problem))
    if solver.threaded:
        solve = _with_either_threading(solve)
    with timing.Stopwatch() as stopwatch:
        outcome, solving = timing.timed(solve)
    return _FirstCall(solve, outcome, stopwatch.read(), preparing + solving, stopwatch.compiled)


def _with_either_threading(solve: Solve) -> Solve:
    """Alternate between one thread and the default, so that the best repeat has the better.

    The idle threads of BLAS and OpenMP spin, which can cost far more than they save.
    """
    controller = ThreadpoolController()
    limits = itertools.cycle([1, None])

    def limited() -> Outcome:
        with controller.limit(limits=next(limits)):
            return solve()

    return limited


def _within_time(solve: Solve) -> None:
    """A repeat that runs out of time is merely not the best."""
    with suppress(TimeoutError):
        solve()


def _evaluations(problem: Problem, evaluate: Callable[..., tuple[Array, Any]]) -> Callable[[], Any]:
    """A compiled loop of evaluations, in which the cost of a call from Python is lost."""

    def loop(x0: Any, data: Data, zero: Array) -> Any:
        def again(_: int, x: Any) -> Any:
            # The next point depends on both results, so that XLA can neither hoist nor drop them.
            value, gradient = evaluate(x, data)
            return jax.tree.map(lambda leaf, slope: leaf + zero * (value + slope), x, gradient)

        return jax.lax.fori_loop(0, _EVALUATIONS_PER_CALL, again, x0)

    def every_start(x0: Any, data: Data, zero: Array) -> Any:
        return problem.over_starts(partial(loop, zero=zero))(x0, data)

    arguments = jax.device_put((problem.x0, problem.data, problem.dtype.type(0)))
    return partial(jax.jit(every_start).lower(*arguments).compile(), *arguments)


def _cost(outcome: Outcome, values: float, gradients: float) -> tuple[float | None, float | None]:
    """The evaluations for a start and their seconds, given the times of the two loops."""
    if outcome.nfev is None:
        return None, None
    nfev, njev = (float(np.mean(n + outcome.nhev)) for n in (outcome.nfev, outcome.njev))
    return nfev, ((nfev - njev) * values + njev * gradients) / _EVALUATIONS_PER_CALL
