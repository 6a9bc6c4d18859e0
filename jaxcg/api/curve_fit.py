"""`curve_fit`: SciPy's call of that name, which also works under `jit`, `vmap` and `grad`.

A fit reads the data into a `Curve`, minimises the sum of squares of its whitened residuals r, and
inverts JᵀJ at the solution. Unless `absolute_sigma`, that inverse is multiplied by the variance of
a residual, ‖r‖² / (m - p) for m values and p parameters that the bounds leave free. With a robust
loss, twice the cost takes the place of ‖r‖².

The solver works in the units of a `Scaling`, which differ from the user's only if the data or the
start are so large or so small that their squares could leave the range of the dtype.

The defaults, the outputs and the first words of several errors are SciPy's. A traced value cannot
raise an error or a warning, so a check is skipped if its data are traced. `xp` is `numpy` for
concrete data, and `jax.numpy` for traced data.

`cached_jit` is `jax.jit` through jaxcg's compile cache.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.api.covariance import Uncertainty, invert_curvature
from jaxcg.api.minimize import run_solver
from jaxcg.convergence.monitor import UNLIMITED
from jaxcg.convergence.status import Status
from jaxcg.extras import import_extra
from jaxcg.geometry.base import AbstractGeometry, Euclidean
from jaxcg.geometry.box import Box
from jaxcg.inputs.bounds import read_curve_fit_bounds
from jaxcg.inputs.build import ProblemSetup, build_problem, run_with_forward_fallback
from jaxcg.inputs.curves import (
    Curve,
    Scaling,
    choose_scaling,
    forms_of_covariates,
    name_nonfinite_data,
    read_curve,
)
from jaxcg.inputs.models import as_inexact
from jaxcg.inputs.options import Call, Options
from jaxcg.inputs.user_functions import is_tracer_error, signature_of
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.linalg.backend import matrix_diagonal
from jaxcg.objectives.least_squares import LeastSquares
from jaxcg.result import Result
from jaxcg.sensitivity.inverse_hessian import Inverse
from jaxcg.vectors.scalars import as_int32, select, where

_MAXITER = 10_000  # The default of `minimize`. It applies only if there is no `maxfev`.

# A parameter may be on a plateau if its standard error is this many times its size. It is on one if
# the residuals depart from a straight line, over that error, by this fraction of their change. The
# departure is 1/2 for a parabola from its vertex, and 1 for a function that has levelled off.
_PLATEAU_ERROR_RATIO = 100
_PLATEAU_DEPARTURE = 1 / 4

# These keywords configure SciPy's own solvers, their finite differences or their printing.
_IGNORED_KEYWORDS = (
    *("x_scale", "ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "col_deriv", "diff_step"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose", "workers"),
)

# What a model raises if it gets floats for integers, or a pandas `Series` for an array.
_WRONG_FORM_ERRORS = (AssertionError, AttributeError, LookupError, TypeError, ValueError)

# The values of `ier`, which are MINPACK's.
_IER_FAILED = 0
_IER_CONVERGED = 1
_IER_REACHED_MAXFEV = 5

_NO_DEGREES_OF_FREEDOM_MESSAGE = (
    "Covariance of the parameters could not be estimated: there are no more values than "
    "parameters, so the noise is unknown. Give more data, or pass sigma and absolute_sigma=True."
)
_PLATEAU_ADVICE = (
    "The cause may also be a plateau, where the model hardly depends on some parameter. If the "
    "curve is far from the data, start from a better p0."
)
_PLATEAU_MESSAGE = (
    "The fit ended on a plateau, where the model hardly depends on {names}. The standard errors "
    "are huge or infinite, and the fit may be far from the best one. Compare the curve with the "
    "data, and start from a better p0 or add bounds."
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-math.inf, math.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    maxfev: Any = None,
    max_nfev: Any = None,
    **unneeded: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata` by least squares, as `scipy.optimize.curve_fit` does.

    It works under `jit`, `vmap` and `grad`. Called eagerly, a fit that fails raises a
    `RuntimeError`. When traced, it gives its best point and a covariance of NaN.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = [0, 1, 2, 3], [8.1, 3.9, 2.1, 0.9]
        >>> fit, covariance = jaxcg.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y)
        >>> print(f"k = {fit[1]:.2f} ± {covariance[1, 1] ** 0.5:.2f}")
        k = 0.71 ± 0.02

    Args:
        f: The model, written in JAX.
        xdata: What `f` takes first. For k covariates and m values, its shape is `(k, m)`.
        ydata: The values to fit. An observation is left out if it is masked here, in `xdata` or in
            `sigma`.
        p0: The start. `None` is 1 for each parameter that `f` names, or a point within `bounds`.
        sigma: The standard deviation of each value, or their covariance matrix.
        absolute_sigma: Whether `sigma` is in the data's own units. Otherwise the covariance is
            scaled to the scatter of the residuals.
        check_finite: Whether NaN or infinity in the data is an error. By default it is, unless
            there is a `nan_policy`.
        bounds: `(lower, upper)`, each one number or one for each parameter, or SciPy's `Bounds`.
            `None` leaves a side open, and equal bounds fix a parameter.
        method: Accepted for compatibility with SciPy, and ignored.
        jac: Ignored, since JAX gives the Jacobian.
        full_output: Whether to return `infodict`, `mesg` and `ier` too.
        nan_policy: `"omit"` leaves out the observations that hold NaN, and `"raise"` refuses them.
        loss: A robust loss, as for `LeastSquares`.
        f_scale: The size of residual at which that loss departs from the square.
        maxfev: The maximum number of evaluations. The model and its Jacobian together count once.
        max_nfev: Another name for `maxfev`.
        **unneeded: SciPy's settings for its own solvers, such as `x_scale` and `ftol`. They are not
            used: the fit scales itself, and goes on to the limit of rounding.

    Returns:
        The parameters and their covariance, which is NaN for any that the data do not determine.
            With `full_output`, also a dictionary of `fvec`, `nfev` and `status`; the message, which
            is `None` when traced; and 1 for a success, 5 if `maxfev` was reached, or else 0.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(xdata, *parameters), not {type(f).__name__}.")
    if unknown := sorted(set(unneeded) - set(_IGNORED_KEYWORDS)):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown[0]!r}.")

    curve = read_curve(xdata, ydata, sigma, check_finite, nan_policy)
    start, box = _read_start_and_bounds(f, p0, bounds)
    scaling = choose_scaling(curve, start)
    objective = LeastSquares(functools.partial(_model_residuals, f), loss, f_scale)
    setup = _build_fit(objective, curve, scaling, start, box, _read_maxfev(maxfev, max_nfev))

    result = run_solver(setup, callback=None, bar=None)
    is_traced = has_tracers(result.status)
    if not is_traced and int(result.status) != Status.CONVERGED:
        raise RuntimeError(f"Optimal parameters not found: {_fit_message(result, curve, scaling)}")

    is_fixed = _find_fixed_parameters(box)
    summarize = functools.partial(_summarize, setup, result.status, curve.is_used, is_fixed)
    summary = summarize(result.x)

    # `noise` is the standard deviation of a residual, in the solver's units.
    noise = _divide(1.0, scaling.residuals) if absolute_sigma else summary.noise
    has_noise = absolute_sigma or summary.has_spare_values
    per_unit_noise = invert_curvature(_move_and_drop_bounds(setup, result.x, is_fixed))
    uncertainty = per_unit_noise.scale_errors(_multiply(noise, scaling.parameters))

    can_warn = not has_tracers((uncertainty.inverse, result.x, result.status))
    if can_warn:
        name_parameter = functools.partial(_name_parameter, f)
        uncertainty.warn_of_nan(_warning_category, name_parameter, _PLATEAU_ADVICE)
        if not has_noise:
            warnings.warn(_NO_DEGREES_OF_FREEDOM_MESSAGE, _warning_category(), stacklevel=2)
        elif plateau := _find_plateau(summarize, result.x, per_unit_noise, noise, scaling):
            names = ", ".join(name_parameter(None, np.array([index])) for index in plateau)
            warnings.warn(_PLATEAU_MESSAGE.format(names=names), _warning_category(), stacklevel=2)
        else:
            uncertainty.warn_of_range(_warning_category, name_parameter)

    parameters = _multiply(result.x, scaling.parameters)
    covariance = uncertainty.covariance()
    if not can_warn:
        mark_unknown_entries = cached_jit(_mark_unknown_entries, structure=())
        covariance = mark_unknown_entries(
            covariance, uncertainty.inverse, has_noise, result.success
        )
    elif not has_noise:
        covariance = jnp.full_like(covariance, jnp.inf)
    if not full_output:
        return parameters, covariance

    residuals = _multiply(summary.residuals, scaling.residuals)
    infodict = {"fvec": residuals, "nfev": result.nfev, "status": result.status}
    message = None if is_traced else _fit_message(result, curve, scaling)
    return parameters, covariance, infodict, message, summary.ier


class _FitSummary(NamedTuple):
    """What `curve_fit` reports of a solution, besides x and the inverse of JᵀJ.

    Attributes:
        has_spare_values: Whether m > p.
        noise: The square root of twice the cost over m - p, or 1 if m ≤ p.
        residuals: The whitened residuals r. Like `noise`, they are in the solver's units.
        ier: SciPy's code for the status.
    """

    has_spare_values: Array
    noise: Array
    residuals: Array
    ier: Array


class _TooFewDataError(TypeError, ValueError):
    """There are more parameters than data. That is a `ValueError`, but SciPy raises `TypeError`."""


def _read_start_and_bounds(
    model: Callable[..., Any], p0: Any, bounds: Any
) -> tuple[Any, tuple[Any, Any] | None]:
    """Returns the start, and `(lower, upper)` unless every bound is known to be infinite."""
    size = _count_parameters(model) if p0 is None else as_inexact(p0).size
    lower, upper = read_curve_fit_bounds((-np.inf, np.inf) if bounds is None else bounds, size)
    p0 = as_inexact(_default_start(lower, upper) if p0 is None else p0).ravel()

    if not has_tracers((p0, lower, upper)):
        _check_start_within_bounds(p0, lower, upper)

    is_unbounded = isinstance(lower, np.ndarray) and np.all((lower == -np.inf) & (upper == np.inf))
    return p0, None if is_unbounded else (lower, upper)


def _check_start_within_bounds(p0: Any, lower: Any, upper: Any) -> None:
    # A start that is on a bound may have been rounded across it, so compare in the start's dtype.
    start = np.asarray(p0)
    lower = np.asarray(lower, p0.dtype)
    upper = np.asarray(upper, p0.dtype)

    # Bounds in the wrong order get an error of their own when the problem is built.
    are_ordered = np.all(lower <= upper)
    if are_ordered and np.any((start < lower) | (start > upper)):
        raise ValueError(f"p0 is {start}, which lies outside bounds. Start within them.")


def _default_start(lower: Any, upper: Any) -> Any:
    """Returns SciPy's start: midway between two bounds, 1 inside a single bound, and else 1."""
    xp: Any = np if isinstance(lower, np.ndarray) else jnp
    has_lower = xp.isfinite(lower)
    has_upper = xp.isfinite(upper)
    low = xp.where(has_lower, lower, 0)
    high = xp.where(has_upper, upper, 0)
    cases = [has_lower & has_upper, has_lower, has_upper]
    return xp.select(cases, [(low + high) / 2, low + 1, high - 1], 1.0)


