"""The rules on a policy's amounts: exposure, claims, cost and premium."""

from collections.abc import Sequence

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.numbers import DAYS_IN_YEAR, are_durations
from bayes_tariff.rules.findings import LEFT_OUT, Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.periods import Period, read_period
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Data

Found = dict[str, str]  # the table's own name for each column that the spec names

IN_A_YEAR = {"days": DAYS_IN_YEAR, "months": 12}


def select(rows: Inspection, data: Data, found: Found) -> None:
    for name, levels in data.only.items():
        column = found[name]
        kept = rows.among(column, levels, data.case_sensitive)
        rows.leave_out(
            Rule("not_selected", f'"{name}" is outside data.only', LEFT_OUT, False), ~kept
        )
        cells = rows.labels(column)
        if labels.are_codes(cells[kept].unique()):
            what = f'data.only cannot tell apart the spellings of one number in "{column}"'
            rows.flag(Rule("spellings", what, "All are kept.", False, warning=True), kept, column)


def read_exposure(
    rows: Inspection, data: Data, found: Found, earned: bool = True
) -> tuple[Array, Period | None]:
    """In years, if it comes from dates or has an `exposure_unit`. Also the period, if dated."""
    given = None
    if data.exposure in found:
        given = rows.amount(found[data.exposure], "Exposure")
        if data.exposure_unit:
            in_years = are_durations(rows.cells(found[data.exposure]))
            given = np.where(in_years, given, given / IN_A_YEAR[data.exposure_unit])
    if data.start in found and data.end in found:
        period = read_period(rows, data, [found[data.start], found[data.end]], earned, given)
        return period.years, period
    return np.ones(len(rows.valid)) if given is None else given, None


def read_premium(rows: Inspection, data: Data, found: Found, exposure: Array) -> Array:
    premium = rows.amount(found[data.premium or data.annual_premium or ""], "Premium")
    return premium * exposure if data.annual_premium else premium


def read_claims(rows: Inspection, counts: Sequence[str], cost: str | None) -> dict[str, Array]:
    """The sum of the columns of counts, and the cost. With no count, a cost is one claim."""
    free_of_cost = np.nan_to_num(rows.numbers(cost)) == 0 if cost else True
    found = {}
    if counts:
        found["claims"] = np.sum(
            [rows.amount(x, "A claim count", whole=True, claim_free=free_of_cost) for x in counts],
            axis=0,
        )
    if cost:
        found["cost"] = rows.amount(cost, "Cost", claim_free=found.get("claims", 0) == 0)
        found.setdefault("claims", np.sign(np.maximum(found["cost"], 0)))
    if cost and counts:
        what = f'column "{cost}" has a cost but "{counts[0]}" has no claim'
        rows.flag(
            Rule("invalid_rows", what, "Cost needs a claim."),
            (found["cost"] > 0) & (found["claims"] == 0),
        )
    return found


def read_large_claims(rows: Inspection, column: str, claims: Array) -> Array:
    large = rows.amount(column, "A claim count", whole=True, claim_free=claims == 0)
    what = f'column "{column}" is above the number of claims'
    rows.flag(Rule("invalid_rows", what, "Large claims are among the claims."), large > claims)
    return large


def counted(
    rows: Inspection, spec: Spec, peril: str, amounts: dict[str, Array]
) -> dict[str, Array]:
    """A peril's amounts as its models count them, with a note on each row that one skips."""
    amounts, some = dict(amounts), f"claims for {peril}" if peril else "claims"
    claimed = amounts["claims"] > 0
    if spec.severity:
        nil = claimed & (amounts["cost"] == 0)
        outcome = "These claims count in no model, so that frequency times severity balances."
        rows.flag(Rule("claims_without_cost", f"there are {some} but no cost", outcome, False), nil)
        amounts["claims"], claimed = np.where(nil, 0.0, amounts["claims"]), claimed & ~nil
    for weight in ("exposure", "premium"):
        users = [name for name in models_of(spec) if KEY_RATIOS[name].weight == weight]
        if users:
            none = amounts[weight] == 0
            kept = ", and kept in severity" if spec.severity else ""
            idle = Rule(f"no_{weight}", f"there is no {weight} and no claim", LEFT_OUT, False)
            lost = Rule(
                f"claims_without_{weight}",
                f"there are {some} but no {weight}",
                f"They are left out of {users[0]}{kept}.",
                False,
            )
            of_others = rows.amounts["claims"] > 0 if peril else False
            rows.flag(idle, none & ~(claimed | of_others))
            rows.flag(lost, none & claimed)
    return amounts
