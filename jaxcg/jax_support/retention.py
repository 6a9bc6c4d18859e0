"""Whether keeping an object would keep a user's data alive."""

import gc
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

# Chosen so that a full cache holds under 2 MiB, while tables of coefficients do not count.
_NEGLIGIBLE_BYTES = 2**14
# Chosen so that the search takes a small share of the compilation that follows it.
_MOST_OBJECTS = 500_000
# These live as long as the process does, whoever refers to them.
_LASTING = (types.ModuleType, type, types.CodeType, types.BuiltinFunctionType, Primitive)


class Fleeting:
    """Marks an object that holds something of the user's, and that no later call will match."""


def holds_data(root: object) -> bool:
    """Whether arrays can be reached from `root`, other than through a module's globals.

    A trace lifts out the arrays that it sees. But a derivative rule or a callback is a Python
    closure, which may hold anything.
    """
    seen, waiting, size = {id(root): root}, [root], 0
    while waiting and size <= _NEGLIGIBLE_BYTES:
        item, kind = waiting[-1], type(waiting.pop())
        if issubclass(kind, Fleeting) or len(seen) > _MOST_OBJECTS:
            return True
        if issubclass(kind, np.ndarray | jax.Array | jax.Ref | bytes):
            size += _nbytes(item)
        elif not issubclass(kind, _LASTING):
            new = {id(part): part for part in _parts(item) if id(part) not in seen}
            seen |= new
            waiting += new.values()
    return size > _NEGLIGIBLE_BYTES


def _parts(item: Any) -> list[Any]:
    if type(item) is types.FunctionType:
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, item.__dict__]
    return gc.get_referents(item)


def _nbytes(array: Any) -> int:
    if isinstance(array, bytes):
        return len(array)
    # A view keeps the whole of its base alive.
    while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
        array = array.base
    return 0 if isinstance(array, jax.core.Tracer) else array.size * array.dtype.itemsize
