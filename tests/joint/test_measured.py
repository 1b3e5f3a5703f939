"""Covariates seen with error, against quadrature and the models that they equal."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from lgmformula import LGM, LGMWarning, Likelihood, load, plots
from lgmformula.errors import DataError, FormulaError, ModelError, PriorError
from lgmformula.priors import Fixed, Flat, Normal


def sample(n=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.normal(size=n), "g": np.arange(n) % 10, "se": rng.uniform(0.3, 0.8, n)})
    data["true"] = 1 + 0.5 * data.z + rng.normal(size=n)
    for name in ("w1", "w2"):
        data[name] = rng.normal(data.true, 0.6)
    data["w"] = rng.normal(data.true, data.se)
    data["y"] = rng.normal(0.3 + 1.5 * data.true + rng.normal(0, 0.5, 10)[data.g], 0.5)
    return data.assign(case=rng.random(n) < expit(data.true - 1))


DATA = sample()
GRID = np.linspace(0.6, 2.8, 111)
HELD = {"Intercept": Normal(0, 5), "family.sd": Fixed(0.7), "x": Normal(0, 3)}
HELD_TRUE = {"x.Intercept": Normal(0, 5), "x.z": Normal(0, 5), "x.sd": Fixed(1.1)}


def classical(data, slope):
    """The joint normal of the responses, the readings and the true values, in that order."""
    n, given = len(data), np.column_stack([np.ones(len(data)), data.z])
    true = 25 * given @ given.T + 1.1**2 * np.eye(n)
    loading = np.vstack([slope * np.eye(n), np.eye(n), np.eye(n)])
    covariance = loading @ true @ loading.T + np.diag(np.r_[np.full(n, 0.7**2), data.se**2, np.zeros(n)])
    covariance[:n, :n] += 25
    return covariance


def log_evidence(covariance, values):
    seen = np.flatnonzero(np.isfinite(values))
    return stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(values[seen])


def test_classical_error_with_gaps_has_the_posterior_of_quadrature():
    data = DATA.assign(w=DATA.w.where(DATA.index % 7 > 0))
    results = LGM('y ~ me(w, sd=se, given=[z], name="x")', data, priors=HELD | HELD_TRUE).fit()
    values, n = np.r_[data.y, data.w], len(data)
    log_joint = [log_evidence(classical(data, slope), values) for slope in GRID] + stats.norm.logpdf(
        GRID, 0, 3
    )
    weights, slope = softmax(log_joint), results.fixed.loc["x"]
    assert list(results.fixed.index) == ["Intercept", "x", "x.Intercept", "x.z"]
    assert "x" not in results.hyper.index
    assert results.nobs == n == len(results.linear_predictor)
    assert slope["mean"] == pytest.approx(weights @ GRID, abs=0.01 * slope["sd"])
    assert slope["sd"] == pytest.approx(np.sqrt(weights @ (GRID - weights @ GRID) ** 2), rel=0.01)
    assert results.log_marginal_likelihood == pytest.approx(logsumexp(log_joint) + np.log(0.02), abs=0.01)

    seen = np.flatnonzero(np.isfinite(values))
    each = (classical(data, slope) for slope in GRID)
    true = [c[2 * n :, seen] @ np.linalg.solve(c[np.ix_(seen, seen)], values[seen]) for c in each]
    assert_allclose(results.random["x"]["mean"], weights @ true, atol=0.003)

    # A row is left out with its response alone: its reading is a covariate.
    values[5] = np.nan
    without = [log_evidence(classical(data, slope), values) for slope in GRID] + stats.norm.logpdf(GRID, 0, 3)
    loo = results.loo()
    assert len(loo) == n
    assert np.log(loo["cpo"][5]) == pytest.approx(logsumexp(log_joint) - logsumexp(without), abs=0.01)


def test_berkson_error_has_the_posterior_of_quadrature():
    results = LGM('y ~ me(w, sd=se, kind="berkson", name="x")', DATA, priors=HELD).fit()
    log_joint = stats.norm.logpdf(GRID, 0, 3)
    for at, slope in enumerate(GRID):
        covariance = 25 + np.diag(0.7**2 + slope**2 * DATA.se**2)
        log_joint[at] += log_evidence(covariance, (DATA.y - slope * DATA.w).to_numpy())
    weights, slope = softmax(log_joint), results.marginal("x")
    assert slope.mean() == pytest.approx(weights @ GRID, abs=0.01 * slope.std())
    assert slope.std() == pytest.approx(np.sqrt(weights @ (GRID - weights @ GRID) ** 2), rel=0.01)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("case", "binomial")])
@pytest.mark.parametrize("kind", ["classical", "berkson"])
def test_a_tiny_error_is_none(response, family, kind):
    data = sample(150)
    measured = LGM(f'{response} ~ me(w, sd=1e-3, kind="{kind}") + z', data, family).fit()
    plain, names = LGM(f"{response} ~ w + z", data, family).fit(), ["Intercept", "w", "z"]
    gaps = (measured.fixed.loc[names] - plain.fixed).div(plain.bse, axis=0)
    assert gaps.abs().max(axis=None) < 0.06
    assert_allclose(measured.cov_params().loc[names, names], plain.cov_params(), rtol=0.06, atol=1e-4)
    assert_allclose(measured.conf_int(0.2).loc[names], plain.conf_int(0.2), atol=0.06 * plain.bse.max())
    contrasts = ["Intercept + 2 * w", "2 * w"]
    assert_allclose(measured.contrast(contrasts), plain.contrast(contrasts), atol=0.15 * plain.bse.max())
    assert measured.waic == pytest.approx(plain.waic, abs=0.15)
    assert measured.dic == pytest.approx(plain.dic, abs=0.3)
    draws = measured.sample(4000, seed=0)[names]
    assert_allclose(draws.corr(), plain.sample(4000, seed=0)[names].corr(), atol=0.06)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("case", "binomial")])
def test_the_units_and_origin_of_the_readings_change_no_conclusion(response, family):
    data, formula = sample(120), f'{response} ~ me([w1, w2], given=[z], name="x") + z'
    usual = LGM(formula, data, family).fit()
    other = LGM(formula, data.assign(w1=10 * data.w1 + 5000, w2=10 * data.w2 + 5000), family).fit()
    assert_allclose(10 * other.fixed.loc["x"], usual.fixed.loc["x"], rtol=0.01)
    assert_allclose(other.linear_predictor, usual.linear_predictor, atol=0.03)
    assert other.waic == pytest.approx(usual.waic, abs=0.05)
    new = data[:3].assign(w2=np.nan)
    found = other.predict(new.assign(w1=10 * new.w1 + 5000), kind="link")
    assert_allclose(found, usual.predict(new, kind="link"), atol=0.03)
    if family == "gaussian":
        assert_allclose(
            other.simulate(3000, seed=0).std().mean(), usual.simulate(3000, seed=0).std().mean(), rtol=0.03
        )


@pytest.mark.parametrize("term", ["me([w1, w2], given=[z])", "me(w, sd=se)", 'me(w, sd=0.5, kind="berkson")'])
def test_a_prediction_is_a_row_with_no_response(term):
    data = sample(200)
    data.loc[199, "w2"] = np.nan
    predicted = LGM(f"y ~ {term}", data[:197]).fit().predict(data[197:])
    unseen = LGM(f"y ~ {term}", data.assign(y=data.y.where(data.index < 197))).fit().predict()[197:]
    assert_allclose(predicted, unseen, atol=0.06 * unseen["sd"].min())


@pytest.mark.parametrize("options", ["given=z", 'kind="berkson"'])
def test_a_new_row_of_a_fitted_level_has_its_true_value(options):
    data = DATA.loc[DATA.index[:20].repeat(3)].reset_index(names="level")
    data["y"] += np.tile([-0.3, 0, 0.3], 20)
    results = LGM(f"y ~ me(w, sd=se, by=level, {options})", data).fit()
    new = pd.concat([data[:1], data[3:4].assign(level=99), data[6:7].assign(w=data.w[6] + 0.01)])
    found, fitted = results.predict(new), results.predict().loc[new.index]
    assert_allclose(found[:1], fitted[:1], rtol=1e-3)
    assert_allclose(found[1:], results.predict(new.assign(level=[97, 98, 99]))[1:])
    assert (found["sd"][1:] > 2 * fitted["sd"][1:]).all()


def test_a_contrast_of_a_copy_or_a_hyperparameter_names_the_slip():
    data = DATA.assign(a=np.arange(len(DATA)) % 5, b=np.arange(len(DATA)) // 2 % 5)
    results = LGM('y ~ f(a) + f(b, copy="a")', data).fit()
    with pytest.raises(ModelError, match=r"'b' is a copy.*source, 'a'"):
        results.conflict(by="a", node="b[1] - b[2]")
    with pytest.raises(ModelError, match=r"'a\.sd' is a hyperparameter"):
        results.conflict(by="a", node={"a.sd": 1, "Intercept": 1})


def test_a_level_has_one_true_value():
    """Each group's mean response is then a row of its own."""
    groups = DATA[:20].assign(g=np.arange(20))
    rows = groups.loc[groups.index.repeat(4)].assign(
        y=lambda frame: frame.y + np.tile([-1, -0.5, 0.5, 1], 20)
    )
    priors = HELD | HELD_TRUE
    by_level = LGM('y ~ me(w, sd=se, given=z, by=g, name="x")', rows, priors=priors).fit()
    by_row = LGM(
        'y ~ me(w, sd=se, given=z, name="x")', groups, priors=priors | {"family.sd": Fixed(0.35)}
    ).fit()
    assert_allclose(by_level.fixed, by_row.fixed, atol=0.005)
    assert_allclose(by_level.random["x"], by_row.random["x"], atol=0.005)


