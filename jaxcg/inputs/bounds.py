"""Reads bounds, in every form that a front end accepts, as a lower side and an upper side.

| Front end | `(lower, upper)` | `scipy.optimize.Bounds` | `(low, high)` for each variable |
|---|---|---|---|
| `minimize`, `multistart`, `covariance` | pytree prefixes | yes | if x is one array |
| `curve_fit` | numbers or vectors | yes | no |
| `scipy_method` | no | yes | yes |

With two variables, `((a, b), (c, d))` fits both the first form and the last. If x is one array, the
way in which it is written decides:

| Written as | With `method="L-BFGS-B"` | Otherwise |
|---|---|---|
| an iterator, such as a `zip` | pairs | pairs |
| a tuple of two arrays | sides | sides |
| a tuple of two lists that differ | pairs | sides |
| a tuple of two tuples, or of two equal lists | pairs | an error |
| a list, or a 2 × 2 array | pairs | an error |

Only a tuple of two lists is read in both ways. If both readings give a box with room in it, and
they differ, the reading as sides gets a warning. The reading as pairs is the one that SciPy's name
asks for, so it gets a warning only if it fixes a variable, as `([0, 0], [1, 1])` does.

The bounds become a geometry, which is the solver's view of the feasible set: a `Box`, or
`Euclidean` if there are none. The solver sees only the free part of the start (the numbers that are
not frozen), as a list of arrays called blocks. A `Layout` says which leaves are joined into each
block.
"""

import inspect
import itertools
import types
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.geometry.base import AbstractGeometry, Euclidean
from jaxcg.geometry.box import Box
from jaxcg.inputs.partition import ALL_FREE, NONE_FREE, Partition, broadcast_prefix
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.vectors.layout import Layout, Space

_COMPLEX_MESSAGE = (
    "A complex leaf cannot be bounded, since complex numbers have no order. Give it None on both "
    "sides of bounds, or split it into real and imaginary parts and bound those."
)
_MANIFOLD_MESSAGE = (
    "A leaf on a manifold takes no bounds. Give each side of bounds as a pytree, with None for "
    "that leaf."
)


class _ScipyPairs(list[Any]):
    """Marks two pairs as one `(low, high)` for each variable, provided that x is one array."""

    def __init__(self, written: Any) -> None:
        super().__init__(written)
        self.written = written


def normalize_bounds(bounds: Any, method: object = None) -> Any:
    """Returns bounds that can be read twice, and whose meaning does not depend on `method`.

    An iterator of pairs, such as a `zip`, is read as SciPy's `(low, high)` for each variable. So is
    a sequence of pairs if the method has SciPy's name, "L-BFGS-B", and x is one array.
    """
    if isinstance(bounds, Iterator):
        items = list(bounds)
        if not all(map(_is_pair, items)):
            return items
        lower, upper = _unzip_pairs(items)
        # These are the attributes of `scipy.optimize.Bounds`.
        return types.SimpleNamespace(lb=lower, ub=upper)

    is_scipy_call = isinstance(method, str) and method.upper() == "L-BFGS-B"
    return _ScipyPairs(bounds) if is_scipy_call and _may_be_scipy_pairs(bounds) else bounds


