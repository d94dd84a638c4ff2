"""A covariance that is a sum of terms and of noise, where each term reads named columns."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..solvers.conditionals import Conditionals
from ..solvers.terms import Stationary
from .covariance import BlockCovariance, FirstDerivatives, Reductions, chunk_divisor_for
from .derivatives import SiteDerivative, from_matrices, from_sites, reduced
from .effects import Effects, split_points
from .parameters import Parameters, Sites
from .term import Columns, Term


@dataclass(frozen=True)
class Sum:
    """A ``Covariance`` and a ``Field``. ``columns`` says where a point has those of each name."""

    terms: Sequence[Term]
    columns: Mapping[str, slice]

    @property
    def parameters(self) -> Parameters:
        return self.terms[0].parameters

    @property
    def wanted(self) -> Parameters:
        return self.terms[0].wanted

    @functools.cached_property
    def size(self) -> int:
        return len(self.parameters.vector())

    @property
    def chunk_divisor(self) -> int:
        return chunk_divisor_for(sum(term.matrices for term in self.terms))

    @property
    def effects(self) -> Effects | None:
        return next((term for term in self.terms if isinstance(term, Effects)), None)

    @property
    def stationary_parts(self) -> list[Stationary]:
        each = [term.stationary_parts() for term in self.terms if term is not self.effects]
        parts = [] if None in each else [part for parts in each for part in parts or ()]
        return [Stationary(replace(self, terms=[term]), factors) for term, factors in parts]

    @property
    def unlike_parts(self) -> list[tuple["Sum", np.ndarray]]:
        """The field's, as in ``Term``, unless it has further terms."""
        first, *others = (term for term in self.terms if term is not self.effects)
        parts = [] if others else first.unlike_parts()
        return [(replace(self, terms=[part]), transform) for part, transform in parts]

    def shared(self, points: Tensor) -> Tensor | None:
        if not self.effects or self.effects.reads not in self.named(points):
            return None
        deviations = np.repeat(np.sqrt(self.effects.variances), self.effects.sizes)
        return (
            split_points(points, self.effects.sizes)[1].dense().mul_(points.new_tensor(deviations))
        )

    def wanting(self, wanted: Parameters) -> "Sum":
        return replace(self, terms=[replace(term, wanted=wanted) for term in self.terms])

    def named(self, points: Tensor) -> Columns:
        """The columns that the points have. They may lack the last ones."""
        return {k: points[..., at] for k, at in self.columns.items() if at.start < points.shape[-1]}

    def on(self, sites: Sites, rows: Tensor) -> BlockCovariance:
        return _Blocks(self, sites, rows)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        ours = self.named(left)
        theirs = ours if right is left else self.named(right)
        terms = (term for term in self.terms if term.reads in ours and term.reads in theirs)
        return functools.reduce(Tensor.add_, (term.between(ours, theirs) for term in terms))

    def variance(self, points: Tensor) -> Tensor:
        named = self.named(points)
        each = (term.variance(named) for term in self.terms if term.reads in named)
        return functools.reduce(torch.add, each)


class _Blocks:
    def __init__(self, model: Sum, sites: Sites, rows: Tensor) -> None:
        self._model, self._sites, self._rows = model, sites, rows
        points = {} if sites.points is None else model.named(sites.points[rows])
        self._terms = [term.on(points) for term in model.terms if term.reads in points]

    def matrix(self, derivatives_follow: bool) -> Tensor:
        noise = self._sites.noise(self._model.parameters, self._rows)
        if not self._terms:
            return torch.diag_embed(noise)
        matrix = functools.reduce(Tensor.add_, (t.matrix(derivatives_follow) for t in self._terms))
        matrix.diagonal(dim1=1, dim2=2).add_(noise)
        return matrix

    def _of_noise(self) -> Iterator[tuple[int, Tensor]]:
        indices = self._model.parameters.places()
        yield indices.nugget, self._sites.nugget_share[self._rows]
        if self._model.wanted.noise:
            yield indices.noise, self._sites.known_noise[self._rows]

    def first_derivatives(self, conditionals: Conditionals) -> FirstDerivatives:
        sources = [*(term.derivatives() for term in self._terms), self._of_noise()]
        derivatives = (each for source in sources for each in source)
        if any(term.by_site for term in self._terms):
            return from_sites(conditionals, list(map(SiteDerivative.of, derivatives)))
        return from_matrices(conditionals, derivatives)

    def reductions(self, weights: Tensor, columns: Tensor) -> Reductions:
        parts = [each for term in self._terms for each in term.reductions(weights, columns)]
        return Reductions.joined(parts + [reduced(weights, columns, *d) for d in self._of_noise()])

    def curvature(self, weights: Tensor) -> Tensor:
        """V is linear in the noise, and terms share no parameter."""
        hessian = weights.new_zeros(self._model.size, self._model.size)
        for term in self._terms:
            term.add_curvature(hessian, weights)
        return hessian
