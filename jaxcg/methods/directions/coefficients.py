"""What a rule returns if beta alone cannot say what it means."""

from typing import NamedTuple

from jax.typing import ArrayLike


class Coefficients(NamedTuple):
    """The next direction `-theta * g + beta * d + gamma * y`, which a rule may return for beta.

    The letters are those of `Products`. A preconditioner is applied to both `g` and `y`. A
    direction that is not downhill gives way to `-g`, as for any rule.

    Examples:
        >>> import jaxcg
        >>> def three_terms(p: jaxcg.Products):
        ...     return jaxcg.Coefficients(beta=p.gy / p.dy, gamma=-p.gd / p.dy)
        >>> method = jaxcg.Method(three_terms)
        >>> round(float(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x), 3)
        3.0

    Attributes:
        beta: The weight of the last direction.
        theta: That of the gradient, as in a spectral method.
        gamma: That of the gradient's change, as in a method of three terms.
    """

    beta: ArrayLike
    theta: ArrayLike = 1
    gamma: ArrayLike = 0
