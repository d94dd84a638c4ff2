"""Random intercepts and slopes, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import gp
from gp._engine.likelihood.block_sums import BlockLikelihood
from gp._engine.likelihood.marginal import MarginalLikelihood
from gp._engine.sites import blocks
from gp._engine.thresholds import THRESHOLDS
from gp._spatial.likelihood.patterns import patterns_of
from tests.fitting.common import assert_optimum_with_curvature, covariance, nll, with_constant
from tests.laws.cases import Case
from tests.laws.dense import Dense
from tests.laws.laws import assert_same_predictions
from tests.reference import assert_close, slow

TRUTH = {"sigma": 1.0, "rho": 0.2, "nu": 0.8, "nugget": 0.1, "group_sigma": [0.7, 0.02]}


def draw(n, levels=12, replicates=1, inputs=2, seed=0):
    """Crossed intercepts for vessels, and slopes on depth for years."""
    rng = np.random.default_rng(seed)
    x, depth = rng.random((n, inputs)) * 2 / inputs, 50 * rng.random(n)
    groups = {"vessel": rng.integers(levels, size=n), "year": (2000 + np.arange(n) % 7, depth)}
    matrix = covariance(TRUTH, x, x) + of_effects(TRUTH, groups) + TRUTH["nugget"] * np.eye(n)
    y = np.linalg.cholesky(matrix) @ rng.standard_normal((n, replicates))
    return x, y + 0.01 * depth[:, None], depth[:, None], groups


def indicators(groups):
    vessels, (years, depth) = groups.values()
    return [
        1.0 * np.equal.outer(vessels, np.unique(vessels)),
        depth[:, None] * np.equal.outer(years, np.unique(years)),
    ]


def of_effects(params, groups):
    pairs = zip(params["group_sigma"], indicators(groups), strict=True)
    return sum(sigma**2 * z @ z.T for sigma, z in pairs)


def as_case(x, y, groups, **arguments):
    """Its new points have a known, a new and a missing vessel."""
    new = np.random.default_rng(1).random((6, x.shape[1])) * x.max()
    years = np.array([2000, 2003, 1990, 1990, 2001, 2000]), np.linspace(5, 40, 6)
    new_groups = {"vessel": np.array([0, 0, 3, 777, 777, None]), "year": years}
    return Case(x, y, {"groups": groups} | arguments, new, None, new_groups)


def mixed_model_equations(result, x, y, design, groups):
    """Henderson's estimates of the effects, and their errors with beta unknown."""
    params, parts = result.params, indicators(groups)
    precision = np.linalg.inv(covariance(params, x, x) + params["nugget"] * np.eye(len(x)))
    both, p = np.hstack([design, *parts]), design.shape[1]
    prior = np.repeat(params["group_sigma"] ** -2, [z.shape[1] for z in parts])
    inverse = np.linalg.inv(both.T @ precision @ both + np.diag(np.append(np.zeros(p), prior)))
    return (inverse @ both.T @ precision @ y.ravel())[p:], np.sqrt(np.diag(inverse))[p:]


def effects_of(result, key):
    return np.concatenate([table[key] for table in result.group_effects.values()])


@pytest.fixture(scope="module")
def small():
    x, y, depth, groups = draw(120)
    return x, y, depth, groups, gp.fit_matern(x, y, covariates=depth, groups=groups)


@pytest.mark.parametrize("reml", [False, True])
def test_the_maximum_and_its_curvature(reml):
    x, y, depth, groups = draw(70, replicates=2)
    result = gp.fit_matern(x, y, covariates=depth, groups=groups, reml=reml)

    def reference(params):
        field = covariance(params, x, x) + of_effects(params, groups)
        return nll(params, x, y, with_constant(depth), reml, field=field)

    assert_optimum_with_curvature(result, reference, reml)


def test_the_effects_and_their_errors(small):
    x, y, depth, groups, result = small
    effects, errors = mixed_model_equations(result, x, y, with_constant(depth), groups)
    assert_close(effects_of(result, "effect"), effects, 1e-7)
    assert_close(effects_of(result, "stderr"), errors, 1e-7)
    assert pd.DataFrame(result.group_effects["year"]).level.tolist() == list(range(2000, 2007))
    assert "12 intercepts for vessel" in result.summary()
    assert "7 slopes for year" in result.summary()


