"""The formulas for β in the conjugate gradient direction -g + β d, which jaxcg calls rules.

Each is a function of `Products` under its method's name, with `_` for "-" and `_plus` for "+". They
work entry by entry, so they also take the `products` of a whole `History`, and give NaN for the
entries in which no rule ran.

g is the new gradient, g0 the one before, d the last direction, α the last step length, s = α d and
y = g - g0. A rule sees only scalars, as `Products`, and the solver restarts if its direction is not
downhill: if its *slope*, g·(-g + β d), is not negative. In formulas, FR, PRP, HS, DY, CD and LS
stand for the β of the six classical rules. Two rules return `Coefficients`, for a more general
direction. `RULES` lists every rule, and `docs/methods.md` has the full references.

Examples:
    >>> import jaxcg
    >>> from jaxcg import rules
    >>> method = jaxcg.Method(lambda p: (rules.hs(p) + rules.dy(p)) / 2)
    >>> round(float(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x), 3)
    3.0
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg.vectors.scalars import clip, where

__all__ = [
    "ccomb",
    "ccomb_printed",
    "cd",
    "dk",
    "dy",
    "fr",
    "gn",
    "hdy",
    "hdyz",
    "hhsfr",
    "hlscd",
    "hlscd_m1",
    "hlscd_m2",
    "hlscd_m3",
    "hlscd_m4",
    "hs",
    "hs_plus",
    "hus",
    "hz",
    "ls",
    "lscdmax",
    "prp",
    "prp_plus",
    "spectral",
    "ts",
    "ttprp",
]


class Products(NamedTuple):
    """The scalars from which a rule computes beta, for the next direction `-g + beta * d`.

    `g` is the new gradient, `g0` the one before, `d` the last direction and `y = g - g0`. The eight
    inner products (not `step` or `c2`) carry one common positive factor that keeps them from
    overflowing, so a rule must be a ratio in which that factor cancels. With a preconditioner `P`,
    a product of two gradients has `P` between them, and `dd` is d·P⁻¹d. A rule is called only with
    `g0g0 > 0`, `g0d < 0`, `dy > 0` and `dd > 0`.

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
        step: The last step length α, so that the last step is s = α d.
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


class Coefficients(NamedTuple):
    """The direction `-theta * g + beta * d + gamma * y`, which a rule may return in place of beta.

    The letters are those of `Products`. A preconditioner is applied to both `g` and `y`. A
    direction that is not downhill is replaced by the (preconditioned) `-g`, as for any rule.

    Examples:
        >>> import jaxcg
        >>> def three_terms(p: jaxcg.Products):
        ...     return jaxcg.Coefficients(beta=p.gy / p.dy, gamma=-p.gd / p.dy)
        >>> method = jaxcg.Method(three_terms)
        >>> round(float(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x), 3)
        3.0

    Attributes:
        beta: The weight of the last direction.
        theta: The weight of the negative gradient, as in a spectral method.
        gamma: The weight of the gradient's change, as in a three-term method.
    """

    beta: ArrayLike
    theta: ArrayLike = 1
    gamma: ArrayLike = 0


Rule = Callable[[Products], Array | Coefficients]


# The six classical rules. They are all equal on a quadratic with exact line searches.


def fr(p: Products) -> Array:
    """Fletcher and Reeves (1964): β = g·g / g0·g0."""
    return p.gg / p.g0g0


def prp(p: Products) -> Array:
    """Polak and Ribière (1969), and Polyak (1969): β = g·y / g0·g0."""
    return p.gy / p.g0g0


def hs(p: Products) -> Array:
    """Hestenes and Stiefel (1952): β = g·y / d·y."""
    return p.gy / p.dy


def dy(p: Products) -> Array:
    """Dai and Yuan (1999): β = g·g / d·y."""
    return p.gg / p.dy


def cd(p: Products) -> Array:
    """Fletcher's conjugate descent (1987): β = -g·g / g0·d."""
    return -p.gg / p.g0d


def ls(p: Products) -> Array:
    """Liu and Storey (1991): β = -g·y / g0·d."""
    return -p.gy / p.g0d


def prp_plus(p: Products) -> Array:
    """The positive part of `prp`: β = max(0, PRP)."""
    return jnp.maximum(0, prp(p))


