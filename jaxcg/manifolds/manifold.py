"""The base class of all manifolds, and two helpers for manifolds of matrices."""

import functools

import jax
from jax import Array

from jaxcg.manifolds.projection import project_differentiably


class Manifold:
    """The base class for a manifold of your own. A subclass needs to define only `project`.

    Every method must be written in JAX. Its arguments and its result all have the shape of the
    parameter array that lies on the manifold. The solver calls them with matrix products at full
    precision.

    `project` may use `svd` or `eigh`, although JAX cannot differentiate those at repeated singular
    values or eigenvalues. The default `tangent` and `retract` then interpolate the derivative from
    nearby points. That takes about ten projections and loses a quarter of the digits, so define
    those two methods as well if you know their formulas.

    Tangent vectors are held in *whitened* coordinates, in which the manifold's inner product is the
    plain sum of products. If the manifold has the usual metric of the space around it, those are
    the ordinary coordinates, and the defaults are right. For any other metric, define `whiten`,
    `unwhiten` and `tangent` too. The solver derives the gradient from these: it applies the
    transpose of `unwhiten` to the Euclidean gradient, and then `tangent`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> class Phases(jaxcg.manifolds.Manifold):
        ...     def project(self, x):
        ...         return x / jnp.abs(x)
        >>> result = jaxcg.minimize(lambda z: jnp.abs(z - 3j) ** 2, 1 + 0j, manifold=Phases())
        >>> round(float(result.x.imag), 3)
        1.0
    """

    def project(self, x: Array) -> Array:
        """Returns the point of the manifold that is nearest to `x`, or NaN if there is none.

        If no array of this shape can lie on the manifold, the method may raise a `ValueError`. The
        solver reports its text after the name and the shape of the array.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method project(self, x). Define it in a subclass of "
            "Manifold, to return the point of the manifold that is nearest to x."
        )

    def tangent(self, x: Array, v: Array) -> Array:
        """Returns the orthogonal projection of `v` onto the tangent space at `x`.

        The default is the derivative of `project` at `x`, which for the usual metric is exactly
        that projection.
        """
        project = functools.partial(project_differentiably, self.project)
        _, tangent_part = jax.jvp(project, (x,), (v,))
        return tangent_part

    def retract(self, x: Array, v: Array) -> Array:
        """Returns the point to which the tangent vector `v` leads from `x`, or NaN if too far.

        JAX must be able to differentiate the result twice with respect to `v`. The default takes
        the step in the surrounding space, and projects the result back onto the manifold.
        """
        return project_differentiably(self.project, x + self.unwhiten(x, v))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Brings a tangent vector `v` from the point `x` to the point `y`.

        The result must not be longer than `v`. The default projects `v` onto the tangent space
        at `y`.
        """
        return self.tangent(y, v)

    def whiten(self, x: Array, change: Array) -> Array:
        """Converts a small change of `x` to a tangent vector in whitened coordinates.

        The result must be linear in `change`, and its Euclidean norm must be the length of
        `change` in the manifold's metric. The default is the identity.
        """
        return change

    def unwhiten(self, x: Array, v: Array) -> Array:
        """Undoes `whiten`: converts a whitened tangent vector to a change of `x`."""
        return v


def adjoint(a: Array) -> Array:
    """Returns Aᴴ, the conjugate transpose of each matrix in the last two axes."""
    return a.mT.conj()


def hermitian_part(a: Array) -> Array:
    """Returns (A + Aᴴ) / 2 for each matrix in the last two axes."""
    return (a + adjoint(a)) / 2
