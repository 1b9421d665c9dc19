"""Claims that are negative in all, as one loading on a peril's premiums."""

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import perils_of, priced_of
from bayes_tariff.spec.spec import Spec


def without_recoveries(ledger: Ledger, spec: Spec) -> tuple[Ledger, dict[str, float]]:
    """The claims that are not negative, and each peril's loading: its net cost over theirs."""
    loadings = {}
    for number, peril in enumerate(perils_of(spec)):
        own = ledger.claims["peril"].to_numpy() == number
        cost = ledger.claims["cost"].to_numpy() * own
        whose = f" for {peril}" if peril else ""
        if not (negative := cost < 0).any():
            continue
        outcome = "They are no claims, and the spec has no model of cost."
        if KEY_RATIOS[priced_of(spec)].amount == "cost":
            if cost.sum() <= 0:
                raise InputError(
                    f"{ledger.header.name}: the negative amounts{whose} outweigh the others. If "
                    "payments are booked as negative, change the sign of the column."
                )
            loadings[peril] = loading = float(cost.sum() / cost[~negative].sum())
            outcome = f"They are no claims, and take {1 - loading:.2%} off every premium{whose}."
        rule = Rule(Kind.RECOVERIES, f"a claim{whose} is negative in all", outcome, error=False)
        ledger = ledger.without("negative claims, as an offset", negative, rule)
    return ledger, loadings
