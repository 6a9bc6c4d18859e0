"""The unconstrained CUTEst problems in float64: jaxcg against its peers.

Solved means that the largest gradient entry, recomputed at the returned point, is at most 1e-6
within 10,000 iterations. To check that a gain is real, run it again with --move or --rescale.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax

from benchmarks import report, runner
from benchmarks.solvers import compiled, host, ours
from benchmarks.suites import Problem, cutest, moved, rescaled

SOLVERS = {
    "auto": ours.named("auto"),
    "hhsfr": ours.named("hhsfr"),
    "ccomb": ours.named("ccomb"),
    "hlscd": ours.named("hlscd"),
    "cg-descent": host.CG_DESCENT,
    "lm-cg-descent": host.LM_CG_DESCENT,
    "optax-lbfgs": compiled.OPTAX_LBFGS,
    "scipy-lbfgsb": host.SCIPY_LBFGSB,
    "scipy-cg": host.SCIPY_CG,
    "jaxopt-cg": compiled.JAXOPT_CG,
    "optimistix-cg": compiled.OPTIMISTIX_CG,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = runner.command_line(__doc__)
    parser.add_argument("--move", type=int, metavar="SEED", help="move each start by about 1%%")
    parser.add_argument(
        "--rescale",
        type=int,
        metavar="SEED",
        help="multiply each objective, and its tolerance, by a factor from 1e-4 to 1e4",
    )
    options = parser.parse_args(arguments)
    with jax.enable_x64():
        cases = runner.select(cutest.cases(), options)
    name = "cutest"
    for vary, seed in ((moved, options.move), (rescaled, options.rescale)):
        if seed is not None:
            name += f"-{vary.__name__}-{seed}"
            cases = [case._replace(load=partial(_varied, case.load, vary, seed)) for case in cases]

    benchmark = runner.Benchmark(name, cases, SOLVERS)
    records = runner.run(benchmark, options)
    text = report.summary(benchmark, records, baseline="cg-descent")
    if "optimistix-cg" in records:
        text += f" Optimistix also stops after {compiled.MAX_TRIALS:,} trial steps."
    report.write(benchmark, records, options, text)


def _varied(
    load: Callable[[], Problem], vary: Callable[[Problem, int], Problem], seed: int
) -> Problem:
    return vary(load(), seed)


if __name__ == "__main__":
    main()
