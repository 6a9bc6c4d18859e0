"""Many starts that differ in what is frozen, so that each has an objective of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.display.progress import Bar
from jaxcg.inputs.frozen import Partition
from jaxcg.inputs.starts import one_of, own_leaves, row
from jaxcg.jax_support.closure_conversion import is_staging
from jaxcg.solve.core.result import Result


def solve_each(
    solve: Callable[[Partition], Result], stack: Partition, lanes: int, bar: Bar | None
) -> Result:
    """Solve so many starts at a time. No lane is refilled until all have ended."""

    def one(start: tuple[dict[int, Any], Any]) -> Result:
        return dataclasses.replace(solve(one_of(stack, *start)), state=None)

    starts = jax.tree.map(jnp.asarray, own_leaves(stack)), stack.free
    total = len(jax.tree.leaves(stack.free)[0])
    if lanes == total or is_staging():
        results = (
            jax.vmap(one)(starts) if lanes == total else lax.map(one, starts, batch_size=lanes)
        )
        if bar is not None:
            jax.debug.callback(bar.finish, results.nit)
        return results
    batches = []
    for first in range(0, total, lanes):
        # The last batch overlaps the one before, so that it has the same shape.
        rows = slice(at := min(first, total - lanes), at + lanes)
        results = jax.vmap(one)(jax.tree.map(lambda leaf, rows=rows: row(leaf, rows), starts))
        batches.append(jax.tree.map(lambda leaf, new=first - at: leaf[new:], results))
        if bar is not None:
            bar.show(at + lanes)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *batches)
