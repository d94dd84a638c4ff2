"""The distributions that a response may have. Each family is one class in a file of its own."""

from typing import Any

from ..options import Options
from .binomial import Binomial
from .box_cox import BoxCox, LearnedBoxCox
from .family import Family
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .tweedie import Tweedie

# A new family joins by one line here.
FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
}


def family_named(name: Any) -> type[Family]:
    if not (isinstance(name, str) and name in FAMILIES):
        raise ValueError(f"family is {name!r}. Pass one of {', '.join(map(repr, FAMILIES))}.")
    return FAMILIES[name]


def family_of(options: Options) -> Family:
    kind = family_named(options.family)
    if options.transform is None or "transform" not in kind.takes:
        return kind()
    return LearnedBoxCox() if options.transform == "boxcox" else BoxCox(float(options.transform))
