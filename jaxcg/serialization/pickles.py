"""Keeps pickles independent of the package's internal layout, and lets them hold models.

A pickle refers to a class or a function by its `__module__` and its name. Exported ones are given
the module `jaxcg`, so that their files can move. Pickles from earlier releases name modules that do
not exist, so stand-ins for those are put into `sys.modules`, where `pickle` looks first.

A model holds functions that `pickle` refuses. One kind is a wrapper such as `jax.nn.relu`, whose
name leads to the wrapper and not to the function inside it. The other is a lambda, such as the
default final activation of Equinox's `MLP`. `pack_functions` saves both kinds.
"""

import importlib
import importlib.util
import io
import marshal
import pickle
import pkgutil
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_PACKED_KEY = "_packed"

# The modules of earlier releases, and the names that a pickle may look up in each. The empty ones
# are their parent packages. A real module of any of these names would be hidden by its stand-in.
_RELEASED_MODULES = {
    # A released manual showed this path, so programs may import from it too.
    "jaxcg.api.multi_result": ("Minimum", "MultiResult"),
    "jaxcg.core": (),
    "jaxcg.core.history": ("History",),
    "jaxcg.core.method": ("Method",),
    "jaxcg.core.result": ("Result",),
    "jaxcg.core.status": ("Status",),
    "jaxcg.directions": (),
    "jaxcg.directions.products": ("Products",),
    "jaxcg.frontends": (),
    "jaxcg.frontends.composite": ("Composite",),
    "jaxcg.frontends.ends": ("Minimum", "MultiResult"),
    "jaxcg.frontends.minimize": ("minimize",),
    "jaxcg.frontends.multi_result": ("Minimum", "MultiResult"),
    "jaxcg.frontends.multistart": ("multistart",),
    "jaxcg.frontends.optax_direction": ("ScaleByCGState", "scale_by_cg"),
    "jaxcg.frontends.optax_optimiser": ("NonlinearCGState", "nonlinear_cg"),
    "jaxcg.frontends.scipy_method": ("scipy_method",),
}


def register(namespace: dict[str, Any]) -> None:
    """Makes new pickles name `jaxcg`, and old ones load, given the globals of that package."""
    for member in namespace.values():
        if callable(member) and member.__module__.startswith("jaxcg."):
            member.__module__ = "jaxcg"

    for module_name, member_names in _RELEASED_MODULES.items():
        stand_in = ModuleType(module_name)
        for name in member_names:
            setattr(stand_in, name, namespace[name])
        sys.modules[module_name] = stand_in


def pack_functions(fields: dict[str, Any]) -> dict[str, Any]:
    """Returns an object's fields in a form that `pickle` accepts, which is usually as they are."""
    stream = io.BytesIO()
    pickler = _FunctionPickler(stream)
    pickler.dump(fields)
    if not pickler.has_replaced_function:
        return fields
    return {_PACKED_KEY: (stream.getvalue(), pickler.passed_on)}


def unpack_functions(fields: dict[str, Any]) -> dict[str, Any]:
    """Undoes `pack_functions`."""
    if _PACKED_KEY not in fields:
        return fields
    stream, passed_on = fields[_PACKED_KEY]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return passed_on[index]

    return Unpickler(io.BytesIO(stream)).load()


def load_function(
    module: str, name: str, bytecode_version: bytes, code: bytes, closure: list[Any]
) -> Callable[..., Any]:
    """Rebuilds a function from its bytecode and the contents of its closure. Pickles name this."""
    if bytecode_version == importlib.util.MAGIC_NUMBER:
        namespace = vars(importlib.import_module(module))
        cells = tuple(map(CellType, closure))
        return FunctionType(marshal.loads(code), namespace, closure=cells)

    def refuse(*args: Any, **kwargs: Any) -> Any:
        raise RuntimeError(
            f"Another version of Python saved the function {module}.{name}. Pass the result as "
            "resume=, which takes a model's functions from x0."
        )

    return refuse


class _FunctionPickler(pickle.Pickler):
    """Pickles a tree's containers, and the functions that `pickle` refuses.

    Attributes:
        passed_on: The arrays, the classes and the ordinary functions. They are left to the user's
            own pickler, so that no array is copied, and `cloudpickle` can treat them in its way.
        has_replaced_function: Whether the tree holds a function that `pickle` refuses.
    """

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.passed_on: list[Any] = []
        self.has_replaced_function = False

    def persistent_id(self, obj: Any) -> int | None:
        is_ordinary_function = isinstance(obj, FunctionType) and _find_name(obj) is not None
        if not (is_ordinary_function or isinstance(obj, jax.Array | np.ndarray | type)):
            return None
        self.passed_on.append(obj)
        return len(self.passed_on) - 1

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, FunctionType):
            self.has_replaced_function = True
            code = marshal.dumps(obj.__code__)
            closure = [cell.cell_contents for cell in obj.__closure__ or ()]
            arguments = obj.__module__, obj.__qualname__, importlib.util.MAGIC_NUMBER, code, closure
            defaults = {"__defaults__": obj.__defaults__, "__kwdefaults__": obj.__kwdefaults__}
            return load_function, arguments, (None, defaults)

        may_be_wrapper = callable(obj) and not isinstance(obj, BuiltinFunctionType)
        name = _find_name(obj) if may_be_wrapper else None
        if name is None:
            return NotImplemented
        self.has_replaced_function = True
        return pkgutil.resolve_name, (name,)


def _find_name(function: Any) -> str | None:
    """Returns the name by which `pkgutil.resolve_name` finds this very function, if it has one."""
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", "")
    # JAX's public modules come first, since the modules that define its functions may move.
    for module in ("jax.nn", "jax.numpy", getattr(function, "__module__", "")):
        member: Any = sys.modules.get(module)
        for part in name.split("."):
            member = getattr(member, part, None)
        if member is function:
            return f"{module}:{name}"
    return None
