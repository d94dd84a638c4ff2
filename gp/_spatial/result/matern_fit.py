"""What ``fit_matern`` returns."""

import math
import numbers
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import gpytorch
import numpy as np
from torch import Tensor

from ..._arguments import as_count, as_positive, is_flag
from ..._device import cpu_by_default
from ..._engine.prediction.kriging import Prediction
from ..model.families.family import Normal
from ..model.labelled_values import labelled
from ..model.options import fixed_orders
from ..model.problem import Problem
from ..model.units import as_params
from ..model.variation import with_variation
from ..reading.tables import as_matrix
from ..search.estimates import Estimates
from ..search.uncertainty import Uncertainty, uncertainty_of
from . import plots, storage
from .averages import Averages, average
from .comparison import compare_fits
from .contrasts import Contrasts
from .gpytorch_model import MaternGP
from .joint_model import JointGP
from .maps import draw_maps
from .prediction import Predictor, local_parameters
from .predictive import Predictive
from .profile import LikelihoodRatio, Profiler
from .residuals import draw_residuals, quantile_residuals
from .scores import CrossValidation
from .summary import summarise
from .validation import cross_validate, held_out
from .variograms import draw_variograms

# The default profile plot spans this many standard errors each way, on this many points a side.
_PLOT_ERRORS, _PLOT_POINTS = 3.0, 15


