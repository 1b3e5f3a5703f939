"""The paper's test where it keeps its level, and simulation elsewhere.

The choice rests on the design and on the fitted information, and as little as may be on how odd a group's own
responses are, since a test that is chosen by its outcome loses its level.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lgmformula._typing import Bools, Floats, Ints
from lgmformula.criticism.conflict import outcomes
from lgmformula.criticism.conflict.groups import Plan
from lgmformula.criticism.conflict.outcomes import Outcomes
from lgmformula.design.build import Design
from lgmformula.families.base import Family
from lgmformula.families.joint import by_row, members_of
from lgmformula.inla.posterior import Posterior

# For each direction tested, in about the number of events. With fewer, the within side is far from normal.
_LEAST_INFORMATION = 15
# Estimated variances give the between side heavy tails. With this many groups for each direction and one
# more, the paper's test rejects about 1.5% at the 1% level.
_LEAST_PEERS = 10
# The shrinkage adds up over the directions, so this bounds prior_share times the root of their number.
_MOST_SHRINKAGE = 0.1


class Checked(NamedTuple):
    """The outcomes, and the method behind each."""

    found: Outcomes
    methods: np.ndarray


def is_weighted(design: Design) -> bool:
    return not np.isin(design.problem.weights, (0, 1)).all()


def can_simulate(design: Design) -> bool:
    def draws(family: Family) -> bool:
        ways = ("cdf", "quantile", "sample")
        return any(getattr(type(family), way) is not getattr(Family, way) for way in ways)

    return not is_weighted(design) and all(draws(each.family) for each in members_of(design.problem.family))


def _information(posterior: Posterior, plan: Plan) -> Floats:
    """That of each group's rows whose likelihood is not Gaussian. It is infinite if there are none."""
    assembly, centre = posterior.evidence.assembly, posterior.centre
    problem = assembly.problem
    with np.errstate(all="ignore"):
        curvature = problem.family.derivatives(problem.response, centre.eta, centre.priors.family)[1][0]
    # With heavy tails or a second peak, no curvature vouches for normality.
    is_usable = assembly.curved & by_row(problem.family, problem.response, "log_concave")
    each = np.where(is_usable, curvature * problem.weights * assembly.units**2, 0)
    return np.where(plan.totals(assembly.curved) > 0, plan.totals(each), np.inf)


def _suits_chi_squared(design: Design, plan: Plan, information: Floats, df: Floats | int) -> Bools:
    peers = plan.peers if design.problem.space.dimension else np.inf
    return (information >= _LEAST_INFORMATION * df) & (peers >= _LEAST_PEERS * (df + 1))


def is_shrunk(found: Outcomes) -> Bools:
    """Whether the within side leans on the prior enough to cost the paper's test its power."""
    return found.prior_share * np.sqrt(found.df) > _MOST_SHRINKAGE


def _is_far_from_normal(found: Outcomes) -> Bools:
    return np.array([outcomes.SKEWED in note or outcomes.UNBOUNDED in note for note in found.note], bool)


def _is_term(design: Design, plan: Plan) -> Bools:
    return np.array([isinstance(node, str) and node in design.terms for node in plan.nodes], bool)


def _is_doubtful(design: Design, plan: Plan, found: Outcomes, information: Floats) -> Bools:
    # For a contrast, the prior's share holds the random effects', and shrinks nothing.
    is_predictor = _is_term(design, plan) | [node is None for node in plan.nodes]
    is_noted = _is_far_from_normal(found)
    is_unsuited = ~_suits_chi_squared(design, plan, information, found.df)
    return ~np.isnan(found.p_value) & ((is_shrunk(found) & is_predictor) | is_noted | is_unsuited)


def run(design: Design, posterior: Posterior, plan: Plan, by: Callable[[Plan, str], Outcomes]) -> Checked:
    """``by`` runs a plan by one method."""
    found, information = Outcomes.blank(np.arange(len(plan.labels))), _information(posterior, plan)

    def test(tests: Ints, method: str) -> None:
        if len(tests):
            found.update(replace(by(plan.only(tests), method), tests=tests))

    is_simulated = ~_suits_chi_squared(design, plan, information, 1)
    test(np.flatnonzero(~is_simulated), "split")
    if not is_simulated.all():
        is_simulated |= _is_doubtful(design, plan, found, information)
    other = "calibrated" if can_simulate(design) else "sampled"
    test(np.flatnonzero(is_simulated), other)
    return Checked(found, np.where(is_simulated, other, "split"))


def run_as_asked(design: Design, plan: Plan, by: Callable[[Plan, str], Outcomes], method: str) -> Checked:
    """By one method, but for a term with many effects that each rest on an event or two.

    No prior holds those on the within side, so each adds more to the statistic than a normal one would. With
    many of them, that excess alone makes the p-value small.
    """
    found = by(plan, method)
    is_biased = _is_term(design, plan) & _is_far_from_normal(found) & (found.df > outcomes.MANY_DIRECTIONS)
    is_biased &= ~np.isnan(found.p_value) & can_simulate(design)
    if len(tests := np.flatnonzero(is_biased)):
        found.update(replace(by(plan.only(tests), "calibrated"), tests=tests))
        found.remark(is_biased & ~np.isnan(found.p_value), outcomes.SIMULATED)
    return Checked(found, np.where(is_biased, "calibrated", method))
