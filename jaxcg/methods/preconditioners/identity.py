"""No preconditioner, which also defines what the step asks of any."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature.products import Curvature
from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.numerics.scalars import where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector

BUDGET = 512 * 2**20
"""The bytes that a preconditioner which we choose may take, for one start."""


class Secant(NamedTuple):
    """The last step s, the change y of the gradient over it, and s·y. Use it only if `usable`.

    Attributes:
        sbs: s·P⁻¹s, the curvature that the preconditioner expected.
    """

    s: Vector
    y: Vector
    sy: Array
    usable: Array
    sbs: Array


@pytree
class Identity:
    """A preconditioner P holds settings. Its state is a pytree of arrays, which the solve carries.

    It sees gradients divided by `unit`, a power of two.
    """

    space: Space = static()

    @property
    def takes_products(self) -> bool:
        """Whether it is ever `rebuilt`."""
        return False

    def init(self, x: Vector) -> Any:
        return None

    def update(self, state: Any, secant: Secant, x: Vector) -> Any:
        """Take in the step that ended at x."""
        return state

    def reset(self, state: Any, wanted: Array) -> Any:
        """If `wanted`, make the next direction that of steepest descent."""
        return state

    def wants_products(self, state: Any, affordable: Array) -> Array:
        """Whether it should be `rebuilt` now, with so many products at most."""
        raise NotImplementedError

    def rebuilt(self, state: Any, curvature: Curvature, free: Vector | None) -> tuple[Any, Array]:
        """The state for this Hessian and these free variables, and the products that it took."""
        raise NotImplementedError

    def apply(self, state: Any, v: Vector, x: Vector) -> Vector:
        return v

    def to_saved(self, state: Any) -> Any:
        """The state in the shapes that a `Result` holds."""
        return state

    def from_saved(self, state: Any) -> Any:
        return state

    def fixed(self) -> Callable[[Vector, Vector], Vector] | None:
        """The user's `function(g, x)`, if this is built on one."""
        return None

    def unit(self, old: Array, fitting: Array, afresh: Array) -> Array:
        """The divisor of the next gradient, given the one that fits its size."""
        return fitting

    def natural_step(self, unit: Array) -> Array:
        """The step along -P (g / unit) that stands for a step of 1 in the papers' formulas."""
        return unit

    def initial_step(self, state: Any, unit: Array, blind: Array, onward: Array) -> Array:
        """The first trial, given a `blind` guess, and one from the last search or else zero."""
        return where(onward > 0, onward, blind)

    def curvature_ratio(self, rise: Array, step: Array, slopes: Any, noise: Array) -> Array:
        """The factor for y, given how the value and the slope changed over the step."""
        return jnp.ones_like(step)
