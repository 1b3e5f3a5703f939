"""Predictions, against fits in which the same rows have no response, and against simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lgmformula import LGM, LGMWarning
from lgmformula.priors import Fixed, Flat
from tests.catalogue import CASES, fitted, laplacian, lattice, scaled_covariance, simulated, walk_structure
from tests.inla.designs import LIKELIHOODS, clustered
from tests.inla.oracles import PROBABILITIES, QUANTILES, grid_quantiles, interval_error

GRAPH = pd.DataFrame(lattice(2, 2))
LATER, GROUP, BOTH = "t >= 10", "g == 3", "t >= 10 or g == 3"
UNSEEN = [
    ("f(g)", GROUP),
    ("(1 + x | g)", GROUP),
    ("f(g, x)", GROUP),
    ('f(g) + f(h, x, copy="g")', GROUP),
    ("f(g) + f(t)", BOTH),
    ('f(g, model="besag", graph=G)', GROUP),
    ('f(g, model="bym2", graph=G)', GROUP),
    *(
        (f"f(t, model={model})", rows)
        for model in ('"rw1"', '"rw2"', '"ar1"', '"seasonal", season_length=4')
        for rows in (LATER, "t < 2", "t == 5")
        if (model, rows) != ('"rw2"', "t == 5")
    ),
    ('f(t, model="rw1") + f(t, model="seasonal", season_length=4) + f(g)', BOTH),
    ('f(t, model="ar1", replicate=g)', BOTH),
    ('f(t, model="rw1", replicate=g)', GROUP),
    ('f(g, group=t, group_model="ar1")', BOTH),
    ('f(g, model="besag", graph=G, group=t, group_model="ar1")', LATER),
    ('f(g, model="besag", graph=G, group=t, group_model="iid")', LATER),
    ('f(t, model="rw1", group=g, group_model="iid")', GROUP),
]


def panel():
    rng, (g, t, _) = np.random.default_rng(0), np.indices((4, 13, 2)).reshape(3, -1)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "h": g, "t": t, "x": x, "y": rng.poisson(np.exp(1 + np.sin(t + g) / 2))})


def fit_both(term, rows, family):
    """Fits without some rows and with their responses missing, under the same hyperparameters."""
    data = panel()
    hidden = data.eval(rows)
    options = {"family": family, "context": {"G": GRAPH}, "default_priors": "inla"}
    blocks = LGM(f"y ~ x + {term}", data, **options).blocks
    priors = {f"{name}.{hyper}": Fixed(0.5) for name in blocks for hyper in blocks[name].hyperparameters}
    priors |= {"family.sd": Fixed(1.5)} if family == "gaussian" else {}
    short, long = (
        LGM(f"y ~ x + {term}", frame, priors=priors, **options).fit()
        for frame in (data[~hidden], data.assign(y=data["y"].mask(hidden)))
    )
    return short, long, data.drop(columns="y")


@pytest.mark.parametrize(("term", "rows"), UNSEEN)
def test_new_levels_equal_missing_responses(term, rows):
    short, long, data = fit_both(term, rows, "gaussian")
    assert_allclose(short.predict(data, "link"), long.linear_predictor, atol=1e-7)


@pytest.mark.parametrize("kind", ["link", "mean", "observation"])
@pytest.mark.parametrize(("term", "rows"), [("f(g)", GROUP), ('f(t, model="rw1")', LATER)])
def test_new_levels_of_counts(term, rows, kind):
    short, long, data = fit_both(term, rows, "poisson")
    ours, theirs = short.predict(data[::5], kind), long.predict(data[::5], kind)
    assert_allclose(ours[["mean", "sd"]], theirs[["mean", "sd"]], rtol=0.03, atol=0.01)
    # A count's quantile jumps by one where the distribution function is close to the probability.
    assert_allclose(ours[QUANTILES], theirs[QUANTILES], rtol=0.02, atol=1 if kind == "observation" else 0.01)


def test_a_time_between_the_knots_of_a_smooth_walk():
    short, long, data = fit_both('f(t, model="rw2")', "t == 5", "gaussian")
    # A knot more changes the discretisation of the walk, so the two agree only closely.
    error = (short.predict(data, "link") - long.linear_predictor).div(long.linear_predictor["sd"], axis=0)
    assert error.abs().max().max() < 0.5


def test_a_forecast_keeps_the_fitted_scaling():
    data = simulated("rw1").data
    priors = {"family.sd": Fixed(0.4), "t.sd": Fixed(0.6), "Intercept": Flat()}
    model = LGM('y ~ f(t, model="rw1")', data, priors=priors)
    table = model.fit().predict({"t": [29, 30, 39]}, "link")
    step = 1 / model.blocks["t"].precision(sd=0.6)[0, 0]
    assert_allclose(table["sd"] ** 2, table["sd"][0] ** 2 + step * np.array([0, 1, 10]))
    assert_allclose(table["mean"], table["mean"][0])


@pytest.mark.parametrize("name", ["knorr_held_2", "knorr_held_4"])
def test_an_interaction_walks_on_from_its_last_year(name):
    simulation = simulated(name)
    priors = {key: Fixed(value) for key, value in simulation.truth.items() if key.endswith(".sd")}
    table = (
        simulation.model(priors=priors)
        .fit()
        .predict(pd.DataFrame({"year": [5, 6, 8], "area": 0, "x": 0}), "link")
    )
    walk = walk_structure(np.arange(6.0), 1)
    step = scaled_covariance(walk)[0, 0] / np.linalg.pinv(walk)[0, 0]
    space = scaled_covariance(laplacian(lattice(3, 3)))[0, 0] if name == "knorr_held_4" else 1
    growth = step * (simulation.truth["year.sd"] ** 2 + space * simulation.truth["cell.sd"] ** 2)
    assert_allclose(table["sd"] ** 2, table["sd"][0] ** 2 + growth * np.array([0, 1, 3]))
    assert_allclose(table["mean"], table["mean"][0])


@pytest.mark.parametrize("name", CASES)
def test_the_training_data_give_the_fit(name):
    results, data = fitted(name), simulated(name).data.drop(columns="y")
    assert_allclose(results.predict(data, "link"), results.linear_predictor, atol=1e-6)
    assert_allclose(results.predict(data)["mean"], results.fittedvalues, rtol=1e-6, atol=1e-9)
    mean, new = results.predict(data[:2]), results.predict(data[:2], "observation")
    trials = data["n"][:2] if "n" in data else 1
    assert_allclose(new["mean"], mean["mean"] * trials, rtol=1e-3)
    assert (new["sd"] > mean["sd"] * trials).all()


@pytest.mark.parametrize("name", ["poisson", "nbinomial", "zeroinflatedpoisson1"])
def test_doubling_the_exposure_doubles_the_mean(name):
    results, data = fitted(name), simulated(name).data[:3]
    assert_allclose(results.predict(data.assign(E=2 * data["E"])), 2 * results.predict(data), rtol=1e-6)


# With a dozen groups, a new one's response has an all but infinite sd under a log link.
@pytest.mark.filterwarnings("ignore:.*far tail decides the (sd of a new|expected response's sd)")
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_a_new_group_against_quadrature(family):
    results, exact = clustered(family)
    mass, trials = exact.mass.ravel() @ exact.kernel, 6 if family == "binomial" else 1
    new, likelihood = {"g": [99], "n": [6]}, exact.likelihood(exact.levels)
    eta = grid_quantiles(exact.levels, mass)
    assert interval_error(results.predict(new, "link").iloc[0], eta) < 0.02
    mean, drawn = results.predict(new).iloc[0], results.predict(new, "observation").iloc[0]
    assert interval_error(mean, exact.likelihood(eta).mean() / trials) < 0.04
    spread = min(mean["sd"], mean["upper"] - mean["lower"])
    assert mean["mean"] == pytest.approx(mass @ likelihood.mean() / trials, abs=0.02 * spread)
    step = 1 if hasattr(likelihood, "pmf") else 0
    for y, p in zip(drawn[QUANTILES], PROBABILITIES, strict=True):
        assert mass @ likelihood.cdf(y - step) - 0.012 < p < mass @ likelihood.cdf(y) + 0.012


def test_a_mean_that_a_far_tail_decides_says_so():
    results = LGM("y ~ f(g)", {"y": [1, 2, 30, 40, 5, 6], "g": [0, 0, 1, 1, 2, 2]}, "poisson").fit()
    with pytest.warns(LGMWarning, match="far tail"):
        new = results.predict({"g": [9]})
    assert_allclose(new[QUANTILES], np.exp(results.predict({"g": [9]}, "link")[QUANTILES]))


def weibull(draws, eta):
    shape = draws["family.shape"]
    return stats.weibull_min(shape, scale=np.exp(-eta / shape))


def beta_binomial(draws, eta):
    total = 1 / draws["family.rho"] - 1
    return stats.betabinom(30, total * special.expit(eta), total * special.expit(-eta))


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("weibullsurv", weibull),
        ("betabinomial_logit", beta_binomial),
        ("lognormal", lambda draws, eta: stats.lognorm(draws["family.sd"], scale=np.exp(eta))),
        ("gamma", lambda d, eta: stats.gamma(d["family.shape"], scale=np.exp(eta) / d["family.shape"])),
    ],
)
def test_response_scale_against_simulation(name, likelihood):
    results, new = fitted(name), {"g": [2], "x": [1.5], "n": [30]}
    draws = results.sample(40_000, seed=0)
    distribution = likelihood(draws, draws["Intercept"] + 1.5 * draws["x"] + draws["g[2]"])
    means = distribution.mean() / (30 if name == "betabinomial_logit" else 1)
    for kind, values in (("mean", means), ("observation", distribution.rvs(random_state=1))):
        row = results.predict(new, kind).iloc[0]
        assert_allclose(row[["mean", "sd"]], [values.mean(), values.std()], rtol=0.03)
        for y, p in zip(row[QUANTILES], PROBABILITIES, strict=True):
            slack = 0.04 * np.sqrt(p * (1 - p))
            assert np.mean(values < y) - slack < p < np.mean(values <= y) + slack


@pytest.mark.parametrize("name", ["gamma", "weibullsurv", "lognormal"])
@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_a_prediction_does_not_depend_on_the_other_rows(name, kind):
    results, data = fitted(name), simulated(name).data
    assert_allclose(results.predict(data[7:8], kind), results.predict(data[:30], kind)[7:8], rtol=1e-3)
