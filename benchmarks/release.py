"""An earlier version as a peer, taken from the repository's history and run in its own process."""

import functools
import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import torch

import gp

COMMITS = {"0.1.0": "10c81cd", "0.2.0": "b10f733"}


@functools.cache
def _checkout(version: str) -> tempfile.TemporaryDirectory:
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parent.parent
    archive = subprocess.check_output(
        ["git", "archive", COMMITS[version], "gp", "torch_besselk"], cwd=root
    )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    Path(folder.name, "peer.py").write_text(Path(__file__).read_text())
    return folder


def _in_release(version, function, *arguments, **options):
    request = pickle.dumps((function.__name__, arguments, options, torch.get_num_threads()))
    command = [sys.executable, "peer.py"]
    return pickle.loads(
        subprocess.check_output(command, input=request, cwd=_checkout(version).name)
    )


def timed_fit(x: np.ndarray, y: np.ndarray, x_new: np.ndarray | None = None, **options) -> dict:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gp.FitWarning):
        result = gp.fit_matern(x, y, progress=False, **options)
    found = {"seconds": time.perf_counter() - start, "log_likelihood": result.log_likelihood}
    found |= {"nu": result.params["nu"], "params": result.params, "stderr": result.stderr}
    if x_new is not None:
        found["prediction"] = result.predict(x_new, progress=False)
        found["predicting"] = time.perf_counter() - start - found["seconds"]
    return found


class _Model(gpytorch.models.ExactGP):
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


def zero_nll(x: np.ndarray, nugget: float, neighbors: int | None) -> float:
    """Of zeros at ``x``, under a Matérn with nu = 1.5 and range 0.1."""
    noise = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive()
    )
    model = _Model(torch.tensor(x), torch.zeros(len(x)).double(), noise)
    model.kernel = gp.LearnableMaternKernel(1.5)
    model.double().kernel.lengthscale, noise.noise = 0.1, torch.tensor(nugget).double()
    if neighbors is None:
        return gp.ExactMarginalLikelihood(noise, model).nll().item()
    return gp.VecchiaLikelihood(noise, model, neighbors).nll().item()


fit_in_release = functools.partial(_in_release, "0.1.0", timed_fit)
zero_nll_in_release = functools.partial(_in_release, "0.1.0", zero_nll)
fit_without_knots = functools.partial(_in_release, "0.2.0", timed_fit)

if __name__ == "__main__":
    name, arguments, options, threads = pickle.load(sys.stdin.buffer)
    assert Path(gp.__file__).is_relative_to(Path.cwd()), "this is not the old version"
    torch.set_num_threads(threads)
    pickle.dump(globals()[name](*arguments, **options), sys.stdout.buffer)
