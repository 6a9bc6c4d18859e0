"""The inverse of the Hessian H at a minimum, and which of its entries can be trusted.

For a negative log-likelihood, H⁻¹ is the covariance of the estimate: its diagonal holds the
variances, whose square roots are the standard errors. For least squares, JᵀJ takes the place of H,
where J is the Jacobian of the residuals. A variable is *undetermined* if the data or the precision
do not give its variance to within `VARIANCE_RTOL`. The caller reports NaN for such a variable. Each
of the three methods has its own tests for that, so they can disagree about a marginal one.

- `invert_hessian` finds a square *inverse factor* W with W H Wᵀ = I, so that H⁻¹ = WᵀW.
- `invert_selected_columns` finds part of a large inverse, by one linear solve for each column.
- `inverse_gauss_newton.py` inverts JᵀJ for a few variables, from a QR factorisation of J.

Only the *free* variables take part, which are those strictly inside their bounds, whatever the
gradient. The others are *fixed*, and have a variance of zero. A *null direction* is one whose
curvature cannot be told from zero. To remove one, a free variable is *pinned*: it is left out of H
like a fixed one, but it is undetermined.

A `Vector` is a list of real arrays called blocks. Matrices and masks index the variables with the
blocks laid end to end, as `stacks.ravel` does. A geometry is the feasible set, and its `space`
holds the dtype and its machine epsilon, eps. `select` returns the value of the first case that
holds. `safe_divide` returns `otherwise`, by default 0, if the divisor is zero or not finite.
A function that calls `backend_of` takes NumPy's arrays as well as JAX's, and returns the same kind.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry
from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.control_flow import vary_like
from jaxcg.jax_compat.jaxprs import as_function, trace_derivative, with_highest_precision
from jaxcg.jax_compat.sharding import is_sharded
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.linalg.backend import backend_of
from jaxcg.linalg.eigenbasis import (
    InverseStatus,
    RefinementState,
    fixed_variable_term,
    project_onto_basis,
    refine_inverse_factor,
)
from jaxcg.linalg.solve import SymmetricSystem, choose_initial_lengths, solve_symmetric
from jaxcg.objectives.hvp import differentiable_hvp, gauss_newton_matvec, make_gradient_fun
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.sensitivity.implicit import (
    LeavesByIndex,
    jit_for_higher_derivatives,
    nonzero_tangents,
    split_perturbed_leaves,
)
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.scalars import as_int32, power_of_two, safe_divide, where
from jaxcg.vectors.stacks import Matvec

# An error of 2% in a variance is an error of 1% in a standard error.
VARIANCE_RTOL = 0.02

# An eager inversion runs in NumPy, with one call for each Hessian-vector product, if the fit has at
# most this many variables and one evaluation takes at most this many operations. Its few hundred
# calls then take far less time than it takes to compile the whole inversion.
_MAX_NUMPY_SIZE = 32
_MAX_NUMPY_OPERATIONS = 1e6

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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert_hessian(fit: Fit, operations: float) -> Inverse:
    """Returns the whole inverse. A singular H still gives the variances that it determines.

    An eager call compiles what it needs, and for a small fit it returns NumPy arrays.

    Args:
        fit: The objective and the estimate.
        operations: The cost of one evaluation. If it is small, XLA favours a short compilation.
    """
    size = fit.geometry.space.layout.real_size
    is_small = size <= _MAX_NUMPY_SIZE and operations <= _MAX_NUMPY_OPERATIONS
    is_concrete = not (has_tracers(fit) or under_jit())
    if is_small and is_concrete and not is_sharded(fit.x):
        return _invert_in_numpy(fit, operations)

    # The objective's key in the cache covers its custom rules as far as the Hessian in x. That is
    # enough here, since the rule below keeps JAX from differentiating this function.
    return cached_jit(_invert_in_jax, structure=fit, operations=operations)(fit)


def _invert_hessian_jvp(
    operations: float, primals: tuple[Fit], tangents: tuple[Fit]
) -> tuple[Inverse, Inverse]:
    """Differentiates the inverse C by dC = -C dH C, and not through the loops that found it.

    With C = S M S and S held constant, that is dM = -(M S) dH (M S)ᵀ.
    """
    (fit,) = primals
    inverse = jax.tree.map(jnp.asarray, invert_hessian(fit, operations))

    differentiate = jit_for_higher_derivatives(_differentiate_projection, fit.objective, fit)
    rows = inverse.matrix * inverse.scales[None]
    return inverse, Inverse(
        matrix=-differentiate(fit, nonzero_tangents(tangents[0]), rows),
        scales=zero_from_primal(inverse.scales),
        undetermined=zero_from_primal(inverse.undetermined),
        status=zero_from_primal(inverse.status),
    )


invert_hessian.defjvp(_invert_hessian_jvp, symbolic_zeros=True)


@with_highest_precision
def _differentiate_projection(fit: Fit, leaf_tangents: LeavesByIndex, rows: Array) -> Array:
    """Returns R dH Rᵀ for R = `rows`, where dH follows from these tangents of the fit's leaves."""
    leaves, rebuild_fit = split_perturbed_leaves(fit, leaf_tangents)

    def project(leaves: LeavesByIndex) -> Array:
        return rebuild_fit(leaves).hessian().project_onto(rows)

    _, tangent = jax.jvp(project, (leaves,), (leaf_tangents,))
    return tangent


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


