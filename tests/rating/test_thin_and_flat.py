"""Selection where there is little to go on: no terms at all, and levels with few claims."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, column, one_model
from tests.products import product, product_spec


@pytest.mark.slow
def test_a_peril_with_no_terms_takes_every_rule_and_cover_is_no_lift():
    spec, rows = product_spec("zone"), product(3000)
    spec["perils"]["glass"]["frequency"] = {"formula": "1"}
    fit = bt.fit(spec, rows)
    filed = fit.select({"tariff": {"groups": {"zone": 1}, "round": 0.01, "min_premium": 500}})
    assert filed.score(rows)["premium"].sum() == pytest.approx(
        fit.score(rows)["premium"].sum(), rel=1e-4
    )
    costs = filed.table("rule_costs").set_index(["peril", "rule"])
    assert costs.loc[("total", "groups.zone"), "lift_kept"] == pytest.approx(0, abs=1e-9)


def test_a_thin_level_does_not_make_up_for_what_its_few_policies_lose_in_another_factor():
    """The one rare car is old, and the old pay a tenth. Then all ages are put in one group."""
    cars = [*itertools.product(["a", "b"], ["new", "old"]), ("rare", "old")]
    rows = pd.DataFrame(cars, columns=["make", "age"]).assign(exposure=[9e3, 1e3, 8e3, 1e3, 2])
    rows["claims"] = rows["cost"] = np.rint(
        rows["exposure"] * np.where(rows["age"] == "old", 0.05, 0.5)
    )
    fit = bt.fit(one_model("frequency", "(1 | make) + age") | {"sampling": QUICK}, rows)
    table = fit.select({"tariff": {"groups": {"age": 1}}}).table("selection")
    rare = table.set_index("level").loc["rare"]
    assert rare["rate"] == pytest.approx(min(rare["lower"], rare["indicated"] / 1.25))
    paid = column(table, "premium_over_indicated", factor="make")
    assert paid[["a", "b"]].tolist() == pytest.approx([1, 1], abs=1e-3)
