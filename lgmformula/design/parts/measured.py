"""A covariate that is seen with error, as a field of true values and a Gaussian likelihood for its readings.

Under classical error the true value is x = z'a + u, with u independent N(0, sd^2), and each reading is
N(x, error_sd^2). Under Berkson's it is x = w + error_sd u, with u standard normal.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lgmformula._typing import Bools, Floats, Hyper, Ints, Sparse
from lgmformula.design import defaults
from lgmformula.design.columns import Columns
from lgmformula.design.data.frames import Rows
from lgmformula.design.data.labels import factorize, match, prefixed
from lgmformula.design.data.variables import Evaluator, Variables
from lgmformula.design.doubts.collinearity import collinearity
from lgmformula.errors import DataError, ModelError
from lgmformula.families.base import Family
from lgmformula.formula.engines.base import Engine
from lgmformula.formula.scope import Scope
from lgmformula.formula.syntax import MeasuredTerm
from lgmformula.inla.problem import Addend, FactorName
from lgmformula.priors import Fixed, Flat, Hyperparameter, Normal

# A known error below this share of the readings' spread is raised to it, which changes no result.
_EXACT = 1e-4
# The default priors let a predictor move the true value by this many of the readings' sds.
_WIDTH = 100.0


class Seen(NamedTuple):
    """What some rows say of their ``units``, each of which has one true value.

    ``readings`` is (units, repeats), with NaN for none. ``given`` holds the predictors of the true values,
    and ``error`` each unit's known error sd, over the hyperparameter error_sd. The unit is -1 in a row
    that missing="zero" leaves without a true value.
    """

    units: Ints
    labels: pd.Index
    readings: Floats
    given: Sparse
    error: Floats

    def table(self) -> Floats:
        """All that is seen of each unit, as a row."""
        return np.column_stack([self.readings, self.error, self.given.toarray()])

    def picks(self) -> Sparse:
        """The matrix that takes the units' values to the rows."""
        rows = np.flatnonzero(self.units >= 0)
        shape = len(self.units), len(self.labels)
        return sp.csr_array((np.ones(len(rows)), (rows, self.units[rows])), shape=shape)


