"""What every fit obeys. Each law takes a case and its fit."""

import copy
import pickle
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import gp
from tests.fitting.common import flat
from tests.laws.dense import Dense
from tests.laws.paths import PATHS
from tests.reference import assert_close

# Searches and EP end within about this much log-likelihood, and this share of a deviation.
SEARCHED = 0.02


def assert_same_predictions(got, expected, share, path=None):
    """At each point, or in the root mean square on an approximate path, which errs most at few."""
    errors = (got[0] - expected[0]) / np.sqrt(expected[1]), (got[1] / expected[1] - 1) / 2
    if path and path.share:
        errors = np.sqrt(np.square(errors).reshape(2, -1).mean(1))
    assert_close(np.array(errors), 0, atol=share)


def rounding_of(case):
    """Between two exact calculations at the same parameters."""
    return 5e-3 if case.get("family") or "censored" in case.arguments else 1e-5


def share_of(case, roundings=1):
    """Of a deviation, between two calculations at the same parameters."""
    return roundings * rounding_of(case) + case.path.share


def gap_of(case, result):
    """The same for a log-likelihood. One that is estimated from probes states its own error."""
    stated = re.search(r"Monte Carlo error of (\S+)", result.summary())
    return SEARCHED + 4 * float(stated[1]) if stated else rounding_of(case) + case.path.gap


def searched(case):
    return SEARCHED + case.path.slack


def it_is_the_dense_calculation(case, result):
    dense = Dense(case, result)
    assert_close(result.log_likelihood, dense.log_likelihood(), atol=gap_of(case, result))
    assert_same_predictions(
        case.predict(result, link=True), dense.on_the_link(), share_of(case), case.path
    )
    if not case.path.neighbors:
        assert_close(
            case.predict(result)[0],
            dense.mean_of_y(),
            max(share_of(case, 2), 1e-4),
            1e-6 + case.path.share,
        )


def every_path_agrees(case, result):
    """At one covariance, in the likelihood, the predictions and the coefficients' errors."""
    fixed, whole = _without_beta(result), None
    for name, path in PATHS.items():
        with path.taken(must_act=False):  # gaps and repeats may leave too few sites
            other = case.on(path)
            held = other.fit(fixed=fixed)
            found = held.log_likelihood, other.predict(held, link=True), held.stderr["beta"]
        whole = whole or found
        try:
            assert_close(found[0], whole[0], atol=gap_of(other, held))
            assert_same_predictions(found[1], whole[1], share_of(other), other.path)
            assert_close(found[2], whole[2], rounding_of(case) + path.share / 2)
        except AssertionError as error:
            error.add_note(f"On the path {name}.")
            raise
    if rounding_of(case) < 1e-3:  # EP's errors allow for the pseudo-observations' movement
        assert_close(np.ravel(whole[2]), Dense(case, result).coefficient_errors(), 1e-5)


def it_is_near(exact, case, result):
    """A path's estimates are about as likely as the ``exact`` fit's, and have the same errors."""
    if not (case.get("varying") or case.get("components") == 2):  # which maximise more than that
        assert Dense(case, result).log_likelihood() > exact.log_likelihood - searched(case)
    assert_close(result.stderr["beta"], exact.stderr["beta"], 2 * searched(case) ** 0.5)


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
    assert_close(refit.log_likelihood, expected, atol=searched(case) + case.path.gap)
    got = other.predict(refit)[..., ::-1] / np.array([unit, unit**2])[:, None, None]
    assert_same_predictions(got, case.predict(result), 2 * searched(case), case.path)
    if case.path.slack:  # probes and blocks follow the order of the rows
        return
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
    assert_close(held.log_likelihood, result.log_likelihood, atol=gap_of(case, result))
    assert_same_predictions(case.predict(held), case.predict(result), share_of(case, 2), case.path)
    local = case.predict(result, neighbors=count)
    assert_same_predictions(local, case.predict(result), 1e-5 + case.path.share, case.path)


def holding_an_estimate_changes_nothing(case, result):
    held = case.fit(fixed=result.params)
    if not case.get("reml"):  # which has no coefficient that is held
        assert_close(held.log_likelihood, result.log_likelihood, atol=gap_of(case, result))
    expected = case.predict(result, link=True)
    got = case.predict(held, link=True)[0], expected[1]
    assert_same_predictions(got, expected, share_of(case, 2), case.path)
    if not case.get("varying"):
        held = case.fit(fixed={"nu": result.params["nu"]}, init=result.params)
        # With nu held, a component has fewer parameters to justify, and a dropped one may stay.
        least = searched(case) + case.path.gap
        most = least if np.all(result.params["sigma"]) else 4
        assert -least < held.log_likelihood - result.log_likelihood < most


