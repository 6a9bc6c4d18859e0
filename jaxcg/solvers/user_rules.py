"""Traces the two functions of `Products` that a `Method` may hold: a rule, and a restart test.

A traced function is a pytree whose structure is its program, and whose leaves are the numbers that
it closes over. So a new function with the same formula, or a new constant in it, reuses a compiled
solver.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxcg.jax_compat.tracing import ClosedFunction, trace
from jaxcg.rules import RULES, Coefficients, Products, Rule
from jaxcg.solvers.direction import Restart, RestartTest
from jaxcg.vectors.layout import Space

# What JAX raises when a traced number reaches a Python `if`, `max`, `float`, `math` or NumPy.
_TRACER_ERRORS = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


def trace_rule(rule: str | Rule, space: Space) -> Rule:
    """Returns a rule as a callable pytree, so that its solver can be passed to `jit`."""
    if isinstance(rule, str):
        return Partial(RULES[rule])

    traced_rule, output_type = _trace_on_products(rule, "rule", space)
    outputs = output_type if isinstance(output_type, Coefficients) else [output_type]
    if any(getattr(output, "shape", None) != () for output in outputs):
        raise ValueError(
            f"A rule must return beta as one scalar, or Coefficients of scalars, not {output_type}."
        )
    return traced_rule


def trace_restart(restart: Restart, space: Space) -> RestartTest | None:
    """Returns a user's restart test as a callable pytree, or `None` if `restart` is no function."""
    if not callable(restart):
        return None

    traced_test, output_type = _trace_on_products(restart, "restart function", space)
    if getattr(output_type, "shape", None) != () or output_type.dtype != bool:
        raise ValueError(
            "A restart function must return one scalar boolean, such as p.gy < 0, not "
            f"{output_type}."
        )
    return traced_test


def _trace_on_products(
    function: Callable[[Products], Any], name: str, space: Space
) -> tuple[ClosedFunction, Any]:
    """Returns the traced function and the types of its result. An error calls it `name`."""
    scalar: Any = jax.ShapeDtypeStruct((), space.dtype)
    try:
        return trace(function, Products(**dict.fromkeys(Products._fields, scalar)))
    except _TRACER_ERRORS as error:
        error.add_note(
            f"jaxcg: JAX traces the {name}, so write it with jax.numpy: jnp.where for `if`, "
            "jnp.maximum for max, and & or | for `and` or `or`."
        )
        raise
