"""The log-normal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.continuous.gaussian import Gaussian
from lgmformula.families.numerics import bounded_exp
from lgmformula.families.response import require_positive

_NORMAL = Gaussian()


class LogNormal(Family):
    """log y ~ Normal(eta, sd^2). As in R-INLA, the link is the identity, to the mean of log y."""

    name = "lognormal"
    hyperparameters = Gaussian.hyperparameters
    log_concave = True
    quadratic = True

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        logged = np.log(response.y)
        return _NORMAL.log_density(Response(logged), eta, hyper) - logged

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return _NORMAL.log_kernel(Response(np.log(response.y)), eta, hyper)

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        return _NORMAL.derivatives(Response(np.log(response.y)), eta, hyper)

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        return bounded_exp(eta + hyper["sd"] ** 2 / 2)

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return self.mean(eta, hyper) ** 2 * np.expm1(hyper["sd"] ** 2)

    @np.errstate(divide="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return _NORMAL.cdf(Response(np.log(np.maximum(response.y, 0))), eta, hyper)

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        return bounded_exp(_NORMAL.quantile(probability, eta, hyper))

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        return replace(response, y=bounded_exp(_NORMAL.sample(response, eta, hyper, rng).y))

    def start(self, response: Response) -> Floats:
        return np.log(response.y)

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        return require_positive(super().prepare(response, labels, column), labels, column, self.name)
