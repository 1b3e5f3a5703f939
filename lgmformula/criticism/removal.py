"""Dividing rows out of a fit, with no new fit, and how far to trust the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lgmformula._typing import Bools, Floats, Ints
from lgmformula.inla import effort
from lgmformula.inla.field.conditional import Conditional, correct, expand
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.field.laplace import laplace
from lgmformula.inla.field.propagation import propagate
from lgmformula.inla.posterior import Posterior
from lgmformula.linalg import dense

COVERING_NODES = 40
# A log or a logit with a smaller sd stays near normal, even beside a wide one.
NARROW = 0.15
# The part of an sd, in the full fit's, that a new fit may owe to the edge of its lattice beyond the full
# fit's.
_MOST_FROM_EDGE = 0.1


def without(state: Conditional, evidence: Evidence) -> tuple[Conditional, Floats]:
    """The state with only the sites of ``evidence``'s rows, and the change in each point's log density."""
    kept = evidence.weights > 0
    height, slope, curvature, third = (
        part * kept for part in (state.height, state.slope, state.curvature, state.third)
    )
    factor = evidence.factorize(state.priors, curvature)
    gradient = state.priors.rows.transpose_times(slope - state.slope)
    step = factor.solve(gradient)
    change = dense.dot(step, gradient) + state.factor.log_determinant - factor.log_determinant
    reduced = replace(state, evidence=evidence, factor=factor, eta=state.eta.copy())
    reduced.height, reduced.slope, reduced.curvature, reduced.third = height, slope, curvature, third
    reduced.move(step)
    return reduced, 0.5 * change - state.height[:, ~kept].sum(axis=1)


def fit_at_point(
    posterior: Posterior, evidence: Evidence, theta: Floats, tolerance: float = 0.1
) -> Conditional:
    """The latent field of other rows, with sites of their own. Its log density has the next Laplace term."""
    state = expand(evidence, laplace(evidence, theta, posterior.mode.start(theta), tolerance))
    if posterior.propagated:
        propagate(state, 0.025)
    elif not evidence.family.quadratic:
        state.log_density = state.log_density + correct(state).term
    return state


def log_total(logs: Floats) -> Floats:
    """log(sum(exp)) down the first axis. SciPy's spends several times as long on checks of a small array."""
    top = logs.max(axis=0)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).sum(axis=0))


def covering_nodes(
    prior: tuple[Floats, Any], near: tuple[Floats, Floats], count: int = COVERING_NODES
) -> tuple[Floats, Floats]:
    """Nodes and log masses for a normal ``prior``: (nodes, points, rows). Each pair is a mean and a variance.

    The nodes are close together ``near`` the likelihood's changes, and spread out to cover the prior.
    """
    mean, sd, centre, scale = prior[0], np.sqrt(prior[1]) + 1e-12, near[0], 2 * np.sqrt(near[1]) + 1e-12
    low, high = (
        np.arcsinh(np.maximum(side * (mean - centre) + 6 * sd, 3 * scale) / scale) for side in (-1, 1)
    )
    u = -low + (low + high) * np.linspace(0, 1, count)[:, None, None]
    eta = centre + scale * np.sinh(u)
    log_mass = np.log(np.cosh(u)) - 0.5 * ((eta - mean) / sd) ** 2
    return eta, log_mass - log_total(log_mass)


def uncovered(posterior: Posterior, index: Ints, before: Floats, after: Floats, times: float = 4) -> Bools:
    """Whether each row of new weights for the points ``index`` has moved off them.

    That is, whether the outermost points have gained more than ``times`` their weight.
    """
    outer = posterior.outer[index]
    lost = ~(after @ outer <= np.clip(times * (before @ outer), 0.015, 0.35))
    if posterior.scheme == "grid" and len(index) == len(posterior.points):
        return lost
    efficiency = 1 / (after**2 @ (1 / before))
    return lost | ~(efficiency > (0.8 if posterior.scheme == "ccd" else 0.3))


def hyper_widths(posterior: Posterior) -> Floats:
    """The sd of the log or logit behind each reported hyperparameter. One with several gets the largest."""
    space, sds = posterior.evidence.assembly.problem.space, np.sqrt(np.diag(posterior.mode.covariance))
    axes = (space.axis[name] for name in space.names)
    return np.array([sds.max() if axis is None else sds[axis] for axis in axes])


def _sds(weights: Floats, values: Floats) -> Floats:
    weights = weights / weights.sum()
    return np.sqrt(weights @ (values - weights @ values) ** 2)


def _from_edge(posterior: Posterior) -> tuple[Floats, Floats]:
    """Each reported hyperparameter's sd, and the part of it that is owed to the outermost points."""
    values = posterior.evidence.assembly.problem.space.report(posterior.points.theta)
    sd = _sds(posterior.weights, values)
    return sd, sd - _sds(posterior.weights * ~posterior.outer, values)


def cut_short(full: Posterior, new: Posterior) -> Bools:
    """The hyperparameters whose tails grow so long in a new fit that the lattice's end decides their sds.

    Such an sd, as of a field's range, may well be infinite. Two fits of the same data then differ in it.
    """
    if not full.scheme == new.scheme == "grid":
        return np.zeros(len(full.hyper_quantiles), bool)
    (sd, before), after = _from_edge(full), _from_edge(new)[1]
    return (after - before > _MOST_FROM_EDGE * sd) & (np.ptp(full.hyper_quantiles, axis=1) > 0)


def regression(state: Conditional, vectors: Floats) -> tuple[Floats, Floats]:
    """Each block's covariance of z = ``vectors`` @ x, and every row's regression on z: (blocks, r, rows)."""
    solved = state.factor.solve_many(vectors.reshape(1, -1, vectors.shape[2])).reshape(vectors.shape)
    covariance = solved @ vectors.swapaxes(1, 2)
    return covariance, state.priors.rows.times(dense.inverse(dense.nudged(covariance))[0] @ solved)


def site_drift(
    state: Conditional, vectors: Floats, rows: Ints, shift: Floats, widened: Floats
) -> tuple[Floats, Floats]:
    """First-order errors in the mean and covariance of z that come from keeping the other rows' sites.

    Taking out ``rows`` shifts z and widens its covariance. The other rows follow by regression, to where
    their sites, made for the full fit, are no longer quite right.
    """
    covariance, slopes = regression(state, vectors)
    slopes[np.arange(len(rows))[:, None], :, rows] = 0
    moved = (shift[:, None] @ slopes)[:, 0]
    spread = moved**2 + np.einsum("jai,jai->ji", (widened - covariance) @ slopes, slopes)
    cross = widened @ slopes
    return dense.apply(cross, 0.5 * state.third * spread), (
        cross * (state.third * moved)[:, None]
    ) @ cross.swapaxes(1, 2)


def screen(risk: Floats, work_each: float, fails: Callable[[Ints], Bools]) -> Bools:
    """Check the riskiest items, a batch at a time: all if that is cheap, else until a batch passes."""
    order, failed = np.argsort(-risk, kind="stable"), np.zeros(len(risk), bool)
    size, spent = effort.screen_batch(work_each), 0.0
    for start in range(0, len(order), size):
        batch = order[start : start + size]
        failed[batch] = fails(batch)
        spent += len(batch) * work_each
        if spent > effort.SCREEN_WORK and not failed[batch].any():
            break
    return failed
