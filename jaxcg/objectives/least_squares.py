"""Objectives that are given by their residuals r(x), with an optional robust loss ρ.

The value, or cost, is ½ f_scale² Σ ρ(z) with z = |r / f_scale|², as in SciPy's `least_squares`.

- `LeastSquares` is what the user writes.
- `Residuals` is its output at one point, which gives the cost and the weights for the loss.
- `ResidualObjective` is what a solver evaluates. Besides the value and the gradient, it gives the
  weighted residuals and their Jacobian J, on which a Gauss-Newton step is built.

A `Vector` is a list of real arrays called blocks, and a `Layout` converts it to and from the user's
pytree. `aux` is the user's auxiliary output. A `static()` field is not a leaf of its pytree.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import vectors
from jaxcg.jax_compat import pytree, static
from jaxcg.jax_compat.jaxprs import with_highest_precision
from jaxcg.jax_compat.strong_zeros import with_strong_zeros
from jaxcg.jax_compat.tracing import has_tracers
from jaxcg.linalg.qr import JacobianFactor, factor_jacobian
from jaxcg.objectives.scalar import ScalarObjective
from jaxcg.vectors import Vector
from jaxcg.vectors.layout import Layout
from jaxcg.vectors.scalars import where

# SciPy's losses ρ(z). Each is close to z for small z.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    # This is 2 (√(1 + z) - 1), without the cancellation.
    "soft_l1": lambda z: 2 * (z / (jnp.sqrt(1 + z) + 1)),
    # The inner `where` keeps the infinite derivative of √0 out of the gradient.
    "huber": lambda z: where(z <= 1, z, 2 * jnp.sqrt(where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# The `min_weight` that solvers pass to `Residuals.weights`. Tuned with `python -m benchmarks.nist`.
MIN_OUTLIER_WEIGHT = 1 / 4


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """The objective ½ Σ f_scale² ρ(|r / f_scale|²), which is the cost in SciPy's `least_squares`.

    It can be called like any other objective. Its Hessian is approximated by JᵀJ, where J is the
    Jacobian of the residuals r, weighted for the loss. So `method="auto"` takes damped Gauss-Newton
    steps, and `covariance` is the inverse of JᵀJ, not scaled by the variance of the residuals. A
    solve computes the matrix products in the residuals in full precision, unless you have set
    another precision. It also takes 0 × ∞ as 0 in the chain rule, so a model such as
    `1 / (1 + exp(z))` keeps its finite derivative where `jax.grad` gives NaN.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = jnp.arange(4.0), jnp.array([8.0, 4, 2, 1])
        >>> f = jaxcg.LeastSquares(lambda p: p[0] * p[1] ** t - y)
        >>> jaxcg.minimize(f, jnp.ones(2)).x.round(3).tolist()
        [8.0, 0.5]

    Attributes:
        residuals: `residuals(x, *args)`, which returns any pytree of real or complex arrays. For
            `minimize(..., has_aux=True)` it returns `(residuals, aux)`. A direct call of the
            objective takes the whole output as residuals.
        loss: ρ: `"linear"`, or to resist outliers `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
        f_scale: The size from which a residual counts as an outlier.
    """

    residuals: Callable[..., Any]
    loss: str = "linear"
    f_scale: Any = 1.0

    def __post_init__(self) -> None:
        if not callable(self.residuals):
            raise TypeError(
                "LeastSquares takes a function residuals(x, *args), but got "
                f"{type(self.residuals).__name__}. Pass the function itself, not its output."
            )
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"Unknown loss {self.loss!r}. Choose one of {', '.join(LOSSES)}.")

        # The value of a traced scale is not known yet, so only its shape can be checked.
        scale = self.f_scale
        is_valid = np.ndim(scale) == 0 and (has_tracers(scale) or 0 < float(scale) < math.inf)
        if not is_valid:
            raise ValueError(
                f"f_scale must be one positive, finite number, not {scale!r}. Give the size from "
                "which a residual counts as an outlier."
            )

    def __call__(self, x: Any, *args: Any) -> Array:
        return as_residuals(self, self.residuals(x, *args)).cost()


@pytree
class Residuals:
    """The residuals at one point, and the loss to apply to them.

    Attributes:
        blocks: The residuals, as real or complex arrays in at least single precision.
        f_scale: The size from which a residual counts as an outlier.
        loss: The key of ρ in `LOSSES`.
    """

    blocks: list[Array]
    f_scale: Any
    loss: str = static()

    def cost(self) -> Array:
        """Returns ½ f_scale² Σ ρ(z)."""
        if self.loss == "linear":
            return _sum_blocks(map(_abs_squared, self.blocks)) / 2

        terms = []
        for block, z in zip(self.blocks, self._scaled_squares(), strict=True):
            # The square of `f_scale` may be out of range. So may z, if it is small enough that ρ(z)
            # rounds to z. The term is then |r|² itself.
            f_scale = jnp.asarray(self.f_scale, z.dtype)
            robust_term = f_scale * (f_scale * LOSSES[self.loss](z))
            terms.append(where(z < jnp.finfo(z.dtype).eps, _abs_squared(block), robust_term))
        return _sum_blocks(terms) / 2

    def weights(self, min_weight: float) -> tuple[list[Any], list[Any]]:
        """Returns the weights that turn a robust cost into a plain least-squares model.

        The cost has the gradient Σ ρ' r ∇r, and the Gauss-Newton Hessian Σ (ρ' + 2 z ρ'') ∇r ∇rᵀ.
        With w = √(ρ' + 2 z ρ'') and a = ρ' / w, these are Jᵀb and JᵀJ, where J has the rows w ∇r
        and b = a r (Triggs et al. 2000, "Bundle adjustment: a modern synthesis").

        Args:
            min_weight: The least w² / ρ' allowed. It keeps w real and positive for a large
                residual, whose ρ' + 2 z ρ'' may be zero or negative.

        Returns:
            The weights w of the rows of J, and the weights a of the residuals, block by block.
        """
        if self.loss == "linear":
            return [1] * len(self.blocks), [1] * len(self.blocks)

        loss_derivative = jax.grad(lambda z: jnp.sum(LOSSES[self.loss](z)))
        jacobian_weights = []
        residual_weights = []
        for block, z in zip(self.blocks, self._scaled_squares(), strict=True):
            # With z as the tangent, this gives ρ' and z ρ''.
            slope, correction = jax.jvp(loss_derivative, (z,), (z,))

            # In the complex plane the correction applies only along r. One weight for both the real
            # and the imaginary part cannot express that, so it is left out.
            curvature = slope if jnp.iscomplexobj(block) else slope + 2 * correction
            min_curvature = min_weight * slope + jnp.finfo(z.dtype).tiny
            weight = jnp.sqrt(jnp.maximum(curvature, min_curvature))

            jacobian_weights.append(weight)
            residual_weights.append(slope / weight)
        return jacobian_weights, residual_weights

    def _scaled_squares(self) -> list[Array]:
        """Returns z = |r / f_scale|², block by block."""
        return [
            _abs_squared(block / jnp.asarray(self.f_scale, block.real.dtype))
            for block in self.blocks
        ]


def as_residuals(objective: LeastSquares, output: Any) -> Residuals:
    """Validates the output of the user's residual function, and converts it to `Residuals`."""
    leaves = jax.tree.leaves(output)
    for leaf in leaves:
        if not (hasattr(leaf, "__array__") or isinstance(leaf, int | float | complex)):
            raise TypeError(
                "LeastSquares' residuals must be arrays of numbers, or a pytree of them, but they "
                f"include a {type(leaf).__name__}. Return only the residuals."
            )

    blocks = [jnp.asarray(leaf) for leaf in leaves if np.size(leaf)]
    if not any(map(_is_inexact, blocks)):
        raise ValueError(
            "LeastSquares needs at least one floating-point residual, but the function returned "
            "none. Check that the data are not empty, and that the residuals depend on x."
        )

    blocks = [block if _is_inexact(block) else block.astype(jnp.float32) for block in blocks]
    # Squares of half-precision numbers overflow, and their sum loses nearly every digit.
    blocks = vectors.upcast(blocks)
    return Residuals(blocks=blocks, f_scale=objective.f_scale, loss=objective.loss)


class LocalResiduals(NamedTuple):
    """The ingredients of the Gauss-Newton model ½ |b + J s|² at one point.

    A robust loss gives each residual two weights, a and w: b is a r, and J is the Jacobian of w r.
    Both come from `Residuals.weights`, and both are 1 for the linear loss.

    Attributes:
        value: The cost at the point.
        aux: The auxiliary output at the point.
        residuals: The weighted residuals b, as real blocks.
        weighted_fun: The function x ↦ w r(x), with w held constant. Only its Jacobian is of use.
    """

    value: Array
    aux: Any
    residuals: Vector
    weighted_fun: Callable[[Vector], Vector]


@pytree
class ResidualObjective(ScalarObjective):
    """A least-squares objective, whose matrix products are in full precision by default.

    The inherited `value` and `gradient` give the cost and its gradient, and `residual_fun` gives
    the residuals. All are made from one `LeastSquares`, so `value` is the `cost()` of those
    residuals. The overriding methods add the precision, and *strong zeros*: in a derivative, zero
    times infinity is zero. So `(x / c) ** 0.5` at x = 0 has the derivative 0 in c, and not NaN.

    A residual is a small difference between a model and its data. By default a GPU (TF32) or a TPU
    (bfloat16) rounds the model by 1e-3 or 1e-2 of its size. That would inflate the standard errors,
    and Gauss-Newton steps would not converge. A precision that the user has set is kept.

    Attributes:
        residual_fun: Gives the `Residuals` and `aux`. Call it through `residuals`.
        num_residuals: The number of real residuals. A complex one counts as two.
        has_forward_mode: Whether the residuals support `jax.jvp`, which products J v need.
    """

    residual_fun: Callable[[Any], tuple[Residuals, Any]]
    num_residuals: int = static()
    has_forward_mode: bool = static()

    def residuals(self, x: Any) -> tuple[Residuals, Any]:
        """Returns the residuals and the auxiliary output at the user's pytree `x`."""
        return with_highest_precision(with_strong_zeros(self.residual_fun))(x)

    def value_and_grad(self, x: Any) -> tuple[tuple[Array, Any], Any]:
        if self.gradient is not None:
            return with_highest_precision(self.gradient)(x)
        assert self.value is not None
        value_and_grad = jax.value_and_grad(with_strong_zeros(self.value), has_aux=True)
        return with_highest_precision(value_and_grad)(x)

    def linearize(self, layout: Layout, x: Vector, min_weight: float) -> LocalResiduals:
        """Returns the ingredients of the Gauss-Newton model at x. It takes no derivative of r.

        `min_weight` is the floor in `Residuals.weights`.
        """
        unweighted, aux = self.residuals(layout.to_tree(x))
        jacobian_weights, residual_weights = unweighted.weights(min_weight)

        def weighted_fun(new_x: Vector) -> Vector:
            new_residuals, _ = self.residuals(layout.to_tree(new_x))
            return _weight_and_split(new_residuals.blocks, jacobian_weights)

        return LocalResiduals(
            value=unweighted.cost(),
            aux=aux,
            residuals=_weight_and_split(unweighted.blocks, residual_weights),
            weighted_fun=weighted_fun,
        )

    def factor_jacobian(
        self, layout: Layout, x: Vector, min_weight: float, dtype: jnp.dtype
    ) -> tuple[LocalResiduals, JacobianFactor]:
        """Returns `linearize` at x, and the QR factorisation of J, with Qᵀb, in `dtype`."""
        local = self.linearize(layout, x, min_weight)
        factor = factor_jacobian(
            local.weighted_fun, x, local.residuals, dtype, forward=self.has_forward_mode
        )
        return local, factor

    def _value_and_aux(self, x: Any) -> tuple[Array, Any]:
        """Returns `(value, aux)` for the base class's methods that need no gradient."""
        return with_highest_precision(super()._value_and_aux)(x)


def _weight_and_split(blocks: list[Array], weights: list[Any]) -> Vector:
    """Multiplies each block by its weights, and splits a complex block into two real ones."""
    real_blocks = []
    for block in map(jnp.multiply, blocks, weights):
        real_blocks += [block.real, block.imag] if jnp.iscomplexobj(block) else [block]
    return real_blocks


def _sum_blocks(blocks: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, blocks))


def _abs_squared(block: Array) -> Array:
    """Returns |block|² without `abs`, which is not differentiable at zero."""
    return block.real**2 + block.imag**2 if jnp.iscomplexobj(block) else block**2


def _is_inexact(block: Array) -> bool:
    return jnp.issubdtype(block.dtype, jnp.inexact)
