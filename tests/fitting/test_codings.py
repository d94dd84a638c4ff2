"""The usual ways of writing presences, counts, efforts and censoring flags."""

import numpy as np
import pandas as pd
import pytest

import gp
from tests.fitting.latent import draw_case
from tests.reference import assert_close

HELD = {"sigma": 1.0, "rho": 3.0, "nu": 0.7, "nugget": 0.0}
PRESENCE, BINOMIAL, POISSON = map(draw_case, ("presence", "binomial", "poisson"))


def height(case, y, rows=slice(None), **options):
    options = {name: value for name, value in (case.options | options).items() if value is not None}
    return gp.fit_matern(case.x[rows], y, fixed=HELD, **options).log_likelihood


@pytest.mark.parametrize("classes", [("no", "Yes"), (-1, 1), ("absent", "present")])
def test_presences(classes):
    y = pd.Series(np.array(classes)[PRESENCE.y.astype(int)])
    assert height(PRESENCE, y) == height(PRESENCE, PRESENCE.y)


def test_classes_that_do_not_say_which_is_present():
    with pytest.raises(ValueError, match="Code the two classes"):
        height(PRESENCE, np.where(PRESENCE.y, "oak", "elm"))


def test_counts_that_are_whole_but_for_rounding():
    trials = BINOMIAL.options["trials"]
    y = (BINOMIAL.y / trials).astype(np.float32) * trials
    assert (y % 1).any() and height(BINOMIAL, y) == height(BINOMIAL, BINOMIAL.y)
    with pytest.raises(ValueError, match="fractional counts"):
        height(BINOMIAL, 0.999 * y)


def test_no_effort():
    offset, y = np.r_[-np.inf, POISSON.options["offset"][1:]], np.r_[0, POISSON.y[1:]]
    rest = height(POISSON, y[1:], slice(1, None), offset=offset[1:])
    assert_close(height(POISSON, y, offset=offset), rest, 1e-12)
    with pytest.raises(ValueError, match="counts with an offset of -inf"):
        height(POISSON, y + 1, offset=offset)


def test_censoring_flags():
    y, gaussian = np.maximum(POISSON.y, 2.0), {"family": None, "offset": None, "transform": "log"}
    below = POISSON.y < 2
    mixed = pd.Series([True if flag else 0 for flag in below])
    expected = height(POISSON, y, censored=-1 * below, **gaussian)
    assert height(POISSON, y, censored=mixed, **gaussian) == expected
    for filler in (np.nan, 0):
        with pytest.raises(ValueError, match="Put each detection limit in y"):
            height(POISSON, np.where(below, filler, y), censored=below, **gaussian)
