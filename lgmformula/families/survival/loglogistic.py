"""The log-logistic likelihood."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.numerics import bounded_exp, widen
from lgmformula.families.response import Response, or_one
from lgmformula.families.survival.base import Survival
from lgmformula.families.survival.censoring import had_event, upper_ends
from lgmformula.priors.base import Hyperparameter
from lgmformula.priors.shapes import GammaRate
from lgmformula.priors.transformed import TransformedNormal


class LogLogistic(Survival):
    """The odds of surviving to t are exp(eta) / t^shape: R-INLA's variant 0.

    With z = shape log t - eta, the probability of (a, b] is S(a) F(b) (1 - exp(z_a - z_b)), and the density
    is S F shape / t. The last factors are free of eta, so every row is a few logistic terms.
    """

    name = "loglogisticsurv"
    link = "log"
    hyperparameters = (
        Hyperparameter("shape", "positive", TransformedNormal("log", 0, 1), GammaRate(25, 25), initial=1.1),
    )
    lengthens = True
    curve_link = "logit"

    def adapted(self, response: Response, weights: Floats) -> "LogLogistic":
        """Dividing by S(entry) adds a convex term, which the others do not always outweigh."""
        family = copy.copy(self)
        family.log_concave = response.entry is None
        return family

    def _terms(self, response: Response, eta: Floats, hyper: Hyper) -> Iterator[tuple[Any, float, Floats]]:
        """Each (power, sign, x) of the product of expit(x)^power, where x has that sign's slope in eta."""
        happened = had_event(response)
        end = np.where(or_one(response.event) > 0, response.y, upper_ends(response))
        yield 1.0, 1.0, self.score(response.y, eta, hyper)
        yield happened, -1.0, -self.score(np.where(happened > 0, end, 1), eta, hyper)
        if response.entry is not None:
            yield -1.0, 1.0, self.score(response.entry, eta, hyper)

    @np.errstate(divide="ignore", invalid="ignore")
    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        shape, y, upper = hyper["shape"], response.y, upper_ends(response)
        width = np.where(np.isfinite(upper), np.log(-np.expm1(shape * np.log1p((y - upper) / upper))), 0)
        constant = np.where(or_one(response.event) > 0, np.log(shape / y), width)
        return self.log_kernel(response, eta, hyper) + constant

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        terms = [power * special.log_expit(x) for power, _, x in self._terms(response, eta, hyper)]
        return widen(sum(terms), eta)

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        slopes, curvatures = [], []
        for power, sign, x in self._terms(response, eta, hyper):
            rest = power * special.expit(-x)
            slopes.append(sign * rest)
            curvatures.append(rest * special.expit(x))
        return widen(sum(slopes), eta), widen(sum(curvatures), eta)

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        """Infinite unless the shape is above 1."""
        shape = hyper["shape"]
        return np.where(
            shape > 1, bounded_exp(eta / shape) / np.sinc(1 / np.maximum(shape, 1 + 1e-12)), np.inf
        )

    @np.errstate(all="ignore")
    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """Infinite unless the shape is above 2."""
        angle = np.pi / hyper["shape"]
        return np.where(hyper["shape"] > 2, self.mean(eta, hyper) ** 2 * (np.tan(angle) / angle - 1), np.inf)

    def score(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return eta - hyper["shape"] * np.log(time)

    def log_survival(self, time: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return special.log_expit(self.score(time, eta, hyper))

    def log_time_at(self, log_survival: Floats, eta: Floats, hyper: Hyper) -> Floats:
        return (eta + np.log(-np.expm1(log_survival)) - log_survival) / hyper["shape"]

    def start(self, response: Response) -> Floats:
        return self.log_times(response) + np.log(2 - had_event(response))
