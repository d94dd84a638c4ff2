"""``fit_matern`` as a scikit-learn estimator. Nothing imports this module until it is used."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._arguments import as_count
from .fit_matern import fit_matern
from .model.families import FAMILIES
from .model.options import Options
from .model.structure import is_a_list
from .reading.codings import as_presences
from .reading.column_kinds import read_column
from .reading.dataset import Data
from .reading.days import TIME_KINDS
from .reading.rows import read_points
from .reading.tables import as_matrix, with_gaps

# No model of fit_matern can do with fewer. Most need more, and it then says so itself.
_MIN_ROWS = 3
# The range of a column that is constant in training. Over it, no input changes a prediction.
_ENDLESS = 1e100
_DEFAULTS = {"trials": 1, "offset": 0}
_ROUTING = (
    "In cross-validation, call sklearn.set_config(enable_metadata_routing=True), and keep "
    "scoring=None. cross_val_predict cannot pass it on: use result_.cross_validate instead"
)


class MaternRegressor(RegressorMixin, BaseEstimator):
    """Gaussian-process regression that learns the Matérn smoothness, for scikit-learn.

    The arguments are those of :func:`gp.fit_matern`, which describes them. Unlike scikit-learn's
    ``GaussianProcessRegressor``, it must be fitted before it predicts, and has ``result_`` in place
    of ``kernel_``. Read ``transform`` from ``get_params()``, and not as an attribute.

    :ivar result_: The ``MaternFit``, with standard errors, intervals and simulation.
    :ivar nu_: ``result_.params["nu"]``: a number, or an array with one for each component. If nu
        varies with place, ``result_.local`` gives its values. With no field it is NaN.
    :ivar n_features_in_: The number of columns of X.
    :ivar feature_names_in_: Their names, if X had any.
    """

    # With metadata routing on, these go to every method that takes them, unasked.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("noise", "trials", "offset", "censored"), True
    )
    __metadata_request__predict: ClassVar = dict.fromkeys(("trials", "offset"), True)
    __metadata_request__score: ClassVar = dict.fromkeys(("trials", "offset"), True)

    # For older pickles and subclasses, which do not set these.
    family: str = "gaussian"
    fixed: Mapping[str, Any] | None = None
    separable: bool = False
    _transform: str | float | None = None

    def __init__(
        self,
        *,
        mean: str = "constant",
        nugget: bool | float = True,
        nu: float | Sequence[float | None] | None = None,
        anisotropy: str | Sequence[int | str] | None = None,
        method: str = "newton",
        reml: bool = False,
        init: Mapping[str, Any] | None = None,
        neighbors: int | None = None,
        components: int | Sequence[Any] = 1,
        varying: Sequence[str] = (),
        progress: bool | None = None,
        fused: bool | None = None,
        family: str = "gaussian",
        transform: str | float | None = None,
        fixed: Mapping[str, Any] | None = None,
        separable: bool = False,
    ) -> None:
        self.mean = mean
        self.nugget = nugget
        self.nu = nu
        self.anisotropy = anisotropy
        self.method = method
        self.reml = reml
        self.init = init
        self.neighbors = neighbors
        self.components = components
        self.varying = varying
        self.progress = progress
        self.fused = fused
        self.family = family
        self.transform = transform
        self.fixed = fixed
        self.separable = separable

    @property
    def transform(self) -> str | float | None:
        """This argument can be set but not read, or scikit-learn would take this for a
        transformer."""
        raise AttributeError("MaternRegressor is no transformer. See get_params()['transform'].")

    @transform.setter
    def transform(self, value: str | float | None) -> None:
        self._transform = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = self._arguments_of(type(self))
        for name, value in list(params.items()):
            if deep and isinstance(value, BaseEstimator):  # a subclass may hold one
                params |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
        return params

    def _arguments_of(self, kind: type) -> dict[str, Any]:
        """Return the values of what the constructor of ``kind`` takes."""
        arguments = inspect.signature(kind).parameters.values()
        names = sorted(a.name for a in arguments if a.kind != a.VAR_KEYWORD)
        return {k: self._transform if k == "transform" else getattr(self, k) for k in names}

    def fit(
        self,
        X: Any,
        y: Any,
        noise: Any = None,
        *,
        trials: Any = None,
        offset: Any = None,
        censored: Any = None,
    ) -> Self:
        """Maximise the likelihood. After an error, the estimator is as it was.

        :param X: Sites, (n, d).
        :param y: One response, (n,), with none missing. Several columns are refused.
        :param noise: Known variances, (n,) or one number, which are added to the nugget: the
            ``alpha`` of ``GaussianProcessRegressor``. Cross-validation slices them with the rows.
        :param trials: As in ``fit_matern``, which also describes ``offset`` and ``censored``.

        Data that cannot give a covariance, such as too few rows or a constant y, raise a
        ``ValueError``. A doubtful fit says why in ``result_.messages`` and in a ``FitWarning``.
        """
        self._check_data(X, y)
        # X goes on as it came, so that result_ knows the names of its columns.
        options = self._arguments_of(MaternRegressor)
        options["fixed"] = self._with_idle_ranges(_numbers_in(X))
        result = fit_matern(
            X, y, noise=noise, trials=trials, offset=offset, censored=censored, **options
        )
        validate_data(self, X, skip_check_array=True)  # records the columns' number and names
        self.result_, self.nu_ = result, copy.copy(result.params.get("nu", np.nan))
        return self

    def _with_idle_ranges(self, X: Any) -> Any:
        """Return ``fixed``, with the range of any constant column, as a rare one is in a fold."""
        fixed, matrix = self.fixed or {}, as_matrix(X, "X")
        is_constant = np.ptp(matrix, axis=0) == 0
        if not is_constant.any() or not isinstance(fixed, Mapping) or "rho" in fixed:
            return self.fixed
        options = Options.read(anisotropy=self.anisotropy)
        groups = options.groups(len(is_constant))
        if options.anisotropy in (None, "full") or len(groups) != len(is_constant):
            return self.fixed
        is_idle = np.bincount(groups, ~is_constant) == 0
        rho, given = [_ENDLESS if idle else None for idle in is_idle], cast(Any, self.components)
        count = len(given) if is_a_list(given) else as_count(given, "components")
        return {**fixed, "rho": rho if count == 1 else [rho] * count}

    def _responses(self, y: Any) -> Any:
        """Presences that come as words, or as 1 and -1, become 1 and 0."""
        kind = FAMILIES.get(str(self.family))  # fit_matern refuses an unknown one
        if y is None or kind is None or "trials" not in kind.takes:
            return y
        values = with_gaps(as_presences(read_points(y, "y")[0]), "y")
        return values.reshape(np.shape(y))

    def _check_data(self, X: Any, y: Any) -> None:
        X, y = _numbers_in(_on_host(X)), self._responses(_on_host(y))
        # validate_data records the columns at once, and the fit may yet fail, so it gets a copy.
        _, targets = validate_data(
            copy.copy(self), X, y, y_numeric=True, multi_output=True, ensure_min_samples=_MIN_ROWS
        )
        if targets.ndim == 2 and targets.shape[1] > 1:
            raise ValueError(
                f"y has {targets.shape[1]} columns, but MaternRegressor fits one response. For "
                "several outputs, wrap it in sklearn.multioutput.MultiOutputRegressor. For "
                "replicates that share one mean and one covariance, call gp.fit_matern."
            )
        column_or_1d(targets, warn=True)
        as_matrix(X, "X")  # refuses now what predict would: masked values
        as_matrix(y, "y")  # refuses masked values, which scikit-learn's scores would count

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        trials: Any = None,
        offset: Any = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict the mean of y, (m,), and its standard deviation or its covariance, (m, m).

        These are of new observations. As for ``GaussianProcessRegressor`` with a ``WhiteKernel``,
        they include the nugget and leave out known noise. They also include the uncertainty of the
        mean and of the other parameters. For the field alone, call
        ``result_.predict(X, nugget=False)``.

        After a fit with ``trials`` or ``offset``, pass those, unless they are the same in all rows.
        """
        if return_std and return_cov:  # of the type that GaussianProcessRegressor raises
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        sites = self._sites(X)
        # A Gaussian mean does not need the parameters' uncertainty.
        plug_in = self.result_._problem.family.is_identity and not (return_std or return_cov)
        efforts = self._efforts(trials, offset)
        predictive = self.result_._predictive(sites, plug_in=plug_in, **efforts)
        if return_cov:
            return predictive.covariance()
        mean, variance = predictive.moments(self.progress)
        return (mean, np.sqrt(variance)) if return_std else mean

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, trials: Any = None, offset: Any = None
    ) -> float:
        """Return the R^2 of ``predict``, with the same ``trials`` and ``offset``."""
        # A subclass's predict may take no more than X.
        given = {k: v for k, v in (("trials", trials), ("offset", offset)) if v is not None}
        mean = self.predict(X, **given)
        y, weights = self._responses(_on_host(y)), _on_host(sample_weight)
        return float(r2_score(y, mean, sample_weight=weights))

    def _efforts(self, trials: Any, offset: Any) -> dict[str, Any]:
        """Return both arguments. One that is left out has the value of all the fit's rows."""
        data: Data = self.result_._problem.data
        given = {"trials": trials, "offset": offset}
        for name, default in _DEFAULTS.items():
            if given[name] is None and getattr(data, name) is not None:
                if np.ptp(fitted := data.at_cells(getattr(data, name), default)):
                    raise ValueError(
                        f"The fit had {name} that differed between rows, so new rows need it too. "
                        f"Pass {name}=, which is {default} for one unit of effort. {_ROUTING}."
                    )
                given[name] = fitted[0]
        return given

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        trials: Any = None,
        offset: Any = None,
    ) -> np.ndarray:
        """Draw jointly from what ``predict`` describes, (m, n_samples). ``random_state`` is a whole
        number, a NumPy generator of either kind, or None for new draws every time."""
        sites, draws = self._sites(X), as_count(n_samples, "n_samples")
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31, size=4)
        efforts = self._efforts(trials, offset)
        return self.result_.simulate(sites, draws=draws, seed=random_state, **efforts)

    def _sites(self, X: Any) -> Any:
        check_is_fitted(self)
        if (numbers := _numbers_in(X)) is not X:
            validate_data(self, X, reset=False, skip_check_array=True)
            check_array(numbers)
            return X
        validate_data(self, _on_host(X), reset=False)
        # validate_data's own array has lost any mask, and shows the values that lay under it.
        matrix = as_matrix(X, "X")
        # X goes on as it came, since scikit-learn does not check the names of every kind of table.
        return matrix if isinstance(X, torch.Tensor) else X


def _on_host(values: Any) -> Any:
    """scikit-learn reads a tensor only on the CPU."""
    return values.detach().cpu() if isinstance(values, torch.Tensor) else values


def _numbers_in(X: Any) -> Any:
    """Return X for scikit-learn's checks, with days in place of any dates."""
    if not (hasattr(X, "columns") or getattr(getattr(X, "dtype", None), "kind", "") in ("M", "m")):
        return X
    columns = [read_column(column) for column in read_points(X, "X")[0].columns]
    if not any(column.kind in TIME_KINDS for column in columns):
        return X
    return np.column_stack([column.values for column in columns])