class _Estimate(NamedTuple):
    """What `_compute_inverse` needs to know of a fit besides its Hessian, as flat arrays.

    Attributes:
        free: The mask of the variables that are strictly inside their bounds.
        gradient: The gradient at x.
        rounding_step: A step that moves each nonzero entry of x to the next float away from zero.
        initial_lengths: The diagonal of the first W.
        is_finite: Whether the value is finite at x, or for least squares the residuals.
        is_feasible: Whether x is within its bounds.
    """

    free: Array
    gradient: Array
    rounding_step: Array
    initial_lengths: Array
    is_finite: Array
    is_feasible: Array


_Projection = Callable[[Array | None, Array, Array], Array]
"""Maps `(step, free, R)` to R H Rᵀ, where H is taken at x + step and is zero outside `free`.

The step is `None` for x itself.
"""


@with_highest_precision
def _invert_in_jax(fit: Fit) -> Inverse:
    """Runs `_compute_inverse` as one JAX program."""
    space = fit.geometry.space
    x = vectors.upcast(fit.x)
    flat_x = stacks.ravel(x).astype(space.dtype)

    if isinstance(fit.objective, ResidualObjective):
        # The cost is a sum of squares, which can overflow where the errors do not.
        local = fit.objective.linearize(space.layout, x, min_weight=space.eps)
        is_finite = jnp.isfinite(vectors.max_norm(local.residuals, space.dtype))
        _, apply_transpose = jax.vjp(local.weighted_fun, x)
        (gradient,) = apply_transpose(local.residuals)

        # For a random z, the entries of Jᵀz are roughly the lengths of the columns of J.
        (column_sizes,) = apply_transpose(vectors.pseudo_random_like(local.residuals))
        inverse_sizes = safe_divide(1, jnp.abs(stacks.ravel(column_sizes)), otherwise=1)
        initial_lengths = power_of_two(inverse_sizes.astype(space.dtype))
    else:
        point = fit.objective.evaluate(space, fit.x)
        is_finite = jnp.isfinite(point.value)
        gradient = point.gradient
        initial_lengths = choose_initial_lengths(flat_x)

    def project(step: Array | None, free: Array, rows: Array) -> Array:
        return fit.hessian(None if step is None else _move(fit, step), free).project_onto(rows)

    estimate = _Estimate(
        free=fit.free_mask,
        gradient=stacks.ravel(gradient).astype(space.dtype),
        rounding_step=_relative_rounding_steps(fit) * flat_x,
        initial_lengths=initial_lengths,
        is_finite=is_finite,
        is_feasible=fit.is_feasible,
    )
    return _compute_inverse(estimate, project, space.eps)


