"""Unfinished ledgers are brought to ultimate, or refused."""

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import COLUMNS, QUICK, ROOT, column, doubt, draws, note, refusal, write
from tests.rate_level import ledgers
from tests.rate_level.ledgers import AS_OF, base_rate, payments, settled, spec, steps, valuations

REFERENCE = ROOT / "tests/reference"
TO_DATE = ledgers.DELAYS | {"amounts": "to_date"}
QUARTERS = pd.date_range("2023-03-31", AS_OF, freq="QE")
ONE_POLICY = pd.DataFrame({"policy": [1]})


@pytest.fixture(scope="module")
def book():
    return ledgers.book()


@pytest.fixture(scope="module")
def developed(book):
    return bt.fit(spec(), book[0], claims=payments(book[1]))


def level(given, policies, ledger):
    """The pure premium of the classical fit."""
    table = bt.glm(given, policies, claims=ledger).coefficients()
    return np.exp(table.query("factor == 'base_rate'")["coefficient"].sum())


def settled_level(policies, claims):
    years = (policies["end"].clip(upper=AS_OF) - policies["start"]).dt.days.sum() / 365.25
    return claims["cost"].sum() / years


def factors(fit, measure):
    return fit.table("development").query("measure == @measure").set_index("months")


def of_sizes(ledger, delays):
    given = {
        "data": {"policy": "policy", "as_of": AS_OF.date()},
        "claims": {"id": "claim", "cost": "cost", "date": "loss"} | delays,
        "severity": {"formula": "1"},
        "development": {"tail": 1},
        "sampling": QUICK,
    }
    return bt.fit(given, ONE_POLICY, claims=ledger.assign(policy=1))


@pytest.mark.parametrize(("name", "reserve"), [("taylor_ashe", 18_680_856), ("raa", 52_135)])
def test_the_mode_is_the_chain_ladder_of_the_printed_triangles(name, reserve):
    cells = pd.read_csv(REFERENCE / "triangles.csv").query("triangle == @name")
    origin = cells["origin"] - cells["origin"].max() + AS_OF.year
    ledger = cells.assign(
        claim=origin,
        loss=origin.astype(str) + "-07-01",
        booked=(origin + cells["development"] - 1).astype(str) + "-12-31",
        cost=cells["cumulative"],
    )[["claim", "loss", "booked", "cost"]]
    fit = of_sizes(ledger, {"booked": "booked", "amounts": "to_date"})
    triangle = cells.pivot(index="origin", columns="development", values="cumulative").to_numpy()
    links = [np.nansum(triangle[:, j + 1]) / triangle[: 9 - j, j].sum() for j in range(9)]
    mode = factors(fit, "cost")["factor"]
    assert mode.index.tolist() == list(range(12, 121, 12))
    assert mode.to_numpy() == pytest.approx(np.cumprod([1, *links[::-1]])[::-1], rel=1e-6)
    latest = np.flipud(triangle).diagonal()
    assert latest @ (mode - 1) == pytest.approx(reserve, abs=0.5)  # by chainladder-python
    assert fit.validation().query("model == 'development'")["passed"].all()


def test_the_mode_is_chainladder_pythons_on_a_monthly_triangle():
    """chainladder 0.10.1, with `claims` 1 on each claim's first line:

    t = cl.Triangle(ledger, origin="loss", development="booked", columns=["claims", "cost"],
                    cumulative=False)
    cl.Development().fit(t.incr_to_cum()).cdf_
    """
    ledger = pd.read_csv(REFERENCE / "monthly_ledger.csv")
    fit = of_sizes(ledger, ledgers.DELAYS | {"amounts": "payments"})
    expected = pd.read_csv(REFERENCE / "monthly_factors.csv", index_col="months")
    for measure, peer in expected.items():
        ours = factors(fit, measure).loc[peer.index]
        assert ours["factor"].to_numpy() == pytest.approx(peer.to_numpy(), rel=1e-6)
        assert ours["classical"].to_numpy() == pytest.approx(peer.to_numpy(), rel=1e-9)


