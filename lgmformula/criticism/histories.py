"""A Cox model's rows, each of which the engine holds as several spells.

A row's likelihood is the product of its spells', and depends on their predictors almost wholly through the
cumulative hazard. So the direction that moves that is integrated by quadrature. What is left of each spell's
predictor is taken to second order, which is exact for the event's own log hazard.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from lgmformula._typing import Floats, Hyper, Ints
from lgmformula.criticism.removal import COVERING_NODES, covering_nodes, log_total
from lgmformula.inla.field.conditional import Conditional, hermite
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.problem import Problem
from lgmformula.linalg import dense

_ROWS_AT_ONCE, _FEW_NODES = 128, 13
# A variance that grows by more than this without the row is lost to cancellation.
_MOST_WIDENING = 1e7


class Joint(NamedTuple):
    """A normal for each row's spells: (rows, spells), and (rows, spells, spells)."""

    mean: Floats
    covariance: Floats


class _Line(NamedTuple):
    """The spells' predictors are ``origin`` + ``loading`` z, for a standard normal z, and a remainder.

    The remainder adds ``offset`` to the mean of the log likelihood, and ``variance`` to its variance.
    ``peak`` and ``width`` are about the mean and variance of z in the full fit.
    """

    origin: Floats
    loading: Floats
    offset: Floats
    variance: Floats
    peak: Floats
    width: Floats

    def at(self, z: Floats) -> Floats:
        return self.origin + self.loading * z[..., None]


@dataclass(frozen=True)
class Histories:
    """Some of the user's ``rows``, with their ``spells`` as a rectangle. Its padding has no ``weights``."""

    rows: Ints
    spells: Ints
    weights: Floats

    @staticmethod
    def of(problem: Problem, rows: Ints) -> "Histories":
        starts, counts = (part[rows] for part in problem.spell_runs)
        offsets = np.arange(counts.max())
        real = offsets < counts[:, None]
        spells = starts[:, None] + offsets * real
        return Histories(rows, spells, problem.weights[spells] * real)

    def _total(self, values: Floats) -> Floats:
        return np.sum(np.where(self.weights > 0, values * self.weights, 0), axis=-1)

    def _line(self, evidence: Evidence, hyper: Hyper, normal: Joint, near: Floats) -> _Line:
        slope, curvature = self.weights * evidence.family.derivatives(
            evidence.response[self.spells], near, hyper
        )
        total = curvature.sum(axis=1)
        shares = curvature + 1e-100 * self.weights
        shares /= shares.sum(axis=1, keepdims=True)
        cross = dense.apply(normal.covariance, shares)
        sd = np.sqrt(dense.dot(cross, shares)) + 1e-12
        loading = cross / sd[:, None]
        own = np.einsum("jkk->jk", normal.covariance) - loading**2
        return _Line(
            origin=normal.mean + own / 2,
            loading=loading,
            offset=-dense.dot(slope + curvature, own) / 2,
            variance=dense.dot(dense.apply(normal.covariance, slope), slope) - dense.dot(slope, loading) ** 2,
            peak=dense.dot(shares, near - normal.mean) / sd,
            width=1 / (1 + total * sd**2),
        )

    def predictive(
        self, evidence: Evidence, hyper: Hyper, prior: Joint, near: Floats
    ) -> tuple[Floats, Floats]:
        """log p(y) and P(T <= y) at one point. The integrand peaks ``near`` these predictors."""
        line, response = self._line(evidence, hyper, prior, near), evidence.response[self.spells]
        z, log_mass = covering_nodes((np.zeros((1, len(near))), 1.0), (line.peak, line.width))
        eta, log_mass = line.at(z[:, 0]), log_mass[:, 0]
        value = self._total(evidence.family.log_density(response, eta, hyper))
        survival = np.prod(1 - evidence.family.cdf(response, eta, hyper), axis=-1, where=self.weights > 0)
        log_density = log_total(log_mass + value) + line.offset + line.variance / 2
        return log_density, 1 - np.sum(np.exp(log_mass) * survival, axis=0)

    def log_predictive(self, evidence: Evidence, hyper: Hyper, prior: Joint, near: Floats) -> Floats:
        """The first of `predictive`'s results. A narrow prior needs few nodes."""
        line = self._line(evidence, hyper, prior, near)
        count = _FEW_NODES if np.abs(line.loading).max() < 1 else COVERING_NODES
        z, log_mass = covering_nodes((np.zeros((1, len(near))), 1.0), (line.peak, line.width), count)
        value = self._total(
            evidence.family.log_density(evidence.response[self.spells], line.at(z[:, 0]), hyper)
        )
        return log_total(log_mass[:, 0] + value) + line.offset + line.variance / 2

    def log_likelihoods(self, state: Conditional, normal: Joint, nodes: int) -> tuple[Floats, Floats, Floats]:
        """At nodes of the posterior: their log mass, and the log likelihood's mean and variance there."""
        evidence, hyper, (z, weights) = state.evidence, state.priors.family, hermite(nodes)
        line, (slope, curvature) = self._line(evidence, hyper, normal, normal.mean), self.sites(state)
        value = self._total(
            evidence.family.log_density(evidence.response[self.spells], line.at(z[:, None]), hyper)
        )
        site = np.outer(z, dense.dot(slope, line.loading)) - np.outer(
            z**2 / 2, dense.dot(curvature, line.loading**2)
        )
        return (
            log_softmax(np.log(weights)[:, None] + value - site, axis=0),
            value + line.offset,
            line.variance,
        )

    def sites(self, state: Conditional) -> tuple[Floats, Floats]:
        real = self.weights > 0
        return state.slope[0, self.spells] * real, state.curvature[0, self.spells] * real

    def cavity(self, state: Conditional, normal: Joint) -> Joint:
        """The normal without the row's own sites. NaN where nothing else informs it."""
        slope, curvature = self.sites(state)
        kept = (1 + _MOST_WIDENING**-2) * np.eye(slope.shape[1]) - normal.covariance * curvature[:, None]
        covariance = np.linalg.solve(kept, normal.covariance)
        widening = np.einsum("jkk->jk", covariance) / np.einsum("jkk->jk", normal.covariance)
        covariance[~((widening > 0.5) & (widening < _MOST_WIDENING)).all(axis=1)] = np.nan
        return Joint(normal.mean - dense.apply(covariance, slope), covariance)


