"""The bound-constrained CUTEst problems in float64: jaxcg against SciPy's L-BFGS-B.

Solved means that the returned point is in the box, and that the largest entry of the projected
gradient x - clip(x - g, lower, upper) there is at most 1e-6, within 10,000 iterations.
"""

from collections.abc import Sequence

import jax

from benchmarks.harness import cli, report, runner
from benchmarks.solvers import registry
from benchmarks.suites import cutest

SOLVERS = registry.choose("auto", "auto-jit", "hhsfr", "scipy-lbfgsb")


def main(arguments: Sequence[str] | None = None) -> None:
    options = cli.suite_parser(__doc__).parse_args(arguments)
    with jax.enable_x64():
        cases = cli.select(cutest.cases(with_bounds=True), options)
    benchmark = runner.Benchmark("cutest-bounds", cases, SOLVERS)
    records = runner.run(benchmark, options)
    report.write(benchmark, records, options, report.summary(benchmark, records, "scipy-lbfgsb"))


if __name__ == "__main__":
    main()
