"""The unconstrained CUTEst problems in float64: jaxcg against its peers.

Solved means that the largest gradient entry, recomputed at the returned point, is at most 1e-6
within 10,000 iterations. To check that a gain is real, run it again with --move or --rescale.
"""

from collections.abc import Sequence

import jax

from benchmarks.harness import cli, report, runner
from benchmarks.harness.storage import Records
from benchmarks.solvers import compiled, registry
from benchmarks.suites import cutest, moved, rescaled

_OURS = "auto", "auto-jit", "hhsfr", "ccomb", "hlscd", "ttprp", "spectral"
SOLVERS = registry.choose(
    *_OURS,
    *("cg-descent", "lm-cg-descent", "optax-lbfgs"),
    *("scipy-lbfgsb", "scipy-cg", "scipy-trust-krylov", "scipy-newton-cg"),
    *("jaxopt-cg", "optimistix-cg"),
)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = cli.suite_parser(__doc__)
    parser.add_argument("--move", type=int, metavar="SEED", help="move each start by about 1%%")
    parser.add_argument(
        "--rescale",
        type=int,
        metavar="SEED",
        help="multiply each objective, and its tolerance, by a factor from 1e-4 to 1e4",
    )
    options = parser.parse_args(arguments)
    with jax.enable_x64():
        cases = cli.select(cutest.cases(), options)
    name = "cutest"
    for vary, seed in ((moved, options.move), (rescaled, options.rescale)):
        if seed is not None:
            name += f"-{vary.__name__}-{seed}"
            cases = [case.varied(vary, seed=seed) for case in cases]

    benchmark = runner.Benchmark(name, cases, SOLVERS)
    records = runner.run(benchmark, options)
    text = report.summary(benchmark, records, baseline="cg-descent")
    if "optimistix-cg" in records:
        text += f" Optimistix also stops after {compiled.MAX_TRIALS:,} trial steps."
    if "auto" in records and len(records.keys() - _OURS) > 1:
        text += f"\n\n{against_all_peers(records)}"
    report.write(benchmark, records, options, text)


def against_all_peers(records: Records) -> str:
    """What the peers solve between them, and the problems where the default differs."""
    solved = {s: {name for name, r in own.items() if r["solved"]} for s, own in records.items()}
    ours = solved["auto"]
    theirs = set().union(*(names for solver, names in solved.items() if solver not in _OURS))
    won, lost = (", ".join(sorted(only)) or "none" for only in (ours - theirs, theirs - ours))
    return (
        f'The peers in this table solve {len(theirs)} between them. Solved by `"auto"` and by no '
        f'peer: {won}. Solved by a peer and not by `"auto"`: {lost}.'
    )


if __name__ == "__main__":
    main()
