"""Andrei's functions against minima known in closed form."""

import jax
import numpy as np
import pytest

from benchmarks.suites import andrei, bundled

N = 24
INDEX = np.arange(1.0, N + 1)
LN2, LN20, LOGS = np.log(2), np.log(20), np.log(INDEX)

ZERO_AT_ORIGIN = [
    *("ext-trigonometric", "perturbed-quadratic", "diagonal-4", "ext-powell", "nondquar"),
    *("perturbed-quadratic-diagonal", "dqdrtic", "partial-perturbed-quadratic", "staircase-1"),
    *("almost-perturbed-quadratic", "perturbed-tridiagonal-quadratic", "power", "genhumps"),
    *("gen-quartic", "himmelbg"),
]
ZERO_AT_ONES = [
    *("ext-rosenbrock", "gen-rosenbrock", "ext-white-holst", "gen-white-holst", "ext-bd1"),
    *("ext-wood", "fletchcr", "nondia", "staircase-2", "liarwhd", "cube", "nonscomp", "vardim"),
    *("quartc", "sinquad", "ext-denschnf", "dixon3dq", "biggsb1"),
]
# The minimiser, as a pattern to repeat, and the minimum.
MINIMA = {
    **dict.fromkeys(ZERO_AT_ORIGIN, (0, 0)),
    **dict.fromkeys(ZERO_AT_ONES, (1, 0)),
    **{f"dixmaan{letter}": (0, 1) for letter in "abcdefghijkl"},
    "ext-freudenstein-roth": ((5, 4), 0),
    "ext-beale": ((3, 0.5), 0),
    "raydan-1": (0, N * (N + 1) / 20),
    "raydan-2": (0, N),
    "diagonal-1": (LOGS, np.sum(INDEX * (1 - LOGS))),
    "diagonal-2": (-LOGS, np.sum((1 + LOGS) / INDEX)),
    "hager": (LOGS / 2, np.sum(np.sqrt(INDEX) * (1 - LOGS / 2))),
    "ext-tridiagonal-1": ((1, 2), 0),
    "ext-three-exponentials": ((-LN2 / 2, 0), N * np.sqrt(2) * np.exp(-0.1)),
    "diagonal-5": (0, N * LN2),
    "ext-himmelblau": ((3, 2), 0),
    "gen-psc1": (0, N - 1),
    "fh1": (np.pad([3, -3], (0, N - 2)), 0),
    "fh2": (np.pad([5, -4], (0, N - 2)), 0),
    "ext-cliff": ((3, 3 + LN20 / 20), N / 2 * (1 + LN20) / 20),
    "ext-hiebert": ((10, 5000), 0),
    "qf1": ((INDEX == N) / N, -1 / (2 * N)),
    "qp1": ((INDEX < N) * np.sqrt(2.5 / N), 4 * (N - 1) + 0.25 - 6.25 * (N - 1) / N),
    "qp2": ((INDEX == N) * 10, 0),
    "tridia": (2 ** (1 - INDEX), 0),
    "arglinb": ((INDEX == 1) * 3 / (2 * N + 1), N * (N - 1) / (2 * (2 * N + 1))),
    "arglinc": ((INDEX == 2) * 1.5 / (2 * N - 3), (N**2 + 3 * N - 6) / (2 * (2 * N - 3))),
    "arwhead": (INDEX < N, 0),
    "ext-denschnb": ((2, -1), 0),
    "diagonal-8": (LN2, -N * LN2**2),
    "diagonal-9": ((INDEX < N) * LOGS, np.sum((INDEX * (1 - LOGS))[:-1])),
    "himmelh": (1, -N / 2),
}


@pytest.mark.slow
def test_known_minima_are_stationary_with_the_stated_values():
    with jax.enable_x64():
        problems = bundled([andrei.load(name, N) for name in MINIMA])
        for problem, (point, minimum) in zip(problems, MINIMA.values(), strict=True):
            shared, position = problem.bundle
            value, gradient = shared(np.resize(point, N).astype(float), position)
            assert float(value) == pytest.approx(minimum, abs=1e-10), problem.name
            assert np.abs(gradient).max() < 1e-9, problem.name


def test_there_are_at_least_75_scalar_functions():
    cases = andrei.cases(N)
    assert len(cases) >= 75
    for case in cases:
        problem = case.load()
        assert problem.x0.shape == (N,)
        assert jax.eval_shape(problem.fun, problem.x0).shape == ()


def test_a_size_that_some_function_cannot_take_is_refused():
    with pytest.raises(ValueError, match="multiple of 4"):
        andrei.cases(1001)
