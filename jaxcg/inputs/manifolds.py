"""Reads `manifold=`: which leaves lie on which manifolds, and whether the start can lie there.

Each `Manifold` becomes a `ManifoldOps`, which holds its methods as pytrees that compiled code can
take as arguments. Only the free leaves count: those that hold numbers and are not wholly frozen.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcg.geometry.base import AbstractGeometry
from jaxcg.geometry.product_manifold import ManifoldOps, ProductManifold
from jaxcg.inputs.partition import ALL_FREE, NONE_FREE, Partition, broadcast_prefix
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.tracing import has_tracers, trace
from jaxcg.manifolds import Manifold, PositiveDefinite, Sphere, Stiefel

LeafManifolds = dict[int, ManifoldOps]
"""The operations of each free leaf's manifold, by the leaf's index among the free leaves."""

# Each method of a `Manifold`, and the number of arrays that it takes.
# `whiten` and `unwhiten` convert to and from coordinates in which the metric is Euclidean.
_ARITY = {"project": 1, "tangent": 2, "retract": 2, "transport": 3, "whiten": 2, "unwhiten": 2}
# Each built-in manifold, and why a finite start may have no projection onto it.
_BUILTIN_FAILURE_CAUSES = {
    Sphere: "It holds a vector of zeros",
    Stiefel: "Its columns are dependent",
    PositiveDefinite: "It is not positive definite",
}


def resolve_manifolds(given: Any, partition: Partition, free_starts: Any) -> LeafManifolds:
    """Finds the manifold of each free leaf, and checks that the start has a projection onto it.

    Args:
        given: The `manifold` option.
        partition: The partition of one start.
        free_starts: The values of the free part, for one start or for a stack of them.
    """
    if given is None:
        return {}

    rows = zip(
        _manifold_per_leaf(given, partition), partition.free_indices, partition.paths, strict=True
    )
    free_rows = [
        (manifold, indices, path) for manifold, indices, path in rows if indices is not NONE_FREE
    ]
    leaves = jax.tree.leaves(partition.free)
    start_leaves = jax.tree.leaves(free_starts)

    manifolds = {}
    for index, (manifold, indices, path) in enumerate(free_rows):
        if manifold is None:
            continue
        leaf = leaves[index]
        name = f"x{jax.tree_util.keystr(path)}"
        if indices is not ALL_FREE:
            raise ValueError(
                f"frozen selects only part of {name}, which is on a manifold. Put the points that "
                "should stay fixed into a leaf of their own, and freeze that."
            )

        complaint = f"{name}, of shape {leaf.shape}, cannot lie on {type(manifold).__name__}"
        try:
            manifolds[index] = _make_operations(
                manifold, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
            )
        except ValueError as error:
            raise ValueError(f"{complaint}: {error}.") from error
        if not _can_project(manifolds[index], leaf.shape, start_leaves[index]):
            cause = _BUILTIN_FAILURE_CAUSES.get(type(manifold), "Its projection is not finite")
            raise ValueError(f"The start {complaint}. {cause}, or it holds a NaN or an infinity.")
    return manifolds


def add_manifolds(flat: AbstractGeometry, manifolds: LeafManifolds) -> AbstractGeometry:
    """Returns the product of the manifolds and the flat geometry of the other leaves."""
    if not manifolds:
        return flat
    # The solver joins groups of leaves into single arrays, but leaves each one on a manifold alone.
    groups = flat.space.layout.leaves_by_block
    return ProductManifold(flat.space, flat, tuple(manifolds.get(group[0]) for group in groups))


def _manifold_per_leaf(given: Any, partition: Partition) -> Iterator[Manifold | None]:
    """Yields the manifold, or `None`, that the option gives each leaf of the full start."""

    def is_manifold(node: object) -> bool:
        return isinstance(node, Manifold)

    template = partition.structure.unflatten(np.zeros(()) for _ in partition.leaves)
    expected = "manifold must be a Manifold, or a pytree prefix of x0 that holds those and None."
    for manifold in broadcast_prefix(given, template, expected, is_leaf=is_manifold):
        if isinstance(manifold, type) and issubclass(manifold, Manifold):
            raise TypeError(f"manifold takes an instance. Write {manifold.__name__}().")
        if not (manifold is None or is_manifold(manifold)):
            raise TypeError(f"{expected} Found {manifold!r:.80}. See jaxcg.manifolds.")
        yield manifold


@dataclasses.dataclass(frozen=True)
class _BuiltinMethod:
    """A method of a built-in manifold.

    Unlike a bound method, it is equal for equal manifolds, so those share compiled code.
    """

    manifold: Manifold
    name: str

    def __call__(self, *arrays: Array) -> Array:
        return getattr(self.manifold, self.name)(*arrays)


def _make_operations(manifold: Manifold, like: jax.ShapeDtypeStruct) -> ManifoldOps:
    """Prepares a manifold for this shape and dtype. The caller completes any error's sentence."""
    if like.dtype.itemsize < 4:
        raise ValueError(f"{like.dtype} is too coarse to stay on a manifold. Use float32 or wider")

    methods: dict[str, Callable[..., Array]]
    if type(manifold) in _BUILTIN_FAILURE_CAUSES:
        methods = {name: Partial(_BuiltinMethod(manifold, name)) for name in _ARITY}
        # The projection checks the shape.
        jax.eval_shape(_apply, methods["project"], like)
    else:
        # Like the objective, a user's manifold may hold data, and may change between calls.
        methods = {name: _trace_method(manifold, name, like) for name in _ARITY}

    has_own_metric = type(manifold).whiten is not Manifold.whiten
    return ManifoldOps(
        methods,
        is_complex=like.dtype.kind == "c",
        has_own_metric=has_own_metric,
        is_compact=type(manifold) in (Sphere, Stiefel),
    )


def _trace_method(
    manifold: Manifold, name: str, like: jax.ShapeDtypeStruct
) -> Callable[..., Array]:
    """Traces one method of a user's manifold, with matrix products at full precision."""

    def method(*arrays: Array) -> Array:
        output = jnp.asarray(getattr(manifold, name)(*arrays))
        if output.shape != like.shape:
            raise ValueError(f"its {name} returns shape {output.shape}")
        return output.astype(like.dtype)

    with jax.default_matmul_precision("highest"):
        traced, _ = trace(method, *[like] * _ARITY[name])
    return traced


def _apply(method: Callable[..., Array], x: Array) -> Array:
    """Calls a method. As a function of the module, it lets JAX cache the trace."""
    return method(x)


def _can_project(manifold: ManifoldOps, shape: tuple[int, ...], starts: Array) -> bool:
    """Returns whether one start, or each of a stack of them, has a finite projection."""
    # No error can be raised on a traced value, so the solve ends as `NON_FINITE` instead.
    if has_tracers((manifold, starts)):
        return True
    stack = starts if starts.shape != shape else starts[None]
    with jax.ensure_compile_time_eval():
        return bool(np.asarray(cached_jit(_has_finite_projections, manifold)(manifold, stack)))


def _has_finite_projections(manifold: ManifoldOps, stack: Array) -> Array:
    return jnp.all(jnp.isfinite(jax.vmap(manifold.methods["project"])(stack)))
