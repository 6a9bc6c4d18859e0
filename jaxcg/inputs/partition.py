"""Splits a *start*, the user's x0, into its free part, which is optimised, and its fixed part.

A leaf is fixed in any of these cases:

- `frozen` says so. It may also fix single entries of a leaf.
- It is not a number: a string, a function, a boolean or a random key. (In a start that holds no
  other number, booleans and the `uint32` pairs of a raw key are optimised.)
- It is a *setting* of a model. In an NNX module that has any `nnx.Param`, that is every other leaf.
  In an Equinox module it is an integer, or a Python number in one of Equinox's own layers, such as
  a dropout rate. A float field of the user's own Equinox module is optimised.
- It is *tied*: it belongs to an `nnx.Variable` that appears earlier too, as a shared weight does.
  The same array at two places of a plain pytree is not tied.

Every other number is optimised, and an integer becomes a float. `partition_start` makes the split,
and a `Partition` joins and splits trees in the same way, as Equinox's `combine` and `partition` do.

For `multistart`, a *stack* is a partition whose arrays have a leading axis, with a row for each
start. A fixed leaf whose first axis has another length is shared by all the starts. Options that
are written as a pytree prefix of the start, such as `frozen`, are also read here.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxcg.drivers.batched import take_rows
from jaxcg.inputs.models import (
    as_parameter,
    find_settings,
    find_ties,
    is_boolean,
    is_number,
    is_number_list,
    is_optimisable,
    looks_like_raw_key,
    restore_ties,
)
from jaxcg.jax_compat.tracing import has_tracers

Flags = Callable[[Any, Any], Any] | Any
"""An option such as `frozen`: a pytree prefix of booleans, or a function of a path and a leaf."""

FreeIndices = bool | np.ndarray
"""The flat indices of a leaf's free entries, or one of two markers that spare a gather."""

ALL_FREE: Final = True
NONE_FREE: Final = False


