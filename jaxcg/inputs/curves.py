"""What `curve_fit` is given: the data, their errors, the start and the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcg.inputs.arguments import is_table
from jaxcg.inputs.hooks import signature_of
from jaxcg.jax_support.closure_conversion import has_tracers
from jaxcg.numerics.scalars import where


class Curve(NamedTuple):
    """The data of a fit.

    Attributes:
        sigma: The error of each y, or the lower Cholesky factor of their covariance, or `None`.
        used: Which rows count, if any are traced and so cannot be dropped.
    """

    x: Any
    y: Any
    sigma: Any
    used: Array | None

    def residuals(self, predicted: Any) -> Array:
        predicted, shape = jnp.asarray(predicted), np.shape(self.y)
        if predicted.shape != shape and 1 not in (predicted.size, np.size(self.y)):
            raise ValueError(
                f"The model returns shape {predicted.shape}, but ydata has shape {shape}. Give "
                "xdata and ydata the same length, with several covariates as the rows of xdata."
            )
        misses = predicted - self.y
        misses = misses if self.used is None else where(self.used, misses, 0)
        if self.sigma is None:
            return misses
        if _is_matrix(self.sigma, self.y):
            return solve_triangular(jnp.asarray(self.sigma, misses.real.dtype), misses, lower=True)
        return misses / self.sigma


def as_curve(x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: Any) -> Curve:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")
    x, y, used = _as_covariates(x), _as_floats(y), None
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None:
        sigma = _as_floats(sigma)
        if not (sigma.size == 1 or sigma.shape == y.shape or _is_matrix(sigma, y)):
            raise ValueError(
                f"`sigma` has incorrect shape {sigma.shape}. For ydata of shape {y.shape}, give "
                "one error, one for each value, or their covariance matrix."
            )
        sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    if nan_policy == "omit" and not check_finite:
        x, y, sigma, used = _without_nan(x, y, sigma)
    if check_finite is not False or nan_policy == "raise":
        for name, data in ("xdata", x), ("ydata", y):
            if _is_array(data) and not has_tracers(data) and not np.isfinite(data).all():
                raise ValueError(
                    f"{name} must not contain infs or NaNs. Remove those rows, or for NaN pass "
                    'nan_policy="omit".'
                )
    return Curve(x, y, None if sigma is None else _as_errors(sigma, y), used)


def as_start(model: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Any, tuple[Any, Any] | None]:
    """The start, and the two sides of the bounds if any is closed. The defaults are SciPy's."""
    size = _parameter_count(model) if p0 is None else _as_floats(p0).size
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError("bounds must be (lower, upper), or a scipy.optimize.Bounds.")
    if any(_as_floats(side).size not in (1, size) for side in sides):
        raise ValueError(f"Each side of bounds must be one number, or one for each of {size}.")
    xp: Any = jnp if has_tracers(sides) else np
    lower, upper = (xp.broadcast_to(_as_floats(side).ravel(), size) for side in sides)
    if p0 is None:
        low, high = (xp.where(xp.isfinite(side), side, 0) for side in (lower, upper))
        kinds = [xp.isfinite(lower) & xp.isfinite(upper), xp.isfinite(lower), xp.isfinite(upper)]
        p0 = xp.select(kinds, [(low + high) / 2, low + 1, high - 1], 1.0)
    p0 = _as_floats(p0).ravel()
    if not has_tracers((p0, sides)):
        # A start that is on a bound may have been rounded across it.
        start, low, high = (np.asarray(a, p0.dtype) for a in (p0, lower, upper))
        if np.all(low <= high) and np.any((start < low) | (start > high)):
            raise ValueError(f"p0 is {start}, which lies outside bounds. Start within them.")
    is_open = xp is np and np.all((lower == -np.inf) & (upper == np.inf))
    return p0, None if is_open else (lower, upper)


def parameter_names(model: Callable[..., Any]) -> list[str]:
    signature = signature_of(model)
    parameters = [] if signature is None else list(signature.parameters.values())[1:]
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _parameter_count(model: Callable[..., Any]) -> int:
    if not (names := parameter_names(model)):
        raise ValueError("Unable to determine number of fit parameters. Pass p0.")
    return len(names)


def _without_nan(x: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any, Array | None]:
    xp: Any = jnp if has_tracers((x, y)) else np
    if not _is_array(x) or y.ndim != 1 or x.shape[-1:] != y.shape:
        raise ValueError(
            'nan_policy="omit" needs a vector ydata, and an array xdata whose last axis has the '
            "same length."
        )
    used = ~(xp.isnan(y) | xp.isnan(x).reshape(-1, len(y)).any(0))
    is_matrix, is_vector = sigma is not None and sigma.ndim == 2, np.ndim(sigma) == 1
    if xp is np:
        sigma = sigma[np.ix_(used, used)] if is_matrix else sigma[used] if is_vector else sigma
        return x[..., used], y[used], sigma, None
    if is_matrix:
        sigma = where(used[:, None] & used[None], sigma, jnp.eye(len(y), dtype=sigma.dtype))
    sigma = where(used, sigma, 1) if is_vector else sigma
    # A row that is left out takes the x of one that is not, where the model is finite.
    x = jnp.where(used, x, jnp.asarray(x)[..., jnp.argmax(used), None])
    return x, where(used, y, 0), sigma, used


def _as_errors(sigma: Any, y: Any) -> Any:
    if has_tracers(sigma):
        return jnp.linalg.cholesky(sigma) if _is_matrix(sigma, y) else sigma
    if _is_matrix(sigma, y):
        try:
            return np.linalg.cholesky(np.asarray(sigma, float))
        except np.linalg.LinAlgError as error:
            raise ValueError("`sigma` must be positive definite.") from error
    if not np.all(np.abs(np.asarray(sigma)) > 0):
        raise ValueError("sigma must not hold zero or NaN. Give each value an error above zero.")
    return sigma


def _is_matrix(sigma: Any, y: Any) -> bool:
    return np.ndim(y) == 1 and len(y) > 1 and np.shape(sigma) == (len(y), len(y))


def _as_covariates(x: Any) -> Any:
    """As in SciPy, a sequence becomes an array, and anything else is the model's own affair."""
    if isinstance(x, list | tuple) and len({np.shape(part) for part in x}) > 1:
        return type(x)(map(_as_floats, x))
    is_column = is_table(x) and x.ndim == 1
    return _as_floats(x) if isinstance(x, list | tuple | range | np.ndarray) or is_column else x


def _as_floats(values: Any) -> Any:
    array = (
        jnp.asarray(values)
        if has_tracers(values) or isinstance(values, Array)
        else np.asarray(values)
    )
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return array.astype(jnp.result_type(float) if isinstance(array, Array) else float)


def _is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray | jax.Array)
