"""The beta likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import trigamma
from lgmformula.families.response import refuse, scaled
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import GammaRate, PCSize


def beta_shapes(link: str, eta: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The two shapes, kept above zero."""
    p, q = PROBABILITY_LINKS[link].probabilities(eta)
    return np.maximum(precision * p, 1e-300), np.maximum(precision * q, 1e-300)


class Beta(Family):
    """y ~ Beta(precision p, precision q), where eta is the link of the mean p.

    The formulas use Gamma(a) = Gamma(a + 1) / a, so that a shape that underflows does no harm.
    """

    name = "beta"
    link = "logit"
    links = tuple(PROBABILITY_LINKS)
    hyperparameters = (Hyperparameter("precision", "positive", PCSize(2), GammaRate(1, 0.1), initial=10.0),)
    uses_scale = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, precision = response.y, scaled(hyper["precision"], response)
        constant = special.gammaln(precision) + 2 * np.log(precision) - np.log(y) - np.log1p(-y)
        return self.log_kernel(response, eta, hyper) + constant

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        log_p, log_q = PROBABILITY_LINKS[self.link].logs(eta)
        precision = scaled(hyper["precision"], response)
        a, b = precision * np.exp(log_p), precision * np.exp(log_q)
        kernel = a * np.log(response.y) + b * np.log1p(-response.y)
        kernel += log_p + log_q - special.gammaln(a + 1) - special.gammaln(b + 1)
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        link, precision = PROBABILITY_LINKS[self.link], scaled(hyper["precision"], response)
        (p, q), of = link.probabilities(eta), link.log_derivatives(eta)
        rise, bend = of.of_probability(p)
        a, b = precision * p + 1, precision * q + 1
        pull = precision * (special.logit(response.y) + (special.digamma(b) - special.digamma(a)))
        curvature = of.curvature_p + of.curvature_q + (precision * rise) ** 2 * (trigamma(a) + trigamma(b))
        return of.slope_p + of.slope_q + rise * pull, curvature - bend * pull

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        p, q = PROBABILITY_LINKS[self.link].probabilities(eta)
        return p * q / (1 + scaled(hyper["precision"], response))

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shapes = beta_shapes(self.link, eta, scaled(hyper["precision"], response))
        return special.betainc(*shapes, np.clip(response.y, 0, 1))

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        y = rng.beta(*beta_shapes(self.link, eta, scaled(hyper["precision"], response)))
        return replace(response, y=np.clip(y, 1e-300, 1 - 2.0**-53))

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        response = super().prepare(response, labels, column)
        refuse(
            (response.y <= 0) | (response.y >= 1),
            response.y,
            labels,
            f"The response {column!r} of the beta family must lie strictly between 0 and 1",
            "Divide percentages by 100. For successes out of a total, use 'binomial' or 'betabinomial'.",
        )
        return response
