"""NumPy and pandas arguments that keep their own arithmetic, but give way to a traced value.

A plain call hands the objective concrete arrays, which NumPy and pandas can take. A trace does not.
These stand-ins turn into JAX's arrays only at the operation where they meet a tracer.
"""

import functools
import itertools
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.jax_support.closure_conversion import has_tracers

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class _Array(np.ndarray):
    """A NumPy array that a tracer can index."""

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if has_tracers(index) else super().__getitem__(index)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return jnp.dot(self, other) if has_tracers(other) else super().dot(other)

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at


def is_table(leaf: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def yielding(leaf: Any) -> Any:
    """The stand-in for a leaf, or the leaf itself if it needs none."""
    if is_table(leaf):
        return _table_classes()[leaf.ndim - 1](leaf)
    return leaf.view(_Array) if type(leaf) is np.ndarray else leaf


def in_order_of(given: Any, rebuilt: Any) -> Any:
    """`rebuilt`, with each dictionary's keys in the order given. JAX sorts them as it rebuilds."""

    def reorder(old: Any, new: Any) -> Any:
        return {key: in_order_of(old[key], new[key]) for key in old} if type(old) is dict else new

    return jax.tree.map(reorder, given, rebuilt, is_leaf=lambda node: type(node) is dict)


def check_alignment(args: Any) -> None:
    """pandas pairs rows by their labels, and JAX by their positions. The two must agree."""
    indexes = [leaf.index for leaf in jax.tree.leaves(args) if is_table(leaf)]
    for one, other in itertools.combinations(indexes, 2):
        if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
            raise ValueError(
                "Two pandas objects in args have the same labels in different orders. pandas would "
                "pair their rows by label, and JAX pairs them by position. Give them one order, "
                "as by y.loc[X.index], or pass .to_numpy()."
            )


@functools.cache
def _table_classes() -> tuple[type, type]:
    """Subclasses of `Series` and `DataFrame`, whose own operations return these classes again."""
    pandas = sys.modules["pandas"]

    def subclass(base: Any, **constructors: int) -> type:
        members: dict[str, Any] = {
            name: property(functools.partial(_class_at, at)) for name, at in constructors.items()
        }
        members |= {"__jax_array__": _as_array, "dot": _giving_way(base.dot, operator.matmul)}
        for name in (*_ARITHMETIC, *_COMPARISONS):
            operation = getattr(operator, name)
            members[f"__{name}__"] = _giving_way(getattr(base, f"__{name}__"), operation)
            if name in _ARITHMETIC:
                members[f"__r{name}__"] = _giving_way(
                    getattr(base, f"__r{name}__"), lambda a, b, op=operation: op(b, a)
                )
        made = type(base.__name__, (base,), members)
        # Most of jax.numpy is jitted, and `jit` takes an argument apart as a pytree.
        jax.tree_util.register_pytree_node(
            made, lambda table: ([_as_array(table)], None), lambda _, leaves: leaves[0]
        )
        return made

    return (
        subclass(pandas.Series, _constructor=0, _constructor_expanddim=1),
        subclass(pandas.DataFrame, _constructor=1, _constructor_sliced=0),
    )


def _class_at(at: int, _: Any) -> type:
    return _table_classes()[at]


def _giving_way(method: Callable[..., Any], operation: Callable[..., Any]) -> Callable[..., Any]:
    def apply(table: Any, other: Any) -> Any:
        is_jax = isinstance(other, jax.Array)
        return operation(_as_array(table), other) if is_jax else method(table, other)

    return apply


def _as_array(table: Any) -> jax.Array:
    values = table.to_numpy()
    # Columns of several dtypes, or of pandas' own, come out as objects.
    return jnp.asarray(values if values.dtype != object else table.to_numpy(float, na_value=np.nan))
