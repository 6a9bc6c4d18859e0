"""A whole solve as traceable functions: `init_run`, `advance` until it stops, and `make_result`.

Under `jit` they form one program, `solve`, which has two loops:

    while the solve is running:
        run_steps          take steps until the solve stops or makes a request
        handle_requests    run the optimality check, or rebuild the preconditioner

A step is one evaluation, and a request is rare and costly work that a step leaves to the driver.
The optimality check solves the Newton system, to confirm a minimum or to find a lower point.

Under `vmap`, the inner loop ends when no solve can take a step, so the solves share the cost of
their requests. The other drivers call the same functions in other loops.

`while_any` is a `lax.while_loop` that runs its body on every solve of a `vmap` for as long as any
of them meets the condition, and `bounded_while_any` adds a limit on the passes. Both take `problem`
only to see, inside `shard_map`, along which mesh axes the body might make the carry vary.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg.convergence.gradient_check import GRADIENT_CHECK_EVALS, is_gradient_wrong
from jaxcg.convergence.monitor import UNLIMITED
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.drivers.range_of_squares import review_range_of_squares
from jaxcg.drivers.resume import resume_state
from jaxcg.geometry.base import Point
from jaxcg.history import (
    History,
    correct_last_entry,
    init_history,
    pad_history,
    record_step,
    resume_history,
)
from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.control_flow import (
    bounded_while_any,
    cond_if_any,
    packed_while_loop,
    while_any,
)
from jaxcg.jax_compat.groups import run_in_groups
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.result import Result, result_from_state
from jaxcg.serialization import format1
from jaxcg.solvers.base import AbstractSolver, SolverState, StepSummary
from jaxcg.solvers.nonlinear_cg import is_interpolated
from jaxcg.vectors.scalars import as_int32, tree_where, where

Observer = Callable[["Problem", SolverState, Array], Array]
"""Takes the problem, its state and whether an iteration just ended, and says whether to stop."""

# A history shows a move of the optimality check as an iteration with α = 1 after a restart.
_NEWTON_STEP = StepSummary(length=1, beta=0, is_restart=True)


@pytree
class Problem:
    """Everything that a driver needs, apart from the start.

    Compiled programs are cached by the structure of this pytree, so new data reuse them.

    Attributes:
        solver: The configured method.
        objective: The function to minimise.
        stop: The user's `stop` function, traced.
        checks_gradient: Whether the user supplied the gradient, so that it must be tested.
        history_length: The number of iterations to record, or `None` for no history.
        records_iterates: Whether the history includes x.
        records_details: Whether the history includes `nfev`, `aux` and the rule's products.
        observer: What calls the user's `callback` from inside a traced solve.
        operations: The estimated number of operations to evaluate the objective once.
        may_switch_method: Whether an eager solve may change its preconditioner if it is slow.
        placeholders: Extra keys for `Result.state`, which hold zeros. Earlier releases saved A x
            there for a `Composite` objective loss(A x). Their checkpoints can only be restored into
            a state with the same keys. Other objectives have none.
    """

    solver: AbstractSolver[Any]
    objective: ScalarObjective
    stop: Callable[[Result], Array] | None = None
    checks_gradient: bool = static(default=False)
    history_length: int | None = static(default=None)
    records_iterates: bool = static(default=False)
    records_details: bool = static(default=False)
    observer: Observer | None = static(default=None)
    operations: float = static(default=0)
    may_switch_method: bool = static(default=False)
    placeholders: format1.Placeholders = static(default=())


class Run(NamedTuple):
    """A solve under way: the solver's state, and the history if the user asked for one."""

    state: SolverState
    history: History | None


def solve(problem: Problem, x0: Any, resume: Result | None) -> Result:
    """Solves the problem from `x0`, or from the state of an earlier result."""
    run = init_run(problem, x0, resume)
    return make_result(problem, run_to_end(problem, run))


