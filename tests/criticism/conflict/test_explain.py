"""Telling a conflict of level from one of slope, and from one bad observation."""

import numpy as np
import pytest

from lgmformula import LGM, LGMWarning, datasets
from lgmformula.errors import ModelError
from lgmformula.families.counts.hurdle import Hurdle
from tests.catalogue import FAMILIES, fitted, simulated
from tests.criticism.conflict.models import GROWTH, nested, rats_fit

SIDES = [f"{side}_{part}" for side in ("between", "within") for part in ("mean", "lower", "upper")]


def planted(change):
    """Rat 13 is the most ordinary one."""
    rats = datasets.rats()
    rats["weight"] += (rats.rat == 13) * change(rats.t)
    return LGM(GROWTH, rats).fit().explain_conflict("rat", 13)


def test_the_groups_rows_come_with_their_data():
    rats, rows = datasets.rats(), rats_fit().explain_conflict("rat", 9)
    assert list(rows) == [*rats, "observed", *SIDES, "std_difference", "residual"]
    assert rows[list(rats)].equals(rats[rats.rat == 9])
    assert rows.observed.tolist() == rows.weight.tolist()


def test_a_level():
    assert planted(lambda t: 70).std_difference.between(3, 7).all()


def test_a_slope():
    first, _, middle, _, last = gaps = planted(lambda t: 4 * t).std_difference
    assert gaps.is_monotonic_increasing
    assert first < -3 < -0.5 < middle < 0.5 < 2.5 < last


def test_one_observation():
    rows = planted(lambda t: 70 * (t == 0))
    assert (rows.residual.abs() > 1).tolist() == [False, False, True, False, False]
    assert rows.residual.max() > 3.5
    assert (rows.std_difference.abs() < 2).all()


# With ten groups, the mean of a new lognormal group is infinite, and the package says so.
@pytest.mark.filterwarnings("ignore:.*a far tail decides")
@pytest.mark.parametrize("name", [name for name in FAMILIES if not name.endswith(("probit", "cloglog"))])
def test_both_sides_are_on_the_scale_of_the_response(name):
    rows = fitted(name).explain_conflict("g", 1)
    assert np.isfinite(rows[[*SIDES, "std_difference", "residual"]]).all(axis=None)
    assert (rows.between_lower < rows.between_upper).all()
    if isinstance(fitted(name).model.family, Hurdle):
        # Its zeros say nothing of the predictor, so only the other rows move the within side.
        rows = rows[rows.observed > 0]
        rows = rows.assign(within_mean=rows.within_mean / (1 - fitted(name).hyper["mean"]["family.p_zero"]))
    if not {"event", "high"} & set(rows):
        assert rows.within_mean.sum() == pytest.approx(rows.observed.sum(), rel=0.3)


@pytest.mark.filterwarnings("ignore:.*a far tail decides the expected response's sd")
@pytest.mark.parametrize("name", ["poisson", "binomial_logit"])
def test_the_between_side_is_the_prediction_without_the_group(name):
    simulation = simulated(name)
    data, options = simulation.data, {"default_priors": "inla"}
    rows = simulation.model(**options).fit().explain_conflict("g", 1)
    others = simulation.model(data=data.assign(y=data.y.mask(data.g == 1)), **options).fit()
    expected = others.predict().loc[rows.index].mul(rows.get("n", 1), axis=0)
    for part in ("mean", "lower", "upper"):
        np.testing.assert_allclose(rows[f"between_{part}"], expected[part], rtol=0.03)


def test_a_censored_time_is_never_too_short():
    data = simulated("exponentialsurv").data
    data.loc[0, ["y", "event"]] = 1e-4, 0
    rows = simulated("exponentialsurv").model(data=data).fit().explain_conflict("g", 0)
    assert rows.residual[0] == pytest.approx(0, abs=0.01)


def test_a_group_of_zeros_has_residuals_but_no_within_side():
    data = nested([5] * 8, sd=0.3, family="poisson")
    results = LGM("y ~ x + (1 | g)", data.assign(y=data.y * (data.g != 2)), "poisson").fit()
    with pytest.warns(LGMWarning, match="no finite best fit"):
        rows = results.explain_conflict("g", 2)
    assert rows[[*SIDES[3:], "std_difference"]].isna().all(axis=None)
    assert (rows.residual < 0).all()


def test_coefficients_that_only_the_group_informs_get_a_warning():
    results = LGM("y ~ x + C(g)", nested([6] * 4)).fit()
    with pytest.warns(LGMWarning, match="Only this group informs"):
        assert results.explain_conflict("g", 1).std_difference.notna().all()


def test_a_data_column_with_one_of_our_names_is_kept():
    rows = LGM("y ~ x + (1 | g)", nested([4] * 6).assign(residual="kept")).fit().explain_conflict("g", 1)
    assert (rows.residual_data == "kept").all()


@pytest.mark.parametrize(
    ("by", "group", "message"),
    [
        ("g", 9, "not among the groups"),
        ("g", [1, 2], "not among the groups"),
        ("g", 1, "between side does not identify"),
        ("empty", True, "no responses"),
        ("all", 1, "no other rows"),
    ],
)
def test_a_group_that_cannot_be_explained(by, group, message):
    data = nested([5] * 3).assign(all=1, empty=lambda d: d.index == 0)
    with pytest.raises(ModelError, match=message):
        LGM("y ~ C(g)", data.assign(y=data.y.mask(data["empty"]))).fit().explain_conflict(by, group)
