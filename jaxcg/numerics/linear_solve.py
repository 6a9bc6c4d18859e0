"""Solves a symmetric system in any units, and says when its matrix is not positive definite."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_support.batching import vary_like
from jaxcg.numerics import dense, equilibration, linear_cg, vectors
from jaxcg.numerics.dense import Matrix
from jaxcg.numerics.scalars import count, power_of_two
from jaxcg.numerics.stacks import times
from jaxcg.numerics.vectors import Vector
from jaxcg.numerics.whitening import Verdict, whiten

# Derived: a matrix of so many rows takes 1 MiB in float32.
_MOST_DENSE = 512
# Tuned on singular and nearly singular designs in float32. Rounding changes the inverse of a
# singular matrix by about its own size, and this stays well clear of that.
_TOLERANCE = 0.1


class System(NamedTuple):
    """A matrix that acts on the `free` entries of vectors like `like`, to a precision of `eps`."""

    matrix: Matrix
    like: Vector
    free: Vector | None
    eps: float
    dtype: jnp.dtype

    @property
    def flat_free(self) -> Array:
        ones = vectors.masked(self.free, vectors.filled(self.like, 1))
        return vary_like(dense.flat(ones) > 0, self.like)

    def between(self, columns: Array) -> Array:
        return dense.between(self.matrix, self.like, columns)

    def whitened(self, tolerance: float) -> tuple[Array, Array]:
        return whiten(self.between, self.flat_free, self.dtype, self.eps, tolerance)


def solve(system: System, b: Vector, preconditioner: Matrix | None) -> tuple[Vector, Array]:
    """The solution, and whether it can be trusted. Only a large system needs the preconditioner."""
    b = vectors.masked(system.free, b)
    if sum(block.size for block in b) > _MOST_DENSE:
        return _iteratively(system, b, preconditioner)
    directions, verdict = system.whitened(_TOLERANCE)
    solution = times(directions, times(dense.flat(b).astype(system.dtype), directions))
    return dense.shaped_like(b, solution), verdict == Verdict.SOUND


def _iteratively(system: System, b: Vector, given: Matrix | None) -> tuple[Vector, Array]:
    """CG on D H D, where D is a measured scaling. It keeps a few vectors."""
    dtype, eps = system.dtype, min(system.eps, float(jnp.finfo(jnp.float32).eps))
    scale = equilibration.scaling(system.matrix, system.like, dtype)
    scaled = functools.partial(vectors.multiply, scale)

    def unscaled(v: Vector) -> Vector:
        return list(map(jnp.divide, v, scale))

    unit = power_of_two(vectors.largest(scaled(b), dtype))
    # b itself may miss the null space of a singular matrix. A random vector does not.
    random = vectors.masked(system.free, vectors.scatter(b))
    sides = list(map(jnp.stack, zip(vectors.scale(1 / unit, scaled(b)), random, strict=True)))

    def matrix(v: Vector) -> Vector:
        return scaled(system.matrix(scaled(v)))

    def attempt(preconditioner: Matrix) -> tuple[Vector, Array]:
        both, trusted = jax.vmap(
            lambda side: linear_cg.solve(matrix, preconditioner, side, eps, _TOLERANCE, dtype)
        )(sides)
        return scaled(vectors.scale(unit, [block[0] for block in both])), jnp.all(trusted)

    if given is None:
        return attempt(lambda v: v)

    def users(v: Vector) -> Vector:
        return unscaled(vectors.masked(system.free, given(unscaled(v))))

    # The solve itself gets by with a preconditioner that is not definite or not finite, so a
    # second attempt goes without it. A loop over the two compiles the products once.
    def next_attempt(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        number = state[2]
        return *attempt(lambda v: lax.cond(number == 0, users, lambda v: v, v)), number + 1

    first = vary_like((b, jnp.asarray(False), count(0)), b)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < 2), next_attempt, first)[:2]
