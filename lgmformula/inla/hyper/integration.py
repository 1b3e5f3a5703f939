"""Choosing and running a scheme of integration over the hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from lgmformula._typing import Bools, Floats
from lgmformula.errors import TooLargeError
from lgmformula.inla.effort import Resolution, lattice_allowance, sounds_out
from lgmformula.inla.field.assembly import LOG_2PI
from lgmformula.inla.hyper import composite
from lgmformula.inla.hyper.bending import bent_design
from lgmformula.inla.hyper.grid import Grid, expected_points, explore, neighbours
from lgmformula.inla.hyper.guided import Cloud, guided
from lgmformula.inla.hyper.search import Mode
from lgmformula.inla.hyper.tabulated import SCORES, quantiles, sample_quantiles
from lgmformula.inla.hyper.target import Points, Target
from lgmformula.linalg.memory import capacity
from lgmformula.priors.space import HyperSpace

MOST_GRID_AXES, _MOST_AUTO_AXES = 6, 4
_MOST_POINTS = 200_000
# Long tails can give a lattice this many times the points that a Gaussian posterior would have.
_MARGIN = 4
# Among more hyperparameters, a few hundred points are too far apart to krige.
_MOST_BENT_AXES = 8
# A surrogate whose points keep less of their effective number than this is not relied on.
_TRUSTED = 0.5

_MISSHAPEN = (
    "The hyperparameters' posterior is far from the shape that this integration scheme assumes, "
    'so their intervals are rough. Try integration="grid" or more informative priors.'
)


@dataclass(frozen=True)
class Integration:
    """Weighted hyperparameter points. The log weights sum to log p(y).

    ``outer`` marks the fringe, whose share of the mass shows whether reweighted points still cover it.
    """

    scheme: str
    points: Points
    log_weights: Floats
    outer: Bools
    doubts: tuple[str, ...] = ()
    grid: Grid | None = None
    stand_in: composite.StandIn | None = None
    cloud: Cloud | None = None


def grid_too_large(d: int, limit: str) -> TooLargeError:
    return TooLargeError(
        f'A grid over these {d} hyperparameters is too large: the limit is {limit}. Use integration="auto" '
        'or "ccd", or fix some with priors.Fixed.'
    )


def _has_rival(mode: Mode, others: list[Mode]) -> bool:
    return any(other.log_mass >= mode.log_mass - 5 for other in others)


def integrate(target: Target, mode: Mode, scheme: str, others: list[Mode], brief: bool) -> Integration:
    """Lay out and evaluate the points. ``others`` are any lesser modes."""
    integration = _integrate(target, mode, scheme, others, brief)
    if integration.grid is not None or not _has_rival(mode, others):
        return integration
    doubt = 'The hyperparameters have a second mode, which is left out. Use integration="grid", or PC priors.'
    return replace(integration, doubts=(*integration.doubts, doubt))


def _integrate(target: Target, mode: Mode, scheme: str, others: list[Mode], brief: bool) -> Integration:
    d = len(mode.theta)
    if scheme == "eb" or not d:
        log_weight = mode.point.log_density + 0.5 * (d * LOG_2PI - np.linalg.slogdet(mode.precision)[1])
        return Integration("eb" if d else "none", mode.point, log_weight, np.zeros(1, bool))
    room = capacity() / (8 * (mode.point.latent.size + mode.point.sites.size))
    if scheme == "auto":
        return _automatic(target, mode, others, brief, room)
    if scheme == "ccd":
        return _composite(target, mode)
    most, resolution = int(min(_MOST_POINTS, room)), target.effort.resolution(d)
    if expected_points(mode, resolution) < most and (
        found := _lattice(target, mode, others, resolution, most)
    ):
        return found
    raise grid_too_large(d, f"{most:,} points for this model")


def _automatic(target: Target, mode: Mode, others: list[Mode], brief: bool, room: float) -> Integration:
    """The cheapest scheme that suits the model, or a lattice after all if that one proves rough."""
    d, is_ridged = len(mode.theta), _is_ridged(target, mode, brief)
    count = guided_points(target, mode, others, brief)
    found = _guided(target, mode, count) if count else None
    effort = target.seen_effort if count else target.effort
    resolution = effort.automatic_resolution(d)
    needed = _MARGIN * expected_points(mode, resolution) if d <= MOST_GRID_AXES else np.inf
    most = int(min(effort.most_lattice_points if d > 2 else _MOST_POINTS, room))
    if found is None and (is_ridged or d <= _MOST_AUTO_AXES) and needed < most:
        spare = 0 if count or is_ridged else target.seen_effort.guided_points(d, mode.widest_sd, brief)
        is_awkward = target.propagated and sounds_out(target.evidence, d, mode.widest_sd)
        if spare and is_awkward and not _has_rival(mode, others):
            target.allowance = lattice_allowance(brief)
        found = _lattice(target, mode, others, resolution, most)
        if found is None and target.is_overdue:
            found = _guided(target, mode, spare)
        if found is not None:
            return found
        # That lattice was given up, so another is worth trying only with far more room.
        needed = 2 * most
    if found is None:
        draws = target.seen_effort.importance_points(room)
        # Bending takes up to five times the points. Without a ridge, it gains little where data are
        # plentiful.
        is_bent = is_ridged or (not draws and not brief and _beside_sd(target, {"rho", "group_rho"}))
        found = (_composite if is_bent else _from_stand_in)(target, mode, draws)
        most = int(min(effort.most_rescue_points, room))
    if found.doubts and not brief and needed < most:
        return _lattice(target, mode, others, resolution, most) or found
    return found


def _is_ridged(target: Target, mode: Mode, brief: bool) -> bool:
    """Whether a field's sd and range trade off along a curve, which only kriging or a lattice follows.

    The curve's far ends hardly change a prediction, so a brief fit need not follow it.
    """
    return _beside_sd(target, {"range"}) and not brief and len(mode.theta) <= _MOST_BENT_AXES


def _beside_sd(target: Target, names: set[str]) -> bool:
    """Whether some term estimates both its sd and one of these."""
    space = target.evidence.assembly.problem.space
    return any(
        "sd" in block.free and names & set(block.free) for block, _ in space.blocks_of(space.coordinates)
    )


def _lattice(
    target: Target, mode: Mode, others: list[Mode], resolution: Resolution, most: int
) -> Integration | None:
    grid = explore(target, mode, resolution, most, others)
    if grid is None:
        return None
    return Integration("grid", grid.points, grid.log_weights, grid.outer, _cut_off(grid), grid)


def _composite(target: Target, mode: Mode, draws: int = 0) -> Integration:
    if not 1 < len(mode.theta) <= _MOST_BENT_AXES:
        return _from_stand_in(target, mode, draws)
    found, scheme = bent_design(target, mode, draws), "importance" if draws else "ccd"
    doubts = (_MISSHAPEN,) if found.rough else ()
    return Integration(scheme, found.points, found.log_weights, found.outer, doubts, cloud=found.cloud)


def _guided(target: Target, mode: Mode, count: int) -> Integration | None:
    found = guided(target, mode, count)
    if found is None:
        return None
    doubts = (_MISSHAPEN,) if found.efficiency < _TRUSTED else ()
    return Integration("importance", found.points, found.log_weights, found.outer, doubts, cloud=found.cloud)


def _cut_off(grid: Grid) -> tuple[str, ...]:
    if grid.cut_off <= 0.01:
        return ()
    return (
        f"{grid.cut_off:.0%} of the hyperparameters' posterior lies at the edge of where it can be "
        "evaluated, so a tail is cut off. Try more informative priors, or bins= on a long rw2.",
    )


def guided_points(target: Target, mode: Mode, others: list[Mode], brief: bool = False) -> int:
    """How many points "auto" takes with a surrogate's guidance, or 0 if it uses none."""
    d, effort = len(mode.theta), target.seen_effort
    if _is_ridged(target, mode, brief):
        return 0
    if d <= _MOST_AUTO_AXES:
        # It only takes the place of a slow lattice, and never of one that would hold a second mode.
        points = expected_points(mode, effort.resolution(d)) if target.propagated and d else 0
        is_affordable = points < target.effort.most_lattice_points / _MARGIN
        if _has_rival(mode, others) or not (is_affordable and effort.lattice_is_slow(points, mode.widest_sd)):
            return 0
    return effort.guided_points(d, mode.widest_sd, brief)


