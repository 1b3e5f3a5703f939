"""Hurdles: one probability decides whether a count is zero, and the predictor only how large it is if not."""

import copy
from abc import abstractmethod

import numpy as np

from lgmformula._typing import Floats, Hyper
from lgmformula.errors import DataError
from lgmformula.families.base import Extremes, Family, Response
from lgmformula.families.counts.truncated import (
    Truncated,
    TruncatedBinomial,
    TruncatedNegativeBinomial,
    TruncatedPoisson,
)
from lgmformula.families.counts.zero_inflated import P_ZERO, cdf_with_zeros, variance_with_zeros, with_zeros
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import widen


class Hurdle(Family):
    """y is 0 with probability p_zero, and otherwise follows ``positive``."""

    discrete = True

    @property
    @abstractmethod
    def positive(self) -> Truncated:
        """The law of the counts above zero."""

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        p_zero = hyper["p_zero"]
        with np.errstate(invalid="ignore"):
            above = np.log1p(-p_zero) + self.positive.log_density(response, eta, hyper)
        return np.where(response.y > 0, above, np.log(p_zero))

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return _if_positive(self.positive.log_kernel(response, eta, hyper), response, hyper)

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        slope, curvature = self.positive.derivatives(response, eta, hyper)
        return _if_positive(slope, response, hyper), _if_positive(curvature, response, hyper)

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        return (1 - hyper["p_zero"]) * self.positive.mean(eta, hyper)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return variance_with_zeros(self, self.positive, response, eta, hyper)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return cdf_with_zeros(self.positive, response, eta, hyper)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        return with_zeros(self.positive, response, eta, hyper, rng)

    def start(self, response: Response) -> Floats:
        return self.positive.start(response)

    def extremes(self, response: Response) -> Extremes:
        """A zero says nothing of the predictor, so it holds it back on neither side."""
        return Extremes(response.y <= 1, response.y == 0, "no count above 1", "only zeros")


def _if_positive(values: Floats, response: Response, hyper: Hyper) -> Floats:
    return widen(np.where(response.y > 0, values, 0.0), hyper["p_zero"])


class HurdlePoisson(Hurdle):
    """y is 0 with probability p_zero, and otherwise Poisson(exp(eta)) given that it is above 0."""

    name = "zeroinflatedpoisson0"
    link = "log"
    hyperparameters = (P_ZERO,)
    log_concave = True
    positive = TruncatedPoisson()


class HurdleNegativeBinomial(Hurdle):
    """y is 0 with probability p_zero, and otherwise negative binomial given that it is above 0."""

    name = "zeroinflatednbinomial0"
    link = "log"
    hyperparameters = (*TruncatedNegativeBinomial.hyperparameters, P_ZERO)
    positive = TruncatedNegativeBinomial()


class HurdleBinomial(Hurdle):
    """y is 0 with probability p_zero, and otherwise binomial given that it is above 0."""

    name = "zeroinflatedbinomial0"
    link = "logit"
    links = tuple(PROBABILITY_LINKS)
    hyperparameters = (P_ZERO,)
    uses_trials = True
    log_concave = True
    mean_range = (0.0, 1.0)
    _trials: Floats | None = None

    @property
    def positive(self) -> Truncated:
        return TruncatedBinomial(self.link)

    def with_trials(self, trials: Floats | None) -> Family:
        family = copy.copy(self)
        family._trials = trials
        return family

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        if self._trials is None:
            raise DataError(
                "Behind a hurdle, the expected share of successes depends on the number of trials. "
                "Add that column, or pass trials=."
            )
        rows = Response(np.ones(1), np.maximum(self._trials, 1))
        log_share = PROBABILITY_LINKS[self.link].logs(eta)[0] - self.positive.log_positive(rows, eta, hyper)
        return (1 - hyper["p_zero"]) * np.exp(np.minimum(log_share, 0))

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        has_room = response.y < (1 if response.trials is None else response.trials)
        return np.where(has_room, super().cdf(response, eta, hyper), 1.0)

    def extremes(self, response: Response) -> Extremes:
        low, high = response.y <= 1, (response.y == 0) | (response.y == response.trials)
        return Extremes(low, high, "no more than one success in any row", "only zeros and full scores")
