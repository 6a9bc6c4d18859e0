"""What `"auto"` stands for, given a problem's size and cost."""

from jaxcg.methods.gauss_newton.damping import GaussNewton
from jaxcg.methods.gauss_newton.factored import MOST_COLUMNS, Factored
from jaxcg.methods.gauss_newton.iterative import Iterative
from jaxcg.methods.preconditioners.identity import BUDGET
from jaxcg.numerics.layout import FEW, Layout
from jaxcg.numerics.space import Space
from jaxcg.solve.core.method import Method
from jaxcg.stopping.newton import ALWAYS_DENSE

# Tuned on CUTEst and the race. They set the shapes of saved states, so they cannot change.
_LARGE = 2**15
_MOST_PAIRS, _USUAL_PAIRS, _FEWEST_PAIRS = 30, 8, 3
# Below this many operations for each variable, passes over the pairs cost more than they save.
_COSTLY = 40
# Tuned on the race and CUTEst: more than these cost a cheap objective more than they save.
_PAIRS_IF_CHEAP = 10


def memory_for(layout: Layout, may_be_full: bool, operations: float | None = None) -> int | str:
    """What to store. `operations` counts those of one value, if that is known."""
    if may_be_full and layout.size <= FEW:
        return "full"
    if layout.size <= _LARGE:
        return min(max(2 * _LARGE // layout.size, _USUAL_PAIRS), _MOST_PAIRS, 2 * layout.size + 2)
    if _is_cheap(layout, operations):
        return 0
    affordable = min(BUDGET // (2 * layout.nbytes), _USUAL_PAIRS)
    return affordable if affordable >= _FEWEST_PAIRS else 0


def most_pairs(layout: Layout, operations: float | None) -> int | None:
    """How many of the stored pairs are worth using, if not all."""
    return _PAIRS_IF_CHEAP if _is_cheap(layout, operations) else None


def gauss_newton(space: Space, rows: int, may_gather: bool) -> GaussNewton:
    size = space.layout.real_size
    fits = size <= MOST_COLUMNS and rows * size * space.dtype.itemsize <= BUDGET and may_gather
    return Factored(space) if size <= ALWAYS_DENSE or fits else Iterative(space)


def _is_cheap(layout: Layout, operations: float | None) -> bool:
    return operations is not None and operations < _COSTLY * layout.size


def with_memory(memory: int | str) -> Method:
    return Method(memory=memory, restart=1) if memory else Method()