def make_flat_geometry(
    bounds: Any, x: Any, space: Space, manifold_leaves: Collection[int] = ()
) -> AbstractGeometry:
    """Checks the bounds and returns their `Box`, or the Euclidean geometry if there are none.

    Both are flat in the sense of having no curvature. The caller adds any manifolds.

    Args:
        bounds: The output of `normalize_bounds`.
        x: A pytree with the shapes of the variables.
        space: The vector space of the variables.
        manifold_leaves: The indices of the leaves that lie on manifolds, and must be unbounded.
    """
    if bounds is None:
        return Euclidean(space)

    layout = space.layout
    lowers, uppers = _read_leaf_bounds(bounds, x)
    for index, (lower, upper) in enumerate(zip(lowers, uppers, strict=True)):
        is_traced = has_tracers((lower, upper))
        is_on_manifold = index in manifold_leaves
        is_complex = layout.dtypes[index].kind == "c"
        if is_on_manifold or is_complex:
            if is_traced or np.any(np.isfinite(lower) | np.isfinite(upper)):
                raise ValueError(_MANIFOLD_MESSAGE if is_on_manifold else _COMPLEX_MESSAGE)
            lowers[index] = -np.inf
            uppers[index] = np.inf
        elif is_traced:
            # No error can be raised on a traced value, so the solve ends as `NON_FINITE` instead.
            lowers[index] = jnp.where(
                lower > upper, jnp.full_like(lower, np.nan, jnp.result_type(lower, 1.0)), lower
            )
        elif not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(
                f"bounds need lower <= upper, with no NaN, but lower is {lower} and upper is "
                f"{upper}. Pass bounds=(lower, upper), with None for a side that is open."
            )
    return Box(space, _as_blocks(lowers, layout), _as_blocks(uppers, layout))


def restrict_bounds(bounds: Any, partition: Partition) -> Any:
    """Turns bounds on the full start into `(lower, upper)` on its free part."""
    if bounds is None:
        return None

    # The template has the full shape of every leaf with a free entry, and `None` for the rest.
    # A leaf that is no array or number has a `shape` of `None`.
    template = partition.structure.unflatten(
        None if indices is NONE_FREE else np.broadcast_to(0.0, shape or ())
        for shape, indices in zip(partition.shapes, partition.free_indices, strict=True)
    )
    leaves, structure = jax.tree.flatten(template)
    free_indices = [indices for indices in partition.free_indices if indices is not NONE_FREE]

    def free_entries(bound: Any, leaf: np.ndarray, indices: Any) -> Any:
        xp: Any = jnp if has_tracers(bound) else np
        return bound if indices is ALL_FREE else xp.broadcast_to(bound, leaf.shape).ravel()[indices]

    return tuple(
        jax.tree.unflatten(structure, map(free_entries, side, leaves, free_indices))
        for side in _read_leaf_bounds(bounds, template)
    )


def read_curve_fit_bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    """Returns `curve_fit`'s bounds as two vectors, which are NumPy's unless either is traced."""
    sides = (bounds.lb, bounds.ub) if _is_bounds_object(bounds) else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError("bounds must be (lower, upper), or a scipy.optimize.Bounds.")

    open_ends = -np.inf, np.inf
    arrays = [_as_bound_array(side, end) for side, end in zip(sides, open_ends, strict=True)]
    if any(array.size not in (1, size) for array in arrays):
        raise ValueError(
            f"Each side of bounds must be one number, or one for each of the {size} parameters."
        )

    xp: Any = jnp if has_tracers(sides) else np
    lower, upper = (xp.broadcast_to(array.ravel(), size) for array in arrays)
    return lower, upper


