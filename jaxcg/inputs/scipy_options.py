"""The `options` of `scipy.optimize.minimize` and `jax.scipy.optimize.minimize`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxcg.inputs.options import Options
from jaxcg.solve.core.method import named

_KEYWORDS = {"gtol": "tol", "ftol": "ftol", "maxiter": "maxiter", "maxfun": "maxfev"}
_SETTINGS = {"norm": "norm", "c1": "c1", "c2": "c2", "maxcor": "memory"}
# They tune another solver's line search, differences or printing, and mean nothing here.
_IGNORED = ("maxls", "line_search_maxiter", "eps", "finite_diff_rel_step", "disp", "iprint")


def with_scipy_options(options: Options, given: Mapping[str, Any] | None) -> Options:
    """As in SciPy, an entry of `given` overrides the keyword of the same meaning."""
    if given is None:
        return options
    if not isinstance(given, Mapping):
        raise TypeError(f"options must be a dictionary, not {type(given).__name__}.")
    known = [*_KEYWORDS, "maxgrad", *_SETTINGS, *_IGNORED]
    given = {name: value for name, value in given.items() if value is not None}
    if unknown := [repr(name) for name in given if name not in known]:
        raise ValueError(
            f"Unknown options: {', '.join(unknown)}. The choices are {', '.join(known)}."
        )
    changes = {new: given[old] for old, new in _KEYWORDS.items() if old in given}
    if "maxgrad" in given:
        # No solve takes more gradients than values.
        changes["maxfev"] = min(given["maxgrad"], changes.get("maxfev", given["maxgrad"]))
    if settings := {new: given[old] for old, new in _SETTINGS.items() if old in given}:
        method = named(options.method)
        if method is None:
            names = ", ".join(name for name in _SETTINGS if name in given)
            raise ValueError(f'options sets {names}, so name a method too, such as "lbfgs".')
        changes["method"] = dataclasses.replace(method, **settings)
    return dataclasses.replace(options, **changes)
