"""A whole time under a Cox model, given its baseline hazard."""

from functools import cached_property

import numpy as np
from scipy import special

from lgmformula._typing import Floats, Hyper
from lgmformula.families.base import Family, Response
from lgmformula.families.numerics import LOG_LIMIT, bounded_exp
from lgmformula.families.survival.cuts import interval_of

# The mean is tabulated at these logs of the whole cumulative hazard. Outside them its log is a straight line.
_LOG_HAZARDS = np.r_[-LOG_LIMIT / 2, np.linspace(-20, 40, 6001), LOG_LIMIT / 2]


class Lifetime(Family):
    """The time to the event or to the last cut, whichever is first: the data say nothing of later times."""

    link = "log"
    uses_event = True

    def __init__(self, cuts: Floats, hazard: Floats) -> None:
        self.cuts, self.hazard = cuts, hazard
        self.steps = hazard * np.diff(cuts)
        self.cumulative = np.r_[0, np.cumsum(self.steps)]

    def _log_survival(self, time: Floats, eta: Floats) -> Floats:
        return -bounded_exp(eta) * np.interp(time, self.cuts, self.cumulative)

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        rate = eta + np.log(self.hazard[interval_of(response.y, self.cuts)])
        return self._log_survival(response.y, eta) + np.where(response.y < self.cuts[-1], rate, 0)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return np.where(response.y < self.cuts[-1], -np.expm1(self._log_survival(response.y, eta)), 1.0)

    @np.errstate(divide="ignore")
    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        return np.interp(-np.log1p(-probability) * bounded_exp(-eta), self.cumulative, self.cuts)

    def _areas(self, eta: Floats) -> tuple[Floats, Floats]:
        """Along a new last axis: each interval's cumulative hazard, and its area under the survival curve."""
        risk = bounded_exp(eta)[..., None]
        steps = risk * self.steps
        return steps, np.exp(-risk * self.cumulative[:-1]) * np.diff(self.cuts) * special.exprel(-steps)

    @cached_property
    def _log_means(self) -> Floats:
        return np.log(self._areas(_LOG_HAZARDS - np.log(self.cumulative[-1]))[1].sum(axis=-1))

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        """The restricted mean survival time."""
        return np.exp(np.interp(eta + np.log(self.cumulative[-1]), _LOG_HAZARDS, self._log_means))

    @cached_property
    def _log_variances(self) -> Floats:
        """From E[T^2], which is twice the integral of t S(t)."""
        steps, areas = self._areas(_LOG_HAZARDS[1:-1] - np.log(self.cumulative[-1]))
        centres = self.cuts[:-1] + np.diff(self.cuts) * special.gammainc(2, steps) / (
            steps * -np.expm1(-steps)
        )
        logs = np.log(2 * (areas * centres).sum(axis=-1) - areas.sum(axis=-1) ** 2)
        # It rises with a small hazard, and falls with the square of a large one.
        below, above = np.diff(_LOG_HAZARDS)[[0, -1]]
        return np.r_[logs[0] - below, logs, logs[-1] - 2 * above]

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        return np.exp(np.interp(eta + np.log(self.cumulative[-1]), _LOG_HAZARDS, self._log_variances))

    def shares_of_mean(self, eta: Floats) -> Floats:
        """The mean's derivatives in each interval's log hazard, as shares of that in ``eta``."""
        steps, areas = self._areas(
            np.clip(eta + np.log(self.cumulative[-1]), -20, 40) - np.log(self.cumulative[-1])
        )
        later = np.cumsum(areas[..., ::-1], axis=-1)[..., ::-1] - areas
        slopes = steps * later + areas * special.gammainc(2, steps) / -np.expm1(-steps)
        return slopes / slopes.sum(axis=-1, keepdims=True)

    def shares_until(self, times: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard at each time above 0, and each interval's share of it. The last goes on."""
        parts = self.hazard * np.clip(
            times[:, None] - self.cuts[:-1], 0, np.r_[np.diff(self.cuts[:-1]), np.inf]
        )
        return parts.sum(axis=1), parts / parts.sum(axis=1, keepdims=True)
