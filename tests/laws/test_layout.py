"""How the observations are laid out in a table changes nothing."""

import numpy as np
import pandas as pd
import pytest

from tests.catalogue import EVERY, simulated
from tests.laws.agreement import Fit, Gaps, original
from tests.laws.cases import GENTLE, cases, ignore_doubts
from tests.laws.restating import shuffled

pytestmark = ignore_doubts


def gaps_between(after: Fit, before: Fit, old_labels=None) -> Gaps:
    gaps = Gaps()
    gaps.parameters(after.results, before.results)
    gaps.effects(after.results, before.results, old_labels)
    gaps.conflict(after.conflict, before.conflict)
    return gaps


@cases(GENTLE)
def test_the_order_of_rows_and_levels(name):
    before = original(name)
    restated = shuffled(before.simulation, np.random.default_rng(0))
    after = Fit.of(restated.simulation)
    gaps = gaps_between(after, before, restated.old_labels)
    gaps.table("predictor of row", after.results.linear_predictor, before.results.linear_predictor)
    gaps.criteria(after.results, before.results)
    gaps.assert_none()


@cases([name for name in EVERY if simulated(name).likelihood.rearrange])
def test_rows_split_or_pooled(name):
    before = original(name)
    layout = before.simulation.likelihood.rearrange(before.simulation.data, np.random.default_rng(0))
    after = Fit.of(before.simulation, data=layout.data.reset_index(drop=True), **layout.options)
    gaps = gaps_between(after, before)
    # WAIC and the CPO predict one row at a time, so they rightly depend on what a row is.
    gaps.criteria(after.results, before.results, layout.constant, names=["dic"])
    gaps.assert_none()


@cases()
def test_a_weight_counts_a_row_that_many_times(name):
    simulation = simulated(name)
    data = simulation.data.assign(times=np.random.default_rng(0).choice([1, 1, 2, 3], len(simulation.data)))
    weighted = Fit.of(simulation, data=data, weights="times")
    repeated = Fit.of(simulation, data=data.loc[data.index.repeat(data["times"])].reset_index(drop=True))
    gaps = gaps_between(weighted, repeated)
    gaps.criteria(weighted.results, repeated.results, names=["dic"])
    gaps.assert_none()


@cases(GENTLE)
def test_polars_or_pandas(name):
    polars = pytest.importorskip("polars")
    before = original(name)
    after = Fit.of(before.simulation, data=polars.DataFrame(before.simulation.data.to_dict("list")))
    # The engine gets the same numbers, so only rounding may differ.
    for table in ("fixed", "hyper", "linear_predictor"):
        pd.testing.assert_frame_equal(
            getattr(after.results, table), getattr(before.results, table), rtol=1e-8
        )
    for term, table in after.results.random.items():
        pd.testing.assert_frame_equal(table, before.results.random[term], rtol=1e-8)
