"""The inner products that a rule sees."""

from typing import NamedTuple

from jax import Array


class Products(NamedTuple):
    """The scalars from which a rule computes beta, for the next direction `-g + beta * d`.

    `g` is the new gradient, `g0` the one before, `d` the last direction and `y = g - g0`. All the
    products carry one common positive factor that keeps them from overflowing, so a rule must be
    a ratio of like powers of them. With a preconditioner `P`, a product of two gradients has `P`
    between them. A rule is called only with `g0g0 > 0`, `g0d < 0`, `dy > 0` and `dd > 0`.

    Examples:
        >>> import jaxcg
        >>> def fletcher_reeves(p: jaxcg.Products):
        ...     return p.gg / p.g0g0
        >>> method = jaxcg.Method(fletcher_reeves)
        >>> round(float(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x), 3)
        3.0

    Attributes:
        gg: g·g
        gy: g·y
        gd: g·d
        g0g0: g0·g0
        g0d: g0·d
        dy: d·y
        yy: y·y
        dd: d·d
        step: The last step length `a`, so that `s = a * d`.
        c2: The curvature constant of the line search.
    """

    gg: Array
    gy: Array
    gd: Array
    g0g0: Array
    g0d: Array
    dy: Array
    yy: Array
    dd: Array
    step: Array
    c2: Array
