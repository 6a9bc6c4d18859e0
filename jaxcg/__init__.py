"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import manifolds, plot, rules
from jaxcg.api.covariance import covariance, standard_errors
from jaxcg.api.curve_fit import curve_fit
from jaxcg.api.minimize import minimize
from jaxcg.api.multistart import Minimum, MultiResult, multistart  # noqa: F401
from jaxcg.convergence.status import Status
from jaxcg.history import History
from jaxcg.interop.optax_direction import ScaleByCGState, scale_by_cg  # noqa: F401
from jaxcg.interop.optax_optimiser import NonlinearCGState, nonlinear_cg  # noqa: F401
from jaxcg.interop.scipy_method import scipy_method
from jaxcg.objectives.least_squares import LeastSquares
from jaxcg.objectives.scalar import Composite
from jaxcg.result import Result
from jaxcg.rules import Coefficients, Products
from jaxcg.serialization import pickles as _pickles
from jaxcg.solvers.method import METHODS, Method

__all__ = [
    "METHODS",
    "Coefficients",
    "Composite",
    "History",
    "LeastSquares",
    "Method",
    "Products",
    "Result",
    "Status",
    "covariance",
    "curve_fit",
    "manifolds",
    "minimize",
    "multistart",
    "nonlinear_cg",
    "plot",
    "rules",
    "scale_by_cg",
    "scipy_method",
    "standard_errors",
]

# The four classes that are only returned are here so that pickles can name them.
_pickles.register(globals())
