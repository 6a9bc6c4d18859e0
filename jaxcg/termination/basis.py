"""A basis of conjugate steps, built probe by probe: Gram-Schmidt in the Hessian's inner product.

A small problem gets a complete one, from its coordinates. A large one gets a few directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.numerics import stacks, vectors
from jaxcg.numerics.scalars import choose, count, divide, first_match, where
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.termination import candidates, probes
from jaxcg.termination.candidates import KRYLOV, NONE, NUDGE, RADIAL, RANDOM

# The first is tuned on regressions. The second is the size at which "auto" begins to save memory:
# beyond it no step is stored, and each direction is judged alone.
SUBSPACE, _MOST_STORED = 8, 2**15
_MOST_COMPLETE = 256  # Chosen for memory: a basis of this size takes half a MiB in float64.
_HANDFUL = 16  # Tuned on logistic regressions: up to here, a check costs no more than a solve.


class Basis(NamedTuple):
    """The directions measured so far, and the one being probed.

    Attributes:
        steps, inverse: Conjugate steps, and one over the curvature along each, or zero.
        changes: Their changes of gradient, if the basis is to be incomplete.
        rank, tried: How many directions have been found curved, and how many have been probed.
        singular: Whether any has been flat. The fields after it are likewise those of `Finding`.
    """

    steps: Vector
    changes: Vector | None
    inverse: Array
    rank: Array
    tried: Array
    candidate: Array
    sizing: probes.Sizing
    singular: Array
    runs_away: Array
    unresolved: Array
    kinked: Array


def has_few(space: Space) -> bool:
    """Whether a complete basis costs so little that every check should have one."""
    return space.layout.real_size <= _HANDFUL


def is_complete(space: Space) -> bool:
    return space.layout.real_size <= _MOST_COMPLETE


def empty(space: Space, x: Vector) -> Basis:
    size, complete, no = space.layout.real_size, is_complete(space), jnp.asarray(False)
    rows = size if complete else SUBSPACE * (size <= _MOST_STORED)
    steps, inverse = stacks.zeros(vectors.widened(x), rows), jnp.zeros(rows, space.dtype)
    counts = count(0), count(0), count(NUDGE)
    return Basis(
        steps,
        None if complete else steps,
        inverse,
        *counts,
        probes.begin(space.scalar(0)),
        no,
        no,
        no,
        no,
    )


def emptied(space: Space, old: Basis, wanted: Array) -> Basis:
    """A row whose `inverse` is zero has no effect, so the rows are left as they are."""
    blank = empty(space, [])._replace(steps=old.steps, changes=old.changes)
    return choose(wanted, blank, old)


def extended(
    old: Basis, found: probes.Finding, s: Vector, y: Vector, shares: Array, own: Array
) -> Basis:
    """Take in a probe s. `shares` are its parts along the rows, and `own` its curvature beyond."""
    slot = (jnp.arange(len(old.inverse), dtype=old.rank.dtype) == old.rank) & found.curved

    def stored(stack: Vector, v: Vector) -> Vector:
        return stacks.replaced(stack, vectors.subtract(v, stacks.combine(shares, stack)), slot)

    return old._replace(
        steps=stored(old.steps, s),
        changes=None if old.changes is None else stored(old.changes, y),
        inverse=where(slot, divide(1, own), old.inverse),
        rank=old.rank + count(found.curved),
        tried=old.tried + count(found.curved | found.flat),
        singular=old.singular | (found.flat & (old.candidate != RADIAL)),
        runs_away=old.runs_away | found.runs_away,
        unresolved=old.unresolved
        | ((found.flat | found.curved) & found.unresolved & (old.candidate != RADIAL)),
        kinked=old.kinked | (found.curved & found.kinked),
    )


def next_candidate(
    basis: Basis, like: Vector, free: Vector | None, curved: Array, budget: Array
) -> Array:
    """What follows the direction just ended. With no `budget`, x itself is the only one."""
    last = basis.candidate
    if basis.changes is None:
        following = where(last == RANDOM, NONE, candidates.next_coordinate(like, free, last))
        missing = basis.singular & (basis.rank < len(basis.inverse)) & (curved | (last != RANDOM))
        following = where((following == NONE) & missing, RANDOM, following)
        following = where(budget > 0, following, NONE)
    else:
        spent = basis.tried >= jnp.minimum(budget, SUBSPACE if len(basis.inverse) else 3)
        following = first_match(
            (spent, NONE),
            (last == RADIAL, RANDOM),
            (curved | (last == RANDOM), KRYLOV),
            otherwise=NONE,
        )
    return count(where((last == RADIAL) & basis.runs_away, NONE, following))


def krylov(space: Space, basis: Basis, g: Vector, y: Vector) -> Vector:
    """The gradient that Newton's step in the basis would leave, scaled and made conjugate.

    From a stationary point, the last change of gradient y takes its place, as in Lanczos's method.
    """
    assert basis.changes is not None
    if not len(basis.inverse):
        return g
    v = choose(space.largest(g) > 0, g, y)
    v = vectors.subtract(
        v,
        stacks.combine(basis.inverse * stacks.project(basis.steps, v, space.dtype), basis.changes),
    )

    def scaled(entries: Array, rows: Array) -> Array:
        # The rows bound the Hessian's diagonal from below. An entry that they have hardly shown
        # stands out in the next probe, which then measures it.
        inverse = jnp.expand_dims(basis.inverse.astype(rows.dtype), range(1, rows.ndim))
        return divide(entries, jnp.sum(rows * (rows * inverse), 0))

    v = list(map(scaled, v, basis.changes))
    return vectors.subtract(
        v,
        stacks.combine(basis.inverse * stacks.project(basis.changes, v, space.dtype), basis.steps),
    )
