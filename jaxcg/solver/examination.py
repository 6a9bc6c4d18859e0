"""What happens between two steps when termination has asked for a check."""

from jax import Array

from jaxcg.jax_support.grouping import grouped
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, count
from jaxcg.solver.config import Solver
from jaxcg.solver.state import State
from jaxcg.termination import check
from jaxcg.termination.progress import CHECK


def is_checking(state: State) -> Array | bool:
    return False if state.check is None else state.check.stage != check.IDLE


def examine(solver: Solver, state: State, due: Array | None = None) -> State:
    """Show the check the last evaluation. The point that it wants next is the next step's trial."""
    due = state.doing(CHECK) if due is None else due
    return grouped(_examined, solver, state, due, most_lanes=solver.grouped_lanes)


def _examined(solver: Solver, old: State, due: Array) -> State:
    geometry, termination = solver.geometry.interior(old.at.x, True), solver.termination
    # The step is a power of two, so this is the very point that was evaluated.
    trial = old.trial._replace(x=geometry.point(old.at.x, old.search.step, old.direction.vector))
    asked, may_move = (
        vectors.scale(old.search.step, old.direction.vector),
        old.nit < termination.maxiter,
    )
    told = check.Question(geometry, old.progress, old.at, trial, asked, old.nit, old.nfev, may_move)
    reply = check.advance(old.check, told)
    at, nit = choose(due & reply.adopt, trial, old.at), old.nit + count(due & reply.moved)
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
