"""Coordinates in which the hyperparameters' log likelihood is close to quadratic.

Say that n levels have the covariance Sigma, and that the data measure each with the error covariance V. With
(Sigma + V)^-1 = R' R, the log likelihood is n sum_i log R_ii - tr(R S R') / 2: quadratic in R but for the
logs. Unlike a log sd, R also levels off as an sd vanishes, just as the likelihood does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgmformula._typing import Floats, Ints
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.field.gradient import covariances
from lgmformula.inla.field.laplace import laplace
from lgmformula.inla.hyper.search import Mode
from lgmformula.inla.problem import Field
from lgmformula.latent.unordered.correlated import Correlated
from lgmformula.linalg.dense import whitener
from lgmformula.linalg.system import Factor
from lgmformula.priors.space import Block

# Any other coordinate levels off this far from its mode, on the scale of a log or a logit.
_LEVELLING = 3.0
# The least and the most of a direction's prior variance that the data are taken to leave.
_LEFT = (1e-8, 0.95)


class _Term(NamedTuple):
    """A correlated term: its block and that block's part of theta, the covariance's own axes, and V."""

    block: Block
    part: slice
    axes: Ints
    error: Floats


def _root(block: Block, theta: Floats) -> Floats:
    assert block.covariance
    return block.covariance.root(block.values(theta))


def _error_covariance(field: Field, root: Floats, factor: Factor) -> Floats:
    """The V that would give the levels' mean posterior covariance."""
    nodes = np.arange(field.nodes.start, field.nodes.stop).reshape(len(root), -1)
    i, j = (part.ravel() for part in np.broadcast_arrays(nodes[:, None], nodes))
    posterior = (
        covariances(factor, i, j, factor.system.locate(i, j)).reshape(len(root), len(root), -1).mean(axis=2)
    )
    left, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, posterior).T))
    left, vectors = np.clip(left, *_LEFT), root @ vectors
    return vectors * (left / (1 - left)) @ vectors.T


@dataclass(frozen=True)
class Shrinkage:
    """``floors`` has V over the modal variance for each of the lone sds, whose axes are ``sds``."""

    centre: Floats
    terms: list[_Term]
    sds: Ints
    floors: Floats

    @staticmethod
    def at(evidence: Evidence, mode: Mode) -> "Shrinkage":
        problem = evidence.assembly.problem
        space, fields = problem.space, {field.name: field for field in problem.fields}
        factor = laplace(evidence, mode.point.theta, mode.point.latent, 1e-2).factor
        is_sd = np.isin(np.arange(space.dimension), space.sds)
        terms = []
        for block, part in space.blocks_of(space.coordinates):
            field = fields.get(block.owner)
            if (
                field is None
                or not isinstance(field.model, Correlated)
                or block.fixed
                or not block.covariance
            ):
                continue
            own = {each.name for each in field.model.hyperparameters}
            axes = part.start + np.flatnonzero([name in own for name in block.free])
            error = _error_covariance(field, _root(block, mode.point.theta[:, part])[0], factor)
            terms.append(_Term(block, part, axes, error))
            is_sd[axes] = False
        # A lone sd levels off where the bulk of its posterior ends.
        floors = np.minimum(np.diag(mode.covariance)[is_sd], 1)
        return Shrinkage(mode.theta, terms, np.flatnonzero(is_sd), floors)

    def __call__(self, theta: Floats) -> Floats:
        """A coordinate for each of theta's, and then the logs of the diagonals of R."""
        offsets = theta - self.centre
        coordinates = np.tanh(offsets / _LEVELLING)
        coordinates[:, self.sds] = (np.exp(2 * offsets[:, self.sds]) + self.floors) ** -0.5
        diagonals = [coordinates[:, self.sds]]
        for block, part, axes, error in self.terms:
            root = _root(block, theta[:, part])
            inverse = whitener(root @ root.swapaxes(1, 2) + error)[0]
            coordinates[:, axes] = inverse[:, *np.tril_indices(len(error))]
            diagonals.append(inverse.diagonal(axis1=1, axis2=2))
        return np.hstack([coordinates, np.log(np.hstack(diagonals))])
