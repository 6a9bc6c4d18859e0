"""Derivatives of a solution with respect to the problem's data, by the implicit function theorem.

The data θ are the arrays that the objective and the bounds depend on. A variable is *free* unless
the gradient g presses it against a bound, in which case it moves with that bound. At a minimum,
g(x, θ) = 0 on the free variables for every θ. Differentiating that gives, on those variables,

    H dx = -(∂g/∂θ) dθ,

where H is the Hessian (Blondel et al. 2021, "Efficient and modular implicit differentiation"). So a
derivative costs one linear solve, and the solver's iterations are never differentiated. If the
minimisation failed, or the solve finds H indefinite, the formula does not hold, and dx is NaN on
the free variables, unless the right-hand side is zero. A variable on a bound with g = 0 has only
one-sided derivatives. It counts as free, which gives the one that ignores the bound.

If H is singular, the minimisers form a flat set, and the equation fixes dx only up to a direction
in that set. Forward mode returns one of its solutions. Reverse mode solves with the cotangent of x
as the right-hand side, which has a solution only if no such direction affects the result.

`attach_derivatives` installs this rule on a result, and `_compute_tangents` is the rule itself. The
other public functions are helpers for such rules, which the covariance and the optax interface use.

A `Vector` is a list of real arrays called blocks, and a `Layout` converts it to and from the user's
pytree. A geometry is the feasible set. A chart restates a problem on a manifold as an unconstrained
one in u, which has as many entries as x and is mapped onto the manifold near the solution. Without
a manifold it changes nothing, and u is x.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg import vectors
from jaxcg.drivers.traced import Problem
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.geometry.box import Box
from jaxcg.geometry.product_manifold import ManifoldOps, ProductManifold
from jaxcg.jax_compat.cache import cached_jit, uncached_jit
from jaxcg.jax_compat.control_flow import vary_like
from jaxcg.jax_compat.jaxprs import with_highest_precision
from jaxcg.jax_compat.tracing import find_rule_equations, first_derivative_key, has_tracers
from jaxcg.linalg.solve import SymmetricSystem, solve_symmetric
from jaxcg.objectives.chart import make_chart, to_manifold_point
from jaxcg.objectives.hvp import differentiable_hvp, make_gradient_fun
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.result import Result
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Layout
from jaxcg.vectors.scalars import where
from jaxcg.vectors.stacks import Matvec

T = TypeVar("T")

LeavesByIndex = dict[int, Array]
"""Some leaves of a pytree, or their tangents, keyed by their index in `jax.tree.leaves`."""

# JAX's errors contain one of these phrases when it is asked to differentiate a callback.
_CALLBACK_ERROR_PHRASES = ("do not support JVP", "cannot be differentiated")


def attach_derivatives(problem: Problem, result: Result) -> Result:
    """Returns an equal result, whose `x`, `fun`, `jac` and `aux` JAX can differentiate."""
    data = _ProblemData(objective=problem.objective, geometry=problem.solver.geometry)
    if not has_tracers(data):
        return result

    solution = _Solution(x=result.x, fun=result.fun, jac=result.jac, aux=result.aux)
    info = _SolveInfo(
        success=result.success,
        preconditioner=lax.stop_gradient(problem.solver.user_preconditioner()),
    )
    return dataclasses.replace(result, **_implicit_solution(data, solution, info)._asdict())


def with_nan_tangent(outputs: Any, inputs: Any) -> Any:
    """Returns `outputs`, with a derivative of NaN with respect to every float in `inputs`.

    This marks a derivative that is not known, so that nobody mistakes it for zero. Raising an error
    instead would also stop a program that discards the derivative, as with `stop_gradient`. Any
    derivative that `outputs` had is dropped.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if has_tracers(leaf) and _is_inexact(leaf)]
    return _nan_tangent(outputs, traced) if traced else outputs


