"""A composite design that is bent to a posterior whose ridges lean or curve.

Scans along fixed axes miss such a ridge, as that of a field's range and sd. So the log density is kriged from
every point so far, and more are evaluated where the mass is in doubt, until the quantiles stop moving. A
cloud under the kriged density gives those quantiles, and the stand-in on which the design is laid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lgmformula._typing import Bools, Floats
from lgmformula.inla.hyper import composite
from lgmformula.inla.hyper.emulation import monomials
from lgmformula.inla.hyper.guided import Cloud
from lgmformula.inla.hyper.kriging import Kriging
from lgmformula.inla.hyper.search import Mode
from lgmformula.inla.hyper.tabulated import SCORES, sample_quantiles
from lgmformula.inla.hyper.target import Points, Target
from lgmformula.inla.hyper.thinning import reweighted

_CLOUD = 4096
# The most rounds, and the new points in each for each hyperparameter.
_ROUNDS, _POINTS_EACH = 14, 3
# The normal scores of a 95% interval's limits and of the median.
_WATCHED = np.array([-1.96, 0, 1.96])
# The share of an interval's width by which those may still move, and that above which they are rough.
_SETTLED, _ROUGH = 0.008, 0.05
# The kurtosis, over a normal's, above which the mass lies in arms that no one bend follows. Among two
# hyperparameters the points are dense enough to find them all the same.
_BRANCHED = 1.3
# In a wider interval of a log, the upper limit is nearly all of the width that users see.
_WIDEST = 2.0
# The sds out to which a bend is followed, and the score out to which a cloud's own quantiles are used.
_BENT_UP_TO, _SAMPLED_UP_TO = 4.0, 2.5


def _quadratics(z: Floats) -> Floats:
    return monomials(np.clip(z, -_BENT_UP_TO, _BENT_UP_TO), 2)


def _table(values: Floats, weights: Floats) -> Floats:
    """A sample's quantiles at `SCORES`, carried on straight where it thins out."""
    table, edge = sample_quantiles(values, weights), np.clip(SCORES, -_SAMPLED_UP_TO, _SAMPLED_UP_TO)
    at_edge, within = (np.interp(scores, SCORES, table) for scores in (edge, 0.9 * edge))
    return at_edge + (np.abs(SCORES) - np.abs(edge)) * (at_edge - within) / (0.1 * _SAMPLED_UP_TO)


@dataclass(frozen=True)
class Bent:
    """theta = centre + z @ axes, where z_k is a quadratic in the earlier z plus an independent remainder.

    The axes are a cloud's principal ones, the longest first. ``sds`` are the remainders'.
    """

    centre: Floats
    axes: Floats
    bends: list[Floats]
    remainders: composite.StandIn
    sds: Floats

    @staticmethod
    def of(cloud: Cloud) -> "Bent":
        weights = softmax(cloud.log_weights)
        centre, root = weights @ cloud.theta, np.sqrt(weights)
        centred = cloud.theta - centre
        variances, vectors = np.linalg.eigh(centred.T * weights @ centred)
        axes = (vectors * np.sqrt(variances)).T[::-1]
        z, bends, left = centred @ np.linalg.inv(axes), [], np.empty(centred.shape)
        for k in range(len(axes)):
            terms = _quadratics(z[:, :k])
            bends.append(np.linalg.lstsq(terms * root[:, None], z[:, k] * root)[0])
            left[:, k] = z[:, k] - terms @ bends[k]
        tables = np.array([_table(each, weights) for each in left.T])
        remainders = composite.StandIn(np.zeros(len(axes)), np.eye(len(axes)), tables)
        return Bent(centre, axes, bends, remainders, np.sqrt(weights @ left**2))

    def place(self, scores: Floats) -> tuple[Floats, Floats]:
        """As `composite.StandIn.place`."""
        z, log_density = self.remainders.place(scores)
        for k, bend in enumerate(self.bends):
            z[:, k] += _quadratics(z[:, :k]) @ bend
        return self.centre + z @ self.axes, log_density - np.linalg.slogdet(self.axes)[1]

    def straightened(self, theta: Floats) -> Floats:
        """The remainders, in their sds."""
        z = (theta - self.centre) @ np.linalg.inv(self.axes)
        followed = np.column_stack([_quadratics(z[:, :k]) @ bend for k, bend in enumerate(self.bends)])
        return (z - followed) / self.sds


