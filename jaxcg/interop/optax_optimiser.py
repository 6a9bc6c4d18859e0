"""`nonlinear_cg`: an optax optimiser that runs one iteration of the solver in each update.

`drivers/optax_update.py` has the iteration. This module converts to and from optax's pytrees, and
deals with what the caller of an optax loop can change under a solver:

- An earlier transformation in the chain may zero entries of the gradient, as `optax.freeze` does.
  These entries are "frozen": they do not move, and the stopping tests leave them out. An entry
  whose gradient was zero already cannot be recognised as frozen. One whose gradient was NaN is
  frozen too, since `optax.zero_nans` and `optax.freeze` do the same to it.
- The data, the parameters or the frozen set may change between updates. A checksum detects most
  such changes. A solve that has stopped also re-evaluates x, and restarts if the result differs.

The solver works on a `Vector`, which is a list of real arrays called blocks. A `Layout` converts
between pytrees and vectors. What the solver keeps between updates, such as its direction and its
preconditioner, is called `suspended`. The optax state holds it, with the checksum, as a flat
dictionary of arrays. `format1`, the first version of the checkpoint format, packs and unpacks that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial

from jaxcg import vectors
from jaxcg.convergence.status import Status
from jaxcg.drivers import optax_update
from jaxcg.geometry.base import Point
from jaxcg.inputs.objectives import trace_objective
from jaxcg.inputs.user_functions import as_value, cast_like
from jaxcg.interop.optax_arguments import (
    Preconditioner,
    check_params,
    make_optax_solver,
    mask_like,
    rewrite_masking_errors,
    select_keywords,
)
from jaxcg.jax_compat.cache import cached_jit
from jaxcg.jax_compat.control_flow import cond_if_any
from jaxcg.jax_compat.hashing import compute_checksum
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.sensitivity.implicit import with_nan_tangent
from jaxcg.serialization import format1
from jaxcg.solvers.method import Method, resolve_method
from jaxcg.solvers.nonlinear_cg import CGSolverState, NonlinearCG, SuspendedState
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Layout, conjugate
from jaxcg.vectors.scalars import as_int32, tree_where, where

# At a minimum the gradient is rounding error, which varies between runs if sums have no fixed
# order. So only |g_new - g_old| > this × |g_old| shows a new objective. The number is a guess.
_MAX_GRADIENT_VARIATION = 4


class NonlinearCGState(NamedTuple):
    """The state of `nonlinear_cg`. Checkpoints hold this layout; see `docs/saved-state.md`.

    Attributes:
        count: The number of updates so far.
        status: A `Status`. Once it is not `RUNNING`, updates are zero until the problem changes.
        value: The value after the last update, or infinity before the first.
        grad: The gradient after the last update, as `jax.grad` gives it.
        learning_rate: The last step length.
        num_linesearch_steps: The number of evaluations in the last update. It leaves out the one
            with which a stopped solve looks for a change in the objective.
        solver: The solver's own state, as a flat dictionary of arrays.
    """

    count: Array  # type: ignore[assignment]
    status: Array
    value: Array
    grad: Any
    learning_rate: Array
    num_linesearch_steps: Array
    solver: dict[str, Array]


def nonlinear_cg(
    method: str | Method = "auto", *, preconditioner: Preconditioner = None, verify: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Returns nonlinear conjugate gradients with a line search, to use as one would `optax.lbfgs`.

    An update is one iteration of `minimize`. The optimiser must come last in a chain.
    Differentiating through an update gives NaN: stop the gradient, or differentiate `minimize`.

    A running solve detects new data by a change in the value, or in a checksum of a sample of each
    array. `optax.value_and_grad_from_state` returns the old value, which leaves only the checksum.
    A stopped solve evaluates one gradient in each update for the same purpose.

    To stop at a gradient norm, pass `Method(tol=...)`. Otherwise the solve ends with the optimality
    check, which tests whether a Newton step could still decrease the value. Above 32 variables the
    check does not form the Hessian here, so it may not confirm a badly scaled problem's minimum.

    | With | Note |
    |---|---|
    | extra arguments | `value_fn` gets those that it names. The rest are ignored, even typos. |
    | `optax.partition`, `optax.masked` | `value_fn` gets only this optimiser's parameters. |
    | `optax.freeze` | A frozen entry is left out of the stopping test. |
    | `optax.zero_nans` | An entry counts as frozen for as long as its gradient is NaN. |
    | complex parameters | Conjugate both gradients for `update`. `state.grad` is unconjugated. |
    | `inject_hyperparams` | A `Method`'s `c1` and `c2` may be traced. |
    | `inject_hyperparams` and a preconditioner | Name it in `static_args`. |

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> f = lambda x: jnp.sum((x - 3) ** 2)
        >>> solver, x = jaxcg.nonlinear_cg("hhsfr"), jnp.zeros(2)
        >>> state = solver.init(x)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        ...     updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     x = optax.apply_updates(x, updates)
        >>> x.round().tolist()
        [3.0, 3.0]

    Args:
        method: A name from `METHODS`, or a `Method`. `"auto"` is BFGS or L-BFGS, unless the
            parameters are too many for its memory. For a large, cheap objective, the L-BFGS
            recursion can cost more than the evaluations that it saves. Name `"hhsfr"` there, the
            hybrid of the Hestenes-Stiefel and Fletcher-Reeves CG methods.
        preconditioner: A function, as for `minimize`. `"hessian"` is refused.
        verify: Whether to include the optimality check, as for `minimize`. With `False`, an update
            compiles about as soon as that of `optax.lbfgs`.
    """
    resolved_method = resolve_method(method)

    def init(params: Any) -> NonlinearCGState:
        params = check_params(params, "nonlinear_cg")
        # `optax.partition` may leave this optimiser with no parameters.
        if not jax.tree.leaves(params):
            return _init_without_params(params)

        solver = make_optax_solver(resolved_method, params, preconditioner, verify=verify)
        return cached_jit(_init, solver)(solver, params)

    def update(
        updates: Any,
        state: NonlinearCGState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, NonlinearCGState]:
        params = check_params(params, "nonlinear_cg")
        if not jax.tree.leaves(params):
            return updates, state._replace(count=optax.safe_increment(state.count))
        if value is None or grad is None or value_fn is None:
            raise _missing_keywords_error(value=value, grad=grad, value_fn=value_fn)

        loss = _bind_extra_args(value_fn, extra_args)
        with rewrite_masking_errors(params):
            traced = trace_objective(loss, params, args=(), jac=None, has_aux=False)
        solver = make_optax_solver(
            resolved_method, params, preconditioner, state.solver, traced.value.dtype, verify=verify
        )

        is_transformed = not _has_same_leaves(updates, grad)
        grad = cast_like(mask_like(grad, params), params, "grad")
        transformed_grad = cast_like(updates, params, "updates") if is_transformed else None
        inputs = (solver, traced.objective, state, params, as_value(value), grad, transformed_grad)

        # The line search cannot be differentiated. `stop_gradient` alone would claim a derivative
        # of zero, so the outputs are given NaN derivatives.
        compiled_update = cached_jit(_update, (solver, traced.objective))
        return with_nan_tangent(compiled_update(*lax.stop_gradient(inputs)), inputs)

    return optax.GradientTransformationExtraArgs(init, update)


