"""Eager solves that choose their preconditioner from what they observe.

The default method starts with full BFGS on a small problem, and otherwise with L-BFGS or plain CG.
If it proves slow, `solve_with_switch` chooses a factor of the Hessian or a full quasi-Newton
matrix, and solves on with that. A dense factor of a Hessian that is still changing may not help, so
it is on trial at first. The choice rests on counts of operations and not on the clock, so it is
repeatable on one platform. A traced solve cannot switch, as the state would change shape.

`Problem.operations` is the estimated cost of evaluating the objective once. Bandwidths are in band
order: the variables flattened, with the arrays that share a grid interleaved along it.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.convergence.monitor import Limits
from jaxcg.convergence.status import Request, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, SEARCH
from jaxcg.drivers import traced
from jaxcg.drivers.eager import Callback, EagerLoop, call_compiled, make_result, prepare_problem
from jaxcg.drivers.traced import Problem, Run
from jaxcg.extras import ProgressBar
from jaxcg.geometry.base import Point
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.sharding import is_sharded
from jaxcg.linalg.banded import (
    NUM_SAMPLED_COLUMNS,
    estimate_band_structure,
    from_band_order,
    sampled_column_index,
    to_band_order,
)
from jaxcg.linesearch.interpolation import init_interpolation
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.preconditioners.hessian import (
    MIN_BLOCK_SIZE,
    HessianPlan,
    HessianPreconditioner,
    band_rtol,
    largest_block_size,
    plan_from_shapes,
    plan_without_band,
)
from jaxcg.preconditioners.lbfgs import LBFGSState
from jaxcg.result import Result
from jaxcg.solvers.base import SolverState
from jaxcg.solvers.config import make_nonlinear_cg, method_with_memory
from jaxcg.solvers.nonlinear_cg import CGSolverState, NonlinearCG
from jaxcg.vectors import stacks
from jaxcg.vectors.layout import SMALL_PROBLEM_SIZE
from jaxcg.vectors.scalars import where

Choice = HessianPlan | str
"""The new preconditioner: a plan for a factor of the Hessian, or `"full"` for a BFGS matrix."""

# These were tuned on two CPU cores, with `python -m benchmarks.stiff`, `race` and `cutest`.
_FIRST_REVIEW = 50  # The iteration of the first review, which only sets a baseline for the rate.
_LONG_SOLVE = 2400  # A solve is long if it is forecast to take this many iterations in all,
_MIN_NIT_IF_LONG = 400  # and has taken this many. It may then switch even if iterations are cheap.
_COMPILE_OPERATIONS = 8e9  # Compiling a second solver takes as long as this many operations.
_SOLVER_OPERATIONS = 100  # The solver's own operations in one iteration, for each variable.
_COSTLY_OBJECTIVE = 0.5  # An objective of this many times n² operations justifies a full matrix.
_MAX_ASYMMETRY = 0.1  # With more asymmetry in the L-BFGS pairs, the Hessian is changing too fast.
_MIN_EXPLAINED_CURVATURE = 0.8  # If s·Hs is a smaller part of s·y, the objective has kinks.
_NUM_SAMPLED_STEPS = 4  # That ratio is measured along this many of the latest steps.
_TRIAL_ITERATIONS = 100  # A factor on trial has this many iterations to show that it helps,
_MIN_TRIAL_SPEED_UP = 2  # by lowering the value this many times as fast as the first method did,
_MIN_TRIAL_GRADIENT_REDUCTION = 10  # or by dividing the gradient norm by this.
_PAIRS_AFTER_SWITCH = 8  # L-BFGS corrects a factor of the Hessian with this many pairs.

# On an accelerator, time goes by kernel launches. This cost model was never timed on one.
# Substituting one block of a banded factor takes about a tenth of an L-BFGS iteration's launches.
_BLOCK_COST_IN_ITERATIONS = 0.1
# With that factor, `benchmarks.stiff` converges in about this many iterations, rebuilds included.
_BANDED_ITERATIONS = 100


def solve_with_switch(
    problem: Problem,
    x0: Any,
    resume: Result | None,
    callback: Callback | None,
    bar: ProgressBar | None,
) -> Result:
    """Solves with the problem's method, chooses a stronger one if that is slow, and solves on."""
    problem = prepare_problem(problem)
    run = call_compiled(traced.init_run, problem, x0, resume)

    # A result that has switched remembers its choice, as a string or a plain tuple. It does not
    # keep the factor or the matrix, so a resumed solve builds that again.
    choice = None if resume is None else resume._learned
    if isinstance(choice, tuple):
        choice = HessianPlan(*choice)
    policy = SwitchPolicy(problem, None if resume is None else resume._review)

    def finish_with_first_method(run: Run) -> Result:
        return replace(make_result(problem, run), _review=policy.measurements)

    def finish_after_switch(run: Run) -> Result:
        result = call_compiled(_make_result_of_first_method, problem, run)
        learned = tuple(choice) if isinstance(choice, HessianPlan) else choice
        return replace(result, _learned=learned, _review=policy.measurements)

    first_loop = EagerLoop(problem, callback, bar, finish_with_first_method)
    if choice is None:
        run, choice = _solve_until_slow(first_loop, policy, run)
    if choice is None:
        return finish_with_first_method(run)

    stronger = _with_preconditioner(problem, choice)
    stronger_loop = EagerLoop(stronger, callback, bar, finish_after_switch)
    run = call_compiled(_restart, stronger, run)

    if policy.trial_end is not None:
        run = stronger_loop.advance(run, max_nit=policy.trial_end)
        if int(run.state.status) == Status.RUNNING and not policy.judge_trial(run.state):
            run = call_compiled(_restart, problem, run)
            return finish_with_first_method(first_loop.advance(run))
    return finish_after_switch(stronger_loop.advance(run))


