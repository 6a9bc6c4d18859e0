"""What every solver has: a state, `init` and `step`, and the optimality check.

A step is one trial: one evaluation of the value and the gradient. Work that is rare and costly is
not part of the step. The step sets `request` instead, and the driver calls `handle_request`.
The main request is the optimality check, which solves the Newton system at an iterate that seems
to have converged, and either confirms a minimum or looks for a lower point.

Under `vmap`, every solve of a batch runs each step, and each request that any of them makes. So
`step` and `handle_request` must leave a solve unchanged if they do not apply to it.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.check import CheckInputs, check_optimality
from jaxcg.convergence.monitor import ConvergenceMonitor
from jaxcg.convergence.newton_system import NewtonSolverKind
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, Progress, TrialInfo
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.jax_compat import pytree, static
from jaxcg.objectives.chart import make_chart, to_manifold_point
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import as_int32, tree_where, where

# Linear CG in the check may take this many Hessian-vector products, however short the solve has
# been. It was tuned with `python -m benchmarks.race` and `benchmarks.regressions`.
_MIN_CG_ITERS = 200
# A solve whose checks never pass must still end, so linear CG gets no more products once they have
# cost this many evaluations in all. Their cost is not recorded. It is estimated as nfev - 5 nit,
# where 5 is a generous guess at the evaluations in an ordinary iteration.
_MAX_CHECK_EVALS = 50_000


@pytree
class SolverState:
    """The part of a solve's state that all solvers share. Each solver adds its own fields.

    Attributes:
        iterate: The current point, with its value and gradient.
        progress: What the stopping tests remember.
        phase: Where the next evaluation is: at the iterate itself (`REEVALUATE`), at a trial step
            (`SEARCH`), or at the lowest point of a line search that failed (`ACCEPT_BEST`).
        status: A `Status`.
        request: The `Request` that a running solve waits for. It is `NONE` in a stopped solve.
        reason: The `Reason` for the status.
        nit: The number of iterations, which are the steps and the checks that changed x.
        nfev: The number of evaluations of the objective.
        njev: The number of those that took a derivative.
    """

    iterate: Point
    progress: Progress
    phase: Array
    status: Array
    request: Array
    reason: Array
    nit: Array
    nfev: Array
    njev: Array

    @property
    def is_running(self) -> Array:
        """Whether the solve has not stopped, although it may be waiting for a request."""
        return self.status == Status.RUNNING.value

    @property
    def is_iterating(self) -> Array:
        """Whether the solve is ready for another step."""
        return self.is_running & self.has_request(Request.NONE)

    def has_request(self, request: Request) -> Array:
        """Returns whether the solve is waiting for this request."""
        return self.request == request.value

    def is_in_phase(self, phase: int) -> Array:
        """Returns whether the solve is iterating, and in this phase."""
        return self.is_iterating & (self.phase == phase)

    def count_gradients(self, number: Any) -> Self:
        """Adds gradient evaluations to the counts. A Hessian-vector product counts as one."""
        return replace(self, nfev=self.nfev + number, njev=self.njev + number)

    def stop_if(self, condition: Array | bool) -> Self:
        """Ends a running solve with the status `STOPPED`, if `condition` holds."""
        stops = self.is_running & condition
        return replace(
            self,
            status=where(stops, Status.STOPPED.value, self.status),
            request=where(stops, Request.NONE.value, self.request),
        )


class StepSummary(NamedTuple):
    """What a `History` records of the step that ended an iteration.

    Attributes:
        length: The step length α, as in the textbook formula x + α d.
        beta: The β that made the direction d.
        is_restart: Whether that direction ignored the one before.
        products: The `Products` that the step gave to the rule, or `None` if it used no rule.
    """

    length: Any
    beta: Any
    is_restart: Any
    products: Any = None


State = TypeVar("State", bound=SolverState)


@pytree
class AbstractSolver(abc.ABC, Generic[State]):
    """A method that is configured for one problem. Changing its arrays needs no new compilation.

    Attributes:
        geometry: The feasible set: all of space, a box, or a product of manifolds.
        monitor: The stopping tests and the budgets.
        newton_solver: How the optimality check solves the Newton system.
    """

    geometry: AbstractGeometry
    monitor: ConvergenceMonitor
    newton_solver: NewtonSolverKind = static()

    @property
    def space(self) -> Space:
        return self.geometry.space

    @abc.abstractmethod
    def init(self, x: Vector, aux: Any = None) -> State:
        """Returns the state before the first evaluation. `aux` is zeros of the right types."""

    @abc.abstractmethod
    def step(self, objective: Any, state: State) -> tuple[State, StepSummary]:
        """Takes one trial, accepts or rejects it, and applies the stopping tests."""

    @abc.abstractmethod
    def precondition(self, state: State, v: Vector) -> Vector:
        """Multiplies `v` by the solver's own approximation of the inverse Hessian.

        The optimality check uses this to precondition its linear CG.
        """

    @abc.abstractmethod
    def curvature_bytes(self) -> int:
        """Returns the memory of this approximation in one state, for sizing a batch of solves."""

    def user_preconditioner(self) -> Callable[[Vector, Vector], Vector] | None:
        """Returns the user's function `preconditioner(g, x)`, if the solver has one.

        Implicit differentiation uses it, since it needs no state of the solve.
        """
        return None

    @property
    def possible_requests(self) -> tuple[Request, ...]:
        """The requests that a step can make, in the order in which to handle them."""
        return (Request.CHECK,) if self.monitor.check_policy.may_run else ()

    def handle_request(self, objective: Any, state: State, request: Request) -> State:
        """Does the work that `request` names, if the solve is waiting for it."""
        assert request is Request.CHECK
        return self._run_check(objective, state)

    def _init_shared_fields(self, x: Vector, aux: Any) -> dict[str, Any]:
        """Returns the fields of `SolverState` for a solve that starts at the projection of x."""
        x = self.geometry.project(x)
        zero = self.space.scalar(0)
        start = Point(
            x=x,
            value=zero,
            gradient=vectors.full_like(vectors.upcast(x), 0),
            aux=aux,
            is_stale=jnp.asarray(True),
            gradient_norm=zero,
            x_norm=zero,
        )
        return {
            "iterate": start,
            "progress": self.monitor.init(start),
            "phase": as_int32(REEVALUATE),
            "status": as_int32(Status.RUNNING),
            "request": as_int32(Request.NONE),
            "reason": as_int32(Reason.NONE),
            "nit": as_int32(0),
            "nfev": as_int32(0),
            "njev": as_int32(0),
        }

    def _apply_stopping_tests(self, state: State, trial: TrialInfo) -> State:
        """Sets the status, the request and the phase that follow from a trial."""
        # `progress` needs no mask, since the monitor records nothing of an inactive trial.
        decision = self.monitor.after_trial(state.progress, trial, self.geometry)
        return replace(
            state,
            progress=decision.progress,
            status=where(trial.is_active, decision.status, state.status),
            request=where(trial.is_active, decision.request, state.request),
            reason=where(trial.is_active, decision.reason, state.reason),
            phase=where(trial.is_active, decision.phase, state.phase),
        )

    def _run_check(self, objective: ScalarObjective, state: State) -> State:
        """Runs the optimality check, moves to any better point that it finds, and decides."""
        is_requested = state.has_request(Request.CHECK)

        # Linear CG is allowed as many products as the solve has used evaluations, or
        # `_MIN_CG_ITERS` if that is more, but never more than is left for all the checks.
        evals_left_for_checks = _MAX_CHECK_EVALS + 5 * state.nit - state.nfev
        max_cg_iters = jnp.minimum(jnp.maximum(state.nfev, _MIN_CG_ITERS), evals_left_for_checks)

        # The check knows no manifolds, so it works in local coordinates around the iterate.
        local = make_chart(objective, self.geometry, state.iterate)
        inputs = CheckInputs(
            objective=local.objective,
            geometry=local.geometry,
            point=local.point,
            progress=state.progress,
            preconditioner=lambda v: self.precondition(state, v),
            max_evals=as_int32(where(is_requested, self.monitor.maxfev - state.nfev, 0)),
            max_cg_iters=max_cg_iters,
            newton_solver=self.newton_solver,
        )
        outcome = check_optimality(inputs)
        counted = state.count_gradients(outcome.num_evals)

        # Slopes can show a decrease that is too small to see in the value. `outcome.point` is the
        # iterate, evaluated again, so neither point has a stale (interpolated or cached) value.
        x_changed = (outcome.value_decreased | outcome.slopes_show_decrease) & (
            state.nit < self.monitor.maxiter
        )
        iterate = to_manifold_point(tree_where(x_changed, outcome.better_point, outcome.point))
        iterate = self.geometry.with_norms(iterate._replace(is_stale=False))
        nit = state.nit + as_int32(x_changed)

        decision = self.monitor.after_check(
            state.progress,
            outcome,
            previous=state.iterate,
            iterate=iterate,
            nit=nit,
            nfev=counted.nfev,
            geometry=self.geometry,
        )
        checked = replace(counted, iterate=iterate, nit=nit, **decision._asdict())

        if self.newton_solver is NewtonSolverKind.CG_DEFERRING_DENSE:
            # If linear CG failed, the verdict is left to a second check with a dense Hessian. Only
            # the eager driver chooses this Newton solver, and it handles that request itself.
            deferred = replace(counted, request=as_int32(Request.DENSE_CHECK))
            checked = tree_where(outcome.system_solved, checked, deferred)
        return tree_where(is_requested, checked, state)
