"""The parameters of a sum of Matérn fields and noise, and the sites that it is evaluated on."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_BY_COMPONENT = ("variance", "shape", "nu", "variation")


@dataclass(frozen=True)
class Parameters:
    """V = sum_c variance[c] M_nu[c](q_c) + diag(nugget + noise * the known variances).

    The same record holds anything that has an entry for each parameter, such as a mask.
    """

    variance: np.ndarray  # (components,)
    shape: np.ndarray  # (components, coordinates of the Geometry)
    nu: np.ndarray  # (components,)
    variation: np.ndarray  # (components, quantities that vary with place, knots)
    nugget: Any
    noise: Any = 1.0
    # Those of the responses' distribution, which V does not depend on.
    family: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # Where the components are separate variables, what ties them together.
    coupling: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def vector(self) -> np.ndarray:
        return np.concatenate([np.ravel(getattr(self, each.name)) for each in fields(self)])

    def with_vector(self, vector: Any) -> Self:
        """The inverse of ``vector``. Its arrays are views."""
        parts, start = {}, 0
        for each in fields(self):
            shape = np.shape(getattr(self, each.name))
            stop = start + int(np.prod(shape))
            parts[each.name] = vector[start:stop].reshape(shape) if shape else vector[start]
            start = stop
        return type(self)(**parts)

    def places(self) -> Self:
        """Where each parameter is in ``vector``."""
        return self.with_vector(np.arange(len(self.vector())))

    def scaled(self, factor: float) -> Self:
        """For ``factor`` times V."""
        variances = {name: factor * getattr(self, name) for name in ("variance", "nugget", "noise")}
        return replace(self, **variances)

    def components(self, chosen: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[chosen] for name in _BY_COMPONENT})


@dataclass(frozen=True)
class Sites:
    """Rows of observations. A row that averages m of them has 1 / m of their noise, and a row
    without ``points`` is a contrast between repeats, which holds nothing but noise."""

    points: Tensor | None  # (rows, d)
    nugget_share: Tensor  # (rows,)
    known_noise: Tensor  # (rows,)

    def to(self, device: torch.device) -> "Sites":
        points = None if self.points is None else self.points.to(device)
        return Sites(points, self.nugget_share.to(device), self.known_noise.to(device))

    def with_knots(self, rows: Tensor) -> "Sites":
        """With further rows at the same points as ``rows``, and with no noise."""
        assert self.points is not None
        noise = (
            torch.cat([t, t.new_zeros(len(rows))]) for t in (self.nugget_share, self.known_noise)
        )
        return Sites(torch.cat([self.points, self.points[rows]]), *noise)

    def noise(self, parameters: Parameters, rows: Any = slice(None)) -> Tensor:
        nugget = float(parameters.nugget) * self.nugget_share[rows]
        return nugget + float(parameters.noise) * self.known_noise[rows]
