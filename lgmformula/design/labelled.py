"""A problem for the engine, with the labels and the remarks that its arrays lack."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lgmformula._typing import Bools, Floats
from lgmformula.design.contrast import Contrasts
from lgmformula.design.parts.fitted import DataPart
from lgmformula.design.parts.measured import Nodes
from lgmformula.design.random.terms import Term
from lgmformula.design.recipe import Recipe
from lgmformula.errors import ModelError, listing, suggestion
from lgmformula.inla.problem import Problem

_Table = TypeVar("_Table", pd.DataFrame, pd.Series)


@dataclass(frozen=True, eq=False)
class Design:
    """The user's rows are those of the ``parts``, in order, and they are the first of the problem's.

    ``coefficients`` are the latent vector's, and ``reported`` adds the slopes of me(), which the engine takes
    as hyperparameters, and lacks an ordinal family's cut. ``notes`` are for the summary, and ``doubts`` for
    the diagnostics.
    """

    problem: Problem
    parts: dict[str, DataPart]
    coefficients: tuple[str, ...]
    reported: tuple[str, ...]
    terms: dict[str, Term]
    measured: dict[str, Nodes]
    priors: dict[str, str]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    recipe: Recipe

    @property
    def is_joint(self) -> bool:
        return "" not in self.parts

    def part(self, name: Any = None) -> DataPart:
        """The part that the user's part= names."""
        if name is None and len(self.parts) == 1:
            return next(iter(self.parts.values()))
        if not self.is_joint:
            raise ModelError("part= is for a joint model, and this one has a single likelihood.")
        if name is None:
            raise ModelError(f"Say which part is meant, with part= one of {listing(self.parts, 20)}.")
        if not isinstance(name, str) or name not in self.parts:
            raise ModelError(
                f"The model has no part {name!r}.{suggestion(name, self.parts)} "
                f"The parts are {listing(self.parts, 20)}."
            )
        return self.parts[name]

    def stacked(self, tables: Iterable[_Table]) -> _Table:
        """A table for each part, as one. That of a joint model is indexed by part and row."""
        every = list(tables)
        if not self.is_joint:
            return every[0]
        whole = pd.concat([table.reset_index(drop=True) for table in every], ignore_index=True)
        return whole.set_axis(self._index([table.index for table in every]))

    def _index(self, indices: list[pd.Index]) -> pd.Index:
        if not self.is_joint:
            return indices[0]
        first, *others = (index.to_flat_index() for index in indices)
        codes, labels = first.append(others).factorize()
        part = np.repeat(np.arange(len(indices)), [len(index) for index in indices])
        return pd.MultiIndex([list(self.parts), labels], [part, codes], names=["part", "row"])

    @cached_property
    def index(self) -> pd.Index:
        return self._index([part.index for part in self.parts.values()])

    @cached_property
    def given_index(self) -> pd.Index:
        """That of all the rows that came in."""
        return self._index([part.recipe.data.index for part in self.parts.values()])

    @cached_property
    def data(self) -> pd.DataFrame:
        """The kept rows. Whole numbers stay so in a column that some parts lack."""
        frames = [part.data for part in self.parts.values()]
        for at, frame in enumerate(frames if self.is_joint else ()):
            lacking = [name for name in frame if any(name not in other for other in frames)]
            kinds = {name: {"i": "Int64", "b": "boolean"}.get(frame[name].dtype.kind) for name in lacking}
            frames[at] = frame.astype({name: kind for name, kind in kinds.items() if kind})
        return self.stacked(frames)

    @cached_property
    def kept(self) -> Bools:
        return np.concatenate([part.kept for part in self.parts.values()])

    @cached_property
    def observed(self) -> Bools:
        return np.concatenate([part.observed for part in self.parts.values()])

    @cached_property
    def counted(self) -> Bools:
        """The user's rows that inform the fit."""
        return np.concatenate([part.weights > 0 for part in self.parts.values()])

    def rows_with(self, columns: Iterable[Any]) -> Bools:
        """The rows of the parts that have all these columns. A name that no part has does not count."""
        parts = self.parts.values()
        names = [name for name in columns if any(name in part.data for part in parts)]
        return np.concatenate(
            [np.full(len(part.data), all(name in part.data for name in names)) for part in parts]
        )

    def descriptions(self) -> list[tuple[str, str]]:
        """Each random term and each me() term in words, by name."""
        terms = [(name, term.description) for name, term in self.terms.items()]
        return terms + [(name, nodes.measured.describe()) for name, nodes in self.measured.items()]

    def held_slopes(self) -> list[str]:
        """A doubt for each slope of me() that a fit at the hyperparameters' mode treats as known."""
        return [
            f'integration="eb" holds the slope {name!r} at its mode. The other coefficients, contrasts, '
            'draws and predictions ignore its uncertainty, and may be far too sure. Use integration="auto".'
            for name in self.measured
            if name not in self.problem.space.fixed
        ]

    def contrast(self, contrast: str | Mapping[str, float]) -> Floats:
        """Weights on the latent vector and then on the slopes of me(), from text or a mapping."""
        size = self.problem.design.shape[1]
        places = {name: at for at, name in enumerate(self.coefficients)}
        places |= {name: size + at for at, name in enumerate(self.measured)}
        hyperparameters = self.problem.space.names
        return Contrasts(places, self.terms, size + len(self.measured), hyperparameters).weights(contrast)
