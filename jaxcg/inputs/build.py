"""Builds a `Problem` from a user's call: the traced objective, and a solver configured for it.

`build_problem` lists the steps. The start is first split by a `Partition` into a free part, which
is optimised, and a fixed part: frozen entries, a model's settings, and leaves that are not numbers.
Everything after that sees the free part alone. For `multistart`, a *stack* is the partition of all
the starts, with a row for each.

The solver holds x as a list of arrays called blocks. A `Layout` says which leaves are joined into
each block, and a `Space` adds the dtype of the value. A geometry is the feasible set: all of space,
a box, or a product of manifolds. `format1` reads and writes the `state` of a saved result.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeGuard, TypeVar

import jax
from jax import Array

from jaxcg.drivers.traced import Problem
from jaxcg.geometry.base import AbstractGeometry
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.inputs import restriction
from jaxcg.inputs.bounds import make_flat_geometry
from jaxcg.inputs.manifolds import LeafManifolds, add_manifolds, resolve_manifolds
from jaxcg.inputs.models import is_integer
from jaxcg.inputs.objectives import TracedObjective, trace_objective
from jaxcg.inputs.options import Call, Options
from jaxcg.inputs.partition import (
    NONE_FREE,
    Flags,
    Partition,
    count_starts,
    partition_start,
    select_start,
)
from jaxcg.inputs.user_functions import trace_preconditioner, trace_stop, trace_with_args
from jaxcg.jax_compat.control_flow import vary_like, varying_axes
from jaxcg.jax_compat.jaxprs import find_row_lengths
from jaxcg.jax_compat.sharding import is_sharded, max_shard_count
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.objectives.hvp import needs_forward_mode
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.objectives.scalar import Composite
from jaxcg.preconditioners.hessian import plan_from_shapes
from jaxcg.result import Result
from jaxcg.serialization import format1
from jaxcg.solvers.base import AbstractSolver
from jaxcg.solvers.config import (
    PreconditionerOption,
    auto_equilibrates,
    auto_max_pairs,
    auto_memory,
    make_levenberg_marquardt,
    make_nonlinear_cg,
    method_with_memory,
)
from jaxcg.solvers.method import resolve_method, validate_choice
from jaxcg.vectors.layout import SMALL_PROBLEM_SIZE, Layout, Space

T = TypeVar("T")

# What Python, NumPy and JAX raise when a float is used as a shape, a count or an index.
_FLOAT_AS_INTEGER_ERRORS = (TypeError, IndexError)


class ProblemSetup(NamedTuple):
    """Everything that a driver needs to run a solve.

    Attributes:
        problem: The problem, whose variables are the free part of the start.
        partition: The start, split into its free and its fixed part.
        resume: A result to continue from, restricted to the free part.
    """

    problem: Problem
    partition: Partition
    resume: Result | None = None


def build_problem(
    call: Call, x0: Any, frozen: Flags = None, resume: Result | None = None, name: str = "x0"
) -> ProblemSetup:
    """Builds the problem of one solve.

    It splits the start into a free and a fixed part, moves the start to where `resume` ended, and
    then traces the user's functions and chooses the solver for the free part.

    Args:
        call: The objective, its arguments and the options.
        x0: The user's full start.
        frozen: What to hold fixed, as for `minimize`.
        resume: An earlier result to continue from.
        name: What an error calls `x0`.
    """
    partition = _choose_partition(call, x0, frozen, name, stacked=False)

    with _suggest_freezing_integers(partition, x0, name):
        if resume is not None:
            if resume.state is not None and resume._solver_gradient is not None:
                state = format1.with_gradient(resume.state, resume._solver_gradient)
                resume = dataclasses.replace(resume, state=state)
            resume = restriction.with_structure_of_start(partition, resume)
            partition = restriction.partition_at(partition, resume)
            resume = restriction.restrict_result(partition, resume)

        return build_for_partition(call, partition, resume)


def build_multistart_problem(call: Call, x0: Any, frozen: Flags) -> tuple[Problem, Partition]:
    """Returns the problem of the first of a stack of starts, and the partition of the stack."""
    stack = _choose_partition(call, x0, frozen, "starts", stacked=True)
    with _suggest_freezing_integers(stack, x0, "starts"):
        return _make_problem(call, stack, stacked=True), stack


def build_for_partition(
    call: Call, partition: Partition, resume: Result | None = None
) -> ProblemSetup:
    """Builds the problem of a start that has been partitioned."""
    problem = _make_problem(call, partition, resume)

    # Inside `shard_map`, a problem that differs between devices has a solution on each, so x must
    # be typed as varying too. Only a trace shows the data that the user's functions close over.
    # The first test asks whether any data vary along a mesh axis on which x does not. The second
    # asks whether the value or the solver does, since a `psum` may have combined those data.
    if varying_axes(problem) - varying_axes(partition.free):
        (value, _), _ = jax.eval_shape(problem.objective.value_and_grad, partition.free)
        varying_x = vary_like(partition.free, value, problem.solver)
        if varying_axes(varying_x) != varying_axes(partition.free):
            partition = dataclasses.replace(partition, free=varying_x)
            problem = _make_problem(call, partition, resume)

    return ProblemSetup(problem=problem, partition=partition, resume=resume)


def _make_problem(
    call: Call, partition: Partition, resume: Result | None = None, *, stacked: bool = False
) -> Problem:
    """Traces the user's functions and chooses the solver. Of a stack, it takes the first start."""
    free_starts = partition.free
    if stacked:
        count_starts(partition)  # This raises an error unless every leaf has a row for each start.
        partition = select_start(partition, 0)
    x = partition.free
    saved_state = None if resume is None else resume.state

    fun, args, options = restriction.restrict_to_free(call, partition)
    is_automatic = options.is_automatic
    manifolds = resolve_manifolds(options.manifold, partition, free_starts)
    layout = _choose_layout(x, is_automatic, saved_state, manifolds)
    if resume is not None and not manifolds:
        _refuse_to_leave_manifold(resume)

    traced = trace_objective(fun, x, args, options.jac, options.has_aux)

    # A `Composite` is an objective loss(A x). Earlier releases cached A x in its saved state if
    # there was no `jac` and x moved on a straight line: with no constraint and no 16-bit rounding.
    # A checkpoint is restored into the state of a new solve, which must have the same keys. So in
    # the same case those keys are written, as zeros that nothing reads.
    placeholders: format1.Placeholders = ()
    is_unconstrained = options.bounds is None and not manifolds
    if is_unconstrained and not layout.has_half_precision and not options.jac:
        placeholders = _composite_placeholders(call.fun, partition, args)

    solver = make_solver(
        x,
        Space(layout, traced.value.dtype),
        options,
        resume=resume,
        saved_state=saved_state,
        traced=traced,
        manifolds=manifolds,
    )
    # An eager solve under "auto" may change to a stronger preconditioner if it turns out slow.
    may_switch_method = (
        is_automatic
        and not manifolds
        and (layout.size <= SMALL_PROBLEM_SIZE or not is_sharded(x))
        and not _uses_gauss_newton(traced.objective, options)
    )
    return Problem(
        placeholders=placeholders,
        solver=solver,
        objective=traced.objective,
        stop=trace_stop(options.stop, x, traced.value.dtype, traced.aux),
        checks_gradient=options.jac is True or callable(options.jac),
        history_length=options.history_capacity(),
        records_iterates=options.history == "iterates",
        records_details=options.history == "full",
        operations=traced.operations,
        may_switch_method=may_switch_method,
    )