def solve_with_hessian(
    problem: Problem,
    x0: Any,
    resume: Result | None,
    callback: Callback | None,
    bar: ProgressBar | None,
) -> Result:
    """Solves with `preconditioner="hessian"`, after measuring the bandwidth of the Hessian.

    A traced solve can only guess the bandwidth from the shapes of the variables.
    """
    problem = prepare_problem(problem)
    run = call_compiled(traced.init_run, problem, x0, resume)

    widened, num_evals = _make_room_for_band(problem, run)
    was_band_measured = num_evals > 0
    if was_band_measured:
        # The state must have the shapes of the new plan.
        run = _count_evals(call_compiled(traced.init_run, widened, x0, resume), num_evals)

    run = EagerLoop(widened, callback, bar).advance(run)
    # A result does not save the factor, so its shapes are the same for either plan.
    return call_compiled(traced.make_result, problem, run)


def _solve_until_slow(
    loop: EagerLoop, policy: "SwitchPolicy", run: Run
) -> tuple[Run, Choice | None]:
    """Advances the solve until it stops, or until a review chooses another preconditioner."""
    next_review = _FIRST_REVIEW
    # A result is made before the review of its own iteration, so that review may still be due.
    first_due = int(run.state.nit) + (0 if policy.is_resumed else 1)

    while int(run.state.status) == Status.RUNNING:
        while next_review < first_due:
            next_review *= 2
        first_due = next_review + 1
        run = loop.advance(run, max_nit=next_review)

        # A solve that has asked for the test of a minimum may be about to end, so skips a review.
        awaits_check = int(run.state.request) != Request.NONE
        if int(run.state.status) != Status.RUNNING or awaits_check:
            continue

        assert isinstance(run.state, CGSolverState)
        choice, num_evals = policy.review(run.state)
        run = _count_evals(run, num_evals)
        if choice is not None:
            return run, choice
    return run, None


class _Review(NamedTuple):
    """The iteration count, the value and the gradient norm at a review."""

    nit: int
    value: float
    gradient_norm: float

    @classmethod
    def from_state(cls, state: SolverState) -> "_Review":
        iterate = state.iterate
        return cls(
            nit=int(state.nit),
            value=float(iterate.value),
            gradient_norm=float(iterate.gradient_norm),
        )

    def decrease_per_iteration(self, earlier: "_Review") -> float:
        return (earlier.value - self.value) / (self.nit - earlier.nit)


