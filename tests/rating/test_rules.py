"""Each rule of [tariff] holds in the filed table, or is refused by name."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import (
    COLUMNS,
    QUICK,
    column,
    invoke,
    one_model,
    read_table,
    refusal,
    run_python,
    write,
)
from tests.products import ledger_of, ledger_spec, product, product_spec
from tests.rating.test_against_exhaustive_search import grid_of, is_connected

MAP = grid_of(5, 6)


def portfolio(size=12_000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": np.where(rng.random(size) < 0.03, np.nan, rng.integers(18, 60, size)),
            "bonus": rng.integers(1, 11, size),
            "zone": rng.choice(list("ABCDE"), size, p=[0.4, 0.2, 0.2, 0.1, 0.1]),
            "region": rng.integers(0, 30, size),
            "power": rng.integers(40, 150, size),
            "exposure": rng.uniform(0.3, 1, size),
        }
    )
    rate = 0.2 * (1 + 2 * np.exp((18 - rows["age"].fillna(40)) / 6)) * 1.06 ** rows["bonus"]
    rate *= rows["zone"].map(dict(zip("ABCDE", [1, 1.5, 0.7, 1.05, 2], strict=True)))
    rate *= np.exp(0.3 * np.sin(rows["region"] % 6) + 0.004 * (rows["power"] - 90))
    claims = rng.poisson(rate * rows["exposure"])
    return rows.assign(claims=claims, cost=rng.gamma(2 * claims, 500))


ROWS = portfolio()


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "map.csv"
    pd.DataFrame(MAP, columns=["a", "b"]).to_csv(path, index=False)
    spec = {
        "data": COLUMNS,
        "variables": {"region": {"neighbours": path}, "power": {"numeric": True, "origin": 90}},
        "frequency": {
            "formula": "smooth(age) + increasing(bonus) + zone + spatial(region) + power"
        },
        "severity": {"formula": "1"},
        "tariff": {"loadings": {"expenses": 0.25}},
        "sampling": QUICK,
    }
    return bt.fit(spec, ROWS)


def under(fit, data=None, current=None, **rules):
    return fit.select({"tariff": rules} | ({"current": {"file": current}} if current else {}), data)


def rates(fit, factor, name="rate"):
    return column(fit.rates(), name, factor=factor).drop("(new level)", errors="ignore")


def today(fit, path, seed=0, sd=0.25):
    """The indicated table, with each level moved at random, apart from those at 1."""
    table = fit.rates()
    noise = np.random.default_rng(seed).lognormal(0, sd, len(table))
    is_kept = (table["rate"] == 1) | table["factor"].isin(["bonus", "power", "age"])
    table["rate"] = np.where(is_kept, table["rate"] ** 0.5, table["rate"] * noise)
    table.to_csv(path, index=False)
    return table


def test_groups_are_runs_and_territories_and_the_table_balances_group_by_group(fit):
    groups = {"age": 5, "bonus": 3, "zone": 3, "region": 4}
    selected = under(fit, groups=groups)
    assert {name: rates(selected, name).nunique() for name in groups} == groups
    assert (np.diff(rates(selected, "age").drop("(missing)")) != 0).sum() <= 4
    assert rates(selected, "bonus").is_monotonic_increasing
    assert is_connected(pd.factorize(rates(selected, "region"))[0], MAP)
    assert selected.rates()["indicated"].equals(fit.rates()["rate"])
    before, after = fit.score(ROWS), selected.score(ROWS)
    assert after[["expected", "lower", "upper"]].equals(before[["expected", "lower", "upper"]])
    assert after["premium"].sum() == pytest.approx(before["premium"].sum(), rel=1e-12)
    group = ROWS["zone"].map(rates(selected, "zone"))
    paid = [x["premium"].groupby(group).sum().tolist() for x in (before, after)]
    assert paid[1] == pytest.approx(paid[0], rel=1e-3)
    assert rates(selected, "zone")["A"] == rates(selected, "zone")["D"] == 1


@pytest.mark.slow
def test_all_the_rules_hold_together(fit, tmp_path):
    now = today(fit, tmp_path / "now.csv", sd=0.1)
    rules = {"groups": {"age": 8, "bonus": 4}, "round": 0.05, "max_change": 0.15}
    selected = under(fit, current=tmp_path / "now.csv", min_premium=250, fee=20, **rules)
    table = selected.rates()[1:]
    change = (table["rate"] / now["rate"][1:] - 1).abs()
    assert 0.12 < change.max() <= 0.15 + 1e-9
    multiples = table["rate"] / np.where(table["factor"] == "power", 0.005, 0.05)
    np.testing.assert_allclose(multiples, multiples.round(), atol=1e-9)
    assert (
        rates(selected, "bonus").is_monotonic_increasing and rates(selected, "age").nunique() <= 8
    )
    premiums = selected.score(ROWS)["premium"] - 20 * ROWS["exposure"]
    assert (premiums / ROWS["exposure"]).min() == pytest.approx(250)
    assert premiums.sum() == pytest.approx(fit.score(ROWS)["premium"].sum(), rel=1e-4)


def test_a_slope_is_limited_at_the_end_of_its_range(fit, tmp_path):
    path = write(tmp_path / "now.csv", "factor,level,rate\npower,,1\n")
    selected = under(fit, current=path, max_change=0.05)
    reach = (ROWS["power"] - np.average(ROWS["power"], weights=ROWS["exposure"])).abs().max()
    assert rates(selected, "power").iloc[0] ** reach == pytest.approx(1.05)
    assert any(x.warning and '"age", "bonus", "zone"' in x.message for x in selected.notes)


def test_a_minimum_lowers_the_base_rate_and_a_fee_comes_on_top(fit):
    plain = fit.score(ROWS)["premium"]
    with_fee = under(fit, fee=25)
    np.testing.assert_allclose(with_fee.score(ROWS)["premium"], plain + 25 * ROWS["exposure"])
    floored = under(fit, min_premium=300)
    k = floored.rates()["rate"][0] / fit.rates()["rate"][0]
    by_hand = np.maximum(k * plain, 300 * ROWS["exposure"])
    np.testing.assert_allclose(floored.score(ROWS)["premium"], by_hand)
    assert k < 0.99 and by_hand.sum() == pytest.approx(plain.sum())


def test_no_group_is_spent_on_levels_that_pay_the_minimum_anyway():
    cells = pd.DataFrame({"zone": list("abcd"), "exposure": [1e5, 1e5, 1e5, 1e5]})
    cells = cells.assign(claims=[1000, 10_000, 40_000, 50_000], cost=1)
    fit = bt.fit(one_model("frequency", "zone") | {"sampling": QUICK}, cells)
    assert pd.factorize(rates(under(fit, groups={"zone": 3}), "zone"))[0].tolist() == [0, 1, 2, 2]
    floored = under(fit, groups={"zone": 3}, min_premium=0.12)
    assert pd.factorize(rates(floored, "zone"))[0].tolist() == [0, 0, 1, 2]


@pytest.mark.slow
def test_what_each_rule_costs(fit):
    selected = under(fit, groups={"zone": 2}, round=0.1, fee=100)
    costs, w = selected.table("rule_costs").set_index("rule"), ROWS["exposure"]
    assert list(costs.index) == ["indicated", "groups.zone", "round", "fee"]
    mu = fit.score(ROWS)["premium"]
    for rule, own in (("groups.zone", under(fit, groups={"zone": 2})), ("fee", selected)):
        nu = own.score(ROWS)["premium"]
        nu *= mu.sum() / nu.sum()
        lost, flat = ((mu * np.log(mu / x)).sum() for x in (nu, w * mu.sum() / w.sum()))
        assert costs["lift_kept"][rule] == pytest.approx(1 - lost / flat)
        assert costs["cross_subsidy"][rule] == pytest.approx((nu - mu).abs().sum() / 2 / mu.sum())
    assert costs["lift_lost"].sum() == pytest.approx(1 - costs["lift_kept"]["fee"])
    some = np.arange(0, len(w), 4)  # the Gini index is half the relative mean difference
    x, weight = (mu / w).to_numpy()[some], w.to_numpy()[some]
    gini = weight @ np.abs(x - x[:, None]) @ weight / (2 * weight.sum() * (weight @ x))
    assert costs["gini"]["indicated"] == pytest.approx(gini, abs=0.01)


@pytest.mark.slow
def test_a_variable_has_its_groups_in_every_term():
    formula = "smooth(bonus) + (1 | bonus) + zone * band + (1 | bonus:zone)"
    spec = one_model("frequency", formula, {"band": {"column": "power", "bands": [60, 90, 120]}})
    rules = {"groups": {"bonus": 3, "band": 2}, "round": 0.01}
    selected = bt.fit(spec | {"tariff": rules, "sampling": QUICK}, ROWS)
    scored = selected.score(ROWS.assign(exposure=1))
    assert scored.groupby("zone")["premium"].nunique().tolist() == [6] * 5
    assert set(rates(selected, "(1 | bonus)")) == {1}


@pytest.mark.slow
def test_rates_fixed_by_hand_stay_and_conflicts_are_named_before_any_sampling(tmp_path):
    path = write(
        tmp_path / "now.csv",
        "factor,level,rate\n" + "".join(f"zone,{x},{k}\n" for k, x in enumerate("ABCDE", 1)),
    )
    order = write(tmp_path / "down.csv", "factor,level,rate\nbonus,1,1\nbonus,2,0.5\n")

    def spec(formula="zone", now=path, **rules):
        base = {"bonus": {"base": 1}}
        return one_model("frequency", formula, base) | {"tariff": rules, "current": {"file": now}}

    pinned = {"zone": {"B": 1.23, "C": 0.8}}
    fit = bt.fit(spec(fixed=pinned, groups={"zone": 3}, round=0.01) | {"sampling": QUICK}, ROWS)
    assert rates(fit, "zone").tolist() == [1, 1.23, 0.8, 1, 1.23]
    for given, named in (
        (spec(fixed=pinned, round=0.05), ("fixed by hand", "round = 0.05", '"B"')),
        (spec(fixed=pinned, max_change=0.1), ("fixed by hand", "max_change = 0.1", '"B", "C"')),
        (spec(fixed=pinned, groups={"zone": 2}), ("fixed by hand", "groups.zone = 2", "3 rates")),
        (spec(max_change=0.1, groups={"zone": 4}), ("max_change", "groups.zone = 4", "5 rates")),
        (spec(max_change=0.01, round=0.7), ("max_change = 0.01", "round = 0.7")),
        (spec("increasing(bonus)", order, max_change=0.1), ("max_change", "increasing(bonus)")),
        (spec(groups={"zome": 2}), ('Did you mean "zone"',)),
        (spec("zone + log(power)", groups={"power": 2}), ("slope", "smooth(power)")),
        (spec("zone * bonus", groups={"zone:bonus": 2}), ("interaction",)),
        (spec("zone + bonus", groups={"bonus": 2}, controls=["bonus"]), ("not charged for",)),
        (spec(groups={"zone": 0}), ('1 or more, or "auto"',)),
        (one_model("frequency", "zone") | {"tariff": {"max_change": 0.1}}, ("[current]",)),
        (one_model("severity", "zone") | {"tariff": {"fee": 5}}, ("tariff.fee", "per claim")),
    ):
        text = refusal(bt.check, given, ROWS)
        assert all(x in text for x in named), text
    assert "min_premium = 9 and the balance" in refusal(under, fit, min_premium=9)


def test_a_map_in_more_parts_than_groups_is_refused(tmp_path):
    pairs = write(tmp_path / "map.csv", "a,b\nA,B\nB,C\n")
    spec = one_model("frequency", "spatial(zone)", {"zone": {"neighbours": pairs}})
    text = refusal(bt.check, spec | {"tariff": {"groups": {"zone": 2}}}, ROWS)
    assert "3 parts" in text and '"D", "E"' in text


@pytest.mark.slow
def test_each_peril_is_selected_and_the_minimum_and_fee_are_for_the_policy():
    rows, rules = product(), {"groups": {"zone": 2}, "round": 0.05, "min_premium": 500, "fee": 10}
    plain, rules = bt.fit(product_spec(), rows), rules | {"own_groups": ["zone"]}
    selected = plain.select({"tariff": rules})
    table = selected.rates().query("factor == 'zone'").set_index(["peril", "level"])["rate"]
    assert table["tpl"]["B"] == table["tpl"]["C"] != table["tpl"]["A"]
    assert table["glass"]["A"] == table["glass"]["C"] != table["glass"]["B"]
    scored, w = selected.score(rows), rows["exposure"]
    both = scored["premium_tpl"] + scored["premium_glass"]
    assert (both < 500 * w).any()
    np.testing.assert_allclose(scored["premium"], np.maximum(both, 500 * w) + 10 * w)
    total = plain.score(rows)["premium"].sum() + 10 * w.sum()
    assert scored["premium"].sum() == pytest.approx(total, rel=1e-4)
    assert selected.table("premiums")["premium"].iloc[-1] == pytest.approx(scored["premium"].sum())
    assert selected.table("rule_costs").groupby("peril", sort=False).size().tolist() == [3, 3, 5]


@pytest.mark.slow
def test_a_saved_fit_is_selected_without_pymc_as_fit_would_have(tmp_path):
    rows = product()
    rows.to_csv(tmp_path / "rows.csv", index=False)
    ledger_of(rows).to_csv(tmp_path / "claims.csv", index=False)
    rules = {"groups": {"zone": 2}, "round": 0.01, "loadings": {"profit": 0.1}}
    spec = ledger_spec() | {"large_losses": {"quantile": 0.99}}
    files = {"data": tmp_path / "rows.csv", "claims": tmp_path / "claims.csv"}
    bt.fit(spec | {"tariff": {"round": 0.5}}, **files).save(tmp_path / "first")
    direct = bt.fit(spec | {"tariff": rules}, **files)
    text = "[tariff]\ngroups = { zone = 2 }\nround = 0.01\nloadings = { profit = 0.1 }"
    script = """
