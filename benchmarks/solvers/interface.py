"""What the harness asks of a solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax

from benchmarks.suites import Data, Problem


class Outcome(NamedTuple):
    """What a solver returns. The fields may be Python, NumPy or JAX values.

    With many starts, a count is either one for each start or their mean. It is None if the solver
    does not count.

    Attributes:
        success: The solver's own claim, which the benchmarks check.
        nfev: All evaluations of the objective.
        njev: Those among them that took a derivative.
        status: The solver's own code for why it stopped.
        nhev: Hessian-vector products, which the other counts leave out.
    """

    x: Any
    success: Any
    nit: Any
    nfev: Any
    njev: Any
    status: Any = 0
    nhev: Any = 0


Solve = Callable[[], Outcome]
Prepare = Callable[[Problem], Solve]
Program = Callable[[Problem, Any, Data], Outcome]
"""Traceable code that solves a problem from a start, or from all its starts, given its data."""


def _any_problem(_: Problem) -> bool:
    return True


class Solver(NamedTuple):
    """A solver with its settings.

    Attributes:
        label: Its name in tables and figures.
        prepare: Does the compiling for a problem, and returns the solve to be timed. What an
            eager solve compiles later is left out of its time. It must be picklable: a module's
            function, or a `functools.partial` of one.
        applies: Whether it can do a problem.
        program: The whole solve as traceable code, if it is one XLA program.
        threaded: Whether its speed depends on the threads of BLAS and OpenMP.
    """

    label: str
    prepare: Prepare
    applies: Callable[[Problem], bool] = _any_problem
    program: Program | None = None
    threaded: bool = False

    @classmethod
    def jitted(cls, label: str, program: Program) -> "Solver":
        return cls(label, partial(prepare_program, program), program=program)

    def with_defaults(self) -> "Solver":
        """The same solver, stopping by its own rule whatever the problem's tolerance."""
        prepare = partial(_without_tolerance, self.prepare)
        return self._replace(label=f"{self.label}, defaults", prepare=prepare, program=None)


class CompiledSolve(NamedTuple):
    """A `Solve` that is one executable, with its arguments already on the device."""

    executable: jax.stages.Compiled
    arguments: tuple[Any, ...]

    def __call__(self) -> Outcome:
        return jax.block_until_ready(self.executable(*self.arguments))


def compile_program(program: Program, problem: Problem) -> jax.stages.Compiled:
    return jax.jit(partial(program, problem)).lower(problem.x0, problem.data).compile()


def memory_of(executable: jax.stages.Compiled) -> int:
    """The bytes of the temporaries and the answer, by XLA's analysis."""
    analysis = executable.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def bind(executable: jax.stages.Compiled, problem: Problem) -> CompiledSolve:
    return CompiledSolve(executable, jax.device_put((problem.x0, problem.data)))


def prepare_program(program: Program, problem: Problem) -> CompiledSolve:
    return bind(compile_program(program, problem), problem)


def _without_tolerance(prepare: Prepare, problem: Problem) -> Solve:
    return prepare(replace(problem, tol=None))