def _read_maxfev(maxfev: Any, max_nfev: Any) -> Any:
    """Returns the limit on evaluations, under either of SciPy's names for it, or `None`."""
    limit = max_nfev if maxfev is None else maxfev
    if has_tracers(limit):
        return limit
    # In SciPy, zero asks for the default.
    return limit or None


def _parameter_names(model: Callable[..., Any]) -> list[str]:
    """Returns the names of the model's positional parameters after the first, which is xdata."""
    signature = signature_of(model)
    if signature is None:
        return []
    return [
        parameter.name
        for parameter in list(signature.parameters.values())[1:]
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]


def _count_parameters(model: Callable[..., Any]) -> int:
    names = _parameter_names(model)
    if not names:
        raise ValueError(
            "Unable to determine number of fit parameters. Pass p0, or name each parameter in the "
            "signature of f."
        )
    return len(names)


def _name_parameter(model: Callable[..., Any], path: Any, index: np.ndarray) -> str:
    """Returns what a warning calls entry `index` of the solution.

    `path` says which leaf of a pytree holds the entry. It is unused, as the solution is one array.
    """
    names = _parameter_names(model)
    position = index[0]
    return names[position] if position < len(names) else f"parameter {position}"


def _multiply(values: Any, unit: Any) -> Any:
    """Converts from the solver's units to the user's. A unit of `None` stands for 1."""
    return values if unit is None else values * unit


