"""`covariance` and `standard_errors`: the uncertainty of a maximum-likelihood fit.

The covariance is the inverse of the curvature at the estimate: the Hessian of the negative
log-likelihood, or JᵀJ for least squares. The package `sensitivity` computes that inverse, as
an `Inverse` that stands for diag(scales) @ matrix @ diag(scales) and marks the variables that are
`undetermined`. This file chooses the algorithm, maps the inverse back to the user's x, and warns of
any NaN in it.

The mapping is needed because the inverse covers only the free entries of x (those that are numbers
and not frozen), and in the solver's order, which may differ from the order of the leaves.

`cached_jit` and `jit_for_second_derivatives` act as `jax.jit`. Their other arguments affect only
how the function is compiled and cached.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcg.api.multistart import MultiResult
from jaxcg.inputs.bounds import normalize_bounds
from jaxcg.inputs.build import ProblemSetup, build_problem, run_with_forward_fallback
from jaxcg.inputs.options import Call, Options
from jaxcg.inputs.partition import ALL_FREE, NONE_FREE, Flags, read_entry_flags
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.linalg.backend import backend_of
from jaxcg.linalg.eigenbasis import InverseStatus
from jaxcg.linalg.solve import MAX_DENSE_SOLVE_SIZE
from jaxcg.objectives.least_squares import LeastSquares, ResidualObjective
from jaxcg.result import Result
from jaxcg.sensitivity.implicit import jit_for_second_derivatives, rewrite_callback_errors
from jaxcg.sensitivity.inverse_gauss_newton import (
    can_invert_in_numpy,
    invert_gauss_newton,
    invert_gauss_newton_in_numpy,
)
from jaxcg.sensitivity.inverse_hessian import Fit, Inverse, invert_hessian, invert_selected_columns
from jaxcg.solvers.levenberg_marquardt import MAX_QR_COLUMNS
from jaxcg.vectors import stacks

# Each entry of x is read from the inverse by its row number, which counts from 1. These two numbers
# mark the entries that have no row. They are valid indices too: the standard errors are padded to
# [0, *errors, NaN] before they are read, so a frozen entry gets 0 and one outside `only` gets NaN.
_FROZEN = 0
_NOT_SELECTED = -1

_MAX_NAMES_IN_WARNING = 8
_CAUSES = {
    InverseStatus.NON_FINITE: (
        "the objective or its Hessian is not finite at x. Check x and the data for NaN and "
        "infinity, and pass bounds if a variable is at the edge of its domain."
    ),
    InverseStatus.INDEFINITE: (
        "the Hessian is indefinite, so x is not a strict minimum. Check that the fit succeeded, "
        "that fun is the negative log-likelihood, that bounds and frozen are those of the fit, "
        "and that no parameter is redundant."
    ),
    InverseStatus.SINGULAR: (
        "the Hessian is singular, or so ill-conditioned that {dtype} cannot resolve its inverse to "
        "1%. Remove or freeze any parameter that is unused or redundant, or else centre the "
        "covariates{or_use_float64}."
    ),
    InverseStatus.UNSTEADY: (
        "the Hessian changes by half within a tenth of a standard error of x, so a quadratic does "
        "not describe the objective there. That happens next to a singular minimum. Remove or "
        "freeze any parameter that is redundant or runs off to infinity, add a penalty, or else "
        "centre the covariates{or_use_float64}."
    ),
    InverseStatus.UNSOLVED: (
        "linear CG could not solve with the Hessian, which is singular, indefinite or not finite. "
        "Check that the fit succeeded, and remove or freeze any redundant "
        "parameter{or_use_float64}."
    ),
}

_Rows = list[np.ndarray | None]


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    frozen: Flags = None,
    only: Flags = None,
    has_aux: bool = False,
) -> Array:
    """The covariance of a maximum-likelihood estimate: the inverse Hessian of `fun` at `x`.

    It works eagerly and under `jit`, `vmap` and `grad`. A parameter that the data do not
    determine, or that the dtype cannot resolve to about 1%, gets NaN. If the Hessian is indefinite
    or not finite, every free parameter does. Outside a trace, a `RuntimeWarning` names them and
    gives the cause. It also names any variance that is too large or too small for the dtype.

    For a `LeastSquares` it is the inverse of JᵀJ. If the m residuals are not in units of their
    noise, and p parameters are fitted, multiply the result by `2 * fun(x, *args) / (m - p)`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> def fun(line, t, y):  # The noise has a standard deviation of 1.
        ...     return jnp.sum((line[0] + line[1] * t - y) ** 2) / 2
        >>> data = jnp.array([0.0, 1, 2, 3]), jnp.array([1.0, 3, 4, 7])
        >>> fit = jaxcg.minimize(fun, jnp.zeros(2), data)
        >>> with jnp.printoptions(precision=3):
        ...     print(jaxcg.covariance(fun, fit.x, data))
        [[ 0.7 -0.3]
         [-0.3  0.2]]

    Args:
        fun: `fun(x, *args)`, the negative log-likelihood, summed over the data and not averaged.
        x: The estimate, such as `result.x`: any pytree of real arrays, or a model.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        bounds: As for `minimize`. A variable that is at a bound counts as frozen.
        frozen: As for `minimize`.
        only: The parameters whose covariance is wanted, in any form that `frozen` takes. The others
            still count as fitted. If the Hessian is too large to factorise, each wanted parameter
            costs one linear solve, and no large matrix is formed. The exception is a
            `LeastSquares` with no forward-mode derivative.
        has_aux: As for `minimize`. The auxiliary output is ignored. A `LeastSquares` that has one
            needs this flag, since it otherwise takes its whole output as residuals.

    Returns:
        A matrix with a row and a column for each number in `x`, or each in `only`, in the order of
            `jax.flatten_util.ravel_pytree`. Those of a frozen variable are zero.
    """
    uncertainty = _estimate_uncertainty(fun, x, args, bounds, frozen, only, has_aux)
    uncertainty.warn_of_nan(lambda: RuntimeWarning, _entry_name)
    uncertainty.warn_of_range(lambda: RuntimeWarning, _entry_name)
    return uncertainty.covariance()


def standard_errors(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    frozen: Flags = None,
    only: Flags = None,
    has_aux: bool = False,
) -> Any:
    """The standard errors of a maximum-likelihood estimate: the root of `covariance`'s diagonal.

    It takes the arguments of `covariance`, and gives NaN and a warning where that does. For least
    squares, where `fun` is a `LeastSquares` of m residuals or any multiple of the sum of their
    squares, the noise may be unknown. With p parameters fitted, then multiply by
    `sqrt(2 * fun(x, *args) / (m - p))`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> def fun(p, counts):  # The Poisson likelihood.
        ...     return jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))
        >>> counts = jnp.array([7.0, 9, 12, 8])
        >>> fit = jaxcg.minimize(fun, {"rate": 1.0}, counts)
        >>> errors = jaxcg.standard_errors(fun, fit.x, counts)
        >>> print(f"{fit.x['rate']:.2f} ± {errors['rate']:.2f}")
        9.00 ± 1.50

    Returns:
        A pytree like `x`, with zero for a variable that is frozen or at a bound, and `None` for a
            leaf that is not a number. Every variable outside `only` has NaN, even a frozen one.
    """
    uncertainty = _estimate_uncertainty(fun, x, args, bounds, frozen, only, has_aux)
    uncertainty.warn_of_nan(lambda: RuntimeWarning, _entry_name)
    return uncertainty.standard_errors()


class Uncertainty(NamedTuple):
    """The inverse of a fit's curvature, and the place in it of each entry of the user's x.

    Attributes:
        inverse: The inverse, in the solver's order.
        rows: For each leaf of x, an array of the leaf's shape that holds each entry's row of the
            inverse, counted from 1, or else `_FROZEN` or `_NOT_SELECTED`. It is `None` for a leaf
            that is not a number.
        setup: The problem, and the split of x into its free and its fixed part.
    """

    inverse: Inverse
    rows: _Rows
    setup: ProblemSetup

    def scale_errors(self, factor: ArrayLike) -> "Uncertainty":
        """Multiplies every standard error by `factor`, whose square need not be in range."""
        with np.errstate(all="ignore"):
            scales = self.inverse.scales * (
                factor if has_tracers(factor) else jax.device_get(factor)
            )
        return self._replace(inverse=self.inverse._replace(scales=scales))

    def covariance(self) -> Array:
        """Returns the covariance matrix of the selected entries, in the order of x."""
        order = np.concatenate([rows.ravel() for rows in self.rows if rows is not None])
        selected = order[order != _NOT_SELECTED]
        return jax.device_put(self._gather(_gather_covariance, selected))

    def standard_errors(self) -> Any:
        """Returns the standard errors as a pytree like x."""
        partition = self.setup.partition
        errors = self._gather(_gather_errors, self.rows)
        leaves = [
            None if error is None else jax.device_put(error.astype(_float_dtype(leaf)))
            for error, leaf in zip(errors, partition.leaves, strict=True)
        ]
        return partition.unflatten(leaves)

    def warn_of_nan(
        self,
        get_category: Callable[[], type[Warning]],
        name_entry: Callable[[Any, Any], str],
        advice: str = "",
    ) -> None:
        """Warns of the entries whose covariance is NaN, with the cause. A trace cannot warn.

        Args:
            get_category: Returns the class of the warning. It is a function so that `curve_fit`
                imports SciPy's `OptimizeWarning` only when there is something to warn of.
            name_entry: Returns the name of an entry, given its leaf's path and its index there.
            advice: Text to append to the warning.
        """
        if has_tracers(self.inverse):
            return
        status = InverseStatus(int(self.inverse.status))
        if status == InverseStatus.SOUND:
            return
        names = self._name_entries(self.inverse.undetermined, name_entry)
        if not names:
            return

        dtypes = self.setup.problem.solver.space.layout.dtypes
        narrowest = min(dtypes, key=lambda dtype: dtype.itemsize)
        or_use_float64 = "" if narrowest == np.float64 else " or use float64"
        cause = _CAUSES[status].format(dtype=narrowest, or_use_float64=or_use_float64)
        message = f"The covariance is NaN for {names}: {cause} {advice}".rstrip()
        warnings.warn(message, get_category(), stacklevel=3)

    def warn_of_range(
        self, get_category: Callable[[], type[Warning]], name_entry: Callable[[Any, Any], str]
    ) -> None:
        """Warns of the variances that overflow or underflow. See `warn_of_nan` for the rest."""
        if has_tracers(self.inverse):
            return
        inverse = jax.device_get(self.inverse)
        limits = np.finfo(inverse.matrix.dtype)

        with np.errstate(all="ignore"):
            errors = inverse.scales * np.sqrt(np.diagonal(inverse.matrix))
        has_error = ~inverse.undetermined & (errors > 0) & np.isfinite(inverse.scales)
        is_out_of_range = (errors < np.sqrt(limits.tiny)) | (errors > np.sqrt(limits.max))
        names = self._name_entries(has_error & is_out_of_range, name_entry)
        if not names:
            return

        or_use_float64 = "" if limits.dtype == np.float64 else ", or use float64"
        warnings.warn(
            f"The variance of {names} is beyond the range of {limits.dtype}, so the covariance "
            f"holds zero or infinity there. Choose units that bring it near 1{or_use_float64}.",
            get_category(),
            stacklevel=3,
        )

    def _gather(self, gather: Callable[[Inverse, Any], Any], rows: Any) -> Any:
        """Returns `gather(inverse, rows)`, which needs no compiling unless it is traced."""
        if has_tracers(self.inverse):
            inverse = jax.tree.map(jnp.asarray, self.inverse)
            return cached_jit(gather, structure=rows)(inverse, rows)
        with np.errstate(all="ignore"):
            return gather(jax.device_get(self.inverse), rows)

    def _name_entries(self, row_mask: Array, name_entry: Callable[[Any, Any], str]) -> str:
        """Lists the selected entries of x whose rows of the inverse are marked. It may be empty."""
        is_marked = np.concatenate([[False], row_mask, [False]])
        entries = [
            (path, index)
            for path, rows in zip(self.setup.partition.paths, self.rows, strict=True)
            if rows is not None
            for index in np.argwhere(is_marked[rows])
        ]

        names = ", ".join(name_entry(*entry) for entry in entries[:_MAX_NAMES_IN_WARNING])
        if len(entries) > _MAX_NAMES_IN_WARNING:
            names += f" and {len(entries) - _MAX_NAMES_IN_WARNING} more"
        return names


def invert_curvature(setup: ProblemSetup, only: Flags = None) -> Uncertainty:
    """Inverts the Hessian, or JᵀJ for least squares, for the parameters that `only` selects."""
    fit = _as_fit(setup)
    objective = setup.problem.objective
    size = fit.geometry.space.layout.real_size

    rows = _assign_rows(setup)
    if only is not None:
        rows = _select_rows(rows, only, setup)
    all_rows = np.concatenate([leaf_rows.ravel() for leaf_rows in rows if leaf_rows is not None])
    wanted_rows = np.unique(all_rows[_is_row(all_rows)])

    # A QR factorisation of J avoids squaring its condition number, and is used while it is
    # affordable. Otherwise JᵀJ serves as the Hessian in the last two branches below. They multiply
    # vectors by J, which needs forward mode.
    uses_qr = isinstance(objective, ResidualObjective) and (
        size <= MAX_QR_COLUMNS or not objective.has_forward_mode
    )
    wants_few_of_many = only is not None and size > MAX_DENSE_SOLVE_SIZE

    if uses_qr and can_invert_in_numpy(fit):
        inverse = invert_gauss_newton_in_numpy(fit, setup.problem.operations)
    elif uses_qr:
        inverse = _compile_and_invert(invert_gauss_newton, fit, operations=setup.problem.operations)
    elif wants_few_of_many:
        # If every selected entry is frozen, one row that nothing reads keeps the inverse a matrix.
        indices = wanted_rows - 1 if len(wanted_rows) else [0]
        inverse = _compile_and_invert(invert_selected_columns, fit, np.asarray(indices, np.int32))
        rows = _renumber_rows(rows, wanted_rows)
    else:
        inverse = invert_hessian(fit, setup.problem.operations)
    return Uncertainty(inverse=inverse, rows=rows, setup=setup)


def _compile_and_invert(
    invert: Callable[..., Inverse], fit: Fit, *indices: np.ndarray, operations: float = math.inf
) -> Inverse:
    """Returns `invert(fit, *indices)`, as NumPy arrays if nothing is traced.

    `operations` is the cost of one evaluation. If it is small, XLA favours a short compilation.
    """
    if has_tracers(fit) or under_jit():
        return jit_for_second_derivatives(invert, fit.objective, fit, operations)(fit, *indices)

    # Only derivatives in x are taken, and the objective's key covers the custom rules for those.
    return jax.device_get(cached_jit(invert, structure=fit, operations=operations)(fit, *indices))


def _renumber_rows(rows: _Rows, wanted_rows: np.ndarray) -> _Rows:
    """Converts rows of the whole inverse to rows of the part that has only `wanted_rows`."""

    def renumber(leaf_rows: np.ndarray) -> np.ndarray:
        new_rows = np.searchsorted(wanted_rows, leaf_rows) + 1
        return np.where(_is_row(leaf_rows), new_rows, leaf_rows)

    return jax.tree.map(renumber, rows)


def _is_row(rows: np.ndarray) -> np.ndarray:
    return (rows != _FROZEN) & (rows != _NOT_SELECTED)


def _estimate_uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any,
    bounds: Any,
    frozen: Flags,
    only: Flags,
    has_aux: bool,
) -> Uncertainty:
    """Checks the arguments of `covariance`, builds the problem at x, and inverts its curvature."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    if isinstance(x, Result | MultiResult):
        raise TypeError("x must be the estimate itself. Pass result.x, not the result.")

    def checked_fun(*arguments: Any) -> Any:
        output = fun(*arguments)
        if isinstance(output, tuple | list) and not has_aux:
            raise ValueError(
                "fun must return the negative log-likelihood alone. If it also returns extra "
                "output or a gradient, pass has_aux=True."
            )
        return output

    def build_and_invert(call: Call) -> Uncertainty:
        return invert_curvature(build_problem(call, x, frozen, name="x"), only)

    # No solver is run, but the method decides how x is stored. "auto" may join small leaves into
    # one array, which undoes their sharding. Any named method, such as "fr", keeps the sharding.
    options = Options(method="fr", bounds=normalize_bounds(bounds), has_aux=has_aux)
    objective = fun if isinstance(fun, LeastSquares) else checked_fun
    call = Call(fun=objective, args=args, options=options)

    # An objective with a `while_loop` has no reverse-mode derivative, so it is built again in
    # forward mode. One with a `pure_callback` has no derivative at all, and gets a clearer error.
    with rewrite_callback_errors():
        return run_with_forward_fallback(build_and_invert, call)


