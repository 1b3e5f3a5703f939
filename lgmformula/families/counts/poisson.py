"""The Poisson likelihood."""

from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import bounded_exp, draw_poisson, widen


class Poisson(Family):
    """y ~ Poisson(exp(eta))."""

    name = "poisson"
    link = "log"
    discrete = True
    log_concave = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        density = self.log_kernel(response, eta, hyper)
        density -= special.gammaln(response.y + 1)
        return density

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        kernel = np.multiply(response.y, eta, dtype=float)
        kernel -= np.exp(eta)
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        mean = np.exp(eta)
        slope = response.y - mean
        return slope, widen(mean, slope)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return bounded_exp(eta)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return special.gammaincc(np.floor(np.maximum(response.y, -1)) + 1, bounded_exp(eta))

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        return replace(response, y=draw_poisson(bounded_exp(eta), rng))
