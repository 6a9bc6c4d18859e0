"""Reads the data of `curve_fit` into a `Curve`, and chooses the scale of its residuals.

A *row* of the data is one observation: an entry of y, with its `x[..., i]`, or with row i of a
pandas table. x may be any pytree of such arrays and tables.

The first words of several errors are SciPy's. A traced value cannot raise an error or change a
shape. So a check is skipped if its data are traced, and rows that SciPy would drop are given a zero
residual. `xp` is `numpy` for concrete data, and `jax.numpy` for traced data.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg.inputs.models import as_inexact
from jaxcg.inputs.user_functions import is_table, restore_key_order
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.vectors.scalars import power_of_two, where


class Curve(NamedTuple):
    """The data of a fit.

    Attributes:
        x: The covariates, which the model takes first.
        y: The values to fit.
        sigma: The standard deviation of each y, the lower Cholesky factor L of their covariance, or
            `None`.
        is_used: Which rows count, if traced rows must be left out. Otherwise it is `None`.
    """

    x: Any
    y: Any
    sigma: Any
    is_used: Array | None

    def residuals(self, predicted: Any) -> Array:
        """Returns the whitened residuals: (predicted - y) / sigma, or L⁻¹ (predicted - y)."""
        predicted = jnp.asarray(predicted)
        shape = np.shape(self.y)
        either_is_scalar = predicted.size == 1 or np.size(self.y) == 1
        if predicted.shape != shape and not either_is_scalar:
            raise ValueError(
                f"The model returns shape {predicted.shape}, but ydata has shape {shape}. Give "
                "xdata and ydata the same length, with several covariates as the rows of xdata."
            )

        residuals = predicted - self.y
        if self.is_used is not None:
            residuals = where(self.is_used, residuals, 0)

        if self.sigma is None:
            return residuals
        if _is_covariance_matrix(self.sigma, self.y):
            cholesky_factor = jnp.asarray(self.sigma, residuals.real.dtype)
            return solve_triangular(cholesky_factor, residuals, lower=True)
        return residuals / self.sigma


class Scaling(NamedTuple):
    """The powers of two that keep a fit's squares and curvatures within the range of its dtype.

    The solver sees the residuals and the parameters divided by them, which is exact.

    Attributes:
        residuals: The unit of the whitened residuals, or `None` if it is known to be 1.
        parameters: The unit of each parameter, or `None` if all are known to be 1.
        data_size: The largest |y / sigma|, in the unit of the residuals.
    """

    residuals: Any
    parameters: Any
    data_size: Any


def read_curve(x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: Any) -> Curve:
    """Checks the data, leaves out the rows that are masked or omitted, and factors `sigma`."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")

    # A masked entry passes the checks as a 1, whatever it holds, and is then omitted as a NaN.
    has_masks = any(map(_has_masked_entry, jax.tree.leaves((x, y, sigma))))
    curve = _as_curve(*_fill_masked((x, y, sigma), 1)) if has_masks else _as_curve(x, y, sigma)

    # As in SciPy, a `nan_policy` turns off the check for infinities unless that is asked for.
    refuses_infinity = nan_policy is None if check_finite is None else check_finite
    if refuses_infinity or nan_policy == "raise":
        _check_finite(curve.x, "xdata", refuses_infinity)
        _check_finite(curve.y, "ydata", refuses_infinity)

    if has_masks:
        curve = _as_curve(*_fill_masked((x, y, sigma), np.nan))
    if has_masks or nan_policy == "omit":
        curve = _omit_nan_rows(curve, checks_sigma=_has_masked_entry(sigma))
    if curve.y.size == 0:
        raise ValueError("`ydata` must not be empty! Every row is masked or holds a NaN.")

    if curve.sigma is None:
        return curve
    return curve._replace(sigma=_factor_sigma(curve.sigma, curve.y))


def forms_of_covariates(x: Any) -> list[Any]:
    """Returns the forms in which to offer x to the model, until it accepts one.

    Integers are first offered as floats, since JAX's 32-bit integers overflow silently. A model
    that indexes with them needs them as they are. A pandas `Series` is offered as one, as SciPy
    does, and then as an array.
    """
    has_integers = any(map(_holds_integers, jax.tree.leaves(x)))
    forms = [_map_leaves(_integers_to_floats, x), x] if has_integers else [x]
    return [*forms, as_inexact(x)] if _is_series(x) else forms


