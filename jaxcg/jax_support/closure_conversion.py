"""A Python function, traced into a pytree whose leaves are the data that it closes over.

Tracing on every call keeps a solve from going stale. Comparing the traces, not the functions, lets
a fresh lambda over new arrays reuse a compiled solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from jaxcg.jax_support.keys import Keys
from jaxcg.jax_support.lifting import Lifting
from jaxcg.jax_support.program import Program


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["data"], meta_fields=["program", "out_tree"]
)
@dataclasses.dataclass(frozen=True)
class Traced:
    """Call it with arguments of the types that it was traced with."""

    data: list[Any]
    program: Program
    out_tree: PyTreeDef

    def __call__(self, *arguments: Any) -> Any:
        return self.out_tree.unflatten(self.program.run(self.data, jax.tree.leaves(arguments)))


def trace(
    function: Callable[..., Any], *arguments: Any, bound: Any = (), handed: Any = ()
) -> tuple[Traced, Any]:
    """Trace `function(*arguments, *bound)`, and return it with the types of its result.

    The leaves of `bound` are traced too, and become data. `handed` is what the caller has given
    the function to close over, and may change from call to call.
    """
    # JAX caches traces by function, so it gets a new one.
    closed, types = jax.make_jaxpr(
        lambda given, bound: function(*given, *bound), return_shape=True
    )(arguments, bound)
    data: list[Any] = []
    program = Program(closed, data, Lifting() if is_staging() else Lifting.expecting(handed))
    return Traced([*jax.tree.leaves(bound), *data], program, jax.tree.structure(types)), types


def with_rules_in_key(
    traced: Traced, derivative: Callable[..., Any], *arguments: Any
) -> tuple[Traced, bool]:
    """The same function, equal to another only if `derivative(traced, *arguments)` is too.

    Also whether that derivative can be run. A rule may have read a value of the finished trace.
    """
    if not traced.program.has_foreign_rules:
        return traced, True
    # The function's data are arguments here, so any array left in the jaxpr belongs to a rule.
    closed = jax.make_jaxpr(
        lambda data, *given: derivative(dataclasses.replace(traced, data=data), *given)
    )(traced.data, *arguments)
    outer = set(map(id, traced.data))
    if any(has_tracers(value) and id(value) not in outer for value in closed.consts):
        return traced, False
    return dataclasses.replace(
        traced, program=traced.program.told_apart_by(Keys().of(closed))
    ), True


def has_foreign_rules(tree: Any) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return any(isinstance(node, Traced) and node.program.has_foreign_rules for node in nodes)


def is_staging() -> bool:
    """Whether operations are being recorded for compilation, as under `jit`."""
    return isinstance(jnp.negative(0), jax.core.Tracer)


def has_tracers(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
