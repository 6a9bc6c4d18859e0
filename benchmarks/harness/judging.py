"""Checks an answer by a fresh gradient, whatever the solver says of it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.harness.storage import Record
from benchmarks.solvers.oracle import Oracle
from benchmarks.suites import Problem

# Two compilations of one gradient round differently, and float32 tolerances are near that noise.
ROUNDING_ALLOWANCE = 0.05

Judge = Callable[[Problem, np.ndarray], Record]
"""Says of a returned point whether it is ``"solved"``, with any evidence worth keeping."""


def judge_gradient(problem: Problem, x: np.ndarray, *, norm: float = np.inf) -> Record:
    """Solved means feasible, with a recomputed (projected) gradient within the tolerance."""
    value, gradient = Oracle(problem).value_and_grad(x)
    feasible = True
    if problem.bounds is not None:
        lower, upper = problem.bounds
        feasible = bool(np.all((lower <= x) & (x <= upper)))
        # This is x - clip(x - g), in a form that does not lose a small g against a large x.
        gradient = np.clip(gradient, x - upper, x - lower)
    size = float(np.linalg.norm(gradient, norm)) / problem.scale
    solved = feasible and bool(np.isfinite(value)) and size <= problem.tol
    return {"solved": solved, "value": value / problem.scale, "gradient": size}


def judge_starts(problem: Problem, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each start's answer, its value and whether it meets the tolerance up to rounding."""
    values, gradient = jax.jit(problem.over_starts(problem.value_and_grad))(x, problem.data)
    largest = np.max(np.abs(problem.as_rows(gradient)), axis=1)
    return np.ravel(values), largest <= (1 + ROUNDING_ALLOWANCE) * problem.gtol
