"""Remove salt-and-pepper noise from a photograph, in two phases.

An adaptive median filter finds the damaged pixels. Conjugate gradients then give them the values
that best continue their neighbours, under a penalty that preserves edges.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import skimage.data
from jax import Array
from matplotlib.figure import Figure
from scipy import ndimage

import jaxcg

DAMAGED_SHARE = 0.7


def adaptive_median(image: np.ndarray) -> np.ndarray:
    """Replace each black or white pixel by the first grey median of ever wider windows."""
    filtered = image
    for width in range(3, 14, 2):
        median = ndimage.median_filter(image, width)
        filtered = np.where((filtered == 0) | (filtered == 255), median, filtered)
    return filtered


def roughness(guess: Array, noisy: Array, damaged: Array) -> Array:
    """Quadratic in small differences between neighbours, and linear in edges."""
    image = jnp.where(damaged, guess, noisy)
    return sum(jnp.sum(jnp.sqrt(jnp.diff(image, axis=axis) ** 2 + 100)) for axis in (0, 1))


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return 10 * np.log10(255**2 / np.mean((image - clean) ** 2))


def main(folder: Path) -> dict[str, np.ndarray]:
    clean = skimage.data.camera().astype(np.float32)
    draw = np.random.default_rng(0).uniform(size=clean.shape)
    noisy = np.where(draw < DAMAGED_SHARE, np.float32(255) * (draw < DAMAGED_SHARE / 2), clean)

    filtered = adaptive_median(noisy)
    damaged = filtered != noisy
    result = jaxcg.minimize(roughness, filtered, (noisy, damaged), method="hhsfr", tol=1e-3)
    print(result)

    images = {"noisy": noisy, "median filter": filtered, "restored": np.asarray(result.x)}
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        title = f"{name}: PSNR {psnr(image, clean):.2f} dB"
        print(title)
        axes.imshow(image, cmap="gray", vmin=0, vmax=255)
        axes.set_title(title)
        axes.set_axis_off()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "salt_and_pepper.png")
    print(f"Saved {picture}")
    return images


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
