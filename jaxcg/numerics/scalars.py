"""Scalar arithmetic that makes no NaN of its own, so that a solve runs under `jax_debug_nans`."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def divide(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero or not finite."""
    usable = (bottom != 0) & jnp.isfinite(bottom)
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def root(x: Array) -> Array:
    """The square root of the positive part."""
    return jnp.sqrt(jnp.maximum(x, 0))


def power_of_two(x: Array) -> Array:
    """A power of two near `x >= 0` whose reciprocal is normal. Scaling by it is exact."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.clip(x, info.tiny, info.max / 8), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_match(*cases: tuple[Array, ArrayLike], otherwise: ArrayLike) -> Array:
    """The value of the first `(condition, value)` case that holds."""
    result = jnp.asarray(otherwise)
    for condition, value in reversed(cases):
        result = jnp.where(condition, value, result)
    return result


def count(flag: ArrayLike) -> Array:
    """A flag or a small integer as a counter."""
    return jnp.asarray(flag, jnp.int32)
