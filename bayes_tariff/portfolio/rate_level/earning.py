"""What each row has earned by the valuation date: in known claims, and at today's rates."""

from collections.abc import Mapping

import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import CLAIMS
from bayes_tariff.portfolio.rate_level.history import spread
from bayes_tariff.portfolio.rate_level.rate_changes import RateHistory, renewal_quarters
from bayes_tariff.portfolio.records import (
    CHARGED,
    KNOWN,
    RENEWAL,
    START,
    STOP,
    has_cover,
    of_peril,
)
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import compares_premiums, priced_of
from bayes_tariff.spec.spec import Spec


def in_time(
    records: pd.DataFrame,
    start: Array,
    stop: Array,
    spec: Spec,
    bases: Mapping[str, CostBasis],
    histories: Mapping[str, RateHistory],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A chunk's records with the columns that depend on their time; and what each day earned.

    A row's exposure counts in the fit by the share of its claims that should be reported by now.
    That is the Cape Cod method (Bühlmann 1983, Stanard 1985), and it keeps the counts whole.
    """
    columns = {name: x.to_numpy() for name, x in records.select_dtypes(float).items()}
    added = {START: start, STOP: stop}
    if compares_premiums(spec):
        added[RENEWAL] = renewal_quarters(start, stop)
    for peril, history in histories.items():
        premium = columns[name := of_peril("premium", peril)]
        added |= {of_peril(CHARGED, peril): premium, name: premium * history.factors(start, stop)}
    columns |= added

    weight = KEY_RATIOS[priced_of(spec)].weight
    for peril, basis in bases.items():
        if basis.pattern and basis.as_of and weight != "claims":
            share = basis.pattern.known(CLAIMS, start, stop, basis.as_of)
            added[of_peril(KNOWN, peril)] = columns[weight] * share

    amounts = {x: columns[x] for x in columns if x.partition(":")[0] in ("premium", CHARGED)}
    for peril in ("", *spec.perils):
        amounts[of_peril("exposure", peril)] = columns["exposure"] * has_cover(records, peril)
    return records.assign(**added), spread(start, stop, amounts)
