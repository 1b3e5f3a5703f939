"""What two fits of one posterior must agree on, and how closely.

Each tolerance is an accuracy that the package states. Two fits that differ by more cannot both be well
inside it.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from lgmformula import LGMResults
from lgmformula.latent.areas.leroux import Leroux
from tests.catalogue import Simulation, fitted, simulated
from tests.laws.restating import Restated

# docs/accuracy.md: the worst error of a mean, in sds, and of an sd, as a share of itself.
MOMENT = 0.03
# docs/accuracy.md: the worst error of a quantile, as a share of the 95% interval's width.
QUANTILE = 0.055
# docs/accuracy.md: WAIC is within 0.14%. A unit can put it anywhere, so this is that share of a typical 350.
CRITERION = 0.5
# docs/conflict.md: the error of a conflict p-value, in its log.
LOG_P = 0.15
# What tests/criticism/test_loo.py allows against quadrature.
LOG_CPO, PIT = 0.1, 0.02

QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}
# A few groups, refits and rows keep the laws quick, and a fault seldom spares them all.
_GROUPS, _REFITS, _EVERY_NTH_ROW = range(2), 1, 17


@dataclass
class Fit:
    """A fit, with the costly results kept so that each is computed once."""

    simulation: Simulation
    results: LGMResults

    @classmethod
    def of(cls, simulation: Simulation, **overrides) -> "Fit":
        return cls(simulation, simulation.model(**overrides).fit())

    @cached_property
    def conflict(self) -> pd.DataFrame:
        return self.results.conflict("by", groups=_GROUPS)

    @cached_property
    def loo(self) -> pd.DataFrame:
        return self.results.loo(max_refits=_REFITS)

    @cached_property
    def expected(self) -> pd.DataFrame:
        """The expected response of some rows. Unlike the predictor, it converts simply in every family."""
        rows = self.simulation.data[::_EVERY_NTH_ROW]
        return self.results.predict(rows)[list(QUANTILES)]


@cache
def original(name: str) -> Fit:
    return Fit(simulated(name), fitted(name))


def _has_open_level(results: LGMResults) -> bool:
    """Leroux's effects and the intercept have no variance, since sd**2 / (1 - phi) has no mean."""
    fields = results._posterior.evidence.assembly.problem.fields
    return any(isinstance(field.model, Leroux) and not field.model.constr for field in fields)


class Gaps:
    """Collects every difference that is too large, so that a failure shows all that a fault touches."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def within(self, what: str, gaps, tolerance) -> None:
        """A gap that is not a number is too large."""
        gaps = gaps.stack(future_stack=True) if isinstance(gaps, pd.DataFrame) else pd.Series(gaps)
        excess = (gaps.abs() / tolerance).fillna(np.inf)
        if (excess > 1).any():
            worst = excess.argmax()
            self.found.append(
                f"{what} {gaps.index[worst]}: {gaps.iloc[worst]:.3g}, {excess.iloc[worst]:.1f} tolerances"
            )

    def quantiles(self, what: str, found: pd.DataFrame, wanted: pd.DataFrame) -> None:
        gaps = (found - wanted)[list(QUANTILES)]
        self.within(what, gaps.div(wanted["upper"] - wanted["lower"], axis=0), QUANTILE)

    def table(self, what: str, found: pd.DataFrame, wanted: pd.DataFrame) -> None:
        self.within(what, (found - wanted)[["mean", "sd"]].div(wanted["sd"], axis=0), MOMENT)
        self.quantiles(what, found, wanted)

    def parameters(self, found: LGMResults, wanted: LGMResults, restated: Restated | None = None) -> None:
        """The coefficients and hyperparameters. A hyperparameter's moments can rest on a far tail."""
        for what, compare in (("fixed", self.table), ("hyper", self.quantiles)):
            ours, theirs = getattr(found, what), getattr(wanted, what)
            if restated:
                ours = ours.div([restated.factors.get(name, 1.0) for name in ours.index], axis=0)
                ours, theirs = (table[~table.index.isin(restated.moved)] for table in (ours, theirs))
            if what == "fixed" and "Intercept" in ours.index and _has_open_level(wanted):
                self.quantiles(what, ours, theirs)
                ours, theirs = ours.drop("Intercept"), theirs.drop("Intercept")
            compare(what, ours, theirs)

    def effects(self, found: LGMResults, wanted: LGMResults, old_labels: dict | None = None) -> None:
        for term, table in found.random.items():
            compare = self.quantiles if _has_open_level(wanted) else self.table
            compare(f"effect of {term}", table.rename(index=old_labels or {}), wanted.random[term])

    def criteria(
        self, found: LGMResults, wanted: LGMResults, added: float = 0, names=("dic", "waic")
    ) -> None:
        """``added`` is the known change in the log likelihood."""
        gaps = {name: getattr(found, name) + 2 * added - getattr(wanted, name) for name in names}
        self.within("criterion", gaps, CRITERION)

    def loo(self, found: Fit, wanted: Fit, log_jacobian=0.0) -> None:
        """Over the rows that both fits vouch for."""
        reliable = found.loo["reliable"] & wanted.loo["reliable"]
        assert reliable.any()
        log_ratio = np.log(found.loo["cpo"] / wanted.loo["cpo"])
        self.within("log CPO of row", (log_ratio - log_jacobian)[reliable], LOG_CPO)
        self.within("PIT of row", (found.loo["pit"] - wanted.loo["pit"])[reliable], PIT)

    def conflict(self, found: pd.DataFrame, wanted: pd.DataFrame) -> None:
        self.within("conflict df of group", found["df"] - wanted["df"], 0.5)
        self.within("conflict log p of group", np.log(found["p_value"] / wanted["p_value"]), LOG_P)

    def assert_none(self) -> None:
        assert not self.found, "\n".join(self.found)
