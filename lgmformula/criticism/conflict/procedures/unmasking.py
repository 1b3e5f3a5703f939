"""Judging each group against the groups that are not flagged, so that odd groups cannot hide each other.

Groups that are odd together may all pass the plain check. So the search starts from the groups that fit best,
and takes the others back until only outliers remain, as in Rosner's (1983) test. From the groups that it
finds and those flagged at first, the check is repeated until its flags are the groups that are left out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import gammainc, gammaincinv

from lgmformula._typing import Bools, Floats, Ints
from lgmformula.criticism.conflict import multiplicity, outcomes, statistics
from lgmformula.criticism.conflict.borrowing import Informers
from lgmformula.criticism.conflict.groups import Plan
from lgmformula.criticism.conflict.identification import Unpenalised
from lgmformula.criticism.conflict.outcomes import Outcomes
from lgmformula.criticism.conflict.procedures.automatic import Checked, is_shrunk
from lgmformula.errors import FitError, warn
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.fitting import refit
from lgmformula.inla.posterior import Posterior

# The share of the groups that the search leaves out at first, and so the most that it can uncover.
_TRIMMED = 0.4
# Fewer groups than this, once trimmed, say too little of the spread to judge the others.
_LEAST_CORE = 6
# Any data look odd beside their own best part, so only strong evidence may add flags. These multiples of
# Bonferroni's bound are for one flagged group's p-value, and for the median of those that the search finds.
# At 1, five of 25 groups that are six sds out would be missed in one data set of ten.
_STRONG_ALONE, _STRONG_TOGETHER = 0.05, 1.5
# Nine in ten of the sets that pass that by chance are this small, so those must do better.
_FEW, _STRONG_FEW = 3, 0.25
_MOST_STARTS, _MOST_ROUNDS = 3, 8

Check = Callable[[Posterior, Plan, str], Checked]
Flags = Callable[[Checked], Bools]


class _Fits:
    """Checks against the fit without some groups, which are given as a mask of the tests."""

    def __init__(self, posterior: Posterior, plan: Plan, check: Check) -> None:
        self._posterior, self._plan, self._check = posterior, plan, check
        self._last = np.zeros(len(plan.labels), bool), posterior

    def _rows(self, left_out: Bools) -> Bools:
        kept = self._posterior.evidence.weights > 0
        kept[self._plan.only(np.flatnonzero(left_out)).rows] = False
        return kept

    def _fit(self, left_out: Bools) -> Posterior:
        if not np.array_equal(left_out, self._last[0]):
            whole, kept = self._posterior, self._rows(left_out)
            assembly = whole.evidence.assembly
            borrowed = Informers(assembly.problem).borrowed(whole, kept)
            self._last = left_out.copy(), refit(whole, Evidence(assembly, kept, borrowed))
        return self._last[1]

    def _sole_sources(self, left_out: Bools) -> Ints:
        """The groups that reach a direction which no other kept group informs."""
        kept, unpenalised = self._rows(left_out), Unpenalised(self._posterior.evidence.assembly)
        design = self._posterior.evidence.assembly.design
        reaches = np.linalg.norm(design @ unpenalised.unseen(kept), axis=1) > 1e-6
        unpenalised.seen = kept
        leverage = np.where(kept, unpenalised.leverage, reaches)
        return np.flatnonzero(self._plan.totals(leverage) > 1 - 1e-6)

    def check(self, left_out: Bools, tests: Ints, method: str) -> Checked:
        """A group that is left out has no sites in that fit, so taking it out again changes nothing."""
        posterior, every = self._fit(left_out), np.arange(len(left_out))
        # A between side of its own makes the runner ask what that side identifies.
        between = {int(test): self._rows(every == test) for test in self._sole_sources(left_out)}
        between |= self._plan.between
        checked = self._check(posterior, replace(self._plan, between=between).only(tests), method)
        if len(posterior.doubts) > len(self._posterior.doubts):
            found = checked.found
            is_noted = np.array([outcomes.ROUGH in note for note in found.note], bool)
            found.remark(~is_noted & ~np.isnan(found.p_value), outcomes.ROUGH)
        return checked


def _start(fits: _Fits, p_value: Floats, size: int, bound: float, method: str) -> tuple[Bools, Outcomes]:
    """The groups that fit worst, and the tests without them. They are ranked again if one was missed."""
    for _ in range(_MOST_STARTS):
        suspects = np.zeros(len(p_value), bool)
        suspects[np.argsort(p_value, kind="stable")[:size]] = True
        found = fits.check(suspects, np.arange(len(p_value)), method).found
        p_value = found.p_value
        if not (p_value[~suspects] <= bound).any():
            break
    return suspects, found


def _untrimmed(found: Outcomes, share: float) -> Floats:
    """The p-values, allowing for the variance that normal data lose with this share of their largest values.

    What is left is P(chi-squared(df + 2) < q) / (1 - share), where q is that quantile of chi-squared(df)
    (Croux and Haesbroeck 1999).
    """
    left = gammainc(found.df / 2 + 1, gammaincinv(found.df / 2, 1 - share)) / (1 - share)
    return statistics.chi_squared(found.statistic * left, found.df)


def _hidden(fits: _Fits, p_value: Floats, flagged: Bools, bound: float, method: str) -> Bools:
    """The outliers from the groups that fit best, if the evidence for those not yet flagged is strong."""
    count, none = int(np.count_nonzero(~np.isnan(p_value))), np.zeros(len(p_value), bool)
    size = min(int(_TRIMMED * count), count - _LEAST_CORE)
    if size <= flagged.sum():
        return none
    suspects, found = _start(fits, p_value, size, bound, method)
    while ((outliers := suspects & (found.p_value <= bound)) & ~flagged).any():
        if np.array_equal(outliers, suspects):
            typical = np.median(_untrimmed(found, outliers.sum() / count)[outliers & ~flagged])
            strong = _STRONG_FEW if outliers.sum() <= _FEW else _STRONG_TOGETHER
            return outliers if typical <= strong * bound else none
        suspects, tests = outliers, np.flatnonzero(outliers)
        found.update(replace(fits.check(suspects, tests, method).found, tests=tests))
    return none


def _settle(fits: _Fits, plain: Checked, left_out: Bools, method: str, flags: Flags) -> Checked:
    """Repeat the check until it flags the groups that are left out."""
    tried, checks = [np.zeros(len(left_out), bool)], [plain]
    count = np.count_nonzero(~np.isnan(plain.found.p_value))
    while True:
        for at, earlier in enumerate(tried):
            if np.array_equal(left_out, earlier):
                # If groups at the limit come and go, the round with the fewest flags stands.
                return min(checks[at:], key=lambda each: flags(each).sum())
        if 2 * left_out.sum() >= count or len(tried) > _MOST_ROUNDS:
            break
        checks.append(fits.check(left_out, np.arange(len(left_out)), method))
        tried.append(left_out)
        left_out = flags(checks[-1])
    _warn_unsettled(tried[-1], "the flags go on changing, or reach half the groups, so no majority agrees")
    return checks[-1]


def run(posterior: Posterior, plan: Plan, check: Check, method: str, fdr: float, adjust: str) -> Checked:
    def flags(checked: Checked) -> Bools:
        return multiplicity.adjusted(checked.found.p_value, adjust) <= fdr

    plain, fits = check(posterior, plan, method), _Fits(posterior, plan, check)
    p_value, flagged = plain.found.p_value, flags(plain)
    bound = fdr / max(int(np.count_nonzero(~np.isnan(p_value))), 1)
    # The search only proposes, so it takes the cheapest method that has any power.
    search = method if is_shrunk(plain.found).any() else "split"
    try:
        hidden = _hidden(fits, p_value, flagged, bound, search)
        if hidden.any() or (p_value <= _STRONG_ALONE * bound).any():
            return _settle(fits, plain, flagged | hidden, method, flags)
        if not flagged.any() or flagged.all():
            return plain
        # A chance flag narrows the spread that judges the others, and would breed more.
        again = fits.check(flagged, np.arange(len(flagged)), method)
        return again if np.array_equal(flags(again), flagged) else plain
    except FitError:
        _warn_unsettled(np.zeros(0, bool), "the model could not be fitted without the suspects")
        return plain


def _warn_unsettled(left_out: Bools, cause: str) -> None:
    others = f"all but {left_out.sum():,} of the others" if left_out.any() else "all the others"
    warn(f"unmask=True stopped early: {cause}. Each group is judged against {others}.")
