"""A cheap sign that arrays have changed."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.batching import has_explicit_sharding

# Tuned on the race's network, so that the checksum costs little beside a step.
_SAMPLES = 4096


def fingerprint(tree: Any) -> Array:
    """A checksum of a few thousand entries of each leaf. A change between them goes unseen."""
    return sum(map(_checksum, jax.tree.leaves(tree)), jnp.uint32(0))


def _checksum(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if leaf.size > _SAMPLES and not has_explicit_sharding(leaf):
        strides, room = [1] * leaf.ndim, float(_SAMPLES)
        for done, axis in enumerate(sorted(range(leaf.ndim), key=leaf.shape.__getitem__)):
            # An odd stride does not fall in step with rows of an even length.
            strides[axis] = math.ceil(leaf.shape[axis] / room ** (1 / (leaf.ndim - done))) | 1
            room /= math.ceil(leaf.shape[axis] / strides[axis])
        leaf = lax.slice(leaf, [0] * leaf.ndim, leaf.shape, strides)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
    bits = leaf.astype(jnp.uint32) * jnp.uint32(2654435761)
    return jnp.sum(bits ^ (bits >> 15), dtype=jnp.uint32)