import sys
from bayes_tariff.api.commands import app
app(sys.argv[1:], standalone_mode=False)
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""
    arguments = "select", tmp_path / "first", write(tmp_path / "rules.toml", text)
    run_python(script, *arguments, "--data", files["data"], "--out", tmp_path / "second")
    again = bt.load(tmp_path / "second")
    pd.testing.assert_frame_equal(again.rates(), direct.rates())
    assert again.table("premiums")["actual"].isna().all() and "No claims were read" in str(
        again.notes
    )
    with_claims = bt.load(tmp_path / "first").select({"tariff": rules}, **files)
    pd.testing.assert_frame_equal(with_claims.table("premiums"), direct.table("premiums"))
    assert list(read_table(tmp_path / "second/rates.csv")) == [
        "peril",
        "factor",
        "level",
        "rate",
        "indicated",
    ]
    sheets = openpyxl.load_workbook(tmp_path / "second/tariff.xlsx").sheetnames
    assert {"Selection", "Rule costs"} <= set(sheets)
    page = (tmp_path / "second/report.html").read_text("utf-8")
    assert "Selected against indicated, for zone" in page and ">Cross-subsidy</th>" in page
    assert "--data" in invoke(*arguments, "--out", tmp_path / "third").output


def test_a_later_selection_starts_from_the_indicated_rates_and_keeps_the_loadings(fit):
    coarse = under(fit, groups={"zone": 1}, fee=5)
    assert under(coarse, round=0.01).rates().equals(under(fit, round=0.01).rates())
    assert under(coarse).rates().equals(fit.rates())
    assert "no table" in refusal(under(coarse).table, "selection")
    bare = under(fit, loadings={})
    assert bare.rates()["rate"][0] == pytest.approx(fit.rates()["rate"][0] / 1.25)
    assert "run fit" in refusal(under, fit, fixed={"zone": {"B": 1.2}})
    other = fit.spec.model_dump(exclude_none=True) | {"severity": {"formula": "zone"}}
    assert "severity.formula: these are not those of the fit" in refusal(fit.select, other)


