"""Solves with an objective that JAX cannot trace, by calling it from Python between steps."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxcg.drivers import ask_tell, while_loop
from jaxcg.frontends.host_loop import Callback, asks_to_stop
from jaxcg.jax_support.cache import compiled
from jaxcg.solver.config import Solver
from jaxcg.solver.result import Result, result_of
from jaxcg.solver.state import State
from jaxcg.termination.gradient_check import OFFSETS
from jaxcg.termination.status import Status

Function = Callable[[np.ndarray], np.ndarray]


def solve(
    solver: Solver,
    x0: np.ndarray,
    value: Function,
    gradient: Function,
    callback: Callback | None,
    checks_gradient: bool,
) -> Result:
    """Minimise over flat vectors. The functions return arrays of the dtype of `x0`."""
    tell_value, so_far = compiled(ask_tell.tell_value, solver), compiled(result_of, solver)
    tell_gradient = compiled(ask_tell.tell_gradient, solver)
    request, nit = compiled(ask_tell.begin, solver)(solver, x0), 0
    while int(request.state.status) == Status.RUNNING:
        x = np.asarray(request.point[0])
        if request.is_probe:
            request = tell_value(solver, request, value(x.copy()))
        else:
            request = tell_gradient(solver, request, value(x.copy()), gradient(x.copy()))
        last, nit = nit, int(request.state.nit)
        if callback and nit > last and asks_to_stop(callback, so_far(solver, request.state)):
            return so_far(solver, while_loop.stopped(request.state, True))
    state = request.state
    if checks_gradient:
        due, points = jax.device_get(compiled(_check_points, solver)(solver, state))
        if due:
            values = np.array([value(point.copy()) for point in points])
            state = compiled(_checked, solver)(solver, state, values)
    return so_far(solver, state)


def _check_points(solver: Solver, state: State) -> tuple[Array, Array]:
    due, points = while_loop.check_points(solver, state)
    return due, jax.vmap(lambda offset: points(offset)[0])(solver.space.scalar(OFFSETS))


def _checked(solver: Solver, state: State, values: Array) -> State:
    return while_loop.gradient_checked(solver, state, values, with_gradients=False)
