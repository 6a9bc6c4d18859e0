"""Where to evaluate next: the start of a search, its probe, and the trial point."""

import jax.numpy as jnp
from jax import Array

from jaxcg.core import course, monitor
from jaxcg.core.solver import Solver
from jaxcg.core.state import AUDIT, SEARCH, SETTLE, State
from jaxcg.linesearch import first_step, zoom
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, divide, first_match, root
from jaxcg.numerics.vectors import Vector


def turn(solver: Solver, state: State, last: course.Turn, steer: Vector | None = None) -> State:
    """If a turn is due, take the next direction and begin its search.

    Args:
        steer: What to build the direction from, if not the gradient.
    """
    old, value = state.course, state.here.value
    aimed = last if steer is None else last._replace(gradient=steer)
    new = course.turned(solver, old, aimed, state.x, state.gradient_size)
    if steer is not None:
        slope = vectors.dot(last.gradient, new.direction, solver.dtype)
        new = new._replace(slope=jnp.where(last.due, slope, old.slope))
    step = jnp.clip(_guess(solver, state, new, last), *step_range(solver, new))
    search = zoom.begin(value, new.slope, step, monitor.noise(solver, value))
    return state._replace(course=new, search=choose(last.due, search, state.search))


def conditions(solver: Solver, state: State) -> zoom.Conditions:
    start = state.monitor.start_value
    return zoom.Conditions(
        value=state.here.value,
        slope=state.course.slope,
        c1=solver.scalar(solver.c1),
        c2=solver.scalar(solver.c2),
        strong=jnp.asarray(solver.method.line_search != "weak"),
        max_step=step_range(solver, state.course)[1],
        noise_limit=monitor.noise_limit(solver, state.monitor, state.here.value),
        ceiling=start + monitor.noise(solver, start),
    )


def endless_step(solver: Solver) -> float:
    """An objective that still falls after this step is unbounded. Its square does not overflow."""
    return solver.huge**0.5 / 16


def step_range(solver: Solver, along: course.Course) -> tuple[Array, Array]:
    """The least first trial and the longest step."""
    longest = solver.scalar(endless_step(solver))
    if solver.method.step_range is None:
        return solver.scalar(0), longest
    least, greatest = (limit * _full_step(solver, along) for limit in solver.method.step_range)
    return least, jnp.minimum(greatest, longest)


def is_opening(state: State) -> Array:
    """Whether a search is about to make its first trial."""
    return state.doing(SEARCH) & (state.search.trials == 0)


def probe_step(solver: Solver, state: State) -> tuple[Array, Array]:
    """Whether to take a value before the first trial, and at what step."""
    search = state.search
    step, worthwhile = first_step.probe_step(
        search.step, state.course.slope, search.noise, solver.value_eps
    )
    wanted = is_opening(state) & worthwhile & (state.nfev + 2 <= solver.maxfev)
    return wanted, jnp.where(wanted, step, 0)


def after_probe(solver: Solver, state: State, wanted: Array, step: Array, value: Array) -> State:
    search = state.search
    rise = value - state.here.value
    # A first guess knows too little to be cut far on the word of a parabola.
    deepest_cut = jnp.where(state.nit == 0, 10.0, 1e3)
    fitted = first_step.parabola_step(
        search.step, state.course.slope, step, rise, search.noise, deepest_cut
    )
    first = jnp.where(wanted, jnp.clip(fitted, *step_range(solver, state.course)), search.step)
    return state._replace(search=search._replace(step=first), nfev=state.nfev + count(wanted))


def trial_step(state: State) -> Array:
    return first_match(
        (state.doing(SEARCH), state.search.step),
        (state.doing(SETTLE), state.search.lowest_step),
        otherwise=0.0,
    )


def trial_point(solver: Solver, state: State) -> Vector:
    """The point of the next evaluation."""
    start = vectors.widened(state.x)
    if solver.to_floor is not None:
        start = choose(state.doing(AUDIT), monitor.nudged(state.x), start)
    return point_at(solver, state, trial_step(state), start)


def point_at(solver: Solver, state: State, step: Array, start: Vector | None = None) -> Vector:
    """The point that is `step` along the direction, bent back into the box."""
    move = vectors.scale(step, state.course.direction)
    x = vectors.rounded_like(vectors.add(start or vectors.widened(state.x), move), state.x)
    return x if solver.box is None else solver.box.project(x)


def _full_step(solver: Solver, along: course.Course) -> Array:
    """The step of 1 along d, in the units of the stored direction."""
    return solver.scalar(1) if solver.learns else along.unit


def _guess(solver: Solver, state: State, new: course.Course, last: course.Turn) -> Array:
    old, has_past = state.course, (last.step > 0) & ~last.forget
    if solver.method.first_step == "unit":
        return _full_step(solver, new)
    if solver.method.first_step == "length":
        return divide(jnp.where(has_past, last.step * root(old.dd), 1), root(new.dd), 1)
    guess = first_step.opening(
        state.x_size, state.gradient_size / new.unit, state.here.value, new.slope
    )
    if solver.preconditioner is not None:
        guess = jnp.where(last.forget, guess, new.unit)
    if new.learned is not None and solver.method.memory:
        return jnp.where(new.learned.informed, 1, guess)
    onward = first_step.onward(last.step, old.slope, new.slope, old.dd, new.dd)
    return jnp.where(has_past & (onward > 0), onward, guess)
