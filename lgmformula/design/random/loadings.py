"""How rows load on a term's effects. A term has one part, and one more for each copy of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lgmformula._typing import Bools, Floats, Ints, Sparse
from lgmformula.design.columns import Columns
from lgmformula.design.data.frames import Rows
from lgmformula.design.data.geometry import is_geometry
from lgmformula.design.data.labels import factorize, factorize_together
from lgmformula.design.data.variables import Values, Variables
from lgmformula.errors import DataError, in_part, listing
from lgmformula.formula.expression import Expression
from lgmformula.formula.syntax import Product
from lgmformula.inla.problem import FactorName

_NO_COLUMN = -1


@dataclass(frozen=True)
class Part:
    """``outer`` holds the group and replicate columns. ``chosen`` picks from ``columns``.

    ``stacked`` is (levels, columns) for R-INLA's spelling, in which the index runs through the first
    column's levels, then through the second's.

    ``table`` names the likelihood whose rows it reads. A copy has a ``name``, and may have a free ``factor``
    or reach one ``column`` alone. In another table than its source's, it reads the source's ``slopes``.
    """

    index: Product
    outer: tuple[Expression, ...] = ()
    weight: Expression | None = None
    columns: Columns | None = None
    chosen: tuple[int, ...] = ()
    stacked: tuple[int, int] | None = None
    table: str = ""
    name: str = ""
    factor: FactorName | None = None
    column: int | None = None
    slopes: Variables | None = None

    def variables(self) -> list[Expression]:
        """The expressions that it reads from the rows."""
        is_read = self.column is None and self.slopes is None
        slopes = self.columns.factors if self.columns is not None and is_read else []
        return [*self.index, *self.outer, *slopes, *([] if self.weight is None else [self.weight])]

    def present(self, variables: Variables, rows: Rows) -> Bools:
        """The rows that have an index. As in R-INLA, those need their group and replicate."""
        present = np.logical_and.reduce([variables[each].present(rows) for each in self.index])
        for each in self.outer:
            if (lacking := present & ~variables[each].present(rows)).any():
                raise DataError(
                    f"{each.name!r} is missing in {rows.where(lacking)}, where the index "
                    f"{self.index[0].name!r} is not. Fill it in, or make the index missing there too."
                )
        return present

    def values(self, variables: Variables, rows: Rows) -> Floats:
        """(rows, effects that each row touches)."""
        values = np.ones((len(rows), 1))
        if self.column is not None:
            values = values * (np.arange(len(self.chosen)) == self.column)
        elif self.columns is not None:
            source = variables if self.slopes is None else self.slopes.for_new(rows)
            values = self.columns.matrix(source, rows).toarray()[:, self.chosen]
        return values if self.weight is None else values * variables[self.weight].numbers(rows)[:, None]

    def unstacked(self, variables: Variables, rows: Rows) -> tuple[Ints, Ints]:
        """Each row's column and level, from 0."""
        assert self.stacked is not None
        variable, (levels, columns) = variables[self.index[0]], self.stacked
        index = variable.numbers(rows)
        if (bad := (index % 1 != 0) | (index < 1) | (index > levels * columns)).any():
            raise DataError(
                f"With n={levels * columns}, {variable.name!r} must count from 1 to n, but it holds "
                f"{listing(np.unique(index[bad]))}. For other labels or new groups, write (1 + t | g)."
            )
        return np.divmod(index.astype(np.intp) - 1, levels)


class Table(NamedTuple):
    """One likelihood's variables and rows, and where those start among the rows of them all."""

    variables: Variables
    rows: Rows
    start: int = 0

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + len(self.rows))


Tables: TypeAlias = Mapping[str, Table]


def row_count(tables: Tables) -> int:
    return sum(len(table.rows) for table in tables.values())


class Reach(NamedTuple):
    """The ``rows`` of a part's table that have its index. ``mask`` marks them among all the tables' rows."""

    part: Part
    variables: Variables
    rows: Rows
    mask: Bools


def reaches(parts: Sequence[Part], tables: Tables) -> list[Reach]:
    found = []
    for part in parts:
        table, mask = tables[part.table], np.zeros(row_count(tables), bool)
        with in_part(part.table):
            mask[table.place] = part.present(table.variables, table.rows)
        found.append(Reach(part, table.variables, table.rows.subset(mask[table.place]), mask))
    return found


def _lone_values(index: Product, variables: Variables, rows: Rows) -> Values | None:
    """The values that an index of one variable has. None if it has several variables, or no value."""
    variable = variables[index[0]]
    rows = rows.subset(variable.present(rows))
    return None if len(index) > 1 or not len(rows) else variable.values(rows)


def holds_places(index: Product, variables: Variables, rows: Rows) -> bool:
    """Whether an index is one column of points, or one array of coordinates."""
    values = _lone_values(index, variables, rows)
    if values is None:
        return False
    return len(values.fields) > 1 if values.fields is not None else is_geometry(values.data)


