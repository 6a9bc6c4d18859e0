"""Eager solves that choose their preconditioner from what they observe.

The default method starts with full BFGS on a small problem, and otherwise with L-BFGS or plain CG.
If it proves slow, `solve_with_switch` chooses a factor of the Hessian or a full quasi-Newton
matrix, and solves on with that. The choice rests on counts of operations and not on the clock, so
it is repeatable on one platform. A traced solve cannot switch, as the state would change shape.

`Problem.operations` is the estimated cost of evaluating the objective once. Bandwidths are in band
order: the variables flattened, with the arrays that share a grid interleaved along it.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import vectors
from jaxcg.convergence.monitor import Limits
from jaxcg.convergence.status import Request, Status
from jaxcg.convergence.stopping_tests import REEVALUATE, SEARCH
from jaxcg.drivers import traced
from jaxcg.drivers.eager import Callback, EagerLoop, call_compiled, make_result, prepare_problem
from jaxcg.drivers.resume import INTERRUPTIONS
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
from jaxcg.solvers.config import make_nonlinear_cg, method_with_memory
from jaxcg.solvers.nonlinear_cg import CGSolverState, NonlinearCG
from jaxcg.vectors import Vector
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
_MAX_SECANT_RATIO = 3  # A lasting Hessian has s·Hs within this factor of s·y between two reviews.
_SMALL_FACTOR_SIZE = 400  # A dense factor of up to this size is cheap enough to try regardless.
_MIN_EVALS_LEFT = 100  # With fewer evaluations left, no switch can pay.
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
    if resume is not None and resume._switched_state is not None:
        stronger = _with_preconditioner(problem, "full")
        resume = replace(resume, state=resume._switched_state)
        run = call_compiled(traced.init_run, stronger, x0, resume)
        finish = functools.partial(_finish_after_switch, problem, "full")
        return finish(EagerLoop(stronger, callback, bar, finish).advance(run))

    run = call_compiled(traced.init_run, problem, x0, resume)

    # A result that has switched remembers its choice, as a string or a plain tuple. It does not
    # keep a factor of the Hessian, so a resumed solve builds that again.
    choice = None if resume is None else resume._learned
    if isinstance(choice, tuple):
        choice = HessianPlan(*choice)
    if choice is None:
        policy = SwitchPolicy(problem, None if resume is None else resume._review)

        def finish_before_switch(run: Run) -> Result:
            return replace(make_result(problem, run), _review=policy.measurements)

        loop = EagerLoop(problem, callback, bar, finish_before_switch)
        run, choice = _solve_until_slow(loop, policy, run)
        if choice is None:
            return finish_before_switch(run)

    stronger = _with_preconditioner(problem, choice)
    run = call_compiled(_restart, stronger, run)
    finish = functools.partial(_finish_after_switch, problem, choice)
    return finish(EagerLoop(stronger, callback, bar, finish).advance(run))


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
    """What the policy remembers of a solve from one review to the next.

    Attributes:
        nit: The iteration count.
        gradient_norm: The norm of the gradient.
        first_gradient_norm: The gradient norm at the first review of the solve.
        x: The iterate, in NumPy arrays. It is kept only if `_measure_secant_ratio` may need it.
        gradient: The gradient, likewise.
    """

    nit: int
    gradient_norm: float
    first_gradient_norm: float
    x: Any
    gradient: Any


class SwitchPolicy:
    """Reviews the progress of one solve, and decides whether another preconditioner would pay."""

    def __init__(self, problem: Problem, measurements: Any = None) -> None:
        """Starts a policy, with the `measurements` of an earlier one if the solve is resumed."""
        self._problem = problem
        self.is_resumed = measurements is not None
        last_review, block_size = measurements or (None, None)
        self._last_review = None if last_review is None else _Review(*last_review)
        self._block_size: int | None = block_size  # `None` until measured, and 0 for no band.

    @property
    def measurements(self) -> tuple[Any, ...]:
        """What the policy knows, without jaxcg's classes, so that any release can unpickle it."""
        last_review = None if self._last_review is None else tuple(self._last_review)
        return last_review, self._block_size

    def review(self, state: CGSolverState) -> tuple[Choice | None, int]:
        """Returns what to switch to, if anything, and the evaluations that deciding took."""
        nit = int(state.nit)
        size = self._problem.solver.space.layout.real_size

        previous = self._last_review
        self._last_review = self._record(state, previous)
        if previous is None:
            return None, 0  # The first review has no rate of convergence to go by.
        iterations_left = self._forecast_iterations(state, previous)

        # However long it has been, a solve in its last third is left to finish. That is empirical.
        is_long = nit >= _MIN_NIT_IF_LONG and iterations_left > max(_LONG_SOLVE - nit, nit / 2)

        # The objective with its gradient costs about three times the objective alone.
        iteration_cost = 3 * self._problem.operations + _SOLVER_OPERATIONS * size
        if not is_long and iterations_left * iteration_cost < _COMPILE_OPERATIONS:
            return None, 0

        # Deciding takes a few evaluations, which must not exceed `maxfev`.
        if int(self._problem.solver.monitor.maxfev) - int(state.nfev) < _MIN_EVALS_LEFT:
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
        if not isinstance(choice, HessianPlan) or size <= _SMALL_FACTOR_SIZE:
            return choice, num_evals

        # A large factor must serve for hundreds of iterations, but L-BFGS's pairs cover only a few.
        # In a curved valley, as in a neural network's loss, the Hessian does not last that long.
        ratio, num_hvp_evals = _measure_secant_ratio(self._problem, state.iterate, previous)
        does_hessian_last = 1 / _MAX_SECANT_RATIO <= ratio <= _MAX_SECANT_RATIO
        return (choice if does_hessian_last else None), num_evals + num_hvp_evals

    def _record(self, state: CGSolverState, previous: _Review | None) -> _Review:
        """Returns what the next review needs to know of this state."""
        iterate = state.iterate
        gradient_norm = float(iterate.gradient_norm)

        # Only L-BFGS switches to a large factor, and two more vectors are little beside its pairs.
        # They must be copies, since the next steps overwrite the state.
        is_large = self._problem.solver.space.layout.real_size > _SMALL_FACTOR_SIZE
        keeps_point = is_large and _get_pairs(state) is not None
        return _Review(
            nit=int(state.nit),
            gradient_norm=gradient_norm,
            first_gradient_norm=gradient_norm if previous is None else previous.first_gradient_norm,
            x=list(map(np.array, iterate.x)) if keeps_point else None,
            gradient=list(map(np.array, iterate.gradient)) if keeps_point else None,
        )

    def _choose_without_band(
        self, state: CGSolverState, iterations_left: float, is_long: bool
    ) -> Choice | None:
        """Chooses among a dense factor, a low-rank one, a full BFGS matrix, and no change."""
        space = self._problem.solver.space
        size = space.layout.real_size
        operations = self._problem.operations
        plan = plan_without_band(space)

        # Unlike a band, these factors take many products to rebuild, so they want a Hessian that
        # stays about the same. That is measured from L-BFGS's pairs. Plain CG and full BFGS store
        # none, so under them the Hessian never counts as steady.
        is_hessian_steady = _measure_asymmetry(state) < _MAX_ASYMMETRY

        if not plan.dense:
            # Applying a low-rank factor must cost less than the objective.
            return plan if is_hessian_steady and operations >= plan.rank * size else None

        is_matrix_cheap = operations >= _COSTLY_OBJECTIVE * size**2
        has_full_matrix_already = size <= SMALL_PROBLEM_SIZE
        if not is_hessian_steady and is_matrix_cheap and not has_full_matrix_already:
            return "full"

        # A dense Hessian takes n products. They are batched, so each counts as half an iteration.
        # A long solve has so much to gain that it considers the factor whatever the pairs show.
        repays_products = iterations_left > size / 2
        return plan if (is_hessian_steady or is_long) and repays_products else None

    def _forecast_iterations(self, state: CGSolverState, previous: _Review) -> float:
        """Estimates the iterations left, from the linear rate of convergence since the last review.

        A gradient norm that has not shrunk gives all that the budgets allow.
        """
        solver = self._problem.solver
        nit = int(state.nit)
        gradient_norm = float(state.iterate.gradient_norm)
        if gradient_norm == 0:
            return 0

        tol = float(solver.monitor.tol)
        target = tol if tol > 0 else self._estimate_final_gradient_norm(state, previous)
        reduction_so_far = max(previous.gradient_norm / gradient_norm, 1 + 1e-9)
        rate = math.log(reduction_so_far) / (nit - previous.nit)
        forecast = math.log(max(gradient_norm / target, 1)) / rate

        iterations_allowed = int(solver.monitor.maxiter) - nit
        evaluations_allowed = int(solver.monitor.maxfev) - int(state.nfev)
        return min(forecast, iterations_allowed, evaluations_allowed)

    def _estimate_final_gradient_norm(self, state: CGSolverState, previous: _Review) -> float:
        """Returns the gradient norm at which a solve without a `tol` can be expected to end.

        That is the rounding error of the largest norm. But one trial far up an exponential, as in a
        Poisson regression, can make that error exceed every later gradient. So a solve is also
        expected to gain half of the digits after its first review.
        """
        eps = self._problem.solver.space.eps
        from_peak = eps * float(state.progress.peak_gradient_norm)
        from_first_review = math.sqrt(eps) * previous.first_gradient_norm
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
    )
    return run._replace(state=restarted)