class SwitchPolicy:
    """Reviews the progress of one solve, and decides whether another preconditioner would pay.

    Attributes:
        is_resumed: Whether the policy goes on from the measurements of an earlier call.
        trial_end: While the choice is on trial, the iteration at which `judge_trial` is due.
    """

    def __init__(self, problem: Problem, measurements: dict[str, Any] | None = None) -> None:
        """Starts a policy, with the `measurements` of an earlier one if the solve is resumed."""
        known = measurements or {}
        self._problem = problem
        self.is_resumed = measurements is not None
        self.trial_end: int | None = known.get("trial_end")
        self._has_trial_failed: bool = known.get("has_trial_failed", False)
        self._reviews = [_Review(*review) for review in known.get("reviews", ())]
        # This is `None` until it is measured, and 0 if there is no band.
        self._block_size: int | None = known.get("block_size")

    @property
    def measurements(self) -> dict[str, Any]:
        """What the policy knows, in built-in types, which any release can unpickle."""
        return {
            "trial_end": self.trial_end,
            "has_trial_failed": self._has_trial_failed,
            "reviews": [tuple(review) for review in self._reviews],
            "block_size": self._block_size,
        }

    def review(self, state: CGSolverState) -> tuple[Choice | None, int]:
        """Returns what to switch to, if anything, and the evaluations that deciding took."""
        if self._has_trial_failed:
            return None, 0

        nit = int(state.nit)
        size = self._problem.solver.space.layout.real_size

        previous = self._reviews[-1] if self._reviews else None
        self._reviews.append(_Review.from_state(state))
        iterations_left = self._forecast_iterations(state, previous, self._reviews[-1])

        # However long it has been, a solve in its last third is left to finish. That is empirical.
        is_long = nit >= _MIN_NIT_IF_LONG and iterations_left > max(_LONG_SOLVE - nit, nit / 2)

        # The objective with its gradient costs about three times the objective alone.
        iteration_cost = 3 * self._problem.operations + _SOLVER_OPERATIONS * size
        if not is_long and iterations_left * iteration_cost < _COMPILE_OPERATIONS:
            return None, 0

        # No switch could pay with so few evaluations left, and deciding might exceed `maxfev`.
        if int(self._problem.solver.monitor.maxfev) - int(state.nfev) < _TRIAL_ITERATIONS:
            return None, 0

        num_evals = 0
        if self._block_size is None:
            self._block_size, num_evals = _measure_block_size(self._problem, state.iterate)

        if self._block_size:
            platform = next(iter(state.nit.devices())).platform
            pays = is_band_faster(platform, size, self._block_size, iterations_left)
            banded = HessianPlan(block_size=self._block_size) if pays else None
            return banded, num_evals

        choice = self._choose_without_band(state, iterations_left, is_long)
        if not isinstance(choice, HessianPlan):
            return choice, num_evals

        # The Hessian of a ReLU network, for example, misses the curvature that lies in the kinks.
        explained_curvature, num_hvp_evals = _measure_explained_curvature(self._problem, state)
        num_evals += num_hvp_evals
        if explained_curvature < _MIN_EXPLAINED_CURVATURE:
            return None, num_evals

        # A small factor costs no more to apply than the full matrix that it replaces.
        if size > SMALL_PROBLEM_SIZE and not _is_hessian_steady(state):
            self.trial_end = nit + _TRIAL_ITERATIONS
        return choice, num_evals

    def judge_trial(self, state: SolverState) -> bool:
        """Ends the trial, and returns whether the solve has gone clearly faster during it."""
        before_switch, at_switch = self._reviews[-2:]
        current = _Review.from_state(state)

        old_speed = at_switch.decrease_per_iteration(before_switch)
        new_speed = current.decrease_per_iteration(at_switch)
        target_norm = at_switch.gradient_norm / _MIN_TRIAL_GRADIENT_REDUCTION
        is_faster = new_speed >= _MIN_TRIAL_SPEED_UP * old_speed
        may_be_ending = int(state.request) not in (Request.NONE, Request.REFACTOR)
        has_helped = is_faster or current.gradient_norm <= target_norm or may_be_ending

        self.trial_end = None
        self._has_trial_failed = not has_helped
        return has_helped

    def _choose_without_band(
        self, state: CGSolverState, iterations_left: float, is_long: bool
    ) -> Choice | None:
        """Chooses among a dense factor, a low-rank one, a full BFGS matrix, and no change."""
        space = self._problem.solver.space
        size = space.layout.real_size
        operations = self._problem.operations
        plan = plan_without_band(space)

        # Unlike a band, these factors take many products to rebuild, so they want a Hessian that
        # stays about the same.
        is_hessian_steady = _is_hessian_steady(state)

        if not plan.dense:
            # Applying a low-rank factor must cost less than the objective.
            return plan if is_hessian_steady and operations >= plan.rank * size else None

        is_matrix_cheap = operations >= _COSTLY_OBJECTIVE * size**2
        has_full_matrix_already = size <= SMALL_PROBLEM_SIZE
        if not is_hessian_steady and is_matrix_cheap and not has_full_matrix_already:
            return "full"

        # A dense Hessian takes n products. They are batched, so each counts as half an iteration.
        factor_cost = size / 2
        # A long solve has so much to gain that it tries the factor even on a changing Hessian. It
        # waits until it has spent that cost itself, so that a vain try at most doubles its work.
        may_try = is_long and int(state.nfev) >= factor_cost
        return plan if (is_hessian_steady or may_try) and iterations_left > factor_cost else None

    def _forecast_iterations(
        self, state: CGSolverState, previous: _Review | None, current: _Review
    ) -> float:
        """Estimates the iterations left, from the linear rate of convergence between two reviews.

        A gradient norm that has not shrunk gives all that the budgets allow. The first review of a
        solve has no rate, and gives zero, so it never switches.
        """
        solver = self._problem.solver
        if previous is None or current.gradient_norm == 0:
            return 0

        tol = float(solver.monitor.tol)
        target = tol if tol > 0 else self._estimate_final_gradient_norm(state)
        reduction_so_far = max(previous.gradient_norm / current.gradient_norm, 1 + 1e-9)
        rate = math.log(reduction_so_far) / (current.nit - previous.nit)
        forecast = math.log(max(current.gradient_norm / target, 1)) / rate

        iterations_allowed = int(solver.monitor.maxiter) - current.nit
        evaluations_allowed = int(solver.monitor.maxfev) - int(state.nfev)
        return min(forecast, iterations_allowed, evaluations_allowed)

    def _estimate_final_gradient_norm(self, state: CGSolverState) -> float:
        """Returns the gradient norm at which a solve without a `tol` can be expected to end.

        That is the rounding error of the largest norm. But one trial far up an exponential, as in a
        Poisson regression, can make that error exceed every later gradient. So a solve is also
        expected to gain half of the digits after its first review.
        """
        eps = self._problem.solver.space.eps
        from_peak = eps * float(state.progress.peak_gradient_norm)
        from_first_review = math.sqrt(eps) * self._reviews[0].gradient_norm
        return min(from_peak, from_first_review or from_peak)


