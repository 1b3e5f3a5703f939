"""The gamma likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import blank, bounded_exp
from lgmformula.families.response import require_positive, scaled
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import GammaRate, PCSize


class Gamma(Family):
    """Positive values with mean m = exp(eta) and variance m^2 / shape."""

    name = "gamma"
    link = "log"
    hyperparameters = (Hyperparameter("shape", "positive", PCSize(2), GammaRate(1, 0.01), initial=5.0),)
    uses_scale = True
    log_concave = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shape = scaled(hyper["shape"], response)
        density = self.log_kernel(response, eta, hyper)
        density += shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(response.y)
        return density

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        # Written in log(y / m), so that its size, and so its rounding error, is free of the units of y.
        shape = scaled(hyper["shape"], response)
        kernel = np.subtract(np.log(response.y), eta, out=blank(response.y, eta, shape))
        ratio = np.exp(kernel)
        ratio -= 1
        kernel -= ratio
        kernel *= shape
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        shape = scaled(hyper["shape"], response)
        curvature = np.negative(eta, out=blank(response.y, eta, shape))
        np.exp(curvature, out=curvature)
        curvature *= response.y
        curvature *= shape
        return curvature - shape, curvature

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return bounded_exp(eta) ** 2 / scaled(hyper["shape"], response)

    @np.errstate(over="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shape = scaled(hyper["shape"], response)
        return special.gammainc(shape, shape * np.maximum(response.y, 0) / bounded_exp(eta))

    @np.errstate(over="ignore")
    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        return special.gammaincinv(hyper["shape"], probability) / hyper["shape"] * bounded_exp(eta)

    @np.errstate(over="ignore")
    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        shape = scaled(hyper["shape"], response)
        y = rng.standard_gamma(shape, np.broadcast(eta, shape).shape) / shape * bounded_exp(eta)
        return replace(response, y=np.clip(y, 1e-307, 1e307))

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        return require_positive(super().prepare(response, labels, column), labels, column, self.name)
