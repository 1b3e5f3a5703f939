"""The fit without a group, at some hyperparameter points: what is wanted of it, and how that is read off."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lgmformula._typing import Floats, Ints
from lgmformula.criticism import histories
from lgmformula.criticism.conflict.between import divide_out
from lgmformula.criticism.conflict.nodes import Nodes
from lgmformula.criticism.conflict.sides import Side
from lgmformula.criticism.conflict.within import row_variances
from lgmformula.criticism.histories import Joint
from lgmformula.criticism.loo import log_predictive
from lgmformula.inla.field.conditional import Conditional
from lgmformula.inla.posterior import Posterior
from lgmformula.linalg import dense

# The shares of the posterior at which `histories_total` cuts the points. The widest matter most to an
# outlier.
_STRATA = np.array([0, 0.5, 0.85, 0.97, 1])


@dataclass(frozen=True)
class Question:
    """Whether a group's prediction is wanted, and which quantities' moments are.

    Each quantity is a row of ``on_latent`` times the engine's latent vector, plus one of ``on_hyper`` times
    the reported hyperparameters.
    """

    predicts: bool
    on_latent: Floats
    on_hyper: Floats

    def of_theta(self, posterior: Posterior, theta: Floats) -> Floats:
        return posterior.evidence.assembly.problem.space.report(theta) @ self.on_hyper.T

    def read(self, posterior: Posterior, state: Conditional) -> tuple[Floats, Floats, Floats]:
        """The means and variances, (points, quantities), and the covariances with the latent vector."""
        columns = np.zeros((len(state.mean), *self.on_latent.shape))
        if (solved := self.on_latent.any(axis=1)).any():
            columns[:, solved] = state.factor.solve_many(self.on_latent[None, solved])
        means = state.mean @ self.on_latent.T + self.of_theta(posterior, state.priors.theta)
        return means, np.sum(columns * self.on_latent, axis=2), columns


class Reduced(NamedTuple):
    """Each array is led by the axes (groups, points).

    ``log_predictive`` is log p(y_group | y_rest, theta). The quantities' ``means`` and ``variances`` are
    without the group, and those with it are ``full_``.
    """

    log_predictive: Floats
    means: Floats
    variances: Floats
    full_means: Floats
    full_variances: Floats

    def summary(self, before: Floats) -> "Summary":
        """Under the points' weights in the full fit. Errors that the two fits share cancel."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(before / before.sum()) - self.log_predictive
        log_weights[np.isnan(log_weights)] = -np.inf
        after, full = softmax(log_weights, axis=1), np.broadcast_to(before / before.sum(), log_weights.shape)
        mean, sd = moments(after, np.nan_to_num(self.means), np.nan_to_num(self.variances))
        full_mean, full_sd = moments(full, self.full_means, self.full_variances)
        values = np.nan_to_num(self.log_predictive)[..., None]
        tilt = moments(full, values, 0 * values)[1][:, 0]
        return Summary(
            -logsumexp(log_weights, axis=1), (mean - full_mean) / full_sd, sd / full_sd, after, tilt
        )

    def variance_shares(self, after: Floats) -> Floats:
        """Each point's share of the variances without the groups: (quantities, groups, points)."""
        means, variances = np.nan_to_num(self.means), np.nan_to_num(self.variances)
        mean, sd = moments(after, means, variances)
        return after * np.moveaxis((variances + (means - mean[:, None]) ** 2) / sd[:, None] ** 2, 2, 0)


class Summary(NamedTuple):
    """For each group. ``shift`` and ``spread`` are in the full fit's sds, and ``after`` is the weights.

    ``tilt`` is the sd of the log predictive over the points, which is about how far the posterior moves.
    """

    elpd: Floats
    shift: Floats
    spread: Floats
    after: Floats
    tilt: Floats


def moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of mixtures over the second axis."""
    mean = (weights[:, None] @ means)[:, 0]
    return mean, np.sqrt((weights[:, None] @ (variances + (means - mean[:, None]) ** 2))[:, 0])


class Downdate(NamedTuple):
    """A `Reduced`, with the node's mean and covariance without the group, and the predictors of its rows."""

    log_predictive: Floats
    means: Floats
    variances: Floats
    full_means: Floats
    full_variances: Floats
    node_mean: Floats
    node_covariance: Floats
    row_densities: Floats

    @property
    def reduced(self) -> Reduced:
        return Reduced(*self[: len(Reduced._fields)])


