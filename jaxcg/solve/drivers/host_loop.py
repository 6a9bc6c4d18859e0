"""Runs a compiled loop from Python, in pieces short enough for Ctrl-C and a progress bar."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.solve.core.result import Result

Callback = Callable[[Result], Any]

# Chosen so that Ctrl-C feels prompt, while the calls from Python cost next to nothing.
_PIECE_SECONDS = 0.25
_FIRST_PIECE = 3
_MAX_GROWTH = 30
_FIXED_PIECE = 100


def pieces() -> Iterator[np.int32]:
    """How many steps to take next, going by how long the caller took over the last."""
    steps = _FIRST_PIECE
    while True:
        if jax.process_count() > 1:
            # Every process must make the same calls, whatever its clock says.
            steps = _FIXED_PIECE
        start = time.perf_counter()
        yield np.int32(steps)
        growth = min(_PIECE_SECONDS / max(time.perf_counter() - start, 1e-6), _MAX_GROWTH)
        steps = min(max(int(steps * growth), 1), 2**24)


def on_device(tree: Any) -> Any:
    """Move NumPy arrays to the device once, not with every piece."""
    return jax.tree.map(lambda a: jnp.asarray(a) if _is_host_array(a) else a, tree)


def _is_host_array(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) and np.ndim(leaf) > 0


def asks_to_stop(callback: Callback, result: Result) -> bool:
    """A callback stops the solve by returning `True`, or as in SciPy by `StopIteration`."""
    try:
        answer = callback(result)
    except StopIteration:
        return True
    return getattr(answer, "dtype", type(answer)) in (bool, np.dtype(bool)) and bool(answer)