class _ValueAndGrad(NamedTuple):
    """The value and the full gradient, frozen entries included."""

    value: Array
    gradient: Vector


def _missing_keywords_error(**keywords: Any) -> TypeError:
    missing = ", ".join(name for name, argument in keywords.items() if argument is None)
    return TypeError(
        f"nonlinear_cg's line search needs {missing}. Call update(grad, state, params, "
        "value=value, grad=grad, value_fn=loss), where loss(params) returns the value."
    )


def _bind_extra_args(
    value_fn: Callable[..., Any], extra_args: dict[str, Any]
) -> Callable[[Any], Any]:
    """Returns `value_fn` as a function of the parameters alone."""
    keywords = select_keywords(value_fn, extra_args)

    def loss(params: Any) -> Any:
        output = value_fn(params, **keywords)
        if isinstance(output, tuple):
            raise TypeError(
                "value_fn returned a tuple, but must return the value alone. Pass the loss, not "
                "its value_and_grad, and drop any auxiliary output."
            )
        return output

    return loss


def _has_same_leaves(tree: Any, other: Any) -> bool:
    """Returns whether two pytrees hold the very same objects.

    That can be told inside a jitted training step. If `update` alone is jitted, an array that is
    passed twice becomes two tracers, and is treated as a transformed gradient.
    """
    return list(map(id, jax.tree.leaves(tree))) == list(map(id, jax.tree.leaves(other)))


