"""The log posterior of a few hyperparameters as a Gaussian process through the evaluated points.

It works in coordinates in which the posterior is roughly a standard normal, which is also its prior mean.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lgmformula._typing import Floats
from lgmformula.linalg.dense import dot
from lgmformula.priors.space import HyperSpace

# A fall in log density beyond this is taken on a log scale, since a scale parameter's is exponential.
_EASE, _DEEPEST = 4.0, 60.0
# The process's lengths, in sds, and its own sds. The likeliest pair is used.
_LENGTHS, _SDS = (1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 17.0), (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# The slack at a point: the least, and its growth with the squared fall. A deep point must not bend the top.
_SLACK, _DEEP_SLACK = 3e-3, 8e-4
# How far the log density, and the log likelihood, may be taken to rise above any that was seen.
_DENSITY_RISE, _LIKELIHOOD_RISE = 1.0, 0.5
# The standard errors to either side within which a point's density is in doubt.
_DOUBT = 1.5


def _eased(fall: Floats) -> Floats:
    return _EASE * np.log1p(fall / _EASE)


def _covariance(first: Floats, second: Floats, length: float, sd: float) -> Floats:
    """Matern's of smoothness 5/2, plus a level."""
    squares = dot(first, first)[:, None] + dot(second, second) - 2 * first @ second.T
    r = np.sqrt(5 * np.maximum(squares, 0)) / length
    return 1 + sd**2 * (1 + r + r * r / 3) * np.exp(-r)


class _Process(NamedTuple):
    """``root`` is the lower Cholesky factor at the known points, and ``scores`` are their whitened values."""

    length: float
    sd: float
    root: Floats
    scores: Floats

    @property
    def log_likelihood(self) -> float:
        return float(-0.5 * self.scores @ self.scores - np.log(self.root.diagonal()).sum())


def _likeliest(places: Floats, values: Floats, slack: Floats) -> _Process:
    shapes, found = {length: _covariance(places, places, length, 1) - 1 for length in _LENGTHS}, []
    for length, sd in product(_LENGTHS, _SDS):
        root = np.linalg.cholesky(1 + sd**2 * shapes[length] + np.diag(slack**2))
        found.append(_Process(length, sd, root, solve_triangular(root, values, lower=True)))
    return max(found, key=lambda process: process.log_likelihood)


class Kriging:
    """Through the ``heights`` at ``theta``. ``standardise`` gives the coordinates."""

    def __init__(
        self, space: HyperSpace, standardise: Callable[[Floats], Floats], theta: Floats, heights: Floats
    ) -> None:
        self._space, self._standardise, self._places = space, standardise, standardise(theta)
        usable = np.isfinite(heights)
        self._top = heights[usable].max()
        self._best_likelihood = (heights[usable] - space.log_density(theta[usable])).max()
        fall = np.fmin(self._top - heights, _DEEPEST)
        slack = _SLACK + _DEEP_SLACK * fall**2 / (1 + fall / _EASE)
        excess = _eased(fall) - _eased(0.5 * dot(self._places, self._places))
        self._process = _likeliest(self._places, excess, slack)

    def _with_known(self, places: Floats) -> Floats:
        return _covariance(self._places, places, self._process.length, self._process.sd)

    def _height(self, places: Floats, log_prior: Floats, excess: Floats) -> Floats:
        fall = _EASE * np.expm1((_eased(0.5 * dot(places, places)) + excess) / _EASE)
        most = np.minimum(self._top + _DENSITY_RISE, log_prior + self._best_likelihood + _LIKELIHOOD_RISE)
        return np.nan_to_num(np.minimum(self._top - fall, most), nan=-np.inf, neginf=-np.inf)

    def log_density(self, theta: Floats) -> Floats:
        places, (_, _, root, scores) = self._standardise(theta), self._process
        excess = solve_triangular(root.T, scores) @ self._with_known(places)
        return self._height(places, self._space.log_density(theta), excess)

    def most_doubtful(self, theta: Floats, log_volumes: Floats, count: int) -> Floats:
        """The points whose mass is least sure, each given the earlier ones."""
        places, log_prior = self._standardise(theta), self._space.log_density(theta)
        length, sd, root, scores = self._process
        loadings = solve_triangular(root, self._with_known(places), lower=True)
        excess, variance = scores @ loadings, 1 + sd**2 - np.sum(loadings**2, axis=0)
        shares, chosen = log_volumes - log_volumes.max() - self._top, []
        for _ in range(count):
            doubt = _DOUBT * np.sqrt(np.maximum(variance, 0))
            high, low = (self._height(places, log_prior, excess + side * doubt) for side in (-1, 1))
            at = int(np.argmax(np.exp(high + shares) - np.exp(low + shares)))
            shared = _covariance(places[[at]], places, length, sd)[0] - loadings[:, at] @ loadings
            loadings = np.vstack([loadings, shared / np.sqrt(max(variance[at], 0) + _SLACK**2)])
            variance -= loadings[-1] ** 2
            chosen.append(at)
        return theta[chosen]
