"""The record of a solve, an entry for each iteration."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.jax_support.pytrees import pytree
from jaxcg.numerics.scalars import count, where
from jaxcg.solve.core.config import Solver
from jaxcg.solve.core.state import State
from jaxcg.stopping.progress import REFRESH


@pytree
class History:
    """Arrays of `maxiter + 1` entries. Entry 0 is the start, and entry k follows iteration k.

    Past `length`, `fun` and `grad_norm` repeat their last entry and the others are zero.

    Examples:
        >>> import jaxcg
        >>> record = jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, maxiter=9, history=True).history
        >>> record.fun.shape, float(record.fun[0]), round(float(record.fun[-1]), 6)
        ((10,), 9.0, 0.0)

    Attributes:
        fun: The value.
        grad_norm: The largest entry of the (projected) gradient.
        step: The step length a that led here, along the direction d.
        beta: The beta that made that direction.
        restart: Whether that direction was a restart.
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


def blank(solver: Solver, x: Any, room: int, earlier: History | None) -> History:
    """Room for so many iterations, after those of an `earlier` solve. `x` is a sample or `None`."""
    zero = solver.space.scalar(0)
    entry = History(zero, zero, zero, zero, jnp.asarray(False), zero, x)
    rows = room + (earlier is None)
    new = jax.tree.map(lambda e: jnp.broadcast_to(jnp.zeros_like(e), (rows, *e.shape)), entry)
    if earlier is None:
        return dataclasses.replace(new, length=count(0))
    old = dataclasses.replace(earlier, length=earlier.fun, x=None if x is None else earlier.x)
    joined = jax.tree.map(lambda a, b: jnp.concatenate([a.astype(b.dtype), b]), old, new)
    return dataclasses.replace(joined, length=count(earlier.length))


def opened(solver: Solver, history: History, state: State) -> History:
    """Make the point from which a solve resumes the first entry, unless it is to be evaluated."""
    return _appended(solver, history, ~state.doing(REFRESH), state, 0, 0, False)


def recorded(
    solver: Solver, history: History, old: State, new: State, step: Array | None
) -> History:
    """Add an entry if the step from `old` to `new` was the first, or ended an iteration.

    A `step` of `None` is one of the check's, which counts as a full step after a restart.
    """
    moved, along = new.nit > old.nit, old.direction
    if step is None:
        return _appended(solver, history, moved, new, 1, 0, True)
    wanted = moved | (old.doing(REFRESH) & (history.length == 0))
    step, beta = (
        step / solver.preconditioner.natural_step(along.unit),
        where(moved, along.beta, 0),
    )
    return _appended(solver, history, wanted, new, step, beta, moved & (along.age == 1))


def _appended(solver: Solver, history: History, wanted: Array, state: State, *way: Any) -> History:
    """`way` is the entry's step, beta and restart."""
    x = None if history.x is None else solver.space.layout.tree(state.at.x)
    step, beta, restart = way
    entry = History(state.at.value, state.at.gradient_size, step, beta, restart, history.length, x)
    row = where(wanted, history.length, len(history.fun))

    def write(rows: Array, value: Array) -> Array:
        return rows.at[row].set(value, mode="drop") if rows.ndim else rows + count(wanted)

    return jax.tree.map(write, history, entry)


def padded(history: History, last: State) -> History:
    unused = jnp.arange(len(history.fun), dtype=jnp.int32) >= history.length
    return dataclasses.replace(
        history,
        fun=where(unused, last.at.value, history.fun),
        grad_norm=where(unused, last.at.gradient_size, history.grad_norm),
    )