def make_solver(
    x: Any,
    space: Space,
    options: Options,
    *,
    resume: Result | None = None,
    saved_state: dict[str, Array] | None = None,
    traced: TracedObjective | None = None,
    manifolds: LeafManifolds | None = None,
    may_form_hessian: bool = True,
) -> AbstractSolver[Any]:
    """Chooses and configures the solver.

    Args:
        x: A pytree with the shapes and dtypes of the variables.
        space: The vector space of the variables.
        options: The options of the call.
        resume: An earlier result, from whose counts `maxiter` and `maxfev` are measured.
        saved_state: An earlier state, which keeps the meaning that `"auto"` had when it was made.
        traced: The objective. Without it, `"auto"` goes by the number of variables alone.
        manifolds: The manifold of each leaf that has one.
        may_form_hessian: Whether the optimality check, which tests for a minimum by a Newton step,
            may form a dense Hessian for more than a few variables.
    """
    layout = space.layout
    method = resolve_method(options.method)
    limits = options.limits(resume)
    manifolds = manifolds or {}
    may_form_hessian = may_form_hessian and not is_sharded(x)
    geometry = add_manifolds(make_flat_geometry(options.bounds, x, space, manifolds), manifolds)

    if traced is not None and not manifolds and _uses_gauss_newton(traced.objective, options):
        return make_levenberg_marquardt(
            geometry, limits, traced.objective.num_residuals, may_form_hessian=may_form_hessian
        )

    max_pairs = None
    may_equilibrate = False
    if method is None:
        # The method is "auto", which chooses how much quasi-Newton memory preconditions CG.
        # Unlike `is_automatic`, this includes a call that gives a preconditioner. `memory` is the
        # number of L-BFGS pairs in a saved state, of which at most `max_pairs` are used, or "full"
        # for dense BFGS. `operations` estimates the arithmetic in one evaluation.
        operations = None if traced is None else traced.operations
        num_with_metric = sum(manifold.has_own_metric for manifold in manifolds.values())
        saved_memory = None if saved_state is None else format1.saved_memory(saved_state)
        # Dense BFGS is allowed only if the user gave no preconditioner.
        may_be_full = options.preconditioner is None
        if saved_memory is not None and (may_be_full or saved_memory != "full"):
            memory = saved_memory
        elif num_with_metric == len(layout.shapes):
            # The metric gives every variable its scale, and plain CG then takes the fewest steps.
            memory = 0
        else:
            memory = auto_memory(layout, may_be_full, operations)
        method = method_with_memory(memory)
        max_pairs = auto_max_pairs(layout, operations)
        may_equilibrate = auto_equilibrates(layout, operations) and not manifolds

    # The solver may interpolate an iterate's value and gradient instead of evaluating them. That is
    # ruled out if the objective is not traced (SciPy, optax).
    return make_nonlinear_cg(
        method,
        geometry,
        limits,
        _read_preconditioner(options.preconditioner, x, geometry, traced),
        may_interpolate=traced is not None,
        may_form_hessian=may_form_hessian,
        max_pairs=max_pairs,
        may_equilibrate=may_equilibrate,
    )