def test_the_rate_level_is_that_of_the_settled_claims(book, developed):
    policies, claims = book
    assert payments(claims)["cost"].sum() < 0.94 * claims["cost"].sum()
    assert base_rate(developed) == pytest.approx(settled_level(*book), rel=0.02)
    frequency = column(developed.parameters(), "estimate", model="frequency")["base_rate"]
    assert frequency == pytest.approx(len(claims) / len(policies), rel=0.02)
    ultimate = steps(developed).loc["ultimate cost"]
    assert ultimate["lower"] < ultimate["amount"] < ultimate["upper"]
    assert ultimate["amount"] == pytest.approx(claims["cost"].sum(), rel=0.02)
    assert developed.summary()["totals"]["exposure"] == pytest.approx(len(policies), rel=0.002)


LEDGERS = {
    "booked alone": lambda x: ({"booked": "booked"}, payments(x).drop(columns="reported")),
    "payments with no reserves": lambda x: (ledgers.DELAYS, payments(x, reserved=0)),
    "reported alone": lambda x: ({"reported": "reported"}, x.drop(columns="settled")),
    "quarterly valuations": lambda x: (
        TO_DATE,
        valuations(x, QUARTERS).sample(frac=1, random_state=0),
    ),
    "yearly valuations": lambda x: (TO_DATE, valuations(x, QUARTERS[3::4])),
}


@pytest.mark.parametrize("kind", LEDGERS)
def test_each_kind_of_ledger_gives_the_settled_level(book, kind):
    delays, ledger = LEDGERS[kind](book[1])
    given = spec(delays, development={"tail": 1})
    assert level(given, book[0], ledger) == pytest.approx(settled_level(*book), rel=0.025)


def test_amounts_to_date_and_later_lines_give_the_same_as_payments(book):
    policies, claims = book
    lines, whole = payments(claims), payments(claims, pd.Timestamp("2030-01-01"))
    to_date = lines.assign(cost=lines.groupby("claim")["cost"].cumsum())
    expected = level(spec(), policies, lines)
    assert level(spec(TO_DATE), policies, to_date) == pytest.approx(expected, rel=1e-9)
    assert level(spec(), policies, whole) == pytest.approx(expected, rel=1e-9)
    table = bt.check(spec(), policies, claims=whole).reconciliation.set_index("item")["cost"]
    assert table["in the ledger"] == pytest.approx(claims["cost"].sum())
    assert table["lines after the valuation date"] == pytest.approx(
        lines["cost"].sum() - whole["cost"].sum()
    )


def test_claims_that_close_at_nil_are_allowed_for(book):
    policies, claims = book
    is_nil, lines = claims["claim"] % 3 == 0, payments(claims)
    is_closing = lines["claim"].duplicated() & (lines["claim"] % 3 == 0)
    lines.loc[is_closing, "cost"] *= -1.5
    assert level(spec(), policies, lines) == pytest.approx(
        settled_level(policies, claims[~is_nil]), rel=0.025
    )


def test_each_peril_and_each_filtered_product_has_its_own_pattern(book):
    policies, claims = book
    is_quick = policies["zone"].to_numpy()[claims["policy"]] == "A"
    claims = claims.assign(kind=np.where(is_quick, "glass", "injury"))
    claims.loc[is_quick, "reported"] = claims.loc[is_quick, "settled"] = claims["loss"]
    perils = {x: {"levels": [x]} for x in ("glass", "injury")}
    fit = bt.fit(
        spec(ledgers.DELAYS | {"peril": "kind"}, perils=perils), policies, claims=payments(claims)
    )
    first = fit.table("development").query("measure == 'cost' and months == 1").set_index("peril")
    assert first["classical"]["glass"] == pytest.approx(1) and first["classical"]["injury"] > 4
    only = spec(data={"only": {"zone": ["A"]}})
    exact = settled_level(policies[policies["zone"] == "A"], claims[is_quick])
    assert level(only, policies, payments(claims)) == pytest.approx(exact, rel=1e-6)


def test_the_years_that_a_filter_leaves_out_still_give_the_pattern(book):
    policies, claims = book
    latest = policies[policies["year"] == 2025], claims[claims["loss"].dt.year == 2025]
    found = level(spec(data={"only": {"year": [2025]}}), policies, payments(claims))
    assert found == pytest.approx(settled_level(*latest), rel=0.04)


def test_development_keeps_the_cost_that_limits_have_already_cut(book):
    policies, claims = (
        book[0].assign(limit=1500),
        book[1].assign(cost=book[1]["cost"].clip(upper=1500)),
    )
    limited = spec(data={"limit": "limit"}, large_losses={"cap": 1500})
    lines = payments(claims)
    assert level(limited, policies, lines) == pytest.approx(
        level(spec(), policies, lines), rel=1e-3
    )