def _divide(values: Any, unit: Any) -> Any:
    """Converts from the user's units to the solver's. A unit of `None` stands for 1."""
    return values if unit is None else values * (1 / unit)


def _scale_box(box: tuple[Any, Any], unit: Any) -> tuple[Any, ...]:
    """Converts the bounds to the solver's units, with no float64 in a traced float32 fit."""
    if isinstance(unit, Array):
        box = (jnp.asarray(box[0], unit.dtype), jnp.asarray(box[1], unit.dtype))
    return tuple(_divide(side, unit) for side in box)


def _model_residuals(
    model: Callable[..., Any], parameters: Array, curve: Curve, scaling: Scaling
) -> Array:
    """Returns the whitened residuals. Both they and the parameters are in the solver's units."""
    predicted = model(curve.x, *_multiply(parameters, scaling.parameters))
    residuals = _divide(curve.residuals(predicted), scaling.residuals)
    num_real_residuals = 2 * residuals.size if jnp.iscomplexobj(residuals) else residuals.size
    if num_real_residuals < len(parameters):
        raise _TooFewDataError(
            f"The number of func parameters={len(parameters)} must not exceed the number of data "
            f"points={residuals.size}. Give more data, or fix some parameters in the model."
        )
    return residuals


def _build_fit(
    objective: LeastSquares,
    curve: Curve,
    scaling: Scaling,
    start: Any,
    box: tuple[Any, Any] | None,
    maxfev: Any,
) -> ProblemSetup:
    """Builds the problem in the solver's units, with the first form of x that the model accepts."""
    if objective.loss != "linear":
        f_scale = _divide(objective.f_scale, scaling.residuals)
        objective = dataclasses.replace(objective, f_scale=f_scale)

    options = Options(
        bounds=None if box is None else _scale_box(box, scaling.parameters),
        maxiter=_MAXITER if maxfev is None else UNLIMITED,
        maxfev=maxfev,
    )
    build = functools.partial(_build_differentiable, start=_divide(start, scaling.parameters))

    errors = []
    for x in forms_of_covariates(curve.x):
        call = Call(fun=objective, args=(curve._replace(x=x), scaling), options=options)
        try:
            return run_with_forward_fallback(build, call)
        except _WRONG_FORM_ERRORS as error:
            errors.append(error)
    raise errors[0]


