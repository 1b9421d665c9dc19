"""Which policies have a peril's cover."""

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import Finding, Rule, doubtful, invalid
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.stakes import Kept

YES = {"true", "t", "yes", "y", "x", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "sant"}
NO = {"false", "f", "no", "n", "nein", "nej", "nee", "non", "falsch", "faux", "falskt"}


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


def claim_without_cover(peril: str, column: str) -> Rule:
    return Rule(
        Kind.CLAIMS_WITHOUT_COVER,
        f'there is a claim for {peril}, but "{column}" shows no such cover,',
        "Either the cover or the claim's peril is wrong, and no rate for this peril would hold "
        "that cost.",
        warning=True,
        peril=peril,
    )


def unpaid_cover(peril: str, column: str) -> Rule:
    remedy = f"name that column as covered under [perils.{peril}]" if peril else "leave them out"
    return doubtful(
        Kind.UNPAID_COVER,
        f'"{column}" is 0 or no, and there are hardly any claims{f" for {peril}" * bool(peril)},',
        f"They would count as covered. If they are not, {remedy}.",
        "exposure",
        peril=peril,
        holds=lack_claims,
    )


def lack_claims(found: Finding, kept: Kept, share: float = 0.5) -> bool:
    """Whether they have under this share of the other rows' frequency, and not by chance."""
    exposure, claims = found.amounts["exposure"], found.amounts["claims"]
    expected = exposure * (kept.claims - claims) / max(kept.exposure - exposure, 1e-9)
    return (
        exposure < kept.exposure * (1 - 1e-9)
        and claims < share * expected - 2 * (share * expected) ** 0.5
    )
