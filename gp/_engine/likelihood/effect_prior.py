"""The normal prior of latent effects b, and the derivatives in its variances.

The blocks give the sums N = E^T D E and C = E^T D Z over the latent values, which begin with b.
With the prior variances S, their posterior precision M is N with S^-1 added, and logdet gains
log det S. Let G_g be the data's loadings on the set g, so that V_g = G_g G_g^T, and let Q be
the data's precision with all latent values integrated out. Every derivative in s_g follows from

    P = M^-1 S^-1,      R = G^T Q G = N P,      a = G^T Q Z = S^-1 b,

for the posterior mean b. None of them is a small difference, even where s_g is 0.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..covariances.effects import Effects
from ..solvers.latents import Posterior
from .block_sums import folded_gram, mixed
from .totals import Derivatives, Scores

# This stands for a variance of 0. It is far below any jitter, and its inverse does not overflow.
_LEAST_VARIANCE = 1e-30


def prior_variances(effects: Effects | None) -> Tensor:
    """The variance of each level's effect."""
    if effects is None:
        return torch.zeros(0, dtype=torch.float64, device="cpu")
    variances = np.maximum(effects.variances, _LEAST_VARIANCE)
    return torch.from_numpy(variances.repeat(effects.sizes))


class EffectPrior:
    """What the variances add to one part's derivatives. ``sums`` is its [N, C]."""

    def __init__(
        self, effects: Effects, sums: Tensor, posterior: Posterior, replicates: int
    ) -> None:
        variances, self._replicates = prior_variances(effects), replicates
        self._sizes, self._places = effects.sizes, effects.places
        levels = slice(len(variances))
        self._b = posterior.mean[levels]
        self._a = self._b / variances[:, None]
        self._psi = posterior.root[levels].T / variances  # P = Phi Psi
        self._p = posterior.covariance[:, levels] / variances
        self._r = sums[levels, : len(sums)] @ self._p

    def _by_set(self, values: Tensor) -> Tensor:
        """Sum a last axis of levels over each set."""
        return torch.stack([each.sum(-1) for each in values.split(self._sizes, -1)], dim=-1)

    def _by_pair(self, matrix: Tensor) -> np.ndarray:
        return self._by_set(self._by_set(matrix).T).numpy()

    def _symmetric(self, size: int, across: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The matrix that has ``across`` beside the other parameters, and ``among`` its own."""
        matrix = np.zeros((size, size))
        matrix[:, self._places] = across
        matrix += matrix.T.copy()
        matrix[np.ix_(self._places, self._places)] = (among + among.T) / 2
        return matrix

    def scores(self, cross: Tensor, mix: np.ndarray) -> Scores:
        """The terms to add to the ``Scores``, from the blocks' ``cross`` for each parameter. The
        gradient is (r tr R_gg - |a_g|^2) / 2, and the information among them a_g^T R_gh a_h / 2."""
        a, size = mixed(self._a, mix), len(cross)
        squares = self._by_set(a.square().sum(1))
        gradient = np.zeros(size - 1)
        traces = self._replicates * self._by_set(self._r.diagonal())
        gradient[self._places] = (traces - squares).numpy() / 2
        moved = self._p.T @ cross[..., : a.shape[1]]
        across = -self._by_set((moved * a).sum(-1)) / 2**0.5
        # The factor on the whole covariance scales the prior too, and then moves no latent value.
        across[-1] = squares / 2
        information = self._symmetric(size, across.numpy(), self._by_pair(self._r * (a @ a.T)) / 2)
        information[-1, -1] = float((a * mixed(self._b, mix)).sum()) / 2
        return Scores(gradient, information, np.zeros(size - 1))

    def added_to(self, found: Derivatives, first: Tensor, mix: np.ndarray | None) -> Derivatives:
        """Add the variances' entries. ``first`` has the M_j and C_j of ``marginal``, in whose
        coordinates M_g = -Psi_g Psi_g^T and C_g = -Psi_g a_g. Among the variances,

            logdet_g = r tr R_gg,             gram_g = -a_g^T a_g,
            fisher_gh = r |R_gh|^2 / 2,       hessian_gh = a_g^T R_gh a_h - fisher_gh.
        """
        size, r = len(first), self._replicates
        among, across = first.tensor_split([first.shape[1]], dim=-1)
        logdet, gram = found.logdet.copy(), found.gram.copy()
        logdet[self._places] += r * self._by_set(self._r.diagonal()).numpy()
        for place, a in zip(self._places, self._a.split(self._sizes), strict=True):
            gram[place] -= folded_gram(a[None], a[None], gram.shape[-1] - 1).numpy()
        parts = self._psi.split(self._sizes, dim=1)
        traces = torch.stack([(among * (psi @ psi.T)).sum((1, 2)) for psi in parts], dim=1)
        fisher = r / 2 * self._symmetric(size, -traces.numpy(), self._by_pair(self._r * self._r.T))
        hessian = found.hessian
        if mix is not None:
            a = mixed(self._a, mix)
            forms = self._by_set((self._psi.T @ mixed(across, mix) * a).sum(-1)).numpy()
            hessian = hessian + self._symmetric(size, forms, self._by_pair(self._r * (a @ a.T)))
            hessian -= fisher
        return replace(
            found, logdet=logdet, gram=gram, fisher=found.fisher + fisher, hessian=hessian
        )
