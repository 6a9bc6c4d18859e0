"""Fit the chance that a tumour is malignant by maximum likelihood, and say how sure the fit is.

The covariate is the mean area of the cell nuclei in the Wisconsin breast cancer table, in its own
units. `jaxcg.standard_errors` gives the table of estimates, and `jaxcg.covariance` the band.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import jaxcg

AREAS = np.linspace(150, 1300, 200)
# 95% of a normal distribution lies within so many standard deviations.
WIDTH = 1.96


def load() -> tuple[np.ndarray, np.ndarray]:
    """Each tumour's mean nuclear area, and 1 if it is malignant."""
    table = load_breast_cancer()
    return table.data[:, list(table.feature_names).index("mean area")], 1.0 - table.target


def log_odds(line: Array, areas: Array) -> Array:
    return line[0] + line[1] * areas


def negative_log_likelihood(line: Array, areas: Array, malignant: Array) -> Array:
    scores = log_odds(line, areas)
    return jnp.sum(jax.nn.softplus(scores) - malignant * scores)


def main(folder: Path) -> tuple[Array, Array, Array]:
    areas, malignant = data = load()
    fit = jaxcg.minimize(negative_log_likelihood, jnp.zeros(2), data)
    print(fit)
    errors = jaxcg.standard_errors(negative_log_likelihood, fit.x, data)
    print(f"{'':10}{'estimate':>10}{'error':>10}{'95% interval':>22}")
    for name, estimate, error in zip(("intercept", "area"), fit.x, errors, strict=True):
        low, high = estimate - WIDTH * error, estimate + WIDTH * error
        print(f"{name:10}{estimate:10.4g}{error:10.3g}{low:11.4g}{high:11.4g}")

    # The band is made for the log odds, which are nearly normal, and then mapped to chances.
    covariance = jaxcg.covariance(negative_log_likelihood, fit.x, data)
    scores, slopes = log_odds(fit.x, AREAS), jax.jacfwd(log_odds)(fit.x, AREAS)
    spread = jnp.sqrt(jnp.einsum("ai,ij,aj->a", slopes, covariance, slopes, precision="highest"))
    band = jax.nn.sigmoid(jnp.stack([scores - WIDTH * spread, scores + WIDTH * spread]))

    figure = Figure(layout="constrained")
    labels = {"xlabel": "mean area of the nuclei", "ylabel": "chance of being malignant"}
    axes = figure.subplots(subplot_kw=labels | {"xlim": (AREAS[0], AREAS[-1])})
    axes.plot(areas, malignant, "k|", alpha=0.3, label="tumours")
    axes.plot(AREAS, jax.nn.sigmoid(scores), label="maximum likelihood")
    axes.fill_between(AREAS, *band, alpha=0.3, label="95% confidence band")
    axes.legend(loc="center right")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := folder / "tumour_risk.png")
    print(f"Saved {picture}")
    return fit.x, errors, band


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="for the picture")
    main(parser.parse_args().folder)
