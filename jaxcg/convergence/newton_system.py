"""The Newton system H s = -g of the optimality check, and the quadratic model that solves it.

The optimality check (`check.py`) asks whether the objective f can still decrease by more than the
noise in its computed values. With gradient g and Hessian H, the Newton step s has a *predicted
decrease* of g·H⁻¹g / 2, which is half the squared Newton decrement. `newton_solvers.py` turns a
`NewtonSystem` into a `QuadraticModel`, which holds the step and that prediction.

Except where a field is called unscaled, both records describe f / `value_scale`. That divisor is a
power of two near the size of f, so the division is exact, and keeps inner products within range.

A `Vector` is a list of real arrays, called blocks. A stack of vectors has one more leading axis in
every block.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import vectors
from jaxcg.objectives.hvp import HessianOperator
from jaxcg.vectors import Vector, stacks
from jaxcg.vectors.layout import Space
from jaxcg.vectors.stacks import Matvec

NOISE_MULTIPLE = 4
"""A predicted decrease of up to this many times the noise is negligible.

An observed decrease counts as real if it exceeds 2 × noise. A true decrease of over 4 × noise
passes that test with room to spare, even if the noise hides part of it.
"""

NEGATIVE_CURVATURE_MULTIPLE = 16
"""A step s along negative curvature is scaled so that -s·Hs is this many times the noise.

The curvature then lowers f by -s·Hs / 2 = 8 × noise, which is large enough to observe.
"""

NULL_DECREASE_MULTIPLE = 100
"""Along a unit direction d of zero curvature, g·d is rounding error if |g·d| r ≤ this × noise.

