"""Cross-validation and influence against closed forms, quadrature and fits with a group's responses blank."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import logsumexp

from lgmformula import LGM, LGMWarning
from lgmformula.criticism.groupwise import answers, runner
from lgmformula.errors import ModelError
from lgmformula.inla import effort
from lgmformula.inla.hyper import integration
from lgmformula.priors import PC, Fixed, Normal
from tests.catalogue import simulated
from tests.joint.models import Dense, held, linked, two_sources
from tests.joint.test_measured import sample
from tests.laws.restating import without_responses

FIRST, SECOND = two_sources()
LABELS = np.r_[FIRST.g, SECOND.g]


@pytest.fixture(params=["dense", "sparse", "refit"])
def route(request, monkeypatch):
    """The options that send every group one way."""
    monkeypatch.setattr(runner, "is_large", lambda shared, nodes: request.param == "sparse")
    return {"refit": True if request.param == "refit" else "auto"}


def test_elpd_has_its_closed_form(route):
    frame, dense = (
        linked(FIRST, SECOND, priors=held()).fit().cross_validate("g", **route),
        Dense.of(FIRST, SECOND),
    )
    assert list(frame.columns) == ["g", "n", "elpd", "elpd_rows", "reliable"]
    assert frame["reliable"].all()
    for g, _, elpd, elpd_rows, _ in frame.itertuples(index=False):
        own, (mean, covariance) = g == LABELS, dense.given(np.flatnonzero(g != LABELS))
        covariance = (covariance + np.diag(dense.noise))[np.ix_(own, own)]
        assert elpd == pytest.approx(
            stats.multivariate_normal(mean[own], covariance).logpdf(dense.y[own]), abs=1e-6
        )
        rows = stats.norm.logpdf(dense.y[own], mean[own], np.sqrt(np.diag(covariance)))
        assert elpd_rows == pytest.approx(rows.sum(), abs=1e-6)


def test_influence_has_its_closed_form(route):
    data = FIRST.assign(x=FIRST.x + 2000)
    priors = {"family.sd": Fixed(0.6), "g.sd": Fixed(1.1), "x": Normal(0, 10)}
    frame = LGM("y ~ x + (1 | g)", data, priors=priors).fit().influence("g", **route)

    def least_squares(rows):
        design = np.column_stack([np.ones(len(rows)), rows.x - 2000])
        weights = np.linalg.inv(
            0.6**2 * np.eye(len(rows)) + 1.1**2 * np.equal.outer(*[rows.g.to_numpy()] * 2)
        )
        covariance = np.linalg.inv(design.T @ weights @ design + np.diag([0, 0.01]))
        back = np.array([[1, -2000], [0, 1]])
        return back @ covariance @ design.T @ weights @ rows.y, np.sqrt(np.diag(back @ covariance @ back.T))

    full_mean, full_sd = least_squares(data)
    for g, found in frame.groupby("g"):
        mean, sd = least_squares(data[data.g != g])
        assert found["name"].tolist() == ["Intercept", "x"]
        assert_allclose(
            found[["mean", "sd", "shift"]].T, [mean, sd, (mean - full_mean) / full_sd], 1e-5, 1e-6
        )


@pytest.mark.parametrize("level", [0.0, 2.5])
def test_the_elpd_of_counts_is_that_of_quadrature(route, level):
    """With the intercept all but known, the groups are independent given their sd."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(15), 4)
    y = rng.poisson(np.exp(level + rng.normal(0, 0.6, 15)[g]))
    priors = {"Intercept": Normal(level, 1e-4), "g.sd": PC(2, 0.05)}
    frame = LGM("y ~ (1 | g)", {"y": y, "g": g}, "poisson", priors=priors).fit().cross_validate("g", **route)
    sds, z = np.linspace(0.005, 2.5, 250), np.linspace(-6, 6, 241)
    rows = stats.poisson.logpmf(y[:, None, None], np.exp(level + np.outer(sds, z)))
    mass = stats.norm.pdf(z) * 0.05
    groups = logsumexp(rows.reshape(15, 4, len(sds), -1).sum(axis=1), b=mass, axis=2)
    others = priors["g.sd"].log_density(sds) + groups.sum(axis=0) - groups
    others -= logsumexp(others, axis=1, keepdims=True)
    assert_allclose(frame["elpd"], logsumexp(others + groups, axis=1), atol=0.04)
    alone = logsumexp(others[g] + logsumexp(rows, b=mass, axis=2), axis=1)
    assert_allclose(frame["elpd_rows"], np.bincount(g, alone), atol=0.1)


