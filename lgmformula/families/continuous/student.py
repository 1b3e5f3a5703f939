"""Student's t likelihood."""

from dataclasses import replace

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import blank, log_rising, widen
from lgmformula.families.response import scaled
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import PCDof


class StudentT(Family):
    """y = eta + sd T, where T is a t with dof > 2 degrees of freedom, scaled to unit variance."""

    name = "t"
    hyperparameters = (
        Hyperparameter("sd"),
        Hyperparameter("dof", "positive", PCDof(15, 0.5), initial=10.0, above=2.0),
    )
    uses_scale = True

    @np.errstate(all="ignore")
    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        dof = np.asarray(hyper["dof"], dtype=float)
        constant = log_rising(dof / 2, 0.5) - np.log(np.pi * _spread(response, hyper)) / 2
        return np.where(dof > 2, self.log_kernel(response, eta, hyper) + constant, -np.inf)

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        spread = _spread(response, hyper)
        kernel = np.subtract(response.y, eta, out=blank(response.y, eta, spread))
        kernel *= kernel
        kernel /= spread
        np.log1p(kernel, out=kernel)
        kernel *= -(hyper["dof"] + 1) / 2
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        spread, residual = _spread(response, hyper), response.y - eta
        total = residual * residual + spread
        weight = (hyper["dof"] + 1) / total
        curvature = 2 * spread / total
        curvature -= 1
        curvature *= weight
        weight *= residual
        return weight, curvature

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return widen(scaled(hyper["sd"], response, -0.5) ** 2, eta)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return special.stdtr(hyper["dof"], (response.y - eta) / _scale(response, hyper))

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        return eta + _scale(Response(eta), hyper) * special.stdtrit(hyper["dof"], probability)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        scale = _scale(response, hyper)
        return replace(response, y=eta + scale * rng.standard_t(hyper["dof"], np.broadcast(eta, scale).shape))


def _spread(response: Response, hyper: Hyper) -> Floats:
    """The degrees of freedom times the squared scale."""
    return scaled(hyper["sd"], response, -0.5) ** 2 * (hyper["dof"] - 2)


def _scale(response: Response, hyper: Hyper) -> Floats:
    return scaled(hyper["sd"], response, -0.5) * np.sqrt(1 - 2 / hyper["dof"])
