"""A solve that Python drives, by calling compiled chunks of steps.

Between the chunks, Python can respond to Ctrl-C, call the user's callback and draw a progress bar.
A *step* is one call of `solver.step`, which evaluates the objective at one trial point, so an
iteration may take several. For rare and costly work, a step sets a `Request`, which ends the chunk.
One example is the optimality check, which solves the Newton system to confirm a minimum or find a
lower point. Each kind of request is a separate program, so a solve compiles only those it makes.
"""

import copy
import functools
import time
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.convergence.monitor import UNLIMITED
from jaxcg.convergence.newton_system import NewtonSolverKind
from jaxcg.convergence.status import Request, Status
from jaxcg.drivers import traced
from jaxcg.drivers.traced import Problem, Run
from jaxcg.extras import ProgressBar
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.history import History
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.sharding import is_sharded
from jaxcg.result import Result, defer_state, result_from_state
from jaxcg.solvers.base import SolverState
from jaxcg.solvers.nonlinear_cg import is_interpolated
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import as_int32

T = TypeVar("T")

Callback = Callable[[Result], Any]

# A chunk of this length keeps Ctrl-C prompt, while the calls from Python cost next to nothing.
_CHUNK_SECONDS = 0.25
_FIRST_CHUNK_STEPS = 3
_MAX_CHUNK_GROWTH = 30
_MULTIPROCESS_CHUNK_STEPS = 100
# The start and the quick test do only a part of a solve's work, so their speed matters less.
_SHORT_PROGRAM_FRACTION = 0.25


@dataclass(frozen=True)
class ScheduledCallback:
    """A callback with its settings. A driver takes a plain function too, with these defaults.

    Attributes:
        function: The user's function.
        every: The function is called when the iteration count is a multiple of this.
        expand: Puts what the solver does not see, such as frozen entries, back into a result.
    """

    function: Callback
    every: int = 1
    expand: Callable[[Result], Result] = lambda result: result

    def __call__(self, result: Result) -> Any:
        return self.function(result)


def solve(
    problem: Problem,
    x0: Any,
    resume: Result | None,
    callback: Callback | None,
    bar: ProgressBar | None,
) -> Result:
    """Solves the problem from `x0`, or from the state of an earlier result."""
    problem = prepare_problem(problem)
    run = call_compiled(traced.init_run, problem, x0, resume)
    run = EagerLoop(problem, callback, bar).advance(run)
    return make_result(problem, run)


def make_result(problem: Problem, run: Run) -> Result:
    """Returns the result of a run, whose `fun`, `jac` and `aux` are evaluated if it has stopped.

    `stop` or a callback may end a solve just after an interpolated step. The result then keeps the
    solver's estimates too, so that `resume=` goes on as if the solve had never stopped.
    """
    unwatched = replace(problem, stop=None)
    result = call_compiled(traced.make_result, unwatched, run)
    # This is a copy, since the next chunk may overwrite `run`.
    gradient = jax.tree.map(jnp.copy, whitened_gradient(problem, run.state))
    result = replace(result, _solver_gradient=gradient)

    may_have_estimates = is_interpolated(run.state) is not None
    is_stopped = int(run.state.status) == Status.STOPPED
    if not (may_have_estimates and is_stopped and run.state.iterate.is_stale):
        return result
    evaluated_run = call_compiled(traced.evaluate_if_stopped, unwatched, run)
    evaluated = call_compiled(traced.make_result, unwatched, evaluated_run)
    return replace(evaluated, state=result.state, _solver_gradient=run.state.iterate.gradient)


def whitened_gradient(problem: Problem, state: SolverState) -> Vector | None:
    """Returns the solver's gradient if it is in other coordinates than `Result.jac`."""
    geometry = problem.solver.geometry
    has_own_metric = isinstance(geometry, ProductManifold) and geometry.has_own_metric
    return state.iterate.gradient if has_own_metric else None


def prepare_problem(problem: Problem) -> Problem:
    """Returns the problem with its data on the device, and its monitor set for an eager solve.

    Here the optimality check costs nothing until it is requested. So with the default line search,
    a solve that stalls short of its `tol` runs the check, whose Newton step may get it moving
    again. Under `jit`, a large CG or quasi-Newton solve leaves that code out, and stops instead.
    """
    solver = replace(problem.solver, monitor=problem.solver.monitor.for_eager_solve())
    return move_to_device(replace(problem, solver=solver))


