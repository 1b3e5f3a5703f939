"""The hyperparameters of a whole model, as the engine sees them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from lgmformula._typing import Floats
from lgmformula.priors.base import Domain
from lgmformula.priors.coordinates import Coordinate
from lgmformula.priors.covariance import Covariance
from lgmformula.priors.joint import Wishart


@dataclass
class Block:
    """The hyperparameters of one owner, by short name. Each is either in ``free`` or in ``fixed``.

    The free coordinates of a covariance's correlations are partial correlations.
    """

    owner: str
    domains: dict[str, Domain] = field(default_factory=dict)
    free: dict[str, Coordinate] = field(default_factory=dict)
    initial: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    covariance: Covariance | None = None
    wishart: Wishart | None = None

    def full_name(self, short: str) -> str:
        """A slope has no short name, and goes by its owner's."""
        return f"{self.owner}.{short}" if short else self.owner

    def _coordinate_values(self, theta: Floats) -> dict[str, Floats]:
        values = {name: each.value(theta[:, i]) for i, (name, each) in enumerate(self.free.items())}
        for name, value in self.fixed.items():
            values[name] = np.full(len(theta), value)
        return values

    def _partials(self) -> list[str]:
        """The free coordinates that are conditional on other columns, and so not correlations themselves."""
        if not self.covariance:
            return []
        later = self.covariance.correlations[len(self.covariance.columns) - 1 :]
        return [name for name in later if name in self.free]

    def values(self, theta: Floats) -> dict[str, Floats]:
        values = self._coordinate_values(theta)
        if self.covariance and (partials := self._partials()):
            root = self.covariance.root_from_partials([values[name] for name in self.covariance.correlations])
            correlations = self.covariance.describe(root)
            values.update({name: correlations[name] for name in partials})
        return values

    def _moved(self) -> list[str]:
        """The hyperparameters that differ between the centres and covariate zero."""
        if not self.covariance or not self.covariance.centres:
            return []
        return [self.covariance.sds[0], *self.covariance.correlations[: len(self.covariance.columns) - 1]]

    def derived(self) -> set[str]:
        """The reported values that depend on several coordinates."""
        return {*self._partials(), *self._moved()}

    def report(self, theta: Floats) -> list[Floats]:
        values = self.values(theta)
        if self.covariance and (moved := self._moved()):
            at_zero = self.covariance.describe(self.covariance.uncentring() @ self._root(theta))
            values.update({name: at_zero[name] for name in moved})
        return [values[name] for name in self.domains]

    def _root(self, theta: Floats) -> Floats:
        """The Cholesky factor of the covariance."""
        assert self.covariance
        values, names = self._coordinate_values(theta), self.covariance.correlations
        if names[0] in self.fixed:
            return self.covariance.root(values)
        sds = np.array([values[name] for name in self.covariance.sds]).T
        return sds[:, :, None] * self.covariance.root_from_partials([values[name] for name in names])

    def log_density(self, theta: Floats) -> Floats:
        total = np.zeros(len(theta))
        for i, coordinate in enumerate(self.free.values()):
            total += coordinate.log_density(theta[:, i])
        if self.wishart:
            root = self._root(theta)
            total += self.wishart.log_density(root) + _log_jacobian(root)
        return total

    def log_kernels(self, theta: Floats) -> dict[str, Floats]:
        """`Prior.log_kernel` of each prior that is neither flat nor fixed. A joint one goes by its owner."""
        if self.wishart:
            return {self.owner: self.wishart.log_kernel(self._root(theta))}
        kernels = {
            self.full_name(name): coordinate.log_kernel(theta[:, i])
            for i, (name, coordinate) in enumerate(self.free.items())
            if coordinate.prior
        }
        if self.covariance and self.owner in self.descriptions:
            # LKJ is a density of the correlations, and the coordinates' priors are of the partial ones.
            values, order = self._coordinate_values(theta), len(self.covariance.columns)
            kernels[self.owner] = np.zeros(len(theta))
            for name, (i, _) in zip(self.covariance.correlations, self.covariance.pairs, strict=True):
                log_jacobian = (order - i - 2) / 2 * np.log1p(-(values[name] ** 2))
                kernels[self.owner] += kernels.pop(self.full_name(name)) - log_jacobian
        return kernels

    def marginal_priors(self, key: str, theta: Floats) -> list[tuple[Coordinate, Floats]]:
        """The coordinates that the prior ``key`` covers, each with its values. A Wishart gives its sds."""
        own = {name: (each, theta[:, i]) for i, (name, each) in enumerate(self.free.items())}
        if self.covariance and key == self.owner:
            if not self.wishart:
                return [own[name] for name in self.covariance.correlations]
            return [
                (Coordinate("sd", self.wishart.marginal(i)), own[name][1])
                for i, name in enumerate(self.covariance.sds)
            ]
        return [each for name, each in own.items() if self.full_name(name) == key]


