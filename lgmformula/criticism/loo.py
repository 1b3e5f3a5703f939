"""Leave-one-out prediction of each row: CPO and PIT."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from lgmformula._typing import Bools, Floats, Hyper, Ints
from lgmformula.criticism import histories
from lgmformula.criticism.removal import COVERING_NODES, covering_nodes, screen, site_drift, uncovered
from lgmformula.errors import FitError
from lgmformula.families.joint import Piece, pieces
from lgmformula.inla import effort
from lgmformula.inla.field.conditional import Conditional, hermite
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.field.pools import pooling
from lgmformula.inla.field.tilting import pooled_quadratures
from lgmformula.inla.fitting import fit, refit
from lgmformula.inla.marginals.movement import row_peaks
from lgmformula.inla.posterior import Posterior
from lgmformula.linalg.dense import apply, dot
from lgmformula.linalg.memory import chunks
from lgmformula.parallel import Workers

# Under a prior with less variance than this, in units, a few nodes about the integrand's mode serve.
_GENTLE, _MODE_STEPS, _MODE_NODES = 1.0, 2, 5

# Beyond this many standard deviations, a normal no longer describes the predictor's posterior.
_TAIL = 2.0

# The most by which dividing a row out may shrink the effective number of points.
_MOST_REWEIGHTING = 2.0
# The nodes of a pool's posterior serve for a row if leaving it out moves under this much to their edge.
_POOL_NODES, _AT_EDGE = 31, 1e-3
_OWN_LEVERAGE = 0.1
# Below minus this, a log likelihood cannot be subtracted from a sum that holds it.
_DEEPEST = 1e12


def _cavity(state: Conditional, rows: Ints) -> tuple[Floats, Floats]:
    """Each row's predictor's mean and variance without its site. NaN where nothing else informs it."""
    variance = state.variance[:, rows]
    kept = 1 - state.curvature[:, rows] * variance
    variance = np.where(kept > 1e-9, variance / kept, np.nan)
    return state.eta[:, rows] - variance * state.slope[:, rows], variance


def predictive(
    evidence: Evidence, rows: Ints, hyper: Hyper, prior: tuple[Floats, Floats], near: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """log p(y_i) and P(Y <= y_i) under a normal ``prior`` for eta_i. The integrand peaks ``near``."""
    found = np.empty((2, *np.broadcast_shapes(*map(np.shape, (*prior, *near)))))
    for piece in pieces(evidence.family, evidence.response[rows], hyper):
        own, peak = ([each[..., piece.where] for each in pair] for pair in (prior, near))
        found[..., piece.where] = _predictive(piece, evidence.weights[rows][piece.where], own, peak)
    return found[0], found[1]


def log_predictive(
    evidence: Evidence, rows: Ints, hyper: Hyper, prior: tuple[Floats, Floats], near: tuple[Floats, Floats]
) -> Floats:
    """The first of `predictive`'s results, several times faster."""
    found = np.empty(np.broadcast_shapes(*map(np.shape, (*prior, *near))))
    for some in chunks(len(rows), COVERING_NODES * len(found)):
        for piece in pieces(evidence.family, evidence.response[rows[some]], hyper):
            own, peak = ([each[:, some][:, piece.where] for each in pair] for pair in (prior, near))
            weights = evidence.weights[rows[some]][piece.where]
            if piece.family.quadratic:
                values = _predictive(piece, weights, own, peak)[0]
            elif (
                piece.family.log_concave and own[1].max() < _GENTLE * evidence.assembly.units[rows].min() ** 2
            ):
                values = _about_the_mode(piece, weights, own, peak[0])
            else:
                eta, log_mass = covering_nodes((own[0], own[1]), (peak[0], peak[1]))
                values = logsumexp(
                    log_mass + weights * piece.family.log_density(piece.response, eta, piece.hyper), axis=0
                )
            found[:, some][:, piece.where] = values
    return found


