"""Hessian-vector products (HVPs) H v, which never form the Hessian H.

An exact product differentiates the gradient g (Pearlmutter 1994, "Fast exact multiplication by the
Hessian"). If forward mode cannot do that, the product is a finite difference with a step length t:

    H v ≈ (g(x + t v) - g(x)) / t.

- `make_hessian_operator` chooses between the two. Solvers use it, and so does the *optimality
  check*, which decides from the curvature whether the point at which a solver stops is a minimum.
- `differentiable_hvp` is always autodiff. Derivatives of a solution and covariances use it.
- `gauss_newton_matvec` multiplies by JᵀJ, which stands in for H in least squares.

A `Vector` is a list of real arrays called blocks, and a `Layout` converts it to and from the user's
pytree. `upcast` raises half precision to float32. A geometry is the feasible set: its `retract`
returns x + t v, clipped to any bounds. Costs are counted in evaluations of the gradient, and an
exact product counts as one. `cond_if_any(needed, compute, otherwise)` is a `lax.cond` that stays a
branch under `vmap`, where it computes for the whole batch if any element of it needs that.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.geometry.base import AbstractGeometry, Point
from jaxcg.geometry.box import Box
from jaxcg.geometry.product_manifold import ProductManifold
from jaxcg.jax_compat.control_flow import cond_if_any, vary_like, while_loop
from jaxcg.jax_compat.jaxprs import (
    as_function,
    is_pure,
    max_batch_size,
    trace_derivative,
    with_highest_precision,
)
from jaxcg.objectives.least_squares import ResidualObjective
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Layout, Space
from jaxcg.vectors.scalars import as_int32, clip, safe_divide, where
from jaxcg.vectors.stacks import Matvec

Gradient = Callable[[Vector], Vector]
"""A function that returns the objective's gradient at a point."""

# An adaptive difference tries up to 6 step lengths, each within a factor of 1e3 of the one before.
_MAX_STEP_TRIALS = 6
_MAX_STEP_FACTOR = 1e3