@dataclasses.dataclass(frozen=True)
class Partition:
    """The user's full start, and the part of it that the solver sees.

    Attributes:
        free: The floating-point arrays to optimise, with `None` for every other leaf. A leaf with
            some entries frozen is the vector of the others.
        structure: The pytree structure of the full start.
        paths: The path of each leaf.
        leaves: The leaves of the full start, which supply the fixed values. A wholly free leaf may
            be `None`, since `free` supplies it.
        shapes: The shape of each leaf in one start, or `None` if it is no array or number.
        free_indices: Which entries of each leaf are free.
        ties: For each leaf that is another name for an earlier one, the index of that one.
    """

    free: Any
    structure: Any
    paths: list[Any]
    leaves: list[Any]
    shapes: list[tuple[int, ...] | None]
    free_indices: list[FreeIndices]
    ties: dict[int, int]

    @property
    def is_all_free(self) -> bool:
        """Whether nothing is fixed, so that `combine` changes nothing."""
        return all(indices is ALL_FREE for indices in self.free_indices)

    @property
    def fixed(self) -> list[Any]:
        """The leaves, with `None` for each that is wholly free."""
        pairs = zip(self.leaves, self.free_indices, strict=True)
        return [None if indices is ALL_FREE else leaf for leaf, indices in pairs]

    @property
    def is_numeric(self) -> list[bool]:
        """Whether each leaf, fixed or free, holds numbers. A random key does not count."""
        return [is_optimisable(leaf) for leaf in self.leaves]

    def fixed_zeros(self) -> list[Any]:
        """Returns the gradient that is reported for `fixed`: zeros for numbers, and else `None`."""
        return [_zero_gradient(leaf) for leaf in self.fixed]

    def combine(self, free: Any) -> Any:
        """Returns the full start, with `free` in place of its free part."""
        return self.combine_with(free, self.leaves)

    def combine_with(self, free: Any, fixed: list[Any]) -> Any:
        """Returns a full tree of `free` and `fixed`.

        Leaves may have leading batch axes. A partly frozen leaf must have the same ones in both.
        """
        free_leaves = iter(jax.tree.leaves(free))
        leaves = list(fixed)
        for index, indices in enumerate(self.free_indices):
            if indices is ALL_FREE:
                leaves[index] = next(free_leaves)
            elif indices is not NONE_FREE:
                # Only some entries are free. Write those over the flattened fixed leaf.
                entries = next(free_leaves)
                batch_shape = entries.shape[:-1]
                flat = jnp.reshape(fixed[index], (*batch_shape, -1)).astype(entries.dtype)
                leaves[index] = flat.at[..., indices].set(entries).reshape(fixed[index].shape)
        return self.unflatten(leaves)

    def unflatten(self, leaves: list[Any]) -> Any:
        """Returns a tree of the start's structure, in which tied leaves are shared."""
        sources = (self.ties.get(index, index) for index in range(len(leaves)))
        tree = self.structure.unflatten(leaves[source] for source in sources)
        # Tied variables hold the same arrays by this point, but must also be the same object.
        return restore_ties(tree, self.structure, self.ties) if self.ties else tree

    def filter(self, tree: Any, name: str, num_leading_axes: int = 0) -> Any:
        """Returns the free part of a tree like the full start, which errors call `name`.

        A leaf that is wholly fixed may be missing. One that is partly free must have its full
        shape. The shape of one that is wholly free is left for the caller to check.
        """
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            # The structures differ if the tree omits frozen leaves, or is the `nnx.State` of a
            # module. The names along each path are still those of the start, so match by them.
            entries = jax.tree.leaves_with_path(tree, is_leaf=is_number_list)
            by_path = {_path_name(path): leaf for path, leaf in entries}
            leaves = [by_path.get(_path_name(path)) for path in self.paths]

        rows = zip(self.paths, leaves, self.free_indices, self.shapes, strict=True)
        for path, leaf, indices, shape in rows:
            if indices is NONE_FREE:
                continue
            is_partly_free = indices is not ALL_FREE
            if leaf is None or (is_partly_free and np.shape(leaf)[num_leading_axes:] != shape):
                raise ValueError(
                    f"{name} has no array of shape {shape} for x{keystr(path)}. "
                    "It needs the structure and the shapes of x, frozen entries included."
                )
        return _free_part(self.structure, leaves, self.free_indices, num_leading_axes)


def partition_start(
    x0: Any,
    frozen: Flags = None,
    name: str = "x0",
    *,
    stacked: bool = False,
    hold_integer_fields: bool = False,
) -> Partition:
    """Fixes what `frozen` names, what is not a number, and a model's settings.

    Args:
        x0: The start.
        frozen: A pytree prefix of booleans, or a function of a leaf's path and value.
        name: What an error calls `x0`.
        stacked: Whether the arrays have a leading axis of starts, which a fixed one may lack.
        hold_integer_fields: Whether integers stay fixed in an Equinox module of numbers alone.
            There `rate=1` may be a parameter and `columns=2` a size, so they are optimised unless
            this is set. The caller sets it if the objective cannot be traced with them as floats.
    """
    structure: Any
    entries, structure = jax.tree.flatten_with_path(x0, is_leaf=is_number_list)
    paths = [path for path, _ in entries]
    leaves = [leaf for _, leaf in entries]
    num_leading_axes = int(stacked)

    is_numeric = _find_numeric_leaves(leaves)
    is_setting = find_settings(x0, hold_integer_fields)

    ties = find_ties(x0)
    frozen_masks = _read_flags(frozen, "frozen", x0, name, is_numeric, stacked)
    for index, first_use in ties.items():
        # Freezing any use of a tied variable freezes the variable.
        frozen_masks[first_use] = frozen_masks[first_use] | frozen_masks[index]

    free_indices: list[FreeIndices] = []
    for index, (path, is_frozen) in enumerate(zip(paths, frozen_masks, strict=True)):
        is_parameter = is_numeric[index] and not is_setting[index] and index not in ties
        # A mask of entries goes on to have its shape checked, even if it is true throughout.
        is_frozen_as_leaf = is_frozen.ndim == 0 and bool(is_frozen)
        if is_frozen_as_leaf or not is_parameter:
            free_indices.append(NONE_FREE)
            continue
        leaves[index] = as_parameter(leaves[index], name + keystr(path))
        _check_flag_shape(is_frozen, "frozen", leaves[index].shape[num_leading_axes:], path)
        free_indices.append(_as_free_indices(is_frozen))

    free = _free_part(structure, leaves, free_indices, num_leading_axes)
    if not any(leaf.size for leaf in jax.tree.leaves(free)):
        raise _nothing_to_optimise_error(entries, is_numeric, name)

    shapes = [_shape_of(leaf) for leaf in leaves]
    if stacked:
        # A leaf whose first axis has the length of the stack has a row for each start. Any other
        # leaf is shared by all the starts.
        stack_shape = jax.tree.leaves(free)[0].shape[:1]
        shapes = [shape[1:] if shape and shape[:1] == stack_shape else shape for shape in shapes]
        leaves = [np.asarray(leaf) if is_number_list(leaf) else leaf for leaf in leaves]
    return Partition(
        free=free,
        structure=structure,
        paths=paths,
        leaves=leaves,
        shapes=shapes,
        free_indices=free_indices,
        ties=ties,
    )


