"""The ridge of a field's sd and range, under each scheme, against dense quadrature."""

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist

from lgmformula import LGM, LGMWarning
from lgmformula.inla import effort
from lgmformula.priors import PC, Normal, PCRange
from tests.fields.support import FIELD, matern, survey
from tests.inla.oracles import grid_quantiles, interval_error, log_pc

PRIORS = {
    "Intercept": Normal(0, 3),
    "family.sd": PC(3, 0.01),
    "field.sd": PC(3, 0.01),
    "field.range": PCRange(0.05, 0.05),
}
AXES = {
    "field.range": np.linspace(-4.5, 5, 70),
    "field.sd": np.linspace(-7, 2, 90),
    "family.sd": np.linspace(-7, 1.5, 200),
}


def exact(data):
    """The quantiles of each hyperparameter, and the log evidence."""
    distance, heights = cdist(data[["east", "north"]], data[["east", "north"]]), []
    log_ranges, log_sds, log_noises = AXES.values()
    for log_range in log_ranges:
        values, vectors = np.linalg.eigh(matern(distance, np.exp(log_range)))
        spread = np.exp(2 * log_sds)[:, None, None] * np.maximum(values, 0) + np.exp(2 * log_noises)[:, None]
        y, one = data["y"].to_numpy() @ vectors, 3 * vectors.sum(axis=0)
        yy, y1, ones = ((a * b / spread).sum(axis=2) for a, b in ((y, y), (y, one), (one, one)))
        deviance = np.log(2 * np.pi * spread).sum(axis=2) + np.log1p(ones) + yy - y1**2 / (1 + ones)
        # In the plane, the inverse of the range is exponential.
        heights.append(log_pc(-log_range, 1 / 0.05, 0.05) - deviance / 2)
    heights = np.array(heights) + log_pc(log_sds, 3, 0.01)[:, None] + log_pc(log_noises, 3, 0.01)
    mass, cell = special.softmax(heights), np.prod([axis[1] - axis[0] for axis in AXES.values()])
    quantiles = {
        name: np.exp(grid_quantiles(axis, mass.sum(axis=tuple({0, 1, 2} - {at}))))
        for at, (name, axis) in enumerate(AXES.items())
    }
    return quantiles, special.logsumexp(heights) + np.log(cell)


def model(data):
    return LGM("y ~ " + FIELD.format(""), data, priors=PRIORS)


def worst_error(results, quantiles):
    return max(interval_error(results.hyper.loc[name], each) for name, each in quantiles.items())


def test_a_composite_design_follows_the_ridge():
    errors = []
    for seed, range_ in ((1, 0.8), (1, 2.0), (2, 2.0)):
        data = survey(90, seed, range_, 0.6)
        results, (quantiles, log_evidence) = model(data).fit(integration="ccd"), exact(data)
        errors.append(worst_error(results, quantiles))
        assert results.log_marginal_likelihood == pytest.approx(log_evidence, abs=0.05)
    # The first has a thin arm in which the noise vanishes, and the design's lower limit misses part of it.
    assert errors[0] < 0.12
    assert max(errors[1:]) < 0.04


def test_draws_follow_the_ridge_where_a_lattice_costs_too_much(monkeypatch):
    monkeypatch.setattr(effort, "_LATTICE_OVERRUN", 0)
    data = survey(90, 2, 2.0, 0.6)
    results, (quantiles, log_evidence) = model(data).fit(), exact(data)
    assert results.diagnostics.integration == "importance"
    assert worst_error(results, quantiles) < 0.04
    assert results.log_marginal_likelihood == pytest.approx(log_evidence, abs=0.05)
    on_lattice = model(data).fit(integration="grid").linear_predictor
    gaps = (results.linear_predictor - on_lattice)[["mean", "sd"]]
    assert gaps.div(on_lattice["sd"], axis=0).abs().max(axis=None) < 0.03


def test_a_weak_field_gets_a_lattice_after_all_or_a_warning(monkeypatch):
    data = survey(90, 1, 0.3, 2.0)
    # As in a model whose points are costly.
    monkeypatch.setattr(effort, "_LATTICE_OVERRUN", 0)
    results = model(data).fit()
    assert worst_error(results, exact(data)[0]) < 0.04
    monkeypatch.setattr(effort, "_RESCUE_SECONDS", 0)
    with pytest.warns(LGMWarning, match="far from the shape"):
        assert model(data).fit().diagnostics.integration != "grid"


def test_two_fields_keep_the_long_tails_of_the_weaker():
    rng, sites = np.random.default_rng(0), survey(40)
    data = sites.loc[sites.index.repeat(4)].assign(z=rng.normal(size=160))
    data = data.assign(y=rng.normal(data["truth"], 0.4)).reset_index()
    both = LGM("y ~ x + z + " + FIELD.format("") + ' + f(cbind(east, north), z, model="spde")', data)
    found, wanted = both.fit(), both.fit(integration="grid")
    # The weaker field's range has an interval that spans a factor of 500, so the logs are compared.
    logs = [np.log(each.hyper[["lower", "median", "upper"]]) for each in (found, wanted)]
    for name, row in logs[1].iterrows():
        assert interval_error(logs[0].loc[name], row.to_numpy()) < 0.04, name
    assert np.allclose(found.fixed["sd"], wanted.fixed["sd"], rtol=0.1)
