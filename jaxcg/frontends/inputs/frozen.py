"""Splits a start into the arrays to optimise and everything else."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.frontends.inputs import models
from jaxcg.frontends.inputs.parameters import as_floats, is_flags, is_number, is_number_list
from jaxcg.jax_support.closure_conversion import has_tracers

Frozen = Callable[[Any, Any], Any] | Any
Role = bool | np.ndarray
"""Whether a leaf is free or, if only some of its entries are, their flat indices."""


@dataclasses.dataclass(frozen=True)
class Partition:
    """The user's object, and the part of it that the solver sees.

    Attributes:
        free: The floating-point arrays to optimise, with `None` for every other leaf. A leaf with
            some entries frozen is the vector of the others.
        leaves: Those of the whole object. The ones that are held are as they were given.
        ties: For each leaf that is another name for an earlier one, the position of that one.
    """

    free: Any
    given: Any
    structure: Any
    leaves: list[Any]
    roles: list[Role]
    ties: dict[int, int]

    @property
    def is_whole(self) -> bool:
        """Whether everything is free, so that `merge` changes nothing."""
        return all(role is True for role in self.roles)

    def merge(self, free: Any) -> Any:
        """The user's whole object, with `free` in place of the free part."""
        whole = self.filled(free, self.leaves)
        return models.tied_like(whole, self.given) if self.ties else whole

    def zero_filled(self, free_like: Any) -> Any:
        """The user's structure, with zeros for frozen numbers and `None` for what is no number."""
        pairs = zip(self.leaves, self.roles, strict=True)
        return self.filled(free_like, [None if r is True else _zeros(leaf) for leaf, r in pairs])

    def filled(self, free: Any, others: list[Any]) -> Any:
        """`free` among `others`, one for each leaf. All may have the same leading axes."""
        parts, whole = iter(jax.tree.leaves(free)), list(others)
        for at, role in enumerate(self.roles):
            if role is True:
                whole[at] = next(parts)
            elif role is not False:
                part = next(parts)
                shape = (*part.shape[:-1], *self.leaves[at].shape)
                flat = jnp.broadcast_to(whole[at], shape).reshape(*part.shape[:-1], -1)
                whole[at] = flat.astype(part.dtype).at[..., role].set(part).reshape(shape)
        return self.structure.unflatten(whole[self.ties.get(at, at)] for at in range(len(whole)))

    def select(self, tree: Any, leading: int = 0) -> Any:
        """The free part of a tree like the user's, whose arrays may have so many more axes."""
        pairs = zip(self.structure.flatten_up_to(tree), self.roles, strict=True)
        return self.structure.unflatten(_selected(leaf, role, leading) for leaf, role in pairs)


def partition(
    x0: Any, frozen: Frozen = None, name: str = "x0", also_held: Collection[int] = ()
) -> Partition:
    """Hold what `frozen` names, what is not a number, and a model's settings and state.

    Args:
        frozen: A pytree prefix of booleans, or a function of a leaf's path and value.
        name: What to call `x0` in an error.
        also_held: The positions of further leaves to hold.
    """
    pairs, structure = jax.tree.flatten_with_path(x0, is_leaf=is_number_list)
    leaves = [leaf for _, leaf in pairs]
    numeric = list(map(is_number, leaves))
    if not any(numeric):
        # With nothing else to optimise, an array of booleans is a start, such as a binary image.
        numeric = list(map(is_flags, leaves))
    settings, ties = models.settings(x0), models.ties(x0)
    masks = _masks(frozen, pairs, structure, numeric, name)
    for at, first in ties.items():
        masks[first] = masks[first] | masks[at]
    roles: list[Role] = []
    for at, ((path, leaf), mask) in enumerate(zip(pairs, masks, strict=True)):
        if not numeric[at] or settings[at] or at in ties or at in also_held or mask.all():
            roles.append(False)
            continue
        leaves[at] = as_floats(leaf, name + jax.tree_util.keystr(path))
        roles.append(_free_entries(mask, leaves[at].shape, path) if mask.any() else True)
    free = structure.unflatten(map(_selected, leaves, roles))
    if not any(leaf.size for leaf in jax.tree.leaves(free)):
        raise _nothing_to_optimise(pairs, numeric, name)
    return Partition(free, x0, structure, leaves, roles, ties)


