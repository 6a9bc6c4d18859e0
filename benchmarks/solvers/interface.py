"""What the runner asks of a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from benchmarks.suites import Problem

TOLERANCE = 1e-6
MAX_ITERATIONS = 10_000


class Outcome(NamedTuple):
    """What a solver returns. The fields may be Python, NumPy or JAX values.

    Attributes:
        success: The solver's own claim, which the benchmarks check.
        nfev: All evaluations of the objective.
        njev: Those among them that took a derivative.
        status: The solver's own code for why it stopped.
    """

    x: Any
    success: Any
    nit: Any
    nfev: Any
    njev: Any
    status: Any = 0


Solve = Callable[[], Outcome]


class Solver(NamedTuple):
    """A solver with its settings.

    Attributes:
        label: Its name in tables and figures.
        prepare: Does all the compiling for a problem, and returns the solve to be timed. It must
            be picklable: a module's function, or a `functools.partial` of one.
    """

    label: str
    prepare: Callable[[Problem], Solve]


def compile_solve(solve: Callable[[jax.Array], Outcome], problem: Problem) -> Solve:
    """Compile ``solve(x0)`` ahead of time."""
    x0 = jax.device_put(problem.x0)
    compiled = jax.jit(solve).lower(x0).compile()
    return lambda: jax.block_until_ready(compiled(x0))
