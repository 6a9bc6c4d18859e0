"""`scipy_method`, which runs jaxcg as a custom method of `scipy.optimize.minimize`.

It translates SciPy's arguments into a `_Task`, and solves that with one of three gradients:

- The user's `jac` (`_solve_with_jac`).
- JAX's, if it can differentiate `fun` (`_solve_with_autodiff`). This is an ordinary compiled solve.
- Finite differences (`_solve_with_differences`).

The first and the last solve "on the host": the compiled solver calls the user's Python functions
back. Without a `tol`, jaxcg iterates to the limit of rounding error, which is far stricter than
SciPy. So a solve that stops short of that still succeeds if it meets the tests of L-BFGS-B.
"""

import collections
import contextlib
import dataclasses
import multiprocessing
import numbers
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.api.minimize import run_solver
from jaxcg.convergence.status import Status
from jaxcg.drivers.eager import ScheduledCallback
from jaxcg.drivers.traced import Problem
from jaxcg.extras import import_extra
from jaxcg.geometry.base import Point
from jaxcg.inputs.bounds import read_scipy_bounds
from jaxcg.inputs.build import build_problem, make_solver
from jaxcg.inputs.options import Call, Options, apply_scipy_options
from jaxcg.inputs.user_functions import signature_of
from jaxcg.interop.finite_differences import FiniteDifferences
from jaxcg.interop.host_objective import ArrayFunction, Bounds, HostFunctions, solve_on_host
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.result import Result
from jaxcg.solvers.config import auto_memory, method_with_memory
from jaxcg.solvers.method import Method
from jaxcg.vectors.layout import Layout, Space

# These are the defaults of SciPy's L-BFGS-B. It calls the last one `maxcor`.
_GTOL = 1e-5
_FTOL = 2.220446049250313e-09
_MAXITER = 15_000
_MAX_PAIRS = 10

# SciPy passes the first two to every method. The others tune L-BFGS-B's line search and printing.
_IGNORED_OPTIONS = ("hess", "hessp", "maxls", "iprint")

# These are the status codes of SciPy's CG.
_SCIPY_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.NON_FINITE: 3,
    Status.STOPPED: 99,
}
_OTHER_FAILURE_CODE = 2

