"""NIST's certified nonlinear regressions, each from both of its starts.

The data are not in this repository. NIST publishes the 27 ``.dat`` files among its Statistical
Reference Datasets, at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml
"""

import codecs
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.suites.problem import Case, Problem

SOURCE = "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"


class Dataset(NamedTuple):
    """One file. Row i of ``starts`` is NIST's start i + 1; ``columns`` is y, then each x."""

    name: str
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    columns: np.ndarray


def datasets(folder: Path) -> list[Dataset]:
    """Those of the ``.dat`` files in the folder. Raises ValueError if one cannot be read."""
    paths = sorted(path for path in folder.glob("*") if path.suffix.lower() == ".dat")
    if not paths:
        raise ValueError(f"{folder} is not a folder with .dat files. Get them from {SOURCE}")
    return list({dataset.name: dataset for dataset in map(read, paths)}.values())


def cases(folder: Path) -> list[Case]:
    """Two cases for each dataset in the folder."""
    return [
        Case(
            f"{dataset.name}/start{start}", dataset.certified.size, partial(problem, dataset, start)
        )
        for dataset in datasets(folder)
        for start in (1, 2)
    ]


def curve(dataset: Dataset) -> tuple[Callable[..., Array], np.ndarray, np.ndarray]:
    """The model as `curve_fit` takes it, the predictors as rows, and the response."""
    y, predict = dataset.columns[0], _MODELS[dataset.name].predict
    response = np.log(y) if dataset.name == "Nelson" else y
    return lambda x, *b: predict(b, *map(jnp.asarray, x)), dataset.columns[1:], response


def problem(dataset: Dataset, start: int) -> Problem:
    """The residual sum of squares, from NIST's start 1 or 2."""
    model, predictors, response = curve(dataset)

    def residuals(b: Array) -> Array:
        return model(predictors, *b) - response

    return Problem(
        f"{dataset.name}/start{start}",
        lambda b: jnp.sum(residuals(b) ** 2),
        dataset.starts[start - 1],
        residuals=residuals,
        solution=dataset.certified,
        standard_errors=dataset.deviations,
    )


def read(path: Path) -> Dataset:
    """Read one file. Raises ValueError, naming the file and the fault, if it is not NIST's."""
    try:
        return _parse(_decode(path.read_bytes()).splitlines())
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {error}. Get NIST's own file from {SOURCE}") from error


def _decode(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the prose could hold anything but ASCII, and the prose is not used.
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _parse(lines: list[str]) -> Dataset:
    name = _find(lines, r"Dataset Name:\s*(\w+)", "Dataset Name:")[1]
    if name not in _MODELS:
        raise ValueError(f"{name!r} is not one of NIST's nonlinear regressions")
    model = _MODELS[name]
    parameters = []
    for index in range(1, model.parameters + 1):
        number, text = _find(lines, rf"b{index}\s*=(.*)", f"b{index} =")
        parameters.append(_numbers(text, 4, number))  # Two starts, the value, its deviation.
    expected = int(_find(lines, r"Number of Observations:\s*(\d+)", "Number of Observations:")[1])
    header, _ = _find(lines, r"Data:\s*(y)\s+x", "Data: y x")
    rows = [
        _numbers(line, 1 + model.predictors, number)
        for number, line in enumerate(lines[header:], start=header + 1)
        if line.strip()
    ]
    if len(rows) != expected or not rows:
        raise ValueError(f"it declares {expected} observations and holds {len(rows)}")
    columns = np.array(parameters).T.copy()
    return Dataset(name, columns[:2], columns[2], columns[3], np.array(rows).T)


def _find(lines: list[str], pattern: str, description: str) -> tuple[int, str]:
    """The number of the first line that starts with the pattern, and the pattern's group."""
    for number, line in enumerate(lines, start=1):
        if match := re.match(pattern, line.strip()):
            return number, match[1]
    raise ValueError(f"no line starts with {description!r}")


def _numbers(text: str, count: int, line: int) -> list[float]:
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        raise ValueError(f"line {line} should hold {count} numbers, not {text.strip()!r}")
    return values


class _Model(NamedTuple):
    parameters: int
    predict: Callable[..., jax.Array]
    predictors: int = 1


def _rational(b: Array, x: Array) -> Array:
    degree = len(b) // 2
    numerator = sum(b[k] * x**k for k in range(degree + 1))
    return numerator / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _decay_and_two_peaks(b: Array, x: Array) -> Array:
    peaks = sum(b[k] * jnp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + peaks


def _three_cycles(b: Array, x: Array) -> Array:
    def cycle(period: Array | float, cosine: Array, sine: Array) -> Array:
        angle = 2 * jnp.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


_SATURATION = _Model(2, lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)))
_CHWIRUT = _Model(3, lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x))
_LANCZOS = _Model(6, lambda b, x: sum(b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4)))

_MODELS = {
    "Bennett5": _Model(3, lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2])),
    "BoxBOD": _SATURATION,
    "Chwirut1": _CHWIRUT,
    "Chwirut2": _CHWIRUT,
    "DanWood": _Model(2, lambda b, x: b[0] * x ** b[1]),
    "ENSO": _Model(9, _three_cycles),
    "Eckerle4": _Model(3, lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2)),
    "Gauss1": _Model(8, _decay_and_two_peaks),
    "Gauss2": _Model(8, _decay_and_two_peaks),
    "Gauss3": _Model(8, _decay_and_two_peaks),
    "Hahn1": _Model(7, _rational),
    "Kirby2": _Model(5, _rational),
    "Lanczos1": _LANCZOS,
    "Lanczos2": _LANCZOS,
    "Lanczos3": _LANCZOS,
    "MGH09": _Model(4, lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3])),
    "MGH10": _Model(3, lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2]))),
    "MGH17": _Model(5, lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4])),
    "Misra1a": _SATURATION,
    "Misra1b": _Model(2, lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2)),
    "Misra1c": _Model(2, lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5)),
    "Misra1d": _Model(2, lambda b, x: b[0] * b[1] * x / (1 + b[1] * x)),
    "Nelson": _Model(3, lambda b, x1, x2: b[0] - b[1] * x1 * jnp.exp(-b[2] * x2), predictors=2),
    "Rat42": _Model(3, lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x))),
    "Rat43": _Model(4, lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3])),
    "Roszman1": _Model(4, lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi),
    "Thurber": _Model(7, _rational),
}