def downdated(
    posterior: Posterior, state: Conditional, batches: list[Nodes], question: Question
) -> list[Downdate]:
    """From each node's own covariance. A quantity follows the node by its regression on it."""
    centre, (means, variances, columns) = posterior.centre, question.read(posterior, state)
    changes, found = state.priors.changes - centre.priors.changes, []
    for nodes in batches:
        covariance = nodes.covariances(state.factor, changes)
        out = divide_out(state, nodes, covariance)
        on_support = np.moveaxis(columns[:, :, nodes.support], 2, 0)
        cross = on_support @ nodes.basis[:, None].swapaxes(2, 3)
        for at, change in enumerate(changes.T):
            cross += change[:, None, None] * (on_support @ nodes.slopes[:, None, at].swapaxes(2, 3))
        slopes = cross @ out.full_precision
        found.append(
            Downdate(
                out.log_predictive,
                means + dense.apply(slopes, out.shift),
                variances + np.sum(slopes @ (out.covariance - covariance) * slopes, axis=3),
                np.broadcast_to(means, (len(nodes), *means.shape)),
                np.broadcast_to(variances, (len(nodes), *means.shape)),
                nodes.deviations(state.mean, state.priors, centre) + out.shift,
                out.covariance,
                _node_rows(state, nodes, out.shift, out.covariance, question),
            )
        )
    return found


def _node_rows(
    state: Conditional, nodes: Nodes, shift: Floats, covariance: Floats, question: Question
) -> Floats:
    """Each row's own log predictive density: (groups, points, rows), and 0 in the padding."""
    real = (nodes.weights > 0) & ~state.evidence.assembly.problem.spells[nodes.rows]
    found = np.zeros(
        (len(state.mean), *real.shape) if question.predicts else (len(state.mean), len(nodes), 0)
    )
    if question.predicts and real.any():
        rows, moves = nodes.rows[real], (shift @ nodes.design.swapaxes(1, 2)).swapaxes(0, 1)[:, real]
        variance = row_variances(nodes.design, covariance).swapaxes(0, 1)[:, real]
        prior, near = (state.eta[:, rows] + moves, variance), (state.eta[:, rows], state.variance[:, rows])
        found[:, real] = log_predictive(state.evidence, rows, state.priors.family, prior, near)
    return found.swapaxes(0, 1)


def histories_total(centre: Conditional, nodes: Nodes, side: Side) -> Floats:
    """For each group, the sum of the own elpd of its rows in a Cox model, which `downdated` leaves out.

    Each costs a quadrature over all its spells. So the points are first merged into a few normals, from the
    narrowest to the widest.
    """
    problem, total = centre.evidence.assembly.problem, np.zeros(len(nodes))
    if not (is_spell := (nodes.weights > 0) & problem.spells[nodes.rows]).any():
        return total
    order = np.argsort(np.einsum("jkaa->jk", side.covariance), axis=1)
    reached = np.take_along_axis(
        np.take_along_axis(side.weights, order, 1).cumsum(axis=1), order.argsort(axis=1), 1
    )
    shares = np.diff([np.clip(edge - reached + side.weights, 0, side.weights) for edge in _STRATA], axis=0)
    strata = [side.reweighted(each / each.sum(axis=1, keepdims=True)).moments() for each in shares]
    group, place = np.zeros((2, len(problem.weights)), np.int64)
    group[nodes.rows[is_spell]], place[nodes.rows[is_spell]] = np.nonzero(is_spell)
    for some in histories.batches(problem, np.unique(problem.row_owners[nodes.rows[is_spell]])):
        own, eta = group[some.spells[:, 0]], centre.eta[0, some.spells]
        design, densities = nodes.design[group[some.spells], place[some.spells]], []
        for mean, covariance in strata:
            normal = Joint(
                eta + dense.apply(design, mean[own]), design @ covariance[own] @ design.swapaxes(1, 2)
            )
            densities.append(some.log_predictive(centre.evidence, centre.priors.family, normal, eta))
        total += np.bincount(own, logsumexp(densities, axis=0, b=np.diff(_STRATA)[:, None]), len(nodes))
    return total


class OwnRows:
    """The user's rows among some of the engine's, each to be predicted on its own."""

    def __init__(self, posterior: Posterior, rows: Ints) -> None:
        problem = posterior.evidence.assembly.problem
        owners = np.unique(problem.row_owners[rows[problem.spells[rows]]])
        self._posterior, self._plain = posterior, rows[~problem.spells[rows]]
        self._histories = histories.batches(problem, owners) if len(owners) else []

    def log_densities(self, others: Conditional, peaks: Floats) -> Floats:
        """From a state that lacks the rows: (points, rows).

        ``peaks`` is about where the full fit puts the predictors of all the rows, at each point. A Cox
        model's state must have a single point.
        """
        evidence, plain, hyper, found = self._posterior.evidence, self._plain, others.priors.family, []
        if len(plain):
            prior = others.eta[:, plain], others.variance[:, plain]
            near = peaks[:, plain], self._posterior.centre.variance[:, plain]
            found.append(log_predictive(evidence, plain, hyper, prior, near))
        for group, normal in histories.normals(others, self._histories):
            found.append(group.log_predictive(evidence, hyper, normal, peaks[0, group.spells])[None])
        return np.hstack(found)


def rows_total(weights: Floats, densities: Floats) -> Floats:
    """The sum of the rows' own elpd, from their log densities: (..., points, rows)."""
    counted = weights[..., None] > 0
    return logsumexp(np.where(counted, densities, 0), b=weights[..., None], axis=-2).sum(axis=-1)
