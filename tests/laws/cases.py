"""The catalogue as the parameters of a law."""

import pytest

from tests.catalogue import EVERY, HARD

# Hard data draw warnings, and a law holds with or without one. Any other warning is still an error.
ignore_doubts = pytest.mark.filterwarnings("ignore::lgmformula.LGMWarning")

# The binomial's cases try every link, so these slow ones would add nothing.
_SAME_LINKS = {"beta_probit", "beta_cloglog", "betabinomial_probit", "betabinomial_cloglog"}
_MODELS = [name for name in EVERY if name not in _SAME_LINKS]
# For the laws of how a table is read, which hard data make slower but no harder.
GENTLE = [name for name in _MODELS if name not in HARD]


def cases(names=_MODELS):
    return pytest.mark.parametrize("name", names)
