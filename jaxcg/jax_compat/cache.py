"""A bounded cache of compiled functions, for eager calls (those made outside any `jit`).

jaxcg traces the user's objective on every call, and passes the trace to the solver as a static part
of a pytree. If the solver were a plain `jax.jit`, JAX would keep every such trace and its compiled
program. `cached_jit` makes a separate jitted function for each structure of arguments, and keeps
only those most recently used. To drop one frees both the trace and the program.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.jax_compat.workarounds import CompilerOptions, fast_compile_options

T = TypeVar("T")

# A solve compiles several functions, so this holds a few dozen kinds of solve at most. It counts
# functions, each of which keeps a program for every set of shapes that it has been called with.
_MAX_COMPILED_FUNCTIONS = 96


def cached_jit(
    function: Callable[..., T],
    structure: Any,
    donate: int | None = None,
    operations: float = math.inf,
    key: Hashable = None,
    may_round_more: bool = False,
) -> Callable[..., T]:
    """Returns the equivalent of `jax.jit(function)`, which compiles through the bounded cache.

    Under `jit` it returns `function` itself, since the caller's program is compiled anyway.

    Args:
        function: A function of pytrees of arrays.
        structure: A pytree whose leaves are ignored. Two calls share a compiled function only if
            this pytree has the same structure in both, and their arguments do too. So a pytree that
            is also one of the arguments adds no condition.
        donate: The position of an argument whose buffers the function may overwrite.
        operations: The cost of one evaluation of the objective, in elementwise operations. If it
            is small, compile time matters more than run time, and XLA is asked to optimise less.
        key: Anything else on which the compiled function depends.
        may_round_more: Whether a quicker compilation may cost a little more rounding error.
    """
    if under_jit():
        return function

    full_key = (jax.tree.structure(structure), key)
    fast_options = fast_compile_options(operations, may_round_more)
    if jax.debug_nans.value:
        # JAX then repeats a call that returns NaN, so the arguments must survive the first call.
        donate = None

    def call(*arguments: Any) -> T:
        leaves, treedef = jax.tree.flatten(arguments)
        # Tracers here are those of `grad` or `vmap`. JAX may record such a call and later replay it
        # inside another `jit`, and it allows compiler options only on the outermost one.
        options = () if has_tracers(leaves) else fast_options
        return _cached_jit_on_leaves(function, treedef, donate, options, full_key)(*leaves)

    return call


def uncached_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Returns a form of `function` that compiles on each call, and leaves nothing in the cache.

    It is for a program that no later call can share, which would only evict useful ones. Under
    `jit` it returns `function` itself.
    """
    if under_jit():
        return function

    def call(*arguments: Any) -> T:
        leaves, treedef = jax.tree.flatten(arguments)
        return _jit_on_leaves(function, treedef, donate=None, options=())(*leaves)

    return call


@functools.lru_cache(maxsize=_MAX_COMPILED_FUNCTIONS)
def _cached_jit_on_leaves(
    function: Callable[..., Any],
    treedef: PyTreeDef,
    donate: int | None,
    options: CompilerOptions,
    key: Hashable,
) -> Callable[..., Any]:
    """Memoises `_jit_on_leaves`. The argument `key` only serves to keep entries apart."""
    return _jit_on_leaves(function, treedef, donate, options)


def _jit_on_leaves(
    function: Callable[..., T], treedef: PyTreeDef, donate: int | None, options: CompilerOptions
) -> Callable[..., T]:
    """Jits a new function that takes the leaves of the arguments of `function`.

    JAX's own caches hold a function by a weak reference, but the structure of its arguments by a
    strong one. Here the structure is hidden inside the new function, so both are freed with it.

    Args:
        function: A function of pytrees of arrays.
        treedef: The structure of the tuple of its arguments.
        donate: The position in that tuple of an argument whose buffers may be overwritten.
        options: The options for XLA.
    """

    def call_on_leaves(*leaves: Any) -> T:
        return function(*treedef.unflatten(leaves))

    # JAX shows this name in its logs and profiles.
    name = getattr(function, "__name__", type(function).__name__)
    call_on_leaves.__name__ = name
    call_on_leaves.__qualname__ = name

    donated_leaves = () if donate is None else _leaf_positions(treedef, donate)
    return jax.jit(call_on_leaves, donate_argnums=donated_leaves, compiler_options=dict(options))


def _leaf_positions(treedef: PyTreeDef, index: int) -> range:
    """Returns the positions, among all the leaves of a tuple, of those of its element `index`."""
    offsets = [0, *itertools.accumulate(child.num_leaves for child in treedef.children())]
    return range(offsets[index], offsets[index + 1])
