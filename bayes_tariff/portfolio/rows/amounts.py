"""Reading and checking a row's amounts: exposure, claims, cost, premium, limit and cover."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.numbers import DAYS_IN_YEAR, are_durations
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, Finding, RowCheck, doubtful, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection, Use
from bayes_tariff.portfolio.rows.materiality import Kept
from bayes_tariff.portfolio.rows.periods import Period, read_period
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Data

ColumnsInFile = dict[str, str]  # the table's own name for each column that the spec names

IN_A_YEAR = {"days": DAYS_IN_YEAR, "months": 12}
_ENOUGH_ROWS = 10

YES = {"true", "t", "yes", "y", "x", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "sant"}
NO = {"false", "f", "no", "n", "nein", "nej", "nee", "non", "falsch", "faux", "falskt"}


def read_payment(rows: Inspection, column: str) -> Array:
    """Of either sign, since a recovery is a negative payment."""
    return _finite(rows, column, "cost", _remedy(rows, column, "Cost must be an amount."), False)


def read_limit(rows: Inspection, column: str) -> Array:
    """Of a claim. An empty cell means that there is none, which is an infinite one."""
    values = rows.numbers(column)
    remedy = "A limit must be an amount, or empty where there is none."
    rows.flag_unread(column, np.isnan(values), "a number", remedy, may_be_empty=True)
    rows.flag(invalid(column, "is negative", remedy), values < 0)
    return np.where(np.isnan(values), np.inf, values)


def read_exposure(
    rows: Inspection, data: Data, in_file: ColumnsInFile, earned: bool = True
) -> tuple[Array, Period | None]:
    """In years, if it comes from dates or has an `exposure_unit`. Also the period, if dated."""
    given = None
    if data.exposure in in_file:
        given = _read_amount(rows, in_file[data.exposure], "exposure")
        if data.exposure_unit:
            in_years = are_durations(rows.cells(in_file[data.exposure]))
            given = np.where(in_years, given, given / IN_A_YEAR[data.exposure_unit])
    if data.start in in_file and data.end in in_file:
        period = read_period(rows, data, [in_file[data.start], in_file[data.end]], earned, given)
        return period.years, period
    return np.ones(len(rows.valid)) if given is None else given, None


def read_premium(rows: Inspection, data: Data, in_file: ColumnsInFile, exposure: Array) -> Array:
    premium = _read_amount(rows, in_file[data.premium or data.annual_premium or ""], "premium")
    return premium * exposure if data.annual_premium else premium


def doubt_written_premium(
    rows: Inspection, column: str, premium: Array, exposure: Array, period: Period
) -> None:
    """An earned premium is in proportion to the part of its term that has run, unlike a written.

    So the slope of log(premium / term) on the log of that part is 1, or else 0.
    """
    term = (period.stop - period.start) / DAYS_IN_YEAR
    used = rows.valid & period.is_by_dates & (premium > 0) & (exposure > 0) & np.isfinite(term)
    x, y = np.log(exposure[used] / term[used]), np.log(premium[used] / term[used])
    if len(x) < _ENOUGH_ROWS or not (is_cut := used & (exposure < 0.99 * term)).any():
        return
    spread = max(len(x) * x.var(), 1e-300)
    slope = (x - x.mean()) @ y / spread
    if slope + 3 * np.sqrt((y - slope * x).var() / spread) < 0.5:
        check = doubtful(
            Kind.ON_LEVEL,
            f'"{column}" seems to be for the whole term, while cover counts only up to as_of,',
            "Give the premium that is earned by then, or the yearly one as annual_premium.",
        )
        rows.flag(check, is_cut)


def read_claims(rows: Inspection, counts: Sequence[str], cost: str | None) -> dict[str, Array]:
    """The sum of the columns of counts, and the cost. With no count, a cost is one claim."""
    free_of_cost = np.nan_to_num(rows.numbers(cost)) == 0 if cost else True
    amounts = {}
    if counts:
        amounts["claims"] = np.sum([_read_count(rows, x, free_of_cost) for x in counts], axis=0)
    if cost:
        amounts["cost"] = _read_amount(rows, cost, "cost", claim_free=amounts.get("claims", 0) == 0)
        amounts.setdefault("claims", np.sign(np.maximum(amounts["cost"], 0)))
    if cost and counts:
        check = invalid(cost, f'has a cost but "{counts[0]}" has no claim', "Cost needs a claim.")
        rows.flag(check, (amounts["cost"] > 0) & (amounts["claims"] == 0))
    return amounts


def read_large_claims(rows: Inspection, column: str, claims: Array) -> Array:
    large = _read_count(rows, column, claim_free=claims == 0)
    check = invalid(column, "is above the number of claims", "Large claims are among the claims.")
    rows.flag(check, large > claims)
    return large


def counted(
    rows: Inspection, spec: Spec, peril: str, amounts: dict[str, Array]
) -> dict[str, Array]:
    """A peril's amounts as its models count them, with a note on each row that one skips."""
    claims, named = amounts["claims"], f"claims for {peril}" if peril else "claims"
    has_other_claims = rows.amounts["claims"] > claims  # for other perils
    if spec.severity:
        nil = (claims > 0) & (amounts["cost"] == 0)
        what = f"there are {named} but no cost"
        outcome = "These claims count in no model, so that frequency times severity balances."
        rows.flag(RowCheck(Kind.CLAIMS_WITHOUT_COST, what, outcome, error=False), nil)
        claims = np.where(nil, 0.0, claims)
    for weight in ("exposure", "premium"):
        if not (models := [x for x in models_of(spec) if KEY_RATIOS[x].weight == weight]):
            continue
        weightless = amounts[weight] == 0
        check = RowCheck(
            Kind(f"no_{weight}"), f"there is no {weight} and no claim", LEFT_OUT, error=False
        )
        rows.flag(check, weightless & ~((claims > 0) | has_other_claims))
        check = doubtful(
            Kind(f"claims_without_{weight}"),
            f"there are {named} but no {weight}",
            f"The base rate pays for them, but they have no say in the relativities of "
            f"{models[0]}. Give those rows their {weight}.",
            "cost" if KEY_RATIOS[models[0]].amount == "cost" else "claims",
            peril=peril,
            by_level=False,
        )
        rows.flag(check, weightless & (claims > 0), None, **amounts | {"claims": claims})
    return amounts | {"claims": claims}


