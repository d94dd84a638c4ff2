"""Files that were tampered with, and input past the stated limits."""

import json
import tracemalloc
import zipfile

import numpy as np
import pytest

import gp
from gp._engine.solvers import memory
from tests.fitting.common import simulate


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    x, y, covariate = simulate(replicates=1)
    path = tmp_path_factory.mktemp("fit") / "fit.npz"
    gp.fit_matern(x, y, covariates=covariate, neighbors=10).save(path)
    return dict(np.load(path))


def assert_refused(path):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged"):
            gp.load_fit(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "option",
    [
        {"neighbors": -3},
        {"neighbors": 2.5},
        {"components": 10**6},
        {"mean": "linear"},
        {"method": "guess"},
        {"varying": ["colour"]},
        {"anisotropy": [0, 10**9]},
        {"columns": [[7]]},
        {"fixed": {"nu": float("nan")}},
    ],
    ids=str,
)
def test_options(option, arrays, tmp_path):
    header = json.loads(str(arrays["header"]))
    header["options"] |= option
    np.savez(tmp_path / "fit", **arrays | {"header": json.dumps(header)})
    assert_refused(tmp_path / "fit.npz")


@pytest.mark.parametrize(
    "change", [lambda a: a[1:], lambda a: a + np.inf, lambda a: a * np.nan, lambda a: a + 1j]
)
@pytest.mark.parametrize(
    "name", ["data.x", "data.y", "data.covariates", "estimates.state", "estimates.beta"]
)
def test_arrays(name, change, arrays, tmp_path):
    np.savez(tmp_path / "fit", **arrays | {name: change(arrays[name])})
    assert_refused(tmp_path / "fit.npz")


@pytest.mark.parametrize("name", ["data.extra", "data.x", "data.noise", "estimates.beta"])
def test_a_member_that_inflates(name, arrays, tmp_path):
    np.savez(tmp_path / "fit", **{key: a for key, a in arrays.items() if key != name})
    file = zipfile.ZipFile(tmp_path / "fit.npz", "a", zipfile.ZIP_DEFLATED, compresslevel=1)
    with file, file.open(f"{name}.npy", "w") as member:
        np.save(member, np.zeros((2**21, 2) if name.startswith("data") else 2**22))
    assert_refused(tmp_path / "fit.npz")


def test_a_newer_format_may_have_new_arrays(arrays, tmp_path):
    header = json.dumps(json.loads(str(arrays["header"])) | {"format_version": 99})
    np.savez(tmp_path / "fit", **arrays | {"header": header, "data.extra": np.zeros(3)})
    with pytest.raises(ValueError, match="Upgrade torch-besselk"):
        gp.load_fit(tmp_path / "fit.npz")


def test_a_sound_file_that_does_not_fit(arrays, tmp_path, monkeypatch):
    np.savez(tmp_path / "fit", **arrays)
    assert gp.load_fit(tmp_path / "fit.npz").converged
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 1000)
    with pytest.raises(ValueError, match="too large.*larger machine"):
        gp.load_fit(tmp_path / "fit.npz")


def test_too_many_levels_or_components():
    x = np.arange(10_002.0)
    with pytest.raises(ValueError, match="5,001 levels, and the limit is 5,000.*as groups"):
        gp.fit_matern(x, np.sin(x), covariates=[f"a{k // 2}" for k in x], neighbors=30)
    with pytest.raises(ValueError, match="components is 1,000,000, and the limit is 1,000"):
        gp.fit_matern(x, np.sin(x), components=10**6)