def blanked(name):
    """A model, its groups' column, and the same model with one group's responses blank."""
    if name == "joint":
        priors = {
            "a.family.sd": PC(3, 0.01),
            "a.g.sd": PC(3, 0.01),
            "b.g.beta": Normal(0, 2),
            "a.x": Normal(0, 5),
        }
        first, second = two_sources(groups=20)
        blank = (
            first.assign(y=first.y.where(first.g != 3)),
            second.assign(count=second["count"].where(second.g != 3)),
        )
        return (*(linked(*each, "count", "poisson", priors) for each in ((first, second), blank)), "g")
    if name == "measured":
        data, priors = sample(100), {"w1": Normal(0, 2)}
        frames = data, data.assign(case=data.case.astype(float).where(data.g != 3))
        return (*(LGM("case ~ me([w1, w2])", each, "binomial", priors=priors) for each in frames), "g")
    simulation = simulated(name)
    data = without_responses(simulation, (simulation.data["by"] == 3).to_numpy())
    return (
        simulation.model(priors=simulation.priors),
        simulation.model(priors=simulation.priors, data=data),
        "by",
    )


@pytest.mark.parametrize(
    "name", ["joint", "measured", "nbinomial", "ordinal", "weibullsurv", "spde_plane", "bym2"]
)
def test_both_are_those_of_a_fit_without_the_groups_responses(name):
    model, other, by = blanked(name)
    full, reduced = model.fit(), other.fit()
    elpd = full.cross_validate(by, groups=[3])["elpd"].item()
    assert elpd == pytest.approx(full.log_marginal_likelihood - reduced.log_marginal_likelihood, abs=0.1)
    found = full.influence(by, groups=[3]).set_index("name")
    before, after = (pd.concat([each.fixed, each.hyper]) for each in (full, reduced))
    assert list(found.index) == list(before.index)
    assert_allclose(found["shift"], (after["mean"] - before["mean"]) / before["sd"], atol=0.1)
    assert_allclose(found["sd"] / before["sd"], after["sd"] / before["sd"], atol=0.1)


@pytest.mark.parametrize("name", ["poisson", "weibullsurv"])
def test_groups_of_one_row_are_leave_one_out(name):
    results = simulated(name).model().fit()
    frame = results.cross_validate(np.arange(results.nobs), groups=range(12))
    assert_allclose(frame["elpd"], np.log(results.loo()["cpo"][:12]), atol=0.05)
    assert (frame["elpd"] == frame["elpd_rows"]).all()


def test_a_cox_models_rows_are_predicted_alike_by_every_route():
    results = simulated("coxph").model().fit()
    quick, refitted = (results.cross_validate("by", groups=[0, 1], refit=refit) for refit in ("auto", True))
    assert_allclose(quick[["n", "elpd", "elpd_rows"]], refitted[["n", "elpd", "elpd_rows"]], atol=0.1)


def test_an_outlying_group_is_refitted_or_marked():
    data = FIRST.assign(y=FIRST.y + 25.0 * (FIRST.g == 5))
    priors = {"family.sd": PC(3, 0.01), "g.sd": PC(10, 0.01), "x": Normal(0, 5)}
    full, reduced = (LGM("y ~ x + (1 | g)", each, priors=priors).fit() for each in (data, data[data.g != 5]))
    elpd = full.cross_validate("g")["elpd"][5]
    assert elpd == pytest.approx(full.log_marginal_likelihood - reduced.log_marginal_likelihood, abs=0.1)
    assert full.influence("g", "g.sd")["mean"][5] == pytest.approx(
        reduced.hyper.loc["g.sd", "mean"], abs=0.05
    )
    for call in (full.cross_validate, full.influence):
        with pytest.warns(LGMWarning, match='Use refit="auto"'):
            assert not call("g", groups=[5], refit=False)["reliable"].any()


def test_a_coefficient_that_only_one_group_informs_is_marked():
    results = LGM("y ~ x + own + (1 | g)", FIRST.assign(own=(FIRST.g == 2) * FIRST.x)).fit()
    with pytest.warns(LGMWarning, match="only the group informs"):
        assert results.cross_validate("g")["reliable"].tolist() == [g != 2 for g in range(12)]
    # Without a part, its flat intercept has no posterior, and the other part's estimates still have one.
    joint = linked(FIRST, SECOND).fit()
    frame = joint.influence("part", ["a.x", "b.Intercept"], groups=["b"]).set_index("name")
    assert frame["reliable"].tolist() == [True, False]
    assert np.isnan(frame.loc["b.Intercept", "mean"])
    assert frame.loc["a.x", "mean"] == pytest.approx(
        LGM("y ~ x + (1 | g)", FIRST).fit().params["x"], abs=0.003
    )


