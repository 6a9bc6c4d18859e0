"""How long a new user waits: first calls with no `tol`, each timed in a process of its own."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import optax

import jaxcg
from benchmarks.harness import timing
from benchmarks.harness.report import duration, ratio, table
from benchmarks.solvers.compiled import optax_lbfgs
from benchmarks.suites import Data, Problem, small_models

Call = Callable[[Problem, Any, Data], Any]

SIZES = 3, 100, 100_000
BASELINE = "optax.lbfgs"


def _minimize(problem: Problem, x0: Any, data: Data, **options: Any) -> Any:
    result = jaxcg.minimize(problem.fun, x0, data, **options)
    return result.x, result.success


def _with_errors(problem: Problem, x0: Any, data: Data) -> Any:
    result = jaxcg.minimize(problem.fun, x0, data)
    return jaxcg.standard_errors(problem.fun, result.x, data), result.success


def _optax(problem: Problem, x0: Any, data: Data) -> Any:
    # It has no verdict of its own, so nothing is asked of its answer.
    return optax_lbfgs(problem, x0, data, guarded=False).x, True


def _first_update(
    build: Callable[[], optax.GradientTransformationExtraArgs],
    problem: Problem,
    x0: Any,
    data: Data,
) -> Any:
    optimiser = build()

    def step(x: Any, state: Any, data: Data) -> Any:
        def fun(x: Any) -> Any:
            return problem.fun(x, *data)

        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    return jax.jit(step)(x0, jax.jit(optimiser.init)(x0), data), True


def _jitted(call: Call, problem: Problem, x0: Any, data: Data) -> Any:
    return jax.jit(partial(call, problem))(x0, data)


_TRACEABLE: dict[str, Call] = {
    BASELINE: _optax,
    "jaxcg auto, jit": _minimize,
    "jaxcg hhsfr, jit": partial(_minimize, method="hhsfr"),
    "jaxcg auto, jit, `verify=False`": partial(_minimize, verify=False),
    "jaxcg hhsfr, jit, `verify=False`": partial(_minimize, method="hhsfr", verify=False),
}
STEP_BASELINE = "optax.lbfgs, one jitted update"
_UPDATES: dict[str, Call] = {
    STEP_BASELINE: partial(_first_update, optax.lbfgs),
    "jaxcg nonlinear_cg, one jitted update": partial(_first_update, jaxcg.nonlinear_cg),
    "the same with `verify=False`": partial(
        _first_update, partial(jaxcg.nonlinear_cg, verify=False)
    ),
}
CALLS: dict[str, Call] = {label: partial(_jitted, call) for label, call in _TRACEABLE.items()} | {
    "jaxcg auto, eager": _minimize,
    "jaxcg hhsfr, eager": partial(_minimize, method="hhsfr"),
    "jaxcg auto, eager, with `standard_errors`": _with_errors,
    **_UPDATES,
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
    cells = [(label, size) for size in SIZES for label in CALLS if CALLS[label] is not _with_errors]
    cells += [(label, None) for label in CALLS if label == BASELINE or "auto, eager" in label]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        turns = [[pool.submit(_measured, *cell).result() for cell in cells] for _ in range(repeats)]
    return dict(zip(cells, map(min, zip(*turns, strict=True)), strict=True))


def report(times: dict[tuple[str, int | None], float]) -> str:
    def cell(label: str, size: int | None) -> str:
        if (own := times.get((label, size))) is None:
            return ""
        baseline = STEP_BASELINE if label in _UPDATES else BASELINE
        return duration(own) if label == baseline else ratio(own / times[baseline, size])

    header = ["solver", *(f"{size:,} variables" for size in SIZES)]
    waits = [[label, *(cell(label, size) for size in (*SIZES, None))] for label in CALLS]
    paragraphs = (
        "**A first call with no `tol`**, in a new process: its time over that of `optax.lbfgs`, "
        "whose own rows give its time. Above 1 is a loss.",
        table([*header, "six small models in turn"], waits),
    )
    return "\n\n".join(paragraphs)
