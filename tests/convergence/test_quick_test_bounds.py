"""The quick test leaves to the check whatever bounds or a flat direction put in doubt."""

import functools

import jax
import numpy as np
import pytest

from jaxcg.convergence.check import CheckInputs
from jaxcg.convergence.newton_system import NewtonSolverKind
from jaxcg.convergence.quick_test import run_quick_test
from jaxcg.convergence.stopping_tests import init_progress
from jaxcg.objectives.scalar import ScalarObjective
from tests.convergence.test_check import MAX_EVALS, make_context

LOWER = np.array([1, 1, -np.inf])


@functools.partial(jax.jit, static_argnames="kind")
def run_on_quadratic(x, gradient, hessian, kind):
    """Runs the test at x on the quadratic that has the value 1 and these derivatives there."""

    def fun(z):
        return 1 + gradient @ (z - x) + (z - x) @ hessian @ (z - x) / 2

    context = make_context(fun, x, bounds=(LOWER, np.inf))
    point = context.geometry.with_norms(context.point._replace(is_stale=False))
    start = point._replace(value=point.value + 1)
    inputs = CheckInputs(
        objective=ScalarObjective(
            lambda z: (fun(z), None), jax.value_and_grad(lambda z: (fun(z), None), has_aux=True)
        ),
        geometry=context.geometry,
        point=point,
        progress=init_progress(context.geometry.space, start, has_ftol=False),
        preconditioner=lambda v: v,
        max_evals=MAX_EVALS,
        max_cg_iters=MAX_EVALS,
        newton_solver=kind,
    )
    return run_quick_test(inputs, None)


def test_multipliers_are_those_of_the_whole_step_and_not_of_its_projection():
    # The first variable is just off its bound, and blocks the step. The rest are nearly collinear.
    x = np.array([1 + 1e-15, 1, 1])
    hessian = np.array([[1, 0.7, 0.7], [0.7, 1, 1 - 1e-10], [0.7, 1 - 1e-10, 1]])
    pressed = run_on_quadratic(x, np.array([2e-8, 6e-9, 3e-9]), hessian, NewtonSolverKind.DENSE)
    assert pressed.is_minimum
    # Here the feasible step (0, 15, -15) decreases the value by about 2e-8.
    released = run_on_quadratic(x, np.array([2e-8, 3e-9, 6e-9]), hessian, NewtonSolverKind.DENSE)
    assert not released.is_minimum


def test_a_step_that_a_bound_blocks_settles_nothing():
    gradient = np.array([0.5, 0, 0.5])
    free = run_on_quadratic(np.full(3, 2.0), gradient, np.eye(3), NewtonSolverKind.DENSE)
    assert free.value_decreased
    blocked = run_on_quadratic(np.array([1.01, 2, 2]), gradient, np.eye(3), NewtonSolverKind.DENSE)
    assert not blocked.value_decreased
    assert not blocked.is_minimum


@pytest.mark.parametrize("slope", [0, -1e-15])
def test_a_distant_decrease_counts(slope):
    # With the slope, a step of 1e9 in the last variable decreases the value by 5e-7.
    hessian = np.diag([1, 1, 1e-24])
    outcome = run_on_quadratic(
        np.full(3, 2.0), np.array([0, 0, slope]), hessian, NewtonSolverKind.CG
    )
    assert outcome.is_minimum == (slope == 0)
