"""Time and memory of an iteration, from 1e5 to 1e8 variables and over 500 leaves, in float32."""

import os
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.harness import cli, report, timing
from benchmarks.harness.report import duration, table
from benchmarks.solvers.interface import Solve, bind, compile_program, memory_of
from benchmarks.solvers.registry import HEAD_TO_HEAD
from benchmarks.suites import Problem

ITERATIONS = 10

_SECONDS_OF_REPEATS = 2.0
_MOST_LEAVES_FOR_PEERS = 100


def quartic_bowl(size: int, leaves: int) -> Problem:
    """An objective so cheap that the solver's cost shows. Every size takes the same steps."""

    def fun(x: list[Array], curvature: Array) -> Array:
        return sum(jnp.sum(curvature * leaf**2 / 2 + leaf**4 / 4) for leaf in x)

    curvature = np.resize(np.geomspace(1, 1e4, 100, dtype=np.float32), size // leaves)
    x0 = [np.ones_like(curvature)] * leaves
    return Problem("quartic", fun, x0, data=(curvature,), tol=0.0, maxiter=ITERATIONS)


def measure(size: int, leaves: int, repeats: int) -> list[list[str]]:
    """A row of the table for each solver."""
    job = quartic_bowl(size, leaves)
    rows = []
    for label, program in HEAD_TO_HEAD.items():
        if leaves > _MOST_LEAVES_FOR_PEERS and not label.startswith("jaxcg"):
            continue
        print(f"{size:,} variables in {leaves} leaves: {label}", flush=True)
        with job.precision():
            build = partial(compile_program, program, job)
            executable, compile_seconds = timing.timed_cold(build)
            needed = memory_of(executable)
            times = ["does not fit", ""]
            if needed + executable.memory_analysis().argument_size_in_bytes <= _memory_budget():
                seconds = _iteration_seconds(bind(executable, job), repeats)
                times = [duration(seconds), f"{1e9 * seconds / size:.1f}"]
        vectors = f"{needed / (size * job.dtype.itemsize):.1f}"
        rows.append([label, f"{size:,}", str(leaves), *times, vectors, duration(compile_seconds)])
    return rows


def _iteration_seconds(solve: Solve, repeats: int) -> float:
    outcome, seconds = timing.timed(solve)
    iterations = int(outcome.nit)
    del outcome  # At the largest size there may be no room for two.
    if seconds < _SECONDS_OF_REPEATS:
        seconds = timing.best_times({"": solve}, repeats, _SECONDS_OF_REPEATS)[""]
    return seconds / iterations


def _memory_budget() -> float:
    """The device's limit, or half of the main memory."""
    statistics = jax.devices()[0].memory_stats() or {}
    return statistics.get(
        "bytes_limit", os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.speed_parser(__doc__, repeats=3)
    parser.add_argument("--sizes", nargs="*", type=float, default=[1e5, 1e6, 1e7, 1e8])
    parser.add_argument("--leaves", nargs="*", type=int, default=[500], help="of each pytree")
    parser.add_argument("--leaf-size", type=int, default=2000)
    options = parser.parse_args(arguments)
    shapes = [(int(size), 1) for size in options.sizes]
    shapes += [(leaves * options.leaf_size, leaves) for leaves in options.leaves]
    rows = [row for shape in shapes for row in measure(*shape, options.repeats)]
    rows.sort(key=lambda row: list(HEAD_TO_HEAD).index(row[0]))
    header = ["solver", "variables", "leaves", "an iteration", "ns a variable", "vectors"]
    method = (
        f"{ITERATIONS} iterations on a separable quartic in float32, an objective so cheap that "
        "nearly all the cost is the solver's. Times include the line search, and are the best of "
        f"{options.repeats} warm runs, or of those that fit in {_SECONDS_OF_REPEATS:g} s. Vectors "
        "are the temporaries and the answer by XLA's memory analysis, in units of the size of x. "
        f"A solve that needs over {_memory_budget() / 2**30:.0f} GiB is compiled but not run. "
        f"optax.lbfgs is left out above {_MOST_LEAVES_FOR_PEERS} leaves, for its compile time."
    )
    text = f"{table([*header, 'compile time'], rows)}\n\n{method}"
    report.write_timed("scaling", options, text)


if __name__ == "__main__":
    main()