# jaxcg's own messages for these would suggest `resume=`, which SciPy does not have.
_STATUS_MESSAGES = {
    Status.MAX_ITERATIONS: "Reached maxiter before converging. Raise it, or start again from x.",
    Status.MAX_EVALUATIONS: "Reached maxfun before converging. Raise it, or start again from x.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}
_ALL_FIXED_MESSAGE = "All independent variables were fixed by bounds."
_GTOL_MESSAGE = f"Converged: no entry of the projected gradient exceeds {_GTOL}, as in L-BFGS-B."
_FTOL_MESSAGE = "Converged: the last relative decrease of the value met ftol, as in L-BFGS-B."
_COORDINATEWISE_MESSAGE = (
    "Converged: no single variable can decrease the value by more than finite differences resolve."
)

_IterationCallback = Callable[[np.ndarray, float], Any]
"""A function of x and the value, to call after each iteration. It may raise `StopIteration`."""

_Pair = tuple[np.ndarray, np.ndarray]
"""A curvature pair (s, y): a step, and the change of the gradient over it."""


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    gtol: float | None = None,
    norm: float | None = None,
    maxiter: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    return_all: bool = False,
    disp: bool = False,
    ftol: float | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    workers: Any = None,
    **unknown: Any,
) -> Any:
    """Minimises as a `method=` of `scipy.optimize.minimize`, in the precision of `x0`.

    | You pass | What runs |
    |---|---|
    | `jac` | Your functions, on NumPy arrays and in your own thread. |
    | a `fun` that returns a JAX array | A compiled solve, by autodiff. |
    | anything else | Central differences, inside the bounds. |

    Once `fun` is compiled, its Python side effects stop. JAX code whose gradient fails at the start
    gets finite differences too.

    Any `x0` that is not float32 is converted to float64, for which JAX's x64 mode is turned on. If
    you had it off, it stays off for a `fun` that it would break: one that then raises a `TypeError`
    or changes its value by over 1% and by more than rounding explains, or one that uses
    `jax.random`, whose draws depend on the mode. Testing for these takes a few extra calls of
    `fun`, at and near `x0`.

    The options are those of SciPy's CG and L-BFGS-B, and `method`, as for `jaxcg.minimize`.
    `hess`, `hessp`, `maxls` and `iprint` are ignored, and `constraints` are refused.

    The step of a finite difference adapts to rounding error and curvature, unless `eps` or
    `finite_diff_rel_step` fixes it. If it adapts and there is no `tol`, a gradient counts as zero
    when all of its differences are rounding error.

    Without a `tol`, a solve that stops early still succeeds if it meets a test of L-BFGS-B: a
    projected gradient of at most 1e-5, or (except in a compiled solve) a last decrease of at most
    2.2e-9 |f|. Neither counts after a line search has failed with your `jac`, which may be wrong.
    With finite differences, a solve that stalls at a kink succeeds if a downhill search along each
    variable in turn lowers f by at most ε^(1/3) |f|, where ε is the machine epsilon.

    Examples:
        >>> import jaxcg, scipy.optimize as so
        >>> result = so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxcg.scipy_method)
        >>> result.success, result.x.round(8).tolist()
        (True, [1.0, 1.0])

    Returns:
        A `scipy.optimize.OptimizeResult`. Its `status` is 0 for success, 1 for a limit, 3 for a
            NaN, 99 for a callback's `StopIteration`, and otherwise 2. Its `hess_inv` is a rough
            L-BFGS estimate, from up to ten curvature pairs.
    """
    optimize = import_extra("scipy.optimize", "scipy")
    _check_unsupported_arguments(constraints, unknown, optimize.OptimizeWarning)

    x0 = np.ravel(x0)
    if x0.dtype != np.float32:
        x0 = x0.astype(np.float64, casting="same_kind")
    box = read_scipy_bounds(bounds, x0.size)
    x0 = np.clip(x0, *box).astype(x0.dtype)

    scipy_options = {
        "gtol": gtol,
        "ftol": ftol,
        "maxiter": _round_up(maxiter),
        "maxfun": _round_up(maxfun),
        "maxcor": maxcor,
        "norm": norm,
        "c1": c1,
        "c2": c2,
    }
    options = _make_options(x0, box, method, tol, scipy_options)

    user_callback = None if callback is None else _as_callback(callback, optimize.OptimizeResult)
    iterates = [x0]

    def on_iteration(x: np.ndarray, value: float) -> None:
        if return_all:
            iterates.append(x.copy())
        if user_callback is not None:
            user_callback(x, value)

    needs_iterates = user_callback is not None or return_all
    task = _Task(
        call=Call(fun=fun, args=args, options=options),
        x0=x0,
        bounds=box,
        callback=on_iteration if needs_iterates else None,
    )
    functions = HostFunctions(fun, jac, args, x0, box)

    solution = None
    if jac is not None:
        solution = _solve_with_jac(task, functions)
    elif functions.returns_jax_array:
        solution = _solve_with_autodiff(task, functions.x64)
    if solution is None:
        with _as_map(workers) as mapper:
            functions.mapper = mapper
            solution = _solve_with_differences(task, functions, eps, finite_diff_rel_step)

    if disp and disp > 0:
        print(solution.result)
    scipy_result = _to_scipy_result(solution, optimize)
    if return_all:
        scipy_result["allvecs"] = iterates
    return scipy_result


class _Task(NamedTuple):
    """The user's call, checked and in jaxcg's terms.

    Attributes:
        call: The objective, its extra arguments and the options.
        x0: The start, as a flat array within the bounds.
        bounds: The lower and the upper bound of each variable, which may be infinite.
        callback: What to call after each iteration, if anything.
    """

    call: Call
    x0: np.ndarray
    bounds: Bounds
    callback: _IterationCallback | None

    @property
    def options(self) -> Options:
        return self.call.options


