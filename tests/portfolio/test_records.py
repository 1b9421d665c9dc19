"""Claim-free policies that are alike are held as one record."""

import numpy as np
import pytest

import bayes_tariff as bt
from bayes_tariff.io import frames
from bayes_tariff.portfolio import records
from tests.helpers import QUICK, column, one_model, two_part
from tests.portfolio.fits import rows_used


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [
        two_part(),
        one_model("pure_premium", "zone"),
        one_model("frequency", "age", family="negative_binomial"),
    ],
)
def test_merging_claim_free_policies_while_streaming_changes_no_estimate(monkeypatch, spec):
    rows = bt.datasets.simulate(8000, frequency=0.2, region_sd=0.7).policies
    rows["exposure"] = np.ceil(rows["exposure"] * 4) / 4
    rows = rows.astype({"zone": str, "age": str}).sort_values(["zone", "age"])  # levels come late
    whole = bt.fit(spec | {"sampling": QUICK}, rows)
    monkeypatch.setattr(records, "SAMPLE", 500)
    monkeypatch.setattr(frames, "CHUNK_ROWS", 700)
    fit = bt.fit(spec | {"sampling": QUICK}, rows)
    assert len(fit._analyses[""].portfolio) < 2500 and rows_used(fit) == rows_used(whole)
    for name in ("coefficient", "se"):
        assert column(fit.table("coefficients"), name).to_numpy() == pytest.approx(
            column(whole.table("coefficients"), name).to_numpy(), abs=1e-7
        )