def _invert_in_numpy(fit: Fit, operations: float) -> Inverse:
    """Runs `_compute_inverse` in NumPy. It compiles only one Hessian-vector product."""
    space = fit.geometry.space
    measure = cached_jit(_measure, structure=fit, operations=operations)
    zeros = np.zeros(space.layout.real_size, space.dtype)

    def ravel(vector: Vector) -> Any:
        return np.concatenate([np.asarray(block, space.dtype).ravel() for block in vector])

    def project(step: Any, free: Any, rows: Any) -> Any:
        step = zeros if step is None else step
        products = [measure(fit, step, row).product for row in np.where(free, rows, 0)]
        free_products: Any = np.where(free, [ravel(row) for row in products], 0)
        return project_onto_basis(free_products, rows)

    at_estimate = measure(fit, zeros, zeros)
    distances = ravel(at_estimate.distances)
    x = ravel(fit.x)
    with np.errstate(all="ignore"):
        estimate = _Estimate(
            free=distances > 0,
            gradient=ravel(at_estimate.gradient),
            rounding_step=_relative_rounding_steps(fit) * x,
            initial_lengths=choose_initial_lengths(x),
            is_finite=np.isfinite(np.asarray(at_estimate.value)),
            is_feasible=(distances >= 0).all(),
        )
        return _compute_inverse(estimate, project, space.eps)


class _Measurement(NamedTuple):
    """The result of `_measure`.

    Attributes:
        value: The value at x + step.
        gradient: The gradient there.
        product: H v there.
        distances: The distance of each variable of x itself from its nearer bound.
    """

    value: Array
    gradient: Vector
    product: Vector
    distances: Vector


@with_highest_precision
def _measure(fit: Fit, step: Array, flat_v: Array) -> _Measurement:
    """Evaluates everything that `_invert_in_numpy` needs of the objective, in one pass over it."""
    space = fit.geometry.space
    x = _move(fit, step)
    v = stacks.unravel_like(x, flat_v)

    def gradient_and_value(x: Vector) -> tuple[Vector, Array]:
        point = fit.objective.evaluate(space, x)
        return point.gradient, point.value

    # Forward mode compiles sooner, but a `custom_vjp` inside the gradient rules it out.
    forward = trace_derivative(lambda v: jax.jvp(gradient_and_value, (x,), (v,), has_aux=True), v)
    if forward is None:
        gradient, pullback, value = jax.vjp(gradient_and_value, x, has_aux=True)
        (product,) = pullback(vectors.upcast(v))
    else:
        *blocks, value = as_function(forward)(*v)
        gradient = blocks[: len(x)]
        product = blocks[len(x) :]

    distances = fit.geometry.distance_to_bounds(fit.x)
    return _Measurement(value=value, gradient=gradient, product=product, distances=distances)


def _move(fit: Fit, step: Array) -> Vector:
    """Returns x + step, clipped to the bounds, for a flat step."""
    step_blocks = stacks.unravel_like(vectors.upcast(fit.x), step)
    return fit.geometry.retract(fit.x, jnp.ones((), step.dtype), step_blocks)


def _relative_rounding_steps(fit: Fit) -> np.ndarray:
    """Returns `_ROUNDING_STEP` times the machine epsilon of each variable's own dtype."""
    steps = [_ROUNDING_STEP * float(jnp.finfo(block.dtype).eps) for block in fit.x]
    return np.repeat(steps, [block.size for block in fit.x]).astype(fit.geometry.space.dtype)


def _compute_inverse(estimate: _Estimate, project: _Projection, eps: float) -> Inverse:
    """Returns H⁻¹ = WᵀW, after testing each variance against null directions and nearby points."""
    backend = backend_of(estimate.free)
    xp = backend.xp
    reduced = _factor_nonsingular_part(estimate, project, eps)
    factor = reduced.factor
    scales = _column_scales(factor)
    matrix = backend.matmul((factor / scales[None]).T, factor / scales[None])

    nearby_status, varies_nearby = _check_nearby_points(estimate, project, reduced.free, factor)

    is_valid = estimate.is_finite & estimate.is_feasible
    failed = ~is_valid | (reduced.status != InverseStatus.SOUND)

    # The gravest fault is reported.
    was_saved_by_pinning = reduced.first_status != InverseStatus.SOUND
    status = backend.select(
        (~is_valid, InverseStatus.NON_FINITE),
        (failed, reduced.status),
        (was_saved_by_pinning, reduced.first_status),
        otherwise=nearby_status,
    )

    moves_with_null_direction = (reduced.min_stderrs / scales) ** 2 > backend.diagonal(matrix)
    is_doubtful = failed | ~reduced.free | moves_with_null_direction | varies_nearby
    undetermined = (estimate.free & is_doubtful) | ~estimate.is_feasible

    # The derivative is computed from `matrix`, so NaN here makes the derivative NaN too.
    matrix = backend.where(failed, np.nan, _symmetrize(matrix))
    matrix = backend.where(reduced.free[:, None] & reduced.free[None], matrix, 0)
    return Inverse(
        matrix=matrix, scales=scales, undetermined=undetermined, status=xp.asarray(status, np.int32)
    )