def _finish_after_switch(problem: Problem, choice: Choice, run: Run) -> Result:
    """Returns the result of a solve that began as `problem`, and has switched to `choice`."""
    result = call_compiled(_make_result_of_first_method, problem, run)
    if isinstance(choice, HessianPlan):
        return replace(result, _learned=tuple(choice))

    # Unlike a factor, the full matrix took many iterations to learn and cannot be built again.
    switched_state = None
    if int(result.status) in INTERRUPTIONS:
        stronger = _with_preconditioner(problem, choice)
        switched_state = call_compiled(traced.make_result, stronger, run).state
    return replace(result, _learned=choice, _switched_state=switched_state)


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
    old = next(filter(is_hessian, jax.tree.leaves(solver, is_leaf=is_hessian)), None)
    if old is None:
        return problem, 0  # It is the default's `Equilibration`, in a solve that cannot switch.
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


def _measure_secant_ratio(problem: Problem, point: Point, previous: _Review) -> tuple[float, int]:
    """Compares the Hessian H at a point with the mean curvature since the previous review.

    Returns:
        s·Hs / s·y, where s and y are the changes of x and of the gradient, and the number of
        evaluations that this took. The ratio is 1 on a quadratic. It is NaN if the previous x is
        unknown or of another type, as it may be if the solve was resumed with other options.
    """

    def describe(x: Any) -> list[Any]:
        return [(block.shape, block.dtype) for block in x or ()]

    if describe(previous.x) != describe(point.x):
        return math.nan, 0
    compute = cached_jit(_compute_secant_ratio, problem)
    ratio, num_evals = compute(problem, point, previous.x, previous.gradient)
    return float(ratio), int(num_evals)