def _build_differentiable(call: Call, start: Any) -> ProblemSetup:
    """Builds the problem, and checks that JAX can differentiate the model."""
    try:
        setup = build_problem(call, start, name="p0")
    except TypeError as error:
        if not is_tracer_error(error):
            raise
        # The advice that `build_problem` gives is for `minimize`, so replace it.
        raise TypeError(
            "JAX cannot trace the model: it passes a parameter to NumPy, SciPy, math or a Python "
            "`if`. Write it with jax.numpy: jnp.exp for np.exp, and jnp.where for `if`."
        ) from error.__cause__

    # A model with no reverse-mode derivative fails here, so the caller can retry in forward mode.
    jax.eval_shape(setup.problem.objective.value_and_grad, setup.partition.free)
    return setup


def _find_fixed_parameters(box: tuple[Any, Any] | None) -> Any:
    """Returns the mask of the parameters whose bounds are equal, or `None` if there can be none."""
    if box is None:
        return None
    is_fixed = box[0] == box[1]
    return is_fixed if has_tracers(is_fixed) or is_fixed.any() else None


def _move_and_drop_bounds(setup: ProblemSetup, x: Array, is_fixed: Any) -> ProblemSetup:
    """Moves the fit to x, and keeps only the bounds that fix a parameter.

    As in SciPy, the other bounds do not affect the covariance.
    """
    space = setup.problem.solver.space
    geometry: AbstractGeometry = Euclidean(space)
    if is_fixed is not None:
        lower = jnp.where(is_fixed, x, -jnp.inf)
        upper = jnp.where(is_fixed, x, jnp.inf)
        geometry = Box(space, lower=[lower], upper=[upper])

    solver = dataclasses.replace(setup.problem.solver, geometry=geometry)
    problem = dataclasses.replace(setup.problem, solver=solver)
    return ProblemSetup(problem=problem, partition=dataclasses.replace(setup.partition, free=x))


