"""Reading a product: each claim has one peril, and each peril the policies with its cover."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import column, doubt, kinds, note, refusal, two_part
from tests.products import ledger_of, ledger_spec, product, product_spec

ROWS = product(3000)
LEDGER = ledger_of(ROWS)
POLICIES = ROWS.drop(columns=["n_tpl", "cost_tpl", "n_glass", "cost_glass"])
AMOUNTS = ["exposure", "claims", "cost"]


def with_glass(spec, **changes):
    return spec | {"perils": spec["perils"] | {"glass": spec["perils"]["glass"] | changes}}


@pytest.mark.parametrize("from_ledger", [False, True])
def test_each_peril_has_its_covered_exposure_and_its_own_claims(from_ledger):
    found = (
        bt.check(ledger_spec(), POLICIES, claims=LEDGER)
        if from_ledger
        else bt.check(product_spec(), ROWS)
    )
    for peril in ("tpl", "glass"):
        covered = ROWS[ROWS[f"{peril}_premium"] > 0]
        sums = covered.groupby("zone")[["exposure", f"n_{peril}", f"cost_{peril}"]].sum()
        own = found.levels.query("peril == @peril and factor == 'zone'")
        np.testing.assert_allclose(own[AMOUNTS], sums)
    assert not [x for x in found.notes if x.warning]


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), ("Y", "N"), ("true", ""), (12.5, np.nan), ("1", "0")]
)
def test_cover_may_be_written_in_many_ways(yes, no):
    covered = ROWS["glass_premium"] > 0
    rows = ROWS.assign(has=covered.map({True: yes, False: no}))
    levels = bt.check(with_glass(product_spec("zone"), covered="has"), rows).levels
    assert levels.query("peril == 'glass'")["rows"].sum() == covered.sum()


@pytest.mark.slow
def test_a_perils_own_variables_need_values_only_where_it_has_cover():
    rows = ROWS.assign(sum_insured=ROWS["glass_premium"] * (1 + ROWS.index % 7))
    rows["screen"] = np.where(rows["glass_premium"] > 0, np.where(rows.index % 2, "a", "b"), "-")
    spec = with_glass(product_spec(), frequency={"formula": "log(sum_insured) + screen"})
    fit = bt.fit(spec, rows)
    assert fit.rates().query("factor == 'screen'")["level"].tolist() == ["a", "b"]
    assert fit.score(rows)["premium"].gt(0).all() and kinds(fit) <= {"diagnostics"}


@pytest.mark.slow
def test_a_level_with_no_cover_has_no_rate_for_that_peril():
    rows = ROWS.copy()
    rows.loc[rows["zone"] == "A", ["glass_premium", "n_glass", "cost_glass"]] = 0
    fit = bt.fit(product_spec("zone"), rows)
    assert column(fit.rates(), "rate", peril="glass", factor="zone").index.tolist() == ["B", "C"]
    assert "not fitted for glass" in refusal(fit.score, rows.assign(glass_premium=1))


def test_the_reconciliation_adds_up_for_each_peril_and_in_all():
    stray = pd.DataFrame(
        {
            "policy": [1000, 7, ROWS["policy"][ROWS["glass_premium"] == 0].iloc[0]],
            "claim": 9,
            "guarantee": ["Theft", "Liability", "Windscreen"],
            "paid": [500.0, 40.0, 3.0],
        }
    )
    ledger = pd.concat([LEDGER, stray], ignore_index=True)
    found = bt.check(ledger_spec(invalid_rows="drop"), POLICIES, claims=ledger)
    cost = found.reconciliation.set_index(["peril", "item"])["cost"]
    assert cost["total"].tolist() == pytest.approx(
        [ledger["paid"].sum(), -500, -40, -3, LEDGER["paid"].sum()]
    )
    assert cost["glass"].tolist() == pytest.approx(
        ROWS["cost_glass"].sum() * np.array([1, 0, 1]) + [3, -3, 0]
    )
    assert cost["tpl", "fitted"] == pytest.approx(ROWS["cost_tpl"].sum())
    assert (
        note(found, "claims_without_peril").warning and note(found, "claims_without_cover").warning
    )


@pytest.mark.slow
def test_recoveries_come_off_their_own_peril():
    back = pd.DataFrame({"policy": [1000], "claim": 9, "guarantee": "Liability", "paid": -1e5})
    spec = ledger_spec()
    spec["claims"] |= {"negative": "offset"}
    perils = bt.fit(spec, POLICIES, claims=pd.concat([LEDGER, back])).summary()["perils"]
    assert perils["tpl"]["loadings"] == {
        "recoveries": pytest.approx(1 - 1e5 / ROWS["cost_tpl"].sum())
    }
    assert perils["glass"]["loadings"] == {}


def test_a_claim_without_cover_is_dropped_alone_and_the_row_stays_for_other_perils():
    rows, spec = ROWS.copy(), product_spec("zone")
    at = rows.index[(rows["n_glass"] > 0) & (rows["n_tpl"] > 0)][0]
    rows.loc[at, "glass_premium"] = 0
    message = refusal(bt.fit, spec, rows)
    assert (
        f'claim for glass, but "glass_premium" shows no such cover, on 1 row ({at + 1})' in message
    )
    found = bt.check(spec | {"data": spec["data"] | {"invalid_rows": "drop"}}, rows)
    claims = found.levels.groupby("peril")["claims"].sum()
    assert claims["tpl"] == ROWS["n_tpl"].sum()
    assert claims["glass"] == ROWS["n_glass"].sum() - ROWS["n_glass"][at]


@pytest.mark.parametrize(
    ("spec", "rows", "ledger", "words"),
    [
        (product_spec(), ROWS.assign(n_glass=0, cost_glass=0), None, 'for the peril "glass"'),
        (ledger_spec(), POLICIES, LEDGER.query("guarantee == 'Liability'"), 'the peril "glass"'),
        (ledger_spec(), POLICIES, LEDGER.replace("Liability", "Theft"), "belongs to no peril"),
        (ledger_spec(), POLICIES.assign(glass_premium=0), LEDGER, "shows no such cover"),
        (product_spec(), ROWS.assign(glass_premium="maybe"), None, "whether there is cover"),
        (with_glass(ledger_spec(), levels=["LIABILITY"]), POLICIES, LEDGER, "to two perils"),
        (
            with_glass(product_spec("policy"), frequency={"formula": "(0 + policy | zone)"}),
            ROWS,
            None,
            "another formula takes it as a number",
        ),
        (with_glass(product_spec(), cost="Cost TPL"), ROWS, None, "charged twice"),
        (
            with_glass(product_spec(), frequency={"formula": "a +"}),
            ROWS,
            None,
            "perils.glass: freq",
        ),
        (with_glass(product_spec(), cover="x"), ROWS, None, 'Did you mean "covered"'),
        (product_spec(data={"claims": "n_tpl"}), ROWS, None, "data.claims: with perils"),
        (product_spec(perils={"Total": {"cost": "cost_tpl"}}), ROWS, None, "cannot be a name"),
        (product_spec(perils={"a": {"levels": ["x"]}}), ROWS, None, "Add [claims]"),
        (product_spec(perils={"a": {"claims": "n_tpl"}}), ROWS, None, "perils.a.cost"),
        (product_spec(frequency=None), ROWS, None, "must add up"),
        (ledger_spec() | {"claims": {"cost": "paid"}}, POLICIES, LEDGER, "claims.peril: missing"),
    ],
)
def test_bad_input_is_an_error_before_any_fitting(spec, rows, ledger, words):
    assert words in refusal(bt.check, spec, rows, claims=ledger)


def test_codes_that_differ_in_a_last_zero_are_different_perils():
    spec, ledger = ledger_spec(), LEDGER.replace({"Liability": "1.1", "Windscreen": "1.10"})
    spec["perils"]["tpl"]["levels"] = ["1.1"]
    assert "belongs to no peril" in refusal(bt.check, spec, POLICIES, claims=ledger)
    found = bt.check(with_glass(spec, levels=["1.10"]), POLICIES, claims=ledger).reconciliation
    fitted = found.query("item == 'fitted'")["claims"].tolist()
    assert fitted[:2] == ROWS[["n_tpl", "n_glass"]].sum().tolist()


def test_a_premium_of_nothing_suggests_a_cover():
    found = doubt("unpaid_cover", bt.check, with_glass(product_spec(), covered=None), ROWS)
    share = ROWS["exposure"][ROWS["glass_premium"] == 0].sum() / ROWS["exposure"].sum()
    assert found.effect == pytest.approx(share, rel=0.05) and "for glass" in found.message


def test_a_relativity_is_fixed_in_each_peril_that_has_its_level():
    rows = ROWS.copy()
    rows.loc[rows["zone"] == "C", ["glass_premium", "n_glass", "cost_glass"]] = 0
    table = bt.glm(product_spec(tariff={"fixed": {"zone": {"C": 2}}}), rows).coefficients()
    assert table.query("level == 'C'")[["peril", "relativity"]].to_numpy().tolist() == [["tpl", 2]]


def test_a_row_with_no_exposure_and_only_a_nil_claim_is_noted_as_it_is_without_perils():
    rows = ROWS.copy()
    rows.loc[0, ["exposure", "n_tpl", "cost_tpl", "n_glass", "cost_glass"]] = 0, 1, 0, 0, 0
    alone = two_part("zone", data={"exposure": "exposure", "claims": "n_tpl", "cost": "cost_tpl"})
    for spec in (alone, product_spec("zone")):
        assert note(bt.check(spec, rows), "no_exposure").rows == 1


@pytest.mark.parametrize("in_ledger", [False, True])
def test_claims_without_cover_are_measured_against_their_own_peril(in_ledger):
    rows = ROWS.assign(glass_premium=ROWS["glass_premium"] * (ROWS.index % 5 > 0))
    lost = ROWS["n_glass"][rows["glass_premium"] == 0].sum() / ROWS["n_glass"].sum()
    spec = ledger_spec() if in_ledger else product_spec()
    spec["data"]["invalid_rows"] = "drop"
    found = bt.check(spec, rows, claims=LEDGER if in_ledger else None)
    said = note(found, "claims_without_cover").message
    assert f"lower frequency by {lost:.1%}" in said and "% for glass." in said
