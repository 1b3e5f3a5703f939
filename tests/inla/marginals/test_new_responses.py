"""predict's terms= and above=, and simulate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from lgmformula import LGM, LGMError
from lgmformula.priors import Fixed, Flat
from tests.catalogue import FAMILIES, ar1_covariance, fitted, simulated
from tests.inla.oracles import PROBABILITIES, QUANTILES


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    g, t = np.indices((6, 8)).reshape(2, -1)
    data = pd.DataFrame({"g": g, "t": t, "x": rng.normal(size=48), "o": rng.normal(size=48)})
    data["y"] = 1 + data.x + data.o + rng.normal(size=6)[g] + np.sin(t) + rng.normal(0, 0.5, 48)
    priors = {"family.sd": Fixed(0.5), "g.sd": Fixed(1), "t.sd": Fixed(0.8), "t.rho": Fixed(0.7), "x": Flat()}
    return data, LGM('y ~ x + offset(o) + (1 | g) + f(t, model="ar1")', data, priors=priors).fit()


def dense_posterior(data, new):
    """The mean and covariance of each part of the new rows' predictor, with 8 groups and 12 times in all."""

    def parts(frame):
        blocks = [np.column_stack([np.ones(len(frame)), frame.x]), np.eye(8)[frame.g], np.eye(12)[frame.t]]
        return {
            name: np.hstack([block * (i == j) for j, block in enumerate(blocks)])
            for i, name in enumerate(("fixed", "g", "t"))
        }

    design, precision = sum(parts(data).values()), np.zeros((22, 22))
    precision[2:10, 2:10], precision[10:, 10:] = np.eye(8), np.linalg.inv(0.64 * ar1_covariance(12, 0.7))
    covariance = np.linalg.inv(precision + design.T @ design / 0.25)
    return parts(new), covariance @ design.T @ (data.y - data.o) / 0.25, covariance


NEW = pd.DataFrame(
    {"g": [0, 6, 6, 7], "t": [3, 9, 11, 11], "x": [0.0, 1, -1, 2], "o": [0.5, 0, 0, 1]}, list("abcd")
)


@pytest.mark.parametrize("terms", [["fixed"], ["g"], ["t"], ["g", "t"], ["fixed", "t"], ["t", "fixed", "g"]])
def test_terms_match_dense_algebra_and_need_only_their_own_columns(panel, terms):
    data, results = panel
    parts, mean, covariance = dense_posterior(data, NEW)
    rows = sum(parts[name] for name in terms)
    columns = [column for name in terms for column in (["x", "o"] if name == "fixed" else [name])]
    found = results.predict(NEW[columns], terms=terms, above=0.5)
    centre, sd = rows @ mean + NEW.o * ("fixed" in terms), np.sqrt(np.diag(rows @ covariance @ rows.T))
    assert_allclose(
        found[["mean", "sd", "p_above"]].T, [centre, sd, stats.norm.sf(0.5, centre, sd)], atol=1e-6
    )


def test_terms_of_the_fitted_rows_add_up(panel):
    _, results = panel
    total = sum(results.predict(kind="link", terms=name)["mean"] for name in ("fixed", "g", "t"))
    assert_allclose(total, results.linear_predictor["mean"], atol=1e-9)


def test_the_exposure_goes_with_the_coefficients():
    results, data = fitted("poisson"), simulated("poisson").data
    risk = results.predict(data[["g"]], terms=["g"])
    assert_allclose(np.log(risk["median"]), results.random["g"]["median"].loc[data.g], atol=0.01)
    once, twice = (results.predict(data.assign(E=k), terms=["fixed"])["mean"] for k in (1, 2))
    assert_allclose(twice, 2 * once)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["x"]}, "not a term.*'fixed', 'g', 't'"),
        ({"terms": []}, "empty"),
        ({"terms": 3}, "not a term"),
        ({"above": "high"}, "takes a number"),
        ({"above": np.nan}, "finite"),
        ({"above": [1, 2]}, "shape"),
    ],
)
def test_bad_arguments_are_named(panel, options, message):
    with pytest.raises(LGMError, match=message):
        panel[1].predict(NEW, **options)


@pytest.mark.parametrize("kind", ["link", "mean", "observation"])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_chance_to_exceed_a_quantile_is_its_tail(name, kind):
    results, new = fitted(name), simulated(name).data.iloc[::37]
    table = results.predict(new, kind)
    for column, p in zip(QUANTILES, PROBABILITIES, strict=True):
        above = results.predict(new, kind, above=table[column])
        assert_frame_equal(above.drop(columns="p_above"), table)
        if kind == "observation" and results.model.family.discrete:
            at_least = results.predict(new, kind, above=table[column] - 1)["p_above"]
            assert ((above["p_above"] < 1 - p + 0.02) & (at_least > 1 - p - 0.02)).all()
        else:
            # A Cox model's new times stop at the last one that it saw.
            stopped = (table[column] == simulated(name).data["y"].max()) & (name == "coxph")
            # A Tweedie's quantile may lie within its mass at zero, and then has less than its tail above it.
            found = above["p_above"].mask(table[column] == 0, above["p_above"].clip(lower=1 - p))
            assert_allclose(found, np.where(stopped, 0, 1 - p), atol=0.02 if p == 0.5 else 0.006)


def test_thresholds_outside_the_range_and_rows_without_exposure():
    new = simulated("poisson").data.iloc[:2].assign(E=[0, 1])
    for kind in ("mean", "observation"):
        assert fitted("poisson").predict(new, kind, above=-1)["p_above"].tolist() == [1, 1]
        assert fitted("poisson").predict(new, kind, above=0)["p_above"].iloc[0] == 0
    assert not fitted("bernoulli").predict(above=1)["p_above"].any()
    assert not fitted("poisson").simulate(50, new, seed=0).iloc[:, 0].any()


def test_simulated_responses_have_the_exact_joint_law(panel):
    data, results = panel
    parts, mean, covariance = dense_posterior(data, NEW)
    rows, draws = sum(parts.values()), results.simulate(40_000, NEW, seed=1)
    assert list(draws.columns) == list("abcd")
    assert_allclose(draws.mean(), rows @ mean + NEW.o, atol=0.03)
    assert_allclose(draws.cov(), rows @ covariance @ rows.T + 0.25 * np.eye(4), atol=0.05)
    assert_frame_equal(results.simulate(5, seed=2), results.simulate(5, seed=2))


# With a dozen groups, a new one's response has next to no sd under a log link.
@pytest.mark.filterwarnings("ignore:.*far tail decides the sd of a new observation")
@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_responses_agree_with_predicted_observations(name):
    results, new = fitted(name), simulated(name).data.iloc[::37].assign(g=lambda d: d.g.mask(d.g == 0, 99))
    draws = results.simulate(6000, new, seed=0)
    assert draws.shape == (6000, len(new))
    for level in draws.quantile([0.1, 0.5, 0.9], interpolation="lower").to_numpy():
        predicted = results.predict(new, "observation", above=level)["p_above"]
        assert_allclose((draws > level).mean(), predicted, atol=0.025)
