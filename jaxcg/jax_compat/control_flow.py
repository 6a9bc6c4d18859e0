"""Conditionals and loops that stay efficient under `vmap`, under `shard_map` and on a GPU.

A *lane* is one element of the batch of an enclosing `vmap`, which in jaxcg is one solve. If a
predicate differs between lanes, `lax.cond` computes both branches, and `lax.while_loop` copies its
whole carry in every iteration to preserve the lanes that have finished. `cond_if_any` and
`while_any` avoid both costs by asking whether *any* lane needs the work, which is one predicate for
the whole batch. In return, their caller must see that the work does no harm to the other lanes.

Inside `shard_map`, an array's type records the mesh axes along which its value *varies* between
devices. JAX requires equal types from the branches of a `cond`, and from the start and the end of a
loop's body. The functions here use `vary_like` to make those types agree. Outside `shard_map`, a
mesh may have *explicit* axes, for which an array's type names the mesh and how it is split over it.

`cond_unless_cheap` and `packed_while_loop` reduce the fixed costs of control flow on a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxcg.jax_compat.jaxprs import estimate_operations
from jaxcg.jax_compat.sharding import is_on_mesh

T = TypeVar("T")

MAX_INT32 = 2**31 - 1

# The elementwise operations that a GPU can do in the time that it takes to consult the host. This
# is an estimate, and not a measurement: in the 20 µs of that round trip an H100 reads about 1e7
# numbers, and a fused kernel does some ten operations on each.
_OPERATIONS_PER_ROUND_TRIP = 1e8


def cond_if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` if `needed` is true in any lane, and `otherwise` if it is true in none.

    A lane in which `needed` is false may get either value, so it must ignore the result. Inside
    `shard_map`, both values are marked as varying like `needed`. The caller must make their types
    agree on any other mesh axis.
    """
    return lax.cond(
        any_lane(needed),
        lambda: vary_like(compute(), needed),
        lambda: vary_like(otherwise, needed),
    )