def run_with_forward_fallback(run: Callable[[Call], T], call: Call) -> T:
    """Returns `run(call)`, with `jac="forward"` if the objective has no reverse-mode derivative.

    It serves the front ends that take no `jac`, whose users cannot ask for forward mode.
    """
    try:
        return run(call)
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
    return run(call._replace(options=dataclasses.replace(call.options, jac="forward")))


def _choose_partition(call: Call, x0: Any, frozen: Flags, name: str, stacked: bool) -> Partition:
    """Partitions the start, and decides whether an Equinox module's integers are parameters.

    An integer field may be a parameter (`rate=1`) or a size (`columns=2`). `partition_start` leaves
    this open for a module whose fields are all numbers. Such integers are all optimised if the
    user's functions can be traced with floats in their place, and otherwise they are all fixed.
    Every other start is partitioned without calling those functions.
    """
    split = functools.partial(partition_start, x0, frozen, name, stacked=stacked)
    integers_free = split()
    if not _integers_among_floats(integers_free, x0):
        return integers_free

    integers_fixed = split(hold_integer_fields=True)
    has_integer_fields = _count_free_leaves(integers_fixed) != _count_free_leaves(integers_free)
    if not has_integer_fields:
        return integers_free

    try:
        _make_problem(call, integers_free, stacked=stacked)
    except _FLOAT_AS_INTEGER_ERRORS:
        return integers_fixed
    return integers_free


def _count_free_leaves(partition: Partition) -> int:
    return len(jax.tree.leaves(partition.free))