def test_a_profile_interval(small):
    x, y, depth, groups, result = small
    start = np.log([*(result.params[k] for k in ("sigma", "rho", "nu", "nugget")), 0.7])

    def least(slope_sigma):
        def reference(z):
            params = dict(zip(TRUTH, np.exp(z[:4]), strict=False)) | {"beta": z[5:]}
            field = of_effects({"group_sigma": [np.exp(z[4]), slope_sigma]}, groups)
            field += covariance(params, x, x)
            return nll(params, x, y, with_constant(depth / 50), field=field)

        return optimize.minimize(reference, [*start, 0, 0], tol=1e-3).fun

    lost = least(result.confint("group_sigma[1]")[1]) + result.log_likelihood
    assert_close(2 * lost, stats.chi2.ppf(0.95, 1), atol=0.01)


@pytest.mark.parametrize("knots", [0, 9])
@pytest.mark.parametrize("held", [[0.7, 0.02], [0.0, 0.02]])
def test_latent_effects_are_exact_where_blocks_leave_nothing_out(knots, held):
    """The engine's sums and all their derivatives, against the one block that has the effects in
    its covariance. The tests above check that one against SciPy."""
    x, y, depth, groups = draw(60, replicates=2)
    fixed = TRUTH | {"group_sigma": held}
    result = gp.fit_matern(x, y, covariates=depth, groups=groups, fixed=fixed)
    problem, state = result._problem, result._estimates.parameters(result._problem)
    model = problem.covariance(state, state.with_vector(np.ones(len(state.vector()), dtype=bool)))
    (pattern,), mix = patterns_of(problem), np.array([[0.1, 0.3], [-0.2, 0.1], [1.1, 0]])
    nested = [blocks.Blocks(np.arange(stop)[None], 20) for stop in (20, 40, 60)]
    exact, latent = (
        MarginalLikelihood(BlockLikelihood(parts, 2))
        for parts in (pattern.parts(blocks.one_block(60), 0), pattern.parts(nested, knots, (12, 7)))
    )
    got, expected = (each.derivatives(model, mix) for each in (latent, exact))
    for name in ("logdet", "gram", "fisher", "hessian"):
        assert_close(getattr(got, name), getattr(expected, name), 1e-5, 1e-5)
    assert_close(got.sums.logdet, expected.sums.logdet, atol=1e-5)
    assert_close(got.sums.gram, expected.sums.gram, atol=1e-5)
    got, expected = (each.scores(model, mix) for each in (latent, exact))
    assert_close(got.gradient, expected.gradient, 1e-5, 1e-5)
    # The blocks' average information has another noise in the field's own parameters.
    chosen = np.ix_(*[[*problem.layout.others["group_sigma"], -1]] * 2)
    assert_close(got.information[chosen], expected.information[chosen], 1e-5, 1e-5)


@pytest.mark.parametrize(("inputs", "neighbors"), [(2, 10), slow(5, 24)])
def test_blocks_come_near_the_exact_fit(inputs, neighbors):
    """A vessel's rows are scattered, so that most of them share no block."""
    x, y, _, groups = draw(900, levels=60, inputs=inputs)
    case = as_case(x, y, groups, neighbors=neighbors, nu=0.8)
    result, exact = case.fit(), case.fit(neighbors=None)
    dense = Dense(case, result)
    assert 1e-4 < abs(result.log_likelihood - dense.log_likelihood()) < 5  # as without groups
    for name in ("group_sigma", "nugget"):
        assert_close((result.params[name] - exact.params[name]) / exact.stderr[name], 0, atol=0.3)
    assert_close(result.stderr["group_sigma"], exact.stderr["group_sigma"], 0.03)
    effects, errors = mixed_model_equations(result, x, y, np.ones((900, 1)), groups)
    assert_close((effects_of(result, "effect") - effects) / errors, 0, atol=0.2)
    assert_close(effects_of(result, "stderr"), errors, 0.02)
    assert_same_predictions(case.predict(result), dense.on_the_link(), 0.1)
    for folds in (None, 3):
        got, expected = (each.cross_validate(folds) for each in (result, exact))
        assert_close([got.rmse, got.log_score], [expected.rmse, expected.log_score], 0.01)


