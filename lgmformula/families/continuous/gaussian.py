"""The normal likelihood."""

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import blank, widen
from lgmformula.families.response import scaled
from lgmformula.priors.base import Hyperparameter


class Gaussian(Family):
    """y ~ Normal(eta, sd^2 / scale)."""

    name = "gaussian"
    hyperparameters: tuple[Hyperparameter, ...] = (Hyperparameter("sd"),)
    uses_scale = True
    log_concave = True
    quadratic = True

    def with_known_errors(self) -> Family:
        """Without the hyperparameter, so that each row's scale is its whole precision."""
        family = copy.copy(self)
        family.hyperparameters = ()
        return family

    def _sd(self, response: Response, hyper: Hyper) -> Floats:
        return scaled(hyper["sd"] if self.hyperparameters else 1.0, response, -0.5)

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        density = self.log_kernel(response, eta, hyper)
        density -= np.log(self._sd(response, hyper) * np.sqrt(2 * np.pi))
        return density

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        sd = self._sd(response, hyper)
        kernel = np.subtract(response.y, eta, out=blank(response.y, eta, sd))
        kernel *= kernel
        kernel *= -0.5 / sd**2
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        precision = 1 / self._sd(response, hyper) ** 2
        slope = np.subtract(response.y, eta, out=blank(response.y, eta, precision))
        slope *= precision
        return slope, np.full(slope.shape, precision)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return widen(self._sd(response, hyper) ** 2, eta)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return special.ndtr((response.y - eta) / self._sd(response, hyper))

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        return eta + self._sd(Response(eta), hyper) * special.ndtri(probability)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        sd = self._sd(response, hyper)
        y = rng.standard_normal(np.broadcast(eta, sd).shape)
        y *= sd
        y += eta
        return replace(response, y=y)
