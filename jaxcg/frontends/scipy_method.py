"""`scipy_method`: jaxcg behind `scipy.optimize.minimize`."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.display.extras import require
from jaxcg.frontends import host
from jaxcg.frontends.inputs.bounds import as_geometry, from_pairs
from jaxcg.frontends.inputs.problems import as_limits
from jaxcg.frontends.minimize import minimize
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.space import Space
from jaxcg.solver import auto
from jaxcg.solver.config import configure
from jaxcg.solver.method import Method, named, tolerance
from jaxcg.solver.result import Result
from jaxcg.termination.status import Status

# The codes of SciPy's CG. It has 2 for every other failure.
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.NON_FINITE: 3,
    Status.STOPPED: 99,
}
# Differences cannot reach the limit of rounding, so they get SciPy's default.
_DIFFERENCES_TOL = 1e-5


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
    **unknown: Any,
) -> Any:
    """A `method=` for `scipy.optimize.minimize`. It works in the precision of `x0`.

    With `jac`, both functions are called from Python on NumPy arrays. Without it, an objective
    that JAX can trace is differentiated and compiled, and any other gets central differences.
    The options are those of SciPy's CG, and `method`, which is as for `jaxcg.minimize`.

    Examples:
        >>> import jaxcg, scipy.optimize as so
        >>> result = so.minimize(so.rosen, [-1.2, 1], jac=so.rosen_der, method=jaxcg.scipy_method)
        >>> result.success, result.x.round(8).tolist()
        (True, [1.0, 1.0])

    Returns:
        A `scipy.optimize.OptimizeResult`, with the status codes of SciPy's CG.
    """
    optimize = require("scipy.optimize", "scipy")
    if constraints:
        raise ValueError("jaxcg takes bounds, but no other constraints. Try method='SLSQP'.")
    if unused := [name for name, option in unknown.items() if option is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unused)}", optimize.OptimizeWarning, 3)
    x0 = np.ravel(x0)
    x0 = x0 if x0.dtype == np.float32 else x0.astype(np.float64, casting="same_kind")
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = optimize.Bounds(*_sides(bounds))
    tol = tolerance(named(method), tol if gtol is None else gtol)
    maxiter = 10_000 if maxiter is None else maxiter
    iterates, interrupted = [x0], []

    def watch(result: Result) -> bool:
        iterates.extend([np.array(result.x)] * return_all)
        try:
            if callback is not None:
                _call_back(callback, result, optimize.OptimizeResult)
        except StopIteration:
            interrupted.append(True)
        return bool(interrupted)

    watcher, extra_evaluations = watch if callback or return_all else None, 0
    with jax.enable_x64(x0.dtype == np.float64 or jax.enable_x64.value):
        method = _with_settings(method, x0, {"c1": c1, "c2": c2, "norm": norm})
        if jac is None and _is_differentiable(fun, x0, args):
            options = {"tol": tol, "maxiter": maxiter, "bounds": bounds, "callback": watcher}
            result = minimize(fun, x0, args, method=method, **options)
        else:
            value = _on_host(fun, args, x0.dtype, (), "The objective")
            box = bounds or optimize.Bounds()
            differences = host.Differences(value, box.lb, box.ub, eps, finite_diff_rel_step)
            gradient = _on_host(jac, args, x0.dtype, x0.shape, "jac") if jac else differences
            tol = _DIFFERENCES_TOL if tol is None and jac is None else tol
            result = _solve_on_host(method, x0, bounds, tol, maxiter, value, gradient, watcher)
            extra_evaluations = differences.evaluations
        result = jax.device_get(dataclasses.replace(result, state=None))
    if interrupted:
        result = dataclasses.replace(result, status=np.int32(Status.STOPPED), success=False)
    if disp:
        print(result)
    return optimize.OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.jac),
        nit=int(result.nit),
        nfev=int(result.nfev) + extra_evaluations,
        njev=int(result.njev),
        status=_CODES.get(Status(int(result.status)), 2),
        success=bool(result.success),
        message=result.message,
        **({"allvecs": iterates} if return_all else {}),
    )


def _sides(pairs: Any) -> tuple[list[float], list[float]]:
    try:
        lower, upper = from_pairs(pairs)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a Bounds, or one (low, high) for each variable."
        ) from error
    return (
        [-math.inf if low is None else low for low in lower],
        [math.inf if high is None else high for high in upper],
    )


def _call_back(callback: Callable[..., Any], result: Result, optimize_result: Any) -> None:
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=optimize_result(x=np.array(result.x), fun=float(result.fun)))
    else:
        callback(np.array(result.x))


def _with_settings(method: str | Method, x0: np.ndarray, settings: dict[str, Any]) -> str | Method:
    given = {name: value for name, value in settings.items() if value is not None}
    return dataclasses.replace(_resolved(method, x0), **given) if given else method


def _resolved(method: str | Method, x0: np.ndarray) -> Method:
    return named(method) or auto.with_memory(auto.memory_for(Layout.of(x0, False), True))


def _is_differentiable(fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: jax.numpy.sum(fun(x, *args))), x0)
    except Exception:
        # Plain Python fails on a tracer in any number of ways. A real fault shows again later.
        return False
    return True


def _on_host(
    function: Callable[..., Any], args: tuple[Any, ...], dtype: Any, shape: Any, name: str
) -> host.Function:
    def call(x: np.ndarray) -> np.ndarray:
        output = np.array(function(x, *args), dtype)
        if output.size != math.prod(shape):
            wanted = f"shape {shape}" if shape else "a scalar"
            raise ValueError(f"{name} must return {wanted}, but returned shape {output.shape}.")
        return output.reshape(shape)

    return call


def _solve_on_host(
    method: str | Method, x0: np.ndarray, bounds: Any, tol: Any, maxiter: int, *functions: Any
) -> Result:
    geometry = as_geometry(bounds, x0, Space(Layout.of(x0, False), x0.dtype))
    solver = configure(_resolved(method, x0), geometry, as_limits(tol, maxiter, None))
    return host.solve(jax.device_put(solver), x0, *functions)
