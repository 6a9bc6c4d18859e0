"""Fit a diffusion scan voxel by voxel, and draw each estimate beside its standard error.

The scan is simulated. Water diffuses slowly in tissue and is carried quickly by blood, so the
signal decays at two rates. `jax.vmap` runs `jaxcg.curve_fit` on every voxel at once.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxcg

B_VALUES = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 500, 600, 700, 800]) / 1e3
START, BOUNDS = [1, 0.1, 30, 1], ([0, 0, 8, 0], [2, 0.5, 200, 5])
SIDE, NOISE = 64, 0.01
SHOWN = {1: "blood fraction", 3: "diffusion, µm²/ms"}


def signal(b: Array, level: Array, fraction: Array, flow: Array, diffusion: Array) -> Array:
    return level * (fraction * jnp.exp(-b * flow) + (1 - fraction) * jnp.exp(-b * diffusion))


def phantom() -> tuple[np.ndarray, np.ndarray]:
    """The true parameters of each voxel, and its noisy signal. A cyst has no blood at all."""
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j].reshape(2, -1)
    tumour, cyst = np.hypot(x + 0.4, y + 0.3) < 0.35, np.hypot(x - 0.45, y - 0.4) < 0.25
    fraction = np.select([tumour, cyst], [0.25, 0], 0.12 + 0.04 * x)
    diffusion = np.select([tumour, cyst], [0.7, 2.5], 1.2 + 0.2 * y)
    truth = np.column_stack([np.ones_like(x), fraction, np.full_like(x, 40), diffusion])
    clean = signal(B_VALUES, *truth.T[..., None])
    return truth, clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)


@jax.jit
@jax.vmap
def fit(voxel: Array) -> tuple[Array, Array, Array]:
    estimate, covariance, _, _, code = jaxcg.curve_fit(
        signal, B_VALUES, voxel, START, NOISE, absolute_sigma=True, bounds=BOUNDS, full_output=True
    )
    return estimate, jnp.sqrt(jnp.diag(covariance)), code == 1


def main(folder: Path) -> tuple[np.ndarray, Array, Array]:
    truth, scan = phantom()
    estimates, errors, succeeded = fit(scan)
    print(f"{succeeded.sum()} of {len(scan)} fits succeeded.")
    print(f"In {jnp.isnan(errors[:, 2]).sum()} there is no blood, so the flow has no error.")

    figure = Figure(figsize=(7, 6), layout="constrained")
    for (at, name), row in zip(SHOWN.items(), figure.subplots(2, 2), strict=True):
        inside = jnp.abs(estimates[:, at] - truth[:, at]) < 1.96 * errors[:, at]
        print(f"{name}: {inside.mean():.0%} of the 95% intervals hold the truth.")
        for axes, values, title in zip(row, (estimates, errors), (name, "its error"), strict=True):
            image = values[:, at].reshape(SIDE, SIDE)
            figure.colorbar(axes.imshow(image, vmin=0, vmax=np.nanpercentile(image, 98)))
            axes.set(title=title, xticks=[], yticks=[])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "diffusion_map.png")
    print(f"Saved {picture}")
    return scan, estimates, errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