def test_another_portfolio_needs_only_exposure_and_the_rated_variables(fit):
    book = portfolio(3000, seed=1).drop(columns=["claims", "cost"]).query("zone != 'E'")
    book.loc[:20, "region"] = 99
    selected = under(fit, book, groups={"zone": 2, "region": 3})
    assert selected.score(book)["premium"].sum() == pytest.approx(fit.score(book)["premium"].sum())
    assert rates(selected, "zone")["E"] == rates(selected, "zone")["B"]
    assert '"zone" has "F"' in refusal(under, fit, book.assign(zone="F"), round=0.1)


@pytest.mark.slow
def test_last_years_selected_table_is_the_current_one_with_its_fee(fit, tmp_path):
    last = under(fit, groups={"zone": 2, "region": 3}, round=0.05, min_premium=250, fee=30)
    last.save(tmp_path)
    rules = json.loads(last.spec.tariff.model_dump_json())
    same = under(fit, current=tmp_path, **rules | {"max_change": 0})
    assert same.rates()["rate"].tolist() == pytest.approx(last.rates()["rate"].tolist())
    changes = same.table("premium_changes").query("basis == 'as filed'")
    assert changes["overall"].iloc[0] == pytest.approx(0, abs=1e-9)
    (tmp_path / "fit.zip").unlink()
    exported = under(fit, current=tmp_path, **rules | {"max_change": 0})
    assert exported.table("premium_changes").equals(same.table("premium_changes"))
    (tmp_path / "rates.json").write_text("{")
    assert "is damaged" in refusal(under, fit, current=tmp_path, max_change=0)
    (tmp_path / "rates.json").unlink()
    same = under(fit, current=tmp_path, max_change=0)
    assert rates(same, "zone").tolist() == pytest.approx(rates(last, "zone").tolist())


