"""What later releases must keep: names, signatures, and everything that users store.

The files in data/stored were written by version 0.1.0. Never regenerate them; add new ones.
"""

import inspect
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import gp
import torch_besselk
from tests.fitting.common import covariance, flat, simulate, with_constant
from tests.reference import DATA, assert_close, scipy_matern

STORED = DATA / "stored"
LIKELIHOOD = dict.fromkeys(("nll", "gradient", "hessian", "fisher"), "theta=None, raw=False")
SIGNATURES = {
    torch_besselk: {
        "PAPER_PARTITION": None,
        "besselk": "nu, x, *, partition=None",
        "besselk_xv": "nu, x",
        "log_besselk": "nu, x",
        "matern_correlation": "nu, r",
        "matern_derivatives": "nu, r2, orders",
        "matern_matrix": "nu, x1, x2=None, *, lengthscale=1.0",
        "scaled_besselk": "nu, x",
    },
    gp: {
        "ExactMarginalLikelihood": "likelihood, model",
        "FitWarning": None,
        "LearnableMaternKernel": "nu=1.5, nu_prior=None, nu_constraint=None, **kernel_args",
        "MaternFit": None,
        "VecchiaLikelihood": "likelihood, model, neighbors=30",
        "fit": "mll, method='newton', *, progress=None",
        "fit_matern": "x, y, mean='constant', covariates=None, nugget=True, nu=None, "
        "anisotropy=None, method='newton', reml=False, init=None, neighbors=None, progress=None, "
        "*, distributed=False",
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
    gp.MaternFit: {
        "compare": "nu",
        "confint": "name='nu', level=0.95",
        "model": None,
        "plot_profile": "rho=None, nu=None, *, ax=None, progress=None",
        "plot_variogram": "bins=15, *, ax=None",
        "predict": "x_new, covariates=None, *, nugget=True, neighbors=None, progress=None",
        "profile": "rho, nu, *, progress=None",
        "save": "path",
        "simulate": "x_new, covariates=None, *, draws=1, conditional=True, nugget=True, "
        "neighbors=None, seed=None",
        "summary": "",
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


def test_imports_run_one_way():
    code = "import sys, torch_besselk as t; t.besselk(1, 2); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "torch_besselk" in loaded.split() and not {"gp", "gpytorch", "scipy"} & set(
        loaded.split()
    )
    for package, banned in [(gp, r"torch_besselk(\.| import _)"), (torch_besselk, "import numpy")]:
        for source in Path(package.__file__).parent.glob("*.py"):
            assert not re.search(banned, source.read_text()), source


def test_a_stored_fit_opens_and_predicts():
    x, y, covariate = simulate(n=40, replicates=1)
    for result in (
        gp.load_fit(STORED / "fit.npz"),
        pickle.loads((STORED / "fit.pickle").read_bytes()),
    ):
        params, design = result.params, with_constant(covariate)
        matrix = covariance(params, x, x) + params["nugget"] * np.eye(40)
        field = covariance(params, x[:3] + 1, x) @ np.linalg.solve(
            matrix, y - design @ params["beta"]
        )
        got = result.predict(x[:3] + 1, covariate[:3]).mean
        assert_close(got, design[:3] @ params["beta"] + field, 1e-10)
        assert_close(result.compare(params["nu"]).statistic, 0, atol=1e-6)
    model = pickle.loads((STORED / "model.pickle").read_bytes())
    assert_close(model(torch.tensor(np.hstack([x + 1, covariate])[:3])).mean, got, 1e-9)


def test_stored_kernels_open():
    pickled = pickle.loads((STORED / "kernel.pickle").read_bytes())
    restored = gp.LearnableMaternKernel().double()
    restored.load_state_dict(torch.load(STORED / "kernel_state.pt"))
    x = torch.tensor([0.0, 0.5], dtype=torch.float64)
    for kernel in (pickled, restored):
        assert_close(kernel(x).to_dense()[0, 1], scipy_matern(0.8, 0.5 / 2), 1e-13)


@pytest.mark.parametrize("options", [{}, {"neighbors": 8, "anisotropy": "full", "reml": True}])
def test_saving_round_trip(options, tmp_path):
    x, y, covariate = simulate()
    result = gp.fit_matern(x, y, covariates=covariate, **options)
    result.save(tmp_path / "fit")
    reopened = gp.load_fit(tmp_path / "fit")
    assert reopened.summary() == result.summary() and [p.name for p in tmp_path.iterdir()] == [
        "fit"
    ]
    assert np.array_equal(flat(reopened.stderr), flat(result.stderr))
    assert np.array_equal(*(r.predict(x + 0.1, covariate) for r in (result, reopened)))


def test_foreign_damaged_and_newer_files(tmp_path):
    path, arrays = tmp_path / "fit.npz", dict(np.load(STORED / "fit.npz"))
    header = json.loads(str(arrays["header"]))
    assert (header["format"], header["format_version"]) == ("torch-besselk fit", 1)
    np.savez(path, **{**arrays, "header": json.dumps({**header, "format_version": 99})})
    with pytest.raises(ValueError, match="version 99"):
        gp.load_fit(path)
    for content in (b"", pickle.dumps([1]), (STORED / "fit.npz").read_bytes()[:-200]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fit"):
            gp.load_fit(path)
    np.savez(path, **{**arrays, "data.x": np.array([object()])})
    with pytest.raises(ValueError, match="not a saved fit"):
        gp.load_fit(path)


def test_any_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    content, path = (STORED / "fit.npz").read_bytes(), tmp_path / "fit.npz"
    whole, refused = gp.load_fit(STORED / "fit.npz"), 0
    for place in range(len(content)):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            opened = gp.load_fit(path)
        except ValueError as error:
            refused += "is damaged" in str(error)
        else:  # a time stamp, say
            assert opened.summary() == whole.summary()
    assert refused > 0.8 * len(content)