def read_entry_flags(
    given: Flags, option: str, partition: Partition, name: str
) -> list[np.ndarray]:
    """Reads an option such as `covariance`'s `only`, as one boolean for each entry of each leaf."""
    start = partition.structure.unflatten(partition.leaves)
    leaf_flags = _read_flags(given, option, start, name, partition.is_numeric, stacked=False)

    entry_flags = []
    for flags, shape, path in zip(leaf_flags, partition.shapes, partition.paths, strict=True):
        _check_flag_shape(flags, option, shape or (), path)
        entry_flags.append(np.broadcast_to(flags, shape or ()))
    return entry_flags


def broadcast_prefix(
    prefix: Any,
    tree: Any,
    expected: str,
    is_leaf: Callable[[Any], bool] = lambda _: False,
    path: tuple[Any, ...] = (),
) -> Iterator[Any]:
    """Yields, for each leaf of `tree`, the part of `prefix` that applies to it.

    Args:
        prefix: A pytree prefix of `tree`, in which `None` counts as a leaf. A dict at any depth may
            name only some children of its node, by key, attribute or index. The others get `None`.
        tree: A start, in which a list of numbers counts as a leaf.
        expected: The first sentence of the error, if `prefix` is not a prefix.
        is_leaf: Whether a node of either tree counts as a leaf, although it is a pytree.
        path: Where `tree` lies in the whole start, for errors.
    """
    tree_is_leaf = is_number_list(tree) or is_leaf(tree) or jax.tree_util.all_leaves([tree])
    if tree_is_leaf and isinstance(prefix, Mapping):
        _check_keys(prefix, [], expected, path)
        prefix = None

    prefix_is_leaf = prefix is None or is_leaf(prefix) or jax.tree_util.all_leaves([prefix])
    if tree_is_leaf or prefix_is_leaf:
        yield from (prefix for _ in jax.tree.leaves(tree, is_leaf=is_number_list))
    elif tree is not None:
        structure: Any
        # Flatten by one level only.
        children, structure = jax.tree.flatten_with_path(tree, lambda node: node is not tree)
        try:
            child_prefixes = structure.flatten_up_to(prefix)
        except ValueError as error:
            if not isinstance(prefix, Mapping):
                raise ValueError(f"{expected} {error}") from error
            names = [_path_name(key) for key, _ in children]
            _check_keys(prefix, names, expected, path)
            by_name = {str(key): part for key, part in prefix.items()}
            child_prefixes = [by_name.get(name) for name in names]
        for child_prefix, (key, child) in zip(child_prefixes, children, strict=True):
            yield from broadcast_prefix(child_prefix, child, expected, is_leaf, path + key)