def cond_unless_cheap(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Acts as `cond_if_any`, except that an accelerator always runs a cheap, pure `compute`.

    A GPU sends the predicate of a `cond` to the host and waits for the answer. For work that is
    usually needed, it can be quicker to do the work than to ask. As with `cond_if_any`, a lane in
    which `needed` is false must ignore the result. The cost is estimated for one lane, so work that
    counts as cheap may not be so in a large batch.
    """
    # `jit` caches its trace. So `compute` is traced once, although the estimate and both branches
    # of `platform_dependent` below need it.
    jitted_compute = jax.jit(compute)
    traced = jitted_compute.trace().jaxpr

    if traced.effects or estimate_operations(traced.eqns) > _OPERATIONS_PER_ROUND_TRIP:
        return cond_if_any(needed, jitted_compute, otherwise)
    return lax.platform_dependent(
        cpu=lambda: cond_if_any(needed, jitted_compute, otherwise),
        default=lambda: vary_like(jitted_compute(), needed),
    )


def cond_sequential(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` in the lanes where `needed` is true, and `otherwise` in the rest.

    The lanes compute one at a time, so a batch needs no more working memory than a single lane
    does. The exception is a batch on a mesh of devices, whose lanes compute together. `otherwise`
    must have the pytree structure of `compute()`, which is not checked.
    """
    # A `vmap` rule sees only arguments. Tracing exposes the arrays that `compute` closes over, as
    # `consts`, so that they can be passed as arguments.
    trace = jax.make_jaxpr(lambda: vary_like(compute(), needed), return_shape=True)
    traced, result_types = trace()

    defaults = [jnp.asarray(leaf) for leaf in jax.tree.leaves(vary_like(otherwise, needed))]
    results = _SequentialCond(jaxpr=traced.jaxpr).run(needed, defaults, traced.consts)
    return jax.tree.unflatten(jax.tree.structure(result_types), results)


def while_loop(
    cond_fun: Callable[[T], Array], body_fun: Callable[[T], T], init: T, like: object
) -> T:
    """Runs `lax.while_loop`, with a carry that varies between devices wherever `like` does.

    Inside `shard_map`, this lets a carry start from constants and then take in per-device data.
    """
    init = vary_like(init, like)
    return lax.while_loop(
        cond_fun, lambda carry: jax.tree.map(vary_like, body_fun(carry), init), init
    )


def while_any(
    like: object, init: T, cond_fun: Callable[[T], Array], body_fun: Callable[[T], T]
) -> T:
    """Applies `body_fun` to every lane for as long as `cond_fun` is true in any lane.

    The arguments are as for `bounded_while_any`. The result is the final carry.
    """
    # The countdown is not meant to run out: it is there to make the condition read two elements of
    # the carry. If it reads only one, XLA analyses that as a possible loop counter, and copies the
    # whole body in each compiler pass to do so. That takes a fifth of the time to compile a solve.
    max_iterations = jnp.asarray(MAX_INT32, jnp.int32)
    final_carry, _ = bounded_while_any(like, init, max_iterations, cond_fun, body_fun)
    return final_carry


def bounded_while_any(
    like: object,
    init: T,
    max_iterations: Array,
    cond_fun: Callable[[T], Array],
    body_fun: Callable[[T], T],
    run_loop: Callable[..., Any] = lax.while_loop,
) -> tuple[T, Array]:
    """Applies `body_fun` to every lane while `cond_fun` is true in any, up to a limit.

    Args:
        like: The arrays that `body_fun` closes over. Only their types are read, inside `shard_map`,
            to tell along which mesh axes the body might make the carry vary.
        init: The initial carry.
        max_iterations: The limit on the iterations of the whole batch. All lanes must share it.
        cond_fun: Says whether a lane needs another iteration.
        body_fun: One iteration. It also runs in lanes that have finished, and must leave those
            unchanged.
        run_loop: `lax.while_loop`, or a replacement such as `packed_while_loop`.

    Returns:
        The final carry, and how many of `max_iterations` the slowest lane left unused.
    """
    init = _infer_carry_types(like, init, body_fun)

    def should_continue(state: _CountedCarry) -> Array:
        return any_lane(cond_fun(state.carry) & (state.iterations_left > 0))

    def iterate(state: _CountedCarry) -> _CountedCarry:
        carry = jax.tree.map(vary_like, body_fun(state.carry), init)
        return _CountedCarry(carry=carry, iterations_left=state.iterations_left - 1)

    init_state = _CountedCarry(carry=init, iterations_left=max_iterations)
    final_state = run_loop(should_continue, iterate, init_state)
    return final_state.carry, final_state.iterations_left


def packed_while_loop(cond_fun: Callable[[T], Array], body_fun: Callable[[T], T], init: T) -> T:
    """Runs `lax.while_loop`, with the carry's scalars packed into one array on a GPU.

    XLA's GPU backend gives most scalars of a carry a kernel of their own, and many a copy as well.
    Each kernel takes a few microseconds to launch, however little it computes. Scalars that end up
    in one array are computed by one kernel.

    Other devices get the plain loop: packing is slower on a CPU, and a TPU launches nothing inside
    a loop. The loop also stays plain under `vmap`, where its scalars are arrays, and if it is on a
    mesh of devices or its body has side effects.

    The carry must hold at least one scalar that can be packed, and the body must keep its dtypes.
    The loop must not be differentiated, since a float32 that is packed as bits loses its tangent.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(init)
    leaves = [jnp.asarray(leaf) for leaf in leaves]

    # A `vmap` rule sees only arguments, so the arrays that the functions close over must be passed
    # as arguments. The plain, the packed and the batched loop each replay these traces. `jit` makes
    # a trace a single equation, so that a replay does not go through all its operations again.
    traced_cond = jax.make_jaxpr(jax.jit(cond_fun))(structure.unflatten(leaves))
    traced_body = jax.make_jaxpr(jax.jit(body_fun))(structure.unflatten(leaves))
    loop = _FlatLoop(cond_jaxpr=traced_cond.jaxpr, body_jaxpr=traced_body.jaxpr)
    consts = _LoopConsts(cond=traced_cond.consts, body=traced_body.consts)

    can_pack = not loop.body_jaxpr.effects and not is_on_mesh((consts, leaves))
    run_loop = loop.run if can_pack else loop.plain_loop
    return structure.unflatten(run_loop(consts, leaves))


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Returns whether the flag is true in any lane of any enclosing `vmap`."""
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_vmap_rule(num_lanes: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    # `flags` has an axis of lanes, which `jnp.any` reduces. Calling `any_lane` again covers any
    # outer `vmap`. False tells JAX that the result has no axis of lanes.
    return any_lane(flags), False


def reduce_over_lanes(reduce: Callable[[Array], Array], value: Array) -> Array:
    """Reduces a scalar over the lanes of every enclosing `vmap`.

    `reduce` maps an array of any shape to a scalar. It must ignore repeats, as `jnp.max` does and
    `jnp.sum` does not, because a value that all lanes share is seen only once.
    """

    @custom_vmap
    def reduce_all(values: Array) -> Array:
        return reduce(values)

    @reduce_all.def_vmap
    def vmap_rule(num_lanes: int, is_batched: list[bool], values: Array) -> tuple[Array, bool]:
        return reduce_over_lanes(reduce, values), False

    return reduce_all(value)


def varying_axes(tree: object) -> frozenset[str]:
    """Returns the mesh axes of an enclosing `shard_map` along which any leaf varies."""
    # JAX calls the axes that a `shard_map` maps over "manual".
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()

    axes_by_leaf = [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]
    return frozenset[str]().union(*axes_by_leaf)


def vary_like(tree: T, *others: object) -> T:
    """Marks every leaf of `tree` as varying along each mesh axis on which any of `others` varies.

    If the current mesh has explicit axes, a constant is also replicated over it. Its type names no
    mesh otherwise, and so differs from that of a value computed from sharded data.

    No value changes, and without a mesh the function does nothing.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        tree = jax.tree.map(_place_on_mesh, tree)
    if not mesh.manual_axes:
        return tree

    required_axes = varying_axes(others)

    def add_missing_axes(leaf: Array) -> Array:
        return lax.pcast(leaf, tuple(required_axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(add_missing_axes, tree)


def _place_on_mesh(leaf: Array) -> Array:
    """Replicates an array over the current mesh, unless it is on a mesh already."""
    return leaf if is_on_mesh(leaf) else jax.reshard(leaf, jax.P())


class _CountedCarry(NamedTuple):
    """The state of `bounded_while_any`: its caller's carry, and a countdown of iterations."""

    carry: Any
    iterations_left: Array


def _infer_carry_types(like: object, carry: T, body_fun: Callable[[T], T]) -> T:
    """Marks a carry as varying along every mesh axis on which the loop will make it vary.

    To copy the axes of `like` would mark too much: if a `psum` combines the data of all devices,
    the carry stays the same on each. So the body is traced until the carry's types stop changing.
    """
    # If any leaf varies along an axis at the start, the devices on it are taken to run separate
    # solves. Every leaf is marked for that axis, which spares tracing the body to find it out.
    carry = _vary_together(carry)

    # Each pass adds the axes that one run of the body adds. Those can only come from `like`, so no
    # trace is needed once every leaf has all of its axes. Outside `shard_map` it has none.
    while _can_gain_axis(carry, like):
        next_carry = jax.tree.map(vary_like, carry, jax.eval_shape(body_fun, carry))
        if jax.tree.all(jax.tree.map(_have_same_varying_axes, next_carry, carry)):
            break
        carry = next_carry
    return carry


def _vary_together(tree: T) -> T:
    """Marks every leaf as varying along each mesh axis on which any leaf does."""
    return vary_like(tree, tree)


def _can_gain_axis(carry: object, like: object) -> bool:
    """Returns whether `like` varies along a mesh axis on which some leaf of the carry does not."""
    possible_axes = varying_axes(like)
    return any(not possible_axes.issubset(varying_axes(leaf)) for leaf in jax.tree.leaves(carry))


def _have_same_varying_axes(a: Array, b: Array) -> bool:
    return varying_axes(a) == varying_axes(b)


class _LaneQueue(NamedTuple):
    """The state of the loop over lanes in `cond_sequential`.

    Attributes:
        is_pending: For each lane, whether it has yet to compute.
        results: The leaves of the result, with one row for each lane. A row holds its default until
            its lane has computed.
    """

    is_pending: Array
    results: list[Array]


class _SequentialCond(NamedTuple):
    """The implementation of `cond_sequential`, on lists of leaves.

    Its methods take the predicate `needed`, the leaves `defaults` to return where that is false,
    and the arrays `consts` that the computation closes over.

    Attributes:
        jaxpr: The computation. It has no inputs other than `consts`.
    """

    jaxpr: Jaxpr

    def run(self, needed: Array, defaults: list[Array], consts: list[Array]) -> list[Array]:
        """Runs a plain `cond`, which `vmap` replaces by a loop over the lanes."""
        cond = custom_vmap(self._run_one_lane)
        cond.def_vmap(self._vmap_rule)
        return cond(needed, defaults, consts)

    def _run_one_lane(
        self, needed: Array, defaults: list[Array], consts: list[Array]
    ) -> list[Array]:
        return lax.cond(needed, bind_consts(self.jaxpr, consts), lambda: defaults)

    def _run_with_other_lanes(
        self, needed: Array, defaults: list[Array], consts: list[Array]
    ) -> list[Array]:
        """Computes if any lane needs to, and keeps the defaults if this lane does not."""
        results = cond_if_any(needed, bind_consts(self.jaxpr, consts), defaults)
        return [
            jnp.where(needed, result, default)
            for result, default in zip(results, defaults, strict=True)
        ]

    def _vmap_rule(
        self,
        num_lanes: int,
        is_batched: Any,
        needed: Array,
        defaults: list[Array],
        consts: list[Array],
    ) -> tuple[list[Array], list[bool]]:
        """Returns the results of all lanes, and flags that mark every result as batched."""
        in_axes = to_in_axes(is_batched)

        if is_on_mesh((needed, defaults, consts)):
            # Lanes that are on different devices should stay there, so they compute together.
            run_together = jax.vmap(self._run_with_other_lanes, in_axes, axis_size=num_lanes)
            results = run_together(needed, defaults, consts)
            return results, [True] * len(results)

        # Both fields of the queue need a row for each lane, even where all lanes share one value.
        # `vmap` broadcasts what it returns, so mapping the constructor gives them those rows.
        needed_axis, defaults_axes, _ = in_axes
        broadcast = jax.vmap(_LaneQueue, (needed_axis, defaults_axes), axis_size=num_lanes)
        init_queue = broadcast(needed, defaults)

        _, _, is_const_batched = is_batched
        run_next_lane = functools.partial(self._run_next_lane, consts, is_const_batched)
        queue = lax.while_loop(lambda queue: jnp.any(queue.is_pending), run_next_lane, init_queue)
        return queue.results, [True] * len(queue.results)

    def _run_next_lane(
        self, consts: list[Array], is_const_batched: list[bool], queue: _LaneQueue
    ) -> _LaneQueue:
        """Computes the results of the first pending lane, and takes that lane off the queue."""
        lane = lax.argmax(queue.is_pending, axis=0, index_dtype=jnp.int32)
        lane_consts = [
            const[lane] if has_lanes else const
            for const, has_lanes in zip(consts, is_const_batched, strict=True)
        ]

        # With nested `vmap`s there is one queue for each outer lane, and the loop goes on until all
        # are empty. So this queue may be empty already. `run` then keeps the row as it is, and it
        # also makes the outer lanes take turns.
        has_work = queue.is_pending[lane]
        lane_defaults = [rows[lane] for rows in queue.results]
        lane_results = self.run(has_work, lane_defaults, lane_consts)

        results = [
            rows.at[lane].set(row) for rows, row in zip(queue.results, lane_results, strict=True)
        ]
        return _LaneQueue(is_pending=queue.is_pending.at[lane].set(False), results=results)


class _LoopConsts(NamedTuple):
    """The arrays that the condition and the body of a loop close over."""

    cond: list[Any]
    body: list[Any]


class _PackedCarry(NamedTuple):
    """The leaves of a carry, with the scalars among them in one array.

    Attributes:
        scalars: The packed scalars, in the order of the leaves.
        others: All the leaves, with `None` in place of each packed scalar.
    """

    scalars: Array
    others: list[Array | None]


class _FlatLoop(NamedTuple):
    """The implementation of `packed_while_loop`. Each form maps initial leaves to final leaves.

    Attributes:
        cond_jaxpr: The loop's condition, as a function of the leaves of the carry.
        body_jaxpr: The loop's body, as a function of the same leaves.
    """

    cond_jaxpr: Jaxpr
    body_jaxpr: Jaxpr

    def run(self, consts: _LoopConsts, init: list[Array]) -> list[Array]:
        """Runs the packed loop on a GPU, and the plain loop elsewhere or under `vmap`."""
        loop = custom_vmap(self._run_for_platform)
        loop.def_vmap(self._vmap_rule)
        return loop(consts, init)

    def plain_loop(self, consts: _LoopConsts, init: list[Array]) -> list[Array]:
        """Runs the loop with each leaf as a separate part of the carry."""
        return lax.while_loop(
            lambda leaves: self._cond(consts, leaves),
            lambda leaves: self._body(consts, leaves),
            init,
        )

    def packed_loop(self, consts: _LoopConsts, init: list[Array]) -> list[Array]:
        """Runs the loop with a `_PackedCarry`, which each iteration unpacks and packs again."""
        final_carry = lax.while_loop(
            lambda carry: self._cond(consts, _unpack(carry, like=init)),
            lambda carry: _pack(self._body(consts, _unpack(carry, like=init))),
            _pack(init),
        )
        return _unpack(final_carry, like=init)

    def _run_for_platform(self, consts: _LoopConsts, init: list[Array]) -> list[Array]:
        # Two platforms share a branch only if they are given the same object, and each mention of
        # `self.packed_loop` makes a new bound method.
        gpu_loop = self.packed_loop
        return lax.platform_dependent(
            consts, init, cuda=gpu_loop, rocm=gpu_loop, default=self.plain_loop
        )

    def _vmap_rule(
        self, num_lanes: int, is_batched: Any, consts: _LoopConsts, init: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        """Returns the final leaves of all lanes, and flags that mark every leaf as batched."""
        batched_loop = jax.vmap(self.plain_loop, to_in_axes(is_batched), axis_size=num_lanes)
        results = batched_loop(consts, init)
        return results, [True] * len(results)

    def _cond(self, consts: _LoopConsts, leaves: list[Array]) -> Array:
        (should_continue,) = bind_consts(self.cond_jaxpr, consts.cond)(*leaves)
        return should_continue

    def _body(self, consts: _LoopConsts, leaves: list[Array]) -> list[Array]:
        return bind_consts(self.body_jaxpr, consts.body)(*leaves)


def _pack(leaves: list[Array]) -> _PackedCarry:
    """Stacks the scalars among the leaves into one array."""
    dtype = _storage_dtype(leaves)
    scalars = [_convert_exactly(leaf, dtype) for leaf in leaves if _is_packable(leaf)]
    others = [None if _is_packable(leaf) else leaf for leaf in leaves]
    return _PackedCarry(scalars=jnp.stack(scalars), others=others)


def _unpack(carry: _PackedCarry, like: list[Array]) -> list[Array]:
    """Undoes `_pack`, given leaves that have the original dtypes."""
    scalars = iter(carry.scalars)
    return [
        _convert_exactly(next(scalars), original.dtype) if leaf is None else leaf
        for leaf, original in zip(carry.others, like, strict=True)
    ]


def _is_packable(leaf: Array) -> bool:
    return leaf.ndim == 0 and leaf.dtype.name in ("bool", "int32", "float32", "float64")


def _storage_dtype(leaves: list[Array]) -> Any:
    """Returns a dtype that can hold every packable scalar among the leaves exactly.

    A float64 holds any of them by value. If no scalar is a float64, that dtype may be unavailable.
    The storage is then int32, which holds a float32 by its bit pattern.
    """
    has_float64 = any(leaf.ndim == 0 and leaf.dtype == jnp.float64 for leaf in leaves)
    return jnp.float64 if has_float64 else jnp.int32


def _convert_exactly(scalar: Array, dtype: Any) -> Array:
    """Converts a scalar to or from the storage dtype, without losing any information."""
    is_stored_as_bits = {scalar.dtype.name, jnp.dtype(dtype).name} == {"float32", "int32"}
    if is_stored_as_bits:
        return lax.bitcast_convert_type(scalar, dtype)
    return scalar.astype(dtype)


def bind_consts(jaxpr: Jaxpr, consts: list[Any]) -> Callable[..., list[Array]]:
    """Returns the function that evaluates a jaxpr with these values for what it closes over."""
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))


def to_in_axes(is_batched: Any) -> tuple[Any, ...]:
    """Converts the flags that a `custom_vmap` rule receives into the `in_axes` of `jax.vmap`."""
    return jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(is_batched))
