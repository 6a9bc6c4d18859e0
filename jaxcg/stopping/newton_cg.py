"""Newton's equation by linear CG, preconditioned by what the main loop has learned."""

import jax.numpy as jnp
from jax import Array

from jaxcg.curvature import linear_cg
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import choose, root, where
from jaxcg.numerics.vectors import Vector
from jaxcg.stopping.equation import FAINT, FLAT_NOISES, VISIBLE, Equation, Model

# CG must reduce its random start by this factor, which lets a negative curvature grow out of it.
_KICK = 1e4


def solved(equation: Equation, budget: Array) -> Model:
    space, curvature, free = equation.space, equation.curvature.linearised(), equation.free
    # The residual must promise no more than the noise, even along a curvature as low as eps. The
    # solver's estimate of the diagonal is too low by more than the root of n.
    share, noise = 2 * equation.eps * space.layout.real_size**0.5, equation.noise

    def product(v: Vector, spent: Array) -> tuple[Vector, Array]:
        found, cost = curvature.resolved(v, equation.bend, budget - spent)
        return vectors.masked(free, vectors.scale(1 / equation.unit, found)), cost

    def is_solved(now: linear_cg.Iterate) -> Array:
        # Along redundant parameters the curvature is rounding of either sign, and CG never ends.
        # A difference can give a real valley the wrong sign too, so there the sign shows nothing.
        is_exhausted = (now.softness <= 0) & (now.bound <= FAINT * noise)
        is_exhausted &= curvature.derivative is not None
        return is_exhausted | (now.left <= share * jnp.maximum(noise, now.fall))

    def going(now: linear_cg.Iterate) -> Array:
        is_no_minimum = (now.softness < 0) & (now.fall > FLAT_NOISES * noise)
        return ~is_solved(now) & ~is_no_minimum & (now.spent < budget)

    random = vectors.multiply(curvature.sizes, vectors.scatter(curvature.sizes))
    last = linear_cg.iterated(
        space.dtype,
        product,
        lambda v: vectors.masked(free, equation.preconditioner(v)),
        b=[-block for block in equation.gradient],
        start=vectors.masked(free, random),
        energy=_KICK * share * noise,
        nearness=FAINT / FLAT_NOISES,
        going=going,
    )
    concave = vectors.scale(where(last.softness < 0, root(VISIBLE * noise), 0), last.softest)
    outward = vectors.masked(free, vectors.widened(curvature.at.x))
    finite = jnp.isfinite(space.largest(last.x) + last.fall)
    step, fall = choose(finite, (last.x, last.fall), (vectors.filled(last.x, 0), 0 * noise))
    return Model.along(
        step,
        fall,
        weakest=choose(last.softness == 0, outward, concave),
        promise=jnp.minimum(fall, last.bound),
        solved=is_solved(last) & finite,
        spent=last.spent,
    )
