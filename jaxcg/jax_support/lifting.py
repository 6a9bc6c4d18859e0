"""Which constants of a trace count as data, so that new values of them need no compilation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcg.jax_support import control_flow
from jaxcg.jax_support.keys import is_from_jax


class Lifting(NamedTuple):
    """Arrays always count. The fields say which single numbers do.

    Attributes:
        floats: Those outside any loop or branch, but for zeros and exponents. XLA simplifies
            around these two, and they seldom stand for a setting.
        throughout: Zeros too, and floats inside loops and branches.
        integers: Integers and flags, wherever they are.
        exponents: The exponents that have these values.
    """

    floats: bool = False
    throughout: bool = False
    integers: bool = False
    exponents: tuple[float, ...] = ()

    @classmethod
    def expecting(cls, args: Any) -> "Lifting":
        """For a function that was handed `args`, whose numbers may change from call to call."""
        numbers = list(filter(is_host_number, jax.tree.leaves(args)))
        integers = any(np.asarray(number).dtype.kind in "biu" for number in numbers)
        singles = tuple(float(n) for n in numbers if isinstance(n, float | np.floating))
        return cls(True, bool(numbers), integers, singles)

    @property
    def nested(self) -> "Lifting":
        """What holds inside a loop or a branch."""
        return self if self.throughout else Lifting()

    def takes(self, atom: Literal, operation: str = "") -> bool:
        dtype = jnp.result_type(atom.val)
        if not jnp.issubdtype(dtype, jnp.inexact):
            return self.integers and getattr(dtype, "kind", "") in ("b", "i", "u")
        if operation == "pow":
            return any(np.all(np.asarray(v, dtype) == atom.val) for v in self.exponents)
        return self.throughout or (self.floats and bool(np.any(atom.val)))

    def finds_data_in(self, equation: JaxprEqn) -> bool:
        """Whether a jitted function, a loop or a branch holds data that JAX would bake in."""
        if equation.primitive.name == "jit":
            closed = equation.params["jaxpr"]
            # The numbers in JAX's own functions are constants of mathematics.
            opens = self.throughout and not is_from_jax(closed.jaxpr) and _is_bare(equation)
            return (self if opens else Lifting())._finds_data(closed)
        form = control_flow.form_of(equation)
        return form is not None and any(
            map(self.nested._finds_data, control_flow.jaxprs_of(equation, form))
        )

    def _finds_data(self, body: Any) -> bool:
        jaxpr = getattr(body, "jaxpr", body)
        if getattr(body, "consts", ()) or any(map(self.finds_data_in, jaxpr.eqns)):
            return True
        if not self.throughout:
            return False
        uses = [(a, e.primitive.name) for e in jaxpr.eqns for a in e.invars]
        uses += [(atom, "") for atom in jaxpr.outvars]
        return any(isinstance(atom, Literal) and self.takes(atom, name) for atom, name in uses)


def is_host_number(leaf: object) -> bool:
    """Whether this is a Python or NumPy number, or a NumPy array of them."""
    if isinstance(leaf, np.ndarray | np.number):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _is_bare(jit: JaxprEqn) -> bool:
    """Whether it asks for no sharding, which would be lost if its body took its place."""
    shardings = (*jit.params["in_shardings"], *jit.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
