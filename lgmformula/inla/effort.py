"""How hard the engine works: every choice between more accuracy and less time.

The choices rest on rough seconds that come from operation counts, never from a clock, so a model is treated
alike on every machine.
"""

from dataclasses import dataclass, replace

import numpy as np

from lgmformula.inla.field.evidence import Evidence

# Seconds for one evaluation of the hyperparameters' posterior.
# Below this, Python's overhead for a batch outweighs the points in it, so spare points are free.
_TRIVIAL = 1e-4
# Above this, a wasted point costs more than another round of the lattice's growth.
_NOTICEABLE = 1e-3
# Below this, the d^2 / 2 points of a full Hessian cost less than the Newton steps that they save.
_CHEAP = 2e-3
# Below this, a dozen points along each axis add only a fraction of a second.
_MODEST = 5e-3
# Above this, data are plentiful as a rule, and the posterior is close to Gaussian.
_COSTLY = 1e-2
# Above this, a second fit by expectation propagation would take minutes.
_RUINOUS = 2.0

# Seconds of Python for a batch of points.
_BATCH = 7e-4
# Seconds for one value of a likelihood with its share of a sweep, by whether that is log-concave.
_DENSITY_SECONDS = {True: 1.5e-8, False: 4e-8}

# Seconds that "auto" may spend on the integration points. A lattice may take this many times as long, since
# its size is only estimated and a lattice that is given up is wasted.
_INTEGRATION_SECONDS = 1.5
_LATTICE_OVERRUN = 4
_MOST_AUTO_LATTICE = 20_000
# From this many axes, "auto" takes this step and depth. Quantiles then err by up to 0.06 of their interval.
_MANY_AXES, _COARSEST_STEP, _LEAST_DEPTH = 5, 1.9, 7.5
# Seconds for a lattice that takes the place of a smaller design which has proved too rough.
_RESCUE_SECONDS = 90
# Fewer quasi-random points than this do worse than a composite design, and more change nothing visible.
_FEWEST_DRAWS, _MOST_DRAWS = 256, 4096
# Seconds of Python for the gradients of a search, which come one at a time.
_CLIMB_OVERHEAD = 0.02
# The hyperparameters that a surrogate serves: fewer have a small lattice, and more too large a regression.
_GUIDED_AXES = (3, 64)
# Seconds for a wide posterior's lattice, if it were Gaussian, above which a surrogate is tried first. Its
# long tails make it several times as large, and its points there are the slowest to settle.
_SLOW_LATTICE = 0.04
# Seconds for a surrogate's own work, and worth spending on its points. Their number lies between these.
_GUIDED_SECONDS, _FEWEST_GUIDED, _MOST_GUIDED = 0.15, 128, 1024
# The seconds after which a lattice on a few awkward rows yields to a surrogate, in a fit and in a refit.
_ALLOWANCE, _BRIEF_ALLOWANCE = 0.75, 0.1875
# A posterior sd of a log or a logit under which the density is all but Gaussian.
_NARROW = 0.1

# Seconds for the points that the latent marginals are mixed over: at most, and worth spending on any fit.
_MIXTURE_SECONDS, _MIXTURE_FLOOR = 0.15, 1e-3
# A posterior variance of a log or a logit above which the tails need more of those points.
_WIDE = 0.25
# Rows times points for a field at new places, whose weights must be worked out at each point.
_MAP_WORK = 1e6

# Operations for exact skewness. It matters most under expectation propagation, whose fit is slower anyway.
_SKEWNESS_WORK, _SKEWNESS_WORK_PROPAGATED = 5e6, 3e8
# With fewer rows, a second search for the mode costs more than the lattice's detour to it.
_FEW_ROWS = 500
# With more rows, each predictor is so narrow under the Laplace approximation that a few nodes serve.
_MANY_ROWS = 20_000
# Rows times points for leave-one-out. A Gaussian row has a closed form, and any other needs a quadrature.
_LOO_WORK_QUADRATIC, _LOO_WORK = 1e7, 2e5

# Operations for checking a shortcut: in one batch, and in all before a batch that passes ends the checks.
_SCREEN_BATCH_WORK, SCREEN_WORK = 2e5, 2e6
# Seconds for a refit above which more error is accepted before one is made.
_COSTLY_REFIT = 0.3
# Seconds for the dense algebra of one refitted group.
_REFIT_ALGEBRA = 0.2
# Seconds to set up a sparse downdate, and its cost at a point as a share of an evaluation.
_SPARSE_OVERHEAD, _SPARSE_SHARE = 0.006, 0.3


@dataclass(frozen=True)
class Resolution:
    """A lattice's step in conditional standard deviations, and the fall in log density at which it ends."""

    step: float
    depth: float


