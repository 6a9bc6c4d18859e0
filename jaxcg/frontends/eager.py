"""A solve that Python drives, in pieces: it can be watched, interrupted and given new means."""

import dataclasses
from typing import Any

import numpy as np

from jaxcg.display.progress import Bar
from jaxcg.drivers import while_loop
from jaxcg.drivers.while_loop import Problem, Run
from jaxcg.frontends import escalation, host_loop
from jaxcg.jax_support.cache import compiled
from jaxcg.preconditioners.hessian import Plan
from jaxcg.solver.result import Result, result_of
from jaxcg.termination.criteria import UNLIMITED
from jaxcg.termination.status import Status


def solve(
    posed: Problem,
    x0: Any,
    resume: Result | None,
    callback: host_loop.Callback | None,
    bar: Bar | None,
) -> Result:
    problem, run = posed, compiled(while_loop.begin, posed)(posed, x0, resume)
    nit, choice = 0 if resume is None else int(resume.nit), None
    reviewer = None if posed.operations is None else escalation.Escalation(posed.operations)
    if reviewer is not None and resume is not None and resume._learned is not None:
        choice = resume._learned if isinstance(resume._learned, str) else Plan(*resume._learned)
    pieces = host_loop.pieces()
    while int(run.state.status) == Status.RUNNING:
        if choice is not None and problem is posed:
            problem, reviewer, pieces = (
                escalation.escalated(posed, choice),
                None,
                host_loop.pieces(),
            )
            run = compiled(escalation.handed_over, problem)(problem, run)
        review = UNLIMITED if reviewer is None else reviewer.next_review(nit)
        until = np.int32(review if callback is None else nit + 1)
        run = compiled(while_loop.advance, problem, donate=1)(problem, run, next(pieces), until)
        last, nit = nit, int(run.state.nit)
        if bar is not None:
            bar.show(nit, run.state.at.value)
        if callback is not None and nit > last:
            so_far = compiled(_so_far, problem)(problem, run)
            if host_loop.asks_to_stop(callback, so_far):
                run = run._replace(state=while_loop.stopped(run.state, True))
        if reviewer is not None and nit == review and int(run.state.status) == Status.RUNNING:
            choice, products = reviewer.choice(problem, run.state)
            run = run._replace(state=run.state.spent(np.int32(products))) if products else run
    if problem is posed:
        return compiled(while_loop.finish, posed)(posed, run)
    # A saved state has the shapes of the method that the solve began with.
    result = compiled(while_loop.finish, posed)(
        posed, compiled(escalation.handed_over, posed)(posed, run)
    )
    return dataclasses.replace(
        result, _learned=choice if isinstance(choice, str) else tuple(choice or ())
    )


def _so_far(problem: Problem, run: Run) -> Result:
    return result_of(problem.solver, run.state)
