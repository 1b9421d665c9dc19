"""Sets of rules are drawn. Each holds in every price, or the error names those that conflict."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayes_tariff as bt
from tests.helpers import slow_if
from tests.rating.engines import ENGINES
from tests.rating.reviews import RENEWAL, ROWS, fitted, from_sql, override, todays_table

SETS = 12  # for each seed
LEVELS = {"age": range(20, 34), "bonus": range(1, 7), "zone": "ABCDE", "make": "pqrstu"}
ORDERED, NEAR = ("age", "bonus"), 1e-9


def drawn_rules(rng, has_perils):
    def pick(options):
        return options[rng.integers(len(options))]

    rules = {
        "groups": {x: pick([2, 3, 5, "auto"]) for x in LEVELS if rng.random() < 0.5},
        "round": pick([0.01, 0.05]),
        "max_change": pick([0.1, 0.3, 0.6]),
        "min_premium": pick([300, 550]),
        "fee": 30,
        "overall_change": pick([-0.2, -0.04, 0.0, 0.05, 0.15]),
        "premium_change": [pick([-0.3, -0.1, 0]), pick([0.1, 0.25, 0.5])],
    }
    rules = {key: x for key, x in rules.items() if rng.random() < 0.55}
    if has_perils and rng.random() < 0.3:
        rules["own_groups"] = list(rules.get("groups", ()))[:1]
    rules["overrides"] = []
    for factor in (pick([*LEVELS, "power", "base_rate"]) for _ in range(rng.integers(0, 4))):
        keys = pick([{"times": pick([0.9, 1.05])}, {"rate": pick([0.9, 1.05, 1.2, 1.27])}])
        if factor in LEVELS:
            first, last = sorted(pick(LEVELS[factor]) for _ in range(2))
            is_run = factor in ORDERED and rng.random() < 0.6
            keys |= {"from": first, "to": last} if is_run else {"levels": [first, last]}
        else:
            keys = {"rate": 1.002 if factor == "power" else 380}
        if has_perils and (factor == "base_rate" or rng.random() < 0.5):
            keys["peril"] = "tpl"
        rules["overrides"].append(override(factor, **keys))
    return rules


def by_hand(table, rules):
    """Each policy's premium, from rates.csv."""
    total = 0
    for peril, own in table.groupby("peril"):
        rate = own["rate"].iloc[0] * (ROWS["has_glass"] if peril == "glass" else 1)
        for factor, levels in own[1:].groupby("factor"):
            of_level = levels.set_index("level")["rate"]
            if factor == "power":
                rate = rate * of_level[""] ** (ROWS["power"] - 90)
            else:
                rate = rate * ROWS[factor].astype(str).map(of_level).fillna(0)
        total = total + rate
    return ROWS["exposure"] * (total.clip(rules.get("min_premium", 0)) + rules.get("fee", 0))


def assert_overrides_hold(table, rules):
    """Gives the rows that they set."""
    is_set, step = pd.Series(False, table.index), rules.get("round", 0)
    for given in rules["overrides"]:
        levels = (
            range(given["from"], given["to"] + 1) if "to" in given else given.get("levels", [""])
        )
        rows = (table["factor"] == given["factor"]) & table["level"].isin(list(map(str, levels)))
        rows &= table["peril"] == given.get("peril", table["peril"])
        assert rows.any()
        if "rate" in given:
            np.testing.assert_allclose(table["rate"][rows], given["rate"], rtol=NEAR)
        elif given["factor"] not in rules.get("groups", ()) and "max_change" not in rules:
            wanted = given["times"] * table["indicated"][rows]
            np.testing.assert_allclose(table["rate"][rows], wanted, rtol=NEAR, atol=step / 2)
        is_set |= rows
    return is_set


def assert_groups_hold(table, rules):
    for factor, most in rules.get("groups", {}).items():
        rows = table[(table["factor"] == factor) & (table["level"] != "(new level)")]
        wide = rows.pivot(index="level", columns="peril", values="rate").loc[rows["level"].unique()]
        is_own = factor in rules.get("own_groups", ())
        for rates in [wide[[x]].dropna() for x in wide] if is_own else [wide.bfill()]:
            runs = 1 + (rates.diff()[1:] != 0).any(axis=1).sum()
            count = runs if factor in ORDERED else len(rates.drop_duplicates())
            assert most == "auto" or count <= most


def assert_changes_are_limited(selected, is_set, rules):
    today = selected.table("selection")
    today = today if "peril" in today else today.assign(peril="")
    keys, step = ["peril", "factor", "level"], rules.get("round", 0)
    rows = is_set.merge(today[[*keys, "current"]]).dropna(subset="current")
    rows = rows[rows["factor"] != "power"]
    assert ((rows["rate"] / rows["current"] - 1).abs() <= rules["max_change"] + NEAR).all()
    for (_, factor), own in rows.groupby(["peril", "factor"]):
        is_base_set = (own["is_set"] & (own["indicated"] == 1)).any()
        if factor in rules.get("groups", ()) and factor == "bonus":
            continue  # its order may take a group further
        for _, group in own.groupby("rate" if factor in rules.get("groups", ()) else "level"):
            ends, rate = group[["current", "indicated"]].to_numpy(), group["rate"].iloc[0]
            is_between = ends.min() - step / 2 - NEAR <= rate <= ends.max() + step / 2 + NEAR
            assert is_between or group["is_set"].any() or is_base_set