class _ReductionState(NamedTuple):
    """The state of `_factor_nonsingular_part`.

    Attributes:
        free: The mask of the variables that are off their bounds and have not been pinned.
        factor: W from the latest attempt. A fixed or pinned variable has a unit curvature in it.
        min_stderrs: `min_trusted_stderrs` for the null directions so far, in the units of x.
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


def _factor_nonsingular_part(
    estimate: _Estimate, project: _Projection, eps: float
) -> _ReductionState:
    """Finds W, and while H is singular, pins a variable of a null direction and tries again.

    Pinning one variable for each null direction leaves a matrix that has an inverse. The variance
    of a variable that no null direction moves does not depend on which ones were pinned.
    """
    backend = backend_of(estimate.free)
    xp = backend.xp

    def body_fun(state: _ReductionState) -> _ReductionState:
        project_at_x = functools.partial(project, None, state.free)
        attempt = refine_inverse_factor(
            project_at_x, state.free, estimate.initial_lengths, eps, VARIANCE_RTOL
        )
        to_pin, min_stderrs = _choose_variables_to_pin(attempt, eps)

        is_singular = attempt.status == InverseStatus.SINGULAR
        should_retry = is_singular & xp.any(to_pin & state.free)
        is_first_attempt = state.first_status == InverseStatus.UNDECIDED
        return _ReductionState(
            free=state.free & ~(to_pin & should_retry),
            factor=attempt.directions,
            min_stderrs=xp.maximum(state.min_stderrs, backend.where(should_retry, min_stderrs, 0)),
            status=attempt.status,
            first_status=backend.where(is_first_attempt, attempt.status, state.first_status),
            should_retry=should_retry,
        )

    zeros = xp.zeros(len(estimate.free), estimate.initial_lengths.dtype)
    undecided = xp.asarray(InverseStatus.UNDECIDED, np.int32)
    init_state = _ReductionState(
        free=estimate.free,
        factor=xp.diag(zeros),
        min_stderrs=zeros,
        status=undecided,
        first_status=undecided,
        should_retry=xp.asarray(True),
    )
    # Inside `jax.shard_map`, a loop's initial state must be typed as varying across devices if
    # later states will. `like` copies that type from the mask, which has that of x.
    return backend.while_loop(
        lambda state: state.should_retry, body_fun, init_state, like=estimate.free
    )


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
        min_stderrs: `min_trusted_stderrs` for that direction, in the units of x.
    """
    backend = backend_of(attempt.directions)
    xp = backend.xp

    # Rescale the variables so that H has a unit diagonal. Each row of W has wᵀHw = 1, so the
    # curvature along it is then 1 / length².
    root_diagonal = attempt.basis.scales
    rows = attempt.directions * root_diagonal[None]
    lengths = xp.linalg.norm(rows, axis=1)

    # The least curvature counts as null if it is below √eps. That is generous because, next to a
    # curved valley of minima, the remaining gradient gives the valley's direction some curvature.
    is_longest = lengths == xp.max(lengths)
    is_null = is_longest & (lengths > eps**-0.25) & ~xp.any(attempt.has_zero_diagonal)

    components = xp.max(backend.where(is_null[:, None], xp.abs(rows), 0), axis=0)
    index = xp.arange(len(components), dtype=np.int32)
    is_largest_component = (index == backend.argmax(components)) & xp.any(is_null)

    min_stderrs = min_trusted_stderrs(rows / lengths[:, None], 1 / lengths, is_null, eps)
    return attempt.has_zero_diagonal | is_largest_component, min_stderrs / root_diagonal


