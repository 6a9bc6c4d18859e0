"""`multistart`: one solve from each of many starts, and the distinct minima that they reach.

The solves run a fixed number at a time under `vmap`, each in a *lane*. `drivers/batched.py` has the
schedules, and this file chooses among them.

A `Partition` splits a start into its *free* part, which is optimised, and its *fixed* part: what
the user has frozen, and any leaf that cannot be optimised. A *stack* is a pytree with a row for
each start, and the variable `stack` is the partition of all the starts. Usually they have the same
fixed part, and share one problem. Otherwise each start has an objective of its own.

`cached_jit(function, tree)` is `jax.jit(function)` through jaxcg's compile cache, with the
structure of the tree as part of the key.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.api.minimize import run_solver
from jaxcg.api.observers import TracedCallback
from jaxcg.drivers import batched, eager
from jaxcg.drivers.traced import Problem
from jaxcg.extras import ProgressBar, close_on_exit
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.inputs.build import build_for_partition, build_multistart_problem
from jaxcg.inputs.models import is_number
from jaxcg.inputs.options import Call, Options, apply_scipy_options, read_options
from jaxcg.inputs.partition import (
    Partition,
    count_starts,
    fixed_parts_may_differ,
    make_start,
    select_start,
    stacked_fixed_leaves,
)
from jaxcg.inputs.restriction import expand_result
from jaxcg.inputs.user_functions import rewrite_errors
from jaxcg.jax_compat.cache import cached_jit, uncached_jit
from jaxcg.jax_compat.sharding import is_sharded, max_shard_count
from jaxcg.jax_compat.tracing import has_tracers, under_jit
from jaxcg.result import Result
from jaxcg.sensitivity.implicit import attach_derivatives
from jaxcg.solvers.method import Method, validate_choice
from jaxcg.vectors.scalars import where

# The default tolerances of `MultiResult.minima`, as fractions of a scale. They are empirical.
_POINT_RTOL = 1e-3
_VALUE_RTOL_FLOAT64 = 1e-6
_VALUE_RTOL_FLOAT32 = 1e-4


class Minimum(NamedTuple):
    """One of the distinct minima that `MultiResult.minima` finds.

    Attributes:
        x: The end of the lowest solve that reached the minimum.
        fun: The value at `x`.
        count: The number of solves that reached the minimum.
    """

    x: Any
    fun: float
    count: int  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultiResult:
    """The outcome of `multistart`. It is a pytree of arrays.

    Attributes:
        best: The `Result` with the lowest value among the finite ones.
        results: Every `Result`, stacked in the order of the starts.
    """

    best: Result
    results: Result
    # The largest magnitude of a finite entry of any start, which sets the scale of `minima`.
    _start_size: Array

    def minima(self, *, by: str = "x", tol: float | None = None) -> list[Minimum]:
        """The distinct minima that successful solves reached, lowest first. Call it outside `jit`.

        Args:
            by: `"x"` compares the points. `"fun"` compares the values, which suits an objective
                with symmetries, such as the energy of a cluster.
            tol: The largest difference, in any entry, within one minimum. For points the default
                is 1e-3 (max|x| + max|starts|), where x is the minimum. For values it
                is 1e-6 (1e-4 in float32) of the value, or of 1 if that is more.
        """
        if has_tracers(self):
            raise ValueError(
                "minima() returns a list whose length depends on the results, so it cannot be "
                "traced. Call it outside jit and vmap."
            )
        by_value = validate_choice(by, ("x", "fun"), "by") == "fun"
        if tol is not None and not tol >= 0:
            raise ValueError(f"tol must be zero or more, not {tol!r}.")

        x = jax.tree.map(_to_numpy_if_stacked, self.results.x)
        values = np.asarray(self.results.fun)
        successes = np.flatnonzero(self.results.success)
        lowest_first = successes[np.argsort(values[successes], kind="stable")]

        # Each row holds the numbers by which one solve is compared with the others.
        leaves = [values] if by_value else _distinguishing_leaves(x, self.results.jac)
        rows = np.hstack([_as_real_matrix(leaf)[lowest_first] for leaf in leaves])
        row_norms = np.max(np.abs(rows), axis=1)

        if tol is not None:
            radii = np.full(len(rows), tol)
        elif by_value:
            rtol = _VALUE_RTOL_FLOAT64 if values.dtype.itemsize > 4 else _VALUE_RTOL_FLOAT32
            radii = rtol * np.maximum(row_norms, 1)
        else:
            # The size of the starts gives a scale to a minimum at the origin.
            radii = _POINT_RTOL * (row_norms + float(self._start_size))

        minima = []
        for first_row, count in _cluster_rows(rows, radii):
            index = lowest_first[first_row]
            minima.append(Minimum(x=_take_row(x, index), fun=float(values[index]), count=count))
        return minima

    def __repr__(self) -> str:
        return f"{self.results!r}\nBest: {self.best!r}"


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    batch_size: int | None = None,
    method: str | Method = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    has_aux: bool = False,
    tol: Any = None,
    maxiter: Any = 10_000,
    maxfev: Any = None,
    bounds: Any = None,
    preconditioner: Callable[[Any, Any], Any] | str | None = None,
    stop: Callable[[Result], Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
    history: bool | str = False,
    progress: bool = False,
    frozen: Any = None,
    ftol: Any = None,
    manifold: Any = None,
    verify: bool = True,
    options: Mapping[str, Any] | None = None,
    callback_every: int = 1,
) -> MultiResult:
    """Minimise from many starts. The other options are those of `minimize`, for each start.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> starts = jnp.linspace(-1.4, 1.4, 8)
        >>> search = jaxcg.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, starts)
        >>> [(round(float(minimum.x), 2), minimum.count) for minimum in search.minima()]
        [(-1.01, 4), (0.99, 4)]

    Args:
        starts: A pytree like `x0`, whose leaves have a leading axis of starts. A frozen leaf is
            shared by all, unless the length of its first axis is the number of starts.
        args: Further arguments of `fun`, the same for every start.
        batch_size: How many solves run at once, which bounds the memory. A solve that ends makes
            room for the next, unless the starts are sharded or differ in their frozen values.
            `None` chooses a number that suits the device.
        progress: Whether to draw a tqdm bar of the solves that have ended.
    """
    # Nothing has been assigned yet, so `locals()` holds exactly the arguments.
    keyword_options = read_options(locals())
    call = Call(fun=fun, args=args, options=apply_scipy_options(keyword_options, options))
    if batch_size is not None and not (isinstance(batch_size, numbers.Integral) and batch_size > 0):
        raise ValueError(f"batch_size must be a positive integer or None, not {batch_size!r}.")

    problem, stack = build_multistart_problem(call, starts, frozen)
    num_starts = count_starts(stack)
    num_shards = 1
    if is_sharded(stack.free):
        # Every shard must hold the same number of starts.
        num_shards = math.gcd(num_starts, max_shard_count(stack.free))
    num_lanes = batched.choose_num_lanes(problem, num_starts, num_shards, batch_size)
    bar = ProgressBar("start", num_starts) if progress else None

    # `best_start` supplies the fixed part of the best result.
    if fixed_parts_may_differ(stack):
        summary = _solve_separate_problems(call, stack, num_lanes, callback, callback_every, bar)
        best_start = select_start(stack, _best_index(summary.results))
    else:
        best_start = select_start(stack, 0)
        if callback is not None:
            observer = TracedCallback(callback, callback_every, best_start)
            problem = dataclasses.replace(problem, observer=observer)
        summary = _solve_shared_problem(problem, stack.free, num_lanes, num_shards > 1, bar)

    # `Result.message` names the test that a solve met, and `resume=` asks whether it was on a
    # manifold. Both usually read the solver's state, of which these results have only the flags.
    def describe(result: Result) -> Result:
        return dataclasses.replace(
            result,
            state=None,
            _flags=result.state,
            _success_test=_only_success_test(call.options),
            _has_manifold=isinstance(problem.solver.geometry, ProductManifold),
        )

    return dataclasses.replace(
        summary,
        best=describe(expand_result(best_start, summary.best)),
        results=describe(expand_result(stack, summary.results)),
    )


def _only_success_test(options: Options) -> str | None:
    """Returns the one test by which a solve can succeed, or `None` if there may be several.

    `"tol"` is the test of the gradient's norm. `"check"` is the optimality check, which takes its
    place without a `tol`, and asks whether a Newton step could still lower the value.
    `"unverified"` is the test with neither, of whether the value has stopped decreasing.
    """
    if options.ftol is not None:
        return None
    if options.tolerance is not None:
        return "tol"
    return "check" if options.verify else "unverified"


def _solve_shared_problem(
    problem: Problem, starts: Any, num_lanes: int, has_shards: bool, bar: ProgressBar | None
) -> MultiResult:
    """Solves starts that all have the same objective, and attaches implicit derivatives."""
    is_traced = under_jit() or has_tracers((problem, starts))
    if is_traced:
        # JAX does not differentiate the iterations. The implicit function theorem is used below.
        constant_problem, starts = lax.stop_gradient((problem, starts))
    else:
        constant_problem = eager.move_to_device(problem)

    # The number of lanes must be static, and `cached_jit` takes only arrays. So it goes as a shape.
    lanes = np.zeros(num_lanes, bool)
    with rewrite_errors("the objective's gradient"):
        if has_shards or is_traced:
            solve = batched.solve_sharded if has_shards else batched.solve_with_refilling
            # This call's callback is compiled into the program, so caching that would be no use.
            has_callback = problem.observer is not None
            jitted_solve = uncached_jit(solve) if has_callback else cached_jit(solve, problem)
            results = jitted_solve(constant_problem, starts, lanes)
            if bar is not None:
                jax.debug.callback(bar.finish, results.nit)
        else:
            on_progress = None if bar is None else bar.show
            with close_on_exit(bar):
                results = batched.solve_with_refilling_eagerly(
                    constant_problem, starts, lanes, on_progress
                )

    summary = cached_jit(_summarize_results, (results, starts))(results, starts)
    if not has_tracers(problem):
        return summary

    # The best result is differentiated by itself. As a row of the stack, its derivative would be
    # NaN in reverse mode if any other solve had ended at NaN.
    with_derivatives = functools.partial(attach_derivatives, problem)
    return dataclasses.replace(
        summary,
        best=with_derivatives(summary.best),
        results=jax.vmap(with_derivatives)(results),
    )


def _solve_separate_problems(
    call: Call,
    stack: Partition,
    num_lanes: int,
    callback: eager.Callback | None,
    callback_every: int,
    bar: ProgressBar | None,
) -> MultiResult:
    """Solves starts that differ in their frozen values, each with an objective of its own."""

    def solve_one(start: tuple[dict[int, Any], Any]) -> Result:
        # `fixed_rows` maps the index of each stacked fixed leaf to this start's row of it.
        fixed_rows, free = start
        setup = build_for_partition(call, make_start(stack, fixed_rows, free))
        return run_solver(setup, callback, bar=None, callback_every=callback_every)

    fixed = jax.tree.map(jnp.asarray, stacked_fixed_leaves(stack))
    starts = (fixed, stack.free)
    on_progress = None if bar is None else bar.show
    with close_on_exit(bar):
        results = batched.solve_in_batches(solve_one, starts, num_lanes, on_progress=on_progress)

        # Only a Python loop over several batches updates the bar on the way.
        has_updated_bar = num_lanes < count_starts(stack) and not under_jit()
        if bar is not None and not has_updated_bar:
            jax.debug.callback(bar.finish, results.nit)

    summarize = cached_jit(_summarize_results, (results, stack.free))
    return summarize(results, lax.stop_gradient(stack.free))


def _summarize_results(results: Result, starts: Any) -> MultiResult:
    """Picks the best of a stack of results, and records the scale of the starts for `minima`."""
    best_index = _best_index(results)
    # Combining the mask with `all_false` changes no entry, but gives it the results' sharding.
    all_false = jnp.zeros_like(results.success)
    is_best = all_false | (jnp.arange(len(all_false), dtype=best_index.dtype) == best_index)

    leaf_sizes = [_largest_finite_magnitude(leaf) for leaf in jax.tree.leaves(starts)]
    start_size = jnp.max(jnp.array(leaf_sizes))
    best = jax.tree.map(functools.partial(_pick_row, is_best), results)
    return MultiResult(best=best, results=results, _start_size=start_size)


def _best_index(results: Result) -> Array:
    """Returns the index of the start that ended lowest, among those that ended finite."""
    is_finite = jnp.isfinite(results.fun)
    for leaf in jax.tree.leaves((results.x, results.jac)):
        is_finite &= jnp.all(jnp.isfinite(leaf), axis=range(1, leaf.ndim))
    return jnp.argmin(where(is_finite, results.fun, jnp.inf))


def _largest_finite_magnitude(leaf: Array) -> Array:
    magnitudes = where(jnp.isfinite(leaf), jnp.abs(leaf), 0)
    return jnp.max(magnitudes, initial=0).astype(jnp.float32)


def _pick_row(is_chosen: Array, leaf: Array) -> Array:
    """Returns the one row that a mask chooses, as the sum of the masked rows.

    A sum, unlike an index, needs no gather when the rows are sharded.
    """
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        key_data = _pick_row(is_chosen, jax.random.key_data(leaf))
        return jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(leaf))

    mask = jnp.expand_dims(is_chosen, range(1, leaf.ndim))
    masked = where(mask, leaf, jnp.zeros_like(leaf))
    return jnp.any(masked, 0) if leaf.dtype == bool else jnp.sum(masked, 0, dtype=leaf.dtype)


def _has_rows(leaf: Any) -> bool:
    """Returns whether a leaf of a stack is an array, and not a shared string or function."""
    return getattr(leaf, "ndim", 0) > 0


def _take_row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index] if _has_rows(leaf) else leaf, tree)


def _to_numpy_if_stacked(leaf: Any) -> Any:
    return np.asarray(leaf) if _has_rows(leaf) and is_number(leaf) else leaf


def _distinguishing_leaves(x: Any, jac: Any) -> list[np.ndarray]:
    """Returns the numeric leaves of a stack of points, except those frozen at a single value.

    Such a leaf tells no two solves apart, but a large one would widen the tolerance. It is known by
    its equal rows and its zero gradient. A leaf that is not a number has `None` for its gradient.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(x)

    numeric = []
    unfrozen = []
    for leaf, gradient in zip(leaves, structure.flatten_up_to(jac), strict=True):
        if gradient is None:
            continue
        numeric.append(leaf)
        if np.any(leaf != leaf[:1]) or np.any(gradient):
            unfrozen.append(leaf)

    # If every solve ended exactly at one stationary point, all the leaves look frozen.
    return unfrozen or numeric


