"""Hessian-vector products: by differentiating the gradient, or where JAX cannot by differences."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import subjaxprs

from jaxcg.geometry.euclidean import Euclidean, Point
from jaxcg.jax_support.precision import exact
from jaxcg.numerics import dense, vectors
from jaxcg.numerics.scalars import divide, where
from jaxcg.numerics.vectors import Vector
from jaxcg.objectives.linear_composite import Objective
from jaxcg.preconditioners.identity import Curvature

_MOST_BATCH = 256  # Tuned on the stiff jobs: a larger batch multiplies no faster.


def at_point(objective: Objective, geometry: Euclidean, at: Point) -> Curvature:
    space, layout, x = geometry.space, geometry.space.layout, vectors.widened(at.x)

    def gradient(x: Vector) -> Vector:
        return layout.gradient_blocks(objective.value_and_grad(layout.tree(x))[1])

    def by_derivative(v: Vector) -> Vector:
        return jax.jvp(gradient, (x,), (v,))[1]

    if (traced := _trace(by_derivative, x)) is not None:
        batch = (
            1
            if traced.effects or _uses(traced.jaxpr, "callback")
            else dense.batch_size(traced.jaxpr)
        )
        return Curvature(exact(by_derivative), vectors.filled(x, 1), min(batch, _MOST_BATCH))

    mean = vectors.total((jnp.sum(jnp.abs(block)) for block in x), space.dtype) / float(
        layout.real_size
    )
    least = where(mean > 0, mean / 10, 1)
    sizes = [jnp.maximum(jnp.abs(block), least.astype(block.dtype)) for block in x]
    # Each variable steps away from its nearer bound. The sign cancels in the scaled Hessian.
    share = space.scalar(space.eps ** (1 / 3))
    reached = vectors.between(at.x, geometry.point(at.x, share, sizes))
    sizes = [
        where(2 * r < share.astype(s.dtype) * s, -s, s) for r, s in zip(reached, sizes, strict=True)
    ]

    def by_difference(v: Vector) -> Vector:
        # The step is long for a forward difference: rounding hurts a stiff Hessian more than bias.
        step = divide(share, space.largest(list(map(jnp.divide, v, sizes))), 1)
        change = vectors.subtract(gradient(geometry.point(at.x, step, v)), at.gradient)
        return vectors.scale(1 / step, change)

    return Curvature(by_difference, sizes, 1)


def _trace(product: Any, x: Vector) -> Any:
    """The product's jaxpr, or `None` if the objective has no second derivative."""
    try:
        traced = jax.make_jaxpr(product)(x)
    except (NotImplementedError, TypeError, ValueError):
        return None
    # Forward mode through a `custom_vjp` leaves this operation, which fails only when it is run.
    return None if _uses(traced.jaxpr, "custom_lin") else traced


def _uses(jaxpr: Any, name: str) -> bool:
    own = any(name in equation.primitive.name for equation in jaxpr.eqns)
    return own or any(_uses(inner, name) for inner in subjaxprs(jaxpr))
