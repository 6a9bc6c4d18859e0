"""Find the best arrangement of 13 Lennard-Jones atoms, from 256 random starts at once."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxcg

ATOMS = 13
FIRST, SECOND = np.triu_indices(ATOMS, 1)


def squared_distances(positions: Array) -> Array:
    return jnp.sum((positions[FIRST] - positions[SECOND]) ** 2, axis=1)


def energy(positions: Array) -> Array:
    attraction = squared_distances(positions) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def draw(positions: Array, energies: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    histogram = figure.add_subplot(1, 2, 1, xlabel="energy at the end", ylabel="starts")
    histogram.hist(energies, bins=60)
    cluster = figure.add_subplot(1, 2, 2, projection="3d", title="the lowest cluster")
    bonded = np.asarray(squared_distances(positions) < 1.3**2)
    for pair in np.column_stack([FIRST, SECOND])[bonded]:
        cluster.plot(*positions[pair].T, color="tab:gray", linewidth=1)
    cluster.scatter(*positions.T, s=300)
    cluster.set_aspect("equal")
    cluster.set_axis_off()
    return figure


@jax.enable_x64(True)
def main(folder: Path) -> jaxcg.Result:
    starts = np.random.default_rng(0).uniform(-1.3, 1.3, (256, ATOMS, 3))
    search = jaxcg.multistart(energy, starts, tol=1e-6)
    print(search.best)

    # A turned or renumbered cluster is the same cluster, so count energies and not positions.
    levels = search.minima(by="fun")
    energies = np.asarray(search.results.fun)[search.results.success]
    print(f"{len(energies)} of {len(starts)} starts converged, to {len(levels)} energies:")
    for level in levels[:5]:
        print(f"{level.fun:12.6f} from {level.count}")

    folder.mkdir(parents=True, exist_ok=True)
    draw(search.best.x, energies).savefig(picture := folder / "lennard_jones.png")
    print(f"Saved {picture}")
    return search.best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
