"""Differentiates a user's projection that is computed by `svd` or `eigh`.

The nearest rotation to a matrix U S Vᵀ is U Vᵀ, which is a smooth function of the matrix. But the
derivatives of U and V alone contain 1 / (sᵢ - sⱼ), and a rotation has equal singular values. So on
the manifold itself autodiff gives NaN or rounding error. The same holds for matrices of a fixed
rank and for projectors.

A small random offset δ separates the singular values. So the projection π is differentiated through
its cubic interpolant at four points around x,

    π̃(x) = (4 π(x + δ) + 4 π(x - δ) - π(x + 2δ) - π(x - 2δ)) / 6 = π(x) + O(‖δ‖⁴).

The relative rounding error of this derivative is about ε ‖x‖ / ‖δ‖, where ε is the machine epsilon.
So δ is taken as long as it can be while π̃(x) equals π(x) to within rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import vectors
from jaxcg.jax_compat.spectral import differentiates_spectrum

Projection = Callable[[Array], Array]

# A decomposition is accurate to about this many machine epsilons, in the Frobenius norm.
_ROUNDING_EPSILONS = 32
# Halving the offset divides the error of the interpolant by 16.
_OFFSET_REDUCTION = 0.5


def project_differentiably(project: Projection, x: Array) -> Array:
    """Returns `project(x)`, with derivatives that hold at repeated singular values too."""
    if not differentiates_spectrum(project, x):
        return project(x)

    constant_x = lax.stop_gradient(jnp.asarray(x))
    nearest = lax.stop_gradient(project(constant_x))
    offset = lax.stop_gradient(_choose_offset(project, constant_x, nearest))

    # The sum has the value of `nearest`, and the derivatives of `interpolated`.
    interpolated = _interpolate(project, x, offset)
    return nearest + (interpolated - lax.stop_gradient(interpolated))


def _interpolate(project: Projection, x: Array, offset: Array) -> Array:
    """Returns π̃(x) for the offset δ."""
    points = jnp.stack([x + offset, x - offset, x + 2 * offset, x - 2 * offset])
    ahead, behind, far_ahead, far_behind = jax.vmap(project)(points)
    return (4 * (ahead + behind) - (far_ahead + far_behind)) / 6


def _choose_offset(project: Projection, x: Array, nearest: Array) -> Array:
    """Shortens a random offset until the interpolant gives `nearest`, the projection of x."""
    eps = float(jnp.finfo(x.dtype).eps)
    rounding_error = _ROUNDING_EPSILONS * eps * jnp.linalg.norm(nearest)

    real_part, imaginary_part = vectors.pseudo_random_like([x.real, x.real])
    direction = lax.complex(real_part, imaginary_part) if jnp.iscomplexobj(x) else real_part
    direction *= (jnp.linalg.norm(nearest) / jnp.linalg.norm(direction)).astype(x.dtype)

    def is_too_long(relative_length: Array) -> Array:
        interpolated = _interpolate(project, x, relative_length.astype(x.dtype) * direction)
        is_accurate = jnp.linalg.norm(interpolated - nearest) <= rounding_error
        # With a shorter offset than √ε, second derivatives would be nothing but rounding error.
        return ~is_accurate & (relative_length > eps**0.5)

    # At ε^(1/4), the interpolant is accurate if the manifold curves on the scale of x itself.
    longest = jnp.full_like(rounding_error, 2 * eps**0.25)
    relative_length = lax.while_loop(is_too_long, lambda old: _OFFSET_REDUCTION * old, longest)
    return relative_length.astype(x.dtype) * direction
