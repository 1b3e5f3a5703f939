import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from lgmformula.families import Response
from lgmformula.families.numerics import log_rising, rising_derivatives, trigamma
from lgmformula.families.registry import FAMILIES, resolve_family
from tests.families.catalogue import CASES, ETA, TRIALS, every_case


def differences(function, x, h=2.0**-9):
    a, b, c, d, e = (function(x + k * h) for k in range(-2, 3))
    return (a - 8 * b + 8 * d - e) / (12 * h), (a - 16 * b + 30 * c - 16 * d + e) / (12 * h * h)


def test_the_catalogue_has_every_family_and_link():
    offered = {(cls.name, link) for cls in FAMILIES for link in cls.links or (cls.link,)}
    # A point process has no distribution for a row, and has tests of its own.
    assert {(case.name, case.family.link) for case in CASES} == offered - {("point_process", "log")}


@every_case
def test_density_cdf_and_mean_are_scipys(case):
    family, response, law = case.family, case.response(), case.law(ETA)
    expected = law.logpmf(response.y) if family.discrete else law.logpdf(response.y)
    assert_allclose(family.log_density(response, ETA, case.hyper), expected, rtol=1e-10, atol=1e-11)
    for y in (response.y, response.y - 1, response.y + 500):
        assert_allclose(family.cdf(Response(y, case.trials), ETA, case.hyper), law.cdf(y), atol=1e-11)
    assert_allclose(family.mean(ETA, case.hyper) * (TRIALS if family.uses_trials else 1), law.mean())


@every_case
def test_variance_is_scipys(case):
    expected = np.nan_to_num(case.law(ETA).var(), nan=np.inf, posinf=np.inf)
    assert_allclose(case.family.variance(Response(ETA, case.trials), ETA, case.hyper), expected, atol=1e-12)


@every_case
def test_variance_follows_the_scale_and_is_a_number_far_out(case):
    family, rows = case.family, Response(ETA, case.trials, scale=np.full(6, 3.0))
    assert (family.variance(rows, np.array([[-800.0], [-35], [35], [800]]), case.hyper) >= 0).all()
    if family.uses_scale:
        draws = family.sample(rows, np.tile(ETA, (20_000, 1)), case.hyper, np.random.default_rng(0)).y
        assert_allclose(family.variance(rows, ETA, case.hyper), draws.var(axis=0), rtol=0.1)


@every_case
def test_quantile_is_scipys(case):
    probability = np.array([[1e-4], [0.0251], [0.47], [0.9751], [0.9999]])
    found = case.family.quantile(probability, ETA, case.hyper, case.trials)
    assert_allclose(found, case.law(ETA).ppf(probability), rtol=1e-8)


@every_case
def test_kernel_is_the_density_up_to_a_constant(case):
    family, response, eta = case.family, case.response(), ETA + np.linspace(-2, 1, 5)[:, None, None]
    gap = family.log_density(response, eta, case.hyper) - family.log_kernel(response, eta, case.hyper)
    assert_allclose(np.ptp(gap, axis=0), 0, atol=1e-10)


@every_case
def test_derivatives_and_what_the_family_claims_of_them(case):
    family, response, eta = case.family, case.response(), ETA + np.linspace(-8, 4, 25)[:, None, None]
    slope, curvature = family.derivatives(response, eta, case.hyper)
    expected = differences(lambda x: family.log_kernel(response, x, case.hyper), eta)
    assert_allclose(slope, expected[0], rtol=1e-7, atol=1e-8)
    assert_allclose(curvature, expected[1], rtol=1e-6, atol=2e-6)
    assert family.log_concave == (curvature >= 0).all()
    # These times are all exact, and a censored one would bend.
    assert family.quadratic == (np.ptp(curvature) == 0 and not family.uses_event)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(CASES), st.floats(-40, 40), st.floats(0.02, 0.98))
def test_derivatives_hold_in_the_tails_for_any_hyperparameter(case, centre, level):
    family, response, eta = case.family, case.response(), np.full(6, centre)
    odds = (level / (1 - level)) ** 2
    hyper = {
        each.name: level if each.domain == "unit" else 2 * (each.name == "dof") + level / (1 - level)
        for each in family.hyperparameters
    }
    hyper |= {name: odds for name in ("size", "precision") if name in hyper}
    hyper |= {"power": 1 + level} if "power" in hyper else {}
    with np.errstate(all="ignore"):
        kernel = family.log_kernel(response, eta, hyper)
        slope, curvature = family.derivatives(response, eta, hyper)
        expected_slope = differences(lambda x: family.log_kernel(response, x, hyper), eta, 2.0**-18)[0]
        expected_curvature = -differences(lambda x: family.derivatives(response, x, hyper)[0], eta, 2.0**-18)[
            0
        ]
    assert (np.abs(slope - expected_slope) <= 1e-6 * np.abs(slope) + 1e-8 * (10 + np.abs(kernel))).all()
    assert (
        np.abs(curvature - expected_curvature) <= 1e-6 * np.abs(curvature) + 1e-7 * (1 + np.abs(slope))
    ).all()


@every_case
def test_far_tails_give_no_nan(case):
    family, response = case.family, case.response()
    eta = np.array([-700.0, -200, -40, 40, 200, 700])[:, None, None] + np.zeros(6)
    with np.errstate(all="ignore"):
        values = [
            family.log_density(response, eta, case.hyper),
            *family.derivatives(response, eta, case.hyper),
        ]
    for each in values:
        assert not np.isnan(each).any()
        assert np.isfinite(each[1:-1]).all()
    below = family.cdf(response, eta, case.hyper)
    assert ((below >= 0) & (below <= 1)).all()
    assert not np.isnan(family.quantile(0.9, eta, case.hyper, case.trials)).any()
    replicate = family.sample(response, 3 * eta, case.hyper, np.random.default_rng(0))
    trials = None if case.trials is None else np.tile(case.trials, 6)
    family.prepare(Response(replicate.y.ravel(), trials), None, "y")