def assert_impact_is_that_of(scored, selected, limits):
    impact = selected.table("impact")
    for factor in LEVELS:
        expected = scored.groupby(scored[factor].astype(str)).agg(
            policies=("key", "size"),
            current=("current_premium", "sum"),
            new=("renewal_premium", "sum"),
            lowest=("change", "min"),
            highest=("change", "max"),
        )
        expected["change"] = expected["new"] / expected["current"] - 1
        found = impact[impact["factor"] == factor].set_index("level").sort_index()
        np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-9, atol=1e-9)
    if not limits:
        return
    paid, years = scored["renewal_premium"], pd.Series(1.0, scored.index)
    for _ in range(200):
        years += ~np.isclose(paid, scored["premium"], rtol=NEAR, atol=0)
        paid = scored["premium"].clip(*((1 + x) * paid for x in limits))
    forgone = scored["premium"] - scored["renewal_premium"]
    kinds = [np.where(forgone > 0, "rise", "fall"), years.where(years < 200, np.inf)]
    expected = forgone.groupby(kinds).agg(["size", "sum"]).drop(1.0, level=1, errors="ignore")
    found = selected.table("premium_limits").set_index(["limit", "years"]).sort_index()
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found[["policies", "forgone"]], expected, rtol=1e-9)


def assert_all_hold(selected, rules, current):
    table = selected.rates()
    table = table if "peril" in table else table.assign(peril="")
    is_set = assert_overrides_hold(table, rules)
    assert_groups_hold(table, rules)
    assert table[table["factor"] == "bonus"]["rate"].is_monotonic_increasing
    if step := rules.get("round"):
        multiples = table[table["factor"].isin(list(LEVELS))]["rate"] / step
        np.testing.assert_allclose(multiples, multiples.round(), atol=1e-9)
    if "max_change" in rules:
        assert_changes_are_limited(selected, table.assign(is_set=is_set), rules)

    scored, limits = selected.score(ROWS), rules.get("premium_change")
    premium = by_hand(table, rules)
    renewal = premium.clip(*((1 + x) * current for x in limits)) if limits else premium
    expected = np.column_stack([premium, current, renewal, renewal / current - 1])
    np.testing.assert_allclose(scored[["premium", *RENEWAL]], expected, rtol=1e-9, atol=1e-12)
    if limits or "overall_change" in rules:
        np.testing.assert_allclose(from_sql(selected, ROWS[:300]), expected[:300], 1e-9, 1e-12)
    else:
        priced = ENGINES["SQLite"](selected, pa.Table.from_pandas(ROWS[:300]))
        np.testing.assert_allclose(priced, premium[:300], rtol=1e-9)
    if "overall_change" in rules:
        assert renewal.sum() / current.sum() - 1 == pytest.approx(rules["overall_change"], abs=1e-4)
    assert_impact_is_that_of(scored, selected, limits)


def assert_names_a_conflict(problem, rules):
    named = set(re.findall(r"tariff\.(\w+(?:\.\w+)?)", problem))
    given = {*rules, *(f"groups.{x}" for x in rules.get("groups", ()))}
    given |= {f"overrides.{k + 1}" for k in range(len(rules["overrides"]))}
    assert named <= given, problem
    assert len(named) + bool(re.search(r"increasing\(bonus\)|the balance", problem)) > 1, problem


@pytest.mark.parametrize("seed", [slow_if(k, k > 0) for k in range(4)])
@pytest.mark.parametrize("name", ["column", slow_if("perils", True), slow_if("table", True)])
def test_every_rule_holds_or_the_error_names_the_conflict(name, seed, tmp_path):
    fit, rng, held = fitted(name), np.random.default_rng([seed, len(name)]), 0
    current = ROWS["table" if name == "table" else "annual"] * ROWS["exposure"]
    current += ROWS["glass_paid"] * (name == "perils")
    more = {}
    if name == "table":
        ROWS.to_parquet(book := tmp_path / "book.parquet")
        more = {"data": {"file": book}, "current": {"file": todays_table(tmp_path / "today.csv")}}
    for _ in range(SETS):
        rules = drawn_rules(rng, name == "perils")
        try:
            selected = fit.select({"tariff": rules} | more)
        except bt.InputError as error:
            for problem in error.problems:
                assert_names_a_conflict(problem, rules)
        else:
            assert_all_hold(selected, rules, current)
            held += 1
    assert held
