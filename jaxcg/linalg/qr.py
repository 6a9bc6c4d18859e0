"""The QR factorisation of a Jacobian with few columns, and damped linear least squares.

For m residuals r with an m × n Jacobian J = Q R, `factor_jacobian` keeps only the n × n matrix R
and the n numbers Qᵀr. They determine |r + J s|² up to a constant, so `solve_damped_lstsq` can then
find the step s for any damping at a cost that does not depend on m.

JᵀJ is never formed, since its condition number is the square of J's. Both functions use modified
Gram-Schmidt, with r as an extra column. That is a stable way to solve a least-squares problem, even
though the computed Q loses orthogonality (Björck 1967). On a few columns it is plain array
arithmetic, which `vmap` batches far better than calls to LAPACK. On more, `factor_jacobian` uses
JAX's QR instead.

For many columns, `factor_sketch` makes a preconditioner from random combinations of J's rows.

Matrices are stored transposed: each row of an array called `columns` is a column of the matrix. A
`Vector` is a list of real arrays. `safe_divide` gives 0 where the divisor is zero or not finite.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat.control_flow import vary_like
from jaxcg.jax_compat.jaxprs import with_highest_precision
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import safe_divide, where
from jaxcg.vectors.stacks import matmul

# Gram-Schmidt is unrolled for up to this many columns. A wider Jacobian goes to `jnp.linalg.qr`.
# The limit was tuned on fits under `vmap`: unrolling more takes longer to compile than it saves.
_MAX_UNROLLED_COLUMNS = 8


class JacobianFactor(NamedTuple):
    """J and r, expressed in an orthonormal basis Q that spans the columns of J.

    Attributes:
        columns: An array of shape `(n, n)`. Row j is column j of R, scaled to unit length.
        column_norms: The lengths of the columns of R, which are also those of J.
        residuals: Qᵀr, of shape `(n,)`.
    """

    columns: Array
    column_norms: Array
    residuals: Array

    @property
    def gradient(self) -> Array:
        """Jᵀr, the gradient of |r|² / 2."""
        return self.column_norms * matmul(self.columns, self.residuals)


class LstsqSolution(NamedTuple):
    """The minimiser of a damped least-squares model, and the model's conjugate directions.

    Attributes:
        step: The minimiser s.
        directions: An array of shape `(n, n)`, whose rows are conjugate under JᵀJ + damping I. Row
            k moves variable k by 1, and moves no later variable.
        curvatures: |J d|² + damping |d|² for each direction d.
        is_null: Which curvatures count as zero. If the kth does, column k of J depends on the
            earlier columns, and the step leaves variable k alone.
        predicted_decrease: The decrease of the damped model from 0 to s.
    """

    step: Array
    directions: Array
    curvatures: Array
    is_null: Array
    predicted_decrease: Array


class JacobianSketch(NamedTuple):
    """An approximation of J, from which (JᵀJ + λ D²)⁻¹ follows for any λ and the same diagonal D.

    Attributes:
        directions: An array W of shape `(n, n)`, for which W D² Wᵀ = I and W JᵀJ Wᵀ is nearly
            diagonal. A variable that was left out has a zero column.
        curvatures: The diagonal of that matrix, of shape `(n,)`.
        is_included: A flat mask of the variables that were not left out.
    """

    directions: Array
    curvatures: Array
    is_included: Array

    def solve(self, v: Array, damping: Array) -> Array:
        """Returns about (JᵀJ + damping D²)⁻¹ v, for a flat v."""
        coefficients = matmul(self.directions, v) / (self.curvatures + damping)
        return matmul(coefficients, self.directions)


def factor_sketch(rows: Array, inverse_scales: Array) -> JacobianSketch:
    """Diagonalises S J D⁻¹, where S is a random matrix whose SᵀS has the mean I.

    If S has 2n rows, then |S J s| is within a factor of about 3 of |J s| for every s, however
    ill-conditioned J is. So the result makes linear CG converge in a few dozen iterations (Meng,
    Saunders and Mahoney 2014, "LSRN").

    Args:
        rows: S J, with at least as many rows as columns.
        inverse_scales: The diagonal of D⁻¹. A zero leaves its variable out.
    """
    is_included = inverse_scales > 0
    scaled_rows = rows * inverse_scales[None]
    scaled_rows = where(jnp.isfinite(scaled_rows), scaled_rows, 0)
    triangle = jnp.linalg.qr(scaled_rows, mode="r")
    _, singular_values, right_vectors = jnp.linalg.svd(triangle)
    return JacobianSketch(
        directions=right_vectors * inverse_scales[None],
        curvatures=singular_values**2,
        is_included=is_included,
    )


def factor_jacobian(
    residual_fun: Callable[[Vector], Vector],
    x: Vector,
    residuals: Vector,
    dtype: jnp.dtype,
    forward: bool,
) -> JacobianFactor:
    """Computes the QR factorisation of the Jacobian of `residual_fun` at x.

    Args:
        residual_fun: The function whose Jacobian is J. Its outputs are real.
        x: The point at which J is evaluated.
        residuals: The vector r, which is expressed in the same basis as the columns of J.
        dtype: The precision of the factor.
        forward: Whether to differentiate in forward mode, rather than in reverse mode.
    """
    x = vectors.upcast(x)  # Half precision becomes float32.
    jacobian = jax.jacfwd if forward else jax.jacrev

    def flat_residual_fun(flat_x: Array) -> Array:
        return stacks.ravel(residual_fun(stacks.unravel_like(x, flat_x))).astype(dtype)

    def compute_columns(flat_x: Array) -> Array:
        return jacobian(flat_residual_fun)(flat_x).T

    columns = with_highest_precision(compute_columns)(stacks.ravel(x))
    flat_residuals = stacks.ravel(residuals).astype(dtype)

    # The squares of a column's entries may overflow or underflow, so it is first divided by its
    # largest. The columns of R are then divided by their norms. The result's `column_norms` is the
    # product of the two divisors, so they cancel in R and need no derivative.
    max_entries = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1)).astype(dtype)
    coordinates = _qr_coordinates(columns * safe_divide(1, max_entries)[:, None], flat_residuals)
    r_columns = coordinates[:-1]
    norms = lax.stop_gradient(jnp.sqrt(jnp.sum(r_columns**2, axis=1)))
    return JacobianFactor(
        columns=r_columns * safe_divide(1, norms)[:, None],
        column_norms=norms * max_entries,
        residuals=coordinates[-1],
    )


def solve_damped_lstsq(
    columns: Array, residuals: Array, damping: Array, null_threshold: float
) -> LstsqSolution:
    """Minimises the model (|r + J s|² + damping |s|²) / 2 over the step s.

    The work array has a row [J d, d] for each direction d, which starts as a coordinate vector, and
    a last row [r + J s, s], which starts with s = 0. Modified Gram-Schmidt orthogonalises the
    rows in an inner product that weights their second halves by `damping`. That makes the
    directions conjugate, and leaves the minimiser in the last row, with no back substitution.

    Args:
        columns: The columns of J in the basis Q, which are those of R, as an `(n, n)` array. If
            they are scaled, then s and the damping refer to the scaled variables.
        residuals: r in the same basis, which is Qᵀr, of shape `(n,)`.
        damping: The weight of |s|², which may be zero.
        null_threshold: A direction d whose curvature is at most this times |d|² is left out of s.
    """
    n = len(columns)
    first_halves = _concatenate([columns, residuals[None]])
    rows = jnp.pad(first_halves, ((0, 0), (0, n)))
    rows += jnp.eye(n + 1, 2 * n, k=n, dtype=columns.dtype)

    in_second_half = jnp.arange(2 * n, dtype=jnp.int32) >= n
    weights = where(in_second_half, damping, 1)
    row_index = jnp.arange(n + 1, dtype=jnp.int32)

    def orthogonalise_later_rows(rows: Array, k: Array) -> tuple[Array, Any]:
        pivot = _take(rows, k)
        inner_products = matmul(rows, weights * pivot)
        curvature = _take(inner_products, k)
        is_null = curvature <= null_threshold * jnp.sum(pivot[n:] ** 2)

        needs_update = (row_index > k) & ~is_null
        multipliers = where(needs_update, inner_products / where(is_null, 1, curvature), 0)

        # The squared length of the last row is twice the model's value, and shrinks by this much.
        twice_decrease = multipliers[-1] * inner_products[-1]
        return rows - multipliers[:, None] * pivot[None], (curvature, is_null, twice_decrease)

    # Inside `shard_map`, the carry must be typed as varying between devices if the damping is.
    rows, (curvatures, is_null, twice_decreases) = lax.scan(
        orthogonalise_later_rows, vary_like(rows, damping), row_index[:-1]
    )
    return LstsqSolution(
        step=rows[-1, n:],
        directions=rows[:-1, n:],
        curvatures=curvatures,
        is_null=is_null,
        predicted_decrease=jnp.sum(twice_decreases) / 2,
    )


def _qr_coordinates(columns: Array, residuals: Array) -> Array:
    """Returns an array of shape `(n + 1, n)`, whose rows are the columns of R and then Qᵀr."""
    n = len(columns)
    if n <= _MAX_UNROLLED_COLUMNS:
        return _gram_schmidt_coordinates(columns, residuals)

    # [J r] has n + 1 columns. Zero residuals pad it to at least as many rows, so its R is square.
    num_missing = max(n + 1 - len(residuals), 0)
    augmented = jnp.pad(_concatenate([columns, residuals[None]]), ((0, 0), (0, num_missing)))
    return jnp.linalg.qr(augmented.T, mode="r")[:n].T


def _gram_schmidt_coordinates(columns: Array, residuals: Array) -> Array:
    """Computes `_qr_coordinates` by modified Gram-Schmidt, in a loop that is unrolled."""
    remaining = [*columns, residuals]
    rows_of_r = []
    for k in range(len(columns)):
        pivot = remaining[0]
        inner_products = _concatenate([jnp.sum(column * pivot)[None] for column in remaining])

        # A zero pivot gives a zero row of R. The inner `where` keeps its derivative finite.
        norm_sq = inner_products[0]
        inverse_norm = where(norm_sq > 0, lax.rsqrt(where(norm_sq > 0, norm_sq, 1)), 0)
        rows_of_r.append(jnp.pad(inner_products * inverse_norm, (k, 0))[None])

        multipliers = inner_products * inverse_norm * inverse_norm
        remaining = [
            column - multiplier * pivot
            for column, multiplier in zip(remaining[1:], multipliers[1:], strict=True)
        ]
    return _concatenate(rows_of_r).T


def _take(array: Array, index: Array) -> Array:
    """Returns `array[index]`, without the operations that would handle a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _concatenate(parts: list[Array]) -> Array:
    """Joins arrays along their first axis, by padding each with zeros and adding them.

    Under a `vmap` whose batch axis is sharded, `jnp.concatenate` refuses to join a batched array to
    one that is not batched.
    """
    ends = list(itertools.accumulate(map(len, parts)))
    padded_parts = []
    for part, end in zip(parts, ends, strict=True):
        first_axis_padding = (end - len(part), ends[-1] - end)
        padded_parts.append(jnp.pad(part, [first_axis_padding] + [(0, 0)] * (part.ndim - 1)))
    return functools.reduce(jnp.add, padded_parts)
