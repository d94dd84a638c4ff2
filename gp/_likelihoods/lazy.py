"""What the likelihoods of large data share: they form no matrix of all the rows."""

import math
from typing import Any

from torch import Tensor

from .._kernels.solving.dense import densify
from .arguments import noise_of
from .exact import ExactMarginalLikelihood

# A fit compares the user's own model with its copy on at most this many rows, as a dense matrix.
_COMPARED_ROWS = 200


class LazyLikelihood(ExactMarginalLikelihood):
    _lazy_kernels = True

    def _compared_rows(self, inputs: list[Tensor]) -> list[Tensor]:
        return [x[..., :: math.ceil(x.shape[-2] / _COMPARED_ROWS), :] for x in inputs]

    def _description(self, owner: Any, prior: Any) -> dict[str, Tensor]:
        covariance = densify(prior.lazy_covariance_matrix)
        zeros = covariance.new_zeros(owner.model.train_targets.shape[-1])
        noise = noise_of(owner.likelihood, zeros, self._arguments(owner)).lazy_covariance_matrix
        return {"mean": prior.mean, "covariance": covariance, "noise": noise._diagonal()}