def _from_stand_in(target: Target, mode: Mode, draws: int) -> Integration:
    def log_density(theta: Floats) -> Floats:
        return target(theta, mode.start(theta)).log_density

    d, stand_in = len(mode.theta), composite.scan(log_density, mode, mode.point.log_density[0])
    if draws:
        wide = composite.widening(d)
        scores = np.clip(wide * composite.normal_points(draws, d), SCORES[0], SCORES[-1])
        base = softmax(-0.5 * (1 - wide**-2) * np.sum(scores**2, axis=1))
    else:
        scores, base = composite.central_composite(d)
    points, log_weights = composite.weigh(target, mode, stand_in, scores, base)
    weights = softmax(log_weights)
    efficiency = 1 / np.sum(weights**2 / base)
    doubts: tuple[str, ...] = ()
    if (1 / np.sum(weights**2) < 100) if draws else (efficiency < 0.7):
        doubts = (_MISSHAPEN,)
    radius, keep = np.sum(scores**2, axis=1), np.isfinite(log_weights)
    outer = radius > np.quantile(radius, 0.95) if draws else np.zeros(len(radius), bool)
    scheme = "importance" if draws else "ccd"
    return Integration(scheme, points[keep], log_weights[keep], outer[keep], doubts, None, stand_in)


def hyper_quantiles(space: HyperSpace, mode: Mode, integration: Integration, log_weights: Floats) -> Floats:
    """The quantiles at `SCORES` of each reported hyperparameter: (names, scores)."""
    result = np.empty((len(space.names), len(SCORES)))
    grid, cloud, weights = integration.grid, None, softmax(log_weights)
    for row, name in enumerate(space.names):
        axis = space.axis[name]
        if name in space.fixed:
            result[row] = space.fixed[name]
        elif axis is not None and (grid is not None or integration.scheme == "eb"):
            theta = mode.theta[None].repeat(len(SCORES), axis=0)
            if grid is None:
                theta[:, axis] += np.sqrt(mode.covariance[axis, axis]) * SCORES
            else:
                knots, node = np.unique(grid.nodes[:, axis], return_inverse=True)
                line = np.arange(knots[0], knots[-1] + 1)
                log_mass = np.interp(line, knots, np.log(np.bincount(node, weights)))
                theta[:, axis] = grid.lattice.axis(axis, quantiles(line, log_mass))[0]
            result[row] = space.report(theta)[:, row]
        else:
            if cloud is None:
                theta, masses = _cloud(mode, integration, log_weights)
                cloud = space.report(theta), masses
            result[row] = sample_quantiles(cloud[0][:, row], cloud[1])
    return result


