"""NIST's 27 certified nonlinear regressions from both starts, in float64.

Each solver minimises the residual sum of squares. Solved means that every parameter has four
certified digits. Give the folder that holds the .dat files, which NIST publishes at
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import cli, report, runner
from benchmarks.harness.storage import Record
from benchmarks.solvers import registry
from benchmarks.suites import Problem, nist

TIGHT = 1e-14
REQUIRED_DIGITS = 4
CERTIFIED_DIGITS = 11

SOLVERS = {
    **registry.choose("auto", "auto-jit"),
    "auto-defaults": registry.SOLVERS["auto"].with_defaults(),
    **registry.choose("levenberg-marquardt", "scipy-bfgs"),
    "scipy-bfgs-defaults": registry.SOLVERS["scipy-bfgs"].with_defaults(),
    **registry.choose("lm-cg-descent", "scipy-cg"),
}


def judge_digits(problem: Problem, x: np.ndarray) -> Record:
    """Count the certified digits of the worst parameter: its log relative error."""
    assert problem.solution is not None
    error = np.max(np.abs(x / problem.solution - 1))
    digits = -np.log10(max(error, 10.0**-CERTIFIED_DIGITS)) if error < 1 else 0.0
    return {"solved": bool(digits >= REQUIRED_DIGITS), "digits": float(digits)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.suite_parser(__doc__)
    parser.add_argument("folder", type=Path, help="the folder of NIST's .dat files")
    options = parser.parse_args(arguments)
    try:
        cases = cli.select(nist.cases(options.folder), options)
    except ValueError as error:
        raise SystemExit(str(error)) from error
    cases = [case.varied(replace, tol=TIGHT) for case in cases]
    benchmark = runner.Benchmark("nist", cases, SOLVERS, judge_digits)
    records = runner.run(benchmark, options)

    rows = []
    for solver, own in records.items():
        digits = np.array([record.get("digits", 0.0) for record in own.values()])
        solved = report.count_solved(own)
        rows.append(
            [SOLVERS[solver].label, solved, np.sum(digits >= 6), f"{np.median(digits):.1f}"]
        )
    header = ["solver", f"{REQUIRED_DIGITS} digits, of {len(cases)}", "6 digits", "median digits"]
    text = (
        f"{report.table(header, rows)}\n\nDigits are those of the worst parameter that agree with "
        f"NIST's certified value. The tolerance is {TIGHT:g} unless a row says defaults. Only "
        f"Levenberg-Marquardt sees the residuals' Jacobian. {report.limits(benchmark, records)}"
    )
    report.write(benchmark, records, options, text, cell=_digits, profiles=False)


def _digits(record: Record) -> str:
    return f"{record.get('digits', 0.0):.1f}"


if __name__ == "__main__":
    main()