class HessianOperator(NamedTuple):
    """The Hessian at one point, as an operator on vectors.

    `hvp` is the plain product. The `robust_` products cost more, and are for the optimality check.

    Attributes:
        gradient: The function g.
        geometry: The feasible set, which a finite difference must not leave.
        point: x, with the gradient there.
        exact_hvp: The product by autodiff, or `None` if g does not support forward mode.
        batch_size: How many exact products can be vectorised together in bounded memory.
        can_linearize: Whether exact products may share one evaluation of g. They may not if g has
            a side effect or a callback, and need not if they already do.
        min_size: The floor under `sizes`.
        use_difference_fallback: Whether `robust_hvp` replaces a failed exact product by a
            difference. Turning it off compiles less code. `robust_hvp_rows` ignores it.
    """

    gradient: Gradient
    geometry: AbstractGeometry
    point: Point
    exact_hvp: Matvec | None
    batch_size: int
    can_linearize: bool
    min_size: Array
    use_difference_fallback: bool = True

    @property
    def sizes(self) -> Vector:
        """The typical magnitude of each variable, which is positive.

        A finite difference is most accurate along a vector whose entries are in proportion to
        these.
        """
        return self._floor_magnitudes(vectors.upcast(self.point.x))

    def sizes_along(self, v: Vector) -> Vector:
        """Returns `sizes` wherever v is nonzero, and some positive number elsewhere.

        Use this inside a loop that changes v. XLA would compute `sizes` before the loop, and hold
        one more vector throughout.
        """
        is_nonzero = [block != 0 for block in v]
        return self._floor_magnitudes(vectors.mask(is_nonzero, vectors.upcast(self.point.x)))

    @property
    def evals_per_hvp(self) -> int:
        """The cost of one call of `hvp`."""
        return 1 if self.exact_hvp is not None else max_evals_per_hvp(self.geometry)

    @property
    def scales(self) -> Vector:
        """The diagonal of a scaling D: `sizes` for differences, and ones for exact products.

        A caller may measure several columns of H at once, with a v of zeros and ones. A difference
        along v itself would be short enough for the smallest variable, and lost in the rounding of
        a large one. Along D v, each moves by the same fraction of its size. So such a caller
        measures D H D, as `D hvp(D v)`, and undoes D afterwards.
        """
        return self.sizes if self.exact_hvp is None else vectors.full_like(self.sizes, 1)

    def linearize(self) -> "HessianOperator":
        """Returns an operator that is faster for a long sequence of products, but takes memory.

        Its products share one evaluation of g, whose intermediate arrays are kept.
        """
        if not self.can_linearize:
            return self
        gradient = with_highest_precision(self.gradient)
        hvp = autodiff_hvp(gradient, vectors.upcast(self.point.x), mode="linearize")
        return self._replace(exact_hvp=with_highest_precision(hvp), can_linearize=False)

    def hvp(self, v: Vector) -> Vector:
        """Returns H v by autodiff, or else by one finite difference."""
        if self.exact_hvp is not None:
            return self.exact_hvp(v)
        return self._default_difference(v)

    def robust_hvp(self, v: Vector, target_change: Array, max_evals: Array) -> tuple[Vector, Array]:
        """Returns H v and its cost, with safeguards for both kinds of product.

        Without autodiff, the step of the difference is adapted to the objective's noise. With it, a
        product may still fail at one point, as for |x|^1.5 at 0. A difference then replaces it.

        Args:
            v: The vector to multiply.
            target_change: The |sᵀHs| that the step s of an adaptive difference aims for, which is
                twice the second-order change in the value. It should be well above the noise in
                the value, so that the change in g is also above the noise in g.
            max_evals: The limit on the cost. An exact product is taken regardless.
        """
        if self.exact_hvp is None:
            return self._adaptive_difference(v, target_change, max_evals)

        exact = self.exact_hvp(v)
        if not self.use_difference_fallback:
            return exact, as_int32(1)

        fallback_cost = max_evals_per_hvp(self.geometry)
        autodiff_failed = _is_zero_or_nonfinite(self.geometry.space.max_norm(exact))
        use_fallback = autodiff_failed & (max_evals > fallback_cost)

        # This loop runs at most once. Unlike a `cond`, it overwrites the exact product in place.
        _, hvp = while_loop(
            lambda state: state[0],
            lambda _: (jnp.asarray(False), self._default_difference(v)),
            (use_fallback, exact),
            like=(self.point, exact),
        )
        return hvp, 1 + fallback_cost * as_int32(use_fallback)

    def robust_hvp_rows(
        self, rows: Array, target_change: Array, max_evals: Array
    ) -> tuple[Array, Array]:
        """Returns the product with each row of a matrix, as in `robust_hvp`, and the total cost.

        This is for measuring a small dense Hessian. Each row is a vector with its blocks laid end
        to end.

        Exact products are always taken, so `max_evals` must allow one for each row. Differences
        replace them all if any entry is not finite, or if all are zero.

        Without autodiff, the rows for which `max_evals` leaves no evaluations come back as zeros.
        """
        if self.exact_hvp is None:
            return self._adaptive_difference_rows(rows, target_change, max_evals)

        like_x = self.sizes  # Only its shapes and dtypes matter.
        exact = stacks.matvec_rows(self.exact_hvp, like_x, rows, batch=self.batch_size)

        fallback_cost = len(rows) * max_evals_per_hvp(self.geometry)
        autodiff_failed = _is_zero_or_nonfinite(jnp.max(jnp.abs(exact)))
        use_fallback = autodiff_failed & (max_evals >= len(rows) + fallback_cost)

        def difference_each_row() -> Array:
            return stacks.matvec_rows(self._default_difference, like_x, rows, batch=1)

        fallback = cond_if_any(use_fallback, difference_each_row, otherwise=exact)
        hvps = where(use_fallback, fallback, exact)
        return hvps, len(rows) + fallback_cost * as_int32(use_fallback)

    def _floor_magnitudes(self, x: Vector) -> Vector:
        return [jnp.maximum(jnp.abs(block), self.min_size.astype(block.dtype)) for block in x]

    def _default_step(self, v: Vector) -> Array:
        """Returns the t for which t v changes no variable by more than eps^(1/3) of its size.

        The textbook step for a forward difference is eps^(1/2). This one is longer, because
        rounding error harms an ill-conditioned Hessian more than truncation error does.
        """
        space = self.geometry.space
        relative_norm = space.max_norm(list(map(jnp.divide, v, self.sizes_along(v))))
        return safe_divide(space.eps ** (1 / 3), relative_norm, otherwise=1)

    def _default_difference(self, v: Vector) -> Vector:
        return self._difference(v, self._default_step(v))

    def _difference(self, v: Vector, step: Array) -> Vector:
        """Returns the finite difference of g over `step * v`, evaluating only within the bounds."""
        geometry = self.geometry
        x = self.point.x
        if not geometry.is_bounded:
            end = geometry.retract(x, step, v)
            return vectors.scale(
                1 / step, vectors.subtract(self.gradient(end), self.point.gradient)
            )

        # If a bound cuts the step short, the segment slides back to keep its length: it ends at the
        # projection of x + step * v, and starts `step * v` before that.
        step = jnp.minimum(step, self._longest_step(v))

        def add_gradient(total: Vector, is_start: Array) -> tuple[Vector, None]:
            # `end` depends on `is_start`, or XLA would hold it throughout the loop.
            end = geometry.retract(x, where(is_start, step, 0), v)
            along_v = vectors.scale(where(is_start, -step, step), v)
            move = vectors.add(vectors.displacement(x, end), along_v)
            point = geometry.retract(x, jnp.ones_like(step), move)
            sign = where(is_start, -jnp.ones_like(step), 1)
            return vectors.add(total, vectors.scale(sign, self.gradient(point))), None

        # A loop over the two points compiles g only once.
        zeros = vary_like(vectors.scale(0 * step, v), self.point)
        gradient_change, _ = lax.scan(add_gradient, zeros, jnp.array([False, True]))
        return vectors.scale(1 / step, gradient_change)

    def _longest_step(self, v: Vector) -> Array:
        """Returns the largest t for which t v fits in the box, ignoring equal bounds."""
        space = self.geometry.space
        box = (
            self.geometry.flat_part if isinstance(self.geometry, ProductManifold) else self.geometry
        )
        assert isinstance(box, Box)
        widths = vectors.displacement(box.lower, box.upper)
        return safe_divide(1, space.max_norm(list(map(safe_divide, v, widths))), otherwise=jnp.inf)

    def _adaptive_difference(
        self, v: Vector, target_change: Array, max_evals: Array
    ) -> tuple[Vector, Array]:
        """Repeats a difference until its step s has |sᵀHs| near `target_change`.

        It also stops near the longest step that `_adapt_step` allows, or when the trials run out.

        Returns:
            The last difference, accepted or not, and the total cost. The difference is zero if
            `max_evals` allows none.
        """
        cost = max_evals_per_hvp(self.geometry)
        default_step = self._default_step(v)
        max_evals = jnp.minimum(max_evals, _MAX_STEP_TRIALS * cost)

        def cond_fun(state: _DifferenceState) -> Array:
            return ~state.is_accepted & (state.num_evals + cost <= max_evals)

        def body_fun(state: _DifferenceState) -> _DifferenceState:
            space = self.geometry.space
            # In a narrow box the step is shorter than `state.step`, but H v is the same.
            hvp = self._difference(v, state.step)
            change = jnp.abs(space.dot(v, hvp) * state.step * state.step)
            step, is_accepted = _adapt_step(
                state.step, change, target_change, default_step, space.eps
            )
            return _DifferenceState(
                hvp=hvp, step=step, is_accepted=is_accepted, num_evals=state.num_evals + cost
            )

        init_state = _DifferenceState(
            hvp=vectors.full_like(v, 0),
            step=default_step,
            is_accepted=jnp.asarray(False),
            num_evals=as_int32(0),
        )
        # Inside `jax.shard_map`, a loop's initial state must be typed as varying across devices if
        # later states will. `like` copies that type from the point.
        final_state = while_loop(cond_fun, body_fun, init_state, like=self.point)
        return final_state.hvp, final_state.num_evals

    def _adaptive_difference_rows(
        self, rows: Array, target_change: Array, max_evals: Array
    ) -> tuple[Array, Array]:
        """Applies `_adaptive_difference` to each row in turn. The rows share `max_evals`."""

        def multiply_row(num_evals: Array, row: Array) -> tuple[Array, Array]:
            v = stacks.unravel_like(self.sizes, row)
            hvp, cost = self._adaptive_difference(v, target_change, max_evals - num_evals)
            return num_evals + cost, stacks.ravel(hvp).astype(row.dtype)

        num_evals, hvps = lax.scan(multiply_row, jnp.zeros_like(max_evals), rows)
        return hvps, num_evals


