"""A problem's compiled objective as counted NumPy functions."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from benchmarks.suites import Problem


class Oracle:
    """Evaluates a problem on NumPy arrays and counts, as `Outcome` does, in `nfev` and `njev`.

    It compiles on construction, and the value alone only if ``with_value`` asks for it.
    """

    def __init__(self, problem: Problem, *, with_value: bool = False) -> None:
        self.nfev = self.njev = 0
        self._value_and_grad = _compile_value_and_grad(problem)
        self._value = _compile_value(problem) if with_value else None

    def value(self, x: np.ndarray) -> float:
        if self._value is None:
            return self.value_and_grad(x)[0]
        self.nfev += 1
        return float(np.asarray(self._value(x)))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.nfev += 1
        self.njev += 1
        value, gradient = self._value_and_grad(x)
        return float(np.asarray(value)), np.array(gradient)


# Two entries hold a problem and its twin in the other precision.
@lru_cache(maxsize=2)
def _compile_value(problem: Problem) -> Callable[..., Any]:
    return jax.jit(problem.fun).lower(problem.x0).compile()


@lru_cache(maxsize=2)
def _compile_value_and_grad(problem: Problem) -> Callable[..., Any]:
    if problem.bundle is None:
        return jax.jit(jax.value_and_grad(problem.fun)).lower(problem.x0).compile()
    shared, position = problem.bundle
    number = jax.device_put(position)
    shared(problem.x0, number)  # Compiles for the bundle's first problem only.
    return lambda x: shared(x, number)
