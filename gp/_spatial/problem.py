"""A data set and a model, standardised so that the fit cannot depend on units or origins."""

from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree

from .._engine.exact import Exact, matrices_needed
from .._engine.geometry import Geometry
from .._engine.memory import check_memory
from .._engine.neighbors import nearest, ordering
from .._engine.shards import Shards
from .._engine.statistics import Engine, response_columns
from .._engine.vecchia import ConditioningSets, Vecchia
from .data import Data, check_distinct, listing
from .options import Options

# A column is taken for a combination of others when less than this share of it is left; and for
# a constant when its spread is within this many ulps of its size.
_COLLINEAR, _CONSTANT_ULPS = 1e-7, 16
# The spacing is this quantile of so many sites' nearest-neighbour distances. It is low, so that
# tight clusters count even if they hold a small share of the sites.
_SPACING_QUANTILE, _SPACING_SITES = 0.05, 2000


class Problem:
    """Sites are centred and scaled, the design is made orthonormal, and y is replaced by its
    least-squares residual over ``y_unit``. Then beta = ``least_squares`` + ``to_beta`` @ (its
    standardised estimate)."""

    def __init__(self, data: Data, options: Options, device: torch.device) -> None:
        self.data, self.options, self.device = data, options, device
        self.intercept = options.mean == "constant"
        self.n, self.replicates = data.y.shape
        self.p = self.intercept + data.covariates.shape[1]
        self._check_count()
        self.centre = data.x.mean(0)
        self.geometry = Geometry(options.anisotropy, self._units())
        self.sites = self.standard_sites(data.x)
        self._standardise_mean()

    @property
    def estimated(self) -> int:
        """The number of parameters, those of the mean included."""
        d = self.data.x.shape[1]
        ranges = {None: 1, "axes": d, "full": d * (d + 1) // 2}[self.options.anisotropy]
        return self.p + ranges + 3 - len(self.options.fixed)

    def _check_count(self) -> None:
        if self.n < max(3, self.p + 1) or self.data.y.size <= self.estimated:
            raise ValueError(
                f"Too few points: {self.n} rows cannot give {self.estimated} parameters. "
                "Add data, or fix nu or the nugget."
            )

    def check_fittable(self) -> None:
        if self.options.neighbors is None or self.options.neighbors >= self.n - 1:
            check_memory(self.n, matrices_needed(self.geometry.size + 2), self.device, "Fitting")
        if self.options.fixed.get("nugget") == 0:
            check_distinct(self.data.x)

    def _units(self) -> np.ndarray:
        x = self.data.x
        constant = np.ptp(x, axis=0) == 0
        if constant.all():
            raise ValueError("All rows of x are the same site. Pass coordinates that vary.")
        if not self.options.anisotropy:
            return np.full(x.shape[1], _spread(x - self.centre) * np.sqrt(x.shape[1]))
        if constant.any():
            names = np.array(self.data.x_names or range(x.shape[1]))
            raise ValueError(
                f"Columns {listing(names[constant])} of x are constant, so they have no range to "
                "estimate. Drop them."
            )
        return np.array([_spread(axis) for axis in (x - self.centre).T]) * np.sqrt(x.shape[1])

    @cached_property
    def spacing(self) -> float:
        """A short distance between neighbouring distinct sites, in standard units."""
        distinct = np.unique(self.sites, axis=0)
        sample = distinct[:: len(distinct) // _SPACING_SITES + 1]
        distances = nearest(KDTree(distinct), sample, 2)[0][:, 1]
        return float(np.quantile(distances, _SPACING_QUANTILE))

    def standard_sites(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.geometry.units

    def _standardise_mean(self) -> None:
        covariates, y = self.data.covariates, self.data.y
        if np.ptp(y) == 0:
            raise ValueError(
                f"y is constant at {y[0, 0]}, so it has no covariance. Check the column."
            )
        self._offsets = covariates.mean(0) * self.intercept
        centred = self._centred_design(covariates)
        triangle = np.linalg.qr(centred, mode="r") / np.sqrt(self.n) if self.p else np.eye(0)
        for k, column in enumerate(covariates.T):
            place = k + self.intercept
            if _is_noise(
                abs(triangle[place, place]), _COLLINEAR * _spread(centred[:, place]), column
            ):
                name = (self.data.covariate_names or range(covariates.shape[1]))[k]
                raise ValueError(
                    f"The covariates are collinear: column {name!r} is a combination of "
                    f"{'the constant mean and ' * self.intercept}earlier columns. Drop it."
                )
        self._whiten = np.linalg.inv(triangle)
        self.design = centred @ self._whiten
        self._level = y.mean() * self.intercept
        self._trend = self.design.T @ (y - self._level).mean(1) / self.n
        residual = y - self._level - (self.design @ self._trend)[:, None]
        self.y_unit = _spread(residual)
        if _is_noise(self.y_unit, 1e-12 * _spread(y - self._level), y):
            raise ValueError(
                "y is constant once the mean and covariates are taken out, so it has no "
                "covariance. Check that y is not among the covariates."
            )
        self.y = residual / self.y_unit
        uncentre = np.eye(self.p)
        uncentre[:1, self.intercept :] -= self._offsets
        self.to_beta = uncentre @ self._whiten * self.y_unit
        self.least_squares = (
            uncentre @ self._whiten @ self._trend + self._level * np.eye(1, self.p)[0]
        )
        self.log_design_volume = float(np.log(np.abs(np.diag(triangle))).sum())

    def _centred_design(self, covariates: np.ndarray) -> np.ndarray:
        return np.hstack(
            [np.ones((len(covariates), int(self.intercept))), covariates - self._offsets]
        )

    def standard_design(self, covariates: np.ndarray) -> np.ndarray:
        return self._centred_design(covariates) @ self._whiten

    def restore(self, values: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Standardised values, a row a site, in the units of y."""
        trend = self._level + design @ self._trend
        return values * self.y_unit + trend.reshape(-1, *[1] * (values.ndim - 1))

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    def engine(
        self,
        neighbors: int | None,
        metric: np.ndarray,
        shards: Shards | None = None,
        dense: int | None = None,
    ) -> Engine:
        """The exact likelihood, or Vecchia's with neighbours that are nearest under ``metric``."""
        sites = self.tensor(self.sites)
        columns = response_columns(self.tensor(self.design), self.tensor(self.y))
        if neighbors is None:
            return Exact(sites, columns, self.p + 1)
        if np.array_equal(metric, np.eye(len(metric))):
            points, order = self._plain_ordering
        else:
            points, order = ordering(self.sites @ metric.T)
        sets = ConditioningSets(points, order, neighbors, shards or Shards(), dense)
        return Vecchia(sites, columns, self.p + 1, sets)

    @cached_property
    def _plain_ordering(self) -> tuple[np.ndarray, np.ndarray]:
        return ordering(self.sites)


def _spread(values: np.ndarray) -> float:
    """The root mean square, without overflow."""
    size = float(np.abs(values).max())
    return size and size * float(np.sqrt(np.square(values / size).mean()))


def _is_noise(left: float, least: float, original: np.ndarray) -> bool:
    return left <= max(least, _CONSTANT_ULPS * np.spacing(np.abs(original).max()))
