"""Everything that stays fixed during a solve, apart from the objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcg.core.box import Box
from jaxcg.core.layout import Layout
from jaxcg.core.method import Method, wolfe_constants
from jaxcg.directions.products import Products
from jaxcg.directions.rules import RULES, Rule
from jaxcg.numerics.vectors import Vector
from jaxcg.tracing.traced import trace

UNLIMITED = 2**30


def static() -> Any:
    """A dataclass field that is part of a pytree's structure."""
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """A method made ready for one problem. Changing its leaves needs no new compilation.

    Attributes:
        method: The method's structure. Its rule, constants and tolerance are the leaves below.
        dtype: The dtype of every scalar.
        value_dtype: The dtype in which the objective returns its value.
        to_floor: Whether to solve to the limit of rounding, not to `tol`. `None` leaves the code
            for that out.
        preconditioner: The user's, as a function of two vectors: the gradient and x.
    """

    method: Method = static()
    layout: Layout = static()
    dtype: jnp.dtype = static()
    value_dtype: jnp.dtype = static()
    rule: Rule
    c1: ArrayLike
    c2: ArrayLike
    tol: ArrayLike = 0.0
    to_floor: ArrayLike | None = True
    maxiter: ArrayLike = UNLIMITED
    maxfev: ArrayLike = UNLIMITED
    box: Box | None = None
    preconditioner: Callable[[Vector, Vector], Vector] | None = None

    @classmethod
    def of(cls, method: Method, layout: Layout, value_dtype: jnp.dtype, **options: Any) -> "Solver":
        dtype = layout.scalar_dtype(value_dtype)
        if isinstance(method.rule, str):
            rule: Rule = Partial(RULES[method.rule])
        else:
            scalar = jax.ShapeDtypeStruct((), dtype)
            rule, beta = trace(method.rule, Products(*[scalar] * len(Products._fields)))  # type: ignore[arg-type]
            if getattr(beta, "shape", None) != ():
                raise ValueError(f"A rule must return beta as one scalar, but returned {beta}.")
        if method.memory == "full" and options.get("preconditioner") is not None:
            raise ValueError('memory="full" takes no preconditioner. Give memory a number.')
        diagonal = bool(method.memory if method.diagonal is None else method.diagonal)
        diagonal &= options.get("preconditioner") is None
        structure = dataclasses.replace(
            method, rule="hhsfr", c1=Method.c1, c2=None, tol=None, diagonal=diagonal
        )
        c1, c2 = wolfe_constants(method)
        options |= {"layout": layout, "dtype": dtype, "value_dtype": value_dtype}
        return cls(method=structure, rule=rule, c1=c1, c2=c2, **options)

    @property
    def learns(self) -> bool:
        """Whether the preconditioner is learned from the steps."""
        return bool(self.method.memory or self.method.diagonal)

    @property
    def probes(self) -> bool:
        """Whether a search is worth an extra value before its first trial."""
        return self.method.first_step == "auto" and not self.method.memory

    @property
    def tracks_moves(self) -> bool:
        """Whether to build on how x really moved, which bounds and rounding make differ from d."""
        return self.learns or self.box is not None or self.layout.is_narrow

    @property
    def value_eps(self) -> float:
        """The relative precision of the objective's value."""
        single = float(jnp.finfo(jnp.float32).eps)
        return max(float(jnp.finfo(self.value_dtype).eps), min(self.layout.eps, single))

    @property
    def eps(self) -> float:
        """The coarsest precision in the problem."""
        return max(self.value_eps, self.layout.eps)

    @property
    def huge(self) -> float:
        """The largest number that every block's gradient can hold."""
        narrowest = min(jnp.finfo(dtype).bits for dtype in self.layout.dtypes)
        return float(jnp.finfo(jnp.float64 if narrowest > 32 else jnp.float32).max)

    def scalar(self, value: ArrayLike | tuple[float, ...]) -> Array:
        return jnp.asarray(value, self.dtype)
