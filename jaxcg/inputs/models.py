"""Decides which leaves of a start are parameters, in a plain pytree and in a model.

A model is an Equinox module or a Flax NNX module. Neither library is imported here: unless the user
has imported one, no start can hold its objects.

Besides parameters, a model holds *settings*, which stay fixed: sizes, rates and running statistics.
It may also hold *ties*: one variable that appears at several places, such as a shared weight. In
this file a list of numbers counts as a single leaf, since it becomes one array.
"""

import array
import enum
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.jax_compat.tracing import has_tracers


def is_number_list(value: object) -> bool:
    """Returns whether a value is an array written as nested lists or tuples of numbers."""
    # The exact type excludes named tuples, and `isinstance` narrows the type for mypy.
    return (
        isinstance(value, list | tuple)
        and type(value) in (list, tuple)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in value)
    )


def is_number(leaf: object) -> bool:
    """Returns whether a leaf holds numbers, and is not a flag, a key, a string or a function."""
    dtype = _dtype_of(leaf)
    # NumPy counts a `timedelta64` as an integer.
    if dtype is None or jnp.issubdtype(dtype, np.timedelta64):
        return False
    # An integer beyond 64 bits, a `Fraction` and a `Decimal` are objects to NumPy.
    if dtype == np.dtype(object):
        return all(isinstance(entry, numbers.Number) for entry in np.asarray(leaf).flat)
    return bool(jnp.issubdtype(dtype, jnp.number))


def is_integer(leaf: Any) -> bool:
    """Returns whether a leaf is an integer, or an array or list of integers."""
    if not is_number(leaf):
        return False
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return isinstance(leaf, int) or jnp.issubdtype(dtype, np.integer)


def is_boolean(leaf: object) -> bool:
    """Returns whether a leaf is a flag, or an array or list of flags."""
    return _dtype_of(leaf) == np.dtype(bool)


def is_optimisable(leaf: Any) -> bool:
    """Returns whether a leaf holds numbers, and does not look like a random key."""
    return is_number(leaf) and not looks_like_raw_key(leaf)


def looks_like_raw_key(leaf: Any) -> bool:
    """Returns whether a leaf is made of pairs of uint32, as `jax.random.PRNGKey` gives."""
    return getattr(leaf, "dtype", None) == np.dtype(np.uint32) and leaf.shape[-1:] == (2,)


def as_parameter(leaf: Any, name: str) -> Array:
    """Converts a leaf of numbers to a strongly typed floating-point or complex JAX array."""
    if not isinstance(leaf, jax.Array):
        try:
            leaf = np.asarray(leaf)
        except ValueError as error:
            raise TypeError(f"{name} is not an array of numbers: {leaf!r:.80}.") from error
        # Integers become floats in NumPy, since JAX would first wrap them round to 32 bits.
        return jnp.asarray(as_inexact(leaf))

    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return as_inexact(leaf)
    # An array made from a Python float is weakly typed, and would take the dtype of whatever it
    # met. A cast to its own dtype makes it strong.
    return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def as_inexact(values: Any) -> Any:
    """Converts values to a floating-point or complex array, in NumPy unless they are JAX's."""
    is_jax = isinstance(values, Array) or has_tracers(values)
    converted = jnp.asarray(values) if is_jax else np.asarray(values)
    if jnp.issubdtype(converted.dtype, jnp.inexact):
        return converted
    return converted.astype(jnp.result_type(float) if is_jax else float)


def find_settings(tree: Any, hold_integer_fields: bool) -> list[bool]:
    """Returns for each leaf whether the model around it treats it as a setting or as state.

    Args:
        tree: The start.
        hold_integer_fields: Whether integers are settings in a *record*, an Equinox module that
            holds only numbers. If not, `Params(a=1, b=2.0)` has two parameters. In any other
            Equinox module, integers are always settings.
    """
    nnx_module = loaded_class("flax.nnx", "Module")
    equinox_module = loaded_class("equinox", "Module")

    is_setting = []
    for node in _leaves(tree, nnx_module, equinox_module):
        if isinstance(node, nnx_module):
            is_setting += _find_nnx_state(node)
        elif isinstance(node, equinox_module):
            is_record = not hold_integer_fields and all(map(is_number, _leaves(node)))
            is_setting += _find_equinox_settings(node, is_record)
        else:
            is_setting.append(False)
    return is_setting


