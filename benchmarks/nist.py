"""NIST's 27 certified nonlinear regressions from both starts, in float64.

Each solver minimises the residual sum of squares. Solved means that every parameter has four
certified digits. Give the folder that holds the .dat files, which NIST publishes at
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import report, runner
from benchmarks.solvers import Solver, host, ours
from benchmarks.suites import Problem, nist

TIGHT = 1e-14
REQUIRED_DIGITS = 4
CERTIFIED_DIGITS = 11

SOLVERS = {
    "auto": ours.named("auto", tol=TIGHT),
    "auto-defaults": ours.named("auto", tol=None, label="jaxcg auto, defaults"),
    "levenberg-marquardt": Solver(
        "Levenberg-Marquardt", partial(host.levenberg_marquardt, tol=TIGHT)
    ),
    "scipy-bfgs": Solver("SciPy BFGS", partial(host.scipy_minimize, method="BFGS", tol=TIGHT)),
    "scipy-bfgs-defaults": Solver(
        "SciPy BFGS, defaults", partial(host.scipy_minimize, method="BFGS", tol=None)
    ),
    "lm-cg-descent": Solver(
        host.LM_CG_DESCENT.label, partial(host.cg_descent, memory=11, tol=TIGHT)
    ),
    "scipy-cg": Solver(host.SCIPY_CG.label, partial(host.scipy_minimize, method="CG", tol=TIGHT)),
}


def judge_digits(problem: Problem, x: np.ndarray) -> runner.Record:
    """Count the certified digits of the worst parameter: its log relative error."""
    assert problem.solution is not None
    error = np.max(np.abs(x / problem.solution - 1))
    digits = -np.log10(max(error, 10.0**-CERTIFIED_DIGITS)) if error < 1 else 0.0
    return {"solved": bool(digits >= REQUIRED_DIGITS), "digits": float(digits)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = runner.command_line(__doc__)
    parser.add_argument("folder", type=Path, help="the folder of NIST's .dat files")
    options = parser.parse_args(arguments)
    try:
        cases = runner.select(nist.cases(options.folder), options)
    except ValueError as error:
        raise SystemExit(str(error)) from error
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


def _digits(record: runner.Record) -> str:
    return f"{record.get('digits', 0.0):.1f}"


if __name__ == "__main__":
    main()