class _Solution(NamedTuple):
    """A result, with its message for SciPy's users and the curvature pairs for its `hess_inv`."""

    result: Result
    message: str
    pairs: Collection[_Pair]


def _check_unsupported_arguments(
    constraints: Any, unknown: dict[str, Any], warning_type: type[Warning]
) -> None:
    """Refuses what would change the problem, and warns of other unknown options as SciPy does."""
    if constraints:
        raise ValueError("jaxcg takes bounds, but no other constraints. Try method='SLSQP'.")
    if unknown.get("manifold") is not None:
        raise ValueError("scipy_method takes no manifold. Call jaxcg.minimize(..., manifold=...).")

    names = [name for name in unknown if unknown[name] is not None and name not in _IGNORED_OPTIONS]
    if names:
        # The user's line is above this function, `scipy_method` and SciPy's `minimize`.
        warnings.warn(f"Unknown solver options: {', '.join(names)}", warning_type, stacklevel=4)


def _round_up(limit: Any) -> Any:
    """Rounds a limit up. SciPy only compares it with a count, so users may pass any float."""
    return np.ceil(limit) if isinstance(limit, float) else limit


def _make_options(
    x0: np.ndarray,
    bounds: Bounds,
    method: str | Method,
    tol: float | None,
    scipy_options: dict[str, Any],
) -> Options:
    """Translates SciPy's options into jaxcg's, and checks them."""
    has_bounds = np.isfinite(bounds).any()
    defaults = Options(
        method=method,
        tol=tol,
        maxiter=_MAXITER,
        bounds=tuple(map(np.array, bounds)) if has_bounds else None,
    )

    # An option such as `c2` modifies a method, so it needs to know which one `"auto"` stands for.
    # The flags are `pack=False` (one array needs no packing) and `may_be_full=True` (dense BFGS).
    memory = scipy_options["maxcor"] or auto_memory(Layout.from_tree(x0, False), True)
    options = apply_scipy_options(defaults, scipy_options, auto_method=method_with_memory(memory))

    # This raises the error for a bad tolerance or limit before the user's function is first called.
    options.limits()
    return options


def _as_callback(callback: Any, result_type: Any) -> _IterationCallback:
    """Adapts either of SciPy's forms, `callback(intermediate_result)` or `callback(x)`."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")

    signature = signature_of(callback)
    if signature is not None and set(signature.parameters) == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=result_type(x=x, fun=value))
    return lambda x, _: callback(x)


@contextlib.contextmanager
def _as_map(workers: Any) -> Iterator[Callable[..., Any]]:
    """Yields a `map` for SciPy's `workers`: a function, or a number of processes (-1 for all)."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    elif isinstance(workers, numbers.Integral) and (int(workers) > 1 or workers == -1):
        num_processes = None if workers == -1 else int(workers)
        # A fork would copy the locks that JAX's threads hold, and could deadlock.
        with multiprocessing.get_context("spawn").Pool(num_processes) as pool:
            yield pool.map
    else:
        raise ValueError(
            f"workers must be -1, a positive integer or a function like map, not {workers!r}."
        )


def _solve_with_jac(task: _Task, functions: HostFunctions) -> _Solution:
    """Solves on the host, with the user's gradient."""
    recorder = _PairRecorder(functions, functions.gradient)
    result, last_decrease = _run_on_host(task, functions, recorder, checks_gradient=True)
    result = _replace(result, nfev=functions.nfev, njev=functions.njev)

    if result.status == Status.LINE_SEARCH_FAILED:
        # The user's gradient may be wrong, so a small one proves nothing.
        return _Solution(result=result, message=result.message, pairs=recorder.pairs)
    return _apply_scipy_tests(task, result, recorder.pairs, last_decrease)


