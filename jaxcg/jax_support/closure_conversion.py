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


def with_rules_in_key(traced: Traced, *arguments: Any) -> Traced:
    """The same function, equal to another only if their custom derivatives do the same too."""
    if is_staging() or not traced.program.has_foreign_rules:
        return traced

    def pulled_back(data: list[Any], *given: Any) -> Any:
        outputs, pull = jax.vjp(dataclasses.replace(traced, data=data), *given)
        return pull(outputs)

    # The function's data are arguments here, so any array left in the jaxpr belongs to a rule.
    derivative = jax.make_jaxpr(pulled_back)(traced.data, *arguments)
    program = traced.program.told_apart_by(Keys().of(derivative))
    return dataclasses.replace(traced, program=program)


def is_staging() -> bool:
    """Whether operations are being recorded for compilation, as under `jit`."""
    return isinstance(jnp.negative(0), jax.core.Tracer)


def has_tracers(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
