"""Compiled functions, kept for the few structures last used."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg.jax_support.closure_conversion import is_staging
from jaxcg.jax_support.retention import holds_data

T = TypeVar("T")

# Chosen to hold some thirty kinds of solve. `jax.jit` alone would keep thousands of programs alive.
_KEPT = 96


class _Entry:
    """A compiled function, and the key that it was made for."""

    cycle: "_Entry | None" = None

    def __init__(self, function: Callable[..., Any], structure: Any, donate: int | None) -> None:
        # JAX's own caches hold the function weakly, so they empty when this copy of it is dropped.
        @functools.wraps(function)
        def copy(*arguments: Any) -> Any:
            return function(*arguments)

        self.key, self._jitted = (function, structure, donate), jax.jit(copy, donate_argnums=donate)

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(*arguments)


_lock = threading.RLock()
_kept: list[_Entry] = []
# An entry that holds a user's data is left as garbage, and serves until the collector takes it.
_lent: weakref.WeakSet[_Entry] = weakref.WeakSet()


def compiled(
    function: Callable[..., T], structure: Any, donate: int | None = None
) -> Callable[..., T]:
    """`jax.jit(function)`, for first arguments that have the static parts of `structure`."""
    if is_staging():
        return function
    # `jax_debug_nans` repeats a call that returns NaN, so it needs the arguments again.
    key = function, jax.tree.structure(structure), None if jax.debug_nans.value else donate
    with _lock:
        for at in reversed(range(len(_kept))):
            if _kept[at].key == key:
                _kept.append(_kept.pop(at))
                return _kept[-1]
        for entry in _lent:
            if entry.key == key:
                return entry
        entry = _Entry(*key)
        if holds_data(key):
            entry.cycle = entry
            _lent.add(entry)
        else:
            _kept[:] = [*_kept[1 - _KEPT :], entry]
        return entry
