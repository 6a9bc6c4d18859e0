"""Study the weight θ of two hybrid rules, mix a new hybrid, and rank the three.

CCOMB is (1 - θ) PRP + θ DY, and HHSFR is (1 - θ) HS + θ FR. `history="full"` records the inner
products of each iteration, and `jaxcg.rules` turns those into the β of any rule, and so into θ.
Ten functions are too few to tell close rules apart, so try a promising one on CUTEst.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxcg
from jaxcg import rules

SIZE = 200
TOL = 1e-6
NUM_STARTS = 4
INDEX = np.arange(1.0, SIZE + 1)


def my_hybrid(p: jaxcg.Products) -> Array:
    """Mixes HS with DY, and takes more of DY the less exact the last line search was."""
    theta = jnp.minimum(jnp.abs(p.gd / p.g0d) / p.c2, 1)
    return (1 - theta) * rules.hs(p) + theta * rules.dy(p)


RULES = {"CCOMB": rules.ccomb, "HHSFR": rules.hhsfr, "my hybrid": my_hybrid}
# The rules that a hybrid equals at θ = 0 and at θ = 1.
PARENTS = {"CCOMB": (rules.prp, rules.dy), "HHSFR": (rules.hs, rules.fr)}

# Each problem is the terms of a sum, and the value of every entry of the usual start.
PROBLEMS = {
    "Raydan 1": (lambda x: INDEX / 10 * (jnp.exp(x) - x), 1.0),
    "Hager": (lambda x: jnp.exp(x) - INDEX**0.5 * x, 1.0),
    "chained Rosenbrock": (lambda x: 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2, -1.2),
    "Rosenbrock pairs": (lambda x: 100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2, -1.2),
    "cubic valleys": (lambda x: 100 * (x[1::2] - x[::2] ** 3) ** 2 + (1 - x[::2]) ** 2, -1.2),
    "tridiagonal": (lambda x: (x[:-1] + x[1:] - 3) ** 2 + (x[:-1] - x[1:] + 1) ** 4, 2.0),
    "ENGVAL1": (lambda x: (x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3, 2.0),
    "LIARWHD": (lambda x: 4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2, 4.0),
    "quartic": (lambda x: INDEX * x**4 + x**2, 1.0),
    "log cosh": (lambda x: jnp.logaddexp(INDEX * x, -INDEX * x) / INDEX + x**2, 1.0),
}


def objective(x: Array, problem: Array) -> Array:
    sums = [lambda x, terms=terms: jnp.sum(terms(x)) for terms, _ in PROBLEMS.values()]
    return jax.lax.switch(problem, sums, x)


@jax.jit
def solve(x0: Array, problem: Array, rule: Array) -> jaxcg.Result:
    """Solves one problem by one rule. Both are indices, so all the solves share one program."""

    def chosen_rule(p: jaxcg.Products) -> Array:
        return jax.lax.switch(rule, list(RULES.values()), p)

    # The search is loose, as in the papers. After an exact one, HS = PRP, so both θ are zero.
    method = jaxcg.Method(chosen_rule, c2=0.4, first_step="length")
    return jaxcg.minimize(objective, x0, problem, method=method, tol=TOL, history="full")


def mixing_weight(name: str, history: jaxcg.History) -> Array:
    """Returns θ for each iteration. It is NaN at a restart, where the rule's β goes unused."""
    first, second = (parent(history.products) for parent in PARENTS[name])
    theta = (history.beta - first) / (second - first)
    return jnp.where(history.restart, jnp.nan, theta)


@jax.enable_x64(True)
def main(folder: Path) -> tuple[dict[str, list[jaxcg.Result]], dict[str, Array]]:
    random = np.random.default_rng(0)
    runs = [
        (start * random.uniform(0.9, 1.1, SIZE), problem)
        for problem, (_, start) in enumerate(PROBLEMS.values())
        for _ in range(NUM_STARTS)
    ]
    results = {name: [solve(*run, rule) for run in runs] for rule, name in enumerate(RULES)}

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    panels = figure.subplot_mosaic([["CCOMB", "profile"], ["HHSFR", "profile"]])
    weights = {}
    for name in PARENTS:
        weights[name] = mixing_weight(name, results[name][0].history.trimmed())
        num_mixed = np.sum((weights[name] > 0.01) & (weights[name] < 0.99))
        num_used = np.sum(np.isfinite(weights[name]))
        print(f"{name} on Raydan 1: 0.01 < θ < 0.99 in {num_mixed} of {num_used} directions")
        panels[name].plot(weights[name], ".")
        panels[name].set(title=f"{name} on Raydan 1", xlabel="iteration", ylabel="θ")

    costs = {
        name: np.array([result.nfev if result.success else np.inf for result in own])
        for name, own in results.items()
    }
    lowest = np.min(list(costs.values()), axis=0)
    for name, cost in costs.items():
        is_solved = np.isfinite(cost)
        mean_ratio = np.exp(np.mean(np.log(cost[is_solved] / lowest[is_solved])))
        print(
            f"{name}: solves {is_solved.sum()} of {len(runs)}, with {mean_ratio:.3f} times the "
            "evaluations of the best"
        )
    jaxcg.plot.profile(costs, ax=panels["profile"]).set_title("evaluations")

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "hybrid_study.png")
    print(f"Saved {picture}")
    return results, weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
