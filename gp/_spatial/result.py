"""What ``fit_matern`` returns."""

import math
import os
from functools import cached_property
from typing import Any

import gpytorch
import numpy as np

from .._arguments import as_count, as_positive
from . import plots, storage
from .data import as_matrix
from .gpytorch_model import MaternGP
from .prediction import Prediction, Predictor
from .problem import Problem
from .profile import LikelihoodRatio, Profiler
from .standard_errors import Estimates, parameter_names

# The default profile plot spans this many standard errors each way, on this many points a side.
_PLOT_ERRORS, _PLOT_POINTS = 3.0, 15


class MaternFit:
    """A fitted Matérn field. It comes from ``fit_matern`` or ``load_fit``.

    :ivar params: sigma, rho, nu, nugget (a variance), beta (an array), and under full anisotropy
        angle. With anisotropy, rho is an array too.
    :ivar stderr: The same names. NaN marks a parameter that is fixed or has no valid error.
    :ivar names: A label for each scalar, in the order of ``covariance``.
    :ivar covariance: Of the estimates: the inverse of the exact Hessian.
    :ivar log_likelihood: With its constant; the restricted one under REML.
    :ivar iterations: Steps tried on the full likelihood, once a start was chosen.
    :ivar at_bound: The names that ended on a bound.
    :ivar messages: Why any standard error is missing.
    """

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        self._problem, self._estimates = problem, estimates
        self._predictors: dict[tuple[int | None, bool], Predictor] = {}
        self.names = parameter_names(problem)
        self.params = self._by_name(estimates.values)
        self.stderr = self._by_name(np.sqrt(np.diag(estimates.covariance)))
        self.covariance = estimates.covariance.copy()
        self.log_likelihood = estimates.log_likelihood
        self.aic = 2 * (problem.estimated - estimates.log_likelihood)
        self.converged, self.iterations = estimates.converged, estimates.iterations
        self.at_bound, self.messages = tuple(estimates.at_bound), tuple(estimates.messages)

    def _by_name(self, values: np.ndarray) -> dict[str, Any]:
        stems = np.array([name.partition("[")[0] for name in self.names])
        return {
            stem: float(values[self.names.index(stem)])
            if stem in self.names
            else values[stems == stem]
            for stem in [*stems.tolist(), "beta"]
        }

    def __getstate__(self) -> bytes:
        """Pickles hold the versioned format too, so that they outlive the private classes."""
        return storage.to_bytes(self._problem, self._estimates)

    def __setstate__(self, content: bytes) -> None:
        vars(self).update(vars(from_bytes(content)))

    @cached_property
    def model(self) -> gpytorch.models.ExactGP:
        """The fit as an ExactGP in eval mode. Changing it does not change this result."""
        return MaternGP(self._problem, self._estimates).eval()

    def predict(
        self,
        x_new: Any,
        covariates: Any = None,
        *,
        nugget: bool = True,
        neighbors: int | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """The kriging mean and variance, which includes the uncertainty of the estimated mean.

        The variance is that of a new observation, or with ``nugget=False`` of the field alone.
        ``neighbors`` defaults to the fit's.
        """
        return self._predictor(neighbors, True).predict(x_new, covariates, bool(nugget), progress)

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
    ) -> Any:
        """Joint draws of shape (m, draws); conditional on replicates, (m, replicates, draws).

        Conditional draws have the mean and variance of ``predict``. Unconditional ones are new
        fields around the fitted mean.
        """
        predictor = self._predictor(neighbors, bool(conditional))
        return predictor.simulate(x_new, covariates, as_count(draws, "draws"), bool(nugget), seed)

    def _predictor(self, neighbors: int | None, conditional: bool) -> Predictor:
        count = (
            self._problem.options.neighbors
            if neighbors is None
            else as_count(neighbors, "neighbors")
        )
        if (count, conditional) not in self._predictors:
            self._predictors[count, conditional] = Predictor(
                self._problem, self._estimates, count, conditional
            )
        return self._predictors[count, conditional]

    @cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self._problem, self._estimates)

    def confint(self, name: str = "nu", level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval. An end that the data leave open is 0 or inf."""
        return self._profiler.interval(name, level)

    def compare(self, nu: float) -> LikelihoodRatio:
        """The likelihood-ratio test of a fixed ``nu`` against this fit."""
        return self._profiler.compare(as_positive(nu, "nu"))

    def profile(self, rho: Any, nu: Any, *, progress: bool | None = None) -> np.ndarray:
        """The log-likelihood maximised over the rest, (len(nu), len(rho)); NaN if singular."""
        return self._profiler.surface(_grid(rho, "rho"), _grid(nu, "nu"), progress)

    def plot_profile(
        self, rho: Any = None, nu: Any = None, *, ax: Any = None, progress: bool | None = None
    ) -> Any:
        """Draw ``profile``, by default around the estimate. Returns the axes."""
        rho = self._around("rho") if rho is None else _grid(rho, "rho")
        nu = self._around("nu") if nu is None else _grid(nu, "nu")
        drop, ax = (
            self.log_likelihood - self.profile(rho, nu, progress=progress),
            plots.axes_or_new(ax),
        )
        plots.draw_profile(ax, rho, nu, drop, (self.params["rho"], self.params["nu"]))
        return ax

    def _around(self, name: str) -> np.ndarray:
        estimate, error = np.ravel(self.params[name])[0], np.ravel(self.stderr[name])[0]
        reach = np.fmin(_PLOT_ERRORS * error / estimate, math.log(5))
        return estimate * np.exp(np.linspace(-reach, reach, _PLOT_POINTS))

    def plot_variogram(self, bins: int = 15, *, ax: Any = None) -> Any:
        """Draw the fitted against the empirical variogram. Returns the axes."""
        bins, ax = as_count(bins, "bins"), plots.axes_or_new(ax)
        plots.draw_variogram(ax, self._problem, self._estimates, bins)
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data for ``load_fit``."""
        storage.write(path, storage.to_bytes(self._problem, self._estimates))

    def summary(self) -> str:
        problem, options = self._problem, self._problem.options
        sites = f"{problem.n:,} sites" + f" x {problem.replicates} replicates" * (
            problem.replicates > 1
        )
        kind = f"Vecchia ({options.neighbors} neighbours)" if options.neighbors else "exact"
        status = "converged in" if self.converged else "NOT CONVERGED after"
        columns = problem.data.covariate_names or range(problem.p - problem.intercept)
        terms = ["constant"] * problem.intercept + [f"covariate {name}" for name in columns]
        notes = [""] * (len(self.names) - problem.p) + terms
        lines = [
            f"Matérn field, {sites}, {kind} {'REML' if options.reml else 'maximum likelihood'}",
            f"{'':10}{'estimate':>12}{'std. error':>12}",
        ]
        errors = np.sqrt(np.diag(self._estimates.covariance))
        for name, value, error, note in zip(
            self.names, self._estimates.values, errors, notes, strict=True
        ):
            absent = (
                "fixed"
                if name in options.fixed
                else "on bound"
                if name in self.at_bound
                else "none"
            )
            shown = absent if math.isnan(error) else f"{error:.3g}"
            lines.append(f"{name:10}{value:>12.5g}{shown:>12}  {note}".rstrip())
        lines.append(
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, "
            f"{status} {self.iterations} iterations ({options.method})"
        )
        return "\n".join([*lines, *self.messages])

    def __repr__(self) -> str:
        return self.summary()


def _grid(values: Any, name: str) -> np.ndarray:
    return np.array([as_positive(v, name) for v in as_matrix(np.atleast_1d(values), name).ravel()])


def load_fit(path: str | os.PathLike[str]) -> MaternFit:
    """Reopen a saved fit, on the CPU. Nothing in the file is unpickled or run."""
    with open(path, "rb") as file:
        return from_bytes(file.read(), str(path))


def from_bytes(content: bytes, source: str = "The pickle") -> MaternFit:
    return MaternFit(*storage.from_bytes(content, source))
