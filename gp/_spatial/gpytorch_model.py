"""A fit as a GPyTorch model."""

from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Positive
from torch import Tensor

from .._kernels.matern import LearnableMaternKernel
from .problem import Problem
from .standard_errors import Estimates
from .surface import NU


class MaternGP(gpytorch.models.ExactGP):
    """Inputs are the sites' columns and then the covariates'; replicates are a batch of targets.

    Under full anisotropy the sites are first turned to the principal ``axes``.
    """

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        data, geometry, fixed = problem.data, problem.geometry, problem.options.fixed
        sigma, *shape, nu, nugget = estimates.values[: len(estimates.state)]
        beta = problem.tensor(estimates.values[len(estimates.state) :])
        # GPyTorch's default would put a floor under the noise; and zero has no logarithm.
        noise_constraint = _logarithmic() if nugget else GreaterThan(0.0, transform=None)
        super().__init__(
            problem.tensor(np.hstack([data.x, data.covariates])),
            problem.tensor(data.y.T.copy()).squeeze(0),
            gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise_constraint),
        )
        self.dimensions, columns = data.x.shape[1], data.covariates.shape[1]
        if columns:
            # Built without drawing the random weights from the user's generator.
            with torch.device("meta"):
                linear = gpytorch.means.LinearMean(columns, bias=problem.intercept)
            self.mean_module = linear.to_empty(device=problem.device)
        else:
            self.mean_module = (
                gpytorch.means.ConstantMean if problem.p else gpytorch.means.ZeroMean
            )()
        kernel = LearnableMaternKernel(
            nu_constraint=_logarithmic(),
            lengthscale_constraint=_logarithmic(),
            ard_num_dims=geometry.ranges if geometry.features else None,
        )
        self.covar_module = gpytorch.kernels.ScaleKernel(
            kernel, outputscale_constraint=_logarithmic()
        )
        self.to(problem.device, torch.float64)
        spread = np.linalg.inv(geometry.transform(estimates.state[:NU]) / geometry.units)
        self.register_buffer(
            "axes", problem.tensor(np.linalg.svd(spread)[0]) if geometry.planes else None
        )

        kernel.nu, kernel.lengthscale = nu, beta.new_tensor(shape[: geometry.ranges])
        self.covar_module.outputscale = beta.new_tensor(sigma**2)
        self.likelihood.noise = beta.new_tensor(nugget)
        for name, parameter in self.mean_module.named_parameters():
            part = beta[problem.intercept :] if name == "weights" else beta[0]
            parameter.data.copy_(part.reshape(parameter.shape))
        kernel.raw_nu.requires_grad_("nu" not in fixed)
        self.likelihood.raw_noise.requires_grad_(bool(nugget) and "nugget" not in fixed)

    def __call__(self, x: Tensor, **kwargs: Any) -> Any:
        # GPyTorch predicts for a batch of targets only at a batch of inputs.
        if not self.training and self.train_targets.dim() == 2 and x.dim() <= 2:
            x = x.reshape(len(x), -1).expand(len(self.train_targets), -1, -1)
        return super().__call__(x, **kwargs)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        sites, covariates = x[..., : self.dimensions], x[..., self.dimensions :]
        mean = self.mean_module(covariates if covariates.shape[-1] else sites)
        sites = sites if self.axes is None else sites @ self.axes
        return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(sites))


def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)