def is_band_faster(platform: str, size: int, block_size: int, iterations_left: float) -> bool:
    """Returns whether a banded factor would end a slow solve sooner than its present method.

    Applying the factor takes a forward and a backward substitution, one block after another. A
    CPU does a block in about the time of its arithmetic. An accelerator pays a fixed latency for
    each, so that one banded iteration can cost as much as hundreds of plain ones.
    """
    if platform == "cpu":
        return True
    num_substitutions = 2 * math.ceil(size / block_size)
    cost_in_iterations = 1 + _BLOCK_COST_IN_ITERATIONS * num_substitutions
    return _BANDED_ITERATIONS * cost_in_iterations < iterations_left


def _with_preconditioner(problem: Problem, choice: Choice) -> Problem:
    """Returns the problem with the chosen preconditioner, and the same limits."""
    old = problem.solver
    unused_limits = Limits()  # The old monitor, which holds the limits, is put back below.
    if isinstance(choice, HessianPlan):
        method = method_with_memory(_PAIRS_AFTER_SWITCH)
        new = make_nonlinear_cg(method, old.geometry, unused_limits, choice)
    else:
        full_bfgs = method_with_memory(memory=choice)
        new = make_nonlinear_cg(full_bfgs, old.geometry, unused_limits)
    return replace(
        problem, solver=replace(new, monitor=old.monitor, newton_solver=old.newton_solver)
    )


