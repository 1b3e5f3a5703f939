"""The beta-binomial likelihood."""

from dataclasses import replace

import numpy as np

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.continuous.beta import beta_shapes
from lgmformula.families.counts.rising import log_product, product_derivatives
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import log_choose, log_rising
from lgmformula.families.response import or_one
from lgmformula.priors import Beta
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.transformed import TransformedNormal


class BetaBinomial(Family):
    """Successes in n trials, with mean n p and variance n p q (1 + (n - 1) rho); eta is the link of p.

    With s = 1 / rho - 1 and rising factorials, the mass is choose(n, y) (s p)_y (s q)_(n - y) / (s)_n.
    The first factor of each rising factorial is kept apart, as a log, so that it cannot underflow.
    """

    name = "betabinomial"
    link = "logit"
    links = tuple(PROBABILITY_LINKS)
    hyperparameters = (
        Hyperparameter("rho", "unit", Beta(1, 1), TransformedNormal("logit", 0, 0.4), initial=0.05),
    )
    uses_trials = True
    discrete = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, trials, total = response.y, or_one(response.trials), _total(hyper)
        firsts = np.minimum(y, 1) + np.minimum(trials - y, 1)
        constant = log_choose(trials, y) + firsts * np.log(total) - log_rising(total, trials)
        return self.log_kernel(response, eta, hyper) + constant

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        total = _total(hyper)
        log_p, log_q = PROBABILITY_LINKS[self.link].logs(eta)

        def side(count: Floats, log_share: Floats) -> Floats:
            first = np.minimum(count, 1)
            return first * log_share + log_product(total * np.exp(log_share) + 1, count - first)

        return side(response.y, log_p) + side(or_one(response.trials) - response.y, log_q)

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        link, total = PROBABILITY_LINKS[self.link], _total(hyper)
        y, failures = response.y, or_one(response.trials) - response.y
        success, failure = np.minimum(y, 1), np.minimum(failures, 1)
        (p, q), of = link.probabilities(eta), link.log_derivatives(eta)
        rise, bend = of.of_probability(p)
        up, up_curvature = product_derivatives(total * p + 1, y - success)
        down, down_curvature = product_derivatives(total * q + 1, failures - failure)
        pull = total * (up - down)
        slope = success * of.slope_p + failure * of.slope_q + rise * pull
        curvature = success * of.curvature_p + failure * of.curvature_q - bend * pull
        curvature += (total * rise) ** 2 * (up_curvature + down_curvature)
        return slope, curvature

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        (p, q), trials = PROBABILITY_LINKS[self.link].probabilities(eta), or_one(response.trials)
        return trials * p * q * (1 + (trials - 1) * hyper["rho"])

    @np.errstate(all="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shapes = beta_shapes(self.link, eta, _total(hyper))
        parts = np.broadcast_arrays(np.floor(response.y), or_one(response.trials), *shapes)
        y, trials, a, b = (part.ravel() for part in parts)
        below = (y >= trials).astype(float)
        inside = np.flatnonzero((y >= 0) & (y < trials))
        below[inside] = _sum_masses(y[inside], trials[inside], a[inside], b[inside])
        return below.reshape(parts[0].shape)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        trials = np.asarray(or_one(response.trials)).astype(np.int64)
        a, b = beta_shapes(self.link, eta, _total(hyper))
        y = rng.binomial(trials, rng.beta(a, b, np.broadcast(a, trials).shape))
        return replace(response, y=np.asarray(y, dtype=float))


def _total(hyper: Hyper) -> Floats:
    """s, kept finite and positive so that rho = 0 gives the binomial limit."""
    rho = np.clip(hyper["rho"], 1e-30, 1 - 1e-16)
    return (1 - rho) / rho


def _sum_masses(y: Floats, trials: Floats, a: Floats, b: Floats) -> Floats:
    """The masses of 0 to y, by the ratio of successive ones, in blocks that bound the memory."""
    log_mass = log_rising(b, trials) - log_rising(a + b, trials)
    total = np.exp(log_mass)
    rows, done = np.arange(len(y)), 0
    while (rows := rows[y[rows] > done]).size:
        width = int(min(max(2**17 // len(rows), 1), y[rows].max() - done))
        k = np.arange(done, done + width)[:, None]
        left = trials[rows] - k
        steps = np.log(left * (a[rows] + k) / (k + 1)) - np.log(b[rows] + (left - 1))
        logs = log_mass[rows] + np.cumsum(np.where(k < y[rows], steps, -np.inf), axis=0)
        total[rows] += np.exp(logs).sum(axis=0)
        log_mass[rows], done = logs[-1], done + width
    return np.minimum(total, 1)
