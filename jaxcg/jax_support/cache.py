"""Compiled functions, kept for the few structures last used."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg.jax_support import haste
from jaxcg.jax_support.closure_conversion import has_tracers, is_staging
from jaxcg.jax_support.retention import holds_data

T = TypeVar("T")

# Chosen to hold some thirty kinds of solve. `jax.jit` alone would keep thousands of programs alive.
_KEPT = 96


class _Entry:
    """A compiled function, and the key that it was made for."""

    cycle: "_Entry | None" = None

    def __init__(
        self, function: Callable[..., Any], structure: Any, donate: int | None, hasty: bool
    ) -> None:
        self.key = function, structure, donate, hasty
        self._jitted: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        function, _, donate, hasty = self.key
        # Under `grad` or `vmap` the call may end up inside another `jit`, which refuses options.
        kind = structure, hasty and not has_tracers(leaves)
        jitted = self._jitted.get(kind)
        if jitted is None:
            jitted = self._jitted[kind] = _jitted_on_leaves(function, structure, donate, kind[1])
        return jitted(*leaves)


def _jitted_on_leaves(
    function: Callable[..., T], structure: Any, donate: int | None, hasty: bool
) -> Callable[..., T]:
    """JAX's caches hold a function weakly, but the structure of its arguments for good."""

    def flat(*leaves: Any) -> T:
        return function(*structure.unflatten(leaves))

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", type(function).__name__)
    ends = [0, *itertools.accumulate(child.num_leaves for child in structure.children())]
    donated = () if donate is None else range(*ends[donate : donate + 2])
    return jax.jit(
        flat, donate_argnums=donated, compiler_options=haste.options() if hasty else None
    )


_lock = threading.RLock()
_kept: list[_Entry] = []
# An entry that holds a user's data is left as garbage, and serves until the collector takes it.
_lent: weakref.WeakSet[_Entry] = weakref.WeakSet()


def compiled_afresh(function: Callable[..., T]) -> Callable[..., T]:
    return function if is_staging() else _Entry(function, None, donate=None, hasty=False)


def compiled(
    function: Callable[..., T],
    structure: Any,
    donate: int | None = None,
    operations: float = math.inf,
) -> Callable[..., T]:
    """`jax.jit(function)`, for first arguments that have the static parts of `structure`.

    Args:
        operations: Those of one value of the objective. With few, it is compiled in haste.
    """
    if is_staging():
        return function
    # `jax_debug_nans` repeats a call that returns NaN, so it needs the arguments again.
    donate = None if jax.debug_nans.value else donate
    key = function, jax.tree.structure(structure), donate, haste.pays(operations)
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
