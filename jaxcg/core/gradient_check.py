"""A check of the user's own gradient against differences of the value, before a success."""

import jax.numpy as jnp
from jax import Array

from jaxcg.core.solver import Solver
from jaxcg.core.state import State
from jaxcg.core.status import Status
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count
from jaxcg.numerics.vectors import Vector

OFFSETS = (1.0, -1.0, 1 / 4, -1 / 4, 1 / 16, -1 / 16)
"""Where to take values, in multiples of one small move."""


def is_due(solver: Solver, state: State) -> Array:
    trusts_gradient = (state.status == Status.CONVERGED.value) | (
        state.status == Status.PRECISION_LIMIT.value
    )
    return trusts_gradient & (state.nfev + len(OFFSETS) <= solver.maxfev)


def point(solver: Solver, state: State, offset: Array) -> Vector:
    move = vectors.scale(offset, _move(solver, state))
    return vectors.rounded_like(vectors.add(vectors.widened(state.x), move), state.x)


def judged(solver: Solver, state: State, values: Array, with_gradients: bool) -> State:
    """Fail the solve if the `values` at the offsets show a descent that the gradient denies.

    The differences must agree at three step sizes, which noise and truncation error do not.
    """
    due, value = is_due(solver, state), state.here.value
    values = jnp.where(jnp.isfinite(values), values, value)
    slopes = (values[::2] - values[1::2]) / (2 * jnp.asarray(OFFSETS[::2], values.dtype))
    move = _move(solver, state)
    gradient = vectors.masked([block != 0 for block in move], state.here.gradient)
    claimed = vectors.dot(gradient, move, solver.dtype)
    agree = jnp.all(jnp.abs(slopes - slopes[1]) < 0.1 * jnp.abs(slopes[1]))
    descends = value - jnp.min(values[-2:]) > 16 * solver.value_eps * jnp.abs(value)
    wrong = due & agree & descends & (jnp.abs(slopes[1] - claimed) > jnp.abs(slopes[1]) / 2)
    spent = count(due) * len(OFFSETS)
    return state._replace(
        status=jnp.where(wrong, Status.LINE_SEARCH_FAILED.value, state.status),
        nfev=state.nfev + spent,
        njev=state.njev + spent * int(with_gradients),
    )


def _move(solver: Solver, state: State) -> Vector:
    x = vectors.widened(state.x)
    typical = jnp.maximum(state.x_size, state.monitor.start_x)
    least = jnp.where(typical > 0, typical, 1) / 100
    sizes = [solver.eps ** (1 / 3) * (jnp.abs(block) + least.astype(block.dtype)) for block in x]
    if solver.box is not None:
        lower, upper = map(vectors.widened, solver.box)
        rooms = map(jnp.minimum, vectors.subtract(x, lower), vectors.subtract(upper, x))
        sizes = [jnp.minimum(size, room / 2) for size, room in zip(sizes, rooms, strict=True)]
    return vectors.multiply(sizes, vectors.scatter(x))
