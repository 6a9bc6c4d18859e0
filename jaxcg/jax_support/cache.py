"""Compiled functions, kept for the few structures last used."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxcg.jax_support.closure_conversion import is_staging

T = TypeVar("T")

# `jax.jit` alone would keep thousands of programs alive.
_KEPT = 96


def compiled(
    function: Callable[..., T], structure: Any, donate: int | None = None
) -> Callable[..., T]:
    """`jax.jit(function)`, for first arguments that have the static parts of `structure`."""
    if is_staging():
        return function
    # `jax_debug_nans` repeats a call that returns NaN, so it needs the arguments again.
    donate = None if jax.debug_nans.value else donate
    return _jitted(function, jax.tree.structure(structure), donate)


@functools.lru_cache(maxsize=_KEPT)
def _jitted(
    function: Callable[..., T], structure: PyTreeDef, donate: int | None
) -> Callable[..., T]:
    # JAX's own caches hold the function weakly, so they empty when this copy of it is dropped.
    @functools.wraps(function)
    def copy(*arguments: Any) -> T:
        return function(*arguments)

    return jax.jit(copy, donate_argnums=donate)
