"""A whole search, from a problem to its estimates."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.covariances.matern import compile_look_ups
from ..._engine.likelihood.shards import Team
from ..._optimize.progress import announced, progress_bar, show_step
from ..model.options import Options
from ..model.problem import Problem
from .components import fit_components
from .diagnostics import WHITE_NOISE_MESSAGE
from .estimates import Estimates, conclude
from .inference import inference_for
from .joint import fit_joint, joint_starts
from .multistage import MultistageFit
from .notes import MEAN_OF_NO_FIELD
from .smoothing import fit_variation
from .starts import first_starts


def maximize(
    problem: Problem, init: dict[str, Any], team: Team, progress: bool | None, messages: list[str]
) -> Estimates:
    with progress_bar(progress, "Fitting") as bar:
        inference = inference_for(problem, team, functools.partial(show_step, bar))
        if problem.n_variables > 1:
            starts, remarks = joint_starts(inference, init)
            messages, search = messages + remarks, fit_joint
        else:
            starts, search = first_starts(problem, init), fit_components
        fit, interrupted = MultistageFit(inference, init, starts), False
        if problem.fused:
            with announced(bar, "Compiling"):
                compile_look_ups(problem.device)
        try:
            found = search(fit)
            if problem.fits_variation:
                found = fit_variation(fit, found)
        except KeyboardInterrupt:
            # Other ranks may have been left in the middle of a pass.
            if fit.best is None or type(team) is not Team:
                raise
            found, interrupted = fit.best, True
    inference.report = lambda search: None  # the bar is closed
    estimates = conclude(fit.stage, found, fit.metric, interrupted, messages)
    is_long = (problem.geometry.mean_range(found.state.shape) > 1)[found.state.variance > 0].any()
    if problem.options.reml and is_long and WHITE_NOISE_MESSAGE in estimates.messages:
        return _with_the_mean_of_no_field(problem, estimates)
    return estimates


def _with_the_mean_of_no_field(problem: Problem, estimates: Estimates) -> Estimates:
    """The restricted likelihood cannot see a constant, so a field that the data do not show can
    end as a large one, with a range beyond the sites' spread. Its variance would become the mean's
    error. So beta and its errors are reported as in the model without it."""
    other = without_the_field(problem)[1]
    values, covariance = estimates.values.copy(), estimates.covariance.copy()
    count = len(problem.parameters["beta"].indices)
    ours, theirs = (slice(len(each) - count, None) for each in (values, other.values))
    values[ours], covariance[ours], covariance[:, ours] = other.values[theirs], 0, 0
    covariance[ours, ours] = other.covariance[theirs, theirs]
    is_absent = np.isnan(np.diag(covariance))
    covariance[is_absent] = covariance[:, is_absent] = np.nan
    notes = [*estimates.notes, MEAN_OF_NO_FIELD]
    return replace(estimates, values=values, covariance=covariance, notes=notes)


def without_the_field(problem: Problem) -> tuple[Problem, Estimates]:
    """Fit the same mean and effects by REML. A nugget that was held at 0 is estimated."""
    kept = [e.name for e in problem.entries if not e.parameter.needs_a_field]
    kept += [*problem.parameters["beta"].indices, *["nugget"] * any(problem.options.held("nugget"))]
    fixed = {name: value for name, value in problem.options.fixed.items() if name in kept}
    plain = Options.read(mean=problem.options.mean, reml=True, components=0)
    options = replace(plain, fixed=fixed, transform=problem.options.transform)
    other = Problem(problem.data, options, problem.device)
    return other, maximize(other, {}, Team(), False, [])