The Newton step along d is unbounded, so the slope is judged over a distance r, the size of x. The
dense solver takes r = 1 + max|xᵢ|, in variables that are scaled to give H a unit diagonal. The
number was tuned on regressions with redundant one-hot columns.
"""


class NewtonSolverKind(enum.Enum):
    """How the Newton system is solved.

    Attributes:
        DENSE: By an eigendecomposition of the dense Hessian.
        CG_THEN_DENSE: By linear CG, and by the dense method if CG fails.
        CG_DEFERRING_DENSE: By the CG stage of `CG_THEN_DENSE` alone. If that fails, the caller runs
            a second check, so the dense method is compiled only when it is needed.
        CG: By linear CG alone.
    """

    DENSE = enum.auto()
    CG_THEN_DENSE = enum.auto()
    CG_DEFERRING_DENSE = enum.auto()
    CG = enum.auto()

    @property
    def may_form_hessian(self) -> bool:
        """Whether the dense method is part of this solver."""
        return self in (NewtonSolverKind.DENSE, NewtonSolverKind.CG_THEN_DENSE)


class NewtonSystem(NamedTuple):
    """The system H s = -g at a point x, with the scales that say how accurately to solve it.

    Attributes:
        hessian: The Hessian-vector products of the unscaled f. `hessian.point` holds x and g.
        preconditioner: An approximation of H⁻¹ for linear CG, up to a positive factor.
        inactive: A mask of the variables that may move, because their *bounds* are inactive. The
            others are fixed. Without bounds it is `None`.
        variable_sizes: A positive typical magnitude for each variable.
        value_scale: The power of two by which f is divided.
        noise: The error in a difference of two values, divided by `value_scale`.
        difference_curvature: The unscaled h·Hh to aim for when a product with H must be a finite
            difference, g(x + h) - g(x). It makes h long enough for rounding not to spoil that.
        max_cg_iters: The number of products after which `NewtonSolverKind.CG` gives up.
        solver_kind: How to solve the system.
        may_stop_early: Whether linear CG may leave the system unsolved, once it has a good step and
            x cannot be a minimum. `None` leaves that test out of the program.
    """

    hessian: HessianOperator
    preconditioner: Matvec
    inactive: Vector | None
    variable_sizes: Vector
    value_scale: Array
    noise: Array
    difference_curvature: Array
    max_cg_iters: Array
    solver_kind: NewtonSolverKind
    may_stop_early: Array | None = None

    @property
    def gradient(self) -> Vector:
        """The scaled gradient, with zeros for the fixed variables."""
        scaled = vectors.scale(1 / self.value_scale, self.hessian.point.gradient)
        return vectors.mask(self.inactive, scaled)

    @property
    def eps(self) -> float:
        """The precision of a Hessian-vector product, which is computed in at least float32."""
        return min(self.space.eps, float(jnp.finfo(jnp.float32).eps))

    @property
    def space(self) -> Space:
        """The size and the precision of the problem."""
        return self.hessian.geometry.space


class Conditioning(NamedTuple):
    """What the dense solver found of the least curvatures, with H scaled to a unit diagonal.

    A *null* direction has a curvature that cannot be told from zero. `collinearity.py` decides from
    this record whether such directions are harmless.

    Attributes:
        is_ill_conditioned: Whether any curvature is below eps.
        has_null_direction: Whether any is null.
        is_graded: Whether one that is tiny, but not null, involves only variables that the
            null directions involve too.
        null_ray: A combination of all the null directions, each with the length `radius`.
        radius: The size of x in the scaled variables, which is at least 1.
    """

    is_ill_conditioned: Array
    has_null_direction: Array
    is_graded: Array
    null_ray: Vector
    radius: Array

    @classmethod
    def unknown(cls, system: NewtonSystem) -> "Conditioning":
        """Returns the record that raises no doubt, for a system that linear CG has solved."""
        false = jnp.asarray(False)
        return cls(
            is_ill_conditioned=false,
            has_null_direction=false,
            is_graded=false,
            null_ray=vectors.full_like(system.variable_sizes, 0),
            radius=system.space.scalar(1),
        )


class QuadraticModel(NamedTuple):
    """A convex quadratic model of the scaled f, along conjugate directions dᵢ.

        m(x + Σ cᵢ dᵢ) = f(x) + Σ (cᵢ slopesᵢ + cᵢ² curvaturesᵢ / 2)

    The minimiser of m is the Newton step. The dense solver gives n directions, and linear CG gives
    a single one, which is the step itself.

    Attributes:
        directions: The stack of the dᵢ.
        slopes: g·dᵢ for each direction.
        curvatures: |dᵢ·H dᵢ| for each direction, so that the step goes downhill. Both solvers
            raise a zero to a positive number.
        min_curvature_ray: A direction of negative or zero curvature, along which the model cannot
            be trusted. If the solver met none, this is the zero vector.
        predicted_decrease: The decrease by which the check judges x. It is `step_decrease`, unless
            CG has a smaller bound on the decrease near x, as it may if H is singular.
        is_solved: Whether the solver converged, so that no other direction could add to that.
        num_evals: The cost of the model in gradients. A Hessian-vector product counts as one.
        conditioning: The least curvatures, or `None` if the kind of solver has no dense stage.
    """

    directions: Vector
    slopes: Array
    curvatures: Array
    min_curvature_ray: Vector
    predicted_decrease: Array
    is_solved: Array
    num_evals: Array
    conditioning: Conditioning | None = None

    @classmethod
    def from_step(
        cls,
        step: Vector,
        step_decrease: Array,
        *,
        min_curvature_ray: Vector,
        predicted_decrease: Array,
        is_solved: Array,
        num_evals: Array,
        conditioning: Conditioning | None = None,
    ) -> "QuadraticModel":
        """Returns the model whose only direction is a Newton step with a known decrease."""
        # A Newton step s has s·Hs = -g·s = twice its decrease. The floor prevents 0 / 0.
        curvatures = jnp.maximum(2 * step_decrease, jnp.finfo(step_decrease.dtype).tiny)[None]
        return cls(
            directions=[block[None] for block in step],
            slopes=-curvatures,
            curvatures=curvatures,
            min_curvature_ray=min_curvature_ray,
            predicted_decrease=predicted_decrease,
            is_solved=is_solved,
            num_evals=num_evals,
            conditioning=conditioning,
        )

    @property
    def step_decrease(self) -> Array:
        """The decrease of m over the Newton step, which may exceed `predicted_decrease`."""
        return jnp.sum(self.slopes * (self.slopes / self.curvatures)) / 2

    def newton_step(self) -> Vector:
        """Returns the step to the minimiser of m."""
        return stacks.combine_rows(-self.slopes / self.curvatures, self.directions)

    def damped_coefficients(self, damping: Array) -> Array:
        """Returns the cᵢ of the step that has `damping` added to each curvature.

        The check tries such shorter steps if the Newton step fails to lower f. `damping` has the
        units of `curvatures`, which depend on the lengths of the dᵢ.
        """
        return -self.slopes / (self.curvatures + damping)
