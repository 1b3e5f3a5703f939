"""Ordered categories, with P(y <= k) = F(cut_k - eta)."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lgmformula._typing import Bools, Floats, Hyper, Ints
from lgmformula.families.base import Extremes, Family, Response
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import blank
from lgmformula.families.response import refuse
from lgmformula.priors import HalfNormal
from lgmformula.priors.base import Hyperparameter

# The scale of a gap's default prior. A middle category with a gap this wide can hold 85% of the rows or more.
_WIDE_GAP = {"logit": 5.0, "probit": 3.0}


class Ordinal(Family):
    """The cumulative model, with the cuts measured from one of them, the ``anchor``.

    The anchor acts as minus an intercept, so it is a coefficient: the predictor here is eta - anchor, and the
    hyperparameters are only the gaps between the cuts. They then move with no covariate's origin, and the
    level is integrated with the rest of the latent field. ``gap_k`` is cut_k - cut_(k-1).

    Attributes
    ----------
    values : ndarray
        The number that stands for each category in a response, in rising order.
    anchor : int
        Which cut is at 0, counting from 0.
    labels : tuple
        Each category's label and number, also for those that are empty and so not among the ``values``.
    """

    name = "ordinal"
    link = "logit"
    links = ("logit", "probit")
    discrete = True
    log_concave = True
    values: Floats = np.array([1.0, 2.0])
    anchor = 0
    labels: tuple[tuple[Any, float], ...] = ()

    @property
    def mean_range(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self.values[0]), float(self.values[-1])

    @property
    def anchor_name(self) -> str:
        """The name of the coefficient, without any part's prefix."""
        return f"family.cut_{self.anchor + 1}"

    def adapted(self, response: Response, weights: Floats, anchor: int | None = None) -> "Ordinal":
        """With the categories that occur. The anchor is by default the middle cut, which is best known."""
        family = copy.copy(self)
        family.values, category = np.unique(response.y, return_inverse=True)
        shares = np.cumsum(np.bincount(category, weights))[:-1] / weights.sum()
        family.anchor = int(np.argmin(np.abs(shares - 0.5).round(9))) if anchor is None else anchor
        gaps = np.diff(PROBABILITY_LINKS[self.link].predictor(np.clip(shares, 1e-12, 1 - 1e-12)))
        prior = HalfNormal(_WIDE_GAP[self.link])
        family.hyperparameters = tuple(
            Hyperparameter(f"gap_{k}", "positive", prior, initial=max(gap, 1e-6))
            for k, gap in enumerate(gaps.tolist(), start=2)
        )
        return family

    def cuts(self, hyper: Hyper) -> list[Floats]:
        """Each cut less the anchor."""
        gaps = [np.asarray(hyper[each.name]) for each in self.hyperparameters]
        cuts = [np.zeros(np.broadcast(0, *gaps).shape)]
        for gap in gaps[self.anchor :]:
            cuts.append(cuts[-1] + gap)
        for gap in gaps[: self.anchor][::-1]:
            cuts.insert(0, cuts[0] - gap)
        return cuts

    def _at(self, cuts: list[Floats], index: Ints) -> Floats:
        """Each row's own entry among the ``cuts``, or the nearest one."""
        table = np.stack(cuts, axis=-1)
        starts = np.arange(0, table.size, len(cuts)).reshape(table.shape[:-1])
        return table.ravel()[starts + np.clip(index, 0, len(cuts) - 1)]

    def _interval(self, response: Response, hyper: Hyper) -> tuple[Floats, Floats, Bools, Bools]:
        """The cuts below and above each row's category, and whether it has each."""
        cuts, category = self.cuts(hyper), np.searchsorted(self.values, response.y)
        return self._at(cuts, category - 1), self._at(cuts, category), category > 0, category < len(cuts)

    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        lower, upper, has_lower, has_upper = self._interval(response, hyper)
        if self.link == "probit":
            return _Normal(lower, upper, has_lower, has_upper, eta).log_mass
        # F(b) - F(a) = F(b) (1 - F(a)) (1 - exp(a - b))
        width = np.log(-np.expm1(np.where(has_lower & has_upper, lower - upper, -np.inf)))
        return self.log_kernel(response, eta, hyper) + width

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        if self.link == "probit":
            return self.log_density(response, eta, hyper)
        lower, upper, has_lower, has_upper = self._interval(response, hyper)
        return has_lower * _log_logistic(eta - lower) + has_upper * _log_logistic(upper - eta)

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        lower, upper, has_lower, has_upper = self._interval(response, hyper)
        if self.link == "probit":
            return _Normal(lower, upper, has_lower, has_upper, eta).derivatives()
        logit = PROBABILITY_LINKS["logit"]
        (below, not_below), (above, not_above) = map(logit.probabilities, (lower - eta, eta - upper))
        below *= has_lower
        above *= has_upper
        return below - above, below * not_below + above * not_above

    def _above(self, eta: Floats, hyper: Hyper) -> list[Floats]:
        """P(y is above the cut), for each cut."""
        return [PROBABILITY_LINKS[self.link].probabilities(eta - cut)[0] for cut in self.cuts(hyper)]

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        steps = zip(np.diff(self.values), self._above(eta, hyper), strict=True)
        return self.values[0] + sum(step * above for step, above in steps)

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        mean = self.mean(eta, hyper)
        # Each step up a category adds to the squared distance from the mean.
        squares = [(value - mean) ** 2 for value in self.values]
        steps = zip(squares, squares[1:], self._above(eta, hyper), strict=False)
        return np.maximum(squares[0] + sum((upper - lower) * above for lower, upper, above in steps), 0)

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        cuts, count = self.cuts(hyper), np.searchsorted(self.values, response.y, side="right")
        below = PROBABILITY_LINKS[self.link].probabilities(self._at(cuts, count - 1) - eta)[0]
        return np.where(count == 0, 0.0, np.where(count > len(cuts), 1.0, below))

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        latent = eta + PROBABILITY_LINKS[self.link].predictor(probability)
        return self.values[np.sum([latent > cut for cut in self.cuts(hyper)], axis=0)]

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        uniform = np.maximum(rng.random(blank(eta, *hyper.values()).shape), 2.0**-54)
        return replace(response, y=self.quantile(uniform, eta, hyper))

    def start(self, response: Response) -> Floats:
        """The middle of the row's category, at the first guess of the gaps."""
        cuts = np.array(self.cuts({each.name: np.asarray(each.initial) for each in self.hyperparameters}))
        edges = np.r_[cuts[0] - 2, cuts, cuts[-1] + 2]
        category = np.minimum(np.searchsorted(self.values, response.y), len(cuts))
        return (edges[category] + edges[category + 1]) / 2

    def extremes(self, response: Response) -> Extremes:
        low, high = response.y == self.values[0], response.y == self.values[-1]
        return Extremes(low, high, "only the lowest category", "only the highest category")

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        """Any finite numbers can stand for categories."""
        y, rule = np.asarray(response.y, dtype=float), f"The response {column!r} must be finite"
        refuse(~np.isfinite(y), y, labels, rule, "Correct or remove those rows.")
        return Response(y)


