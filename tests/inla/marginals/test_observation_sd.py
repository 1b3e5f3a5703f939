"""A new observation's mean and sd under long tails, against closed forms and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from lgmformula import LGM, LGMWarning
from lgmformula.families import Family, Response
from lgmformula.families.survival.lifetimes import Lifetime
from lgmformula.priors import Fixed, Flat

LOGS = np.random.default_rng(0).normal(5, 1.75, 400)


def predicted(formula, t, family, **priors):
    priors = {"Intercept": Flat()} | {f"family.{name}": Fixed(value) for name, value in priors.items()}
    return LGM(formula, {"t": t}, family, priors=priors).fit().predict({"t": [1]}, "observation").iloc[0]


@pytest.mark.parametrize(("formula", "family"), [("Surv(t) ~ 1", "lognormalsurv"), ("t ~ 1", "lognormal")])
def test_a_log_normal_time_is_log_normal(formula, family):
    row = predicted(formula, np.exp(LOGS), family, sd=1.75)
    law = stats.lognorm(1.75 * np.sqrt(1 + 1 / len(LOGS)), scale=np.exp(LOGS.mean()))
    assert_allclose(row[["mean", "sd"]], [law.mean(), law.std()], rtol=1e-4)


def test_a_weibull_time_with_a_small_shape_is_a_burr():
    t = np.random.default_rng(0).weibull(0.25, 200)
    row = predicted("Surv(t) ~ 1", t, "weibullsurv", shape=0.25)
    law = stats.burr12(0.25, len(t), scale=np.sum(t**0.25) ** 4)
    assert_allclose(row[["mean", "sd"]], [law.mean(), law.std()], rtol=0.01)


@pytest.mark.parametrize("shape", [1.5, 2.2])
def test_a_log_logistic_time_has_an_sd_only_above_shape_two(shape):
    t = stats.fisk(shape).rvs(2000, random_state=0)
    row = predicted("Surv(t) ~ 1", t, "loglogisticsurv", shape=shape)
    law = stats.fisk(shape, scale=stats.fisk.fit(t, fc=shape, floc=0)[2])
    assert_allclose(row[["mean", "sd"]], [law.mean(), law.std() if shape > 2 else np.inf], rtol=0.01)


def test_an_sd_that_the_edge_of_the_posterior_decides_says_so():
    results = LGM("Surv(t) ~ 1", {"t": np.exp(LOGS[:25])}, "lognormalsurv").fit()
    with pytest.warns(LGMWarning, match="far tail decides the sd"):
        results.predict({"t": [1]}, "observation")


@pytest.mark.parametrize("eta", [-25.0, -3.0, 0.5, 4.0])
def test_a_time_under_a_cox_model_against_quadrature(eta):
    cuts, hazard = np.array([0, 0.5, 2, 3]), np.array([0.3, 1.2, 0.1])
    edges, risk = np.r_[0, np.cumsum(hazard * np.diff(cuts))], np.exp(eta)

    def moment(power):
        """Of the time by which the event comes before the last cut."""

        def integrand(t):
            return power * (3 - t) ** (power - 1) * -np.expm1(-risk * np.interp(t, cuts, edges))

        return integrate.quad(integrand, 0, 3, points=cuts[1:-1], epsabs=0)[0]

    found = Lifetime(cuts, hazard).variance(Response(np.ones(1)), np.array([eta]), {})
    assert_allclose(found, moment(2) - moment(1) ** 2, rtol=1e-4)


class LogNormalTimes(Family):
    """A user's family, which has no variance."""

    link = "log"

    def __init__(self, sd):
        self.sd = sd

    def log_density(self, response, eta, hyper):
        return stats.lognorm.logpdf(response.y, self.sd, scale=np.exp(eta - self.sd**2 / 2))

    def quantile(self, probability, eta, hyper, trials=None):
        return np.exp(eta + self.sd * special.ndtri(probability) - self.sd**2 / 2)


def test_an_sd_from_draws_is_right_or_says_so():
    row = predicted("t ~ 1", np.exp(LOGS / 5), LogNormalTimes(0.35))
    assert row["sd"] == pytest.approx(stats.lognorm(0.35, scale=np.exp(LOGS.mean() / 5)).std(), rel=0.03)
    with pytest.warns(LGMWarning, match="a few of 10,000 draws decide"):
        predicted("t ~ 1", np.exp(LOGS), LogNormalTimes(1.75))


def test_the_sd_of_a_new_groups_expected_count_says_when_a_far_tail_decides_it():
    def new_group(groups):
        rng, g = np.random.default_rng(groups), np.repeat(np.arange(groups), 8)
        y = rng.poisson(np.exp(rng.normal(1, 0.8, groups)[g]))
        return LGM("y ~ (1 | g)", {"y": y, "g": g}, "poisson").fit().predict({"g": [-1]}).iloc[0]

    with pytest.warns(LGMWarning, match="far tail decides the expected response's sd"):
        few = new_group(15)
    assert few["sd"] > 100 * few["upper"]
    many = new_group(50)
    assert many["sd"] < many["upper"]
