"""Parts of the portfolio: those that `only` under [data] keeps, and those that may not belong."""

import re
from collections.abc import Iterable

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, Finding, RowCheck, doubtful
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.materiality import MISSED, Kept
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.spec.tables import Data

MOST_PARTS = 12  # of the book, in one column
_OTHER_UNIT = 50  # times the claims' mean cost, as with cents, which no product explains
_YEAR = r"(19[7-9]\d|20[0-6]\d)"
# As AY2023, Q1 2023, 2023/24 and 2023-01-31 are. A bare number needs the column's name too.
_PERIOD = re.compile(
    rf"([AFPU]Y|[QH]\d|\d\d?\W)\W?{_YEAR}|{_YEAR}(\W?[QH]\d|([-/_]\d+){{1,2}})", re.I
)
_RECENT_YEAR = re.compile(r"20(0[1-9]|[1-4]\d)")


def apply_filters(rows: Inspection, data: Data, in_file: ColumnsInFile) -> set[tuple[str, str]]:
    """Gives each column and value of the filters that some row has."""
    seen = set()
    for name, levels in data.only.items():
        column = in_file[name]
        kept = rows.among(column, levels, data.case_sensitive)
        seen |= {(name, x) for x in levels if rows.among(column, [x], data.case_sensitive).any()}
        is_empty = rows.chunk.blanks[column]
        for what, left_out in (("is empty", is_empty), ("has another value", ~is_empty)):
            check = doubtful(
                Kind.KNOWN_ONLY_AFTER_A_CLAIM,
                f'data.only leaves out rows that nearly all have a claim, where "{name}" {what},',
                "Their claims would be lost. Do not filter on what a claim changes.",
                "claims",
                by_level=False,
                holds=_go_with_a_claim,
            )
            rows.flag(check, left_out & ~kept)
        what = f'"{name}" is outside data.only'
        rows.leave_out(RowCheck(Kind.NOT_SELECTED, what, LEFT_OUT, error=False, column=name), ~kept)
        if labels.are_codes(rows.labels(column)[kept].unique()):
            what = f'data.only cannot tell apart the spellings of one number in "{column}"'
            remedy = "All would be kept. If they differ, filter the file yourself."
            others = ~rows.among(column, levels, data.case_sensitive, as_codes=True)
            rows.flag(doubtful(Kind.SPELLINGS, what, remedy, "exposure"), others, column)
    return seen


def _go_with_a_claim(finding: Finding, kept: Kept) -> bool:
    """A risk so bad that nearly all its rows have a claim would mostly have several."""
    is_one_each = finding.amounts["claims"] < 2 * finding.rows
    is_unusual = kept.rows_with_claims < kept.rows / 2
    return finding.rows_with_claims >= max(0.95 * finding.rows, 10) and is_one_each and is_unusual


def doubt_parts_of_book(rows: Inspection, column: str, needs_claim_free: bool) -> None:
    """A product or system that the spec does not name may lack its claims, or have other units."""
    cells = rows.labels(column)
    for code in np.arange(len(cells.categories))[:MOST_PARTS]:
        where, in_part = f'where "{column}" is "{cells.categories[code]}",', cells.codes == code
        what, remedy = (
            f"there is no claim {where}",
            "Bring their claims, or leave them out by only.",
        )
        check = doubtful(
            Kind.POLICIES_WITHOUT_CLAIMS, what, remedy, "exposure", by_level=False, holds=_has_none
        )
        rows.flag(check, in_part & needs_claim_free)
        what, remedy = (
            f"the claims are of quite another size {where}",
            "Give all costs in one unit.",
        )
        rows.flag(doubtful(Kind.UNIT_SLIP, what, remedy, holds=_is_in_another_unit), in_part)


def _has_none(part: Finding, kept: Kept) -> bool:
    exposure = part.amounts["exposure"]
    others_are_mixed = kept.rows_with_claims < (kept.rows - part.rows) / 2
    is_missed = kept.claims * exposure >= MISSED * (kept.exposure - exposure)
    return not part.amounts["claims"] and others_are_mixed and is_missed


def _is_in_another_unit(part: Finding, kept: Kept) -> bool:
    claims, cost = part.amounts["claims"], part.amounts.get("cost", 0)
    if not (MISSED <= claims <= kept.claims / 2 and 0 < cost < kept.cost):
        return False
    ratio = (cost / claims) / ((kept.cost - cost) / (kept.claims - claims))
    return max(ratio, 1 / ratio) > _OTHER_UNIT


def is_period(column: str, values: Iterable[str]) -> bool:
    """Where that is not plain, it is not: such a filter then refuses, and never misprices."""
    said = meanings(column)
    if said & {"insured object", "place or model", "terms of cover", "of the policyholder"}:
        return False
    return all(
        _PERIOD.fullmatch(x)
        or ("period" in said and x.isdecimal())
        or ("perhaps a year" in said and _RECENT_YEAR.fullmatch(x))
        for x in values
    )
