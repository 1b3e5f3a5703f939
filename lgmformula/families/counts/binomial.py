"""The binomial likelihood."""

from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import blank, log_choose, widen
from lgmformula.families.response import or_one


class Binomial(Family):
    """y ~ Binomial(trials, p), where eta is the link of p."""

    name = "binomial"
    link = "logit"
    links = tuple(PROBABILITY_LINKS)
    uses_trials = True
    discrete = True
    log_concave = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        density = self.log_kernel(response, eta, hyper)
        density += log_choose(or_one(response.trials), response.y)
        return density

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, trials = response.y, or_one(response.trials)
        if self.link != "logit":
            log_p, log_q = PROBABILITY_LINKS[self.link].logs(eta)
            return y * log_p + (trials - y) * log_q
        # y eta - n max(eta, 0) - n log(1 + exp(-|eta|)), in which the large parts cancel exactly.
        part = np.abs(eta, out=blank(eta, trials))
        kernel = np.multiply(y - trials / 2, eta, out=blank(y, part))
        kernel -= trials / 2 * part
        np.log1p(np.exp(np.negative(part, out=part), out=part), out=part)
        part *= trials
        kernel -= part
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        y, trials, link = response.y, or_one(response.trials), PROBABILITY_LINKS[self.link]
        failures = trials - y
        if self.link != "logit":
            of = link.log_derivatives(eta)
            return y * of.slope_p + failures * of.slope_q, y * of.curvature_p + failures * of.curvature_q
        p, q = link.probabilities(eta)
        slope = y * q - failures * p
        p *= q
        return slope, widen(trials * p, slope)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        p, q = PROBABILITY_LINKS[self.link].probabilities(eta)
        return or_one(response.trials) * p * q

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, trials = np.floor(response.y), or_one(response.trials)
        q = PROBABILITY_LINKS[self.link].probabilities(eta)[1]
        inside = special.betainc(np.maximum(trials - y, 1), np.maximum(y, 0) + 1, q)
        return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, inside))

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        p, trials = self.mean(eta, hyper), np.asarray(or_one(response.trials))
        if (trials == 1).all():
            return replace(response, y=(rng.random(np.broadcast(p, trials).shape) < p).astype(float))
        return replace(response, y=np.asarray(rng.binomial(trials.astype(np.int64), p), dtype=float))
