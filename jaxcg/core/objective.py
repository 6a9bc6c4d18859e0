"""The objective as the solver sees it: a function of blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import aiming
from jaxcg.core.solver import Solver
from jaxcg.core.state import Evaluation, State
from jaxcg.numerics.lanes import when
from jaxcg.numerics.vectors import Vector

Value = Callable[[Any], tuple[Array, Any]]
"""From the user's x to the value and the auxiliary output."""
ValueAndGrad = Callable[[Any], tuple[tuple[Array, Any], Any]]


class Objective(Protocol):
    def value_and_grad(self, x: Any) -> tuple[tuple[Array, Any], Any]:
        """As `jax.value_and_grad` with `has_aux=True`, on the user's pytree."""

    def blanks(self, solver: Solver, x: Vector) -> tuple[Any, Any]:
        """Zeros of the types of `Evaluation.aux` and `Evaluation.image`."""

    def evaluate(self, solver: Solver, state: State) -> tuple[State, Vector, Evaluation]:
        """The state with any opening trial improved, its trial point, and the objective there."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plain:
    """An ordinary objective.

    Attributes:
        value: `None` if a value cannot be had without its gradient.
        gradient: `None` to differentiate `value`.
    """

    value: Value | None
    gradient: ValueAndGrad | None

    def value_and_grad(self, x: Any) -> tuple[tuple[Array, Any], Any]:
        if self.gradient is not None:
            return self.gradient(x)
        assert self.value is not None
        return jax.value_and_grad(self.value, has_aux=True)(x)

    def value_at(self, solver: Solver, x: Vector) -> Array:
        tree = solver.layout.tree(x)
        value, _ = self.value_and_grad(tree)[0] if self.value is None else self.value(tree)
        return value.astype(solver.dtype)

    def blanks(self, solver: Solver, x: Vector) -> tuple[Any, Any]:
        function = self.value or (lambda tree: self.value_and_grad(tree)[0])
        return zeros_from(lambda x: function(solver.layout.tree(x))[1], x), None

    def evaluate(self, solver: Solver, state: State) -> tuple[State, Vector, Evaluation]:
        if self.value is not None and solver.probes:
            state = self._probed(solver, state)
        x = aiming.trial_point(solver, state)
        (value, aux), gradient = self.value_and_grad(solver.layout.tree(x))
        gradient = solver.layout.gradient_blocks(gradient)
        return state, x, Evaluation(value.astype(solver.dtype), gradient, aux)

    def _probed(self, solver: Solver, state: State) -> State:
        wanted, step = aiming.probe_step(solver, state)

        def probe() -> Array:
            return self.value_at(solver, aiming.point_at(solver, state, step))

        return aiming.after_probe(
            solver, state, wanted, step, when(wanted, probe, state.here.value)
        )


def zeros_from(function: Callable[[Vector], Any], x: Vector) -> Any:
    """Zeros of the types that `function(x)` has, without computing it."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x))
