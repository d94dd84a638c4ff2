"""BoTorch's models and transforms. Run by test_training.py."""

import copy
import warnings

import pytest
import torch
from botorch import models
from botorch.models.additive_gp import OrthogonalAdditiveGP
from botorch.models.contextual import LCEAGP, SACGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome
from botorch.optim.utils import sample_all_priors
from gpytorch.constraints import Interval
from gpytorch.priors import LogNormalPrior, NormalPrior

import gp
from tests.models.common import check_against_gpytorch, field, likelihood_of
from tests.reference import assert_close

warnings.simplefilter("ignore")
torch.manual_seed(0)
x, y = field(14, 1.5)
y, pairs = y[:, None], torch.stack([y, y.flip(0)], -1)
labelled = torch.cat([x, (torch.arange(14) % 2)[:, None]], -1)


def warp():
    priors = {f"concentration{k}_prior": LogNormalPrior(0.0, 0.75) for k in (0, 1)}
    return inputs.Warp(d=2, indices=[0, 1], **priors)


MODELS = {
    "single": lambda: models.SingleTaskGP(x, y, input_transform=warp()),
    "fixed_noise": lambda: models.SingleTaskGP(x, y, torch.full_like(y, 0.1)),
    "two_outputs": lambda: models.SingleTaskGP(x, pairs, input_transform=inputs.Normalize(2)),
    "two_fixed": lambda: models.SingleTaskGP(x, pairs, torch.full_like(pairs, 0.1)),
    "multitask": lambda: models.MultiTaskGP(labelled, y, task_feature=2),
    "kronecker": lambda: models.KroneckerMultiTaskGP(x, pairs),
    "mixed": lambda: models.MixedSingleTaskGP(labelled, y, cat_dims=[2]),
    "fidelity": lambda: models.SingleTaskMultiFidelityGP(x, y, data_fidelities=[1]),
    "decay": lambda: models.SingleTaskMultiFidelityGP(
        labelled, y, iteration_fidelity=2, data_fidelities=[1], linear_truncated=False
    ),
    "additive": lambda: OrthogonalAdditiveGP(x, y),
    "saas": lambda: AdditiveMapSaasSingleTaskGP(x, y, num_taus=2),
    "contextual": lambda: SACGP(x, y, None, {"a": [0], "b": [1]}),
    "embedded": lambda: LCEAGP(x, y, None, {"a": [0], "b": [1]}),
    "higher_order": lambda: models.HigherOrderGP(x[:4], pairs[:8].reshape(4, 2, 2)),
    "latent_kronecker": lambda: LatentKroneckerGP(x, x[:2, :1], pairs),
}
for name, build in MODELS.items():
    print(name)
    check_against_gpytorch(build().eval())

# After a fit, in either mode, a model predicts as it does after one more pass of a training loop.
x, y = field(30, 1.5)
TRANSFORMS = [
    warp,
    lambda: inputs.Normalize(2),
    lambda: inputs.InputStandardize(2),
    lambda: inputs.ChainedInputTransform(first=warp(), second=inputs.InputStandardize(2)),
]
for build in TRANSFORMS:
    for training in (False, True):
        model = models.SingleTaskGP(
            5 * x**3, y[:, None].exp(), input_transform=build(), outcome_transform=outcome.Log()
        )
        model.posterior(x)
        modes = [module.training for module in model.train(training).modules()]
        gp.fit(likelihood_of(model))
        assert [module.training for module in model.modules()] == modes
        looped = copy.deepcopy(model)
        with torch.no_grad():
            looped.train()(*looped.train_inputs)
        assert torch.equal(looped.train_inputs[0], 5 * x**3)
        assert_close(model.posterior(x).mean, looped.posterior(x).mean, 1e-9)

# Predictions are on the scale of the outcomes, as those of ``posterior`` are.
outcomes, tasks = (3 + y[:, None]).exp(), (torch.arange(30) % 2)[:, None]
labelled = torch.cat([x, tasks], -1)
chained = outcome.ChainedOutcomeTransform(first=outcome.Log(), second=outcome.Standardize(1))
by_task = outcome.StratifiedStandardize(stratification_idx=2, all_task_values=tasks.unique())
for model, new in [
    (models.SingleTaskGP(x, outcomes, input_transform=inputs.Normalize(2)), 0.9 * x[:4]),
    (models.SingleTaskGP(x, outcomes, outcome_transform=outcome.Log()), x[:1]),
    (models.SingleTaskGP(x, outcomes, outcome_transform=chained), 0.9 * x[:4]),
    (models.MultiTaskGP(labelled, outcomes, 2, outcome_transform=by_task), labelled[:4]),
]:
    got, expected = gp.VecchiaLikelihood(model.likelihood, model).predict(new), model.posterior(new)
    assert_close(got.mean, expected.mean[:, 0], 1e-7)
    assert_close(got.variance, expected.variance[:, 0], 1e-6)
model = models.SingleTaskGP(x, outcomes, outcome_transform=outcome.Bilog())
with pytest.raises(NotImplementedError, match="Bilog"):
    gp.VecchiaLikelihood(model.likelihood, model).predict(x)

kernel = gp.LearnableMaternKernel(nu_prior=NormalPrior(1.0, 2.0), nu_constraint=Interval(0.5, 3.0))
orders = set()
for _ in range(30):
    sample_all_priors(kernel)
    orders.add(kernel.nu.item())
assert len(orders) == 30 and min(orders) > 0.5 and max(orders) < 3
