"""The interface of a preconditioner, and the two simplest: the identity and the user's function.

A preconditioner P approximates the inverse Hessian. So that inner products neither overflow nor
underflow, the solver divides gradients by `grad_scale`, a power of two near their size. Its
direction is then d ← -P (g / grad_scale) + β d. Values and slopes are never scaled.

A `Vector` is a list of real arrays, called blocks, which together hold all the variables.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.jax_compat import pytree, static
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Space
from jaxcg.vectors.scalars import where

MAX_PRECONDITIONER_BYTES = 512 * 2**20
"""The most memory, for each starting point, that an automatically sized preconditioner may take.

A Hessian preconditioner may take this much for its band, and as much again for its fallback.
"""


class CurvaturePair(NamedTuple):
    """The last step and the change of the gradient over it, from which a preconditioner learns.

    Attributes:
        s: The step.
        y: The change of the gradient, divided by `grad_scale`.
        sy: s·y, the curvature that was observed along the step.
        is_usable: Whether there is a step to learn from. If not, the other fields are arbitrary,
            and may not be finite.
        sbs: s·Bs for B = P⁻¹, the curvature that the preconditioner predicted.
    """

    s: Vector
    y: Vector
    sy: Array
    is_usable: Array
    sbs: Array


@pytree
class AbstractPreconditioner(abc.ABC):
    """The settings of a preconditioner P. Its state is a separate pytree, which the solver carries.

    A subclass must define `init`, `update`, `reset` and `apply`. If it sets `needs_hessian`, it
    must also define `wants_refactor` and `refactor`. The other methods have defaults.

    The solver's loop has no branches. So it calls `update`, `reset` and `apply`, in that order,
    after every trial of a line search. Boolean arrays tell the first two whether to act.

    Attributes:
        space: The size and the precision of the solve.
    """

    space: Space = static()

    @abc.abstractmethod
    def init(self, x: Vector) -> Any:
        """Returns the state for a new solve, whose variables have the shapes and sizes of x."""

    @abc.abstractmethod
    def update(self, state: Any, pair: CurvaturePair, x: Vector) -> Any:
        """Returns the state after learning from the step that ended at x, if `pair.is_usable`."""

    @abc.abstractmethod
    def reset(self, state: Any, should_reset: Array) -> Any:
        """Returns a state that makes P the identity for the next direction, if `should_reset`.

        The solver asks for this after a failed line search, to fall back on steepest descent. A P
        that is not learnt is only *bypassed*, until the next call with `should_reset` false.
        """

    @abc.abstractmethod
    def apply(self, state: Any, v: Vector, x: Vector) -> Vector:
        """Returns P v at the iterate x."""

    @property
    def needs_hessian(self) -> bool:
        """Whether P is built from Hessian-vector products, by `refactor`."""
        return False

    def wants_refactor(self, state: Any, nit: Array, hvps_left: Array) -> Array:
        """Returns whether `refactor` is due after `nit` iterations, and fits in the budget."""
        raise NotImplementedError(f"{type(self).__name__} is not built from the Hessian.")

    def refactor(
        self, state: Any, hessian: HessianOperator, inactive: Vector | None
    ) -> tuple[Any, Array]:
        """Rebuilds P from the Hessian at the iterate.

        Args:
            state: The state so far.
            hessian: The source of Hessian-vector products.
            inactive: 1 for each variable whose bounds are inactive, so that it is free to move, and
                0 for one held at a bound. `None` means that all are free.

        Returns:
            The new state, and the number of Hessian-vector products that it took.
        """
        raise NotImplementedError(f"{type(self).__name__} is not built from the Hessian.")

    def was_changed_by_refactor(self, state: Any) -> Array:
        """Returns whether the `refactor` that gave this state changed P, so CG must restart."""
        return jnp.asarray(True)

    def choose_grad_scale(
        self, previous_scale: Array, fitting_scale: Array, starts_again: Array
    ) -> Array:
        """Returns the `grad_scale` for the next direction.

        Args:
            previous_scale: The divisor of the last gradient.
            fitting_scale: A power of two near the size of the new gradient.
            starts_again: Whether this is the first direction of the solve, or follows a reset.
        """
        return fitting_scale

    def natural_step(self, grad_scale: Array) -> Array:
        """Returns the step length α that textbooks call a step of 1.

        If P knows nothing of `grad_scale`, d is the textbook's direction divided by it, so α is
        `grad_scale`. A quasi-Newton P is learnt from the scaled gradients, so it absorbs the
        divisor, and overrides this to return 1.
        """
        return grad_scale

    def initial_step(
        self, state: Any, grad_scale: Array, fallback_step: Array, step_from_previous: Array
    ) -> Array:
        """Returns the first step for a line search to try.

        Args:
            state: The state that gave the direction.
            grad_scale: The divisor of the gradient in that direction.
            fallback_step: A guess from the sizes of x and f, which uses no curvature.
            step_from_previous: A guess from the last line search, or zero if there is none.
        """
        return where(step_from_previous > 0, step_from_previous, fallback_step)

    def curvature_ratio(
        self, increase: Array, step: Array, slopes: tuple[Array, Array], noise: Array
    ) -> Array:
        """Returns the factor by which the solver should multiply y before it calls `update`.

        Args:
            increase: The change of the objective over the step.
            step: The step length.
            slopes: The derivatives along the direction, at the start and the end of the step.
            noise: The rounding error in a value of the objective.
        """
        return jnp.ones_like(step)

    def to_saved(self, state: Any) -> Any:
        """Converts a state to the shapes that a `Result` stores, from which a solve can resume."""
        return state

    def from_saved(self, state: Any) -> Any:
        """Converts a stored state back to the shapes that the solver uses."""
        return state

    def user_function(self) -> Callable[[Vector, Vector], Vector] | None:
        """Returns the user's `function(g, x)` if P is built on one, and otherwise `None`.

        Implicit differentiation of the solution uses it to precondition its own linear solve.
        """
        return None


@pytree
class Identity(AbstractPreconditioner):
    """P = I, which gives nonlinear CG with no preconditioning. There is no state."""

    def init(self, x: Vector) -> None:
        return None

    def update(self, state: None, pair: CurvaturePair, x: Vector) -> None:
        return None

    def reset(self, state: None, should_reset: Array) -> None:
        return None

    def apply(self, state: None, v: Vector, x: Vector) -> Vector:
        return v


class UserState(NamedTuple):
    """The state of a `UserPreconditioner`.

    Attributes:
        is_bypassed: Whether the identity stands in for the user's function, as it does for one
            direction after a failed line search.
    """

    is_bypassed: Array


@pytree
class UserPreconditioner(AbstractPreconditioner):
    """A preconditioner that the user supplies.

    Attributes:
        function: `function(g, x)` returns P g at the iterate x.
    """

    function: Callable[[Vector, Vector], Vector]

    def init(self, x: Vector) -> UserState:
        return UserState(is_bypassed=jnp.asarray(False))

    def update(self, state: UserState, pair: CurvaturePair, x: Vector) -> UserState:
        return state

    def reset(self, state: UserState, should_reset: Array) -> UserState:
        return UserState(is_bypassed=should_reset)

    def apply(self, state: UserState, v: Vector, x: Vector) -> Vector:
        """Returns `function(v, x)`, with the entry of v in place of any that is not finite."""
        product = self.function(v, x)
        return [
            where(state.is_bypassed | ~jnp.isfinite(product_block), v_block, product_block)
            for product_block, v_block in zip(product, v, strict=True)
        ]

    def initial_step(
        self, state: UserState, grad_scale: Array, fallback_step: Array, step_from_previous: Array
    ) -> Array:
        """With no earlier search to go by, takes P for the inverse Hessian, and tries -P g."""
        fallback_step = where(state.is_bypassed, fallback_step, self.natural_step(grad_scale))
        return super().initial_step(state, grad_scale, fallback_step, step_from_previous)

    def user_function(self) -> Callable[[Vector, Vector], Vector] | None:
        return self.function