def count_starts(stack: Partition) -> int:
    """Returns the number of starts, and checks that every free leaf has a row for each."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(stack.free)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "Every leaf of starts needs a leading axis of the same length, one row for each start, "
            f"but the shapes are {jax.tree.map(np.shape, stack.free)}."
        )
    return lengths.pop()[0]


def stacked_fixed_leaves(stack: Partition) -> dict[int, Any]:
    """Returns, by index, the fixed leaves that have a row for each start."""
    # A stacked leaf has the shape `(num_starts, *shape)`, and a shared one has just `shape`.
    return {
        index: leaf
        for index, (leaf, shape) in enumerate(zip(stack.fixed, stack.shapes, strict=True))
        if leaf is not None and shape is not None and np.shape(leaf) != shape
    }


def fixed_parts_may_differ(stack: Partition) -> bool:
    """Returns whether the starts may differ in what is fixed, and so cannot share one objective.

    Rows that are traced, or spread over several devices, are not fetched, and count as different.
    So do rows that hold NaN.
    """
    for index, leaf in stacked_fixed_leaves(stack).items():
        is_concrete = not has_tracers(leaf)
        can_compare_rows = is_concrete and (isinstance(leaf, np.ndarray) or _is_on_one_device(leaf))
        if not can_compare_rows:
            return True

        with jax.ensure_compile_time_eval():
            equals_first = np.asarray(leaf == leaf[:1]).reshape(len(leaf), -1)
        indices = stack.free_indices[index]
        if isinstance(indices, np.ndarray):
            # The free entries of a partly frozen leaf may differ without changing the objective.
            equals_first = np.delete(equals_first, indices, axis=1)
        if not np.all(equals_first):
            return True
    return False


def make_start(stack: Partition, fixed_rows: dict[int, Any], free: Any) -> Partition:
    """Returns the partition of one start, from its free part and its `stacked_fixed_leaves`."""
    leaves = [fixed_rows.get(index, leaf) for index, leaf in enumerate(stack.fixed)]
    return dataclasses.replace(stack, free=free, leaves=leaves)


def select_start(stack: Partition, row: Any) -> Partition:
    """Returns the partition of the start in one row, with only shapes and dtypes as its free part.

    That is enough to trace the objective, and to put the fixed part back into a result.
    """
    free = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stack.free)
    stacked = stacked_fixed_leaves(stack)
    fixed_rows = {index: take_rows(leaf, row) for index, leaf in stacked.items()}
    return make_start(stack, fixed_rows, free)


def _check_keys(given: Mapping[Any, Any], names: list[str], expected: str, path: Any) -> None:
    """Raises an error if a key of `given` is not among the names of a node's children."""
    unknown = [key for key in given if str(key) not in names]
    if unknown:
        choices = f"has only {', '.join(names):.200}" if names else "has no keys"
        raise ValueError(
            f"{expected} The key {unknown[0]!r} is unknown: x{keystr(path)} {choices}."
        ) from None


def _find_numeric_leaves(leaves: list[Any]) -> list[bool]:
    """Returns whether each leaf of a start could be optimised, once it is converted to floats."""
    is_numeric = [is_number(leaf) and not looks_like_raw_key(leaf) for leaf in leaves]
    if any(is_numeric):
        return is_numeric
    # There is nothing else to optimise, so what looks like a key or a flag must be the variables:
    # a pair of unsigned integers, say, or a black-and-white image that is to be smoothed.
    return [is_number(leaf) or is_boolean(leaf) for leaf in leaves]


