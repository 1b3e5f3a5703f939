"""What the tests found, and the notes that go with it."""

from dataclasses import dataclass

import numpy as np

from lgmformula._typing import Floats, Ints

# Above this share of the prior, the paper's test is visibly conservative.
LOW_POWER = 0.2

# Above this skewness of a side, the paper's normality is in doubt.
MOST_SKEW = 0.5

# With more degrees of freedom, as for a whole part, a small bias in each adds up to a false alarm.
MANY_DIRECTIONS = 30

NO_RESPONSES = "not testable: the group has no responses"
NO_OTHERS = "not testable: no other rows have responses"
NO_NODE = "not testable: the node does not enter these rows"
UNKNOWN_BETWEEN = "not testable: the between side does not identify the node"
UNKNOWN_WITHIN = "not testable: the within side does not identify the node"
TOO_FEW_EVENTS = "not testable: the region has too few events for a fit of its own"
FAILED = "not testable: a side could not be fitted"
PARTLY_UNKNOWN = "directions that only this group informs are left out"
UNBOUNDED = "far from normal: the group alone has no finite best fit, so this is a likelihood ratio test"
SKEWED = 'normality is in doubt: the within side is skewed, so prefer method="auto" or "calibrated"'
WEAK = "little power: the within side leans on the prior"
ROUGH = "the fit of the between side is doubtful"
SAMPLED = "a contrast is calibrated by posterior draws"
SIMULATED = 'the term has many effects with little data each, so this is method="calibrated"'
SHORTCUT = 'the shortcut is inaccurate here: use refit="auto"'
# The notes that put a p-value in doubt.
DOUBTS = (WEAK, SKEWED, UNBOUNDED, SHORTCUT, ROUGH)


@dataclass(frozen=True)
class Outcomes:
    """One entry for each test. ``sides`` holds a scalar node's within and between means and sds."""

    tests: Ints
    statistic: Floats
    df: Floats
    p_value: Floats
    prior_share: Floats
    sides: Floats
    note: Floats

    @staticmethod
    def blank(tests: Ints, note: str = "") -> "Outcomes":
        statistic, df, p_value, share = np.full((4, len(tests)), np.nan)
        sides, notes = np.full((len(tests), 4), np.nan), np.full(len(tests), note, object)
        return Outcomes(tests, statistic, df, p_value, share, sides, notes)

    def update(self, part: "Outcomes") -> None:
        for name, values in vars(part).items():
            getattr(self, name)[part.tests] = values

    def remark(self, where: Floats | bool, note: str) -> None:
        for j in np.flatnonzero(np.broadcast_to(where, self.note.shape)):
            self.note[j] = f"{self.note[j]}; {note}" if self.note[j] else note
