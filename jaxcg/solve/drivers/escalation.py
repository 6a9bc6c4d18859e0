"""When an eager default solve proves slow, choose a stronger preconditioner for the rest of it.

The choice rests on counts of operations and not on the clock, so it is repeatable.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.curvature import band, ordering, products
from jaxcg.jax_support.cache import compiled
from jaxcg.jax_support.sharding import is_split
from jaxcg.methods.linesearch import secant_step
from jaxcg.methods.preconditioners import hessian
from jaxcg.methods.preconditioners.hessian import Hessian, Plan
from jaxcg.methods.preconditioners.lbfgs import Pairs
from jaxcg.numerics.scalars import where
from jaxcg.solve.core.config import Solver, configure
from jaxcg.solve.core.method import Method
from jaxcg.solve.core.state import State
from jaxcg.solve.drivers.while_loop import Problem, Run
from jaxcg.stopping.criteria import Limits
from jaxcg.stopping.progress import REFRESH, SEARCH

# Every constant here is tuned on the stiff jobs, the race and CUTEst, on two CPU cores.
FIRST_REVIEW = 50  # Progress is reviewed at this iteration, and then each time they double.
# From the first of these iterations, a solve that is bound for the second changes, however cheap.
_SETTLED, _LONG = 400, 2400
_COMPILING = 8e9  # The operations that take as long as a second solver does to compile.
_SOLVER_PASSES = 100  # The solver's own operations in an iteration, for each variable.
_COSTLY = 0.5  # The operations of a value, over n², beside which a full matrix is cheap.
_STEADY = 0.1  # The asymmetry of the stored pairs below which the Hessian is hardly changing.
_PAIRS = 8

Choice = Plan | str
"""A plan for the Hessian's factors, or `"full"`."""


class Review(NamedTuple):
    """The state of a solve at one review."""

    nit: int
    gradient: float


