"""Full precision for the matrix products of a function that is already traced.

By default a GPU rounds a product's inputs to TF32, and a TPU to bfloat16. A replayed trace keeps
the precision that it was traced with, so `jax.default_matmul_precision` cannot change that.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

T = TypeVar("T")

_FULL = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
_PRODUCTS = ("dot_general", "ragged_dot_general", "conv_general_dilated")


def exact(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with full precision in each product and convolution that has none set.

    Its arguments and results are pytrees of arrays. Differentiate first and wrap afterwards: a
    custom derivative rule is traced only when it is used, and until then is out of reach.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> T:
        # JAX caches traces by function, so it gets a new one.
        closed, types = jax.make_jaxpr(lambda given: function(*given), return_shape=True)(arguments)
        results = jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(types), results)

    return wrapped


def _rewritten(value: Any) -> Any:
    """A jaxpr, an equation or a parameter. One with no product is kept, for JAX's caches."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        name = "jaxpr" if getattr(value, "jaxpr", value) is not value else "eqns"
        old = getattr(value, name)
        return value if (new := _rewritten(old)) is old else value.replace(**{name: new})
    if isinstance(value, JaxprEqn):
        params = {name: _rewritten(param) for name, param in value.params.items()}
        if value.primitive.name in _PRODUCTS and params["precision"] is None:
            params["precision"] = _FULL
        same = all(map(operator.is_, params.values(), value.params.values()))
        return value if same else value.replace(params=params)
    if isinstance(value, tuple | list):
        items = list(map(_rewritten, value))
        if not all(map(operator.is_, items, value)):
            return getattr(value, "_make", type(value))(items)
    return value