def jit_for_second_derivatives(
    function: Callable[..., T],
    objective: ScalarObjective,
    arguments: Any,
    operations: float = math.inf,
) -> Callable[..., T]:
    """Jits a function that differentiates the objective's gradient, from the cache if that is safe.

    jaxcg caches compiled functions by the traced program of the objective. That key does not cover
    the `custom_jvp` and `custom_vjp` rules in the program, which JAX traces only on use. Two
    objectives that differ only in such a rule must not share their second derivatives. So the rules
    are added to the key, and where that is not possible the cache is not used.

    Args:
        function: The function to compile.
        objective: The objective whose gradient it differentiates once.
        arguments: A pytree of the function's primal arguments. Its structure is part of the key.
        operations: The estimated cost of one value of the objective, in elementwise operations. A
            cheap objective is compiled with fewer optimisations.
    """
    rule_equations = find_rule_equations(objective.gradient or objective.value)
    if not rule_equations:
        return cached_jit(function, arguments, operations=operations)

    # The key covers the rules to first order only, and not any rules that they call in turn. If the
    # arguments are traced, an outer transformation may go on to reach those, so no key is safe.
    rules_key = None if has_tracers(arguments) else first_derivative_key(rule_equations)
    if rules_key is None:
        return uncached_jit(function)
    return cached_jit(function, arguments, operations=operations, key=rules_key)


def jit_for_higher_derivatives(
    function: Callable[..., T], objective: ScalarObjective, arguments: Any
) -> Callable[..., T]:
    """Jits a function that differentiates the gradient twice, which no key of a rule covers."""
    if find_rule_equations(objective):
        return uncached_jit(function)
    return cached_jit(function, arguments)


def nonzero_tangents(tangents: Any) -> LeavesByIndex:
    """Returns the leaves of a pytree of tangents that JAX does not know to be zero."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }


def split_perturbed_leaves(
    tree: T, tangents: LeavesByIndex
) -> tuple[LeavesByIndex, Callable[[LeavesByIndex], T]]:
    """Separates the leaves that have a tangent, so that `jax.jvp` differentiates only those.

    Returns:
        The leaves of `tree` that have an entry in `tangents`, and a function that rebuilds `tree`
        with new values in their place.
    """
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(new_leaves: LeavesByIndex) -> T:
        merged = (new_leaves.get(index, leaf) for index, leaf in enumerate(leaves))
        return jax.tree.unflatten(structure, merged)

    return {index: leaves[index] for index in tangents}, rebuild


@contextlib.contextmanager
def rewrite_callback_errors() -> Iterator[None]:
    """Replaces JAX's error about differentiating a callback by one that says what to do."""
    try:
        yield
    except ValueError as error:
        if not any(phrase in str(error) for phrase in _CALLBACK_ERROR_PHRASES):
            raise
        raise ValueError(
            "Derivatives of a solution and standard errors need the objective's second "
            "derivatives, but its value or gradient comes from a callback that JAX cannot "
            "differentiate. Write the objective with jax.numpy, or give the callbacks of both the "
            "value and the gradient a jax.custom_jvp."
        ) from error


class _ProblemData(NamedTuple):
    """The pytree whose leaves are the data θ."""

    objective: ScalarObjective
    geometry: AbstractGeometry


class _Solution(NamedTuple):
    """The fields of a `Result` that have derivatives, or the tangents of those fields.

    Attributes:
        x: The minimiser, as the user's pytree.
        fun: The value at x.
        jac: The gradient at x, as the user's pytree.
        aux: The objective's auxiliary output at x.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any


class _SolveInfo(NamedTuple):
    """What the derivative needs to know about the minimisation, apart from its solution.

    Attributes:
        success: Whether it converged.
        preconditioner: The user's `preconditioner(g, x)`, if any, which the linear solve reuses.
    """

    success: Array
    preconditioner: Callable[[Vector, Vector], Vector] | None


class _PerturbedProblem(NamedTuple):
    """The problem near its solution, as a function of both u and the leaves of θ that vary.

    Attributes:
        rebuild_data: Returns all of θ, given the leaves that vary.
        geometry: The feasible set for the original θ.
        minimum: The solution in blocks, with its gradient.
        free: The mask of the free variables, or `None` if there are no bounds.
    """

    rebuild_data: Callable[[LeavesByIndex], _ProblemData]
    geometry: AbstractGeometry
    minimum: Point
    free: Vector | None

    def evaluate(self, u: Vector, leaves: LeavesByIndex) -> Point:
        """Evaluates the chart's objective at u, with every non-free variable on its bound."""
        layout = self.geometry.space.layout
        data = self.rebuild_data(leaves)
        chart = make_chart(data.objective, data.geometry, self.minimum)

        # Replace each non-free entry of u by its bound. The two are equal, but the bound carries a
        # tangent. A positive gradient presses a variable against its lower bound.
        if isinstance(chart.geometry, Box) and self.free is not None:
            is_at_lower = [block > 0 for block in self.minimum.gradient]
            active_bounds = map(where, is_at_lower, chart.geometry.lower, chart.geometry.upper)
            u = list(map(where, self.free, u, active_bounds))

        (value, aux), gradient = chart.objective.value_and_grad(layout.to_tree(u))
        # Only solvers read `is_stale`. `None` keeps that flag out of the outputs of `jax.jvp`.
        return Point(
            x=u, value=value, gradient=layout.gradient_to_blocks(gradient), aux=aux, is_stale=None
        )

    def evaluate_as_solution(self, u: Vector, leaves: LeavesByIndex) -> _Solution:
        """Returns `evaluate(u, leaves)` in the form that the user sees."""
        layout = self.geometry.space.layout
        # This turns the chart's point u into the manifold's point x, with its gradient in the
        # solver's form, which has the metric folded in. `unwhiten` takes the metric out again.
        point = to_manifold_point(self.evaluate(u, leaves))
        jac = layout.gradient_to_tree(self.geometry.unwhiten(point.x, point.gradient))
        return _Solution(x=layout.to_tree(point.x), fun=point.value, jac=jac, aux=point.aux)