def read_scipy_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns `scipy_method`'s bounds as two vectors. The errors begin with SciPy's own words."""

    def as_vector(entries: Any, open_end: float) -> np.ndarray:
        # SciPy accepts an array of one element for a number.
        numbers = [None if entry is None else np.asarray(entry).item() for entry in entries]
        return np.broadcast_to(_as_bound_array(numbers, open_end), size)

    try:
        if _is_bounds_object(bounds):
            sides: Any = np.ravel(bounds.lb), np.ravel(bounds.ub)
        else:
            sides = _unzip_pairs([(None, None)] if bounds is None else bounds)
        lower = as_vector(sides[0], -np.inf)
        upper = as_vector(sides[1], np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The number of bounds is not compatible with the length of `x0`, which is {size}. "
            "bounds must be a Bounds, or one (low, high) for each variable."
        ) from error

    if not np.all(lower <= upper):
        raise ValueError(
            "An upper bound is less than the corresponding lower bound, or one is NaN. "
            f"bounds need lower <= upper, but lower is {lower} and upper is {upper}."
        )
    return lower, upper


def _read_leaf_bounds(bounds: Any, x: Any) -> tuple[list[Any], list[Any]]:
    """Returns the lower and the upper bounds, each as arrays that broadcast to the leaves of x."""
    expected = "Each side of bounds must be a scalar, None, or a pytree that is a prefix of x0."

    def read_side(side: Any, open_end: float) -> list[Any]:
        parts = broadcast_prefix(side, x, expected, is_leaf=lambda node: hasattr(node, "shape"))
        return [
            _reshape_for_leaf(_as_bound_array(part, open_end), leaf)
            for part, leaf in zip(parts, jax.tree.leaves(x), strict=True)
        ]

    lower, upper = _split_sides(bounds, x)
    return read_side(lower, -np.inf), read_side(upper, np.inf)


def _split_sides(bounds: Any, x: Any) -> tuple[Any, Any]:
    """Decides which form of `minimize`'s bounds is meant, and returns `(lower, upper)`."""
    if _is_bounds_object(bounds):
        # `Bounds` stores a scalar as an array of one entry.
        return _squeeze_single_entry(bounds.lb), _squeeze_single_entry(bounds.ub)

    is_sequence = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0
    has_item_per_variable = is_sequence and hasattr(x, "shape") and len(bounds) == x.size
    if has_item_per_variable and all(map(_is_pair, bounds)):
        if x.size != 2:
            return _unzip_pairs(bounds)
        if isinstance(bounds, _ScipyPairs):
            if _is_clearly_two_sides(bounds.written):
                _warn_of_other_reading(bounds.written, is_read_as_pairs=True)
            return _unzip_pairs(bounds)
        if not _is_clearly_two_sides(bounds):
            raise ValueError(
                f"bounds={bounds} is ambiguous for two variables: it could be (lower, upper) or "
                "SciPy's (low, high) for each. Pass a tuple of two arrays, "
                "(np.array(lower), np.array(upper)), or scipy.optimize.Bounds(lower, upper). "
                'With method="L-BFGS-B" it is read as SciPy reads it.'
            )
        if _may_be_scipy_pairs(bounds):
            _warn_of_other_reading(bounds, is_read_as_pairs=False)
    elif isinstance(bounds, _ScipyPairs) and _is_two_scalars(x) and _is_two_pairs(bounds):
        _warn_of_other_reading(bounds.written, is_read_as_pairs=False)

    if not is_sequence or len(bounds) != 2:
        raise ValueError(
            "bounds must be (lower, upper), a scipy.optimize.Bounds, or for an array x one "
            f"(low, high) pair for each entry; not {bounds!r:.200}."
        )
    return bounds[0], bounds[1]


def _warn_of_other_reading(bounds: Any, is_read_as_pairs: bool) -> None:
    """Warns if two pairs for two variables may have been meant the other way."""
    if has_tracers(bounds):
        return

    def as_box(sides: Any) -> np.ndarray:
        return np.stack([_as_bound_array(sides[0], -np.inf), _as_bound_array(sides[1], np.inf)])

    as_sides = as_box(bounds)
    as_pairs = as_box(_unzip_pairs(bounds))
    box, other_box = (as_pairs, as_sides) if is_read_as_pairs else (as_sides, as_pairs)
    is_valid = np.all(box[0] <= box[1])  # An invalid box gets an error instead.
    is_doubtful = not is_read_as_pairs or np.any(box[0] == box[1])
    has_alternative = np.all(other_box[0] < other_box[1]) and not np.array_equal(box, other_box)
    if is_valid and is_doubtful and has_alternative:
        warnings.warn(
            f"bounds={bounds} is ambiguous for two variables: it could be (lower, upper) or "
            f"SciPy's (low, high) for each. It is read as lower={box[0].tolist()} and "
            f"upper={box[1].tolist()}. To say which you mean, pass a tuple of two arrays, "
            "(np.array(lower), np.array(upper)), or scipy.optimize.Bounds(lower, upper).",
            stacklevel=_count_own_frames() + 1,
        )


def _count_own_frames() -> int:
    """Returns the number of calls inside jaxcg that lead to the caller, including the caller."""
    modules = (info.frame.f_globals.get("__name__", "") for info in inspect.stack(context=0)[1:])
    return len(list(itertools.takewhile(lambda name: name.startswith("jaxcg."), modules)))


