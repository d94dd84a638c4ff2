"""A fit of several variables as a GPyTorch model."""

from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from ..._kernels.multivariate import MultivariateMaternKernel
from ..model.problem import Problem
from ..model.units import as_params
from ..search.estimates import Estimates
from .gpytorch_model import logarithmic

# The kernel cannot hold a singular correlation matrix, so one is shrunk by this much.
_INSIDE = 1e-12


class JointGP(gpytorch.models.ExactGP):
    """A fit of several variables as an ``ExactGP``, with a row for each observed value. Its inputs
    are the sites' columns, the covariates', and then the number of the variable."""

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        if problem.geometry.planes:
            raise NotImplementedError(
                "MultivariateMaternKernel has no angle for each task, so a joint fit with "
                "anisotropy='full' has no model. Use its predict, or turn x and fit with 'axes'."
            )
        data, params, d = problem.data, as_params(problem, estimates.values), len(problem.centre)
        columns = np.hstack([data.x, data.covariates])[problem.rows]
        inputs = np.column_stack([columns, problem.variable_index])
        y = problem.trend + problem.y[:, 0] * problem.row_units
        super().__init__(
            problem.tensor(inputs), problem.tensor(y), SampleNoise(problem, params, inputs)
        )
        self.dimensions, self.intercept = d, problem.options.mean == "constant"
        self.beta = torch.nn.Parameter(problem.tensor(params["beta"].copy()))
        names = "nu_constraint", "lengthscale_constraint", "variance_constraint"
        kernel = self.covar_module = MultivariateMaternKernel(
            problem.n_fields,
            task_feature=d,
            ard_num_dims=d if problem.options.anisotropy else None,
            active_dims=[*range(d), inputs.shape[1] - 1],
            **{name: logarithmic() for name in names},
        ).to(problem.device, torch.float64)
        rho = params["rho"].reshape(problem.n_fields, -1)
        rho = rho[:, problem.geometry.groups] if problem.options.anisotropy else rho
        kernel.lengthscale, kernel.nu = problem.tensor(rho), problem.tensor(params["nu"])
        kernel.variance = params["sigma"] ** 2
        kernel.correlation = (1 - _INSIDE) * params["correlation"] + _INSIDE * np.eye(len(rho))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        design = torch.nn.functional.pad(
            x[..., self.dimensions : -1], (int(self.intercept), 0), value=1
        )
        mean = (design * self.beta[x[..., -1].long()]).sum(-1)
        return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(x))


class SampleNoise(_GaussianLikelihoodBase):
    """The fitted noise, held. It is correlated within each training sample, and new points have
    independent noise. Call it with the inputs: ``likelihood(model(x), x)``."""

    def __init__(self, problem: Problem, params: dict[str, Any], inputs: np.ndarray) -> None:
        super().__init__(noise_covar=torch.nn.Module())
        deviations = np.sqrt(params["nugget"])
        arrays = {
            "covariance": params["nugget_correlation"] * np.outer(deviations, deviations),
            "known": problem.known_noise * problem.row_units**2,
            "samples": problem.rows,
            "inputs": inputs,
        }
        for name, array in arrays.items():
            self.register_buffer(name, problem.tensor(np.array(array)))

    def _shaped_noise_covar(self: Any, base_shape: torch.Size, *params: Any, **_: Any) -> Any:
        x = params[0] if params else self.inputs
        x = x[0] if isinstance(x, list | tuple) else x
        if x.shape[-2] != base_shape[-1]:
            raise ValueError("The noise depends on the variable. Call likelihood(model(x), x).")
        variables = x[..., -1].long()
        if not torch.equal(x, self.inputs.to(x)):
            return DiagLinearOperator(self.covariance.diagonal()[variables])
        within = self.covariance[variables][:, variables] * (self.samples[:, None] == self.samples)
        return DenseLinearOperator(within + self.known.diag())
