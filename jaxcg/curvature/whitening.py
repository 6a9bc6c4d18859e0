"""The inverse of a small positive definite matrix H as Wᵀ W, with a verdict on its accuracy.

W is the dense factor, with each row scaled to unit curvature. Each round measures W H Wᵀ and
refines the factor. Once W has settled, what still separates W H Wᵀ from I is the rounding error.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import factor
from jaxcg.jax_support.batching import vary_like
from jaxcg.numerics.scalars import count, first_match, where
from jaxcg.numerics.stacks import times

# Tuned on singular matrices in float32, which pass a round by chance about one time in five.
_AGREEING_ROUNDS = 6
# Derived: a round gains about 1e5 of condition in float32, where 1e13 is out of reach. So four
# settle W, and the rest leave room for the agreeing rounds after a stray one.
_MOST_ROUNDS = 4 + 2 + _AGREEING_ROUNDS
# Derived: an eigenvalue's error is a few eps of what cancelled in it.
_RESOLUTION = 16
# Derived: a sum of a million terms errs by about so many eps. Only the cause that is reported
# depends on it.
_CLEARLY_NEGATIVE = 1000


class Verdict(enum.IntEnum):
    """The last two are for callers: a matrix varies with its point, or defeats linear CG."""

    UNDECIDED = -1
    SOUND = 0
    NON_FINITE = 1
    INDEFINITE = 2
    SINGULAR = 3
    UNSTEADY = 4
    UNSOLVED = 5


class Round(NamedTuple):
    """The state between two rounds.

    Attributes:
        scales: The root of H's diagonal.
        empty: Where that diagonal is zero.
        agreeing: How many rounds in a row found W H Wᵀ near I.
    """

    directions: Array
    scales: Array
    empty: Array
    agreeing: Array
    verdict: Array
    number: Array


def whiten(
    measure: Callable[[Array], Array], free: Array, sizes: Array, eps: float, tolerance: float
) -> Round:
    """The last round, with W and a `Verdict` on it. Only the `free` columns of W count.

    Args:
        measure: Gives W H Wᵀ, with H zero outside the free variables.
        sizes: The diagonal of the first W.
        eps: The precision of the products.
        tolerance: The relative error in the inverse beyond which H counts as singular.
    """
    dtype = sizes.dtype
    identity, sizes = jnp.eye(len(free), dtype=dtype), where(free, sizes, 1)

    def advance(old: Round) -> Round:
        found = measure(old.directions) + of_held(old.directions, free)
        finite = jnp.all(jnp.isfinite(found))
        found = where(finite, found, identity)
        error = distance_from_identity(found)
        agreeing = where(error <= tolerance, old.agreeing + 1, 0)
        # Rounds that agree are averaged, which shrinks their rounding.
        mean = identity + (found - identity) / jnp.maximum(agreeing, 1).astype(dtype)
        roots = jnp.sqrt(jnp.abs(factor.diagonal(found)))
        scales = where(old.number == 0, where(roots > 0, roots, 1) / sizes, old.scales)
        new = factor.refined(old.directions, where(agreeing > 1, mean, found), scales, eps)
        least = (
            _RESOLUTION
            * float(jnp.finfo(dtype).eps)
            * where(new.uncancelled > 0, new.uncancelled, 1)
        )
        directions = new.rows * lax.rsqrt(jnp.maximum(jnp.abs(new.curvatures), least))[:, None]
        # What an error of eps in each entry of H would do to this round.
        noise = eps * _cancellation(old.directions, scales, old.number) ** 2
        # Rounding the data alone moves the answer by this much, and alike in every round.
        unresolved = eps / 2 * _cancellation(directions, scales, old.number + 1) > tolerance
        # One close round is enough, unless it could be so by chance.
        plain = (noise <= tolerance) & (error <= float(jnp.finfo(dtype).eps) ** 0.5)
        settled = plain | (agreeing >= _AGREEING_ROUNDS)
        stiffest = jnp.max(jnp.abs(new.curvatures))
        verdict = first_match(
            (~finite, Verdict.NON_FINITE),
            (jnp.min(new.curvatures) < -_CLEARLY_NEGATIVE * eps * stiffest, Verdict.INDEFINITE),
            (unresolved | jnp.any(roots == 0), Verdict.SINGULAR),
            (settled, Verdict.SOUND),
            (old.number + 1 == _MOST_ROUNDS, Verdict.SINGULAR),
            otherwise=Verdict.UNDECIDED,
        )
        return Round(
            directions=directions,
            scales=scales,
            empty=(roots == 0) & (old.number == 0),
            agreeing=agreeing,
            verdict=count(verdict),
            number=old.number + 1,
        )

    first = Round(
        directions=identity * sizes[None],
        scales=sizes,
        empty=~free,
        agreeing=count(0),
        verdict=count(Verdict.UNDECIDED),
        number=count(0),
    )
    return lax.while_loop(lambda r: r.verdict == Verdict.UNDECIDED, advance, vary_like(first, free))


def of_held(directions: Array, free: Array) -> Array:
    """The part of W H Wᵀ that gives each held variable a unit curvature, so that W stays square."""
    held = where(free[None], 0, directions)
    return times(held, held.T)


def distance_from_identity(matrix: Array) -> Array:
    """The largest relative change of a quadratic form, from that of I to that of `matrix`."""
    return jnp.max(jnp.abs(jnp.linalg.eigvalsh(matrix) - 1))


def _cancellation(directions: Array, scales: Array, rounds: Array) -> Array:
    """How many times longer a whitened direction is than a coordinate of the same curvature."""
    lengths = jnp.linalg.norm(scales[None] * directions, axis=1)
    return where(rounds == 0, 1, jnp.max(lengths))
