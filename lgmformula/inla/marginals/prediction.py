"""The passage from the linear predictor to the scale of the response."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from lgmformula._typing import Bools, Floats, Hyper
from lgmformula.errors import warn
from lgmformula.families.base import Family, Response
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.response import or_one
from lgmformula.inla.field.conditional import hermite
from lgmformula.inla.marginals.mixture import Mixture
from lgmformula.linalg.memory import chunks

_DRAWS = 10_000
# A mean is kept this far inside its bounds, as a share of their size, since it may round to one.
_INSIDE = 1e-15
# The hyperparameters' points say little of a tail with this weight, so it must not hold most of a variance.
_FAR_TAIL = 0.005
# An sd from draws is in doubt above this relative standard error.
_MOST_NOISE = 0.05


def _nodes(eta: Mixture, is_steep: bool = False) -> tuple[Floats, Floats]:
    scores, weights = hermite(15 if eta.variances.max(initial=0) < 1 and not is_steep else 61)
    return eta.at_scores(scores[:, None, None]), weights


def alike_in_trials(family: Family, trials: Floats | None) -> Iterator[tuple[Family, Any]]:
    """Sets of rows that share one function for the mean, with the family that has it."""
    if trials is None or family.with_trials(trials) is family:
        yield family, slice(None)
        return
    for count in np.unique(trials):
        yield family.with_trials(np.full(1, count)), np.flatnonzero(trials == count)


def _far_tail_decides(weights: Floats, at_points: Floats) -> Bools:
    """Whether most of each column's weighted sum comes from a few unlikely points."""
    order = np.argsort(-at_points, axis=0)
    in_tail = np.cumsum(weights[order], axis=0) <= _FAR_TAIL
    shares = weights[order] * np.take_along_axis(at_points, order, axis=0)
    return shares.sum(axis=0, where=in_tail) > shares.sum(axis=0, where=~in_tail)


def mean_response(
    family: Family,
    hyper: Hyper,
    eta: Mixture,
    probabilities: Floats,
    trials: Floats | None = None,
    shows_sd: bool = False,
) -> Floats:
    """The expected response's posterior mean, sd and quantiles, as rows. ``hyper`` is (points, 1)."""
    result = np.empty((2 + len(probabilities), eta.means.shape[1]))
    for own, rows in alike_in_trials(family, trials):
        result[:, rows] = _mean_response(own, hyper, eta[rows], probabilities, shows_sd)
    return result


def _mean_response(
    family: Family, hyper: Hyper, eta: Mixture, probabilities: Floats, shows_sd: bool
) -> Floats:
    result = np.empty((2 + len(probabilities), eta.means.shape[1]))
    above, is_far = np.empty(result.shape[1]), np.zeros(result.shape[1], bool)
    is_bounded = family.link in PROBABILITY_LINKS
    for part in chunks(result.shape[1], 15 * len(eta.weights)):
        piece = eta[part]
        nodes, weights = _nodes(piece)
        with np.errstate(over="ignore", invalid="ignore"):
            values = family.mean(nodes, hyper)
            result[0, part] = eta.weights @ np.tensordot(weights, values, 1)
            squares = np.tensordot(weights, (values - result[0, part]) ** 2, 1)
            result[1, part] = np.sqrt(eta.weights @ squares)
            if shows_sd and not is_bounded:
                is_far[part] = _far_tail_decides(eta.weights, squares)
            # Equal values, up to rounding, count as above.
            level = result[0, part] - 1e-9 * np.abs(result[0, part])
            above[part] = eta.weights @ np.tensordot(weights, values >= level, 1)
            if len(probabilities):
                result[2:, part] = _mean_quantiles(family, hyper, piece, probabilities)
    result[1, np.isinf(result[0])] = np.inf
    rows, moments = (above < 0.02, "mean and sd") if (above < 0.02).any() else (is_far, "sd")
    if rows.any() and not is_bounded:
        warn(
            f"In {np.count_nonzero(rows):,} of {len(rows):,} rows, a far tail decides the expected "
            f"response's {moments}, which may be infinite. Rely on the quantiles."
        )
    return result


def mean_ignores_hyper(family: Family, hyper: Hyper, eta: Mixture) -> bool:
    probe = family.mean(np.broadcast_to(eta.mean[:8], (len(eta.weights), len(eta.mean[:8]))), hyper)
    return bool((probe == probe[0]).all())


