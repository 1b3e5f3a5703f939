"""Integration over the hyperparameters, against dense quadrature and importance sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lgmformula import LGM, LGMWarning
from lgmformula.inla.hyper.thinning import thin
from lgmformula.priors import PC, Fixed, Flat, GammaPrecision, Wishart
from tests.inla.designs import LIKELIHOODS, clustered, one_way
from tests.inla.oracles import (
    PROBABILITIES,
    OneWay,
    binary_clusters,
    grid_quantiles,
    interval_error,
    log_gamma_precision,
    log_pc,
)

LOG_NOISE, LOG_SD = np.linspace(-1.5, 1.5, 150), np.linspace(-10, 3.5, 450)
PRIORS = {"Intercept": Flat(), "family.sd": PC(3, 0.01), "g.sd": PC(3, 0.01)}
VAGUE = {"Intercept": Flat(), "family.sd": GammaPrecision(1, 5e-5), "g.sd": GammaPrecision(1, 5e-5)}


def two_pc(log_noise, log_sd):
    return log_pc(log_noise, 3, 0.01) + log_pc(log_sd, 3, 0.01)


def errors(results, exact):
    return [
        interval_error(results.hyper.loc["g.sd"], exact.sd_quantiles(1)),
        interval_error(results.fixed.loc["Intercept"], exact.intercept_quantiles()),
        interval_error(results.linear_predictor.iloc[0], exact.level_quantiles(0)),
    ]


@pytest.mark.parametrize(("groups", "sd"), [(3, 1.0), (8, 1.0), (8, 0.0), (60, 0.5)])
def test_one_hyperparameter(groups, sd):
    data = one_way(1, groups, sd=sd)
    results = LGM("y ~ f(g)", data, priors=PRIORS | {"family.sd": Fixed(1)}).fit()
    exact = OneWay(data, np.zeros(1), LOG_SD, lambda _, log_sd: log_pc(log_sd, 3, 0.01))
    assert max(errors(results, exact)) < 0.005
    assert results.log_marginal_likelihood == pytest.approx(exact.log_evidence, abs=0.005)


@pytest.mark.parametrize(("scheme", "tolerance"), [("auto", 0.01), ("grid", 0.01), ("ccd", 0.04)])
@pytest.mark.parametrize(("groups", "sd"), [(4, 2.0), (8, 1.0), (8, 0.0), (60, 0.5)])
def test_two_hyperparameters(groups, sd, scheme, tolerance):
    data = one_way(2, groups, sd=sd)
    results = LGM("y ~ f(g)", data, priors=PRIORS).fit(integration=scheme)
    exact = OneWay(data, LOG_NOISE, LOG_SD, two_pc)
    assert max(errors(results, exact)) < tolerance
    assert interval_error(results.hyper.loc["family.sd"], exact.sd_quantiles(0)) < tolerance
    assert results.log_marginal_likelihood == pytest.approx(exact.log_evidence, abs=2 * tolerance)


def test_empirical_bayes_holds_the_hyperparameters_at_their_mode():
    data = one_way(2, 60)
    results = LGM("y ~ f(g)", data, priors=PRIORS).fit(integration="eb")
    exact, mode = OneWay(data, LOG_NOISE, LOG_SD, two_pc), results.diagnostics.mode
    i, j = np.unravel_index(exact.weights.argmax(), (len(LOG_NOISE), len(LOG_SD)))
    assert_allclose(np.log([mode["family.sd"], mode["g.sd"]]), [LOG_NOISE[i], LOG_SD[j]], atol=0.02)
    held = LGM("y ~ f(g)", data, priors=PRIORS | {name: Fixed(value) for name, value in mode.items()}).fit()
    assert_allclose(results.linear_predictor, held.linear_predictor, atol=1e-8)
    assert results.log_marginal_likelihood == pytest.approx(exact.log_evidence, abs=0.05)


def vague(log_noise, log_sd):
    return log_gamma_precision(log_noise, 1, 5e-5) + log_gamma_precision(log_sd, 1, 5e-5)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6])
def test_a_gamma_prior_gives_two_modes_and_both_count(seed):
    data = one_way(seed, 16)
    results, exact = LGM("y ~ f(g)", data, priors=VAGUE).fit(), OneWay(data, LOG_NOISE, LOG_SD, vague)
    mass = exact.weights.reshape(len(LOG_NOISE), -1).sum(axis=0)
    assert np.sum((mass[1:-1] > mass[2:]) & (mass[1:-1] > mass[:-2])) == 2
    assert results.marginal("g.sd").cdf(0.1) == pytest.approx(mass[np.log(0.1) > LOG_SD].sum(), abs=0.01)
    assert max(errors(results, exact)) < 0.02
    assert results.log_marginal_likelihood == pytest.approx(exact.log_evidence, abs=0.02)


def test_a_second_mode_off_the_axes_is_found():
    # With two rows a group, the noise can vanish only if the groups' variance moves too, and vice versa.
    data, axis = one_way(0, 12, 2, 1.5), np.linspace(-9, 4, 300)
    results, exact = LGM("y ~ f(g)", data, priors=VAGUE).fit(), OneWay(data, axis, axis, vague)
    assert interval_error(results.hyper.loc["g.sd"], exact.sd_quantiles(1)) < 0.05


def test_a_design_that_leaves_out_a_mode_says_so():
    with pytest.warns(LGMWarning, match="second mode|far from the shape"):
        LGM("y ~ f(g)", one_way(1, 16), default_priors="inla").fit(integration="ccd")


def test_three_correlated_columns_against_importance_sampling():
    rng, groups, count = np.random.default_rng(4), 15, 40_000
    columns = np.column_stack([np.ones(6), np.linspace(-1, 1, 6), [1, -1, 0, 0, -1, 1]])
    effects = rng.multivariate_normal(np.zeros(3), [[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.5]], groups)
    y = effects @ columns.T + rng.normal(0, 0.5, (groups, 6))
    data = pd.DataFrame(np.tile(columns[:, 1:], (groups, 1)), columns=["a", "b"])
    data = data.assign(y=y.ravel(), g=np.repeat(np.arange(groups), 6))
    priors = {"family.sd": Fixed(0.5), "g": Wishart(5, np.eye(3))}
    results = LGM("y ~ 0 + (1 + a + b | g)", data, priors=priors).fit()

    estimates = np.linalg.lstsq(columns, y.T, rcond=None)[0]
    proposal = stats.invwishart(15, 0.68 * estimates @ estimates.T + 0.5 * np.eye(3))
    draws = proposal.rvs(count, random_state=rng)
    precision, log_size = np.linalg.inv(draws), np.linalg.slogdet(draws)[1]

    def log_inverse_wishart(df, scale):
        constant = df / 2 * np.linalg.slogdet(scale / 2)[1] - special.multigammaln(df / 2, 3)
        return constant - (df + 4) / 2 * log_size - np.sum(precision * scale, axis=(1, 2)) / 2

    covariance = columns @ draws @ columns.T + 0.25 * np.eye(6)
    log_weights = (
        -groups / 2 * np.linalg.slogdet(2 * np.pi * covariance)[1]
        - np.sum(np.linalg.inv(covariance) * (y.T @ y), axis=(1, 2)) / 2
        + log_inverse_wishart(5, np.eye(3))
        - log_inverse_wishart(proposal.df, proposal.scale)
    )
    weights, sds = special.softmax(log_weights), np.sqrt(np.einsum("kii->ki", draws))
    assert 1 / np.sum(weights**2) > 5000
    names = ["Intercept", "a", "b"]
    values = {f"g.sd_{name}": sds[:, i] for i, name in enumerate(names)}
    for i, j in ((0, 1), (0, 2), (1, 2)):
        values[f"g.corr_{names[i]}_{names[j]}"] = draws[:, i, j] / (sds[:, i] * sds[:, j])
    for name, value in values.items():
        exact = np.quantile(value, PROBABILITIES, weights=weights, method="inverted_cdf")
        assert interval_error(results.hyper.loc[name], exact) < 0.04, name
    log_evidence = special.logsumexp(log_weights) - np.log(count)
    assert results.log_marginal_likelihood == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_other_families_against_quadrature(family):
    results, exact = clustered(family)
    sd = np.exp(grid_quantiles(exact.log_sds, exact.mass.sum(axis=0)))
    assert interval_error(results.hyper.loc["g.sd"], sd) < 0.03
    intercept = grid_quantiles(exact.intercepts, exact.mass.sum(axis=1))
    assert interval_error(results.fixed.loc["Intercept"], intercept) < 0.02
    for group, log_mass in enumerate(exact.log_level):
        level = grid_quantiles(exact.levels, np.exp(log_mass))
        assert interval_error(results.linear_predictor.iloc[4 * group], level) < 0.04
    assert results.log_marginal_likelihood == pytest.approx(exact.log_evidence, abs=0.1)


def binary_errors(sd, seed, intercept=0.0):
    """The fit of 50 binary clusters of 4, and the exact quantiles of their sd and intercept."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(50), 4)
    y = rng.binomial(1, special.expit(intercept + rng.normal(0, sd, 50)[g]))
    priors = {"Intercept": Flat(), "g.sd": PC(3, 0.01)}
    results = LGM("y ~ f(g)", {"y": y, "g": g}, "binomial", priors=priors).fit()
    return results, *binary_clusters(y.reshape(50, 4).sum(axis=1), 4, lambda s: log_pc(s, 3, 0.01))


