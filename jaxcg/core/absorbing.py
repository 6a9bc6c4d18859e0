"""What an evaluation means: for the search and the iterate."""

import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming, deciding, monitor
from jaxcg.core.box import free_entries
from jaxcg.core.course import Turn
from jaxcg.core.solver import Solver
from jaxcg.core.state import REFRESH, SEARCH, SETTLE, Evaluation, State
from jaxcg.linesearch import interpolation, zoom
from jaxcg.linesearch.interpolation import Trial
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, divide, once
from jaxcg.numerics.vectors import Vector

_NEAR = 1000


def measure(solver: Solver, x: Vector, at: Evaluation) -> monitor.Sizes:
    gradient = vectors.masked(free_entries(solver.box, x, at.gradient), at.gradient)
    largest = solver.layout.largest
    return monitor.Sizes(at.value, largest(gradient, solver.dtype), largest(x, solver.dtype))


def absorb(solver: Solver, old: State, x: Vector, new: Evaluation) -> tuple[State, Turn]:
    """Take in the evaluation at `trial_point`. A solve that has stopped stays as it is."""
    refreshing, searching, settling = map(old.doing, (REFRESH, SEARCH, SETTLE))
    step, sizes = aiming.trial_step(old), measure(solver, x, new)
    finite = sizes.finite
    search, verdict, slope = _judge(solver, old, x, new, finite)
    if solver.method.line_search == "approximate" and solver.method.norm != 2:
        verdict = _by_gradient(solver, old, sizes, search, verdict)

    advanced = searching & (verdict.accepted | verdict.at_max_step)
    moved = once(finite & (advanced | (settling & (step > 0))))
    # The very first evaluation is kept even if it is not finite, so that the result shows it.
    adopted = moved | ((refreshing | settling) & (finite | (old.course.age == 0)))
    overshot = searching & (slope > 0)
    peak = jnp.where(finite & (adopted | overshot), sizes.gradient, 0)
    sizes = choose(adopted, sizes, old.sizes)
    state = old._replace(
        x=choose(moved, x, old.x),
        here=choose(adopted, new._replace(stale=jnp.asarray(new.stale)), old.here),
        gradient_size=sizes.gradient,
        x_size=sizes.x,
        search=choose(searching, search, old.search),
        nit=old.nit + count(moved),
        nfev=old.nfev + count(old.running),
        njev=old.njev + count(old.running),
    )
    state = state._replace(monitor=deciding.watched(solver, old, state, peak, moved | settling))
    if solver.to_floor is not None:
        state = deciding.with_curvature(solver, state, jnp.where(moved, step, 0), slope)
    endless = searching & verdict.at_max_step
    if solver.method.step_range is not None:
        endless &= step >= aiming.endless_step(solver)
    broken = (refreshing | settling) & ~finite
    state = deciding.decided(solver, old, state, new, moved | settling, broken, endless)
    # A search from a stale point may have failed through no fault of its own.
    retreat = count(jnp.where(old.here.stale, REFRESH, SETTLE))
    state = state._replace(phase=jnp.where(searching & verdict.failed, retreat, state.phase))

    due, forget = adopted & finite, state.monitor.failures > 0
    change = vectors.subtract(new.gradient, old.here.gradient)
    stiffening = solver.scalar(1)
    if solver.method.memory and solver.box is None:
        start = Trial(solver.scalar(0), old.here.value, old.course.slope)
        end = choose(moved, Trial(step, new.value, slope), start)
        stiffening = interpolation.stiffening(start, end, old.search.noise)
    turn = Turn(due, forget, jnp.where(moved, step, 0), slope, new.gradient, change, stiffening)
    return _as_moved(solver, old, state, turn) if solver.tracks_moves else (state, turn)


def _judge(
    solver: Solver, state: State, x: Vector, new: Evaluation, finite: Array
) -> tuple[zoom.Search, zoom.Verdict, Array]:
    """Tell the line search of the trial. Also return the slope there."""
    direction, gradient = state.course.direction, new.gradient
    wanted, linear = aiming.conditions(solver, state), None
    if solver.box is not None:
        # The path bends at each bound. Its minimum may be a corner, where no slope is small.
        moving = solver.box.allows(x, direction)
        gradient = vectors.masked(moving, gradient)
        halted = vectors.subtract(direction, vectors.masked(moving, direction))
        straight = vectors.largest(halted, solver.dtype) == 0
        wanted = wanted._replace(strong=wanted.strong & straight)
        overrun = vectors.subtract(
            vectors.scale(state.search.step, direction),
            vectors.subtract(vectors.widened(x), vectors.widened(state.x)),
        )
        lost = vectors.masked([block != 0 for block in halted], state.here.gradient)
        linear = state.search.step * state.course.slope - vectors.dot(lost, overrun, solver.dtype)
    slope = vectors.dot(gradient, direction, solver.dtype)
    value = jnp.where(finite, new.value, jnp.inf)
    return *zoom.advance(state.search, value, slope, wanted, linear), slope


def _by_gradient(
    solver: Solver, old: State, at: monitor.Sizes, search: zoom.Search, verdict: zoom.Verdict
) -> zoom.Verdict:
    """Near `tol`, values and slopes may both be rounding. The gradient's size then decides."""
    level = jnp.abs(at.value - old.here.value) <= search.noise
    near = jnp.maximum(old.gradient_size, at.gradient) < _NEAR * solver.tol
    nearer = (search.trials > 2) & (at.gradient < monitor.GRADIENT_GAIN * old.gradient_size)
    # A failed search forgets the curvature. A step aside keeps it, and meets other rounding.
    aside = (search.trials > 3) & (at.gradient != old.gradient_size)
    aside &= old.monitor.idle < monitor.PATIENCE
    better = (near & (nearer | aside)) | (at.gradient < solver.tol)
    better &= level & (at.value <= old.monitor.start_value)
    return verdict._replace(accepted=verdict.accepted | better, failed=verdict.failed & ~better)


def _as_moved(solver: Solver, old: State, state: State, turn: Turn) -> tuple[State, Turn]:
    """Replace the direction by the way that x really went."""
    move = vectors.subtract(vectors.widened(state.x), vectors.widened(old.x))
    went = choose(turn.step > 0, vectors.scale(divide(1, turn.step), move), old.course.direction)
    change = turn.change
    if (free := free_entries(solver.box, state.x, state.here.gradient)) is not None:
        # The curvature that matters is that among the variables that can move.
        involved = [is_free | (block != 0) for is_free, block in zip(free, move, strict=True)]
        change = vectors.masked(involved, change)
    state = state._replace(course=state.course._replace(direction=went))
    return state, turn._replace(slope=None, change=change)
