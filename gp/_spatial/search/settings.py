"""How a model is searched. The settings are chosen once, from the model and its inference."""

import math
from dataclasses import dataclass, replace

from ..._engine.thresholds import THRESHOLDS
from ..model.problem import Problem

# From here on, a search by Fisher's information is slow, in a variation or beside latent effects.
_MANY_SITES = 5000
# Beyond this standard deviation on a link's scale, the field is a sharp boundary.
_LARGEST_LATENT_SIGMA = 50.0


@dataclass(frozen=True)
class Settings:
    """The defaults suit one Gaussian variable on a map. ``objective`` defines the coordinates."""

    # Steps use the average information, where a matrix for each parameter is too dear.
    average_information: bool = False
    # The same holds for a variation's coefficients alone, which are fitted in stages of their own.
    has_large_variation: bool = False
    # The average information converges only linearly, so its steps aim no nearer than this gain.
    closest_approach: float = 1e-3
    # Along a curved valley, short steps show that it is time for the Hessian.
    has_curved_valleys: bool = False
    # A step's squared length also counts this share of its squared standard errors.
    error_share: float = 0.0
    # A gain that is not worth following, where steps fail along a flat and curved ridge.
    least_gain: float = 0.0
    # Whether the log-determinant is estimated from probes.
    has_drifting_values: bool = False
    # The ratios' offset, and the ranges' relevance. If None, they follow the search.
    offset: float | None = None
    range_relevance: float | None = None
    scale_relevance: float = 0.0
    least_ratio: float = 0.0
    # Whether many ranges follow their shortest. Only large data carry a search far along the ridge.
    has_anchors: bool = False
    # These bounds only keep the arithmetic finite.
    log_scale_bounds: tuple[float, float] = (-200.0, 200.0)
    # Whether the covariance can be singular to rounding, and then gets jitter.
    may_need_jitter: bool = True
    # Whether the nugget is one number, so that a search can try it at 0 and without a field.
    has_one_nugget: bool = True
    # Whether Fisher scoring may stand in for Newton's method in pilots and first steps.
    trusts_scoring: bool = True
    # Whether one value takes many passes, so that fewer starts are tried.
    has_dear_values: bool = False


def gaussian_settings(problem: Problem) -> Settings:
    is_large = problem.options.neighbors is not None and problem.n >= _MANY_SITES
    has_dear_matrices = problem.options.many_inputs or bool(problem.levels and is_large)
    settings = Settings(
        average_information=has_dear_matrices or problem.has_many_ranges,
        has_large_variation=problem.fits_variation and is_large,
        has_anchors=problem.has_many_ranges and problem.n > THRESHOLDS.whole_matrix,
    )
    if problem.n_variables == 1:
        return settings
    # Closely correlated variables make narrow, curved valleys.
    return replace(
        settings,
        average_information=True,
        has_curved_valleys=True,
        error_share=0.01,  # a first step is of ten standard errors
        least_gain=2.5e-4,
        offset=1e-8,
        least_ratio=1e-8,  # covariances have the root of each variable's variance
        has_one_nugget=False,
        trusts_scoring=False,
    )


def ep_settings(problem: Problem) -> Settings:
    """Curvature is learned along the way, so the coordinates must stay as they are."""
    settings = gaussian_settings(problem)
    settings = replace(
        settings,
        average_information=True,
        closest_approach=0.0,
        has_anchors=False,
        has_dear_values=True,
        has_curved_valleys=True,
        offset=settings.offset or 1e-5,  # measurements can show a very small nugget
        # Beyond ten times the sites' spread, an input is all but idle.
        range_relevance=1e-2 if problem.has_many_ranges else 0.0,
    )
    if not problem.family.has_own_noise:
        return settings
    return replace(
        settings,
        offset=1e-2,  # counts cannot show a nugget below a hundredth of the field's variance
        scale_relevance=1e-2,  # beyond a variance of 100, the likelihood is linear in its inverse
        log_scale_bounds=(2 * math.log(problem.least_sigma), 2 * math.log(_LARGEST_LATENT_SIGMA)),
        may_need_jitter=False,
    )
