"""An order of the variables in which a Hessian is most likely to be a narrow band."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.curvature import dense
from jaxcg.numerics.layout import Layout
from jaxcg.numerics.vectors import Vector


def flat(layout: Layout, v: Vector, dtype: jnp.dtype) -> Array:
    """Leaves whose longest axes are as long as any are interleaved along it. Others follow."""
    whole = dense.flat([block.astype(dtype) for block in v])
    shapes = _shapes(layout)
    parts = lax.split(whole, [math.prod(shape) for shape in shapes])
    woven, rest = [], []
    for part, shape, axis in zip(parts, shapes, _axes(shapes), strict=True):
        if axis is None:
            rest.append(part)
        else:
            woven.append(jnp.moveaxis(part.reshape(shape), axis, 0).reshape(shape[axis], -1))
    return jnp.concatenate([jnp.concatenate(woven, 1).ravel(), *rest]) if woven else whole


def blocks(layout: Layout, entries: Array, like: Vector) -> Vector:
    """The inverse of `flat`."""
    shapes, parts = _shapes(layout), []
    axes = _axes(shapes)
    pairs = list(zip(shapes, axes, strict=True))
    widths = [math.prod(shape) // shape[axis] for shape, axis in pairs if axis is not None]
    if not widths:
        return dense.shaped_like(like, entries)
    loose = [math.prod(shape) for shape, axis in pairs if axis is None]
    first, *others = lax.split(entries, [len(entries) - sum(loose), *loose])
    woven, rest = iter(lax.split(first.reshape(-1, sum(widths)), widths, 1)), iter(others)
    for shape, axis in pairs:
        if axis is None:
            parts.append(next(rest))
        else:
            moved = next(woven).reshape(shape[axis], *shape[:axis], *shape[axis + 1 :])
            parts.append(jnp.moveaxis(moved, 0, axis).ravel())
    return dense.shaped_like(like, jnp.concatenate(parts))


def stride(layout: Layout) -> int:
    """How far apart that order puts neighbours along the longest axis."""
    pairs = zip(shapes := _shapes(layout), _axes(shapes), strict=True)
    return sum(math.prod(shape) // shape[axis] for shape, axis in pairs if axis is not None)


def _shapes(layout: Layout) -> list[tuple[int, ...]]:
    """The leaves' shapes, in the order and the real form that the blocks hold them."""
    order = [at for group in layout.groups for at in group]
    return [(2,) * (layout.dtypes[at].kind == "c") + layout.shapes[at] for at in order]


def _axes(shapes: list[tuple[int, ...]]) -> list[int | None]:
    longest = max(max(shape, default=0) for shape in shapes if 0 not in shape)
    return [
        shape.index(longest) if longest in shape and 0 not in shape else None for shape in shapes
    ]
