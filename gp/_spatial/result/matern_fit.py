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
from ..._engine.prediction.kriging import Prediction
from ..model.joint_problem import JointProblem
from ..model.labelled_values import labelled
from ..model.options import fixed_orders
from ..model.parameter_names import by_stem, parameter_names
from ..model.problem import Problem
from ..model.variation import with_variation
from ..reading.tables import as_matrix
from ..search.estimates import Estimates
from . import plots, storage
from .averages import Averages, average
from .cokriging import JointPredictor
from .cross_variograms import draw_cross_variograms
from .gpytorch_model import MaternGP
from .joint_model import JointGP
from .maps import draw_maps
from .prediction import Predictor, local_parameters
from .predictive import Predictive
from .profile import LikelihoodRatio, Profiler
from .scores import CrossValidation
from .summary import summarise
from .validation import cross_validate

# The default profile plot spans this many standard errors each way, on this many points a side.
_PLOT_ERRORS, _PLOT_POINTS = 3.0, 15


class MaternFit:
    """A fitted Matérn field. It comes from ``fit_matern`` or ``load_fit``.

    :ivar params: sigma, rho, nu, nugget (a variance), beta (an array), and under full anisotropy
        angle. With anisotropy, rho is an array too. Several components add a first axis. A
        negative binomial family adds dispersion, and a learned transform power.
    :ivar stderr: The same names. NaN marks a parameter that is fixed or has no valid error.
    :ivar names: A label for each scalar, in the order of ``covariance``.
    :ivar covariance: Of the estimates: the inverse of the exact Hessian.
    :ivar log_likelihood: With its constant; the restricted one under REML.
    :ivar iterations: Steps tried on the full likelihood, once a start was chosen.
    :ivar at_bound: The names that ended on a bound.
    :ivar messages: Why any standard error is missing, and any doubt about the data.
    """

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        self._problem, self._estimates = problem, estimates
        self._predictors: dict[tuple[int | None, bool], Predictor] = {}
        self._gaussian = estimates.gaussian(problem)
        self._reported = self._gaussian.as_reported(estimates.family(problem).coordinate)
        self.names = parameter_names(problem)
        params = labelled(by_stem(problem, estimates.values), problem.data, problem.options)
        self.params = with_variation(params, problem, estimates.parameters(problem))
        self.stderr = by_stem(problem, np.sqrt(np.diag(estimates.covariance)), math.nan)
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
        """The fit as an ExactGP in eval mode, on the link's scale and less any offset. Changing it
        does not change this result."""
        return (JointGP if self._problem.is_joint else MaternGP)(
            self._reported, self._estimates
        ).eval()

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
    ) -> Prediction:
        """The mean and variance on the scale of y, with the uncertainty of the estimated beta.

        They are those of a new observation. ``nugget=False`` leaves out its own noise, and so gives
        the field, a prevalence or a rate. Known noise is never in it. ``link=True`` gives the
        Gaussian value under a family or a transform. ``trials`` and ``offset`` are one number or
        one for each point, and 1 and 0 by default. ``neighbors`` defaults to the fit's.
        ``component`` numbers one field of a sum, or is "trend" for the mean; neither has noise.

        ``x_new`` is a table, GeoPandas or shapely points, or a grid of shape (..., d);
        ``covariates`` is (..., p), (...) for one, or a Dataset, dict or list of layers. xarray's
        arrays are aligned with the points by their coordinates, and columns by their names.

        Both results are (...), or (..., replicates): tensors if ``x_new`` is one, and arrays
        otherwise. A point with a missing coordinate or covariate gives NaN.
        """
        request = x_new, covariates, nugget, link, trials, offset, component
        return self._predictive(neighbors, *request).moments(progress)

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
    ) -> Any:
        """Of the distribution that ``predict`` describes. A list in ``q`` adds a last axis."""
        request = x_new, covariates, nugget, link, trials, offset, component
        return self._predictive(neighbors, *request).quantile(q, progress)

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
    ) -> Any:
        """The probability of a value above ``threshold``, which is one number or one for each
        point. The rest is as in ``predict``: pass ``nugget=False`` for a prevalence or a rate."""
        request = x_new, covariates, nugget, link, trials, offset, component
        return self._predictive(neighbors, *request, threshold).exceedance(progress)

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
    ) -> Any:
        """Joint draws of shape (..., draws); conditional on replicates, (..., replicates, draws).

        The other arguments are as in ``predict``, and a point with a missing value gives NaN.
        Conditional draws have the mean and variance of ``predict``. Unconditional ones are new
        fields around the fitted mean.
        """
        forecast = self._predictive(neighbors, x_new, covariates, nugget, link, trials, offset)
        return forecast.draws(as_count(draws, "draws"), bool(conditional), seed)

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
    ) -> Averages:
        """What a census of each region would find: the mean over its ``points``, with a variance
        that includes the correlation between them.

        The nugget's noise averages out, but under a family or a transform it changes the mean.
        ``nugget=False`` leaves that out, and averages what ``predict(nugget=False)`` describes.

        ``regions`` has a label for each point, where a missing one means none; or is GeoPandas or
        shapely polygons. With ``weights``, one number or one for each point, the result is the
        total of weight times value. Its ``mean`` and ``variance`` follow its ``regions``: the
        sorted labels, or the polygons' index.
        """
        fitted = self._problem, self._estimates.family(self._problem), self._predictor(neighbors)
        nuggets = np.ravel(self.params["nugget"]) * bool(nugget) / self._reported.gains**2
        return average(*fitted, nuggets, points, regions, covariates, weights, progress)

    def local(self, x_new: Any) -> dict[str, Any]:
        """``sigma``, ``rho`` and ``nu`` at points of shape (..., d), each of shape (...), and NaN
        where a coordinate is missing. Several components add a first axis, and anisotropy a last
        one to ``rho``. What does not vary is repeated."""
        return local_parameters(self._problem, self._estimates, x_new)

    def cross_validate(
        self, folds: Any = None, *, progress: bool | None = None, variable: Any = None
    ) -> CrossValidation:
        """Predict each row from the other folds, with the covariance held and beta estimated again.

        ``folds`` is None to leave out one row at a time, a number of random folds, a label for
        each row, such as its spatial block, or a scikit-learn splitter that tests each row once.
        The result has ``mean``, ``variance``, ``rmse``, ``crps``, ``coverage``, ``log_score`` and
        ``brier``, on the scale of y. After a joint fit, ``variable`` names or numbers the one
        column that is left out, while the others stay; by default whole rows are.
        """
        column = None if variable is None else self._column(variable)
        return cross_validate(self._problem, self._estimates, folds, column, progress)

    def _column(self, variable: Any) -> int:
        if not self._problem.is_joint:
            raise ValueError("variable has no meaning unless the fit is joint. Leave it out.")
        labels = self._problem.data.y_labels
        for choices in (labels, list(range(len(labels)))):
            if isinstance(variable, str | numbers.Integral) and variable in choices:
                return list[Any](choices).index(variable)
        raise ValueError(f"variable is {variable!r}. Pass one of {labels}, or its number.")

    def _predictive(
        self,
        neighbors: int | None,
        x_new: Any,
        covariates: Any,
        nugget: bool,
        link: bool,
        trials: Any,
        offset: Any,
        component: Any = None,
        threshold: Any = None,
    ) -> Predictive:
        predictor = self._predictor(neighbors, bool(link))
        fitted = self._problem, self._estimates.family(self._problem), predictor
        further = {"trials": trials, "offset": offset, "threshold": threshold}
        return Predictive(*fitted, x_new, covariates, nugget, link, component, **further)

    def _predictor(self, neighbors: int | None, link: bool = False) -> Predictor:
        """Its values are those that the family takes, or with ``link`` those that users see."""
        fitted = self._problem.options.neighbors
        count = fitted if neighbors is None else as_count(neighbors, "neighbors")
        problem = self._reported if link else self._gaussian
        if (key := (count, problem is self._gaussian)) not in self._predictors:
            kind = JointPredictor if self._problem.is_joint else Predictor
            self._predictors[key] = kind(problem, self._estimates, count)
        return self._predictors[key]

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._problem, self._estimates)

    def confint(self, name: str = "nu", level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end that the data leave open is 0 or inf."""
        return self._profiler.interval(name, level)

    def compare(self, nu: float | Sequence[float | None]) -> LikelihoodRatio:
        """The likelihood-ratio test of a fixed ``nu``, as ``fit_matern`` takes it, against this."""
        orders = fixed_orders(nu, self._problem.fields)
        if not orders:
            raise ValueError(f"nu is {nu!r}, which fixes nothing. Pass a positive number.")
        return self._profiler.compare(orders)

    def profile(
        self, rho: Any, nu: Any, *, progress: bool | None = None, variable: Any = None
    ) -> np.ndarray:
        """The log-likelihood maximised over the rest, (len(nu), len(rho)); NaN if singular. After a
        joint fit, they are those of ``variable``, by default the first."""
        suffix = f"[{self._profiled(variable)}]" if self._problem.is_joint or variable else ""
        return self._profiler.surface(_grid(rho, "rho"), _grid(nu, "nu"), suffix, progress)

    def plot_profile(
        self,
        rho: Any = None,
        nu: Any = None,
        *,
        ax: Any = None,
        progress: bool | None = None,
        variable: Any = None,
    ) -> Any:
        """Draw ``profile``, by default around the estimate. Returns the axes."""
        column = self._profiled(variable)
        rho = self._around("rho", column) if rho is None else _grid(rho, "rho")
        nu = self._around("nu", column) if nu is None else _grid(nu, "nu")
        drop = self.log_likelihood - self.profile(rho, nu, progress=progress, variable=variable)
        ax, estimate = (
            plots.axes_or_new(ax),
            [np.ravel(self.params[k])[column] for k in ("rho", "nu")],
        )
        plots.draw_profile(ax, rho, nu, drop, (estimate[0], estimate[1]))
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
        if isinstance(self._reported, JointProblem):
            return draw_cross_variograms(
                ax, self._reported, self._estimates, as_count(bins, "bins")
            )
        if self._problem.is_propagated:
            raise ValueError(
                "plot_variogram has no meaning for counts or censored values, which do not show "
                "the field itself. Check the fit with cross_validate."
            )
        bins, ax = as_count(bins, "bins"), plots.axes_or_new(ax)
        plots.draw_variogram(ax, self._reported, self._estimates, bins)
        return ax

    def plot_map(self, *, replicate: int = 0, progress: bool | None = None) -> Any:
        """Draw the field's prediction, its standard deviation, and whatever varies with place.
        Returns an array of the axes."""
        if is_flag(replicate) or replicate not in range(self._problem.replicates):
            raise ValueError(
                f"replicate is {replicate!r}. Pass a column of y, from 0 to "
                f"{self._problem.replicates - 1}."
            )
        return draw_maps(
            self._problem, self._estimates, self._predictor(None), int(replicate), progress
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data for ``load_fit``."""
        storage.write(path, storage.to_bytes(self._problem, self._estimates))

    def summary(self) -> str:
        return summarise(self._problem, self._estimates)

    def __repr__(self) -> str:
        return self.summary()


def _grid(values: Any, name: str) -> np.ndarray:
    flat = values.reshape(-1) if isinstance(values, Tensor) else np.ravel(values)
    return np.array([as_positive(value, name) for value in as_matrix(flat, name).ravel()])


def load_fit(path: str | os.PathLike[str]) -> MaternFit:
    """Reopen a saved fit, on the CPU. Nothing in the file is unpickled or run."""
    with open(path, "rb") as file:
        return from_bytes(file.read(), str(path))


def from_bytes(content: bytes, source: str = "The pickle") -> MaternFit:
    return MaternFit(*storage.from_bytes(content, source))
