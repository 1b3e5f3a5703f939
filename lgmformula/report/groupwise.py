"""Cross-validation and influence as the user calls them: arguments in, a tidy frame out."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lgmformula._typing import Bools
from lgmformula.criticism.conflict.frame import check_refit, labelled
from lgmformula.criticism.conflict.groups import Plan, plan_groups, require_regions
from lgmformula.criticism.groupwise import runner
from lgmformula.criticism.groupwise.answers import Answers
from lgmformula.criticism.groupwise.reduced import Question
from lgmformula.design.build import Design
from lgmformula.errors import ModelError, listing, suggestion, warn
from lgmformula.inla.posterior import Posterior
from lgmformula.report.cuts import named_values


def _answers(
    design: Design,
    posterior: Posterior,
    by: Any,
    groups: Any,
    question: Question,
    refit: Any,
    n_jobs: Any,
    progress: Any,
) -> tuple[Plan, Answers, Bools]:
    """The last is whether each value of the frame is reliable."""
    if by is None:
        raise ModelError(
            "by= takes a column, several columns, or a label for each row. For single rows, use loo()."
        )
    refit, plan = check_refit(refit), plan_groups(design, by, groups, None, None)
    require_regions(design, plan)
    found = runner.run(posterior, plan, question, refit, n_jobs, progress)
    # A group with no response moves nothing.
    found.shift[plan.counts == 0], found.spread[plan.counts == 0] = 0, 1
    is_noisy, is_empty = found.is_noisy(posterior, question), plan.counts == 0
    if failed := np.count_nonzero(~(found.reliable | is_empty)):
        cause = "only the group informs a coefficient, or the fit without it fails or raises doubts."
        if refit is False:
            cause = 'the shortcut is inaccurate. Use refit="auto".'
        warn(f"The values of {failed:,} of {len(is_empty):,} groups are not reliable: {cause}")
    elif is_noisy[~is_empty].any():
        may_refit = posterior.scheme == "importance" and refit is not True
        warn(
            f"{np.count_nonzero(is_noisy[~is_empty]):,} values are not reliable: the fit has too few points "
            f"for its hyperparameters to give them to within 0.1. {'Try refit=True. ' if may_refit else ''}"
            'With up to five or so, use integration="grid".'
        )
    elif found.long_tailed.any():
        warn(
            f"{np.count_nonzero(found.long_tailed):,} of the values are not reliable: without the group, a "
            "hyperparameter has so long a tail that its mean and sd are ill defined. Give it a firmer prior."
        )
    if question.predicts:
        return plan, found, found.reliable & ~is_noisy
    is_sound = ~(is_noisy | found.long_tailed) & np.isfinite(found.shift)
    return plan, found, (found.reliable[:, None] & is_sound) | is_empty[:, None]


def cross_validation(
    design: Design, posterior: Posterior, by: Any, groups: Any, refit: Any, n_jobs: Any, progress: Any
) -> pd.DataFrame:
    question = Question(
        True, np.empty((0, design.problem.design.shape[1])), np.empty((0, len(design.problem.space.names)))
    )
    plan, found, reliable = _answers(design, posterior, by, groups, question, refit, n_jobs, progress)
    columns = {"n": plan.counts, "elpd": found.elpd, "elpd_rows": found.elpd_rows, "reliable": reliable}
    return labelled(plan.labels, columns)


def _chosen(estimates: pd.DataFrame, names: Any) -> pd.DataFrame:
    """By default, all that are not fixed."""
    if names is None:
        return estimates[estimates["sd"] > 1e-12 * estimates["mean"].abs()]
    names = list(dict.fromkeys(names)) if pd.api.types.is_list_like(names) else [names]
    for name in names or [None]:
        if not isinstance(name, str) or name not in estimates.index:
            raise ModelError(
                f"names= takes coefficients and hyperparameters, and {name!r} is not one."
                f"{suggestion(name, estimates.index)} They are {listing(estimates.index, 12)}."
            )
        if not estimates.loc[name, "sd"] > 1e-12 * abs(estimates.loc[name, "mean"]):
            raise ModelError(f"{name!r} is fixed, so no group can move it.")
    return estimates.loc[names]


def _question(design: Design, posterior: Posterior, names: pd.Index) -> Question:
    """Every reported quantity is linear in the coefficients and the engine's hyperparameters."""
    assembly, count = posterior.evidence.assembly, len(design.problem.space.names)
    picks = np.eye(count + assembly.fixed)
    coefficients, hyper = named_values(design, picks[:, :count], picks[:, count:])
    rows = np.array([(coefficients | hyper)[name] for name in names])
    on_latent = sp.csr_array(np.pad(rows[:, count:], ((0, 0), (0, assembly.size - assembly.fixed))))
    return Question(False, assembly.internal(on_latent).toarray(), rows[:, :count])


def influence(
    design: Design,
    posterior: Posterior,
    estimates: pd.DataFrame,
    by: Any,
    names: Any,
    groups: Any,
    refit: Any,
    n_jobs: Any,
    progress: Any,
) -> pd.DataFrame:
    """``estimates`` has the full fit's coefficients and hyperparameters."""
    full = _chosen(estimates, names)
    if not len(full):
        raise ModelError("The model has no coefficient and no free hyperparameter for a group to move.")
    plan, found, reliable = _answers(
        design, posterior, by, groups, _question(design, posterior, full.index), refit, n_jobs, progress
    )
    mean, sd = full["mean"].to_numpy(), full["sd"].to_numpy()
    columns = {
        "name": np.tile(full.index, len(plan.counts)),
        "mean": (mean + found.shift * sd).ravel(),
        "sd": (found.spread * sd).ravel(),
        "shift": found.shift.ravel(),
        "reliable": reliable.ravel(),
    }
    return labelled(plan.labels.loc[plan.labels.index.repeat(len(full))].reset_index(drop=True), columns)