@pytest.mark.slow
def test_one_part_alone_is_held_to_that_part_of_a_saved_fit_without_its_controls(tmp_path):
    rules = {"tariff": {"round": 0.01, "controls": ["bonus"]}, "sampling": QUICK}
    parts = {"frequency": {"formula": "zone + bonus"}, "severity": {"formula": "zone + log(power)"}}
    (last := bt.fit({"data": COLUMNS} | parts | rules, ROWS)).save(tmp_path)
    expected = last.relativities().query("model == 'frequency' and factor == 'zone'")["relativity"]
    fit = quick("zone + bonus")
    for _ in range(2):
        held = under(fit, current=tmp_path, max_change=0)
        assert rates(held, "zone").tolist() == pytest.approx(expected.tolist())
        assert held.table("selection").query("factor == 'bonus'")["current"].isna().all()
        (tmp_path / "fit.zip").unlink(missing_ok=True)


@pytest.mark.slow
def test_the_tariff_in_force_is_never_written_over(tmp_path):
    (plain := quick("zone")).save(tmp_path)
    new = quick("zone", portfolio(seed=1), current={"file": tmp_path}, tariff={"max_change": 0.01})
    for fit in (new, under(plain, current=tmp_path, max_change=0.01)):
        assert "the tariff in force" in refusal(fit.save, tmp_path)
    assert bt.load(tmp_path).rates().equals(plain.rates())


