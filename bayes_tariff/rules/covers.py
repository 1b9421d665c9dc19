"""Which policies have a peril's cover."""

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.inspection import Inspection

YES = {"true", "t", "yes", "y", "x", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "sant"}
NO = {"false", "f", "no", "n", "nein", "nej", "nee", "non", "falsch", "faux", "falskt"}


def read_cover(rows: Inspection, column: str | None) -> Array:
    """A number above 0, or a word for yes. Zero, an empty cell or a word for no means none."""
    if column is None:
        return np.ones(len(rows.valid), bool)
    x = rows.numbers(column)
    covered, words = np.nan_to_num(x) > 0, np.isnan(x)
    cells = labels.to_labels(rows.cells(column)[words])
    covered[words] = labels.where(cells, lambda label: label.casefold() in YES)
    unread = np.nan_to_num(x) < 0
    unread[words] = ~labels.where(cells, lambda x: x.casefold() in YES | NO or labels.is_null(x))
    rule = Rule(
        "invalid_rows",
        f'column "{column}" does not say whether there is cover',
        'Cover is a number above 0, "yes" or "true". No cover is 0, "no", "false" or empty.',
    )
    rows.flag(rule, unread, column)
    return covered


def claim_without_cover(peril: str, column: str) -> Rule:
    return Rule(
        "claims_without_cover",
        f'there is a claim for {peril}, but "{column}" shows no such cover,',
        "Correct the cover or the claim's peril. Its exposure is in no rate for this peril.",
        warning=True,
    )
