"""Prediction from the training points around each new one, for a GPyTorch model."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._device import widen
from .._engine.prediction.kriging import Known, NeighborhoodRule, Points, Prediction
from .._engine.prediction.tree_kriging import kriging_for
from .._kernels.solving.dense import densify
from .._optimize.progress import progress_bar
from .arguments import Given, arguments_for, noise_of
from .entries import PROBE_POINTS, Entries, check_observed, entries_of, plain_read, unsupported
from .nearness import places
from .private.private_model import PrivateModel


def predict(
    private: PrivateModel,
    x_new: Any,
    given: Given | None,
    rule_for: Callable[[np.ndarray], NeighborhoodRule],
) -> Prediction:
    model = private.model.eval()
    with private.running():
        inputs = _joined_inputs(model, x_new)
        prior, n = model.forward(*inputs), len(model.train_inputs[0])
    entries = entries_of(prior, private, torch.arange(min(n, PROBE_POINTS), device="cpu"))
    prior_mean = widen(prior.mean)
    with private.running():
        arguments = arguments_for(private.likelihood, list(model.train_inputs), private.own(given))
        observed = noise_of(private.likelihood, prior_mean[:n], arguments)
    residuals = (model.train_targets - observed.mean).reshape(-1, n).T
    check_observed(residuals)
    rows = torch.arange(len(prior_mean), device=residuals.device)[:, None]
    points = Points(rows, places(entries, inputs))
    known = Known(points[np.arange(n)], _variances(observed) + entries.noise[:n], residuals)
    with progress_bar(None, "Predicting", len(rows) - n) as bar:
        kriging = kriging_for(_ByRow(entries), known, rule_for(known.points.places))
        kriged = kriging.predict(points[np.arange(n, len(rows))], bar.update)
    mean = prior_mean[n:] + residuals.new_tensor(kriged.values.T)
    mean = mean.reshape(*model.train_targets.shape[:-1], -1)
    variance = (residuals.new_tensor(kriged.variance) + entries.noise[n:]).expand_as(mean)
    return _on_the_outcomes_scale(model, Prediction(mean, variance), inputs[0][n:])


class _ByRow:
    """A ``Field`` whose points are row numbers."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        first, second = (rows.reshape(-1, rows.shape[-2]) for rows in (left, right))
        matrix = self._entries.between(plain_read, first, first if right is left else second)
        return matrix.reshape(*left.shape[:-1], -1).clone()

    def variance(self, points: Tensor) -> Tensor:
        alone = points.reshape(-1, 1, 1)
        return self.between(alone, alone).view(points.shape[:-1])


def _variances(observed: MultivariateNormal) -> Tensor:
    covariance = observed.lazy_covariance_matrix
    if isinstance(covariance, DiagLinearOperator):
        return covariance._diagonal()
    matrix = densify(covariance)
    if matrix.triu(1).any():
        raise unsupported("prediction under a likelihood whose noise is correlated")
    return matrix.diagonal()


def _on_the_outcomes_scale(model: Any, latent: Prediction, x_new: Tensor) -> Prediction:
    """The prediction with a BoTorch model's outcome transform undone, as in its ``posterior``."""
    transform: Any = getattr(model, "outcome_transform", None)
    if not hasattr(transform, "untransform_posterior"):
        return latent
    # The model has imported BoTorch. Importing it here would change GPyTorch's settings.
    posterior = sys.modules["botorch.posteriors"].GPyTorchPosterior(
        MultivariateNormal(latent.mean, DiagLinearOperator(latent.variance))
    )
    try:
        posterior = transform.untransform_posterior(posterior, X=x_new)
        return Prediction(posterior.mean.squeeze(-1), posterior.variance.squeeze(-1))
    except NotImplementedError as error:
        raise NotImplementedError(
            f"BoTorch has no mean and variance under this {type(transform).__name__}. Transform "
            "the targets yourself and predict on that scale, or sample from model.posterior."
        ) from error


def _joined_inputs(model: Any, x_new: Any) -> list[Tensor]:
    """Each of the model's inputs at its training points, and then at the new ones."""
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data. Call model.set_train_data first.")
    passed = list(x_new) if isinstance(x_new, tuple | list) else [x_new]
    if len(passed) != len(model.train_inputs) or not all(isinstance(x, Tensor) for x in passed):
        raise TypeError(
            f"The model has {len(model.train_inputs)} inputs. Pass a tensor, or a tuple with a "
            "tensor for each."
        )
    new = [x.reshape(len(x), 1) if x.dim() == 1 else x for x in passed]
    for x, train in zip(new, model.train_inputs, strict=True):
        if x.shape[1:] != train.shape[1:] or len(x) != len(new[0]) or not x.isfinite().all():
            raise ValueError(
                f"x_new has shape {tuple(x.shape)} or is not finite. Pass finite points of shape "
                f"(m, {train.shape[-1]})."
            )
    new = [_like_training(x, train) for x, train in zip(new, model.train_inputs, strict=True)]
    if hasattr(model, "input_transform") and hasattr(model, "transform_inputs"):
        new[0] = model.transform_inputs(new[0])  # BoTorch has done so for the training inputs
    pairs = zip(model.train_inputs, new, strict=True)
    return [torch.cat([train.to(x.dtype), x]) for train, x in pairs]


def _like_training(x: Tensor, train: Tensor) -> Tensor:
    """x in the type of ``train``, as a look-up needs, unless that would move a point."""
    x = x.to(train.device)
    if train.is_floating_point() or torch.equal(x.to(train.dtype).to(x.dtype), x):
        return x.to(train.dtype)
    return x.double() if x.is_floating_point() else x.long()
