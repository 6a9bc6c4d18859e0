"""A traced function as a list of instructions, apart from the data that it closes over."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcg.jax_support.keys import Keys


class _Instruction(NamedTuple):
    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Program:
    """Equal programs compute the same function of their data and arguments.

    Values live in numbered slots.

    Attributes:
        has_foreign_rules: Whether it holds a derivative rule from outside JAX. Equality does not
            look into those, so equal programs may then differ in their derivatives.
    """

    def __init__(self, closed: Any, data: list[Any], lift_numbers: bool) -> None:
        """Read a closed jaxpr, and append what it closes over to `data`.

        Args:
            lift_numbers: Whether floating-point literals count as data too.
        """
        self._instructions: list[_Instruction] = []
        self._literals: dict[int, Any] = {}
        self._data_slots: list[int] = []
        self._size = self._arity = len(closed.jaxpr.invars)
        keys = Keys()
        parts: list[Hashable] = [tuple(var.aval for var in closed.jaxpr.invars)]

        def new_slot() -> int:
            self._size += 1
            return self._size - 1

        def datum(value: Any, aval: Any) -> int:
            data.append(value)
            self._data_slots.append(new_slot())
            parts.append(aval)
            return self._size - 1

        def literal(atom: Literal, liftable: bool) -> int:
            # XLA simplifies around zeros, and they seldom stand for a setting.
            if (
                liftable
                and jnp.issubdtype(jnp.result_type(atom.val), jnp.inexact)
                and np.any(atom.val)
            ):
                return datum(atom.val, atom.aval)
            self._literals[new_slot()] = atom.val
            parts.append(keys.of(atom))
            return self._size - 1

        def read(closed: Any, arguments: Sequence[int]) -> list[int]:
            jaxpr = closed.jaxpr
            slots = dict(zip(jaxpr.invars, arguments, strict=True))
            for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
                slots[var] = datum(value, var.aval)

            def slot(atom: Any, liftable: bool) -> int:
                return literal(atom, liftable) if isinstance(atom, Literal) else slots[atom]

            for equation in jaxpr.eqns:
                name = equation.primitive.name
                inputs = tuple(slot(a, lift_numbers and name != "pow") for a in equation.invars)
                if name == "jit" and _holds_data(equation.params["jaxpr"]):
                    outputs = read(equation.params["jaxpr"], inputs)
                else:
                    outputs = [new_slot() for _ in equation.outvars]
                    self._instructions.append(_Instruction(equation, inputs, tuple(outputs)))
                    parts.append((keys.of_operation(equation), inputs))
                slots.update(zip(equation.outvars, outputs, strict=True))
            return [slot(atom, lift_numbers) for atom in jaxpr.outvars]

        self._outputs = read(closed, range(self._arity))
        self._key = (*parts, *self._outputs)
        self._hash = hash(self._key)
        self.has_foreign_rules = keys.met_foreign_rule

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    @property
    def equations(self) -> list[JaxprEqn]:
        return [instruction.equation for instruction in self._instructions]

    def run(self, data: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        """Compute the outputs. Any of the jaxpr's last arguments may lead `data` instead."""
        given = [*arguments, *data]
        slots = [*range(self._arity), *self._data_slots]
        values = dict(zip(slots, given, strict=True)) | self._literals
        for equation, inputs, outputs in self._instructions:
            results = applied(equation, [values[slot] for slot in inputs])
            values.update(zip(outputs, results, strict=True))
        return [jnp.asarray(values[slot]) for slot in self._outputs]


def applied(equation: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    """The outputs of an equation's operation on other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _holds_data(closed: Any) -> bool:
    """Whether a jitted function closes over arrays, which JAX would bake into the program."""
    inner = (e.params["jaxpr"] for e in closed.jaxpr.eqns if e.primitive.name == "jit")
    return bool(closed.consts) or any(map(_holds_data, inner))