class Unbounded(NamedTuple):
    """A rising map from an interval to the whole line: a logit, a log or nothing."""

    low: float
    high: float = np.inf

    def forwards(self, values: Floats) -> Floats:
        if np.isinf(self.low):
            return values
        logs = np.log(np.maximum(values - self.low, _INSIDE * abs(self.low) + 1e-300))
        if np.isinf(self.high):
            return logs
        return logs - np.log(np.maximum(self.high - values, _INSIDE * max(abs(self.low), abs(self.high))))

    def backwards(self, values: Floats) -> Floats:
        if np.isinf(self.low):
            return values
        return self.low + (np.exp(values) if np.isinf(self.high) else (self.high - self.low) * expit(values))


def mean_mixture(family: Family, hyper: Hyper, eta: Mixture) -> tuple[Mixture, Unbounded]:
    """For a mean that moves with the hyperparameters: a skewed normal at each point, and its scale."""
    if (exact := eta.log_of(lambda x: family.mean(x, hyper))) is not None:
        return exact, Unbounded(0)
    nodes, weights = _nodes(eta)
    values = family.mean(nodes, hyper)
    scale = Unbounded(*family.mean_range)
    if np.isinf(scale.low) and (values > 0).all():
        scale = Unbounded(0)
    values = scale.forwards(values)
    mean = np.tensordot(weights, values, 1)
    variance, third = (np.tensordot(weights, (values - mean) ** power, 1) for power in (2, 3))
    return Mixture(eta.weights, mean, variance, third / np.maximum(variance, 1e-200) ** 1.5), scale


def finite_part(family: Family, hyper: Hyper, eta: Mixture) -> tuple[float, Hyper, Mixture] | None:
    """The weight of the points at which the family has a mean, and those points. None if that is all.

    A log-logistic has none where its shape is below 1.
    """
    # At two predictors, since a link of the user's own may have a pole at one.
    kept = ~np.isinf(family.mean(np.tile([0.5, 1.5], (len(eta.weights), 1)), hyper)).all(axis=1)
    if kept.all():
        return None
    share, skewness = float(eta.weights @ kept), eta.skewness[kept] if eta.skewness.ndim > 1 else eta.skewness
    weights = eta.weights[kept] / (share or 1)
    part = replace(
        eta, weights=weights, means=eta.means[kept], variances=eta.variances[kept], skewness=skewness
    )
    return share, {name: value[kept] for name, value in hyper.items()}, part


def _mean_quantiles(family: Family, hyper: Hyper, eta: Mixture, probabilities: Floats) -> Floats:
    if finite := finite_part(family, hyper, eta):
        quantiles, reached = (
            np.full((len(probabilities), eta.means.shape[1]), np.inf),
            probabilities < finite[0],
        )
        if reached.any():
            quantiles[reached] = _mean_quantiles(family, *finite[1:], probabilities[reached] / finite[0])
        return quantiles
    if mean_ignores_hyper(family, hyper, eta):
        first = {name: value[0] for name, value in hyper.items()}
        return np.sort(family.mean(eta.quantiles(probabilities, exact=False), first), axis=0)
    mixture, scale = mean_mixture(family, hyper, eta)
    return scale.backwards(mixture.quantiles(probabilities, exact=False))


def with_noise(family: Family, hyper: Hyper, eta: Mixture, rows: Response) -> Mixture:
    """Under a quadratic family, an observation is the median response at this noisy predictor."""
    noise = 1 / family.derivatives(rows, np.zeros((len(eta.weights), 1)), hyper)[1]
    total = eta.variances + noise
    return Mixture(eta.weights, eta.means, total, eta.skewness * (eta.variances / total) ** 1.5)


def uncensored(family: Family, count: int, trials: Floats | None, scale: Floats | None) -> Response:
    """What `Family.sample` needs to know of new rows."""
    one = np.ones(count)
    return (
        Response(one, trials, one, one * np.inf) if family.uses_event else Response(one, trials, scale=scale)
    )


