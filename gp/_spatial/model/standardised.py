"""The data of a fit, standardised so that it cannot depend on units or origins."""

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
import torch
from scipy.sparse.csgraph import connected_components

from ..._engine.covariances.geometry import Geometry
from ..._engine.covariances.parameters import Parameters
from ..._engine.covariances.radial_basis import RadialBasis
from ..._engine.sites.neighbors import build_tree, nearest
from ..._listing import listing
from ..reading.dataset import Data
from .dependence import ADDED_NOISE, dependent_variables
from .families import family_of
from .families.family import Family, FamilyParameter, Normal, Responses
from .options import Options
from .separation import runaway_directions, separation
from .trend import spread
from .variable import Variable

# The spacing is this quantile of so many sites' nearest-neighbour distances. It is low, so that
# tight clusters count even if they hold a small share of the sites.
_SPACING_QUANTILE, _SPACING_SITES = 0.05, 2000
# A place has at most so many coordinates. With more ranges, the data are a table.
_FEW_RANGES = 3
# A field with this share of a count's own standard deviation adds 1e-4 to its variance.
_LOST_SHARE = 0.01


class Standardised(ABC):
    """The observations and their ``family``, which are all that a term may know. The record is
    frozen: each attribute is set once. ``layout`` has the place of each value in a state's vector.

    The columns of y are k variables of r replicates each, where k or r is 1. There is a row for
    each pair of a data row and a variable with any response: ``rows`` and ``variable_index`` say
    which. ``observed`` and ``y`` are (n, r), and a flat array of responses follows them row by row.

    Sites are centred and scaled, each ``Variable`` is standardised, and the design is orthonormal.
    Then beta = ``least_squares`` + ``to_beta`` @ (its standardised estimate). Under expectation
    propagation, ``y`` is only a first guess at the values on the link's scale.
    """

    def __init__(
        self,
        data: Data,
        options: Options,
        device: torch.device,
        basis: RadialBasis | None,
        fused: bool,
        names: Mapping[str, list[str]],
    ) -> None:
        """``names`` lists each parameter's entries. If ``fused``, look-ups are compiled."""
        self.data, self.options, self.device, self.fused = data, options, device, fused
        self._names, self.names = names, [name for each in names.values() for name in each]
        self._choose_rows()
        self._count_parameters()
        self._choose_family()
        self._standardise_sites(basis)
        self._standardise_responses()
        self.layout = self.blank().places()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{name} is frozen.")
        super().__setattr__(name, value)

    def replaced(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    @abstractmethod
    def blank(self) -> Parameters:
        """Return a state of this model's shape, with no field and no nugget."""

    def _choose_rows(self) -> None:
        data, k = self.data, self.options.n_variables(self.data)
        cells = data.observed.reshape(len(data.y), k, data.y.shape[1] // k)
        self.rows, self.variable_index = np.nonzero(cells.any(2))
        self.observed = cells[self.rows, self.variable_index]
        self.n, self.replicates = self.observed.shape
        self.response_rows = np.nonzero(self.observed)[0]
        self.count = len(self.response_rows)
        self.n_variables, self.n_fields = k, self.options.n_fields(data)
        self.field_variables = np.arange(self.n_fields) % k

    def _count_parameters(self) -> None:
        """``estimated`` counts all free parameters, of which ``p`` are the mean's."""
        counts = {name: int(np.isnan(self.held(name)).sum()) for name in self._names}
        self.estimated, self.p = sum(counts.values()), counts["beta"]
        self.fits_variation = bool(self.options.varying) and not self.options.variation
        self.is_searched = self.estimated > self.p or self.fits_variation
        if self.n < max(2 + self.is_searched, self.p + 1) or self.count <= self.estimated:
            has_rows = self.n >= max(3, self.p + 1)
            free = [name for name in ("nu", "nugget") if counts.get(name)]
            helps = has_rows and self.count > self.estimated - sum(counts[name] for name in free)
            remedy = f", or fix {' and '.join(free)}" if helps else ""
            raise ValueError(
                f"Too few points: {self.n} rows with a response cannot give {self.estimated} "
                f"parameters. Add data{remedy}."
            )

    def _choose_family(self) -> None:
        """``family`` has the starts of its ``declared`` parameters. A fit ``is_latent`` if the
        Gaussian values are not observed, and ``uses_ep`` if they are not known beforehand."""
        data, family = self.data, family_of(self.options)
        self.y_scales = np.array(self.options.y_scales or np.ones(data.y.shape[1]))
        self.responses = responses_of(data, self.y_scales)
        self.response_variables = self.variable_index[self.response_rows]
        self._responses_by_variable = [
            self.responses.take(self.response_variables == v) for v in range(self.n_variables)
        ]
        self.declared = [self._adapted(family, each) for each in family.parameters]
        self.family = family.at(np.array([each.start for each in self.declared]))
        self.is_latent = family.has_own_noise or data.is_censored
        self.uses_ep = family.why_propagated(data, self.options) is not None

    def _adapted(self, family: Family, declared: FamilyParameter) -> FamilyParameter:
        """Choose bounds and a start that suit all variables."""
        fixed = self.options.fixed
        family = replace(family, **{k: v for k, v in fixed.items() if k in vars(family)})
        each = [family.adapted(declared, responses) for responses in self._responses_by_variable]
        bounds = max(one.bounds[0] for one in each), min(one.bounds[1] for one in each)
        start = float(np.clip(np.mean([one.start for one in each]), *bounds))
        if declared.name in fixed:
            start = declared.coordinate(fixed[declared.name])
        return declared._replace(start=start, bounds=bounds)

    def _standardise_sites(self, basis: RadialBasis | None) -> None:
        x, options = self.data.x[self.rows], self.options
        groups = options.groups(x.shape[1])
        self.axes = np.broadcast_to(options.axes(x.shape[1]), (self.n_fields, x.shape[1]))
        if earlier := options.variation:  # whose basis lies in its own standard coordinates
            self.centre, units = np.array(earlier["centre"]), np.array(earlier["units"])
            basis = RadialBasis(**{name: np.array(a) for name, a in earlier["bumps"].items()})
        else:
            self.centre = x.mean(0)
            units = self._axis_units(x - self.centre, groups)
        self.geometry = Geometry(groups, options.anisotropy == "full", units)
        self.field_geometries = [self.geometry.on_axes(used) for used in self.axes]
        # With many ranges, some inputs tend to be idle, and the likelihood to have several maxima.
        self.has_many_ranges = self.geometry.ranges > _FEW_RANGES
        self.sites = self.standard_sites(x)
        self.basis = basis or (RadialBasis.covering(self.sites) if options.varying else None)

    def _axis_units(self, centred: np.ndarray, groups: list[int]) -> np.ndarray:
        """Axes that share a range share a unit, and the sites' root mean square length is 1."""
        varies = np.ptp(centred, axis=0) > 0
        if not varies.any():
            raise ValueError("All rows of x are the same site. Pass coordinates that vary.")
        shares, classes = np.equal.outer(groups, groups), np.array(groups)
        if self.options.separate_units and self.options.columns:
            classes = connected_components(shares & (self.axes.T @ self.axes))[1]
        members = np.equal.outer(classes, classes)
        used = np.nonzero(self.axes @ np.eye(max(groups) + 1)[groups])[1]  # the range of each entry
        held = (np.bincount(used, self.held("rho")) / np.bincount(used))[groups]
        if (constant := ~(members & varies).any(1) & np.isnan(held)).any():
            names = np.array([axis.label for axis in self.data.x_columns])
            raise ValueError(
                f"Columns {listing(names[constant])} of x are constant, so they have no range to "
                "estimate. Drop them."
            )
        spreads = {each: spread(centred[:, classes == each]) for each in set(classes)}
        units = np.array([spreads[each] for each in classes]) * np.sqrt(len(groups))
        return np.where((members & varies).any(1), units, held)

    def _standardise_responses(self) -> None:
        data = self.data
        self.variables = [self._variable(v) for v in range(self.n_variables)]
        # Each design is orthonormal over its variable's rows, and must be so over all.
        self._gains = np.sqrt(self.n / np.bincount(self.variable_index))
        self.design = self.design_at(data.covariates[self.rows], self.variable_index)
        self.y, blocks, log_volume = np.empty(self.observed.shape), [], 0.0
        for v, (each, gain) in enumerate(zip(self.variables, self._gains, strict=True)):
            self.y[self.variable_index == v] = each.y
            blocks.append(gain * each.unit * each.trend.to_beta)
            log_volume += each.log_volume
            if self.options.reml:
                log_units = each.trend.design.shape[1] * math.log(gain * each.unit)
                log_volume += each.trend.log_determinant - log_units
        self.log_volume = log_volume
        self.to_beta = scipy.linalg.block_diag(*blocks).reshape(len(self.held("beta")), self.p)
        self.least_squares = np.concatenate([each.trend.least_squares for each in self.variables])
        self.dependent = dependent_variables(data, self.variables)
        noise = None
        if data.noise is not None or self.dependent:
            given = np.zeros((len(data.y), 1)) if data.noise is None else data.noise
            if given.shape[1] == self.n_variables:
                given = given[self.rows, self.variable_index, None]
            else:
                given = given[self.rows]
            added = ADDED_NOISE * np.isin(self.variable_index, self.dependent)
            noise = given / self.row_units[:, None] ** 2 + added[:, None]
        self.noise: np.ndarray | None = noise  # known variances: (n, 1), or shaped like y

    def _variable(self, v: int) -> Variable:
        data = self.data if self.n_variables == 1 else self.data.column(v)
        beta = np.split(self.held("beta"), self.n_variables)[v]
        sigma = self.held("sigma")[self.field_variables == v]
        responses = self._responses_by_variable[v]
        with self.naming_the_variable(v):
            if (count := data.fitted_rows.sum()) <= np.isnan(beta).sum():
                raise ValueError(f"Too few points: {count} rows cannot give its mean. Add data.")
            return Variable(data, self.family, responses, self.y_scales[v], beta, sigma)

    @contextlib.contextmanager
    def naming_the_variable(self, v: int) -> Iterator[None]:
        """Let an error say which variable it is about, if there are several."""
        try:
            yield
        except ValueError as error:
            if self.n_variables == 1:
                raise
            raise ValueError(f"In column {self.data.y_labels[v]!r} of y: {error}") from None

    @property
    def variable_labels(self) -> list[Any]:
        """The columns of an argument at new points: one for each variable, none for a replicate."""
        return self.data.y_labels if self.n_variables > 1 else [0]

    def held(self, name: str) -> np.ndarray:
        """Return a parameter's entries in a row, with NaN for those that are estimated. One that
        the model lacks is not held either."""
        return np.array([self.options.fixed.get(k, np.nan) for k in self._names.get(name, [name])])

    def holds(self, name: str, how_many: Callable[[Any], bool] = all) -> bool:
        return how_many(~np.isnan(self.held(name)))

    @cached_property
    def spacing(self) -> float:
        """A short distance between neighbouring distinct sites, in standard units."""
        return spacing_of(self.sites)

    @cached_property
    def range_spacings(self) -> np.ndarray:
        """The same for each field and range, in its own columns alone."""
        return self._for_each_range(spacing_of)

    @cached_property
    def range_extents(self) -> np.ndarray:
        """Likewise, the root mean square distance from the centre."""
        return self._for_each_range(lambda sites: float(np.linalg.norm(sites.std(0))))

    def _for_each_range(self, measure: Callable[[np.ndarray], float]) -> np.ndarray:
        """A range that its field does not have gets the measure of its group's columns."""
        members = np.equal.outer(range(self.geometry.ranges), self.geometry.groups)
        own = members & self.axes[:, None]
        own = np.where(own.any(2, keepdims=True), own, members).reshape(-1, members.shape[1])
        masks, places = np.unique(own, axis=0, return_inverse=True)
        values = np.array([measure(self.sites[:, mask]) for mask in masks])
        return values[places].reshape(self.n_fields, -1)

    def standard_sites(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.geometry.units

    def design_at(self, covariates: np.ndarray, variable_index: np.ndarray) -> np.ndarray:
        blocks = [each.trend.standard_design(covariates) for each in self.variables]
        gains = self._gains * (variable_index[:, None] == np.arange(self.n_variables))
        return np.hstack([block * gains[:, [v]] for v, block in enumerate(blocks)])

    def for_ordering(self, variable_index: np.ndarray) -> np.ndarray | None:
        """Return the index as the engine's orderings take it: None for one variable."""
        return variable_index if self.n_variables > 1 else None

    def tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    @property
    def variable_units(self) -> np.ndarray:
        return np.array([each.unit for each in self.variables])

    @property
    def row_units(self) -> np.ndarray:
        return self.variable_units[self.variable_index]

    @property
    def field_units(self) -> np.ndarray:
        return self.variable_units[self.field_variables]

    @property
    def field_scales(self) -> np.ndarray:
        return self.y_scales[self.field_variables]

    def reported_units(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the unit of each field's sigma as users see it, at a family's coordinates."""
        return self.field_units * self.field_scales ** self.family.at(coordinates).unit_exponent

    @property
    def trend(self) -> np.ndarray:
        """The least-squares mean of each row, on the link's scale."""
        covariates, zeros = self.data.covariates[self.rows], np.zeros(self.n)
        return np.array([v.restore(zeros, covariates) for v in self.variables])[
            self.variable_index, np.arange(self.n)
        ]

    @cached_property
    def base(self) -> np.ndarray:
        """For each response, the value on the link's scale that is standardised to 0."""
        return self.trend[self.response_rows] + self.data.at_cells(self.data.offset, 0)

    @property
    def known_noise(self) -> np.ndarray:
        """The standardised known variance of each response."""
        noise = 0.0 if self.noise is None else self.noise
        return np.broadcast_to(noise, self.observed.shape)[self.observed]

    @cached_property
    def separation(self) -> str | None:
        """A message, if some coefficients have no finite estimate."""
        sides = self.family.unbounded_sides(self.responses)
        return separation(self.data, self.design[self.response_rows], sides, self.to_beta)

    def runaway_directions(self, kept: np.ndarray | None = None) -> np.ndarray:
        """Return the directions of beta that have no finite estimate from the ``kept`` rows."""
        rows, sides = self.response_rows, self.family.unbounded_sides(self.responses)
        chosen = slice(None) if kept is None else kept[rows]
        return runaway_directions(self.design[rows[chosen]], sides[chosen])

    @cached_property
    def least_sigma(self) -> float:
        """A field of this size is lost in the noise of every response, and stands for none."""
        family = self.family.at(np.array([each.bounds[0] for each in self.family.parameters]))
        noise = family.approximate(self.responses).variance.min()
        if not family.is_discrete:  # with no field, their dispersion explains all that is left
            noise = max(noise, np.mean(self.y[self.observed] ** 2))
        return _LOST_SHARE * math.sqrt(min(1.0, noise))

    def unscaled(self, power: float) -> Self:
        """Return a copy whose variables are ``Variable.unscaled``, for kriging."""
        if self.options.y_scales is None:
            return self
        return self.replaced(variables=[each.unscaled(power) for each in self.variables])

    def as_gaussian(self, pseudo: Normal, observed: np.ndarray | None = None) -> Self:
        """Return a copy that has standardised pseudo-observations as its responses, or those of
        them that are still ``observed``."""
        y, noise = np.full((2, *self.observed.shape), np.nan)
        y[self.observed], noise[self.observed] = pseudo.mean, pseudo.variance + self.known_noise
        observed = self.observed if observed is None else observed
        return self.replaced(y=y, noise=noise if np.nansum(noise) else None, observed=observed)


def responses_of(data: Data, scales: Any = 1.0) -> Responses:
    """Return the responses that count, row by row, with each column of y divided by its scale."""
    y = (data.y / scales)[data.observed]
    return Responses(y, data.at_cells(data.trials, 1), data.at_cells(data.censored, 0))


def spacing_of(sites: np.ndarray) -> float:
    """Return a short distance between neighbouring distinct sites, or inf if all are the same."""
    distinct = np.unique(sites, axis=0)
    sample = distinct[:: len(distinct) // _SPACING_SITES + 1]
    distances = nearest(build_tree(distinct), sample, 2)[0][:, 1]
    return float(
        np.quantile(distances, _SPACING_QUANTILE, method="linear" if len(distinct) > 1 else "lower")
    )