def _as_fit(setup: ProblemSetup) -> Fit:
    """Checks that the estimate is real and, unless traced, within the bounds, and packs it."""
    geometry = setup.problem.solver.geometry
    layout = setup.problem.solver.space.layout
    if layout.is_complex:
        raise TypeError(
            "x has a complex parameter, whose uncertainty is not a single number. Pass its real "
            "and imaginary parts as two real parameters."
        )

    x = layout.to_blocks(setup.partition.free)
    if geometry.is_bounded:
        distances = stacks.ravel(geometry.distance_to_bounds(x))
        if not has_tracers(distances) and np.any(np.asarray(distances) < 0):
            raise ValueError("x lies outside bounds. Pass the bounds that the fit was made with.")
    return Fit(objective=setup.problem.objective, geometry=geometry, x=x)


def _assign_rows(setup: ProblemSetup) -> _Rows:
    """Returns `Uncertainty.rows` for an inverse of all the free entries."""
    partition = setup.partition
    rows_of_free_leaves = iter(_number_free_entries(setup))

    # Each leaf of x that has a free entry is the next free leaf. A repeat of a tied leaf has none.
    rows: _Rows = []
    for indices, shape, is_numeric in zip(
        partition.free_indices, partition.shapes, partition.is_numeric, strict=True
    ):
        flat_rows = np.full(math.prod(shape or ()), _FROZEN, np.int32)
        if indices is ALL_FREE:
            flat_rows[:] = next(rows_of_free_leaves)
        elif indices is not NONE_FREE:
            flat_rows[indices] = next(rows_of_free_leaves)
        rows.append(flat_rows.reshape(shape or ()) if is_numeric else None)

    # A tied leaf, such as a shared weight of a model, has the rows of its first use.
    return [rows[partition.ties.get(index, index)] for index in range(len(rows))]