class ObservationDraws:
    """Seeded draws for one row at a time. Every row has the same seed, so none depends on the others."""

    def __init__(self, family: Family, hyper: Hyper, eta: Mixture, rows: Response) -> None:
        self._family, self._eta, self._rows = family, eta, rows
        strata = (np.arange(_DRAWS) + 0.5) / _DRAWS
        self._point = np.searchsorted(np.cumsum(eta.weights), strata)
        # Steps of the golden ratio spread the scores evenly within each point's share of the draws.
        self._scores = ndtri(strata[np.argsort(np.arange(_DRAWS) * (np.sqrt(5) - 1) / 2 % 1).argsort()])
        self.hyper = {name: value[self._point, 0] for name, value in hyper.items()}

    def predictor(self, row: int) -> Floats:
        return self._eta[[row]].at_scores(self._scores[:, None], self._point)[:, 0]

    def responses(self, row: int) -> Floats:
        template = self._rows[row : row + 1]
        return self._family.sample(template, self.predictor(row), self.hyper, np.random.default_rng(0)).y


@np.errstate(over="ignore", invalid="ignore")
def _total_sd(
    family: Family, hyper: Hyper, eta: Mixture, rows: Response, mean: Floats
) -> tuple[Floats, Bools]:
    """By the law of total variance, and whether a far tail of the hyperparameters decides it."""
    variance, is_far = np.empty(len(mean)), np.empty(len(mean), bool)
    for part in chunks(len(mean), 61 * len(eta.weights)):
        # A time's square is exp(-2 eta / shape), and a shape may be small.
        own, (nodes, weights) = rows[part], _nodes(eta[part], is_steep=family.uses_event)
        means = or_one(own.trials) * family.with_trials(own.trials).mean(nodes, hyper)
        at_points = np.tensordot(weights, family.variance(own, nodes, hyper) + (means - mean[part]) ** 2, 1)
        variance[part] = eta.weights @ at_points
        is_far[part] = _far_tail_decides(eta.weights, at_points)
    return np.where(np.isinf(mean), np.inf, np.sqrt(variance)), is_far


def _sd_of_draws(y: Floats) -> tuple[float, bool]:
    """With whether a few draws decide it: its relative variance is (kurtosis - 1) / 4n."""
    sd = float(y.std())
    return sd, bool(sd > 0 and np.var(((y - y.mean()) / sd) ** 2) > 4 * len(y) * _MOST_NOISE**2)


def observations(family: Family, hyper: Hyper, eta: Mixture, rows: Response, probabilities: Floats) -> Floats:
    """A new observation's mean, sd and quantiles, as rows.

    The quantiles come from seeded draws unless the family is quadratic. So does the sd, if it has no
    variance.
    """
    result, is_rough = np.empty((2 + len(probabilities), len(rows.y))), np.zeros(len(rows.y), bool)
    has_variance = type(family).variance is not Family.variance
    result[0] = mean_response(family, hyper, eta, np.empty(0), rows.trials)[0] * or_one(rows.trials)
    if family.quadratic:
        first, median = {name: value[0] for name, value in hyper.items()}, np.full(1, 0.5)
        for part in chunks(result.shape[1], 15 * len(eta.weights)):
            noisy = with_noise(family, hyper, eta[part], rows[part])
            result[2:, part] = family.quantile(median, noisy.quantiles(probabilities), first)
            if not has_variance:
                nodes, weights = _nodes(noisy)
                values = family.quantile(median, nodes, first)
                result[0, part] = mean = eta.weights @ np.tensordot(weights, values, 1)
                result[1, part] = np.sqrt(eta.weights @ np.tensordot(weights, (values - mean) ** 2, 1))
    else:
        draws = ObservationDraws(family, hyper, eta, rows)
        for row in range(result.shape[1]):
            with np.errstate(over="ignore", invalid="ignore"):
                y = draws.responses(row)
                if not has_variance:
                    result[1, row], is_rough[row] = _sd_of_draws(y)
            result[2:, row] = np.quantile(y, probabilities, method="inverted_cdf")
    cause = f"a few of {_DRAWS:,} draws decide the sd of a new observation. Give the family a method variance"
    if has_variance:
        result[1], is_rough = _total_sd(family, hyper, eta, rows, result[0])
        cause = "a far tail decides the sd of a new observation, which may be infinite. Rely on the quantiles"
    if is_rough.any():
        warn(f"In {np.count_nonzero(is_rough):,} of {len(is_rough):,} rows, {cause}.")
    return result
