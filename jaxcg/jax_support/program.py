"""A traced function as a list of instructions, apart from the data that it closes over."""

import copy
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcg.jax_support import control_flow
from jaxcg.jax_support.keys import CUSTOM_RULES, Keys
from jaxcg.jax_support.lifting import Lifting


class _Instruction(NamedTuple):
    """An equation. Any `bodies` stand for its jaxprs, and their data lead its inputs."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Program", ...] = ()


class Program:
    """Equal programs compute the same function of their data and arguments.

    Values live in numbered slots.

    Attributes:
        key: What equality goes by.
        has_foreign_rules: Whether it holds a derivative rule from outside JAX. Equality does not
            look into those, so equal programs may then differ in their derivatives.
    """

    def __init__(self, closed: Any, data: list[Any], lifting: Lifting) -> None:
        """Read a jaxpr, and append what it closes over to `data`."""
        reader = _Reader(closed, lifting)
        self._arity = len(getattr(closed, "jaxpr", closed).invars)
        self._outputs = reader.read(closed, range(self._arity))
        self._instructions, self._fixed = reader.instructions, reader.fixed
        self._data_slots, self._data_types = list(reader.data), reader.types
        self._ref_slots = reader.ref_slots
        self.key: Hashable = (*reader.parts, *self._outputs)
        self._hash = hash(self.key)
        self.has_foreign_rules = reader.keys.met_foreign_rule
        data.extend(reader.data.values())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Program) and self._hash == other._hash and self.key == other.key
        return self is other or alike

    @property
    def equations(self) -> list[JaxprEqn]:
        return [instruction.equation for instruction in self._instructions]

    def told_apart_by(self, more: Hashable) -> "Program":
        """The same program, equal only to one that was told the same."""
        other = copy.copy(self)
        other.key = self.key, more
        other._hash = hash(other.key)
        return other

    def run(self, data: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        """Compute the outputs. Any of the jaxpr's last arguments may lead `data` instead."""
        given = [*arguments, *data]
        slots = [*range(self._arity), *self._data_slots]
        values = dict(zip(slots, given, strict=True)) | self._fixed
        values |= {slot: jax.new_ref(values[slot]) for slot in self._ref_slots}
        for equation, inputs, outputs, bodies in self._instructions:
            operands = [values[slot] for slot in inputs]
            results = (
                _rebuilt(equation, bodies, operands) if bodies else applied(equation, operands)
            )
            values.update(zip(outputs, results, strict=True))
        return [jnp.asarray(values[slot]) for slot in self._outputs]


class _Reader:
    """Turns a jaxpr into instructions, data and the parts of a key."""

    def __init__(self, closed: Any, lifting: Lifting) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        self.lifting, self.keys, self.size = lifting, Keys(), len(jaxpr.invars)
        self.parts: list[Hashable] = [tuple(var.aval for var in jaxpr.invars)]
        self.instructions: list[_Instruction] = []
        self.fixed: dict[int, Any] = {}
        self.data: dict[int, Any] = {}
        self.types: list[Any] = []
        self.ref_slots: list[int] = []

    def read(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        """Add a jaxpr whose arguments are in these slots, and give the slots of its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            is_ref = isinstance(value, jax.Ref) or hasattr(var.aval, "inner_aval")
            slots[var] = self._ref(value, var, jaxpr) if is_ref else self._datum(value, var.aval)

        def slot(atom: Any, operation: str = "") -> int:
            if not isinstance(atom, Literal):
                return slots[atom]
            if self.lifting.takes(atom, operation):
                return self._datum(atom.val, atom.aval)
            return self._fixed(atom.val, atom)

        for equation in jaxpr.eqns:
            inputs = [slot(atom, equation.primitive.name) for atom in equation.invars]
            slots.update(zip(equation.outvars, self._add(equation, inputs), strict=True))
        return list(map(slot, jaxpr.outvars))

    def _add(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        bodies: list[Program] = []
        if not self.lifting.finds_data_in(equation):
            operation = self.keys.of_operation(equation)
        elif (form := control_flow.form_of(equation)) is None:
            return self.read(equation.params["jaxpr"], inputs)
        else:
            data: list[Any] = []
            for jaxpr in control_flow.jaxprs_of(equation, form):
                bodies.append(Program(jaxpr, data, self.lifting.nested))
                self.keys.met_foreign_rule |= bodies[-1].has_foreign_rules
            types = [aval for body in bodies for aval in body._data_types]
            inputs = [*map(self._datum, data, types), *inputs]
            settings = {name: equation.params[name] for name in form.settings}
            operation = self.keys.of_operation(equation, settings), *(body.key for body in bodies)
        outputs = [self._new_slot() for _ in equation.outvars]
        self.instructions.append(
            _Instruction(equation, tuple(inputs), tuple(outputs), tuple(bodies))
        )
        self.parts.append((operation, tuple(inputs)))
        return outputs

    def _new_slot(self) -> int:
        self.size += 1
        return self.size - 1

    def _datum(self, value: Any, aval: Any) -> int:
        self.data[self._new_slot()] = value
        self.types.append(aval)
        self.parts.append(aval)
        return self.size - 1

    def _fixed(self, value: Any, keyed: Any) -> int:
        self.fixed[self._new_slot()] = value
        self.parts.append(self.keys.of(keyed))
        return self.size - 1

    def _ref(self, ref: Any, var: Any, jaxpr: Any) -> int:
        """A `jax.Ref` that is only read is data like any other. One that is written must stay."""
        if any(type(e).__name__ in ("WriteEffect", "AccumEffect") for e in jaxpr.effects):
            return self._fixed(ref, ref)
        self.ref_slots.append(self._datum(ref[...], var.aval))
        return self.size - 1


def applied(equation: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    """The outputs of an equation's operation on other inputs."""
    primitive = equation.primitive
    if primitive.name in CUSTOM_RULES:
        # A rule is Python code that expects JAX's arrays, and a jaxpr's constants are NumPy's.
        inputs = [jnp.asarray(v) if isinstance(v, np.ndarray) else v for v in inputs]
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _rebuilt(equation: JaxprEqn, bodies: Sequence[Program], inputs: list[Any]) -> Sequence[Any]:
    form, functions = control_flow.form_of(equation), []
    assert form is not None
    for body in bodies:
        size = len(body._data_slots)
        functions.append(functools.partial(_called, body, inputs[:size]))
        inputs = inputs[size:]
    with equation.ctx.manager:
        return form.build(functions, inputs, **{n: equation.params[n] for n in form.settings})


def _called(program: Program, data: list[Any], *arguments: Any) -> list[Any]:
    return program.run(data, arguments)
