"""A fit as a GPyTorch model."""

import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ProductKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from ..._engine.covariances.effects import split_points
from ..._engine.covariances.radial_basis import basis_values
from ..._kernels.matern import LearnableMaternKernel
from ..._kernels.nonstationary import NonstationaryMaternKernel
from ..model.problem import Problem
from ..model.units import as_params
from ..search.estimates import Estimates

# A batch of targets cannot have gaps of its own in GPyTorch. Noise of this many times the variance
# of y leaves a response no weight, to rounding.
_UNOBSERVED = 1e18


class MaternGP(gpytorch.models.ExactGP):
    """A fit of one variable as an ``ExactGP``.

    Its inputs are the sites' columns, the covariates', and one for each level of any groups, which
    has 1 or a slope's value in that level's rows. Replicates are a batch of targets.
    Under full anisotropy the sites are first turned to the principal ``axes``, which for several
    components stand side by side.
    """

    # What the unobserved responses take from each replicate's log-likelihood.
    _lost: Tensor | None = None
    _levels = 0

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        data, params = problem.data, as_params(problem, estimates.values)
        unit, y = problem.variables[0].unit, data.y[problem.rows]
        if problem.uses_ep or not problem.family.is_identity or data.offset is not None:
            y = problem.trend[:, None] + problem.y * unit
        y = np.where(problem.observed, y, np.nanmean(y))
        indicators = _indicators(problem)
        super().__init__(
            torch.cat(
                [problem.tensor(np.hstack([data.x, data.covariates])[problem.rows]), indicators], 1
            ),
            problem.tensor(y.T.copy()).squeeze(0),
            _likelihood(problem, params["nugget"]),
        )
        self.dimensions = data.x.shape[1]
        self.mean_module = _mean(problem, params["beta"])
        state, geometry = estimates.parameters(problem), problem.geometry
        present = np.flatnonzero(state.variance).tolist()
        spreads = [
            np.linalg.inv(geometry.transform(z) / geometry.units) for z in state.shape[present]
        ]
        turns = [np.linalg.svd(s)[0] if geometry.planes else np.eye(len(s)) for s in spreads]
        kernels = [
            _kernel(problem, params, c, present, _log_factors(problem, state.variation[c], turn))
            for c, turn in zip(present, turns, strict=True)
        ]
        self.covar_module = kernels[0] if len(kernels) == 1 else AdditiveKernel(*kernels)
        if data.groupings:
            self._levels = indicators.shape[1]
            self.group_kernels = _group_kernels(problem, params["group_sigma"])
        axes = problem.tensor(np.hstack(turns))
        self.register_buffer("axes", axes if geometry.planes else None)
        if not problem.observed.all():
            each = math.log(math.tau * _UNOBSERVED * unit**2) / 2
            self._lost = problem.tensor((~problem.observed).sum(0) * each)

    def added_loss_terms(self) -> Iterator[Any]:
        if self._lost is not None:
            yield SimpleNamespace(loss=lambda *inputs: self._lost)

    def __call__(self, x: Tensor, **kwargs: Any) -> Any:
        # GPyTorch predicts for a batch of targets only at a batch of inputs.
        if not self.training and self.train_targets.dim() == 2 and x.dim() <= 2:
            x = x.reshape(len(x), -1).expand(len(self.train_targets), -1, -1)
        return super().__call__(x, **kwargs)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        ends = [self.dimensions, x.shape[-1] - self._levels]
        sites, covariates, indicators = x.tensor_split(ends, dim=-1)
        mean = self.mean_module(covariates if covariates.shape[-1] else sites)
        sites = sites if self.axes is None else sites @ self.axes
        covariance = self.covar_module(sites)
        if self._levels:  # GPyTorch would factorise a lazy sum of singular matrices, with jitter
            covariance = covariance + sum(k(indicators).to_dense() for k in self.group_kernels)
        return gpytorch.distributions.MultivariateNormal(mean, covariance)


def _indicators(problem: Problem) -> Tensor:
    inputs, sizes = problem.tensor(problem.inputs), problem.levels
    if not sizes:
        return inputs[:, :0]
    scales = np.repeat([each.scale or 1.0 for each in problem.data.groupings], sizes)
    return split_points(inputs, sizes)[1].dense() * problem.tensor(scales)


def _group_kernels(problem: Problem, sigmas: np.ndarray) -> torch.nn.ModuleList:
    """A linear kernel on each grouping's indicators."""
    sizes, is_free, kernels = problem.levels, np.isnan(problem.held("group_sigma")), []
    for g, columns in enumerate(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])):
        constraint = logarithmic() if sigmas[g] else GreaterThan(0.0, transform=None)
        kernel = LinearKernel(variance_constraint=constraint, active_dims=columns.tolist())
        kernel.to(problem.device, torch.float64).variance = problem.tensor(sigmas[g] ** 2)
        kernel.raw_variance.requires_grad_(bool(sigmas[g] and is_free[g]))
        kernels.append(kernel)
    return torch.nn.ModuleList(kernels)


