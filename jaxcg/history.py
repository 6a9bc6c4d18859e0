"""The `History` of a solve, with an entry for each iteration, and the functions that fill it in.

One call of a solver's `step` evaluates one trial point, so an iteration may take several.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.convergence.stopping_tests import REEVALUATE, SEARCH
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.rules import Products
from jaxcg.solvers.base import SolverState, StepSummary
from jaxcg.solvers.nonlinear_cg import is_interpolated
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, tree_where, where

_NO_STEP = StepSummary(length=0, beta=0, is_restart=False)

_BASIC_FIELDS = ("fun", "grad_norm", "step", "beta", "restart", "length", "x")
_DETAIL_FIELDS = ("nfev", "aux", "products", "_next_products")
# These fields have an entry for each iteration.
_COLUMNS = ("fun", "grad_norm", "step", "beta", "restart", "x", "nfev", "aux", "products")


@dataclasses.dataclass(frozen=True)
class History:
    """The record of a solve, as arrays of `maxiter + 1` entries.

    Entry 0 is the start, and entry k is the state k iterations later. Past `length`, `fun`,
    `grad_norm`, `nfev` and `aux` hold their final values, and the other arrays are zero. `trimmed`
    drops those entries. A resumed solve extends the earlier history by its own `maxiter` entries.
    It starts a new one if there was none, or if that one lacks a field that it records.

    A history does not change the solve. Plain CG in many variables may interpolate an iterate and
    never evaluate it, and `fun` and `grad_norm` are then its estimates. But a history that holds
    `x` or `aux` evaluates such an iterate for the record, which `nfev` does not count.

    Examples:
        >>> import jaxcg
        >>> record = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, maxiter=9, history=True).history
        >>> record.fun.shape, float(record.fun[0]), round(float(record.fun[-1]), 6)
        ((10,), 9.0, 0.0)
        >>> len(record.trimmed().fun) == int(record.length)
        True

    Attributes:
        fun: The value.
        grad_norm: The largest absolute entry of the (projected) gradient.
        step: The step length that led to this entry, along the direction d.
        beta: The conjugacy coefficient β that made d.
        restart: Whether d was a restart, with no part of the previous direction in it.
        length: The number of entries in use.
        x: The iterates, stacked, with `history="iterates"`. Otherwise `None`.
        nfev: The number of evaluations so far, with `history="full"`. Otherwise `None`.
        aux: The objective's auxiliary output, stacked, with `history="full"`. Otherwise `None`.
        products: The `Products` that the rule was given to make d, with `history="full"`.
            Otherwise `None`. The eight inner products of an entry share a factor, which is a power
            of two and differs between entries, so only their ratios are meaningful. All ten fields
            are zero where no rule ran: at the start, for the first direction, after a failed line
            search or an optimality check, and throughout BFGS, L-BFGS and Levenberg-Marquardt.
    """

    fun: Array
    grad_norm: Array
    step: Array
    beta: Array
    restart: Array
    length: Array
    x: Any = None
    nfev: Array | None = None
    aux: Any = None
    products: Products | None = None

    # The products of the direction that leaves the last entry. They join the next entry when that
    # iteration ends, which may be in a resumed solve.
    _next_products: Products | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def trimmed(self) -> "History":
        """Returns the history of one solve, with every array cut to `length` entries."""
        if has_tracers(self.length):
            raise ValueError(
                "trimmed() is not available inside jit or vmap, where shapes cannot depend on "
                "values. Return the history and trim it outside, or mask it by its length."
            )
        if np.ndim(self.length) > 0:
            raise ValueError(
                f"trimmed() needs the history of one solve, but this holds {np.size(self.length)}, "
                "whose lengths may differ. Pick one first: "
                "jax.tree.map(lambda array: array[i], history).trimmed()."
            )

        length = int(self.length)

        def trim(rows: Any) -> Any:
            # The iterates of a model may hold strings and functions, which all entries share.
            return rows[:length] if getattr(rows, "ndim", 0) > 0 else rows

        return replace(self, **jax.tree.map(trim, _columns(self)))


def _flatten_history(history: History) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
    """Lists a history's fields with their keys, leaving out the details unless it has them.

    Orbax saves even a field that is `None`, and restores a file only into a tree with the same
    keys. The files of earlier releases have only the basic fields.
    """
    names = _BASIC_FIELDS if history.products is None else _BASIC_FIELDS + _DETAIL_FIELDS
    return [(jax.tree_util.GetAttrKey(name), getattr(history, name)) for name in names], names


def _unflatten_history(names: tuple[str, ...], values: Iterable[Any]) -> History:
    return History(**dict(zip(names, values, strict=True)))


jax.tree_util.register_pytree_with_keys(History, _flatten_history, _unflatten_history)


def init_history(
    space: Space, state: SolverState, max_iterations: int, *, x: Any, has_details: bool
) -> History:
    """Allocates an empty history.

    Args:
        space: The dtypes of the solve.
        state: The solver's state, for the types of the auxiliary output.
        max_iterations: The number of iterations to make room for, after the start.
        x: A pytree like the iterates if they are to be recorded, and otherwise `None`.
        has_details: Whether to record `nfev`, `aux` and `products`.
    """

    def allocate(like: Any) -> Array:
        return jnp.broadcast_to(jnp.zeros_like(like), (max_iterations + 1, *jnp.shape(like)))

    zeros = allocate(space.scalar(0))
    history = History(
        fun=zeros,
        grad_norm=zeros,
        step=zeros,
        beta=zeros,
        restart=allocate(False),
        length=as_int32(0),
        x=jax.tree.map(allocate, x),
    )
    if not has_details:
        return history

    return replace(
        history,
        nfev=allocate(state.nfev),
        aux=jax.tree.map(allocate, state.iterate.aux),
        products=jax.tree.map(allocate, _zero_products(space)),
        _next_products=_zero_products(space),
    )


def resume_history(
    space: Space, empty: History, earlier: History | None, state: SolverState
) -> History:
    """Returns the history with which a resumed solve begins.

    Args:
        space: The dtypes of the solve, and the layout of x in the solver's arrays.
        empty: The history from `init_history`, which has the fields to record.
        earlier: The history of the result that is being resumed.
        state: The restored state.
    """
    new_columns = _columns(empty)
    if earlier is None or not new_columns.keys() <= _columns(earlier).keys():
        # If the value at x is not known, the solve evaluates it first, and `record_step` adds it.
        return _append_if(~_awaits_evaluation(state), space, empty, state, _NO_STEP)

    def append_rows(old: Array, new: Array) -> Array:
        # The earlier history has the row for the start already.
        return jnp.concatenate([old.astype(new.dtype), new[1:]])

    old_columns = {name: getattr(earlier, name) for name in new_columns}
    columns = jax.tree.map(append_rows, old_columns, new_columns)
    history = replace(empty, **columns, length=as_int32(earlier.length))
    if history.products is None:
        return history
    return replace(history, _next_products=jax.tree.map(space.scalar, earlier._next_products))


def record_step(
    space: Space, history: History, previous: SolverState, state: SolverState, summary: StepSummary
) -> History:
    """Appends an entry if the solver has just ended an iteration or evaluated the start.

    `previous` and `state` are from before and after one call of the solver's `step`. `summary` has
    that call's step length α, its β, whether its direction was a restart, and the call of the
    rule for the next direction.
    """
    iteration_ended = state.nit > previous.nit
    # The iterate may be evaluated again in mid-solve, and that must add no entry.
    is_start = _awaits_evaluation(previous) & (history.length == 0)
    history = correct_last_entry(history, previous, state)

    # No step leads to the start. There `summary.length` is already zero, as it measures the move
    # that was made. But β and the restart flag describe the direction, even if x did not move.
    step_taken = StepSummary(
        length=summary.length,
        beta=where(iteration_ended, space.scalar(summary.beta), 0),
        is_restart=iteration_ended & summary.is_restart,
    )
    # A step that calls no rule, such as the check's, did not follow a rule's direction either.
    rule_call = summary.products
    products = None if rule_call is None else history._next_products
    history = _append_if(iteration_ended | is_start, space, history, state, step_taken, products)
    if history.products is None:
        return history

    # A new line search has a new direction. If x did not move, its products are zero.
    begins_search = iteration_ended | (previous.is_iterating & ~previous.is_in_phase(SEARCH))
    new_products = _zero_products(space) if rule_call is None else rule_call.products_or_zeros()
    next_products = tree_where(begins_search, new_products, history._next_products)
    return replace(history, _next_products=next_products)


def correct_last_entry(history: History, previous: SolverState, state: SolverState) -> History:
    """Replaces the estimates of an interpolated iterate, if it has just been evaluated."""
    was_interpolated = is_interpolated(previous)
    if was_interpolated is None:
        return history

    is_evaluated = was_interpolated & (state.nit == previous.nit) & ~state.iterate.is_stale
    entries = {"fun": state.iterate.value, "grad_norm": state.iterate.gradient_norm}
    return _write_if(is_evaluated, history, history.length - 1, entries)


def pad_history(history: History, final_state: SolverState) -> History:
    """Fills the unused entries of `fun`, `grad_norm`, `nfev` and `aux` with their final values."""
    is_unused = jnp.arange(len(history.fun), dtype=jnp.int32) >= history.length

    def pad(rows: Array, final_value: Array) -> Array:
        mask = jnp.expand_dims(is_unused, range(1, rows.ndim))
        return where(mask, final_value, rows)

    iterate = final_state.iterate
    final_values = {"fun": iterate.value, "grad_norm": iterate.gradient_norm}
    if history.products is not None:
        final_values |= {"nfev": final_state.nfev, "aux": iterate.aux}
    columns = {name: getattr(history, name) for name in final_values}
    return replace(history, **jax.tree.map(pad, columns, final_values))


def _columns(history: History) -> dict[str, Any]:
    """Returns the fields that have an entry for each iteration, if they are recorded."""
    fields = {name: getattr(history, name) for name in _COLUMNS}
    return {name: rows for name, rows in fields.items() if rows is not None}


def _zero_products(space: Space) -> Products:
    return Products(**dict.fromkeys(Products._fields, space.scalar(0)))


def _awaits_evaluation(state: SolverState) -> Array:
    """Returns whether the next evaluation is at the iterate, whose value is unknown or outdated."""
    return state.is_in_phase(REEVALUATE)


def _append_if(
    condition: Array,
    space: Space,
    history: History,
    state: SolverState,
    summary: StepSummary,
    products: Products | None = None,
) -> History:
    """Appends the iterate of `state`, and the step that led to it, if `condition` holds."""
    iterate = state.iterate
    entries = {
        "fun": iterate.value,
        "grad_norm": iterate.gradient_norm,
        "step": summary.length,
        "beta": summary.beta,
        "restart": summary.is_restart,
    }
    if history.x is not None:
        entries["x"] = space.layout.to_tree(iterate.x)
    if history.products is not None:
        entries["nfev"] = state.nfev
        entries["aux"] = iterate.aux
        entries["products"] = products or _zero_products(space)

    history = _write_if(condition, history, history.length, entries)
    return replace(history, length=history.length + as_int32(condition))


def _write_if(condition: Array, history: History, row: Array, entries: dict[str, Any]) -> History:
    """Sets one row of the named fields, if `condition` holds."""
    # A write past the last row is dropped, which costs less than selecting between whole arrays.
    row = where(condition, row, len(history.fun))

    def write(rows: Array, entry: Any) -> Array:
        return rows.at[row].set(entry, mode="drop")

    columns = {name: getattr(history, name) for name in entries}
    return replace(history, **jax.tree.map(write, columns, entries))
