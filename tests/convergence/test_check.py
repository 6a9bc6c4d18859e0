"""Tests each part of the optimality check on functions whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.convergence.active_set import find_inactive, solve_with_bounds
from jaxcg.convergence.check import CheckInputs, check_optimality
from jaxcg.convergence.monitor import ConvergenceMonitor, Limits
from jaxcg.convergence.newton_solvers import choose_newton_solver, solve_newton_system
from jaxcg.convergence.newton_system import NewtonSolverKind, NewtonSystem
from jaxcg.convergence.noise import estimate_noise
from jaxcg.convergence.probes import CheckContext, probe_directions, try_damped_newton_step
from jaxcg.convergence.status import Status
from jaxcg.convergence.stopping_tests import REEVALUATE, TrialInfo, init_progress
from jaxcg.geometry.base import Euclidean, Point
from jaxcg.geometry.box import Box
from jaxcg.objectives.hvp import make_hessian_operator
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors.layout import Layout, Space

MAX_EVALS = np.int32(10_000)
NOISE = 1e-12


def make_context(fun, x, bounds=None):
    def evaluate(x):
        value, gradient = jax.value_and_grad(fun)(x[0])
        return Point(x, value, [gradient], is_stale=None)

    x = jnp.asarray(x, float)
    space = Space(Layout.from_tree(x, pack=True), x.dtype)
    sides = ([jnp.asarray(side, float)] for side in bounds or ())
    geometry = Box(space, *sides) if bounds else Euclidean(space)
    return CheckContext(evaluate, geometry, evaluate([x]), margin=jnp.asarray(2 * NOISE))


def make_system(fun, context, inactive=None):
    one = jnp.ones(())
    objective = ScalarObjective(lambda x: (fun(x), None), None)
    return NewtonSystem(
        hessian=make_hessian_operator(objective, context.geometry, context.point),
        preconditioner=lambda v: v,
        inactive=inactive,
        variable_sizes=[jnp.ones_like(context.point.x[0])],
        value_scale=one,
        noise=NOISE * one,
        difference_curvature=1e-8 * one,
        max_cg_iters=MAX_EVALS,
        solver_kind=choose_newton_solver(context.geometry.space.layout.real_size, True),
    )


@pytest.mark.parametrize("amplitude", [0, 1e-9])
def test_the_noise_estimate_excludes_the_change_due_to_the_slope(amplitude):
    def fun(x):
        return jnp.sum(1e3 * x) + amplitude * jax.lax.stop_gradient(jnp.sin(1e18 * x[0]))

    context = make_context(fun, [1, 2, -3.5])
    _, noise, num_evals = estimate_noise(
        context.evaluate, context.geometry, context.point, MAX_EVALS
    )
    assert num_evals == 5
    assert amplitude / 4 < noise.value < 2 * amplitude + 2e-12


def test_the_increase_from_rounding_x_is_that_of_one_ulp():
    context = make_context(lambda x: 1e20 * jnp.sum((x - 1.5) ** 2), [1.5])
    noise = estimate_noise(context.evaluate, context.geometry, context.point, MAX_EVALS)[1]
    assert 0.5 < noise.from_rounding_x / (1e20 * np.spacing(1.5) ** 2) < 8


def quadratic(size, condition):
    generator = np.random.default_rng(size)
    axes = np.linalg.qr(generator.normal(size=(size, size)))[0]
    matrix = axes * np.geomspace(1, 1 / condition, size) @ axes.T
    b = generator.normal(size=size)
    return (lambda x: x @ matrix @ x / 2 - b @ x), np.linalg.solve(matrix, b)


@pytest.mark.parametrize(
    ("size", "condition"), [(5, 1e9), (60, 10), (60, 1e9), (1100, 100)], ids=str
)
def test_the_model_gives_the_newton_step(size, condition):
    fun, solution = quadratic(size, condition)

    @jax.jit
    def solve(x):
        model = solve_newton_system(make_system(fun, make_context(fun, x)), MAX_EVALS)
        return model.is_solved, model.newton_step()[0]

    is_solved, step = solve(np.zeros(size))
    assert is_solved
    np.testing.assert_allclose(step, solution, atol=1e-5 * np.abs(solution).max())


def test_cg_stops_early_only_at_a_small_decrease_and_while_the_solve_makes_progress():
    curvatures = np.geomspace(1e-3, 0.1, 200)
    eps = np.finfo(float).eps

    @jax.jit
    def check(decrease, **changes):
        # The minimum of this quadratic is 1 - `decrease`, and the noise in its value is 1 to 2 eps.
        slopes = jnp.sqrt(2 * decrease * curvatures / len(curvatures))

        def fun(x):
            return 1 + jnp.sum(curvatures * (x - 1) ** 2 / 2 + slopes * (x - 1))

        context = make_context(fun, np.ones(200))
        point = context.geometry.with_norms(context.point._replace(is_stale=False))
        progress = init_progress(context.geometry.space, point, has_ftol=False)
        inputs = CheckInputs(
            objective=ScalarObjective(lambda x: (fun(x), None), None),
            geometry=context.geometry,
            point=point,
            progress=progress._replace(**changes),
            preconditioner=lambda v: v,
            max_evals=MAX_EVALS,
            max_cg_iters=MAX_EVALS,
            newton_solver=NewtonSolverKind.CG,
        )
        return check_optimality(inputs)

    fresh = {"stall_status": Status.RUNNING.value, "check_threshold": float(np.finfo(float).max)}
    assert check(2 * eps, **fresh).is_minimum
    assert check(1000 * eps, **fresh).system_solved

    early = check(40 * eps, **fresh)
    assert not early.system_solved
    assert not early.is_minimum
    assert early.value_decreased
    assert (1 - early.better_point.value) / eps == pytest.approx(40, abs=2)

    for doubt in {"stall_status": Status.PRECISION_LIMIT.value}, {"check_threshold": 1.0}:
        full = check(40 * eps, **(fresh | doubt))
        assert full.system_solved
        assert full.num_evals > early.num_evals


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 60, 1100])
def test_the_system_is_unsolved_when_the_evaluations_run_out(size):
    fun = quadratic(size, 1e4)[0]
    model = solve_newton_system(make_system(fun, make_context(fun, np.zeros(size))), np.int32(4))
    assert not model.is_solved
    assert model.num_evals <= 4


@pytest.mark.parametrize("kind", [NewtonSolverKind.DENSE, NewtonSolverKind.CG], ids=str)
def test_a_product_that_is_not_finite_leaves_the_system_unsolved(kind):
    def fun(x):
        return jnp.sum(jnp.arange(1, 4) * x**2)

    # At the minimum, with no slope at all, only the products can stand in the way of a solution.
    system = make_system(fun, make_context(fun, np.zeros(3)))._replace(solver_kind=kind)

    @jax.jit
    def is_solved(error):
        def hvp(v):
            return [system.hessian.exact_hvp(v)[0].at[1].add(error)]

        broken = system.hessian._replace(
            gradient=lambda x: [jax.grad(fun)(x[0]) + error], exact_hvp=hvp, can_linearize=False
        )
        return solve_newton_system(system._replace(hessian=broken), MAX_EVALS).is_solved

    assert [bool(is_solved(error)) for error in (0.0, np.inf, np.nan)] == [True, False, False]


@pytest.mark.parametrize("kind", [NewtonSolverKind.DENSE, NewtonSolverKind.CG], ids=str)
def test_differences_that_cannot_be_afforded_leave_the_system_unsolved(kind):
    def saddle(x):
        return jnp.sum(jnp.array([-3, 1, 0.01]) * x**2)

    # With bounds a difference takes two gradients, so an odd budget leaves one that is of no use.
    system = make_system(saddle, make_context(saddle, np.zeros(3), bounds=(-1, 1)))
    by_differences = system.hessian._replace(exact_hvp=None, can_linearize=False)
    system = system._replace(hessian=by_differences, solver_kind=kind)
    solve = jax.jit(lambda max_evals: solve_newton_system(system, max_evals))
    assert solve(MAX_EVALS).is_solved
    for max_evals in (1, 3, 5):
        model = solve(np.int32(max_evals))
        assert model.num_evals <= max_evals
        assert not model.is_solved


def test_a_difference_fits_into_a_box_that_is_narrower_than_its_step():
    matrix = np.array([[2.0, 1], [1, 3]])

    def fun(x):
        return x @ matrix @ x / 2

    context = make_context(fun, [1, 2], bounds=([1 - 1e-7, -np.inf], [1 + 2e-7, np.inf]))
    hessian = make_system(fun, context).hessian._replace(exact_hvp=None)
    for v in np.array([[1.0, 0], [-1, 0], [1, -2]]):
        np.testing.assert_allclose(hessian.hvp([jnp.asarray(v)])[0], matrix @ v, rtol=1e-6)


def test_a_check_with_no_evaluations_left_for_its_probes_finds_no_minimum():
    def saddle(x):
        return 1 + x[0] ** 2 - x[1] ** 2

    context = make_context(saddle, np.zeros(2))
    point = context.geometry.with_norms(context.point._replace(is_stale=False))

    @jax.jit
    def check(max_evals):
        inputs = CheckInputs(
            objective=ScalarObjective(lambda x: (saddle(x), None), None),
            geometry=context.geometry,
            point=point,
            progress=init_progress(context.geometry.space, point, has_ftol=False),
            preconditioner=lambda v: v,
            max_evals=max_evals,
            max_cg_iters=MAX_EVALS,
            newton_solver=NewtonSolverKind.DENSE,
        )
        return check_optimality(inputs)

    results = [check(np.int32(max_evals)) for max_evals in range(30)]
    assert any(result.system_solved and not result.value_decreased for result in results)
    assert not any(result.is_minimum for result in results)
    assert results[-1].value_decreased


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_value_that_the_check_rounded_otherwise_does_not_restart_the_solve(is_resumed):
    context = make_context(lambda x: 24.4 + jnp.sum(x**2), [0.0])
    geometry = context.geometry
    checked = geometry.with_norms(context.point._replace(is_stale=is_resumed))
    again = checked._replace(value=checked.value + 0.3, is_stale=jnp.asarray(False))
    monitor = ConvergenceMonitor.create(
        geometry.space, Limits(), norm=np.inf, allows_noise=True, takes_newton_steps=False
    )
    progress = monitor.init(checked)._replace(start_value=100.0, checked_value=checked.value)

    false = jnp.asarray(False)
    flags = "is_start", "x_changed", "failed", "moved_off_bounds", "hit_nonfinite"
    trial = TrialInfo(
        previous=checked,
        point=again,
        iterate=again,
        is_active=~false,
        accepted=~false,
        phase=jnp.int32(REEVALUATE),
        nit=jnp.int32(5),
        nfev=jnp.int32(9),
        **dict.fromkeys(flags, false),
        **dict.fromkeys(("step", "start_slope", "end_slope"), jnp.zeros(())),
    )
    # Only in a resumed solve can another value mean another objective, which starts a new record.
    start_value = monitor.after_trial(progress, trial, geometry).progress.start_value
    assert start_value == (again.value if is_resumed else 100)


def test_a_redundant_direction_predicts_no_decrease_and_becomes_the_ray_to_probe():
    def fun(x):
        return (x[0] + 3 * x[1] - 1) ** 2

    model = solve_newton_system(make_system(fun, make_context(fun, [1, 1])), MAX_EVALS)
    assert float(model.predicted_decrease) == pytest.approx(9)
    assert np.abs(model.min_curvature_ray[0]).min() > 0.1
    assert float(model.min_curvature_ray[0] @ np.array([1.0, 3])) == pytest.approx(0, abs=1e-12)


def test_a_variable_whose_bound_blocks_the_step_is_fixed():
    def fun(x):
        return (x[0] - x[1]) ** 2 + 1e-2 * (x[0] + x[1] + 4) ** 2

    context = make_context(fun, [0, 1], bounds=([0, -np.inf], [np.inf, np.inf]))
    inactive = find_inactive(context.geometry, context.point, [jnp.zeros(2)])
    model, step = solve_with_bounds(
        context.geometry, make_system(fun, context, inactive), MAX_EVALS
    )
    np.testing.assert_allclose(step[0], [0, -0.04 / 1.01 - 1])
    np.testing.assert_allclose(model.newton_step()[0], [0, -0.04 / 1.01 - 1])


def test_a_gradient_within_its_noise_fixes_no_variable():
    context = make_context(lambda x: x @ np.array([1e-3, 1, 0]), np.zeros(3), bounds=(0, 1))
    (inactive,) = find_inactive(context.geometry, context.point, [jnp.full(3, 1e-2)])
    assert inactive.tolist() == [True, False, True]


@pytest.mark.parametrize(("start", "is_damped"), [(0.3, False), (5, True)])
def test_a_step_that_overshoots_is_damped(start, is_damped):
    def fun(x):
        return jnp.sum(jnp.sqrt(1 + x**2))

    context = make_context(fun, [start])
    model = solve_newton_system(make_system(fun, context), MAX_EVALS)
    trial = try_damped_newton_step(context, model, MAX_EVALS)
    assert trial.value_decreased(context.margin)
    assert trial.model_is_accurate != is_damped
    assert abs(trial.point.x[0][0]) < start


@pytest.mark.parametrize(
    ("fun", "start", "finds_decrease", "diverges"),
    [
        (lambda x: x**2, 0, False, False),
        (lambda x: x**3 + x**4, 0, True, False),
        (lambda x: 1 + jnp.exp(-x), 40, False, True),
        (lambda x: 1 + jnp.exp(-x), 1000, False, True),
        (lambda x: 1 + jnp.minimum(x - 40, 0) ** 2, 40, False, False),
        (lambda x: (jax.nn.sigmoid(x - 170) - 0.1) ** 2, 100, True, False),
        (lambda x: 1 + 0 * x, 40, False, False),
    ],
    ids=[
        "bowl",
        "inflection",
        "asymptote",
        "underflowed asymptote",
        "edge",
        "dip beyond a plateau",
        "flat",
    ],
)
def test_probes_find_a_lower_point_or_an_asymptote(fun, start, finds_decrease, diverges):
    context = make_context(lambda x: fun(x[0]), [start])
    size = jnp.full(1, max(start, 1), float)
    point = context.point
    probe = probe_directions(context, [[size]], [size], size[0], context.margin, MAX_EVALS, point)
    assert (probe.better_point.value < point.value, probe.diverges) == (finds_decrease, diverges)