@dataclass(frozen=True)
class Effort:
    """The choices for a model whose hyperparameters' posterior takes ``seconds`` to evaluate once.

    Its gradient takes ``gradient_seconds`` more.
    """

    seconds: float
    gradient_seconds: float = np.inf

    @staticmethod
    def of(evidence: Evidence, propagated: bool = False) -> "Effort":
        assembly, system = evidence.assembly, evidence.assembly.system
        factor = 0.05 * system.flops + 8 * system.storage + 60 * system.size
        priors = sum(field.model.work for field in assembly.problem.fields)
        sweep = factor + assembly.rows.flops + 25 * assembly.count
        differences = 2 * assembly.problem.space.dimension * (priors + 10 * system.size)
        gradient = 1e-9 * (differences + (sweep if propagated else 2 * sweep))
        if evidence.has_sufficient:
            return Effort(1e-9 * (factor + priors), gradient)
        if evidence.family.quadratic:
            return Effort(1e-9 * (sweep + priors), gradient)
        propagation = 5 * (2 * sweep + 120 * assembly.count) if propagated else 0
        return Effort(1e-9 * (3 * sweep + propagation + priors), gradient)

    def seeing(self, evidence: Evidence, densities: float) -> "Effort":
        """Where expectation propagation takes so many values of the likelihood at a point.

        On a few awkward rows, its sweeps and its nodes can cost fifty times what is usual.
        """
        each = _DENSITY_SECONDS[bool(evidence.family.log_concave)]
        return replace(self, seconds=max(self.seconds, each * densities))

    @property
    def tries_several_steps(self) -> bool:
        """Whether the line search tries a shorter and a longer step beside Newton's."""
        return self.seconds < _TRIVIAL

    def foresees_differences(self, d: int) -> bool:
        """Whether each of those steps brings along the points for the differences there."""
        return 0 < d * (d + 3) / 2 * self.seconds < _BATCH / 3

    @property
    def renews_whole_hessian(self) -> bool:
        """Whether every Newton step gets fresh mixed derivatives."""
        return self.seconds < _CHEAP

    def climbs_by_gradient(self, d: int) -> bool:
        """Newton's method differences about four Hessians. Quasi-Newton takes two, and ten steps."""
        by_values = 4 * (d * (d + 3) / 2 + 1) * self.seconds
        return (2 * d + 10) * (self.seconds + self.gradient_seconds) + _CLIMB_OVERHEAD < by_values

    @property
    def scans_correlations(self) -> bool:
        """Whether to look for other modes along correlations, which are many and seldom have one."""
        return self.seconds < _TRIVIAL

    @property
    def seeks_other_modes(self) -> bool:
        return self.seconds < _MODEST

    @property
    def checks_beside_mode(self) -> bool:
        """Whether the Laplace approximation is judged to either side of the mode too."""
        return self.seconds < _COSTLY

    def resolution(self, d: int) -> Resolution:
        """A lattice over d hyperparameters. Its points multiply with d, so it turns coarse sooner."""
        if self.seconds > (_TRIVIAL if d > 2 else _COSTLY):
            return Resolution(1.7 if d > 3 else 1.5, 6.0 + d / 2)
        return Resolution(*{1: (0.8, 12.0), 2: (1.3, 9.0)}.get(d, (1.5, 9.0)))

    def automatic_resolution(self, d: int) -> Resolution:
        """Where the user has not asked for a lattice, one over many axes is as coarse as will serve."""
        return self.resolution(d) if d < _MANY_AXES else Resolution(_COARSEST_STEP, _LEAST_DEPTH)

    def probes_tails(self, widest_sd: float) -> bool:
        """Whether to spend points on finding how far the lattice's steps may lengthen."""
        return self.seconds <= _COSTLY or widest_sd >= _NARROW

    @property
    def first_depth(self) -> float:
        """The share of the lattice's depth that its first batch covers, before any height is known."""
        return 1 if self.seconds < _TRIVIAL else 0.75

    def stride(self, d: int) -> int:
        """How many nodes the lattice grows by in one round."""
        return 1 if self.seconds > _NOTICEABLE or d > 2 else 3

    @property
    def most_lattice_points(self) -> float:
        """Beyond this many, "auto" turns to a smaller design."""
        return min(_LATTICE_OVERRUN * _INTEGRATION_SECONDS / self.seconds, _MOST_AUTO_LATTICE)

    @property
    def most_rescue_points(self) -> float:
        """Beyond this many, a rough design stands, with its warning."""
        return min(_RESCUE_SECONDS / self.seconds, _MOST_AUTO_LATTICE)

    def importance_points(self, most: float) -> int:
        """A power of two, or 0 where too few are affordable."""
        affordable = min(_INTEGRATION_SECONDS / self.seconds, most, _MOST_DRAWS)
        return 2 ** int(np.log2(affordable)) if affordable >= _FEWEST_DRAWS else 0

    def guided_points(self, d: int, widest_sd: float, brief: bool) -> int:
        """The points of importance sampling with a surrogate, or 0 where another design serves better."""
        if not _GUIDED_AXES[0] <= d <= _GUIDED_AXES[1] or _MOST_DRAWS * self.seconds < _GUIDED_SECONDS:
            return 0
        fewest = max(_FEWEST_GUIDED, 5 * d)
        cost = (fewest + 2 * d + 16) * (self.seconds + self.gradient_seconds)
        composite = (d * d + 6 * d) * self.seconds
        if cost > max(_LATTICE_OVERRUN * _INTEGRATION_SECONDS * (widest_sd > _NARROW), 2 * composite):
            return 0
        affordable = _GUIDED_SECONDS / (self.seconds + self.gradient_seconds)
        if brief:
            return int(max(min(affordable / 3, 2 * _FEWEST_GUIDED), _FEWEST_GUIDED / 2, 5 * d))
        return int(max(min(affordable, _MOST_GUIDED), fewest))

    def lattice_is_slow(self, points: float, widest_sd: float) -> bool:
        """Under expectation propagation, for a lattice that would have these points if it were Gaussian."""
        # The steps stop growing with the sd, so a wider posterior has more points.
        return widest_sd**2 > _WIDE and max(1.5 * widest_sd, 1) * points * self.seconds > _SLOW_LATTICE

    def foresees_last_step(self, widest_sd: float) -> bool:
        """Whether the rows' variances at the mode should stand in for those at the points around it."""
        return self.seconds > _CHEAP and widest_sd < 2 * _NARROW

    def refit_is_costly(self, points: int) -> bool:
        return points * self.seconds >= _COSTLY_REFIT

    def refitted_points(self, d: int, dense_seconds: float) -> int:
        """How many of a refit's points a group's two sides are computed at."""
        affordable = _REFIT_ALGEBRA / (dense_seconds + self.seconds)
        return int(min(max(affordable, 9 * d + 4), 60 * d + 1))

    def prefers_sparse_downdate(self, points: int, d: int, dense_seconds: float) -> bool:
        """The sparse route needs dense algebra at about 5 d points, and the dense route at all of them."""
        return (points - 5 * d) * dense_seconds > _SPARSE_OVERHEAD + _SPARSE_SHARE * points * self.seconds


