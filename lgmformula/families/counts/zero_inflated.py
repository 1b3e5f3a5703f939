"""Counts with extra zeros."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.counts.binomial import Binomial
from lgmformula.families.counts.negative_binomial import NegativeBinomial
from lgmformula.families.counts.poisson import Poisson
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import bounded_exp, draw_poisson, widen
from lgmformula.families.response import or_one
from lgmformula.priors import Beta
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.transformed import TransformedNormal

P_ZERO = Hyperparameter("p_zero", "unit", Beta(1, 1), TransformedNormal("logit", -1, 0.2), initial=0.1)


def cdf_with_zeros(counts: Family, response: Response, eta: Floats, hyper: Hyper) -> Floats:
    """Of a response that is 0 with probability p_zero, and otherwise follows ``counts``."""
    return hyper["p_zero"] * (response.y >= 0) + (1 - hyper["p_zero"]) * counts.cdf(response, eta, hyper)


@np.errstate(over="ignore")
def variance_with_zeros(
    family: Family, counts: Family, response: Response, eta: Floats, hyper: Hyper
) -> Floats:
    """Of such a response, whose law with the zeros is ``family``."""
    mean, p_zero = (
        or_one(response.trials) * family.with_trials(response.trials).mean(eta, hyper),
        hyper["p_zero"],
    )
    return (1 - p_zero) * counts.variance(response, eta, hyper) + p_zero / (1 - p_zero) * mean**2


def with_zeros(
    counts: Family, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator
) -> Response:
    """Draws of such a response."""
    y = counts.sample(response, widen(eta, hyper["p_zero"]), hyper, rng).y
    return replace(response, y=np.where(rng.random(y.shape) < hyper["p_zero"], 0.0, y))


class ZeroInflated(Family):
    """y is 0 with probability p_zero, and otherwise follows ``counts``, which may give 0 too.

    The kernel of ``counts`` at y = 0 must be its log mass there.
    """

    discrete = True

    @property
    @abstractmethod
    def counts(self) -> Family:
        """The law without the extra zeros."""

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        density, p_zero = self.counts.log_density(response, eta, hyper), hyper["p_zero"]
        return np.where(response.y > 0, density + np.log1p(-p_zero), _log_zero(density, p_zero))

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        kernel = self.counts.log_kernel(response, eta, hyper)
        y, p_zero = response.y, hyper["p_zero"]
        if np.ndim(y) != 1 or np.shape(kernel)[-1:] != y.shape or np.shape(p_zero)[-1:] not in ((), (1,)):
            return np.where(y > 0, kernel, _log_zero(kernel, p_zero))
        # The rows run along the last axis, so only the zeros need the work.
        kernel, zeros = widen(kernel, p_zero), np.flatnonzero(~(y > 0))
        kernel[..., zeros] = _log_zero(kernel.take(zeros, axis=-1), p_zero)
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        slope, curvature = self.counts.derivatives(response, eta, hyper)
        against = special.logit(hyper["p_zero"]) - self.counts.log_kernel(response, eta, hyper)
        # The probability that the row comes from the counts, given its value.
        share = np.where(response.y > 0, 1.0, special.expit(-against))
        return share * slope, share * curvature - (share * slope) * ((1 - share) * slope)

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        return (1 - hyper["p_zero"]) * self.counts.mean(eta, hyper)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return variance_with_zeros(self, self.counts, response, eta, hyper)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return cdf_with_zeros(self.counts, response, eta, hyper)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        return with_zeros(self.counts, response, eta, hyper, rng)


def _log_zero(log_mass: Floats, p_zero: Floats) -> Floats:
    """The log probability of a zero of either kind. The bound is for the rows that are not zeros."""
    return np.log(p_zero + (1 - p_zero) * np.exp(np.minimum(log_mass, 0)))


class ZeroInflatedPoisson(ZeroInflated):
    """y is 0 with probability p_zero, and otherwise Poisson(exp(eta)), which may give 0 too."""

    name = "zeroinflatedpoisson1"
    link = "log"
    hyperparameters = (P_ZERO,)
    counts = Poisson()

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        """The general formula, with one exponential for the mean."""
        mean = bounded_exp(eta)
        share = np.where(response.y > 0, 1.0, 1 / (1 + np.exp(mean + special.logit(hyper["p_zero"]))))
        expected = share * mean
        return response.y - expected, expected * (1 - (1 - share) * mean)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        mean = widen(bounded_exp(eta), hyper["p_zero"])
        mean *= rng.random(mean.shape) >= hyper["p_zero"]
        return replace(response, y=draw_poisson(mean, rng))


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """y is 0 with probability p_zero, and otherwise negative binomial with mean exp(eta)."""

    name = "zeroinflatednbinomial1"
    link = "log"
    hyperparameters = (*NegativeBinomial.hyperparameters, P_ZERO)
    counts = NegativeBinomial()


class ZeroInflatedBinomial(ZeroInflated):
    """y is 0 with probability p_zero, and otherwise Binomial(trials, p), where eta is the link of p."""

    name = "zeroinflatedbinomial1"
    link = "logit"
    links = tuple(PROBABILITY_LINKS)
    hyperparameters = (P_ZERO,)
    uses_trials = True
    mean_range = (0.0, 1.0)

    @property
    def counts(self) -> Family:
        return Binomial().with_link(self.link)
