"""One trip of the loop, which every front end runs: one gradient, and at most one more value."""

from jaxcg.core import aiming
from jaxcg.core.absorbing import absorb
from jaxcg.core.course import Turn
from jaxcg.core.objective import Objective
from jaxcg.core.solver import Solver
from jaxcg.core.state import State


def trial(solver: Solver, objective: Objective, state: State) -> tuple[State, Turn]:
    """Evaluate the next point, and say whether to turn there."""
    return absorb(solver, *objective.evaluate(solver, state))


def step(solver: Solver, objective: Objective, state: State) -> tuple[State, Turn]:
    """A trial, and the turn after it."""
    state, last = trial(solver, objective, state)
    return aiming.turn(solver, state, last), last
