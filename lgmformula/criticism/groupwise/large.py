"""Groups taken out of the sparse precision, for which dense algebra would cost more.

What that gives is smooth in the hyperparameters, so it is found at a sample of the points and carried to the
rest by a polynomial. One fit of the other rows, at the heaviest point, measures what their sites miss.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from lgmformula._typing import Floats, Ints
from lgmformula.criticism.conflict.routes.ladder import GROWTH, Rung, sample
from lgmformula.criticism.conflict.workspace import Shared
from lgmformula.criticism.groupwise.answers import TOLERANCE, Answers
from lgmformula.criticism.groupwise.reduced import OwnRows, Question, Reduced, Summary, rows_total
from lgmformula.criticism.groupwise.shortcuts import is_uncovered
from lgmformula.criticism.removal import fit_at_point, without
from lgmformula.inla.hyper.emulation import Gaussian, monomials
from lgmformula.inla.hyper.target import footprint
from lgmformula.inla.hyper.thinning import thin
from lgmformula.inla.posterior import Posterior, conditional
from lgmformula.linalg.memory import chunks, joined
from lgmformula.parallel import Workers

_POINTS_FOR_EACH_TERM = 1.6
# Two log determinants are subtracted, so both modes must be found closely.
_NEWTON = 1e-4
# What the other rows' sites miss is taken to be the same at every point, while it is no more than this in the
# log density, and in sds of a quantity.
_MOST_MISSED, _MOST_MOVED = 0.3, 0.1


def _at_points(shared: Shared, task: tuple[Ints, list[int], Question]) -> Reduced:
    posterior, (index, tests, question) = shared.posterior, task
    with np.errstate(all="ignore"):
        state, found = conditional(posterior.evidence, posterior.points[index])[0], []
        full = question.read(posterior, state)[:2]
        for test in tests:
            others, change = without(state, shared.between_evidence(test))
            found.append(Reduced(-change, *question.read(posterior, others)[:2], *full))
    return Reduced(*map(np.array, zip(*found, strict=True)))


def _carried(
    posterior: Posterior, rung: Rung, sampled: Reduced, question: Question
) -> tuple[Reduced, Floats]:
    """At all the points, by quadratics. Also each group's error of the log density at the sample's."""
    theta = posterior.points.theta
    terms = monomials(Gaussian.of(theta, posterior.weights).scores(theta), 2)
    root = rung.weights**0.25
    carry = terms @ np.linalg.pinv(terms[rung.points] * root[:, None], 1e-8) * root
    of_theta = question.of_theta(posterior, theta)
    log_predictive = sampled.log_predictive @ carry.T
    means, full_means = (
        carry @ (each - of_theta[rung.points]) + of_theta for each in (sampled.means, sampled.full_means)
    )
    variances, full_variances = (
        np.exp(carry @ np.log(each + 1e-300)) * each.any(axis=1, keepdims=True)
        for each in (sampled.variances, sampled.full_variances)
    )
    residuals = sampled.log_predictive - log_predictive[:, rung.points]
    after = sampled.summary(rung.weights).after
    spare = max(1 - terms.shape[1] / len(root), 0.1)
    error = np.sqrt(np.sum((after + rung.weights) / 2 * residuals**2, axis=1) / spare)
    return Reduced(log_predictive, means, variances, full_means, full_variances), error


class _Missed(NamedTuple):
    """What a fit of the other rows adds, at one point, to keeping their sites.

    ``shift`` is in sds of the quantities, and ``spread`` is a ratio of those.
    """

    elpd: float
    shift: Floats
    spread: Floats
    eta: Floats

    @staticmethod
    def of(shared: Shared, test: int, point: int, question: Question) -> "_Missed":
        posterior, evidence, count = shared.posterior, shared.between_evidence(test), len(question.on_latent)
        if evidence.family.quadratic:
            return _Missed(0.0, np.zeros(count), np.ones(count), np.zeros(1))
        state, term = conditional(posterior.evidence, posterior.points[[point]])
        kept, change = without(state, evidence)
        fitted = fit_at_point(posterior, evidence, state.priors.theta, _NEWTON)
        elpd = state.log_density + term - fitted.log_density + change
        (mean, variance), (kept_mean, kept_variance), (_, full) = (
            (each[0] for each in question.read(posterior, one)[:2]) for one in (fitted, kept, state)
        )
        return _Missed(
            elpd=float(elpd[0]) if fitted.settled[0] else np.nan,
            shift=np.where(full > 0, (mean - kept_mean) / np.sqrt(full), 0),
            spread=np.where(full > 0, np.sqrt(variance / kept_variance), 1),
            eta=fitted.eta - kept.eta,
        )

    def is_small(self, question: Question) -> bool:
        if question.predicts:
            return abs(self.elpd) < _MOST_MISSED
        return bool(np.isfinite(self.elpd) and np.all(np.abs([self.shift, self.spread - 1]) < _MOST_MOVED))


def _elpd_rows(shared: Shared, test: int, after: Floats, missed: _Missed) -> Floats:
    posterior, evidence, densities = shared.posterior, shared.between_evidence(test), []
    index, weights = thin(posterior.points.theta, after, 2 * len(posterior.mode.theta) + 2, careful=True)
    own = OwnRows(posterior, shared.plan.within(test))
    for point in index:
        state = conditional(posterior.evidence, posterior.points[[point]])[0]
        others = without(state, evidence)[0]
        others.eta += missed.eta
        densities.append(own.log_densities(others, state.eta))
    return rows_total(weights[None], np.vstack(densities)[None])


@np.errstate(all="ignore")
def _finished(shared: Shared, task: tuple[int, Summary, bool, Question]) -> Answers:
    """Correct one group's summary for what the sites miss, and predict its rows one by one."""
    test, summary, is_covered, question = task
    tests, after = np.array([test]), summary.after[0]
    if not np.isfinite(after).all():
        return Answers.blank(tests, question)
    missed = _Missed.of(shared, test, int(after.argmax()), question)
    corrected = summary._replace(
        elpd=summary.elpd + missed.elpd,
        shift=summary.shift + missed.shift,
        spread=summary.spread * missed.spread,
    )
    rows = _elpd_rows(shared, test, after, missed) if question.predicts else np.full(1, np.nan)
    return Answers.of(tests, corrected, rows, np.array([is_covered and missed.is_small(question)]))


def downdate_large(shared: Shared, workers: Workers, tests: list[int], question: Question) -> list[Answers]:
    posterior, d = shared.posterior, len(shared.posterior.mode.theta)
    size, tasks = int(_POINTS_FOR_EACH_TERM * comb(d + 2, 2)) + 2, []
    while tests:
        rung = sample(posterior, size)
        parts = chunks(len(rung.points), footprint(posterior.evidence, posterior.propagated))
        reduced = joined(
            workers.map(_at_points, [(rung.points[each], tests, question) for each in parts], "downdating"),
            axis=1,
        )
        error = np.zeros(len(tests))
        with np.errstate(all="ignore"):
            if not rung.whole:
                reduced, error = _carried(posterior, rung, reduced, question)
            summary = reduced.summary(posterior.weights)
            failed = is_uncovered(posterior, reduced, summary, question)
        is_done = error <= TOLERANCE
        for j in np.flatnonzero(is_done):
            tasks.append((tests[j], Summary(*(each[[j]] for each in summary)), not failed[j], question))
        tests, size = [test for test, done in zip(tests, is_done, strict=True) if not done], GROWTH * size
    return workers.map(_finished, tasks, "groups")
