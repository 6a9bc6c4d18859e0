"""The step cut at its evaluations, for an objective that only Python can call."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming
from jaxcg.core.solver import Solver
from jaxcg.core.state import Evaluation, State, init
from jaxcg.core.step import respond
from jaxcg.numerics.scalars import choose
from jaxcg.numerics.vectors import Vector
from jaxcg.tracing.grouping import grouped


class Request(NamedTuple):
    """A solve that waits for the objective at `point`.

    Attributes:
        is_probe: Whether it wants the value alone.
    """

    state: State
    point: Vector
    is_probe: Array


def begin(solver: Solver, x0: Any) -> Request:
    state = init(solver, solver.layout.blocks(x0))
    return Request(state, state.x, jnp.asarray(False))


def given_value(solver: Solver, request: Request, value: Array) -> Request:
    wanted, step = aiming.probe_step(solver, request.state)
    state = aiming.after_probe(solver, request.state, wanted, step, solver.scalar(value))
    return Request(state, aiming.trial_point(solver, state), jnp.asarray(False))


def given_gradient(solver: Solver, request: Request, value: Array, gradient: Any) -> Request:
    found = Evaluation(solver.scalar(value), solver.layout.gradient_blocks(gradient))
    state, _ = grouped(respond, solver, request.state, request.point, found)
    wanted, step = aiming.probe_step(solver, state)
    wanted &= solver.probes
    point = choose(wanted, aiming.point_at(solver, state, step), aiming.trial_point(solver, state))
    return Request(state, point, wanted)
