"""The table from a method's settings to its preconditioner."""

from collections.abc import Callable

from jaxcg.numerics.space import Space
from jaxcg.numerics.vectors import Vector
from jaxcg.preconditioners.bfgs import BFGS
from jaxcg.preconditioners.diagonal import Diagonal
from jaxcg.preconditioners.identity import Identity
from jaxcg.preconditioners.lbfgs import LBFGS, Scaled
from jaxcg.preconditioners.user import User

Given = Callable[[Vector, Vector], Vector] | None


def chosen(
    space: Space, memory: int | str, diagonal: bool | None, given: Given, straight: bool
) -> Identity:
    """`straight` says whether paths are lines, along which values show the curvature."""
    fixed = Identity(space) if given is None else User(space, given)
    diagonal = given is None and bool(memory if diagonal is None else diagonal)
    match memory:
        case str() if given is not None:
            raise ValueError('memory="full" takes no preconditioner. Give memory a number.')
        case str():
            return BFGS(space, straight)
        case 0:
            return Diagonal(space, False) if diagonal else fixed
        case _:
            initial = Diagonal(space, False) if diagonal else Scaled(space, False, fixed)
            return LBFGS(space, straight, initial, memory)