def test_the_patterns_uncertainty_reaches_the_base_rate_the_trend_and_the_prices(book, tmp_path):
    """Against a refit with each of two draws of the pattern as given factors."""
    policies, lines = book[0], payments(book[1], reserved=0)
    trend = {
        "variables": {"year": {"numeric": True, "origin": 2027}},
        "frequency": {"formula": "year"},
        "tariff": {"controls": ["year"]},
    }
    fit = bt.fit(spec(**trend), policies, claims=lines)
    drawn = draws(fit, "factor_claims", "development")

    def with_factors(claims):
        table = pd.DataFrame({"months": range(1, 37), "claims": claims})
        table.assign(cost=factors(fit, "cost")["classical"].to_numpy()).to_csv(
            tmp_path / "f.csv", index=False
        )
        return spec(**trend, development={"factors": tmp_path / "f.csv", "tail": 1})

    fixed = bt.fit(
        with_factors(factors(fit, "claims")["classical"].to_numpy()), policies, claims=lines
    )
    for name in ("base_rate", "relativity(year)"):
        added = np.log(draws(fit, name, "frequency") / draws(fixed, name, "frequency"))
        ends = [added.argmin(), added.argmax()]
        refits = [
            bt.glm(with_factors(drawn[k]), policies, claims=lines).coefficients() for k in ends
        ]
        low, high = (x["coefficient"].iloc[int(name != "base_rate")] for x in refits)
        assert np.ptp(added) == pytest.approx(high - low, rel=0.1)
    widths = [np.diff(x.score(policies[:1])[["lower", "upper"]]).item() for x in (fit, fixed)]
    assert widths[0] > widths[1]


def test_a_developed_fit_is_saved_whole(book, developed, tmp_path):
    developed.save(tmp_path)
    loaded = bt.load(tmp_path)
    for name in ("development", "experience", "indication", "rates"):
        pd.testing.assert_frame_equal(
            loaded.table(name), developed.table(name), check_dtype=False, check_index_type=False
        )
    assert np.array_equal(*(draws(x, "factor_cost", "development") for x in (loaded, developed)))
    again = loaded.select({"tariff": {"fee": 0}}, book[0], claims=payments(book[1]))
    pd.testing.assert_frame_equal(again.table("indication"), developed.table("indication"))
    assert "log_link_cost" in developed.model("development").named_vars


YEARS = pd.DataFrame(
    {"year": [2023, 2024, 2025], "exposure": 1000, "claims": [100, 90, 50], "cost": [1e5, 8e4, 4e4]}
)
FACTORS = "months,claims,cost\n12,2,2.5\n24,1.1,1.25\n36,1,1\n"


def by_factors(folder, text=FACTORS, as_of="2025-12-31", **development):
    return {
        "data": COLUMNS | {"year": "year", "as_of": as_of},
        "frequency": {"formula": "1"},
        "severity": {"formula": "1"},
        "development": {"factors": write(folder / "factors.csv", text), **development},
        "sampling": QUICK,
    }


@pytest.mark.parametrize("tail", [1, 1.02])
def test_the_reserving_teams_factors_by_hand(tmp_path, tail):
    fit = bt.fit(by_factors(tmp_path, tail=tail), YEARS)
    known = 1000 * (1 + 1 / 1.1 + 1 / 2)
    assert base_rate(fit) == pytest.approx(tail * (1e5 + 8e4 * 1.25 / 1.1 + 4e4 * 2.5 / 2) / known)
    assert fit.table("experience")["ultimate_cost"].tolist() == pytest.approx([tail * 1e5] * 3)
    assert fit.table("experience")["cost"].tolist() == pytest.approx(YEARS["cost"].tolist())


