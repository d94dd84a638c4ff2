"""Vecchia's approximation as a loss for a GPyTorch model."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from .._arguments import as_count
from .._compiling import never_compiled
from .._device import never_autocast, widen
from .._engine.prediction.kriging import NeighborhoodRule, Prediction
from .._engine.sites.blocks import Blocks, Ordering, has_many_inputs, widest_block
from .._engine.sites.repeats import Repeats
from .block_loss import BlockLoss
from .entries import (
    PROBE_POINTS,
    Entries,
    check_observed,
    check_single_output,
    entries_of,
    plain_read,
    unsupported,
)
from .lazy import LazyLikelihood
from .merging import are_alike, is_read_in_parts, repeats_in, share_their_field
from .nearness import places
from .prediction import predict
from .private.private_model import PrivateModel


class VecchiaLikelihood(LazyLikelihood):
    """Vecchia's (1988) approximation to the marginal likelihood, for large data.

    It replaces :class:`~gp.ExactMarginalLikelihood`, with the same members, in a ``torch.optim``
    loop or in :func:`gp.fit`. Autograd's memory does not grow with n.

    Blocks of points are conditioned on earlier points near them. These neighbours are chosen at the
    first call, by the features and lengthscales of that moment, and kept while the training inputs
    are the same. With five or more features, blocks are also conditioned on the field at knots, and
    :func:`gp.fit` chooses again once it knows which features matter.

    :param likelihood: The model's Gaussian likelihood, which may have noise for each point or task.
    :param model: Any ``ExactGP`` with one output and no batch. It may have sums and products of
        kernels, your own kernel, learned features, a task index, a kernel between diagonal
        operators, and any mean. Its targets are (n,) or (replicates, n).
    :param neighbors: Sets the size of the blocks. More is more accurate, and n - 1 is exact.
    :param likelihood_args: What the likelihood is called with after the prior, as for
        :class:`~gp.ExactMarginalLikelihood`.
    """

    def __init__(
        self, likelihood: Any, model: Any, neighbors: int = 30, *, likelihood_args: Any = None
    ) -> None:
        super().__init__(likelihood, model, likelihood_args=likelihood_args)
        self._neighbors = as_count(neighbors, "neighbors")
        self._single_sites, self._allows_knots = False, True
        # The choice holds only tensors and arrays, so that a pickle names no private class: the
        # training inputs, each level's rows and ``n_response``, each point's group of repeats, and
        # whether there are many inputs.
        self._chosen: tuple[list[Tensor], list[tuple[np.ndarray, int]], Any, bool] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles keep their conditioning: single sites from 0.1.0, and no knots from 0.2.0."""
        super().__setstate__(state)
        if "_single_sites" not in state:
            self._single_sites = True
            if chosen := state["_chosen"]:
                head, tiers = chosen[1].head, chosen[1].tiers
                levels = [(head[None], len(head)), *((rows, 1) for _, rows in tiers)]
                self._chosen = list(self.model.train_inputs), levels, None, False
        if "_allows_knots" not in state:
            self._allows_knots = False
            if self._chosen:
                self._chosen = *self._chosen[:3], False

    @never_compiled
    @never_autocast
    def predict(self, x_new: Tensor | tuple[Tensor, ...]) -> Prediction:
        """Predict the latent function, without gradients, from the training points near each point.

        For a BoTorch model the result is on the scale of ``posterior``. The outcome transforms
        ``Power`` and ``Bilog``, under which BoTorch has no mean, are refused.

        :param x_new: Points of shape (m, d), or a tuple for a model with several inputs.
        :return: A named tuple of ``mean`` and ``variance``, each (m,) or (replicates, m).
        """
        with torch.no_grad():
            private = self._private(self._point(None, False), False)
            mean, variance = predict(private, x_new, self._given, self._rule_for)
        trainable = self._trainable()
        dtype, device = trainable.dtype, trainable.device_for(None)
        return Prediction(mean.to(dtype).to(device), variance.to(dtype).to(device))

    def _log_density(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        return _shared(-self._loss(owner, prior, target, *params, **kwargs).nll(), target, prior)

    def _divergence(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        loss = self._loss(owner, prior, target, *params, **kwargs)
        return _shared(loss.divergence(), target, prior)

    def _private(self, theta: Tensor, raw: bool) -> PrivateModel:
        return super()._private(widen(theta), raw)

    def _loss(
        self, owner: Any, prior: Any, target: Tensor, *params: Any, **kwargs: Any
    ) -> BlockLoss:
        if torch._C._are_functorch_transforms_active():
            raise unsupported("torch.func, as opposed to torch.autograd")
        marginal = owner.likelihood(prior, *params, **kwargs)
        check_single_output(marginal)
        check_observed(self._residual(marginal, target))
        private = owner if isinstance(owner, PrivateModel) else None
        n = len(marginal.mean)
        blocks, knots, repeats = self._conditioning(n)
        last = blocks[-1].rows[-1, -PROBE_POINTS:]
        probe = torch.as_tensor(last if repeats is None else repeats.first[last], device="cpu")
        entries = entries_of(marginal, private, probe.long())
        # The noise or the features were changed by hand, or else came with this call.
        for merge in (True, False):
            if repeats is not None and not are_alike(entries, repeats):
                self._chosen = None
                blocks, knots, repeats = self._conditioning(n, merge)
        if private:  # before the blocks are differentiated, which would follow such a path
            row = entries.noise.new_zeros(1, 1, dtype=torch.int64)
            sample = entries.between(plain_read, row, row)
            private.check_graph(sample.sum() + entries.noise.sum() + (target - marginal.mean).sum())
        known = [private.theta] if private else list(self.parameters())
        targets = target.reshape(-1, target.shape[-1]).T
        return BlockLoss(entries, marginal.mean, targets, blocks, knots, repeats, known)

    def _conditioning(self, n: int, merge: bool = True) -> tuple[list[Blocks], int, Repeats | None]:
        inputs = list(self.model.train_inputs or ())
        if not inputs or inputs[0].shape[:-1] != (n,):
            raise unsupported("inputs other than the model's training inputs, unbatched")
        chosen = self._chosen
        if chosen is None or not all(map(_same, chosen[0], inputs)):
            chosen = self._chosen = [x.detach().clone() for x in inputs], *self._choose(merge)
        _, levels, groups, many_inputs = chosen
        blocks = [Blocks(rows, n_response) for rows, n_response in levels]
        knots = NeighborhoodRule(self._neighbors, many_inputs).knots
        return blocks, knots, None if groups is None else Repeats(groups)

    def _rule_for(self, points: np.ndarray) -> NeighborhoodRule:
        return NeighborhoodRule(self._neighbors, self._allows_knots and has_many_inputs(points))

    @property
    def _has_knots(self) -> bool:
        return self._chosen is not None and self._chosen[3] and len(self._chosen[1]) > 1

    @contextlib.contextmanager
    def _choice_kept_on_error(self) -> Iterator[None]:
        before = self._chosen
        try:
            yield
        except Exception:
            self._chosen = before
            raise

    def _choose_again(self, theta: Tensor) -> None:
        assert self._chosen is not None
        self._chosen = self._chosen[0], *self._choose(self._chosen[2] is not None, theta)

    def _choose(
        self, merge: bool, theta: Tensor | None = None
    ) -> tuple[list[tuple[np.ndarray, int]], np.ndarray | None, bool]:
        """The levels, the groups of repeats, and whether there are many inputs. They come from a
        copy at ``theta``, or else at the model's parameters, so that every call chooses alike."""
        private, prior, entries = self._prior_near(theta, 0.0)
        points = places(entries, list(private.model.train_inputs))
        if not np.isfinite(points).all():
            raise ValueError("The kernel's inputs hold NaN or inf. Drop or fill those rows.")
        if self._single_sites:
            return _levels(Ordering(points).single_sites(self._neighbors)), None, False
        groups, rule = None, self._rule_for(points)
        is_split = len(points) > widest_block(len(points), self._neighbors, rule.knots)
        repeats = self._repeats(private, prior, entries) if merge else None
        if (is_split or repeats is not None) and not is_read_in_parts(entries):
            if is_split:
                raise unsupported("a kernel that tells the whole training set from a part of it")
            repeats = None
        if repeats is not None:
            points, groups = points[repeats.first], repeats.group[:, None]
        blocks = Ordering(points).shared_sets(self._neighbors, rule.knots)
        return _levels(blocks), groups, rule.many_inputs

    def _prior_near(self, theta: Tensor | None, shift: float) -> tuple[PrivateModel, Any, Entries]:
        """A private copy, its prior and that prior's entries, with a graph. They are at ``theta``,
        or else at the model's raw parameters, each moved by ``shift``."""
        with torch.inference_mode(False), torch.enable_grad():
            raw = theta is None
            private = self._private((self._point(theta, raw) + shift).requires_grad_(), raw)
            with private.running():
                prior = private.training_prior()
            check_single_output(prior)
            return private, prior, entries_of(prior, private, _first_rows(prior))

    def _repeats(self, private: PrivateModel, prior: Any, entries: Entries) -> Repeats | None:
        """The repeats that can be averaged, because no parameter could ever tell them apart."""
        if type(self.likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
            return None
        with torch.inference_mode(False), torch.enable_grad():
            with private.running():
                marginal = self._marginal(private, prior)
            repeats = repeats_in(entries_of(marginal, private, _first_rows(prior)))
        if repeats is None or not share_their_field(entries, repeats):
            return None
        # A term that tells them apart may be zero for now.
        return repeats if share_their_field(self._prior_near(None, 0.1)[2], repeats) else None


def _levels(blocks: list[Blocks]) -> list[tuple[np.ndarray, int]]:
    return [(level.rows, level.n_response) for level in blocks]


def _first_rows(prior: Any) -> Tensor:
    return torch.arange(min(len(prior.mean), PROBE_POINTS), device="cpu")


def _shared(total: Tensor, target: Tensor, prior: Any) -> Tensor:
    """An equal share of ``total`` for each replicate, since they are summed together."""
    replicates = target.shape[:-1]
    # The mean and the targets may be integers.
    types = prior.mean.dtype, target.dtype, prior.lazy_covariance_matrix.dtype, torch.float32
    shares = (total / replicates.numel()).expand(replicates)
    return shares.to(functools.reduce(torch.promote_types, types)).to(prior.mean.device)


def _same(kept: Tensor, present: Tensor) -> bool:
    """Whether inputs are equal in float32, so that a change of type keeps the neighbours."""
    return kept.shape == present.shape and torch.equal(kept.cpu().float(), present.cpu().float())
