"""One trip of the loop, which every front end runs: one gradient, and at most one more value."""

from jaxcg.core import aiming
from jaxcg.core.absorbing import absorb
from jaxcg.core.course import Turn
from jaxcg.core.objective import Objective
from jaxcg.core.solver import Solver
from jaxcg.core.state import Evaluation, State
from jaxcg.numerics.vectors import Vector
from jaxcg.tracing.grouping import FEW_LANES, grouped


def trial(solver: Solver, objective: Objective, state: State) -> tuple[State, Turn]:
    """Evaluate the next point, and say whether to turn there."""
    return grouped(absorb, solver, *objective.evaluate(solver, state))


def step(solver: Solver, objective: Objective, state: State) -> tuple[State, Turn]:
    """A trial, and the turn after it."""
    # With memory, a solve has fewer and costlier steps, and compiling weighs more against them.
    lanes = FEW_LANES * (8 if solver.method.memory else 1)
    return grouped(respond, solver, *objective.evaluate(solver, state), most_lanes=lanes)


def respond(solver: Solver, state: State, x: Vector, found: Evaluation) -> tuple[State, Turn]:
    """Take in the evaluation at the trial point, and turn there if that is due."""
    state, last = absorb(solver, state, x, found)
    return aiming.turn(solver, state, last), last
