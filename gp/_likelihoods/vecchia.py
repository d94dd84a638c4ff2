"""Vecchia's approximation as a loss for a GPyTorch model."""

from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from .._arguments import as_count
from .._device import like, widen
from .._engine.blocks import Blocks, Ordering
from .._engine.kriging import Known, Kriging, Points, Prediction
from .._engine.repeats import Repeats
from .._optimize.progress import progress_bar
from .block_loss import BlockLoss
from .entries import Entries, plain_read, unsupported
from .exact import ExactMarginalLikelihood
from .nearness import places
from .private_model import PrivateModel

# Each kernel is tried on this many points.
_PROBE_POINTS = 6


class VecchiaLikelihood(ExactMarginalLikelihood):
    """``ExactMarginalLikelihood`` with blocks of points conditioned on earlier points near them.

    A larger ``neighbors`` is more accurate, and n - 1 is exact. The model has one output and no
    batch, and any kernel, mean and Gaussian noise. Targets are (n,) or (replicates, n). Neighbours
    are chosen at the first call, by the features and lengthscales of that moment, and kept for as
    long as the training inputs are the same.
    """

    _lazy_kernels = True

    def __init__(self, likelihood: Any, model: Any, neighbors: int = 30) -> None:
        super().__init__(likelihood, model)
        self._neighbors = as_count(neighbors, "neighbors")
        self._single_sites = False
        # Only tensors and arrays, so that a pickle names no private class: the training inputs,
        # each level's rows and own sites, and each point's group of repeats.
        self._chosen: tuple[list[Tensor], list[tuple[np.ndarray, int]], Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 conditioned single sites, and its pickles keep doing so."""
        super().__setstate__(state)
        if "_single_sites" not in state:
            self._single_sites = True
            if chosen := state["_chosen"]:
                head, tiers = chosen[1].head, chosen[1].tiers
                levels = [(head[None], len(head)), *((rows, 1) for _, rows in tiers)]
                self._chosen = list(self.model.train_inputs), levels, None

    def predict(self, x_new: Tensor | tuple[Tensor, ...]) -> Prediction:
        """The ``mean`` and ``variance`` of the latent function, from the training points around
        each new one. ``x_new`` is (m, d), or a tuple for a model with several inputs. The mean is
        (m,), or (replicates, m), and neither has a gradient."""
        with torch.no_grad():
            private = self._private(self._point(None, False), False)
            model = private.model.eval()
            with private.running():
                inputs = _joined_inputs(model, x_new)
                prior, n = model.forward(*inputs), len(model.train_inputs[0])
                noise = private.likelihood._shaped_noise_covar(torch.Size([n]), *model.train_inputs)
            entries = _entries(prior, private, torch.arange(min(n, _PROBE_POINTS)))
            residuals = (model.train_targets - prior.mean[:n]).reshape(-1, n).T
            _check_observed(residuals)
            rows = torch.arange(len(prior.mean), device=residuals.device)[:, None]
            points = Points(rows, places(entries, inputs))
            known = Known(points[np.arange(n)], noise._diagonal() + entries.noise[:n], residuals)
            with progress_bar(None, "Predicting", len(rows) - n) as bar:
                kriging = Kriging(_ByRow(entries), known, self._neighbors)
                kriged = kriging.predict(points[np.arange(n, len(rows))], bar.update)
            mean = prior.mean[n:] + residuals.new_tensor(kriged.values.T)
            mean = mean.reshape(*model.train_targets.shape[:-1], -1)
            variance = (residuals.new_tensor(kriged.variance) + entries.noise[n:]).expand_as(mean)
        trainable = self._trainable()
        return Prediction(
            *(t.to(trainable.dtype).to(trainable.device_for(None)) for t in (mean, variance))
        )

    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        return _shared(-self._loss(owner, prior, target, *params, **kwargs).nll(), target, prior)

    def _divergence(self, owner: Any, prior: Any, target: Tensor, *params: Any) -> Tensor:
        return _shared(self._loss(owner, prior, target, *params).divergence(), target, prior)

    def _private(self, theta: Tensor, raw: bool) -> PrivateModel:
        return super()._private(widen(theta), raw)

    def _loss(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> BlockLoss:
        if torch._C._are_functorch_transforms_active():
            raise unsupported("torch.func, as opposed to torch.autograd")
        marginal = owner.likelihood(prior, *params, **kwargs)
        _check_single_output(marginal)
        _check_observed(self._residual(marginal, target))
        private = owner if isinstance(owner, PrivateModel) else None
        blocks, repeats = self._conditioning(len(marginal.mean))
        last = blocks[-1].rows[-1, -_PROBE_POINTS:]
        probe = torch.as_tensor(last if repeats is None else repeats.first[last]).long()
        entries = _entries(marginal, private, probe)
        if repeats is not None and not _are_alike(entries, repeats):
            self._chosen = None  # the noise or the features were changed by hand
            blocks, repeats = self._conditioning(len(marginal.mean))
            if repeats is not None and not _are_alike(entries, repeats):
                raise unsupported("inputs or noise other than those that the model was given")
        known = [private.theta] if private else list(self.parameters())
        targets = target.reshape(-1, target.shape[-1]).T
        return BlockLoss(entries, marginal.mean, targets, blocks, repeats, known)

    def _conditioning(self, n: int) -> tuple[list[Blocks], Repeats | None]:
        inputs = list(self.model.train_inputs or ())
        if not inputs or inputs[0].shape[:-1] != (n,):
            raise unsupported("inputs other than the model's training inputs, unbatched")
        chosen = self._chosen
        if chosen is None or not all(map(_same, chosen[0], inputs)):
            chosen = self._chosen = [x.detach().clone() for x in inputs], *self._choose(n)
        _, levels, groups = chosen
        return [Blocks(*level) for level in levels], None if groups is None else Repeats(groups)

    def _choose(self, n: int) -> tuple[list[tuple[np.ndarray, int]], np.ndarray | None]:
        """From a copy at the model's own parameters, so that every call makes the same choice."""
        with torch.inference_mode(False), torch.enable_grad():
            private = self._private(self._point(None, False).clone().requires_grad_(), False)
            with private.running():
                prior, inputs = private.training_prior()
                marginal = private.likelihood(prior, *inputs)
            entries = _entries(marginal, private, torch.arange(min(n, _PROBE_POINTS)))
        points = places(entries, inputs)
        if not np.isfinite(points).all():
            raise ValueError("The kernel's inputs hold NaN or inf. Drop or fill those rows.")
        if self._single_sites:
            return [(b.rows, b.own) for b in Ordering(points).single_sites(self._neighbors)], None
        repeats = self._repeats(entries, _entries(prior, private, torch.arange(1)))
        groups = None
        if repeats is not None:
            points, groups = points[repeats.first], repeats.group[:, None]
        return [(b.rows, b.own) for b in Ordering(points).shared_sets(self._neighbors)], groups

    def _repeats(self, entries: Entries, noiseless: Entries) -> Repeats | None:
        """Points can be averaged only if no parameter could ever tell them apart."""
        features = entries.features
        fixed = all(t.dim() == 2 and not t.requires_grad for t in features)
        plain_noise = type(self.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        if not (fixed and plain_noise and not noiseless.noise.any()):
            return None
        keys = torch.cat(
            [t.detach().cpu().double() for t in (entries.noise[:, None], *features)], 1
        )
        repeats = Repeats(keys.numpy())
        return repeats if len(repeats.later) else None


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


def _entries(distribution: Any, private: PrivateModel | None, probe: Tensor) -> Entries:
    _check_single_output(distribution)
    return Entries(distribution.lazy_covariance_matrix, private, probe)


def _are_alike(entries: Entries, repeats: Repeats) -> bool:
    first = torch.as_tensor(repeats.first[repeats.group], device=entries.noise.device)
    fixed = not any(table.requires_grad for table in entries.features)
    return fixed and all(torch.equal(table, table[first]) for table in entries.tables)


def _check_single_output(distribution: Any) -> None:
    if isinstance(distribution, MultitaskMultivariateNormal):
        raise unsupported("a MultitaskMultivariateNormal; a task index among the inputs is served")
    if distribution.mean.dim() != 1:
        raise unsupported("a batch of models")


def _check_observed(residuals: Tensor) -> None:
    if residuals.isnan().any():
        raise unsupported("missing targets")


def _shared(total: Tensor, target: Tensor, prior: Any) -> Tensor:
    """The replicates are summed together; each reports an equal share."""
    replicates = target.shape[:-1]
    return like((total / replicates.numel()).expand(replicates), prior.mean)


def _same(kept: Tensor, present: Tensor) -> bool:
    """To the rounding of float32, so that a change of type keeps the neighbours."""
    return kept.shape == present.shape and torch.equal(kept.cpu().float(), present.cpu().float())


def _joined_inputs(model: Any, x_new: Any) -> list[Tensor]:
    """Each of the model's inputs at its training points, and then at the new ones."""
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data. Call model.set_train_data first.")
    given = list(x_new) if isinstance(x_new, tuple | list) else [x_new]
    if len(given) != len(model.train_inputs) or not all(isinstance(x, Tensor) for x in given):
        raise TypeError(
            f"The model has {len(model.train_inputs)} inputs. Pass a tensor, or a tuple with a "
            "tensor for each."
        )
    new = [x.reshape(len(x), 1) if x.dim() == 1 else x for x in given]
    for x, train in zip(new, model.train_inputs, strict=True):
        if x.shape[1:] != train.shape[1:] or len(x) != len(new[0]) or not x.isfinite().all():
            raise ValueError(
                f"x_new has shape {tuple(x.shape)} or is not finite. Pass finite points of shape "
                f"(m, {train.shape[-1]})."
            )
    new = [
        x.to(train.device).to(train.dtype) for x, train in zip(new, model.train_inputs, strict=True)
    ]
    if hasattr(model, "input_transform") and hasattr(model, "transform_inputs"):
        new[0] = model.transform_inputs(new[0])  # BoTorch has done so for the training inputs
    return [torch.cat(pair) for pair in zip(model.train_inputs, new, strict=True)]