def min_trusted_stderrs(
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
    backend = backend_of(directions)
    xp = backend.xp

    # Here (H⁻¹)ᵢᵢ ≥ 1 / Hᵢᵢ = 1, so a result below 1 rejects nothing. The floor keeps the result
    # below 1 for a component dᵢ that is only rounding error, even if σ is zero.
    divisors = xp.maximum(VARIANCE_RTOL**0.5 * root_curvatures, _NULL_COMPONENT_NOISE * eps)
    errors = backend.where(is_null[:, None], xp.abs(directions) / divisors[:, None], 0)
    return xp.max(errors, axis=0)


def _check_nearby_points(
    estimate: _Estimate, project: _Projection, free: Array, factor: Array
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
    backend = backend_of(factor)
    xp = backend.xp

    # One rounding step moves every nonzero entry away from zero. The other alternates in sign.
    outward = estimate.rounding_step
    alternating = backend.where(xp.arange(len(free)) % 2 == 0, outward, -outward)
    newton = _limited_newton_step(factor, backend.where(free, estimate.gradient, 0), outward)

    scaled_factor = factor / _column_scales(factor)[None]

    def compare_after(step: Array) -> tuple[Array, Array]:
        step = backend.where(free & xp.isfinite(step), step, 0)
        # This is W H Wᵀ for the Hessian there, with a unit curvature for each fixed variable.
        projected = project(step, free, factor)
        return _compare_with_identity(projected + fixed_variable_term(factor, free), scaled_factor)

    # Both results have one row for each of the three steps.
    variance_change, is_steady = backend.map(
        compare_after, xp.stack([outward, alternating, newton])
    )
    changed_by_rounding = xp.any(variance_change[:2] > VARIANCE_RTOL, axis=0)

    # An unsteady curvature is blamed on the variables whose variance changed by more than half of
    # `_MAX_CURVATURE_CHANGE`, or on all if there are none. The half is empirical.
    changed_greatly = variance_change > _MAX_CURVATURE_CHANGE / 2
    is_blamed = xp.any(~is_steady[:, None] & changed_greatly, axis=0)
    is_unsteady = ~xp.all(is_steady)
    blame_all = is_unsteady & ~xp.any(is_blamed)

    status = backend.select(
        (xp.any(changed_by_rounding), InverseStatus.SINGULAR),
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
    backend = backend_of(projected)
    xp = backend.xp

    # A NaN counts as no curvature, so a point where H' is undefined fails the comparison.
    eigenvalues, eigenvectors = backend.eigh(xp.nan_to_num(projected))

    # The `abs` and the floor keep a variance positive and finite where a curvature is lost. Any
    # small floor would do, since such a point fails `is_steady` anyway.
    squares = backend.matmul(eigenvectors.T, scaled_factor) ** 2
    curvatures = xp.maximum(xp.abs(eigenvalues), VARIANCE_RTOL)
    new_variances = xp.sum(squares / curvatures[:, None], axis=0)
    variances = xp.sum(scaled_factor**2, axis=0)

    variance_change = xp.abs(backend.safe_divide(new_variances, variances, otherwise=1) - 1)
    is_steady = xp.max(xp.abs(eigenvalues - 1)) < _MAX_CURVATURE_CHANGE
    return variance_change, is_steady


def _limited_newton_step(factor: Array, gradient: Array, rounding_step: Array) -> Array:
    """Returns the Newton step -WᵀW g, rescaled to suit `_check_nearby_points`.

    It is lengthened if rounding would hide it, and then cut to `_MAX_STANDARD_ERRORS`.
    """
    backend = backend_of(factor)
    xp = backend.xp

    # For a negative log-likelihood, the norm of W g is the length of the step in standard errors.
    whitened_gradient = backend.matmul(factor, gradient)
    step = -backend.matmul(whitened_gradient, factor)

    num_rounding_steps = xp.max(xp.abs(backend.safe_divide(step, rounding_step)))
    max_multiple = backend.safe_divide(_MAX_STANDARD_ERRORS, xp.linalg.norm(whitened_gradient))
    multiple = xp.maximum(backend.safe_divide(_MIN_ROUNDING_STEPS, num_rounding_steps), 1)
    return step * xp.minimum(multiple, max_multiple)


def _column_scales(factor: Array) -> Array:
    """Returns a positive power of two near the largest finite entry of each column of W."""
    backend = backend_of(factor)
    xp = backend.xp
    return backend.power_of_two(
        xp.max(backend.where(xp.isfinite(factor), xp.abs(factor), 0), axis=0)
    )


def _symmetrize(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2