def _likelihood(problem: Problem, nugget: float) -> Any:
    # GPyTorch's default would put a floor under the noise; and zero has no logarithm.
    constraint = logarithmic() if nugget else GreaterThan(0.0, transform=None)
    likelihood = GaussianLikelihood(noise_constraint=constraint).to(problem.device, torch.float64)
    likelihood.noise = problem.tensor(np.array(nugget))
    likelihood.raw_noise.requires_grad_(bool(nugget) and "nugget" not in problem.options.fixed)
    if problem.noise is None and problem.observed.all():
        return likelihood
    known = 0.0 if problem.noise is None else problem.noise
    if not problem.observed.all():
        known = np.where(problem.observed, known, _UNOBSERVED)
    variances = problem.tensor(np.transpose(known) * problem.variables[0].unit ** 2).squeeze(0)
    both = FixedNoiseGaussianLikelihood(torch.ones_like(variances))
    both.noise_covar.noise = variances  # the constructor would round small ones up
    both.second_noise_covar = likelihood.noise_covar
    return both


def _mean(problem: Problem, beta: np.ndarray) -> gpytorch.means.Mean:
    has_constant = problem.options.mean == "constant"
    if columns := len(beta) - has_constant:
        # Built without drawing the random weights from the user's generator.
        with torch.device("meta"):
            linear = gpytorch.means.LinearMean(columns, bias=has_constant)
        mean = linear.to_empty(device=problem.device)
    else:
        mean = gpytorch.means.ConstantMean() if len(beta) else gpytorch.means.ZeroMean()
    mean.to(problem.device, torch.float64)
    for name, parameter in mean.named_parameters():
        part = beta[has_constant:] if name == "weights" else beta[:1]
        parameter.data.copy_(problem.tensor(part).reshape(parameter.shape))
    return mean.requires_grad_(not problem.holds("beta"))


def _kernel(
    problem: Problem, params: dict[str, Any], c: int, present: list[int], factors: dict[str, Any]
) -> Kernel:
    """Component c: a Matérn kernel, or a product of one for each group of columns, with a scale."""
    options, groups, d = problem.options, np.array(problem.geometry.groups), len(problem.centre)
    sigma, rho, nu = (
        problem.tensor(np.reshape(params[name], (options.components, -1))[c])
        for name in ("sigma", "rho", "nu")
    )
    is_free = {
        each.name: np.isnan(each.by_field(problem.held(each.name), 0.0)[c])
        for each in (problem.field.ranges, problem.field.orders)
    }
    first, own, materns = present.index(c) * d * bool(problem.geometry.planes), problem.axes[c], []
    for group in np.unique(groups[own]) if options.separable else [0]:
        axes = np.flatnonzero(own & (groups == group) if options.separable else own)
        has_all = len(axes) == d and not (problem.geometry.planes and len(present) > 1)
        has_ard = options.anisotropy and not options.separable
        matern = (NonstationaryMaternKernel if factors else LearnableMaternKernel)(
            **factors,
            nu_constraint=logarithmic(),
            lengthscale_constraint=logarithmic(),
            ard_num_dims=len(axes) if has_ard else None,
            active_dims=None if has_all else (first + axes).tolist(),
        ).to(problem.device, torch.float64)
        ranges = groups[axes] if has_ard else [group]
        matern.nu, matern.lengthscale = nu[group], rho[ranges]
        matern.raw_nu.requires_grad_(bool(is_free["nu"][group]))
        matern.raw_lengthscale.requires_grad_(bool(is_free["rho"][ranges].any()))
        materns.append(matern)
    base = materns[0] if len(materns) == 1 else ProductKernel(*materns)
    kernel = ScaleKernel(base, outputscale_constraint=logarithmic())
    kernel.to(problem.device, torch.float64).outputscale = sigma[0] ** 2
    kernel.raw_outputscale.requires_grad_(bool(np.isnan(problem.held("sigma")[c])))
    return kernel


class LogFactor(torch.nn.Module):
    """A sum of radial basis functions, at inputs in the data's units and turned by ``axes``."""

    def __init__(self, problem: Problem, coefficients: np.ndarray, axes: np.ndarray) -> None:
        super().__init__()
        assert problem.basis is not None
        self.coefficients = torch.nn.Parameter(problem.tensor(coefficients.copy()))
        frame = {"axes": axes, "centre": problem.centre, "units": problem.geometry.units}
        for name, array in (frame | vars(problem.basis)).items():
            self.register_buffer(name, problem.tensor(array.copy()))

    def forward(self: Any, x: Tensor) -> Tensor:
        sites = (x @ self.axes.T - self.centre) / self.units
        values = basis_values(sites, self.knots, self.widths, self.gains, self.offsets)
        return values @ self.coefficients


def _log_factors(problem: Problem, variation: np.ndarray, axes: np.ndarray) -> dict[str, Any]:
    by_name = zip(problem.options.varying, variation, strict=True)
    return {name: LogFactor(problem, coefficients, axes) for name, coefficients in by_name}


def logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)
