"""Translates between the full start, which the user sees, and its free part, which is solved for.

A `Partition` records which entries are free and which are fixed (frozen, or not numbers). Its
`combine` and `combine_with` rebuild a full tree from a free part, and its `filter` does the
reverse. With those, this file wraps the user's functions as functions of the free part, and
converts results in both directions.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.bounds import restrict_bounds
from jaxcg.inputs.models import is_integer, is_number
from jaxcg.inputs.options import Call
from jaxcg.inputs.partition import Partition
from jaxcg.inputs.user_functions import as_pair, cast_like, check_preconditioner
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.objectives.least_squares import LeastSquares
from jaxcg.result import Result

_RESUME_REMEDY = "To resume a solve, pass an x0 like the one that it began with."


def restrict_to_free(call: Call, partition: Partition) -> Call:
    """Returns the same call as one over `partition.free`, with `args` as a tuple.

    If anything is fixed, the list of fixed leaves becomes the first of `args`. The objective is
    traced with `args` as they are, not as tracers, so a fixed integer can still set a shape. The
    arrays that it uses become inputs of the traced program, so new values need no compilation.
    """
    fun, args, options = call
    args = args if isinstance(args, tuple) else (args,)
    if partition.is_all_free or not callable(fun):
        return Call(fun=fun, args=args, options=options)

    free_options = dataclasses.replace(
        options,
        bounds=restrict_bounds(options.bounds, partition),
        jac=_restrict_jac(options.jac, partition),
        preconditioner=_restrict_preconditioner(options.preconditioner, partition),
        stop=_restrict_stop(options.stop, partition),
    )
    return Call(
        fun=_restrict_objective(fun, partition, returns_gradient=options.jac is True),
        args=(partition.fixed, *args),
        options=free_options,
    )


def restrict_function(function: Callable[..., Any], partition: Partition) -> Callable[..., Any]:
    """Turns `function(x, *args)` into a function of the free part and `restrict_to_free`'s args."""
    if partition.is_all_free:
        return function

    def on_free_part(free: Any, fixed: list[Any], *args: Any) -> Any:
        return function(partition.combine_with(free, fixed), *args)

    return on_free_part


def expand_result(partition: Partition, result: Result) -> Result:
    """Puts the fixed part back into a result, or a stack of results. Its `jac` is given as 0."""
    if partition.is_all_free:
        return result

    history = result.history
    if history is not None and history.x is not None:
        fixed_history = _broadcast_leaves(partition, partition.fixed, history.fun.shape)
        history = dataclasses.replace(history, x=partition.combine_with(history.x, fixed_history))

    batch_shape = jnp.shape(result.fun)
    fixed = _broadcast_leaves(partition, partition.fixed, batch_shape)
    x = partition.combine_with(result.x, fixed)
    zeros = _broadcast_leaves(partition, partition.fixed_zeros(), batch_shape)
    jac = partition.combine_with(result.jac, zeros)
    return dataclasses.replace(result, x=x, jac=jac, history=history)


def restrict_result(partition: Partition, result: Result) -> Result:
    """Inverts `expand_result` for one result, given the partition from `partition_at`."""
    if partition.is_all_free:
        return dataclasses.replace(result, x=partition.free)

    history = result.history
    if history is not None and history.x is not None:
        iterates = partition.filter(history.x, "resume.history.x", num_leading_axes=1)
        history = dataclasses.replace(history, x=iterates)
    jac = partition.filter(result.jac, "resume.jac")
    return dataclasses.replace(result, x=partition.free, jac=jac, history=history)


def with_structure_of_start(partition: Partition, result: Result) -> Result:
    """Rebuilds a result's trees in the start's own structure, if their leaves have its paths.

    A model's structure includes its static fields. A lambda there makes the structures of two
    models differ, as after pickling or in a new process, although their parameters correspond.
    """

    def rebuild(tree: Any) -> Any:
        entries = jax.tree.leaves_with_path(tree)
        has_same_paths = [path for path, _ in entries] == partition.paths
        return partition.unflatten([leaf for _, leaf in entries]) if has_same_paths else tree

    history = result.history
    if history is not None:
        history = dataclasses.replace(history, x=rebuild(history.x))
    return dataclasses.replace(
        result, x=rebuild(result.x), jac=rebuild(result.jac), history=history
    )


