"""What users read from a swapped model: predictions and draws, beside the stock kernel's."""

import time
import warnings
from pathlib import Path

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.settings import fast_pred_var
from linear_operator.utils.errors import NotPSDError
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from .harness import at_most, heading, medians, row
from .swap import KERNELS, Model, correlations, draw, model_at, train
from .tables import read

ROWS, TEST_ROWS, STEPS, DRAWS = 5000, 1000, 50, 4000
ERRORS = "mean, sd", "variance"
# (training points, target)
PREDICTIONS = [(30, 1.2), (100, 1.2), (300, 1.2), (800, 1.2), (2500, 0.3)]
# (points, inputs, ν, the noise's standard deviation over σ)
FIELDS = [(n, d, nu, 1 / 300) for n in (100, 800) for d in (1, 2) for nu in (0.5, 2.5)]
FIELDS += [
    (801, 10, 2.5, 0.5),
    (2000, 1, 2.5, 1 / 300),
    (2000, 6, 1.5, 0.1),
    (5000, 2, 2.5, 1 / 300),
]


def exact_posterior(model: Model, new: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance at the model's parameters, by scikit-learn and SciPy."""
    x, y = (t.double().numpy() for t in (model.train_inputs[0], model.train_targets))
    kernel, n, level = model.covariance, len(y), model.mean.constant.item()
    points = np.vstack([x, new.double().numpy()]) / kernel.base_kernel.lengthscale.item()
    joint = kernel.outputscale.item() * correlations(model.nu, points)
    factor = cholesky(joint[:n, :n] + model.likelihood.noise.item() * np.eye(n), lower=True)
    cross, white = (solve_triangular(factor, b, lower=True) for b in (joint[:n, n:], y - level))
    return level + white @ cross, joint.diagonal()[n:] - (cross**2).sum(0)


def timed(task) -> tuple:
    start = time.perf_counter()
    return task(), time.perf_counter() - start


def recipe(kind: type, x: Tensor, y: Tensor, new: Tensor, held: Tensor) -> list:
    """The first tutorial: 50 steps of Adam at 0.1, and a prediction under fast_pred_var."""
    torch.manual_seed(0)
    model, training = timed(lambda: train(Model(x, y, kind()), STEPS).eval())

    def predict() -> tuple[MultivariateNormal, Tensor]:
        return (posterior := model(new)), posterior.variance

    with torch.no_grad(), fast_pred_var():
        (latent, variance), predicting = timed(predict)
        seen = model.likelihood(latent)
        draws, drawing = timed(lambda: latent.sample(torch.Size([DRAWS])))
        score = -torch.distributions.Normal(seen.mean, seen.stddev).log_prob(held).mean()
        covered = ((held - seen.mean).abs() < 1.96 * seen.stddev).float().mean()
    mean, exact = exact_posterior(model, new)
    shift = np.abs(latent.mean.numpy() - mean) / np.sqrt(exact)
    ratios = variance.numpy() / exact
    return [
        *(model.nu, score.item(), f"{covered:.1%}", shift.max()),
        f"{np.median(ratios):.3f}; {ratios.min():.3f} to {ratios.max():.3f}",
        f"{np.median(draws.double().var(0).numpy() / exact):.3f}",
        *(training, predicting, drawing),
    ]


def run(folder: Path) -> None:
    errors = "worst mean, in sd", "variance / exact: median; range", "draws' variance / exact"
    times = "training, s", "predicting, s", "drawing, s"
    heading("Data, kernel", "ν", "log score", "95% coverage", *errors, *times)
    kaust = np.loadtxt(folder / "kaust_10k.csv.gz", delimiter=",", skiprows=1)
    sets = {"kaust_10k": (kaust[:, :2], kaust[:, 2]), "pol": read(folder / "uci/pol.csv.gz")[:2]}
    for label, data in sets.items():
        order = np.random.default_rng(0).permutation(len(data[1]))
        parts = order[:ROWS], order[ROWS : ROWS + TEST_ROWS]
        split = [torch.tensor(array[rows]).float() for rows in parts for array in data]
        for name, kind in KERNELS.items():
            row(f"{label}, {name}", *recipe(kind, *split))


def run_errors(device: torch.device) -> None:
    """Float32 models at the true parameters, under fast_pred_var."""
    heading("n, d, ν, noise", *(f"{k}: {m}" for k in ("stock", "ours") for m in ERRORS))
    for seed, (n, d, nu, noise) in enumerate(FIELDS):
        x, y = (t.to(device) for t in draw(n + 200, d, nu, noise, seed))
        errors = []
        for kind in KERNELS.values():
            model = Model(x[:n], y[:n], kind(nu)).eval()
            model.likelihood.noise_covar.register_constraint("raw_noise", Positive())
            model.covariance.base_kernel.lengthscale = 0.15 * d**0.8
            model.covariance.outputscale, model.likelihood.noise = 1.0, noise**2
            with torch.no_grad(), fast_pred_var(), warnings.catch_warnings(action="ignore"):
                try:
                    found = model(x[n:])
                    means, variances = found.mean.cpu().numpy(), found.variance.cpu().numpy()
                except NotPSDError:
                    means = variances = np.nan
            mean, exact = exact_posterior(model.cpu(), x[n:].cpu())
            errors += [np.max(abs(means - mean) / exact**0.5), np.max(abs(variances / exact - 1))]
        row((n, d, nu, round(noise, 4)), *errors)


def run_predictions(device: torch.device) -> None:
    heading("Predicting 200 points again: n", "stock, ms", "ours / stock", "target")

    def predictor(model: Model):
        return torch.no_grad()(lambda: model(new).variance)

    new = torch.rand(200, 2, generator=torch.Generator().manual_seed(1)).to(device)
    for n, target in PREDICTIONS:
        models = [model_at(n, 2, 0.2, 0.01, kind, device).eval() for kind in KERNELS.values()]
        with warnings.catch_warnings(action="ignore"):  # the stock variances can be negative
            stock, ours = medians(*map(predictor, models), rounds=101 if n < 500 else 9)
        row(n, 1e3 * stock, ours / stock, at_most(ours / stock, target))