def test_draws_and_averages_share_the_effects_in_local_kriging():
    x, y, _, groups = draw(500)
    case = as_case(x, y, groups, neighbors=5, fixed=TRUTH)
    result, given = case.fit(), {"groups": case.new_groups, "nugget": False}
    dense, rows = Dense(case, result), (case.new_groups, np.arange(6), np.zeros(6))
    cross = covariance(TRUTH, x, case.new) + dense.effects(dense.groups, rows)
    vague = 1e6  # stands for the constant
    expected = covariance(TRUTH, case.new, case.new) + dense.effects(rows, rows) + vague
    expected -= (cross + vague).T @ np.linalg.solve(dense.matrix + vague, cross + vague)
    draws = result.simulate(case.new, draws=4000, seed=0, **given)
    assert_close(np.cov(draws), expected, atol=0.1 * expected.max())
    regions = np.array([0, 0, 1, 1, 1, 0])
    shares = np.eye(2)[regions] / 3
    found = result.average(case.new, regions, **given)
    assert_close(found.variance, np.diag(shares.T @ expected @ shares), 0.03)
    draws = result.simulate(case.new, draws=4000, seed=0, conditional=False, **given)
    prior = covariance(TRUTH, case.new, case.new) + dense.effects(rows, rows)
    assert_close(np.cov(draws), prior, atol=0.1 * prior.max())


@pytest.mark.slow
def test_counts_in_blocks():
    x, f, _, groups = draw(400, levels=30)
    y = np.random.default_rng(0).poisson(np.exp(1 + f)).astype(float)
    case = as_case(x, y, groups, family="poisson", neighbors=8, nu=0.8, nugget=0.1)
    result, exact = case.fit(), case.fit(neighbors=None)
    assert 1e-4 < abs(result.log_likelihood - Dense(case, result).log_likelihood()) < 0.5
    errors = exact.stderr["group_sigma"]
    assert_close((result.params["group_sigma"] - exact.params["group_sigma"]) / errors, 0, atol=0.1)
    assert_close(result.stderr["group_sigma"], errors, 0.05)
    assert_same_predictions(*(case.predict(each, link=True) for each in (result, exact)), 0.1)
    assert_close(result.cross_validate().log_score, exact.cross_validate().log_score, 0.005)


@pytest.mark.parametrize("has_room", [True, False])
def test_large_exact_fits(has_room, monkeypatch):
    x, y, _, groups = draw(300)
    case = as_case(x, y, groups, nu=0.8)
    exact = case.fit()
    monkeypatch.setattr(THRESHOLDS, "whole_matrix", 100)
    if not has_room:
        monkeypatch.setattr(THRESHOLDS, "memory_share", 0)
    result = case.fit()
    assert "probes" in result.summary()
    assert_close(result.log_likelihood, exact.log_likelihood, atol=0.2)
    assert_close(result.stderr["group_sigma"], exact.stderr["group_sigma"], 0.1)
    assert_same_predictions(case.predict(result), Dense(case, result).on_the_link(), 0.01)