def dense_seconds(evidence: Evidence, rank: int, rows: int, looked_up: int | None) -> float:
    """The dense algebra for one group at one point.

    Its covariance comes from looking up all pairs of ``looked_up`` nodes, or else from solves.
    """
    covariance = rank * evidence.assembly.system.storage if looked_up is None else 4 * looked_up**2
    return 1e-9 * (covariance + 0.2 * rank**3 + 30 * rank**2 + rows * (30 + 0.1 * rank**2))


def searches_again(evidence: Evidence, d: int) -> bool:
    """Whether to follow the mode that propagation has moved. A small lattice finds its own way there."""
    return d > 2 or evidence.assembly.count > _FEW_ROWS


def sounds_out(evidence: Evidence, d: int, widest_sd: float) -> bool:
    """Whether propagation may take far more work at a typical point than at the mode, and at many points."""
    return d > 2 and widest_sd**2 > _WIDE and evidence.assembly.count <= _FEW_ROWS


def leans_on_next_term(evidence: Evidence) -> bool:
    """Whether to find first where the Laplace expansion's next term moves the hyperparameters' mode.

    Otherwise a move of over an sd shows only at the end, and the fit starts again with propagation.
    """
    return not evidence.family.quadratic and Effort.of(evidence, propagated=True).seconds > _RUINOUS


def lattice_allowance(brief: bool) -> float:
    return _BRIEF_ALLOWANCE if brief else _ALLOWANCE


def mixture_points(evidence: Evidence, d: int, widest_variance: float) -> int:
    """How many points the latent marginals are mixed over."""
    seconds = 0.5 * Effort.of(evidence).seconds + 2e-8 * evidence.assembly.count
    usual = 24 * d + 8 if widest_variance > _WIDE else 12 * d + 2
    return int(np.clip(_MIXTURE_SECONDS / seconds, 3 * d + 2, max(usual, _MIXTURE_FLOOR / seconds)))


def map_points(d: int, rows: int) -> int:
    """How many points a field's prediction at new places is mixed over, at most."""
    return max(3 * d + 2, int(_MAP_WORK / rows))


def affords_exact_skewness(evidence: Evidence, propagated: bool, count: int) -> bool:
    """Whether to solve for the covariance of ``count`` quantities with every row."""
    assembly = evidence.assembly
    work = count * (8 * assembly.count + 2 * assembly.system.storage)
    return work < (_SKEWNESS_WORK_PROPAGATED if propagated else _SKEWNESS_WORK)


def criteria_nodes(evidence: Evidence, propagated: bool) -> int:
    """The Hermite nodes for each row's predictor in DIC and WAIC."""
    return 31 if propagated or evidence.assembly.count < _MANY_ROWS else 9


def loo_uses_every_point(evidence: Evidence, points: int, rows: int) -> bool:
    return points * rows <= (_LOO_WORK_QUADRATIC if evidence.family.quadratic else _LOO_WORK)


def screen_batch(work_each: float) -> int:
    """How many rows or groups have their shortcut checked at a time."""
    return int(np.clip(_SCREEN_BATCH_WORK / work_each, 4, 256))