def _log_logistic(x: Floats) -> Floats:
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


class _Normal:
    """A standard normal's mass between two cuts, less eta.

    The interval is mirrored to lie mostly below zero, where the distribution function keeps its precision.
    """

    def __init__(self, lower: Floats, upper: Floats, has_lower: Bools, has_upper: Bools, eta: Floats) -> None:
        self.both = has_lower & has_upper
        mirrored = np.where(self.both, lower + upper > 2 * eta, has_lower)
        self.sign = np.where(mirrored, -1.0, 1.0)
        self.near = np.where(mirrored, eta - lower, upper - eta)
        self.far = self.near - (upper - lower)
        log_near = special.log_ndtr(self.near)
        log_ratio = np.where(self.both, special.log_ndtr(self.far) - log_near, -np.inf)
        self.log_mass = log_near + np.log(-np.expm1(log_ratio))

    def derivatives(self) -> tuple[Floats, Floats]:
        """The mean of the normal on the interval, and one less its variance there."""
        at_near, at_far = (
            np.exp(-x * x / 2 - self.log_mass) / np.sqrt(2 * np.pi) for x in (self.near, self.far)
        )
        at_far *= self.both
        mean = at_far - at_near
        curvature = at_near * (self.near - mean) - at_far * (self.far - mean)
        return self.sign * mean, np.clip(curvature, 0, 1)
