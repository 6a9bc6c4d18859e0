"""The user's functions and results see the whole start. The solver sees only its free part."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs import models
from jaxcg.inputs.bounds import of_free_part
from jaxcg.inputs.frozen import Frozen, Partition, partition
from jaxcg.inputs.functions import as_pair
from jaxcg.inputs.hooks import check_preconditioner
from jaxcg.inputs.options import Options
from jaxcg.inputs.parameters import is_number, matching
from jaxcg.jax_support.closure_conversion import has_tracers
from jaxcg.problem.objectives.composite import Composite
from jaxcg.problem.objectives.least_squares import LeastSquares
from jaxcg.solve.core.result import Result

T = TypeVar("T")

_SAME_START = "A solve resumes only with an x0 like the one that it began with."


def with_partition(
    x0: Any, frozen: Frozen, name: str, stacked: bool, use: Callable[[Partition], T]
) -> T:
    """`use` of the start's partition. An integer is a start unless a model needs it."""
    parts = partition(x0, frozen, name, stacked=stacked)
    try:
        return use(parts)
    except (TypeError, IndexError) as error:
        pairs = zip(parts.paths, parts.structure.flatten_up_to(x0), parts.roles, strict=True)
        integers = [p for p, leaf, role in pairs if role is not False and models.is_integer(leaf)]
        if not integers or len(integers) == len(jax.tree.leaves(parts.free)):
            raise
        strict = partition(x0, frozen, name, stacked=stacked, records=False)
        if len(jax.tree.leaves(strict.free)) == len(jax.tree.leaves(parts.free)):
            names = ", ".join(name + jax.tree_util.keystr(path) for path in integers)
            error.add_note(
                f"jaxcg: integers in a start are optimised as floats. If {names} should stay as "
                "it is, name it in frozen=."
            )
            raise
    return use(strict)


def on_free_part(
    parts: Partition, fun: Any, args: Any, options: Options
) -> tuple[Callable[..., Any], Any, Options]:
    """The objective, its arguments and the options, for a solve over `parts.free`."""
    if parts.is_whole or not callable(fun):
        return fun, args, options
    jac, precondition, stop = options.jac, options.preconditioner, options.stop

    # What is held goes among the arguments, and so keeps its meaning in the same way.
    def whole(free: Any, held: list[Any]) -> Any:
        return dataclasses.replace(parts, leaves=held).merge(free)

    def value(free: Any, held: list[Any], *args: Any) -> Any:
        output = fun(whole(free, held), *args)
        if jac is not True:
            return output
        output, gradient = as_pair(output, "jac=True", "(value, gradient)")
        return output, parts.select(gradient, "The gradient that fun returned")

    objective: Callable[..., Any] = value
    if isinstance(fun, Composite) and jac is not True:
        objective = Composite(
            lambda free, held, *args: fun.linear(whole(free, held), *args),
            lambda image, free, held, *args: fun.loss(image, whole(free, held), *args),
        )
    if isinstance(fun, LeastSquares):
        objective = dataclasses.replace(
            fun, residuals=lambda free, held, *args: fun.residuals(whole(free, held), *args)
        )
    changes: dict[str, Any] = {"bounds": of_free_part(options.bounds, parts)}
    if callable(jac):
        changes["jac"] = lambda free, held, *args: parts.select(
            jac(whole(free, held), *args), "The gradient from jac"
        )
    if callable(precondition):
        check_preconditioner(precondition)
        changes["preconditioner"] = lambda g, free: parts.select(
            precondition(parts.zero_filled(g), parts.merge(free)), "The preconditioner's output"
        )
    if callable(stop):
        changes["stop"] = lambda result: stop(restored(parts, result))
    args = args if isinstance(args, tuple) else (args,)
    return objective, (parts.held, *args), dataclasses.replace(options, **changes)


def restored(parts: Partition, result: Result) -> Result:
    """A result, or a stack of them, with the user's whole object wherever it has the free part."""
    if parts.is_whole:
        return result
    rows, history = jnp.shape(result.fun), result.history
    if history is not None and history.x is not None:
        iterates = parts.filled(history.x, _repeated(parts, parts.held, history.fun.shape))
        history = dataclasses.replace(history, x=iterates)
    x = dataclasses.replace(parts, leaves=_repeated(parts, parts.held, rows)).merge(result.x)
    jac = parts.filled(result.jac, _repeated(parts, parts.zeros(), rows))
    return dataclasses.replace(result, x=x, jac=jac, history=history)


def resumed(parts: Partition, result: Result) -> Partition:
    """The same partition, of the point where `result` ended."""
    if parts.is_whole:
        return dataclasses.replace(
            parts, free=matching(result.x, parts.free, "resume.x", _SAME_START)
        )
    free = matching(parts.select(result.x, "resume.x"), parts.free, "resume.x", _SAME_START)
    # After `jit` or a checkpoint, a result has arrays for Python's integers and flags.
    pairs = zip(parts.leaves, parts.structure.flatten_up_to(result.x), strict=True)
    leaves = [
        new if hasattr(old, "shape") or type(new) is type(old) or _is_real(old) else old
        for old, new in pairs
    ]
    return dataclasses.replace(parts, free=free, leaves=leaves)


def _is_real(leaf: Any) -> bool:
    return is_number(leaf) and not models.is_integer(leaf)


def reduced(parts: Partition, result: Result) -> Result:
    """The inverse of `restored`, for one result."""
    history = result.history
    if history is not None and history.x is not None and not parts.is_whole:
        history = dataclasses.replace(history, x=parts.select(history.x, "resume.history.x", 1))
    jac = result.jac if parts.is_whole else parts.select(result.jac, "resume.jac")
    return dataclasses.replace(result, x=parts.free, jac=jac, history=history)


def _repeated(parts: Partition, leaves: list[Any], rows: tuple[int, ...]) -> list[Any]:
    """Each array or number, once for each row. On the host that takes no memory."""

    def repeat(leaf: Any, shape: tuple[int, ...] | None) -> Any:
        if not rows or shape is None or leaf is None or np.shape(leaf) == (*rows, *shape):
            return leaf
        xp: Any = jnp if has_tracers(leaf) or not _fits_on_host(leaf) else np
        leaf = xp.asarray(leaf)
        own = leaf.ndim - len(shape)
        return xp.broadcast_to(
            leaf[(slice(None),) * own + (None,) * (len(rows) - own)], rows + shape
        )

    return list(map(repeat, leaves, parts.shapes))


def _fits_on_host(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or (is_number(leaf) and leaf.is_fully_addressable)
