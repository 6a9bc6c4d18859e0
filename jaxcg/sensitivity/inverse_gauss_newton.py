"""The inverse of JᵀJ for a few variables, where J is the Jacobian of a fit's residuals.

JᵀJ is never formed, since that would square the condition number. With J = QR it equals RᵀR, so
the small square R stands in for J. Gram-Schmidt on the columns of R gives one direction d for each
variable, such that the vectors J d are orthogonal. With the curvatures c = |J d|², the inverse is
Σ d dᵀ / c. The sum leaves out *null* directions, which arise where a column depends on the earlier
ones. `inverse_hessian.py` defines the free and the undetermined variables.

Matrices are stored transposed: each row of an array called `columns` is a column of the matrix. A
robust loss weights the rows of J, with no floor on the weights but eps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.jaxprs import with_highest_precision
from jaxcg.jax_compat.sharding import is_sharded
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.linalg.backend import backend_of
from jaxcg.linalg.eigenbasis import InverseStatus
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.sensitivity.inverse_hessian import VARIANCE_RTOL, Fit, Inverse, min_trusted_stderrs
from jaxcg.vectors import stacks

# NumPy factors a Jacobian with this many entries in about a millisecond. For a larger one, a
# compiled factorisation soon repays its compile time in a loop of fits.
_MAX_NUMPY_ENTRIES = 100_000


def invert_gauss_newton(fit: Fit) -> Inverse:
    """Returns the inverse of JᵀJ, by a program that JAX can transform and differentiate."""
    space = fit.geometry.space
    assert isinstance(fit.objective, ResidualObjective)

    local, qr = fit.objective.factor_jacobian(
        space.layout, fit.x, min_weight=space.eps, dtype=space.dtype
    )
    jacobian = _Jacobian(
        columns=qr.columns,
        largest_residual=vectors.max_norm(local.residuals, space.dtype),
        free=fit.free_mask,
        is_feasible=fit.is_feasible,
    )
    return _invert(jacobian, qr.column_norms, space.eps)


def can_invert_in_numpy(fit: Fit) -> bool:
    """Returns whether a fit is concrete, and its Jacobian is small enough to copy to the host."""
    assert isinstance(fit.objective, ResidualObjective)
    num_entries = fit.objective.num_residuals * fit.geometry.space.layout.real_size
    is_concrete = not (has_tracers(fit) or under_jit())
    return is_concrete and num_entries <= _MAX_NUMPY_ENTRIES and not is_sharded(fit.x)


def invert_gauss_newton_in_numpy(fit: Fit, operations: float) -> Inverse:
    """Returns the inverse of JᵀJ as NumPy arrays, and compiles only the Jacobian.

    `operations` is the cost of one evaluation. If it is small, XLA favours a short compilation.
    """
    space = fit.geometry.space
    evaluate = cached_jit(_evaluate_jacobian, structure=fit, operations=operations)
    jacobian = jax.device_get(evaluate(fit))

    with np.errstate(all="ignore"):
        # Unlike a sum of squares, `hypot` cannot overflow or underflow before the norm does.
        norms = np.hypot.reduce(jacobian.columns.astype(float), axis=1, initial=0)
        unit_columns = jacobian.columns / np.where(norms == 0, 1, norms)[:, None]
        r: Any = np.linalg.qr(unit_columns.T, mode="r")

        jacobian = jacobian._replace(columns=r.T.astype(space.dtype))
        return _invert(jacobian, norms.astype(space.dtype), space.eps)


class _Jacobian(NamedTuple):
    """The Jacobian at a fit's estimate, and what decides whether it is valid.

    Attributes:
        columns: The columns of J, or of R.
        largest_residual: The largest |r|. The cost could overflow where the errors do not.
        free: The mask of the variables that are strictly inside their bounds.
        is_feasible: Whether x is within its bounds.
    """

    columns: Array
    largest_residual: Array
    free: Array
    is_feasible: Array


@with_highest_precision
def _evaluate_jacobian(fit: Fit) -> _Jacobian:
    space = fit.geometry.space
    assert isinstance(fit.objective, ResidualObjective)
    x = vectors.upcast(fit.x)
    local = fit.objective.linearize(space.layout, fit.x, min_weight=space.eps)

    def flat_residuals(flat_x: Array) -> Array:
        return stacks.ravel(local.weighted_fun(stacks.unravel_like(x, flat_x))).astype(space.dtype)

    differentiate = jax.jacfwd if fit.objective.has_forward_mode else jax.jacrev
    return _Jacobian(
        columns=differentiate(flat_residuals)(stacks.ravel(x)).T,
        largest_residual=vectors.max_norm(local.residuals, space.dtype),
        free=fit.free_mask,
        is_feasible=fit.is_feasible,
    )


def _invert(jacobian: _Jacobian, column_norms: Array, eps: float) -> Inverse:
    """Returns the inverse, given the columns of R scaled to unit length, and their former norms."""
    backend = backend_of(jacobian.columns)
    xp = backend.xp

    is_finite = xp.isfinite(jacobian.largest_residual + xp.sum(jacobian.columns))
    is_valid = is_finite & jacobian.is_feasible
    columns = backend.where(jacobian.free[:, None] & is_valid, jacobian.columns, 0)

    # Rounding the unit columns of J changes σ = |J d| by about eps / 2. A direction is null if that
    # is more than the tolerance, relative to σ. (Its variance 1 / σ² is then off by twice as much.)
    rounding_error = eps / 2
    directions, curvatures, is_null = _orthogonalize(columns, (rounding_error / VARIANCE_RTOL) ** 2)

    inv_sqrt = backend.where(is_null, 0, backend.rsqrt(backend.where(is_null, 1, curvatures)))
    factor = inv_sqrt[:, None] * directions
    matrix = backend.matmul(factor.T, factor)

    if xp is jnp:
        # The tests below need no derivative, and the root of a zero curvature has none.
        directions, curvatures = lax.stop_gradient((directions, curvatures))
    lengths = xp.sqrt(xp.sum(directions**2, axis=1))
    min_stderrs = min_trusted_stderrs(
        directions / lengths[:, None], xp.sqrt(curvatures) / lengths, is_null, eps
    )
    is_doubtful = is_null | (min_stderrs**2 > backend.diagonal(matrix))
    undetermined = (jacobian.free & is_doubtful) | ~jacobian.is_feasible

    status = backend.select(
        (~is_valid, InverseStatus.NON_FINITE),
        (xp.any(undetermined), InverseStatus.SINGULAR),
        otherwise=InverseStatus.SOUND,
    )
    return Inverse(
        matrix=matrix,
        scales=backend.safe_divide(1, column_norms, otherwise=1),
        undetermined=undetermined,
        status=xp.asarray(status, np.int32),
    )


def _orthogonalize(columns: Array, null_curvature: float) -> tuple[Array, Array, Array]:
    """Runs modified Gram-Schmidt on the columns of R, and skips those that depend on earlier ones.

    The work array has a row [R d, d] for each direction d, which starts as a coordinate vector.

    Returns:
        directions: An array of shape `(n, n)`. Row k moves variable k by 1, and no later variable.
        curvatures: |R d|² for each direction.
        is_null: Which curvatures are at most `null_curvature` times |d|².
    """
    backend = backend_of(columns)
    xp = backend.xp
    n, length = columns.shape

    def measure(rows: Array) -> tuple[Array, Array]:
        curvatures = xp.sum(rows[..., :length] ** 2, axis=-1)
        return curvatures, curvatures <= null_curvature * xp.sum(rows[..., length:] ** 2, axis=-1)

    def orthogonalize_later_rows(k: Array, rows: Array) -> Array:
        pivot = rows[k]
        curvature, is_null = measure(pivot)
        inner_products = backend.matmul(rows[:, :length], pivot[:length])

        needs_update = (xp.arange(n, dtype=np.int32) > k) & ~is_null
        quotients = inner_products / backend.where(is_null, 1, curvature)
        return rows - backend.where(needs_update, quotients, 0)[:, None] * pivot[None]

    rows = xp.pad(columns, ((0, 0), (0, n))) + xp.eye(n, length + n, k=length, dtype=columns.dtype)
    rows = backend.fori_loop(0, n, orthogonalize_later_rows, rows)
    return rows[:, length:], *measure(rows)
