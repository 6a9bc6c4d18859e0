"""SciPy's robust losses ρ(z) of a squared residual z. Each is z itself near zero."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics.scalars import where

Loss = Callable[[Array], Array]

LOSSES: dict[str, Loss] = {
    "linear": lambda z: z,
    # This is 2 (√(1 + z) - 1), without the cancellation.
    "soft_l1": lambda z: 2 * (z / (jnp.sqrt(1 + z) + 1)),
    "huber": lambda z: where(z <= 1, z, 2 * jnp.sqrt(where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