def _spread(stand_in: Bent, normal: Floats) -> tuple[Floats, Floats]:
    """Points from a widened stand-in, and the log volume that each stands for."""
    d = normal.shape[1]
    wide = composite.widening(d)
    inside = normal[wide * np.abs(normal).max(axis=1) < SCORES[-1]]
    theta, log_density = stand_in.place(wide * inside)
    log_density += 0.5 * (wide**2 - 1) * np.sum(inside**2, axis=1) - d * np.log(wide)
    return theta, -log_density - np.log(len(normal))


def _watched(cloud: Cloud) -> Floats:
    weights = softmax(cloud.log_weights)
    return np.array([np.interp(_WATCHED, SCORES, sample_quantiles(each, weights)) for each in cloud.theta.T])


def _movement(new: Cloud, old: Cloud) -> float:
    after = _watched(new)
    return float(np.max(np.abs(after - _watched(old)) / np.minimum(after[:, 2:] - after[:, :1], _WIDEST)))


def _is_branched(stand_in: Bent, cloud: Cloud) -> bool:
    """As where a weak field may be short and strong, or long and faint. By Mardia's kurtosis."""
    d, straight = len(stand_in.centre), stand_in.straightened(cloud.theta)
    kurtosis = softmax(cloud.log_weights) @ np.sum(straight**2, axis=1) ** 2 / (d * (d + 2))
    return bool(d > 2 and kurtosis > _BRANCHED)


class _Learner:
    """A target that keeps every height that it gives."""

    def __init__(self, target: Target, mode: Mode) -> None:
        self._target, self._mode = target, mode
        self._theta, self._heights = mode.point.theta, mode.point.log_density

    def evaluate(self, theta: Floats) -> Points:
        points = self._target(theta, self._mode.start(theta))
        self._theta = np.vstack([self._theta, theta])
        self._heights = np.concatenate([self._heights, points.log_density])
        return points

    def kriging(self, stand_in: Bent) -> Kriging:
        space = self._target.evidence.assembly.problem.space
        return Kriging(space, stand_in.straightened, self._theta, self._heights)


class BentDesign(NamedTuple):
    """The log weights sum to log p(y). The quantiles are ``rough`` if they moved on, or miss some arm."""

    points: Points
    log_weights: Floats
    outer: Bools
    cloud: Cloud
    rough: bool


def bent_design(target: Target, mode: Mode, draws: int = 0) -> BentDesign:
    """Quasi-random ``draws`` may take the design's place, since they bear far more reweighting."""
    d, learner = len(mode.theta), _Learner(target, mode)
    scanned = composite.scan(
        lambda theta: learner.evaluate(theta).log_density, mode, mode.point.log_density[0]
    )
    (scores, base), normal = composite.central_composite(d), composite.normal_points(_CLOUD, d)
    design, log_density = scanned.place(scores)
    points, cloud = learner.evaluate(design), Cloud(scanned.place(normal)[0], np.zeros(_CLOUD))
    log_shares = np.log(base) - log_density
    stand_in = Bent.of(cloud)
    for done in range(1, _ROUNDS + 1):
        kriging, before = learner.kriging(stand_in), cloud
        # The second cloud reaches what the first found at its edge.
        for _ in range(2):
            theta, log_volumes = _spread(stand_in, normal)
            cloud = Cloud(theta, log_volumes + kriging.log_density(theta))
            stand_in = Bent.of(cloud)
        movement = _movement(cloud, before)
        if movement < _SETTLED or done == _ROUNDS:
            break
        learner.evaluate(kriging.most_doubtful(theta, log_volumes, _POINTS_EACH * d))
    if draws:
        design, log_shares = _spread(stand_in, normal[:draws])
        points = learner.evaluate(design)
    elif done > 1:
        design, log_density = stand_in.place(scores)
        points, log_shares = learner.evaluate(design), np.log(base) - log_density
    usable = np.isfinite(points.log_density)
    points, log_weights = points[usable], (log_shares + points.log_density)[usable]
    radius = np.sum(stand_in.straightened(points.theta) ** 2, axis=1)
    outer = radius > (np.quantile(radius, 0.95) if draws else np.inf)
    both = np.vstack([points.theta, cloud.theta])
    weights = np.concatenate([np.zeros(len(points)), softmax(cloud.log_weights)])
    kept = reweighted(both, weights, np.arange(len(points)), log_weights)
    rough = movement > _ROUGH or _is_branched(stand_in, cloud)
    return BentDesign(points, np.log(kept) + logsumexp(cloud.log_weights), outer, cloud, rough)
