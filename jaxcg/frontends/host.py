"""Solves with an objective that JAX cannot trace, by calling it from Python between steps."""

import dataclasses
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


@dataclasses.dataclass
class Differences:
    """A gradient by central differences, which stay inside the bounds.

    Attributes:
        step: The absolute step, or `None` for one relative to each entry.
        evaluations: How many values the gradients have taken.
    """

    value: Function
    lower: np.ndarray
    upper: np.ndarray
    step: float | np.ndarray | None
    relative_step: float | np.ndarray | None
    evaluations: int = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        best = np.finfo(x.dtype).eps ** (1 / 3)
        relative = best if self.relative_step is None else self.relative_step
        step = relative * np.maximum(np.abs(x), 1) if self.step is None else self.step
        below = np.maximum(x - step, self.lower).astype(x.dtype)
        above = np.minimum(x + step, self.upper).astype(x.dtype)
        gradient = np.zeros_like(x)
        for at in np.flatnonzero(above > below):
            low, high = x.copy(), x.copy()
            low[at], high[at] = below[at], above[at]
            rise = float(self.value(high)) - float(self.value(low))
            gradient[at] = rise / float(above[at] - below[at])
            self.evaluations += 2
        return gradient


def solve(
    solver: Solver, x0: np.ndarray, value: Function, gradient: Function, callback: Callback | None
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
    if not isinstance(gradient, Differences):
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
