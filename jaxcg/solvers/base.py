"""What every solver has: a state, `init` and `step`, and the optimality check.

A step is one trial: one evaluation of the value and the gradient. Work that is rare and costly is
not part of the step. The step sets `request` instead, and the driver calls `handle_request`.
The main request is the optimality check, which solves the Newton system at an iterate that seems
to have converged, and either confirms a minimum or looks for a lower point. A quick
test may come first, and needs no check if x is plainly a minimum.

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
from jaxcg.convergence.check import CheckInputs, CheckResult, check_optimality
from jaxcg.convergence.monitor import ConvergenceMonitor, Decision
from jaxcg.convergence.newton_system import NewtonSolverKind
from jaxcg.convergence.quick_test import min_quick_test_evals, run_quick_test
from jaxcg.convergence.status import Reason, Request, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, Progress, TrialInfo
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.jax_compat import pytree, static
from jaxcg.linalg.qr import JacobianFactor
from jaxcg.objectives.chart import make_chart, to_manifold_point
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import SMALL_PROBLEM_SIZE, Space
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

    def step_operations(self) -> int:
        """Returns a rough count of the elementwise operations that a step adds to the objective.

        A small solve updates a matrix, and a larger one goes over its vectors many times.
        """
        size = self.space.layout.size
        return 10 * size**2 if size <= SMALL_PROBLEM_SIZE else 100 * size

    def user_preconditioner(self) -> Callable[[Vector, Vector], Vector] | None:
        """Returns the user's function `preconditioner(g, x)`, if the solver has one.

        Implicit differentiation uses it, since it needs no state of the solve.
        """
        return None

    @property
    def possible_requests(self) -> tuple[Request, ...]:
        """The requests that a step can make, in the order in which to handle them."""
        if self._has_quick_test:
            return Request.QUICK_TEST, Request.CHECK
        return (Request.CHECK,) if self.monitor.check_policy.may_run else ()

    def handle_request(self, objective: Any, state: State, request: Request) -> State:
        """Does the work that `request` names, if the solve is waiting for it."""
        if request is Request.QUICK_TEST:
            return self._run_quick_test(objective, state)
        assert request is Request.CHECK
        return self._run_check(objective, state)

    @property
    def _has_quick_test(self) -> bool:
        """Whether the quick test comes before the check.

        It does in an eager solve, which then seldom compiles the check. On a manifold, flat
        directions are common, and the check would only repeat the test's linear CG.
        """
        may_verify = self.monitor.check_policy.verifies_success is not None
        is_flat = not isinstance(self.geometry, ProductManifold)
        return may_verify and self.monitor.is_eager and is_flat

    def _jacobian_factor(self, state: State) -> JacobianFactor | None:
        """Returns the QR factor of a least-squares fit's Jacobian, if the solver keeps one."""
        return None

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
        if self._has_quick_test:
            decision = decision._replace(request=self._try_quick_test_first(decision, trial.nfev))
        return replace(
            state,
            progress=decision.progress,
            status=where(trial.is_active, decision.status, state.status),
            request=where(trial.is_active, decision.request, state.request),
            reason=where(trial.is_active, decision.reason, state.reason),
            phase=where(trial.is_active, decision.phase, state.phase),
        )

    def _try_quick_test_first(self, decision: Decision, nfev: Array) -> Array:
        """Returns the decision's request, with the quick test in place of a check for success."""
        # Once a check has found neither a minimum nor a decrease, x is not a plain case.
        is_in_doubt = decision.progress.check_threshold < self.space.max_float
        tests_first = (
            (decision.request == Request.CHECK.value)
            & self.monitor.check_policy.verifies_success
            & self._can_afford_quick_test(nfev)
            & ~is_in_doubt
        )
        return where(tests_first, Request.QUICK_TEST.value, decision.request)

    def _can_afford_quick_test(self, nfev: Array) -> Array:
        return nfev + min_quick_test_evals(self.space) <= self.monitor.maxfev

    def _run_quick_test(self, objective: ScalarObjective, state: State) -> State:
        """Runs the quick test, and then succeeds, moves on, or requests the optimality check."""
        is_requested = state.has_request(Request.QUICK_TEST)
        in_doubt = replace(state, request=as_int32(Request.CHECK))

        inputs = self._make_check_inputs(objective, state, is_requested)
        outcome = run_quick_test(inputs, self._jacobian_factor(state))
        if outcome is None:
            return tree_where(is_requested, in_doubt, state)

        # A request for another check means that the Newton step helped, so the test is repeated.
        tested = self._apply_check_result(state, outcome)
        repeats = tested.has_request(Request.CHECK)
        repeats_test = repeats & self._can_afford_quick_test(tested.nfev)
        tested = replace(
            tested, request=where(repeats_test, Request.QUICK_TEST.value, tested.request)
        )

        is_conclusive = outcome.is_minimum | outcome.value_decreased | repeats
        tested = tree_where(is_conclusive, tested, in_doubt.count_gradients(outcome.num_evals))
        return tree_where(is_requested, tested, state)

    def _run_check(self, objective: ScalarObjective, state: State) -> State:
        """Runs the optimality check, moves to any better point that it finds, and decides."""
        is_requested = state.has_request(Request.CHECK)
        outcome = check_optimality(self._make_check_inputs(objective, state, is_requested))
        checked = self._apply_check_result(state, outcome)

        # A check that was not requested makes no evaluation, and returns the same vectors. Taking
        # them from its result lets the check overwrite the old ones, which saves memory.
        same_iterate = state.iterate._replace(
            x=checked.iterate.x, gradient=checked.iterate.gradient
        )
        unchanged = replace(state, iterate=same_iterate)

        if self.newton_solver is NewtonSolverKind.CG_DEFERRING_DENSE:
            # If linear CG failed, the verdict is left to a second check with a dense Hessian. Only
            # the eager driver chooses this Newton solver, and it handles that request itself.
            counted = state.count_gradients(outcome.num_evals)
            deferred = replace(counted, request=as_int32(Request.DENSE_CHECK))
            checked = tree_where(outcome.system_solved, checked, deferred)
        return tree_where(is_requested, checked, unchanged)

    def _make_check_inputs(
        self, objective: ScalarObjective, state: State, is_requested: Array
    ) -> CheckInputs:
        """Returns the arguments of the check or the quick test at the iterate."""
        # Linear CG is allowed as many products as the solve has used evaluations, or
        # `_MIN_CG_ITERS` if that is more, but never more than is left for all the checks.
        evals_left_for_checks = _MAX_CHECK_EVALS + 5 * state.nit - state.nfev
        max_cg_iters = jnp.minimum(jnp.maximum(state.nfev, _MIN_CG_ITERS), evals_left_for_checks)

        # A fit tests its Jacobian for collinearity instead, in `fit_review.py`. On a manifold, the
        # error of the projection in the normal directions would pass for collinearity.
        has_jacobian = self._jacobian_factor(state) is not None
        is_on_manifold = isinstance(self.geometry, ProductManifold)

        compact_blocks: tuple[int, ...] = ()
        if isinstance(self.geometry, ProductManifold):
            compact_blocks = self.geometry.compact_blocks

        # The check knows no manifolds, so it works in local coordinates around the iterate.
        local = make_chart(objective, self.geometry, state.iterate)
        return CheckInputs(
            objective=local.objective,
            geometry=local.geometry,
            point=local.point,
            progress=state.progress,
            preconditioner=lambda v: self.precondition(state, v),
            max_evals=as_int32(where(is_requested, self.monitor.maxfev - state.nfev, 0)),
            max_cg_iters=max_cg_iters,
            newton_solver=self.newton_solver,
            tests_collinearity=not (has_jacobian or is_on_manifold),
            compact_blocks=compact_blocks,
        )

    def _apply_check_result(self, state: State, outcome: CheckResult) -> State:
        """Moves to any better point that the check or the quick test found, and decides."""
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
        return replace(counted, iterate=iterate, nit=nit, **decision._asdict())