def make_hessian_operator(
    objective: ScalarObjective, geometry: AbstractGeometry, point: Point
) -> HessianOperator:
    """Returns the Hessian at `point`. It is exact if the gradient supports forward mode."""
    x = vectors.upcast(point.x)
    gradient = make_gradient_fun(objective, geometry.space.layout)
    by_differences = HessianOperator(
        gradient=gradient,
        geometry=geometry,
        point=point,
        exact_hvp=None,
        batch_size=1,
        can_linearize=False,
        min_size=_min_typical_size(geometry.space, x),
    )

    # The trace is for any v with the types of x. It is `None` if forward mode fails on g.
    jaxpr = trace_derivative(autodiff_hvp(gradient, x, mode="jvp"), x)
    if jaxpr is None:
        return by_differences

    # The user can see each call of a callback, so an impure product is never batched.
    hvp_is_pure = is_pure(jaxpr)
    batch_size = max_batch_size(jaxpr) if hvp_is_pure else 1

    # Evaluating the jaxpr saves tracing and differentiating g again for each product.
    hvp_of_blocks = with_highest_precision(as_function(jaxpr))
    return by_differences._replace(
        exact_hvp=lambda v: list(hvp_of_blocks(*v)),
        batch_size=batch_size,
        can_linearize=hvp_is_pure,
    )


