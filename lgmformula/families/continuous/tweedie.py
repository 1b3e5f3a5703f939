"""The Tweedie likelihood with a power between 1 and 2: amounts that may be exactly zero."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lgmformula._typing import Bools, Floats, Hyper
from lgmformula.families.base import Extremes, Family, Response
from lgmformula.families.continuous import compound
from lgmformula.families.numerics import bounded_exp, draw_poisson
from lgmformula.families.response import refuse, scaled, typical_scale
from lgmformula.priors import Beta
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.relative import Relative, RelativeParameter
from lgmformula.priors.shapes import GammaRate, OnePlus
from lgmformula.priors.transformed import TransformedNormal

_POWER = Hyperparameter(
    "power",
    "positive",
    OnePlus(Beta(2, 2)),
    OnePlus(TransformedNormal("logit", 0, 100)),
    initial=1.5,
    above=1.0,
    below=2.0,
)
# A typical row's coefficient of variation lies between 0.05 and 20, 19 times in 20.
_TYPICAL_DISPERSION = Relative(TransformedNormal("log", 0, 1 / 9))


@dataclass(frozen=True)
class _DispersionUnit:
    """The log of the dispersion at which a typical row's variance is its squared mean."""

    log_mean: float
    log_scale: float

    def __call__(self, values: Hyper) -> Floats:
        return (2 - values["power"]) * self.log_mean + self.log_scale

    def __str__(self) -> str:
        factor = f"{np.exp(self.log_scale):.4g} * " if self.log_scale else ""
        return f"{factor}{np.exp(self.log_mean):.4g}^(2 - power)"


def _dispersion(unit: _DispersionUnit) -> Hyperparameter:
    return RelativeParameter(
        "dispersion", "positive", _TYPICAL_DISPERSION, GammaRate(100, 100), initial=1.0, log_unit=unit
    )


class Tweedie(Family):
    """Mean m = exp(eta) and variance dispersion m^power: a Poisson number of gamma jumps.

    The dispersion has a unit that depends on the power, which ties the two closely. So the search and the
    default prior take it relative to a typical row's, which `adapted` finds.
    """

    name = "tweedie"
    link = "log"
    uses_scale = True
    log_concave = True
    _unit = _DispersionUnit(0.0, 0.0)
    hyperparameters = (_POWER, _dispersion(_unit))

    def adapted(self, response: Response, weights: Floats) -> Family:
        family, mean = copy.copy(self), np.average(response.y, weights=weights)
        scale = typical_scale(response, weights)
        family._unit = _DispersionUnit(float(np.log(mean or 1)), float(np.log(scale)))
        family.hyperparameters = (self.hyperparameters[0], _dispersion(family._unit))
        return family

    def _jumps(self, response: Response, log_mean: Floats, hyper: Hyper) -> Floats:
        """Their expected number."""
        rest = 2 - hyper["power"]
        return bounded_exp(rest * log_mean) / (scaled(hyper["dispersion"], response, -1) * rest)

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        positive, log_y = _logs(response.y)
        jumps = np.where(positive, self._jumps(response, log_y, hyper), np.nan)
        peak = np.where(positive, compound.log_peak(jumps, _shape(hyper)) - log_y, 0)
        return self.log_kernel(response, eta, hyper) + peak

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """Minus half the scaled deviance, written in log(m / y) so that it is free of the units of y."""
        (positive, log_y), power = _logs(response.y), hyper["power"]
        excess = eta - np.where(positive, log_y, self._unit.log_mean)
        rise = np.expm1((2 - power) * excess)
        rise += np.where(positive, _shape(hyper) * np.expm1((1 - power) * excess), 1)
        return -self._jumps(response, np.where(positive, log_y, self._unit.log_mean), hyper) * rise

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        power = hyper["power"]
        size, ratio = (2 - power) * self._jumps(response, eta, hyper), response.y * bounded_exp(-eta)
        return size * (ratio - 1), size * ((power - 1) * ratio + (2 - power))

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return scaled(hyper["dispersion"], response, -1) * bounded_exp(hyper["power"] * eta)

    @np.errstate(all="ignore")
    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        jumps, shape = self._jumps(response, eta, hyper), _shape(hyper)
        x = np.maximum(response.y, 0) * (jumps * shape / bounded_exp(eta))
        return np.where(response.y < 0, 0.0, compound.distribution(x, jumps, shape))

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        at_zero = self.cdf(Response(np.zeros(1)), eta, hyper)
        return np.where(probability <= at_zero, 0.0, super().quantile(probability, eta, hyper))

    @np.errstate(all="ignore")
    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        jumps, shape = self._jumps(response, eta, hyper), _shape(hyper)
        count = draw_poisson(jumps, rng)
        y = rng.standard_gamma(count * shape) / (jumps * shape) * bounded_exp(eta)
        return replace(response, y=np.where(count > 0, np.clip(y, 1e-307, 1e307), 0.0))

    def start(self, response: Response) -> Floats:
        # A zero is taken for an amount well below the typical one.
        return np.where(response.y > 0, _logs(response.y)[1], self._unit.log_mean - 2)

    def averaged(self, hyper: Hyper, weights: Floats) -> Hyper:
        """The log of the dispersion's unit is linear in the power, so its mean is taken in logs."""
        log_dispersion = weights @ np.log(hyper["dispersion"])
        return {"power": weights @ hyper["power"], "dispersion": np.exp(log_dispersion)}

    def has_mass(self, response: Response) -> Bools:
        return response.y == 0

    def extremes(self, response: Response) -> Extremes:
        return Extremes(response.y == 0, np.zeros(len(response.y), bool), "only zeros", "")

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        response = super().prepare(response, labels, column)
        rule = f"The response {column!r} of the tweedie family cannot be negative"
        refuse(response.y < 0, response.y, labels, rule, "Correct those rows, or choose another family.")
        return response


def _logs(y: Floats) -> tuple[Bools, Floats]:
    """Where y is above zero, and its log there."""
    return y > 0, np.log(np.where(y > 0, y, 1))


def _shape(hyper: Hyper) -> Floats:
    """Of one jump."""
    return (2 - hyper["power"]) / (hyper["power"] - 1)
