"""The conflict check as the user calls it: arguments in, a tidy frame out."""

from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgmformula.criticism.conflict import multiplicity, outcomes
from lgmformula.criticism.conflict.groups import Plan, plan_groups, plan_splits, require_regions
from lgmformula.criticism.conflict.outcomes import Outcomes
from lgmformula.criticism.conflict.procedures import automatic, unmasking
from lgmformula.criticism.conflict.procedures.automatic import Checked, can_simulate, is_weighted
from lgmformula.criticism.conflict.routes import runner
from lgmformula.criticism.conflict.workspace import Settings
from lgmformula.design.build import Design
from lgmformula.errors import ModelError, check_choice, warn
from lgmformula.inla.posterior import Posterior

_SIDES = ["within_mean", "within_sd", "between_mean", "between_sd"]
# One or two notes speak for themselves, unless those tests have many directions.
_FEWEST_DOUBTFUL = 3


class Options(NamedTuple):
    method: str
    fdr: float
    adjust: str
    refit: bool | str
    seed: int
    n_jobs: Any
    progress: Any


def make_plan(design: Design, by: Any, groups: Any, against: Any, node: Any, splits: Any) -> Plan:
    if (by is None) == (splits is None):
        columns = [column for term in design.terms.values() for column in term.columns]
        example = (columns or list(design.data.columns))[0]
        raise ModelError(f"Give either by=, such as by={example!r}, or splits=, but not both.")
    if splits is None:
        plan = plan_groups(design, by, groups, against, node)
    elif against is not None:
        raise ModelError("against= goes with by=. In a Split, give the other side as between=.")
    else:
        plan = plan_splits(design, splits, groups, node)
    require_regions(design, plan)
    return plan


def read_options(
    design: Design, method: str, fdr: float, adjust: str, refit: Any, seed: Any, n_jobs: Any, progress: Any
) -> Options:
    check_choice("method", method, ("split", "sampled", "calibrated", "auto"))
    check_choice("adjust", adjust, multiplicity.METHODS)
    if not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise ModelError(f"fdr must lie between 0 and 1, such as 0.1, not {fdr!r}.")
    refit = check_refit(refit)
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise ModelError(f"seed must be a whole number that is not negative, or None, not {seed!r}.")
    if method == "calibrated" and is_weighted(design):
        raise ModelError(
            'method="calibrated" simulates responses, which a weighted likelihood does not describe. '
            'Repeat the rows in place of weights=, or use method="sampled".'
        )
    seed = int(np.random.default_rng().integers(2**32) if seed is None else seed)
    return Options(method, fdr, adjust, refit, seed, n_jobs, progress)


def check_unmask(unmask: Any, splits: Any) -> None:
    if not isinstance(unmask, bool | np.bool_):
        raise ModelError(f"unmask must be True or False, not {unmask!r}.")
    if unmask and splits is not None:
        raise ModelError(
            "unmask=True goes with by=. Splits may overlap, so they cannot be left out as groups."
        )


def _check(design: Design, options: Options, posterior: Posterior, plan: Plan, method: str) -> Checked:
    def by(tests: Plan, one_method: str) -> Outcomes:
        settings = Settings(one_method, options.seed, tests.keys)
        return runner.run(design, posterior, tests, settings, options.refit, options.n_jobs, options.progress)

    if method == "auto":
        return automatic.run(design, posterior, plan, by)
    return automatic.run_as_asked(design, plan, by, method)


def conflict(design: Design, posterior: Posterior, plan: Plan, options: Options) -> pd.DataFrame:
    return _report(design, plan, _check(design, options, posterior, plan, options.method), options)


def unmasked(design: Design, posterior: Posterior, whole: Plan, plan: Plan, options: Options) -> pd.DataFrame:
    """Any group can hide another, so the ``whole`` plan is run, and the tests of ``plan`` are shown."""
    check = partial(_check, design, options)
    checked = unmasking.run(posterior, whole, check, options.method, options.fdr, options.adjust)
    return _report(design, whole, checked, options).iloc[plan.keys].reset_index(drop=True)


