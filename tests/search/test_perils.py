import re

import bayes_tariff as bt
from tests.products import ledger_of, product
from tests.search.specs import init

ROWS = product(4000)
OUTCOMES = ["n_tpl", "cost_tpl", "n_glass", "cost_glass"]


def claims_by_peril(spec):
    levels = bt.check(spec.settle()).levels
    return levels.query("factor == 'zone'").groupby("peril")["claims"].sum().to_dict()


def test_pairs_of_counts_and_costs_become_perils_with_their_cover(tmp_path):
    spec = init(tmp_path, ROWS)
    assert spec.table("perils") == {
        "tpl": {"claims": "n_tpl", "cost": "cost_tpl"},
        "glass": {"claims": "n_glass", "cost": "cost_glass", "covered": "glass_premium"},
    }
    assert "different perils" in spec.unsure and spec.rated == ["zone", "fuel"]
    spec.settle()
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


def test_a_peril_that_comes_only_with_another_does_not_make_that_one_a_total(tmp_path):
    injury = ((ROWS["n_tpl"] > 0) & (ROWS.index % 3 == 0)).astype(int)
    rows = ROWS.assign(n_bi=injury, cost_bi=injury * (5000 + ROWS.index))
    rows.loc[(rows["n_glass"] > 0) & (rows.index % 3 == 1), "cost_glass"] = 0  # nil claims
    assert list(init(tmp_path, rows).table("perils")) == ["tpl", "glass", "bi"]


def test_the_large_part_of_a_peril_is_not_charged_again(tmp_path):
    large = ROWS["cost_tpl"] > 5000
    rows = ROWS.assign(n_big=large.astype(int), cost_big=ROWS["cost_tpl"] * large)
    assert not init(tmp_path, rows).table("perils")


def test_a_flag_is_a_cover_even_with_a_stray_claim_which_check_then_reports(tmp_path):
    rows = ROWS.assign(has_glass=ROWS["glass_premium"].gt(0).map({True: "Y", False: "N"}))
    rows.loc[rows["n_glass"].idxmax(), "has_glass"] = "N"
    spec = init(tmp_path, rows.drop(columns="glass_premium"))
    assert spec.table("perils")["glass"]["covered"] == "has_glass" and spec.rated == [
        "zone",
        "fuel",
    ]
    assert "no such cover" in spec.said("SETTLE FIRST")


def test_a_premium_on_every_row_means_cover_for_all_and_a_shortened_name_is_recognised(tmp_path):
    rows = ROWS.drop(columns=OUTCOMES).rename(
        columns={"glass_premium": "PremWindAll", "tpl_premium": "PremLiability"}
    )
    rows["PremLiabilityExtra"] = 20.0 * (rows.index % 2)
    text = init(tmp_path, rows, ledger_of(ROWS).drop(columns="claim")).text
    assert '# Liability = { levels = ["Liability"] }' in text
    assert '# Windscreen = { levels = ["Windscreen"], covered = "PremWindAll" }' in text
