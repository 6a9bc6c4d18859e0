"""The unconstrained CUTEst problems in float32: are the answers right, and the claims true?

Each solver stops by its own rule, within 10,000 iterations (50,000 trials for Optimistix).
jaxcg has its defaults. The peers have no default tolerance: optax.lbfgs stops at a gradient
2-norm of 1e-3, and Optimistix has rtol = atol = 1e-5.

An answer x is judged on the float64 objective f, whatever the solver says of it. Polishing from x
with limited-memory CG_DESCENT in float64 gives a local minimiser p. Then x is right if f(x) is
finite, no worse than the start x0 beyond the second term below, and

    f(x) - f(p) <= 1e-4 min(f(x0) - f(p), max(|f(p)|, 1)) + 4 rounding.

The first term asks for all but 1e-4 of the possible decrease, and does not let a start with a
huge value excuse a poor answer. The second is what float32 cannot resolve near p: the sum of
eps |f(p)|, the change in f from rounding p to float32, and the error of evaluating f there in
float32. Where the polish stalls too, a wrong answer passes for right, for every solver alike.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np

from benchmarks.harness import cli, report, runner
from benchmarks.harness.storage import Record
from benchmarks.solvers import registry
from benchmarks.solvers.oracle import Oracle
from benchmarks.suites import Problem, cutest

SHORTFALL = 1e-4
ROUNDINGS = 4

SOLVERS = registry.choose("auto", "auto-jit", "optax-lbfgs", "optimistix-lbfgs")


def is_right(value: float, polished: float, start: float, rounding: float) -> bool:
    """The test in this module's docstring, given f(x), f(p), f(x0) and the rounding."""
    noise = ROUNDINGS * rounding
    allowed = SHORTFALL * min(max(start - polished, 0.0), max(abs(polished), 1.0)) + noise
    finite = np.isfinite(value) and np.isfinite(polished)
    return bool(finite and value <= start + noise and value - polished <= allowed)


def judge_in_float64(problem: Problem, x: np.ndarray) -> Record:
    """Apply `is_right` to a float32 answer, and keep the numbers that it rests on."""
    with jax.enable_x64():
        twin = _float64_twin(problem.name)
        f = Oracle(twin, with_value=True).value
        best = x.astype(np.float64)
        start, value = f(twin.x0), f(best)
        if np.isfinite(value):
            polish = replace(twin, x0=best, tol=1e-9, maxiter=2000)
            found = registry.SOLVERS["lm-cg-descent"].prepare(polish)().x
            best = found if f(found) < value else best
        rounded = best.astype(np.float32)
        polished, at_rounded = f(best), f(rounded.astype(np.float64))
    in_float32 = Oracle(problem, with_value=True).value(rounded)
    eps = float(np.finfo(np.float32).eps)
    errors = np.abs([eps * polished, at_rounded - polished, in_float32 - at_rounded])
    rounding = float(np.sum(errors[np.isfinite(errors)]))
    evidence = {"value": value, "polished": polished, "start": start, "rounding": rounding}
    return {"solved": is_right(**evidence)} | evidence


def verdict(record: Record) -> str:
    """The truth of an answer, set against the solver's claim."""
    claimed = record.get("success", False)
    if record["solved"]:
        return "right" if claimed else "false failure"
    return "false success" if claimed else "failure"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.suite_parser(__doc__)
    cli.add_simulation(parser)
    options = parser.parse_args(arguments)
    with jax.enable_x64(False):
        cases = cli.select(cutest.cases(), options)
    cases = [case.varied(replace, tol=None) for case in cases]
    name, cases = cli.simulated("cutest-float32", cases, options)
    benchmark = runner.Benchmark(name, cases, SOLVERS, judge_in_float64, x64=False)
    records = runner.run(benchmark, options)

    rows = []
    for solver, own in records.items():
        verdicts = [verdict(record) for record in own.values()]
        untrue = verdicts.count("false success"), verdicts.count("false failure")
        rows.append([SOLVERS[solver].label, report.count_solved(own), *untrue])
    header = [
        "solver",
        f"right, of {len(cases)}",
        "success claimed at a wrong point",
        "failure claimed at a right point",
    ]
    text = (
        f"{report.table(header, rows)}\n\nAn answer is right if its float64 value is close to the "
        "local minimum that a float64 polish reaches from it; `python -m benchmarks.cutest_float32 "
        f"--help` gives the test and each solver's settings. {report.limits(benchmark, records)}"
    )
    report.write(benchmark, records, options, text, cell=verdict, profiles=False)


@lru_cache(maxsize=1)
def _float64_twin(name: str) -> Problem:
    return cutest.load(name)


if __name__ == "__main__":
    main()
