"""Everything that users store must open in every later release.

The files in data/stored were written by version 0.1.0, those in its format_2 by 0.2.0, in format_3
by 0.3.0, in format_4 by 0.4.0, and in format_5 by 0.5.0. Never regenerate them; add new ones.
"""

import json
import lzma
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import GammaPrior
from gpytorch.settings import fast_pred_var
from scipy.spatial.distance import cdist

import gp
from tests.fitting.common import covariance, flat, simulate, with_constant
from tests.laws.cases import Case
from tests.laws.laws import it_is_the_dense_calculation
from tests.models.common import Model
from tests.reference import DATA, assert_close, assert_matrix_close, scipy_matern

STORED = DATA / "stored"
# What version 0.1.0 computed from the objects that it stored.
RELEASED = json.loads((STORED / "release_values.json").read_text())
FORMAT_2 = json.loads((STORED / "format_2/values.json").read_text(encoding="utf-8"))
# What 0.2.0 computed from a fit of each further kind, and from more_objects.pickle.xz.
EACH_KIND = json.loads((STORED / "format_2/more_values.json").read_text(encoding="utf-8"))
FROM_OBJECTS = EACH_KIND.pop("objects")
FORMAT_3 = json.loads((STORED / "format_3/values.json").read_text(encoding="utf-8"))
MORE_OF_FORMAT_3 = json.loads((STORED / "format_3/more_values.json").read_text(encoding="utf-8"))
FORMAT_4 = json.loads((STORED / "format_4/values.json").read_text(encoding="utf-8"))
MORE_OF_FORMAT_4 = json.loads((STORED / "format_4/more_values.json").read_text(encoding="utf-8"))
FORMAT_5 = json.loads((STORED / "format_5/values.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", ["vecchia_fit", "vecchia_anisotropic_fit", "axes_fit"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_format_1_gives_what_it_gave(name, saved_again):
    result, released = gp.load_fit(STORED / f"{name}.npz"), RELEASED[name]
    result = pickle.loads(pickle.dumps(result)) if saved_again else result
    assert result.names == released["names"] and result.summary() == released["summary"]
    assert_close(flat(result.params), released["values"])
    assert_close(flat(result.stderr), released["stderr"])
    assert (result.log_likelihood, result.aic) == (released["log_likelihood"], released["aic"])
    assert_close(result.confint("nu"), released["confint"], 1e-4)
    assert_close(result.compare(2.5), released["compare"], 1e-5)
    if "profile" in released:
        assert_close(result.profile([2.0, 3.0], [0.8, 1.5]), released["profile"], atol=1e-5)


@pytest.mark.parametrize("name", ["components", "varying", "table"])
def test_format_2_gives_what_it_gave(name):
    result, stored = gp.load_fit(STORED / f"format_2/{name}.npz"), FORMAT_2[name]
    row = pd.DataFrame({"east": [2.0], "day": [pd.Timestamp("2020-01-04")], "soil": ["sand"]})
    new = stored.get("new") or (row[["east", "day"]], row[["soil"]])
    assert result.summary() == stored["summary"]
    for got, expected in zip(result.predict(*new, plug_in=True), stored["prediction"], strict=True):
        assert_close(got, expected, 1e-8)


def test_pickles_of_the_classes_that_came_with_format_2():
    objects = pickle.loads((STORED / "format_2/objects.pickle").read_bytes())
    stored = FORMAT_2["objects"]
    points = torch.tensor(stored["points"]).double()
    assert_close(objects["kernel"](points).to_dense(), stored["covariance"], 1e-10)
    assert_close(objects["regressor"].predict(stored["points"]), stored["mean"], 1e-8)
    assert objects["regressor"].get_params().keys() == gp.MaternRegressor().get_params().keys()
    assert objects["check"].crps == stored["crps"]


@pytest.mark.parametrize("name", EACH_KIND)
def test_each_kind_of_fit_of_format_2(name):
    opened, stored = gp.load_fit(STORED / f"format_2/{name}.npz"), EACH_KIND[name]
    result = pickle.loads(pickle.dumps(opened))  # in today's format
    assert opened.summary() == result.summary() == stored["summary"]
    assert_close(result.predict(*stored["new"], plug_in=True), stored["prediction"], 1e-8)
    left_out = result.cross_validate(plug_in=True)
    assert_close([left_out.rmse, left_out.crps], stored["leave_one_out"], 1e-8)
    assert_close(result.cross_validate(3, plug_in=True).crps, stored["three_folds"], 1e-8)
    # This evaluates the likelihood again near the estimate, and compares it with the stored one.
    nu, statistic = stored["compare"]
    assert_close(result.compare(nu).statistic, statistic, atol=1e-5)


@pytest.fixture
def objects_of_format_2():
    return pickle.loads(lzma.decompress((STORED / "format_2/more_objects.pickle.xz").read_bytes()))


@pytest.mark.parametrize(
    "name", ["exact", "vecchia", "vecchia_8_inputs", "unused_vecchia_8_inputs"]
)
def test_likelihoods_pickled_with_format_2(objects_of_format_2, name):
    likelihood, stored = pickle.loads(pickle.dumps(objects_of_format_2[name])), FROM_OBJECTS[name]
    assert_close(likelihood.nll(), stored["nll"], 1e-10)
    assert_close(likelihood.gradient(), stored["gradient"], atol=1e-6)
    if "prediction" in stored:
        got = likelihood.predict(likelihood.model.train_inputs[0][:2] + 0.01)
        assert_close(torch.stack(got), stored["prediction"], 1e-8)


def test_results_pickled_with_format_2(objects_of_format_2):
    objects, fit = objects_of_format_2, EACH_KIND["reml"]
    points = torch.tensor(FROM_OBJECTS["points"]).double()
    assert_close(objects["kernel"](points / 4).to_dense(), FROM_OBJECTS["kernel"], 1e-10)
    for name in ("model", "varying_model"):
        assert_close(objects[name](points).mean, FROM_OBJECTS[name], 1e-8)
    assert objects["report"].params == FROM_OBJECTS["report"]
    assert objects["laplace"].log_evidence == FROM_OBJECTS["log_evidence"]
    assert objects["fit"].summary() == fit["summary"]
    assert_close(objects["prediction"], fit["prediction"])
    assert_close(objects["fit"].compare(0.5), objects["ratio"], 1e-5)
    assert isinstance(objects["warning"], gp.FitWarning)


@pytest.mark.parametrize("name", [name for name in FORMAT_3 if name != "objects"])
def test_each_kind_of_fit_of_format_3(name):
    result, stored = gp.load_fit(STORED / f"format_3/{name}.npz"), FORMAT_3[name]
    assert result.summary() == stored["summary"]
    assert_close(result.predict(*stored["new"], plug_in=True), stored["prediction"], 1e-8)
    assert_close(result.cross_validate(plug_in=True).log_score, stored["log_score"], 1e-6)
    assert_close(result.compare(1.0).statistic, stored["compare"], atol=1e-3)


@pytest.mark.parametrize("name", [name for name in MORE_OF_FORMAT_3 if name != "objects"])
def test_replicates_and_known_noise_of_format_3(name):
    result, stored = gp.load_fit(STORED / f"format_3/{name}.npz"), MORE_OF_FORMAT_3[name]
    assert result.summary() == stored["summary"]
    if "prediction" in stored:
        assert_close(result.predict(stored["new"], plug_in=True), stored["prediction"], 1e-8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("poisson_replicates", {"family": "poisson"}),
        ("binomial_replicates_gaps", {"family": "binomial"}),
        ("censored_replicates", {}),
        ("boxcox_replicates", {"transform": "boxcox"}),
    ],
)
def test_pseudo_observations_of_format_3_are_put_in_order(name, options):
    result = pickle.loads(pickle.dumps(gp.load_fit(STORED / f"format_3/{name}.npz")))
    data = result._problem.data
    given = {key: getattr(data, key) for key in ("trials", "offset", "censored")}
    case = Case(
        data.x,
        data.y,
        {k: v for k, v in given.items() if v is not None} | options,
        data.x[:5] + 0.01,
        None,
    )
    it_is_the_dense_calculation(case, result)


def assert_kernels_open(new_kernels, objects, stored, points):
    for name, restored in new_kernels.items():
        restored.double().load_state_dict(objects[f"{name}_state"])
        for kernel in (objects[name], restored):
            assert_close(kernel(points).to_dense(), stored[name], 1e-10)


def test_kernels_and_results_pickled_with_format_3():
    content = lzma.decompress((STORED / "format_3/more_objects.pickle.xz").read_bytes())
    objects, stored = pickle.loads(content), MORE_OF_FORMAT_3["objects"]
    points = torch.tensor(stored["points"], dtype=torch.float64)
    layers = {name: torch.nn.Linear(2, 1) for name in ("rho", "nu")}
    new_kernels = {
        "kernel": gp.LearnableMaternKernel(nu_prior=GammaPrior(1.0, 1.0), ard_num_dims=2),
        "nonstationary": gp.NonstationaryMaternKernel(**layers),
    }
    assert_kernels_open(new_kernels, objects, stored, points)
    with_tasks = torch.column_stack([points, torch.tensor([0, 1, 0])])
    assert_close(objects["model"](points).mean, stored["model"], 1e-8)
    assert_close(objects["prediction"].mean, stored["model"], 1e-8)
    assert_close(objects["joint_model"](with_tasks).mean, stored["joint_model"], 1e-8)
    assert objects["report"].params == stored["report"]
    assert list(objects["ratio"]) == stored["ratio"]
    assert objects["replicates"].summary() == MORE_OF_FORMAT_3["poisson_replicates"]["summary"]


def test_a_stored_variation_is_still_held():
    source, points = gp.load_fit(STORED / "format_2/varying.npz"), FORMAT_2["varying"]["new"][0]
    params = pickle.loads((STORED / "format_3/varying_params.pickle").read_bytes())
    varying = source._problem.options.varying
    anew = gp.fit_matern(points, np.zeros(len(points)), varying=varying, fixed=params)
    for result in (gp.load_fit(STORED / "format_3/held_variation.npz"), anew):
        assert_close(flat(result.local(points)), flat(source.local(points)), 1e-10)


def test_pickles_of_format_3():
    objects = pickle.loads(lzma.decompress((STORED / "format_3/objects.pickle.xz").read_bytes()))
    stored, restored = FORMAT_3["objects"], gp.MultivariateMaternKernel(2).double()
    points = torch.tensor(stored["points"], dtype=torch.float64)
    restored.load_state_dict(torch.load(STORED / "format_3/multivariate_state.pt"))
    for kernel in (objects["kernel"], restored):
        assert_close(kernel(points).to_dense(), stored["kernel"], 1e-10)
    for name in ("exact", "vecchia"):
        assert_close(objects[name].nll(), stored[name], 1e-10)
    with_tasks = torch.column_stack([points, torch.arange(2)])
    assert_close(objects["joint_model"](with_tasks).mean, stored["joint_model"], 1e-8)
    mean = objects["regressor"].result_.predict(stored["points"], plug_in=True).mean
    assert_close(mean, stored["regressor"], 1e-8)
    assert objects["regressor"].get_params()["transform"] == "log"
    assert_close(objects["averages"], stored["averages"])
    assert objects["averages"].regions.tolist() == ["east", "west"]
    assert objects["check"].brier == stored["brier"]
    assert objects["fit"].summary() == FORMAT_3["joint"]["summary"]


@pytest.mark.parametrize("name", sorted({*FORMAT_4, *MORE_OF_FORMAT_4} - {"objects"}))
def test_each_kind_of_fit_of_format_4(name):
    result = gp.load_fit(STORED / f"format_4/{name}.npz")
    stored = (FORMAT_4 | MORE_OF_FORMAT_4)[name]
    assert result.summary() == stored["summary"]
    assert_close(
        result.predict(*stored["new"], groups=stored["groups"], plug_in=True),
        stored["prediction"],
        1e-8,
    )
    assert_close(result.cross_validate(plug_in=True).log_score, stored["log_score"], 1e-6)
    assert_close(result.compare(1.0).statistic, stored["compare"], atol=1e-3)


def test_pickles_of_format_4():
    objects = pickle.loads(lzma.decompress((STORED / "format_4/objects.pickle.xz").read_bytes()))
    stored = FORMAT_4["objects"]
    points = torch.tensor(stored["points"], dtype=torch.float64)
    new_kernels = {
        "gradients": gp.LearnableMaternKernelGrad(),
        "with_priors": gp.LearnableMaternKernel.with_priors(2),
    }
    assert_kernels_open(new_kernels, objects, stored, points)
    model = objects["model_with_groups"]
    assert_close(model(model.train_inputs[0][:2] + 0.01).mean, stored["model_with_groups"], 1e-8)
    assert_close(objects["product_model"](points).mean, stored["product_model"], 1e-8)
    assert_close(objects["regressor"].predict(stored["points"]), stored["regressor"], 1e-8)
    assert_close(objects["fit"].group_effects["plot"]["effect"], stored["effects"], 1e-8)


@pytest.fixture
def objects_of_format_4():
    return pickle.loads(lzma.decompress((STORED / "format_4/more_objects.pickle.xz").read_bytes()))


def test_kernels_and_results_pickled_with_format_4(objects_of_format_4):
    objects, stored = objects_of_format_4, MORE_OF_FORMAT_4["objects"]
    points = torch.tensor(stored["points"], dtype=torch.float64)
    layers = {name: torch.nn.Linear(2, 1) for name in ("rho", "nu")}
    new_kernels = {
        "kernel": gp.LearnableMaternKernel(ard_num_dims=2),
        "nonstationary": gp.NonstationaryMaternKernel(**layers),
        "multivariate": gp.MultivariateMaternKernel(2),
    }
    assert_kernels_open(new_kernels, objects, stored, points)
    for name in ("exact", "vecchia"):
        assert_close(objects[name].nll(), stored[name], 1e-10)
    with_tasks = torch.column_stack([points, torch.tensor([0, 1, 0])])
    assert_close(objects["joint_model"](with_tasks).mean, stored["joint_model"], 1e-8)
    posterior, fit = objects["posterior"], MORE_OF_FORMAT_4["plain"]
    assert_close(torch.stack([posterior.mean, posterior.variance]), stored["posterior"], 1e-6)
    assert objects["report"].params == stored["report"]
    assert objects["laplace"].log_evidence == stored["log_evidence"]
    assert_close(objects["averages"], stored["averages"])
    assert_close(objects["prediction"], fit["prediction"])
    assert_close(objects["check"].log_score, fit["log_score"])
    assert_close(objects["ratio"].statistic, fit["compare"])
    varying = gp.load_fit(STORED / "format_4/varying.npz")
    assert_close(flat(objects["params"]), flat(varying.params))


def test_models_that_had_predicted_when_they_were_pickled(objects_of_format_4):
    """The first one's caches are GPyTorch's of rank 8, and must not be used."""
    new = torch.tensor(MORE_OF_FORMAT_4["objects"]["points"])
    first = objects_of_format_4["predicting_model"]
    reloaded = Model(
        *first.train_inputs, first.train_targets, ScaleKernel(gp.LearnableMaternKernel())
    )
    reloaded.load_state_dict(objects_of_format_4["model_state"])
    for model in (first, objects_of_format_4["fantasy_model"], reloaded.eval()):
        (x,), y = model.train_inputs, model.train_targets
        cross, among = (np.log(2) * scipy_matern(1.3, cdist(a, x) / 0.3) for a in (new, x))
        weights = np.linalg.solve(among + 0.01 * np.eye(len(x)), cross.T)
        with fast_pred_var():
            got = model(new)
        assert_close(got.mean, y.numpy() @ weights, 1e-4)
        assert_close(got.variance, np.log(2) - (cross.T * weights).sum(0), 1e-4)


def new_tables(stored):
    tables = stored["x"], stored["covariates"]
    return [pd.DataFrame(table) if isinstance(table, dict) else table for table in tables]


@pytest.mark.parametrize("name", [name for name in FORMAT_5 if name != "objects"])
def test_each_kind_of_fit_of_format_5(name):
    result, stored = gp.load_fit(STORED / f"format_5/{name}.npz"), FORMAT_5[name]
    new = new_tables(stored)
    if name == "dates":
        new[0]["day"] = pd.to_datetime(new[0]["day"])
    assert result.summary() == stored["summary"]
    got = result.predict(*new, groups=stored["groups"], plug_in=True)
    assert_close(got, stored["prediction"], 1e-3 if name == "tree" else 1e-8)
    if stored.get("compare") is not None:
        orders = np.ones_like(result.params["nu"]).tolist()
        assert_close(result.compare(orders).statistic, stored["compare"], atol=1e-3)


@pytest.mark.parametrize("name", ["factor", "no_field", "degrees"])
def test_format_5_holds_all_that_the_parameters_uncertainty_needs(name):
    result, stored = gp.load_fit(STORED / f"format_5/{name}.npz"), FORMAT_5[name]
    new = new_tables(stored)
    assert_close(result.predict(*new, groups=stored["groups"]).variance, stored["variance"], 0.02)


def test_pickles_of_format_5():
    objects = pickle.loads(lzma.decompress((STORED / "format_5/objects.pickle.xz").read_bytes()))
    stored = FORMAT_5["objects"]
    points = torch.tensor(stored["points"], dtype=torch.float64)
    layers = {name: torch.nn.Linear(2, 1) for name in ("rho", "nu")}
    new_kernels = {
        "kernel": gp.LearnableMaternKernel(ard_num_dims=2),
        "gradients": gp.LearnableMaternKernelGrad(),
        "multivariate": gp.MultivariateMaternKernel(2),
        "nonstationary": gp.NonstationaryMaternKernel(**layers),
    }
    assert_kernels_open(new_kernels, objects, stored, points)
    for name in ("exact", "vecchia"):
        assert_close(objects[name].nll(), stored[name], 1e-10)
    normals = [("model", objects["posterior"])]
    normals += [(name, objects[name](points.float())) for name in ("model", "fantasy")]
    for name, normal in normals:
        assert_close(torch.stack([normal.mean, normal.variance]), stored[name], 1e-5)
    assert_close(objects["regressor"].predict(stored["points"]), stored["regressor"], 1e-8)
    assert_close(objects["fit_model"](points).mean, stored["fit_model"], 1e-8)
    assert objects["fit"].summary() == FORMAT_5["varying"]["summary"]
    assert_close(flat(objects["params"]), flat(objects["fit"].params))
    assert_close(objects["prediction"], stored["prediction"])
    assert_close(objects["averages"].mean, stored["averages"])
    scalars = {"report": "params", "laplace": "log_evidence", "check": "crps", "ratio": "p_value"}
    assert all(getattr(objects[name], field) == stored[name] for name, field in scalars.items())


@pytest.fixture
def objects():
    return pickle.loads((STORED / "public_objects.pickle").read_bytes())


@pytest.mark.parametrize("saved_again", [False, True])
def test_pickles_of_every_public_class(objects, saved_again):
    objects = pickle.loads(pickle.dumps(objects)) if saved_again else objects
    losses, results = RELEASED["likelihoods"], RELEASED["results"]
    assert_close(objects["exact"].nll(), losses["exact"], 1e-12)
    for name in ("vecchia", "unused_vecchia"):
        assert_close(objects[name].nll(), losses["vecchia"], 1e-12)
        assert_matrix_close(objects[name].hessian(), np.array(losses["vecchia_hessian"]), 1e-9)
    assert objects["report"].params == results["report_params"]
    assert objects["laplace"].log_evidence == results["log_evidence"]
    assert objects["prediction"].variance.tolist() == results["prediction"][1]
    assert objects["ratio"].p_value == results["ratio"][1]
    assert objects["vecchia_fit"].summary() == RELEASED["vecchia_fit"]["summary"]
    assert_close(objects["kernel"].nu, [0.5, 2.0], 1e-6)
    assert isinstance(objects["warning"], gp.FitWarning) and objects["partition"].t1 == 25
    assert all(value is getattr(gp, name) for name, value in objects["names"].items())


def test_new_pickles_name_no_private_module(objects):
    strings = [argument for _, argument, _ in pickletools.genops(pickle.dumps(objects))]
    assert "gp" in strings
    assert not [s for s in strings if str(s).startswith(("gp.", "torch_besselk."))]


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


@pytest.mark.parametrize("options", [{}, {"neighbors": 1, "anisotropy": "full", "reml": True}])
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
    places = range(0, len(content), 3)
    for place in places:
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            opened = gp.load_fit(path)
        except ValueError as error:
            refused += "is damaged" in str(error)
        else:  # a time stamp, say
            assert opened.summary() == whole.summary()
    assert refused > 0.8 * len(places)
