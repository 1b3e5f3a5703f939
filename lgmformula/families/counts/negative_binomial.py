"""The negative binomial likelihood."""

from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import LOG_LIMIT, blank, bounded_exp, draw_poisson, log_rising
from lgmformula.families.response import scaled
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import PCSize


class NegativeBinomial(Family):
    """Counts with mean m = exp(eta) and variance m + m^2 / size."""

    name = "nbinomial"
    link = "log"
    hyperparameters = (Hyperparameter("size", "positive", PCSize(2), PCSize(7), initial=5.0),)
    uses_scale = True
    discrete = True
    log_concave = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, size = response.y, scaled(hyper["size"], response)
        density = self.log_kernel(response, eta, hyper)
        density += log_rising(size, y) - y * np.log(size) - special.gammaln(y + 1)
        return density

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        y, size = response.y, scaled(hyper["size"], response)
        kernel = np.multiply(np.log1p(np.exp(eta) / size), -size - y, out=blank(y, eta, size))
        kernel += y * eta
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        y, size = response.y, scaled(hyper["size"], response)
        mean = np.exp(np.minimum(eta, LOG_LIMIT))
        total = mean + size
        failure = size / total
        curvature = (y + size) * failure
        curvature *= mean / total
        return (y - mean) * failure, curvature

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        mean = bounded_exp(eta)
        return mean + mean**2 / scaled(hyper["size"], response)

    @np.errstate(over="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        mean = bounded_exp(eta)
        # Past this size the law is Poisson to eight digits, and size / (size + mean) would round to 1.
        size = np.minimum(scaled(hyper["size"], response), 1e8 * (1 + mean))
        below = special.betainc(size, np.floor(np.maximum(response.y, 0)) + 1, size / (size + mean))
        return np.where(response.y < 0, 0.0, below)

    @np.errstate(over="ignore")
    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        size = scaled(hyper["size"], response)
        frailty = rng.standard_gamma(size, np.broadcast(eta, size).shape) / size
        return replace(response, y=draw_poisson(frailty * bounded_exp(eta), rng))
