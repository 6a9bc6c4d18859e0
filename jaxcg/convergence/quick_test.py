"""The quick test, which asks only Newton's equation, and spares most solves the optimality check.

With gradient g and Hessian H, the test solves H s = -g and evaluates the objective f at x + s.
x is plainly a minimum if all of these hold:

- H is positive definite by a clear margin.
- The predicted decrease, g·H⁻¹g / 2, is within the rounding error of the value.
- The value at x + s agrees with the slopes, so f shows no noise beyond rounding error.
- No variable is diverging, and those on a bound stay pressed against it.

Anything else, such as noise, a saddle point or a redundant parameter, is left to the full check
(`check.py`). So an eager solve compiles the noise estimate, the damped steps and the probes only
if it needs them, and under `vmap` few least-squares fits run them.

A `Vector` is a list of real arrays, called blocks. `vectors.mask(keep, v)` zeroes the entries of v
outside `keep`, or none if `keep` is `None`. `safe_divide` gives 0 for a zero divisor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.check import (
    CheckInputs,
    CheckResult,
    build_newton_system,
    find_max_uncertainty,
    find_ordinary_rounding_error,
    find_outward_ray,
    make_evaluate,
    typical_x_size,
)
from jaxcg.convergence.fit_review import is_lost_in_cancellation
from jaxcg.convergence.newton_solvers import MAX_DENSE_SIZE, solve_newton_system
from jaxcg.convergence.newton_system import (
    NOISE_MULTIPLE,
    NULL_DECREASE_MULTIPLE,
    NewtonSolverKind,
    NewtonSystem,
)
from jaxcg.convergence.noise import Evaluate, Noise, measure_segment, value_ulp
from jaxcg.geometry.base import Point
from jaxcg.linalg.eigenbasis import matrix_diagonal, null_curvature_threshold
from jaxcg.linalg.qr import JacobianFactor, solve_damped_lstsq
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, safe_divide, safe_sqrt, where
from jaxcg.vectors.stacks import matmul

# With H scaled to a unit diagonal, every eigenvalue must exceed this many machine epsilons.
# Rounding error gives a redundant parameter a few. It was checked with `python -m benchmarks.fits`.
_MIN_CURVATURE_EPSILONS = 100
# Besides solving the Newton system, the test takes up to three evaluations and two products.
_MAX_EXTRA_EVALS = 5


class _NewtonStep(NamedTuple):
    """A solution of the Newton system for the free variables.

    Attributes:
        step: The step s, which is finite even if the system was not solved.
        predicted_decrease: g·H⁻¹g / 2, in the units of f.
        is_solved: Whether the system was solved, and H is clearly positive definite.
        from_rounding_x: The increase of f that comes of rounding a minimiser, as in `Noise`.
        num_evals: The number of Hessian-vector products.
    """

    step: Vector
    predicted_decrease: Array
    is_solved: Array
    from_rounding_x: Array
    num_evals: Array


def run_quick_test(inputs: CheckInputs, jacobian: JacobianFactor | None) -> CheckResult | None:
    """Tests whether `inputs.point` is plainly a minimum, and takes one Newton step.

    Args:
        inputs: The arguments of the optimality check.
        jacobian: For a sum of squares, the QR factor of the Jacobian at or near x, if the solver
            has one. It lets the test pass for a far more ill-conditioned H.

    Returns:
        What the check would conclude, as far as this test can tell. If that is neither a minimum
        nor a better point, the check is still needed. The result is `None` if the test cannot be
        used, because autodiff gives no Hessian-vector products.
    """
    geometry = inputs.geometry
    space = geometry.space
    progress = inputs.progress
    evaluate = make_evaluate(inputs.objective, space)
    x_size = typical_x_size(inputs.point, progress)

    # Only a large solve interpolates its values, and so must evaluate x again.
    is_dense = jacobian is not None or inputs.newton_solver is NewtonSolverKind.DENSE
    point = inputs.point._replace(is_stale=None, gradient_norm=None, x_norm=None)
    is_evaluated = ~inputs.point.is_stale | (not is_dense)
    if not is_dense:
        point = evaluate(point.x)

    # The noise is not measured. It is taken to be the least that any objective has.
    ulp = value_ulp(space, point.value)
    noise = Noise(value=ulp, from_rounding_x=jnp.zeros_like(ulp), gradient=None)
    system = build_newton_system(inputs, point, noise, x_size)
    if system.hessian.exact_hvp is None:
        return None
    system = system._replace(inactive=_find_free(system, ulp))

    if is_dense:
        newton = _solve_dense(system, jacobian)
    else:
        newton = _solve_by_cg(system, inputs.max_evals - _MAX_EXTRA_EVALS)
    noise = noise._replace(from_rounding_x=newton.from_rounding_x)

    trial = evaluate(geometry.retract(point.x, space.scalar(1), newton.step))
    segment = measure_segment(geometry, point, trial)

    # Rounding x, or anything computed from it, moves each residual of a sum of squares a little.
    # By the Cauchy-Schwarz inequality, the value then changes by at most about this much.
    from_residuals = safe_sqrt(jnp.abs(point.value)) * safe_sqrt(noise.from_rounding_x)
    rounding_error = find_ordinary_rounding_error(space, point, noise, progress) + from_residuals
    # The trapezoid rule is off by 8% of the decrease for a Newton step on an exponential.
    max_model_error = rounding_error + jnp.abs(segment.value_change) / 8
    agrees_with_slopes = jnp.isfinite(trial.value) & (segment.model_error <= max_model_error)
    is_usable = agrees_with_slopes & is_evaluated & (trial.value <= progress.start_value)

    negligible_decrease = NOISE_MULTIPLE * ulp + 2 * noise.from_rounding_x
    uncertainty = jnp.maximum(ulp + from_residuals, newton.predicted_decrease)
    max_uncertainty = find_max_uncertainty(space, point, noise, progress, x_size)
    outward_ray = find_outward_ray(system, newton.step, trial, progress)
    may_diverge = _may_diverge(evaluate, system, outward_ray, x_size, rounding_error)
    is_minimum = (
        newton.is_solved
        & (newton.predicted_decrease <= negligible_decrease)
        & (uncertainty <= max_uncertainty)
        & agrees_with_slopes
        & is_evaluated
        & ~may_diverge
        & _keeps_active_set(system, newton.step)
    )
    if jacobian is not None:
        # A sum of squares is never negative, so one that is only rounding error is a minimum.
        # That does not hold far out along a null direction of J, where the error can be any size.
        may_have_run_away = ~newton.is_solved & is_lost_in_cancellation(space, point, jacobian)
        is_minimum |= (point.value <= 2 * noise.from_rounding_x) & ~may_have_run_away

    # A slow solve is tested seldom, so a poor step must not displace the check's better one.
    is_usable &= ~_has_check_better_step(system, newton, trial)

    # On an asymptote the slopes show a decrease at every step, until the gradient underflows.
    slopes_show_decrease = (segment.start_slope + segment.end_slope < 0) & ~may_diverge

    false = jnp.zeros_like(is_minimum)
    return CheckResult(
        point=point,
        better_point=trial,
        value_decreased=is_usable & (segment.value_change < -rounding_error) & ~is_minimum,
        slopes_show_decrease=is_usable & slopes_show_decrease,
        model_is_accurate=-4 * jnp.abs(segment.end_slope) > segment.start_slope,
        system_solved=newton.is_solved,
        is_minimum=is_minimum,
        diverges=false,
        is_noisy=false,
        too_noisy=false,
        num_evals=newton.num_evals + (2 if is_dense else 3) + int(geometry.is_bounded),
    )


def min_quick_test_evals(space: Space) -> int:
    """Returns a budget of evaluations that `run_quick_test` is sure to keep to."""
    return _MAX_EXTRA_EVALS + min(space.layout.real_size, MAX_DENSE_SIZE) + 1


def increase_from_rounding_x(space: Space, x: Vector, column_norms: Vector) -> Array:
    """Estimates how much rounding x can add to a sum of squares |r(x)|² / 2 at its minimum.

    An error of eps xᵢ in variable i changes r by that times the norm of column i of the Jacobian.
    The errors are taken to be independent, so their squares add. For any other objective, the
    square roots of the Hessian's diagonal take the place of the norms.
    """
    changes = [space.eps * block for block in vectors.multiply(vectors.upcast(x), column_norms)]
    return space.dot(changes, changes) / 2


def _find_free(system: NewtonSystem, noise: Array) -> Vector | None:
    """Returns a mask of the variables that the gradient does not clearly press against a bound.

    A variable on a bound whose gradient may be rounding error stays in the test, as if it were
    free. That can only raise the predicted decrease.
    """
    point = system.hessian.point
    inactive = system.hessian.geometry.inactive_mask(point.x, point.gradient)
    if inactive is None:
        return None

    linear_changes = vectors.multiply(point.gradient, system.variable_sizes)
    return [
        is_inactive | (jnp.abs(change) <= NULL_DECREASE_MULTIPLE * noise)
        for is_inactive, change in zip(inactive, linear_changes, strict=True)
    ]


def _keeps_active_set(system: NewtonSystem, step: Vector) -> Array | bool:
    """Returns whether g + H s still presses every fixed variable against its bound.

    The predicted decrease is then a bound on that of every feasible step (see `active_set.py`). The
    gradient at the trial point would not show this, since a bound may have cut the step short.
    """
    if system.inactive is None:
        return True
    point = system.hessian.point
    multipliers = vectors.add(point.gradient, system.hessian.hvp(step))
    inactive = system.hessian.geometry.inactive_mask(point.x, multipliers)
    assert inactive is not None
    is_released = [after & ~before for after, before in zip(inactive, system.inactive, strict=True)]
    return ~vectors.any_true(is_released)


def _has_check_better_step(system: NewtonSystem, newton: _NewtonStep, trial: Point) -> Array:
    """Returns whether the step needs the check's active-set method or its dense Hessian."""
    actual_move = vectors.displacement(system.hessian.point.x, trial.x)
    is_blocked = system.hessian.geometry.is_step_truncated(trial.x, actual_move, newton.step)
    has_dense_fallback = system.solver_kind is NewtonSolverKind.CG_THEN_DENSE
    return is_blocked | (~newton.is_solved & has_dense_fallback)