def test_a_grouping_without_effects_is_on_its_bound(small):
    x, y, depth, groups, result = small
    order = np.argsort(y[:, 0] - result.predict(x, depth, groups=groups).mean)
    balanced = np.empty(120, dtype=int)
    balanced[order] = np.resize([0, 1, 2, 2, 1, 0], 120)
    with pytest.warns(gp.FitWarning, match="do not need 3 intercepts for team"):
        more = gp.fit_matern(x, y, covariates=depth, groups=groups | {"team": balanced})
    assert more.params["group_sigma"][2] == 0 and more.at_bound == ("group_sigma[2]",)
    assert_close(more.stderr["group_sigma"][:2], result.stderr["group_sigma"], 1e-3)
    low, high = more.confint("group_sigma[2]")
    assert low == 0 < high < 1
    assert_close(more.group_effects["team"]["effect"], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_effects_that_dwarf_the_field(small):
    """Such effects are all but fixed, so the rest is as under REML with a covariate of labels."""
    x, y, _, groups, _ = small
    labels, held = groups["vessel"], {"fixed": {"rho": 0.2, "nu": 0.8}}
    y = y[:, 0] + 1e4 * np.random.default_rng(0).standard_normal(12)[labels]
    random = gp.fit_matern(x, y, groups=labels, **held)
    fixed = gp.fit_matern(x, y, covariates=[f"v{k}" for k in labels], reml=True, **held)
    assert "group_sigma[0]" not in random.at_bound
    for name in ("sigma", "nugget"):
        assert_close(random.params[name], fixed.params[name], 1e-2)


def test_effects_that_hide_the_field_in_rounding(small):
    x, y, _, groups, _ = small
    y = y[:, 0] + 1e6 * np.random.default_rng(0).standard_normal(12)[groups["vessel"]]
    with pytest.warns(gp.FitWarning, match="Pass those labels as a categorical covariate"):
        gp.fit_matern(x, y, groups=groups["vessel"], fixed={"rho": 0.2, "nu": 0.8})


@pytest.mark.filterwarnings("ignore::gp.FitWarning")
def test_holding_a_small_sigma_gives_the_analysis_of_variance():
    rng = np.random.default_rng(1)
    x, labels = rng.random((100, 2)), np.arange(100) % 10
    y = 100 * rng.standard_normal(10)[labels] + 50 * rng.standard_normal(100)
    result = gp.fit_matern(x, y, groups=labels, nu=0.5, fixed={"sigma": 1e-4, "rho": 1})
    table = y.reshape(10, 10)
    between, within = table.mean(0).var(), table.var(0, ddof=1).mean()
    assert_close(result.params["nugget"], within, 1e-3)
    assert_close(result.params["group_sigma"] ** 2, [between - within / 10], 1e-3)


def test_effects_do_not_pass_for_a_field():
    rng = np.random.default_rng(1)
    x, labels = rng.random((200, 2)), np.arange(200) % 20
    y = rng.standard_normal(20)[labels] + 0.5 * rng.standard_normal(200)
    with pytest.warns(gp.FitWarning, match="cannot be told from white noise"):
        result = gp.fit_matern(x, y, groups=labels)
    # The one-way analysis of variance has these estimates and this error in closed form.
    table = y.reshape(10, 20)
    between, within = table.mean(0).var(), table.var(0, ddof=1).mean()
    sigma = np.sqrt(between - within / 10)
    assert_close(result.params["group_sigma"], sigma, 0.03)
    assert_close(result.stderr["group_sigma"], between * np.sqrt(2 / 20) / (2 * sigma), 0.05)


def test_omitted_groups_are_integrated_over(small):
    x, _, depth, _, result = small
    sigmas = result.params["group_sigma"]
    omitted = result.predict(x[:5], depth[:5], plug_in=True)
    with pytest.warns(gp.FitWarning, match="all count as new"):
        groups = {"vessel": -1, "year": (None, 0.0)}
        new = result.predict(x[:5], depth[:5], groups=groups, plug_in=True)
    assert_close(omitted.mean, new.mean, 1e-12)
    assert_close(omitted.variance - new.variance, (sigmas[1] * depth[:5, 0]) ** 2, 1e-9)
    parts = [result.predict(x[:5], depth[:5], component=c, plug_in=True).mean for c in ("trend", 0)]
    assert_close(sum(parts), omitted.mean, 1e-10)


def test_the_gpytorch_model(small):
    x, y, depth, groups, result = small
    inputs = torch.tensor(np.hstack([x, depth, *indicators(groups)]))
    model = result.model
    assert_close(model.train_inputs[0], inputs, 1e-12)
    expected = result.predict(x[:9] + 0.01, depth[:9], groups=rows_of(groups, slice(9))).mean
    inputs = inputs[:9] + torch.tensor([0.01, 0.01] + [0] * 20, dtype=torch.float64)
    assert_close(model(inputs).mean.detach(), expected, 1e-7)


def rows_of(groups, rows):
    return {"vessel": groups["vessel"][rows], "year": tuple(each[rows] for each in groups["year"])}


def test_the_variogram_and_the_map(small):
    from matplotlib.figure import Figure

    x, y, depth, groups = draw(400, levels=40, replicates=40)
    result = gp.fit_matern(x, y - 0.01 * depth, mean="zero", groups=groups, fixed=TRUTH)
    points, curve = result.plot_variogram(ax=Figure().subplots()).lines
    assert_close(points.get_ydata(), np.interp(points.get_xdata(), *curve.get_data()), 0.2)
    figure = small[-1].plot_map()[0].figure
    assert "new levels of the groups" in figure.get_suptitle()


LABELS = {
    "words": lambda codes: [f"plot {code:02}" for code in codes],
    "categories": lambda codes: pd.Series(pd.Categorical(codes, np.arange(20)), name="plot"),
    "cell ids": lambda codes: codes + 2**60,
    "dates": lambda codes: np.datetime64("2020-01-01", "ns") + codes.astype("m8[D]"),
    "polars": lambda codes: pytest.importorskip("polars").DataFrame({"plot": codes}),
    "tensor": torch.tensor,
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_kind(kind, small, tmp_path):
    x, y, _, groups, _ = small
    codes, fixed = groups["vessel"], TRUTH | {"group_sigma": 0.7}
    plain = gp.fit_matern(x, y, groups=codes, fixed=fixed)
    gp.fit_matern(x, y, groups=LABELS[kind](codes), fixed=fixed).save(tmp_path / "fit")
    new = np.array([3, 15, 0])
    got = gp.load_fit(tmp_path / "fit").predict(x[:3], groups=LABELS[kind](new))
    assert_close(got, plain.predict(x[:3], groups=new), 1e-10)


def test_columns_are_matched_by_name(small):
    x, y, depth, groups, result = small
    backwards = dict(reversed(groups.items()))
    held = gp.fit_matern(x, y, covariates=depth, groups=backwards, fixed=result.params)
    assert_close(held.log_likelihood, result.log_likelihood, 1e-10)
    table = pd.DataFrame({"other": 1, "year": groups["year"][0], "vessel": groups["vessel"]})
    expected = result.predict(x, depth, groups=groups).mean
    assert_close(held.predict(x, depth, groups=table).mean, expected, 1e-8)


def test_equal_rows_in_other_levels_are_no_duplicates(small):
    x, y, *_ = small
    x, y, labels = np.vstack([x, x[:1]]), np.vstack([y, y[:1]]), np.arange(121) % 7
    assert not gp.fit_matern(x, y, groups=labels, fixed={"group_sigma": 0.3}).messages


CODES = np.arange(120) % 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": {"site": ["a"] * 120}}, "'site' of groups has only one level, 'a'"),
        ({"groups": {"id": np.arange(120)}}, "'id' of groups has a level for each row"),
        ({"groups": {"site": np.where(CODES, CODES, np.nan)}}, "missing labels in rows 0, 4"),
        ({"groups": CODES[:50]}, "x has 120, groups has 50 rows"),
        ({"groups": (CODES, CODES / 2)}, "could be a slope or two columns"),
        ({"groups": {}}, r"groups has the columns \[\]"),
        ({"groups": {"site": (CODES, 0)}}, r"slope groups\['site'\] are all 0"),
        ({"groups": {"site": (CODES, ["deep"] * 120)}}, r"values of groups\['site'\] holds text"),
        ({"groups": {"site": (CODES, np.where(CODES, 1, np.inf))}}, "inf in rows 0, 4"),
        ({"groups": CODES, "varying": ["nu"]}, "varying is not served with groups"),
        ({"groups": CODES, "fixed": {"group_sigma": -1}}, "group_sigma"),
    ],
)
def test_bad_groups(arguments, message, small):
    with pytest.raises(ValueError, match=message):
        gp.fit_matern(*small[:2], **arguments)


def test_bad_groups_at_new_points(small):
    x, y, depth, groups, result = small
    without_covariate = gp.fit_matern(x, y, groups=groups, fixed=TRUTH)
    for call, message in [
        (lambda: result.predict(x, depth, groups={"boat": 1}), "columns 'boat', but the fit has"),
        (
            lambda: result.predict(x, depth, groups={"vessel": "3"}),
            "such as '3' in column 'vessel'",
        ),
        (lambda: result.predict(x, depth, groups={"vessel": (1, 2.0)}), "fitted as intercepts"),
        (lambda: without_covariate.predict(x), r"groups\['year'\] is a slope, which needs its"),
        (lambda: gp.fit_matern(x, y, nu=1).predict(x, groups=CODES), "The fit has no groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