def _read_flags(
    given: Flags, option: str, start: Any, name: str, is_numeric: list[bool], stacked: bool
) -> list[np.ndarray]:
    """Returns for each leaf the boolean, or the array of booleans, that an option gives it.

    Args:
        given: The value of the option.
        option: What an error calls the option.
        start: The full start.
        name: What an error calls the start.
        is_numeric: Whether each leaf holds numbers. The others get `False`.
        stacked: Whether the arrays have a leading axis of starts. A function is then shown
            `leaf[0]` of every array.
    """
    entries = jax.tree.leaves_with_path(start, is_leaf=is_number_list)
    if _is_function(given):
        answers = [
            numeric and given(path, leaf[0] if stacked and np.ndim(leaf) and len(leaf) else leaf)
            for (path, leaf), numeric in zip(entries, is_numeric, strict=True)
        ]
    else:
        expected = (
            f"{option} must be a pytree of booleans that is a prefix of {name}, or a function of a "
            "leaf's path and value."
        )
        answers = list(broadcast_prefix(given, start, expected))

    leaf_flags = []
    for (path, _), answer, numeric in zip(entries, answers, is_numeric, strict=True):
        leaf_name = name + keystr(path)
        if has_tracers(answer):
            raise TypeError(
                f"{option} is traced for {leaf_name}, but it sets the size of the problem. Under "
                "jit, close over it or make it static. If it is a function, let it depend only on "
                "paths and shapes, and not on values."
            )
        flags = np.asarray(answer if numeric and answer is not None else False)
        if flags.dtype != bool:
            raise TypeError(
                f"{option} must be True or False for each leaf, but for {leaf_name} is "
                f"{answer!r:.80}."
            )
        leaf_flags.append(flags)
    return leaf_flags


def _is_function(given: Flags) -> bool:
    """Returns whether an option is a function, as opposed to a callable model full of flags."""
    # A model is a pytree and a function is a leaf, except for `jax.tree_util.Partial`.
    is_leaf = jax.tree_util.all_leaves([given])
    return callable(given) and (is_leaf or isinstance(given, functools.partial))


def _check_flag_shape(flags: np.ndarray, option: str, shape: tuple[int, ...], path: Any) -> None:
    if flags.ndim and flags.shape != shape:
        raise ValueError(
            f"{option}{keystr(path)} has shape {flags.shape}, but its leaf has shape "
            f"{shape}. Give one boolean for the leaf, or one for each entry."
        )


def _as_free_indices(is_frozen: np.ndarray) -> FreeIndices:
    if not is_frozen.any():
        return ALL_FREE
    return NONE_FREE if is_frozen.all() else np.flatnonzero(~is_frozen)


def _free_part(
    structure: Any, leaves: list[Any], free_indices: list[FreeIndices], num_leading_axes: int
) -> Any:
    """Returns a tree of the free entries of each leaf, with `None` for a leaf that has none."""

    def free_entries(leaf: Any, indices: FreeIndices) -> Any:
        if indices is ALL_FREE:
            return leaf
        if indices is NONE_FREE:
            return None
        leaf = jnp.asarray(leaf)
        return leaf.reshape(*leaf.shape[:num_leading_axes], -1)[..., indices]

    pairs = zip(leaves, free_indices, strict=True)
    return structure.unflatten(free_entries(leaf, indices) for leaf, indices in pairs)


def _shape_of(leaf: Any) -> tuple[int, ...] | None:
    has_shape = isinstance(leaf, jax.Array | np.ndarray) or is_number(leaf)
    return np.shape(leaf) if has_shape else None


def _path_name(path: Any) -> str:
    return keystr(path, simple=True, separator="/")


def _zero_gradient(leaf: Any) -> Any:
    if not is_optimisable(leaf):
        return None
    like = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    dtype = like.dtype if jnp.issubdtype(like.dtype, jnp.inexact) else float
    return jnp.zeros_like(like, jax.dtypes.canonicalize_dtype(dtype))


def _nothing_to_optimise_error(entries: list[Any], is_numeric: list[bool], name: str) -> Exception:
    if entries and not any(is_numeric):
        path, leaf = entries[0]
        return TypeError(
            f"{name}{keystr(path)} is not an array of numbers: {leaf!r:.80}. "
            f"{name} must be a pytree with at least one number to optimise."
        )
    pairs = zip(entries, is_numeric, strict=True)
    if any(np.size(leaf) for (_, leaf), numeric in pairs if numeric):
        return ValueError(f"Every number in {name} is frozen. Leave at least one to optimise.")
    return ValueError(f"{name} is empty. Give at least one number to optimise.")


def _is_on_one_device(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) == 1
