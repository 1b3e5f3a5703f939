"""The plain method: a new fit of a group's between side, and a fit of the within side at its points."""

from typing import NamedTuple

import numpy as np

from lgmformula._typing import Floats
from lgmformula.criticism.conflict import outcomes
from lgmformula.criticism.conflict.between import Request, at_points, gather
from lgmformula.criticism.conflict.comparison import examine
from lgmformula.criticism.conflict.nodes import Nodes
from lgmformula.criticism.conflict.outcomes import Outcomes
from lgmformula.criticism.conflict.sides import Between
from lgmformula.criticism.conflict.workspace import Settings, Shared
from lgmformula.errors import FitError
from lgmformula.inla.effort import Effort
from lgmformula.inla.fitting import refit
from lgmformula.inla.hyper.thinning import thin
from lgmformula.inla.posterior import Posterior


class Refit(NamedTuple):
    """A between side, the fit of the other rows behind it, and the hyperparameters at its points."""

    between: Between
    others: Posterior
    theta: Floats


def refit_between(shared: Shared, node: Nodes, settings: Settings) -> Refit:
    posterior = shared.posterior
    others = refit(posterior, shared.between_evidence(node.tests[0]))
    theta, assembly = others.points.theta, posterior.evidence.assembly
    size = Effort.of(others.evidence).refitted_points(theta.shape[1], shared.seconds(node))
    index, weights = thin(theta, others.weights, len(theta) if others.scheme == "ccd" else size, careful=True)
    requests = [Request(assembly, node, settings.probe(node))]
    states = others.states(index, node.rank * assembly.size)
    between, lost = gather(
        others, index, weights, [at_points(state, posterior.centre, requests)[0] for _, state in states]
    )
    if lost[0] > 1e-3:
        raise FitError("The between side's covariance cannot be computed.")
    return Refit(between, others, theta[index])


def refitted(shared: Shared, task: tuple[Nodes, Settings]) -> Outcomes:
    node, settings = task
    # Draws from a baseline's wide prior would drown a conflict. The paper's test of a predictor needs that
    # prior.
    known = shared.testable(node, settings.loadings is not None or settings.method == "calibrated")
    if known is not None and not len(known):
        return Outcomes.blank(node.tests, outcomes.UNKNOWN_BETWEEN)
    with np.errstate(all="ignore"):
        try:
            between, others, _ = refit_between(shared, node, settings)
        except FitError:
            return Outcomes.blank(node.tests, outcomes.FAILED)
        state = others.centre if settings.method == "sampled" else shared.posterior.centre
        result = examine(shared.posterior, node, between, settings, state, known).outcomes
    result.remark(bool(others.doubts), outcomes.ROUGH)
    return result