def _log_jacobian(root: Floats) -> Floats:
    """log |d covariance / d (sds, partial correlations)|, from the covariance's Cholesky factor.

    It is 2**k prod_j sd_j**k prod_{i<j} (1 - p_ij**2)**((k - i - 2) / 2), counting i from 0.
    """
    order = root.shape[1]
    # left[:, j, i] = sd_j**2 prod_{m<i} (1 - p_mj**2), the variance of column j given those before i.
    left = np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1]
    total = order * (math.log(2) + np.log(left[:, :, 0]).sum(axis=1) / 2)
    for i in range(order - 2):
        total += (order - i - 2) / 2 * np.log(left[:, i + 1 :, i + 1] / left[:, i + 1 :, i]).sum(axis=1)
    return total


class HyperSpace:
    """The free hyperparameters as one unbounded vector theta. Methods take a batch, (points, dimension).

    Attributes
    ----------
    dimension, initial, coordinates
        The length of theta, where a search should start, and a full name for each coordinate.
    names, domains, fixed
        The reported hyperparameters in order, where each lives, and the values of those held fixed.
    axis
        For each name, the one coordinate of which it is an increasing function. None if it depends on
        several, or is fixed.
    descriptions
        Every prior in force, by hyperparameter or term.
    """

    def __init__(self, blocks: Sequence[Block], of_family: Sequence[str] = ()) -> None:
        """``of_family`` names the hyperparameters that a joint family takes, whoever owns them."""
        ends = np.cumsum([0] + [len(block.free) for block in blocks]).tolist()
        self._blocks = [(block, slice(ends[i], ends[i + 1])) for i, block in enumerate(blocks)]
        self.dimension: int = ends[-1]
        self.initial = np.array([block.initial[name] for block in blocks for name in block.free], dtype=float)
        self.coordinates = tuple(block.full_name(name) for block in blocks for name in block.free)
        self.domains: dict[str, Domain] = {}
        self.axis: dict[str, int | None] = {}
        self.fixed: dict[str, float] = {}
        self.descriptions: dict[str, str] = {}
        for block in blocks:
            self.descriptions.update(block.descriptions)
            derived = block.derived()
            for short, domain in block.domains.items():
                name = block.full_name(short)
                self.domains[name] = domain
                direct = short in block.free and short not in derived
                self.axis[name] = self.coordinates.index(name) if direct else None
                if short in block.fixed:
                    self.fixed[name] = block.fixed[short]
        self.names = tuple(self.domains)
        places = {block.full_name(short): (block.owner, short) for block in blocks for short in block.domains}
        self._of_family = {name: places[name] for name in of_family}

    def values(self, theta: Floats) -> dict[str, dict[str, Floats]]:
        """The natural values that the family and the latent models take, by owner and short name."""
        values: dict[str, dict[str, Floats]] = {}
        for block, part in self._blocks:
            values[block.owner] = values.get(block.owner, {}) | block.values(theta[:, part])
        if self._of_family:
            values["family"] = {
                name: values[owner][short] for name, (owner, short) in self._of_family.items()
            }
        return values

    @property
    def sds(self) -> list[int]:
        """The coordinates that are logs of standard deviations."""
        return [axis for axis, name in enumerate(self.coordinates) if self.domains[name] == "sd"]

    def blocks_of(self, names: Collection[str]) -> list[tuple[Block, slice]]:
        """The blocks that hold any of these coordinates, with their places in theta."""
        return [(block, part) for block, part in self._blocks if set(self.coordinates[part]) & set(names)]

    def log_density(self, theta: Floats) -> Floats:
        """The normalised log prior of theta."""
        total = np.zeros(len(theta))
        with np.errstate(over="ignore"):
            for block, part in self._blocks:
                if block.free:
                    total += block.log_density(theta[:, part])
        return total

    def log_kernels(self, theta: Floats) -> dict[str, Floats]:
        """What a power of each prior multiplies, by its key in ``descriptions``."""
        with np.errstate(all="ignore"):
            every = [block.log_kernels(theta[:, part]) for block, part in self._blocks if block.free]
        return {key: kernel for kernels in every for key, kernel in kernels.items()}

    def marginal_priors(self, key: str, theta: Floats) -> list[tuple[Coordinate, Floats]]:
        return [each for block, part in self._blocks for each in block.marginal_priors(key, theta[:, part])]

    def report(self, theta: Floats) -> Floats:
        """The values that the user sees: (points, len(names))."""
        columns = [column for block, part in self._blocks for column in block.report(theta[:, part])]
        return np.stack(columns, axis=1) if columns else np.empty((len(theta), 0))
