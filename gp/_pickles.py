"""The paths by which pickles name this package's classes and functions."""

import sys
from types import ModuleType

from ._engine.prediction.kriging import Prediction
from ._kernels.solving.exact_covariance import ExactCovariance
from ._likelihoods.fit import FitReport
from ._likelihoods.laplace import LaplaceApproximation
from ._spatial.model.labelled_values import LabelledArray
from ._spatial.model.variation import VaryingParams
from ._spatial.result.averages import Averages
from ._spatial.result.gpytorch_model import LogFactor, MaternGP
from ._spatial.result.joint_model import JointGP, SampleNoise
from ._spatial.result.matern_fit import from_bytes
from ._spatial.result.profile import LikelihoodRatio
from ._spatial.result.scores import CrossValidation


class _Attributes:
    """The attributes of an object whose class is gone, for its owner's ``__setstate__``."""


# Users get these from functions and never build them, so they are not exported. Pickles still name
# them as gp.<name>, so that their modules can move.
RESULT_TYPES = {
    kind.__name__: kind
    for kind in (
        Averages,
        CrossValidation,
        ExactCovariance,
        FitReport,
        JointGP,
        LabelledArray,
        LaplaceApproximation,
        LikelihoodRatio,
        LogFactor,
        MaternGP,
        Prediction,
        SampleNoise,
        VaryingParams,
    )
}
# The modules that pickles of version 0.1.0 name, and what they may ask of them besides the names
# above and the public ones.
_OLD_MODULES = (
    "_fit _fit_matern _geometry _information _kernel _laplace _likelihood _model _prediction "
    "_profile _result _shards _vecchia _vecchia_likelihood"
)
_OLD_NAMES = {"_from_bytes": from_bytes, "Shards": _Attributes, "ConditioningSets": _Attributes}


def register_paths(package: str, names: list[str]) -> None:
    """Give ``names`` and the result types their public paths, and resolve the old ones."""
    named = {name: getattr(sys.modules[package], name) for name in names} | RESULT_TYPES
    for definition in named.values():
        definition.__module__ = package
    for old in _OLD_MODULES.split():
        module = sys.modules[f"{package}.{old}"] = ModuleType(f"{package}.{old}")
        vars(module).update(named | _OLD_NAMES)


def result_type(name: str) -> type:
    """The result type called ``name``, for the package's ``__getattr__``."""
    if name not in RESULT_TYPES:
        raise AttributeError(f"module 'gp' has no attribute {name!r}")
    return RESULT_TYPES[name]