def partition_at(partition: Partition, result: Result) -> Partition:
    """Returns a partition with the same free entries, and the values at which `result` ended."""
    free = result.x if partition.is_all_free else partition.filter(result.x, "resume.x")
    free = cast_like(free, partition.free, "resume.x", _RESUME_REMEDY)
    if partition.is_all_free:
        return dataclasses.replace(partition, free=free)

    def choose_leaf(given: Any, saved: Any) -> Any:
        # Use the saved leaf if x0 has an array or a float there, or if its type is unchanged. What
        # remains is a Python integer or flag that `jit` or a checkpoint has made an array. The
        # objective could not use that as a shape or in an `if`, so x0's leaf is kept. So is a
        # function, which a checkpoint may not hold.
        is_float = is_number(given) and not is_integer(given)
        can_use_saved = hasattr(given, "shape") or type(saved) is type(given) or is_float
        return saved if can_use_saved and not callable(given) else given

    saved_leaves = partition.structure.flatten_up_to(result.x)
    leaves = list(map(choose_leaf, partition.leaves, saved_leaves))
    return dataclasses.replace(partition, free=free, leaves=leaves)


def _restrict_objective(
    fun: Callable[..., Any], partition: Partition, returns_gradient: bool
) -> Callable[..., Any]:
    if isinstance(fun, LeastSquares):
        return dataclasses.replace(fun, residuals=restrict_function(fun.residuals, partition))

    def value_and_free_gradient(x: Any, *args: Any) -> Any:
        value, gradient = as_pair(fun(x, *args), "jac=True", "(value, gradient)")
        return value, partition.filter(gradient, "The gradient that fun returned")

    return restrict_function(value_and_free_gradient if returns_gradient else fun, partition)


def _restrict_jac(jac: Any, partition: Partition) -> Any:
    if not callable(jac):
        return jac

    def free_gradient(x: Any, *args: Any) -> Any:
        return partition.filter(jac(x, *args), "The gradient from jac")

    return restrict_function(free_gradient, partition)


def _restrict_preconditioner(preconditioner: Any, partition: Partition) -> Any:
    if not callable(preconditioner):
        return preconditioner
    check_preconditioner(preconditioner)

    def on_free_part(free_gradient: Any, free: Any) -> Any:
        gradient = partition.combine_with(free_gradient, partition.fixed_zeros())
        output = preconditioner(gradient, partition.combine(free))
        return partition.filter(output, "The preconditioner's output")

    return on_free_part


def _restrict_stop(stop: Any, partition: Partition) -> Any:
    if not callable(stop):
        return stop
    return lambda result: stop(expand_result(partition, result))


def _broadcast_leaves(
    partition: Partition, leaves: list[Any], batch_shape: tuple[int, ...]
) -> list[Any]:
    """Broadcasts each array or number to have the leading axes `batch_shape`.

    A leaf may have a prefix of them already. For example, the iterates of many starts have the
    axes (start, iteration), and a frozen leaf with a row for each start lacks only the second.
    """

    def broadcast(leaf: Any, shape: tuple[int, ...] | None) -> Any:
        # `shape` has no batch axes, and is `None` for a leaf such as a string. `leaf` is `None` if
        # it is wholly free, or is the gradient of something that is not a number.
        if not batch_shape or shape is None or leaf is None:
            return leaf
        if np.shape(leaf) == batch_shape + shape:
            return leaf

        # NumPy's broadcast is a read-only view of one copy on the host. JAX's would fill every row.
        xp: Any = jnp if has_tracers(leaf) or not _can_move_to_host(leaf) else np
        leaf = xp.asarray(leaf)
        num_present = leaf.ndim - len(shape)
        num_missing = len(batch_shape) - num_present
        expanded = leaf[(slice(None),) * num_present + (None,) * num_missing]
        return xp.broadcast_to(expanded, batch_shape + shape)

    return list(map(broadcast, leaves, partition.shapes))


def _can_move_to_host(leaf: Any) -> bool:
    """False for a JAX array of random keys or booleans, or one that other processes share."""
    return not isinstance(leaf, jax.Array) or (is_number(leaf) and leaf.is_fully_addressable)