def _init_without_params(params: Any) -> NonlinearCGState:
    """Returns the state for a pytree with no leaves, which has nothing to optimise."""
    zero = jnp.zeros(())
    return NonlinearCGState(
        count=as_int32(0),
        status=as_int32(Status.CONVERGED),
        value=zero + jnp.inf,
        grad=params,
        learning_rate=zero,
        num_linesearch_steps=as_int32(0),
        solver=format1.EMPTY_STATE,
    )


def _init(solver: NonlinearCG, params: Any) -> NonlinearCGState:
    """Returns the first state. Its infinite value tells optax that no gradient is cached yet."""
    layout = solver.space.layout
    suspended = optax_update.init_suspended(solver, layout.to_blocks(params))

    # `optax.value_and_grad_from_state` needs `value` to have the objective's dtype, which `init`
    # never sees. The best guess is the widest real dtype among the parameters.
    widest = max(map(jnp.finfo, layout.dtypes), key=lambda info: info.bits)
    return NonlinearCGState(
        count=as_int32(0),
        status=as_int32(Status.RUNNING),
        value=jnp.asarray(jnp.inf, widest.dtype),
        grad=jax.tree.map(jnp.zeros_like, params),
        learning_rate=solver.space.scalar(0),
        num_linesearch_steps=as_int32(0),
        solver=format1.optax_to_dict((suspended,), layout, jnp.uint32(0)),
    )


def _update(
    solver: NonlinearCG,
    objective: ScalarObjective,
    state: NonlinearCGState,
    params: Any,
    value: Array,
    grad: Any,
    transformed_grad: Any,
) -> tuple[Any, NonlinearCGState]:
    """Runs one iteration, and returns the step to add to the parameters and the new state.

    Args:
        solver: The configured solver.
        objective: The caller's `value_fn`.
        state: The state after the last update.
        params: The parameters, x.
        value: The caller's value at x.
        grad: The caller's gradient at x.
        transformed_grad: What earlier transformations made of `grad`, or `None` if it is untouched.
    """
    space = solver.space
    layout = space.layout
    x = layout.to_blocks(params)
    template = optax_update.init_suspended(solver, x)
    (suspended,) = format1.optax_from_dict((template,), layout, state.solver)
    problem = _restrict_to_unfrozen(layout, objective, x, grad, transformed_grad)

    data_checksum = compute_checksum(objective, sampled=True)
    problem_checksum = data_checksum + compute_checksum(problem.frozen, sampled=False)

    # `optax.value_and_grad_from_state` hands back the state's own value and gradient, even if the
    # data have changed. `is_stale` tells the solver to evaluate x again if it finds such a change,
    # or before it stops.
    may_be_cached = value.astype(state.value.dtype) == state.value
    point = Point(
        x=x,
        value=space.scalar(value),
        gradient=problem.gradient,
        aux=problem.aux,
        is_stale=may_be_cached,
    )

    # The problem has changed if the value or the checksum is not what the last update left. The
    # solver then resets its status and stopping tests, but keeps its direction and preconditioner.
    expected_value = space.scalar(state.value)
    checksum = problem_checksum + compute_checksum(x, sampled=True)
    inputs = optax_update.UpdateInputs(
        point=point,
        transformed_grad=problem.transformed_grad,
        expected_value=expected_value,
        checksum_changed=checksum != format1.saved_checksum(state.solver),
    )
    final, suspended = optax_update.run_iteration(
        solver, problem.objective, suspended, state.status, inputs
    )

    # The caller will hold x + step, which rounding can make differ from the solver's iterate.
    step = vectors.round_like(vectors.displacement(x, final.iterate.x), x)
    step = _zero_frozen(problem.frozen, step)
    new_x = vectors.add(x, step)
    reported, must_restart = _recheck_if_stopped(
        solver, objective, new_x, problem.frozen, state, final
    )

    new_checksum = problem_checksum + compute_checksum(new_x, sampled=True)
    # To restart, save a wrong checksum, so that the next update sees a changed problem.
    new_checksum += must_restart.astype(jnp.uint32)

    new_state = NonlinearCGState(
        count=optax.safe_increment(state.count),
        status=where(must_restart, Status.RUNNING.value, final.status),
        value=reported.value,
        grad=layout.gradient_to_tree(reported.gradient),
        learning_rate=_textbook_step_length(solver, suspended),
        num_linesearch_steps=final.nfev,
        solver=format1.optax_to_dict((suspended,), layout, new_checksum),
    )
    new_state = _match_types(new_state, state)
    return layout.to_tree(step), new_state


