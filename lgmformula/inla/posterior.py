"""The posterior that a fit leaves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from lgmformula._typing import Bools, Floats, Hyper, Ints
from lgmformula.families.joint import members_of
from lgmformula.inla import effort
from lgmformula.inla.field.conditional import Conditional, correct, expand
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.field.laplace import laplace
from lgmformula.inla.field.propagation import restore
from lgmformula.inla.hyper.search import Mode
from lgmformula.inla.hyper.target import Points, footprint
from lgmformula.inla.hyper.thinning import thin
from lgmformula.linalg.memory import chunks


def conditional(evidence: Evidence, points: Points, whole: bool = True) -> tuple[Conditional, Floats]:
    """The latent field at evaluated points, and what that adds to their log densities."""
    if points.sites.size:
        return restore(evidence, points.theta, points.latent, points.sites, whole), np.zeros(len(points))
    state = expand(evidence, laplace(evidence, points.theta, points.latent, 1e-3))
    return state, np.zeros(len(points)) if evidence.family.quadratic else correct(state).term


def states(evidence: Evidence, points: Points, extra: float = 0) -> Iterator[tuple[slice, Conditional]]:
    """`conditional`, a batch of points at a time."""
    for part in chunks(len(points), footprint(evidence, bool(points.sites.size)) + extra):
        with np.errstate(all="ignore"):
            state = conditional(evidence, points[part])[0]
        yield part, state


@dataclass(frozen=True)
class Moments:
    """Conditional means and variances at a few weighted points, each (points, 2, quantities).

    The coefficients are the user's, and ``eta`` holds every offset.
    """

    index: Ints
    weights: Floats
    coefficients: Floats
    effects: Floats
    eta: Floats


@dataclass(frozen=True)
class Posterior:
    """Weighted hyperparameter points, from which every summary is computed when it is first needed."""

    evidence: Evidence
    mode: Mode
    points: Points
    log_weights: Floats
    outer: Bools
    scheme: str
    hyper_quantiles: Floats
    evaluations: int
    doubts: tuple[str, ...]
    # The part of the next term of the Laplace expansion that the weights had when the points were laid.
    lean: Floats | float = 0.0

    @property
    def propagated(self) -> bool:
        return bool(self.points.sites.size)

    @property
    def moving_names(self) -> list[str]:
        """The free hyperparameters that may move a likelihood's peak along the predictor."""
        problem = self.evidence.assembly.problem
        curved = [member for member in members_of(problem.family) if not member.family.quadratic]
        return [
            name for member in curved for name in member.names.values() if name not in problem.space.fixed
        ]

    @property
    def sides_move(self) -> bool:
        """Whether both sides of a split may follow a hyperparameter, as an intercept follows a factor."""
        return bool(self.moving_names or self.evidence.assembly.slopes)

    @cached_property
    def weights(self) -> Floats:
        return softmax(self.log_weights)

    @property
    def log_marginal_likelihood(self) -> float:
        return float(logsumexp(self.log_weights))

    @property
    def central(self) -> int:
        """The point of highest density."""
        return int(np.argmax(self.points.log_density))

    @cached_property
    def centre(self) -> Conditional:
        """The latent field at the central point."""
        with np.errstate(all="ignore"):
            return conditional(self.evidence, self.points[[self.central]])[0]

    def family_values(self, index: Ints) -> Hyper:
        """The family's hyperparameters at some of the points, each (points, 1)."""
        values = self.evidence.assembly.problem.space.values(self.points.theta[index])["family"]
        return {name: value[:, None] for name, value in values.items()}

    def thinned(self, times: float) -> tuple[Ints, Floats]:
        """Points and weights: ``times`` as many as the marginals use, or all if there are no more."""
        widest = np.diag(self.mode.covariance).max(initial=0)
        size = times * effort.mixture_points(self.evidence, len(self.mode.theta), widest)
        if len(self.points) <= size:
            return np.arange(len(self.points)), self.weights
        return thin(self.points.theta, self.weights, int(size), sds=self.evidence.assembly.problem.space.sds)

    def states(self, index: Ints, extra: float = 0) -> Iterator[tuple[slice, Conditional]]:
        """The latent field at some of the points, a batch at a time; ``extra`` floats a point go with it."""
        return states(self.evidence, self.points[index], extra)

    def amended(self, log_weights: Floats, hyper_quantiles: Floats, doubts: tuple[str, ...]) -> "Posterior":
        """The same points under their final weights. The centre does not depend on those, and is kept."""
        result = replace(self, log_weights=log_weights, hyper_quantiles=hyper_quantiles, doubts=doubts)
        vars(result)["centre"] = self.centre
        return result
