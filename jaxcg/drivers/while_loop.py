"""A whole solve: `begin`, `advance` until it stops, `finish`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.checkpoint import saved
from jaxcg.drivers import nested
from jaxcg.jax_support.batching import when
from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.numerics.scalars import count, where
from jaxcg.numerics.vectors import Vector
from jaxcg.objectives.linear_composite import Objective
from jaxcg.objectives.plain import Plain
from jaxcg.solver import history
from jaxcg.solver.config import Solver
from jaxcg.solver.examination import attend
from jaxcg.solver.result import Result, result_of
from jaxcg.solver.state import State, init
from jaxcg.solver.step import step
from jaxcg.termination import gradient_check
from jaxcg.termination.status import Status

Observer = Callable[[Result, Array], Array]
"""Given the solve so far and whether an iteration has just ended, says whether to stop."""


@pytree
class Problem:
    """A solver, its objective, and what watches them.

    Attributes:
        stop: The user's predicate.
        checks_gradient: Whether the gradient is the user's own.
        history_room: How many iterations to record, or `None`.
        keeps_iterates: Whether the record includes x.
        operations: Those of one value, if an eager solve is free to change its method.
    """

    solver: Solver
    objective: Objective
    stop: Callable[[Result], Array] | None
    checks_gradient: bool = static()
    history_room: int | None = static()
    keeps_iterates: bool = static()
    observer: Observer | None = static()
    operations: float | None = static(default=None)


class Run(NamedTuple):
    state: State
    history: history.History | None


def begin(problem: Problem, x0: Any, resume: Result | None = None) -> Run:
    solver = problem.solver
    x = solver.space.layout.blocks(x0)
    state = init(solver, x, *problem.objective.blanks(solver.space, x))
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


def watched_step(problem: Problem, run: Run) -> Run:
    state, last = step(problem.solver, problem.objective, run.state)
    return _watched(problem, run, state, last.length)


def watched_check(problem: Problem, run: Run) -> Run:
    return _watched(problem, run, attend(problem.solver, problem.objective, run.state), None)


def complete(problem: Problem, run: Run) -> Run:
    """Take steps until the solve stops."""
    return advance(problem, run, None, None)


def advance(problem: Problem, run: Run, steps: Array | None, until: Array | None) -> Run:
    """Take at most so many steps, and none after iteration `until`."""

    def going(run: Run) -> Array:
        return run.state.running if until is None else run.state.running & (run.state.nit < until)

    one_step, one_check = (
        functools.partial(move, problem) for move in (watched_step, watched_check)
    )
    return nested.run(problem, run, lambda run: run.state, going, one_step, one_check, steps)[0]


def finish(problem: Problem, run: Run) -> Result:
    solver, state = problem.solver, run.state
    if problem.checks_gradient:
        assert isinstance(problem.objective, Plain)
        state = _checked(solver, problem.objective, state)
    record = None if run.history is None else history.padded(run.history, state)
    return dataclasses.replace(
        result_of(solver, state), history=record, state=saved.flattened(state)
    )


def solve(problem: Problem, x0: Any, resume: Result | None) -> Result:
    return finish(problem, complete(problem, begin(problem, x0, resume)))


def stopped(state: State, wanted: Array | bool) -> State:
    return state._replace(status=where(state.running & wanted, Status.STOPPED.value, state.status))


def check_points(solver: Solver, state: State) -> tuple[Array, Callable[[Array], Vector]]:
    """Whether the verdict rests on the user's own gradient, and the points that check it."""
    due = (state.status == Status.CONVERGED.value) | (state.status == Status.PRECISION_LIMIT.value)
    due &= state.nfev + len(gradient_check.OFFSETS) <= solver.termination.maxfev
    move = gradient_check.move(solver.geometry, state.at, state.progress.start_x)
    return due, lambda offset: solver.geometry.point(state.at.x, offset, move)


def gradient_checked(solver: Solver, state: State, values: Array, with_gradients: bool) -> State:
    due, _ = check_points(solver, state)
    wrong = gradient_check.is_wrong(solver.geometry, state.at, state.progress.start_x, values)
    spent = count(due) * len(values)
    return state._replace(
        status=where(due & wrong, Status.LINE_SEARCH_FAILED.value, state.status),
        nfev=state.nfev + spent,
        njev=state.njev + spent * int(with_gradients),
    )


def _checked(solver: Solver, objective: Plain, state: State) -> State:
    (due, point), offsets = check_points(solver, state), solver.space.scalar(gradient_check.OFFSETS)

    def values() -> Array:
        return lax.map(lambda offset: objective.value_at(solver.space, point(offset)), offsets)

    found = when(due, values, jnp.zeros_like(offsets))
    return gradient_checked(solver, state, found, with_gradients=objective.value is None)


def _watched(problem: Problem, run: Run, state: State, length: Array | None) -> Run:
    """Show a new state to whatever watches. `length` is that of its step, or `None` in a check."""
    solver, moved = problem.solver, state.nit > run.state.nit
    if problem.stop is not None:
        state = stopped(state, moved & problem.stop(result_of(solver, state)))
    if problem.observer is not None:
        state = stopped(state, problem.observer(result_of(solver, state), moved))
    if run.history is None:
        return Run(state, None)
    return Run(state, history.recorded(solver, run.history, run.state, state, length))