class Measured:
    """An me() term on its part's kept rows.

    ``spread`` is the readings' sd, and ``known`` the value of error_sd, or None where it is estimated.
    """

    def __init__(
        self, part: str, term: MeasuredTerm, scope: Scope, right: Variables, rows: Rows, engine: Engine
    ) -> None:
        _check_options(term)
        self.term, self.name = term, prefixed(part, term.name)
        self.factor, self._sd = FactorName(self.name, ""), _constant_sd(term, scope)
        by_row = [*term.readings, *([term.sd] if term.sd and self._sd is None else [])]
        self._variables = Variables.bind(by_row, scope, len(rows.everything), optional=True)
        self._given = Columns(() if term.berkson else ((), *((each,) for each in term.given)))
        self._learnt = self._given.learn(right, rows, engine)
        self.coefficients = [f"{self.name}.{name}" for name in self._given.names]
        self.seen = self._read(self._variables, right, rows)
        values = self.seen.readings[np.isfinite(self.seen.readings)]
        if len(values) < 2 or not np.ptp(values):
            raise DataError(f"The readings of {self.name!r} do not vary, so its slope cannot be estimated.")
        self.spread, self.known = float(values.std(ddof=1)), None
        if term.sd is not None:
            # With the geometric mean as error_sd, scaling each reading by its own needs no Jacobian.
            units = np.nonzero(np.isfinite(self.seen.readings))[0]
            errors = np.maximum(self.seen.error[units], _EXACT * self.spread)
            self.known = float(np.exp(np.mean(np.log(errors))))
        self.seen = self._relative(self.seen)
        self.hyperparameters = self._hyperparameters()

    def _read(self, own: Variables, right: Variables, rows: Rows) -> Seen:
        term = self.term
        readings = np.column_stack([_numbers(own, each, rows) for each in term.readings])
        if term.sd is None:
            error = np.ones(len(rows))
        elif self._sd is not None:
            error = np.full(len(rows), self._sd)
        else:
            error = np.where(np.isfinite(readings[:, 0]), _numbers(own, term.sd, rows), 0.0)
            if (bad := ~(error >= 0)).any():
                raise DataError(
                    f"The error sd {term.sd.name!r} of {self.name!r} is missing or negative in "
                    f"{rows.where(bad)}."
                )
        given = self._given.matrix(right, rows)
        # Nothing can impute a value that was set, or that of an unknown level.
        valued = np.isfinite(readings[:, 0]) | (not term.berkson)
        units, differs = np.full(len(rows), -1), np.zeros(len(rows), bool)
        if term.by is None:
            units[valued] = np.arange(np.count_nonzero(valued))
            return Seen(units, rows.index[valued], readings[valued], given[valued], error[valued])
        levels = right[term.by].labels(rows)
        valued &= levels.notna().to_numpy()
        units[valued], labels = factorize(levels[valued], term.by.name)
        first = np.flatnonzero(valued)[np.unique(units[valued], return_index=True)[1]]
        table = Seen(units, labels, readings, given, error).table()
        differs[valued] = ~_are_alike(table[valued], table[first[units[valued]]])
        if differs.any():
            raise DataError(
                f"With by={term.by.name}, each level has one true value of {self.name!r}, so its readings, "
                f"sd and given= must be the same in all its rows. They differ in {rows.where(differs)}."
            )
        return Seen(units, labels, readings[first], given[first], error[first])

    def _relative(self, seen: Seen) -> Seen:
        if self.known is None:
            return seen
        return seen._replace(error=np.maximum(seen.error, _EXACT * self.spread) / self.known)

    def _hyperparameters(self) -> tuple[Hyperparameter, ...]:
        if self.known is not None:
            error = Hyperparameter("error_sd", prior=Fixed(self.known), inla_prior=Fixed(self.known))
            noise = self.known
        else:
            noise = self._repeat_sd()
            error = Hyperparameter("error_sd", initial=noise)
        if self.term.berkson:
            return (error,)
        variance = max(self.spread**2 - noise**2, self.spread**2 / 10)
        return Hyperparameter("sd", initial=np.sqrt(variance)), error

    def _repeat_sd(self) -> float:
        readings = self.seen.readings[np.isfinite(self.seen.readings).sum(axis=1) > 1]
        noise = float(np.sqrt(np.nanvar(readings, axis=1, ddof=1).mean())) if len(readings) else 0.0
        if not noise > 0:
            raise DataError(
                f"No row has two readings of {self.name!r} that differ, so nothing measures their error. "
                "Give it, as in me(w, sd=0.3)."
            )
        return noise

    def check_rows(self, weights: Floats, family: Family, rows: Rows) -> None:
        """A row's own true value can serve only one response."""
        if self.term.by is not None:
            return
        if family.uses_area:
            raise ModelError(
                f"In a point process, an event's own true value of {self.name!r} could rise without limit, "
                "since the event has no area. Give me() a by= column of regions that hold integration points."
            )
        if (weighted := (weights != 0) & (weights != 1) & (self.seen.units >= 0)).any():
            raise DataError(
                f"Each row has a true value of {self.name!r} of its own, which weights= cannot repeat, and "
                f"the weight is not 0 or 1 in {rows.where(weighted)}. If a row stands for several subjects, "
                "repeat it, as in data.loc[data.index.repeat(weights)]. If it stands for several responses "
                "of one subject, name the subject in by= of me()."
            )

    def coefficient_defaults(self, scaled: bool) -> dict[str, Normal | Flat]:
        if self.term.berkson:
            return {}
        given = self.seen.given[np.isfinite(self.seen.readings).any(axis=1)]
        spreads = defaults.own_spreads(given, np.ones(given.shape[0]), collinearity(given))
        names = self.coefficients
        return defaults.coefficient_defaults(names, spreads, _WIDTH * self.spread, scaled, names[0])

    def doubts(self) -> Iterator[str]:
        yield from self._learnt.doubts
        if self.known is not None and not self.term.berkson and self.known > self.spread:
            yield (
                f"The error sd of {self.name!r}, {self.known:.3g}, is above the sd of its readings, "
                f"{self.spread:.3g}, so the true values hardly vary. Is it a variance, or in other units?"
            )

    def describe(self) -> str:
        term, lacking = self.term, np.count_nonzero(~np.isfinite(self.seen.readings).any(axis=1))
        kind = "Berkson" if term.berkson else "classical"
        readings = ", ".join(each.name for each in term.readings)
        facts = [f"{kind} error in {readings}", f"{len(self.seen.labels):,} true values"]
        if lacking:
            facts.append(f"{lacking:,} of them imputed")
        if term.sd is not None and self._sd is None:
            facts.append(f"error_sd is the geometric mean of {term.sd.name}")
        return ", ".join(facts)

    def for_new(self, right: Variables, rows: Rows) -> Seen:
        return self._relative(self._read(self._variables.for_new(rows), right, rows))


def _are_alike(first: Floats, second: Floats) -> Bools:
    """Row by row."""
    return np.asarray(np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True).all(axis=1))


