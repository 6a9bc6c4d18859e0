"""Every public name and signature. A released one may gain options, and may never lose any."""

import dataclasses
import inspect

import jaxcg
from jaxcg.api.multistart import Minimum, MultiResult

SHARED = (
    "method='auto', jac=None, has_aux=False, tol=None, maxiter=10000, maxfev=None, bounds=None, "
    "preconditioner=None, stop=None, callback=None, history=False, progress=False"
)
UNCERTAINTY = "(fun, x, args=(), *, bounds=None, frozen=None, only=None, has_aux=False)"
SIGNATURES = {
    jaxcg.minimize: (
        f"(fun, x0, args=(), *, {SHARED}, resume=None, frozen=None, ftol=None, options=None, "
        "manifold=None, verify=True, callback_every=1)"
    ),
    jaxcg.multistart: (
        f"(fun, starts, args=(), *, batch_size=None, {SHARED}, frozen=None, ftol=None, "
        "manifold=None, verify=True, options=None, callback_every=1)"
    ),
    jaxcg.covariance: UNCERTAINTY,
    jaxcg.standard_errors: UNCERTAINTY,
    jaxcg.LeastSquares: "(residuals, loss='linear', f_scale=1.0)",
    jaxcg.curve_fit: (
        "(f, xdata, ydata, p0=None, sigma=None, absolute_sigma=False, check_finite=None, "
        "bounds=(-inf, inf), method=None, jac=None, *, full_output=False, nan_policy=None, "
        "loss='linear', f_scale=1.0, maxfev=None, max_nfev=None, **unneeded)"
    ),
    jaxcg.nonlinear_cg: "(method='auto', *, preconditioner=None, verify=True)",
    jaxcg.scale_by_cg: "(method='auto', *, preconditioner=None)",
    jaxcg.scipy_method: (
        "(fun, x0, args=(), *, jac=None, bounds=None, constraints=(), callback=None, "
        "method='auto', tol=None, gtol=None, norm=None, maxiter=None, c1=None, c2=None, eps=None, "
        "finite_diff_rel_step=None, return_all=False, disp=False, ftol=None, maxfun=None, "
        "maxcor=None, workers=None, **unknown)"
    ),
    jaxcg.Coefficients: "(beta, theta=1, gamma=0)",
    jaxcg.Composite: "(linear, loss)",
    jaxcg.Method: (
        "(rule='hhsfr', *, c1=0.0001, c2=None, restart='powell', memory=0, diagonal=None, "
        "line_search='approximate', first_step='auto', step_range=None, norm=inf, tol=None)"
    ),
    jaxcg.Method.published: "(name, *, rule=None)",
    jaxcg.Products: "(gg, gy, gd, g0g0, g0d, dy, yy, dd, step, c2)",
    jaxcg.Result: "(x, fun, jac, aux, success, status, nit, nfev, njev, history=None, state=None)",
    jaxcg.History: (
        "(fun, grad_norm, step, beta, restart, length, x=None, nfev=None, aux=None, products=None)"
    ),
    jaxcg.History.trimmed: "(self)",
    jaxcg.plot.history: "(results, *, labels=None, quantity='grad_norm', ax=None)",
    jaxcg.plot.profile: "(costs, *, ax=None)",
    jaxcg.manifolds.Sphere: "(axis=-1)",
    jaxcg.manifolds.Stiefel: "()",
    jaxcg.manifolds.PositiveDefinite: "()",
    jaxcg.manifolds.Manifold.project: "(self, x)",
    jaxcg.manifolds.Manifold.tangent: "(self, x, v)",
    jaxcg.manifolds.Manifold.retract: "(self, x, v)",
    jaxcg.manifolds.Manifold.transport: "(self, x, y, v)",
    jaxcg.manifolds.Manifold.whiten: "(self, x, change)",
    jaxcg.manifolds.Manifold.unwhiten: "(self, x, v)",
    MultiResult.minima: "(self, *, by='x', tol=None)",
    Minimum: "(x, fun, count)",
}


def test_names():
    assert " ".join(jaxcg.__all__) == (
        "METHODS Coefficients Composite History LeastSquares Method Products Result Status "
        "covariance curve_fit manifolds minimize multistart nonlinear_cg plot rules scale_by_cg "
        "scipy_method standard_errors"
    )
    assert jaxcg.manifolds.__all__ == ["Manifold", "PositiveDefinite", "Sphere", "Stiefel"]
    assert jaxcg.plot.__all__ == ["history", "profile"]
    assert " ".join(jaxcg.rules.__all__) == (
        "ccomb ccomb_printed cd dk dy fr gn hdy hdyz hhsfr hlscd hlscd_m1 hlscd_m2 hlscd_m3 "
        "hlscd_m4 hs hs_plus hus hz ls lscdmax prp prp_plus spectral ts ttprp"
    )
    assert [field.name for field in dataclasses.fields(MultiResult)][:2] == ["best", "results"]


def test_signatures():
    for function, expected in SIGNATURES.items():
        parameters = inspect.signature(function).parameters.values()
        bare = inspect.Signature(
            [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
        )
        assert str(bare) == expected


def test_methods():
    assert " ".join(jaxcg.METHODS) == (
        "auto hhsfr ccomb ccomb-printed hlscd hlscd-m1 hlscd-m2 hlscd-m3 hlscd-m4 fr prp prp+ hs "
        "hs+ dy cd ls ts hus gn hdy hdyz lscdmax hz dk ttprp spectral"
    )


def test_status_codes():
    assert " ".join(f"{status.name}={status.value}" for status in jaxcg.Status) == (
        "RUNNING=-1 CONVERGED=0 PRECISION_LIMIT=1 MAX_ITERATIONS=2 MAX_EVALUATIONS=3 "
        "LINE_SEARCH_FAILED=4 NON_FINITE=5 UNBOUNDED=6 STOPPED=7 NO_MINIMUM=8"
    )


def test_the_path_that_a_released_manual_gave_for_multi_result_still_imports():
    from jaxcg.api.multi_result import MultiResult as Released

    assert Released is MultiResult