def _integers_among_floats(partition: Partition, x0: Any) -> list[Any]:
    """Returns the paths of the free leaves that were given as integers, unless all of them were."""
    given_leaves = partition.structure.flatten_up_to(x0)
    rows = zip(partition.paths, given_leaves, partition.free_indices, strict=True)
    free_leaves = [(path, leaf) for path, leaf, indices in rows if indices is not NONE_FREE]
    paths = [path for path, leaf in free_leaves if is_integer(leaf)]
    return paths if len(paths) < len(free_leaves) else []


@contextlib.contextmanager
def _suggest_freezing_integers(partition: Partition, x0: Any, name: str) -> Iterator[None]:
    """Adds a note to an error that may result from optimising an integer as a float."""
    try:
        yield
    except _FLOAT_AS_INTEGER_ERRORS as error:
        paths = _integers_among_floats(partition, x0)
        if paths:
            names = ", ".join(name + jax.tree_util.keystr(path) for path in paths)
            error.add_note(
                f"jaxcg: integers in a start are optimised as floats. If {names} should stay as "
                "it is, name it in frozen=."
            )
        raise


def _composite_placeholders(
    fun: Callable[..., Any], partition: Partition, free_args: tuple[Any, ...]
) -> format1.Placeholders:
    """Returns the keys that a saved state holds for a `Composite`, and none for other functions."""
    if not isinstance(fun, Composite):
        return ()
    linear = restriction.restrict_function(fun.linear, partition)
    _, image = trace_with_args(linear, "Composite's linear map", partition.free, free_args)
    return format1.composite_placeholders(image)


def _uses_gauss_newton(objective: Any, options: Options) -> TypeGuard[ResidualObjective]:
    """Returns whether Levenberg-Marquardt replaces nonlinear CG, if there are no manifolds."""
    is_least_squares = isinstance(objective, ResidualObjective) and objective.has_forward_mode
    return options.is_automatic and is_least_squares


def _refuse_to_leave_manifold(resume: Result) -> None:
    """Raises an error if a result lies on a manifold. A traced one stops the solve instead."""
    has_manifold = resume._has_manifold
    if resume.state is not None:
        has_manifold = format1.saved_flags(resume.state).has_manifold
    if not has_tracers(has_manifold) and has_manifold:
        raise ValueError(
            "resume is the result of a solve on a manifold, so pass the same manifold= again. To "
            "leave the manifold, pass its x as x0 instead."
        )


def _choose_layout(
    x: Any,
    is_automatic: bool,
    saved_state: dict[str, Array] | None,
    manifold_leaves: Collection[int],
) -> Layout:
    """Decides whether small leaves are joined into one vector. A saved state keeps its layout."""
    joined = Layout.from_tree(x, pack=True, alone=manifold_leaves)
    separate = Layout.from_tree(x, pack=False)

    # Joining leaves undoes their sharding. Only dense BFGS on a small problem justifies that.
    should_join = max_shard_count(x) == 1 or (is_automatic and joined.size <= SMALL_PROBLEM_SIZE)
    preferred = joined if should_join else separate
    if saved_state is None:
        return preferred

    # The number of blocks in a saved state shows which of the two layouts it has.
    format1.check_version(saved_state)
    if format1.saved_block_count(saved_state) == len(preferred.leaves_by_block):
        return preferred
    return separate if should_join else joined


def _read_preconditioner(
    given: Any, x: Any, geometry: AbstractGeometry, traced: TracedObjective | None
) -> PreconditionerOption:
    """Traces the user's function or, for `"hessian"`, returns a `HessianPlan`.

    Compiled code needs its shapes in advance, so the plan reserves memory for a banded factor of
    the Hessian, and for a dense or low-rank one in case the Hessian proves not to be banded.
    """
    if given is None:
        return None
    if traced is None or not isinstance(given, str):
        return trace_preconditioner(given, x, geometry)

    validate_choice(given, ("hessian",), "preconditioner")
    if isinstance(geometry, ProductManifold):
        raise ValueError(
            'preconditioner="hessian" does not work with manifold=. Leave it out, or give a '
            "function (g, x) of your own."
        )

    # If the objective reshapes x into a grid, the length of a row suggests the Hessian's bandwidth.
    space = geometry.space
    equations = traced.function.program.equations
    return plan_from_shapes(space, find_row_lengths(equations, space.layout.size))