def _cloud(mode: Mode, integration: Integration, log_weights: Floats) -> tuple[Floats, Floats]:
    """A large weighted sample of the hyperparameters."""
    d, grid = len(mode.theta), integration.grid
    if integration.cloud is not None:
        cloud = integration.cloud.tilted(integration.points.theta, log_weights - integration.log_weights)
        return cloud.theta, softmax(cloud.log_weights)
    if integration.scheme == "importance":
        return integration.points.theta, softmax(log_weights)
    if grid is None:
        scores = composite.normal_points(2**14, d)
        if integration.stand_in is None:
            return mode.theta + scores @ np.linalg.cholesky(mode.covariance).T, np.ones(len(scores))
        return integration.stand_in.place(scores)[0], np.ones(len(scores))
    # Spread each node over its cell, under a parabola through its neighbours along each axis.
    weights, count = softmax(log_weights), 2**14
    cell = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * (1 - 1e-12))
    offsets = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13][:d]) % 1 - 0.5
    below, above = neighbours(grid.nodes, log_weights) - log_weights[:, None]
    below, above = (
        np.nan_to_num(np.where(np.isnan(a), -2 - b, a))[cell] for a, b in ((below, above), (above, below))
    )
    rise = offsets * (above - below) / 2 + offsets**2 * (above + below) / 2
    return grid.lattice.place(grid.nodes[cell] + offsets)[0], np.exp(np.minimum(rise, 2).sum(axis=1))