def differentiable_hvp(gradient: Gradient, x: Vector, free: Vector | None) -> Matvec:
    """Returns v ↦ H v by autodiff alone, so that the product can itself be differentiated.

    It prefers reverse mode, which works with any `custom_vjp`. It falls back on forward mode for a
    gradient that contains a `while_loop`, as one written by hand or taken in forward mode may.

    The rows and columns of H outside the mask `free` are zero, unless the mask is `None`. The
    caller applies `with_highest_precision`, after any further differentiation.
    """
    try:
        hvp = autodiff_hvp(gradient, x, mode="vjp")
        # A `while_loop` refuses reverse mode only when the product is applied.
        jax.eval_shape(lambda: hvp(vectors.upcast(x)))
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
        hvp = autodiff_hvp(gradient, x, mode="jvp")
    return lambda v: vectors.mask(free, hvp(vectors.mask(free, v)))


def gauss_newton_matvec(
    objective: ResidualObjective,
    layout: Layout,
    x: Vector,
    min_weight: float,
    free: Vector | None = None,
) -> Matvec:
    """Returns v ↦ JᵀJ v, where J is the Jacobian of the residuals, weighted for a robust loss.

    Args:
        objective: The least-squares objective, which must support forward mode.
        layout: The conversion between x and the user's pytree.
        x: The point.
        min_weight: A robust loss ρ weights each residual's term of JᵀJ, by
            max(ρ' + 2 z ρ'', min_weight × ρ') for the scaled squared residual z.
        free: A mask of the rows and columns of JᵀJ to keep, or `None` for all. The rest are zero.
    """
    x = vectors.upcast(x)
    # This is x ↦ w r(x), with the loss's weights w frozen at their values here.
    weighted_fun = objective.linearize(layout, x, min_weight).weighted_fun
    _, apply_jacobian = jax.linearize(with_highest_precision(weighted_fun), x)
    apply_transpose = jax.linear_transpose(apply_jacobian, x)

    def matvec(v: Vector) -> Vector:
        (product,) = apply_transpose(apply_jacobian(vectors.mask(free, v)))
        return vectors.mask(free, product)

    return with_highest_precision(matvec)