def init_run(problem: Problem, x0: Any, resume: Result | None = None) -> Run:
    """Returns the solve before its first step. With `resume`, `x0` must be that result's x."""
    solver = problem.solver
    x = solver.space.layout.to_blocks(x0)
    state = solver.init(x, problem.objective.zero_aux(solver.space, x))
    if resume is not None:
        state = resume_state(solver, state, resume)
    if problem.history_length is None:
        return Run(state=state, history=None)

    history = init_history(
        solver.space,
        state,
        problem.history_length,
        x=x0 if problem.records_iterates else None,
        has_details=problem.records_details,
    )
    if resume is not None:
        history = resume_history(solver.space, history, resume.history, state)
    return Run(state=state, history=history)


def run_to_end(problem: Problem, run: Run) -> Run:
    """Advances the solve until it stops."""
    if problem.solver.monitor.takes_newton_steps:
        # Most fits take ten steps. A hopeless one takes thousands, and must not hold up a batch.
        advance_by = functools.partial(advance, problem)
        return run_in_groups(advance_by, lambda run: run.state.is_running, run)
    return advance(problem, run, as_int32(UNLIMITED))


def advance(problem: Problem, run: Run, max_steps: Array) -> Run:
    """Takes at most `max_steps` steps, and handles any requests between them."""
    if not problem.solver.possible_requests:
        return run_steps(problem, run, max_steps)[0]

    def cond_fun(carry: tuple[Run, Array]) -> Array:
        run, steps_left = carry
        return run.state.is_running & (steps_left > 0)

    def body_fun(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, steps_left = run_steps(problem, *carry)
        return handle_requests(problem, run), steps_left

    return while_any(problem, (run, max_steps), cond_fun, body_fun)[0]


def run_steps(
    problem: Problem, run: Run, max_steps: Array, max_nit: Array | None = None
) -> tuple[Run, Array]:
    """Takes steps until the solve stops or makes a request. This is the hot loop.

    Args:
        problem: The problem.
        run: The solve so far.
        max_steps: The most steps to take.
        max_nit: An iteration count at which to return early.

    Returns:
        The solve, and how many of the `max_steps` are left.
    """

    def cond_fun(run: Run) -> Array:
        return run.state.is_iterating & (max_nit is None or run.state.nit < max_nit)

    body_fun = functools.partial(take_step, problem)
    # On a GPU, `packed_while_loop` keeps the carry's scalars in one array, to launch fewer kernels.
    return bounded_while_any(problem, run, max_steps, cond_fun, body_fun, packed_while_loop)


def take_step(problem: Problem, run: Run) -> Run:
    """Takes one step of the solver, and shows it to the history, `stop` and `callback`."""
    state, summary = problem.solver.step(problem.objective, run.state)
    return _notify_observers(problem, run, state, summary)


def handle_requests(
    problem: Problem, run: Run, vectorize: Callable[..., Any] = lambda function: function
) -> Run:
    """Handles each kind of request until the solve no longer makes it.

    Each kind gets a loop, which skips the work if no solve is waiting, and repeats it if a check
    asks for another. For a stack of runs, pass `jax.vmap` as `vectorize`. Only the body needs it,
    since `while_any` reduces a condition of any shape.
    """

    def is_waiting(run: Run, request: Request) -> Array:
        return run.state.has_request(request)

    for request in problem.solver.possible_requests:
        cond_fun = functools.partial(is_waiting, request=request)
        body_fun = vectorize(functools.partial(handle_request, problem, request=request))
        run = while_any(problem, run, cond_fun, body_fun)
    return run


def handle_request(problem: Problem, run: Run, request: Request) -> Run:
    """Handles one request, if the solve is waiting for it."""
    state = problem.solver.handle_request(problem.objective, run.state, request)
    if request in (Request.CHECK, Request.QUICK_TEST):
        # No other request can move x.
        return _notify_observers(problem, run, state, _NEWTON_STEP)
    return run._replace(state=state)


def make_result(problem: Problem, run: Run) -> Result:
    """Returns the result of a solve that has stopped, with its history and its saved state."""
    if problem.stop is not None or problem.observer is not None:
        run = evaluate_if_stopped(problem, run)

    state = review_range_of_squares(problem.solver, problem.objective, run.state)
    if problem.checks_gradient:
        state = _test_user_gradient(problem, state)

    return replace(
        result_from_state(problem.solver, state),
        history=None if run.history is None else pad_history(run.history, state),
        state=format1.to_dict(problem.solver, state, problem.placeholders),
    )


def evaluate_if_stopped(problem: Problem, run: Run) -> Run:
    """Evaluates an interpolated iterate at which `stop` or `callback` has ended the solve.

    The solver's own stopping tests never end a solve on estimates of the value and the gradient.
    """
    state = run.state
    interpolated = is_interpolated(state)
    if interpolated is None:
        return run

    is_needed = interpolated & state.iterate.is_stale & (state.status == Status.STOPPED.value)
    evaluated = with_true_values(problem, state, is_needed).count_gradients(as_int32(is_needed))
    history = None if run.history is None else correct_last_entry(run.history, state, evaluated)
    return Run(state=evaluated, history=history)


def with_true_values(problem: Problem, state: SolverState, is_wanted: Array) -> SolverState:
    """Returns the state with its iterate evaluated, if that was interpolated and `is_wanted`.

    The evaluation is not counted, since the counts steer the solve, and watching must not. The
    compiler drops any part of it that the caller does not use, such as the gradient.
    """
    interpolated = is_interpolated(state)
    if interpolated is None:
        return state

    is_needed = is_wanted & interpolated & state.iterate.is_stale
    geometry = problem.solver.geometry

    def evaluate() -> Point:
        point = problem.objective.evaluate(geometry.space, state.iterate.x)
        point = geometry.with_norms(geometry.egrad_to_rgrad(point))
        return tree_where(is_needed, point, state.iterate)._replace(x=[])

    # x stays out of the conditional, which would copy it.
    point = cond_if_any(is_needed, evaluate, state.iterate._replace(x=[]))
    return replace(state, iterate=point._replace(x=state.iterate.x))


def _notify_observers(problem: Problem, run: Run, state: SolverState, step: StepSummary) -> Run:
    """Shows a new state to `stop`, `callback` and the history, and returns the updated run."""
    solver = problem.solver
    x_changed = state.nit > run.state.nit

    # The solver goes on from its own estimates at an interpolated iterate. `stop` is shown true
    # values, and so is a history that records x or `aux`, against which an estimate would show.
    records_aux = problem.records_details and bool(jax.tree.leaves(state.iterate.aux))
    records_true_values = problem.records_iterates or records_aux
    shown = state
    if records_true_values or problem.stop is not None:
        shown = with_true_values(problem, state, x_changed)
    recorded = shown if records_true_values else state

    if problem.stop is not None:
        state = state.stop_if(x_changed & problem.stop(result_from_state(solver, shown)))
    if problem.observer is not None:
        state = state.stop_if(problem.observer(problem, state, x_changed))

    if run.history is None:
        return Run(state=state, history=None)
    history = record_step(solver.space, run.history, run.state, recorded, step)
    return Run(state=state, history=history)


def _test_user_gradient(problem: Problem, state: SolverState) -> SolverState:
    """Overturns a verdict that rests on the user's own gradient, if that proves to be wrong.

    If `maxfev` leaves no room for the test, the verdict stands untested.
    """
    solver = problem.solver
    converged = state.status == Status.CONVERGED.value
    rests_on_gradient = converged | (state.status == Status.PRECISION_LIMIT.value)
    runs_test = rests_on_gradient & (state.nfev + GRADIENT_CHECK_EVALS <= solver.monitor.maxfev)

    is_wrong = is_gradient_wrong(
        problem.objective, solver.geometry, state.iterate, state.progress.start_x_norm, runs_test
    )
    num_evals = as_int32(runs_test) * GRADIENT_CHECK_EVALS
    # With `jac=True` there is no function for the value alone, so each value costs a gradient.
    num_gradients = num_evals if problem.objective.value is None else 0
    return replace(
        state,
        status=where(is_wrong, Status.LINE_SEARCH_FAILED.value, state.status),
        reason=where(is_wrong, Reason.NONE.value, state.reason),
        nfev=state.nfev + num_evals,
        njev=state.njev + num_gradients,
    )
