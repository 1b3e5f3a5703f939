"""What every test needs, and each worker gets once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lgmformula._typing import Bools, Floats, Ints, Sparse
from lgmformula.criticism.conflict.borrowing import Borrowed, Informers, Pooled
from lgmformula.criticism.conflict.groups import Plan
from lgmformula.criticism.conflict.identification import Unpenalised
from lgmformula.criticism.conflict.nodes import Nodes
from lgmformula.inla import effort
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.posterior import Posterior

# The estimated error in log p above which a downdated group is refitted.
TOLERANCE = 0.04


@dataclass(frozen=True)
class Shared:
    posterior: Posterior
    unpenalised: Unpenalised
    plan: Plan

    def between_rows(self, test: int) -> Bools:
        rows = self.plan.between.get(test)
        if rows is None:
            rows = np.ones(len(self.unpenalised.seen), bool)
            rows[self.plan.within(test)] = False
        evidence = self.posterior.evidence
        return rows & evidence.assembly.problem.responses & (evidence.weights > 0)

    @cached_property
    def _informers(self) -> Informers:
        return Informers(self.posterior.evidence.assembly.problem)

    def borrowed(self, test: int) -> Borrowed | None:
        if test not in self.plan.between and len(self.plan.within(test)) < self._least_rows:
            return None
        return self._informers.borrowed(self.posterior, self.between_rows(test))

    @cached_property
    def _least_rows(self) -> float:
        return self._informers.least_rows

    def between_evidence(self, test: int) -> Evidence:
        assembly, rows = self.posterior.evidence.assembly, self.between_rows(test)
        if test in self.plan.pooled and assembly.problem.space.dimension:
            return Evidence(assembly, rows, Pooled(self.posterior, self.plan.within(test)))
        return Evidence(assembly, rows, self.borrowed(test))

    def testable(self, node: Nodes, frees_baseline: bool = False) -> Floats | None:
        """Orthonormal rows that span what the between side knows of one node; None if it knows all."""
        return self.unpenalised.testable(node, self.between_rows(node.tests[0]), frees_baseline)

    def seconds(self, nodes: Nodes) -> float:
        """The rough cost of the dense algebra for one group at one point."""
        looked_up = None if nodes.places is None else nodes.support.shape[1]
        return effort.dense_seconds(self.posterior.evidence, nodes.rank, nodes.rows.shape[1], looked_up)


@dataclass(frozen=True)
class Settings:
    """When a term is the node, ``effects`` maps x to its effects, and ``loadings`` maps those to the rows."""

    method: str
    seed: int
    keys: Ints
    loadings: Sparse | None = None
    effects: Sparse | None = None

    def rng(self, test: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, int(self.keys[test])])

    def probe(self, nodes: Nodes) -> Floats | None:
        """On each group's support, the first of the term's effects that the group touches."""
        if self.loadings is None or self.effects is None:
            return None
        probe = np.zeros(nodes.support.shape)
        for j, (rows, support) in enumerate(zip(nodes.rows, nodes.support, strict=True)):
            touched, first = self.loadings[rows].indices, np.unique(support, return_index=True)[1]
            probe[j, first] = self.effects[touched[:1]][:, support[first]].sum(axis=0)
        return probe