def doubt_empty_claims(rows: Inspection, columns: Sequence[str], peril: str) -> None:
    """Empty cells may be claims that are not yet known, if other rows write 0 for no claim."""
    check = doubtful(
        Kind.EMPTY_AS_ZERO,
        f"{' and '.join(map(quoted, zip(columns)))} is empty, though other rows say 0,",
        "They would count as claim-free. Write 0 there, or the expected cost of an open claim.",
        "claims",
        peril=peril,
        holds=_has_many_zeros,
    )
    empty = np.all([np.isnan(rows.numbers(column)) for column in columns], axis=0)
    rows.flag(check, empty, claims=empty.astype(float))


def doubt_long_exposures(rows: Inspection, column: str, exposure: Array) -> None:
    check = doubtful(
        Kind.UNIT_SLIP,
        f'"{column}" is over 2, with far too few claims for that,',
        "If those rows are in days or months, give them in years as the others are.",
        "exposure",
        column=column,
        holds=_are_in_another_unit,
    )
    rows.flag(check, exposure > 2, column)
    check = replace(
        check, what=f'"{column}" is 12, with too few claims for that,', holds=_are_months
    )
    rows.flag(check, np.abs(exposure - 12) < 0.05, column)


def _are_in_another_unit(finding: Finding, kept: Kept) -> bool:
    return kept.rows - finding.rows > max(finding.rows, 100) and lack_claims(finding, kept, 0.15)


def _are_months(finding: Finding, kept: Kept) -> bool:
    """Even a bad risk has too few claims then, and real exposures do not pile up at 12."""
    return (
        30 <= finding.rows < kept.rows / 2
        and lack_claims(finding, kept, 0.5)
        and (kept.exposure - finding.amounts["exposure"] < 3 * (kept.rows - finding.rows))
    )


def _has_many_zeros(empty: Finding, kept: Kept) -> bool:
    """A left join leaves a few, for the claims that closed at no cost."""
    zeros = kept.rows - kept.rows_with_claims - empty.rows
    return zeros > min(empty.rows, kept.rows_with_claims)


