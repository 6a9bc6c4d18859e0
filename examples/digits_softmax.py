"""Fit softmax regression to handwritten digits, and check the loss against scikit-learn's."""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import jaxcg

PENALTY = 5e-5


def logits(params: dict[str, Array], pixels: Array) -> Array:
    return pixels @ params["weights"] + params["intercepts"]


def loss(params: dict[str, Array], pixels: Array, labels: Array) -> Array:
    errors = optax.softmax_cross_entropy_with_integer_labels(logits(params, pixels), labels)
    return jnp.mean(errors) + PENALTY * jnp.sum(params["weights"] ** 2)


def main(folder: Path) -> jaxcg.Result:
    images, digits = load_digits(return_X_y=True)
    pixels, held_pixels, labels, held_labels = train_test_split(images / 16, digits, random_state=0)

    start = {"weights": jnp.zeros((64, 10)), "intercepts": jnp.zeros(10)}
    result = jaxcg.minimize(loss, start, (pixels, labels), method="hhsfr", tol=1e-5)
    print(result)

    accuracy = np.mean(np.argmax(logits(result.x, held_pixels), axis=1) == held_labels)
    print(f"Accuracy on {len(held_labels)} held-out digits: {accuracy:.1%}")
    peer = LogisticRegression(C=1 / (2 * PENALTY * len(labels)), solver="newton-cg", tol=1e-6)
    peer.fit(pixels, labels)
    peer_loss = loss({"weights": peer.coef_.T, "intercepts": peer.intercept_}, pixels, labels)
    print(f"Loss: {result.fun:.5f}, and {peer_loss:.5f} by scikit-learn")

    figure = Figure(figsize=(8, 4), layout="constrained")
    figure.suptitle(f"Pixels for (red) and against (blue) each digit: {accuracy:.1%} accurate")
    limit = np.max(np.abs(result.x["weights"]))
    for digit, axes in enumerate(figure.subplots(2, 5).flat):
        weights = result.x["weights"][:, digit].reshape(8, 8)
        axes.imshow(weights, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=digit, xticks=[], yticks=[])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "digits_softmax.png")
    print(f"Saved {picture}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