def _number_free_entries(setup: ProblemSetup) -> list[np.ndarray]:
    """Returns the rows of the inverse that belong to each free leaf, in the order of x."""
    layout = setup.problem.solver.space.layout

    # The solver joins the free leaves into arrays called blocks, and the rows run block by block.
    rows_by_leaf = {}
    next_row = 1
    for leaves_in_block in layout.leaves_by_block:
        for leaf_index in leaves_in_block:
            size = math.prod(layout.shapes[leaf_index])
            rows_by_leaf[leaf_index] = np.arange(next_row, next_row + size, dtype=np.int32)
            next_row += size
    return [rows_by_leaf[leaf_index] for leaf_index in sorted(rows_by_leaf)]


def _select_rows(rows: _Rows, only: Flags, setup: ProblemSetup) -> _Rows:
    """Marks every entry that `only` leaves out as `_NOT_SELECTED`."""
    flags = read_entry_flags(only, "only", setup.partition, "x")
    rows = [
        None if leaf_rows is None else np.where(is_selected, leaf_rows, _NOT_SELECTED)
        for leaf_rows, is_selected in zip(rows, flags, strict=True)
    ]
    if all(np.all(leaf_rows == _NOT_SELECTED) for leaf_rows in rows if leaf_rows is not None):
        raise ValueError("only selects no parameter. Set it to True for each one that you want.")
    return rows


