"""A verdict on a least-squares fit from the factor of J, which spares most fits the whole check.

Where J has full rank and JᵀJ stands for the Hessian, a fit is a minimum if the undamped step
promises nothing. Saddles, plateaus and large residuals fail one of those, and get the check.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import dense, factor, jacobian
from jaxcg.curvature.jacobian import Jacobian
from jaxcg.curvature.products import Curvature
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import divide, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.stacks import times
from jaxcg.numerics.vectors import Vector
from jaxcg.stopping.equation import FAINT

# Derived: a curvature of this share of JᵀJ's makes the true promise at most `FAINT` times its own.
_LEAST_SHARE = 1 / FAINT
# Derived: a promise of this share of one residual's square is a step of 3% of a standard error.
_NEGLIGIBLE = 1e-3


class Glance(NamedTuple):
    """Whether x is a minimum, and whether Gauss-Newton steps would converge quickly from it."""

    minimum: Array
    is_modelled: Array


def rounding(space: Space, x: Vector, lengths: Vector) -> Array:
    """The rise that rounding x can cause, given the lengths of J's columns."""
    terms = [space.eps * block for block in vectors.multiply(vectors.widened(x), lengths)]
    return space.dot(terms, terms) / 2


def glanced(curvature: Curvature, kept: Jacobian, rows: int) -> Glance:
    at, geometry, space = curvature.at, curvature.geometry, curvature.geometry.space
    error = FAINT * rounding(space, at.x, dense.shaped_like(at.gradient, kept.lengths))
    # Nothing is lower than a sum of squares that is itself only rounding.
    is_exact = at.value <= error
    if curvature.derivative is None:
        return Glance(minimum=is_exact, is_modelled=jnp.asarray(False))

    # A variable on a bound stays in doubt unless the residuals clearly press it there.
    free, held = geometry.free(at.x, at.gradient), jnp.zeros(len(kept.lengths), bool)
    if free is not None:
        pressure = divide(dense.flat(at.gradient), kept.lengths) ** 2
        held = ~dense.flat(free) & (pressure > FAINT * (space.value_eps * at.value + error))
    columns, least = where(held[:, None], 0, kept.columns), factor.flat_curvature(space.eps)
    found = jacobian.solved(columns, kept.residuals, space.scalar(0), least)

    reach = where(found.flat, 0, lax.rsqrt(where(found.flat, 1, found.curvatures)))
    whitened = reach[:, None] * found.directions * divide(1, kept.lengths)[None]
    products = dense.each(curvature.derivative, at.gradient, whitened, batch=1)
    hessian = times(where(held[None], 0, products), whitened.T)
    # Gershgorin's discs hold the eigenvalues.
    centres = factor.diagonal(hessian)
    radii = jnp.sum(jnp.abs(hessian), 1) - jnp.abs(centres)
    is_convex = jnp.all(held | (centres - radii > _LEAST_SHARE))
    faint = space.value_eps * at.value + jnp.minimum(error, _NEGLIGIBLE * at.value / rows)
    return Glance(
        minimum=is_exact | (is_convex & (found.promise <= faint)),
        is_modelled=is_convex & jnp.all(centres + radii < 2 - _LEAST_SHARE),
    )