def find_ties(tree: Any) -> dict[int, int]:
    """Maps the index of each leaf of a repeated NNX variable to its index at the first use."""
    variable = loaded_class("flax.nnx", "Variable")
    first_index: dict[int, int] = {}
    ties: dict[int, int] = {}

    index = 0
    for node in _leaves(tree, variable):
        num_leaves = len(_leaves(node))
        if isinstance(node, variable):
            first_use = first_index.setdefault(id(node), index)
            if first_use != index:
                ties |= {index + offset: first_use + offset for offset in range(num_leaves)}
        index += num_leaves
    return ties


def restore_ties(tree: Any, structure: Any, ties: dict[int, int]) -> Any:
    """Makes tied NNX variables one object again, since unflattening a tree copies them.

    Args:
        tree: A tree in which each use of a tied variable is a separate object.
        structure: The pytree structure of the start, with each list of numbers as one leaf.
        ties: The output of `find_ties`.
    """
    variable = loaded_class("flax.nnx", "Variable")

    # Number the leaves, and then flatten only down to the variables. Each variable then holds the
    # indices of its own leaves, by which `ties` identifies it.
    index_tree = structure.unflatten(range(structure.num_leaves))
    outer_structure: Any
    index_nodes, outer_structure = jax.tree.flatten(
        index_tree, is_leaf=lambda node: isinstance(node, variable)
    )

    # `nodes` holds the real objects, in the same positions as `index_nodes`. `shared_nodes` maps
    # the leaf index of a variable's first use to the object there, which later uses then take.
    nodes = outer_structure.flatten_up_to(tree)
    shared_nodes: dict[int, Any] = {}
    for position, index_node in enumerate(index_nodes):
        indices = jax.tree.leaves(index_node)
        if indices:
            index = int(indices[0])
            nodes[position] = shared_nodes.setdefault(ties.get(index, index), nodes[position])
    return outer_structure.unflatten(nodes)


def loaded_class(module: str, name: str) -> Any:
    """Returns a class for `isinstance`, or an empty tuple if its module has not been imported."""
    return getattr(sys.modules.get(module), name, ())


def _dtype_of(leaf: Any) -> Any:
    """Returns the dtype of anything like an array, and otherwise `None`."""
    if isinstance(leaf, jax.Array):
        return leaf.dtype
    if isinstance(leaf, enum.Enum):  # An `IntEnum` is a number to Python, but it names a choice.
        return None
    if is_number_list(leaf):
        return np.array(jax.tree.leaves(leaf)).dtype
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, type)
    if is_array or isinstance(leaf, numbers.Number | range | array.array):
        return np.asarray(leaf).dtype
    return None


def _find_nnx_state(module: Any) -> list[bool]:
    """Marks every leaf outside an `nnx.Param`, unless the module has no `nnx.Param` at all."""
    param = loaded_class("flax.nnx", "Param")
    nodes = _leaves(module, loaded_class("flax.nnx", "Variable"))
    has_params = any(isinstance(node, param) for node in nodes)
    return [has_params and not isinstance(node, param) for node in nodes for _ in _leaves(node)]


def _find_equinox_settings(module: Any, is_record: bool) -> list[bool]:
    """Marks an Equinox module's settings, which include its integers unless `is_record`."""
    equinox_module = loaded_class("equinox", "Module")
    nnx_module = loaded_class("flax.nnx", "Module")
    # The Python numbers in Equinox's own layers, such as the rate of a dropout, are never trained.
    is_builtin_layer = type(module).__module__.startswith("equinox.")

    def is_submodule_or_list(node: Any) -> bool:
        is_module = isinstance(node, (equinox_module, nnx_module))
        return node is not module and (is_module or is_number_list(node))

    is_setting = []
    for node in jax.tree.leaves(module, is_leaf=is_submodule_or_list):
        if isinstance(node, equinox_module):
            is_setting += _find_equinox_settings(node, is_record)
        elif isinstance(node, nnx_module):
            is_setting += _find_nnx_state(node)
        else:
            is_hyperparameter = is_builtin_layer and isinstance(node, numbers.Number)
            is_fixed_integer = not is_record and is_integer(node)
            is_setting.append(is_hyperparameter or is_fixed_integer)
    return is_setting


def _leaves(tree: Any, *classes: Any) -> list[Any]:
    """Returns the leaves, counting a list of numbers or an instance of `classes` as one."""
    return jax.tree.leaves(
        tree, is_leaf=lambda node: isinstance(node, classes) or is_number_list(node)
    )
