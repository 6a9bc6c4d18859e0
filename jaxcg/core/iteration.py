"""One iteration at a time, for a caller who holds x and may change it or the objective between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming, monitor, step
from jaxcg.core.absorbing import measure
from jaxcg.core.course import Course, Turn
from jaxcg.core.deciding import gradient_norm
from jaxcg.core.objective import Objective
from jaxcg.core.solver import Solver
from jaxcg.core.state import REFRESH, SEARCH, Evaluation, State, init
from jaxcg.core.status import Status
from jaxcg.numerics import vectors
from jaxcg.numerics.lanes import repeat
from jaxcg.numerics.scalars import choose, count, first_match
from jaxcg.numerics.vectors import Vector


class Kept(NamedTuple):
    """What one iteration leaves for the next. The last three fields are those of its `Turn`."""

    course: Course
    monitor: monitor.Monitor
    phase: Array
    nit: Array
    step: Array
    change: Vector
    stiffening: Array


class Given(NamedTuple):
    """What the caller says of x.

    Attributes:
        at: The objective there. It is stale if it may be the last iteration's, handed back.
        steer: The gradient as the caller has altered it, to build the direction from.
        expected_value: The value at which the last iteration ended.
        disturbed: Whether x or the objective's data are known to have changed since.
    """

    at: Evaluation
    steer: Vector
    expected_value: Array
    disturbed: Array


class _Progress(NamedTuple):
    """An iteration under way. The last three fields are those of its next `Turn`."""

    state: State
    due: Array
    step: Array
    stiffening: Array


def nothing_kept(solver: Solver, x: Vector) -> Kept:
    blank, zero = init(solver, x), solver.scalar(0)
    return Kept(
        blank.course, blank.monitor, blank.phase, blank.nit, zero, blank.here.gradient, zero + 1
    )


def iterate(
    solver: Solver, objective: Objective, kept: Kept, status: Array, x: Vector, given: Given
) -> tuple[State, Kept]:
    """Run until x moves or the solve stops."""
    unaltered = list(map(jnp.equal, given.steer, given.at.gradient))

    def goes_on(now: _Progress) -> Array:
        return now.state.running & (now.state.nit == kept.nit)

    def trip(now: _Progress) -> _Progress:
        going, gradient = goes_on(now), now.state.here.gradient
        # A vmapped lane that has moved waits for the others, and only a stopped solve holds still.
        held = now.state._replace(status=jnp.where(going, now.state.status, Status.STOPPED.value))
        forget = held.monitor.failures > 0
        last = Turn(now.due & going, forget, now.step, None, gradient, kept.change, now.stiffening)
        steer = list(map(jnp.where, unaltered, gradient, given.steer))
        state, last = step.trial(solver, objective, aiming.turn(solver, held, last, steer))
        state = state._replace(status=jnp.where(going, state.status, now.state.status))
        # The kept step serves the first turn, which may have to wait for a fresh gradient.
        keep = ~going | (now.state.doing(REFRESH) & (state.nfev == 1))
        last_step = choose(keep, (now.step, now.stiffening), (last.step, last.stiffening))
        return _Progress(state, last.due, *last_step)

    start = _taken_up(solver, kept, status, x, given)
    first = _Progress(start, start.phase != REFRESH, kept.step, kept.stiffening)
    end, _, length, stiffening = repeat(objective, first, goes_on, trip)
    moved = end.nit > kept.nit
    # Both ends of y come from one objective, so it stays true if the next is another.
    change = vectors.subtract(end.here.gradient, given.at.gradient)
    change = vectors.masked(
        [u | (b != 0) for u, b in zip(unaltered, given.steer, strict=True)], change
    )
    length = jnp.where(moved & ~start.doing(REFRESH), length, 0)
    return end, Kept(end.course, end.monitor, end.phase, end.nit, length, change, stiffening)


def _taken_up(solver: Solver, kept: Kept, status: Array, x: Vector, given: Given) -> State:
    at, sizes = given.at, measure(solver, x, given.at)
    doubt = monitor.noise_limit(solver, kept.monitor, at.value) + solver.eps * jnp.abs(at.value)
    anew = given.disturbed | ~(jnp.abs(at.value - given.expected_value) <= doubt)
    phase = count(first_match((anew & at.stale, REFRESH), (anew, SEARCH), otherwise=kept.phase))
    state = init(solver, x)._replace(
        here=at._replace(stale=at.stale & (phase == SEARCH)),
        gradient_size=sizes.gradient,
        x_size=sizes.x,
        course=kept.course,
        monitor=choose(anew, monitor.begin(solver, sizes), kept.monitor),
        phase=phase,
        nit=kept.nit,
    )
    status = first_match(
        (~sizes.finite, Status.NON_FINITE.value),
        (~anew, status),
        ((phase == SEARCH) & (gradient_norm(solver, state) <= solver.tol), Status.CONVERGED.value),
        otherwise=Status.RUNNING.value,
    )
    return state._replace(status=count(status))
