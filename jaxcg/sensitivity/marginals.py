"""A few rows and columns of the inverse Hessian, by one linear solve each."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import dense, linear_solve
from jaxcg.curvature.dense import Matrix
from jaxcg.curvature.whitening import Verdict
from jaxcg.jax_support.precision import exact
from jaxcg.numerics.scalars import count, where
from jaxcg.numerics.vectors import Vector
from jaxcg.sensitivity.inverse_hessian import Fit, Inverse


@exact
def inverse(fit: Fit, places: Array) -> Inverse:
    """`places` are those of the variables among the blocks laid end to end."""
    system, fixed = fit.system(), lax.stop_gradient(fit).system()

    def solved(_: Matrix, b: Vector) -> tuple[Vector, Array]:
        return linear_solve.solve(fixed, b, preconditioner=None)

    def column(place: Array) -> tuple[Array, Array]:
        unit = jnp.arange(len(system.flat_free), dtype=place.dtype) == place
        b = dense.shaped_like(system.like, unit & system.flat_free)
        found, trusted = lax.custom_linear_solve(
            system.matrix, b, solved, symmetric=True, has_aux=True
        )
        return dense.flat(found)[places].astype(system.dtype), trusted

    matrix, trusted = lax.map(column, places)
    undetermined = system.flat_free[places] & ~(trusted & fit.is_feasible)
    matrix = where(undetermined[:, None] | undetermined[None], 0, matrix)
    return Inverse(
        matrix=matrix / 2 + matrix.T / 2,
        units=jnp.ones(len(places), system.dtype),
        undetermined=undetermined,
        verdict=count(where(jnp.any(undetermined), Verdict.UNSOLVED, Verdict.SOUND)),
    )