@pytest.mark.parametrize("sd", [0.5, 1, 2, 3])
@pytest.mark.parametrize("seed", [0, 1])
def test_small_binary_clusters_are_accurate_or_say_so(sd, seed, recwarn):
    results, exact_sd, exact_intercept = binary_errors(sd, seed)
    error = interval_error(results.hyper.loc["g.sd"], exact_sd)
    assert error < (0.15 if results.diagnostics.warnings else 0.05)
    assert len(recwarn) == len(results.diagnostics.warnings)
    assert interval_error(results.fixed.loc["Intercept"], exact_intercept) < 0.03


def test_thinned_points_keep_the_mean_of_a_long_tailed_variance():
    axis = np.arange(-12, 13) * 0.7
    theta = np.stack(np.meshgrid(*[axis] * 3), axis=-1).reshape(-1, 3)
    weights = special.softmax(-np.sum(theta[:, 1:] ** 2, axis=1) / 2 - 3 * np.hypot(1, theta[:, 0]))
    variance = np.exp(2 * theta[:, 0])
    for size in range(60, 130, 5):
        index, kept = thin(theta, weights, size, sds=[0])
        assert kept @ variance[index] == pytest.approx(weights @ variance, rel=0.1), size


def test_thinned_points_keep_the_means_at_every_size():
    axis = np.arange(-7, 4) * 1.3
    theta = np.stack(np.meshgrid(*[axis] * 4), axis=-1).reshape(-1, 4)
    weights = special.softmax(
        np.sum(1.5 * theta - 3 * np.exp(theta / 2), axis=1) - 0.1 * theta[:, 0] * theta[:, 1]
    )
    mean, sd = weights @ theta, np.sqrt(weights @ (theta - weights @ theta) ** 2)
    for size in range(48, 110):
        index, kept = thin(theta, weights, size)
        assert np.abs((kept @ theta[index] - mean) / sd).max() < 0.06, size
