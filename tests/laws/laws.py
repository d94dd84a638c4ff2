"""What every fit obeys. Each law takes a case and its fit."""

import copy
import pickle
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import gp
from tests.fitting.common import flat
from tests.laws.dense import Dense
from tests.reference import assert_close

# Searches and EP end within about this much log-likelihood, and this share of a deviation.
SEARCHED = 0.02


def assert_same_predictions(got, expected, share):
    assert_close((got[0] - expected[0]) / np.sqrt(expected[1]), 0, atol=share)
    assert_close(got[1], expected[1], 2 * share)


def share_of(case):
    """Of a deviation, for two calculations at the same parameters."""
    return 5e-3 if case.get("family") or "censored" in case.arguments else 1e-5


def it_is_the_dense_calculation(case, result):
    dense, share = Dense(case, result), share_of(case)
    assert_close(result.log_likelihood, dense.log_likelihood(), atol=share)
    assert_same_predictions(case.predict(result, link=True), dense.on_the_link(), share)
    assert_close(case.predict(result)[0], dense.mean_of_y(), max(2 * share, 1e-4), 1e-6)


def _reordered(case):
    """Rows, the columns of x, y and the covariates, and the levels."""
    case = case.rows(np.random.default_rng(0).permutation(len(case.x)))
    if (table := case.get("covariates")) is not None:
        table = table.assign(soil=table.soil.cat.reorder_categories(["sand", "clay", "loam"]))
        case = case.with_arguments(covariates=table[["soil", "height"]])
    if "censored" in case.arguments:
        case = case.with_arguments(censored=case.get("censored")[:, ::-1])
    if isinstance(components := case.get("components"), list):
        case = case.with_arguments(components=[[1 - k for k in each] for each in components])
    return replace(case, x=case.x[:, ::-1], new=case.new[:, ::-1], y=case.y[:, ::-1])


def _in_other_units(case):
    """And y's factor. Counts have no unit, and a zero mean fixes that of a transformed y."""
    transform = case.get("transform")
    has_unit = not case.get("family") and not (transform and case.get("mean") == "zero")
    unit = 1e4 if has_unit else 1.0
    gain = unit ** {None: 1, "log": 0, "boxcox": 0}.get(transform, transform)
    degrees = {"offset": 1, "noise": 2, "nugget": 2}
    scaled = {k: case.get(k) * gain**n for k, n in degrees.items() if np.any(case.get(k))}
    new_table = case.new_covariates
    if new_table is not None:
        tables = case.get("covariates"), new_table
        scaled["covariates"], new_table = (t.assign(height=t.height / 100) for t in tables)
    # A column that has a range of its own may have a unit of its own.
    factors = [1000, 0.3] if case.get("anisotropy") == "axes" else 1000
    x, new = (factors * points + 5e5 for points in (case.x, case.new))
    case = replace(case, x=x, y=unit * case.y, new=new, new_covariates=new_table)
    return case.with_arguments(**scaled), unit, gain


def orders_and_units_do_not_matter(case, result):
    other, unit, gain = _in_other_units(_reordered(case))
    refit = other.fit()
    exact = ~np.isnan(case.y) & (case.get("censored", 0) == 0)
    expected = result.log_likelihood - exact.sum() * np.log(unit)
    if case.get("reml"):  # it has the volume of the coefficients' units
        slopes = ("covariates" in case.arguments) * np.size(result.params["nugget"])
        expected += result.params["beta"].size * np.log(gain) + slopes * np.log(100)
    assert_close(refit.log_likelihood, expected, atol=SEARCHED)
    got = other.predict(refit)[..., ::-1] / np.array([unit, unit**2])[:, None, None]
    assert_same_predictions(got, case.predict(result), 2 * SEARCHED)
    for name in {"nu", "power", "dispersion"} & result.params.keys():
        order = slice(None, None, -1 if case.get("joint") or case.get("separable") else 1)
        value, error = (
            np.atleast_1d(each[name])[..., order] for each in (result.params, result.stderr)
        )
        is_known = error < np.maximum(np.abs(value), 1)  # a flat ridge has no one place
        assert_close((refit.params[name] - value)[is_known] / error[is_known], 0, atol=0.1)
        assert_close(np.atleast_1d(refit.stderr[name])[is_known], error[is_known], 0.1)
    if result.converged and not case.get("nu") and not case.get("components"):
        assert_close(*(each.compare(0.7).statistic for each in (refit, result)), atol=4 * SEARCHED)


def storing_changes_nothing(case, result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "fit")
        copies = gp.load_fit(Path(folder) / "fit"), pickle.loads(pickle.dumps(result))
    for reopened in copies:
        assert reopened.summary() == result.summary()
        assert_close(flat(reopened.params), flat(result.params))
        assert_close(case.predict(reopened), case.predict(result), 1e-12)


