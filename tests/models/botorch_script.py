"""Run by test_training.py."""

import sys

import torch
from gpytorch.constraints import Interval
from gpytorch.mlls import ExactMarginalLogLikelihood

import gp
from tests.models.common import field
from tests.reference import assert_close, double

torch.manual_seed(0)
batched = gp.LearnableMaternKernel(double([0.5, 6.0]), batch_shape=torch.Size([2])).double()
assert not {"botorch", "matplotlib"} & set(sys.modules)

import botorch  # noqa: E402
from botorch.sampling import pathwise  # noqa: E402

# Random features reproduce each member's own kernel.
x = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
features = pathwise.gen_kernel_features(batched, num_inputs=1, num_outputs=2**15)(x)
assert_close(features @ features.mT, batched(x).to_dense(), atol=0.03)

x, y = field(50, 5.0, noise=1e-4)
model = botorch.models.SingleTaskGP(
    x,
    y[:, None],
    covar_module=gp.LearnableMaternKernel(nu=0.6, ard_num_dims=2),
    input_transform=botorch.models.transforms.Normalize(2),
)
mll = gp.ExactMarginalLikelihood(model.likelihood, model)
botorch.fit_gpytorch_mll(mll)
assert model.covar_module.nu > 2

# With so few points, only a prior keeps nu from its bound.
kernel = gp.LearnableMaternKernel.with_priors(2)
default = botorch.models.SingleTaskGP(x[:12], y[:12, None]).covar_module
assert_close(kernel.lengthscale, default.lengthscale, 1e-6)
assert_close(*(k.lengthscale_prior.log_prob(x[:9, 0]) for k in (kernel, default)), 1e-5)
small = botorch.models.SingleTaskGP(x[:12], x[:12].square().sum(1, True), covar_module=kernel)
botorch.fit_gpytorch_mll(gp.ExactMarginalLikelihood(small.likelihood, small))
assert 2.5 < kernel.nu < 15

# In eval mode BoTorch holds transformed inputs, which must not be transformed again.
in_eval = mll.hessian()
assert not model.training
assert_close(in_eval, mll.train().hessian(), 1e-12)

acquisition = botorch.acquisition.LogExpectedImprovement(model.eval(), y.max())
bounds = double([[0, 0], [1, 1]])
_, value = botorch.optim.optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
assert value >= acquisition(torch.rand(200, 1, 2).double()).quantile(0.95)
assert_close(pathwise.draw_matheron_paths(model, torch.Size([16]))(x).mean(0), y, atol=0.1)

# A kernel that smooth data have pressed against its bound comes back for rough data.
few, (many, rough) = torch.linspace(0, 1, 12).double()[:, None], field(150, 0.5, d=1, rho=0.2)
for constraint, bound in [(None, 100), (Interval(0.1, 6.0), 5.9)]:
    kernel, found = gp.LearnableMaternKernel(nu_constraint=constraint), []
    for data in (few, (6 * few).sin()), (many, rough[:, None]):
        model = botorch.models.SingleTaskGP(*data, covar_module=kernel)
        botorch.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        found.append(kernel.nu.item())
    assert found[0] > bound and 0.3 < found[1] < 0.8