def _solve_with_differences(
    task: _Task, functions: HostFunctions, absolute_step: Any, relative_step: Any
) -> _Solution:
    """Solves on the host, with finite differences. Their steps adapt, unless one is given."""
    eps = float(np.finfo(functions.dtype).eps)
    differences = FiniteDifferences(
        functions.values, task.x0, task.bounds, eps, absolute_step, relative_step
    )

    # A denoised gradient may be exactly zero, which would meet any `tol` without deserving to.
    has_tol = task.options.tolerance is not None
    estimate_gradient = differences.gradient if has_tol else differences.denoised_gradient
    recorder = _PairRecorder(functions, lambda x: estimate_gradient(x, functions.value(x)))
    result, last_decrease = _run_on_host(task, functions, recorder, checks_gradient=False)

    # A solve stalls at a kink, where the gradient does not vanish even at a minimum.
    has_stalled = result.status in (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
    is_coordinatewise_minimum = (
        has_stalled
        and not has_tol
        and differences.is_coordinatewise_minimum(result.x, float(result.fun))
    )
    solution = _apply_scipy_tests(
        task, result, recorder.pairs, last_decrease, is_coordinatewise_minimum
    )

    # As in SciPy, a variable with no room to move has no known derivative.
    lower, upper = task.bounds
    jac = np.where(lower == upper, np.nan, result.jac)
    return solution._replace(result=_replace(solution.result, jac=jac, nfev=functions.nfev))


def _solve_with_autodiff(task: _Task, x64: bool) -> _Solution | None:
    """Runs a compiled solve, or returns `None` if JAX gives no finite gradient at the start."""
    has_callback = task.callback is not None
    # A compiled solve enforces `maxfun` itself. A count of 0 turns off the observer's test of it.
    observer = _Observer(task, count_calls=lambda: 0)

    with jax.enable_x64(x64):
        options = task.options
        try:
            setup = build_problem(task.call._replace(options=options), task.x0)
            objective = setup.problem.objective
            start_gradient = cached_jit(_gradient, objective)(objective, setup.partition.free)
            if not np.isfinite(start_gradient).all():
                return None
        except Exception:
            # `fun` ran on an array, so presumably it cannot be traced, which can raise any error.
            return None

        result = observer.finalize(run_solver(setup, observer if has_callback else None, None))
        pairs = _compute_conjugate_pairs(setup.problem, result)

    # The solve may have run in float32, with bounds that were rounded to it.
    x = np.clip(result.x, *task.bounds).astype(task.x0.dtype)
    result = _replace(result, x=x, jac=result.jac.astype(x.dtype))
    return _apply_scipy_tests(task, result, pairs)


def _gradient(objective: Any, x: Any) -> Any:
    return objective.value_and_grad(x)[1]


def _compute_conjugate_pairs(problem: Problem, result: Result) -> list[_Pair]:
    """Returns curvature pairs (s, H s) for the Hessian H at x, as a compiled solve records none.

    The steps are the first coordinate axes, made H-conjugate by Gram-Schmidt. BFGS then satisfies
    all of their secant equations at once, so with as many pairs as variables it gives H⁻¹ exactly.
    """
    size = result.x.size
    axes = np.eye(min(size, _MAX_PAIRS), size, dtype=result.x.dtype)
    hvp = cached_jit(_hvp, problem, operations=problem.operations)

    pairs: list[_Pair] = []
    for s in axes:
        for earlier_s, earlier_y in pairs:
            s = s - (s @ earlier_y) / (earlier_s @ earlier_y) * earlier_s
        y = np.asarray(hvp(problem, result.x, result.jac, s))
        if s @ y > 0:
            pairs.append((s, y))
    return pairs


def _hvp(problem: Problem, x: Any, gradient: Any, v: Any) -> Any:
    """Returns the Hessian at x times v. The solver's vectors are lists, here of one array."""
    unused_value = problem.solver.space.scalar(0)
    point = Point(x=[x], value=unused_value, gradient=[gradient])
    return make_hessian_operator(problem.objective, problem.solver.geometry, point).hvp([v])[0]


class _Evaluation(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class _PairRecorder:
    """Wraps a gradient function, and records the steps between successive best points so far.

    It sees evaluations and not iterations, so the trials of a line search count as points too.

    Attributes:
        pairs: The curvature pairs of the latest such steps.
        last_decrease: The decrease of the value over the last one, or infinity before any.
    """

    def __init__(self, functions: HostFunctions, gradient: ArrayFunction) -> None:
        self._functions = functions
        self._gradient = gradient
        self._best: _Evaluation | None = None
        self.pairs: collections.deque[_Pair] = collections.deque(maxlen=_MAX_PAIRS)
        self.last_decrease = np.inf

    def __call__(self, x: np.ndarray) -> np.ndarray:
        new = _Evaluation(x=x, value=self._functions.value(x), gradient=self._gradient(x))
        is_lowest = self._best is None or new.value < self._best.value
        if is_lowest and np.isfinite(new.gradient).all():
            if self._best is not None:
                self._record_step(self._best, new)
            self._best = new
        return new.gradient

    def _record_step(self, old: _Evaluation, new: _Evaluation) -> None:
        self.last_decrease = old.value - new.value
        s = new.x - old.x
        y = new.gradient - old.gradient

        # The last steps of a solve are so short that their y is rounding error.
        noise = np.finfo(self._functions.dtype).eps ** (2 / 3) * abs(new.value)
        if s @ y > noise:
            self.pairs.append((s, y))


def _run_on_host(
    task: _Task, functions: HostFunctions, recorder: _PairRecorder, checks_gradient: bool
) -> tuple[Result, float]:
    """Runs the solver on Python functions, in the precision of x0.

    Returns:
        The result, and the last decrease of the value, which is infinite if it is not known.
    """
    x0 = task.x0

    def value(x: np.ndarray) -> np.ndarray:
        # A value beyond the range of float32 becomes infinite, which the solver copes with.
        with np.errstate(over="ignore"):
            return np.asarray(functions.value(x), x0.dtype)

    # `maxfun` limits the calls of `fun`, and finite differences make many for each evaluation that
    # the solver counts. So the observer enforces the limit, in place of the solver.
    observer = _Observer(task, count_calls=lambda: functions.nfev)
    observes_all = task.callback is not None or task.options.maxfev is not None

    with jax.enable_x64(x0.dtype == np.float64):
        options = dataclasses.replace(task.options, maxfev=None)
        space = Space(Layout.from_tree(x0, False), functions.dtype)  # The flag is `pack`.
        solver = make_solver(x0, space, options)
        # The last decrease needs only the value at the last iteration but one.
        every = 1 if observes_all else max(int(solver.monitor.maxiter) - 1, 1)
        callback = ScheduledCallback(function=observer, every=every)
        result = solve_on_host(solver, x0, value, recorder, callback, checks_gradient)
        result = observer.finalize(result)

    # Two trials of one line search may be close in value, however much their iteration gains. Only
    # in a solve that has stalled do they show that no more is to be had.
    is_cut_short = result.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    return result, observer.last_decrease(result) if is_cut_short else recorder.last_decrease


class _Observer:
    """The solver's callback, which runs the user's callback and enforces `maxfun`."""

    def __init__(self, task: _Task, count_calls: Callable[[], int]) -> None:
        self._task = task
        self._count_calls = count_calls
        # The solve may run under another setting, which the user's callback should not see.
        self._users_x64 = jax.enable_x64.value
        self._stop_status: Status | None = None
        # These are the iteration count and the value at each of the last two calls.
        self._values: collections.deque[tuple[int, float]] = collections.deque(maxlen=2)

    def __call__(self, result: Result) -> bool:
        """Returns whether the solve should stop after this iteration."""
        task = self._task
        self._values.append((int(result.nit), float(result.fun)))
        try:
            if task.callback is not None:
                with jax.enable_x64(self._users_x64):
                    task.callback(np.array(result.x, task.x0.dtype), float(result.fun))
        except StopIteration:
            self._stop_status = Status.STOPPED
        else:
            maxfev = task.options.maxfev
            if maxfev is not None and self._count_calls() >= maxfev:
                self._stop_status = Status.MAX_EVALUATIONS
        return self._stop_status is not None

    def last_decrease(self, result: Result) -> float:
        """Returns the decrease in the result's last iteration, or infinity if it was not seen."""
        previous_value = dict(self._values).get(int(result.nit) - 1, np.inf)
        return previous_value - float(result.fun)

    def finalize(self, result: Result) -> Result:
        """Returns the result in NumPy arrays, with the status for which this observer stopped it.

        Convergence in the same iteration overrides `maxfun`, but not the user's `StopIteration`.
        """
        result = jax.device_get(result)
        if self._stop_status is None:
            return result
        if self._stop_status == Status.MAX_EVALUATIONS and result.success:
            return result
        return _with_status(result, self._stop_status)


def _apply_scipy_tests(
    task: _Task,
    result: Result,
    pairs: Collection[_Pair],
    last_decrease: float = np.inf,
    is_coordinatewise_minimum: bool = False,
) -> _Solution:
    """Chooses the message, and turns a failure without a `tol` into a success by looser tests.

    Args:
        task: The user's call.
        result: The solver's result.
        pairs: The curvature pairs to pass on.
        last_decrease: The last decrease of the value, if that is known.
        is_coordinatewise_minimum: Whether it is known that no single variable decreases the value.
    """
    status = Status(int(result.status))
    value = float(result.fun)
    lower, upper = task.bounds
    if result.success and np.array_equal(lower, upper):
        return _Solution(result=result, message=_ALL_FIXED_MESSAGE, pairs=pairs)

    def succeed(message: str) -> _Solution:
        converged = _with_status(result, Status.CONVERGED)
        return _Solution(result=converged, message=message, pairs=pairs)

    stopped_short = status not in (Status.CONVERGED, Status.STOPPED, Status.UNBOUNDED)
    if stopped_short and task.options.tolerance is None and np.isfinite(value):
        projected_gradient = np.clip(result.jac, result.x - upper, result.x - lower)
        if np.max(np.abs(projected_gradient)) <= _GTOL:
            return succeed(_GTOL_MESSAGE)
        if is_coordinatewise_minimum:
            return succeed(_COORDINATEWISE_MESSAGE)

        # Steps that were cut short by NaN give small decreases far from any minimum.
        ftol = _FTOL if task.options.ftol is None else task.options.ftol
        if status != Status.NON_FINITE and last_decrease <= ftol * abs(value):
            return succeed(_FTOL_MESSAGE)

    message = _STATUS_MESSAGES.get(status) or result.message
    return _Solution(result=result, message=message, pairs=pairs)


def _to_scipy_result(solution: _Solution, optimize: Any) -> Any:
    """Returns an `OptimizeResult`, given the module `scipy.optimize`."""
    result = solution.result
    steps = np.reshape([s for s, _ in solution.pairs], (-1, result.x.size))
    gradient_changes = np.reshape([y for _, y in solution.pairs], (-1, result.x.size))
    return optimize.OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.jac),
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        status=_SCIPY_CODES.get(Status(int(result.status)), _OTHER_FAILURE_CODE),
        success=bool(result.success),
        message=solution.message,
        hess_inv=optimize.LbfgsInvHessProduct(steps, gradient_changes),
    )


def _with_status(result: Result, status: Status) -> Result:
    return _replace(result, status=np.int32(status), success=status == Status.CONVERGED)


def _replace(result: Result, **fields: Any) -> Result:
    """Replaces fields by NumPy or Python values, which the annotations of `Result` do not allow."""
    return dataclasses.replace(result, **fields)