class Escalation:
    """Reviews one solve. `operations` are those of a value."""

    def __init__(self, operations: float) -> None:
        self._operations = operations
        self._band: int | None = None
        self._last: Review | None = None
        self._spent = 0

    @staticmethod
    def next_review(nit: int) -> int:
        return FIRST_REVIEW << (nit // FIRST_REVIEW).bit_length()

    def choice(self, problem: Problem, state: State) -> tuple[Choice | None, int]:
        """What to switch to, if anything, and the products spent in finding out."""
        self._spent = 0
        return self._chosen(problem, state), self._spent

    def _chosen(self, problem: Problem, state: State) -> Choice | None:
        space, nit = problem.solver.space, int(state.nit)
        size, left = space.layout.real_size, self._iterations_left(problem.solver, state)
        late = nit >= _SETTLED and left > max(nit / 2, _LONG - nit)
        if not late and left * (3 * self._operations + _SOLVER_PASSES * size) < _COMPILING:
            return None
        if self._band is None:
            self._band, self._spent = _band_width(problem, state)
        if self._band:
            return Plan(block=self._band)
        plan, steady = hessian.general_plan(space), _asymmetry(state) < _STEADY
        if plan.dense and not steady and self._operations >= _COSTLY * size**2 and size > _PAIRS**2:
            return "full"
        # Products come in batches, where each costs far less than a gradient.
        if plan.dense:
            return plan if (steady or late) and left > size / 2 else None
        return plan if steady and self._operations >= plan.rank * size else None

    def _iterations_left(self, solver: Solver, state: State) -> float:
        """What the gradient would need at its rate since the last review, within the budget."""
        termination, progress = solver.termination, state.progress
        last, now = self._last, Review(int(state.nit), float(state.at.gradient_size))
        self._last = now
        if last is None or now.gradient == 0:
            return 0
        tol = float(termination.tests[0].tol)
        goal = tol if tol > 0 else solver.space.eps * float(progress.peak)
        rate = math.log(max(last.gradient / now.gradient, 1 + 1e-9)) / (now.nit - last.nit)
        budget = min(int(termination.maxiter) - now.nit, int(termination.maxfev) - int(state.nfev))
        return min(math.log(max(now.gradient / goal, 1)) / rate, budget)


def escalated(problem: Problem, choice: Choice) -> Problem:
    solver = problem.solver
    if isinstance(choice, str):
        new = configure(Method(memory=choice, restart=1), solver.geometry, Limits())
    else:
        new = configure(Method(memory=_PAIRS, restart=1), solver.geometry, Limits(), choice)
    return dataclasses.replace(
        problem,
        solver=dataclasses.replace(new, termination=solver.termination, factoring=solver.factoring),
    )


def handed_over(problem: Problem, run: Run) -> Run:
    """The same solve, with this problem's preconditioner. Its next direction is a restart."""
    state = run.state
    return run._replace(
        state=state._replace(
            preconditioner=problem.solver.preconditioner.init(state.at.gradient),
            secant=secant_step.blank() if problem.solver.interpolates else None,
            direction=state.direction._replace(gg=0 * state.direction.gg),
            phase=where(state.phase == SEARCH, REFRESH, state.phase),
        )
    )


def with_room_for_its_band(problem: Problem, state: State) -> tuple[Problem, int]:
    """For `"hessian"`, a plan that holds the band at the start, and the products spent on that.

    Shapes do not show every grid. Missing one matters only where a dense factor does not fit.
    """
    solver = problem.solver
    parts, structure = jax.tree.flatten(solver, is_leaf=lambda part: isinstance(part, Hessian))
    at = next((at for at, part in enumerate(parts) if isinstance(part, Hessian)), None)
    if at is None or parts[at].plan.dense or is_split(state.at.x):
        return problem, 0
    plan = parts[at].plan
    if int(solver.termination.maxfev) - int(state.nfev) <= plan.products:
        return problem, 0
    block, spent = _band_width(problem, state)
    parts[at] = Hessian(solver.space, plan._replace(block=max(block, plan.block)))
    return dataclasses.replace(problem, solver=jax.tree.unflatten(structure, parts)), spent


def _band_width(problem: Problem, state: State) -> tuple[int, int]:
    """The block that holds the Hessian's band, or zero if none fits, and the products spent."""
    widest = hessian.widest_block(problem.solver.space)
    if not hessian.blind_plan(problem.solver.space).block:
        return 0, 0
    width, spent = np.array(compiled(_sampled_width, problem)(problem, state.at)).tolist()
    # A sample may miss an entry or two at the edge of the band.
    return min(max(width + 2, hessian.LEAST_BLOCK), widest) * (width <= widest), spent


def _sampled_width(problem: Problem, at: Any) -> tuple[Array, int]:
    space = problem.solver.space
    found = products.at_point(problem.objective, problem.solver.geometry, at)
    spent = band.SAMPLES * found.cost
    if found.derivative is None:
        # A difference needs the gradient at x, which a start does not have yet.
        found, spent = found._replace(at=at._replace(gradient=found.gradient(at.x))), spent + 1
    size, scale = space.layout.real_size, ordering.flat(space.layout, found.scales, space.dtype)

    def column(k: Array) -> Array:
        v = where(jnp.arange(size, dtype=k.dtype) == band.sample(size, k), scale, 0)
        product = found.product(ordering.blocks(space.layout, v, found.sizes))
        return scale * ordering.flat(space.layout, product, space.dtype)

    columns = jax.lax.map(column, jnp.arange(band.SAMPLES, dtype=jnp.int32))
    return band.shape(columns, hessian.negligible(space))[0], spent


def _asymmetry(state: State) -> float:
    """How far sᵢ·yⱼ is from sⱼ·yᵢ among the stored pairs. On a quadratic they are equal."""
    pairs = getattr(state.preconditioner, "form", None)
    if not isinstance(pairs, Pairs):
        return math.inf
    rows = len(pairs.inverse)
    sides = zip(*jax.device_get((pairs.steps, pairs.changes)), strict=True)
    products = sum(s.reshape(rows, -1) @ y.reshape(rows, -1).T for s, y in sides)
    return float(np.sqrt(np.mean(np.square(products - np.transpose(products)))))
