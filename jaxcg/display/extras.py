"""Imports an optional dependency at the moment that it is needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, which jaxcg's ``extra`` installs, or say how to get it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        # A package that is there but broken needs another remedy.
        if error.name != package:
            raise
        raise ImportError(
            f"This feature needs {package}, which is not installed. Run `pip install {package}`, "
            f"or install jaxcg with its [{extra}] extra.",
            name=package,
        ) from error
    return importlib.import_module(module)