def _read_amount(
    rows: Inspection, column: str, use: Use, claim_free: Array | bool = False
) -> Array:
    remedy = _remedy(rows, column, f"{use.capitalize()} must be 0 or more.")
    values = _finite(rows, column, use, remedy, claim_free)
    netting = "" if use == "cost" else " Take a cancellation off the row that it cancels."
    rows.flag(invalid(column, "is negative", remedy + netting), values < 0)
    return values


def _read_count(rows: Inspection, column: str, claim_free: Array | bool) -> Array:
    remedy = _remedy(rows, column, "A claim count must be a whole number, 0 or more.")
    values = _finite(rows, column, "claims", remedy, claim_free)
    rows.flag(invalid(column, "is negative", remedy), values < 0)
    fraction = np.isfinite(values) & (values != np.rint(values))
    rows.flag(invalid(column, "has a fraction", remedy), fraction, column)
    return values


def _finite(
    rows: Inspection, column: str, use: Use, remedy: str, claim_free: Array | bool
) -> Array:
    """An empty cell is 0 on the rows that are `claim_free`, as a left join leaves them."""
    if flaw := rows.header.no_amounts.get(column):
        raise InputError(f'{rows.header.name}: column "{column}" {flaw}.', kind=Kind.COLUMN)
    values = rows.numbers(column)
    rows.measure(column, use, values)
    unread = ~np.isfinite(values)
    zero = rows.is_null(column, unread & claim_free & (column not in rows.header.partial))
    rows.flag_unread(column, unread & ~zero, "a finite number", remedy)
    if not zero.any():
        return values
    what = f'column "{column}" is empty, and nothing shows a claim,'
    rows.flag(RowCheck(Kind.EMPTY_AS_ZERO, what, "It counts as 0.", error=False), zero)
    return np.where(zero, 0.0, values)


def _remedy(rows: Inspection, column: str, remedy: str) -> str:
    is_partial = column in rows.header.partial
    return f"{remedy} Some files of the folder lack this column." if is_partial else remedy


def read_cover(rows: Inspection, column: str | None) -> Array:
    """A number above 0, or a word for yes. Zero, an empty cell or a word for no means none."""
    if column is None:
        return np.ones(len(rows.valid), bool)
    x = rows.numbers(column)
    covered, unread, is_word = x > 0, x < 0, np.isnan(x)
    words = labels.to_labels(rows.cells(column)[is_word])
    covered[is_word] = labels.where(words, is_yes)
    unread[is_word] = ~(covered[is_word] | labels.where(words, _is_no))
    remedy = 'Cover is a number above 0, "yes" or "true". No cover is 0, "no", "false" or empty.'
    rows.flag(invalid(column, "does not say whether there is cover", remedy), unread, column)
    return covered


def is_yes(label: str) -> bool:
    return label.casefold() in YES


def _is_no(label: str) -> bool:
    return label.casefold() in NO or labels.is_null(label)


def claim_without_cover(peril: str, column: str) -> RowCheck:
    return RowCheck(
        Kind.CLAIMS_WITHOUT_COVER,
        f'there is a claim for {peril}, but "{column}" shows no such cover,',
        "Either the cover or the claim's peril is wrong, and no rate for this peril would hold "
        "that cost.",
        warning=True,
        peril=peril,
    )


def unpaid_cover(peril: str, column: str) -> RowCheck:
    remedy = f"name that column as covered under [perils.{peril}]" if peril else "leave them out"
    return doubtful(
        Kind.UNPAID_COVER,
        f'"{column}" is 0 or no, and there are hardly any claims{f" for {peril}" * bool(peril)},',
        f"They would count as covered. If they are not, {remedy}.",
        "exposure",
        peril=peril,
        holds=lack_claims,
    )


def lack_claims(finding: Finding, kept: Kept, share: float = 0.5) -> bool:
    """Whether they have under this share of the other rows' frequency, and not by chance."""
    exposure, claims = finding.amounts["exposure"], finding.amounts["claims"]
    expected = exposure * (kept.claims - claims) / max(kept.exposure - exposure, 1e-9)
    return (
        exposure < kept.exposure * (1 - 1e-9)
        and claims < share * expected - 2 * (share * expected) ** 0.5
    )
