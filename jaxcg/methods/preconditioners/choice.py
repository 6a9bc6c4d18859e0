"""The table from a method's settings to its preconditioner."""

from collections.abc import Callable

from jaxcg.methods.preconditioners.bfgs import BFGS
from jaxcg.methods.preconditioners.broyden import Broyden
from jaxcg.methods.preconditioners.diagonal import Diagonal
from jaxcg.methods.preconditioners.hessian import Hessian, Plan
from jaxcg.methods.preconditioners.identity import Identity
from jaxcg.methods.preconditioners.lbfgs import LBFGS, Scaled
from jaxcg.methods.preconditioners.user import User
from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector

Given = Callable[[Vector, Vector], Vector] | Plan | Identity | None
"""The user's function, a plan for factors of the Hessian, a preconditioner itself, or none."""

# Not tuned: it is the size up to which "auto" stores a full matrix, and was tuned with BFGS.
_MOST_FOR_BFGS = 64


def chosen(
    space: Space,
    memory: int | str,
    diagonal: bool | None,
    given: Given,
    straight: bool,
    most_pairs: int | None = None,
) -> Identity:
    """`straight` says whether paths are lines, along which values show the curvature."""
    if isinstance(given, Identity):
        return given
    fixed = Identity(space)
    if given is not None:
        fixed = Hessian(space, given) if isinstance(given, Plan) else User(space, given)
    diagonal = given is None and bool(memory if diagonal is None else diagonal)
    match memory:
        case str() if given is not None:
            raise ValueError('memory="full" takes no preconditioner. Give memory a number.')
        case str() if space.layout.size > _MOST_FOR_BFGS:
            return Broyden(space, False)
        case str():
            return BFGS(space, straight)
        case 0:
            return Diagonal(space, False) if diagonal else fixed
        case _:
            initial = Diagonal(space, False) if diagonal else Scaled(space, False, fixed)
            return LBFGS(space, straight, initial, min(memory, most_pairs or memory), memory)