def _may_diverge(
    evaluate: Evaluate, system: NewtonSystem, ray: Vector, x_size: Array, rounding_error: Array
) -> Array:
    """Returns whether the ray is nonzero, and f has not risen at the distance `x_size` along it."""
    point = system.hessian.point
    ray_norm = system.space.max_norm(ray)
    far_x = system.hessian.geometry.retract(point.x, safe_divide(x_size, ray_norm), ray)
    rises = evaluate(far_x).value > point.value + rounding_error
    return (ray_norm > 0) & ~rises


def _solve_by_cg(system: NewtonSystem, max_evals: Array) -> _NewtonStep:
    """Solves a large system by the check's own linear CG, with no fallback of any kind."""
    space = system.space
    hessian = system.hessian._replace(use_difference_fallback=False)

    # For a random s whose entries are of the size of x, s·Hs is about Σ Hᵢᵢ xᵢ².
    x = vectors.upcast(hessian.point.x)
    s = vectors.mask(system.inactive, vectors.multiply(x, vectors.pseudo_random_like(x)))
    from_rounding_x = space.eps**2 * jnp.abs(space.dot(s, hessian.hvp(s)))

    kind = system.solver_kind
    if kind is NewtonSolverKind.CG_THEN_DENSE:
        kind = NewtonSolverKind.CG_DEFERRING_DENSE
    noise = system.noise + from_rounding_x / system.value_scale
    model = solve_newton_system(
        system._replace(hessian=hessian, noise=noise, solver_kind=kind), max_evals
    )
    return _NewtonStep(
        step=model.newton_step(),
        # CG's smaller bound holds only near x. It takes the check to try the rest of the step.
        predicted_decrease=model.step_decrease * system.value_scale,
        is_solved=model.is_solved & (space.max_norm(model.min_curvature_ray) == 0),
        from_rounding_x=from_rounding_x,
        num_evals=model.num_evals + 1,
    )


