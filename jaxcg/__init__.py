"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import plot
from jaxcg.checkpoint import pickles as _pickles
from jaxcg.directions.products import Products
from jaxcg.frontends.composite import Composite
from jaxcg.frontends.covariance import covariance, standard_errors
from jaxcg.frontends.minimize import minimize
from jaxcg.frontends.multi_result import Minimum, MultiResult  # noqa: F401
from jaxcg.frontends.multistart import multistart
from jaxcg.frontends.optax_direction import ScaleByCGState, scale_by_cg  # noqa: F401
from jaxcg.frontends.optax_optimiser import NonlinearCGState, nonlinear_cg  # noqa: F401
from jaxcg.frontends.scipy_method import scipy_method
from jaxcg.solver.history import History
from jaxcg.solver.method import METHODS, Method
from jaxcg.solver.result import Result
from jaxcg.termination.status import Status

__all__ = [
    "METHODS",
    "Composite",
    "History",
    "Method",
    "Products",
    "Result",
    "Status",
    "covariance",
    "minimize",
    "multistart",
    "nonlinear_cg",
    "plot",
    "scale_by_cg",
    "scipy_method",
    "standard_errors",
]

# The four classes that are only returned are here so that pickles can name them.
_pickles.register(globals())