@pytest.mark.filterwarnings("ignore:This test has little power")
def test_conflict_counts_the_users_rows_and_agrees_with_a_refit():
    data = sample(100)
    data.loc[data.g == 3, "y"] += 6
    results = LGM("y ~ me([w1, w2]) + (1 | g)", data).fit()
    for node in (None, "g"):
        quick = results.conflict(by="g", node=node)
        refitted = results.conflict(by="g", node=node, groups=[2, 3], refit=True)
        assert (quick["n"] == 10).all()
        assert quick["p_value"].idxmin() == 3
        assert_allclose(np.log(quick["p_value"][[2, 3]]), np.log(refitted["p_value"]), atol=0.15)
    assert results.conflict(by="g", method="calibrated", groups=[2, 3])["conflict"].tolist() == [False, True]
    assert len(results.explain_conflict("g", 3)) == 10
    with pytest.raises(ModelError, match="slope of an me"):
        results.conflict(by="g", node="w1")


def test_it_works_in_a_joint_model_and_is_saved(tmp_path):
    parts = {
        "a": Likelihood('y ~ me(w, sd=se, name="x")', DATA),
        "b": Likelihood("case ~ z", DATA, "binomial"),
    }
    results = LGM.joint(parts, priors={"a.x": Flat()}).fit()
    alone = LGM('y ~ me(w, sd=se, name="x")', DATA, priors={"x": Flat()}).fit()
    assert_allclose(results.fixed.loc["a.x"], alone.fixed.loc["x"], rtol=0.01)
    results.save(tmp_path / "me.lgm")
    loaded = load(tmp_path / "me.lgm")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_allclose(loaded.predict(DATA[:3], part="a"), results.predict(DATA[:3], part="a"))