def _without_beta(result):
    params = copy.copy(result.params)  # a plain dict would lose any variation
    params["beta"] = None
    return params


def all_neighbours_change_nothing(case, result):
    count = len(case.x) * (case.y.shape[1] if case.get("joint") else 1)
    held = case.fit(fixed=_without_beta(result), neighbors=count - 1)
    assert_close(held.log_likelihood, result.log_likelihood, atol=share_of(case))
    assert_same_predictions(case.predict(held), case.predict(result), 2 * share_of(case))
    local = case.predict(result, neighbors=count)
    assert_same_predictions(local, case.predict(result), 1e-5)


def holding_an_estimate_changes_nothing(case, result):
    held = case.fit(fixed=result.params)
    if not case.get("reml"):  # which has no coefficient that is held
        assert_close(held.log_likelihood, result.log_likelihood, atol=share_of(case))
    expected = case.predict(result, link=True)
    got = case.predict(held, link=True)[0], expected[1]
    assert_same_predictions(got, expected, 2 * share_of(case))
    if not case.get("varying"):
        held = case.fit(fixed={"nu": result.params["nu"]}, init=result.params)
        # With nu held, a component has fewer parameters to justify, and a dropped one may stay.
        most = SEARCHED if np.all(result.params["sigma"]) else 4
        assert -SEARCHED < held.log_likelihood - result.log_likelihood < most


def averages_agree_with_predictions_and_draws(case, result):
    points, table, regions = case.new, case.new_covariates, np.zeros(len(case.new))
    groups = {"groups": case.new_groups}
    assert_close(
        result.average(points, regions, table, **groups).mean.ravel(),
        case.predict(result)[0].mean(0),
        1e-6,
        1e-9,
    )
    if result.params.get("power", 0) < 0:  # y has no mean
        return
    mean, variance = (a[0] for a in result.average(points, regions, table, nugget=False, **groups))
    draws = result.simulate(points, table, draws=40_000, nugget=False, seed=0, **groups).mean(0)
    assert_close((draws.mean(-1) - mean) / np.sqrt(variance), 0, atol=5 / 200)
    squares = (draws.T - mean) ** 2 / variance
    assert (np.abs(squares.mean(0) - 1) < 5 * squares.std(0) / 200).all()


def cross_validation_is_refitting(case, result):
    folds = np.arange(len(case.x)) % 4 == 0
    refit, tested = case.rows(~folds).fit(fixed=_without_beta(result)), case.rows(folds)
    given = {name: tested.get(name) for name in ("trials", "offset") if name in case.arguments}
    expected = tested.at_its_own_rows()
    expected = expected.predict(refit, **given)
    found = result.cross_validate(folds)
    got = np.reshape([found.mean, found.variance], (2, *case.y.shape))[:, folds]
    # Only cross-validation knows a row's known noise, and that a gap's row is the same sample.
    seen, share = ~np.isnan(tested.y), 10 * share_of(case)
    if "noise" not in case.arguments:
        assert_same_predictions(got[:, seen], expected[:, seen], share)
    elif not case.get("transform"):
        expected[1] += tested.get("noise")
        assert_same_predictions(got[:, seen], expected[:, seen], share)


def forward_validation_is_refitting(case, result):
    rows = np.arange(len(case.x))
    train, test = rows[:34], rows[38:]
    refit, tested = case.rows(train).fit(fixed=_without_beta(result)), case.rows(test)
    given = {name: tested.get(name) for name in ("trials", "offset") if name in case.arguments}
    expected = tested.at_its_own_rows()
    found = result.cross_validate([(train, test)])
    got = np.reshape([found.mean, found.variance], (2, *case.y.shape))
    assert np.isnan(got[:, :38]).all()
    if "noise" not in case.arguments:
        seen = ~np.isnan(tested.y)
        expected = expected.predict(refit, **given)[:, seen]
        assert_same_predictions(got[:, test][:, seen], expected, 10 * share_of(case))


def it_is_no_lower_than_what_it_contains(case, result):
    contained = []
    if case.get("family") == "negative_binomial":
        contained.append({"family": "poisson", "nugget": case.get("nugget", False)})
    if case.get("components") == 2:
        contained.append({"components": 1})
    if not (case.get("nu") or case.get("components") or case.get("varying")):
        contained.append({"nu": 1.5})
    for change in contained:
        assert case.fit(**change).log_likelihood < result.log_likelihood + SEARCHED, change


LAWS = [
    it_is_the_dense_calculation,
    orders_and_units_do_not_matter,
    storing_changes_nothing,
    all_neighbours_change_nothing,
    holding_an_estimate_changes_nothing,
    averages_agree_with_predictions_and_draws,
    cross_validation_is_refitting,
    forward_validation_is_refitting,
    it_is_no_lower_than_what_it_contains,
]
