"""``MaternRegressor`` beside scikit-learn's Gaussian process, whose order is fixed."""

from functools import partial
from types import SimpleNamespace

import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

import gp
from examples.elevation import scores

from .fields import draw
from .harness import heading, medians, row

PEER_ORDER = 1.5
# Noise hides the order, so there is little of it.
NUGGET = 0.01


def run(device: torch.device, n: int = 2000, held_out: int = 1000) -> None:
    """Both estimators take arrays, and work on the CPU whatever the device."""
    threads = torch.get_num_threads()
    heading(
        f"Estimator, n = {n:,}, {threads} CPU threads each",
        *("fit, s", "times faster", "held-out RMSE", "CRPS", "ν"),
    )
    for seed, nu in enumerate((0.7, 3.0)):
        x, y = draw(n + held_out, seed, nu, nugget=NUGGET, exact=True)
        kernel = ConstantKernel() * Matern(nu=PEER_ORDER) + WhiteKernel()
        peer = GaussianProcessRegressor(kernel, normalize_y=True)
        ours = gp.MaternRegressor(progress=False)
        with threadpool_limits(threads):
            times = medians(*(partial(model.fit, x[:n], y[:n]) for model in (peer, ours)), rounds=3)
        orders = f"{PEER_ORDER}, fixed", f"{ours.nu_:.2f} ± {ours.result_.stderr['nu']:.2f}"
        for model, seconds, order in zip((peer, ours), times, orders, strict=True):
            mean, deviation = model.predict(x[n:], return_std=True)
            rmse, crps, _ = scores(SimpleNamespace(mean=mean, variance=deviation**2), y[n:])
            label = f"true ν = {nu:g}, {type(model).__name__}"
            row(label, seconds, times[0] / seconds, f"{rmse:.4f}", f"{crps:.4f}", order)