@pytest.mark.parametrize(
    ("text", "more", "words"),
    [
        ("months,claims,cost\n12,2,2.5\n24,1.1,1.25\n", {}, "the oldest cover is 36 months old"),
        ("months,cost\n24,1.25\n36,1\n", {}, "the youngest cover"),
        ("months,cost\n12,2.5\n24,1.25\n36,1.05\n", {"tail": 1.02}, "count twice"),
        ("months,cost\n1,2.5\n2,1.25\n3,1\n", {}, "If they are years"),
        ("months,cost\n12,0.4\n24,0.8\n36,1\n", {}, "Give factors to ultimate"),
        ("months,cost\n0,2.5\n12,1.25\n36,1\n", {}, "is no age on 1 line (2)"),
        ("months,cost\n12,2.5\n12,1.25\n36,1\n", {}, "is repeated"),
        ("months,cost\n12,\n24,1.25\n36,1\n", {}, "is empty"),
        ("months,claims\n12,2\n24,1.1\n36,1\n", {}, 'no column "cost"'),
        (FACTORS, {"as_of": None}, "data.as_of"),
    ],
)
def test_factors_that_cannot_serve_are_refused(tmp_path, text, more, words):
    assert words in refusal(bt.check, by_factors(tmp_path, text, **more), YEARS)


@pytest.mark.parametrize(
    "text", ["months,cost\n1,2.5\n2,1.25\n3,1\n", "months,cost\n12,0.4\n24,0.8\n36,1\n"]
)
def test_an_accepted_doubt_on_the_factors_is_listed(tmp_path, text):
    given = by_factors(tmp_path, text)
    given["data"]["accept"] = ["unit_slip"]
    assert note(bt.check(given, YEARS), "unit_slip").accepted


@pytest.mark.parametrize("key", [None, ["policy", "year"]])
def test_a_year_that_is_not_named_is_not_taken_for_the_calendar_year(tmp_path, key):
    given = by_factors(tmp_path)
    given["data"] |= {"year": None, "policy": key}
    assert (
        'set year = "year"' in doubt("development", bt.check, given, YEARS.assign(policy=1)).remedy
    )


def test_the_dates_of_the_claims_show_whether_a_year_is_the_calendar_year(book):
    policies, claims = book[0].drop(columns=["start", "end"]), book[1]
    claims = claims.assign(year=claims["loss"].dt.year)
    given = spec(
        data={"policy": ["policy", "year"], "start": None, "end": None, "end_inclusive": None}
    )
    dated = level(spec(), book[0], payments(book[1]))
    assert level(given, policies, payments(claims)) == pytest.approx(dated, rel=1e-3)
    later = {x: claims[x] + pd.Timedelta(180, "D") for x in ("loss", "reported", "settled")}
    by_underwriting_year = payments(claims.assign(**later))
    assert "underwriting" in refusal(bt.check, given, policies, claims=by_underwriting_year)


def test_a_yearly_factor_does_not_serve_half_a_year(tmp_path):
    given, rows = by_factors(tmp_path, as_of="2025-06-30"), YEARS[2:]
    assert "uneven" in doubt("development", bt.check, given, rows).cause
    aligned = by_factors(tmp_path, "months,cost\n6,4\n18,1\n", as_of="2025-06-30")
    assert level(aligned, rows, None) == pytest.approx(4e4 * 4 / 1000)


def test_accident_years_may_be_valued_after_their_end(tmp_path):
    given = by_factors(tmp_path, "months,cost\n15,2.5\n27,1.25\n39,1\n", as_of="2026-03-31")
    assert level(given, YEARS, None) == pytest.approx(3e5 / 3000)


def test_a_plainly_unfinished_ledger_is_refused(book):
    policies, claims = book
    lines, plain = payments(claims), spec({})
    for ledger, words in (
        (settled(claims[claims["reported"] <= AS_OF]), "where earlier times give"),
        (lines, '"reported" shows delays'),
    ):
        assert words in refusal(bt.check, plain, policies, claims=ledger)
    low = settled(claims).assign(
        cost=claims["cost"].mask(claims["settled"] > AS_OF, claims["cost"] / 3)
    )
    assert "of the size" in doubt("development", bt.check, plain, policies, claims=low).cause


def test_a_finished_ledger_passes_even_with_a_quiet_winter(book):
    policies, claims = book
    winterless = claims[~claims["loss"].dt.month.isin([11, 12]) | (claims["claim"] % 4 == 0)]
    for ledger in (settled(claims), settled(winterless)):
        assert not any(x.doubt for x in bt.check(spec({}), policies, claims=ledger).notes)


def test_a_pattern_that_is_still_rising_needs_a_tail(book):
    policies, claims = book[0].query("year == 2025"), book[1].query("loss >= '2025'")
    assert "still rising" in refusal(bt.check, spec(), policies, claims=payments(claims))
    low, high = (
        level(spec(development={"tail": x}), policies, payments(claims)) for x in (1, 1.05)
    )
    assert high / low == pytest.approx(1.05)