def _solve_dense(system: NewtonSystem, jacobian: JacobianFactor | None) -> _NewtonStep:
    """Solves a small system from the matrix W H Wᵀ, which takes n Hessian-vector products.

    The rows of W are a basis for the free variables, with a zero row for each fixed one. Rounding
    error hides the small eigenvalues of a matrix, so the nearer this one is to diagonal the better.
    """
    space = system.space
    hessian = system.hessian
    assert hessian.exact_hvp is not None
    like = system.variable_sizes
    sizes = stacks.ravel(like).astype(space.dtype)
    is_free = jnp.ones(len(sizes), bool)
    if system.inactive is not None:
        is_free = stacks.ravel(system.inactive)

    if jacobian is None:
        basis = jnp.diag(where(is_free, sizes, 0))
    else:
        basis = _conjugate_directions(jacobian, is_free, space) * safe_sqrt(system.value_scale)

    hvps = stacks.matvec_rows(hessian.exact_hvp, like, basis, batch=hessian.batch_size)
    matrix = matmul(where(is_free[None], hvps / system.value_scale, 0), basis.T)
    slopes = matmul(basis, stacks.ravel(system.gradient).astype(space.dtype))

    # A fixed variable has a zero row and a zero slope, and any curvature then gives it no step.
    diagonal = matrix_diagonal(matrix)
    shift = where(is_free, -_MIN_CURVATURE_EPSILONS * system.eps * diagonal, 1)
    coefficients, is_definite = _solve_if_positive_definite(matrix + jnp.diag(shift), -slopes)

    if jacobian is None:
        column_norms = safe_sqrt(jnp.abs(diagonal)) * safe_sqrt(system.value_scale) / sizes
    else:
        column_norms = jacobian.column_norms
    increase = increase_from_rounding_x(
        space, hessian.point.x, stacks.unravel_like(like, column_norms)
    )
    return _NewtonStep(
        step=stacks.unravel_like(like, matmul(coefficients, basis)),
        predicted_decrease=-jnp.sum(slopes * coefficients) / 2 * system.value_scale,
        is_solved=is_definite,
        from_rounding_x=2 * increase,
        num_evals=as_int32(len(sizes)),
    )


