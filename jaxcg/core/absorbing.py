"""What an evaluation means: for the search, the iterate, and whether to stop."""

import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming, monitor
from jaxcg.core.box import free_entries
from jaxcg.core.course import Turn
from jaxcg.core.solver import Solver
from jaxcg.core.state import AUDIT, REFRESH, SEARCH, SETTLE, Evaluation, State
from jaxcg.core.status import Status
from jaxcg.linesearch import interpolation, zoom
from jaxcg.linesearch.interpolation import Trial
from jaxcg.numerics import vectors
from jaxcg.numerics.lanes import when
from jaxcg.numerics.scalars import choose, count, divide, first_match, once, power_of_two, root
from jaxcg.numerics.vectors import Vector


def measure(solver: Solver, x: Vector, at: Evaluation) -> monitor.Sizes:
    gradient = vectors.masked(free_entries(solver.box, x, at.gradient), at.gradient)
    largest = solver.layout.largest
    return monitor.Sizes(at.value, largest(gradient, solver.dtype), largest(x, solver.dtype))


def absorb(solver: Solver, old: State, x: Vector, new: Evaluation) -> tuple[State, Turn]:
    """Take in the evaluation at `trial_point`. A solve that has stopped stays as it is."""
    refreshing, searching, settling = map(old.doing, (REFRESH, SEARCH, SETTLE))
    step, sizes = aiming.trial_step(old), measure(solver, x, new)
    finite = jnp.isfinite(sizes.value) & jnp.isfinite(sizes.gradient) & jnp.isfinite(sizes.x)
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
    state = state._replace(monitor=_watch(solver, old, state, peak, moved | settling))
    if solver.to_floor is not None:
        state = _with_curvature(solver, state, jnp.where(moved, step, 0), slope)
    endless = searching & verdict.at_max_step
    if solver.method.step_range is not None:
        endless &= step >= aiming.endless_step(solver)
    broken = (refreshing | settling) & ~finite
    state = _decide(solver, old, state, new, moved | settling, broken, endless)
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
    nearer = (search.trials > 2) & (old.gradient_size < 1000 * solver.tol)
    nearer &= at.gradient < monitor.GRADIENT_GAIN * old.gradient_size
    better = level & (at.value <= old.monitor.start_value) & (nearer | (at.gradient < solver.tol))
    return verdict._replace(accepted=verdict.accepted | better, failed=verdict.failed & ~better)


def _watch(solver: Solver, old: State, state: State, peak: Array, ended: Array) -> monitor.Monitor:
    """Bring the record of progress up to date."""
    at, record = state.sizes, old.monitor._replace(peak=jnp.maximum(old.monitor.peak, peak))
    doubt = monitor.noise_limit(solver, record, at.value)
    decrease = old.here.value - at.value
    failed = old.doing(SETTLE) & (decrease <= doubt)
    searched = monitor.after_search(solver, record, at, state.nit, failed, state.search.walled)
    record = choose(ended, searched, record)
    # If a fresh value contradicts the old one, the objective is a new one.
    anew = old.doing(REFRESH) & ((old.course.age == 0) | ~(jnp.abs(decrease) <= doubt))
    return choose(once(anew), monitor.begin(solver, at), record)


def _with_curvature(solver: Solver, state: State, step: Array, slope: Array) -> State:
    along, record = state.course, state.monitor
    is_plain = not solver.learns and solver.preconditioner is None
    dd = along.dd if is_plain else vectors.dot(along.direction, along.direction, solver.dtype)
    curvature = divide(slope - along.slope, step * dd)
    softest = jnp.where(curvature > 0, jnp.minimum(record.softest, curvature), record.softest)
    return state._replace(monitor=record._replace(softest=softest))


def _decide(
    solver: Solver,
    old: State,
    state: State,
    new: Evaluation,
    searched: Array,
    broken: Array,
    endless: Array,
) -> State:
    """Set the status and the next phase."""
    record, at, stale = state.monitor, state.sizes, state.here.stale
    solved = gradient_norm(solver, state) <= solver.tol
    audit_due = jnp.asarray(False)
    if solver.to_floor is not None:
        passed, record = _audit(solver, old, state, new)
        solved |= solver.to_floor & (passed | monitor.has_vanished(solver, record, at))
        decrease = old.here.value - at.value
        audit_due = (searched | old.doing(REFRESH)) & (old.course.age > 0)
        audit_due &= monitor.wants_audit(solver, record, at, decrease)
        first_trial = aiming.is_opening(old) & (state.nit == 0)
        audit_due |= first_trial & monitor.may_have_begun_solved(solver, record, at)
        audit_due &= solver.to_floor
    stalled = record.stall != Status.RUNNING.value
    unconfirmed = stale & (solved | stalled | audit_due)
    status = first_match(
        (~old.running, old.status),
        (broken, Status.NON_FINITE.value),
        (endless, Status.UNBOUNDED.value),
        (solved & ~stale, Status.CONVERGED.value),
        (stalled & ~stale & ~audit_due, record.stall),
        # A point that may be the answer gets its verdict, even on the last iteration.
        (
            (state.nit >= solver.maxiter) & ~(solved | stalled),
            Status.MAX_ITERATIONS.value,
        ),
        (state.nfev >= solver.maxfev, Status.MAX_EVALUATIONS.value),
        otherwise=Status.RUNNING.value,
    )
    phase = first_match(
        (~old.running, old.phase), (unconfirmed, REFRESH), (audit_due, AUDIT), otherwise=SEARCH
    )
    return state._replace(monitor=record, status=status, phase=phase)


def _audit(
    solver: Solver, old: State, state: State, new: Evaluation
) -> tuple[Array, monitor.Monitor]:
    auditing, record = old.doing(AUDIT), state.monitor

    def compare() -> tuple[Array, Array]:
        g, x = state.here.gradient, state.x
        free = free_entries(solver.box, x, g)
        change = [
            jnp.where(jnp.isfinite(b), b, a) - a for a, b in zip(g, new.gradient, strict=True)
        ]
        g, change = vectors.masked(free, g), vectors.masked(free, change)
        return monitor.audit(solver, record, state.sizes, x, g, change, state.nit)

    skipped = jnp.asarray(False), record.audit_below
    passed, below = choose(auditing, when(auditing, compare, skipped), skipped)
    return passed, record._replace(audit_below=below)


def gradient_norm(solver: Solver, state: State) -> Array:
    if solver.method.norm != 2:
        return state.gradient_size
    g, unit = state.here.gradient, power_of_two(state.gradient_size)
    g = vectors.scale(1 / unit, vectors.masked(free_entries(solver.box, state.x, g), g))
    return unit * root(vectors.dot(g, g, solver.dtype))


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
