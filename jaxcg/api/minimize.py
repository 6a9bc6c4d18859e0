"""`minimize`: one solve from one start."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import lax

from jaxcg.api import watching
from jaxcg.display.progress import Bar, closed_on_exit
from jaxcg.inputs import whole
from jaxcg.inputs.assembler import Options, as_problem
from jaxcg.inputs.bounds import listed
from jaxcg.inputs.frozen import Partition
from jaxcg.inputs.functions import explained
from jaxcg.inputs.scipy_options import with_scipy_options
from jaxcg.jax_support.batching import vary_like, varying_axes
from jaxcg.jax_support.cache import compiled
from jaxcg.jax_support.closure_conversion import has_tracers, is_staging
from jaxcg.sensitivity import implicit
from jaxcg.solve.core.method import Method
from jaxcg.solve.core.result import Result
from jaxcg.solve.drivers import eager, host_loop, while_loop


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
        maxiter: The most iterations in this call.
        maxfev: The most evaluations of `fun` in this call.
        bounds: `(lower, upper)`, each a scalar, `None` or a pytree prefix of `x0`; a
            `scipy.optimize.Bounds`; or SciPy's `(low, high)` for each entry.
        preconditioner: `preconditioner(g, x)`, which applies a symmetric positive definite
            approximation of the inverse Hessian at `x` to `g`; or `"hessian"`, to build one from
            Hessian-vector products.
        stop: A traced function of the `Result` so far. The solve stops when it is true.
        callback: A Python function of the `Result` so far, called after each iteration. It stops
            the solve by returning `True` or raising `StopIteration`.
        history: `True` to record a `History`, or `"iterates"` to include every x.
        progress: Whether to draw a tqdm bar.
        resume: An earlier result to continue from, in place of `x0`.
        frozen: What to hold as it is given: a pytree prefix of `x0` with a boolean for each leaf
            or each entry, or a function `frozen(path, leaf)`. Its gradient is reported as zero.
        ftol: Also succeed once the value has fallen by less than `ftol * abs(value)` over a
            stretch of iterations.
        options: SciPy's `gtol`, `ftol`, `maxiter`, `maxfun`, `maxcor`, `norm`, `c1` and `c2`.
    """
    typed = Options(
        method,
        jac,
        has_aux,
        tol,
        maxiter,
        maxfev,
        listed(bounds, method),
        preconditioner,
        stop,
        history,
        ftol,
        has_callback=callback is not None,
    )
    typed = with_scipy_options(typed, options)
    callback, bar = host_loop.checked(callback), Bar("it") if progress else None
    if resume is not None and not isinstance(resume, Result):
        raise TypeError(f"resume must be a Result, not {type(resume).__name__}.")

    def pose(parts: Partition) -> tuple[Partition, Result | None, while_loop.Problem]:
        earlier = None
        if resume is not None:
            parts = whole.resumed(parts, resume)
            earlier = whole.reduced(parts, resume)
        parts, problem = posed(fun, parts, args, typed, earlier)
        return parts, earlier, problem

    parts, earlier, problem = whole.with_partition(x0, frozen, "x0", False, pose)
    return whole.restored(parts, solved(problem, parts, earlier, callback, bar))


def posed(
    fun: Callable[..., Any], parts: Partition, args: Any, options: Options, resume: Result | None
) -> tuple[Partition, while_loop.Problem]:
    """The problem in the free part of a start, and that start as the solver must be given it."""
    objective, arguments, free_options = whole.on_free_part(parts, fun, args, options)
    problem = as_problem(objective, parts.free, arguments, free_options, resume)
    if varying_axes(problem) - varying_axes(parts.free):
        # Inside `shard_map`, an objective that differs between devices has a minimum on each.
        (value, _), _ = jax.eval_shape(problem.objective.value_and_grad, parts.free)
        x = vary_like(parts.free, value, problem.solver)
        if varying_axes(x) != varying_axes(parts.free):
            return posed(fun, dataclasses.replace(parts, free=x), args, options, resume)
    return parts, problem


def solved(
    problem: while_loop.Problem,
    parts: Partition,
    resume: Result | None,
    callback: host_loop.Callback | None,
    bar: Bar | None,
) -> Result:
    """The result, in terms of the free part."""
    with explained("the objective's gradient"):
        if is_staging() or has_tracers((problem, parts.free, parts.held, resume)):
            return _solve_traced(problem, parts, resume, callback, bar)
        watch = None if callback is None else lambda now: callback(whole.restored(parts, now))
        with closed_on_exit(bar):
            return eager.solve(host_loop.on_device(problem), parts.free, resume, watch, bar)


def _solve_traced(
    problem: while_loop.Problem,
    parts: Partition,
    resume: Result | None,
    callback: host_loop.Callback | None,
    bar: Bar | None,
) -> Result:
    if callback is not None:
        problem = dataclasses.replace(problem, observer=watching.Observer(callback, parts))
    solve = while_loop.solve if bar is None else watching.Reporter(bar)
    result = compiled(solve, problem)(*lax.stop_gradient((problem, parts.free, resume)))
    return implicit.differentiable(problem, result)
