"""The laws at the default thresholds, on data large enough to pass them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.laws import cases, laws
from tests.laws.paths import PATHS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gp.FitWarning")]
# Thirty neighbours come far nearer than the few of the small paths.
BLOCKS = replace(PATHS["blocks"], thresholds={}, neighbors=30, gap=2, share=0.05)
KNOTS = replace(PATHS["whole"], neighbors=30, gap=3, share=0.05)  # kriging is exact to 6,016 rows
STRIPS = replace(PATHS["strips"], thresholds={})


@pytest.mark.parametrize(
    ("names", "sites", "path"),
    [
        (("covariates", "slopes", "noise"), 1500, BLOCKS),
        (("poisson", "groups"), 1100, BLOCKS),
        (("repeats", "reml"), 1100, KNOTS),
        (("covariates", "groups"), 3100, STRIPS),
    ],
    ids=["blocks", "counts", "knots", "strips"],
)
def test_a_fit_and_its_folds_are_near_the_dense_calculation(names, sites, path, monkeypatch):
    monkeypatch.setattr(cases, "SITES", sites)
    case = cases.draw(names).on(path)
    if path is KNOTS:  # three more inputs, which matter little
        rng = np.random.default_rng(0)
        x, new = (np.hstack([a, 0.02 * rng.random((len(a), 3))]) for a in (case.x, case.new))
        case = replace(case, x=x, new=new)
    with path.taken():
        result = case.fit()
        assert result.converged
        laws.it_is_the_dense_calculation(case, result)
        laws.cross_validation_is_refitting(case, result)
