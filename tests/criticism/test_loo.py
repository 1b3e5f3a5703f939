"""CPO, PIT and the information criteria."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lgmformula import LGM, LGMWarning, compare
from lgmformula.criticism import loo as leaving_out
from lgmformula.errors import ModelError
from lgmformula.priors import PC, Flat
from tests.catalogue import FAMILIES, Logistic, fitted, simulated
from tests.inla.designs import LIKELIHOODS, clustered, one_way
from tests.inla.oracles import OneWay, log_pc

DESIGNS = [(family, size) for family in LIKELIHOODS for size in (1, 4) if (family, size) != ("bernoulli", 1)]
OUTLIERS = [("poisson", 40), ("nbinomial", 80), ("gamma", 40.0), ("t", 25.0), ("lognormal", 200.0)]


@pytest.mark.parametrize(
    ("family", "outlier", "size"),
    [
        *((family, None, size) for family, size in DESIGNS),
        *((family, outlier, 4) for family, outlier in OUTLIERS),
    ],
)
def test_loo_against_quadrature(family, outlier, size):
    results, exact = clustered(family, outlier, size)
    loo, (log_cpo, pit) = results.loo(), exact.loo()
    assert loo["reliable"].all()
    assert_allclose(np.log(loo["cpo"]), log_cpo, atol=0.1, rtol=0.03)
    assert_allclose(loo["pit"], pit, atol=0.02)


@pytest.mark.parametrize("outlier", [None, 3.0, -300.0])
def test_a_row_predicted_by_one_heavy_tailed_partner(outlier):
    results, exact = clustered("t", outlier, 2)
    assert_allclose(np.log(results.loo()["cpo"]), exact.loo()[0], atol=0.15)


@pytest.mark.parametrize("outlier", [0, 6, 50])
def test_an_outlier_cannot_hide_behind_the_variance_that_it_inflates(outlier):
    data = one_way(5)
    data.loc[0, "y"] += outlier
    priors = {"Intercept": Flat(), "family.sd": PC(3, 0.01), "g.sd": PC(3, 0.01)}
    loo = LGM("y ~ f(g)", data, priors=priors).fit().loo()

    def log_evidence(rows):
        axes = np.linspace(-1.5, 3, 120), np.linspace(-9, 3.5, 120)
        return OneWay(rows, *axes, lambda a, b: log_pc(a, 3, 0.01) + log_pc(b, 3, 0.01)).log_evidence

    exact = [log_evidence(data) - log_evidence(data.drop(row)) for row in range(6)]
    assert loo["reliable"].all()
    assert_allclose(np.log(loo["cpo"][:6]), exact, atol=0.02, rtol=0.01)


@pytest.mark.parametrize(
    "name", ["zeroinflatedpoisson1", "weibullsurv", "beta_logit", "bym2", "knorr_held_4"]
)
def test_cpo_is_the_ratio_of_two_marginal_likelihoods(name):
    simulation = simulated(name)
    priors = {"Intercept": Flat(), "x": Flat()}
    if name == "knorr_held_4":
        priors |= {key: PC(3, 0.01) for key in simulation.truth if key.endswith(".sd")}
    results = simulation.model(priors=priors).fit()
    log_cpo = np.log(results.loo()["cpo"])
    for row in (log_cpo.idxmin(), log_cpo.idxmax()):
        data = simulation.data.assign(y=simulation.data["y"].mask(simulation.data.index == row))
        others = simulation.model(data=data, priors=priors).fit()
        ratio = results.log_marginal_likelihood - others.log_marginal_likelihood
        assert log_cpo[row] == pytest.approx(ratio, abs=0.06)


def test_without_refits_the_outlier_is_flagged():
    data = one_way(5)
    data.loc[0, "y"] += 50
    with pytest.warns(LGMWarning, match="unreliable"):
        loo = LGM("y ~ f(g)", data).fit().loo(max_refits=0)
    assert not loo["reliable"][0]


def test_rows_that_nothing_else_predicts_are_missing():
    data = one_way(5).assign(alone=np.arange(32) == 3)
    data.loc[7, "y"] = np.nan
    with pytest.warns(LGMWarning, match="unreliable"):
        loo = LGM("y ~ alone + f(g)", data, priors={"fixed": Flat()}).fit().loo()
    assert loo.index[loo["cpo"].isna()].tolist() == loo.index[~loo["reliable"]].tolist() == [3, 7]
    assert loo["pit"][[3, 7]].isna().all()


def test_a_family_without_a_distribution_function_is_asked_for_one():
    class DensityOnly(Logistic):
        cdf = Logistic.__base__.cdf

    results = simulated("own_family").model(family=DensityOnly()).fit()
    with pytest.raises(ModelError, match="add the method cdf"):
        results.loo()


@pytest.mark.parametrize("name", FAMILIES)
def test_loo_agrees_with_waic_when_each_effect_has_many_rows(name):
    loo = fitted(name).loo()
    assert loo["reliable"].all()
    assert -2 * np.log(loo["cpo"]).sum() == pytest.approx(fitted(name).waic, abs=2)


@pytest.mark.parametrize(("family", "size"), DESIGNS)
def test_criteria_against_quadrature(family, size):
    results, exact = clustered(family, None, size)
    assert_allclose([results.dic, results.waic], exact.criteria(), rtol=0.01)


def test_criteria_against_draws():
    results, data = fitted("gaussian"), simulated("gaussian").data
    draws = results.sample(20_000, seed=0)
    eta = pd.DataFrame(
        draws[["Intercept"]].to_numpy()
        + draws[["x"]].to_numpy() * data["x"].to_numpy()
        + draws[[f"g[{g}]" for g in data["g"]]].to_numpy()
    )
    values = stats.norm.logpdf(data["y"], eta, draws[["family.sd"]].to_numpy())
    waic = -2 * np.sum(special.logsumexp(values, axis=0, b=1 / len(draws)) - values.var(axis=0))
    at_mean = stats.norm.logpdf(data["y"], eta.mean(), draws["family.sd"].mean()).sum()
    assert results.waic == pytest.approx(waic, abs=0.4)
    assert results.dic == pytest.approx(-4 * values.mean(axis=0).sum() + 2 * at_mean, abs=0.4)


def test_refits_are_made_once_and_a_doubt_is_told_each_time(monkeypatch):
    y = np.r_[np.random.default_rng(0).normal(size=30), 40]
    results, rows, refitted = LGM("y ~ 1", {"y": y}).fit(), [], leaving_out._refitted
    monkeypatch.setattr(
        leaving_out, "_refitted", lambda posterior, row: rows.append(row) or refitted(posterior, row)
    )
    for _ in range(2):
        with pytest.warns(LGMWarning, match="unreliable CPO"):
            results.loo(max_refits=0)
    spoilt = results.loo(n_jobs=1)
    cpo = spoilt["cpo"].copy()
    spoilt.loc[:, "reliable"] = False
    assert results.loo(n_jobs=1)["reliable"].all()
    assert compare({"only": results}, n_jobs=1)["elpd"].item() == pytest.approx(np.log(cpo).sum())
    assert rows == [30]
