"""From the file of a ledger to the claims that a model can count."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.kinds import Kind
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.reading.layout import narrowed
from bayes_tariff.reading.table import Table
from bayes_tariff.rules import keys
from bayes_tariff.rules.findings import LEFT_OUT, Rule
from bayes_tariff.rules.ledger import Ledger, Step, sums_by_peril
from bayes_tariff.rules.ledger_lines import LineReader, Lines
from bayes_tariff.rules.passes import Parts, without_totals
from bayes_tariff.rules.payments import as_claims
from bayes_tariff.spec.models import perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Claims


def read_ledger(spec: Spec, table: Table, policy: list[str], cluster: Cluster) -> Ledger:
    """`policy` names the ledger's columns of the policy key."""
    settings, reader = spec.claims, LineReader.of(spec, table, policy)
    assert settings is not None
    read = without_totals(narrowed(table, reader.columns), reader, _in_order, cluster)
    parts = read.output
    lines = pd.concat([part.frame for part in parts], ignore_index=True)
    key = [pa.concat_arrays(own) for own in zip(*(part.policy for part in parts), strict=True)]
    invalid = np.sum([part.invalid for part in parts], axis=0)
    steps = [Step("in the ledger", sums_by_peril(lines, len(invalid)) + invalid)]
    if invalid.any():
        steps.append(Step("lines that break a rule", -invalid))
    ledger = Ledger(reader.header, key, lines, read.survey.findings(), steps)
    owner = keys.codes(keys.joined(key, spec.data.case_sensitive))
    ids = keys.codes(pa.concat_arrays([part.claim for part in parts])) if settings.id else None
    return _countable(as_claims(ledger, table, settings, owner, ids), spec)


def _in_order(parts: Parts) -> list[Lines]:
    return [part.shifted(lines) for lines, part in parts]


def _countable(ledger: Ledger, spec: Spec) -> Ledger:
    """Without those that no model can count."""
    settings, as_of = spec.claims, spec.data.as_of
    assert settings is not None
    ledger = replace(ledger, claims=ledger.claims[ledger.claims["number"] > 0])
    has_severity = np.array([peril.severity is not None for peril in perils_of(spec).values()])
    nil = (ledger.claims["cost"].to_numpy() == 0) & has_severity[ledger.claims["peril"]]
    rule = Rule(
        Kind.CLAIMS_WITHOUT_COST,
        "a claim has no cost",
        "It is not counted in any model.",
        error=False,
    )
    ledger = ledger.without("claims with no cost", nil, rule)
    what = f'column "{settings.date}" is empty, or has a date that stands for "unknown",'
    rule = Rule(Kind.INVALID_ROWS, what, "A claim needs its date.")
    ledger = ledger.without("claims with no date", ledger.claims["day"].isna().to_numpy(), rule)
    if as_of and settings.date:
        late = ledger.claims["day"].to_numpy() > as_of.toordinal()
        rule = Rule(Kind.AS_OF, "a claim is dated after as_of", LEFT_OUT, error=False)
        ledger = ledger.without("claims after the valuation date", late, rule)
    if settings.negative == "offset":
        return ledger
    negative = ledger.claims["cost"].to_numpy() < 0
    return ledger.without("negative claims", negative, _negative(settings))


def _negative(settings: Claims) -> Rule:
    offset = (
        'With negative = "offset" under [claims], what is still negative comes off all premiums.'
    )
    if settings.id:
        return Rule(Kind.INVALID_ROWS, f'the claim\'s sum of "{settings.cost}" is negative', offset)
    netting = "If they are recoveries, set id under [claims] to net them."
    return Rule(Kind.INVALID_ROWS, f'column "{settings.cost}" is negative', f"{netting} {offset}")