def _compute_secant_ratio(
    problem: Problem, point: Point, previous_x: Vector, previous_gradient: Vector
) -> tuple[Array, int]:
    space = problem.solver.space
    operator = make_hessian_operator(problem.objective, problem.solver.geometry, point)
    s = vectors.displacement(previous_x, point.x)
    y = vectors.subtract(point.gradient, previous_gradient)
    return space.dot(s, operator.hvp(s)) / space.dot(s, y), operator.evals_per_hvp


def _get_pairs(state: CGSolverState) -> LBFGSState | None:
    pairs = getattr(state.precond_state, "matrix", None)
    return pairs if isinstance(pairs, LBFGSState) else None


def _measure_asymmetry(state: CGSolverState) -> float:
    """Returns the root mean square of sᵢ·yⱼ - sⱼ·yᵢ over all the rows of L-BFGS's memory.

    It is zero on a quadratic, where y = H s with one symmetric H. The pairs are stored as real
    arrays with s·y = 1, so it has no units. For any other preconditioner it is infinite.
    """
    pairs = _get_pairs(state)
    if pairs is None:
        return math.inf

    # Each is a list with an array for each part of x, and each array has a row for each pair.
    steps, gradient_changes = jax.device_get((pairs.steps, pairs.gradient_changes))
    overlaps = sum(
        s.reshape(len(s), -1) @ y.reshape(len(y), -1).T
        for s, y in zip(steps, gradient_changes, strict=True)
    )
    return float(np.sqrt(np.mean(np.square(overlaps - np.transpose(overlaps)))))
