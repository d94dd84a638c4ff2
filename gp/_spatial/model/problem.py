"""A data set and a model, standardised so that the fit cannot depend on units or origins."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import boxcox

from ..._engine.covariances.geometry import Geometry
from ..._engine.covariances.matern import MaternSum
from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.radial_basis import RadialBasis
from ..._engine.covariances.varying import VaryingSum
from ..._engine.sites.neighbors import build_tree, nearest
from ..._listing import listing
from ..reading.dataset import Data
from ..reading.x_columns import warn_of_mixed_units
from .family import Family, Normal, Own
from .options import Options
from .responses import family_of, responses_of
from .separation import runaway_directions, separation
from .shapes import entries, shapes_of
from .trend import Trend, is_noise, spread

# The spacing is this quantile of so many sites' nearest-neighbour distances. It is low, so that
# tight clusters count even if they hold a small share of the sites.
_SPACING_QUANTILE, _SPACING_SITES = 0.05, 2000
# As many as a place has coordinates.
_FEW_RANGES = 3
# From here on, a search by Fisher's information in all the bumps takes minutes.
_MANY_VARYING_SITES = 5000
# A field with this share of a count's own standard deviation adds 1e-4 to its variance.
_LOST_SHARE = 0.01


class Problem:
    """Sites are centred and scaled, the design is made orthonormal, and y, on the link's scale and
    less any offset, is replaced by its least-squares residual over ``y_unit``. Then beta =
    ``least_squares`` + ``to_beta`` @ (its standardised estimate).

    If it ``is_latent``, that y is only a first guess at the values on the link's scale: they are
    unseen, so that it ``is_propagated``, or depend on a power that is to be learned. That power is
    taken of y over ``y_scales``, g. Users see the transform of y itself, which is g^power times
    ours, plus the transform of g.
    """

    fused = False  # whether the engine's look-ups are compiled; it is no part of the model
    is_joint = False
    variables: Any = None  # each row's variable, if there are several
    y_unit: Any
    _shift = 0.0  # what ``restore`` adds: see ``as_reported``

    def __init__(
        self,
        data: Data,
        options: Options,
        device: torch.device,
        bumps: RadialBasis | None = None,
        *,
        reopened: bool = False,
    ) -> None:
        data = data.for_zero_mean() if options.mean == "zero" else data
        self.data, self.options, self.device = data, options, device
        self.intercept = options.mean == "constant"
        self.shapes = shapes_of(data, options)
        self._choose_rows()
        self.n, self.replicates = self.observed.shape
        self.count = int(self.observed.sum())
        self.y_scales = np.array(options.y_scales or np.ones(data.y.shape[1]))
        self.family, self.responses = family_of(options), responses_of(data, self.y_scales)
        self.gains = np.ones(len(self.y_scales))
        self.own = own = self._own()
        if own and own.name in options.fixed:
            self.own = own._replace(start=own.coordinate(options.fixed[own.name]))
        self.family = self.family_at([self.own.start] if self.own else [])
        self.is_propagated = self.family.is_discrete or data.is_censored
        self.is_latent = self.is_propagated or self.own is not None
        x = data.x[self.rows]
        groups, rotated = options.groups(x.shape[1]), options.anisotropy == "full"
        self._count_parameters()
        if earlier := options.variation:  # whose bumps lie in its own standard coordinates
            self.centre, units = np.array(earlier["centre"]), np.array(earlier["units"])
            bumps = RadialBasis(
                **{name: np.array(array) for name, array in earlier["bumps"].items()}
            )
        else:
            self.centre = x.mean(0)
            units = self._units(x - self.centre, groups)
        self.geometry = Geometry(groups, rotated, units)
        self.sites = self.standard_sites(x)
        self.basis = bumps or (RadialBasis.covering(self.sites) if options.varying else None)
        self._standardise_responses()
        if not reopened:
            warn_of_mixed_units(data.x_columns, groups)

    def _choose_rows(self) -> None:
        """``fields`` counts the sets of sigma, rho and nu."""
        observed, self.fields = self.data.observed, self.options.components
        self.rows = np.flatnonzero(observed.any(1))  # of the data; all that follows has only these
        self.observed = observed[self.rows]

    def _own(self) -> Own | None:
        return self.family.own(self.responses) if self.count else None

    def _standardise_responses(self) -> None:
        data, y = self.data, np.full(self.observed.shape, np.nan)
        y[self.observed] = self.family.rough(self.responses).mean - data.at_cells(data.offset, 0)
        self._standardise_mean(y)
        self.noise = None if data.noise is None else data.noise[self.rows] / self.y_unit**2
        self.units = np.full(self.fields, self.y_unit)  # of each sigma
        self.inputs = self.sites  # of the covariance

    def held(self, stem: str) -> np.ndarray:
        """The entries of one of ``params``, in a row, with NaN for those that are estimated."""
        names = entries(stem, self.shapes[stem]) if stem in self.shapes else ()
        return np.array([self.options.fixed.get(name, np.nan) for name in names])

    def holds(self, stem: str, how_many: Callable[[Any], bool] = all) -> bool:
        return how_many(~np.isnan(self.held(stem)))

    def _count_parameters(self) -> None:
        """``estimated`` includes the mean's, which are ``p``."""
        counts = {stem: int(np.isnan(self.held(stem)).sum()) for stem in self.shapes}
        self.estimated, self.p = sum(counts.values()), counts["beta"]
        self.is_searched = self.estimated > self.p or self.fits_variation
        if self.n < max(2 + self.is_searched, self.p + 1) or self.count <= self.estimated:
            has_rows = self.n >= max(3, self.p + 1)
            free = [stem for stem in ("nu", "nugget") if counts[stem]]
            helps = has_rows and self.count > self.estimated - sum(counts[stem] for stem in free)
            remedy = f", or fix {' and '.join(free)}" if helps else ""
            raise ValueError(
                f"Too few points: {self.n} rows with a response cannot give {self.estimated} "
                f"parameters. Add data{remedy}."
            )

    def _units(self, centred: np.ndarray, groups: list[int]) -> np.ndarray:
        """Axes that share a range share a unit, and the sites' root mean square length is 1."""
        varies = np.ptp(centred, axis=0) > 0
        if not varies.any():
            raise ValueError("All rows of x are the same site. Pass coordinates that vary.")
        members = np.equal.outer(groups, groups)
        held = self.held("rho").reshape(self.fields, -1).mean(0)[groups]
        if (constant := ~(members & varies).any(1) & np.isnan(held)).any():
            names = np.array([axis.label for axis in self.data.x_columns])
            raise ValueError(
                f"Columns {listing(names[constant])} of x are constant, so they have no range to "
                "estimate. Drop them."
            )
        spreads = {group: spread(centred[:, members[groups.index(group)]]) for group in set(groups)}
        units = np.array([spreads[group] for group in groups]) * np.sqrt(len(groups))
        return np.where((members & varies).any(1), units, held)

    @cached_property
    def spacing(self) -> float:
        """A short distance between neighbouring distinct sites, in standard units."""
        distinct = np.unique(self.sites, axis=0)
        sample = distinct[:: len(distinct) // _SPACING_SITES + 1]
        distances = nearest(build_tree(distinct), sample, 2)[0][:, 1]
        return float(np.quantile(distances, _SPACING_QUANTILE))

    @property
    def has_many_ranges(self) -> bool:
        """Then some inputs tend to be idle, and the likelihood to have several maxima."""
        return self.geometry.ranges > _FEW_RANGES

    @property
    def averages_information(self) -> bool:
        """Whether a matrix for each parameter is so dear that searches do without."""
        return self.options.many_inputs or self.has_many_ranges or self.is_joint

    @property
    def fits_variation(self) -> bool:
        return bool(self.options.varying) and not self.options.variation

    @property
    def varies_widely(self) -> bool:
        """The same, for the bumps' coefficients on large data."""
        return (
            self.fits_variation and bool(self.options.neighbors) and self.n >= _MANY_VARYING_SITES
        )

    @property
    def is_plain(self) -> bool:
        """Whether the responses themselves are what the covariance describes."""
        return not self.is_latent and self.options.transform is None and self.data.offset is None

    def family_at(self, own: Any) -> Family:
        """With the coordinate of its own parameter, if it has one."""
        family: Any = self.family
        return replace(family, coordinate=float(own[0])) if len(own) else family

    @cached_property
    def base(self) -> np.ndarray:
        """For each response, the value on the link's scale that is standardised to 0."""
        return self.trend()[self.observed] + self.data.at_cells(self.data.offset, 0)

    def trend(self) -> np.ndarray:
        """By least squares, and shaped like ``y``."""
        return self.restore(np.zeros(self.observed.shape), self.data.covariates[self.rows])

    @cached_property
    def known_noise(self) -> np.ndarray:
        """For each response."""
        return self.data.at_cells(self.data.noise, 0) / self.y_unit**2

    @cached_property
    def separation(self) -> str | None:
        """A message, if some coefficients have no finite estimate."""
        design = self.design[np.nonzero(self.observed)[0]]
        return separation(self.data, design, self.family.open_sides(self.responses), self.to_beta)

    def runaway_directions(self, kept: np.ndarray | None = None) -> np.ndarray:
        """Of beta, given the rows that are ``kept``."""
        rows, sides = np.nonzero(self.observed)[0], self.family.open_sides(self.responses)
        chosen = slice(None) if kept is None else kept[rows]
        return runaway_directions(self.design[rows[chosen]], sides[chosen])

    @cached_property
    def least_sigma(self) -> float:
        """A field of this size is lost in the noise of every count, and stands for none."""
        family = self.family_at(self.own.bounds[:1] if self.own else [])
        return _LOST_SHARE * math.sqrt(min(1.0, family.rough(self.responses).variance.min()))

    @property
    def field_scales(self) -> np.ndarray:
        """The entry of ``y_scales`` for each sigma."""
        return self.y_scales if self.is_joint else self.y_scales[:1].repeat(self.fields)

    def power(self, state: Parameters) -> float:
        """That which ``y_scales`` are raised to. They are 1 unless it is a Box-Cox power."""
        return self.family_at(state.family).coordinate

    def units_at(self, power: float) -> np.ndarray:
        """Of each sigma, as users see it."""
        return self.units * self.field_scales**power

    def as_reported(self, power: float) -> "Problem":
        """For kriging: it restores values to the transform of y itself, ``gains`` times ours."""
        if self.options.y_scales is None:
            return self
        twin = copy.copy(self)
        twin.gains, twin.units = self.y_scales**power, self.units_at(power)
        twin.y_unit = twin.units[0 if self.variables is None else self.variables]
        twin._shift = boxcox(self.y_scales[0], power)
        return twin

    def as_gaussian(self, stand_ins: Normal, observed: np.ndarray | None = None) -> "Problem":
        """With standardised Gaussian responses in place of ours, or of those still ``observed``."""
        twin = copy.copy(self)
        twin.y, twin.noise = np.full((2, *self.observed.shape), np.nan)
        twin.y[self.observed] = stand_ins.mean
        twin.noise[self.observed] = stand_ins.variance + self.known_noise
        twin.noise = twin.noise if np.nansum(twin.noise) else None
        twin.observed = self.observed if observed is None else observed
        return twin

    def with_floor(self, state: Parameters, floor: float, scale: float) -> Parameters:
        """With noise of that share of the ``scale`` added, or taken away if it is negative."""
        return replace(state, nugget=max(0.0, state.nugget + floor * scale))

    def holds_noise(self, state: Parameters) -> bool:
        """Whether ``state`` has known noise of its own."""
        return False

    def variables_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.variables is None else self.variables[rows]

    def standard_sites(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.geometry.units

    def _standardise_mean(self, y: np.ndarray) -> None:
        seen, sigmas = y[self.observed], self.held("sigma")
        needs_variation = not self.family.is_discrete and not self.holds("sigma")
        if np.ptp(seen) == 0 and needs_variation:
            raise ValueError(
                f"y is constant at {seen[0]}, so it has no covariance. Check the column."
            )
        self.mean = mean = Trend(self.data, self.rows, y, self.held("beta"))
        self.design, residual = mean.design, mean.residual
        self.y_unit = spread(residual[self.observed])
        if self.family.is_discrete:  # a link's scale has its own unit
            self.y_unit = 1.0
        elif is_noise(self.y_unit, 1e-12 * spread(seen - seen.mean() * self.intercept), seen):
            if needs_variation:
                raise ValueError(
                    "y is constant once the mean and covariates are taken out, so it has no "
                    "covariance. Check that y is not among the covariates."
                )
            self.y_unit = spread(sigmas) / self.y_scales[0] ** self.family.coordinate
            residual = 0 * residual
        self.y = residual / self.y_unit
        self.to_beta, self.least_squares = mean.to_beta * self.y_unit, mean.least_squares
        # What the standardised log-likelihood has over that of the data.
        self.log_volume = (self.count - self.p * self.options.reml) * math.log(self.y_unit)
        self.log_volume += self.options.reml * mean.log_determinant
        self.log_volume += math.log(self.y_scales[0]) * (self.responses.censored == 0).sum()

    def restore(self, values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Standardised values, a row a site, in the units of y."""
        trend = self.gains[0] * self.mean.at(covariates) + self._shift
        return values * self.y_unit + trend.reshape(-1, *[1] * (values.ndim - 1))

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    def covariance(self, parameters: Parameters, wanted: Parameters | None = None) -> MaternSum:
        wanted = wanted or parameters.with_vector(np.zeros(len(parameters.vector()), dtype=bool))
        if self.basis and (parameters.variation.any() or wanted.variation.any()):
            return VaryingSum(
                self.geometry, parameters, wanted, self.fused, self.basis, self.options.varying
            )
        return MaternSum(self.geometry, parameters, wanted, self.fused)

    def blank(self) -> Parameters:
        """Parameters of this model's shape, with no field and no nugget, and any held variation."""
        k = self.fields
        bumps = np.zeros((k, len(self.options.varying), len(self.basis.knots) if self.basis else 0))
        bumps += self.options.variation["coefficients"] if self.options.variation else 0
        shape = np.zeros((k, self.geometry.size))
        own = np.array([self.own.start] if self.own else [])
        return Parameters(np.zeros(k), shape, np.ones(k), bumps, 0.0, family=own)
