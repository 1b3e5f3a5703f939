"""A small run of the calibration study: enough to catch a test that is far from uniform."""

import re

import pandas as pd
import pytest
from scipy import stats

from examples import calibration_study
from tests.catalogue import FAMILIES, fitted
from tests.criticism.conflict.models import conflict


@pytest.mark.parametrize(("design", "sets"), [("crossed", 6), ("rare", 2), ("binary", 2)])
def test_null_p_values_are_uniform(design, sets):
    methods = calibration_study.PLAIN
    runs = pd.concat(
        calibration_study.replicate(design, 0, number, methods=methods) for number in range(sets)
    )
    assert runs[methods].notna().all(axis=None)
    assert stats.kstest(runs.calibrated, "uniform").pvalue > 0.001
    if design == "crossed":
        assert stats.wilcoxon(runs.split - runs.calibrated, alternative="greater").pvalue < 0.001


@pytest.mark.parametrize("method", ["sampled", "calibrated"])
def test_every_family_can_be_simulated(method):
    p_values = pd.concat(
        conflict(fitted(name), "g", groups=[number % 10, (number + 5) % 10], method=method).p_value
        for number, name in enumerate(FAMILIES)
    )
    assert p_values.between(1e-4, 1).all()
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_the_study_prints_its_tables_and_draws_its_figure(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    arguments = ["--designs", "crossed", "--null", "21", "--power", "1", "--output", str(tmp_path)]
    arguments += ["--masking", "2"]
    monkeypatch.setattr("sys.argv", ["calibration_study.py", *arguments])
    calibration_study.main()
    printed = capsys.readouterr().out
    assert "| Crossed effects | 40 |" in printed
    assert "| Crossed effects | 0.75, 1.5, 2.25, 3 |" in printed
    assert "| Crossed effects | 100 |" in printed
    # One data set in 15 is missed, so of these two, one may be.
    assert "| split | False | 0.0 ± 0.0 |" in printed
    assert re.search(r"\| split \| True \| (50|100)\.0 ±", printed)
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")
