"""Ledgers that are cut at a valuation date, against the same claims when they have settled."""

import warnings

import numpy as np
import pandas as pd

import bayes_tariff as bt
from studies import unfinished_ledgers as ledgers
from studies.unfinished_ledgers import AS_OF, Book, spec_of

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
    scored, truth = trended.score(quotes), size * book.frequency(quotes["channel"], AS_OF.year + 2)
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
        "level by ultimate": expected["amount"] / claims["cost"].sum() - 1,
        "ultimate": ultimate["amount"] / claims["cost"].sum() - 1,
        "projected": level(trended, rows) / level(trended_settled, rows) - 1,
        "relativity": direct[0] / direct[1] - 1,
        "trend": slope["relativity"] - 1 - TREND,
        "trend against settled": slope["relativity"] - trend(trended_settled)["relativity"],
        "holds cost": expected["lower"] <= true_cost <= expected["upper"],
        "holds trend": slope["lower"] <= 1 + TREND <= slope["upper"],
        "holds price": ((scored["lower"] <= truth) & (truth <= scored["upper"])).mean(),
        "flagged": review.summary()["flags"] > 0,
    }
