"""The Weibull likelihood."""

from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.links import ComplementaryLogLog
from lgmformula.families.numerics import blank, bounded_exp
from lgmformula.families.response import Response, or_one
from lgmformula.families.survival.base import Survival
from lgmformula.families.survival.censoring import had_event
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import PCWeibullShape
from lgmformula.priors.transformed import TransformedNormal

# The link from a log cumulative hazard to the probability of an event.
_EVENT = ComplementaryLogLog()


class Weibull(Survival):
    """Times with hazard shape t^(shape - 1) exp(eta): R-INLA's variant 0."""

    name = "weibullsurv"
    link = "log"
    hyperparameters: tuple[Hyperparameter, ...] = (
        Hyperparameter("shape", "positive", TransformedNormal("log", 0, 1), PCWeibullShape(5), initial=1.1),
    )
    lengthens = False
    curve_link = "cloglog"

    def _shape(self, hyper: Hyper) -> Any:
        return hyper["shape"]

    def _log_hazard(self, start: Floats | None, stop: Floats, eta: Floats, hyper: Hyper) -> Floats:
        """The log of the hazard's integral, which keeps its precision over a short span."""
        shape = self._shape(hyper)
        span = shape * np.log(stop)
        if start is not None:
            span = span + np.log(-np.expm1(shape * np.log1p((start - stop) / np.where(stop > 0, stop, 1))))
        return np.add(span, eta, out=blank(span, eta))

    def _survived(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        hazard = self._log_hazard(response.entry, response.y, eta, hyper)
        return np.exp(hazard, out=hazard)

    def _interval(self, y: Floats, upper: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return self._log_hazard(y, np.where(np.isfinite(upper), upper, 2 * y + 1), eta, hyper)

    @np.errstate(divide="ignore", over="ignore")
    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        event, shape = or_one(response.event), self._shape(hyper)
        constant = event * np.log(shape) + special.xlogy(event * (shape - 1), response.y)
        return self.log_kernel(response, eta, hyper) + constant

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        kernel = or_one(response.event) * eta - self._survived(response, eta, hyper)
        if response.upper is not None:
            failed = _EVENT.logs(self._interval(response.y, response.upper, eta, hyper))[0]
            kernel += np.where(np.isfinite(response.upper), failed, 0)
        return kernel

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        hazard = self._survived(response, eta, hyper)
        slope = or_one(response.event) - hazard
        if response.upper is None:
            return slope, hazard
        failed = _EVENT.log_derivatives(self._interval(response.y, response.upper, eta, hyper))
        closed = np.isfinite(response.upper)
        return slope + closed * failed.slope_p, hazard + closed * failed.curvature_p

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        shape = self._shape(hyper)
        return bounded_exp(special.gammaln(1 + 1 / shape) - eta / shape)

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shape = self._shape(hyper)
        log_ratio = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return self.mean(eta, hyper) ** 2 * np.expm1(log_ratio)

    def score(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return self._log_hazard(None, time, eta, hyper)

    def log_survival(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return -np.exp(self.score(time, eta, hyper))

    def log_time_at(self, log_survival: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return (np.log(-log_survival) - eta) / self._shape(hyper)

    def start(self, response: Response) -> Floats:
        return np.log((1 + had_event(response)) / 2) - self.log_times(response)
