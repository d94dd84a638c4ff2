"""The terms that a model is made of. Each is one class, which owns its parameters."""

from ...reading.dataset import Data
from ..options import Options
from .family_term import FamilyTerm
from .groups import RandomEffects
from .matern import MaternFields
from .mean import LinearMean
from .multivariate import MultivariateMatern
from .no_field import NoField
from .nugget import Nugget
from .parameter import Parameter
from .separable import SeparableFields
from .term import Term
from .varying import VaryingFields

# A new term joins by one line here. This is the order of ``result.params``, which is saved.
TERMS: list[type[Term]] = [
    MaternFields,
    SeparableFields,
    MultivariateMatern,
    VaryingFields,
    NoField,
    Nugget,
    RandomEffects,
    FamilyTerm,
    LinearMean,
]


def terms_of(data: Data, options: Options) -> list[Term]:
    return [kind(data, options) for kind in TERMS if kind.applies(data, options)]


def parameters_of(terms: list[Term]) -> dict[str, Parameter]:
    return {parameter.name: parameter for term in terms for parameter in term.parameters}
