"""Which leaves of an Equinox model or a Flax NNX module are not its parameters.

Neither library is imported here. Unless the user has imported it, no start holds its objects.
"""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.parameters import is_number, is_number_list


def settings(tree: Any, records: bool) -> list[bool]:
    """For each leaf, whether the model round it treats it as a setting or as state.

    With `records`, an Equinox module that holds only numbers is a plain record of parameters.
    """
    flags = []
    for node in _nodes(tree, _class("flax.nnx", "Module"), _class("equinox", "Module")):
        if isinstance(node, _class("flax.nnx", "Module")):
            flags += _nnx_state(node)
        elif isinstance(node, _class("equinox", "Module")):
            flags += _equinox_settings(node, records and all(map(is_number, _nodes(node))))
        else:
            flags.append(False)
    return flags


def ties(tree: Any) -> dict[int, int]:
    """For each leaf of an NNX variable that was met before, the position of its first leaf."""
    variable, position = _class("flax.nnx", "Variable"), 0
    first, found = dict[int, int](), dict[int, int]()
    for node in _nodes(tree, variable):
        size = len(_nodes(node))
        if isinstance(node, variable) and first.setdefault(id(node), position) != position:
            found |= {position + at: first[id(node)] + at for at in range(size)}
        position += size
    return found


def tied(tree: Any, structure: Any, ties: dict[int, int]) -> Any:
    """`tree`, with one variable for each group of `ties`. Unflattening made copies of it."""
    variable = _class("flax.nnx", "Variable")
    positions = structure.unflatten(range(structure.num_leaves))
    outer: Any
    places, outer = jax.tree.flatten(positions, is_leaf=lambda node: isinstance(node, variable))
    nodes, first = outer.flatten_up_to(tree), dict[int, Any]()
    for index, place in enumerate(places):
        for at in jax.tree.leaves(place)[:1]:
            nodes[index] = first.setdefault(ties.get(int(at), int(at)), nodes[index])
    return outer.unflatten(nodes)


def _nnx_state(module: Any) -> list[bool]:
    nodes, param = _nodes(module, _class("flax.nnx", "Variable")), _class("flax.nnx", "Param")
    has_params = any(isinstance(node, param) for node in nodes)
    return [has_params and not isinstance(node, param) for node in nodes for _ in _nodes(node)]


def _equinox_settings(module: Any, is_record: bool) -> list[bool]:
    kind, flags = _class("equinox", "Module"), []
    # The Python numbers in Equinox's own layers, such as the rate of a dropout, are never trained.
    is_layer = type(module).__module__.startswith("equinox.")
    for node in jax.tree.leaves(
        module, is_leaf=lambda n: n is not module and (isinstance(n, kind) or is_number_list(n))
    ):
        if isinstance(node, kind):
            flags += _equinox_settings(node, is_record)
        else:
            is_plain = isinstance(node, numbers.Number)
            flags.append((is_layer and is_plain) or (not is_record and is_integer(node)))
    return flags


def is_integer(leaf: Any) -> bool:
    """Whether this is a whole number, or an array or list of them."""
    if not is_number(leaf):
        return False
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    return isinstance(leaf, int) or jnp.issubdtype(dtype, np.integer)


def _class(module: str, name: str) -> Any:
    """The class, or if its library is not in use something that nothing is an instance of."""
    return getattr(sys.modules.get(module), name, ())


def _nodes(tree: Any, *kinds: Any) -> list[Any]:
    """The leaves, where an instance of any of `kinds` counts as one."""
    return jax.tree.leaves(tree, is_leaf=lambda n: isinstance(n, kinds) or is_number_list(n))