def averages_agree_with_predictions_and_draws(case, result):
    points, table, regions = case.new, case.new_covariates, np.zeros(len(case.new))
    groups = {"groups": case.new_groups}
    assert_close(
        result.average(points, regions, table, **groups).mean.ravel(),
        case.predict(result, plug_in=False)[0].mean(0),
        1e-6,
        1e-9,
    )
    if result.params.get("power", 0) < 0:  # y has no mean
        return
    mean, variance = (a[0] for a in result.average(points, regions, table, nugget=False, **groups))
    draws = result.simulate(points, table, draws=40_000, nugget=False, seed=0, **groups).mean(0)
    assert_close((draws.mean(-1) - mean) / np.sqrt(variance), 0, atol=5 / 200)
    squares = (draws.T - mean) ** 2 / variance
    assert (np.abs(squares.mean(0) - 1) < 5 * squares.std(0) / 200 + case.path.share).all()


def uncertainty_changes_only_the_variance(case, result):
    """It is the same for the rows in another order. A fit that found no noise may widen tenfold,
    and one with too large a field may narrow."""

    def widening(case, result):
        known, widened = (case.predict(result, each, link=True) for each in (True, False))
        assert np.array_equal(widened[0], known[0])
        return widened[1] / known[1]

    ratios = widening(case, result)
    assert 0.5 < np.median(ratios) < 20
    if not case.get("varying"):  # whose variation is no part of init
        other = case.rows(np.random.default_rng(0).permutation(len(case.x)))
        assert_close(widening(other, other.fit(init=result.params)), ratios, 4 * searched(case))


def checks_and_tests_are_served(case, result):
    residuals = result.residuals().reshape(case.y.shape)
    assert np.array_equal(np.isnan(residuals), np.isnan(case.y))
    assert abs(np.nanmean(residuals)) < 0.4 and 0.5 < np.nanstd(residuals) < 1.4
    table = result.coefficients()
    assert np.array_equal(table["estimate"], np.ravel(result.params["beta"]))
    assert (table["stderr"] > 0).all() and (table["df"] > 0).all()


def cross_validation_is_refitting(case, result):
    folds = np.arange(len(case.x)) % 4 == 0
    refit, tested = case.rows(~folds).fit(fixed=_without_beta(result)), case.rows(folds)
    given = {name: tested.get(name) for name in ("trials", "offset") if name in case.arguments}
    expected = tested.at_its_own_rows()
    expected = expected.predict(refit, **given)
    found = result.cross_validate(folds, plug_in=True)
    got = np.reshape([found.mean, found.variance], (2, *case.y.shape))[:, folds]
    # Only cross-validation knows a row's known noise, and that a gap's row is the same sample.
    seen, share = ~np.isnan(tested.y), share_of(case, 10)
    if "noise" not in case.arguments:
        assert_same_predictions(got[:, seen], expected[:, seen], share, case.path)
    elif not case.get("transform"):
        expected[1] += tested.get("noise")
        assert_same_predictions(got[:, seen], expected[:, seen], share, case.path)


def leaving_one_out_is_a_fold_of_one(case, result):
    """Under EP only the fold is propagated again, which moves it a little."""
    both = None, np.arange(len(case.x)).clip(max=3)
    found = [result.cross_validate(folds, plug_in=True) for folds in both]
    got, expected = (np.reshape([f.mean, f.variance], (2, *case.y.shape))[:, :3] for f in found)
    seen = ~np.isnan(case.y[:3])
    assert_same_predictions(got[:, seen], expected[:, seen], share_of(case, 40), case.path)


def forward_validation_is_refitting(case, result):
    rows = np.arange(len(case.x))
    train, test = rows[:34], rows[38:]
    refit, tested = case.rows(train).fit(fixed=_without_beta(result)), case.rows(test)
    given = {name: tested.get(name) for name in ("trials", "offset") if name in case.arguments}
    expected = tested.at_its_own_rows()
    found = result.cross_validate([(train, test)], plug_in=True)
    got = np.reshape([found.mean, found.variance], (2, *case.y.shape))
    assert np.isnan(got[:, :38]).all()
    if "noise" not in case.arguments:
        seen = ~np.isnan(tested.y)
        expected = expected.predict(refit, **given)[:, seen]
        assert_same_predictions(got[:, test][:, seen], expected, share_of(case, 10), case.path)


def it_is_no_lower_than_what_it_contains(case, result):
    contained = []
    if case.get("family") == "negative_binomial":
        contained.append({"family": "poisson", "nugget": case.get("nugget", False)})
    if case.get("components") == 2:
        contained.append({"components": 1})
    if not (case.get("nu") or case.get("components") or case.get("varying")):
        contained.append({"nu": 1.5})
    for change in contained:
        gain = case.fit(**change).log_likelihood - result.log_likelihood
        assert gain < searched(case), change


LAWS = [
    it_is_the_dense_calculation,
    orders_and_units_do_not_matter,
    storing_changes_nothing,
    all_neighbours_change_nothing,
    holding_an_estimate_changes_nothing,
    averages_agree_with_predictions_and_draws,
    uncertainty_changes_only_the_variance,
    checks_and_tests_are_served,
    cross_validation_is_refitting,
    leaving_one_out_is_a_fold_of_one,
    forward_validation_is_refitting,
    it_is_no_lower_than_what_it_contains,
]


def check(case, path):
    """All the laws, on one path."""
    exact = case.fit()
    with path.taken():
        case = case.on(path)
        result = case.fit()
        assert result.converged
        for law in LAWS:
            law(case, result)
    it_is_near(exact, case, result)
    return result
