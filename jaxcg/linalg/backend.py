"""Lets one piece of dense linear algebra run either in a JAX program or at once in NumPy.

For a few variables, the algebra behind a covariance takes microseconds to run and most of a second
to compile, again for each number of variables. An eager call therefore runs it in NumPy, and
compiles only the products with the Hessian. Code that serves both calls `backend_of` on one of its
arrays, and takes every function from the result.

Such code computes both sides of a selection, as traced code does. So with NumPy it belongs inside
`np.errstate(all="ignore")`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.jax_compat import control_flow, jaxprs
from jaxcg.vectors import scalars, stacks


class Backend(NamedTuple):
    """An array library. Each function after `xp` behaves as its namesake in `JAX` below does.

    Attributes:
        xp: The module `jax.numpy` or `numpy`, for all the functions that the two have in common.
    """

    xp: Any
    where: Callable[..., Any]
    select: Callable[..., Any]
    safe_divide: Callable[..., Any]
    power_of_two: Callable[..., Any]
    rsqrt: Callable[..., Any]
    argmax: Callable[..., Any]
    matmul: Callable[..., Any]
    diagonal: Callable[..., Any]
    eigh: Callable[..., Any]
    map: Callable[..., Any]
    fori_loop: Callable[..., Any]
    while_loop: Callable[..., Any]


def backend_of(array: Any) -> Backend:
    """Returns the library to which an array belongs."""
    return NUMPY if isinstance(array, np.ndarray) else JAX


def matrix_diagonal(matrix: jax.Array) -> jax.Array:
    """Returns the diagonal of a square matrix, by a far smaller jaxpr than `jnp.diag`."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), strides=(len(matrix) + 1,))


def _select(*cases: tuple[Any, Any], otherwise: Any) -> np.ndarray:
    conditions, values = zip(*cases, strict=True)
    return np.select(conditions, values, otherwise)


def _safe_divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> np.ndarray:
    is_usable = (denominator != 0) & np.isfinite(denominator)
    return np.where(is_usable, numerator / denominator, otherwise)


def _power_of_two(x: np.ndarray) -> np.ndarray:
    limits = np.finfo(x.dtype)
    _, exponent = np.frexp(np.clip(x, limits.tiny, limits.max / 8))
    return np.ldexp(np.ones_like(x), exponent - 1)


def _eigh(matrix: np.ndarray, symmetrize_input: bool = True) -> tuple[np.ndarray, np.ndarray]:
    # For such a matrix NumPy may raise an error, where JAX returns NaN.
    if not np.isfinite(matrix).all():
        return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix / 2 + matrix.T / 2 if symmetrize_input else matrix)


def _map(function: Callable[[Any], Any], rows: np.ndarray) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, rows))


def _fori_loop(lower: int, upper: int, body_fun: Callable[[Any, Any], Any], state: Any) -> Any:
    for index in range(lower, upper):
        state = body_fun(index, state)
    return state


def _while_loop(
    cond_fun: Callable[[Any], Any], body_fun: Callable[[Any], Any], state: Any, like: object
) -> Any:
    while cond_fun(state):
        state = body_fun(state)
    return state


JAX = Backend(
    xp=jnp,
    where=scalars.where,
    select=scalars.select,
    safe_divide=scalars.safe_divide,
    power_of_two=scalars.power_of_two,
    rsqrt=lax.rsqrt,
    argmax=lambda vector: lax.argmax(vector, 0, jnp.int32),
    matmul=stacks.matmul,
    diagonal=matrix_diagonal,
    eigh=jaxprs.eigh,
    map=lax.map,
    fori_loop=lax.fori_loop,
    while_loop=control_flow.while_loop,
)

NUMPY = Backend(
    xp=np,
    where=np.where,
    select=_select,
    safe_divide=_safe_divide,
    power_of_two=_power_of_two,
    rsqrt=lambda x: 1 / np.sqrt(x),
    argmax=np.argmax,
    matmul=np.dot,
    diagonal=np.diagonal,
    eigh=_eigh,
    map=_map,
    fori_loop=_fori_loop,
    while_loop=_while_loop,
)