def autodiff_hvp(gradient: Gradient, x: Vector, mode: Literal["jvp", "linearize", "vjp"]) -> Matvec:
    """Returns the function v ↦ H v, where H is the derivative of `gradient` at x.

    Args:
        gradient: The objective's gradient, whose blocks are in at least float32.
        x: The point. Its blocks may be in half precision.
        mode: The JAX transformation to use, since none suits every objective.

            - `"jvp"` evaluates the gradient again in each product, and keeps no arrays.
            - `"linearize"` evaluates it once, here, and keeps its intermediate arrays.
            - `"vjp"` does the same in reverse mode, as H is symmetric. The forward modes fail if
              `gradient` still contains a `custom_vjp` call, and this one on a `while_loop`.
    """
    if mode == "vjp":
        _, pullback = jax.vjp(gradient, x)
        return lambda v: vectors.upcast(pullback(v)[0])

    def jvp(tangent: Vector) -> Vector:
        return jax.jvp(gradient, (x,), (tangent,))[1]

    pushforward = jvp if mode == "jvp" else jax.linearize(gradient, x)[1]

    def hvp(v: Vector) -> Vector:
        return pushforward([block.astype(like.dtype) for block, like in zip(v, x, strict=True)])

    return hvp


def make_gradient_fun(objective: ScalarObjective, layout: Layout) -> Gradient:
    """Returns the objective's gradient as a function from blocks to blocks."""

    def gradient(x: Vector) -> Vector:
        _, gradient_tree = objective.value_and_grad(layout.to_tree(x))
        return layout.gradient_to_blocks(gradient_tree)

    return gradient


def max_evals_per_hvp(geometry: AbstractGeometry) -> int:
    """Returns the most that `HessianOperator.hvp` costs, which is one finite difference.

    With bounds, that evaluates g at both of its ends. A `robust_` product may take several.
    """
    return 2 if geometry.is_bounded else 1


def needs_forward_mode(error: ValueError) -> bool:
    """Returns whether this is JAX's refusal of reverse mode for a loop of unknown length."""
    return "Reverse-mode differentiation does not work" in str(error)


class _DifferenceState(NamedTuple):
    """The state of an adaptive finite difference.

    Attributes:
        hvp: The latest difference.
        step: The step length t to try next.
        is_accepted: Whether the step of `hvp` was near enough to the one that is wanted.
        num_evals: The cost so far.
    """

    hvp: Vector
    step: Array
    is_accepted: Array
    num_evals: Array


def _adapt_step(
    step: Array, change: Array, target_change: Array, default_step: Array, eps: float
) -> tuple[Array, Array]:
    """Returns a better step length, and whether `step` is close enough to it to be accepted.

    `change` is |sᵀHs| as measured with `step`. It grows as the square of the step, so the step
    that reaches the target is `step * sqrt(target_change / change)`.
    """
    # A change of zero asks for a much longer step, and a non-finite one for a much shorter.
    ratio = safe_divide(target_change, change, otherwise=_MAX_STEP_FACTOR**2)
    factor = clip(jnp.sqrt(ratio), 1 / _MAX_STEP_FACTOR, _MAX_STEP_FACTOR)
    factor = where(jnp.isfinite(change), factor, 1 / _MAX_STEP_FACTOR)

    # Where H is flat the target is never reached, so the step needs a limit. This empirical one
    # moves a variable by up to 14 times its typical size in float32, and 406 times in float64.
    max_step = default_step * eps ** (-1 / 2)
    new_step = jnp.minimum(factor * step, max_step)

    # The tolerance is empirical. It is a factor of 5 in float32, and of 37 in float64.
    growth = new_step / step
    return new_step, jnp.maximum(growth, 1 / growth) < eps**-0.1


def _min_typical_size(space: Space, x: Vector) -> Array:
    """Returns a tenth of the mean of |x|, or 1 if all of x is zero. The tenth is empirical."""
    total = vectors.sum_parts((jnp.sum(jnp.abs(block)) for block in x), space.dtype)
    return where(total > 0, total / (10.0 * space.layout.real_size), 1)


def _is_zero_or_nonfinite(hvp_norm: Array) -> Array:
    """Returns whether an exact product of this norm counts as failed.

    Zero counts too: autodiff gives it for a gradient that is piecewise constant, or that is hidden
    from it, as by `stop_gradient`.
    """
    return ~jnp.isfinite(hvp_norm) | (hvp_norm == 0)
