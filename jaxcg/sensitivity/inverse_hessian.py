"""The inverse of the Hessian H at a minimum, and which of its entries can be trusted.

For a negative log-likelihood, H⁻¹ is the covariance of the estimate: its diagonal holds the
variances, whose square roots are the standard errors. For least squares, JᵀJ takes the place of H,
where J is the Jacobian of the residuals. A variable is *undetermined* if the data or the precision
do not give its variance to within `VARIANCE_RTOL`. The caller reports NaN for such a variable. Each
of the three methods has its own tests for that, so they can disagree about a marginal one.

- `invert_hessian` finds a square *inverse factor* W with W H Wᵀ = I, so that H⁻¹ = WᵀW.
- `invert_gauss_newton` inverts JᵀJ for a few variables, from a QR factorisation of J.
- `invert_selected_columns` finds part of a large inverse, by one linear solve for each column.

Only the *free* variables take part, which are those strictly inside their bounds, whatever the
gradient. The others are *fixed*, and have a variance of zero. A *null direction* is one whose
curvature cannot be told from zero. To remove one, a free variable is *pinned*: it is left out of H
like a fixed one, but it is undetermined.

A `Vector` is a list of real arrays called blocks. Matrices and masks index the variables with the
blocks laid end to end, as `stacks.ravel` does. A geometry is the feasible set, and its `space`
holds the dtype and its machine epsilon, eps. `select` returns the value of the first case that
holds. `safe_divide` returns `otherwise`, by default 0, if the divisor is zero or not finite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry
from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.control_flow import vary_like, while_loop
from jaxcg.jax_compat.jaxprs import eigh, with_highest_precision
from jaxcg.linalg.eigenbasis import (
    InverseStatus,
    RefinementState,
    fixed_variable_term,
    matrix_diagonal,
)
from jaxcg.linalg.qr import solve_damped_lstsq
from jaxcg.linalg.solve import SymmetricSystem, solve_symmetric
from jaxcg.objectives.hvp import differentiable_hvp, gauss_newton_matvec, make_gradient_fun
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.sensitivity.implicit import LeavesByIndex, nonzero_tangents, split_perturbed_leaves
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, power_of_two, safe_divide, select, where
from jaxcg.vectors.stacks import Matvec, matmul

# An error of 2% in a variance is an error of 1% in a standard error.
VARIANCE_RTOL = 0.02

# Rounding gives a null direction components of up to this many eps where it should have zeros. This
# was tuned on regressions with one-hot covariates.
_NULL_COMPONENT_NOISE = 8

# The remaining constants are for `_check_nearby_points`.
#
# A rounding step is this many eps times |x|. That is 0.6 to 1.2 of the gap to the next float, so x
# plus the step rounds to that float.
_ROUNDING_STEP = 0.6
# The Newton step is lengthened to this many rounding steps, since a shorter one may leave the
# rounded residuals unchanged. This was tuned on fits of y = a b t, with parameters a and b.
_MIN_ROUNDING_STEPS = 32
# The Newton step is cut to this many standard errors. This was tuned on well-posed fits, whose
# Hessians change by a few percent over that distance.
_MAX_STANDARD_ERRORS = 0.1
# A relative change of curvature this large means a degenerate minimum. It is just below the share
# of the curvature that a full Newton step removes in each of the typical cases:
#   a redundant parameter               1
#   exp(-x), which has no minimiser     1 - 1/e
#   x⁴                                  5/9
_MAX_CURVATURE_CHANGE = 0.5


@pytree
class Fit:
    """An objective, and the estimate at which to invert its Hessian.

    Attributes:
        objective: The function that was minimised.
        geometry: The feasible set.
        x: The estimate.
    """

    objective: ScalarObjective
    geometry: AbstractGeometry
    x: Vector

    @property
    def free_mask(self) -> Array:
        """Whether each variable is strictly inside its bounds."""
        is_free = stacks.ravel(self.geometry.distance_to_bounds(self.x)) > 0
        # `vary_like` changes only the type, which inside `shard_map` must match that of x.
        return vary_like(is_free, self.x)

    @property
    def is_feasible(self) -> Array:
        """Whether x is within its bounds."""
        return jnp.all(stacks.ravel(self.geometry.distance_to_bounds(self.x)) >= 0)

    def hessian(self, x: Vector | None = None, free: Array | None = None) -> SymmetricSystem:
        """Returns H, or JᵀJ for least squares, as an operator that is zero on fixed variables.

        Args:
            x: The point at which to evaluate it. The default is the estimate.
            free: The mask of the free variables. The default is `free_mask`.
        """
        space = self.geometry.space
        like = vectors.upcast(self.x)
        x = self.x if x is None else x
        free = self.free_mask if free is None else free
        free_blocks = [block > 0 for block in stacks.unravel_like(like, free)]

        if isinstance(self.objective, ResidualObjective):
            # Solvers put a floor under the curvature that a robust loss gives an outlier. That
            # would understate the variances, so the floor here is negligible.
            matvec = gauss_newton_matvec(
                self.objective, space.layout, x, min_weight=space.eps, free=free_blocks
            )
        else:
            gradient = make_gradient_fun(self.objective, space.layout)
            matvec = differentiable_hvp(gradient, x, free_blocks)

        return SymmetricSystem(
            matvec=matvec, like=like, free=free_blocks, eps=space.eps, dtype=space.dtype
        )


class Inverse(NamedTuple):
    """The inverse Hessian S M S, where S is diagonal.

    The factors are kept apart because a variance can underflow where its square root does not.

    Attributes:
        matrix: M.
        scales: The diagonal of S.
        undetermined: The mask of the variables whose rows and columns mean nothing.
        status: An `InverseStatus`: `SOUND`, or the reason why some variables are undetermined.
    """

    matrix: Array
    scales: Array
    undetermined: Array
    status: Array


@jax.custom_jvp
def invert_hessian(fit: Fit) -> Inverse:
    """Returns the whole inverse. A singular H still gives the variances that it determines."""
    return with_highest_precision(_compute_inverse)(fit)


def _invert_hessian_jvp(primals: tuple[Fit], tangents: tuple[Fit]) -> tuple[Inverse, Inverse]:
    """Differentiates the inverse C by dC = -C dH C, and not through the loops that found it.

    With C = S M S and S held constant, that is dM = -(M S) dH (M S)ᵀ.
    """
    (fit,) = primals
    leaf_tangents = nonzero_tangents(tangents[0])
    inverse = invert_hessian(fit)
    leaves, rebuild_fit = split_perturbed_leaves(fit, leaf_tangents)

    @with_highest_precision
    def matrix_tangent(leaves: LeavesByIndex, leaf_tangents: LeavesByIndex, rows: Array) -> Array:
        def negative_projection(leaves: LeavesByIndex) -> Array:
            # `project_onto(R)` is R H Rᵀ.
            return -rebuild_fit(leaves).hessian().project_onto(rows)

        return jax.jvp(negative_projection, (leaves,), (leaf_tangents,))[1]

    return inverse, Inverse(
        matrix=matrix_tangent(leaves, leaf_tangents, inverse.matrix * inverse.scales[None]),
        scales=zero_from_primal(inverse.scales),
        undetermined=zero_from_primal(inverse.undetermined),
        status=zero_from_primal(inverse.status),
    )


invert_hessian.defjvp(_invert_hessian_jvp, symbolic_zeros=True)


def invert_gauss_newton(fit: Fit) -> Inverse:
    """Returns the inverse of JᵀJ without forming JᵀJ, which would square the condition number.

    Gram-Schmidt on the columns of J gives one direction d for each variable, such that the vectors
    J d are orthogonal. With the curvatures c = |J d|², the inverse is Σ d dᵀ / c. The sum leaves
    out null directions, which arise where a column depends on the earlier ones.
    """
    objective = fit.objective
    space = fit.geometry.space
    free = fit.free_mask
    assert isinstance(objective, ResidualObjective)

    # With J = QR, JᵀJ is RᵀR, so the small square R stands in for J. The rows of `qr.columns` are
    # the columns of R, scaled to unit norm.
    at_estimate, qr = objective.factor_jacobian(
        space.layout, fit.x, min_weight=space.eps, dtype=space.dtype
    )
    # The cost is not tested, since it can overflow where the residuals and the errors do not.
    largest_residual = vectors.max_norm(at_estimate.residuals, space.dtype)
    is_valid = jnp.isfinite(largest_residual + jnp.sum(qr.columns)) & fit.is_feasible
    columns = where(free[:, None] & is_valid, qr.columns, 0)

    # Rounding the unit columns of J changes σ = |J d| by about eps / 2. A direction is null if that
    # is more than the tolerance, relative to σ. (Its variance 1 / σ² is then off by twice as much.)
    rounding_error = space.eps / 2
    null_curvature = (rounding_error / VARIANCE_RTOL) ** 2

    # R cannot simply be inverted, as it has dependent or zeroed columns. This least-squares solver
    # skips those in its Gram-Schmidt process, and returns each d and c. Its step is not needed.
    basis = solve_damped_lstsq(
        columns,
        residuals=jnp.zeros_like(qr.residuals),
        damping=space.scalar(0),
        null_threshold=null_curvature,
    )

    inv_sqrt = where(basis.is_null, 0, lax.rsqrt(where(basis.is_null, 1, basis.curvatures)))
    factor = inv_sqrt[:, None] * basis.directions
    matrix = matmul(factor.T, factor)

    lengths = jnp.sqrt(jnp.sum(basis.directions**2, axis=1))
    root_curvatures = jnp.sqrt(lax.stop_gradient(basis.curvatures)) / lengths
    min_stderrs = _min_trusted_stderrs(
        basis.directions / lengths[:, None], root_curvatures, basis.is_null, space.eps
    )
    undetermined = free & (basis.is_null | (min_stderrs**2 > matrix_diagonal(matrix)))
    undetermined |= ~fit.is_feasible

    status = select(
        (~is_valid, InverseStatus.NON_FINITE),
        (jnp.any(undetermined), InverseStatus.SINGULAR),
        otherwise=InverseStatus.SOUND,
    )
    scales = safe_divide(1, qr.column_norms, otherwise=1)
    return Inverse(matrix=matrix, scales=scales, undetermined=undetermined, status=as_int32(status))


@with_highest_precision
def invert_selected_columns(fit: Fit, indices: Array) -> Inverse:
    """Returns the rows and columns `indices` of the inverse, by solving H c = eᵢ for each index i.

    A free variable is undetermined if its linear solve fails, or if x is outside the bounds.
    """
    # `custom_linear_solve` takes derivatives from the product with H, and none from the solver.
    hessian = fit.hessian()
    constant_hessian = lax.stop_gradient(fit).hessian()

    def solve(_: Matvec, b: Vector) -> tuple[Vector, Array]:
        return solve_symmetric(constant_hessian, b, preconditioner=None)

    def solve_for_column(index: Array) -> tuple[Array, Array]:
        unit_vector = jnp.arange(len(hessian.flat_free), dtype=index.dtype) == index
        b = stacks.unravel_like(hessian.like, unit_vector & hessian.flat_free)
        column, is_trusted = lax.custom_linear_solve(
            hessian.matvec, b, solve, symmetric=True, has_aux=True
        )
        return stacks.ravel(column)[indices].astype(hessian.dtype), is_trusted

    matrix, is_trusted = lax.map(solve_for_column, indices)
    undetermined = (hessian.flat_free[indices] & ~is_trusted) | ~fit.is_feasible
    matrix = where(undetermined[:, None] | undetermined[None], 0, matrix)

    status = where(jnp.any(undetermined), InverseStatus.UNSOLVED, InverseStatus.SOUND)
    return Inverse(
        matrix=_symmetrize(matrix),
        scales=jnp.ones(len(indices), hessian.dtype),
        undetermined=undetermined,
        status=as_int32(status),
    )


def _compute_inverse(fit: Fit) -> Inverse:
    """Returns H⁻¹ = WᵀW, after testing each variance against null directions and nearby points."""
    layout = fit.geometry.space.layout
    off_bounds = fit.free_mask

    reduced = _factor_nonsingular_part(fit, off_bounds)
    factor = reduced.factor
    scales = _column_scales(factor)
    matrix = matmul((factor / scales[None]).T, factor / scales[None])

    (value, _), gradient_tree = fit.objective.value_and_grad(layout.to_tree(fit.x))
    gradient = where(reduced.free, stacks.ravel(layout.gradient_to_blocks(gradient_tree)), 0)
    nearby_status, varies_nearby = _check_nearby_points(fit, reduced.free, factor, gradient)

    is_valid = jnp.isfinite(value) & fit.is_feasible
    failed = ~is_valid | (reduced.status != InverseStatus.SOUND)

    # The gravest fault is reported.
    was_saved_by_pinning = reduced.first_status != InverseStatus.SOUND
    status = select(
        (~is_valid, InverseStatus.NON_FINITE),
        (failed, reduced.status),
        (was_saved_by_pinning, reduced.first_status),
        otherwise=nearby_status,
    )

    moves_with_null_direction = (reduced.min_stderrs / scales) ** 2 > matrix_diagonal(matrix)
    undetermined = off_bounds & (failed | ~reduced.free | moves_with_null_direction | varies_nearby)
    undetermined |= ~fit.is_feasible

    # The derivative is computed from `matrix`, so NaN here makes the derivative NaN too.
    matrix = where(failed, jnp.nan, _symmetrize(matrix))
    matrix = where(reduced.free[:, None] & reduced.free[None], matrix, 0)
    return Inverse(matrix=matrix, scales=scales, undetermined=undetermined, status=as_int32(status))


class _ReductionState(NamedTuple):
    """The state of `_factor_nonsingular_part`.

    Attributes:
        free: The mask of the variables that are off their bounds and have not been pinned.
        factor: W from the latest attempt. A fixed or pinned variable has a unit curvature in it.
        min_stderrs: `_min_trusted_stderrs` for the null directions so far, in the units of x.
        status: The `InverseStatus` of the latest attempt.
        first_status: The `InverseStatus` of the first attempt, which describes the whole of H.
        should_retry: Whether to make another attempt.
    """

    free: Array
    factor: Array
    min_stderrs: Array
    status: Array
    first_status: Array
    should_retry: Array


def _factor_nonsingular_part(fit: Fit, free: Array) -> _ReductionState:
    """Finds W, and while H is singular, pins a variable of a null direction and tries again.

    Pinning one variable for each null direction leaves a matrix that has an inverse. The variance
    of a variable that no null direction moves does not depend on which ones were pinned.
    """
    space = fit.geometry.space

    def body_fun(state: _ReductionState) -> _ReductionState:
        attempt = fit.hessian(free=state.free).factor_inverse(VARIANCE_RTOL)
        to_pin, min_stderrs = _choose_variables_to_pin(attempt, space.eps)

        is_singular = attempt.status == InverseStatus.SINGULAR
        should_retry = is_singular & jnp.any(to_pin & state.free)
        is_first_attempt = state.first_status == InverseStatus.UNDECIDED
        return _ReductionState(
            free=state.free & ~(to_pin & should_retry),
            factor=attempt.directions,
            min_stderrs=jnp.maximum(state.min_stderrs, where(should_retry, min_stderrs, 0)),
            status=attempt.status,
            first_status=where(is_first_attempt, attempt.status, state.first_status),
            should_retry=should_retry,
        )

    zeros = jnp.zeros(len(free), space.dtype)
    undecided = as_int32(InverseStatus.UNDECIDED)
    init_state = _ReductionState(
        free=free,
        factor=jnp.diag(zeros),
        min_stderrs=zeros,
        status=undecided,
        first_status=undecided,
        should_retry=jnp.asarray(True),
    )
    # Inside `jax.shard_map`, a loop's initial state must be typed as varying across devices if
    # later states will. `like` copies that type from x.
    return while_loop(lambda state: state.should_retry, body_fun, init_state, like=fit.x)


def _choose_variables_to_pin(attempt: RefinementState, eps: float) -> tuple[Array, Array]:
    """Chooses which variables to pin, after an attempt to factor a singular H.

    Args:
        attempt: A state whose `directions` are W's rows, in x's units. Its `basis.scales` are
            √|Hᵢᵢ|, or a positive stand-in for a zero. Multiplied by those, the rows approximate
            eigenvectors of H scaled to a unit diagonal, with lengths 1 / √eigenvalue. So a null
            direction is a very long row, though a finite one.
        eps: The machine epsilon.

    Returns:
        to_pin: A mask of every variable whose diagonal entry of H is zero. If there is none, it
            marks the largest component of the direction of least curvature, if that is null.
        min_stderrs: `_min_trusted_stderrs` for that direction, in the units of x.
    """
    # Rescale the variables so that H has a unit diagonal. Each row of W has wᵀHw = 1, so the
    # curvature along it is then 1 / length².
    root_diagonal = attempt.basis.scales
    rows = attempt.directions * root_diagonal[None]
    lengths = jnp.linalg.norm(rows, axis=1)

    # The least curvature counts as null if it is below √eps. That is generous because, next to a
    # curved valley of minima, the remaining gradient gives the valley's direction some curvature.
    is_longest = lengths == jnp.max(lengths)
    is_null = is_longest & (lengths > eps**-0.25) & ~jnp.any(attempt.has_zero_diagonal)

    components = jnp.max(where(is_null[:, None], jnp.abs(rows), 0), axis=0)
    index = jnp.arange(len(components), dtype=jnp.int32)
    is_largest_component = (index == lax.argmax(components, 0, jnp.int32)) & jnp.any(is_null)

    min_stderrs = _min_trusted_stderrs(rows / lengths[:, None], 1 / lengths, is_null, eps)
    return attempt.has_zero_diagonal | is_largest_component, min_stderrs / root_diagonal


def _min_trusted_stderrs(
    directions: Array, root_curvatures: Array, is_null: Array, eps: float
) -> Array:
    """Returns, for each variable, the least standard error that can ignore the null directions.

    The computed inverse leaves out each null direction d. If its curvature is σ², it would have
    added (dᵢ / σ)² to the variance of variable i. That is within `VARIANCE_RTOL` of the variance
    only if the standard error is at least |dᵢ| / (σ √VARIANCE_RTOL). A variable whose computed
    standard error is smaller than that is undetermined.

    Args:
        directions: Rows of unit length, in variables that are scaled to give H a unit diagonal.
        root_curvatures: σ for each row.
        is_null: The mask of the rows that are null directions.
        eps: The machine epsilon.
    """
    # Here (H⁻¹)ᵢᵢ ≥ 1 / Hᵢᵢ = 1, so a result below 1 rejects nothing. The floor keeps the result
    # below 1 for a component dᵢ that is only rounding error, even if σ is zero.
    divisors = jnp.maximum(VARIANCE_RTOL**0.5 * root_curvatures, _NULL_COMPONENT_NOISE * eps)
    errors = where(is_null[:, None], jnp.abs(directions) / divisors[:, None], 0)
    return lax.stop_gradient(jnp.max(errors, axis=0))


def _check_nearby_points(
    fit: Fit, free: Array, factor: Array, gradient: Array
) -> tuple[Array, Array]:
    """Tests whether the inverse is the same at three points that are as good an estimate as x.

    Two are one rounding step away. They reveal rounding error within the objective, as in a
    Cholesky factor, which is the same in every Hessian-vector product at one point.

    The third is along the Newton step. A model such as y = a b t, with redundant parameters a and
    b, has a singular Hessian only at its exact minimum. Next to that, the remaining gradient gives
    the null direction a spurious curvature, which the Newton step removes.

    Returns:
        status: `SINGULAR` if a rounding step changes a variance by more than the tolerance, else
            `UNSTEADY` if any step changes a curvature greatly, and otherwise `SOUND`.
        undetermined: The mask of the variables that are affected.
    """
    x = vectors.upcast(fit.x)

    # One rounding step moves every nonzero entry away from zero. The other alternates in sign.
    relative_steps = [_ROUNDING_STEP * float(jnp.finfo(block.dtype).eps) for block in fit.x]
    outward = stacks.ravel([step * block for step, block in zip(relative_steps, x, strict=True)])
    outward = outward.astype(factor.dtype)
    alternating = where(jnp.arange(len(free)) % 2 == 0, outward, -outward)
    newton = _limited_newton_step(factor, gradient.astype(factor.dtype), outward)

    scaled_factor = factor / _column_scales(factor)[None]

    def compare_after(step: Array) -> tuple[Array, Array]:
        step = where(free & jnp.isfinite(step), step, 0)
        step_length = jnp.ones(())
        # This is x + step, clipped to the bounds.
        new_x = fit.geometry.retract(fit.x, step_length, stacks.unravel_like(x, step))
        # This is W H Wᵀ for the Hessian there, with a unit curvature for each fixed variable.
        projected = fit.hessian(new_x, free).project_onto(factor)
        return _compare_with_identity(projected + fixed_variable_term(factor, free), scaled_factor)

    # Both results have one row for each of the three steps.
    variance_change, is_steady = lax.map(compare_after, jnp.stack([outward, alternating, newton]))
    changed_by_rounding = jnp.any(variance_change[:2] > VARIANCE_RTOL, axis=0)

    # An unsteady curvature is blamed on the variables whose variance changed by more than half of
    # `_MAX_CURVATURE_CHANGE`, or on all if there are none. The half is empirical.
    changed_greatly = variance_change > _MAX_CURVATURE_CHANGE / 2
    is_blamed = jnp.any(~is_steady[:, None] & changed_greatly, axis=0)
    is_unsteady = ~jnp.all(is_steady)
    blame_all = is_unsteady & ~jnp.any(is_blamed)

    status = select(
        (jnp.any(changed_by_rounding), InverseStatus.SINGULAR),
        (is_unsteady, InverseStatus.UNSTEADY),
        otherwise=InverseStatus.SOUND,
    )
    return status, changed_by_rounding | is_blamed | blame_all


def _compare_with_identity(projected: Array, scaled_factor: Array) -> tuple[Array, Array]:
    """Measures how far the Hessian H' at another point is from H.

    If W H' Wᵀ = V Λ Vᵀ, then the inverse of H' is (VᵀW)ᵀ Λ⁻¹ (VᵀW).

    Args:
        projected: W H' Wᵀ, which is the identity if H' = H.
        scaled_factor: W, with its columns scaled so that their squares stay in range.

    Returns:
        The relative change of each variance, and whether the relative change of the curvature is
        below `_MAX_CURVATURE_CHANGE` in every direction.
    """
    # A NaN counts as no curvature, so a point where H' is undefined fails the comparison.
    eigenvalues, eigenvectors = eigh(jnp.nan_to_num(projected))

    # The `abs` and the floor keep a variance positive and finite where a curvature is lost. Any
    # small floor would do, since such a point fails `is_steady` anyway.
    squares = matmul(eigenvectors.T, scaled_factor) ** 2
    curvatures = jnp.maximum(jnp.abs(eigenvalues), VARIANCE_RTOL)
    new_variances = jnp.sum(squares / curvatures[:, None], axis=0)
    variances = jnp.sum(scaled_factor**2, axis=0)

    variance_change = jnp.abs(safe_divide(new_variances, variances, otherwise=1) - 1)
    is_steady = jnp.max(jnp.abs(eigenvalues - 1)) < _MAX_CURVATURE_CHANGE
    return variance_change, is_steady


def _limited_newton_step(factor: Array, gradient: Array, rounding_step: Array) -> Array:
    """Returns the Newton step -WᵀW g, rescaled to suit `_check_nearby_points`.

    It is lengthened if rounding would hide it, and then cut to `_MAX_STANDARD_ERRORS`.
    """
    # For a negative log-likelihood, the norm of W g is the length of the step in standard errors.
    whitened_gradient = matmul(factor, gradient)
    step = -matmul(whitened_gradient, factor)

    num_rounding_steps = jnp.max(jnp.abs(safe_divide(step, rounding_step)))
    max_multiple = safe_divide(_MAX_STANDARD_ERRORS, jnp.linalg.norm(whitened_gradient))
    multiple = jnp.maximum(safe_divide(_MIN_ROUNDING_STEPS, num_rounding_steps), 1)
    return step * jnp.minimum(multiple, max_multiple)


def _column_scales(factor: Array) -> Array:
    """Returns a positive power of two near the largest finite entry of each column of W."""
    return power_of_two(jnp.max(where(jnp.isfinite(factor), jnp.abs(factor), 0), axis=0))


def _symmetrize(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2
