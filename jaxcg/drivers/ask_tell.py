"""The step cut at its evaluations, for an objective that only Python can call."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.drivers import nested
from jaxcg.geometry.euclidean import Point
from jaxcg.jax_support.grouping import grouped
from jaxcg.numerics.scalars import where
from jaxcg.numerics.vectors import Vector
from jaxcg.solver import step, trial
from jaxcg.solver.config import Solver
from jaxcg.solver.examination import examine
from jaxcg.solver.state import State, init


class Request(NamedTuple):
    """A solve that asks for the objective at `point`: for its value alone, if `is_probe`."""

    state: State
    point: Vector
    is_probe: Array


def begin(solver: Solver, x0: Any) -> Request:
    state = init(solver, solver.space.layout.blocks(x0))
    return Request(state, state.at.x, jnp.asarray(False))


def tell_value(solver: Solver, request: Request, value: Array) -> Request:
    state, origin = request.state, trial.origin(solver, request.state)
    line = trial.line(solver, state)._replace(value=lambda _: solver.space.scalar(value))
    search, spent, _ = solver.line_search.propose(state.search, origin, line)
    state = trial.proposed(state, line, search, spent)
    return Request(state, line.point(search.step), jnp.asarray(False))


def tell_gradient(solver: Solver, request: Request, value: Array, gradient: Any) -> Request:
    space = solver.space
    found = Point(request.point, space.scalar(value), space.layout.gradient_blocks(gradient))
    state, _ = grouped(step.conclude, solver, request.state, found, request.state.search.step)
    state = nested.checked(solver, state, lambda s: s, functools.partial(examine, solver))
    wanted, probe = solver.line_search.probe(state.search, trial.origin(solver, state))
    point = trial.line(solver, state).point(where(wanted, probe, state.search.step))
    return Request(state, point, wanted)
