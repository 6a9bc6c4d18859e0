"""An objective split into a costly affine map and a cheap loss, which alone a search needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming
from jaxcg.core.objective import zeros_from
from jaxcg.core.solver import Solver
from jaxcg.core.state import SEARCH, Evaluation, State
from jaxcg.linesearch import zoom
from jaxcg.numerics import vectors
from jaxcg.numerics.lanes import repeat, when
from jaxcg.numerics.scalars import choose
from jaxcg.numerics.vectors import Vector
from jaxcg.tracing.grouping import grouped

_REFRESH_EVERY = 50
_MAX_TRIALS = 8
# Conjugacy needs an exact search. A quasi-Newton step gains too little from one to pay for it.
_C2, _C2_WITH_MEMORY = 0.02, 0.5


class _Loss(NamedTuple):
    """The loss at one point, with its gradients by each of its two arguments."""

    value: Array
    aux: Any
    by_image: Any
    by_x: Vector


class _Inner(NamedTuple):
    """A search on the loss alone, and what its last trial found."""

    search: zoom.Search
    going: Array
    found: _Loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """`loss(linear(x), x)`, which returns the value and the auxiliary output.

    The image of x is carried along by A(x + a d) = A x + a A d.
    """

    linear: Callable[[Any], Any]
    loss: Callable[[Any, Any], tuple[Array, Any]]

    def value_and_grad(self, x: Any) -> tuple[tuple[Array, Any], Any]:
        return jax.value_and_grad(lambda x: self.loss(self.linear(x), x), has_aux=True)(x)

    def blanks(self, solver: Solver, x: Vector) -> tuple[Any, Any]:
        def outputs(x: Vector) -> tuple[Any, Any]:
            image = self.linear(solver.layout.tree(x))
            return self.loss(image, solver.layout.tree(x))[1], image

        return zeros_from(outputs, x)

    def evaluate(self, solver: Solver, state: State) -> tuple[State, Vector, Evaluation]:
        searching = state.doing(SEARCH)
        state, origin = self._on_line(solver, state)

        def image_at(step: Array) -> Any:
            def carried(start: Array, rate: Array) -> Array:
                return jnp.where(searching, start + step.astype(rate.dtype) * rate, start)

            return jax.tree.map(carried, origin, state.image_rate)

        state, found = self._searched(solver, state, image_at)
        x = aiming.trial_point(solver, state)
        (through_image,) = jax.vjp(self.linear, solver.layout.tree(x))[1](found.by_image)
        gradient = vectors.add(solver.layout.gradient_blocks(through_image), found.by_x)
        image = image_at(state.search.step)
        return state, x, Evaluation(found.value, gradient, found.aux, image, searching)

    def _on_line(self, solver: Solver, state: State) -> tuple[State, Any]:
        """Apply the map to a new direction. Also return the image of x, or of a lone trial."""
        opening, searching, tree = aiming.is_opening(state), state.doing(SEARCH), solver.layout.tree

        def rate() -> Any:
            # The derivative drops any offset.
            return jax.jvp(self.linear, (tree(state.x),), (tree(state.course.direction),))[1]

        def image() -> Any:
            return self.linear(tree(choose(searching, state.x, aiming.trial_point(solver, state))))

        drifted = opening & (state.nit % _REFRESH_EVERY == _REFRESH_EVERY - 1)
        origin = _renewed(drifted | (state.running & ~searching), image, state.here.image)
        here = state.here._replace(image=choose(searching, origin, state.here.image))
        state = state._replace(here=here, image_rate=_renewed(opening, rate, state.image_rate))
        return state, origin

    def _searched(
        self, solver: Solver, state: State, image_at: Callable[[Array], Any]
    ) -> tuple[State, _Loss]:
        """The loss at the trial point, after searching a line that is opening on the loss alone."""
        layout, wanted = solver.layout, aiming.conditions(solver, state)
        c2 = jnp.minimum(wanted.c2, _C2_WITH_MEMORY if solver.method.memory else _C2)
        wanted = wanted._replace(c2=c2, strong=jnp.asarray(True))
        least, _ = aiming.step_range(solver, state.course)

        def at(step: Array) -> State:
            return state._replace(search=state.search._replace(step=step))

        def loss(step: Array) -> _Loss:
            x = layout.tree(aiming.trial_point(solver, at(step)))
            differentiated = jax.value_and_grad(self.loss, (0, 1), has_aux=True)
            (value, aux), (by_image, by_x) = differentiated(image_at(step), x)
            return _Loss(value.astype(solver.dtype), aux, by_image, layout.gradient_blocks(by_x))

        def trip(now: _Inner) -> _Inner:
            found = loss(now.search.step)
            pairs = map(jnp.multiply, *map(jax.tree.leaves, (found.by_image, state.image_rate)))
            slope = vectors.total((jnp.sum(pair.real) for pair in pairs), solver.dtype)
            slope += vectors.dot(found.by_x, state.course.direction, solver.dtype)
            search, verdict = grouped(zoom.advance, now.search, found.value, slope, wanted)
            search = search._replace(step=jnp.maximum(search.step, least))
            ended = verdict.accepted | verdict.failed | verdict.at_max_step
            going = now.going & aiming.is_opening(state) & ~ended & (search.trials < _MAX_TRIALS)
            return _Inner(choose(going, search, now.search), going, found)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss, state.search.step))
        first = _Inner(state.search, state.running, blank)
        last = repeat(state, first, lambda now: now.going, trip)
        return at(last.search.step), last.found


def _renewed(due: Array, compute: Callable[[], Any], known: Any) -> Any:
    return choose(due, when(due, compute, known), known)
