"""After an evaluation: update the record of progress, and decide whether to stop."""

import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming, monitor
from jaxcg.core.box import free_entries
from jaxcg.core.solver import Solver
from jaxcg.core.state import AUDIT, REFRESH, SEARCH, SETTLE, Evaluation, State
from jaxcg.core.status import Status
from jaxcg.numerics import vectors
from jaxcg.numerics.lanes import when
from jaxcg.numerics.scalars import choose, divide, first_match, once, power_of_two, root


def watched(solver: Solver, old: State, state: State, peak: Array, ended: Array) -> monitor.Monitor:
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


def with_curvature(solver: Solver, state: State, step: Array, slope: Array) -> State:
    along, record = state.course, state.monitor
    is_plain = not solver.learns and solver.preconditioner is None
    dd = along.dd if is_plain else vectors.dot(along.direction, along.direction, solver.dtype)
    curvature = divide(slope - along.slope, step * dd)
    softest = jnp.where(curvature > 0, jnp.minimum(record.softest, curvature), record.softest)
    return state._replace(monitor=record._replace(softest=softest))


def decided(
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
