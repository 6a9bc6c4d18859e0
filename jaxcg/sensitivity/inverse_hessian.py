"""The inverse Hessian at a point, with a verdict on whether it can be believed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcg.curvature import dense, products
from jaxcg.curvature.linear_solve import System
from jaxcg.curvature.whitening import Verdict, distance_from_identity, of_held
from jaxcg.jax_support.precision import exact
from jaxcg.jax_support.pytrees import pytree
from jaxcg.numerics import vectors
from jaxcg.numerics.scalars import count, divide, first_match, power_of_two, where
from jaxcg.numerics.stacks import times
from jaxcg.numerics.vectors import Vector
from jaxcg.problem.geometry.euclidean import Euclidean
from jaxcg.problem.objectives.linear_composite import Objective
from jaxcg.sensitivity import hessian

# Derived: an error of 2% in a variance is 1% in a standard error.
_TOLERANCE = 0.02
# Tuned on ordinary fits, whose Hessians change by a few percent over so many standard errors.
_NEARBY = 0.1
# Derived: Newton's step takes away all the curvature of a redundant parameter, 1 - 1/e of that of
# a parameter that runs away, and 5/9 of that of x⁴.
_MOST_CHANGE = 0.5
# Derived: so many eps of a number are 0.6 to 1.2 of its spacing, which rounds to the next number.
_ROUNDING_STEP = 0.6
# Tuned on fits of a b t, whose residuals can absorb a few rounding steps of a and b.
_FELT = 32


@pytree
class Fit:
    """An objective, and a point within its bounds."""

    objective: Objective
    geometry: Euclidean
    x: Vector

    def system(self, x: Vector | None = None) -> System:
        """The Hessian at `x`, or else at the fit, on the variables that the fit has off a bound."""
        space, free = self.geometry.space, [room > 0 for room in self.geometry.room(self.x)]
        gradient = products.gradient_of(self.objective, space.layout)
        matrix = products.differentiable(gradient, self.x if x is None else x, free)
        return System(matrix, vectors.widened(self.x), free, space.eps, space.dtype)


class Inverse(NamedTuple):
    """The inverse Hessian is `matrix` with each row and column multiplied by its entry of `units`.

    They are kept apart because a variance can underflow where its root does not. Unless the
    `Verdict` is `SOUND`, the free variables have NaN.
    """

    matrix: Array
    units: Array
    verdict: Array


@jax.custom_jvp
def inverse(fit: Fit) -> Inverse:
    return exact(_inverse)(fit)


def _inverse(fit: Fit) -> Inverse:
    system, layout = fit.system(), fit.geometry.space.layout
    directions, verdict = system.whitened(_TOLERANCE)
    (value, _), slope = fit.objective.value_and_grad(layout.tree(fit.x))
    gradient = dense.flat(vectors.masked(system.free, layout.gradient_blocks(slope)))
    feasible = jnp.all(dense.flat(fit.geometry.room(fit.x)) >= 0)
    verdict = first_match(
        (~(jnp.isfinite(value) & feasible), Verdict.NON_FINITE),
        (verdict != Verdict.SOUND, verdict),
        otherwise=_judged_nearby(fit, directions, gradient),
    )
    units, free = _units(directions), system.flat_free
    matrix = times((directions / units[None]).T, directions / units[None])
    matrix = where(verdict == Verdict.SOUND, matrix / 2 + matrix.T / 2, jnp.nan)
    return Inverse(where(free[:, None] & free[None, :], matrix, 0), units, count(verdict))


def _units(directions: Array) -> Array:
    return power_of_two(jnp.max(where(jnp.isfinite(directions), jnp.abs(directions), 0), axis=0))


def _judged_nearby(fit: Fit, directions: Array, gradient: Array) -> Array:
    """A `Verdict` from the Hessian at three points that are as good a fit as x.

    Two are a rounding step away. They show the rounding within the objective, as of a Cholesky
    factor, which is the same in every product at one point. The third is along Newton's step. A
    model such as a b t has a singular Hessian only at its exact minimum. Next to it, what is left
    of the gradient lends the flat direction a curvature, which that step takes away.
    """
    x, free = vectors.widened(fit.x), fit.system().flat_free
    spacings = [_ROUNDING_STEP * float(jnp.finfo(block.dtype).eps) for block in fit.x]
    outward = dense.flat([k * block for k, block in zip(spacings, x, strict=True)])
    outward = outward.astype(directions.dtype)
    alternating = where(jnp.arange(len(free)) % 2 == 0, outward, -outward)
    newton = _newton_step(directions, gradient.astype(directions.dtype), outward)
    scaled = directions / _units(directions)[None]

    def changes(step: Array) -> tuple[Array, Array]:
        step = where(free & jnp.isfinite(step), step, 0)
        moved = fit.geometry.point(fit.x, jnp.ones(()), dense.shaped_like(x, step))
        found = fit.system(moved).between(directions) + of_held(directions, free)
        old = jnp.sum(scaled**2, axis=0)
        # A TPU has no LU factors in float64.
        solved = cho_solve(cho_factor(found), scaled)
        new = jnp.sum(scaled * solved, axis=0)
        agrees = jnp.all(jnp.abs(new - old) <= _TOLERANCE * old)
        return agrees, distance_from_identity(jnp.nan_to_num(found)) < _MOST_CHANGE

    agrees, steady = lax.map(changes, jnp.stack([outward, alternating, newton]))
    return first_match(
        (~jnp.all(agrees[:2]), Verdict.SINGULAR),
        (~jnp.all(steady), Verdict.UNSTEADY),
        otherwise=Verdict.SOUND,
    )


def _newton_step(directions: Array, gradient: Array, rounding: Array) -> Array:
    """It is lengthened if rounding would swallow it, and cut short if it is not `_NEARBY`."""
    whitened = times(directions, gradient)
    step = -times(whitened, directions)
    spacings = jnp.max(jnp.abs(divide(step, rounding)))
    longest = divide(_NEARBY, jnp.linalg.norm(whitened))
    return step * jnp.minimum(jnp.maximum(divide(_FELT, spacings), 1), longest)


def _inverse_jvp(primals: tuple[Fit], tangents: tuple[Fit]) -> tuple[Any, Any]:
    """dC = -C dH C."""
    (fit,), rates = primals, hessian.nonzero(tangents[0])
    found = inverse(fit)
    varied, rebuild = hessian.varied(fit, rates)

    def change(varied: dict[int, Array], rates: dict[int, Array], matrix: Array) -> Array:
        return jax.jvp(lambda new: -rebuild(new).system().between(matrix), (varied,), (rates,))[1]

    still = map(jax.custom_derivatives.zero_from_primal, found[1:])
    return found, Inverse(exact(change)(varied, rates, found.matrix * found.units[None]), *still)


inverse.defjvp(_inverse_jvp, symbolic_zeros=True)
