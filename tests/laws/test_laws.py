"""Each option obeys the laws on every path, as does each pair unless it is refused with advice."""

import functools
import re
from dataclasses import replace

import pytest

from tests.laws import laws
from tests.laws.cases import OPTIONS, PAIRS, draw
from tests.laws.paths import PATHS

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
# Together these have every option.
MIXTURES = [
    ("presences", "neighbors"),
    ("binomial", "gaps", "held_nu"),
    ("poisson", "replicates", "slopes"),
    ("negative_binomial", "held_nugget", "offset"),
    ("gamma", "repeats", "zero_mean"),
    ("tweedie", "axes", "held_nu"),
    ("log", "censored", "full", "no_nugget"),
    ("root", "components", "reml", "covariates", "bfgs"),
    ("boxcox", "columns", "fisher"),
    ("separable", "groups", "noise"),
    ("varying",),
    ("joint",),
]
ARGUMENTS = "noise|nugget|offset|censored|transform|reml|varying|trials|anisotropy|joint"


def remedies(case, message):
    """The case, changed as each piece of advice in the message says."""
    cause = re.split(" has no meaning| is not served", message)[0]
    advice = {
        "Leave it out": lambda: case.with_arguments(*re.findall(ARGUMENTS, cause)),
        "fix the power": lambda: case.with_arguments(transform=0.5),
        "add components": lambda: case.with_arguments("varying", components=2),
        "Fit each variable on its own": lambda: alone(case),
        "nugget=True": lambda: case.with_arguments(nugget=True),
    }
    return [follow() for words, follow in advice.items() if words in message]


def alone(case):
    first = {"censored": case.get("censored")[:, :1]} if "censored" in case.arguments else {}
    return replace(case.with_arguments("joint", **first), y=case.y[:, :1])


def test_the_mixtures_have_every_option():
    assert {name for names in MIXTURES for name in names} == set(OPTIONS)


@functools.cache
def fitted(names):
    case = draw(names)
    return case, case.fit()


def on_each_path(cases):
    """A tree serves only a stationary field of one variable."""
    pairs = [(names, path) for names in cases for path in PATHS]
    pairs = [(n, path) for n, path in pairs if path != "tree" or not {"varying", "joint"} & set(n)]
    ids = [f"{'+'.join(names)}-{path}" for names, path in pairs]
    return pytest.mark.parametrize(("names", "path"), pairs, ids=ids)


@on_each_path(MIXTURES)
def test_mixtures(names, path):
    """To save time, the other paths search from the exact maximum."""
    case, exact = fitted(names)
    with PATHS[path].taken():
        case = case.on(PATHS[path])
        result = exact if path == "whole" else case.fit(init=exact.params)
        assert result.converged
        laws.it_is_the_dense_calculation(case, result)
        laws.it_is_near(exact, case, result)
        laws.cross_validation_is_refitting(case, result)
    if path == "whole":
        laws.storing_changes_nothing(case, result)
        laws.orders_and_units_do_not_matter(case, result)


@pytest.mark.slow
@on_each_path([(option,) for option in OPTIONS])
def test_options(names, path):
    laws.check(draw(names), PATHS[path])


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_pairs(pair):
    case = draw(pair)
    try:
        result = case.fit()
    except ValueError as error:
        advised = remedies(case, str(error))
        assert advised, error
        assert all(each.fit().converged for each in advised)
    else:
        assert result.converged
        for law in [*laws.LAWS, laws.every_path_agrees]:
            law(case, result)