def _as_real_matrix(leaf: np.ndarray) -> np.ndarray:
    """Flattens each row of a leaf, with separate columns for real and imaginary parts."""
    matrix = leaf.reshape(len(leaf), -1)
    parts = [matrix.real, matrix.imag] if np.iscomplexobj(matrix) else [matrix]
    return np.hstack(parts).astype(float)


def _cluster_rows(rows: np.ndarray, radii: np.ndarray) -> list[tuple[int, int]]:
    """Clusters rows greedily, and returns the first row and the size of each cluster.

    Each row that is in no cluster yet starts one, of the remaining rows within its radius in the
    max-norm.
    """
    if len(rows) == 0:
        return []

    # Rows that are near are near in every column. So sorting by the column of widest range gives
    # each row a window of candidates, and saves comparing all pairs.
    column = rows[:, np.argmax(np.ptp(rows, axis=0))]
    order = np.argsort(column)
    window_starts = np.searchsorted(column[order], column - radii)
    window_ends = np.searchsorted(column[order], column + radii, side="right")

    is_unclustered = np.ones(len(rows), bool)
    clusters = []
    for leader in range(len(rows)):
        if not is_unclustered[leader]:
            continue
        window = order[window_starts[leader] : window_ends[leader]]
        candidates = window[is_unclustered[window]]
        distances = np.max(np.abs(rows[candidates] - rows[leader]), axis=1)
        members = candidates[distances <= radii[leader]]

        is_unclustered[members] = False
        clusters.append((leader, len(members)))
    return clusters