def test_the_callers_own_function_is_not_taken_for_it():
    results = LGM("y ~ me(w, sd=2)", DATA, context={"me": lambda w, sd: w / sd}).fit()
    assert list(results.fixed.index) == ["Intercept", "me(w, sd=2)"]


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("me(w)", FormulaError, "needs the error's sd"),
        ("me(w, sd=-1)", FormulaError, "positive number"),
        ("me(w, sd=z)", DataError, "missing or negative in"),
        ("me(w, sdd=1)", FormulaError, "no option 'sdd'"),
        ("me(w, sd=1, kind='berksen')", FormulaError, "kind= is"),
        ("me([w1, w1])", FormulaError, "listed twice"),
        ("me([w1, I(1 * w1)])", DataError, "nothing measures their error"),
        ("me([w1, w2], sd=1, kind='berkson')", FormulaError, "no repeats"),
        ("me(w, sd=1) * z", FormulaError, "term of its own"),
        ("(1 + me(w, sd=1) | g)", FormulaError, "term of its own"),
        ("me(w, sd=1) + w", ModelError, "is taken"),
        ("me(w, sd=1, name='g') + (1 | g)", ModelError, "is taken"),
        ("me(w, sd=1, by=g)", DataError, "same in all its rows"),
        ("me(I(0 * w), sd=1)", DataError, "do not vary"),
        ("me(w, sd=1, given=z + g)", FormulaError, "no formula"),
        ("me(w, sd=1, given=[z * g])", FormulaError, "no formula"),
        ("me(w, sd=1, given=[z, (1 | g)])", FormulaError, "no formula"),
        ("me(cbind(w1, w2), given=w2)", FormulaError, "count it twice"),
        ("me(w, sd=1) + f(g, copy='w')", FormulaError, "cannot be copied"),
        ("me(ww, sd=1)", FormulaError, "ww"),
    ],
)
def test_what_cannot_be_meant_is_refused(term, error, message):
    with pytest.raises(error, match=message):
        LGM(f"y ~ {term}", DATA)


def test_doubtful_errors_and_priors_are_named():
    with pytest.warns(LGMWarning, match="in other units"):
        LGM("y ~ me(w, sd=30)", DATA)
    with pytest.raises(PriorError, match="'w' cannot be 3"):
        LGM("y ~ me(w, sd=1)", DATA, priors={"w": 3})


