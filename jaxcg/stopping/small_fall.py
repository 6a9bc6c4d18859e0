"""The test of `ftol`: the value has hardly fallen over a stretch of iterations."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.jax_support.pytrees import pytree
from jaxcg.numerics.scalars import choose, count, where
from jaxcg.problem.geometry.euclidean import Euclidean, Point
from jaxcg.stopping.gradient_norm import Test
from jaxcg.stopping.progress import Outcome, Progress
from jaxcg.stopping.status import Reason

# A guess. One short step is common far from a minimum, and a run of them is not.
_STRETCH = 5


@pytree
class SmallFall(Test):
    ftol: ArrayLike

    def init(self, at: Point) -> dict[str, Array]:
        return {"ftol_value": at.value, "ftol_idle": count(0)}

    def judge(
        self, progress: Progress, outcome: Outcome, geometry: Euclidean
    ) -> tuple[Progress, Array, bool]:
        value, marks = outcome.after.value, progress.marks
        fell = marks["ftol_value"] - value >= self.ftol * jnp.abs(value)
        idle = {
            "ftol_value": marks["ftol_value"],
            "ftol_idle": marks["ftol_idle"] + count(outcome.moved),
        }
        own = choose(fell, self.init(outcome.after), idle)
        holds = own["ftol_idle"] >= _STRETCH
        stall = where(holds, Reason.SMALL_FALL.value, progress.stall)
        return progress._replace(marks=marks | own, stall=stall), holds, False
