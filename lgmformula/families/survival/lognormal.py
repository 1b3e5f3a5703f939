"""The log-normal likelihood for times that may be censored."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.numerics import bounded_exp
from lgmformula.families.response import Response, or_one
from lgmformula.families.survival.base import Survival
from lgmformula.priors.base import Hyperparameter

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# An interval over which the log density changes by less than this is as good as its middle.
_NARROW = 1e-4
# A score that stands for an infinite one: far beyond any other, and with a finite square.
_FAR = 1e100


class _Slice(NamedTuple):
    """A standard normal on an interval: the log probability, the mean, and 1 less the variance."""

    log_mass: Floats
    mean: Floats
    narrowing: Floats


def _hazard(z: Floats) -> Floats:
    return np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))


def _above(z: Floats) -> _Slice:
    z = np.maximum(z, -_FAR)
    mean = _hazard(z)
    return _Slice(special.log_ndtr(-z), mean, np.clip(mean * (mean - z), 0, 1))


def _between(low: Floats, high: Floats, width: Floats) -> _Slice:
    """Mirrored into the upper half, where the ratio of the two tails keeps its precision."""
    low, high = np.clip(low, -_FAR, _FAR), np.clip(high, -_FAR, _FAR)
    sign = np.where(low + high < 0, -1.0, 1.0)
    near, far = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    log_tail = special.log_ndtr(-near)
    fall = special.log_ndtr(-far) - log_tail
    share = -np.expm1(fall)
    inner, outer = _hazard(near) / share, np.exp(fall) * _hazard(far) / share
    mean = inner - outer
    narrowing = np.clip(inner * (mean - near) - outer * (mean - far), 0, 1)
    middle = (near + far) / 2
    narrow = width * np.maximum(middle, 1) < _NARROW
    return _Slice(
        np.where(narrow, np.log(width) - middle**2 / 2 - _LOG_ROOT_2PI, log_tail + np.log(share)),
        sign * np.where(narrow, middle, mean),
        np.where(narrow, 1, narrowing),
    )


class LogNormalSurvival(Survival):
    """log T ~ Normal(eta, sd^2). As in R-INLA, the link is the identity, to the mean of log T."""

    name = "lognormalsurv"
    hyperparameters = (Hyperparameter("sd"),)
    lengthens = True
    curve_link = "probit"

    def score(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return (eta - np.log(time)) / hyper["sd"]

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def _slice(self, response: Response, eta: Floats, hyper: Hyper) -> _Slice:
        """The row's part of the normal, less the part that lies beyond its entry."""
        z, seen = -self.score(response.y, eta, hyper), or_one(response.event) > 0
        if response.upper is None:
            censored = _above(z)
        else:
            width = np.log1p((response.upper - response.y) / response.y) / hyper["sd"]
            censored = _between(z, -self.score(response.upper, eta, hyper), width)
        exact: list[Floats | float] = [-z * z / 2, z, 1.0]
        parts = [np.where(seen, one, other) for one, other in zip(exact, censored, strict=True)]
        if response.entry is not None:
            entered = _above(-self.score(response.entry, eta, hyper))
            parts = [part - whole for part, whole in zip(parts, entered, strict=True)]
        return _Slice(*parts)

    @np.errstate(divide="ignore")
    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        constant = np.where(or_one(response.event) > 0, np.log(hyper["sd"] * response.y) + _LOG_ROOT_2PI, 0)
        return self.log_kernel(response, eta, hyper) - constant

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return self._slice(response, eta, hyper).log_mass

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        found, sd = self._slice(response, eta, hyper), hyper["sd"]
        # A slice of a normal is narrower than one that holds it, so only rounding makes this negative.
        return found.mean / sd, np.maximum(found.narrowing, 0) / sd**2

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        return bounded_exp(eta + hyper["sd"] ** 2 / 2)

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return self.mean(eta, hyper) ** 2 * np.expm1(hyper["sd"] ** 2)

    def log_survival(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return special.log_ndtr(self.score(time, eta, hyper))

    def log_time_at(self, log_survival: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return eta - hyper["sd"] * special.ndtri_exp(log_survival)

    def start(self, response: Response) -> Floats:
        return self.log_times(response)