def name_nonfinite_data(curve: Curve) -> str | None:
    """Returns the name of the argument that holds a NaN or an infinity, if one does."""
    for name, data in (("xdata", curve.x), ("ydata", curve.y)):
        if not all(np.isfinite(_numbers_in(leaf)).all() for leaf in jax.tree.leaves(data)):
            return name
    return None


def choose_scaling(curve: Curve, start: Any) -> Scaling:
    """Returns the least scaling that brings the data and the start to a moderate size.

    Ordinary fits are thus left as they are. Data of 1e-21 are raised only to about 1e-6 in float32,
    so that the squares are in range even for a start at which the model is 1.
    """
    # This is 2²⁰ in float32. The sum of squares, its rounding error and a curvature, which is a
    # ratio of two squares, are then all in range.
    max_exponent = jnp.finfo(_working_dtype(start)).maxexp
    limit = 2.0 ** (max_exponent * 5 // 32)

    dtype = jnp.promote_types(_working_dtype(curve.y), _working_dtype(start))
    is_traced = has_tracers((curve.y, curve.sigma))
    xp: Any = jnp if is_traced else np
    magnitudes = _magnitudes(curve.y, dtype, xp)
    largest = xp.max(magnitudes)
    if not is_traced:
        _check_range(float(largest), dtype)

    data_size = largest
    if curve.sigma is not None:
        sigma = _magnitudes(curve.sigma, dtype, xp)
        deviations = xp.diagonal(sigma) if _is_covariance_matrix(sigma, curve.y) else sigma
        data_size = xp.max(magnitudes / deviations)

    # If y is extreme, so is 1 / sigma, which is the derivative with respect to an offset. The
    # whitened data are then brought to the size that y alone would get.
    y_power = _round_to_power_of_two(largest)
    data_power = _round_to_power_of_two(data_size)
    is_extreme = (y_power > limit) | (y_power < 1 / limit)
    target = xp.minimum(xp.maximum(xp.where(is_extreme, y_power, data_power), 1 / limit), limit)
    residual_unit = data_power / target
    data_size = data_size / residual_unit
    if not is_traced:
        residual_unit = None if residual_unit == 1 else float(residual_unit)

    return Scaling(
        residuals=residual_unit,
        parameters=_choose_parameter_units(start, limit),
        data_size=data_size,
    )


def _working_dtype(values: Any) -> Any:
    """Returns the real dtype in which a solve squares these values."""
    dtype = jax.dtypes.canonicalize_dtype(jnp.finfo(values.dtype).dtype)
    return jnp.promote_types(dtype, jnp.float32)


def _choose_parameter_units(start: Any, limit: float) -> Any:
    is_traced = has_tracers(start)
    xp: Any = jnp if is_traced else np
    powers = _round_to_power_of_two(_magnitudes(start, jnp.float32, xp))
    nearest_ordinary = xp.minimum(xp.maximum(powers, 1 / limit), limit)
    units = (powers / nearest_ordinary).astype(jnp.finfo(start.dtype).dtype)
    return units if is_traced or np.any(units != 1) else None


def _magnitudes(values: Any, min_dtype: Any, xp: Any) -> Any:
    """Returns |values| as constants, in NumPy's float64 or in at least `min_dtype`."""
    if xp is np:
        return np.abs(np.asarray(values)).astype(float)
    magnitudes = jnp.abs(lax.stop_gradient(jnp.asarray(values)))
    return magnitudes.astype(jnp.promote_types(magnitudes.dtype, min_dtype))


def _round_to_power_of_two(size: Any) -> Any:
    """Rounds down to a power of two. Zero, infinity and NaN show no size, and give 1."""
    is_informative = (size > 0) & (size < np.inf)
    if isinstance(size, Array):
        return where(is_informative, power_of_two(size), 1)
    return np.where(is_informative, np.ldexp(0.5, np.frexp(size)[1]), 1)


def _check_range(largest: float, dtype: Any) -> None:
    """Refuses data that overflow the dtype, or whose residuals would be flushed to zero."""
    limits = jnp.finfo(dtype)
    overflows = float(limits.max) < largest < np.inf
    underflows = 0 < largest < float(limits.tiny / limits.eps**0.5)
    if overflows or underflows:
        or_use_float64 = "" if dtype == np.float64 else ", or use float64"
        raise ValueError(
            f"The largest entry of ydata is {largest:.3g}, which is beyond the range of a fit in "
            f"{dtype}. Choose units that bring it nearer to 1{or_use_float64}."
        )


def _as_curve(x: Any, y: Any, sigma: Any) -> Curve:
    y = as_inexact(y)
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    return Curve(x=_as_covariates(x), y=y, sigma=_read_sigma(sigma, y), is_used=None)


def _as_covariates(x: Any) -> Any:
    """Converts a sequence to an array, as SciPy does, and leaves anything else as it is."""
    is_ragged = isinstance(x, list | tuple) and len({np.shape(part) for part in x}) > 1
    if is_ragged:
        return type(x)(map(as_inexact, x))
    return as_inexact(x) if isinstance(x, list | tuple | range | np.ndarray) else x


def _read_sigma(sigma: Any, y: Any) -> Any:
    """Returns `sigma` as a scalar, an array like y, a covariance matrix or `None`."""
    if sigma is None:
        return None

    sigma = as_inexact(sigma)
    if sigma.size == 1:
        return sigma.reshape(())
    if sigma.shape != y.shape and not _is_covariance_matrix(sigma, y):
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}. For ydata of shape {y.shape}, give one "
            "standard deviation, one for each value, or the covariance matrix of the values."
        )
    return sigma


