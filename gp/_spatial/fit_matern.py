"""Maximum likelihood for a Matérn field, from arrays to a result."""

import contextlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from .._arguments import is_flag
from .._device import float64_device
from .._engine.likelihood.shards import team
from .._engine.sites.blocks import USUAL_NEIGHBORS, has_many_inputs
from .._engine.solvers.memory import TooLarge, TooSlow
from .._warnings import warn
from .model.families import family_named
from .model.given_values import with_fixed
from .model.options import Options
from .model.problem import Problem
from .model.responses import checked
from .model.space_and_time import with_degrees_on_the_sphere, with_time_apart
from .model.structure import is_a_list, with_structure
from .reading.dataset import Data
from .reading.x_columns import read_components
from .result.matern_fit import MaternFit
from .search.estimates import Estimates
from .search.maximize import maximize
from .search.notes import ON_BLOCKS
from .search.stages import by_any_solver

# From this many sites times components, compiled look-ups save more than the seconds that it takes
# to load them from the compiler's cache.
_FUSED_FROM = 200_000


def fit_matern(
    x: Any,
    y: Any,
    mean: str = "constant",
    covariates: Any = None,
    nugget: bool | float = True,
    nu: float | Sequence[float | None] | None = None,
    anisotropy: str | Sequence[int | str] | None = None,
    method: str = "newton",
    reml: bool = False,
    init: Mapping[str, Any] | None = None,
    neighbors: int | None = None,
    progress: bool | None = None,
    *,
    distributed: bool = False,
    components: int | Sequence[Any] = 1,
    noise: Any = None,
    varying: Sequence[str] = (),
    fused: bool | None = None,
    family: str = "gaussian",
    trials: Any = None,
    offset: Any = None,
    censored: Any = None,
    transform: str | float | None = None,
    joint: bool = False,
    fixed: Mapping[str, Any] | None = None,
    separable: bool = False,
    groups: Any = None,
) -> MaternFit:
    """Fit a Matérn Gaussian process by maximum likelihood, and learn its smoothness nu.

    The model is y = mean + covariates beta + field + noise. The field has the covariance
    sigma^2 M_nu(distance / rho), and the noise has the variance ``nugget``. Under a ``family`` or
    a ``transform``, that sum is on the link's scale. Work is in float64, on the device of ``x``.

    :param x: Sites, (n,) or (n, d): a list, array, tensor, dict, frame of pandas, polars, Arrow or
        xarray, or GeoPandas or shapely points. Dates and times count in days. Columns named as
        longitude and latitude go on the sphere, where distances are in kilometres.
    :param y: Responses, (n,), or (n, replicates) for independent fields with one mean. NaN, NA
        or a mask means not observed.
    :param mean: "constant" or "zero".
    :param covariates: (n, p). Text and categories become contrasts. The coefficients follow the
        constant in ``beta``.
    :param nugget: True to estimate it, False for none, or a variance to fix it at.
    :param nu: A number fixes the smoothness, which is otherwise estimated within [0.02, 50]. With
        components or several variables, it may be a number or None for each.
    :param anisotropy: "axes" for a range on each axis; "full" for rotated axes too; or a label for
        each column, such as [0, 0, 1], where equal labels share a range. By default all columns
        share one, except that each date or duration has its own.
    :param method: "newton", "fisher" or "bfgs". Under each, standard errors come from the Hessian.
        That is exact for Gaussian values. For counts, censored values and a learned power it is a
        difference of gradients, which is right to about 1%.
    :param reml: Maximise the restricted likelihood, without a term in log det X^T X.
    :param init: Starting values, named as in ``result.params``. With components it must hold rho.
    :param neighbors: A number switches to Vecchia's approximation. A larger one is more accurate.
        By default the likelihood is exact. Where that is not practical it takes 30, as the summary
        then says.
    :param progress: None shows a bar on long work in a terminal or notebook.
    :param distributed: Share a Vecchia fit between the ranks of ``torch.distributed``.
    :param components: The field is a sum of this many. Above 1, sigma, rho and nu gain a first
        axis, shortest range first. With 0 there is no field, which leaves a mixed model. Or it
        lists, for each component, the names or numbers of the columns of x that it depends on, such
        as [["x", "y"], ["depth"]]; they keep that order.
    :param noise: Known variances, shaped like y, (n,) or one number, which are added to the nugget.
    :param varying: Any of "sigma", "rho" and "nu", which then change smoothly with place.
    :param fused: Use compiled kernels. None does so where the size of the problem repays compiling.
    :param family: "gaussian"; "binomial", with the logit link; or with the log link, "poisson",
        "negative_binomial", "gamma" or "tweedie". The last two are amounts whose variance is
        dispersion * mean^power. The power is 2 for the gamma, and a Tweedie's is learned.
    :param trials: The trials of each binomial response, 1 by default. It is shaped like ``noise``,
        as are ``offset`` and ``censored``.
    :param offset: A known term on the link's scale, such as the log of the effort.
    :param censored: For Gaussian values: -1 or True where the value is below y, and 1 where above.
    :param transform: "log", a Box-Cox power, or "boxcox" to learn ``params["power"]``.
    :param joint: The columns of y are different variables. Each has its own sigma, rho, nu, nugget
        and beta, on a first axis, and ``params`` gains correlation and nugget_correlation.
    :param fixed: Values to hold, named and shaped as in ``result.params``. One number serves for
        all entries, and an entry that is None is estimated.
    :param separable: The correlation is a product over the groups of columns that ``anisotropy``
        gives, and nu has an entry for each, as rho does. The argument ``nu`` may have that shape.
    :param groups: A label for each row, which gives each level a random intercept; or a table or
        dict with several such columns. A dict's entry ``(labels, values)`` is a random slope on the
        values. ``params["group_sigma"]`` has the standard deviation of each column's effects.

    A fit with missing standard errors says why in ``result.messages`` and in a ``FitWarning``.
    Ctrl-C during the search returns the best parameters so far, marked as not converged.
    """
    if not (fused is None or is_flag(fused)):
        raise ValueError(f"fused is {fused!r}. Pass True, False, or None to decide by size.")
    if not is_flag(joint):
        raise ValueError(f"joint is {joint!r}. Pass True if y's columns are different variables.")
    if distributed and neighbors is None:
        raise ValueError("Only the Vecchia likelihood can be distributed. Pass neighbors=30.")
    kind = family_named(family)
    data = Data.read(
        x,
        y,
        covariates,
        are_counts=kind.is_discrete,
        are_presences="trials" in kind.takes and trials is None,
        groups=groups,
        noise=noise,
        trials=trials,
        offset=offset,
        censored=censored,
    )
    columns = read_components(components, data.x_columns) if is_a_list(components) else None
    options = Options.read(
        mean=mean,
        nugget=nugget,
        nu=None if separable else nu,
        anisotropy=anisotropy,
        method=method,
        reml=reml,
        neighbors=neighbors,
        components=components if columns is None else len(columns),
        varying=varying,
        family=family,
        transform=transform,
        variables=data.y.shape[1] if joint else None,
    )
    data, options, notes = with_degrees_on_the_sphere(data, replace(options, columns=columns))
    options = with_structure(data, with_time_apart(data, options), separable, nu)
    if fixed is not None:
        options = with_fixed(data, options, fixed)
    data, options, about_responses = checked(data, options)
    notes += about_responses
    many_inputs = bool(options.components) and has_many_inputs(data.fitted_x)
    options = replace(options, many_inputs=many_inputs)
    device = float64_device(x.device) if isinstance(x, torch.Tensor) else torch.device("cpu")

    def posed(options: Options) -> Problem:
        compiles = _repays_compiling(data, options) if fused is None else bool(fused)
        return Problem(data, options, device, fused=compiles)

    def search(problem: Problem) -> Estimates:
        return ranks.lead(lambda: maximize(problem, dict(init or {}), ranks, progress, notes))

    with team(distributed, device) as ranks:
        ranks.check_same(_checksum(data, repr((options, init))))
        problem, estimates = posed(options), None
        with contextlib.suppress(*(TooSlow, TooLarge) if neighbors is None else ()):
            estimates = by_any_solver(problem, search)
        if estimates is None:
            estimates = search(problem := posed(replace(options, neighbors=USUAL_NEIGHBORS)))
            estimates = replace(estimates, notes=[*estimates.notes, ON_BLOCKS])
    result = MaternFit(problem, estimates)
    if result.messages:
        warn(" ".join(result.messages))
    return result


def _repays_compiling(data: Data, options: Options) -> bool:
    """An exact fit's time is in its matrix products, which compiling does not touch."""
    rows = (data.observed if options.joint else data.fitted_rows).sum()
    return options.neighbors is not None and bool(rows * options.components >= _FUSED_FROM)


def _checksum(data: Data, settings: str) -> int:
    checksum = zlib.crc32(settings.encode())
    further = data.noise, data.trials, data.offset, data.censored, data.groups
    for array in (data.x, data.y, data.covariates, *further):
        checksum = zlib.crc32(b"" if array is None else array.tobytes(), checksum)
    return checksum
