"""The inverse of a small positive definite matrix H as W Wᵀ, found from its products.

Formed along the coordinates, H has errors of eps in each entry, so its inverse is wrong by eps
times its condition. Products along directions W that nearly whiten it, Wᵀ H W ≈ I, do better: for
H = XᵀX the cancellation then happens in X W, which costs only the root of the condition. So each
round measures Wᵀ H W and divides W by its Cholesky factor, as in the shifted Cholesky QR
factorisation. Once W has settled, what still separates Wᵀ H W from I is the rounding error.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.batching import vary_like
from jaxcg.numerics.scalars import count, first_match, where

# Tuned on singular matrices in float32, which pass a round by chance about one time in five.
_AGREEING_ROUNDS = 6
# Derived: a round gains about 1e5 of condition in float32, where 1e13 is out of reach. So four
# settle W, and the rest leave room for the agreeing rounds after a stray one.
_MOST_ROUNDS = 4 + 2 + _AGREEING_ROUNDS
# Derived: an eigenvalue's error is a few eps times the largest, so a shift of this many lets the
# factorisation through.
_SHIFT = 16
# Derived: a sum of a million terms errs by about so many eps. Only the cause that is reported
# depends on it.
_CLEARLY_NEGATIVE = 1000


class Verdict(enum.IntEnum):
    """`UNSTEADY` is for a caller that finds the matrix too sensitive to where it was taken."""

    UNDECIDED = -1
    SOUND = 0
    NON_FINITE = 1
    INDEFINITE = 2
    SINGULAR = 3
    UNSTEADY = 4


class _Round(NamedTuple):
    """The state between two rounds.

    Attributes:
        scales: The root of H's diagonal.
        agreeing: How many rounds in a row found Wᵀ H W near I.
    """

    directions: Array
    scales: Array
    agreeing: Array
    verdict: Array
    number: Array


def whiten(
    measure: Callable[[Array], Array], free: Array, dtype: jnp.dtype, eps: float, tolerance: float
) -> tuple[Array, Array]:
    """W, which is zero outside the `free` rows and columns, and a `Verdict` on it.

    Args:
        measure: Gives Wᵀ H W for an upper triangular W.
        eps: The precision of the products.
        tolerance: The relative error in the inverse beyond which H counts as singular.
    """
    identity, inside = jnp.eye(len(free), dtype=dtype), free[:, None] & free[None, :]

    def advance(old: _Round) -> _Round:
        found = where(inside, measure(where(inside, old.directions, 0)), identity)
        finite = jnp.all(jnp.isfinite(found))
        found = where(finite, found, identity)
        error = distance_from_identity(found)
        agreeing = where(error <= tolerance, old.agreeing + 1, 0)
        # Rounds that agree are averaged, which shrinks their rounding.
        mean = identity + (found - identity) / jnp.maximum(agreeing, 1).astype(dtype)
        directions, lowest = _divided(old.directions, where(agreeing > 1, mean, found))
        scales = where(old.number == 0, jnp.sqrt(jnp.abs(jnp.diag(found))), old.scales)
        # What an error of eps in each entry of H would do to this round.
        noise = eps * _cancellation(old.directions, scales, old.number) ** 2
        # Rounding the data alone moves the answer by this much, and alike in every round.
        unresolved = eps / 2 * _cancellation(directions, scales, old.number + 1) > tolerance
        # One close round is enough, unless it could be so by chance.
        plain = (noise <= tolerance) & (error <= float(jnp.finfo(dtype).eps) ** 0.5)
        settled = plain | (agreeing >= _AGREEING_ROUNDS)
        verdict = first_match(
            (~finite, Verdict.NON_FINITE),
            (lowest < -_CLEARLY_NEGATIVE * noise, Verdict.INDEFINITE),
            (unresolved | jnp.any(jnp.diag(found) == 0), Verdict.SINGULAR),
            (settled, Verdict.SOUND),
            (old.number + 1 == _MOST_ROUNDS, Verdict.SINGULAR),
            otherwise=Verdict.UNDECIDED,
        )
        return _Round(directions, scales, agreeing, count(verdict), old.number + 1)

    first = _Round(identity, jnp.diag(identity), count(0), count(Verdict.UNDECIDED), count(0))
    last = lax.while_loop(lambda r: r.verdict == Verdict.UNDECIDED, advance, vary_like(first, free))
    return where(inside, last.directions, 0), last.verdict


def distance_from_identity(matrix: Array) -> Array:
    """The largest relative change of a quadratic form, from that of I to that of `matrix`."""
    return jnp.max(jnp.abs(jnp.linalg.eigvalsh(matrix) - 1))


def _divided(directions: Array, matrix: Array) -> tuple[Array, Array]:
    """W L⁻ᵀ, where L Lᵀ is the matrix made definite, and its equilibrated lowest eigenvalue.

    Eigenvectors would mix unrelated variables, and lose the small ones among the large.
    """
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = lax.rsqrt(where(diagonal > 0, diagonal, 1))
    matrix = scale[:, None] * matrix * scale[None, :]
    values = jnp.linalg.eigvalsh(matrix)
    floor = _SHIFT * float(jnp.finfo(matrix.dtype).eps) * jnp.maximum(values[-1], 1)
    shift = where(values[0] > floor, 0, floor + 2 * jnp.abs(values[0]))
    factor = jnp.linalg.cholesky(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))
    scaled = directions * scale[None, :]
    return lax.linalg.triangular_solve(factor, scaled, lower=True, transpose_a=True), values[0]


def _cancellation(directions: Array, scales: Array, rounds: Array) -> Array:
    """How many times longer a whitened direction is than a coordinate of the same curvature."""
    lengths = jnp.linalg.norm(scales[:, None] * directions, axis=0)
    return where(rounds == 0, 1, jnp.max(lengths))
