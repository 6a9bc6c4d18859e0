"""How long a new user waits: first calls with no `tol`, each timed in a process of its own."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax

import jaxcg
from benchmarks.harness import timing
from benchmarks.harness.report import duration, ratio, table
from benchmarks.solvers.compiled import optax_lbfgs
from benchmarks.suites import Data, Problem, small_models

Call = Callable[[Problem, Any, Data], Any]

SIZES = 3, 100, 100_000
BASELINE = "optax.lbfgs"


def _minimize(problem: Problem, x0: Any, data: Data, method: str = "auto") -> Any:
    result = jaxcg.minimize(problem.fun, x0, data, method=method)
    return result.x, result.success


def _with_errors(problem: Problem, x0: Any, data: Data) -> Any:
    result = jaxcg.minimize(problem.fun, x0, data)
    return jaxcg.standard_errors(problem.fun, result.x, data), result.success


def _optax(problem: Problem, x0: Any, data: Data) -> Any:
    # It has no verdict of its own, so nothing is asked of its answer.
    return optax_lbfgs(problem, x0, data, guarded=False).x, True


def _jitted(call: Call, problem: Problem, x0: Any, data: Data) -> Any:
    return jax.jit(partial(call, problem))(x0, data)


_TRACEABLE: dict[str, Call] = {
    BASELINE: _optax,
    "jaxcg auto, jit": _minimize,
    "jaxcg hhsfr, jit": partial(_minimize, method="hhsfr"),
}
CALLS: dict[str, Call] = {label: partial(_jitted, call) for label, call in _TRACEABLE.items()} | {
    "jaxcg auto, eager": _minimize,
    "jaxcg hhsfr, eager": partial(_minimize, method="hhsfr"),
    "jaxcg auto, eager, with `standard_errors`": _with_errors,
}


def seconds(call: Call, problems: Sequence[Problem]) -> float:
    """The time to solve them in turn, from cold caches."""
    found, spent = timing.timed_cold(lambda: [call(p, p.x0, p.data) for p in problems])
    if failed := [p.name for p, (_, success) in zip(problems, found, strict=True) if not success]:
        raise RuntimeError(f"The solve of {', '.join(failed)} did not succeed.")
    return spent


def _measured(label: str, size: int | None) -> float:
    problems = small_models.six_models() if size is None else [small_models.bowl(size)]
    return seconds(CALLS[label], problems)


def measure(repeats: int) -> dict[tuple[str, int | None], float]:
    """The best time by label and size. `None` stands for the six models."""
    cells = [
        (label, size)
        for size in (*SIZES, None)
        for label, call in CALLS.items()
        if size is None or call is not _with_errors
    ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        turns = [[pool.submit(_measured, *cell).result() for cell in cells] for _ in range(repeats)]
    return dict(zip(cells, map(min, zip(*turns, strict=True)), strict=True))


def lines(label: str, size: int) -> int:
    problem = small_models.bowl(size)
    lowered = jax.jit(partial(_TRACEABLE[label], problem)).lower(problem.x0, problem.data)
    return lowered.as_text().count("\n")


def report(times: dict[tuple[str, int | None], float]) -> str:
    def cell(label: str, size: int | None) -> str:
        if (own := times.get((label, size))) is None:
            return ""
        return duration(own) if label == BASELINE else ratio(own / times[BASELINE, size])

    header = ["solver", *(f"{size:,} variables" for size in SIZES)]
    waits = [[label, *(cell(label, size) for size in (*SIZES, None))] for label in CALLS]
    sizes = [[label, *(f"{lines(label, size):,}" for size in SIZES)] for label in _TRACEABLE]
    paragraphs = (
        "**A first call with no `tol`**, in a new process: its time over that of `optax.lbfgs`, "
        "whose own row gives its time. Above 1 is a loss.",
        table([*header, "six small models in turn"], waits),
        "**Lines of StableHLO** in those calls.",
        table(header, sizes),
    )
    return "\n\n".join(paragraphs)