def _textbook_step_length(solver: NonlinearCG, suspended: SuspendedState) -> Array:
    """Returns the last step length along the textbook direction, -P g + β d_old.

    The solver divides gradients by `grad_scale`, a power of two near their size, so its direction
    is d = -P (g / grad_scale) + β d_old, for a preconditioner P. `natural_step` is the α for which
    α d is a textbook step of 1:

    - `grad_scale`, if P knows nothing of that divisor, like the identity or the user's function.
    - 1 for a quasi-Newton P, which is learned from the scaled gradients and so absorbs the divisor.
    """
    natural_step = solver.preconditioner.natural_step(suspended.direction.grad_scale)
    return suspended.step_length / natural_step


class _UnfrozenProblem(NamedTuple):
    """The problem that the solver sees, in which frozen entries are constants.

    Attributes:
        objective: The objective, whose gradient is zero at the frozen entries.
        gradient: The objective's gradient at x, for the line search and the stopping tests.
        aux: The full gradient at x, which that objective returns as its auxiliary output because
            the state must report it. It is `None` if `frozen` is.
        transformed_grad: The gradient after the chain, such as a clipped one, for the direction.
        frozen: The mask of the frozen entries, or `None` if the gradient was not transformed.
    """

    objective: ScalarObjective
    gradient: Vector
    aux: Vector | None
    transformed_grad: Vector
    frozen: Vector | None


def _restrict_to_unfrozen(
    layout: Layout, objective: ScalarObjective, x: Vector, grad: Any, transformed_grad: Any
) -> _UnfrozenProblem:
    """Finds the entries of the gradient that the chain has zeroed, and freezes them at x."""
    # optax's callers conjugate a complex gradient, and the layout expects it as `jax.grad` has it.
    gradient = layout.gradient_to_blocks(conjugate(grad))
    if transformed_grad is None:
        return _UnfrozenProblem(
            objective=objective, gradient=gradient, aux=None, transformed_grad=gradient, frozen=None
        )

    transformed = layout.gradient_to_blocks(conjugate(transformed_grad))
    frozen = [(new == 0) & (old != 0) for new, old in zip(transformed, gradient, strict=True)]
    return _UnfrozenProblem(
        objective=_freeze_objective(layout, objective, x, frozen),
        gradient=_zero_frozen(frozen, gradient),
        aux=gradient,
        transformed_grad=transformed,
        frozen=frozen,
    )


def _freeze_objective(
    layout: Layout, objective: ScalarObjective, x: Vector, frozen: Vector
) -> ScalarObjective:
    """Returns the objective with its frozen entries fixed at x.

    Its `value_and_grad` returns the full gradient as the auxiliary output.
    """

    def reset_frozen(params: Any) -> Any:
        blocks = zip(frozen, x, layout.to_blocks(params), strict=True)
        return layout.to_tree([where(mask, fixed, trial) for mask, fixed, trial in blocks])

    def value(params: Any) -> tuple[Array, Any]:
        return objective.value(reset_frozen(params))  # type: ignore[misc]

    def value_and_grad(params: Any) -> tuple[tuple[Array, Any], Any]:
        (value, _), grad = objective.value_and_grad(reset_frozen(params))
        full_gradient = layout.gradient_to_blocks(grad)
        return (value, full_gradient), layout.gradient_to_tree(_zero_frozen(frozen, full_gradient))

    return ScalarObjective(Partial(value), Partial(value_and_grad))


