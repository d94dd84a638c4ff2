"""Each option, and each pair of options, obeys the laws or is refused with advice that works."""

import random
import re
from dataclasses import replace

import pytest

from tests.laws.cases import OPTIONS, PAIRS, draw
from tests.laws.laws import LAWS

pytestmark = pytest.mark.filterwarnings("ignore::gp.FitWarning")
# Without --all-pairs, so many random pairs run, and these, which have code of their own.
SHARE = 4
ALWAYS = [
    ("replicates", "poisson"),
    ("replicates", "censored"),
    ("covariates", "reml"),
    ("offset", "log"),
    ("replicates", "slopes"),
]
# On 48 sites, rotated axes have several maxima, and the order of the columns decides which is
# found.
SEVERAL_MAXIMA = [("full", "presences"), ("full", "joint")]
ARGUMENTS = "noise|nugget|offset|censored|transform|reml|varying|trials|anisotropy|joint"


def pytest_generate_tests(metafunc):
    everything = [(name,) for name in OPTIONS] + PAIRS
    share = dict.fromkeys(ALWAYS + random.Random(0).sample(PAIRS, SHARE))
    chosen = everything if metafunc.config.getoption("all_pairs") else list(share)
    metafunc.parametrize("names", chosen, ids="+".join)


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


def test_laws(names, request):
    request.applymarker(pytest.mark.xfail(names in SEVERAL_MAXIMA, reason="several maxima"))
    case = draw(names)
    try:
        result = case.fit()
    except ValueError as error:
        advised = remedies(case, str(error))
        assert len(names) == 2 and advised, error
        assert all(each.fit().converged for each in advised)
    else:
        if "method" in case.arguments and "another init or method" in " ".join(result.messages):
            case = case.with_arguments("method")
            result = case.fit()
        assert result.converged
        for law in LAWS:
            law(case, result)