def _gather_covariance(inverse: Inverse, rows: Array) -> Array:
    """Returns the covariance of the entries with these rows, with NaN for undetermined ones."""
    backend = backend_of(inverse.matrix)
    xp = backend.xp
    undetermined = inverse.undetermined
    matrix = inverse.scales[:, None] * inverse.matrix * inverse.scales[None]

    # The inverse has a row and a column of zeros for a variable at a bound. That variable is a
    # constant, so its zeros are kept even where they cross the NaN of an undetermined one.
    at_bound = (backend.diagonal(inverse.matrix) == 0) & ~undetermined
    either_undetermined = undetermined[:, None] | undetermined[None]
    either_at_bound = at_bound[:, None] | at_bound[None]
    matrix = backend.where(either_undetermined & ~either_at_bound, np.nan, matrix)

    # The padding is a first row and column of zeros, which `_FROZEN` indexes.
    return xp.pad(matrix, (1, 0))[rows[:, None], rows[None]]


def _gather_errors(inverse: Inverse, rows: list[Array | None]) -> list[Array | None]:
    """Returns the standard errors of each leaf, given `Uncertainty.rows`."""
    backend = backend_of(inverse.matrix)
    xp = backend.xp
    variances = backend.diagonal(inverse.matrix)
    # The square root has no derivative at zero, so the inner `where` keeps zeros away from it.
    roots = backend.where(variances == 0, 0, xp.sqrt(backend.where(variances == 0, 1, variances)))
    errors = inverse.scales * roots
    # An undetermined variable gets NaN. An error that is NaN already comes from a failed inverse.
    # To overwrite it with a constant would give it a derivative of 0, and hide that from `grad`.
    errors = backend.where(inverse.undetermined & ~xp.isnan(errors), np.nan, errors)

    # `_FROZEN` indexes the zero in front, and `_NOT_SELECTED` the NaN at the end.
    errors = xp.pad(errors, 1, constant_values=np.array([0, np.nan], errors.dtype))
    return jax.tree.map(lambda leaf_rows: errors[leaf_rows], rows)


def _float_dtype(leaf: Any) -> Any:
    """Returns a leaf's dtype if it is a float or complex one, and otherwise JAX's default float."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


def _entry_name(path: Any, index: np.ndarray) -> str:
    """Spells an entry of x as in `x['weights'][2]`."""
    subscript = index.tolist() or ""
    return f"x{jax.tree_util.keystr(path)}{subscript}"