def _about_the_mode(piece: Piece, weights: Floats, prior: list[Floats], start: Floats) -> Floats:
    """Adaptive Gauss-Hermite quadrature (Liu and Pierce 1994), for an integrand that is nearly normal."""
    (_, family, response, hyper), (mean, variance), mode = piece, (prior[0], prior[1] + 1e-24), start
    for _ in range(_MODE_STEPS):
        slope, curvature = family.derivatives(response, mode, hyper)
        spread = 1 / (weights * curvature + 1 / variance)
        mode = mode + spread * (weights * slope - (mode - mean) / variance)
    scores, masses = (each[:, None, None] for each in hermite(_MODE_NODES))
    eta = mode + np.sqrt(spread) * scores
    at_mode = family.log_density(response, mode, hyper) - family.log_kernel(response, mode, hyper)
    values = (
        weights * family.log_kernel(response, eta, hyper) + (scores**2 - (eta - mean) ** 2 / variance) / 2
    )
    middle = values[_MODE_NODES // 2]
    total = np.sum(masses * np.exp(values - middle), axis=0)
    return weights * at_mode + middle + np.log(total * np.sqrt(spread / variance))


def _predictive(
    piece: Piece, weights: Floats, prior: list[Floats], near: list[Floats]
) -> tuple[Floats, Floats]:
    (_, family, response, hyper), (mean, variance) = piece, prior
    if family.quadratic:
        slope, precision = family.derivatives(response, mean, hyper)
        residual, widening = slope / precision, 1 + weights * precision * variance
        peak = weights * family.log_density(response, mean + residual, hyper)
        log_density = peak - 0.5 * (np.log(widening) + weights * precision * residual**2 / widening)
        return log_density, ndtr(residual / np.sqrt(variance + 1 / precision))
    eta, log_mass = covering_nodes((mean, variance), (near[0], near[1]))
    log_density = logsumexp(log_mass + weights * family.log_density(response, eta, hyper), axis=0)
    return log_density, np.sum(np.exp(log_mass) * family.cdf(response, eta, hyper), axis=0)


def _divide_out_of_pools(state: Conditional, seen: Ints, log_density: Floats, below: Floats) -> None:
    """Improve pooled rows' values in place, by dividing each likelihood out of its pool's true posterior.

    The Gaussian of a level with no events has an upper tail that the other rows of that level rule out.
    """
    evidence, hyper = state.evidence, state.priors.family
    for found in pooled_quadratures(state, _POOL_NODES):
        response, plain = evidence.response[found.rows], np.isin(found.rows, seen)
        at = np.searchsorted(seen, found.rows[plain])
        own = evidence.weights[found.rows] * evidence.family.log_density(response, found.eta, hyper)
        log_mass = np.where(own > -_DEEPEST, found.log_mass - own, -np.inf)
        mass = softmax(log_mass, axis=0)
        covered = mass[found.edge].sum(axis=0) < _AT_EDGE
        # A row that moves its own part far has too few nodes there.
        covered &= np.abs(state.curvature[:, found.rows]) * found.own_variance < _OWN_LEVERAGE
        log_density[:, at] = np.where(
            covered[:, plain], -logsumexp(log_mass, axis=0)[:, plain], log_density[:, at]
        )
        pit = np.sum(mass * evidence.family.cdf(response, found.eta, hyper), axis=0)
        below[:, at] = np.where(covered[:, plain], pit[:, plain], below[:, at])


def _drifted(posterior: Posterior, rows: Ints) -> Bools:
    """The rows whose removal moves the others enough to change log CPO by 0.1."""
    state = posterior.centre
    mean, variance = (part[0] for part in _cavity(state, rows))
    own = np.ones((len(rows), 1))
    return _moves_others(
        state, rows[:, None], own, mean - state.eta[0, rows], state.variance[0, rows], variance
    )


def _moves_others(
    state: Conditional, rows: Ints, shares: Floats, shift: Floats, narrow: Floats, wide: Floats
) -> Bools:
    """For each set of ``rows``, from a combination of them that its removal shifts and widens."""
    assembly = state.evidence.assembly

    def fails(which: Ints) -> Bools:
        own, d, v = rows[which], shift[which], wide[which]
        vectors = shares[which, None] @ state.design[own.ravel()].toarray().reshape(*own.shape, -1)
        in_mean, in_variance = site_drift(state, vectors, own, d[:, None], v[:, None, None])
        error = np.abs(d * in_mean[:, 0] / v)
        error += np.abs((d**2 + narrow[which] - v) * in_variance[:, 0, 0]) / (2 * v**2)
        return error > 0.1

    risk = np.nan_to_num(np.abs(shift) ** 3 / wide)
    return screen(risk, assembly.count + assembly.system.storage, fails)


def _spells_drifted(posterior: Posterior, rows: Ints) -> Bools:
    """The same for a Cox model's rows, along the cumulative hazard and along the pull of their removal.

    The Gaussian of a level with next to no events is too far from its posterior for any of its rows.
    """
    state, problem = posterior.centre, posterior.evidence.assembly.problem
    every = histories.Histories.of(problem, rows)
    directions = np.array(every.sites(state))
    shift, narrow, wide = np.empty((3, *directions.shape[:2]))
    for group, normal in histories.normals(state, histories.batches(problem, rows)):
        at, cavity = np.searchsorted(rows, group.rows), group.cavity(state, normal)
        own = directions[:, at, : group.spells.shape[1]]
        shift[:, at] = dot(own, cavity.mean - normal.mean)
        narrow[:, at], wide[:, at] = (dot(own, apply(each.covariance, own)) for each in (normal, cavity))
    failed = [
        _moves_others(state, every.spells, *each)
        for each in zip(directions, shift, narrow, wide, strict=True)
    ]
    if posterior.propagated:
        failed.append(np.isin(rows, problem.row_owners[pooling(posterior.evidence).rare.rows]))
    return np.logical_or.reduce(failed)


def _of_spells(posterior: Posterior, index: Ints, rows: Ints, near: Floats | None = None) -> Floats:
    """log p(y_i) and P(Y <= y_i) for a Cox model's rows: (2, points, rows).

    Each is divided out of the fit, unless that lacks them already and their predictors are ``near`` others.
    """
    problem, found = posterior.evidence.assembly.problem, np.empty((2, len(index), len(rows)))
    groups = histories.batches(problem, rows)
    for k in range(len(index)):
        _, state = next(posterior.states(index[[k]]))
        for group, normal in histories.normals(state, groups):
            prior, peak = (
                (group.cavity(state, normal), normal.mean) if near is None else (normal, near[group.spells])
            )
            at = np.searchsorted(rows, group.rows)
            found[:, k, at] = group.predictive(posterior.evidence, state.priors.family, prior, peak)
    return found


def _refitted(posterior: Posterior, row: int) -> tuple[float, float]:
    evidence = posterior.evidence
    reduced = Evidence(evidence.assembly, evidence.assembly.problem.row_owners != row)
    if reduced.unseen.size:
        return np.nan, np.nan
    try:
        with np.errstate(all="ignore"):
            return _predicted(posterior, reduced, np.array([row]))
    except FitError:
        return np.nan, np.nan


def _predicted(posterior: Posterior, reduced: Evidence, rows: Ints) -> tuple[float, float]:
    evidence = posterior.evidence
    if evidence.assembly.problem.spell_runs[1][rows[0]]:
        # Some interval's hazard rests on such a row, and is far from normal without it.
        log_cpo, others = _evidence_ratio(posterior, reduced)
        index, weights = others.thinned(1)
        return log_cpo, float(weights @ _of_spells(others, index, rows, posterior.centre.eta[0])[1, :, 0])
    others = refit(posterior, reduced)
    index, weights = others.thinned(4)
    values, distance = np.empty((2, len(index), 1)), np.empty((len(index), 1))
    peaks, width = row_peaks(posterior, others.points.theta[index], rows)
    for part, state in others.states(index):
        prior, near = (state.eta[:, rows], state.variance[:, rows]), (peaks[part], width)
        values[:, part] = predictive(evidence, rows, state.priors.family, prior, near)
        distance[part] = np.abs(near[0] - prior[0]) / np.sqrt(prior[1])
    log_density, below = values[..., 0]
    after = softmax(np.log(weights) + log_density)
    log_cpo, pit = float(logsumexp(log_density, b=weights)), float(weights @ below)
    in_tail = evidence.assembly.curved[rows[0]] and after @ distance[:, 0] > _TAIL
    in_rare_pool = posterior.propagated and rows[0] in pooling(evidence).rare.rows
    if in_tail or in_rare_pool or uncovered(others, index, weights, after[None])[0]:
        log_cpo = _evidence_ratio(posterior, reduced)[0]
    return log_cpo, pit


def _evidence_ratio(posterior: Posterior, reduced: Evidence) -> tuple[float, Posterior]:
    """log p(y) - log p(y without the row), and the fit without it.

    An outlier's density comes from far tails of the others' posterior, which their fit does not follow.
    Each marginal likelihood needs only the bulk of its own posterior.
    """
    with Workers(reduced, n_jobs=1, progress=False) as workers:
        others = fit(reduced, workers, "auto")[0]
    return posterior.log_marginal_likelihood - others.log_marginal_likelihood, others


class LeftOut(NamedTuple):
    """One entry for each of the user's rows. A row without a response has missing values."""

    log_cpo: Floats
    pit: Floats
    reliable: Bools


def leave_one_out(posterior: Posterior, workers: Workers, most_refits: int) -> LeftOut:
    """Each row as the others predict it. ``workers`` share the posterior.

    At each point the row's site is divided out, and the point's weight by the row's predictive density
    (Held, Schroedle and Rue 2010). The worst of the rows for which that is inaccurate are refitted.
    """
    evidence, problem = posterior.evidence, posterior.evidence.assembly.problem
    plain, with_spells = (
        np.flatnonzero(problem.responses & ~problem.spells),
        np.flatnonzero(problem.spell_runs[1]),
    )
    seen = np.concatenate([plain, with_spells])
    every_point = effort.loo_uses_every_point(evidence, len(posterior.points), int(problem.responses.sum()))
    index, weights = posterior.thinned(np.inf if every_point else 1)
    log_density, below = np.empty((2, len(index), len(seen)))
    with np.errstate(all="ignore"):
        if len(with_spells):
            log_density[:, len(plain) :], below[:, len(plain) :] = _of_spells(posterior, index, with_spells)
        for points, state in posterior.states(index) if len(plain) else ():
            for part in chunks(len(plain), COVERING_NODES * len(state.mean)):
                rows, hyper = seen[part], state.priors.family
                near = state.eta[:, rows], state.variance[:, rows]
                log_density[points, part], below[points, part] = predictive(
                    evidence, rows, hyper, _cavity(state, rows), near
                )
            if posterior.propagated:
                _divide_out_of_pools(state, plain, log_density[points], below[points])
            workers.tick()
        log_weights = np.log(weights)[:, None] - log_density
        # A point of no account must not spoil a row.
        log_weights[np.isnan(log_weights) & (weights < 1e-3)[:, None]] = -np.inf
        after = softmax(log_weights, axis=0)
        values = np.array([-logsumexp(log_weights, axis=0), np.sum(after * np.nan_to_num(below), axis=0)])
        doubtful = ~np.isfinite(values[0]) | uncovered(posterior, index, weights, after.T)
        if len(plain) and not evidence.family.quadratic:
            doubtful[: len(plain)] |= _drifted(posterior, plain)
        if len(with_spells):
            doubtful[len(plain) :] |= _spells_drifted(posterior, with_spells)
        if not evidence.family.log_concave:
            # Only the central point is checked for drift, and far from it the field may have two modes.
            doubtful |= (1 / weights) @ after**2 > _MOST_REWEIGHTING
    worst = np.flatnonzero(doubtful)[np.argsort(values[0, doubtful], kind="stable")][:most_refits]
    if len(worst):
        values[:, worst] = np.transpose(workers.map(_refitted, seen[worst].tolist(), "refits"))
        doubtful[worst] = np.isnan(values[0, worst])
    result, reliable = np.full((2, len(evidence.weights)), np.nan), np.zeros(len(evidence.weights), bool)
    result[:, seen], reliable[seen] = values, ~doubtful
    shown = slice(evidence.assembly.problem.shown)
    return LeftOut(result[0, shown], np.clip(result[1, shown], 0, 1), reliable[shown])
