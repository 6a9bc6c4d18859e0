"""The rare work between two steps: termination's check, and a preconditioner's rebuild."""

from typing import Any

from jax import Array

from jaxcg.jax_support.batching import repeat, when
from jaxcg.jax_support.grouping import grouped
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count, where
from jaxcg.objectives import curvature
from jaxcg.objectives.linear_composite import Objective
from jaxcg.solver import trial
from jaxcg.solver.config import Solver
from jaxcg.solver.state import State
from jaxcg.termination import check
from jaxcg.termination.progress import CHECK, PROBE, REBUILD, REFRESH


def attend(solver: Solver, objective: Objective, state: State) -> State:
    """Do whichever is due."""
    if state.check is not None:
        state = examine(solver, state)
    if solver.preconditioner.wants_products(state.preconditioner, state.nfev) is None:
        return state

    def rebuild(old: State) -> State:
        at, geometry = old.at, solver.geometry
        found, free = curvature.at_point(objective, geometry, at), geometry.free(at.x, at.gradient)
        memory, products = solver.preconditioner.rebuilt(old.preconditioner, found, free)
        # Evaluating x again begins a new direction, with no second copy of the code for that.
        new = old.spent(products)._replace(preconditioner=memory, phase=count(REFRESH))
        return choose(old.doing(REBUILD), new, old)

    return repeat(objective, state, lambda state: state.doing(REBUILD), rebuild)


def check_apart(solver: Solver, objective: Objective, state: State) -> State:
    """Run any check that is due to its end, for a `state` that carries none.

    This compiles the objective once more. In return, a program that is called for each iteration
    neither sets up the check's arrays nor carries them through its loop.
    """
    if not solver.termination.checks:
        return state

    def going(now: State) -> Array:
        # One that has moved x and wants to begin again waits for the next call.
        return now.doing(CHECK) & ((now.check.stage != check.IDLE) | (now.nit == state.nit))

    def one_probe(old: State) -> State:
        new = examine(solver, old, going(old))
        line, probing = trial.line(solver, new), new.doing(PROBE)
        found = solver.geometry.measured(objective.evaluate(line, new.search.step, None))
        phase = where(probing, CHECK, new.phase)
        return new.spent(count(probing))._replace(trial=found._replace(x=[]), phase=phase)

    def findings(end: State) -> dict[str, Any]:
        names = "at", "progress", "phase", "status", "nit", "nfev", "njev"
        return {name: getattr(end, name) for name in names}

    def checked() -> dict[str, Any]:
        idle, blank = check.idle(solver.space, state.at.x), state.at._replace(x=[])
        first = state._replace(preconditioner=None, check=idle, trial=blank)
        return findings(repeat(objective, first, going, one_probe))

    return state._replace(**when(state.doing(CHECK), checked, findings(state)))


def examine(solver: Solver, state: State, due: Array | None = None) -> State:
    """Show the check the last evaluation. The point that it wants next is the next step's trial."""
    due = state.doing(CHECK) if due is None else due
    return grouped(_examined, solver, state, due, most_lanes=solver.grouped_lanes)


def _examined(solver: Solver, old: State, due: Array) -> State:
    geometry, termination = solver.geometry.interior(old.at.x, True), solver.termination
    # The step is a power of two, so this is the very point that was evaluated.
    probed = old.trial._replace(x=geometry.point(old.at.x, old.search.step, old.direction.vector))
    asked, may_move = (
        vectors.scale(old.search.step, old.direction.vector),
        old.nit < termination.maxiter,
    )
    told = check.Question(
        geometry, old.progress, old.at, probed, asked, old.nit, old.nfev, may_move
    )
    reply = check.advance(old.check, told)
    at, nit = choose(due & reply.adopt, probed, old.at), old.nit + count(due & reply.moved)
    progress, status, phase = termination.conclude(old.progress, reply, at, nit, geometry)
    new = old._replace(
        direction=old.direction._replace(vector=reply.probe),
        search=old.search._replace(step=reply.step),
        progress=progress,
        check=reply.check,
        phase=phase,
        status=status,
    )
    return choose(due, new, old)._replace(at=at, nit=nit)
