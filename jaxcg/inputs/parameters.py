"""The start, and trees that must match it."""

import array
import enum
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ONE_FOR_EACH = "Return one entry for each entry of x, in the same structure."


def is_number_list(value: object) -> bool:
    """Whether this is an array typed as nested lists or tuples, and not a pytree of arrays."""
    return (
        isinstance(value, list | tuple)
        and type(value) in (list, tuple)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in value)
    )


def is_number(leaf: object) -> bool:
    """Whether this leaf holds numbers, and is not a flag, a key, a string or a function."""
    dtype = _dtype(leaf)
    if dtype is None or jnp.issubdtype(dtype, np.timedelta64):
        return False
    # An integer beyond 64 bits, a `Fraction` and a `Decimal` are objects to NumPy.
    if dtype == np.dtype(object):
        return all(isinstance(entry, numbers.Number) for entry in np.asarray(leaf).flat)
    return bool(jnp.issubdtype(dtype, jnp.number))


def is_flags(leaf: object) -> bool:
    return _dtype(leaf) == np.dtype(bool)


def is_raw_key(leaf: Any) -> bool:
    """Whether this looks like what `jax.random.PRNGKey` gives."""
    return getattr(leaf, "dtype", None) == np.dtype(np.uint32) and leaf.shape[-1:] == (2,)


def _dtype(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf.dtype
    if isinstance(leaf, enum.Enum):  # An `IntEnum` is a number to Python, but it names a choice.
        return None
    if is_number_list(leaf):
        return np.array(jax.tree.leaves(leaf)).dtype
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, type)
    if is_array or isinstance(leaf, numbers.Number | range | array.array):
        return np.asarray(leaf).dtype
    return None


def as_floats(leaf: Any, where: str) -> Array:
    """A leaf that holds numbers, as a floating-point or complex array."""
    if not isinstance(leaf, jax.Array):
        try:
            leaf = np.asarray(leaf)
        except ValueError as error:
            raise TypeError(f"{where} is not an array of numbers: {leaf!r:.80}.") from error
        # Integers become floats in NumPy, since JAX would first wrap them round to 32 bits.
        return jnp.asarray(leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float))
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf.astype(jnp.result_type(float))
    # Python's floats are weakly typed, and would take the dtype of whatever they met.
    return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def matching(tree: Any, x: Any, what: str, remedy: str = _ONE_FOR_EACH) -> Any:
    """`tree` in the dtypes of `x`, or an error if its structure or shapes differ."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(tree)]
    except (TypeError, ValueError):
        parts = []
    fits = len(parts) == len(leaves) and all(
        part.shape == leaf.shape or part.size == leaf.size == 1
        for part, leaf in zip(parts, leaves, strict=True)
    )
    if not fits:
        got, wanted = (jax.tree.map(jnp.shape, t) for t in (tree, x))
        raise ValueError(f"{what} has shape {got}, but x has shape {wanted}. {remedy}")
    pairs = zip(parts, leaves, strict=True)
    return structure.unflatten(part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs)
