"""`scale_by_cg`: the direction alone, for optax's own line searches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.core import course, saved
from jaxcg.core.layout import conjugated
from jaxcg.core.method import Method, named
from jaxcg.core.solver import Solver
from jaxcg.frontends.inputs.optax_calls import Preconditioner, checked_params, solver_for
from jaxcg.frontends.inputs.parameters import matching
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count, divide
from jaxcg.tracing.cache import compiled


class ScaleByCGState(NamedTuple):
    """The state of `scale_by_cg`. Checkpoints hold this layout; see `docs/saved-state.md`.

    Attributes:
        count: Updates so far.
        prev_params: The parameters at the last update.
        prev_grad: The gradient there.
        solver: The rest, as a flat dictionary of arrays.
    """

    count: Array  # type: ignore[assignment]
    prev_params: Any
    prev_grad: Any
    solver: dict[str, Array]


def scale_by_cg(
    method: str | Method = "auto", *, preconditioner: Preconditioner = None
) -> optax.GradientTransformation:
    """Turn a gradient g into `g - beta * d`, where d is the last direction.

    Like optax's other `scale_by_*` pieces it keeps the gradient's sign, so follow it with
    `optax.scale(-1)` and a line search. It reads the last step from the change in the parameters.

    Args:
        method: A name from `METHODS`, or a `Method`, whose line search goes unused.
        preconditioner: As for `minimize`.
    """
    chosen = named(method)

    def init(params: Any) -> ScaleByCGState:
        params = checked_params(params, "scale_by_cg")
        solver = solver_for(chosen, params, preconditioner)
        return compiled(_init, solver)(solver, params)

    def update(updates: Any, state: ScaleByCGState, params: Any = None) -> tuple[Any, Any]:
        params = checked_params(params, "scale_by_cg")
        solver = solver_for(chosen, params, preconditioner, state.solver)
        return compiled(_update, solver)(
            solver, matching(updates, params, "updates"), state, params
        )

    return optax.GradientTransformation(init, update)


def _init(solver: Solver, params: Any) -> ScaleByCGState:
    unset = {"course": course.unset(solver, solver.layout.blocks(params))}
    zeros = jax.tree.map(jnp.zeros_like, params)
    return ScaleByCGState(count(0), zeros, zeros, saved.flattened(unset))


def _update(
    solver: Solver, updates: Any, state: ScaleByCGState, params: Any
) -> tuple[Any, ScaleByCGState]:
    layout, dtype = solver.layout, solver.dtype
    x, x0 = layout.blocks(params), layout.blocks(state.prev_params)
    g, g0 = (layout.gradient_blocks(conjugated(tree)) for tree in (updates, state.prev_grad))
    old = saved.filled({"course": course.unset(solver, x)}, state.solver)["course"]
    move, d = vectors.subtract(vectors.widened(x), vectors.widened(x0)), old.direction
    step = jnp.maximum(divide(vectors.dot(move, d, dtype), vectors.dot(d, d, dtype)), 0)
    if solver.learns:
        old = old._replace(direction=vectors.scale(divide(1, step), move))
    # A line search that found no step asks for steepest descent.
    forget = (old.age > 0) & ~(step > 0)
    turn = course.Turn(
        jnp.asarray(True), forget, step, None, g, vectors.subtract(g, g0), solver.scalar(1)
    )
    new = course.turned(solver, old, turn, x, layout.largest(g, dtype))
    direction = vectors.scale(solver.scalar(-1) if solver.learns else -new.unit, new.direction)
    new_state = ScaleByCGState(
        optax.safe_increment(state.count), params, updates, saved.flattened({"course": new})
    )
    return layout.tree(direction), new_state
