"""The start, and trees that must match it."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.jax_support.closure_conversion import has_tracers


def is_number_list(value: object) -> bool:
    """Whether this is an array typed as nested lists or tuples, and not a pytree of arrays."""
    return (
        isinstance(value, list | tuple)
        and type(value) in (list, tuple)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in value)
    )


def as_parameters(x0: Any, name: str = "x0") -> Any:
    """The same pytree, with a floating-point or complex array for each leaf."""

    def convert(path: Any, leaf: Any) -> Array:
        where = name + jax.tree_util.keystr(path)
        try:
            array = leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.asarray(leaf))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{where} is not an array of numbers: {leaf!r:.80}. Pass only the parameters; "
                "split a model first with eqx.partition or nnx.split."
            ) from error
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(jnp.result_type(float))
        # Python's floats are weakly typed, and would take the dtype of whatever they met.
        return array.astype(array.dtype) if jax.typeof(array).weak_type else array

    tree = jax.tree.map_with_path(convert, x0, is_leaf=is_number_list)
    if not any(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} is empty. Give at least one number to optimise.")
    return tree


def may_pack(x: Any) -> bool:
    """Whether leaves can be joined, which would undo any sharding that they have."""
    if jax.device_count() == 1:
        return True
    return not has_tracers(x) and all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(x))


def matching(tree: Any, x: Any, what: str) -> Any:
    """`tree` in the dtypes of `x`, or an error if its structure or shapes differ."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(tree)]
    except (TypeError, ValueError):
        parts = []
    fits = len(parts) == len(leaves) and all(
        part.shape == leaf.shape or part.size == leaf.size == 1
        for part, leaf in zip(parts, leaves, strict=True)
    )
    if not fits:
        got, wanted = (jax.tree.map(jnp.shape, t) for t in (tree, x))
        raise ValueError(
            f"{what} has shape {got}, but x has shape {wanted}. Return one entry for each "
            "entry of x, in the same structure."
        )
    pairs = zip(parts, leaves, strict=True)
    return structure.unflatten(part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs)
