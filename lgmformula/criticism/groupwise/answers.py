"""What is found for each group, and how close that must be to a refit's."""

from dataclasses import dataclass

import numpy as np

from lgmformula._typing import Bools, Floats, Ints
from lgmformula.criticism.groupwise.reduced import Question, Summary
from lgmformula.criticism.removal import NARROW, hyper_widths
from lgmformula.inla.posterior import Posterior

# The estimated error of an elpd, or of a shift in posterior sds, above which a shortcut is given up.
TOLERANCE = 0.04
# The standard error from the fit's own sample of points above which a value may be off by 0.1.
_MOST_NOISE = 0.06
# The same under a composite design, for a move in sds times the largest variance of a log or a logit. The
# wider that is, the more the posterior bends away from the design's one shell.
_MOST_BENT = 0.03


@dataclass(frozen=True)
class Answers:
    """``shift`` and ``spread`` are (groups, quantities), in the full fit's sds.

    ``tilt`` is as in `Summary`, and NaN after a refit, or 0 if a surrogate's large cloud spared that the
    noise of its points. ``long_tailed`` marks the quantities that a refit found to have no sd to speak of.
    """

    tests: Ints
    elpd: Floats
    elpd_rows: Floats
    shift: Floats
    spread: Floats
    reliable: Bools
    tilt: Floats
    long_tailed: Bools

    @staticmethod
    def blank(tests: Ints, question: Question) -> "Answers":
        elpd, rows, tilt = np.full((3, len(tests)), np.nan)
        shift, spread = np.full((2, len(tests), len(question.on_latent)), np.nan)
        reliable, long_tailed = np.zeros(len(tests), bool), np.zeros(shift.shape, bool)
        return Answers(tests, elpd, rows, shift, spread, reliable, tilt, long_tailed)

    @staticmethod
    def of(tests: Ints, summary: Summary, elpd_rows: Floats, reliable: Bools) -> "Answers":
        elpd, shift, spread, _, tilt = summary
        return Answers(tests, elpd, elpd_rows, shift, spread, reliable, tilt, np.zeros(shift.shape, bool))

    def is_noisy(self, posterior: Posterior, question: Question) -> Bools:
        """Where a fit has too few points: for each group's elpd, or for each group and quantity.

        A refit's own points are as few, so only one with a surrogate mends that. Random points are balanced
        to first order, which spares the elpd, and a coefficient hardly depends on them.
        """
        if posterior.scheme == "ccd" and not question.predicts:
            move = np.nan_to_num(np.abs(self.shift) + np.abs(self.spread - 1)).max(axis=1)
            is_wide = question.on_hyper[:, hyper_widths(posterior) > NARROW].any(axis=1)
            return np.outer(move * posterior.mode.widest_sd**2 > _MOST_BENT, is_wide)
        error = np.sqrt(posterior.weights @ posterior.weights) * (posterior.scheme == "importance")
        if question.predicts:
            return np.nan_to_num(self.tilt**2, nan=1) * error / np.sqrt(2) > _MOST_NOISE
        return np.outer(np.nan_to_num(self.tilt, nan=1) * error, question.on_hyper.any(axis=1)) > _MOST_NOISE

    def update(self, part: "Answers") -> None:
        for name, values in vars(part).items():
            getattr(self, name)[part.tests] = values