def _has_masked_entry(leaf: Any) -> bool:
    return isinstance(leaf, np.ma.MaskedArray) and bool(np.ma.is_masked(leaf))


def _fill_masked(tree: Any, value: float) -> Any:
    def fill(leaf: Any) -> Any:
        return np.where(leaf.mask, value, as_inexact(leaf)) if _has_masked_entry(leaf) else leaf

    return _map_leaves(fill, tree)


def _holds_integers(leaf: Any) -> bool:
    if is_table(leaf):
        dtypes = [leaf.dtype] if leaf.ndim == 1 else leaf.dtypes
        return any(dtype.kind in "iu" for dtype in dtypes)
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def _integers_to_floats(leaf: Any) -> Any:
    """Converts an array or a table's integers, to NumPy's float64 unless they are traced."""
    if not _holds_integers(leaf):
        return leaf
    if _is_array(leaf):
        return as_inexact(leaf if has_tracers(leaf) else np.asarray(leaf))
    if leaf.ndim == 1:
        return leaf.astype(float)
    return leaf.astype({name: float for name, dtype in leaf.dtypes.items() if dtype.kind in "iu"})


def _omit_nan_rows(curve: Curve, checks_sigma: bool) -> Curve:
    """Leaves out the rows that hold NaN in x or y, or with `checks_sigma` in `sigma`."""
    x, y, sigma, _ = curve
    covariates = [leaf for leaf in jax.tree.leaves(x) if _has_rows_like(leaf, y)]
    if not covariates:
        raise ValueError(
            'A mask, or nan_policy="omit", needs ydata to be a vector, and xdata an array whose '
            "last axis has the same length. Reshape them, or remove those rows yourself."
        )

    columns = [y, *covariates]
    if checks_sigma:
        columns.append(np.diagonal(sigma) if sigma.ndim == 2 else np.broadcast_to(sigma, y.shape))
    is_used = ~functools.reduce(operator.or_, map(_find_nan_rows, columns))
    return _zero_rows(curve, is_used) if has_tracers(is_used) else _drop_rows(curve, is_used)


def _has_rows_like(leaf: Any, y: Any) -> bool:
    """Returns whether a leaf of x has a row for each entry of the vector y."""
    if is_table(leaf):
        return y.shape == (len(leaf),)
    return _is_array(leaf) and y.ndim == 1 and leaf.shape[-1:] == y.shape


