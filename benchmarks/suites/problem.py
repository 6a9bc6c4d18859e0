"""The record of a test problem, and the variations that can be made of one."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np


class Bundle(NamedTuple):
    """A problem's place in a function ``(x, position) -> (value, gradient)`` that it shares."""

    value_and_grad: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
    position: np.int32


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``fun(x)`` over flat vectors, from ``x0``.

    Attributes:
        bounds: ``(lower, upper)``, each shaped like ``x0``.
        scale: The factor by which the objective was rescaled. Gradient tolerances follow it.
        residuals: For least squares, the vector whose squares ``fun`` sums.
        solution: The certified minimiser, where there is one.
        bundle: See `bundled`.
    """

    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    scale: float = 1.0
    residuals: Callable[[jax.Array], jax.Array] | None = None
    solution: np.ndarray | None = None
    bundle: Bundle | None = None


class Case(NamedTuple):
    """A problem not yet built: cheap to list, and picklable for a worker process."""

    name: str
    size: int
    load: Callable[[], Problem]


def moved(problem: Problem, seed: int, spread: float = 0.01) -> Problem:
    """Move each entry of the start by normal noise of ``spread * max(|entry|, 0.01)``.

    The noise is relative because starts such as (500, 1e-4) carry the scale of each variable.
    """
    x0 = problem.x0
    noise = _generator(problem, seed).standard_normal(x0.shape)
    start = x0 + spread * np.maximum(np.abs(x0), 0.01) * noise
    if problem.bounds is not None:
        start = np.clip(start, *problem.bounds)
    return replace(problem, x0=start.astype(x0.dtype))


def rescaled(problem: Problem, seed: int, decades: float = 4.0) -> Problem:
    """Multiply the objective by ``10**u``, with ``u`` uniform in ``[-decades, decades]``."""
    factor = float(10 ** _generator(problem, seed).uniform(-decades, decades))
    return replace(
        problem,
        fun=lambda x: factor * problem.fun(x),
        scale=factor * problem.scale,
        residuals=None,
        bundle=None,
    )


def bundled(problems: Sequence[Problem]) -> list[Problem]:
    """Let problems of one size share a compiled solver, which picks the objective by number.

    Compiling a solver takes far longer than most solves. The choice costs one jump for each
    evaluation, the same for every method. A bundle always evaluates the gradient with the value,
    so it suits only line searches that do so anyway.
    """
    # Differentiating inside the branches keeps one problem's residuals out of the others.
    branches = [jax.value_and_grad(problem.fun) for problem in problems]

    @jax.jit
    def value_and_grad(x: jax.Array, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.switch(position, branches, x)

    return [
        replace(problem, bundle=Bundle(value_and_grad, np.int32(position)))
        for position, problem in enumerate(problems)
    ]


def _generator(problem: Problem, seed: int) -> np.random.Generator:
    # Seeding by name gives a problem the same variation in every subset.
    return np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
