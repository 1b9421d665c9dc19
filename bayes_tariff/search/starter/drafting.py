"""From the columns of a portfolio, and of any ledger, to the text of a spec."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bayes_tariff.notes import Note, text_of
from bayes_tariff.search.starter import exposure, factors, identifiers, outcomes, perils
from bayes_tariff.search.starter.columns import Column, Sample
from bayes_tariff.search.starter.draft import Draft, Setting
from bayes_tariff.search.starter.exposure import find_dates
from bayes_tariff.search.starter.ledger import describe_ledger
from bayes_tariff.search.starter.toml_text import comment, toml
from bayes_tariff.spec.models import families_for

_MOST_TERMS = 30


@dataclass(frozen=True)
class Starter:
    data: list[str]  # the lines of that table
    others: list[str]
    unsure: list[str]
    basis: str  # which rows they rest on

    def body(self, unsure: Sequence[str]) -> str:
        listed = [f"    {toml(text)}," for text in unsure]
        head = "unsure = [  # check fails until you have settled each, and deleted its line"
        return "\n".join(
            ["[data]", *([head, *listed, "]"] if listed else []), *self.data, *self.others]
        )

    def text(self, problems: Sequence[Note], warnings: Sequence[Note]) -> str:
        verdict = "It does not pass check yet." if problems or self.unsure else "It passes check."
        said = [f"Drawn up from {self.basis}. {verdict} Read every line."]
        said += [f"SETTLE FIRST: {text_of(note, stops=True)}" for note in problems]
        said += [f"WARNING: {note}" for note in warnings]
        return "\n#\n".join(map(comment, said)) + "\n\n" + self.body(self.unsure)


def draw_up(policies: Sample, ledger: Sample | None, draft: Draft) -> Starter:
    """`draft` holds the files. Each step takes its columns out of the running for the next."""
    columns = policies.columns
    factors.leave_out_premiums(draft, columns)
    is_of_claims = False
    if ledger:
        _roles_with_ledger(draft, policies, ledger)
    else:
        is_of_claims = _roles_in_one_file(draft, columns)
    factors.leave_out_outcomes(draft, columns, outcomes.other_outcomes(draft, columns))
    chosen = factors.choose_factors(draft, columns)
    draft.data.append(
        Setting("invalid_rows", "drop", "leave out rows that are invalid", active=False)
    )
    lines = [""]
    if ledger:
        names = ", ".join(map(toml, draft.unused))
        unused = [comment(f"Not used: {names}")] if names else []
        lines += ["[claims]", *map(str, draft.claims), *unused, ""]
    lines += ["[variables]  # a column in a formula is a factor unless it is declared here"]
    lines += [*(factor.line for factor in chosen), *_left_out(draft, columns), ""]
    lines += _models(draft, [factor.term for factor in chosen], is_of_claims)
    lines += _perils(draft)
    basis = f"all {policies.rows:,} rows"
    if len(policies) < 0.9 * policies.rows and policies.rows > 1000:
        basis = f"a random {len(policies):,} of {policies.rows:,} rows"
    return Starter(list(map(str, draft.data)), lines, draft.doubts, basis)


def _roles_with_ledger(draft: Draft, policies: Sample, ledger: Sample) -> None:
    columns = policies.columns
    dates = find_dates(draft, columns)
    describe_ledger(draft, policies, ledger, dates)
    unused = [x for x in ledger.columns if x.name in draft.unused]
    perils.suggest_from_ledger(draft, unused, columns)
    exposure.choose_exposure(draft, columns, dates, needs_dates=draft.has("date"))
    identifiers.leave_out_keys(draft, columns, dates)


def _roles_in_one_file(draft: Draft, columns: list[Column]) -> bool:
    """Gives whether its rows are claims, and not policies."""
    by_peril, count = perils.choose_from_columns(draft, columns), None
    if not by_peril:
        count = outcomes.choose_count(draft, columns, [*filter(exposure.looks_like_time, columns)])
    dates = find_dates(draft, columns)
    is_of_claims = not (count or by_peril) and outcomes.lists_claims(draft, columns)
    if is_of_claims:
        draft.doubt(
            "Nearly every row has a cost, so the rows are taken as claims, and only severity is "
            "fitted. For a tariff, give init the policies, and this file as --claims."
        )
    else:
        exposure.choose_exposure(draft, columns, dates, needs_dates=False)
    keys = identifiers.leave_out_keys(draft, columns, dates)
    identifiers.name_the_key(draft, [] if is_of_claims else keys)
    if not by_peril:
        outcomes.choose_cost(draft, columns, count)
    if not (draft.has("claims") or draft.has("cost")):
        reason = "the number of claims: none was found"
        draft.data.append(Setting("claims", "COLUMN", reason, active=False))
        draft.doubt(
            "No column looks like claims. If they are in a ledger, give init --claims FILE."
        )
    return is_of_claims


def _left_out(draft: Draft, columns: Iterable[Column]) -> list[str]:
    return [
        f"# {toml(x.name)} is left out: {draft.taken[x]}" for x in columns if draft.taken.get(x)
    ]


def _models(draft: Draft, terms: list[str], is_of_claims: bool) -> list[str]:
    formula = f"formula = {toml(' + '.join(terms[:_MOST_TERMS]) or '1')}"
    frequency = ["[frequency]", f'family = "{families_for("frequency")[0]}"', formula]
    severity = ["[severity]", f'family = "{families_for("severity")[0]}"', formula]
    cap = ["[large_losses]", "quantile = 0.995  # or cap = AMOUNT: the excess returns as a loading"]
    lines = []
    if later := terms[_MOST_TERMS:]:
        lines.append(comment(f"Also worth trying: {' + '.join(later)}"))
    for table, active in (
        (frequency, not is_of_claims),
        (severity, draft.has("cost")),
        (cap, False),
    ):
        lines += [*(line if active else f"# {line}" for line in table), ""]
    return lines


def _perils(draft: Draft) -> list[str]:
    if not draft.perils:
        return []
    heading = "[perils]  # each takes the models above, unless it has its own"
    if not draft.perils[0].active:
        also = "and peril under [claims]" if draft.claims else "in place of claims and cost above"
        heading = f"# [perils]  # for a tariff for each, take these lines in, {also}"
    return [heading, *map(str, draft.perils), ""]