def hs_plus(p: Products) -> Array:
    """The positive part of `hs`: β = max(0, HS)."""
    return jnp.maximum(0, hs(p))


# The hybrids of HS with FR (hhsfr), of PRP with DY (ccomb) and of LS with CD (hlscd), and the
# variants that their papers print. `docs/hybrids.md` says where and why jaxcg departs from those.


def hhsfr(p: Products) -> Array:
    """Djordjević (2018): β = (1 - θ) HS + θ FR, as near as possible to the Newton direction.

    Set -g + β d = -H⁻¹g, multiply by sᵀH, and use the secant equation H s = y. That gives the
    target β = (g·y - g·s) / d·y. The paper solves for the θ that reaches it,

        θ = -(g·s)(g0·g0) / ((g·g)(d·y) - (g·y)(g0·g0)),

    and clamps θ to [0, 1]. That is the same as clipping the target to lie between HS and FR.

    The target depends on the scale of f, because g·y is quadratic in f and g·s is linear.
    """
    newton_beta = hs(p) - p.step * (p.gd / p.dy)
    return _nearest_convex_combination(newton_beta, hs(p), fr(p))


def ccomb(p: Products) -> Array:
    """Andrei (2009): β = (1 - θ) PRP + θ DY, as near as possible to conjugacy.

    The conjugacy condition y·(-g + β d) = 0 gives the target β = HS. The θ that reaches it is

        θ = (g·y)(d·y - g0·g0) / ((g·y)(d·y) - (g·g)(g0·g0)),

    and it is clamped to [0, 1]. That is the same as clipping HS to lie between PRP and DY.
    """
    return _nearest_convex_combination(hs(p), prp(p), dy(p))


def ccomb_printed(p: Products) -> Array:
    """CCOMB as the paper prints it: β = (1 - θ) α PRP + θ DY, as near as possible to conjugacy.

    The paper's PRP term multiplies s = α d and not d, so this method depends on the scale of f.
    As in `ccomb`, its clamped θ amounts to clipping HS, here to lie between α PRP and DY.
    """
    return _nearest_convex_combination(hs(p), p.step * prp(p), dy(p))


def hlscd(p: Products) -> Array:
    """Rahpeymaii and Rostami (2022), with a sign corrected: β = max(0, t b + LS).

    Here t = 2 g·d / g0·d, and b = -y·y / g0·d is CD with y·y as its numerator. The term t b is the
    correction of `hz`, with -g0·d for d·y. So Hager and Zhang's proof applies: after any step, and
    with either sign of LS, the new direction's slope is at most -7/8 g·g.

    The paper compares four rules, M1 = LS, M2 = b, M3 = t b - LS and M4 = max(0, M3), and proposes
    M4. But an exact line search gives t = 0 and LS = PRP, so M4 is then max(0, -PRP), whereas
    conjugacy needs +PRP. Hence the change of sign.
    """
    return jnp.maximum(0, _hlscd_weight(p) * hlscd_m2(p) + ls(p))


def hlscd_m1(p: Products) -> Array:
    """Rahpeymaii and Rostami's M1: β = LS."""
    return ls(p)


def hlscd_m2(p: Products) -> Array:
    """Rahpeymaii and Rostami's M2, their equation (15): β = b = -y·y / g0·d."""
    return -p.yy / p.g0d


def hlscd_m3(p: Products) -> Array:
    """Rahpeymaii and Rostami's M3, their equation (16): β = t b - LS."""
    return _hlscd_weight(p) * hlscd_m2(p) - ls(p)


def hlscd_m4(p: Products) -> Array:
    """Rahpeymaii and Rostami's M4, the rule that they propose: β = max(0, t b - LS)."""
    return jnp.maximum(0, hlscd_m3(p))


def _hlscd_weight(p: Products) -> Array:
    """Rahpeymaii and Rostami's equation (17): t = 2 g·d / g0·d."""
    return 2 * p.gd / p.g0d


def _nearest_convex_combination(target: Array, a: Array, b: Array) -> Array:
    """Returns the (1 - θ) a + θ b with 0 ≤ θ ≤ 1 that is nearest to `target`.

    The combination is linear in θ, and runs from a to b. So clamping θ = (target - a) / (b - a),
    as the papers do, equals clipping the target. Clipping needs no special case for a = b.
    """
    return clip(target, jnp.minimum(a, b), jnp.maximum(a, b))


