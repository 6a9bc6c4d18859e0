"""`covariance` and `standard_errors`: the uncertainty of a maximum-likelihood fit."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.api.multi_result import MultiResult
from jaxcg.curvature import dense, factor, products
from jaxcg.curvature.whitening import Verdict
from jaxcg.inputs.assembler import Call, Posed, assembled
from jaxcg.inputs.bounds import listed
from jaxcg.inputs.frozen import Frozen
from jaxcg.inputs.options import Options
from jaxcg.jax_support.cache import compiled
from jaxcg.jax_support.closure_conversion import has_tracers
from jaxcg.numerics.scalars import where
from jaxcg.sensitivity import hessian
from jaxcg.sensitivity.inverse_hessian import Fit, Inverse, inverse
from jaxcg.solve.core.result import Result

_CAUSES = {
    Verdict.NON_FINITE: (
        "the objective or its Hessian is not finite at x. Check x and the data for NaN and "
        "infinity, and pass bounds if a variable is at the edge of its domain."
    ),
    Verdict.INDEFINITE: (
        "the Hessian is indefinite, so x is not a strict minimum. Check that the fit succeeded, "
        "that fun is the negative log-likelihood, that bounds and frozen are those of the fit, "
        "and that no parameter is redundant."
    ),
    Verdict.SINGULAR: (
        "the Hessian is singular, or so nearly that {dtype} cannot resolve its inverse to 1%. "
        "Remove or freeze any parameter that is unused or redundant, or else centre the "
        "covariates{wider}."
    ),
    Verdict.UNSTEADY: (
        "the Hessian changes by half within a tenth of a standard error of x, as it "
        "does next to a singular minimum. Remove or freeze any parameter that is redundant or runs "
        "off to infinity, add a penalty, or else centre the covariates{wider}."
    ),
}


def covariance(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, frozen: Frozen = None
) -> Array:
    """The covariance of a maximum-likelihood estimate: the inverse Hessian of `fun` at `x`.

    It works eagerly and under `jit`, `vmap` and `grad`. If the Hessian is singular, indefinite, or
    beyond what the dtype resolves to about 1%, the result is NaN. Outside a trace, a
    `RuntimeWarning` then gives the cause.

    For least squares, where `fun` is the sum of m squared residuals and p parameters are fitted,
    multiply the result by `2 * fun(x) / (m - p)`.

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

    Returns:
        A matrix with a row and a column for each number in `x`, in the order of
            `jax.flatten_util.ravel_pytree`. Those of a frozen variable are zero.
    """
    posed, (matrix, units, _) = _of_free_part(fun, x, args, bounds, frozen)
    matrix = units[:, None] * matrix * units[None]
    # Each number of x gets its place in the matrix, counted from 1, or 0 if it is frozen.
    places = posed.parts.zero_filled(_spread(jnp.arange(1, len(matrix) + 1), posed))
    order = jnp.concatenate([leaf.real.astype(int).ravel() for leaf in jax.tree.leaves(places)])
    return jnp.pad(matrix, (1, 0))[order[:, None], order[None, :]]


def standard_errors(
    fun: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, frozen: Frozen = None
) -> Any:
    """The standard errors of a maximum-likelihood estimate: the root of `covariance`'s diagonal.

    It takes the arguments of `covariance`, and gives NaN and a warning where that does. For least
    squares, where `fun` is the sum of m squared residuals and p parameters are fitted, multiply
    the result by `sqrt(2 * fun(x) / (m - p))`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> def fun(p, counts):  # Poisson's
        ...     return jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))
        >>> counts = jnp.array([7.0, 9, 12, 8])
        >>> fit = jaxcg.minimize(fun, {"rate": 1.0}, counts)
        >>> errors = jaxcg.standard_errors(fun, fit.x, counts)
        >>> print(f"{fit.x['rate']:.2f} ± {errors['rate']:.2f}")
        9.00 ± 1.50

    Returns:
        A pytree like `x`, with zero for a variable that is frozen or at a bound, and `None` for a
            leaf that is not a number.
    """
    posed, (matrix, units, _) = _of_free_part(fun, x, args, bounds, frozen)
    errors = compiled(_errors, ())(matrix, units)
    pairs = _spread(errors, posed), posed.parts.free
    return posed.parts.zero_filled(
        jax.tree.map(lambda error, like: error.astype(like.dtype), *pairs)
    )


def _errors(matrix: Array, units: Array) -> Array:
    variances = factor.diagonal(matrix)
    # The root has no derivative at zero.
    return units * where(variances == 0, 0, jnp.sqrt(where(variances == 0, 1, variances)))


def _of_free_part(
    fun: Callable[..., Any], x: Any, args: Any, bounds: Any, frozen: Frozen
) -> tuple[Posed, Inverse]:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}.")
    if isinstance(x, Result | MultiResult):
        raise TypeError("x must be the estimate itself. Pass result.x, not the result.")
    bounds = listed(bounds)

    def value(*given: Any) -> Any:
        output = fun(*given)
        if isinstance(output, tuple | list):
            raise ValueError(
                "fun must return the negative log-likelihood alone. If it also returns extra "
                "output or a gradient, pass lambda *given: fun(*given)[0]."
            )
        return output

    def inverted(jac: str | None) -> tuple[Posed, Inverse]:
        # No solver is run, and a plain rule is the one that leaves sharded leaves where they are.
        call = Call(value, args, Options(method="fr", jac=jac, bounds=bounds))
        posed = assembled(call, x, frozen, name="x")
        fit = _as_fit(posed)
        return posed, hessian.compiled_for(inverse, fit.objective, fit, posed.problem.operations)(
            fit
        )

    with hessian.explained():
        try:
            posed, found = inverted(None)
        except ValueError as error:
            if not products.needs_forward_mode(error):
                raise
            posed, found = inverted("forward")
    if not has_tracers(found.verdict) and int(found.verdict) != Verdict.SOUND:
        coarsest = min(
            (leaf.dtype for leaf in jax.tree.leaves(posed.parts.free)), key=lambda t: t.itemsize
        )
        wider = "" if coarsest == np.float64 else " or use float64"
        cause = _CAUSES[Verdict(int(found.verdict))].format(dtype=coarsest, wider=wider)
        warnings.warn(f"The covariance is NaN: {cause}", RuntimeWarning, stacklevel=3)
    return posed, found


def _as_fit(posed: Posed) -> Fit:
    solver = posed.problem.solver
    if solver.space.layout.is_complex:
        raise TypeError(
            "A complex parameter has two errors and their correlation. Pass its real and imaginary "
            "parts as real parameters."
        )
    fit = Fit(
        posed.problem.objective, solver.geometry, solver.space.layout.blocks(posed.parts.free)
    )
    _check_inside(fit)
    return fit


def _check_inside(fit: Fit) -> None:
    if not fit.geometry.is_bounded:
        return
    room = dense.flat(fit.geometry.room(fit.x))
    if not has_tracers(room) and np.any(np.asarray(room) < 0):
        raise ValueError("x lies outside bounds. Pass the estimate and the bounds of one fit.")


def _spread(entries: Array, posed: Posed) -> Any:
    """A flat vector in the solver's order, as a tree like the free part."""
    layout = posed.problem.solver.space.layout
    order = [at for group in layout.groups for at in group]
    parts = jax.lax.split(entries, [math.prod(layout.shapes[at]) for at in order])
    leaves = {at: part.reshape(layout.shapes[at]) for at, part in zip(order, parts, strict=True)}
    return layout.structure.unflatten(leaves[at] for at in range(len(order)))
