"""The noise of the objective, measured by a nudge of x, and the sizes that follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.geometry.euclidean import Point
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import clip, divide, first_match, root, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.termination.basis import is_complete
from jaxcg.termination.candidates import NUDGE_ULPS
from jaxcg.termination.probes import Probe
from jaxcg.termination.progress import FLAT_SEARCHES, Progress


class Noise(NamedTuple):
    """The noise of the value, and the part of it that comes of rounding x.

    Attributes:
        stiffness: y·y / s·y for the nudge, which is near the Hessian's largest eigenvalue.
    """

    value: Array
    rounding: Array
    stiffness: Array


class Levels(NamedTuple):
    """Sizes of a change in the value.

    Attributes:
        target: The curvature that probes aim for, and so the range in which they hold.
        floor: A fall that no representable step could take.
        credible: The most that a success may leave in doubt.
        fall: That of the whole solve.
    """

    noise: Array
    target: Array
    floor: Array
    credible: Array
    fall: Array

    @property
    def real(self) -> Array:
        """A fall that is plainly more than noise."""
        return self.noise * root(divide(self.target, self.noise))


def measured(space: Space, at: Point, nudge: Probe, y: Vector, known: Array) -> Noise:
    """`known` is any noise that longer steps have shown."""
    rounding = jnp.abs(nudge.bend) / NUDGE_ULPS**2
    value = jnp.maximum(
        jnp.maximum(_last_place(space, at), known), jnp.maximum(rounding, nudge.noise)
    )
    return Noise(value, rounding, divide(space.dot(y, y), jnp.abs(nudge.bend)))


def may_hide_a_valley(space: Space, noise: Noise, probe: Probe, s: Vector) -> Array:
    """Whether the step s is so much softer than the nudge that rounding could mask a gradient.

    That takes a condition of 1/eps. The ratio only bounds it from below, so its root is the limit.
    """
    return noise.stiffness * space.eps**0.5 * space.dot(s, s) > jnp.abs(probe.bend)


def levels(space: Space, noise: Noise, at: Point, progress: Progress) -> Levels:
    """The constants are tuned on the ordinary fits and on noisy objectives."""
    value, least, fall = jnp.abs(at.value), _last_place(space, at), progress.start_value - at.value
    # Probes aim midway between the noise and the value, or well clear of rounding if that is zero.
    scale = jnp.maximum(value, jnp.maximum(noise.rounding, least) * min(1 / space.eps, 1e6))
    target = noise.value * clip(root(divide(scale, noise.value)), 4, 1e6)
    # A value that is itself only rounding is all noise, and yet a minimum.
    credible = jnp.maximum(1e-3 * value + 1e-4 * fall, least)
    credible += where(value <= 1e3 * noise.rounding, 1e2 * noise.rounding, 0)
    floor = jnp.maximum(noise.rounding, space.eps * least) / NUDGE_ULPS**2
    return Levels(noise.value, target, floor, credible, fall)


def is_rounding(
    space: Space, progress: Progress, at: Point, free: Vector | None, g: Vector, y: Vector
) -> tuple[Array, Array]:
    """Whether the gradient g is within a nudge's change y of it: overall, and in each entry."""

    def weighted(v: Vector) -> Array:
        # Weighting by x makes the comparison blind to the units of each variable.
        products = vectors.multiply(v, vectors.widened(at.x))
        return vectors.total((jnp.sum(jnp.abs(block)) for block in products), space.dtype)

    # Tuned on CUTEst in float32: a value that still falls asks for much more.
    begun_here, flat = progress.start_value == at.value, progress.flat >= FLAT_SEARCHES
    margin = space.scalar(first_match((begun_here, 4.0), (flat, 1.0), otherwise=0.01))
    overall = (at.gradient_size <= margin * space.largest(y)) & (
        weighted(g) <= margin * weighted(y)
    )
    # Derived: of n ratios of two like noises, one exceeds 30 n about once in fifty checks.
    excess = [
        jnp.abs(a) / (30.0 * space.layout.size) > jnp.abs(b) for a, b in zip(g, y, strict=True)
    ]
    if is_complete(space):
        # A variable that the nudge did not reach may be on a plateau or a saddle.
        unreached = vectors.masked(free, [block == 0 for block in y])
        excess = [a | b for a, b in zip(excess, unreached, strict=True)]
    return overall, ~vectors.any_set(excess)


def exceeds_rounding(space: Space, noise: Noise, at: Point, progress: Progress) -> Array:
    """Whether the noise is more than the rounding of x and of a long sum could explain."""
    # Tuned on the ordinary fits. Terms as large as the first value may cancel in the last.
    of_sums = 30 * _last_place(space, at) + 4 * space.value_eps * jnp.abs(progress.start_value)
    return noise.value > of_sums + 1e3 * noise.rounding


def _last_place(space: Space, at: Point) -> Array:
    return jnp.maximum(space.value_eps * jnp.abs(at.value), 1 / (space.eps * space.huge))
