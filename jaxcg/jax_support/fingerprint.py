"""A cheap sign that arrays have changed."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.jax_support.sharding import has_explicit_sharding

# Tuned on the race's network, so that the checksum costs little beside a step.
_SAMPLES = 4096
# Knuth's multiplier, near 2³² over the golden ratio, and the first of MurmurHash3's finaliser.
_GOLDEN, _MIXER = np.uint32(2654435761), np.uint32(0x85EBCA6B)


def fingerprint(tree: Any, sampled: bool) -> Array:
    """A checksum that depends on where each entry is.

    Args:
        sampled: Whether to read only a few thousand entries of each leaf, and miss the others.
    """
    total = jnp.uint32(0)
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        total = total * _GOLDEN + _checksum(_sample(leaf) if sampled else leaf)
    return total


def _sample(leaf: Array) -> Array:
    if leaf.size <= _SAMPLES or has_explicit_sharding(leaf):
        return leaf
    strides, room = [1] * leaf.ndim, float(_SAMPLES)
    for done, axis in enumerate(sorted(range(leaf.ndim), key=leaf.shape.__getitem__)):
        # An odd stride does not fall in step with rows of an even length.
        strides[axis] = math.ceil(leaf.shape[axis] / room ** (1 / (leaf.ndim - done))) | 1
        room /= math.ceil(leaf.shape[axis] / strides[axis])
    return lax.slice(leaf, [0] * leaf.ndim, leaf.shape, strides)


def _checksum(leaf: Array) -> Array:
    place = jnp.uint32(1)
    for axis, length in enumerate(leaf.shape):
        along = jnp.arange(length, dtype=jnp.uint32)
        place = place * np.uint32(length) + jnp.expand_dims(
            along, [other for other in range(leaf.ndim) if other != axis]
        )
    bits = place * _GOLDEN
    for word in _words(leaf):
        bits = (bits ^ word) * _MIXER
        bits = (bits ^ (bits >> 15)) * _GOLDEN
        bits ^= bits >> 13
    return jnp.sum(bits, dtype=jnp.uint32)


def _words(leaf: Array) -> list[Array]:
    """The entries in pieces of 32 bits. A TPU cannot read the bits of a float64."""
    if jnp.iscomplexobj(leaf):
        return _words(leaf.real) + _words(leaf.imag)
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return [leaf.astype(jnp.uint32)]
    parts = [leaf.astype(jnp.float32)]
    if leaf.dtype.itemsize > 4:
        # A compiler may drop a conversion to float32 and back, but not `reduce_precision`.
        parts.append((leaf - lax.reduce_precision(leaf, 8, 23)).astype(jnp.float32))
    return [lax.bitcast_convert_type(part, jnp.uint32) for part in parts]