def _is_two_pairs(bounds: Any) -> bool:
    return len(bounds) == 2 and all(map(_is_pair, bounds))


def _is_two_scalars(x: Any) -> bool:
    return isinstance(x, list | tuple) and [getattr(leaf, "shape", None) for leaf in x] == [(), ()]


def _squeeze_single_entry(side: Any) -> Any:
    if np.size(side) != 1:
        return side
    # NumPy would turn `[None]` into an array of objects.
    return side[0] if isinstance(side, list) else np.squeeze(side)


def _unzip_pairs(pairs: Any) -> tuple[list[Any], list[Any]]:
    """Turns SciPy's `(low, high)` for each variable into `(lower, upper)`."""
    pairs = [(low, high) for low, high in pairs]
    return [low for low, _ in pairs], [high for _, high in pairs]


def _is_bounds_object(bounds: Any) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def _is_pair(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return len(item) == 2 and all(np.ndim(entry) == 0 for entry in item)
    return getattr(item, "shape", None) == (2,)


def _may_be_scipy_pairs(bounds: Any) -> bool:
    """Returns whether bounds are written as a sequence of pairs might be."""
    # Two arrays in a tuple are the two sides under any method.
    if isinstance(bounds, tuple):
        return all(isinstance(pair, list | tuple) for pair in bounds)
    return isinstance(bounds, list) or getattr(bounds, "ndim", 0) == 2


def _is_clearly_two_sides(bounds: Any) -> bool:
    """Returns whether two pairs, for two variables, can be taken as `(lower, upper)`.

    That holds for a tuple of two arrays, or of two lists that differ, since SciPy's pairs are
    rarely written so. Two equal lists may well be one `[low, high]` twice, since as sides they
    would have lower == upper and fix both variables.
    """
    if not isinstance(bounds, tuple) or any(isinstance(side, tuple) for side in bounds):
        return False
    both_lists = all(isinstance(side, list) for side in bounds)
    return not both_lists or has_tracers(bounds) or bounds[0] != bounds[1]


def _as_bound_array(side: Any, open_end: float) -> Any:
    """Converts a side to an array with `open_end` for each `None`, in NumPy unless it is traced."""
    side = jax.tree.map(
        lambda entry: open_end if entry is None else entry,
        side,
        is_leaf=lambda entry: entry is None,
    )
    return jnp.asarray(side) if has_tracers(side) else np.asarray(side, float)


def _reshape_for_leaf(bound: Any, leaf: Any) -> Any:
    """Returns a bound as a scalar, or as an array of the leaf's rank that broadcasts to it."""
    if bound.ndim == 1 and bound.size == leaf.size:
        return bound.reshape(leaf.shape)

    trailing_sizes = zip(bound.shape[::-1], leaf.shape[::-1], strict=False)
    if bound.ndim > leaf.ndim or any(size not in (1, full) for size, full in trailing_sizes):
        raise ValueError(
            f"A side of bounds has shape {bound.shape}, which does not fit x of shape "
            f"{leaf.shape}. Pass bounds=(lower, upper), each a scalar or shaped like x0."
        )
    return bound.reshape((1,) * (leaf.ndim - bound.ndim) + bound.shape) if bound.ndim else bound


def _as_blocks(side: list[Any], layout: Layout) -> list[Array]:
    """Joins the bounds of the leaves as the layout joins the leaves themselves."""

    def as_block(group: tuple[int, ...]) -> Array:
        # A bound beyond the range of the dtype becomes infinite.
        with np.errstate(over="ignore"):
            bounds = [jnp.asarray(side[i], jnp.finfo(layout.dtypes[i]).dtype) for i in group]
        if len(bounds) == 1:
            return bounds[0]
        shapes = (layout.shapes[i] for i in group)
        return jnp.concatenate([full.ravel() for full in map(jnp.broadcast_to, bounds, shapes)])

    return [as_block(group) for group in layout.leaves_by_block]