def _report(design: Design, plan: Plan, checked: Checked, options: Options) -> pd.DataFrame:
    _warn_of_doubts(design, checked.found, options.method)
    return _tidy(plan, checked, options.method, options.fdr, options.adjust)


def _tidy(plan: Plan, checked: Checked, method: str, fdr: float, adjust: str) -> pd.DataFrame:
    found = checked.found
    q_value = multiplicity.adjusted(found.p_value, adjust)
    tested = ~np.isnan(found.p_value)
    columns = {
        "n": plan.counts,
        "statistic": found.statistic,
        "df": np.where(tested, found.df, 0).astype(np.int64),
        "p_value": found.p_value,
        "q_value": q_value,
        "conflict": q_value <= fdr,
        "prior_share": found.prior_share,
        "note": pd.Series(found.note.tolist(), dtype=str),
    }
    if method == "auto":
        columns["method"] = pd.Series(checked.methods.tolist(), dtype=str)
    scalar = any(node is not None for node in plan.nodes) and (found.df[tested] == 1).all()
    if scalar or np.isfinite(found.sides).any():
        columns |= dict(zip(_SIDES, found.sides.T, strict=True))
    frame = labelled(plan.labels, columns)
    frame.attrs.update(fdr=float(fdr), adjust=adjust, method=method)
    return frame


def _advice(design: Design, method: str) -> str:
    if can_simulate(design):
        return 'Use method="auto", which turns to method="calibrated" for such groups.'
    remedy = "repeat the rows in place of weights=" if is_weighted(design) else "give the family a cdf"
    start = f'Use method="sampled", or {remedy}' if method == "split" else remedy.capitalize()
    return f'{start} and use method="calibrated".'


def _warn_of_doubts(design: Design, found: Outcomes, method: str) -> None:
    """One warning, if the notes put most of the p-values in doubt."""
    tested = np.count_nonzero(~np.isnan(found.p_value))
    noted = {
        doubt: np.array([doubt in note for note in found.note], bool) & ~np.isnan(found.p_value)
        for doubt in outcomes.DOUBTS
    }
    count = np.count_nonzero(np.logical_or.reduce(list(noted.values())))
    if not count or 2 * count < tested:
        return
    advice = _advice(design, method)
    commonest = max(noted, key=lambda doubt: noted[doubt].sum())
    if commonest == outcomes.WEAK:
        share = np.median(found.prior_share[noted[commonest]])
        warn(
            f"This test has little power: in {noted[commonest].sum()} of {tested} groups the within side "
            f"leans on the same prior as the between side (median prior_share {share:.2f}), so the p-values "
            f"are too large. That happens when the groups cross the random effects. {advice}"
        )
        return
    if count < _FEWEST_DOUBTFUL and found.df[noted[commonest]].max() <= outcomes.MANY_DIRECTIONS:
        return
    cause = {
        outcomes.SHORTCUT: 'the shortcut is inaccurate. Use refit="auto".',
        outcomes.ROUGH: "the fit without the group raised doubts of its own. Read results.diagnostics, and "
        'try more informative priors before any method, "calibrated" too.',
    }.get(commonest, f"they hold too few counts or events for a test that assumes normality. {advice}")
    warn(f"The p-values of {count} of {tested} groups are in doubt, as their notes say. In most, {cause}")


def check_refit(refit: Any) -> bool | str:
    if isinstance(refit, bool | np.bool_):
        return bool(refit)
    if not (isinstance(refit, str) and refit == "auto"):
        raise ModelError(f'refit must be "auto", True or False, not {refit!r}.')
    return refit


def labelled(labels: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """The groups' labels and then the columns, whose names the labels give way to."""
    labels = labels.rename(columns=lambda name: f"{name}_group" if name in columns else name)
    return pd.concat([labels, pd.DataFrame(columns)], axis=1)