def _restart(problem: Problem, run: Run) -> Run:
    """Initialises this problem's preconditioner in a solve, and restarts the direction."""
    solver = problem.solver
    state = run.state
    assert isinstance(solver, NonlinearCG)
    assert isinstance(state, CGSolverState)

    restarted = replace(
        state,
        precond_state=solver.preconditioner.init(state.iterate.gradient),
        interpolation=init_interpolation() if solver.interpolates else None,
        # `gg` is g·Pg at the last direction. Zero makes the next direction a restart, with β = 0.
        direction=state.direction._replace(gg=0 * state.direction.gg),
        # The line search in progress is dropped: a re-evaluation of x always starts a new one.
        phase=where(state.phase == SEARCH, REEVALUATE, state.phase),
        # The new preconditioner asks for its own factor, if it needs one.
        request=where(state.request == Request.REFACTOR.value, Request.NONE.value, state.request),
    )
    return run._replace(state=restarted)


def _make_result_of_first_method(problem: Problem, run: Run) -> Result:
    """Returns a result whose saved state has the shapes of the method before the switch.

    A checkpoint is restored into the result of a new solve, which has not switched, and their
    shapes must match.
    """
    return traced.make_result(problem, _restart(problem, run))


def _count_evals(run: Run, num_evals: int) -> Run:
    if num_evals == 0:
        return run
    return run._replace(state=run.state.count_gradients(np.int32(num_evals)))


def _make_room_for_band(problem: Problem, run: Run) -> tuple[Problem, int]:
    """Widens the preconditioner's plan to the band that the Hessian has at the start.

    Returns:
        The problem, and the number of evaluations that this took.
    """
    solver = problem.solver

    def is_hessian(node: Any) -> bool:
        return isinstance(node, HessianPreconditioner)

    # The preconditioner may be nested inside L-BFGS.
    (old,) = filter(is_hessian, jax.tree.leaves(solver, is_leaf=is_hessian))
    can_afford_factor = int(solver.monitor.maxfev) - int(run.state.nfev) > old.plan.max_hvps

    # Where a dense factor fits, it serves for any band that is too wide. Sharded variables are
    # not sampled, since that flattens them into one array.
    if old.plan.dense or is_sharded(run.state.iterate.x) or not can_afford_factor:
        return problem, 0

    block_size, num_evals = _measure_block_size(problem, run.state.iterate)
    new = replace(old, plan=old.plan._replace(block_size=max(block_size, old.plan.block_size)))
    solver = jax.tree.map(
        lambda node: new if is_hessian(node) else node, solver, is_leaf=is_hessian
    )
    return replace(problem, solver=solver), num_evals


def _measure_block_size(problem: Problem, point: Point) -> tuple[int, int]:
    """Finds the size of the blocks that would hold the Hessian as a block tridiagonal matrix.

    Returns:
        That size, or zero if the Hessian has no band that fits in memory, and the number of
        evaluations that this took.
    """
    space = problem.solver.space
    is_too_small_for_band = plan_from_shapes(space).block_size == 0
    if is_too_small_for_band:
        return 0, 0

    half_bandwidth, num_evals = np.array(
        cached_jit(_sample_bandwidth, problem)(problem, point)
    ).tolist()
    max_block_size = largest_block_size(space)
    if half_bandwidth > max_block_size:
        return 0, num_evals

    # A few sampled columns may miss an entry or two at the edge of the band.
    return min(max(half_bandwidth + 2, MIN_BLOCK_SIZE), max_block_size), num_evals


