"""The cost of the plain call, which has no `tol` and so ends with the optimality check."""

import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.harness import cli, first_calls, timing
from benchmarks.harness.report import ratio, table, write_timed
from benchmarks.solvers.compiled import optax_lbfgs_to_value
from benchmarks.solvers.interface import memory_of
from benchmarks.suites import Problem
from benchmarks.suites.jobs import JOBS

PLAIN_JOBS = ("denoise", "digits", "logistic", "network")
FINAL_ULPS = 8
MEMORY_SIZE = 10**6

_MEMORY_OPTIONS: dict[str, dict[str, Any]] = {
    "the plain call": {},
    "with a `tol`": {"tol": 1e-3},
    "with `verify=False`": {"verify": False},
}


class Cost(NamedTuple):
    """What the default method spent on one job.

    Attributes:
        status: The name of the status with which it ended.
        evaluations: All its evaluations and Hessian-vector products.
        needed: Those after which its value was final to `FINAL_ULPS` units in the last place.
        speed_up: The warm time of `optax.lbfgs` to reach that value, over its own.
    """

    status: str
    evaluations: int
    needed: int
    speed_up: float


def just_above(value: Any) -> Any:
    """Returns the value plus `FINAL_ULPS` units in its last place."""
    return value + FINAL_ULPS * np.spacing(np.abs(value))


def count_needed(history: jaxcg.History, final_value: Any) -> int:
    """Returns the evaluations up to the first iteration whose value is as good as final."""
    history = history.trimmed()
    is_final = np.asarray(history.fun) <= just_above(np.asarray(final_value))
    return int(history.nfev[np.argmax(is_final)])


def measure_cost(job: Problem, repeats: int) -> Cost:
    """Runs the default method under `jit`, beside an `optax.lbfgs` that is told the final value."""
    with job.precision():
        x0, data = jax.device_put((job.x0, job.data))
        solve = partial(jaxcg.minimize, job.fun)
        result = jax.jit(partial(solve, history="full"))(x0, data)

        # The peer may end at another minimum, or lack the last digits. It then gets its own value.
        peer = jax.jit(partial(optax_lbfgs_to_value, job))
        target = just_above(np.asarray(result.fun))
        target = np.maximum(target, just_above(np.asarray(peer(x0, data, target))))
        calls = {
            "ours": partial(jax.jit(lambda x0, data: solve(x0, data).x), x0, data),
            "peer": partial(peer, x0, data, target),
        }
        jax.block_until_ready([call() for call in calls.values()])
        seconds = timing.best_times(calls, repeats)

    return Cost(
        status=jaxcg.Status(int(result.status)).name,
        evaluations=int(result.nfev),
        needed=count_needed(result.history, result.fun),
        speed_up=seconds["peer"] / seconds["ours"],
    )


def report_costs(costs: dict[str, Cost]) -> str:
    excesses = [cost.evaluations / cost.needed for cost in costs.values()]
    speed_ups = [cost.speed_up for cost in costs.values()]
    rows = [
        ["status", *(f"`{cost.status}`" for cost in costs.values()), ""],
        ["evaluations", *(f"{cost.evaluations:,}" for cost in costs.values()), ""],
        ["over those that the final value needed", *_with_mean(excesses)],
        ["warm speed-up over `optax.lbfgs`", *_with_mean(speed_ups)],
    ]
    method = (
        "The default method runs under `jit`, in float32. The needed evaluations are those after "
        f"which its value was final to {FINAL_ULPS} units in the last place. `optax.lbfgs` is told "
        "that value and stops there, or at its own final value if that is higher."
    )
    header = ["the default method", *costs, "geometric mean"]
    return f"**Evaluations and warm speed.**\n\n{table(header, rows)}\n\n{method}"


def count_vectors(**options: Any) -> float:
    """Returns the memory of an `"hhsfr"` solve under `jit`, in units of the size of x."""

    def fun(x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((x - y) ** 2 + 0.1 * x**4)

    x = jax.ShapeDtypeStruct((MEMORY_SIZE,), jnp.float32)
    solve = jax.jit(lambda x, y: jaxcg.minimize(fun, x, y, method="hhsfr", **options).x)
    return memory_of(solve.lower(x, x).compile()) / (MEMORY_SIZE * x.dtype.itemsize)


def report_memory() -> str:
    rows = [
        [label, *(f"{count_vectors(bounds=bounds, **options):.1f}" for bounds in (None, (0, None)))]
        for label, options in _MEMORY_OPTIONS.items()
    ]
    return (
        f'**Vectors held by `"hhsfr"`** under `jit`, on a cheap objective in {MEMORY_SIZE:,} '
        "variables. They are the temporaries and the answer, by XLA's memory analysis.\n\n"
        + table(["call", "without bounds", "with bounds"], rows)
    )


def _with_mean(ratios: Sequence[float]) -> list[str]:
    return [*map(ratio, ratios), ratio(statistics.geometric_mean(ratios))]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=2)
    parts = ("evaluations", "memory", "first-calls")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--jobs", nargs="+", choices=PLAIN_JOBS, default=PLAIN_JOBS)
    options = parser.parse_args(arguments)

    sections = []
    if "evaluations" in options.parts:
        costs = {name: measure_cost(JOBS[name](), options.repeats) for name in options.jobs}
        sections.append(report_costs(costs))
    if "memory" in options.parts:
        sections.append(report_memory())
    if "first-calls" in options.parts:
        sections.append(first_calls.report(first_calls.measure(options.repeats)))
    write_timed("plain_call", options, "\n\n".join(sections))


if __name__ == "__main__":
    main()
