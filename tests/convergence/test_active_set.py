"""The bounded Newton step of the optimality check, against SciPy's bounded least squares."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxcg.convergence.active_set import find_inactive, solve_with_bounds
from jaxcg.convergence.newton_system import NOISE_MULTIPLE, NewtonSolverKind
from tests.convergence.test_check import MAX_EVALS, NOISE, make_context, make_system

SIZE = 12


@functools.partial(jax.jit, static_argnames="kind")
def solve_at(x, matrix, observed, kind):
    def fun(x):
        return jnp.sum((matrix @ x - observed) ** 2) / 2

    context = make_context(fun, x, bounds=(0, 1))
    inactive = find_inactive(context.geometry, context.point, [jnp.zeros(SIZE)])
    system = make_system(fun, context, inactive)._replace(solver_kind=kind)
    model, _ = solve_with_bounds(context.geometry, system, MAX_EVALS)
    return model.predicted_decrease, model.newton_step()[0], model.is_solved


@pytest.mark.parametrize("kind", [NewtonSolverKind.DENSE, NewtonSolverKind.CG])
def test_the_prediction_bounds_the_feasible_decrease_and_the_step_shows_one(kind):
    for seed in range(20):
        generator = np.random.default_rng(seed)
        matrix = generator.normal(size=(20, SIZE)) + 3 * generator.normal(size=(20, 1))
        observed = matrix @ generator.uniform(-1, 2, SIZE)
        best = optimize.lsq_linear(matrix, observed, (0, 1), method="bvls", tol=1e-14)

        def value(x, matrix=matrix, observed=observed):
            return np.sum((matrix @ x - observed) ** 2) / 2

        # At the minimum, and within rounding error of it, no decrease is left.
        for x in (np.clip(best.x, 0, 1), np.clip(best.x, 1e-20, 1)):
            bound, _, is_solved = solve_at(x, matrix, observed, kind)
            assert is_solved
            assert bound <= NOISE_MULTIPLE * NOISE

        # From a wrong corner, or from just off it, the bounds block Newton's step at once.
        corner = generator.integers(2, size=SIZE).astype(float)
        for x in (corner, np.clip(corner, 1e-20, 1 - 1e-16)):
            bound, step, is_solved = solve_at(x, matrix, observed, kind)
            assert is_solved
            # Linear CG may bound only the decrease nearby, so it need only refuse the point.
            is_dense = kind is NewtonSolverKind.DENSE
            assert bound >= ((value(x) - best.cost) * (1 - 1e-9) if is_dense else 1e-3)
            lowest = min(value(np.clip(x + t * step, 0, 1)) for t in 0.25 ** np.arange(12))
            assert lowest < value(x) - 1e-3