@pytest.mark.slow
def test_departures_from_a_curve_with_knots_keep_their_limits(tmp_path):
    rows = ROWS.assign(x=np.arange(len(ROWS)) % 300)
    rows["claims"] *= 1 + 4 * (rows["x"] % 2)
    (fit := quick("smooth(x) + (1 | x)", rows)).save(tmp_path)
    text = refusal(under, fit, current=tmp_path, groups={"x": "auto"}, max_change=0.05)
    assert "tariff.groups.x and tariff.max_change = 0.05" in text


@pytest.mark.slow
def test_an_interaction_in_force_is_read_against_our_base_levels(tmp_path):
    rows = ROWS.assign(young=ROWS["age"] < 30).query("zone < 'D'")

    def fitted(zone, young, **tables):
        bases = {"zone": {"base": zone}, "young": {"base": young}}
        return bt.fit(
            one_model("frequency", "zone * young", bases) | {"sampling": QUICK} | tables, rows
        )

    (last := fitted("C", "True")).save(tmp_path)
    held = fitted("A", "False", current={"file": tmp_path}, tariff={"max_change": 0})
    ratio = held.score(rows)["premium"] / last.score(rows)["premium"]
    assert ratio.max() == pytest.approx(ratio.min(), rel=1e-9)


def quick(formula, rows=ROWS, variables=None, **tables):
    return bt.fit(one_model("frequency", formula, variables) | {"sampling": QUICK} | tables, rows)


def test_a_slope_by_level_is_limited_where_its_values_are(tmp_path):
    fit = quick("zone * log(power)")
    fit.rates().assign(rate=1).to_csv(tmp_path / "now.csv", index=False)
    selected = under(fit, current=tmp_path / "now.csv", max_change=0.05)
    premiums = selected.score(pd.DataFrame({"zone": list("ABCDE"), "power": 149}))["premium"]
    assert (premiums / premiums[0]).agg(["min", "max"]).tolist() == pytest.approx(
        [0.95**2, 1.05**2]
    )


