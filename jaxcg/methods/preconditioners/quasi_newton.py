"""What the preconditioners that learn from the steps have in common."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.pytrees import pytree, static
from jaxcg.methods.preconditioners import secant
from jaxcg.methods.preconditioners.identity import Identity, Secant
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import where
from jaxcg.numerics.vectors import Vector


class Estimate(NamedTuple):
    """An inverse Hessian in some `form`, and whether any step has gone into it."""

    informed: Array
    form: Any


@pytree
class QuasiNewton(Identity):
    """It keeps the unit that it began with, and learns that scale too, so its natural step is 1.

    A subclass defines `blank`, `fitted`, `cleared` and `apply`.

    Attributes:
        biggs: Whether y is rescaled to the curvature at the end of the step.
    """

    biggs: bool = static()

    def blank(self, x: Vector) -> Any:
        raise NotImplementedError

    def fitted(self, old: Estimate, pair: Secant, x: Vector) -> Any:
        """The form after a pair with s·y = 1, which is all zeros if it is not usable."""
        raise NotImplementedError

    def cleared(self, form: Any, wanted: Array) -> Any:
        raise NotImplementedError

    def init(self, x: Vector) -> Estimate:
        return Estimate(jnp.asarray(False), self.blank(x))

    def update(self, state: Estimate, secant: Secant, x: Vector) -> Estimate:
        usable = secant.usable & (secant.sy > 0) & jnp.isfinite(secant.sy)
        factor = lax.rsqrt(where(usable, secant.sy, 1))
        s, y = ([where(usable, b, 0) for b in vectors.scale(factor, v)] for v in secant[:2])
        pair = Secant(s, y, jnp.ones_like(factor), usable, secant.sbs * factor * factor)
        return Estimate(state.informed | usable, self.fitted(state, pair, x))

    def reset(self, state: Estimate, wanted: Array) -> Estimate:
        return Estimate(state.informed & ~wanted, self.cleared(state.form, wanted))

    def unit(self, old: Array, fitting: Array, afresh: Array) -> Array:
        return where(afresh, fitting, old)

    def natural_step(self, unit: Array) -> Array:
        return jnp.ones_like(unit)

    def curvature_ratio(self, rise: Array, step: Array, slopes: Any, noise: Array) -> Array:
        return secant.biggs_ratio(rise, step, slopes, noise) if self.biggs else jnp.ones_like(step)
