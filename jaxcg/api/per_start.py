"""Many starts that differ in what is frozen, so that each has an objective of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.display.progress import Bar
from jaxcg.inputs.frozen import Partition
from jaxcg.jax_support.closure_conversion import has_tracers, is_staging
from jaxcg.solve.core.result import Result


def _own_leaves(stack: Partition) -> dict[int, Any]:
    """The held leaves that have a row for each start, by their positions."""
    pairs = enumerate(zip(stack.held, stack.shapes, strict=True))
    return {
        at: leaf
        for at, (leaf, shape) in pairs
        if leaf is not None and shape is not None and np.shape(leaf) != shape
    }


def differ(stack: Partition) -> bool:
    """Whether what is held may differ between the starts."""
    for at, leaf in _own_leaves(stack).items():
        if has_tracers(leaf) or not (isinstance(leaf, np.ndarray) or _is_on_one_device(leaf)):
            return True
        with jax.ensure_compile_time_eval():
            same, role = leaf == leaf[:1], stack.roles[at]
            same = np.asarray(same).reshape(len(leaf), -1)
        if not np.all(same if isinstance(role, bool) else np.delete(same, role, axis=1)):
            return True
    return False


def _one_of(stack: Partition, rows: dict[int, Any], free: Any) -> Partition:
    """The partition of one start, given its rows of `_own_leaves`."""
    leaves = [rows.get(at, leaf) for at, leaf in enumerate(stack.held)]
    return dataclasses.replace(stack, free=free, leaves=leaves)


def picked(stack: Partition, index: Any, free: Any) -> Partition:
    """The partition of the start at `index`."""
    return _one_of(stack, {at: _row(leaf, index) for at, leaf in _own_leaves(stack).items()}, free)


def _row(leaf: Any, index: Any) -> Any:
    """`leaf[index]`, which also works on a sharded leaf."""
    if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes:
        return leaf.at[index].get(out_sharding=jax.P())
    return (jnp.asarray(leaf) if has_tracers(index) else leaf)[index]


def solve_each(
    solve: Callable[[Partition], Result], stack: Partition, lanes: int, bar: Bar | None
) -> Result:
    """Solve so many starts at a time. No lane is refilled until all have ended."""

    def one(start: tuple[dict[int, Any], Any]) -> Result:
        return dataclasses.replace(solve(_one_of(stack, *start)), state=None)

    starts = jax.tree.map(jnp.asarray, _own_leaves(stack)), stack.free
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
        results = jax.vmap(one)(jax.tree.map(lambda leaf, rows=rows: _row(leaf, rows), starts))
        batches.append(jax.tree.map(lambda leaf, new=first - at: leaf[new:], results))
        if bar is not None:
            bar.show(at + lanes)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *batches)


def _is_on_one_device(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