class MaternFit:
    """A fitted Matérn field, as :func:`fit_matern` and :func:`load_fit` return it.

    :ivar params: The estimates by name: sigma, rho, nu, nugget (a variance) and beta (an array).
        With anisotropy rho is an array, and full anisotropy adds angle. Several components or
        variables add a first axis. With ``separable``, nu has the shape of rho. Over columns that a
        component does not depend on, rho is inf. A family or a transform may add dispersion or
        power, and groups add the array group_sigma. With no field, sigma, rho and nu are absent.
    :ivar stderr: The standard errors, by the same names. NaN marks a parameter that is fixed or has
        no valid error.
    :ivar names: A label for each scalar, in the order of ``covariance``.
    :ivar covariance: The covariance of the estimates, which is the inverse of the Hessian.
    :ivar log_likelihood: The log-likelihood, with its 2 pi constant. Under REML it is the
        restricted one, and compares only fits with the same covariates, as does ``aic``.
    :ivar aic: Akaike's information criterion. The model with the lower one is preferred.
    :ivar converged: Whether the search ended at a maximum.
    :ivar iterations: The steps tried on the full likelihood, once a start was chosen.
    :ivar at_bound: The names that ended on a bound.
    :ivar messages: Why any standard error is missing, and any doubt about the data.
    """

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        self._problem, self._estimates = problem, estimates
        self._predictors: dict[tuple[int | None, bool, bool], Predictor] = {}
        self._gaussian = estimates.gaussian(problem)
        self._reported = self._gaussian.unscaled(estimates.family(problem).unit_exponent)
        self.names = list(problem.names)
        params = labelled(as_params(problem, estimates.values), problem.parameters)
        self.params = with_variation(params, problem, estimates.parameters(problem))
        self.stderr = as_params(problem, np.sqrt(np.diag(estimates.covariance)), math.nan)
        self.covariance = estimates.covariance.copy()
        self.log_likelihood = estimates.log_likelihood
        self.aic = estimates.aic(problem)
        self.converged, self.iterations = estimates.converged, estimates.iterations
        self.at_bound, self.messages = tuple(estimates.at_bound), tuple(estimates.messages)

    def __getstate__(self) -> bytes:
        """Pickles hold the versioned format too, so that they outlive the private classes."""
        return storage.to_bytes(self._problem, self._estimates)

    def __setstate__(self, content: bytes) -> None:
        vars(self).update(vars(from_bytes(content)))

    @cached_property
    def model(self) -> gpytorch.models.ExactGP:
        """The fit as an ``ExactGP`` in eval mode, on the link's scale and less any offset. Its
        inputs are the encoded columns of x, then the covariates, and then a column for each
        level of any groups, which has 1 or a slope's value. Changing it leaves this result."""
        covariance = self._problem.covariance(self._estimates.parameters(self._problem))
        self._need_a_field("model")
        if len(covariance.terms) > 1 + bool(covariance.effects):
            raise NotImplementedError("A term of this fit has no GPyTorch kernel. Use predict.")
        kind = JointGP if self._problem.n_variables > 1 else MaternGP
        with cpu_by_default(self._problem.device):
            return kind(self._reported, self._estimates).eval()

    @property
    def group_effects(self) -> dict[Any, dict[str, np.ndarray]]:
        """For each column of ``groups``, by its name or number: the arrays "level", "effect" and
        "stderr", which ``pandas.DataFrame`` takes. The effects are on the link's scale, and their
        errors include the uncertainty of beta. Replicates add a last axis to both."""
        groupings, tables = self._problem.data.groupings, {}
        if not groupings:
            return {}
        (mean, variance), start = self._predictor(None, True, link=True).effects(), 0
        for grouping in groupings:
            rows = slice(start, start := start + len(grouping.levels))
            both = np.array([mean[rows], np.sqrt(variance[rows])]) / (grouping.scale or 1.0)
            effect, error = both[..., 0] if both.shape[-1] == 1 else both
            levels = np.array(grouping.levels, dtype=object)
            tables[grouping.label] = {"level": levels, "effect": effect, "stderr": error}
        return tables

    def predict(
        self,
        x_new: Any,
        covariates: Any = None,
        *,
        nugget: bool = True,
        neighbors: int | None = None,
        progress: bool | None = None,
        trials: Any = None,
        offset: Any = None,
        link: bool = False,
        component: int | str | None = None,
        groups: Any = None,
        plug_in: bool = False,
    ) -> Prediction:
        """Predict the mean and variance of y at new points.

        The variance includes the uncertainty of beta and of the covariance's parameters. With
        ``plug_in=True`` the latter are taken as known, which is classical kriging. The Gaussian
        value's mean is the same either way.

        Both describe a new observation. ``nugget=False`` leaves out its own noise, and so gives
        the field, a prevalence or a rate. Known noise is never in it. ``link=True`` gives the
        Gaussian value under a family or a transform. ``trials`` and ``offset`` are one number or
        one for each point, and 1 and 0 by default. ``neighbors`` defaults to the fit's.
        ``component`` numbers one field of a sum, or is "trend" for the mean; neither has noise or
        random effects. ``groups`` has the fit's columns, or some of them. A known level gets its
        effect, and that of a new or omitted one is integrated over.

        ``x_new`` is a table, GeoPandas or shapely points, or a grid of shape (..., d);
        ``covariates`` is (..., p), (...) for one, or a Dataset, dict or list of layers. xarray's
        arrays are aligned with the points by their coordinates, and columns by their names.

        Both results are (...), or (..., replicates): tensors if ``x_new`` is one, and arrays
        otherwise. A point with a missing coordinate or covariate gives NaN.
        """
        further = {"groups": groups, "trials": trials, "offset": offset}
        return self._predictive(
            x_new, covariates, nugget, neighbors, link, component, plug_in, **further
        ).moments(progress)

    def quantile(
        self,
        x_new: Any,
        q: Any,
        covariates: Any = None,
        *,
        nugget: bool = True,
        neighbors: int | None = None,
        progress: bool | None = None,
        trials: Any = None,
        offset: Any = None,
        link: bool = False,
        component: int | str | None = None,
        groups: Any = None,
        plug_in: bool = False,
    ) -> Any:
        """Return quantiles of the distribution that :meth:`predict` describes, with the same
        arguments. ``q`` is a probability, or a list of them, which adds a last axis."""
        further = {"groups": groups, "trials": trials, "offset": offset}
        return self._predictive(
            x_new, covariates, nugget, neighbors, link, component, plug_in, **further
        ).quantile(q, progress)

    def exceedance(
        self,
        x_new: Any,
        threshold: Any,
        covariates: Any = None,
        *,
        nugget: bool = True,
        neighbors: int | None = None,
        progress: bool | None = None,
        trials: Any = None,
        offset: Any = None,
        link: bool = False,
        component: int | str | None = None,
        groups: Any = None,
        plug_in: bool = False,
    ) -> Any:
        """Return the probability of a value above ``threshold``, which is one number or one for
        each point. The rest is as in :meth:`predict`: pass ``nugget=False`` for a prevalence or a
        rate."""
        return self._predictive(
            x_new,
            covariates,
            nugget,
            neighbors,
            link,
            component,
            plug_in,
            groups=groups,
            trials=trials,
            offset=offset,
            threshold=threshold,
        ).exceedance(progress)

    def simulate(
        self,
        x_new: Any,
        covariates: Any = None,
        *,
        draws: int = 1,
        conditional: bool = True,
        nugget: bool = True,
        neighbors: int | None = None,
        seed: int | None = None,
        trials: Any = None,
        offset: Any = None,
        link: bool = False,
        groups: Any = None,
        plug_in: bool = False,
    ) -> Any:
        """Draw values jointly at new points, in the shape (..., draws) or (..., columns of y,
        draws).

        The other arguments are as in ``predict``, and a point with a missing value gives NaN.
        Conditional draws have the mean and variance of ``predict``. Unconditional ones are new
        fields at the estimates, with new effects for all levels of any groups.
        """
        further = {"groups": groups, "trials": trials, "offset": offset}
        is_known = _flag(plug_in) or not conditional
        predictive = self._predictive(
            x_new, covariates, nugget, neighbors, link, None, is_known, **further
        )
        return predictive.draws(as_count(draws, "draws"), bool(conditional), seed)

    def average(
        self,
        points: Any,
        regions: Any,
        covariates: Any = None,
        weights: Any = None,
        *,
        nugget: bool = True,
        neighbors: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        offset: Any = None,
        plug_in: bool = False,
    ) -> Averages:
        """Estimate what a census of each region would find: the mean over its ``points``, with a
        variance that includes the correlation between them. The cells of a grid of longitudes and
        latitudes count by their areas, and any other points equally.

        The nugget's noise averages out, but under a family or a transform it changes the mean.
        ``nugget=False`` leaves that out, and averages what ``predict(nugget=False)`` describes.

        ``regions`` has a label for each point, where a missing one means none; or is GeoPandas or
        shapely polygons. With ``weights``, one number or one for each point, the result is the
        total of weight times value. Its ``mean`` and ``variance`` follow its ``regions``: the
        sorted labels, or the polygons' index. The other arguments are as in :meth:`predict`.
        """
        problem, family = self._problem, self._estimates.family(self._problem)
        predictor = self._predictor(neighbors, plug_in)
        nuggets = predictor.nuggets() * bool(nugget)
        further = {"weights": weights, "groups": groups, "offset": offset}
        return average(
            problem, family, predictor, nuggets, points, regions, covariates, progress, **further
        )

    def local(self, x_new: Any) -> dict[str, Any]:
        """Return sigma, rho and nu at points of shape (..., d), each of shape (...), and NaN
        where a coordinate is missing. Several components add a first axis, and anisotropy a last
        one to ``rho``. What does not vary is repeated."""
        self._need_a_field("local")
        return local_parameters(self._problem, self._estimates, x_new)

    def cross_validate(
        self,
        folds: Any = None,
        *,
        progress: bool | None = None,
        variable: Any = None,
        plug_in: bool = False,
    ) -> CrossValidation:
        """Predict each row from the other folds, with the covariance held and beta estimated again.

        ``folds`` is None to leave out one row at a time, a number of random folds, a label for
        each row, such as its spatial block, or a scikit-learn splitter that tests no row twice.
        Under ``TimeSeriesSplit``, say, rows are predicted from earlier ones alone, and those that
        it does not test are not scored.
        The result has ``mean``, ``variance``, ``rmse``, ``crps``, ``coverage``, ``log_score`` and
        ``brier``, on the scale of y. After a joint fit, ``variable`` names or numbers the one
        column that is left out, while the others stay; by default whole rows are. ``plug_in`` is as
        in :meth:`predict`.
        """
        column = None if variable is None else self._column(variable)
        uncertainty = self._uncertainty(plug_in)
        return cross_validate(self._problem, self._estimates, uncertainty, folds, column, progress)

    @cached_property
    def _left_out(self) -> Normal:
        return held_out(self._problem, self._estimates, self._uncertainty(False), None, None, None)

    def residuals(self, seed: int | None = 0) -> np.ndarray:
        """Return the leave-one-out quantile residuals, which are standard normal if the model
        holds. They are shaped like y, with NaN where there is none. ``seed`` draws their place
        within a count, a zero amount or a censored value."""
        family = self._estimates.family(self._problem)
        table = quantile_residuals(self._problem, family, self._left_out, seed)
        return table[:, 0] if table.shape[1] == 1 else table

    def plot_residuals(self, seed: int | None = 0) -> Any:
        """Draw :meth:`residuals` against normal quantiles, against the predictions, and on the map.
        Returns an array of the three axes, with a row of them for each variable of a joint fit."""
        family = self._estimates.family(self._problem)
        return draw_residuals(self._problem, family, self._left_out, seed)

    def _need_a_field(self, task: str) -> None:
        if not self._problem.options.components:
            raise ValueError(f"{task} needs a field, and this fit has components=0. Pass 1.")

    def _column(self, variable: Any) -> int:
        if self._problem.n_variables == 1:
            raise ValueError("variable has no meaning unless the fit is joint. Leave it out.")
        labels = self._problem.data.y_labels
        for choices in (labels, list(range(len(labels)))):
            if isinstance(variable, str | numbers.Integral) and variable in choices:
                return list[Any](choices).index(variable)
        raise ValueError(f"variable is {variable!r}. Pass one of {labels}, or its number.")

    def _predictive(
        self,
        x_new: Any,
        covariates: Any = None,
        nugget: bool = True,
        neighbors: int | None = None,
        link: bool = False,
        component: Any = None,
        plug_in: bool = False,
        **further: Any,
    ) -> Predictive:
        problem, family = self._problem, self._estimates.family(self._problem)
        predictor = self._predictor(neighbors, plug_in, bool(link))
        return Predictive(
            problem, family, predictor, x_new, covariates, nugget, link, component, **further
        )

    def _predictor(self, neighbors: int | None, plug_in: bool, link: bool = False) -> Predictor:
        """Return a predictor of the values that the family takes, or with ``link`` that users
        see."""
        fitted = self._problem.options.neighbors
        count = fitted if neighbors is None else as_count(neighbors, "neighbors")
        problem = self._reported if link else self._gaussian
        if (key := (count, _flag(plug_in), problem is self._gaussian)) not in self._predictors:
            uncertainty = self._uncertainty(plug_in)
            self._predictors[key] = Predictor(problem, self._estimates, count, uncertainty)
        return self._predictors[key]

    def _uncertainty(self, plug_in: bool) -> Uncertainty:
        return Uncertainty() if _flag(plug_in) else self._of_the_parameters

    @cached_property
    def _of_the_parameters(self) -> Uncertainty:
        return uncertainty_of(self._problem, self._estimates)

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._problem, self._estimates)

    def confint(self, name: str = "nu", level: float = 0.95) -> tuple[float, float]:
        """Return the profile-likelihood interval of one entry of ``names``, such as "nu[1]".

        There is none for beta, nor for a range or an angle under full anisotropy. An end that the
        data leave open is 0 or inf.
        """
        return self._profiler.interval(name, level)

    @cached_property
    def _contrasts(self) -> Contrasts:
        return Contrasts(self._problem, self._estimates)

    def coefficients(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """Return a table of beta, which ``pandas.DataFrame`` takes: the arrays "name", "estimate",
        "stderr", "lower", "upper", "p" and "df". The intervals and the tests of zero are Student's,
        on "df" degrees of freedom. They allow for the covariance's being estimated, so on small
        data "stderr" is larger than ``result.stderr``. A held coefficient has NaN."""
        return self._contrasts.coefficients(level)

    def contrast(self, weights: Any, level: float = 0.95) -> dict[str, np.ndarray]:
        """Return the table of :meth:`coefficients` for combinations of them, without names.

        ``weights`` has a row for each combination and a column for each coefficient. Or it is a
        dict of the coefficients' names, such as ``{"soil = sand": 1, "soil = clay": -1}``, in which
        a factor's baseline may stand too; or a list of such dicts, or a data frame of them.
        """
        return self._contrasts.contrast(weights, level)

    def compare(self, nu: "float | Sequence[float | None] | MaternFit") -> LikelihoodRatio:
        """Test a fixed ``nu``, as ``fit_matern`` takes it, against this fit by the likelihood
        ratio. There is no such test if nu varies with place.

        Or pass another fit of the same data, to test the smaller of the two against the one that
        contains it. The p-value allows for variances that are 0 in the smaller, and is that of an F
        test where only the means differ. Fits that cannot be compared raise a ``ValueError``.
        """
        if isinstance(nu, MaternFit):
            return compare_fits(*((f._problem, f._estimates, f._contrasts) for f in (self, nu)))
        self._need_a_field("compare with a value of nu")
        if self._problem.options.separable:
            orders = {} if nu is None else self._problem.parameters["nu"].read(nu, "nu")
        else:
            orders = fixed_orders(nu, self._problem.n_fields)
        if not orders:
            raise ValueError(f"nu is {nu!r}, which fixes nothing. Pass a positive number.")
        return self._profiler.compare(orders)

    def profile(
        self, rho: Any, nu: Any, *, progress: bool | None = None, variable: Any = None
    ) -> np.ndarray:
        """Return the profile log-likelihood on a grid, (len(nu), len(rho)), and NaN where singular.

        The fit must have one range. In a joint fit it is that of ``variable``, or of the first.
        """
        column = self._profiled(variable) if variable else 0
        return self._profiler.surface(_grid(rho, "rho"), _grid(nu, "nu"), column, progress)

    def plot_profile(
        self,
        rho: Any = None,
        nu: Any = None,
        *,
        ax: Any = None,
        progress: bool | None = None,
        variable: Any = None,
    ) -> Any:
        """Draw ``profile``, by default around the estimate, and return the axes. Plots need
        matplotlib."""
        self._need_a_field("plot_profile")
        column = self._profiled(variable)
        rho = self._around("rho", column) if rho is None else _grid(rho, "rho")
        nu = self._around("nu", column) if nu is None else _grid(nu, "nu")
        drop = self.log_likelihood - self.profile(rho, nu, progress=progress, variable=variable)
        estimate = np.ravel(self.params["rho"])[column], np.ravel(self.params["nu"])[column]
        ax = plots.axes_or_new(ax)
        plots.draw_profile(ax, rho, nu, drop, estimate)
        return ax

    def _profiled(self, variable: Any) -> int:
        return 0 if variable is None else self._column(variable)

    def _around(self, name: str, column: int) -> np.ndarray:
        estimate, error = np.ravel(self.params[name])[column], np.ravel(self.stderr[name])[column]
        reach = np.fmin(_PLOT_ERRORS * error / estimate, math.log(5))
        return estimate * np.exp(np.linspace(-reach, reach, _PLOT_POINTS))

    def plot_variogram(self, bins: int = 15, *, ax: Any = None) -> Any:
        """Draw the fitted against the empirical variogram. Returns the axes. A joint fit has a
        square array of them, with the cross-variograms below its diagonal."""
        if self._problem.is_latent:
            raise ValueError(
                "plot_variogram has no meaning for counts, amounts or censored values, which do "
                "not show the field itself. Check the fit with plot_residuals."
            )
        return draw_variograms(ax, self._reported, self._estimates, as_count(bins, "bins"))

    def plot_map(
        self,
        x_new: Any = None,
        covariates: Any = None,
        *,
        region: Any = None,
        label: str | Sequence[str] | None = None,
        groups: Any = None,
        offset: Any = None,
        replicate: int = 0,
        progress: bool | None = None,
    ) -> Any:
        """Draw the field's prediction, its standard deviation, and whatever varies with place.
        Returns an array of the axes.

        The map covers the cells near the data, or the points ``x_new``, with their ``covariates``,
        ``groups`` and ``offset`` as in :meth:`predict`. ``region`` is GeoPandas or shapely
        polygons, to which it is cut. Covariates that are not given are at their means, as the title
        then says. ``label`` replaces the name of y on the colour bars, as in "zinc (mg/kg)"; a
        joint fit takes one for each variable.
        """
        if is_flag(replicate) or replicate not in range(self._problem.replicates):
            raise ValueError(
                f"replicate is {replicate!r}. Pass a column of y, from 0 to "
                f"{self._problem.replicates - 1}."
            )
        fit = self._problem, self._estimates, self._predictor(None, False)
        given = {"x_new": x_new, "covariates": covariates, "groups": groups, "offset": offset}
        return draw_maps(*fit, int(replicate), progress, label, region, **given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data for ``load_fit``."""
        storage.write(path, storage.to_bytes(self._problem, self._estimates))

    def summary(self) -> str:
        """Return a table of the estimates, with an F test of each factor and any messages."""
        return summarise(self._problem, self._estimates, self._contrasts)

    def __repr__(self) -> str:
        return self.summary()


def _flag(plug_in: Any) -> bool:
    if not is_flag(plug_in):
        raise ValueError(f"plug_in is {plug_in!r}. Pass True to take the parameters as known.")
    return bool(plug_in)


def _grid(values: Any, name: str) -> np.ndarray:
    flat = values.reshape(-1) if isinstance(values, Tensor) else np.ravel(values)
    return np.array([as_positive(value, name) for value in as_matrix(flat, name).ravel()])


def load_fit(path: str | os.PathLike[str]) -> MaternFit:
    """Reopen a saved fit, on the CPU. Nothing in the file is unpickled or run."""
    with open(path, "rb") as file:
        return from_bytes(file.read(), str(path))


def from_bytes(content: bytes, source: str = "The pickle") -> MaternFit:
    return MaternFit(*storage.from_bytes(content, source))