def test_a_missing_dose_adds_nothing_under_the_zero_rule():
    data = DATA.assign(w=DATA.w.where(DATA.g > 0))
    priors = {"family.sd": Fixed(0.7), "x": Fixed(1.5), "Intercept": Flat()}
    formula = 'y ~ me(w, sd=0.4, kind="berkson", name="x")'
    results = LGM(formula, data, priors=priors, missing="zero").fit()
    precision = 1 / (0.7**2 + (1.5 * 0.4) ** 2 * data.w.notna())
    mean, sd = np.average(data.y - 1.5 * data.w.fillna(0), weights=precision), precision.sum() ** -0.5
    assert_allclose(results.fixed.loc["Intercept", ["mean", "sd"]], [mean, sd], rtol=1e-6)
    for new in ([np.nan], [np.nan, 1.0]):
        assert_allclose(results.predict({"w": new}).loc[0, ["mean", "sd"]], [mean, sd], rtol=1e-6)
    assert_allclose(results.simulate(2000, {"w": [np.nan]}, seed=0).std(), np.hypot(sd, 0.7), rtol=0.06)


def test_a_missing_level_adds_nothing_under_the_zero_rule():
    data = DATA.assign(w=DATA.groupby("g").w.transform("first"), level=DATA.g.where(DATA.g > 0))
    priors = {"family.sd": Fixed(1.5), "w.sd": Fixed(1)}
    results = LGM("y ~ me(w, sd=0.4, by=level)", data, priors=priors, missing="zero").fit()
    assert list(results.random["w"].index) == list(range(1, 10))
    for table in (results.linear_predictor, results.predict(data[:2])):
        assert_allclose(table["mean"].iloc[0], results.params["Intercept"], rtol=1e-6)


def test_a_fit_at_the_mode_says_that_it_holds_the_slope():
    with pytest.warns(LGMWarning, match="holds the slope 'w'"):
        LGM("y ~ me(w, sd=0.4)", DATA).fit(integration="eb")
    LGM("y ~ me(w, sd=0.4)", DATA, priors={"w": Fixed(1.5)}).fit(integration="eb")


def test_a_slope_cannot_be_shared():
    part = Likelihood("y ~ me(w, sd=0.4)", DATA)
    with pytest.raises(ModelError, match="cannot be shared"):
        LGM.joint({"a": part, "b": part}, shared=["w"])


def test_a_weight_is_a_repeated_row_or_else_refused():
    data = DATA.assign(w=DATA.groupby("g").w.transform("first"), times=1 + np.arange(len(DATA)) % 3)
    formula = "y ~ me(w, sd=0.4, by=g)"
    weighted = LGM(formula, data, weights="times").fit()
    repeated = LGM(formula, data.loc[data.index.repeat(data.times)]).fit()
    assert_allclose(weighted.fixed, repeated.fixed, atol=0.01 * repeated.fixed["sd"].min())
    LGM("y ~ me(w, sd=0.4)", data, weights=data.times % 2)
    with pytest.raises(DataError, match=r"not 0 or 1 in 40 rows.*repeat it"):
        LGM("y ~ me(w, sd=0.4)", data, weights="times")


def test_a_point_process_needs_true_values_that_have_an_area():
    rows = DATA.assign(count=DATA.case * 1, area=1.0 * ~DATA.case)
    with pytest.raises(ModelError, match="by= column of regions"):
        LGM("count ~ me(w, sd=0.4)", rows, "point_process", exposure="area")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ('y ~ me(w, sd=se, given=I(2 * z), name="x") + z', {}),
        ('round(abs(y)) ~ me(w, sd=se, kind="berkson", name="x")', {"family": "poisson", "exposure": "se"}),
    ],
)
def test_the_draws_have_the_fitted_true_values(formula, options):
    results = LGM(formula, DATA, **options).fit()
    draws, table = (
        results.sample(4000, seed=0),
        pd.concat([results.fixed, results.hyper, results.random["x"]]),
    )
    assert list(draws.columns) == [*table.index[: -len(DATA)], *(f"x[{row}]" for row in DATA.index)]
    assert (np.abs(draws.mean().to_numpy() - table["mean"]) < 0.08 * table["sd"] + 1e-9).all()
    assert results.marginal("x[7]").mean() == pytest.approx(table["mean"][7])
    replicates, expected = results.simulate(4000, seed=0), results.predict(kind="observation")
    assert (np.abs(replicates.mean() - expected["mean"]) < 0.08 * expected["sd"]).all()


def test_the_true_values_are_drawn_and_exported():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    results = LGM("y ~ me(w, sd=se)", DATA).fit()
    true = results.random["w"]
    assert_allclose(plots.effect(results, "w").lines[0].get_xdata(), np.sort(true["mean"]))
    pyplot.close("all")
    if importlib.util.find_spec("arviz"):
        exported = results.to_arviz(500).posterior["w_true"].mean(["chain", "draw"])
        assert (np.abs(exported.to_numpy() - true["mean"]) < 0.1 * true["sd"]).all()
