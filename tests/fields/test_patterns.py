"""Log-Gaussian Cox processes: a field under the point process likelihood."""

import numpy as np
import pandas as pd
import pytest

from lgmformula import LGM, LGMWarning, Mesh, load
from lgmformula.errors import DataError
from lgmformula.priors import Fixed

WINDOW = [(0, 0), (10, 0), (10, 10), (0, 10)]
MESH = Mesh.build(boundary=WINDOW, max_edge=(0.6, 2.5), offset=(0, 5))
ON_MESH = 'count ~ f(cbind(x, y), model="spde", mesh=MESH)'
CELLS = 200


def model(formula, rows):
    return LGM(formula, rows, family="point_process", exposure="area")


def pattern(seed):
    """The events, and the truth on a grid. The field has range 4 and sd 0.7, by its spectrum on a torus."""
    rng, side = np.random.default_rng(seed), 10 / CELLS
    waves = 2 * np.pi * np.fft.fftfreq(2 * CELLS, side)
    spectrum = (8 / 4**2 + waves[:, None] ** 2 + waves**2) ** -2.0
    noise = np.fft.fft2(rng.normal(size=spectrum.shape))
    truth = 2 + 0.7 * np.fft.ifft2(np.sqrt(spectrum / spectrum.mean()) * noise).real[:CELLS, :CELLS].ravel()
    corners = side * np.mgrid[:CELLS, :CELLS].reshape(2, -1).T
    events = np.repeat(corners, rng.poisson(np.exp(truth) * side**2), axis=0)
    grid = pd.DataFrame(corners + side / 2, columns=["x", "y"]).assign(truth=truth)
    return events + side * rng.random(events.shape), grid[::37]


@pytest.fixture(scope="module")
def simulated():
    return pattern(2)


@pytest.fixture(scope="module")
def rows(simulated):
    return MESH.quadrature(simulated[0], WINDOW)


@pytest.fixture(scope="module")
def results(rows):
    return model(ON_MESH, rows).fit()


def test_the_intensity_is_recovered(simulated, results):
    events, grid = simulated
    found = results.predict(grid, kind="link")
    assert np.corrcoef(found["mean"], grid.truth)[0, 1] > 0.8
    assert 100 * results.predict(grid)["mean"].mean() == pytest.approx(len(events), rel=0.02)
    for name, truth in (("field.range", 4), ("field.sd", 0.7)):
        assert results.hyper.lower[name] < truth < results.hyper.upper[name]


def test_the_intervals_hold_the_intensity():
    # One field's errors are correlated, so its coverage strays from 95% with an sd of about 3%.
    held = []
    for events, grid in map(pattern, range(6)):
        found = model(ON_MESH, MESH.quadrature(events, WINDOW)).fit().predict(grid, kind="link")
        held.append(grid.truth.between(found.lower, found.upper).mean())
    assert 0.91 < np.mean(held) < 0.98


def test_the_posterior_is_that_from_counts_on_a_grid(simulated, results):
    counts = np.histogram2d(*simulated[0].T, bins=40, range=[(0, 10)] * 2)[0].ravel()
    x, y = (np.mgrid[:40, :40].reshape(2, -1) + 0.5) / 4
    gridded = LGM(ON_MESH, {"x": x, "y": y, "count": counts}, family="poisson").fit()
    assert ((results.hyper["median"] - gridded.hyper["median"]).abs() < 0.3 * gridded.hyper.sd).all()
    found, expected = (each.predict(simulated[1], kind="link") for each in (results, gridded))
    assert np.std((found["mean"] - expected["mean"] - np.log(16)) / expected.sd) < 0.15
    assert found.sd.mean() == pytest.approx(expected.sd.mean(), rel=0.03)


def test_the_automatic_mesh_follows_the_integration_points(simulated, rows, results, tmp_path):
    automatic, grid = model('count ~ f(cbind(x, y), model="spde")', rows).fit(), simulated[1]
    assert ((automatic.hyper["median"] - results.hyper["median"]).abs() < 0.4 * results.hyper.sd).all()
    automatic.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(load(tmp_path / "fit").predict(grid[:9]), automatic.predict(grid[:9]))


def test_a_mesh_that_is_finer_than_the_integration_points_is_doubted(simulated):
    with pytest.warns(LGMWarning, match="too fine for the integration points"):
        model(ON_MESH, Mesh.build(boundary=WINDOW, max_edge=2).quadrature(simulated[0], WINDOW))
    with pytest.raises(DataError, match="integration points at only 6 places"):
        model(ON_MESH, Mesh(WINDOW, [(0, 1, 2), (0, 2, 3)]).quadrature(simulated[0], WINDOW))


def test_events_in_time():
    rng, steps = np.random.default_rng(0), (np.arange(120) + 0.5) / 12
    times = rng.uniform(0, 10, rng.poisson(10 * np.exp(4)))
    times = times[np.log(rng.random(len(times))) < np.sin(times) - 1]
    rows = pd.concat(
        [
            pd.DataFrame({"t": times, "count": 1, "area": 0.0}),
            pd.DataFrame({"t": steps, "count": 0, "area": 1 / 12}),
        ]
    )
    found = model('count ~ f(t, model="spde")', rows).fit().predict({"t": steps}, kind="link")
    assert np.std(found["mean"] - np.sin(steps)) < 0.3
    assert ((found.lower < 3 + np.sin(steps)) & (3 + np.sin(steps) < found.upper)).mean() > 0.85


def test_the_calibrated_check_flags_a_cluster_and_no_sound_region(simulated):
    mesh, events = Mesh.build(boundary=WINDOW, max_edge=(1.3, 3), offset=(0, 5)), simulated[0][::3]
    cluster = np.random.default_rng(0).normal(1.5, 0.3, (80, 2))
    p_values = []
    for points in (events, np.vstack([events, cluster])):
        rows = mesh.quadrature(points, WINDOW)
        fixed = {"field.sd": Fixed(0.7), "field.range": Fixed(4)}
        formula = ON_MESH.replace("MESH", "mesh")
        fitted = LGM(formula, rows, family="point_process", exposure="area", priors=fixed).fit()
        corner = (rows.x < 3.3) & (rows.y < 3.3)
        p_values.append(fitted.conflict(corner, groups=[True], method="calibrated").p_value.item())
    assert p_values[0] > 0.05
    assert p_values[1] < 0.01
