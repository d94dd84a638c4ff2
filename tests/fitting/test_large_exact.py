"""The warning before a slow exact fit. No such fit is run."""

import warnings

import numpy as np
import pytest

import gp
from gp._engine.solvers import memory
from gp._spatial.likelihood.patterns import Observations


@pytest.fixture(autouse=True)
def no_work(monkeypatch):
    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr(Observations, "likelihood", stop)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 64e9)


def start_fit(sites, rows, neighbors):
    x, y = np.arange(rows) % sites, np.random.default_rng(0).random(rows)
    with pytest.raises(InterruptedError):
        gp.fit_matern(x, y, neighbors=neighbors)


@pytest.mark.parametrize("neighbors", [None, 5000])
def test_a_large_exact_fit_warns_first(neighbors):
    with pytest.warns(
        gp.FitWarning, match=r"5,000 sites exactly.* 3\.4 GB.*neighbors=30"
    ) as caught:
        start_fit(5000, 5000, neighbors)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(("sites", "neighbors"), [(4999, None), (6000, 30)])
def test_other_fits_do_not(sites, neighbors):
    with warnings.catch_warnings(record=True, action="always") as caught:
        start_fit(sites, 6000, neighbors)
    assert not caught