class EagerLoop:
    """The Python loop for one problem. It remembers how many steps fill a chunk."""

    def __init__(
        self,
        problem: Problem,
        callback: Callback | None,
        bar: ProgressBar | None,
        finish: Callable[[Run], Result] | None = None,
    ) -> None:
        """Prepares the loop.

        Args:
            problem: The problem.
            callback: The user's callback.
            bar: The progress bar.
            finish: The driver's way from a run to a result, if that is not `make_result`. It gives
                the callback's results their state.
        """
        if callback is not None and not isinstance(callback, ScheduledCallback):
            callback = ScheduledCallback(function=callback)
        # A callback makes the chunks short, so their fixed cost matters. Part of that is copying
        # the problem's scalars to the device, and part is looking up the compiled programs.
        self._problem = problem if callback is None else jax.tree.map(_to_device, problem)
        self._run_chunk = _compile(_run_chunk, problem, donate=1)
        self._current_result = _compile(_current_result, problem)

        self._callback = callback
        self._bar = bar
        self._finish = finish or functools.partial(make_result, problem)
        self._chunk_sizes = chunk_sizes()

    def advance(self, run: Run, max_nit: int = UNLIMITED) -> Run:
        """Runs the solve until it stops or has done `max_nit` iterations. It consumes `run`."""
        problem = self._problem
        callback = self._callback
        nit = _read_int(run.state.nit)

        while _read_int(run.state.status) == Status.RUNNING and nit < max_nit:
            next_call = UNLIMITED if callback is None else _next_multiple(nit, callback.every)

            request = Request(_read_int(run.state.request))
            if request is Request.NONE:
                chunk_end = np.int32(min(max_nit, next_call))
                max_steps = next(self._chunk_sizes)
                run = self._run_chunk(problem, run, max_steps, chunk_end)
            else:
                run = call_compiled(_REQUEST_HANDLERS[request], problem, run, donate=1)

            nit = _read_int(run.state.nit)
            if self._bar is not None:
                self._bar.show(nit, run.state.iterate.value)

            if callback is not None and nit == next_call and self._call_back(callback, run):
                run = run._replace(state=run.state.stop_if(True))
        return run

    def _call_back(self, callback: ScheduledCallback, run: Run) -> bool:
        """Shows the solve to the callback, and returns whether it asks to stop."""

        def make_complete_result() -> Result:
            complete = self._finish(run)
            history = None if complete.history is None else _trim_history(complete.history)
            return callback.expand(replace(complete, history=history))

        result = callback.expand(self._current_result(self._problem, run))
        result = defer_state(result, make_complete_result)
        should_stop = run_callback(callback, result)

        # The next chunk overwrites `run`. So if the callback has kept the result, reading its state
        # here makes the copy that it may need later.
        reference = weakref.ref(result)
        del result
        getattr(reference(), "state", None)
        return should_stop


def _trim_history(history: History) -> History:
    """Trims a history on the host if it can, since JAX compiles a slice for every new length."""
    if is_sharded(history):
        return history.trimmed()
    # A NumPy slice is a view, which would keep the unused rows in memory.
    return copy.deepcopy(jax.device_get(history).trimmed())


