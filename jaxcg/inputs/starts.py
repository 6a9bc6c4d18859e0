"""A stack of starts, and the partition of one of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.frozen import Partition
from jaxcg.jax_support.closure_conversion import has_tracers


def count(starts: Any) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "Every leaf of starts needs a leading axis of the same length, one row for each start, "
            f"but the shapes are {jax.tree.map(np.shape, starts)}."
        )
    return lengths.pop()[0]


def own_leaves(stack: Partition) -> dict[int, Any]:
    """The held leaves that have a row for each start, by their positions."""
    pairs = enumerate(zip(stack.held, stack.shapes, strict=True))
    return {
        at: leaf
        for at, (leaf, shape) in pairs
        if leaf is not None and shape is not None and np.shape(leaf) != shape
    }


def differ(stack: Partition) -> bool:
    """Whether what is held may differ between the starts."""
    for at, leaf in own_leaves(stack).items():
        if has_tracers(leaf) or not (isinstance(leaf, np.ndarray) or _is_on_one_device(leaf)):
            return True
        with jax.ensure_compile_time_eval():
            same, role = leaf == leaf[:1], stack.roles[at]
            same = np.asarray(same).reshape(len(leaf), -1)
        if not np.all(same if isinstance(role, bool) else np.delete(same, role, axis=1)):
            return True
    return False


def one_of(stack: Partition, rows: dict[int, Any], free: Any) -> Partition:
    """The partition of one start, given its rows of `own_leaves`."""
    leaves = [rows.get(at, leaf) for at, leaf in enumerate(stack.held)]
    return dataclasses.replace(stack, free=free, leaves=leaves)


def picked(stack: Partition, index: Any, free: Any) -> Partition:
    """The partition of the start at `index`."""
    return one_of(stack, {at: row(leaf, index) for at, leaf in own_leaves(stack).items()}, free)


def row(leaf: Any, index: Any) -> Any:
    """`leaf[index]`, which also works on a sharded leaf."""
    if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes:
        return leaf.at[index].get(out_sharding=jax.P())
    return (jnp.asarray(leaf) if has_tracers(index) else leaf)[index]


def _is_on_one_device(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
