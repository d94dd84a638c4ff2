"""How a problem's likelihood is computed: as a Gaussian one, or by expectation propagation.

``inference_for`` makes that choice. The rest of the search does not know which was made.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._engine.covariances.parameters import Parameters
from ..._engine.likelihood.large import LargeLikelihood
from ..._engine.likelihood.shards import Team
from ..likelihood.ep_observations import EpObservations, paired_sample
from ..likelihood.patterns import Observations
from ..likelihood.propagation import EpLikelihood
from ..likelihood.white_noise import independent_noise_value
from ..model.families.family import Normal
from ..model.problem import Problem
from ..model.units import with_held
from . import stages
from .ep_objective import EpObjective
from .local_search import LocalSearch, Report, prior_precision
from .objective import Objective
from .settings import Settings, ep_settings, gaussian_settings
from .stages import StagePlan


@dataclass(frozen=True)
class Stage:
    """A likelihood, and the plan by which it is maximised."""

    inference: "Inference"
    likelihood: Any
    plan: StagePlan
    large: LargeLikelihood | None = None  # what the likelihood is, or wraps, if it has no blocks

    def start(
        self,
        state: Parameters,
        jitter: float = 0.0,
        fixed: Mapping[str, float] | None = None,
        prior_scales: np.ndarray | None = None,
    ) -> LocalSearch:
        """``fixed`` names entries as ``result.names`` does, in the data's units, and by default is
        the problem's. A component that starts with no variance stays out."""
        inference, problem = self.inference, self.inference.problem
        state, held = with_held(problem, state, problem.options.fixed if fixed is None else fixed)
        scales = np.zeros(state.variation.shape[:2]) if prior_scales is None else prior_scales
        state.variation[scales == 0] = problem.blank().variation[scales == 0]
        held.variation[scales == 0] = True
        precision = prior_precision(problem.layout, scales)
        settings = inference.settings
        if self.plan.solver:  # the gradient has the probes' error
            settings = replace(settings, average_information=True, least_gain=self.plan.tolerance)
            settings = replace(settings, has_drifting_values=self.plan.solver.kind.is_linear)
        objective = inference.objective_type(
            problem, settings, self.likelihood, state, held, jitter, precision
        )
        return LocalSearch(objective, state, scales)

    def run(self, local: LocalSearch) -> LocalSearch:
        """A search that cannot be evaluated is returned as it is, with the value inf."""
        with contextlib.suppress(NotPSDError):
            plan = self.plan
            local.run(plan.method, self.inference.report, plan.iterations, plan.tolerance)
        return local

    @property
    def lacks_close_pairs(self) -> bool:
        """A sample of a table cannot tell whether there is noise."""
        return self.plan.neighbors is None and self.plan.sites is not None

    def release(self) -> None:
        """Free what a large likelihood holds, before another is made."""
        if self.large:
            self.large.release()

    def with_plan(self, **changes: Any) -> "Stage":
        return replace(self, plan=self.plan._replace(**changes))