def _summarize(
    setup: ProblemSetup, status: Array, is_used: Array | None, is_fixed: Any, x: Any
) -> _FitSummary:
    """Compiles and runs `_summarize_fit`."""
    objective = setup.problem.objective
    # The tree structure of `structure` is part of the cache's key. A model with few `operations` is
    # compiled with fewer optimisations, since compiling it takes longer than running it.
    jitted = cached_jit(_summarize_fit, structure=objective, operations=setup.problem.operations)
    return jitted(objective, x, status, is_used, is_fixed)


def _summarize_fit(
    objective: Any, x: Array, status: Array, is_used: Array | None, is_fixed: Array | None
) -> _FitSummary:
    residuals, _ = objective.residuals(x)
    cost = residuals.cost()  # Half the sum of squares, or of the robust loss.

    num_values = objective.num_residuals
    if is_used is not None:
        values_per_row = num_values // is_used.size  # A complex value counts as two.
        num_values = values_per_row * jnp.sum(is_used)
    num_free = len(x) if is_fixed is None else jnp.sum(~is_fixed)
    degrees_of_freedom = jnp.asarray(num_values - num_free, cost.dtype)

    hit_limit = (status == Status.MAX_EVALUATIONS.value) | (status == Status.MAX_ITERATIONS.value)
    ier = select(
        (status == Status.CONVERGED.value, _IER_CONVERGED),
        (hit_limit, _IER_REACHED_MAXFEV),
        otherwise=_IER_FAILED,
    )

    has_spare_values = degrees_of_freedom > 0
    variance = 2 * cost / jnp.maximum(degrees_of_freedom, 1)
    # The square root has no derivative at zero, so the inner `where` keeps zeros away from it.
    noise = where(variance == 0, 0, jnp.sqrt(where(variance == 0, 1, variance)))
    return _FitSummary(
        has_spare_values=has_spare_values,
        noise=where(has_spare_values, noise, 1),
        residuals=residuals.blocks[0],  # The model returns one array, so there is one block.
        ier=as_int32(ier),
    )


