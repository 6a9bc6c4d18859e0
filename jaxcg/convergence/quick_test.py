"""A short test for a minimum, which spares most least-squares fits the optimality check."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.convergence.newton_system import (
    NOISE_MULTIPLE,
)
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.linalg.eigenbasis import matrix_diagonal, null_curvature_threshold
from jaxcg.linalg.qr import JacobianFactor, solve_damped_lstsq
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import safe_divide, where
from jaxcg.vectors.stacks import matmul

# The Gauss-Newton test requires H to have at least this fraction of the curvature of JᵀJ in every
# direction. The true predicted decrease is then at most `NOISE_MULTIPLE` times that of JᵀJ.
_MIN_CURVATURE_RATIO = 1 / NOISE_MULTIPLE
# A step of k standard errors of the fit decreases the value by about k² times the value per
# residual. This is k² for k = 0.03.
_NEGLIGIBLE_FRACTION = 1e-3


class GaussNewtonTestResult(NamedTuple):
    """The conclusions of `gauss_newton_convergence_test`.

    Attributes:
        is_minimum: Whether x is a minimum. If this is false, x may still pass the full check.
        model_is_accurate: Whether undamped Gauss-Newton steps would converge quickly from x.
    """

    is_minimum: Array
    model_is_accurate: Array


def gauss_newton_convergence_test(
    hessian: HessianOperator, factor: JacobianFactor, num_residuals: int
) -> GaussNewtonTestResult:
    """Tests for a minimum of |r(x)|² / 2, with the factor of the Jacobian J that the solver has.

    x is a minimum if J has full rank, JᵀJ is a fair stand-in for H, and the undamped Gauss-Newton
    step predicts a negligible decrease. A saddle point or a plateau fails one of those conditions,
    as a fit with large residuals may, and is left to `check_optimality`.

    An exact fit is a minimum without those conditions. Nothing else passes if H has no products by
    autodiff.

    Args:
        hessian: The products with the true Hessian H. `hessian.point` is the iterate x.
        factor: The QR factor of J at x, with its columns scaled to unit norm, and the residuals r.
            `factor.columns[i]` is the column of variable i.
        num_residuals: The length of r.
    """
    point = hessian.point
    space = hessian.geometry.space

    # A sum of squares is never negative, so one that is only rounding error is a minimum.
    column_norms = stacks.unravel_like(point.gradient, factor.column_norms)
    rounding_error = NOISE_MULTIPLE * increase_from_rounding_x(space, point.x, column_norms)
    is_exact_fit = point.value <= rounding_error
    if hessian.exact_hvp is None:
        return GaussNewtonTestResult(is_minimum=is_exact_fit, model_is_accurate=jnp.asarray(False))

    is_active = _find_clearly_active(hessian.geometry, point, factor, rounding_error)
    columns = where(is_active[:, None], 0, factor.columns)
    no_damping = space.scalar(0)
    null_curvature = null_curvature_threshold(space.eps)
    solution = solve_damped_lstsq(columns, factor.residuals, no_damping, null_curvature)

    # Direction i of the solution is axis i, made JᵀJ-conjugate to the earlier ones. Scale them into
    # the rows of a matrix W with W JᵀJ Wᵀ = I. The eigenvalues of W H Wᵀ are then the ratios of the
    # true curvatures to those of JᵀJ. A direction in the null space of J gets a zero row, and so
    # fails the test below unless its variable is fixed at a bound.
    is_null = solution.is_null
    inv_sqrt = where(is_null, 0, lax.rsqrt(where(is_null, 1, solution.curvatures)))
    whitening = inv_sqrt[:, None] * solution.directions * safe_divide(1, factor.column_norms)[None]
    hvps = stacks.matvec_rows(hessian.exact_hvp, point.gradient, whitening, batch=1)
    whitened_hessian = matmul(where(is_active[None], 0, hvps), whitening.T)

    # Gershgorin's discs bound those eigenvalues. A Gauss-Newton step multiplies the error along an
    # eigenvector by 1 - λ, so it converges quickly if every eigenvalue λ is well inside (0, 2).
    centres = matrix_diagonal(whitened_hessian)
    radii = jnp.sum(jnp.abs(whitened_hessian), 1) - jnp.abs(centres)
    has_enough_curvature = jnp.all(is_active | (centres - radii > _MIN_CURVATURE_RATIO))
    never_overshoots = jnp.all(centres + radii < 2 - _MIN_CURVATURE_RATIO)

    # The rounding of x excuses a decrease only if that decrease is also statistically irrelevant.
    irrelevant_decrease = _NEGLIGIBLE_FRACTION * point.value / num_residuals
    excused_decrease = jnp.minimum(rounding_error, irrelevant_decrease)
    is_negligible = solution.predicted_decrease <= space.value_eps * point.value + excused_decrease

    return GaussNewtonTestResult(
        is_minimum=is_exact_fit | (has_enough_curvature & is_negligible),
        model_is_accurate=has_enough_curvature & never_overshoots,
    )


def increase_from_rounding_x(space: Space, x: Vector, column_norms: Vector) -> Array:
    """Estimates how much rounding x can add to a sum of squares |r(x)|² / 2 at its minimum.

    An error of eps xᵢ in variable i changes r by that times the norm of column i of the Jacobian.
    The errors are taken to be independent, so their squares add.
    """
    changes = [space.eps * block for block in vectors.multiply(vectors.upcast(x), column_norms)]
    return space.dot(changes, changes) / 2


def _find_clearly_active(
    geometry: AbstractGeometry, point: Point, factor: JacobianFactor, rounding_error: Array
) -> Array:
    """Returns a flat mask of the variables that the residuals clearly push against a bound.

    Any other variable on a bound stays in the Gauss-Newton test, as if it were free.
    """
    inactive = geometry.inactive_mask(point.x, point.gradient)
    if inactive is None:
        return jnp.zeros(len(factor.column_norms), bool)

    # This is twice the decrease that moving each variable alone would give, if it had no bound.
    blocked_decrease = safe_divide(stacks.ravel(point.gradient), factor.column_norms) ** 2
    value_error = geometry.space.value_eps * point.value + rounding_error
    return ~stacks.ravel(inactive) & (blocked_decrease > NOISE_MULTIPLE * value_error)
