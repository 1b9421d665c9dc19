import re

import bayes_tariff as bt
from tests.products import ledger_of, product
from tests.starter.specs import init

ROWS = product(4000)
OUTCOMES = ["n_tpl", "cost_tpl", "n_glass", "cost_glass"]


def claims_by_peril(spec):
    levels = bt.check(spec.path).levels
    return levels.query("factor == 'zone'").groupby("peril")["claims"].sum().to_dict()


def test_pairs_of_counts_and_costs_become_perils_with_their_cover(tmp_path):
    spec = init(tmp_path, ROWS)
    assert spec.table("perils") == {
        "tpl": {"claims": "n_tpl", "cost": "cost_tpl"},
        "glass": {"claims": "n_glass", "cost": "cost_glass", "covered": "glass_premium"},
    }
    assert "It passes check" in spec.text and spec.rated == ["zone", "fuel"]
    assert claims_by_peril(spec) == {x: ROWS[f"n_{x}"].sum() for x in ("tpl", "glass")}


def test_beside_their_sum_they_are_offered_as_comments(tmp_path):
    rows = ROWS.assign(
        n=ROWS["n_tpl"] + ROWS["n_glass"], cost=ROWS["cost_tpl"] + ROWS["cost_glass"]
    )
    spec = init(tmp_path, rows)
    assert (spec.table("data")["claims"], spec.table("data")["cost"]) == ("n", "cost")
    assert '# tpl = { claims = "n_tpl", cost = "cost_tpl" }' in spec.text


def test_a_ledgers_perils_are_offered_and_work_once_taken_in(tmp_path):
    spec = init(tmp_path, ROWS.drop(columns=OUTCOMES), ledger_of(ROWS).drop(columns="claim"))
    offered = re.findall(r"^# (?:peril =|\[perils\]|\w+ = \{ levels)", spec.text, re.MULTILINE)
    spec.edit(*((line, line[2:]) for line in offered))
    assert claims_by_peril(spec) == {
        "Liability": ROWS["n_tpl"].sum(),
        "Windscreen": ROWS["n_glass"].sum(),
    }
