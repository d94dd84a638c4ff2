"""Imports run one way, down the layers of docs/architecture.md."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import setuptools

ROOT = Path(__file__).parent.parent
# From the top. Parts on one level are siblings, and do not import each other.
LAYERS = {
    "gp": [
        ["__init__"],
        ["_extras", "_pickles"],
        ["_spatial", "_likelihoods"],
        ["_kernels", "_optimize"],
        ["_engine"],
        ["_arguments", "_compiling", "_device", "_listing", "_warnings"],
    ],
    "gp._engine": [
        ["prediction"],
        ["likelihood"],
        ["covariances"],
        ["solvers"],
        ["sites"],
        ["thresholds"],
    ],
    "gp._spatial": [
        ["regressor"],
        ["fit_matern"],
        ["result"],
        ["search"],
        ["likelihood"],
        ["model"],
        ["reading"],
    ],
    "torch_besselk": [
        ["__init__"],
        ["_pickles"],
        ["_api"],
        ["_autograd"],
        ["_tables"],
        ["_methods"],
        ["_cache", "_device", "_shapes"],
    ],
}


def imported_by(source):
    """Each dotted name that a file imports, in parts."""
    package = ".".join(source.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def imports(package):
    """Each part of the package, with each dotted name that it imports."""
    for source in ROOT.joinpath(*package.split(".")).rglob("*.py"):
        part = source.relative_to(ROOT).with_suffix("").parts[package.count(".") + 1]
        yield from ((part, name) for name in imported_by(source))


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_down_the_layers(package):
    depth = {part: level for level, parts in enumerate(LAYERS[package]) for part in parts}
    prefix, size = package.split("."), package.count(".") + 1
    edges = {(part, name[size]) for part, name in imports(package) if name[:size] == prefix}
    assert len(edges) >= len(depth)
    assert not [(a, b) for a, b in edges if a != b and depth[a] >= depth[b]]


@pytest.mark.parametrize("package", ["gp", "torch_besselk"])
def test_no_imports_run_in_a_circle(package):
    """Imports for types count too."""
    graph = {}
    for source in (ROOT / package).rglob("*.py"):
        path = source.relative_to(ROOT).with_suffix("").parts
        graph[".".join(path).removesuffix(".__init__")] = list(imported_by(source))
    edges = {
        module: {".".join(n if ".".join(n) in graph else n[:-1]) for n in names} & set(graph)
        for module, names in graph.items()
    }
    assert sum(map(len, edges.values())) > len(edges)
    graphlib.TopologicalSorter(edges).prepare()


def test_few_files_name_the_argument_groups():
    """The others see only sets of random effects. ``geometry.groups`` are those of the axes."""
    words = r"grouping|group_(sigma|effects|kernels)|(data|terms|reading)\.groups|\.groups import"
    words += r"|groups=groups|\"groups\""
    sources = {path: path.read_text() for path in (ROOT / "gp").rglob("*.py")}
    found = [path.name for path, text in sources.items() if re.search(words, text, re.IGNORECASE)]
    assert "fit_matern.py" in found and len(found) <= 12, found


def test_the_optimisers_know_no_covariance():
    used = {name[1] for part, name in imports("gp") if part == "_optimize" and name[0] == "gp"}
    assert used <= {"_optimize"}


def test_the_private_model_knows_no_likelihood():
    inner = [name for part, name in imports("gp._likelihoods") if part == "private"]
    assert {name[2] for name in inner if name[:2] == ["gp", "_likelihoods"]} == {"private"}


def test_the_wheel_has_every_folder():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = setuptools.find_packages(ROOT, include=settings["packages"]["find"]["include"])
    sources = [path for name in ("gp", "torch_besselk") for path in (ROOT / name).rglob("*.py")]
    assert set(found) == {".".join(path.parent.relative_to(ROOT).parts) for path in sources}


def test_gp_uses_only_the_public_names_of_torch_besselk():
    names = [name[1] for _, name in imports("gp") if name[0] == "torch_besselk"]
    assert names and not [name for name in names if name.startswith("_")]


def test_torch_besselk_needs_only_torch():
    used = {name[0] for _, name in imports("torch_besselk")} - sys.stdlib_module_names
    assert used == {"torch", "torch_besselk"}
    code = "import sys, torch_besselk as t; t.besselk(1, 2); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert {"torch_besselk", "gp", "gpytorch", "scipy"} & set(loaded.split()) == {"torch_besselk"}


def run_python(code, folder=ROOT):
    """In a new interpreter, which looks in ``folder`` before the installed packages."""
    code = f"import sys; sys.path.insert(0, {str(folder)!r})\n{code}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_scikit_learn_is_imported_on_first_use():
    code = """
import gp, pickle
from gp import *
print("MaternRegressor" in dir(gp), hasattr(gp, "Other"), "sklearn" in sys.modules)
print(pickle.loads(b"cgp\\nMaternRegressor\\n.") is gp.MaternRegressor, "sklearn" in sys.modules)
"""
    assert run_python(code).splitlines() == ["True False False", "True True"]


@pytest.mark.parametrize("state", ["absent", pytest.param("too old", marks=pytest.mark.slow)])
def test_gp_works_without_a_usable_scikit_learn(state, tmp_path):
    hide = "sys.modules['sklearn'] = None" if state == "absent" else ""
    if state == "too old":
        (record := tmp_path / "scikit_learn-1.5.2.dist-info").mkdir()
        (record / "METADATA").write_text("Name: scikit-learn\nVersion: 1.5.2\n")
    code = f"""{hide}
import gp, pydoc
from gp import *
assert "MaternRegressor" not in dir(gp) and "fit_matern" in dir(gp)
assert "fit_matern(" in pydoc.plain(pydoc.render_doc(gp))
assert hasattr(gp, "Prediction") and not hasattr(gp, "Other")
for use in ("gp.MaternRegressor", "from gp import MaternRegressor"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    bound = project["optional-dependencies"]["sklearn"][0].removeprefix("scikit-learn>=")
    remedy = f"scikit-learn {bound} or later. Install it with pip install 'torch-besselk[sklearn]'"
    assert run_python(code, tmp_path).count(remedy) == 2
