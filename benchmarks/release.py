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

import numpy as np
import torch

import gp

# Version 0.2.0, whose blocks have no knots.
COMMIT = "b10f733"


@functools.cache
def _checkout() -> tempfile.TemporaryDirectory:
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parent.parent
    archive = subprocess.check_output(["git", "archive", COMMIT, "gp", "torch_besselk"], cwd=root)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    Path(folder.name, "peer.py").write_text(Path(__file__).read_text())
    return folder


def fit_without_knots(*arguments, **options) -> dict:
    request = pickle.dumps((arguments, options, torch.get_num_threads()))
    command = [sys.executable, "peer.py"]
    return pickle.loads(subprocess.check_output(command, input=request, cwd=_checkout().name))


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


if __name__ == "__main__":
    arguments, options, threads = pickle.load(sys.stdin.buffer)
    assert Path(gp.__file__).is_relative_to(Path.cwd()), "this is not the old version"
    torch.set_num_threads(threads)
    pickle.dump(timed_fit(*arguments, **options), sys.stdout.buffer)