def _sample_bandwidth(problem: Problem, point: Point) -> tuple[Array, int]:
    """Returns the half-bandwidth of a few columns of the Hessian, and the evaluations they took."""
    space = problem.solver.space
    operator = make_hessian_operator(problem.objective, problem.solver.geometry, point)
    num_evals = NUM_SAMPLED_COLUMNS * operator.evals_per_hvp
    if operator.exact_hvp is None:
        # A finite difference needs the gradient at x, which `point` lacks if it is the start.
        operator = operator._replace(point=point._replace(gradient=operator.gradient(point.x)))
        num_evals += 1

    size = space.layout.real_size
    # The columns are those of D H D, which has the band of H. D = diag(`scale`) is the identity for
    # exact products. For finite differences it sizes each step to its variable, for accuracy.
    scale = to_band_order(space.layout, operator.scales, space.dtype)
    like_x = operator.sizes  # Any vector would do that has the shapes and dtypes of a direction.

    def compute_column(sample_number: Array) -> Array:
        is_sampled = jnp.arange(size, dtype=jnp.int32) == sampled_column_index(size, sample_number)
        probe = from_band_order(space.layout, where(is_sampled, scale, 0), like_x)
        return scale * to_band_order(space.layout, operator.hvp(probe), space.dtype)

    columns = jax.lax.map(compute_column, jnp.arange(NUM_SAMPLED_COLUMNS, dtype=jnp.int32))
    half_bandwidth, _ = estimate_band_structure(columns, band_rtol(space))
    return half_bandwidth, num_evals


def _measure_explained_curvature(problem: Problem, state: CGSolverState) -> tuple[float, int]:
    """Compares the Hessian at x with the curvature that the latest L-BFGS steps s have met.

    Returns:
        The median of s·Hs / s·y, and the number of evaluations that this took. The ratio is near 1
        for a smooth objective and short steps. Without pairs, it is taken to be 1.
    """
    pairs = getattr(state.precond_state, "matrix", None)
    if not isinstance(pairs, LBFGSState):
        return 1, 0

    curvatures, num_evals = cached_jit(_sample_curvatures, problem)(problem, state.iterate, pairs)
    # The pairs have s·y = 1, where y is a change of the gradient divided by `grad_scale`.
    return float(np.median(curvatures)) / float(state.direction.grad_scale), int(num_evals)


def _sample_curvatures(problem: Problem, point: Point, pairs: LBFGSState) -> tuple[Array, int]:
    """Returns s·Hs for the latest steps s, and the number of evaluations that they took."""
    operator = make_hessian_operator(problem.objective, problem.solver.geometry, point)

    def compute_curvature(age: Array) -> Array:
        step = stacks.get_row(pairs.steps, (pairs.newest - age) % len(pairs.inverse_triangle))
        return problem.solver.space.dot(step, operator.hvp(step))

    curvatures = jax.lax.map(compute_curvature, jnp.arange(_NUM_SAMPLED_STEPS, dtype=jnp.int32))
    return curvatures, _NUM_SAMPLED_STEPS * operator.evals_per_hvp


def _is_hessian_steady(state: CGSolverState) -> bool:
    """Returns whether L-BFGS's pairs fit one Hessian. Plain CG and full BFGS cannot show that."""
    return _measure_asymmetry(state) < _MAX_ASYMMETRY


def _measure_asymmetry(state: CGSolverState) -> float:
    """Returns the root mean square of sᵢ·yⱼ - sⱼ·yᵢ over all the rows of L-BFGS's memory.

    It is zero on a quadratic, where y = H s with one symmetric H. The pairs are stored as real
    arrays with s·y = 1, so it has no units. For any other preconditioner it is infinite.
    """
    pairs = getattr(state.precond_state, "matrix", None)
    if not isinstance(pairs, LBFGSState):
        return math.inf

    # Each is a list with an array for each part of x, and each array has a row for each pair.
    steps, gradient_changes = jax.device_get((pairs.steps, pairs.gradient_changes))
    overlaps = sum(
        s.reshape(len(s), -1) @ y.reshape(len(y), -1).T
        for s, y in zip(steps, gradient_changes, strict=True)
    )
    return float(np.sqrt(np.mean(np.square(overlaps - np.transpose(overlaps)))))
