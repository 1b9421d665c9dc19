"""A valid portfolio passes with nothing accepted, however awkward it looks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_tariff as bt
from tests.books import assert_reads_as, saved
from tests.helpers import two_part

LABELS = [
    *("Total", "Total loss", "Subtotal", "Grand total", "All", "Summe", "Sum insured", "Average"),
    *("NA", "None", "null", "n/a", "-", "?", "0150", "150", "1e3", "18-25", "-2+3", "=1+1", "TRUE"),
    *("a, b", 'x "y"', "a;b", "|", "Zürich", "東京", "(other)", "* fleet", "# 1", "---", "zone"),
]
NAMES = ["Total", "total premium", "Sum", "note", "Unnamed: 0", "a;b", "år", "2024", "id", "region"]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    seed=st.integers(0, 10_000),
    size=st.sampled_from([40, 150, 1200]),
    zones=st.lists(st.sampled_from(LABELS), min_size=2, max_size=5, unique=True),
    extras=st.dictionaries(st.sampled_from(NAMES), st.sampled_from([0.02, 0.3, 1]), max_size=3),
    terms=st.sampled_from([[1], [1, 0.5], [1, 1, 0.5, 0.25], np.linspace(0.01, 1, 100).round(2)]),
    is_sorted=st.booleans(),
    ending=st.sampled_from([".csv", ".csv", ".parquet", ".xlsx"]),
)
def test_no_row_is_dropped_or_changed_and_a_file_gives_the_fit_of_its_frame(
    tmp_path_factory, seed, size, zones, extras, terms, is_sorted, ending
):
    rng = np.random.default_rng(seed)
    zones = [x for x in zones if not (x[0] == "=" and ending == ".xlsx")]  # that would be a formula
    rows = pd.DataFrame({"zone": rng.choice(zones, size), "exposure": rng.choice(terms, size)})
    rows["fuel"] = rng.choice(np.array(["diesel", "petrol", None]), size, p=[0.2, 0.2, 0.6])
    rows["claims"] = rng.poisson(0.5 * rows["exposure"]) + (rows.index == 0)
    rows["cost"] = rng.gamma(2 * rows["claims"], 500).round(2)
    for name, filled in extras.items():
        rows[name] = np.where(rng.random(size) < filled, rng.choice(LABELS[:8], size), None)
    rows = rows[rng.permutation(list(rows))].sort_values("zone" if is_sorted else [])
    path = saved(rows, tmp_path_factory.getbasetemp() / f"sound{ending}")
    assert_reads_as(path, rows, spec := two_part("zone + fuel"))
    assert not [note for note in bt.check(spec, path).notes if note.kind.endswith("_row")]
