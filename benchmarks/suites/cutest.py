"""The CUTEst problems of the `sif2jax` package, at their own sizes and starts.

Problems take JAX's precision at the time they are built: float64 under ``jax.enable_x64()``,
and float32 otherwise. Solve them under the same setting.
"""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from benchmarks.suites.problem import Case, Problem

TOO_SLOW = [
    "CYCLIC3LS",
    "CYCLOOCFLS",
    "DMN15102LS",
    "DMN15103LS",
    "GENHUMPS",
    "INDEFM",
    "INTEQNELS",
    "SPARSINE",
    "YATP1CLS",
    "YATP1LS",
]
STATIONARY_AT_START = ["DRCAV1LQ", "DRCAV2LQ", "FLETCBV2"]

# sif2jax files these among its constrained quadratic programs, which are slow to import.
_BOUNDED_QUADRATICS = [
    *("BQP1VAR", "BQPGABIM", "BQPGASIM", "CVXBQP1", "NCVXBQP1", "NCVXBQP2", "NCVXBQP3"),
    *(f"TORSION{suffix}" for suffix in "123456ABCDEF"),
]


def unconstrained(names: Iterable[str] | None = None, max_size: int | None = None) -> list[Problem]:
    """The unconstrained problems, or those named, with at most ``max_size`` variables."""
    return _build(cases(names=names), max_size)


def bounded(names: Iterable[str] | None = None, max_size: int | None = None) -> list[Problem]:
    """The bound-constrained problems, or those named, with at most ``max_size`` variables."""
    return _build(cases(names=names, with_bounds=True), max_size)


def cases(names: Iterable[str] | None = None, *, with_bounds: bool = False) -> list[Case]:
    """List the problems without building them."""
    catalogue = _catalogue(with_bounds, jax.config.jax_enable_x64)
    chosen = list(catalogue if names is None else names)
    if unknown := [name for name in chosen if name not in catalogue]:
        raise ValueError(f"not in the suite: {', '.join(unknown)}")
    return [
        Case(name, _size(catalogue[name]), partial(load, name, with_bounds=with_bounds))
        for name in chosen
    ]


def load(name: str, *, with_bounds: bool = False) -> Problem:
    """Build one problem. A start outside the bounds is projected in."""
    x64 = jax.config.jax_enable_x64
    source = _catalogue(with_bounds, x64)[name]
    dtype = np.float64 if x64 else np.float32
    with _quietly():
        x0, args, bounds = np.array(source.y0, dtype), source.args, None
        if with_bounds:
            lower, upper = (np.array(side, dtype) for side in source.bounds)
            x0, bounds = np.clip(x0, lower, upper), (lower, upper)

    def fun(x: jax.Array) -> jax.Array:
        with _quietly():
            return source.objective(x, args)

    return Problem(name, fun, x0, bounds)


def _build(listed: list[Case], max_size: int | None) -> list[Problem]:
    return [case.load() for case in listed if max_size is None or case.size <= max_size]


def _size(source: Any) -> int:
    with _quietly():
        return jax.eval_shape(lambda: source.y0).size


@cache
def _catalogue(with_bounds: bool, x64: bool) -> dict[str, Any]:
    if with_bounds:
        found = [
            *_import("_bounded_minimisation", x64).bounded_minimisation_problems,
            *(
                getattr(_import(f"_quadratic_problems.{name.lower()}", x64), name)()
                for name in _BOUNDED_QUADRATICS
            ),
        ]
    else:
        found = _import("_unconstrained_minimisation", x64).unconstrained_minimisation_problems
    by_name = {source.name: source for source in found}
    left_out = {*TOO_SLOW, *STATIONARY_AT_START}
    return {name: by_name[name] for name in sorted(by_name) if name not in left_out}


def _import(module: str, x64: bool) -> ModuleType:
    """Import part of ``sif2jax.cutest`` without running the packages above it.

    A plain ``import sif2jax`` takes minutes and turns x64 on. Its modules build arrays as they
    load, so each precision gets a copy of its own, under a name that leaves the real one free.
    """
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the CUTEst problems need `pip install sif2jax`", name="sif2jax")
    alias = f"_sif2jax_float{64 if x64 else 32}"
    for parts in ((), ("cutest",), ("cutest", "_quadratic_problems")):
        stub = ModuleType(".".join((alias, *parts)))
        stub.__path__ = [str(Path(spec.origin).parent.joinpath(*parts))]
        sys.modules.setdefault(stub.__name__, stub)
    # One problem imports its base class by the real name, which would load the whole package.
    base = importlib.import_module(f"{alias}._problem")
    sys.modules.setdefault("sif2jax._problem", base)
    try:
        with _quietly():
            return importlib.import_module(f"{alias}.cutest.{module}")
    finally:
        if sys.modules["sif2jax._problem"] is base:
            del sys.modules["sif2jax._problem"]


@contextmanager
def _quietly() -> Iterator[None]:
    """Some problems ask for float64 by name, and are meant to get float32 when x64 is off."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield
