"""Simulated extracts, in which the role of each column is known."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.search.starter import columns
from tests.helpers import invoke, write
from tests.ledgers import extracts
from tests.search.specs import Written, init, nameless

FACTORS = ["zone", "age", "fuel", "region"]
ROLES = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
RNG = np.random.default_rng


def with_traps(rows):
    rng, size, claimed = RNG(0), len(rows), rows["claims"] > 0
    return rows.assign(
        number=rng.choice(10**7, size, replace=False),
        reference=[f"AB-{i:05}" for i in rng.permutation(size)],
        offset=np.log(rows["exposure"]),
        days=(rows["exposure"] * 365).round().astype(int),
        part_year=rows["exposure"] < 1,
        flag=claimed.astype(int),
        ratio=rows["claims"] / rows["exposure"],
        mean=(rows["cost"] / rows["claims"]).fillna(0),
        cause=np.where(claimed, rng.choice(["theft", "glass", "crash"], size), None),
        reported=pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.index % 300, "D"))
        .where(claimed)
        .dt.date,
    )


@pytest.mark.slow
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_keys_outcomes_and_functions_of_exposure_are_never_rated_on(
    policies, tmp_path, blind, suffix
):
    table = with_traps(policies)
    table = table[RNG(1).permutation(list(table))]
    table, names = nameless(table) if blind else (table, {x: x for x in table})
    spec = init(tmp_path, table, suffix=suffix)
    roles = dict(spec.table("data"))
    assert roles.pop("policy") in (names["number"], names["reference"])
    assert roles == {key: names[name] for key, name in ROLES.items()}
    assert sorted(spec.rated) == sorted(names[name] for name in FACTORS)


def test_it_writes_a_spec_that_checks_and_never_overwrites(policies, tmp_path):
    spec = init(tmp_path, policies, suffix=".csv")
    assert spec.terms == ["zone", "age", "fuel", "(1 | region)"] and not spec.unsure
    assert "6,000 rows were read" in invoke("check", spec.path).output
    assert invoke("init", tmp_path / "policies.csv", "--out", spec.path).exit_code == 2


@pytest.mark.parametrize(("unit", "in_a_year"), [("days", 365), ("months", 12)])
def test_exposure_in_days_or_months_gives_rates_for_a_year(policies, tmp_path, unit, in_a_year):
    whole = np.ceil(policies["exposure"] * in_a_year - 1e-9).astype(int)
    table, names = nameless(policies.assign(exposure=whole))
    spec = init(tmp_path, table)
    assert spec.table("data") == {k: names[x] for k, x in ROLES.items()} | {"exposure_unit": unit}
    years = bt.check(spec.settle()).levels.query("factor == 'V1'")["exposure"].sum()
    assert years == pytest.approx(whole.sum() / {"days": 365.25, "months": 12}[unit])


def with_dates(rows, inclusive=False):
    start = pd.Timestamp("2021-03-01") + pd.to_timedelta(RNG(2).integers(0, 600, len(rows)), "D")
    end = start + pd.to_timedelta((rows["exposure"] * 365).round() - inclusive, "D")
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(RNG(3).integers(0, 18000, len(rows)), "D")
    return rows.drop(columns="exposure").assign(born=born, end=end, start=start)


@pytest.mark.slow
@pytest.mark.parametrize("inclusive", [False, True])
def test_exposure_may_be_two_dates(policies, tmp_path, inclusive):
    table, names = nameless(with_dates(policies, inclusive))
    found = init(tmp_path, table, suffix=".csv").table("data")
    assert (found["start"], found["end"]) == (names["start"], names["end"])
    assert found["end_inclusive"] == inclusive and "exposure" not in found


def test_an_open_end_is_for_the_user_to_settle(policies, tmp_path):
    table = with_dates(policies)
    table["end"] = table["end"].mask(table.index % 9 == 0, pd.Timestamp("2099-12-31"))
    spec = init(tmp_path, table)
    assert "as_of" in spec.said("SETTLE FIRST") and spec.table("data")["end"] == "end"
    spec.edit(('# as_of = "YYYY-MM-DD"', "as_of = 2023-12-31"))
    assert invoke("check", spec.path).exit_code == 0


def test_rows_may_be_cells(tmp_path):
    rows = bt.datasets.simulate(200_000, frequency=0.2).policies.assign(policies=1)
    cells = rows.groupby(FACTORS, observed=True).sum().reset_index()
    spec = init(tmp_path, cells)
    assert spec.table("data") == ROLES and spec.rated == FACTORS
    table, names = nameless(cells.drop(columns="policies"))
    assert init(tmp_path, table).table("data") == {k: names[x] for k, x in ROLES.items()}


@pytest.mark.slow
def test_a_sorted_file_is_judged_by_all_its_rows(tmp_path, monkeypatch):
    rows = bt.datasets.simulate(120_000).policies.sort_values(["claims", "fuel", "exposure"])
    table, names = nameless(rows)
    monkeypatch.setattr(columns, "MOST_ROWS", 20_000)
    spec = init(tmp_path, table, suffix=".csv")
    assert spec.table("data") == {key: names[name] for key, name in ROLES.items()}
    assert names["fuel"] in spec.rated and "a random 20,000 of 120,000 rows" in spec.text


def test_a_key_may_repeat_with_the_year(policies, tmp_path):
    table = policies.assign(key=RNG(4).choice(10**6, 2000, replace=False).repeat(3))
    table, names = nameless(table.assign(year=[2021, 2022, 2023] * 2000))
    assert init(tmp_path, table).rated == [names[name] for name in FACTORS]


def test_ages_and_values_are_smooth_and_small_counts_are_factors(policies, tmp_path):
    rng, size = RNG(5), len(policies)
    table = policies.assign(
        driver=rng.integers(18, 90, size),
        worth=rng.lognormal(9.5, 0.6, size).round(),
        debt=np.maximum(policies.index - 3000, 0) / 7,
        children=rng.poisson(0.4, size),
        coefficient=rng.choice([0.5, 0.57, 0.64, 0.8, 0.95, 1], size),
    ).sample(frac=1, random_state=0)
    table, names = nameless(table)
    spec = init(tmp_path, table)
    smooth = [f"smooth({names[name]})" for name in ("driver", "worth", "debt")]
    assert spec.terms[4:] == [*smooth, names["children"], names["coefficient"]]
    assert spec.table("data") == {key: names[name] for key, name in ROLES.items()}
    assert bt.check(spec.settle()).levels["rows"].min() > 0  # no band is empty


def test_a_bonus_coefficient_is_no_exposure(tmp_path):
    rng = RNG(6)
    bonus = rng.integers(50, 101, 30_000) / 100
    table = pd.DataFrame({"crm": bonus, "claims": rng.poisson(0.2 * bonus)})
    spec = init(tmp_path, table)
    assert spec.table("data") == {"claims": "claims"} and "exposure" in spec.unsure


def test_two_pairs_of_outcomes_are_both_named(policies, tmp_path):
    other = policies[["claims", "cost"]][::-1].to_numpy()
    table, names = nameless(policies.assign(n=other[:, 0], paid=other[:, 1]))
    spec = init(tmp_path, table)
    assert all(f'"{names[x]}"' in spec.unsure for x in ("claims", "n"))
    chosen = [spec.table("data")[key] for key in ("claims", "cost")]
    assert chosen in ([names["claims"], names["cost"]], [names["n"], names["paid"]])
    assert spec.rated == [names[name] for name in FACTORS]


def test_any_header_gives_valid_toml(policies, tmp_path):
    names = {"zone": 'zone "A\\B"', "age": "1st age", "fuel": "fuel #", "exposure": "år (risk)"}
    spec = init(tmp_path, policies.rename(columns=names), suffix=".csv")
    assert spec.rated[:3] == list(names.values())[:3] and "It passes check" in spec.text


def test_an_export_for_the_eye_is_drafted_as_its_table(policies, tmp_path):
    total = policies[list(ROLES)].sum().to_frame().T.assign(zone="Total")
    body = pd.concat([policies, total]).to_csv(index=False, sep=";", decimal=",")
    spec = init(tmp_path, write(tmp_path / "p.txt", f"Motor book\n\n{body}Source: warehouse\n"))
    assert spec.table("data") == ROLES and spec.rated == FACTORS and "It passes" in spec.text


def ledger_of(policies, keys):
    """Two payments for each claim."""
    single = policies.loc[policies.index.repeat(policies["claims"])].reset_index(drop=True)
    single["claim"] = 7000 + single.index
    if "start" in single:
        lapse = (single["end"] - single["start"]) * RNG(6).random(len(single))
        single["day"] = single["start"] + lapse.dt.floor("D")
    lines = single.loc[single.index.repeat(2), [*keys, "claim", *single.filter(["day"])]]
    return lines.assign(paid=RNG(7).lognormal(6, 1, len(lines)).round(2))


@pytest.mark.slow
@pytest.mark.parametrize("blind", [False, True])
def test_a_key_of_two_columns_is_found_in_the_ledger(policies, tmp_path, blind):
    table = policies.assign(contract=100_000 + policies.index // 3, car=policies.index % 3 + 1)
    ledger = ledger_of(table, ["car", "contract"])
    table = table.drop(columns=["claims", "cost"])
    ours, theirs = {x: x for x in table}, {x: x for x in ledger}
    if blind:
        (table, ours), (ledger, theirs) = nameless(table), nameless(ledger, "W")
    spec = init(tmp_path, table, ledger, ".csv")
    assert spec.table("data")["policy"] == [ours["contract"], ours["car"]]
    assert spec.table("claims") == {
        "policy": [theirs["contract"], theirs["car"]],
        "cost": theirs["paid"],
        "id": theirs["claim"],
    }
    assert spec.rated == [ours[name] for name in FACTORS]
    assert bt.check(spec.settle()).reconciliation["claims"].iloc[-1] == policies["claims"].sum()


@pytest.mark.slow
def test_claims_are_placed_by_the_day_of_loss_on_a_policy_with_several_periods(policies, tmp_path):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(policies.index % 3 * 366, "D")
    end = start + pd.to_timedelta((policies["exposure"] * 365).round(), "D")
    table = policies.assign(start=start, end=end, key=[f"K{i // 3}" for i in policies.index])
    ledger = ledger_of(table, ["key"]).rename(columns={"key": "holder"})
    ledger.insert(0, "settled", ledger["day"] + pd.Timedelta(days=400))
    spec = init(tmp_path, table.drop(columns=list(ROLES)), ledger, ".csv")
    assert spec.table("claims") == {
        "policy": "holder",
        "cost": "paid",
        "id": "claim",
        "date": "day",
    }
    assert spec.rated == FACTORS
    found = bt.check(spec.settle()).levels.query("factor == 'zone'")["claims"]
    assert found.tolist() == policies.groupby("zone", observed=True)["claims"].sum().tolist()


def test_periods_that_meet_show_that_the_end_date_is_not_on_risk(tmp_path):
    assert init(tmp_path, *extracts()).table("data")["end_inclusive"] is False


def test_a_ledger_of_other_policies_is_for_the_user_to_settle(policies, tmp_path):
    table = policies.assign(key=[f"K{i}" for i in policies.index])
    ledger = ledger_of(table, ["key"]).assign(key=lambda x: "other " + x["key"])
    spec = init(tmp_path, table.drop(columns=["claims", "cost"]), ledger)
    assert "Name the key" in spec.unsure and "policy" in spec.said("SETTLE FIRST")


@pytest.fixture
def pair(policies):
    """Dated policies, and their ledger, under names that mean something."""
    table = with_dates(policies).drop(columns="born").assign(policy_no=policies.index + 10**5)
    names = {"claim": "dossier", "day": "loss_date"}
    ledger = ledger_of(table, ["policy_no"]).rename(columns=names).reset_index(drop=True)
    return table.drop(columns=["claims", "cost"]), ledger


def test_the_other_columns_of_a_ledger_take_no_role(pair, tmp_path):
    table, ledger = pair
    others = {
        "deductible_amount": RNG(8).choice([250, 500], len(ledger)),
        "claim_transaction_no": ledger.index + 70_000,
        "claim_type_id": ledger["dossier"] % 3 + 1,
        "loss_report_date": ledger["loss_date"] + pd.Timedelta(days=3),
    }
    spec = init(tmp_path, table, ledger.assign(**others).rename(columns={"paid": "net"}))
    expected = {"policy": "policy_no", "cost": "net", "id": "dossier", "date": "loss_date"}
    assert spec.table("claims") == expected
    assert all(f'"{name}"' in spec.text.partition("Not used")[2] for name in others)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda x: x.assign(reserve=x["paid"] * 0.4), '"reserve"'),
        (lambda x: x.assign(kind=np.where(x.index % 6, "payment", "Recovery")), '"Recovery" add'),
        (lambda x: x.drop(columns="dossier"), "many share a policy and a date"),
        (
            lambda x: x.assign(claim_no=x["dossier"].astype(str) + "/" + x.index.astype(str)).drop(
                columns="dossier"
            ),
            "not of the payment",
        ),
    ],
)
def test_what_may_misstate_a_ledgers_claims_is_named(pair, tmp_path, change, said):
    spec = init(tmp_path, pair[0], change(pair[1]))
    assert said in spec.unsure and spec.table("claims")["cost"] == "paid"


def test_dates_outweigh_a_name_and_a_cancellation_is_named(pair, tmp_path):
    table, ledger = pair
    table = table.assign(
        licence_duration=RNG(9).uniform(0, 40, len(table)).round(1),
        cancelled=table["end"].where(table.index % 5 == 0),
    )
    spec = init(tmp_path, table, ledger)
    assert "exposure" not in spec.table("data") and '"cancelled"' in spec.unsure


@pytest.mark.slow
def test_a_cover_in_the_key_is_rated_on(pair, tmp_path):
    table = pd.concat([pair[0].assign(cover=x) for x in ("glass", "liability")])
    ledger = pair[1].assign(cover=lambda x: np.where(x["dossier"] % 4, "glass", "liability"))
    spec = init(tmp_path, table, ledger)
    assert spec.table("data")["policy"] == ["policy_no", "cover"] and "cover" in spec.rated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "in_a_year", "unit"),
    [("exposure", 12, "months"), ("exposure", 365.25, "days"), ("exposure_percentage", 1, None)],
)
def test_the_unit_is_that_in_which_a_full_term_is_a_year(policies, tmp_path, name, in_a_year, unit):
    years = policies["exposure"].where(policies.index % 3 == 0, 1)
    table = policies.drop(columns="exposure").assign(**{name: years * in_a_year})
    assert init(tmp_path, table).table("data").get("exposure_unit") == unit


@pytest.fixture
def cells():
    """Zones are numbered in order of size."""
    rng, grid = RNG(10), pd.MultiIndex.from_product([range(1, 8), range(1, 6), [*"ab"]])
    table = grid.to_frame(index=False, name=["zone", "kind", "fuel"])
    table["exposure"] = (rng.gamma(8, 100, len(table)) * table["zone"]).round(1)
    table["claims"] = rng.poisson(0.08 * table["exposure"])
    return table.assign(cost=rng.gamma(2 * table["claims"], 1000).round())


@pytest.mark.parametrize("blind", [False, True])
def test_a_class_of_cells_is_no_count_and_their_cost_no_exposure(cells, tmp_path, blind):
    table, names = nameless(cells) if blind else (cells, {x: x for x in cells})
    spec = init(tmp_path, table)
    assert spec.table("data") == {key: names[name] for key, name in ROLES.items()}
    assert spec.rated == [names[name] for name in ("zone", "kind", "fuel")]


def test_a_cost_that_does_not_grow_with_the_claims_is_doubted(cells, tmp_path):
    spec = init(tmp_path, cells.assign(cost=cells["cost"] / cells["claims"]))
    assert "looks like an average" in spec.unsure


def per_thousand(cells):
    return (1000 * cells["claims"] / cells["exposure"]).round()


@pytest.mark.parametrize("name", ["claim_frequency", "claims_per_1000", "Schadenhäufigkeit", "clm"])
def test_a_frequency_in_whole_numbers_is_doubted_as_a_count(cells, tmp_path, name):
    table = cells.assign(**{name: per_thousand(cells)}).drop(columns="claims")
    assert "looks like a frequency" in init(tmp_path, table).unsure


def test_a_count_is_preferred_to_a_frequency_beside_it(cells, tmp_path):
    spec = init(tmp_path, cells.assign(claim_frequency=per_thousand(cells)))
    assert spec.table("data") == ROLES and spec.rated == ["zone", "kind", "fuel"]


def test_the_count_of_a_policy_may_be_called_its_frequency(policies, tmp_path):
    spec = init(tmp_path, policies.rename(columns={"claims": "claim_freq"}))
    assert spec.table("data")["claims"] == "claim_freq" and "claim_freq" not in spec.unsure


def test_the_count_of_a_cell_may_be_called_its_frequency_if_it_grows_with_exposure(cells, tmp_path):
    others = {"policies": (1.3 * cells["exposure"]).round(), "large_claims": cells["claims"] // 5}
    spec = init(tmp_path, cells.assign(**others).rename(columns={"claims": "Freq"}))
    assert spec.table("data")["claims"] == "Freq" and "like a frequency" not in spec.text


def test_the_frequency_of_a_policy_is_doubted_though_it_is_whole(tmp_path):
    rng = RNG(11)
    rows = pd.DataFrame({"zone": [*"ab"] * 2500, "exposure": rng.choice([1, 0.5, 0.25], 5000)})
    rows["claim_frequency"] = rng.poisson(0.2 * rows["exposure"]) / rows["exposure"]
    assert "looks like a frequency" in init(tmp_path, rows).unsure


def test_a_claims_total_on_each_of_its_lines_is_not_their_cost(pair, tmp_path):
    table, ledger = pair
    ledger = ledger.assign(total_incurred=ledger.groupby("dossier")["paid"].transform("sum"))
    assert init(tmp_path, table, ledger).table("claims")["cost"] == "paid"


@pytest.mark.slow
def test_a_ledger_may_be_a_sheet_of_the_same_workbook(pair, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "p.xlsx") as book:
        for sheet, table in zip(("Policies", "Claims"), pair, strict=True):
            table.to_excel(book, sheet_name=sheet, index=False)
    command = ["init", path, "--claims", path, "--out", tmp_path / "p.toml"]
    command += ["--read", "sheet=Policies"]
    assert "claims.KEY=VALUE" in invoke(*command).output
    assert invoke(*command, "--read", "claims.sheet=Claims").exit_code == 0
    spec = Written(tmp_path / "p.toml", (tmp_path / "p.toml").read_text("utf-8"))
    assert bt.check(spec.settle()).reconciliation["cost"].iloc[0] == pytest.approx(
        pair[1]["paid"].sum()
    )


@pytest.mark.parametrize("name", ["responsibility", "claim_share"])
@pytest.mark.parametrize("only_claims", [False, True])
def test_a_percentage_of_responsibility_never_passes_as_the_count(
    policies, tmp_path, name, only_claims
):
    table = policies.query("claims > 0") if only_claims else policies
    share = RNG(1).choice([50, 100], len(table)) * (table["claims"] > 0)
    spec = init(tmp_path, table.drop(columns="claims").assign(**{name: share}))
    assert spec.table("data").get("claims") != name or f'"{name}" is taken' in spec.unsure


def test_a_spec_with_an_unsure_choice_fails_check_until_that_is_deleted(policies, tmp_path):
    spec = init(tmp_path, policies.drop(columns="exposure"))
    assert "does not pass check" in spec.text and "exposure" in spec.unsure
    done = invoke("check", spec.path)
    assert done.exit_code == 2 and "data.unsure" in done.output
    assert invoke("check", spec.settle()).exit_code == 0


@pytest.mark.slow
@pytest.mark.parametrize("blind", [False, True])
def test_a_key_that_repeats_with_the_year_is_named_before_one_that_does_not(tmp_path, blind):
    table = bt.datasets.simulate(3000).policies
    table = table.assign(
        record=[f"R{i:05}" for i in table.index],
        holder=[f"H{i // 3:05}" for i in table.index],
        year=2020 + table.index % 3,
    )
    table, names = nameless(table) if blind else (table, {x: x for x in table})
    assert init(tmp_path, table).table("data")["policy"] == names["holder"]
