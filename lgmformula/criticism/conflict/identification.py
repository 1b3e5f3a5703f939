"""Which directions a set of rows says nothing about.

Random effects always have their prior to fall back on. Coefficients and flat directions do not, however
vague or proper their priors are, so they count as unknown unless some row informs them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lgmformula._typing import Bools, Floats, Ints
from lgmformula.criticism.conflict.nodes import Nodes
from lgmformula.inla.field.assembly import Assembly
from lgmformula.linalg.constraints.subspaces import unseen_directions
from lgmformula.linalg.memory import chunks


class Unpenalised:
    """The coefficients and the fields' flat directions, each scaled to move the rows by a unit norm."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, p = assembly, assembly.fixed
        flat = assembly.flat[:, assembly.flat[p:].any(axis=0)]
        directions = sp.hstack([sp.eye_array(assembly.size, p), sp.csr_array(flat)], format="csr")
        scale = np.sqrt(directions.power(2).T @ assembly.column_squares)
        self.directions = sp.csr_array(
            directions @ sp.diags_array(1 / np.where(scale > 0, scale, 1), shape=(len(scale),) * 2)
        )
        self.design = sp.csr_array(assembly.design @ self.directions)
        self.seen, self._readings = assembly.problem.weights > 0, assembly.problem.readings

    def _gram(self, rows: Bools) -> Floats:
        design = self.design[np.flatnonzero((rows | self._readings) & self.seen)]
        return (design.T @ design).toarray()

    @cached_property
    def leverage(self) -> Floats:
        """Each row's leverage. A group can only be the sole source of a direction if its own sum to 1."""
        inverse = np.linalg.pinv(self._gram(self.seen), 1e-12, hermitian=True)
        result = np.empty(len(self.seen))
        for part in chunks(len(result), len(inverse), 2e6):
            rows = self.design[part].toarray()
            result[part] = np.einsum("ij,ij->i", rows @ inverse, rows)
        return result

    def unseen(self, rows: Bools) -> Floats:
        """The latent directions that move none of the rows."""
        return self.directions @ unseen_directions(self._gram(rows), np.ones(self.design.shape[1]))

    @cached_property
    def never_seen(self) -> int:
        """How many directions not even all the rows inform."""
        return int(self.unseen(self.seen).shape[1])

    def determines(self, rows: Bools, combination: Floats) -> bool:
        """Whether the rows inform a combination of the latent vector."""
        whole = np.linalg.norm(combination @ self.directions)
        return bool(np.linalg.norm(combination @ self.unseen(rows)) <= 1e-5 * whole)

    def _unseen_baselines(self, rows: Bools) -> Iterator[Floats]:
        """The nodes of each Cox baseline that none of the rows is on, scaled like the other directions."""
        assembly = self._assembly
        for field in assembly.problem.fields:
            if field.is_baseline and not assembly.design[:, field.nodes][np.flatnonzero(rows)].nnz:
                squares = assembly.column_squares[field.nodes]
                scale = np.sqrt(np.where(squares > 0, squares, 1))
                yield np.eye(field.model.size, assembly.size, field.start) / scale[:, None]

    def testable(self, node: Nodes, between: Bools, frees_baseline: bool = False) -> Floats | None:
        """Orthonormal rows that span what the between side knows of one node; None if it knows all.

        With ``frees_baseline``, a Cox baseline that has no rows on that side is unknown too.
        """
        baselines = self._unseen_baselines(between) if frees_baseline else ()
        unknown = node.of(np.vstack([self.unseen(between).T, *baselines]))[0]
        if not unknown.size:
            return None
        whole = np.linalg.norm(node.basis[0] @ self.directions[node.support[0]].toarray(), 2)
        _, sizes, rotation = np.linalg.svd(unknown)
        lost = np.count_nonzero(sizes > 1e-5 * whole)
        return rotation[lost:] if lost else None

    def suspects(self, nodes: Nodes) -> Ints:
        """The groups that may alone inform some direction."""
        return np.flatnonzero((self.leverage[nodes.rows] * (nodes.weights > 0)).sum(axis=1) > 1 - 1e-6)
