"""Saved entries, moved between the blocks of two layouts of one pytree."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics.layout import Layout


def joined(entries: Mapping[str, Array], layout: Layout) -> dict[str, Array]:
    """From a block for each leaf to the blocks of `layout`. A block may have leading axes."""
    found, names = _apart_from_vectors(entries)
    for name in names:
        for number, group in enumerate(layout.groups):
            parts = [entries.get(f"{name}-{leaf}") for leaf in group]
            # Whoever reads the entries says what is missing.
            if len(group) == 1 and parts[0] is not None:
                found[f"{name}-{number}"] = parts[0]
            elif all(map(_ends_in, parts, (layout.shapes[leaf] for leaf in group))):
                rows = [_flattened(entries[f"{name}-{at}"], layout.shapes[at]) for at in group]
                found[f"{name}-{number}"] = jnp.concatenate(rows, axis=-1)
    return found


def parted(entries: Mapping[str, Array], layout: Layout) -> dict[str, Array]:
    """The inverse of `joined`."""
    found, names = _apart_from_vectors(entries)
    for name in names:
        for number, group in enumerate(layout.groups):
            block, shapes = entries[f"{name}-{number}"], [layout.shapes[leaf] for leaf in group]
            if len(group) == 1:
                found[f"{name}-{group[0]}"] = block
                continue
            parts = lax.split(block, list(map(math.prod, shapes)), axis=block.ndim - 1)
            for leaf, part, shape in zip(group, parts, shapes, strict=True):
                found[f"{name}-{leaf}"] = part.reshape(*block.shape[:-1], *shape)
    return found


def _apart_from_vectors(entries: Mapping[str, Array]) -> tuple[dict[str, Array], list[str]]:
    """The other entries, and the names of the vectors. The key of a block ends in its number."""
    others = {key: entry for key, entry in entries.items() if not key[-1].isdigit()}
    return others, [key.removesuffix("-0") for key in entries if key.endswith("-0")]


def _ends_in(entry: Array | None, shape: tuple[int, ...]) -> bool:
    return entry is not None and jnp.shape(entry)[jnp.ndim(entry) - len(shape) :] == shape


def _flattened(entry: Array, shape: tuple[int, ...]) -> Array:
    return jnp.reshape(entry, (*jnp.shape(entry)[: jnp.ndim(entry) - len(shape)], math.prod(shape)))
