"""What later releases must keep: names and signatures."""

import inspect

import pandas as pd
import pytest

import gp
import torch_besselk
from tests.fitting.common import simulate
from tests.reference import DATA

STORED = DATA / "stored"
LIKELIHOOD = dict.fromkeys(("nll", "gradient", "hessian", "fisher"), "theta=None, raw=False")
SCALE = "trials=None, offset=None, link=False"
FORECAST = (
    f"covariates=None, *, nugget=True, neighbors=None, progress=None, {SCALE}, component=None, "
    "groups=None, plug_in=False"
)
SIGNATURES = {
    torch_besselk: {
        "PAPER_PARTITION": None,
        "besselk": "nu, x, *, partition=None, fused=False",
        "besselk_xv": "nu, x",
        "log_besselk": "nu, x, *, fused=False",
        "matern_correlation": "nu, r, *, fused=False",
        "matern_derivatives": "nu, r2, orders, *, fused=False",
        "matern_matrix": "nu, x1, x2=None, *, lengthscale=1.0, fused=False",
        "scaled_besselk": "nu, x, *, fused=False",
    },
    gp: {
        "ExactMarginalLikelihood": "likelihood, model, *, likelihood_args=None",
        "FitWarning": None,
        "LearnableMaternKernel": "nu=1.5, nu_prior=None, nu_constraint=None, *, fused=False, "
        "**kernel_args",
        "LearnableMaternKernelGrad": "nu=2.5, nu_prior=None, nu_constraint=None, *, fused=False, "
        "**kernel_args",
        "MaternFit": None,
        "MultivariateMaternKernel": "num_tasks, task_feature=None, *, variance_prior=None, "
        "variance_constraint=None, correlation_prior=None, **kernel_args",
        "NonstationaryMaternKernel": "sigma=None, rho=None, nu=None, **kernel_args",
        "VecchiaLikelihood": "likelihood, model, neighbors=30, *, likelihood_args=None",
        "fit": "mll, method='newton', *, progress=None",
        "fit_matern": "x, y, mean='constant', covariates=None, nugget=True, nu=None, "
        "anisotropy=None, method='newton', reml=False, init=None, neighbors=None, progress=None, "
        "*, distributed=False, components=1, noise=None, varying=(), fused=None, "
        "family='gaussian', trials=None, offset=None, censored=None, transform=None, joint=False, "
        "fixed=None, separable=False, groups=None",
        "laplace": "mll",
        "load_fit": "path",
        "lonlat_to_xyz": "longitude, latitude, radius=6371.0088",
    },
    gp.ExactMarginalLikelihood: {
        **LIKELIHOOD,
        "forward": "function_dist, target, *params, **kwargs",
        "names": None,
        "theta": "raw=False",
    },
    gp.LearnableMaternKernel: {
        "forward": "x1, x2, diag=False, **params",
        "with_priors": "ard_num_dims, **kernel_args",
    },
    gp.VecchiaLikelihood: {"predict": "x_new"},
    gp.MaternFit: {
        "average": "points, regions, covariates=None, weights=None, *, nugget=True, "
        "neighbors=None, progress=None, groups=None, offset=None, plug_in=False",
        "coefficients": "level=0.95",
        "compare": "nu",
        "contrast": "weights, level=0.95",
        "confint": "name='nu', level=0.95",
        "cross_validate": "folds=None, *, progress=None, variable=None, plug_in=False",
        "exceedance": f"x_new, threshold, {FORECAST}",
        "group_effects": None,
        "local": "x_new",
        "model": None,
        "plot_map": "x_new=None, covariates=None, *, region=None, label=None, groups=None, "
        "offset=None, replicate=0, progress=None",
        "plot_residuals": "seed=0",
        "plot_profile": "rho=None, nu=None, *, ax=None, progress=None, variable=None",
        "plot_variogram": "bins=15, *, ax=None",
        "predict": f"x_new, {FORECAST}",
        "profile": "rho, nu, *, progress=None, variable=None",
        "quantile": f"x_new, q, {FORECAST}",
        "residuals": "seed=0",
        "save": "path",
        "simulate": "x_new, covariates=None, *, draws=1, conditional=True, nugget=True, "
        f"neighbors=None, seed=None, {SCALE}, groups=None, plug_in=False",
        "summary": "",
    },
    gp.MaternRegressor: {
        "fit": "X, y, noise=None, *, trials=None, offset=None, censored=None",
        "get_params": "deep=True",
        "predict": "X, return_std=False, return_cov=False, *, trials=None, offset=None",
        "sample_y": "X, n_samples=1, random_state=0, *, trials=None, offset=None",
        "score": "X, y, sample_weight=None, *, trials=None, offset=None",
        **dict.fromkeys(("family", "fixed", "separable", "transform")),
        # scikit-learn writes these three, for its routing of metadata.
        **dict.fromkeys(("set_fit_request", "set_predict_request", "set_score_request")),
    },
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))[1:-1]


def public(owner):
    return sorted(name for name in vars(owner) if not name.startswith("_"))


@pytest.mark.parametrize("owner", SIGNATURES)
def test_public_names_and_signatures(owner):
    pinned = SIGNATURES[owner]
    assert public(owner) == sorted(getattr(owner, "__all__", pinned)) == sorted(pinned)
    callables = {name: text for name, text in pinned.items() if text is not None}
    assert {name: signature(getattr(owner, name)) for name in callables} == callables


def test_public_attributes():
    attributes = "aic at_bound converged covariance iterations log_likelihood messages names params"
    assert public(gp.load_fit(STORED / "fit.npz")) == [*attributes.split(), "stderr"]
    cuts = "a1 a2 a3 near_integer nu1 t1 t2 t3 t4"
    assert public(torch_besselk.PAPER_PARTITION) == cuts.split()


def test_the_regressor():
    assert [name for name in dir(gp) if name[0] != "_"] == sorted([*gp.__all__, "MaternRegressor"])
    assert signature(gp.MaternRegressor) == (
        "*, mean='constant', nugget=True, nu=None, anisotropy=None, method='newton', reml=False, "
        "init=None, neighbors=None, components=1, varying=(), progress=None, fused=None, "
        "family='gaussian', transform=None, fixed=None, separable=False"
    )
    x, y, _ = simulate(replicates=1)
    model = gp.MaternRegressor().fit(pd.DataFrame(x, columns=["east", "north"]), y)
    fitted = ["feature_names_in_", "n_features_in_", "nu_", "result_"]
    assert public(model) == sorted({*model.get_params(), *fitted} - {"transform"})


def test_the_version():
    assert torch_besselk.__version__ == "0.5.0"
