"""A solve that Python drives, in pieces: it can be watched, interrupted and given new means."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxcg.display.progress import Bar
from jaxcg.jax_support.cache import compiled
from jaxcg.methods.preconditioners.hessian import Plan
from jaxcg.numerics.scalars import count
from jaxcg.solve.core.result import Result, result_of
from jaxcg.solve.drivers import escalation, host_loop, while_loop
from jaxcg.solve.drivers.while_loop import Problem, Run
from jaxcg.stopping.criteria import UNLIMITED
from jaxcg.stopping.equation import Factoring
from jaxcg.stopping.status import Pause, Status

T = TypeVar("T")


def solve(
    posed: Problem,
    x0: Any,
    resume: Result | None,
    callback: host_loop.Callback | None,
    bar: Bar | None,
) -> Result:
    problem = posed = _with_check(posed)
    run = _called(while_loop.begin, posed, x0, resume)
    if posed.solver.preconditioner.takes_products:
        problem, products = escalation.with_room_for_its_band(posed, run.state)
        if products:
            run = _spending(_called(while_loop.begin, problem, x0, resume), products)
    reviewer = escalation.Escalation(posed.operations) if posed.may_escalate else None
    choice = None if reviewer is None or resume is None else resume._learned
    choice = Plan(*choice) if isinstance(choice, tuple) else choice
    nit, pieces = int(run.state.nit), host_loop.pieces()

    while (status := int(run.state.status)) <= Status.RUNNING:
        if reviewer is not None and choice is not None:
            problem, reviewer = escalation.escalated(problem, choice), None
            run, pieces = _called(escalation.handed_over, problem, run), host_loop.pieces()
        review = UNLIMITED if reviewer is None else reviewer.next_review(nit)
        if status == Status.RUNNING:
            until = np.int32(review if callback is None else nit + 1)
            run = _called(_descend, problem, run, next(pieces), until, donate=1)
        else:
            # Compiled apart, these cost nothing to a solve that never pauses.
            run = _called(_ATTENDING[Pause(status)], problem, run, donate=1)
        last, nit = nit, int(run.state.nit)
        if bar is not None:
            bar.show(nit, run.state.at.value)
        if (
            callback is not None
            and nit > last
            and host_loop.asks_to_stop(callback, _called(_so_far, problem, run))
        ):
            run = run._replace(state=while_loop.stopped(run.state, True))
        if reviewer is not None and nit >= review and int(run.state.status) == Status.RUNNING:
            choice, products = reviewer.choice(problem, run.state)
            run = _spending(run, products)

    if choice is None:
        return _called(while_loop.finish, posed, run)
    learned = choice if isinstance(choice, str) else tuple(choice)
    return dataclasses.replace(_called(_finish_as_begun, posed, run), _learned=learned)


def _spending(run: Run, products: int) -> Run:
    return run._replace(state=run.state.spent(np.int32(products))) if products else run


def _called(
    function: Callable[..., T], problem: Problem, *arguments: Any, donate: int | None = None
) -> T:
    work = problem.operations + problem.solver.space.layout.size
    return compiled(function, problem, donate, work)(problem, *arguments)


def _check(problem: Problem, run: Run) -> Run:
    if problem.solver.factoring is Factoring.IF_CG_FAILS:
        problem = _with_factoring(problem, Factoring.DEFERRED)
    return while_loop.watched_check(problem, run)


def _check_by_factor(problem: Problem, run: Run) -> Run:
    run = run._replace(state=run.state._replace(status=count(Pause.CHECK)))
    return while_loop.watched_check(_with_factoring(problem, Factoring.ALWAYS), run)


_ATTENDING = {
    Pause.GLANCE: while_loop.glance,
    Pause.CHECK: _check,
    Pause.FACTOR: _check_by_factor,
    Pause.REBUILD: while_loop.rebuild,
}


def _with_factoring(problem: Problem, factoring: Factoring) -> Problem:
    solver = dataclasses.replace(problem.solver, factoring=factoring)
    return dataclasses.replace(problem, solver=solver)


def _descend(problem: Problem, run: Run, steps: Array, until: Array) -> Run:
    return while_loop.descend(problem, run, steps, until)[0]


def _with_check(problem: Problem) -> Problem:
    """An eager solve compiles the check only once it needs it, so every stall can have one."""
    termination = problem.solver.termination
    checks = termination.checks or termination.allows_noise
    solver = dataclasses.replace(
        problem.solver, termination=dataclasses.replace(termination, checks=checks)
    )
    return dataclasses.replace(problem, solver=solver)


def _finish_as_begun(posed: Problem, run: Run) -> Result:
    """A saved state has the shapes of the method that the solve began with."""
    return while_loop.finish(posed, escalation.handed_over(posed, run))


def _so_far(problem: Problem, run: Run) -> Result:
    return result_of(problem.solver, run.state)