@pytest.mark.parametrize(
    ("link", "log_p"),
    [
        ("logit", special.log_expit),
        ("probit", special.log_ndtr),
        ("cloglog", stats.gumbel_l.logcdf),
    ],
)
def test_binomial_keeps_its_relative_accuracy_in_both_tails(link, log_p):
    eta = np.array([-40, -20, -8, 0.5, 2.5] + ([] if link == "cloglog" else [8, 20, 35]))
    family, successes = resolve_family("binomial", link), Response(np.array([5.0]), np.array([5.0]))
    assert_allclose(family.log_kernel(successes, eta, {}), 5 * log_p(eta), rtol=1e-10)
    slope = differences(lambda x: 5 * log_p(x), eta, 2.0**-13)[0]
    assert_allclose(family.derivatives(successes, eta, {})[0], slope, rtol=1e-8)


@every_case
@pytest.mark.parametrize("batched", ["eta", "hyper", "response"])
def test_results_have_the_full_shape_and_may_be_overwritten(case, batched):
    family, response, eta = case.family, case.response(), ETA.copy()
    hyper = {name: np.full((4 if batched == "hyper" else 1, 1), value) for name, value in case.hyper.items()}
    if batched != "response":
        response = Response(response.y[1], response.trials)
    if batched == "eta" or not hyper:
        eta = eta if batched == "response" else np.tile(eta, (4, 1))
    inputs = [response.y, eta, *hyper.values()]
    before = [each.copy() for each in inputs]
    outputs = [family.log_kernel(response, eta, hyper), *family.derivatives(response, eta, hyper)]
    for mark, output in enumerate(outputs):
        assert output.shape == (4, 6)
        output[...] = mark
    assert [output.mean() for output in outputs] == [0, 1, 2]
    for now, then in zip(inputs, before, strict=True):
        assert_array_equal(now, then)


@every_case
def test_samples_follow_the_cdf(case):
    family, response = case.family, case.response()
    draws = family.sample(response, np.tile(ETA, (20_000, 1)), case.hyper, np.random.default_rng(1))
    assert draws.trials is response.trials
    expected = family.cdf(response, ETA, case.hyper)
    error = (draws.y[:, None] <= response.y).mean(axis=0) - expected
    assert (np.abs(error) <= 4.5 * np.sqrt(expected * (1 - expected) / 20_000) + 1 / 20_000).all()


@every_case
def test_start_is_finite_and_rises_with_eta(case):
    family, law = case.family, case.law
    low, high = (family.start(Response(law(ETA + shift).ppf(0.6), case.trials)) for shift in (-1, 0.3))
    assert np.isfinite([low, high]).all()
    assert (high >= low).all()
    assert high.mean() > low.mean() + 0.5


@pytest.mark.parametrize(
    ("name", "hyper", "limit"),
    [
        ("nbinomial", {"size": 1e14}, "poisson"),
        ("betabinomial", {"rho": 1e-16}, "binomial"),
        ("t", {"sd": 1.0, "dof": 1e15}, "gaussian"),
    ],
)
def test_families_reach_their_base_models(name, hyper, limit):
    (base,) = (case for case in CASES if case.name == limit and case.link in (None, "logit"))
    family, response = resolve_family(name), base.response()
    for method in ("log_density", "derivatives", "cdf"):
        expected = getattr(base.family, method)(response, ETA, hyper)
        assert_allclose(getattr(family, method)(response, ETA, hyper), expected, rtol=1e-7, atol=1e-7)


def test_rising_factorials_equal_their_sums():
    a = np.array([0.01, 1, 30, 999, 1001, 1e6, 1e14])
    terms = a + np.arange(25)[:, None]
    assert_allclose(log_rising(a, 25.0), np.log(terms).sum(axis=0), rtol=1e-12)
    assert_allclose(
        rising_derivatives(a, 25.0), [(1 / terms).sum(axis=0), (terms**-2).sum(axis=0)], rtol=1e-11
    )
    assert_allclose(trigamma(a), special.polygamma(1, a), rtol=1e-12)


def test_beta_binomial_cdf_over_several_blocks():
    y = np.linspace(0, 3000, 200).round()
    found = resolve_family("betabinomial").cdf(Response(y, np.array([3000.0])), np.zeros(1), {"rho": 0.2})
    assert_allclose(
        found, np.cumsum(stats.betabinom.pmf(np.arange(3001), 3000, 2, 2))[y.astype(int)], atol=1e-9
    )


@pytest.mark.parametrize("name", ["gaussian", "t"])
def test_unit_follows_the_data(name):
    family, y = resolve_family(name), np.array([1.0, 2, 6])
    assert family.unit(Response(1e-6 * y)) == pytest.approx(1e-6 * y.std(ddof=1))
    assert family.unit(Response(np.full(3, 0.1))) == 0.1
    assert family.unit(Response(np.zeros(3))) == 1


def test_lognormal_unit_is_free_of_units():
    y = np.array([1.0, 2, 6])
    assert resolve_family("lognormal").unit(Response(1e6 * y)) == pytest.approx(np.log(y).std(ddof=1))
