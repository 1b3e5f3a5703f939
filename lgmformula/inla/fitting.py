"""The fit from start to end: which approximation, which modes, which points, and what to doubt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lgmformula._typing import Floats
from lgmformula.errors import FitError
from lgmformula.inla import effort
from lgmformula.inla.checks import check_proper, latent_doubts
from lgmformula.inla.exact_fit import check_exact_fit, check_noise
from lgmformula.inla.field.adequacy import laplace_is_adequate
from lgmformula.inla.field.assembly import Assembly
from lgmformula.inla.field.conditional import correct, expand
from lgmformula.inla.field.evidence import Evidence
from lgmformula.inla.field.laplace import laplace
from lgmformula.inla.field.pools import rare_pools
from lgmformula.inla.hyper.composite import normal_points
from lgmformula.inla.hyper.grid import tail_probes
from lgmformula.inla.hyper.integration import (
    MOST_GRID_AXES,
    Integration,
    grid_too_large,
    guided_points,
    hyper_quantiles,
    integrate,
)
from lgmformula.inla.hyper.leaning import integrate_leaning
from lgmformula.inla.hyper.search import Mode, all_modes, find_mode, first_point
from lgmformula.inla.hyper.target import Points, Target, footprint
from lgmformula.inla.hyper.thinning import polynomials
from lgmformula.inla.posterior import Moments, Posterior, conditional
from lgmformula.inla.problem import Problem
from lgmformula.linalg.memory import chunks, joined
from lgmformula.parallel import Workers, single_blas_thread

# Above this relative change of curvature across a posterior sd, expectation propagation takes over.
_ROUGHNESS = 0.02
# So it does for a level with this variance, in units: the sd from four events is 6% too small without it.
_FEW_EVENTS = 0.25
# The share of the posterior at which propagation may fail to settle before the fit says so.
_UNSETTLED_SHARE = 0.01
_SOUNDINGS = 8

_NOT_PROPAGATED = (
    "The likelihood is far from Gaussian, and expectation propagation did not settle, so this is a plain "
    "Laplace approximation and may be biased. Separation, or a second mode, is the usual cause."
)
_UNSETTLED = "Expectation propagation did not settle at some hyperparameter values, so results are rough."
_NO_MODE = "The search for the hyperparameters' mode did not converge. Try more informative priors."


def _is_rough(target: Target, mode: Mode) -> bool:
    """Whether the Laplace approximation falls short, at the mode or a little to either side."""
    evidence = target.evidence
    if evidence.family.quadratic:
        return False
    reach = np.minimum(1.5 * np.sqrt(np.diag(mode.covariance)), 1.5)
    theta = mode.theta[None]
    if reach.any() and target.effort.checks_beside_mode:
        theta = np.vstack([mode.theta, mode.theta + reach, mode.theta - reach])
    state = expand(evidence, laplace(evidence, theta, mode.start(theta), 1e-2))
    check_proper(evidence, state.curvature[0])
    if evidence.family.log_concave and target.effort.foresees_last_step(mode.widest_sd):
        target.variance = state.variance[0]
    # The roughness is an average, in which one level with few events can hide among many good ones.
    is_rough = bool(np.any(correct(state).roughness > _ROUGHNESS))
    if len(rare_pools(state, _FEW_EVENTS)):
        return True
    if is_rough and evidence.assembly.problem.spells.any():
        theta = mode.theta + np.outer([0, 1, -1] if reach.any() else [0], reach)
        return not laplace_is_adequate(evidence, theta, mode.start(theta))
    return is_rough


def _sound_out(target: Target, mode: Mode) -> None:
    """Evaluate a few typical points, so that the target has seen what work they take."""
    scores = normal_points(_SOUNDINGS, len(mode.theta))
    theta = mode.theta + 1.5 * scores @ np.linalg.cholesky(mode.covariance).T
    target(theta, mode.start(theta))


def _explore(
    evidence: Evidence,
    workers: Workers,
    scheme: str,
    start: Mode | None,
    propagate: bool,
    brief: bool = False,
) -> tuple[Posterior, Integration]:
    """Find the modes and integrate around them. Propagation is used if asked for, or if it is needed.

    A ``brief`` fit is one of many, and reports no hyperparameters.
    """
    target, doubts = Target(evidence, workers), []
    tolerance = {"eb": 1e-5, "ccd": 0.02}.get(scheme, 0.05)
    mode, *others = all_modes(target, first_point(target, start), tolerance)
    check_noise(evidence, mode)
    if _is_rough(target, mode) or propagate:
        refined = Target(evidence, workers, propagated=True)
        searches = scheme in ("eb", "ccd") or effort.searches_again(evidence, len(mode.theta))
        ahead = [tail_probes(mode)] if len(mode.theta) and not searches else []
        point = refined.foreseeing(mode.theta[None], ahead, mode.start)
        if point.settled[0] and np.isfinite(point.log_density[0]):
            refined.evaluations += target.evaluations
            target, mode = refined, replace(mode, point=point)
            if scheme == "auto" and effort.sounds_out(evidence, len(mode.theta), mode.widest_sd):
                _sound_out(target, mode)
            # A surrogate follows the mode that propagation has moved by itself.
            is_guided = scheme == "auto" and guided_points(target, mode, others) > 0
            if searches and not is_guided:
                mode = find_mode(target, mode, max(tolerance, 1e-3))
        else:
            doubts.append(_NOT_PROPAGATED)
    lean: Floats | float = 0.0
    if scheme != "eb" and len(mode.theta) and not target.propagated and effort.leans_on_next_term(evidence):
        mode, found, lean = integrate_leaning(target, mode, scheme, others, brief)
    else:
        found = integrate(target, mode, scheme, others, brief)
    if softmax(found.log_weights) @ ~found.points.settled > _UNSETTLED_SHARE:
        doubts.append(_UNSETTLED)
    if not mode.converged:
        doubts.append(_NO_MODE)
    posterior = Posterior(
        evidence=evidence,
        mode=mode,
        points=found.points,
        log_weights=found.log_weights,
        outer=found.outer,
        scheme=found.scheme,
        hyper_quantiles=np.empty(0),
        evaluations=target.evaluations,
        doubts=(*doubts, *found.doubts),
        lean=lean,
    )
    return posterior, found


class _PointMoments(NamedTuple):
    """The arrays of `Moments` at a batch of points, and the next term of the Laplace expansion there."""

    term: Floats
    coefficients: Floats
    effects: Floats
    eta: Floats


def _moments(evidence: Evidence, points: Points) -> _PointMoments:
    assembly, p = evidence.assembly, evidence.assembly.fixed
    with np.errstate(all="ignore"):
        state, term = conditional(evidence, points, whole=False)
        if assembly.rotation is None:
            variance = state.factor.variances()[:, :p]
        else:
            turn = np.pad(assembly.rotation.toarray(), ((0, 0), (0, assembly.size - p)))
            variance = np.sum(state.factor.solve_many(turn[None]) * turn, axis=2)
        effects = assembly.effect_rows
        return _PointMoments(
            term=term,
            coefficients=np.stack([assembly.external(state.mean)[:, :p], variance], axis=1),
            effects=np.stack([effects.times(state.mean), effects.variances(state.factor)], axis=1),
            eta=np.stack([state.eta, state.variance], axis=1),
        )


def _summarise(posterior: Posterior, workers: Workers) -> tuple[Moments, Floats | None]:
    """The moments, and the next term of the Laplace expansion at every point; None if that is not small.

    The term is smooth, so it is computed at the moments' points and interpolated to the rest.
    """
    evidence, points = posterior.evidence, posterior.points
    index, kept = posterior.thinned(1)
    tasks = [points[index[part]] for part in chunks(len(index), footprint(evidence, posterior.propagated))]
    found = joined(workers.map(_moments, tasks, "marginals"))
    moments, term = Moments(index, kept, found.coefficients, found.effects, found.eta), found.term
    term = term - np.broadcast_to(posterior.lean, len(points))[index]
    if not all(np.isfinite(array).all() for array in (found.coefficients, found.effects, found.eta)):
        raise FitError(
            "The posterior's moments are not finite. Try more informative priors, or a simpler model."
        )
    if not kept @ (term - kept @ term) ** 2 < 1:
        return moments, None
    fitted, d = np.zeros(len(points)), points.theta.shape[1]
    if term.any():
        features = polynomials(points.theta, posterior.weights, min(len(index) / 3, d * (d + 3) / 2))
        solution = np.linalg.lstsq(features[index] * np.sqrt(kept)[:, None], term * np.sqrt(kept), rcond=1e-8)
        fitted = np.clip(features @ solution[0], term.min(), term.max())
    return replace(moments, weights=softmax(np.log(kept) + fitted[index])), fitted


@np.errstate(all="ignore")
def fit(
    evidence: Evidence, workers: Workers, scheme: str, start: Mode | None = None
) -> tuple[Posterior, Moments]:
    """Fit by INLA. ``workers`` share ``evidence``."""
    assembly = evidence.assembly
    if scheme == "grid" and assembly.problem.space.dimension > MOST_GRID_AXES:
        raise grid_too_large(assembly.problem.space.dimension, f"{MOST_GRID_AXES} of them")
    if evidence.unseen.size:
        raise FitError(
            "The posterior is improper: neither the responses nor the priors determine a combination of "
            f"{assembly.owners(evidence.unseen)}. Give proper priors, or use a proper latent model."
        )
    posterior, found = _explore(evidence, workers, scheme, start, propagate=False)
    moments, term = _summarise(posterior, workers)
    if term is None and _NOT_PROPAGATED not in posterior.doubts:
        posterior, found = _explore(evidence, workers, scheme, posterior.mode, propagate=True)
        moments, term = _summarise(posterior, workers)
    doubts = (*assembly.doubts, *posterior.doubts, *latent_doubts(posterior))
    log_weights = posterior.log_weights + (0 if term is None else term)
    table = hyper_quantiles(assembly.problem.space, posterior.mode, found, log_weights)
    return posterior.amended(log_weights, table, doubts), moments


@np.errstate(all="ignore")
def fit_problem(
    problem: Problem,
    scheme: str,
    backend: str,
    n_jobs: int | None,
    progress: bool | str,
    near: Mode | None = None,
) -> tuple[Posterior, Moments]:
    """`fit` on all of a problem's rows, with workers of its own.

    ``near`` is the mode of a problem with the same hyperparameters, and perhaps other nodes.
    """
    with single_blas_thread():
        evidence = Evidence(Assembly(problem, backend))
        if near is not None:
            point, drift = (
                replace(near.point, latent=evidence.start[None]),
                np.zeros((len(near.theta), len(evidence.start))),
            )
            near = replace(near, point=point, drift=drift)
        with Workers(evidence, n_jobs, progress) as workers:
            doubts = check_exact_fit(evidence)
            posterior, moments = fit(evidence, workers, scheme, near)
    if doubts:
        posterior = replace(posterior, doubts=(*doubts, *posterior.doubts))
    return posterior, moments


@np.errstate(all="ignore")
def explore_again(near: Posterior, evidence: Evidence, brief: bool) -> tuple[Posterior, Integration]:
    """Fit the same model to other rows, in this process, as far as the weighted points."""
    with Workers(evidence, n_jobs=1, progress=False) as workers:
        return _explore(evidence, workers, "auto", near.mode, near.propagated, brief)


def refit(near: Posterior, evidence: Evidence) -> Posterior:
    """`explore_again` with the few points that serve the latent field."""
    return explore_again(near, evidence, brief=True)[0]