def is_on_a_line(index: Product, variables: Variables, rows: Rows) -> bool:
    """Whether a field's index is one column of numbers or times, and not two coordinates in any form."""
    values = _lone_values(index, variables, rows)
    if values is None:
        return False
    if values.fields is None and isinstance(values.data.iloc[0], bytes):
        raise DataError(
            f"{variables[index[0]].name!r} holds bytes. If they are shapes in well-known binary, those need "
            "geopandas: install it, and read them with GeoSeries.from_wkb."
        )
    return len(values.fields) == 1 if values.fields is not None else not is_geometry(values.data)


@dataclass(frozen=True)
class Entries:
    """The rows of all parts, one part after the other.

    ``codes`` and ``labels`` have an item for the index, then for the groups and the replicates.
    ``columns`` and ``values`` are (parts * rows, effects that a row of one part touches). A row that
    is not ``present`` has no index: its codes and values are 0, and it reaches no column.
    """

    codes: list[Ints]
    labels: list[pd.Index]
    columns: Ints
    values: Floats
    present: Bools
    n_rows: int

    def by_factor(self, parts: Sequence[Part]) -> dict[FactorName | None, "Entries"]:
        """The entries that each free factor multiplies, and under None those that none does."""
        factors = [part.factor for part in parts]
        if not any(factors):
            return {None: self}
        masks = {key: np.repeat([each == key for each in factors], self.n_rows) for key in (None, *factors)}
        return {key: replace(self, values=self.values * mask[:, None]) for key, mask in masks.items()}

    def loadings(self, places: Sequence[Ints], sizes: Sequence[int], width: int) -> Sparse:
        """The (rows, effects) matrix, with effects in the order (level, column, group, replicate)."""
        effects = places[0][self.codes[0]][:, None] * width + np.maximum(self.columns, 0)
        for codes, place, size in zip(self.codes[1:], places[1:], sizes[1:], strict=True):
            effects = effects * size + place[codes][:, None]
        n, parts = self.n_rows, len(effects) // self.n_rows

        def by_row(array: np.ndarray) -> np.ndarray:
            return array.reshape(parts, n, -1).swapaxes(0, 1).flatten()

        kind = np.int32 if effects.size < 2**31 else np.int64
        starts = np.arange(n + 1, dtype=kind) * (effects.size // n)
        shape = (n, int(np.prod(sizes)) * width)
        matrix = sp.csr_array((by_row(self.values), by_row(effects).astype(kind), starts), shape=shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def read_entries(
    parts: Sequence[Part], tables: Tables, index: tuple[Ints, pd.Index] | None = None
) -> Entries | None:
    """None where no row has an index, which missing="zero" allows.

    ``index`` has the codes and labels of the entries that are present, where the caller has read those.
    """
    every = reaches(parts, tables)
    reached = [reach for reach in every if reach.mask.any()]
    if not reached:
        return None
    present, first = np.concatenate([reach.mask for reach in every]), parts[0]

    def stack(expressions: Sequence[Expression]) -> pd.Series:
        series = [at.variables[each].labels(at.rows) for each, at in zip(expressions, reached, strict=True)]
        return series[0] if len(series) == 1 else pd.concat(series, ignore_index=True)

    def spread(array: np.ndarray, fill: int = 0) -> np.ndarray:
        if present.all():
            return array
        full = np.full((len(present), *array.shape[1:]), fill, dtype=array.dtype)
        full[present] = array
        return full

    values = np.concatenate([_values(part, tables) for part in parts])
    values[~present] = 0.0
    if index is not None:
        columns, found = np.zeros((len(index[0]), 1), np.intp), [index]
    elif first.stacked is None:
        columns = np.broadcast_to(np.arange(values.shape[1]), (int(present.sum()), values.shape[1]))
        indices = [stack(same) for same in zip(*(at.part.index for at in reached), strict=True)]
        found = [factorize_together(indices, [expression.name for expression in first.index])]
    else:
        columns, levels = np.concatenate([at.part.unstacked(at.variables, at.rows) for at in reached], axis=1)
        columns = columns[:, None]
        found = [(levels, pd.RangeIndex(1, first.stacked[0] + 1, name=first.index[0].name))]
    outer = zip(*(at.part.outer for at in reached), strict=True)
    found += [factorize(stack(same), named.name) for same, named in zip(outer, first.outer, strict=True)]
    codes, labels = [spread(codes) for codes, _ in found], [labels for _, labels in found]
    return Entries(codes, labels, spread(columns, _NO_COLUMN), values, present, row_count(tables))


def _values(part: Part, tables: Tables) -> Floats:
    table = tables[part.table]
    with in_part(part.table):
        values = part.values(table.variables, table.rows)
    padded = np.zeros((row_count(tables), values.shape[1]), values.dtype)
    padded[table.place] = values
    return padded
