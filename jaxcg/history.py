"""The `History` of a solve, with an entry for each iteration, and the functions that fill it in.

One call of a solver's `step` evaluates one trial point, so an iteration may take several.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.convergence.stopping_tests import REEVALUATE
from jaxcg.jax_compat import pytree
from jaxcg.solvers.base import SolverState, StepSummary
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, where

_NO_STEP = StepSummary(length=0, beta=0, is_restart=False)


@pytree
class History:
    """The record of a solve, as arrays of `maxiter + 1` entries.

    Entry 0 is the start, and entry k is the state k iterations later. Past `length`, `fun` and
    `grad_norm` hold their final values, and the other arrays are zero. A resumed solve extends the
    earlier history by its own `maxiter` entries, or starts a new one if there was none.

    Examples:
        >>> import jaxcg
        >>> record = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, maxiter=9, history=True).history
        >>> record.fun.shape, float(record.fun[0]), round(float(record.fun[-1]), 6)
        ((10,), 9.0, 0.0)

    Attributes:
        fun: The value.
        grad_norm: The largest absolute entry of the (projected) gradient.
        step: The step length that led to this entry, along the direction d.
        beta: The conjugacy coefficient β that made d.
        restart: Whether d was a restart, with no part of the previous direction in it.
        length: The number of entries in use.
        x: The iterates, stacked, with `history="iterates"`. Otherwise `None`.
    """

    fun: Array
    grad_norm: Array
    step: Array
    beta: Array
    restart: Array
    length: Array
    x: Any = None


def init_history(space: Space, x: Any, max_iterations: int, earlier: History | None) -> History:
    """Allocates a history.

    Args:
        space: The dtypes of the solve, and the layout of x in the solver's arrays.
        x: A pytree like the iterates if they are to be recorded, and otherwise `None`.
        max_iterations: The number of iterations to make room for.
        earlier: The history of a solve that is being resumed, whose entries come first. It must
            hold iterates if `x` is given.
    """
    # Only a new history needs a row for the start.
    num_rows = max_iterations + 1 if earlier is None else max_iterations

    def allocate(like: Any) -> Array:
        return jnp.broadcast_to(jnp.zeros_like(like), (num_rows, *jnp.shape(like)))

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
    if earlier is None:
        return history

    def append_rows(old: Array, new: Array) -> Array:
        # `length` is the only scalar field, and the count goes on from its old value.
        is_length = new.ndim == 0
        return as_int32(old) if is_length else jnp.concatenate([old.astype(new.dtype), new])

    earlier = replace(earlier, x=None if x is None else earlier.x)
    return jax.tree.map(append_rows, earlier, history)


def record_resumed_start(space: Space, history: History, state: SolverState) -> History:
    """Records the point that a solve resumes from, in a history that must be empty.

    If its value is not known, the solve evaluates it first, and `record_step` records it instead.
    """
    return _append_if(~_awaits_evaluation(state), space, history, state, _NO_STEP)


def record_step(
    space: Space, history: History, previous: SolverState, state: SolverState, summary: StepSummary
) -> History:
    """Appends an entry if the solver has just ended an iteration or evaluated the start.

    `previous` and `state` are from before and after one call of the solver's `step`, and `summary`
    has that call's step length α, its β, and whether its direction was a restart.
    """
    iteration_ended = state.nit > previous.nit
    # The iterate may be evaluated again in mid-solve, and that must add no entry.
    is_start = _awaits_evaluation(previous) & (history.length == 0)

    # No step leads to the start. There `summary.length` is already zero, as it measures the move
    # that was made. But β and the restart flag describe the direction, even if x did not move.
    step_taken = StepSummary(
        length=summary.length,
        beta=where(iteration_ended, space.scalar(summary.beta), 0),
        is_restart=iteration_ended & summary.is_restart,
    )
    return _append_if(iteration_ended | is_start, space, history, state, step_taken)


def pad_history(history: History, final_state: SolverState) -> History:
    """Fills the unused entries of `fun` and `grad_norm` with their final values."""
    is_unused = jnp.arange(len(history.fun), dtype=jnp.int32) >= history.length
    return replace(
        history,
        fun=where(is_unused, final_state.iterate.value, history.fun),
        grad_norm=where(is_unused, final_state.iterate.gradient_norm, history.grad_norm),
    )


def _awaits_evaluation(state: SolverState) -> Array:
    """Returns whether the next evaluation is at the iterate, whose value is unknown or outdated."""
    return state.is_in_phase(REEVALUATE)


def _append_if(
    condition: Array, space: Space, history: History, state: SolverState, summary: StepSummary
) -> History:
    """Appends the iterate of `state`, and the step that led to it, if `condition` holds."""
    num_entries = history.length
    step_length = summary.length

    # A write past the last row is dropped, which costs less than selecting between whole arrays.
    row = where(condition, num_entries, len(history.fun))

    def write(rows: Array, entry: Any) -> Array:
        return rows.at[row].set(entry, mode="drop")

    iterate = state.iterate
    history = History(
        fun=write(history.fun, iterate.value),
        grad_norm=write(history.grad_norm, iterate.gradient_norm),
        step=write(history.step, step_length),
        beta=write(history.beta, summary.beta),
        restart=write(history.restart, summary.is_restart),
        length=num_entries + as_int32(condition),
        x=history.x,
    )
    if history.x is None:
        return history
    return replace(history, x=jax.tree.map(write, history.x, space.layout.to_tree(iterate.x)))
