"""Ledgers that are cut at a valuation date, against the same claims when they have settled."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.numerics.cores import cores
from studies import unfinished_ledgers as ledgers
from studies.markdown import Page
from studies.unfinished_ledgers import AS_OF, FIRST, Book, spec_of

RUNS, POLICIES, TREND = 100, 100_000, 0.04
BOOKS = {
    "Steady": Book(POLICIES, trend=TREND),
    "Growing by 50% a year": Book(POLICIES, growth=0.5, trend=TREND),
    "Shifting mix": Book(POLICIES, shift=True, trend=TREND),
    "Payments only": Book(POLICIES, paid=True, trend=TREND),
}
SAMPLING = {"sampling": {"draws": 500, "chains": 2}}
NEXT_YEAR = pd.Timestamp("2026-01-01"), pd.Timestamp("2026-12-31")


def level(fit: bt.Fit, rows: pd.DataFrame) -> float:
    """What the tariff charges these policies."""
    rates = fit.rates().set_index("level")["rate"]
    years = ((rows["end"] - rows["start"]).dt.days + 1) / 365.25
    return rates[""] * years @ rows["channel"].map(rates)


def trend(fit: bt.Fit) -> pd.Series:
    return fit.relativities().query("model == 'pure_premium' and factor == 'year'").iloc[0]


def run(name: str, number: int) -> dict[str, object]:
    warnings.simplefilter("ignore", bt.NoteWarning)
    book, rng = BOOKS[name], np.random.default_rng([list(BOOKS).index(name), number])
    rows, claims = book.simulate(rng)
    cut, settled = book.ledger(claims), claims.drop(columns=["reported", "settled"])

    def fit(ledger: pd.DataFrame, developed: bool, has_trend: bool, accept: tuple = ()) -> bt.Fit:
        spec = spec_of(developed, has_trend) | SAMPLING
        spec["data"]["accept"] = accept
        return bt.fit(spec, rows, claims=ledger, seed=number)

    flat, flat_settled = fit(cut, True, False), fit(settled, False, False)
    trended, trended_settled = fit(cut, True, True), fit(settled, False, True)
    try:
        bt.check(spec_of(False, False), rows, claims=cut.drop(columns=["reported", "booked"]))
        is_refused = False
    except bt.InputError as error:
        is_refused = "development" in [note.kind for note in error.notes]

    size = ledgers.real_claims()["size"].mean()
    quotes = pd.DataFrame({"channel": ["broker", "direct"]})
    truth = size * book.frequency(quotes["channel"], AS_OF.year + 2)

    def holds_price(fit: bt.Fit) -> float:
        scored = fit.score(quotes)
        return ((scored["lower"] <= truth) & (truth <= scored["upper"])).mean()

    slope, ultimate = (
        trend(trended),
        flat.table("indication").set_index("step").loc["ultimate cost"],
    )
    years = ((rows["end"] - rows["start"]).dt.days + 1) / 365.25
    true_cost = size * years @ book.frequency(rows["channel"], rows["year"])
    expected = flat.table("indication").set_index("step").loc["expected cost"]
    direct = [x.rates().set_index("level")["rate"]["direct"] for x in (trended, trended_settled)]

    later, new_claims = Book(POLICIES // 2, paid=book.paid, trend=TREND).simulate(rng, *NEXT_YEAR)
    review = trended.monitor(
        later, claims=book.ledger(new_claims, NEXT_YEAR[1]), read={"as_of": NEXT_YEAR[1].date()}
    )
    return {
        "book": name,
        "claims": len(claims),
        "as reported": cut["cost"].sum() / claims["cost"].sum() - 1,
        "refused": is_refused,
        "level": level(flat, rows) / level(flat_settled, rows) - 1,
        "ultimate": ultimate["amount"] / claims["cost"].sum() - 1,
        "projected": level(trended, rows) / level(trended_settled, rows) - 1,
        "relativity": direct[0] / direct[1] - 1,
        "trend": slope["relativity"] - 1 - TREND,
        "trend against settled": slope["relativity"] - trend(trended_settled)["relativity"],
        "holds cost": expected["lower"] <= true_cost <= expected["upper"],
        "settled holds price": holds_price(trended_settled),
        "holds trend": slope["lower"] <= 1 + TREND <= slope["upper"],
        "holds price": holds_price(trended),
        "flagged": review.summary()["flags"] > 0,
    }


def mean_error(values: pd.Series) -> str:
    return f"{values.mean():+.2%} ± {values.sem():.2%}"


def share(holds: pd.Series) -> str:
    return f"{holds.mean():.0%}"


def write(page: Page) -> None:
    tasks = [(name, number) for name in BOOKS for number in range(RUNS)]
    with ProcessPoolExecutor(cores()) as pool:
        runs = pd.DataFrame(pool.map(run, *zip(*tasks, strict=True)))

    def table(columns: dict[str, tuple]) -> None:
        page.table(runs.groupby("book", sort=False).agg(**columns).reset_index())

    page.text(
        "# The rate level from an unfinished ledger",
        f"""Does [development](../docs/rate_level.md#development) give the price that the same
        claims give when they have settled? Each of {RUNS} runs has {POLICIES:,} annual policies, on
        risk from {FIRST.year} to {AS_OF.year}, and about {runs["claims"].mean():,.0f} claims.
        Frequency rises by {TREND:.0%} a year, and one channel has {ledgers.DIRECT} times that of
        the other. In the shifting mix, it goes from a tenth of new policies to nine tenths.""",
        f"""Each claim has the size, and the months to report and to settlement, of one of the
        {len(ledgers.real_claims()):,} injury claims in `ausautoBI8999` (CASdatasets) that settled
        within {ledgers.LONGEST} months and had that long in the file. It is reserved at
        {ledgers.RESERVED:.0%} until it settles, except in the ledger of payments only, which has
        nothing before then. The ledger is cut at {AS_OF.date()}. `python -m studies rate_level`
        computes every figure. A figure after ± is the standard error of a mean over the runs.""",
        "## The level",
        """The level is what the tariff charges the portfolio, with no trend fitted, against that
        from the settled claims. A ledger counts as refused if `check` stops when it is given with
        no dates of report or booking.""",
    )
    table(
        {
            "reported cost": ("as reported", lambda x: f"{x.mean():+.0%}"),
            "refused without dates": ("refused", share),
            "ultimate cost": ("ultimate", mean_error),
            "level": ("level", mean_error),
            "sd of a run": ("level", lambda x: f"{x.std():.1%}"),
            "runs within 2%": ("level", lambda x: share(x.abs() <= 0.02)),
        }
    )
    page.text(
        """A run's error is mostly chance in the claims that are still to come. With payments only,
        over two fifths of the cost is. Recent months also have little weight there, so a level with
        no trend lags the rising frequency, while the ultimate cost by year does not.""",
        "## The trend and the relativity",
        f"""Here the year is a trend in frequency and in severity, and is projected to
        {AS_OF.year + 2}.""",
    )
    table(
        {
            "trend, less the true one": ("trend", mean_error),
            "trend, less that of the settled claims": ("trend against settled", mean_error),
            "projected level, over theirs": ("projected", mean_error),
            "relativity, over theirs": ("relativity", mean_error),
        }
    )
    page.text(
        "## The intervals, and monitoring",
        f"""These are the shares of 95% intervals that hold the truth: of the indication's expected
        cost, of the trend, and of each channel's scored price for {AS_OF.year + 2}. Then a new year
        of {POLICIES // 2:,} policies with no change is monitored on its last day, undeveloped.""",
    )
    table(
        {
            "expected cost": ("holds cost", share),
            "trend": ("holds trend", share),
            "price": ("holds price", share),
            "price from the settled claims": ("settled holds price", share),
            "runs in which monitor flags anything": ("flagged", share),
        }
    )
    page.text("The expected cost is from the fit with no trend, so its lag counts against it.")
