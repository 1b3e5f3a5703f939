"""Integration where a lattice costs too much: a central composite design, or importance sampling.

Both start from a stand-in for the posterior: independent along each standardised axis, with the density
that a scan finds there. Their points are laid out for a standard normal and carried over by quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from lgmformula._typing import Floats
from lgmformula.inla.hyper.search import Mode
from lgmformula.inla.hyper.tabulated import SCORES, quantiles
from lgmformula.inla.hyper.target import Points, Target

_SCAN = np.array([1.5, 3.0, 4.5, 6.5, 9.0, 13.0, 18.0, 26.0, 38.0])

# How far beyond the unit sphere's corners the design lies (Rue, Martino and Chopin 2009, section 6.5).
_RADIUS = 1.1


@dataclass(frozen=True)
class StandIn:
    """theta = centre + z @ axes, where z_i has the quantiles ``tables[i]``."""

    centre: Floats
    axes: Floats
    tables: Floats

    def place(self, scores: Floats) -> tuple[Floats, Floats]:
        """The hyperparameters at normal scores, and the stand-in's log density there."""
        slopes = np.gradient(self.tables, SCORES, axis=1)
        z, stretch = (
            np.column_stack([np.interp(s, SCORES, row) for s, row in zip(scores.T, table, strict=True)])
            for table in (self.tables, slopes)
        )
        log_density = -np.sum(0.5 * scores**2 + np.log(np.sqrt(2 * np.pi) * stretch), axis=1)
        return self.centre + z @ self.axes, log_density - np.linalg.slogdet(self.axes)[1]


def scan(log_density: Callable[[Floats], Floats], mode: Mode, top: float) -> StandIn:
    """Follow each axis both ways until the density has fallen away from ``top``, that at the mode."""
    sd = np.sqrt(np.diag(mode.covariance))
    values, vectors = np.linalg.eigh(mode.covariance / np.outer(sd, sd))
    # The symmetric root keeps each axis closest to one hyperparameter, and so to its skewness.
    axes = (vectors * np.sqrt(values) @ vectors.T) * sd
    rays = np.vstack([-axes, axes])
    heights = np.full((len(rays), len(_SCAN)), np.nan)
    going = np.ones(len(rays), bool)
    for k, distance in enumerate(_SCAN):
        heights[going, k] = log_density(mode.theta + distance * rays[going]) - top
        going &= (heights[:, k] > -(3.5 if k == 1 else 7)) & (np.abs(distance * rays).max(axis=1) < 20)
        if not going.any():
            break
    tables = []
    for down, up in zip(heights[: len(axes)], heights[len(axes) :], strict=True):
        (left, low), (right, high) = _tail(down), _tail(up)
        tables.append(quantiles(np.r_[-left[::-1], 0, right], np.r_[low[::-1], 0, high]))
    return StandIn(mode.theta, axes, np.array(tables))


def _tail(heights: Floats) -> tuple[Floats, Floats]:
    """One ray's knots and heights, carried on at the last power of the distance until they are negligible."""
    heights = np.maximum(heights[~np.isnan(heights)], -24)
    knots = _SCAN[: len(heights)]
    if len(heights) > 1 and -12 < heights[-1] < heights[-2] < 0:
        power = np.clip(np.log(heights[-1] / heights[-2]) / np.log(knots[-1] / knots[-2]), 1, 3)
        further = np.minimum((-12 / heights[-1]) ** (1 / power), 3)
        if further > 1.1:
            return np.r_[knots, further * knots[-1]], np.r_[heights, heights[-1] * further**power]
    return knots, heights


def _factorial(d: int) -> Floats:
    """A two-level design of resolution V: Walsh functions, no four of which multiply to a constant."""
    chosen: list[int] = []
    products: list[set[int]] = [{0}, {0}, {0}, {0}]
    while len(chosen) < d:
        index = next(i for i in range(1, 2**20) if i not in products[3])
        chosen.append(index)
        for order in (3, 2, 1):
            products[order] |= {index ^ other for other in products[order - 1]}
    runs = np.arange(2 ** max(chosen).bit_length())
    return 1.0 - 2 * (np.bitwise_count(runs[:, None] & np.array(chosen)) % 2)


def central_composite(d: int) -> tuple[Floats, Floats]:
    """Points and weights that integrate polynomials up to degree three against a standard normal."""
    if d == 1:
        return np.sqrt(3) * np.array([[0.0], [-1], [1]]), np.array([4, 1, 1]) / 6
    shell = _RADIUS * np.vstack([np.sqrt(d) * np.eye(d), -np.sqrt(d) * np.eye(d), _factorial(d)])
    weights = np.r_[1 - _RADIUS**-2, np.full(len(shell), _RADIUS**-2 / len(shell))]
    return np.vstack([np.zeros(d), shell]), weights


def normal_points(count: int, d: int) -> Floats:
    """Quasi-random standard normal points; ``count`` is a power of two."""
    from scipy.stats import qmc

    return np.clip(ndtri(qmc.Sobol(d, seed=0).random(count)), SCORES[0], SCORES[-1])


def widening(d: int) -> float:
    """How many times wider than the stand-in's the draws' normal is, which guards the tails."""
    return float(1 + 0.5 / np.sqrt(d))


def weigh(
    target: Target, mode: Mode, stand_in: StandIn, scores: Floats, weights: Floats
) -> tuple[Points, Floats]:
    """Evaluate a design for the standard normal. Returns the points and their unnormalised log weights."""
    theta, log_density = stand_in.place(scores)
    points = target(theta, mode.start(theta))
    return points, np.log(weights) + points.log_density - log_density
