"""The unconstrained CUTEst problems in float64: jaxcg against its peers.

Solved means that the largest gradient entry, recomputed at the returned point, is at most 1e-6
within 10,000 iterations. To confirm an improvement, run it again with --move or --rescale.

To rank a rule of your own beside the three hybrids: --rule my_rules.py:my_hybrid
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

import jaxcg
from benchmarks.harness import cli, report, runner
from benchmarks.harness.storage import Records
from benchmarks.solvers import Solver, compiled, ours, registry
from benchmarks.suites import cutest, moved, rescaled

_OURS = "auto", "auto-jit", "hhsfr", "ccomb", "hlscd", "ttprp", "spectral"
_RIVALS_OF_A_RULE = "hhsfr", "ccomb", "hlscd", "cg-descent"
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
    parser.add_argument(
        "--rule",
        metavar="FILE:NAME",
        help="rank a rule or a Method from a Python file or a module, or a rule that jaxcg names",
    )
    options = parser.parse_args(arguments)
    own: dict[str, Solver] = {}
    if options.rule is not None:
        if options.publish:
            parser.error("--publish is for the manual's own solvers, so it takes no --rule.")
        own = with_rule(options.rule)
        options.solvers = [*(options.solvers or _RIVALS_OF_A_RULE), *own]
    with jax.enable_x64():
        cases = cli.select(cutest.cases(), options)
    name = "cutest"
    for vary, seed in ((moved, options.move), (rescaled, options.rescale)):
        if seed is not None:
            name += f"-{vary.__name__}-{seed}"
            cases = [case.varied(vary, seed=seed) for case in cases]

    benchmark = runner.Benchmark(name, cases, SOLVERS | own)
    records = runner.run(benchmark, options)
    text = report.summary(benchmark, records, baseline="cg-descent")
    if "optimistix-cg" in records:
        text += f" Optimistix also stops after {compiled.MAX_TRIALS:,} trial steps."
    usual = {solver: kept for solver, kept in records.items() if solver not in own}
    if "auto" in usual and len(usual.keys() - _OURS) > 1:
        text += f"\n\n{against_all_peers(usual)}"
    report.write(benchmark, records, options, text)


def with_rule(given: str) -> dict[str, Solver]:
    """Returns the solver that ``--rule`` describes, under the name by which its solves are saved.

    For a user's rule, that name holds a checksum of the method, so an edited rule is run afresh.
    """
    place, _, name = given.rpartition(":")
    try:
        if not place:
            return {name: ours.jitted(f"jaxcg {name}", jaxcg.Method(name))}
        source = ours.MethodSource(place=place, name=name)
        # Tracing a solve reports a faulty rule at once, and not as a failure on every problem.
        with jax.enable_x64():
            method = source.load()
            jax.eval_shape(lambda x: jaxcg.minimize(jnp.cosh, x, method=method, tol=0).x, 1.0)
        checksum = source.checksum()
    except (AttributeError, ImportError, OSError, SyntaxError, TypeError, ValueError) as error:
        reason = "\n".join([str(error), *getattr(error, "__notes__", [])])
        raise SystemExit(f"Cannot load the rule {given}: {reason}") from error
    return {f"{name}-{checksum:08x}": ours.from_source(source, checksum)}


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
