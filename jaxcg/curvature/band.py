"""A banded Hessian: measured by one product for each colour of columns, and factored in blocks.

Columns 2b + 1 apart share no row of a band of half-width b, so one product measures them all
(Curtis, Powell and Reid 1974). A few variables may be coupled to all the others, as a shared
parameter or a periodic boundary is. This *border* keeps only its diagonal, which costs CG about
two more iterations for each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import cholesky
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import clip, count, first_match, where
from jaxcg.numerics.stacks import times

Product = Callable[[Array], Array]

MOST_BORDER = 16  # A guess at how many shared parameters a model has.
SAMPLES = 4
"""The columns that are read to find the band."""
_MISFIT = 1e-2  # Tuned on differences in float32: how well a band must predict a random product.


class Band(NamedTuple):
    """H⁻¹ is approximated by Wᵀ (I + M)⁻ᵀ (I + M)⁻¹ W, with W on the diagonal and M just below."""

    whiteners: Array
    couplings: Array


class Measured(NamedTuple):
    """The blocks on and below the diagonal, whether they are the whole Hessian, and their cost."""

    diagonal: Array
    below: Array
    fits: Array
    products: Array


def sample(size: int, k: Array) -> Array:
    """The index of the kth column to read: three far apart, and then the first."""
    return where(k < SAMPLES - 1, (k + 1) * (size // 4) + k, 0)


def shape(columns: Array, negligible: float) -> tuple[Array, Array]:
    """The half-width and the border that the sampled columns show."""
    size = columns.shape[1]
    rows, sizes = jnp.arange(size, dtype=jnp.int32), jnp.abs(columns)
    reached = sizes > negligible * jnp.max(sizes, 1, keepdims=True)
    wrapped = reached[-1] & (rows > size // 2)
    border = jnp.all(reached[:-1], 0) | (wrapped & (jnp.sum(count(wrapped)) <= MOST_BORDER))
    # Small leaves come last, beyond any band's reach, and may be coupled to only some of the rest.
    border |= jnp.any(reached[:-1], 0) & (
        rows >= max(size - MOST_BORDER, size - size // 8 + SAMPLES)
    )
    offsets = jnp.abs(rows[None] - sample(size, jnp.arange(SAMPLES - 1, dtype=jnp.int32))[:, None])
    width = jnp.max(where(reached[:-1] & ~border[None], offsets, 0))
    return count(where(jnp.sum(count(border)) > MOST_BORDER, size, width)), border


def measure(product: Product, like: Array, block: int, negligible: float) -> Measured:
    """Find the band. If it fails a random product, try once more with the widest that fits."""
    size, index = len(like), jnp.arange(len(like), dtype=jnp.int32)
    (random,) = vectors.scatter([like])

    def attempt(
        carry: tuple[Array, Array, Measured, Array],
    ) -> tuple[Array, Array, Measured, Array]:
        width, border, last, _ = carry
        sampling, places = width < 0, jnp.cumsum(count(border), dtype=jnp.int32)
        first_colour, period = 1 + places[-1], jnp.maximum(2 * width + 1, 1)

        def column(k: Array, rows: Array) -> Array:
            v = first_match(
                (sampling, index == sample(size, k)),
                (k < first_colour, border & (places == k)),
                otherwise=~border & (index % period == k - first_colour),
            )
            v = where((k == 0) & ~sampling, where(border, 0, random), v.astype(like.dtype))
            return rows.at[k].set(product(v))

        total = count(where(sampling, SAMPLES, first_colour + period))
        rows = lax.fori_loop(
            count(0), total, column, jnp.zeros((2 * block + 2 + MOST_BORDER, size), like.dtype)
        )

        def entries(i: Array, j: Array) -> Array:
            """The Hessian at these rows and columns, which may lie in the padding."""
            i, j = jnp.maximum(i, j), jnp.minimum(i, j)
            inside, (i, j) = (i < size) & (j >= 0), clip(jnp.stack([i, j]), 0, size - 1)
            apart = border[i] | border[j]
            row = where(apart, places[i], first_colour + j % period)
            return where(inside & (i - j <= where(apart, 0, width)), rows[row, i], 0)

        i = jnp.arange(-(-size // block) * block, dtype=jnp.int32).reshape(-1, block, 1)
        blocks = (jnp.broadcast_arrays(i, i.mT - shift) for shift in (0, block))
        diagonal, below = (entries(*pair) for pair in blocks)
        v = where(border, 0, random)
        misfit = jnp.abs(_times(diagonal, below, v) - rows[0])
        wrong = ~border & (misfit > _MISFIT * _times(jnp.abs(diagonal), jnp.abs(below), jnp.abs(v)))
        fits = ~sampling & (jnp.sum(count(wrong)) <= size // 1000)
        seen, found = shape(rows[:SAMPLES], negligible)
        more = where(sampling, seen <= block, ~fits & (width < block))
        measured = Measured(diagonal, below, fits, last.products + total)
        return where(sampling, seen, block), where(sampling, found, border), measured, more

    zeros = jnp.zeros((-(-size // block), block, block), like.dtype)
    first = (
        count(-1),
        jnp.zeros(size, bool),
        Measured(zeros, zeros, jnp.asarray(False), count(0)),
        jnp.asarray(True),
    )
    return lax.while_loop(lambda carry: carry[3], attempt, first)[2]


def factored(found: Measured, free: Array, shift: Array) -> tuple[Band, Array]:
    """Block Cholesky. A variable that is not `free` keeps only its diagonal entry."""
    block = found.diagonal.shape[1]
    scale, eye = cholesky.scaling(jnp.diagonal(found.diagonal, 0, 1, 2)), jnp.eye(block, dtype=bool)
    weight = where(_in_blocks(free, block), scale, 0)
    diagonal = weight[:, :, None] * found.diagonal * weight[:, None]
    below = weight[:, :, None] * found.below * jnp.roll(weight, 1, 0)[:, None]

    def factor(shift: Array) -> Band:
        def next_block(last: Array, blocks: tuple[Array, Array]) -> tuple[Array, Band]:
            lower = times(blocks[1], last.T)
            rest = where(eye, 1 + shift, blocks[0]) - times(lower, lower.T)
            whitener = cholesky.inverse(jnp.linalg.cholesky(rest, symmetrize_input=False))
            return whitener, Band(whitener, times(whitener, lower))

        return lax.scan(next_block, jnp.zeros_like(diagonal[0]), (diagonal, below))[1]

    form, shift = cholesky.shifted(factor, shift)
    return form._replace(whiteners=form.whiteners * scale[:, None]), shift


def apply(form: Band, v: Array) -> Array:
    def forward(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        z = row[1] - jnp.sum(row[0] * last[None], 1)
        return z, z

    def backward(pushed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        u = row[1] - pushed
        return jnp.sum(row[0] * u[:, None], 0), u

    z = jnp.sum(form.whiteners * _in_blocks(v, form.whiteners.shape[1])[:, None], 2)
    _, z = lax.scan(forward, jnp.zeros_like(z[0]), (form.couplings, z))
    _, u = lax.scan(backward, jnp.zeros_like(z[0]), (form.couplings, z), reverse=True)
    return jnp.sum(form.whiteners * u[:, :, None], 1).ravel()[: len(v)]


def _in_blocks(v: Array, block: int) -> Array:
    return jnp.pad(v, (0, -len(v) % block)).reshape(-1, block)


def _times(diagonal: Array, below: Array, v: Array) -> Array:
    u, product = _in_blocks(v, diagonal.shape[1]), jax.vmap(times)
    above = jnp.roll(product(u, below), -1, 0)
    return (product(diagonal, u) + product(below, jnp.roll(u, 1, 0)) + above).ravel()[: len(v)]
