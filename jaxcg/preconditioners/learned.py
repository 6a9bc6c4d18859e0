"""An inverse Hessian learned from the steps: a diagonal, stored pairs, both, or a full matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import divide
from jaxcg.numerics.vectors import Vector
from jaxcg.preconditioners import dense, diagonal, pairs

Operator = Callable[[Vector], Vector]


class Learned(NamedTuple):
    """What the steps so far have shown.

    Attributes:
        informed: Whether any step has been learned from.
        diagonal: The self-updating diagonal, if there is one.
        factor: Otherwise, the multiple of the fixed preconditioner that suits the last step.
        pairs: The stored pairs, if there are any.
        full: The full matrix, which takes the place of all three.
    """

    informed: Array
    diagonal: Vector | None
    factor: Array | None
    pairs: pairs.Pairs | None
    full: dense.Dense | None


def ignorant(x: Vector, memory: int | str, with_diagonal: bool, dtype: jnp.dtype) -> Learned:
    if isinstance(memory, str):
        return Learned(jnp.asarray(False), None, None, None, dense.initial(x, dtype))
    return Learned(
        informed=jnp.asarray(False),
        diagonal=vectors.filled(x, 1) if with_diagonal else None,
        factor=None if with_diagonal else jnp.ones((), dtype),
        pairs=pairs.empty(x, memory, dtype) if memory else None,
        full=None,
    )


def learn(
    known: Learned, fixed: Operator, s: Vector, y: Vector, sy: Array, usable: Array, forget: Array
) -> Learned:
    """Take in a step and its change of gradient if `usable`, or start afresh if `forget`."""
    dtype = sy.dtype
    usable &= ~forget & (sy > 0) & jnp.isfinite(sy)
    unit = lax.rsqrt(jnp.where(usable, sy, 1))
    s, y = ([jnp.where(usable, block, 0) for block in vectors.scale(unit, v)] for v in (s, y))
    first = ~known.informed
    if known.full is not None:
        known = known._replace(full=dense.updated(known.full, s, y, usable, first, forget))
    known = known._replace(informed=usable | (known.informed & ~forget))
    if known.diagonal is not None:
        fitted = diagonal.updated(known.diagonal, s, y, usable, dtype)
        known = known._replace(diagonal=[jnp.where(forget, 1, block) for block in fitted])
    if known.factor is not None:
        factor = divide(1, vectors.dot(y, fixed(y), dtype))
        fallback = jnp.where(forget, 1, known.factor)
        known = known._replace(factor=jnp.where(factor > 0, factor, fallback))
    if known.pairs is not None:
        known = known._replace(pairs=pairs.stored(known.pairs, s, y, usable, first, forget))
    return known


def apply(known: Learned, fixed: Operator, v: Vector) -> Vector:
    """Multiply `v` by the approximate inverse Hessian."""
    if known.full is not None:
        return dense.apply(known.full, v)

    def initial(u: Vector) -> Vector:
        if known.factor is not None:
            return vectors.scale(known.factor, fixed(u))
        assert known.diagonal is not None
        return vectors.multiply(known.diagonal, u)

    return initial(v) if known.pairs is None else pairs.apply(known.pairs, initial, v)