# Rules that limit one classical rule by another.


def ts(p: Products) -> Array:
    """Touati-Ahmed and Storey (1990): β = PRP if 0 ≤ PRP ≤ FR, and otherwise FR."""
    return where((prp(p) >= 0) & (prp(p) <= fr(p)), prp(p), fr(p))


def hus(p: Products) -> Array:
    """Hu and Storey (1991): β = max(0, min(PRP, FR))."""
    return jnp.maximum(0, jnp.minimum(prp(p), fr(p)))


def gn(p: Products) -> Array:
    """Gilbert and Nocedal (1992): β = max(-FR, min(PRP, FR))."""
    return jnp.maximum(-fr(p), jnp.minimum(prp(p), fr(p)))


def hdy(p: Products) -> Array:
    """Dai and Yuan (2001): β = max(-c DY, min(HS, DY)), where c = (1 - c2) / (1 + c2)."""
    return jnp.maximum(-(1 - p.c2) / (1 + p.c2) * dy(p), jnp.minimum(hs(p), dy(p)))


def hdyz(p: Products) -> Array:
    """Dai and Yuan (2001), with a lower bound of zero: β = max(0, min(HS, DY))."""
    return jnp.maximum(0, jnp.minimum(hs(p), dy(p)))


def lscdmax(p: Products) -> Array:
    """The rule that Andrei (2009) calls LS-CD: β = max(0, min(LS, CD))."""
    return jnp.maximum(0, jnp.minimum(ls(p), cd(p)))


# Rules that add a term to HS, so that the direction is downhill after an inexact line search.


def hz(p: Products) -> Array:
    """Hager and Zhang (2005): β = max(HS - 2 (y·y)(g·d) / (d·y)², 0.4 g0·d / d·d).

    The lower bound is from their CG_DESCENT (2013), since that of 2005 depends on the scale of f.
    """
    return jnp.maximum(hs(p) - 2 * (p.yy / p.dy) * (p.gd / p.dy), 0.4 * p.g0d / p.dd)


def dk(p: Products) -> Array:
    """Dai and Kou (2013): β = max(HS - (y·y)(g·d) / (d·y)², 0.5 g·d / d·d).

    Unlike that of `hz`, the lower bound has the new gradient in it.
    """
    return jnp.maximum(hs(p) - (p.yy / p.dy) * (p.gd / p.dy), 0.5 * p.gd / p.dd)


# Rules whose direction is not of the form -g + β d.


def ttprp(p: Products) -> Coefficients:
    """Zhang, Zhou and Li's three-term PRP (2006): -g + PRP d - (g·d / g0·g0) y.

    The slopes of the last two terms cancel, so the new slope is -g·g after any step.
    """
    return Coefficients(beta=prp(p), gamma=-p.gd / p.g0g0)


def spectral(p: Products) -> Coefficients:
    """Birgin and Martínez (2001): -θ g + β d, with θ = s·s / s·y and β = g·(θ y - s) / d·y.

    θ is the inverse of the mean curvature along the last step.
    """
    theta = p.step * (p.dd / p.dy)
    return Coefficients(beta=theta * hs(p) - p.step * (p.gd / p.dy), theta=theta)


RULES: dict[str, Rule] = {
    "hhsfr": hhsfr,
    "ccomb": ccomb,
    "ccomb-printed": ccomb_printed,
    "hlscd": hlscd,
    "hlscd-m1": hlscd_m1,
    "hlscd-m2": hlscd_m2,
    "hlscd-m3": hlscd_m3,
    "hlscd-m4": hlscd_m4,
    "fr": fr,
    "prp": prp,
    "prp+": prp_plus,
    "hs": hs,
    "hs+": hs_plus,
    "dy": dy,
    "cd": cd,
    "ls": ls,
    "ts": ts,
    "hus": hus,
    "gn": gn,
    "hdy": hdy,
    "hdyz": hdyz,
    "lscdmax": lscdmax,
    "hz": hz,
    "dk": dk,
    "ttprp": ttprp,
    "spectral": spectral,
}