def test_a_refit_guided_by_a_surrogate_is_that_of_a_lattice_and_raises_no_doubt(monkeypatch):
    rng, sizes = np.random.default_rng(1), {"a": 8, "b": 10, "c": 6}
    data = pd.DataFrame({name: rng.integers(size, size=200) for name, size in sizes.items()})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.6, 8)[data.a] + rng.normal(0, 0.3, 10)[data.b]))
    full, reduced = (
        LGM("y ~ (1 | a) + (1 | b) + (1 | c)", each, "poisson") for each in (data, data[data.a != 0])
    )
    before, after = full.fit(integration="grid"), reduced.fit(integration="grid")
    monkeypatch.setattr(
        integration, "guided_points", lambda target, mode, others, brief: 64 if brief else 128
    )
    results = full.fit()
    assert results.diagnostics.integration == "importance"
    found = results.influence("a", before.hyper.index, groups=[0], refit=True)
    assert found["reliable"].all()
    sd = before.hyper["sd"]
    assert_allclose(found["shift"], (after.hyper["mean"] - before.hyper["mean"]) / sd, atol=0.04)
    assert_allclose(found["sd"].to_numpy() / results.hyper["sd"], after.hyper["sd"] / sd, atol=0.04)
    elpd = results.cross_validate("a", groups=[0], refit=True)["elpd"].item()
    assert elpd == pytest.approx(before.log_marginal_likelihood - after.log_marginal_likelihood, abs=0.1)


def test_a_fit_with_too_few_points_says_so(monkeypatch):
    results = simulated("iid3d").model().fit()
    assert results.diagnostics.integration == "importance"
    monkeypatch.setattr(answers, "_MOST_NOISE", 1e-4)
    with pytest.warns(LGMWarning, match="too few points.*refit=True"):
        frame = results.influence("by", ["x", "g.sd_z"], groups=[0])
    assert frame["reliable"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("name", "scheme", "cause"),
    [("spde_by_day", "grid", "so long a tail"), ("spde_plane", "ccd", "too few points")],
)
def test_a_range_is_that_of_a_lattice_without_the_group_or_is_marked(monkeypatch, name, scheme, cause):
    simulation, groups = simulated(name), [0, 3, 7] if scheme == "grid" else [0, 1, 9]

    def hyper(group):
        data = without_responses(simulation, (simulation.data["by"] == group).to_numpy())
        return simulation.model(priors=simulation.priors, data=data).fit(integration="grid").hyper

    before, after = hyper(-1).loc["field.range"], pd.DataFrame([hyper(g).loc["field.range"] for g in groups])
    if scheme == "ccd":
        # As in a costly model, where "auto" can afford nothing else.
        monkeypatch.setattr(effort, "_INTEGRATION_SECONDS", 0)
    results = simulation.model(priors=simulation.priors).fit()
    assert results.diagnostics.integration == scheme
    with pytest.warns(LGMWarning, match=cause):
        frame = results.influence("by", ["x", "field.range"], groups=groups).set_index("name")
    assert frame.loc["x", "reliable"].all()
    found = frame.loc["field.range"]
    is_reliable, spread = found["reliable"].to_numpy(), found["sd"] / results.hyper["sd"]["field.range"]
    assert is_reliable.any()
    wanted = np.array([after["mean"] - before["mean"], after["sd"]]) / before["sd"]
    assert_allclose(np.array([found["shift"], spread])[:, is_reliable], wanted[:, is_reliable], atol=0.1)


def test_by_takes_the_forms_of_conflict():
    data = FIRST.assign(y=FIRST.y.where(FIRST.g != 0), half=FIRST.g // 6, odd=FIRST.g % 2)
    results = LGM("y ~ x + (1 | g)", data).fit(integration="eb")
    by_columns, by_labels = (results.cross_validate(by) for by in (["half", "odd"], 2 * data.half + data.odd))
    assert list(by_columns.columns[:2]) == ["half", "odd"]
    assert_allclose(by_columns["elpd"], by_labels["elpd"])
    assert_frame_equal(results.influence("g", n_jobs=2), results.influence("g"))
    assert results.cross_validate("g").loc[0, "n"] == 0
    assert results.influence("g", "x").loc[0, "shift"] == 0
    for call, message in [
        (lambda: results.influence("g", "g.sdd"), "Did you mean 'g.sd'"),
        (lambda: results.cross_validate("h"), "not a column"),
        (lambda: results.cross_validate(None), "use loo"),
        (lambda: results.influence("g", refit="yes"), "refit must be"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
