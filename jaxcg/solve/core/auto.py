"""What `"auto"` stands for, given a problem's size and cost."""

from jaxcg.methods.preconditioners.identity import BUDGET
from jaxcg.numerics.layout import FEW, Layout
from jaxcg.solve.core.method import Method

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


def _is_cheap(layout: Layout, operations: float | None) -> bool:
    return operations is not None and operations < _COSTLY * layout.size


def with_memory(memory: int | str) -> Method:
    return Method(memory=memory, restart=1) if memory else Method()
