"""Every family and link, with SciPy's distribution for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pytest
from scipy import special, stats

from lgmformula.families import Response
from lgmformula.families.registry import resolve_family

INVERSES = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
TRIALS = np.array([1.0, 2, 7, 30, 12, 400])
CATEGORIES = np.array([1.0, 2, 3, 5, 8])
ETA = np.array([-1.7, -0.6, 0.0, 0.3, 0.9, 1.2])


class Tabled:
    """A law on a few hundred values, from their masses: a row for each value, and a column for each eta."""

    def __init__(self, values, masses):
        self.values, self.masses = np.reshape(values, (-1, 1)), masses / masses.sum(axis=0)

    def logpmf(self, y):
        return np.log(np.sum(self.masses * (self.values == y[..., None, :]), axis=-2))

    def cdf(self, y):
        return np.sum(self.masses * (self.values <= y[..., None, :]), axis=-2)

    def ppf(self, p):
        short = np.cumsum(self.masses, axis=0) < np.asarray(p)[..., None]
        return self.values[short.sum(axis=-2), 0]

    def mean(self):
        return np.sum(self.values * self.masses, axis=0)

    def var(self):
        return np.sum((self.values - self.mean()) ** 2 * self.masses, axis=0)


COUNTS = np.arange(601.0)[:, None]


def inflated(law):
    return Tabled(COUNTS, 0.2 * (COUNTS == 0) + 0.8 * law.pmf(COUNTS))


def truncated(law):
    return Tabled(COUNTS, (COUNTS > 0) * law.pmf(COUNTS))


def hurdle(law):
    return Tabled(COUNTS, 0.2 * (COUNTS == 0) + 0.8 * truncated(law).masses)


def ordinal(link, eta):
    below = INVERSES[link](np.array([-np.inf, -0.7, 0, 1.2, 1.5, np.inf])[:, None] - eta)
    return Tabled(CATEGORIES, np.diff(below, axis=0))


class CompoundPoisson:
    """A Tweedie law as its definition has it: a Poisson number of gamma jumps."""

    def __init__(self, mean, power, dispersion, terms=60):
        self.count = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        self.jumps = np.arange(1, terms)[:, None]
        self.shape, self.scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)

    def logpdf(self, y):
        totals = stats.gamma.logpdf(y[..., None, :], self.jumps * self.shape, scale=self.scale)
        positive = special.logsumexp(self.count.logpmf(self.jumps) + totals, axis=-2)
        return np.where(y > 0, positive, self.count.logpmf(0))

    def cdf(self, y):
        totals = special.gammainc(self.jumps * self.shape, np.maximum(y[..., None, :], 0) / self.scale)
        return (y >= 0) * self.count.pmf(0) + np.sum(self._masses * totals, axis=-2)

    @cached_property
    def _masses(self):
        return self.count.pmf(self.jumps)

    def ppf(self, p):
        low, high = (np.full(np.broadcast(p, self.scale).shape, end) for end in (0.0, 100.0))
        for _ in range(48):
            middle = (low + high) / 2
            short = self.cdf(middle) < p
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    def mean(self):
        return self.count.mean() * self.shape * self.scale

    def var(self):
        return self.count.mean() * self.shape * (1 + self.shape) * self.scale**2


@dataclass
class Case:
    name: str
    hyper: dict
    law: Callable
    link: str | None = None

    @property
    def family(self):
        family = resolve_family(self.name, self.link)
        if self.name == "ordinal":
            return family.adapted(Response(CATEGORIES), np.ones(5), anchor=1)
        return family.with_trials(TRIALS)

    @property
    def trials(self):
        return TRIALS if self.family.uses_trials else None

    def response(self):
        """Rows of values from the lower tail to the upper, a column for each of ETA."""
        return Response(self.law(ETA).ppf(np.array([[0.01], [0.33], [0.71], [0.998]])), self.trials)


def _linked(link):
    p = INVERSES[link]
    return [
        Case("binomial", {}, lambda eta: stats.binom(TRIALS, p(eta)), link),
        Case(
            "betabinomial",
            {"rho": 0.2},
            lambda eta: stats.betabinom(TRIALS, 4 * p(eta), 4 - 4 * p(eta)),
            link,
        ),
        Case(
            "zeroinflatedbinomial1", {"p_zero": 0.2}, lambda eta: inflated(stats.binom(TRIALS, p(eta))), link
        ),
        Case("zeroinflatedbinomial0", {"p_zero": 0.2}, lambda eta: hurdle(stats.binom(TRIALS, p(eta))), link),
        Case("beta", {"precision": 30.0}, lambda eta: stats.beta(30 * p(eta), 30 - 30 * p(eta)), link),
    ]


def _poisson(eta):
    return stats.poisson(np.exp(eta))


def _overdispersed(eta, size=0.4):
    return stats.nbinom(size, size / (size + np.exp(eta)))


CASES = [
    Case("gaussian", {"sd": 0.7}, lambda eta: stats.norm(eta, 0.7)),
    Case("lognormal", {"sd": 0.7}, lambda eta: stats.lognorm(0.7, scale=np.exp(eta))),
    Case("t", {"sd": 0.7, "dof": 4.5}, lambda eta: stats.t(4.5, eta, 0.7 / stats.t(4.5).std())),
    Case("poisson", {}, _poisson),
    Case("nbinomial", {"size": 0.4}, _overdispersed),
    Case("zeroinflatedpoisson1", {"p_zero": 0.2}, lambda eta: inflated(_poisson(eta))),
    Case("zeroinflatedpoisson0", {"p_zero": 0.2}, lambda eta: hurdle(_poisson(eta))),
    Case(
        "zeroinflatednbinomial1", {"size": 3.0, "p_zero": 0.2}, lambda eta: inflated(_overdispersed(eta, 3))
    ),
    Case("zeroinflatednbinomial0", {"size": 0.4, "p_zero": 0.2}, lambda eta: hurdle(_overdispersed(eta))),
    Case("truncated_poisson", {}, lambda eta: truncated(_poisson(eta))),
    Case("truncated_nbinomial", {"size": 0.4}, lambda eta: truncated(_overdispersed(eta))),
    Case("tweedie", {"power": 1.4, "dispersion": 0.9}, lambda eta: CompoundPoisson(np.exp(eta), 1.4, 0.9)),
    *(
        Case("ordinal", {"gap_2": 0.7, "gap_3": 1.2, "gap_4": 0.3}, partial(ordinal, link), link)
        for link in ("logit", "probit")
    ),
    Case("gamma", {"shape": 3.0}, lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
    Case("weibullsurv", {"shape": 1.7}, lambda eta: stats.weibull_min(1.7, scale=np.exp(-eta / 1.7))),
    Case("exponentialsurv", {}, lambda eta: stats.expon(scale=np.exp(-eta))),
    # The methods of the Cox family are those of one spell.
    Case("coxph", {}, lambda eta: stats.expon(scale=np.exp(-eta))),
    Case("lognormalsurv", {"sd": 0.7}, lambda eta: stats.lognorm(0.7, scale=np.exp(eta))),
    Case("loglogisticsurv", {"shape": 1.7}, lambda eta: stats.fisk(1.7, scale=np.exp(eta / 1.7))),
    *(case for link in INVERSES for case in _linked(link)),
]

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name}-{case.family.link}")
