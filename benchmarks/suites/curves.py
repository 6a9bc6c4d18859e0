"""Least-squares jobs: many small bounded curves in float32, and bundle adjustments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Curves(NamedTuple):
    """Noisy rows of ``model(xp, t, *parameters)``, which takes NumPy or `jax.numpy` as ``xp``."""

    model: Callable[..., Any]
    t: np.ndarray
    rows: np.ndarray
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    def in_jax(self, t: Array, *parameters: Array) -> Array:
        return self.model(jnp, t, *parameters)

    def in_numpy(self, t: np.ndarray, *parameters: float) -> np.ndarray:
        return self.model(np, t, *parameters)

    def squares(self, fits: np.ndarray) -> np.ndarray:
        """The sum of squares of each of the first rows, in float64."""
        parameters = np.asarray(fits, float).T[..., None]
        misses = self.in_numpy(self.t.astype(float), *parameters) - self.rows[: len(fits)]
        return np.sum(misses**2, 1)


def _decay(xp: Any, t: Any, height: Any, rate: Any, level: Any) -> Any:
    return height * xp.exp(-rate * t) + level


def _peak(xp: Any, t: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2) + level


def _two_exponentials(xp: Any, b: Any, signal: Any, fraction: Any, fast: Any, slow: Any) -> Any:
    return signal * (fraction * xp.exp(-b * fast) + (1 - fraction) * xp.exp(-b * slow))


_B_VALUES = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 500, 600, 700, 800])
# For each: the model, its points, the range of the truth, the noise, the start and the bounds.
_KINDS: dict[str, Any] = {
    "decay": (
        *(_decay, np.linspace(0, 5, 32), ([1, 0.5, 0], [5, 3, 1]), 0.05),
        *([2, 1, 0.5], ([0, 0, -5], [20, 20, 5])),
    ),
    "peak": (
        *(_peak, np.linspace(-5, 5, 96), ([1, -1, 0.5, 0], [5, 1, 1.5, 1]), 0.1),
        *([2, 0, 1, 0.5], ([0, -5, 0.1, -5], [20, 5, 5, 5])),
    ),
    "two exponentials": (
        *(_two_exponentials, _B_VALUES, ([800, 0.05, 0.01, 5e-4], [1200, 0.3, 0.06, 2e-3]), 10),
        *([1000, 0.15, 0.02, 1e-3], ([0, 0, 0.005, 0], [5000, 1, 0.5, 0.005])),
    ),
}
NAMES = tuple(_KINDS)


def curves(name: str, count: int = 4000, seed: int = 0) -> Curves:
    model, t, (low, high), noise, start, bounds = _KINDS[name]
    generator = np.random.default_rng(seed)
    clean = model(np, t, *generator.uniform(low, high, (count, len(low))).T[..., None])
    rows = clean + noise * generator.normal(size=clean.shape)
    sides = np.float32(bounds[0]), np.float32(bounds[1])
    return Curves(model, np.float32(t), np.float32(rows), np.float32(start), sides)


class Bundle(NamedTuple):
    """Cameras with a turn and a shift, points, and the pixels at which cameras saw points."""

    start: dict[str, np.ndarray]
    cameras: np.ndarray
    points: np.ndarray
    pixels: np.ndarray


def reprojection(x: Any, cameras: Any, points: Any, pixels: Any, xp: Any = jnp) -> Any:
    """Turns are Gibbs vectors, which have no singularity at zero."""
    turn, shift, place = x["cameras"][cameras, :3], x["cameras"][cameras, 3:], x["points"][points]
    across = xp.cross(turn, place)
    seen = place + 2 * (across + xp.cross(turn, across)) / (1 + xp.sum(turn**2, 1))[:, None] + shift
    return 500 * seen[:, :2] / seen[:, 2:] - pixels


def bundle(name: str, cameras: int = 16, points: int = 400, seed: int = 0) -> Bundle:
    """Pixels are known to half of one, and nothing fixes the frame.

    Round an ``"object"``, any six cameras see a point. Along a ``"street"``, the nearest four do.
    """
    generator = np.random.default_rng(seed)
    poses = generator.normal(size=(cameras, 6)) * [0.1, 0.2, 0.1, 1, 1, 1] + [0, 0, 0, 0, 0, 10]
    places = generator.uniform(-2, 2, (points, 3))
    viewers = np.array([generator.choice(cameras, 6, replace=False) for _ in range(points)])
    if name == "street":
        along, places[:, 0] = np.arange(cameras), generator.uniform(0, cameras - 1, points)
        poses[:, :5] /= 10
        poses[:, 3] -= along
        viewers = np.argsort(np.abs(places[:, :1] - along), axis=1)[:, :4]
    viewed = np.repeat(np.arange(points), viewers.shape[1])
    pixels = reprojection({"cameras": poses, "points": places}, viewers.ravel(), viewed, 0, np)
    start = {
        "cameras": poses + generator.normal(size=poses.shape) * np.repeat([0.01, 0.1], 3),
        "points": places + generator.normal(0, 0.2, places.shape),
    }
    return Bundle(start, viewers.ravel(), viewed, pixels + generator.normal(0, 0.5, pixels.shape))
