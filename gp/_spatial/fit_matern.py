"""Maximum likelihood for a Matérn field, from arrays to a result."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._engine.shards import Shards
from .._optimize.information import FitWarning
from .._optimize.progress import progress_bar, show_step
from .data import Data
from .options import Options
from .problem import Problem
from .result import MaternFit
from .search import prepare, second_opinion, tolerance_for
from .standard_errors import conclude


def fit_matern(
    x: Any,
    y: Any,
    mean: str = "constant",
    covariates: Any = None,
    nugget: bool | float = True,
    nu: float | None = None,
    anisotropy: str | None = None,
    method: str = "newton",
    reml: bool = False,
    init: Mapping[str, Any] | None = None,
    neighbors: int | None = None,
    progress: bool | None = None,
    *,
    distributed: bool = False,
) -> MaternFit:
    """Fit y = mean + covariates beta + field + noise, in float64, on the device of ``x``.

    The field has covariance sigma^2 M_nu(distance / rho), and the noise has variance ``nugget``.

    :param x: Sites, (n,) or (n, d): a list, array, data frame or tensor.
    :param y: Responses, (n,), or (n, replicates) for independent fields with one mean.
    :param mean: "constant" or "zero".
    :param covariates: (n, p). Their coefficients follow the constant in ``beta``.
    :param nugget: True to estimate it, False for none, or a variance to fix it at.
    :param nu: A number fixes the smoothness.
    :param anisotropy: "axes" for a range on each axis; "full" for rotated axes too.
    :param method: "newton", "fisher" or "bfgs". Standard errors always use the exact Hessian.
    :param reml: Maximise the restricted likelihood.
    :param init: Starting values, named as in ``result.params``.
    :param neighbors: A number switches to Vecchia's approximation with that many neighbours.
    :param progress: None shows a bar on long work in a terminal or notebook.
    :param distributed: Share a Vecchia fit between the ranks of ``torch.distributed``.

    A fit with missing standard errors says why in ``result.messages`` and in a ``FitWarning``.
    Ctrl-C during the search returns the best parameters so far, marked as not converged.
    """
    options = Options.read(mean, nugget, nu, anisotropy, method, reml, neighbors)
    if distributed and neighbors is None:
        raise ValueError("Only the Vecchia likelihood can be distributed. Pass neighbors=30.")
    data, shards = Data.read(x, y, covariates), Shards(distributed)
    shards.check_same(data.x, data.y, data.covariates, np.array(repr((options, init))))
    data, notes = (data, []) if options.fixed.get("nugget") else data.without_copies()
    on_gpu = isinstance(x, torch.Tensor) and x.is_cuda
    problem = Problem(data, options, x.device if on_gpu else torch.device("cpu"))
    problem.check_fittable()
    interrupted = False
    with progress_bar(progress if shards.rank == 0 else False, "Fitting") as bar:
        maximizer, metric = prepare(problem, init, shards)
        report = functools.partial(show_step, bar)
        try:
            maximizer.run(method, report, tolerance=tolerance_for(problem.n))
            maximizer = maximizer if init else second_opinion(problem, maximizer, report)
        except KeyboardInterrupt:
            if distributed:  # the ranks would be left at different steps
                raise
            interrupted = True
    result = MaternFit(problem, conclude(problem, maximizer, metric, interrupted, notes))
    if result.messages:
        warnings.warn(" ".join(result.messages), FitWarning, stacklevel=2)
    return result