def _next_multiple(number: int, divisor: int) -> int:
    """Returns the least multiple of `divisor` that exceeds `number`."""
    return (number // divisor + 1) * divisor


def call_compiled(
    function: Callable[..., T], problem: Problem, *arguments: Any, donate: int | None = None
) -> T:
    """Calls `function(problem, *arguments)` through the cache of compiled programs.

    `donate` is the position of an argument whose memory the result may reuse, with `problem` at 0.
    """
    return _compile(function, problem, donate)(problem, *arguments)


def _compile(
    function: Callable[..., T], problem: Problem, donate: int | None = None
) -> Callable[..., T]:
    """Returns the jitted function, which is compiled at its first call unless the cache has it."""
    operations = problem.operations + problem.solver.step_operations()
    if function not in (traced.init_run, _run_quick_test):
        return cached_jit(function, problem, donate, operations)

    # The quick test leaves a case that rounding puts in doubt to the check. The main loop and the
    # check need every digit, for a tight `tol` or an ill-conditioned fit.
    operations *= _SHORT_PROGRAM_FRACTION
    return cached_jit(function, problem, donate, operations, may_round_more=True)


def _read_int(scalar: Array) -> int:
    """Returns `int(scalar)`, by a route that takes a fraction of the time."""
    return np.asarray(scalar).item()


def chunk_sizes() -> Iterator[np.int32]:
    """Yields the number of steps for each chunk, by timing the caller between two yields.

    It assumes that each chunk ran all its steps, so one that ends early inflates the next.
    """
    num_steps = _FIRST_CHUNK_STEPS
    while True:
        if jax.process_count() > 1:
            # Every process must make the same calls, whatever its own clock says.
            num_steps = _MULTIPROCESS_CHUNK_STEPS

        start_time = time.perf_counter()
        yield np.int32(num_steps)
        seconds = max(time.perf_counter() - start_time, 1e-6)

        growth = min(_CHUNK_SECONDS / seconds, _MAX_CHUNK_GROWTH)
        num_steps = min(max(int(num_steps * growth), 1), 2**24)


def move_to_device(tree: T) -> T:
    """Converts NumPy arrays to JAX arrays, so that they are not copied again for every chunk."""
    return jax.tree.map(lambda leaf: _to_device(leaf) if np.ndim(leaf) > 0 else leaf, tree)


def _to_device(leaf: Any) -> Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)


def result_for_callback(problem: Problem, state: SolverState, is_wanted: Array) -> Result:
    """Returns the solve so far, without its state. If `is_wanted`, `fun` and `aux` are those of x.

    After an interpolated step, `jac` stays the solver's estimate, which `resume=` needs.
    """
    evaluated = traced.with_true_values(problem, state, is_wanted).iterate
    iterate = state.iterate._replace(value=evaluated.value, aux=evaluated.aux)
    return result_from_state(problem.solver, replace(state, iterate=iterate))


def run_callback(callback: Callback, result: Result) -> bool:
    """Calls the user's callback, and returns whether it asks to stop.

    It asks by returning a true boolean, or as in SciPy by raising `StopIteration`. Any other return
    value is ignored, since a logging function may well return something that is not `None`.
    """
    try:
        answer = callback(result)
    except StopIteration:
        return True
    is_boolean = getattr(answer, "dtype", type(answer)) in (bool, np.dtype(bool))
    return is_boolean and bool(answer)


def _run_chunk(problem: Problem, run: Run, max_steps: Array, max_nit: Array) -> Run:
    return traced.run_steps(problem, run, max_steps, max_nit)[0]


def _current_result(problem: Problem, run: Run) -> Result:
    return result_for_callback(problem, run.state, jnp.asarray(True))


def _run_check(problem: Problem, run: Run) -> Run:
    """Runs the optimality check, leaving any fallback to a dense Hessian to `_run_dense_check`."""
    # If linear CG fails on the Newton system, the deferring kind requests `DENSE_CHECK`.
    if problem.solver.newton_solver is NewtonSolverKind.CG_THEN_DENSE:
        problem = _with_newton_solver(problem, NewtonSolverKind.CG_DEFERRING_DENSE)
    return traced.handle_request(problem, run, Request.CHECK)


def _run_dense_check(problem: Problem, run: Run) -> Run:
    problem = _with_newton_solver(problem, NewtonSolverKind.DENSE)
    # The solver runs the check only if the state's pending request is `CHECK`.
    run = run._replace(state=replace(run.state, request=as_int32(Request.CHECK)))
    return traced.handle_request(problem, run, Request.CHECK)


def _run_quick_test(problem: Problem, run: Run) -> Run:
    return traced.handle_request(problem, run, Request.QUICK_TEST)


def _refactor_preconditioner(problem: Problem, run: Run) -> Run:
    return traced.handle_request(problem, run, Request.REFACTOR)


def _with_newton_solver(problem: Problem, kind: NewtonSolverKind) -> Problem:
    return replace(problem, solver=replace(problem.solver, newton_solver=kind))


_REQUEST_HANDLERS = {
    Request.CHECK: _run_check,
    Request.DENSE_CHECK: _run_dense_check,
    Request.QUICK_TEST: _run_quick_test,
    Request.REFACTOR: _refactor_preconditioner,
}
