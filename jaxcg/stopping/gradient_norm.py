"""The test that the projected gradient is within `tol`. It also defines what any test answers."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.methods.linesearch.zoom import Search
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import power_of_two, root
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.stopping.progress import GRADIENT_GAIN, PATIENCE, Outcome, Progress

# Tuned on CUTEst's badly scaled fits: within this factor of `tol`, slopes may be rounding.
_NEAR = 1000


class Test:
    def init(self, at: Point) -> dict[str, Array]:
        """The test's own entries in `Progress.marks`."""
        return {}

    def judge(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, Array | bool]:
        """The record, whether the test holds, and whether it asks for a check."""
        raise NotImplementedError

    def prefers(self, progress: Progress, at: Point, trial: Point, search: Search) -> Array | bool:
        """Whether a trial of the same value, to rounding, is a step toward this test."""
        return False


@pytree
class GradientNorm(Test):
    tol: ArrayLike
    norm: float = static()

    def holds(self, at: Point, geometry: Euclidean) -> Array:
        if self.norm != 2:
            return at.gradient_size <= self.tol
        unit = power_of_two(at.gradient_size)
        g = vectors.scale(1 / unit, geometry.projected_gradient(at))
        return unit * root(geometry.space.dot(g, g)) <= self.tol

    def judge(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, bool]:
        return progress, self.holds(outcome.after, geometry), False

    def prefers(self, progress: Progress, at: Point, trial: Point, search: Search) -> Array | bool:
        if self.norm == 2:
            return False
        old, new = at.gradient_size, trial.gradient_size
        nearer = (search.trials > 2) & (new < GRADIENT_GAIN * old)
        # A failed search resets the preconditioner. A step aside keeps it, and meets new rounding.
        aside = (search.trials > 3) & (new != old) & (progress.idle < PATIENCE)
        return ((jnp.maximum(old, new) < _NEAR * self.tol) & (nearer | aside)) | (new < self.tol)