def _zero_frozen(frozen: Vector | None, v: Vector) -> Vector:
    if frozen is None:
        return v
    return [where(mask, 0, block) for mask, block in zip(frozen, v, strict=True)]


def _recheck_if_stopped(
    solver: NonlinearCG,
    objective: ScalarObjective,
    x: Vector,
    frozen: Vector | None,
    previous: NonlinearCGState,
    final: CGSolverState,
) -> tuple[_ValueAndGrad, Array]:
    """Re-evaluates x if the solve has stopped, to detect changes that the checksum misses.

    The checksum samples large arrays, and does not see Python numbers. A running solve evaluates
    the objective anyway, but a stopped one would never notice. So the update in which it stops
    saves an evaluation at x as a reference, and every later update compares a new one with that.

    If the new evaluation is finite, there are two cases.

    - The reference is still valid. It is kept, so that small changes add up until they show.
    - It is outdated. The new evaluation replaces it, and the solve restarts unless that meets
      `tol`. Without a `tol`, nothing meets it.

    Args:
        solver: The configured solver.
        objective: The caller's `value_fn`, with nothing frozen.
        x: The parameters after this update.
        frozen: The mask of the frozen entries, if there is one.
        previous: The optax state before this update.
        final: The solver's state after this update's iteration.

    Returns:
        The value and the gradient for the new state, and whether the solve must start again.
    """
    space = solver.space
    layout = space.layout
    has_stopped = ~final.is_running

    def evaluate() -> _ValueAndGrad:
        (value, _), grad = objective.value_and_grad(layout.to_tree(x))
        return _ValueAndGrad(value=space.scalar(value), gradient=layout.gradient_to_blocks(grad))

    def as_point(evaluation: _ValueAndGrad) -> Point:
        gradient = _zero_frozen(frozen, evaluation.gradient)
        return solver.geometry.with_norms(Point(x=x, value=evaluation.value, gradient=gradient))

    full_gradient = final.iterate.gradient if frozen is None else final.iterate.aux
    from_solver = _ValueAndGrad(value=final.iterate.value, gradient=full_gradient)
    # This evaluates only if the solve has stopped, or under `vmap` if any solve has.
    fresh = cond_if_any(has_stopped, evaluate, from_solver)
    reference = _ValueAndGrad(
        value=space.scalar(previous.value), gradient=layout.gradient_to_blocks(previous.grad)
    )
    new = as_point(fresh)
    is_outdated = _is_reference_outdated(solver, final, new, as_point(reference))

    # Only a solve that had stopped before this update, and made no trial in it, has a reference.
    was_idle = has_stopped & (previous.status != Status.RUNNING.value) & (final.nfev == 0)
    new_meets_tol = solver.monitor.meets_tol(new, solver.geometry)
    must_restart = was_idle & new.is_finite & is_outdated & ~new_meets_tol

    latest = tree_where(has_stopped & new.is_finite, fresh, from_solver)
    keeps_reference = was_idle & new.is_finite & ~is_outdated
    return tree_where(keeps_reference, reference, latest), must_restart


def _is_reference_outdated(
    solver: NonlinearCG, final: CGSolverState, new: Point, reference: Point
) -> Array:
    """Returns whether a new evaluation at x differs from the reference by more than noise.

    A reference that met `tol` always counts as outdated, so that `tol` alone decides on a restart.
    """
    monitor = solver.monitor
    gradient_change = solver.space.max_norm(vectors.subtract(new.gradient, reference.gradient))
    value_changed = ~monitor.is_same_value(final.progress, new.value, reference.value)
    gradient_changed = gradient_change > _MAX_GRADIENT_VARIATION * reference.gradient_norm
    met_tol = monitor.meets_tol(reference, solver.geometry)
    return value_changed | (gradient_changed | met_tol)


def _match_types(new: NonlinearCGState, old: NonlinearCGState) -> NonlinearCGState:
    """Gives the new state the dtypes and the pytree structure of the old one, as a loop requires.

    Flax may pass a state whose `grad` has other node types than the parameters have.
    """
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    leaves = [new_leaf.astype(old_leaf.dtype) for new_leaf, old_leaf in pairs]
    return jax.tree.unflatten(jax.tree.structure(old), leaves)