def _find_nan_rows(leaf: Any) -> Any:
    if is_table(leaf):
        return leaf.isna().to_numpy().reshape(len(leaf), -1).any(1)
    values = leaf if has_tracers(leaf) else np.asarray(leaf)
    return (values != values).reshape(-1, values.shape[-1]).any(0)


def _drop_rows(curve: Curve, is_used: np.ndarray) -> Curve:
    x, y, sigma, _ = curve

    def drop(leaf: Any) -> Any:
        if not _has_rows_like(leaf, y):
            return leaf
        return leaf[is_used] if is_table(leaf) else leaf[..., is_used]

    if np.ndim(sigma) == 2:
        sigma = sigma[np.ix_(is_used, is_used)]
        if sigma.size == 1:
            # One number is read as a standard deviation.
            sigma = sigma.reshape(()) ** 0.5
    elif np.ndim(sigma) == 1:
        sigma = sigma[is_used]
    return Curve(x=_map_leaves(drop, x), y=y[is_used], sigma=sigma, is_used=None)


def _zero_rows(curve: Curve, is_used: Array) -> Curve:
    """Makes the unused rows contribute nothing, without changing any shape."""
    x, y, sigma, _ = curve

    # Such a row gets unit variance and no correlation, so its zero residual affects no other.
    if np.ndim(sigma) == 2:
        both_used = is_used[:, None] & is_used[None]
        sigma = where(both_used, sigma, jnp.eye(len(y), dtype=sigma.dtype))
    elif np.ndim(sigma) == 1:
        sigma = where(is_used, sigma, 1)

    # It also takes the x of another row, since a NaN in x could reach the derivatives.
    def fill(leaf: Any) -> Any:
        if not _has_rows_like(leaf, y):
            return leaf
        if is_table(leaf):
            return leaf.ffill().bfill()
        return jnp.where(is_used, leaf, jnp.asarray(leaf)[..., jnp.argmax(is_used), None])

    return Curve(x=_map_leaves(fill, x), y=where(is_used, y, 0), sigma=sigma, is_used=is_used)


def _check_finite(data: Any, name: str, refuses_infinity: bool) -> None:
    """Checks an array or a `Series`. A larger structure may have parts that the model ignores."""
    if has_tracers(data) or not (_is_array(data) or _is_series(data)):
        return

    values = _numbers_in(data)
    if np.isnan(values).any() or (refuses_infinity and np.isinf(values).any()):
        raise ValueError(
            f"{name} must not contain infs or NaNs. Remove those rows, or for NaN pass "
            'nan_policy="omit".'
        )


def _numbers_in(leaf: Any) -> np.ndarray:
    """Returns the numbers that a concrete leaf holds, with NaN for a table's missing values."""
    if is_table(leaf):
        numbers = (leaf.to_frame() if leaf.ndim == 1 else leaf).select_dtypes("number")
        return np.asarray(numbers.to_numpy(complex, copy=True, na_value=np.nan))
    is_inexact = _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return np.asarray(leaf if is_inexact or isinstance(leaf, float) else [])


def _factor_sigma(sigma: Any, y: Any) -> Any:
    """Returns the Cholesky factor of a covariance matrix, or checked standard deviations."""
    is_matrix = _is_covariance_matrix(sigma, y)
    if has_tracers(sigma):
        return jnp.linalg.cholesky(sigma) if is_matrix else sigma

    if is_matrix:
        try:
            return np.linalg.cholesky(np.asarray(sigma, float))
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "`sigma` must be positive definite. A matrix is read as the covariance of ydata."
            ) from error

    if not np.all(np.abs(np.asarray(sigma)) > 0):
        raise ValueError(
            "sigma holds a zero or a NaN. Give each value a standard deviation above zero."
        )
    return sigma


def _map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Returns `jax.tree.map(function, tree)`, with the keys of each `dict` in their own order."""
    return restore_key_order(tree, jax.tree.map(function, tree))


def _is_covariance_matrix(sigma: Any, y: Any) -> bool:
    return np.ndim(y) == 1 and len(y) > 1 and np.shape(sigma) == (len(y), len(y))


def _is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray | jax.Array)


def _is_series(data: Any) -> bool:
    return is_table(data) and data.ndim == 1