def _conjugate_directions(jacobian: JacobianFactor, is_free: Array, space: Space) -> Array:
    """Returns a matrix W with W JᵀJ Wᵀ = I on the free variables.

    A direction in the null space of J gets a zero row, and so fails the test for definiteness
    unless its variable is fixed.
    """
    columns = where(is_free[:, None], jacobian.columns, 0)
    no_damping = space.scalar(0)
    null_curvature = null_curvature_threshold(space.eps)
    solution = solve_damped_lstsq(columns, jacobian.residuals, no_damping, null_curvature)

    # Direction i is axis i, made conjugate to the earlier ones, in variables with unit columns.
    lengths = where(solution.is_null, 0, lax.rsqrt(where(solution.is_null, 1, solution.curvatures)))
    return lengths[:, None] * solution.directions * safe_divide(1, jacobian.column_norms)[None]


def _solve_if_positive_definite(matrix: Array, b: Array) -> tuple[Array, Array]:
    """Solves A z = b by Gauss-Jordan elimination, and returns z and whether A is positive definite.

    A symmetric matrix is positive definite if and only if every pivot is positive. If it is not, z
    is zero. This loop compiles sooner than a call to LAPACK, and `vmap` batches it better.
    """
    row_index = jnp.arange(len(b), dtype=jnp.int32)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        pivot_row = lax.dynamic_index_in_dim(rows, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(rows, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(column, k, 0, allow_negative_indices=False)
        unit_row = pivot_row / pivot
        return where((row_index == k)[:, None], unit_row, rows - column * unit_row), pivot

    augmented = jnp.pad(matrix, ((0, 0), (0, 1))) + jnp.pad(b[:, None], ((0, 0), (len(b), 0)))
    rows, pivots = lax.scan(eliminate, augmented, row_index)
    solution = rows[:, -1]
    is_definite = jnp.all(pivots > 0) & jnp.all(jnp.isfinite(solution))
    return where(is_definite, solution, 0), is_definite
