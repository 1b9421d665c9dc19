"""Today's premium, and the steps from it to the indicated change."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.portfolio import records
from tests.helpers import COLUMNS, QUICK, column, doubt, note, refusal, write
from tests.rate_level.ledgers import steps

YEARS = pd.DataFrame(
    {
        "year": [2023, 2024, 2025],
        "exposure": 1000,
        "premium": [200_000, 210_000, 220_000],
        "claims": [100, 90, 50],
        "cost": [100_000, 88_000, 48_400],
    }
)
CHANGES = "date,change\n2023-07-02,0.10\n2025-01-01,-0.05\n"
# A change in the middle of 2023 reaches 1/8 of that year's earned premium, and 7/8 of the next.
# One at the start of 2025 reaches half of that year's.
LEVELS = np.array([7 / 8 + 1.1 / 8, 1 / 8 + 1.1 * 7 / 8, 1.1 / 2 + 1.045 / 2])
ON_LEVEL = YEARS["premium"] * 1.045 / LEVELS


def spec(data=None, formula="1", **tables):
    models = {"frequency": {"formula": formula}, "severity": {"formula": "1"}}
    return (
        {"data": COLUMNS | {"premium": "premium", "year": "year"} | (data or {}), "sampling": QUICK}
        | models
        | tables
    )


def changes(folder, text=CHANGES, renewals="even", **more):
    file = write(folder / "changes.csv", text)
    return {"current": {"rate_changes": file, "renewals": renewals, **more}}


@pytest.fixture(scope="module")
def worked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("worked")
    factors = write(folder / "factors.csv", "months,claims,cost\n12,2,2.5\n24,1.1,1.25\n36,1,1\n")
    tables = {
        "development": {"factors": factors},
        "inflation": {"rate": 0.1, "to": "2027-07-02"},
        "tariff": {"target_loss_ratio": 0.7, "fee": 10},
    }
    return bt.fit(spec({"as_of": "2025-12-31"}, **tables, **changes(folder)), YEARS)


def test_the_parallelogram_by_hand(worked):
    years = worked.table("experience")
    assert years["premium"].tolist() == pytest.approx(YEARS["premium"].tolist())
    assert years["premium_at_current_rates"].tolist() == pytest.approx(ON_LEVEL.tolist(), rel=3e-4)


def test_the_indication_by_hand(worked):
    """The ultimates are 100,000, 110,000 and 121,000. By mid-2027 each is 146,410."""
    premium = 3 * 146_410 / 0.7 + 10 * 3000
    expected = {
        "premium as charged": 630_000,
        "premium at current rates": ON_LEVEL.sum(),
        "reported cost": 236_400,
        "ultimate cost": 331_000,
        "cost with inflation": 3 * 146_410,
        "expected cost": 3 * 146_410,
        "indicated premium": premium,
        "indicated change": premium / ON_LEVEL.sum() - 1,
    }
    table = steps(worked)
    assert table.index.tolist() == list(expected)
    assert table["amount"].to_dict() == pytest.approx(expected, rel=3e-4, abs=3e-4)
    lower, upper = table.loc["expected cost", ["lower", "upper"]]
    assert np.log(upper / lower) == pytest.approx(2 * 1.96 / 240**0.5, rel=0.15)  # Poisson's
    ends = (np.array([lower, upper]) / 0.7 + 30_000) / ON_LEVEL.sum() - 1
    assert table.iloc[-1][["lower", "upper"]].tolist() == pytest.approx(ends, abs=3e-4)
    ratios = worked.table("experience")["loss_ratio"]
    assert ratios.tolist() == pytest.approx((146_410 / ON_LEVEL).tolist(), rel=5e-4)
    assert worked.score(YEARS)["premium"].sum() == pytest.approx(
        table["amount"]["indicated premium"]
    )


def test_the_indication_opens_the_report_and_the_workbook(worked, tmp_path):
    worked.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.split("<h2")[1].partition(">")[2].startswith("The indication")
    assert str(worked).startswith("The indicated overall change is")
    sheet = openpyxl.load_workbook(tmp_path / "tariff.xlsx").worksheets[0]
    cells = {row[0]: row[1] for row in sheet.iter_rows(values_only=True)}
    assert cells["indicated change"] == pytest.approx(steps(worked)["amount"].iloc[-1])


def written_evenly(size=4383):
    """Annual policies from 2022 to 2025, each at the rates of its first day."""
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(np.arange(size) % 1461, "D")
    level = np.select([start >= "2025-01-01", start >= "2023-07-02"], [1.045, 1.1], 1)
    rows = pd.DataFrame({"start": start, "end": start + pd.Timedelta(365, "D")})
    rows["zone"] = np.where(np.arange(size) % 5 < 2, "A", "B")
    rows["annual"] = 200 * level * np.where(rows["zone"] == "A", 1.5, 1)
    claims = (np.arange(size) % 7 == 0) & (start < "2025-01-01") | (np.arange(size) % 14 == 0)
    return rows.assign(claims=1 * claims, cost=claims * (500.0 + np.arange(size) % 900))


DATED = {"start": "start", "end": "end", "end_inclusive": False, "as_of": "2026-01-01"}
DATED |= {"exposure": None, "premium": None, "year": None, "annual_premium": "annual"}


def todays(rows):
    years = (rows["end"].clip(upper=pd.Timestamp("2026-01-01")) - rows["start"]).dt.days / 365.25
    return years, 209 * np.where(rows["zone"] == "A", 1.5, 1) * years


@pytest.mark.parametrize("way", ["rate changes", "table", "merged records"])
def test_each_policy_is_brought_to_todays_rates(tmp_path, monkeypatch, way):
    rows, current = written_evenly(), changes(tmp_path, renewals=None)
    if way != "rate changes":
        table = "factor,level,rate\nbase_rate,,209\nzone,A,1.5\nzone,B,1\n"
        current = {"current": {"file": write(tmp_path / "today.csv", table)}}
    if way == "merged records":
        monkeypatch.setattr(records, "SAMPLE", 100)
    fit = bt.fit(spec(DATED, "zone", **current), rows)
    amounts, years = steps(fit)["amount"], fit.table("experience").set_index("year")
    assert amounts["premium at current rates"] == pytest.approx(todays(rows)[1].sum())
    assert amounts["premium as charged"] == pytest.approx(todays(rows)[0] @ rows["annual"])
    factors = (years["premium_at_current_rates"] / years["premium"])[[2023, 2024, 2025]]
    assert factors.tolist() == pytest.approx((1.045 / LEVELS).tolist(), rel=2e-3)


def test_with_neither_only_the_policies_in_force_show_todays_rates():
    rows = written_evenly()
    fit, latest = bt.fit(spec(DATED, "zone"), rows), rows[rows["start"] >= "2025"]
    new = fit.score(latest, read={"as_of": "2026-01-01"})["premium"].sum()
    change = new / todays(latest)[1].sum() - 1
    assert steps(fit)["amount"]["indicated change"] == pytest.approx(change)
    assert fit.table("premium_changes")["overall"].iloc[-1] == pytest.approx(change)
    assert column(fit.table("current"), "current")["A"] == pytest.approx(1.5)
    assert "last twelve months" in note(fit, "on_level").message


def test_premiums_that_may_not_be_todays_are_refused(tmp_path):
    unnamed = YEARS.rename(columns={"year": "uw_year"})
    assert "several years" in doubt("on_level", bt.check, spec({"year": None}), unnamed).cause
    cars = pd.concat([YEARS] * 7).assign(year=range(2005, 2026))
    assert "only 5%" in doubt("on_level", bt.check, spec({"year": None}), cars).cause
    assert bt.check(spec({"year": "uw_year"}), unnamed).rows_read == 3
    ratio = {"data": spec()["data"], "loss_ratio": {"formula": "1"}}
    assert "rate_changes" in doubt("on_level", bt.check, ratio, YEARS).remedy
    mean = np.exp(bt.glm(ratio | changes(tmp_path), YEARS).coefficients()["coefficient"][0])
    assert mean == pytest.approx(236_400 / ON_LEVEL.sum(), rel=3e-4)

    table = write(tmp_path / "cost.csv", "factor,level,rate\nbase_rate,,90\nzone,A,1.5\nzone,B,1\n")
    given = spec(DATED, "zone", current={"file": table})
    assert "which paid" in doubt("on_level", bt.check, given, written_evenly()).cause


def test_a_written_premium_is_not_taken_as_earned():
    rows, given = written_evenly(), spec(DATED | {"annual_premium": None, "premium": "paid"})
    assert (
        "whole term" in doubt("on_level", bt.check, given, rows.assign(paid=rows["annual"])).cause
    )
    earned = bt.check(given, rows.assign(paid=rows["annual"] * todays(rows)[0]))
    assert not any(x.doubt for x in earned.notes)


def test_rows_from_new_years_day_need_to_say_when_they_renew(tmp_path):
    start = pd.to_datetime(YEARS["year"].astype(str))
    rows = YEARS.assign(start=start, end=start + pd.DateOffset(years=1))
    dates = {"start": "start", "end": "end", "year": None}
    unstated = changes(tmp_path, "date,change\n2025-01-01,0.1", renewals=None)
    for time in (dates, {}):
        assert "renewals" in doubt("on_level", bt.check, spec(time, **unstated), rows).remedy
    for renewals, levels in (("even", LEVELS), ("at_start", [1, 1.1, 1.045])):
        fit = bt.fit(spec(dates, **changes(tmp_path, renewals=renewals)), rows)
        today = (YEARS["premium"] * 1.045 / levels).sum()
        assert steps(fit)["amount"]["premium at current rates"] == pytest.approx(today, rel=3e-4)


def test_rate_changes_may_be_typed_in_per_cent_with_the_day_first(tmp_path):
    text = "Date;Change\n02/07/2023;10%\n01/01/2025;-5,0%\n"
    assert "date_order" in refusal(bt.check, spec(**changes(tmp_path, text)), YEARS)
    ratio = {"data": spec()["data"], "loss_ratio": {"formula": "1"}}
    fit = bt.glm(ratio | changes(tmp_path, text, date_order="dmy"), YEARS)
    assert np.exp(fit.coefficients()["coefficient"][0]) == pytest.approx(
        236_400 / ON_LEVEL.sum(), rel=3e-4
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2024-01-01,5", "means +500%"),
        ("2024-01-01,-1", "100% or more"),
        ("2024-13-45,0.1", "not a date"),
    ],
)
def test_a_rate_change_that_nobody_means_is_refused(tmp_path, text, words):
    assert words in refusal(bt.check, spec(**changes(tmp_path, f"date,change\n{text}\n")), YEARS)


def test_each_peril_has_its_change_and_they_add_up(tmp_path):
    rows = YEARS.assign(n=[30, 20, 25], paid=[9000, 7000, 8000], glass=[10_000, 10_000, 12_000])
    text = "peril,date,change\nown,2023-07-02,0.10\nown,2025-01-01,-0.05\nglass,2020-01-01,0\n"
    perils = {
        "own": {"claims": "claims", "cost": "cost", "premium": "premium"},
        "glass": {"claims": "n", "cost": "paid", "premium": "glass"},
    }
    given = spec(perils=perils, **changes(tmp_path, text)) | {
        "data": {"exposure": "exposure", "year": "year"}
    }
    fit = bt.fit(given, rows)
    for peril, cost, today in (
        ("own", 236_400, ON_LEVEL.sum()),
        ("glass", 24_000, 32_000),
        ("total", 260_400, ON_LEVEL.sum() + 32_000),
    ):
        change = steps(fit, peril)["amount"]["indicated change"]
        assert change == pytest.approx(cost / today - 1, abs=3e-4)
    years = fit.table("experience").query("peril == 'total'")
    assert years["premium"].tolist() == pytest.approx((rows["premium"] + rows["glass"]).tolist())

    given = given | {
        "current": None,
        "perils": perils | {"glass": perils["glass"] | {"covered": "glass"}},
    }
    stopped = bt.fit(given, rows.assign(n=[30, 20, 0], paid=[9000, 7000, 0], glass=[1e4, 1e4, 0]))
    change = steps(stopped, "total")["amount"]["indicated change"]
    assert change == pytest.approx(236_400 / 3 / 220_000 - 1)


def test_select_indicates_with_its_own_loadings_and_rate_changes(tmp_path):
    fit = bt.fit(spec(), YEARS)
    selected = fit.select({"tariff": {"target_loss_ratio": 0.5}} | changes(tmp_path), YEARS)
    change = steps(selected)["amount"]["indicated change"]
    assert change == pytest.approx(236_400 / 0.5 / ON_LEVEL.sum() - 1, abs=3e-4)
    assert "data=" in refusal(fit.select, changes(tmp_path))
    unclaimed = fit.select({"tariff": {"fee": 0}}, YEARS.drop(columns=["claims", "cost"]))
    assert steps(unclaimed)["amount"]["premium in force"] == 220_000


@pytest.fixture(scope="module")
def wisconsin():
    policies = bt.datasets.load("PropertyFundInsample")
    policies["Entity"] = policies.filter(like="Type").idxmax(axis=1)
    model = {"formula": "log(BCcov) + Ded + Entity"}
    data = {"policy": ["PolicyNum", "Year"], "premium": "Premium", "invalid_rows": "drop"}
    given = {
        "data": data | {"only": {"Year": [2006, 2007, 2008, 2009]}},
        "claims": {"cost": "Claim"},
        "variables": {"Ded": {"column": "Deduct", "bands": [1000, 2500, 5000, 25000]}},
        "frequency": model,
        "severity": model,
        "large_losses": {"cap": 100_000},
    }
    claims = bt.datasets.load("CLAIMLEVEL")
    return bt.fit(given, policies, claims=claims), policies, claims


@pytest.mark.slow
def test_a_levels_actual_loss_ratio_has_its_own_large_claims(wisconsin):
    fit, policies, _ = wisconsin
    sums = policies.query("Year < 2010").groupby("Entity")[["y", "Premium"]].sum()
    table = fit.table("current").query("factor == 'Entity'").set_index("level")
    assert table["loss_ratio"].to_dict() == pytest.approx(
        (sums["y"] / sums["Premium"]).to_dict(), rel=0.01
    )
    assert table["loaded_loss_ratio"]["TypeVillage"] == pytest.approx(1.22, abs=0.005)


@pytest.mark.slow
def test_monitor_flags_the_wisconsin_funds_2010(wisconsin):
    fit, policies, claims = wisconsin
    table = fit.monitor(policies, claims=claims, read={"only": {"Year": [2010]}}).table()
    totals = table[table["factor"] == "total"].set_index("model")
    assert totals["flag"]["number_of_large_claims"] == "high"
    assert totals["actual"]["number_of_large_claims"] == len(
        claims.query("Year == 2010 and Claim > 1e5")
    )
    assert totals["premium"]["pure_premium"] == policies.query("Year == 2010")["Premium"].sum()
    assert totals["loss_ratio"]["pure_premium"] == pytest.approx(2.305, abs=0.001)


@pytest.mark.slow
def test_the_australian_injury_claims_have_their_dates():
    claims = bt.datasets.load("ausautoBI8999")
    assert len(claims) == 22_036 and claims["AccDate"].min() == pd.Timestamp("1989-07-01")
