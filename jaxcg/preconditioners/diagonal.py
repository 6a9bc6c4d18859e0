"""The self-updating diagonal of Gilbert and Lemaréchal (1989), their equation (4.9)."""

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import divide
from jaxcg.numerics.vectors import Vector


def updated(inverse: Vector, s: Vector, y: Vector, usable: Array, dtype: jnp.dtype) -> Vector:
    """Fit an inverse Hessian diagonal to a pair with s·y = 1, if the pair is `usable`.

    The diagonal is rescaled to the pair's curvature, and its inverse then takes the diagonal of
    the BFGS update.
    """
    curvature = vectors.dot(vectors.multiply(inverse, y), y, dtype)
    shares = [step / old * step for step, old in zip(s, inverse, strict=True)]
    whole = vectors.total(map(jnp.sum, shares), dtype)
    usable &= (curvature > 0) & (whole > 0) & jnp.isfinite(curvature) & jnp.isfinite(whole)
    curvature, part = jnp.where(usable, curvature, 1), divide(1, whole)

    def entries(old: Array, share: Array, change: Array) -> Array:
        info = jnp.finfo(old.dtype)
        kept = jnp.maximum(1 - share * part.astype(old.dtype), info.eps)
        new = 1 / (curvature.astype(old.dtype) / old * kept + change * change)
        return jnp.where(usable, jnp.clip(new, info.tiny / info.eps, info.max * info.eps), old)

    return list(map(entries, inverse, shares, y))
