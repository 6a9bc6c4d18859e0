"""An objective split into a costly affine map and a cheap loss, which alone a search needs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.core import aiming
from jaxcg.core.objective import zeros_from
from jaxcg.core.solver import Solver
from jaxcg.core.state import SEARCH, Evaluation, State
from jaxcg.linesearch import zoom
from jaxcg.numerics import vectors
from jaxcg.numerics.lanes import any_lane, vary_like, when
from jaxcg.numerics.scalars import choose
from jaxcg.numerics.vectors import Vector

_REFRESH_EVERY = 50
_INNER_C2 = 0.02
_INNER_TRIALS = 8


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

    def refine(self, solver: Solver, state: State) -> State:
        opening = aiming.is_opening(state)

        def rate() -> Any:
            # The derivative drops any offset.
            x, d = solver.layout.tree(state.x), solver.layout.tree(state.course.direction)
            return jax.jvp(self.linear, (x,), (d,))[1]

        known = state.image_rate
        state = state._replace(image_rate=choose(opening, when(opening, rate, known), known))
        return aiming.with_first_trial(solver, state, opening, self._best_step(solver, state))

    def evaluate(self, solver: Solver, state: State, x: Vector) -> Evaluation:
        tree = solver.layout.tree(x)
        drifted = state.nit % _REFRESH_EVERY == _REFRESH_EVERY - 1
        exact = state.running & (drifted | ~state.doing(SEARCH))
        carried = _image_at(state, aiming.trial_step(state))
        image = choose(exact, when(exact, lambda: self.linear(tree), carried), carried)
        (value, aux), (by_image, by_x) = jax.value_and_grad(self.loss, (0, 1), has_aux=True)(
            image, tree
        )
        (through_image,) = jax.vjp(self.linear, tree)[1](by_image)
        gradient = vectors.add(*map(solver.layout.gradient_blocks, (through_image, by_x)))
        return Evaluation(value.astype(solver.dtype), gradient, aux, image, ~exact)

    def _best_step(self, solver: Solver, state: State) -> Array:
        """Search the line almost exactly, on the loss alone."""

        def along(step: Array) -> Array:
            x = solver.layout.tree(aiming.point_at(solver, state, step))
            return self.loss(_image_at(state, step), x)[0].astype(solver.dtype)

        wanted = aiming.conditions(solver, state)
        wanted = wanted._replace(c2=jnp.minimum(wanted.c2, _INNER_C2), strong=jnp.asarray(True))

        def advance(carry: tuple[zoom.Search, Array]) -> tuple[zoom.Search, Array]:
            search, going = carry
            value, slope = jax.value_and_grad(along)(search.step)
            new, verdict = zoom.advance(search, value, slope, wanted)
            going &= ~(verdict.accepted | verdict.failed | verdict.at_max_step)
            return choose(going, new, search), going & (new.trials < _INNER_TRIALS)

        first = vary_like((state.search, aiming.is_opening(state)), state.here.value)
        return lax.while_loop(lambda carry: any_lane(carry[1]), advance, first)[0].step


def _image_at(state: State, step: Array) -> Any:
    return jax.tree.map(
        lambda image, rate: image + step.astype(rate.dtype) * rate,
        state.here.image,
        state.image_rate,
    )