class Inference:
    """The inference for responses that are Gaussian as they stand. ``report`` sees each step."""

    objective_type = Objective

    def __init__(self, problem: Problem, team: Team, report: Report, start: Normal | None) -> None:
        self.problem, self.team, self.report = problem, team, report
        self.settings, self.observations = self._prepare(start)

    def _prepare(self, start: Normal | None) -> tuple[Settings, Any]:
        return gaussian_settings(self.problem), Observations(self.problem)

    def stage(self, plan: StagePlan, metric: np.ndarray) -> Stage:
        """Neighbours are the nearest sites under the linear map ``metric``."""
        if plan.solver is None:
            return Stage(self, self._on_blocks(plan, metric), plan)
        large = self.observations.large_likelihood(metric, plan.solver)
        return Stage(self, self._around(large, plan), plan, large)

    def _on_blocks(self, plan: StagePlan, metric: np.ndarray) -> Any:
        if plan.neighbors == 0:
            return self.team.shared(self.observations.independent_likelihood())
        blocks = self.observations.likelihood(plan.neighbors, metric, plan.sites, plan.weighted)
        return self.team.shared(blocks)

    def _around(self, large: LargeLikelihood, plan: StagePlan) -> Any:
        return large

    def plans(self, with_pilots: bool) -> list[StagePlan]:
        sites = self.observations.most_sites
        return stages.gaussian_plans(self.problem, self.settings, sites, with_pilots)

    def profile_plan(self) -> StagePlan:
        return stages.gaussian_profile_plan(
            self.problem, self.settings, self.observations.most_sites
        )

    def log_likelihood(self, value: float) -> float:
        """Turn a standardised negative log-likelihood into a log-likelihood of the data."""
        problem = self.problem
        log_jacobian = float(problem.family.log_jacobian(problem.responses.y).sum())
        return log_jacobian - value - problem.log_volume

    def pseudo_observations(self, found: LocalSearch) -> np.ndarray | None:
        return None

    def value_without_field(self, found: LocalSearch) -> float:
        """Return the least negative log-likelihood of the mean, any effects and noise."""
        if self.problem.levels:
            return _value_of_independent_sites(found)
        return independent_noise_value(self.problem)


class EpInference(Inference):
    """Expectation propagation, whose pseudo-observations are ``start`` at first."""

    objective_type = EpObjective

    def _prepare(self, start: Normal | None) -> tuple[Settings, Any]:
        return ep_settings(self.problem), EpObservations(self.problem, start)

    def _on_blocks(self, plan: StagePlan, metric: np.ndarray) -> Any:
        kept = paired_sample(self.problem.sites @ metric.T, plan.sites) if plan.sites else None
        return self.observations.likelihood(self.team, plan.neighbors, metric, plan.tolerance, kept)

    def _around(self, large: Any, plan: StagePlan) -> Any:
        cells = self.observations.cells()
        return EpLikelihood(large, cells, plan.tolerance, 0.0, self.observations.latest)

    def plans(self, with_pilots: bool) -> list[StagePlan]:
        sites = self.observations.most_sites
        return stages.ep_plans(self.problem, self.settings, sites, with_pilots)

    def profile_plan(self) -> StagePlan:
        return stages.ep_profile_plan(self.problem, self.settings, self.observations.most_sites)

    def log_likelihood(self, value: float) -> float:
        return -value - self.problem.log_volume  # the value has any Jacobian already

    def pseudo_observations(self, found: LocalSearch) -> np.ndarray:
        return found.objective.nll(found.search.z).sites_by_row

    def value_without_field(self, found: LocalSearch) -> float:
        return _value_of_independent_sites(found)


def _value_of_independent_sites(found: LocalSearch) -> float:
    """Fit independent sites, on which the first component is the noise."""
    problem, state = found.problem, found.state
    fixed = {"nugget": 0.0}
    for entry in problem.entries:
        if entry.parameter.name in ("rho", "angle", "nu"):
            fixed[entry.name] = 1.0
        elif not entry.parameter.needs_a_field and entry.name in problem.options.fixed:
            fixed[entry.name] = problem.options.fixed[entry.name]
    if problem.family.why_no_nugget(problem.responses):
        fixed[problem.entries[0].name] = problem.least_sigma
    variance = (state.variance.sum() + state.nugget) * np.eye(len(state.variance))[0]
    plan = stages.WHITE_NOISE._replace(neighbors=0)
    stage = inference_for(problem).stage(plan, np.eye(len(problem.centre)))
    return stage.run(stage.start(replace(state, variance=variance), fixed=fixed)).value


def inference_for(
    problem: Problem,
    team: Team | None = None,
    report: Report = lambda search: None,
    pseudo_observations: np.ndarray | None = None,
) -> Inference:
    start = None if pseudo_observations is None else Normal(*pseudo_observations)
    return (EpInference if problem.uses_ep else Inference)(problem, team or Team(), report, start)
