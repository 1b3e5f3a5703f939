"""Counts that are known to be above zero. The predictor is that of the law before truncation."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Extremes, Family, Response
from lgmformula.families.counts.binomial import Binomial
from lgmformula.families.counts.negative_binomial import NegativeBinomial
from lgmformula.families.counts.poisson import Poisson
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import LOG_LIMIT, bounded_exp, draw_poisson, widen
from lgmformula.families.response import or_one, refuse

# Where a count above zero is less likely than this, it is 1 to within rounding.
_RARE = 1e-14


class Truncated(Family):
    """The law ``whole``, given that y > 0. The kernel of ``whole`` at y = 0 must be its log mass there."""

    discrete = True
    mean_range = (1.0, np.inf)

    @property
    @abstractmethod
    def whole(self) -> Family:
        """The law before truncation."""

    @abstractmethod
    def _above(self, count: Floats, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """P(Y > count) before truncation."""

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return self.whole.log_density(response, eta, hyper) - self.log_positive(response, eta, hyper)

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return self.whole.log_kernel(response, eta, hyper) - self.log_positive(response, eta, hyper)

    @np.errstate(all="ignore")
    def log_positive(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """log P(Y > 0) before truncation."""
        positive = -np.expm1(self.whole.log_kernel(_at(0, response), eta, hyper))
        if not (rare := positive < _RARE).any():
            return np.log(positive)
        return np.where(rare, self.whole.log_density(_at(1, response), eta, hyper), np.log(positive))

    @np.errstate(all="ignore")
    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        whole, zero = self.whole, _at(0, response)
        odds = 1 / np.expm1(-whole.log_kernel(zero, eta, hyper))
        zero_slope, zero_curvature = whole.derivatives(zero, eta, hyper)
        # The slope and the curvature of -log P(Y > 0), from the odds of a zero.
        pull = odds * zero_slope
        bend = odds * zero_curvature - pull * (pull + zero_slope)
        if (rare := np.abs(odds) > 1 / _RARE).any():
            one_slope, one_curvature = whole.derivatives(_at(1, response), eta, hyper)
            pull, bend = np.where(rare, -one_slope, pull), np.where(rare, -one_curvature, bend)
        slope, curvature = whole.derivatives(response, eta, hyper)
        slope += pull
        curvature += bend
        return slope, np.maximum(curvature, 0) if self.log_concave else curvature

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        eta = np.maximum(eta, np.log(_RARE))
        return np.maximum(bounded_exp(eta - self.log_positive(Response(np.ones(1)), eta, hyper)), 1)

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        eta = np.minimum(eta, LOG_LIMIT / 2)
        log_none = self.whole.log_kernel(_at(0, response), eta, hyper)
        positive, whole_mean = -np.expm1(log_none), or_one(response.trials) * self.whole.mean(eta, hyper)
        # E[y^2] / P(y > 0) less the squared mean, in a form whose large parts do not cancel.
        variance = (
            self.whole.variance(response, eta, hyper) - whole_mean**2 * np.exp(log_none) / positive
        ) / positive
        return np.where(positive < _RARE, 0.0, np.maximum(variance, 0))

    @np.errstate(all="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        count = np.floor(np.maximum(response.y, 0))
        positive = np.exp(self.log_positive(response, eta, hyper))
        above = np.where(positive < _RARE, 0, self._above(count, response, eta, hyper) / positive)
        return np.where(count < 1, 0.0, np.maximum(1 - above, 0))

    def start(self, response: Response) -> Floats:
        """One event is certain, so only the others speak of the predictor."""
        return self.whole.start(replace(response, y=np.maximum(response.y - 1, 0)))

    def extremes(self, response: Response) -> Extremes:
        return Extremes(response.y == 1, np.zeros(len(response.y), bool), "only ones", "")

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        response = super().prepare(response, labels, column)
        refuse(
            response.y == 0,
            response.y,
            labels,
            f"The response {column!r} of the {self.name} family must be above 0",
            f"Remove those rows, or model the zeros too, with family='hurdle_{self.whole.name}'.",
        )
        return response


def _at(count: int, response: Response) -> Response:
    return replace(response, y=np.full(1, float(count)))


def _first_arrival(log_none: Floats, rng: np.random.Generator) -> Floats:
    """-log P(no event before the first), given that there is one. ``log_none`` is log P(none at all)."""
    return -np.log1p(rng.random(log_none.shape) * np.expm1(log_none))


class TruncatedPoisson(Truncated):
    """y ~ Poisson(exp(eta)), given that y > 0."""

    name = "truncated_poisson"
    link = "log"
    log_concave = True
    whole = Poisson()

    def _above(self, count: Floats, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return special.gammainc(count + 1, bounded_exp(eta))

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        """The first event of a Poisson process, and then those that follow it."""
        mean = bounded_exp(eta)
        return replace(response, y=1 + draw_poisson(np.maximum(mean - _first_arrival(-mean, rng), 0), rng))


class TruncatedNegativeBinomial(Truncated):
    """A negative binomial count with mean exp(eta), given that y > 0."""

    name = "truncated_nbinomial"
    link = "log"
    hyperparameters = NegativeBinomial.hyperparameters
    whole = NegativeBinomial()

    def _above(self, count: Floats, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return special.betainc(count + 1, hyper["size"], special.expit(eta - np.log(hyper["size"])))

    @np.errstate(over="ignore")
    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        """The first event of a Poisson process with a gamma rate, and the rest at the rate that it shows."""
        size = hyper["size"]
        span = np.logaddexp(0, eta - np.log(size))
        left = np.maximum(span - _first_arrival(-size * span, rng) / size, 0)
        mean = rng.standard_gamma(size + 1, left.shape) * np.expm1(left)
        return replace(response, y=1 + draw_poisson(mean, rng))


class TruncatedBinomial(Truncated):
    """Successes in trials, given that there is one. It serves the hurdle, and has no name of its own."""

    link = "logit"
    uses_trials = True
    log_concave = True

    def __init__(self, link: str) -> None:
        self.link = link

    @property
    def whole(self) -> Family:
        return Binomial().with_link(self.link)

    def _above(self, count: Floats, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        trials, p = or_one(response.trials), self.whole.mean(eta, hyper)
        return np.where(count >= trials, 0.0, special.betainc(count + 1, np.maximum(trials - count, 1), p))

    @np.errstate(all="ignore")
    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        """The first success, and then the trials that follow it."""
        trials, log_q = or_one(response.trials), PROBABILITY_LINKS[self.link].logs(eta)[1]
        failures = np.nan_to_num(np.floor(_first_arrival(widen(trials * log_q), rng) / -log_q))
        left = np.maximum(trials - 1 - failures, 0).astype(np.int64)
        return replace(response, y=np.minimum(1.0 + rng.binomial(left, -np.expm1(log_q)), trials))