def batches(problem: Problem, rows: Ints) -> list[Histories]:
    """Rows that share a baseline go together, the longest first."""
    starts, counts = (part[rows] for part in problem.spell_runs)
    on_baseline = problem.design[starts] - problem.design[rows]
    ordered = rows[np.lexsort([-counts, on_baseline.indices[on_baseline.indptr[:-1]]])]
    return [
        Histories.of(problem, ordered[at : at + _ROWS_AT_ONCE]) for at in range(0, len(rows), _ROWS_AT_ONCE)
    ]


def normals(state: Conditional, groups: list[Histories]) -> Iterator[tuple[Histories, Joint]]:
    """At the state's one point. A spell's predictor is its row's plus some of the baseline."""
    if not groups:
        return
    design, size = state.design, state.evidence.assembly.size
    nodes, columns = np.empty(0, np.int64), np.empty((0, size))
    for group in groups:
        count, length = group.spells.shape
        shares = design[group.spells.ravel()] - design[np.repeat(group.rows, length)]
        if not np.isin(shares.indices, nodes).all():
            nodes = np.unique(shares.indices)
            columns = state.factor.solve_many((nodes[:, None] == np.arange(size))[None] * 1.0)[0]
        shares = shares[:, nodes].toarray().reshape(count, length, -1)
        cross = shares @ (design[group.rows] @ columns.T)[..., None]
        covariance = shares @ columns[:, nodes] @ shares.swapaxes(1, 2) + cross + cross.swapaxes(1, 2)
        yield group, Joint(state.eta[0, group.spells], covariance + state.variance[0, group.rows, None, None])