def _check_options(term: MeasuredTerm) -> None:
    if len({each.name for each in term.readings}) < len(term.readings):
        raise term.span.error("A reading is listed twice, which would count it as two that agree.")
    for each in term.given:
        if each.name in (reading.name for reading in term.readings):
            raise each.span.error("A reading cannot be in given= too, which would count it twice.")
    if term.sd is None and (term.berkson or len(term.readings) < 2):
        raise term.span.error(
            "me() needs the error's sd, as in me(w, sd=0.3). Only repeats with classical error can estimate "
            "it, as in me([w1, w2])."
        )
    if term.berkson and (term.given or len(term.readings) > 1):
        raise term.span.error(
            "Under Berkson error the true value scatters about the one that was set, so there are no repeats "
            "and no given=."
        )


def _constant_sd(term: MeasuredTerm, scope: Scope) -> float | None:
    if term.sd is None:
        return None
    sources = [scope.find(reference, True) for reference in term.sd.compiled.references]
    if any(source is None or source.layer == "data" for source in sources):
        return None
    value = Evaluator(term.sd, scope, data=False).run()
    if np.ndim(value):
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise term.sd.span.error(f"sd= takes a positive number or a column, not {value!r}.")
    return float(value)


def _numbers(variables: Variables, expression: Any, rows: Rows) -> Floats:
    variable = variables[expression]
    return np.where(variable.present(rows), variable.numbers(rows), np.nan)


class Nodes:
    """An me() term in the latent vector: its coefficients' ``columns``, and its field's ``start``."""

    def __init__(self, measured: Measured, columns: Ints, start: int, size: int) -> None:
        self.measured, self.columns, self.start, self.size = measured, columns, start, size

    def regression(self, given: Sparse) -> Sparse:
        return sp.csr_array(
            (given.data, self.columns[given.indices], given.indptr), (given.shape[0], self.size)
        )

    def true_values(self) -> tuple[Sparse, Floats]:
        """Each unit's, as a design and an offset."""
        seen, count = self.measured.seen, len(self.measured.seen.labels)
        own = sp.eye_array(count, self.size, k=self.start, format="csr")
        if self.measured.term.berkson:
            return sp.csr_array(sp.diags_array(seen.error) @ own), seen.readings[:, 0]
        return sp.csr_array(self.regression(seen.given) + own), np.zeros(count)


@dataclass(frozen=True)
class NewValues:
    """New rows' true values: those of fitted levels of by=, or else from their readings."""

    nodes: Nodes
    seen: Seen

    @cached_property
    def _fitted(self) -> tuple[Bools, Sparse, Floats]:
        """The units that the fit has with the same readings, and their true values. Any other's is 0."""
        measured, count = self.nodes.measured, len(self.seen.labels)
        if measured.term.by is None:
            return np.zeros(count, bool), sp.csr_array((count, self.nodes.size)), np.zeros(count)
        places = match(self.seen.labels, measured.seen.labels)
        known = (places >= 0) & _are_alike(self.seen.table(), measured.seen.table()[places])
        design, offset = self.nodes.true_values()
        return known, sp.csr_array(sp.diags_array(1.0 * known) @ design[places]), known * offset[places]

    @property
    def factor(self) -> FactorName:
        return self.nodes.measured.factor

    def at(self, values: Mapping[str, Hyper]) -> Addend:
        seen, hyper = self.seen, values[self.factor.owner]
        error = hyper["error_sd"][0] * seen.error
        if self.nodes.measured.term.berkson:
            nothing = sp.csr_array((len(error), self.nodes.size))
            return self._by_row(nothing, seen.readings[:, 0], error**2)
        prior = hyper["sd"][0] ** -2
        variance = 1 / (prior + np.isfinite(seen.readings).sum(axis=1) / error**2)
        design = sp.csr_array(sp.diags_array(prior * variance) @ self.nodes.regression(seen.given))
        offset = variance * np.nansum(seen.readings, axis=1) / error**2
        return self._by_row(design, offset, variance)

    def _by_row(self, design: Sparse, offset: Floats, variance: Floats) -> Addend:
        known, fitted_design, fitted_offset = self._fitted
        if known.any():
            design = sp.csr_array(sp.diags_array(1.0 * ~known) @ design + fitted_design)
            offset, variance = np.where(known, fitted_offset, offset), np.where(known, 0.0, variance)
        # The unit -1 finds the last variance, which is zero.
        picks = self.seen.picks()
        return Addend(sp.csr_array(picks @ design), picks @ offset, np.append(variance, 0.0), self.seen.units)
