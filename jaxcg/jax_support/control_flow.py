"""Loops and branches, taken apart so that their bodies can be given data from outside."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import JaxprEqn

Body = Callable[..., list[Any]]
"""A function of a jaxpr's inputs."""


class Form(NamedTuple):
    """A kind of control flow.

    Attributes:
        bodies: The parameters of its equation that hold jaxprs.
        settings: All its other parameters.
        build: Applies it to the inputs, given a function for each jaxpr and the settings.
    """

    bodies: tuple[str, ...]
    settings: tuple[str, ...]
    build: Callable[..., Sequence[Any]]


def form_of(equation: JaxprEqn) -> Form | None:
    """`None` for any other equation, and for one whose parameters a new JAX has changed."""
    params = equation.params
    forms = _FORMS.get(equation.primitive.name, ())
    form = next((form for form in forms if set(params) == {*form.bodies, *form.settings}), None)
    # A checkpoint that differentiation has made cannot be written with `jax.checkpoint`.
    if params.get("differentiated") or not isinstance(params.get("prevent_cse", True), bool):
        return None
    return form


def jaxprs_of(equation: JaxprEqn, form: Form) -> list[Any]:
    values = (equation.params[name] for name in form.bodies)
    return [jaxpr for v in values for jaxpr in (v if isinstance(v, tuple) else (v,))]


def _scan(
    bodies: list[Body], inputs: list[Any], num_consts: int, num_carry: int, **options: Any
) -> list[Any]:
    consts, rest = inputs[:num_consts], inputs[num_consts:]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*consts, *carry, *row)
        return outputs[:num_carry], outputs[num_carry:]

    carry, rows = lax.scan(step, rest[:num_carry], rest[num_carry:], **options)
    return [*carry, *rows]


def _scan_of_groups(
    bodies: list[Body], inputs: list[Any], ft_in: Any, ft_out: Any, **options: Any
) -> list[Any]:
    """jax 0.12 describes a scan's inputs as three groups, and not by two counts."""
    consts, carry, _ = ft_in.unpack()
    return _scan(bodies, inputs, len(consts), len(carry), **options)


def _while(
    bodies: list[Body], inputs: list[Any], cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    (goes_on, step), first = bodies, cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: goes_on(*inputs[:cond_nconsts], *carry)[0],
        lambda carry: step(*inputs[cond_nconsts:first], *carry),
        inputs[first:],
    )


def _cond(bodies: list[Body], inputs: list[Any]) -> list[Any]:
    return lax.switch(inputs[0], bodies, *inputs[1:])


def _checkpoint(
    bodies: list[Body], inputs: list[Any], differentiated: bool, **options: Any
) -> list[Any]:
    return jax.checkpoint(bodies[0], **options)(*inputs)


_SCAN_OPTIONS = "length", "reverse", "unroll"
_FORMS = {
    "scan": (
        Form(("jaxpr",), ("num_consts", "num_carry", *_SCAN_OPTIONS), _scan),
        Form(("jaxpr",), ("ft_in", "ft_out", *_SCAN_OPTIONS), _scan_of_groups),
    ),
    "while": (Form(("cond_jaxpr", "body_jaxpr"), ("cond_nconsts", "body_nconsts"), _while),),
    "cond": (Form(("branches",), (), _cond),),
    "remat2": (Form(("jaxpr",), ("prevent_cse", "differentiated", "policy"), _checkpoint),),
}
