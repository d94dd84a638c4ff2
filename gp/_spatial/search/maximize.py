"""A whole search, from a problem to its estimates."""

import functools
from typing import Any

from ..._engine.covariances.matern import compile_look_ups
from ..._engine.likelihood.shards import Team
from ..._optimize.progress import announced, progress_bar, show_step
from ..model.problem import Problem
from .components import fit_components
from .estimates import Estimates, conclude
from .inference import inference_for
from .joint import fit_joint, joint_starts
from .multistage import MultistageFit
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
    return conclude(fit.stage, found, fit.metric, interrupted, messages)
