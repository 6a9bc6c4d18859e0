"""Quasi-Newton preconditioners that store the whole inverse Hessian approximation H.

`BFGS` is for a few dozen variables, where a full matrix costs less than the stored pairs of L-BFGS
do. `SelfScaledBroyden` takes its place when a full matrix is asked for on a larger problem.

A *pair* is a step s and the change y of the gradient over it. The base class scales each pair to
s·y = 1, so that product appears in no formula here, and it sets an unusable pair to zero. A
`Vector` is a list of real arrays, called blocks. `safe_divide(a, b, otherwise=0)` gives `otherwise`
if b is zero or not finite.

The base class keeps a subclass's own state in its field `matrix`. So `state.matrix` and the
argument of `reset_matrix` are each a `BFGSState`, whose own field `matrix` is the array H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg.jax_compat import pytree
from jaxcg.jax_compat.control_flow import cond_unless_cheap
from jaxcg.preconditioners.base import CurvaturePair
from jaxcg.preconditioners.quasi_newton import AbstractQuasiNewton, QuasiNewtonState, make_conjugate
from jaxcg.vectors import Vector
from jaxcg.vectors.scalars import clip, safe_divide, safe_sqrt, where
from jaxcg.vectors.stacks import matmul

# Entries of the starting point within this factor of the largest are taken to have the same units.
# It was tuned with `python -m benchmarks.nist`.
_SAME_UNITS_RATIO = 10


class BFGSState(NamedTuple):
    """A full matrix H, for the n variables of all the blocks laid end to end.

    Attributes:
        matrix: H, of shape `(n, n)`.
        last_s: The step of the last pair that H took in, of shape `(n,)`.
        last_y: The change of the gradient in that pair.
    """

    matrix: Array
    last_s: Array
    last_y: Array


@pytree
class BFGS(AbstractQuasiNewton):
    """The BFGS update (Nocedal and Wright, equation 6.17), applied to a multiple γ of H:

        H ← (I - s yᵀ) γ H (I - y sᵀ) + s sᵀ.

    The first pair sets the scale, with γ = 1 / (y·Hy). A later pair uses that γ only if it enlarges
    H (Al-Baali 1998), since BFGS corrects a matrix that is too large much sooner than one that is
    too small.

    Where f looks quadratic, (s, y) first loses its component along the last pair. The two steps are
    then conjugate, as an exact line search would have made them, so H still fits the last pair,
    up to the factor γ.
    """

    def init_matrix(self, x: Vector) -> BFGSState:
        """Returns a diagonal H with the squares of the variables' relative sizes.

        A start such as (500, 1e-4) shows each variable's units. A zero shows nothing, and gets 1.
        """
        dtype = self.space.dtype
        sizes = jnp.abs(_concatenate_blocks(x, dtype))
        relative_sizes = safe_divide(sizes, jnp.max(sizes))

        # The floor limits the condition number of H to 1 / eps.
        units = clip(_SAME_UNITS_RATIO * relative_sizes, jnp.finfo(dtype).eps ** 0.5, 1)
        diagonal = where(sizes > 0, units**2, 1)
        return BFGSState(
            matrix=jnp.eye(len(units), dtype=dtype) * diagonal[None],
            last_s=jnp.zeros_like(units),
            last_y=jnp.zeros_like(units),
        )

    def update_matrix(self, state: QuasiNewtonState, pair: CurvaturePair, x: Vector) -> BFGSState:
        """Makes the pair conjugate to the last where f looks quadratic, and applies the update."""
        dtype = self.space.dtype
        previous = state.matrix

        flat_pair = ([_concatenate_blocks(pair.s, dtype)], [_concatenate_blocks(pair.y, dtype)])
        last_pair = ([previous.last_s], [previous.last_y])
        (s,), (y,) = make_conjugate(flat_pair, last_pair, state.has_curvature_pair, dtype)

        # A pair of zeros gives γ = 1 and a correction of zero, so it leaves H as it is.
        hy = matmul(previous.matrix, y)
        yhy = jnp.sum(hy * y)
        fitting_gamma = safe_divide(1, jnp.maximum(yhy, 0), 1)
        gamma = where(state.has_curvature_pair, jnp.maximum(fitting_gamma, 1), fitting_gamma)

        # Multiplied out, the update is γ H + s wᵀ + w sᵀ.
        w = (1 + gamma * yhy) / 2 * s - gamma * hy

        def add_correction() -> Array:
            correction = s[:, None] * w[None, :] + w[:, None] * s[None, :]
            return gamma * previous.matrix + correction

        # The branch also makes a CPU compute s and w once, and not again for each entry of H.
        return BFGSState(
            matrix=cond_unless_cheap(pair.is_usable, add_correction, otherwise=previous.matrix),
            last_s=where(pair.is_usable, s, previous.last_s),
            last_y=where(pair.is_usable, y, previous.last_y),
        )

    def reset_matrix(self, matrix: BFGSState, should_reset: Array) -> BFGSState:
        """Sets H to the identity if `should_reset`. The units of `init_matrix` are not restored."""
        identity = jnp.eye(len(matrix.matrix), dtype=self.space.dtype)
        return matrix._replace(matrix=where(should_reset, identity, matrix.matrix))

    def apply(self, state: QuasiNewtonState, v: Vector, x: Vector) -> Vector:
        bfgs_state = state.matrix
        product = matmul(bfgs_state.matrix, _concatenate_blocks(v, self.space.dtype))
        parts = lax.split(product, [block.size for block in v])
        return [
            part.reshape(block.shape).astype(block.dtype)
            for part, block in zip(parts, v, strict=True)
        ]

    def initial_step(
        self,
        state: QuasiNewtonState,
        grad_scale: Array,
        fallback_step: Array,
        step_from_previous: Array,
    ) -> Array:
        """Tries the full quasi-Newton step, once a pair has given H its scale.

        The solver divides gradients by `grad_scale`, a power of two near their size. H is learnt
        from those scaled gradients, so it absorbs the divisor, and the full step is α = 1.
        """
        return where(state.has_curvature_pair, 1, fallback_step)


@pytree
class SelfScaledBroyden(BFGS):
    """The self-scaled Broyden update of Al-Baali (1998), as in Urbán, Stefanou and Pons (2025).

    With h = y·Hy and v = s - Hy / h, the update is

        H ← (H - Hy (Hy)ᵀ / h + φ h v vᵀ) / τ + s sᵀ.

    Each step chooses the member φ of Broyden's family and the scale τ, from how far H is from
    fitting that step. With φ = τ = 1, this is BFGS. The state's `last_s` and `last_y` are unused.
    """

    def init_matrix(self, x: Vector) -> BFGSState:
        """Returns the identity, whatever the sizes of the variables."""
        return self.reset_matrix(super().init_matrix(x), jnp.asarray(True))

    def update_matrix(self, state: QuasiNewtonState, pair: CurvaturePair, x: Vector) -> BFGSState:
        previous = state.matrix
        s = _concatenate_blocks(pair.s, self.space.dtype)
        y = _concatenate_blocks(pair.y, self.space.dtype)
        hy = matmul(previous.matrix, y)
        h = jnp.sum(hy * y)

        # `pair.sbs` is s·H⁻¹s, the curvature that H predicted along the step.
        is_usable = pair.is_usable & (h > 0) & (pair.sbs > 0) & jnp.isfinite(h * pair.sbs)
        h = where(is_usable, h, 1)
        b = where(is_usable, pair.sbs, 1)
        phi, tau = _choose_broyden_parameters(h, b, len(s))

        # Multiplied out, the update takes two outer products: H / τ + s pᵀ + Hy qᵀ.
        p = (1 + phi * h / tau) * s - phi / tau * hy
        q = ((phi - 1) / h * hy - phi * s) / tau

        def outer_if_usable(column: Array, row: Array) -> Array:
            return where(is_usable, column, 0)[:, None] * where(is_usable, row, 0)[None]

        rescaled = previous.matrix * where(is_usable, 1 / tau, 1)
        return previous._replace(matrix=rescaled + outer_if_usable(s, p) + outer_if_usable(hy, q))


def _choose_broyden_parameters(h: Array, b: Array, size: int) -> tuple[Array, Array]:
    """Returns φ and τ for `SelfScaledBroyden`, by the formulas of Urbán, Stefanou and Pons (2025).

    Args:
        h: y·Hy, which is 1 if H already satisfies the secant equation H y = s.
        b: s·H⁻¹s, which is then 1 too.
        size: The number of variables n, which must be at least 2.
    """
    # By the Cauchy-Schwarz inequality, a = b h - 1 ≥ 0. It is zero only if H y is parallel to s,
    # and then every member of the family is the same. So a floor changes nothing, and allows
    # division.
    a = jnp.maximum(b * h - 1, jnp.finfo(h.dtype).eps ** 0.5)

    # This is min(1, h (1 - √(a / (1 + a)))), in a form that has no cancellation when a is large.
    rho = jnp.minimum(1, h / ((1 + a) * (1 + safe_sqrt(a / (1 + a)))))

    # θ is the parameter of Broyden's family, 0 for BFGS and 1 for DFP. The choice (1 - b) / b, held
    # within limits, keeps σ = 1 + a θ ≥ ρ > 0, and so keeps H positive definite.
    min_theta = (rho - 1) / a
    max_theta = 1 / rho
    theta = jnp.maximum(min_theta, jnp.minimum(max_theta, (1 - b) / b))
    sigma = jnp.maximum(1 + a * theta, rho)  # The maximum only guards against rounding.

    # Self-scaled BFGS has τ = min(1, 1 / b), which only ever enlarges H. Beside BFGS, θ multiplies
    # the determinant of the updated H⁻¹ by σ, and τ multiplies it by τⁿ⁻¹. So a further factor of
    # σ^(1 / (1 - n)) in τ cancels the effect of θ. The caps σ and 1 / θ are the paper's.
    bfgs_tau = jnp.minimum(1, 1 / b)
    correction = sigma ** (1 / (1 - size))
    tau = where(
        theta <= 0,
        jnp.minimum(bfgs_tau * correction, sigma),
        bfgs_tau * jnp.minimum(correction, safe_divide(1, theta)),
    )
    return (1 - theta) / sigma, tau


def _concatenate_blocks(v: Vector, dtype: jnp.dtype) -> Array:
    """Lays the blocks of a vector end to end, in one flat array."""
    return jnp.concatenate([block.ravel().astype(dtype) for block in v])
