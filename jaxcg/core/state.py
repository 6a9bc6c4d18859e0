"""What one trip of the loop hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.core import course, monitor
from jaxcg.core.monitor import Sizes
from jaxcg.core.solver import Solver
from jaxcg.core.status import Status
from jaxcg.linesearch import zoom
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count
from jaxcg.numerics.vectors import Vector

# What the next evaluation is for.
REFRESH = 0  # x itself: the start, or a point whose value and gradient are in doubt.
SEARCH = 1  # A trial of the line search.
SETTLE = 2  # The lowest point of a search that failed, which may be x.
AUDIT = 3  # A nudge of x, to see how much of the gradient is rounding.


class Evaluation(NamedTuple):
    """The objective at one point.

    Attributes:
        aux: The user's auxiliary output.
        image: For a `Composite`, the linear map's output.
        stale: Whether the value and gradient must be confirmed before the solve stops on them.
    """

    value: Array
    gradient: Vector
    aux: Any = None
    image: Any = None
    stale: Array | bool = False


class State(NamedTuple):
    """A solve under way.

    Attributes:
        here: The objective at x.
        gradient_size: The largest free entry of its gradient.
        x_size: The largest entry of x.
        image_rate: For a `Composite`, the linear map applied to the direction.
    """

    x: Vector
    here: Evaluation
    gradient_size: Array
    x_size: Array
    course: course.Course
    search: zoom.Search
    monitor: monitor.Monitor
    image_rate: Any
    phase: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.here.value, self.gradient_size, self.x_size)

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    def doing(self, phase: int) -> Array:
        return self.running & (self.phase == phase)


def init(solver: Solver, x: Vector, aux: Any = None, image: Any = None) -> State:
    """The state before the first evaluation. `aux` and `image` are zeros of the right types."""
    x = x if solver.box is None else solver.box.project(x)
    zero = solver.scalar(0)
    return State(
        x=x,
        here=Evaluation(zero, vectors.filled(vectors.widened(x), 0), aux, image, jnp.asarray(True)),
        gradient_size=zero,
        x_size=zero,
        course=course.unset(solver, x),
        search=zoom.begin(zero, zero, zero, zero),
        monitor=monitor.begin(solver, Sizes(zero, zero, zero)),
        image_rate=image,
        phase=count(REFRESH),
        status=count(Status.RUNNING),
        nit=count(0),
        nfev=count(0),
        njev=count(0),
    )
