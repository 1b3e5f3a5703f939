"""The plain method: a new fit without the group."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from lgmformula._typing import Floats
from lgmformula.criticism.conflict.workspace import Shared
from lgmformula.criticism.groupwise.answers import Answers
from lgmformula.criticism.groupwise.reduced import OwnRows, Question, moments, rows_total
from lgmformula.criticism.removal import cut_short
from lgmformula.errors import FitError
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.fitting import explore_again
from lgmformula.inla.hyper.integration import hyper_quantiles
from lgmformula.inla.hyper.target import footprint
from lgmformula.inla.hyper.thinning import thin
from lgmformula.inla.marginals.distributions import Tabulated
from lgmformula.inla.marginals.movement import row_peaks
from lgmformula.inla.posterior import Posterior, conditional
from lgmformula.linalg.memory import chunks

# A quantity with this share of its length along a direction that nothing determines has no posterior.
_UNDETERMINED = 1e-6
# The points for a refit's rows: in most models, and in a Cox model, whose rows cost far more.
_POINTS_FOR_EACH_AXIS = (14, 4)
_BATCH = 2.5e5


def quantity_moments(posterior: Posterior, question: Question) -> tuple[Floats, Floats]:
    """Their means and sds. A hyperparameter alone needs no latent field, so it gets every point."""
    values = question.of_theta(posterior, posterior.points.theta)
    mean, sd = moments(posterior.weights[None], values[None], 0 * values[None])
    if posterior.scheme == "importance":
        # The table rests on a surrogate's whole cloud, whose tails a few hundred points miss.
        for at in np.flatnonzero(np.count_nonzero(question.on_hyper, axis=1) == 1):
            marginal = Tabulated("", np.sort(question.on_hyper[at] @ posterior.hyper_quantiles))
            mean[0, at], sd[0, at] = marginal.mean(), marginal.std()
    if (is_latent := question.on_latent.any(axis=1)).any():
        index, weights = posterior.thinned(2)
        found = [
            question.read(posterior, state)[:2]
            for _, state in posterior.states(index, question.on_latent.size)
        ]
        own_mean, own_sd = moments(
            weights[None], *(np.vstack(each)[None] for each in zip(*found, strict=True))
        )
        mean, sd = np.where(is_latent, own_mean, mean), np.where(is_latent, own_sd, sd)
    return mean[0], sd[0]


def _fit_without(posterior: Posterior, evidence: Evidence, question: Question, answers: Answers) -> Posterior:
    """The hyperparameters' sds need as many points as the full fit had. An elpd does not."""
    others, found = explore_again(posterior, evidence, brief=question.predicts)
    if found.cloud is not None:
        answers.tilt[0] = 0
    if question.predicts or others.scheme != "importance":
        return others
    table = hyper_quantiles(evidence.assembly.problem.space, others.mode, found, others.log_weights)
    return replace(others, hyper_quantiles=table)


def _predicted(shared: Shared, test: int, evidence: Evidence, question: Question, answers: Answers) -> None:
    """elpd is log p(y) - log p(y without the group), in which an outlier needs no far tail."""
    posterior, rows = shared.posterior, shared.plan.within(test)
    if evidence.unseen.size:
        raise FitError("Nothing predicts the group, since a coefficient with a flat prior has no other data.")
    others, assembly = _fit_without(posterior, evidence, question, answers), evidence.assembly
    has_spells = assembly.problem.spells[rows].any()
    size = _POINTS_FOR_EACH_AXIS[int(has_spells)] * len(others.mode.theta) + 1
    index, weights = thin(others.points.theta, others.weights, size, careful=True)
    peaks = row_peaks(posterior, others.points.theta[index], np.arange(assembly.count))[0]
    own, terms, densities = OwnRows(posterior, rows), np.empty(len(index)), []
    each = footprint(evidence, others.propagated)
    for part in chunks(len(index), each, each if has_spells else _BATCH):
        state, terms[part] = conditional(evidence, others.points[index[part]])
        densities.append(own.log_densities(state, peaks[part]))
    # The full fit's evidence has the next term of the Laplace expansion, so this one needs it too.
    log_evidence = others.log_marginal_likelihood + logsumexp(terms, b=weights)
    answers.elpd[0] = posterior.log_marginal_likelihood - log_evidence
    answers.elpd_rows[0] = rows_total(softmax(np.log(weights) + terms), np.vstack(densities))
    # Where only the group informs a coefficient, its prediction is that coefficient's vague prior.
    is_known = shared.unpenalised.unseen(shared.between_rows(test)).shape[1] == shared.unpenalised.never_seen
    answers.reliable[0] = is_known and set(others.doubts) <= set(posterior.doubts)


def _moved(
    posterior: Posterior, evidence: Evidence, question: Question, full: Floats, answers: Answers
) -> None:
    others = _fit_without(posterior, evidence, question, answers)
    mean, sd = quantity_moments(others, question)
    along = np.linalg.norm(question.on_latent @ np.linalg.qr(evidence.unseen)[0], axis=1)
    is_known = along <= _UNDETERMINED * np.linalg.norm(question.on_latent, axis=1)
    answers.shift[0], answers.spread[0] = np.where(is_known, [mean - full[0], sd] / full[1], np.nan)
    answers.long_tailed[0] = question.on_hyper[:, cut_short(posterior, others)].any(axis=1)
    answers.reliable[0] = set(others.doubts) <= set(posterior.doubts)


def refitted(shared: Shared, task: tuple[int, Question, Floats]) -> Answers:
    """``full`` has `quantity_moments` of the full fit."""
    posterior, (test, question, full) = shared.posterior, task
    evidence = Evidence(posterior.evidence.assembly, shared.between_rows(test))
    answers = Answers.blank(np.array([test]), question)
    try:
        with np.errstate(all="ignore"):
            if question.predicts:
                _predicted(shared, test, evidence, question, answers)
            else:
                _moved(posterior, evidence, question, full, answers)
    except FitError:
        return Answers.blank(np.array([test]), question)
    return answers