def _masks(
    frozen: Frozen, pairs: list[Any], structure: Any, numeric: list[bool], name: str
) -> list[np.ndarray]:
    """What `frozen` says of each leaf."""
    # A model is callable too, and so is a mask that is shaped like one.
    if callable(frozen) and jax.tree_util.all_leaves([frozen]):
        said = [n and frozen(*pair) for pair, n in zip(pairs, numeric, strict=True)]
    else:
        positions = structure.unflatten(range(len(pairs)))
        said = [False] * len(pairs)
        _spread(frozen, positions, said, name)
    masks = []
    for (path, _), answer, is_numeric in zip(pairs, said, numeric, strict=True):
        where = name + jax.tree_util.keystr(path)
        if has_tracers(answer):
            raise TypeError(
                f"frozen is traced for {where}, but it sets the size of the problem. Under jit, "
                "close over it or make it static, and let a function look only at paths and shapes."
            )
        masks.append(np.asarray(answer if is_numeric and answer is not None else False))
        if masks[-1].dtype != bool:
            raise TypeError(
                f"frozen must be True or False for each leaf, but for {where} is {answer!r:.80}."
            )
    return masks


def _spread(frozen: Any, positions: Any, said: list[Any], name: str) -> None:
    """Write into `said` what a prefix gives the leaves under it."""
    if isinstance(positions, int) or frozen is None or jax.tree_util.all_leaves([frozen]):
        for at in jax.tree.leaves(positions):
            said[at] = frozen
    elif positions is not None:
        structure: Any
        children, structure = jax.tree.flatten(positions, is_leaf=lambda n: n is not positions)
        try:
            parts = structure.flatten_up_to(frozen)
        except ValueError as error:
            raise ValueError(
                f"frozen must be a pytree of booleans that is a prefix of {name}, or a function "
                f"of a leaf's path and value. {error}"
            ) from error
        for part, child in zip(parts, children, strict=True):
            _spread(part, child, said, name)


def _free_entries(mask: np.ndarray, shape: tuple[int, ...], path: Any) -> np.ndarray:
    if mask.shape != shape:
        raise ValueError(
            f"frozen{jax.tree_util.keystr(path)} has shape {mask.shape}, but its leaf has shape "
            f"{shape}. Give one boolean for the leaf, or one for each entry."
        )
    return np.flatnonzero(~mask)


def _selected(leaf: Any, role: Role, leading: int = 0) -> Any:
    if isinstance(role, bool):
        return leaf if role else None
    leaf = jnp.asarray(leaf)
    return leaf.reshape(*leaf.shape[:leading], -1)[..., role]


def _zeros(leaf: Any) -> Any:
    if not is_number(leaf):
        return None
    like = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    dtype = like.dtype if jnp.issubdtype(like.dtype, jnp.inexact) else float
    return jnp.zeros_like(like, jax.dtypes.canonicalize_dtype(dtype))


def _nothing_to_optimise(pairs: list[Any], numeric: list[bool], name: str) -> Exception:
    if pairs and not any(numeric):
        path, leaf = pairs[0]
        return TypeError(
            f"{name}{jax.tree_util.keystr(path)} is not an array of numbers: {leaf!r:.80}. "
            f"{name} must be a pytree with at least one number to optimise."
        )
    if any(np.size(leaf) for (_, leaf), n in zip(pairs, numeric, strict=True) if n):
        return ValueError(f"Every number in {name} is frozen. Leave at least one to optimise.")
    return ValueError(f"{name} is empty. Give at least one number to optimise.")
