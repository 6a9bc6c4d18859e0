"""What one pass of a solver's main loop asks of a device, read from its compiled program."""

import re

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

_KERNELS = re.compile(r" (fusion|dot|convolution|custom-call|reduce|reduce-window|sort)\(")


def predicates(jaxpr: Jaxpr, platform: str) -> list[int]:
    """For each loop that holds the objective's marker, the predicates that one pass reads.

    The outermost comes first. A loop inside counts as one, since it is tested at least once. The
    marker is `jax.ad_checkpoint.checkpoint_name`, and the last such loop is that of the trials.
    """
    counts = []
    for equation in jaxpr.eqns:
        for inner in _taken(equation, platform):
            if equation.primitive.name == "while" and _is_marked(inner):
                counts.append(1 + _decisions(inner, platform))
            counts += predicates(inner, platform)
    return counts


def kernels(executable: jax.stages.Compiled) -> int:
    """The most kernels in the body of any one loop, apart from the loops and branches within."""
    text = executable.as_text() or ""
    bodies = set(re.findall(r"body=(%[\w.\-]+)", text))
    blocks = (block.strip() for block in text.split("\n\n"))
    return max(len(_KERNELS.findall(b)) for b in blocks if b.partition(" ")[0] in bodies)


def _decisions(jaxpr: Jaxpr, platform: str) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        decides = name == "while" or (
            name == "cond" and "branches_platforms" not in equation.params
        )
        total += 1 if decides else sum(_decisions(j, platform) for j in _taken(equation, platform))
    return total


def _taken(equation: jax.extend.core.JaxprEqn, platform: str) -> list[Jaxpr]:
    """The jaxprs within an equation, without those that are for other platforms."""
    inner = list(jaxprs_in_params(equation.params))
    if (platforms := equation.params.get("branches_platforms")) is None:
        return inner
    return [next(j for j, p in zip(inner, platforms, strict=True) if p is None or platform in p)]


def _is_marked(jaxpr: Jaxpr) -> bool:
    return any(
        e.primitive.name == "name" or any(map(_is_marked, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
    )
