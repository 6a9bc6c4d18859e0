"""`minimize`: one solve from one start.

A call has three stages. `build_problem` splits the start into a free part, which is optimised, and
a fixed part (frozen entries, and leaves that are not numbers), and chooses a solver for the free
part. `run_solver` hands that problem to a driver, which is the loop around the solver's steps.
`expand_result` puts the fixed part back.

An eager driver calls compiled code from Python, so it can be interrupted, and can switch to a
stronger preconditioner on the way. The traced driver is one JAX program, for `jit`, `vmap` and
`grad`.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from jax import lax

from jaxcg.api.observers import TracedCallback, TracedProgress
from jaxcg.convergence.status import Request
from jaxcg.drivers import eager, method_switch, traced
from jaxcg.extras import ProgressBar, close_on_exit
from jaxcg.inputs.build import ProblemSetup, build_problem
from jaxcg.inputs.options import Call, apply_scipy_options, read_options
from jaxcg.inputs.restriction import expand_result
from jaxcg.inputs.user_functions import rewrite_errors
from jaxcg.jax_compat.cache import cached_jit, uncached_jit
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.result import Result
from jaxcg.sensitivity.implicit import attach_derivatives
from jaxcg.solvers.method import Method
from jaxcg.solvers.nonlinear_cg import NonlinearCG


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    tol: Any = None,
    maxiter: Any = 10_000,
    maxfev: Any = None,
    bounds: Any = None,
    preconditioner: Callable[[Any, Any], Any] | str | None = None,
    stop: Callable[[Result], Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
    history: bool | str = False,
    progress: bool = False,
    resume: Result | None = None,
    frozen: Any = None,
    ftol: Any = None,
    options: Mapping[str, Any] | None = None,
    manifold: Any = None,
    verify: bool = True,
    callback_every: int = 1,
) -> Result:
    """Minimise a smooth function by nonlinear conjugate gradients.

    It works eagerly and under `jit`, `vmap` and `grad`. A numerical failure never raises: the
    result holds the best finite point and the reason.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 1])
        >>> bool(result.success), result.x.round().tolist()
        (True, [3.0, 3.0])

    Args:
        fun: `fun(x, *args)`, written in JAX, which returns a real scalar.
        x0: The start: any pytree of real or complex arrays. A list of numbers becomes an array.
            It may be an Equinox model or an NNX module. Keys, flags, strings and functions in it
            pass through untouched.
        args: Further arguments of `fun` and `jac`. Anything but a tuple is one argument. They
            arrive as in a plain call.
        method: A name from `METHODS`, `"bfgs"`, `"lbfgs"`, or a `Method`.
        jac: `None` for reverse-mode autodiff, `"forward"` for forward mode, `True` if `fun`
            returns `(value, gradient)`, or a function `jac(x, *args)`. A gradient of your own is
            checked against six more values before a success is reported.
        has_aux: Whether `fun` returns `(value, aux)`.
        tol: Success needs the largest entry of the (projected) gradient to be at most this.
            `None` solves to the limit of rounding, whatever the dtype and the scale.
        maxiter: The maximum number of iterations in this call.
        maxfev: The maximum number of evaluations of `fun` in this call.
        bounds: `(lower, upper)`, each a scalar, `None` or a pytree prefix of `x0`; a
            `scipy.optimize.Bounds`; or SciPy's `(low, high)` for each entry.
        preconditioner: `preconditioner(g, x)`, which applies a symmetric positive definite
            approximation of the inverse Hessian at `x` to `g`; or `"hessian"`, to build one from
            Hessian-vector products.
        stop: A traced function of the `Result` so far. The solve stops when it is true.
        callback: A Python function of the `Result` so far, called after each iteration. It stops
            the solve by returning `True` or raising `StopIteration`. Its `Result` can be kept or
            saved, and passed as `resume`.
        history: `True` to record a `History`, `"iterates"` to include every x, or `"full"` to
            include each iteration's `nfev`, `aux` and `Products`.
        progress: Whether to draw a tqdm bar.
        resume: An earlier result to continue from, in place of `x0`. The other options may
            differ from those that made it, but a `manifold` must be given again.
        frozen: What to hold as it is given: a pytree prefix of `x0` with a boolean for each leaf
            or each entry, or a function `frozen(path, leaf)`. Its gradient is reported as zero.
        ftol: Also succeed once the value has decreased by less than `ftol * abs(value)` over a
            stretch of iterations.
        options: SciPy's `gtol`, `ftol`, `maxiter`, `maxfun`, `maxcor`, `norm`, `c1` and `c2`.
        manifold: A curved set from `jaxcg.manifolds` on which x must lie, or a pytree prefix of
            `x0` with one for each part and `None` for an ordinary part. The start is projected
            onto it, and `tol` applies to the Riemannian gradient.
        verify: Whether to include the optimality check, which confirms a minimum by a Newton step.
            `False` compiles sooner and takes less memory. Without a `tol`, the solve then succeeds
            once the value has stopped decreasing, which a saddle point or a plateau can cause too.
        callback_every: `callback` is called only when `nit` is a multiple of this.
    """
    # Nothing has been assigned yet, so `locals()` holds exactly the arguments.
    keyword_options = read_options(locals())
    call = Call(fun=fun, args=args, options=apply_scipy_options(keyword_options, options))
    if resume is not None and not isinstance(resume, Result):
        raise TypeError(
            f"resume must be the Result of an earlier solve, not {type(resume).__name__}. To start "
            "from a point, pass it as x0."
        )
    bar = ProgressBar("it") if progress else None

    setup = build_problem(call, x0, frozen, resume)
    result = run_solver(setup, callback, bar, callback_every)
    return expand_result(setup.partition, result)


def run_solver(
    setup: ProblemSetup,
    callback: eager.Callback | None,
    bar: ProgressBar | None,
    callback_every: int = 1,
) -> Result:
    """Solves a problem from Python if it holds no tracer, and otherwise as one traced program.

    Returns:
        The result for the free part alone. The callback is given results for the full start.
    """
    problem, partition, resume = setup
    is_traced = under_jit() or has_tracers((problem, partition.free, partition.fixed, resume))
    with rewrite_errors("the objective's gradient"):
        if is_traced:
            return _run_traced(setup, callback, callback_every, bar)
        return _run_eagerly(setup, callback, callback_every, bar)


def _run_eagerly(
    setup: ProblemSetup,
    function: eager.Callback | None,
    callback_every: int,
    bar: ProgressBar | None,
) -> Result:
    problem, partition, resume = setup
    callback = None
    if function is not None:
        expand = functools.partial(expand_result, partition)
        callback = eager.ScheduledCallback(function=function, every=callback_every, expand=expand)

    solve = _choose_eager_driver(problem)
    with close_on_exit(bar):
        return solve(problem, partition.free, resume, callback, bar)


def _choose_eager_driver(problem: traced.Problem) -> Callable[..., Result]:
    if problem.may_switch_method:
        return method_switch.solve_with_switch

    # `preconditioner="hessian"` makes this request, and so does the default on a large problem.
    is_nonlinear_cg = isinstance(problem.solver, NonlinearCG)
    if is_nonlinear_cg and Request.REFACTOR in problem.solver.possible_requests:
        return method_switch.solve_with_hessian
    return eager.solve


def _run_traced(
    setup: ProblemSetup,
    callback: eager.Callback | None,
    callback_every: int,
    bar: ProgressBar | None,
) -> Result:
    problem, partition, resume = setup
    if callback is not None:
        observer = TracedCallback(callback, callback_every, partition)
        problem = dataclasses.replace(problem, observer=observer)
    solve = traced.solve if bar is None else TracedProgress(bar)

    # A program that calls this callback or this bar can serve no later solve, so it is not cached.
    is_watched = callback is not None or bar is not None
    jitted_solve = uncached_jit(solve) if is_watched else cached_jit(solve, structure=problem)

    # JAX does not differentiate the iterations. The derivatives of the solution come from the
    # implicit function theorem instead.
    result = jitted_solve(*lax.stop_gradient((problem, partition.free, resume)))
    return attach_derivatives(problem, result)