def with_reserves_on_one_day(claims):
    open_ = claims[(claims["reported"] <= AS_OF) & (claims["settled"] > AS_OF)]
    return pd.concat(
        [payments(claims, reserved=0), open_.assign(booked=AS_OF).drop(columns="settled")]
    )


NO_TRIANGLE = {
    "move in bulk": lambda x: (ledgers.DELAYS, with_reserves_on_one_day(x)),
    "history starts": lambda x: (TO_DATE, valuations(x, QUARTERS[7:])),
    "not regular": lambda x: (TO_DATE, valuations(x, QUARTERS[[3, 7, 10, 11]])),
    "one line": lambda x: (TO_DATE, payments(x).drop_duplicates("claim", keep="last")),
    "seems to end before as_of": lambda x: (
        ledgers.DELAYS,
        payments(x, pd.Timestamp("2025-11-30")),
    ),
    'is before "loss"': lambda x: (
        ledgers.DELAYS,
        payments(x).assign(reported=pd.Timestamp("2024-01-01")),
    ),
    'is before "reported"': lambda x: (ledgers.DELAYS, (y := payments(x)).assign(booked=y["loss"])),
    "no date beside an amount": lambda x: (
        ledgers.DELAYS,
        (y := payments(x)).assign(booked=y["booked"][1:]),
    ),
}


@pytest.mark.parametrize("words", NO_TRIANGLE)
def test_dates_that_give_no_triangle_are_refused(book, words):
    delays, ledger = NO_TRIANGLE[words](book[1])
    assert words in refusal(bt.check, spec(delays, development={"tail": 1}), book[0], claims=ledger)


def test_a_few_claims_show_no_pattern():
    """One claim grew a thousandfold and one did not, so the third could be anything."""
    ledger = pd.DataFrame(
        {
            "claim": [1, 1, 2, 3],
            "loss": ["2023-02-01", "2023-02-01", "2023-09-01", "2025-11-01"],
            "booked": ["2023-02-10", "2024-06-01", "2023-09-20", "2025-11-10"],
            "cost": [10, 10_000, 30, 500],
        }
    )
    assert "too few claims" in refusal(
        of_sizes, ledger, {"booked": "booked", "amounts": "payments"}
    )


def test_one_tiny_first_month_does_not_make_a_large_ledger_too_thin(book):
    policies, claims = book
    early = pd.DataFrame({"policy": policies.groupby("year")["policy"].first()[[2023, 2025]]})
    early = early.assign(
        claim=[-1, -2], loss=pd.to_datetime(["2023-03-01", "2025-12-01"]), cost=[1, 900]
    )
    early = early.assign(reported=early["loss"], settled=early["loss"])
    slow = claims.assign(settled=claims["settled"] + pd.Timedelta(31, "D"))
    lines = payments(pd.concat([slow, early]), reserved=0)
    table = bt.check(spec(development={"tail": 1}), policies, claims=lines).reconciliation
    assert table["claims"].iloc[-1] == (lines["cost"] > 0).sum()


def test_monitor_judges_young_claims_by_what_should_be_reported(developed):
    as_of = pd.Timestamp("2026-12-31")
    read = {"as_of": as_of.date()}
    policies, claims = ledgers.book(4000, seed=1, years=[2026])
    lines = payments(claims, as_of)
    review = developed.monitor(policies, claims=lines, read=read)
    table = review.table().set_index("model")
    assert (table["flag"] == "").all()
    assert table["actual"]["pure_premium"] == pytest.approx(lines["cost"].sum())
    assert table["actual"]["frequency"] == lines["claim"].nunique()
    # A loss waits 45 days for its report, so about an eighth of a year's are unknown.
    expected = 4000 * ledgers.FREQUENCY * (1 - 45 / 365)
    assert table["expected"]["frequency"] == pytest.approx(expected, rel=0.04)
    assert "should be reported by 2026-12-31" in note(review, "development").message

    policies, claims = ledgers.book(4000, seed=1, years=[2026], frequency=0.5)
    risen = developed.monitor(policies, claims=payments(claims, as_of), read=read).table()
    assert risen["flag"][0] == "high"
    assert "as_of" in refusal(developed.monitor, policies, claims=lines)
