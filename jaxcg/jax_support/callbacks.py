"""Arrays on their way to a host callback, whose thread may have float64 switched off."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def as_words(array: Array) -> Array:
    """The entries as 32-bit words along a new last axis, which no setting of JAX narrows."""
    parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    words = [
        lax.bitcast_convert_type(part, np.uint32).reshape(*array.shape, part.dtype.itemsize // 4)
        for part in parts
    ]
    return jnp.concatenate(words, axis=-1)


def from_words(words: Array | np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0]
