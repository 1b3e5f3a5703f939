"""A few of many weighted points, reweighted so that smooth functions keep their means."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb, prod

import numpy as np
from scipy.special import softmax

from lgmformula._typing import Floats, Ints

# Points below this share of the heaviest are never kept.
NEGLIGIBLE = 1e-7
# A sample that misses a tail cannot reach the moments. Another start is tried if one is off by this much.
_PHASES, _MOMENT_ERROR = (0.5, 0.12, 0.74, 0.35, 0.97), 0.05
_POINTS_FOR_A_MOMENT = 2.2
# The chance that a point is kept goes with this power of its weight, which favours the tails.
_TAIL_POWER = 0.7


def _standardised(theta: Floats, weights: Floats) -> Floats:
    """Gently squashed, since the functions of interest level off in a long tail."""
    centred = theta - weights @ theta
    return 4 * np.tanh(centred / (4 * np.sqrt(weights @ centred**2) + 1e-12))


def polynomials(theta: Floats, weights: Floats, most: float) -> Floats:
    """Monomials of the standardised coordinates: up to degree four, or ``most`` columns."""
    z = _standardised(theta, weights)
    terms: list[tuple[int, ...]] = []
    for degree in range(1, 5):
        powers = [(i,) * degree for i in range(z.shape[1])]
        if len(terms) + comb(z.shape[1] + degree - 1, degree) <= most:
            terms += combinations_with_replacement(range(z.shape[1]), degree)
        elif len(terms) + len(powers) <= most:
            terms += powers
    columns = np.ascontiguousarray(z.T)
    return np.array([np.ones(len(z)), *(prod(columns[i] for i in term) for term in terms)]).T


def thin(
    theta: Floats, weights: Floats, size: int, careful: bool = False, sds: Sequence[int] = ()
) -> tuple[Ints, Floats]:
    """About ``size`` points and their weights. ``careful`` spends a few milliseconds on a better choice.

    ``sds`` are the axes that are log sds. An effect that the data leave open has a variance that grows with
    theirs, so a far point with too much weight could double its sd.
    """
    useful = np.flatnonzero(weights > NEGLIGIBLE * weights.max())
    if len(useful) <= size:
        return useful, weights[useful] / weights[useful].sum()
    if size >= (20 if careful else 12) * theta.shape[1]:
        return _rake(theta, weights, useful, size, sds)
    index, kept = thin(theta, weights, 50 * theta.shape[1])
    chosen, kept = _herd(_standardised(theta, weights)[index], kept, size)
    return index[chosen], kept


def _herd(z: Floats, weights: Floats, size: int) -> tuple[Ints, Floats]:
    """Kernel quadrature, which does better with few points.

    Add the point that most reduces the worst error over a class of smooth functions and leaves every weight
    positive. Then try twice to replace each by a better one.
    """
    inner = z @ z.T
    squares = np.diag(inner)
    kernel = np.exp((2 * inner - np.add.outer(squares, squares)) / 4) * (1 + inner / 9) + 3
    kernel[np.diag_indices(len(z))] += 1e-9
    means = kernel @ weights

    def extended(chosen: list[int]) -> list[int] | None:
        solved = np.linalg.inv(kernel[chosen][:, chosen]) @ kernel[chosen]
        kept = solved @ weights
        unexplained = np.maximum(kernel.diagonal() - np.sum(kernel[chosen] * solved, axis=0), 1e-9)
        added = (means - kept @ kernel[chosen]) / unexplained
        gain = added**2 * unexplained * (added > 0) * (kept[:, None] > solved * added).all(axis=0)
        gain[chosen] = 0
        return [*chosen, int(gain.argmax())] if gain.any() else None

    chosen = [int(squares.argmin())]
    for _ in range(size - 1):
        chosen = extended(chosen) or chosen
    for _ in range(2 * len(chosen) * (len(chosen) > 1)):
        chosen = extended(chosen[1:]) or [*chosen[1:], chosen[0]]
    kept = np.maximum(np.linalg.solve(kernel[chosen][:, chosen], means[chosen]), 1e-12)
    return np.array(chosen), kept / kept.sum()


def _rake(
    theta: Floats, weights: Floats, useful: Ints, size: int, sds: Sequence[int] = ()
) -> tuple[Ints, Floats]:
    """A systematic sample that favours the tails, raked to the low moments (Deville and Sarndal 1992)."""
    useful = useful[np.lexsort(theta[useful].T)]
    variances = np.exp(2 * theta[:, list(sds)])
    variances /= weights @ variances
    chance = weights[useful] ** _TAIL_POWER * np.sqrt(variances[useful].max(axis=1, initial=1))
    for _ in range(8):
        chance = np.minimum(chance * size / chance.sum(), 1)
    # The polynomials already keep the mean of a variance that spreads less than its own size.
    spread = np.sqrt(weights @ (variances - 1) ** 2)
    long_tailed = variances[:, spread > 1] / spread[spread > 1]
    features = np.hstack([polynomials(theta, weights, size / _POINTS_FOR_A_MOMENT)[:, 1:], long_tailed])
    features -= weights @ features
    tried = []
    for phase in _PHASES:
        picked = np.diff(np.floor(np.cumsum(chance) + phase), prepend=0) > 0
        index = useful[picked]
        kept = _raked(np.log(weights[index] / chance[picked]), features[index])
        tried.append((np.abs(kept @ features[index]).max(initial=0), index, kept))
        if tried[-1][0] < _MOMENT_ERROR:
            break
    return min(tried, key=lambda attempt: attempt[0])[1:]


def representatives(theta: Floats, weights: Floats, size: int) -> tuple[Ints, Floats]:
    """About ``size`` points of a large sample, with weights that keep its low moments."""
    return _rake(theta, weights, np.flatnonzero(weights > NEGLIGIBLE * weights.max()), size)


def reweighted(theta: Floats, weights: Floats, index: Ints, log_weights: Floats) -> Floats:
    """The weights for some of the points, nearest to the given ones, that keep the low moments of all."""
    features = polynomials(theta, weights, len(index) / _POINTS_FOR_A_MOMENT)[:, 1:]
    return np.maximum(_raked(log_weights, features[index] - weights @ features), 1e-12)


def _raked(base: Floats, features: Floats) -> Floats:
    """The weights nearest to exp(base) under which every feature has mean 0, if there are any."""
    tilt, ridge = np.zeros(features.shape[1]), 1e-4 * np.eye(features.shape[1])
    for _ in range(25):
        kept = softmax(base + features @ tilt)
        mean = kept @ features
        step = np.linalg.solve(
            features.T * kept @ features - np.outer(mean, mean) + ridge, mean + ridge @ tilt
        )
        if step @ mean < 1e-8 or np.abs(step).max() < 1e-4:
            break
        tilt -= step / max(1, np.abs(features @ step).max() / 2)
    return kept