def test_the_same_spec_is_selected_again_from_files_as_they_are_now(tmp_path):
    path = write(tmp_path / "now.csv", "factor,level,rate\nzone,A,1\nzone,E,1\nold,x,3\n")
    fit = quick("zone", ROWS.assign(old="x"), current={"file": path}, tariff={"max_change": 0.1})
    assert rates(fit, "zone")["E"] == pytest.approx(1.1)
    assert any(x.warning and '"old"' in x.message for x in fit.notes)
    write(path, "factor,level,rate\nzone,A,1\nzone,E,4\n")
    assert rates(fit.select(fit.spec), "zone")["E"] == pytest.approx(3.6)


@pytest.mark.slow
@pytest.mark.parametrize("most", [10, "auto"])
def test_todays_departures_go_into_todays_curve(tmp_path, most):
    rows = ROWS.assign(claims=ROWS["claims"] * (1 + ROWS["bonus"] % 2))
    (fit := quick("smooth(bonus) + (1 | bonus)", rows)).save(tmp_path)
    selected = under(fit, current=tmp_path, groups={"bonus": most}, max_change=0.01)
    ratio = selected.score(rows)["premium"] / fit.score(rows)["premium"]
    assert ratio.max() / ratio.min() <= 1.01 / 0.99 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "groups"),
    [("zone + (1 | zone:bonus)", {"bonus": 3}), ("(1 | zone / bonus)", {"zone": 3, "bonus": 4})],
)
def test_last_years_groups_in_an_interaction_are_found_again(tmp_path, formula, groups):
    (last := quick(formula, tariff={"groups": groups, "round": 0.01})).save(tmp_path)
    rules = {"groups": groups, "round": 0.01, "max_change": 0.02}
    new = portfolio(seed=1).assign(bonus=lambda x: 3 * x["bonus"] % 11)
    fit = quick(formula, new, tariff=rules, current={"file": tmp_path})
    assert (fit.rates()["rate"] / last.rates()["rate"] - 1)[1:].abs().max() <= 0.02 + 1e-9
    premiums = fit.score(new.assign(exposure=1)).groupby("zone")["premium"]
    assert premiums.nunique().max() <= groups["bonus"]


def test_groups_that_only_an_interactions_limits_allow(tmp_path):
    fit = quick("zone * young", ROWS.assign(young=ROWS["age"] < 30))
    today = {"B": 1.05, "C": 0.7, "E": 2, "B:True": 1.3, "D:True": 1.3}
    table = fit.rates().assign(rate=lambda x: x["level"].map(today).fillna(1))
    table.to_csv(path := tmp_path / "now.csv", index=False)
    selected = under(fit, current=path, groups={"zone": 4}, max_change=0.1)
    assert selected.table("selection")["group"][:5].factorize()[0].tolist() == [0, 1, 2, 1, 3]
    text = refusal(under, fit, current=path, groups={"zone": 3}, max_change=0.1)
    assert "max_change = 0.1" in text and "fewest were 4" in text


def test_a_book_in_force_is_not_held_to_the_fitted_years():
    rows = ROWS.assign(year=2024)
    fit = quick("(1 | zone)", rows, data=COLUMNS | {"only": {"year": [2024]}})
    expected = under(fit, groups={"zone": 2}).rates()
    for book in (rows.assign(year=2026), rows[["zone", "exposure"]]):
        pd.testing.assert_frame_equal(under(fit, book, groups={"zone": 2}).rates(), expected)
    assert "coded as it was" in refusal(under, fit, rows.assign(zone="x"), groups={"zone": "auto"})


@pytest.mark.slow
def test_the_short_spec_can_give_one_peril_its_current_tariff(tmp_path):
    path = write(tmp_path / "now.csv", "factor,level,rate\nzone,A,1\nzone,B,1\nzone,C,1\n")
    given = {"tariff": {"max_change": 0}, "perils": {"glass": {"current": {"file": path}}}}
    selected = bt.fit(product_spec("zone"), product()).select(given)
    assert set(selected.rates().query("factor == 'zone'")["rate"].round(9)) == {1}


def test_suggest_keeps_the_groups_of_a_term_that_it_has_yet_to_find():
    spec = one_model("frequency", "1") | {"tariff": {"groups": {"zone": 2}}}
    found = bt.suggest(spec, ROWS, columns=["zone"])
    assert found.spec.tariff.groups == {"zone": 2} and "Settle" not in str(found.notes)
