"""method="auto" and unmask=True, beside the plain checks that they are made of."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from lgmformula import LGM, LGMWarning, Likelihood, Split
from lgmformula.criticism.conflict.procedures import unmasking
from lgmformula.errors import ModelError
from tests.catalogue import fitted
from tests.criticism.conflict.models import assert_close_in_log, conflict, crossed, nested, rats_fit

ODD = [3, 8, 9, 15, 21]


def test_auto_is_the_papers_test_for_the_rats():
    frame = rats_fit().conflict("rat", method="auto")
    assert (frame.method == "split").all()
    assert_frame_equal(frame.drop(columns="method"), rats_fit().conflict("rat"))


@pytest.mark.parametrize(
    ("formula", "data", "family", "by"),
    [
        ("y ~ (1 | area)", crossed(6, 25), "gaussian", "year"),
        ("y ~ (1 | g)", nested([6] * 8), "gaussian", "g"),
        ("y ~ (1 | g)", nested([2] * 25, sd=0.2, family="poisson"), "poisson", "g"),
    ],
    ids=["crossed", "few groups", "small counts"],
)
def test_auto_simulates_where_the_papers_test_is_off(formula, data, family, by):
    results = LGM(formula, data, family).fit()
    frame = results.conflict(by, method="auto", groups=[1, 4])
    assert (frame.method == "calibrated").all()
    assert_frame_equal(frame.drop(columns="method"), results.conflict(by, method="calibrated", groups=[1, 4]))


def test_auto_chooses_for_each_group_whichever_are_asked_for():
    results = LGM("y ~ (1 | g)", nested([1] * 4 + [30] * 20, sd=0.2, family="poisson"), "poisson").fit()
    frame = results.conflict("g", method="auto")
    assert frame.method.tolist() == ["calibrated"] * 4 + ["split"] * 20
    for method, groups in (("calibrated", [0, 3]), ("split", [4, 23])):
        for each in (method, "auto"):
            alone = conflict(results, "g", method=each, groups=groups)
            np.testing.assert_allclose(alone.p_value, frame.p_value[groups], rtol=1e-6)


def test_auto_falls_back_on_draws_under_weights():
    results = LGM("y ~ (1 | g)", nested([6] * 8).assign(w=2.0), weights="w").fit()
    assert results.conflict("g", method="auto", groups=[0]).method.tolist() == ["sampled"]


def shifted(family="gaussian", seed=0, size=3.0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(25), 6)
    eta = 3 + rng.uniform(-0.7, 0.7, 25)[g] + size * np.isin(g, ODD)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.3)
    return pd.DataFrame({"g": g, "y": y})


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_groups_that_hide_each_other_are_judged_against_the_rest(family, monkeypatch):
    results, fits, refit = LGM("y ~ (1 | g)", shifted(family), family).fit(), [], unmasking.refit
    monkeypatch.setattr(unmasking, "refit", lambda *arguments: fits.append(1) or refit(*arguments))
    assert not results.conflict("g").conflict.any()
    frame = results.conflict("g", unmask=True)
    assert set(frame.g[frame.conflict]) == set(ODD)
    assert len(fits) <= 5
    some, rest = [0, 3, 7, 21], frame.g[~frame.conflict].tolist()
    exact = results.conflict("g", groups=some, against=lambda _: rest)
    np.testing.assert_allclose(frame.statistic[some], exact.statistic, rtol=0.03, atol=0.01)
    asked = results.conflict("g", unmask=True, groups=some)
    assert_frame_equal(asked, frame.iloc[some].reset_index(drop=True))


@pytest.mark.parametrize("options", [{"method": "auto"}, {"method": "calibrated"}, {"node": "g"}], ids=str)
def test_unmasking_works_with_the_other_options(options):
    frame = LGM("y ~ (1 | g)", shifted()).fit().conflict("g", unmask=True, **options)
    assert set(frame.g[frame.conflict]) == set(ODD)


def test_crossed_groups_are_unmasked_too():
    data = crossed(30, 12, seed=1)
    data["y"] += np.isin(data.year, [2, 5, 11]) * np.random.default_rng(2).normal(0, 1, len(data))
    results = LGM("y ~ (1 | area)", data).fit()
    frame = results.conflict("year", method="calibrated", unmask=True)
    assert frame.year[frame.conflict].tolist() == [2, 5, 11]
    rest = frame.year[~frame.conflict]
    exact = results.conflict("year", method="calibrated", groups=[0, 2], against=lambda _: rest)
    np.testing.assert_allclose(frame.statistic[[0, 2]], exact.statistic, rtol=0.03)


def test_with_nothing_odd_the_frame_is_the_plain_one():
    for seed in range(5):
        results = LGM("y ~ (1 | g)", shifted(seed=seed, size=0)).fit()
        assert_frame_equal(results.conflict("g", unmask=True), results.conflict("g"))
    assert_frame_equal(conflict(fitted("poisson"), "g", unmask=True), conflict(fitted("poisson"), "g"))


def test_a_chance_flag_breeds_no_more_but_a_gross_outlier_hides_nothing():
    def flagged(outliers, **options):
        g = np.repeat(np.arange(25), 4)
        y = np.r_[outliers, np.linspace(-1, 1, 23)][g] + np.tile([-0.1, 0.1], 50)
        frame = LGM("y ~ (1 | g)", {"g": g, "y": y}).fit().conflict("g", **options)
        return frame.g[frame.conflict].tolist()

    assert flagged([2.4, -1.9]) == flagged([2.4, -1.9], unmask=True) == [0]
    assert flagged([12, -2.4]) == [0]
    assert flagged([12, -2.4], unmask=True) == [0, 1]


def test_a_flagged_group_keeps_its_p_value():
    plain, frame = (rats_fit().conflict("rat", unmask=each).set_index("rat") for each in (False, True))
    rest = frame.index[~frame.conflict]
    assert 9 not in rest
    exact = rats_fit().conflict("rat", groups=[2, 9, 25], against=lambda _: rest)
    assert_close_in_log(frame.p_value[[2, 9, 25]], exact.p_value)
    assert_close_in_log(frame.p_value[9], plain.p_value[9])


def test_a_coefficient_that_only_flagged_groups_inform_is_not_tested():
    data = shifted().assign(z=lambda data: np.isin(data.g, [0, 3]) * np.sin(data.index))
    frame = LGM("y ~ z + (1 | g)", data).fit().conflict("g", unmask=True)
    assert set(frame.g[frame.conflict]) == set(ODD)
    assert frame.df[[0, 3]].tolist() == [1, 2]
    assert "only this group informs" in frame.note[0]


def test_without_a_majority_unmasking_stops_and_says_so():
    results = LGM("y ~ 1", nested([20] * 8, sd=3), se=0.1).fit()
    with pytest.warns(LGMWarning, match="no majority agrees"):
        assert results.conflict("g", unmask=True).conflict.sum() >= 4


@pytest.mark.parametrize("family", ["exponentialsurv", "coxph"])
@pytest.mark.parametrize("agree", [True, False])
def test_a_part_with_one_time_for_each_effect_is_flagged_only_if_it_disagrees(family, agree):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(50), 4)
    level, end = rng.normal(size=50), rng.uniform(0, 4, 50)
    time = rng.exponential(np.exp(-level if agree else 2 * level))
    events = {"id": np.arange(50), "time": np.minimum(time, end), "event": time < end}
    parts = {
        "marker": Likelihood("y ~ (1 | id)", {"id": subject, "y": rng.normal(level[subject], 0.3)}),
        "event": Likelihood('Surv(time, event) ~ f(id, copy="marker.id")', events, family),
    }
    results = LGM.joint(parts).fit()
    row = results.conflict(by="part", groups=["event"], node="marker.id").squeeze()
    assert row.p_value > 0.05 if agree else row.p_value < 0.01
    assert 'this is method="calibrated"' in row.note
    with pytest.warns(LGMWarning, match="little power"):
        p_value = results.conflict(by="part", groups=["event"]).p_value.item()
    assert p_value > 0.05 if agree else p_value < 0.01
    if not agree:
        assert results.conflict(by="part", groups=["event"], method="auto").p_value.item() < 0.01


def test_bad_uses_of_unmask_are_refused():
    with pytest.raises(ModelError, match="unmask must be True or False"):
        rats_fit().conflict("rat", unmask="yes")
    with pytest.raises(ModelError, match="unmask=True goes with by="):
        rats_fit().conflict(splits={"a": Split(np.arange(150) < 9)}, unmask=True)
