"""Each claim is brought to one price level before the cap, and only once."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import QUICK, doubt, refusal, write
from tests.rate_level import ledgers
from tests.rate_level.ledgers import base_rate

CLAIMS = pd.DataFrame({"policy": 1, "loss": ["2023-07-01", "2025-01-01"], "cost": [1000, 3000]})
TREND = {"variables": {"year": {"numeric": True, "origin": 2027}}, "tariff": {"controls": ["year"]}}


def indexed(inflation):
    spec = {
        "data": {"policy": "policy"},
        "claims": {"cost": "cost", "date": "loss"},
        "severity": {"formula": "1"},
        "inflation": {"to": "2027-07-01"} | inflation,
    }
    table = bt.check(spec, CLAIMS[["policy"]][:1], claims=CLAIMS).reconciliation
    return table["cost"].iloc[-1]


def test_a_rate_compounds_from_the_day_of_each_loss():
    assert indexed({"rate": 0.04}) == pytest.approx(1000 * 1.04**4 + 3000 * 1.04**2.5, rel=3e-4)


@pytest.mark.parametrize(
    "dates",
    [
        ("2023-07-01", "2024-07-01", "2025-07-01"),
        ("2023", "2024", "2025"),
        ("01.07.2023", "01.07.2024", "30.06.2025"),
    ],
)
def test_an_index_is_interpolated_and_a_rate_carries_it_on(tmp_path, dates):
    rows = "".join(
        f"{day};{value}\n" for day, value in zip(dates, (100, 110, "133,1"), strict=True)
    )
    index = write(tmp_path / "prices.csv", "Date;Index\n" + rows)
    then = 133.1 * 1.05**2
    expected = 1000 * then / 100 + 3000 * then / 121
    assert indexed({"index": index, "rate": 0.05}) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("form", ["%Y-%m", "%YM%m", "%Y%m", "%m/%Y", "%b %Y"])
def test_a_month_stands_for_its_middle(tmp_path, form):
    months = pd.date_range("2023-01-01", "2027-12-01", freq="MS")
    index = pd.DataFrame({"date": months.strftime(form), "index": 1.04 ** (np.arange(60) / 12)})
    index.to_csv(tmp_path / "prices.csv", index=False)
    assert indexed({"index": tmp_path / "prices.csv"}) == pytest.approx(
        indexed({"rate": 0.04}), rel=3e-4
    )


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2024-07-01,100\n2025-07-01,104\n2027-07-01,110", "does not reach 1 claim"),
        ("2023-01-01,100\n2025-01-01,104\n2025-07-01,105", "does not reach inflation.to"),
        ("2023-01-01,0.02\n2024-01-01,0.07\n2028-01-01,0.03", "not their changes"),
        ("2023-01-01,100\n2028-01-01,0", "is not positive"),
        ("2023-01-01,100\nsoon,110", "is not a date"),
    ],
)
def test_an_index_that_cannot_serve_is_refused(tmp_path, rows, words):
    assert words in refusal(indexed, {"index": write(tmp_path / "p.csv", f"date,index\n{rows}\n")})


def test_a_rate_in_per_cent_is_refused():
    assert "+400%" in doubt("unit_slip", indexed, {"rate": 4}).cause


def rising_claims():
    """The same sizes in each year, 8% higher than in the last."""
    size = np.exp(7 + 1.3 * np.random.default_rng(1).normal(size=1500))
    year = np.repeat(np.arange(2019, 2025), len(size))
    return pd.DataFrame(
        {"year": year, "cost": np.tile(size, 6) * 1.08 ** (year - 2019)}
    ), size.mean()


@pytest.mark.parametrize(("rate", "cap"), [(0.08, {"large_losses": {"cap": 7500}}), (0.03, {})])
def test_a_fitted_trend_adds_only_what_the_index_leaves(rate, cap):
    rows, mean = rising_claims()
    spec = {
        "data": {"cost": "cost", "year": "year"},
        "severity": {"formula": "year"},
        "sampling": QUICK,
    }
    spec |= TREND | cap | {"inflation": {"rate": rate, "to": "2027-07-01"}}
    assert base_rate(bt.fit(spec, rows)) == pytest.approx(mean * 1.08**8, rel=0.02)


def test_a_trend_that_is_left_in_capped_costs_is_refused():
    spec = {
        "data": {"cost": "cost", "year": "year"},
        "severity": {"formula": "year"},
        "large_losses": {"cap": 7500},
    }
    spec |= TREND | {"inflation": {"rate": 0.0, "to": "2027-07-01"}}
    assert "left after indexing" in doubt("trend", bt.check, spec, rising_claims()[0]).remedy


@pytest.mark.parametrize(
    ("tariff", "to", "words"),
    [
        ({"fixed": {"year": 1.08}}, "2027-07-01", "is fixed at 1.08"),
        ({"loadings": {"inflation": 0.2}}, "2027-07-01", "loadings.inflation"),
        ({}, "2024-07-01", "is projected to 2027"),
    ],
)
def test_inflation_that_would_count_twice_or_in_part_is_refused(tariff, to, words):
    spec = {"data": {"cost": "cost", "year": "year"}, "severity": {"formula": "year"}, **TREND}
    spec |= {"tariff": TREND["tariff"] | tariff, "inflation": {"rate": 0.08, "to": to}}
    assert words in doubt("trend", bt.check, spec, rising_claims()[0]).cause


def test_rows_that_show_no_time_cannot_be_indexed():
    spec = {"data": {"cost": "cost"}, "severity": {"formula": "1"}}
    spec["inflation"] = {"rate": 0.04, "to": "2027-07-01"}
    assert "start and end" in doubt("inflation", bt.check, spec, CLAIMS[["policy", "cost"]]).remedy


def test_no_claim_is_indexed_past_its_limit():
    rows = pd.DataFrame({"year": 2024, "cost": [100, 950, 1000], "limit": 1000})
    spec = {
        "data": {"cost": "cost", "limit": "limit", "year": "year"},
        "severity": {"formula": "1"},
    }
    spec |= {"large_losses": {"cap": 2000}, "inflation": {"rate": 0.1, "to": "2025-07-02"}}
    mean = np.exp(bt.glm(spec, rows).coefficients()["coefficient"][0])
    assert 3 * mean == pytest.approx(110 + 1000 + 1000, rel=1e-4)


def test_monitor_expects_the_inflation_of_the_fit():
    given = ledgers.spec({}, inflation={"rate": 0.2, "to": "2028-01-01"})
    policies, claims = ledgers.book(inflation=0.2)
    fit = bt.fit(given, policies, claims=ledgers.settled(claims))
    policies, claims = ledgers.book(4000, seed=1, years=[2026], inflation=0.2)
    review = fit.monitor(policies, claims=ledgers.settled(claims), read={"as_of": "2027-01-01"})
    cost = review.table().set_index("model").loc["pure_premium"]
    assert cost["actual"] == pytest.approx(claims["cost"].sum()) and not review.summary()["flags"]
    assert cost["expected"] == pytest.approx(4000 * 400 * 1.2**0.5, rel=0.04)
