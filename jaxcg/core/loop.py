"""A whole solve: `begin`, `advance` until it stops, `finish`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import gradient_check, history, saved
from jaxcg.core.objective import Objective, Plain
from jaxcg.core.result import Result, result_of
from jaxcg.core.solver import Solver, static
from jaxcg.core.state import State, init
from jaxcg.core.status import Status
from jaxcg.core.step import step
from jaxcg.numerics.lanes import repeat, when
from jaxcg.numerics.scalars import count

Observer = Callable[[Result, Array], Array]
"""Given the solve so far and whether an iteration has just ended, says whether to stop."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A solver, its objective, and what watches them.

    Attributes:
        stop: The user's predicate.
        checks_gradient: Whether the gradient is the user's own.
        history_room: How many iterations to record, or `None`.
        keeps_iterates: Whether the record includes x.
    """

    solver: Solver
    objective: Objective
    stop: Callable[[Result], Array] | None
    checks_gradient: bool = static()
    history_room: int | None = static()
    keeps_iterates: bool = static()
    observer: Observer | None = static()


class Run(NamedTuple):
    state: State
    history: history.History | None


def begin(problem: Problem, x0: Any, resume: Result | None = None) -> Run:
    solver = problem.solver
    x = solver.layout.blocks(x0)
    state = init(solver, x, *problem.objective.blanks(solver, x))
    if resume is not None:
        state = saved.resumed(solver, state, resume)
    if problem.history_room is None:
        return Run(state, None)
    earlier = None if resume is None else resume.history
    if earlier is not None and problem.keeps_iterates and earlier.x is None:
        earlier = None
    sample = x0 if problem.keeps_iterates else None
    record = history.blank(solver, sample, problem.history_room, earlier)
    if resume is not None and earlier is None:
        record = history.opened(solver, record, state)
    return Run(state, record)


def trip(problem: Problem, run: Run) -> Run:
    solver, old = problem.solver, run.state
    state, last = step(solver, problem.objective, old)
    moved = state.nit > old.nit
    if problem.stop is not None:
        state = stopped(state, moved & problem.stop(result_of(solver, state)))
    if problem.observer is not None:
        state = stopped(state, problem.observer(result_of(solver, state), moved))
    if run.history is None:
        return Run(state, None)
    return Run(state, history.recorded(solver, run.history, old, state, last.step))


def complete(problem: Problem, run: Run) -> Run:
    """Take trips until the solve stops."""
    return repeat(problem, run, lambda run: run.state.running, lambda run: trip(problem, run))


def advance(problem: Problem, run: Run, trips: Array, until: Array) -> Run:
    """Take at most so many trips, and none after iteration `until`."""
    return repeat(
        problem,
        (run, count(trips)),
        lambda c: c[0].state.running & (c[1] > 0) & (c[0].state.nit < until),
        lambda c: (trip(problem, c[0]), c[1] - 1),
    )[0]


def finish(problem: Problem, run: Run) -> Result:
    solver, state = problem.solver, run.state
    if problem.checks_gradient:
        assert isinstance(problem.objective, Plain)
        state = _checked(solver, problem.objective, state)
    record = None if run.history is None else history.padded(run.history, state)
    return dataclasses.replace(result_of(solver, state), history=record, state=saved.saved(state))


def solve(problem: Problem, x0: Any, resume: Result | None) -> Result:
    return finish(problem, complete(problem, begin(problem, x0, resume)))


def stopped(state: State, wanted: Array | bool) -> State:
    return state._replace(
        status=jnp.where(state.running & wanted, Status.STOPPED.value, state.status)
    )


def _checked(solver: Solver, objective: Plain, state: State) -> State:
    offsets = solver.scalar(gradient_check.OFFSETS)

    def values() -> Array:
        return lax.map(
            lambda offset: objective.value_at(solver, gradient_check.point(solver, state, offset)),
            offsets,
        )

    found = when(gradient_check.is_due(solver, state), values, jnp.zeros_like(offsets))
    return gradient_check.judged(solver, state, found, with_gradients=objective.value is None)