@jax.custom_jvp
def _implicit_solution(data: _ProblemData, solution: _Solution, info: _SolveInfo) -> _Solution:
    """Returns `solution`, which the rule below makes depend on `data` and on nothing else."""
    return solution


def _implicit_solution_jvp(primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
    data, _, info = primals
    data_tangent, _, _ = tangents
    has_manifold = isinstance(data.geometry, ProductManifold)
    if has_manifold and nonzero_tangents(data_tangent.geometry.manifolds):
        raise TypeError(
            "A solution has derivatives with respect to the objective's data and the bounds, but "
            "not to data that a manifold holds. Move those data into the objective."
        )

    # The tangents depend on the solution. Passing it through the rule again lets a higher
    # derivative see how the solution itself moves with the data.
    solution = _implicit_solution(*primals)
    with rewrite_callback_errors():
        compute = jit_for_second_derivatives(_compute_tangents, data.objective, primals)
        return solution, compute(data, nonzero_tangents(data_tangent), solution, info)


_implicit_solution.defjvp(_implicit_solution_jvp, symbolic_zeros=True)


@with_highest_precision
def _compute_tangents(
    data: _ProblemData, data_tangents: LeavesByIndex, solution: _Solution, info: _SolveInfo
) -> _Solution:
    """Returns the tangent of each field of the solution, for the tangent dθ of the data."""
    geometry = data.geometry
    layout = geometry.space.layout

    # On a manifold, the solver's gradients are "whitened": expressed in coordinates in which the
    # metric is the plain inner product. Elsewhere `whiten` and `unwhiten` change nothing.
    x = layout.to_blocks(solution.x)
    gradient = geometry.whiten(x, layout.gradient_to_blocks(solution.jac))
    minimum = Point(x=x, value=solution.fun, gradient=gradient, aux=solution.aux)

    chart = make_chart(data.objective, geometry, minimum)
    u = chart.point.x
    free = geometry.inactive_mask(x, gradient)
    leaves, rebuild_data = split_perturbed_leaves(data, data_tangents)
    problem = _PerturbedProblem(
        rebuild_data=rebuild_data, geometry=geometry, minimum=minimum, free=free
    )

    # The partial derivatives in θ, with the free variables held constant, give -(∂g/∂θ) dθ.
    _, partial = jax.jvp(lambda leaves: problem.evaluate(u, leaves), (leaves,), (data_tangents,))
    rhs = vectors.mask(free, [-block for block in partial.gradient])

    hvp = differentiable_hvp(make_gradient_fun(chart.objective, layout), u, free)
    if isinstance(geometry, ProductManifold):
        hvp = _add_normal_curvature(hvp, geometry, x)
    du = _solve_with_hessian(layout, hvp, rhs, u, x, free, info)
    du = [block.astype(like.dtype) for block, like in zip(du, u, strict=True)]

    _, total = jax.jvp(problem.evaluate_as_solution, (u, leaves), (du, data_tangents))

    # Since g = 0 on the free variables, the partial derivative of the value is already its total
    # derivative (the envelope theorem). It needs no du, so it is valid even if H is singular.
    return total._replace(fun=_nan_tangent_unless(info.success, partial.value))


def _add_normal_curvature(hvp: Matvec, geometry: ProductManifold, x: Vector) -> Matvec:
    """Returns the product with H + c (I - T), where T projects onto the tangent space at x.

    Moving u normal to the manifold does not move x, so H is singular in those directions. The new
    term does not change the solution, which is a tangent vector. For each block, c = max |H r| for
    a random vector r, so that the condition number stays about the same.
    """
    sample_hvp = lax.stop_gradient(hvp(vectors.pseudo_random_like(vectors.upcast(x))))

    def add_to_block(manifold: ManifoldOps, x: Array, v: Array, hv: Array, sample: Array) -> Array:
        return hv + jnp.max(jnp.abs(sample)) * (v - manifold.tangent(x, v))

    def definite_hvp(v: Vector) -> Vector:
        hv = hvp(v)
        return geometry.map_manifold_blocks(add_to_block, x, v, hv, sample_hvp, otherwise=hv)

    return definite_hvp


def _solve_with_hessian(
    layout: Layout,
    hvp: Matvec,
    rhs: Vector,
    u: Vector,
    x: Vector,
    free: Vector | None,
    info: _SolveInfo,
) -> Vector:
    """Returns H⁻¹ rhs, or NaN unless the minimisation converged and the solve is trusted.

    H is the Hessian at the coordinates u of the point x. A right-hand side of zero gives zero.

    `custom_linear_solve` lets JAX transpose and differentiate the solve without looking inside it.
    """
    dtype = layout.scalar_dtype()
    user_function = info.preconditioner
    preconditioner = None if user_function is None else lambda v: user_function(v, x)

    # The linear solver works on vectors that are like u, but in at least float32.
    like = vectors.upcast(lax.stop_gradient(u))
    system = SymmetricSystem(matvec=hvp, like=like, free=free, eps=layout.eps, dtype=dtype)

    def solve(_: Matvec, b: Vector) -> Vector:
        solution, is_trusted = solve_symmetric(system, b, preconditioner)

        # A zero right-hand side gives zero even after a failure. Otherwise one failed solve in a
        # `vmap`, whose result nobody uses, would put NaN in the gradient of shared data.
        fill_value = where(vectors.max_norm(b, dtype) == 0, 0, jnp.nan)
        is_valid = info.success & is_trusted
        return [where(is_valid, block, fill_value.astype(block.dtype)) for block in solution]

    return lax.custom_linear_solve(hvp, rhs, solve, symmetric=True)


def _nan_tangent_unless(is_valid: Array, tangent: Array) -> Array:
    """Returns `tangent` if `is_valid` or if it is zero, and otherwise NaN.

    That map is not linear, so JAX could not transpose it for reverse mode. Presenting it as a solve
    with the identity matrix makes JAX apply the same map to cotangents.
    """

    def solve(_: Any, v: Array) -> Array:
        return where(is_valid | (v == 0), v, jnp.nan)

    return lax.custom_linear_solve(lambda v: v, tangent, solve, symmetric=True)


@jax.custom_jvp
def _nan_tangent(outputs: Any, inputs: list[Any]) -> Any:
    """Returns `outputs`, to which the rule below gives NaN derivatives."""
    return outputs


def _nan_tangent_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs, _ = primals
    _, input_tangents = tangents

    # The NaN multiplies the input tangents, since in reverse mode a constant would not reach them.
    # Unlike `_nan_tangent_unless`, this gives NaN even for a tangent whose value is zero.
    nonzero = [tangent for tangent in input_tangents if not isinstance(tangent, SymbolicZero)]
    nan = jnp.nan * sum(jnp.sum(tangent).real for tangent in nonzero)

    def make_tangent(leaf: Any) -> Any:
        if not _is_inexact(leaf):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        # Inside `shard_map`, a tangent must vary along the same mesh axes as its primal.
        return vary_like(jnp.ones_like(leaf) * jnp.asarray(nan, leaf.dtype), leaf)

    return _nan_tangent(*primals), jax.tree.map(make_tangent, outputs)


_nan_tangent.defjvp(_nan_tangent_jvp, symbolic_zeros=True)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