def _find_plateau(
    summarize: Callable[[Any], _FitSummary],
    solution: Array,
    per_unit_noise: Uncertainty,
    noise: Any,
    scaling: Scaling,
) -> list[int]:
    """Returns the indices of the parameters on which the model has all but ceased to depend.

    Such a parameter has an error that dwarfs its size. So has a well-determined one that is near
    zero, but the residuals are then linear in it over that error, at least on one side.

    Args:
        summarize: Evaluates the residuals at a point.
        solution: The parameters. Everything here is in the solver's units.
        per_unit_noise: The inverse of JᵀJ.
        noise: The standard deviation of a residual.
        scaling: Gives the size of the data.
    """
    x = np.asarray(solution)
    inverse = jax.device_get(per_unit_noise.inverse)
    # Over the errors of an exact fit, the residuals would change only by rounding.
    noise = max(float(noise), float(jnp.finfo(x.dtype).eps) ** 0.5 * float(scaling.data_size))

    def is_linear(step: np.ndarray) -> bool:
        start, middle, end = (
            np.asarray(summarize((x + fraction * step).astype(x.dtype)).residuals)
            for fraction in (0, 0.5, 1)
        )
        departure = np.max(np.abs(start - 2 * middle + end))
        return bool(departure < _PLATEAU_DEPARTURE * np.max(np.abs(end - start)))

    with np.errstate(all="ignore"):
        errors = noise * inverse.scales.astype(float) * np.sqrt(np.diagonal(inverse.matrix))
        has_huge_error = ~inverse.undetermined & (errors / _PLATEAU_ERROR_RATIO > np.abs(x))
        plateau = []
        for index in np.flatnonzero(has_huge_error):
            step = np.where(np.arange(len(x)) == index, errors, 0)
            if not (is_linear(step) or is_linear(-step)):
                plateau.append(int(index))
    return plateau


def _mark_unknown_entries(
    covariance: Array, inverse: Inverse, has_noise: Array, success: Array
) -> Array:
    """Marks what an eager fit would raise or warn of, in the covariance of a traced one.

    A variance that has underflowed gets NaN in place of zero. Every entry is infinite if the noise
    is unknown, as in SciPy, and NaN if the fit failed.
    """
    has_error = (inverse.scales > 0) & (matrix_diagonal(inverse.matrix) > 0)
    is_variance = jnp.eye(len(covariance), dtype=bool)
    covariance = where(is_variance & has_error[None] & (covariance == 0), jnp.nan, covariance)
    return where(success, where(has_noise, covariance, jnp.inf), jnp.nan)


def _fit_message(result: Result, curve: Curve, scaling: Scaling) -> str:
    """Returns the result's message, with the causes and the advice that apply to a curve fit."""
    if int(result.status) == Status.NON_FINITE and (name := name_nonfinite_data(curve)):
        return (
            f"The residuals are not finite, and {name} holds NaN or infinity. Remove those rows, "
            'or for NaN pass nan_policy="omit".'
        )
    if int(result.status) in (Status.MAX_EVALUATIONS, Status.MAX_ITERATIONS):
        return (
            f"Number of calls to function has reached {result.nfev}. Raise maxfev, or start from a "
            "better p0."
        )
    if int(result.status) != Status.CONVERGED and scaling.residuals is not None:
        or_use_float64 = "" if result.x.dtype == np.float64 else ", or use float64"
        return (
            f"{result.message} The data are far from 1 in size, so give a p0 of the right order of "
            f"magnitude{or_use_float64}."
        )
    if int(result.status) in (Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.NO_MINIMUM):
        return f"{result.message} {_PLATEAU_ADVICE}"
    return result.message


@functools.cache
def _warning_category() -> type[Warning]:
    """Returns a subclass of SciPy's `OptimizeWarning` and of the warning that `covariance` gives.

    A filter for either one then applies to it.
    """
    optimize_warning = import_extra("scipy.optimize", "scipy").OptimizeWarning
    return type("CovarianceWarning", (optimize_warning, RuntimeWarning), {"__module__": "jaxcg"})
