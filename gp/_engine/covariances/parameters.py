"""The parameters of a sum of Matérn fields and noise, and the sites that it is evaluated on."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_BY_COMPONENT = ("variance", "shape", "nu", "variation")
# This order of the vector is part of the saved format.
_FIELDS = (*_BY_COMPONENT, "nugget", "noise", "family", "coupling")


@dataclass(frozen=True)
class Parameters:
    """V = sum_c variance[c] M_nu[c](q_c) + diag(nugget + noise * the known variances).

    The same record holds anything that has an entry for each parameter, such as a mask.
    """

    variance: np.ndarray  # (components,)
    shape: np.ndarray  # (components, coordinates of the Geometry)
    nu: np.ndarray  # (components,), or for products (components, groups of axes)
    variation: np.ndarray  # (components, quantities that vary with place, basis functions)
    nugget: Any = 0.0
    noise: Any = 1.0
    # The coordinates of the responses' distribution, which V does not depend on.
    family: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # Where the components are separate variables, the coordinates of their ``Coupling``.
    coupling: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # The arrays of any further terms, by name. They come last in ``vector``.
    others: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, arrays: dict[str, Any]) -> Self:
        others = {name: array for name, array in arrays.items() if name not in _FIELDS}
        return cls(**{name: arrays[name] for name in _FIELDS if name in arrays}, others=others)

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIELDS} | self.others

    def vector(self) -> np.ndarray:
        return np.concatenate([np.ravel(array) for array in self._arrays().values()])

    def with_vector(self, vector: Any) -> Self:
        """Return a record of the same shapes, whose arrays are views of ``vector``."""
        parts, start = {}, 0
        for name, array in self._arrays().items():
            shape = np.shape(array)
            stop = start + math.prod(shape)
            parts[name] = vector[start:stop].reshape(shape) if shape else vector[start]
            start = stop
        return self.of(parts)

    def places(self) -> Self:
        """Return the index of each parameter in ``vector``."""
        return self.with_vector(np.arange(len(self.vector())))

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
        """Append rows that are at the same points as ``rows``, and have no noise."""
        assert self.points is not None
        noise = (
            torch.cat([t, t.new_zeros(len(rows))]) for t in (self.nugget_share, self.known_noise)
        )
        return Sites(torch.cat([self.points, self.points[rows]]), *noise)

    def noise(self, parameters: Parameters, rows: Any = slice(None)) -> Tensor:
        nugget = float(parameters.nugget) * self.nugget_share[rows]
        return nugget + float(parameters.noise) * self.known_noise[rows]
