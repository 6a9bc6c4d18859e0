"""Whether a function is affine, read from its trace."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import partial_eval


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether the derivative is computed without looking at x."""
    closed = jax.make_jaxpr(lambda at, way: jax.jvp(function, (at,), (way,))[1])(x, x)
    _, used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars))
    leaves = len(jax.tree.leaves(x))
    return not any(used[-2 * leaves : -leaves])
