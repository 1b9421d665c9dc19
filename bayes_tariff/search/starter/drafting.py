"""From the columns of a portfolio, and of any ledger, to the text of a spec."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import tomlkit
from tomlkit.items import Table

from bayes_tariff.notes import Note, text_of
from bayes_tariff.search.starter import exposure, factors, identifiers, outcomes, perils
from bayes_tariff.search.starter.columns import Column, Sample
from bayes_tariff.search.starter.draft import Draft, Setting, long_list, paragraphs, remark
from bayes_tariff.search.starter.exposure import find_dates
from bayes_tariff.search.starter.ledger import describe_ledger
from bayes_tariff.spec.models import families_for

_MOST_TERMS = 30


@dataclass(frozen=True)
class Starter:
    draft: Draft
    columns: list[Column]
    chosen: list[factors.Factor]
    is_of_claims: bool  # whether the rows are claims, and not policies
    basis: str  # which rows it rests on

    def text(self, problems: Sequence[Note], warnings: Sequence[Note]) -> str:
        is_open = problems or self.draft.doubts
        verdict = "It does not pass check yet." if is_open else "It passes check."
        said = [f"Drawn up from {self.basis}. {verdict} Read every line."]
        said += [f"SETTLE FIRST: {text_of(note, stops=True)}" for note in problems]
        said += [f"WARNING: {note}" for note in warnings]
        return f"{paragraphs(*said).as_string()}\n{self.body(self.draft.doubts)}"

    def body(self, unsure: Sequence[str]) -> str:
        draft, spec, data = self.draft, tomlkit.document(), tomlkit.table()
        if unsure:
            reason = "check fails until you have settled each, and deleted its line"
            data.add("unsure", long_list(unsure, reason))
        spec.add("data", _filled(data, draft.data))
        if draft.claims:
            spec.add("claims", claims := _filled(tomlkit.table(), draft.claims))
            if names := ", ".join(f'"{name}"' for name in draft.unused):
                claims.add(paragraphs(f"Not used: {names}"))
        spec.add("variables", _variables(draft, self.columns, self.chosen))
        _add_models(spec, draft, [factor.term for factor in self.chosen], self.is_of_claims)
        _add_perils(spec, draft)
        return spec.as_string()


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
    basis = f"all {policies.rows:,} rows"
    if len(policies) < 0.9 * policies.rows and policies.rows > 1000:
        basis = f"a random {len(policies):,} of {policies.rows:,} rows"
    return Starter(draft, columns, chosen, is_of_claims, basis)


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


def _filled(table: Table, settings: Iterable[Setting]) -> Table:
    for setting in settings:
        setting.add_to(table)
    return table


def _variables(draft: Draft, columns: list[Column], chosen: list[factors.Factor]) -> Table:
    table = _table("a column in a formula is a factor unless it is declared here")
    for factor in chosen:
        table.add(remark(factor.remark))
    for column in filter(draft.taken.get, columns):
        table.add(remark(f'"{column.name}" is left out: {draft.taken[column]}'))
    return table


def _add_models(
    spec: tomlkit.TOMLDocument, draft: Draft, terms: list[str], is_of_claims: bool
) -> None:
    if later := terms[_MOST_TERMS:]:
        spec.add(tomlkit.nl()).add(paragraphs(f"Also worth trying: {' + '.join(later)}"))
    formula = Setting("formula", " + ".join(terms[:_MOST_TERMS]) or "1")
    for name, active in (("frequency", not is_of_claims), ("severity", draft.has("cost"))):
        _add(spec, name, [Setting("family", families_for(name)[0]), formula], active)
    cap = Setting("quantile", 0.995, "or cap = AMOUNT: the excess returns as a loading")
    _add(spec, "large_losses", [cap], active=False)


def _add_perils(spec: tomlkit.TOMLDocument, draft: Draft) -> None:
    if not draft.perils:
        return
    active, reason = draft.perils[0].active, "each takes the models above, unless it has its own"
    if not active:
        also = "and peril under [claims]" if draft.claims else "in place of claims and cost above"
        reason = f"for a tariff for each, take these lines in, {also}"
    _add(spec, "perils", [replace(peril, active=True) for peril in draft.perils], active, reason)


def _add(
    spec: tomlkit.TOMLDocument, name: str, settings: list[Setting], active: bool, reason: str = ""
) -> None:
    """A table that is not `active` is written as a comment, for the user to choose."""
    table = _filled(_table(reason), settings)
    if active:
        spec.add(name, table)
    else:
        text = tomlkit.document().add(name, table).as_string().rstrip()
        spec.add(tomlkit.nl()).add(tomlkit.comment(text))


def _table(reason: str) -> Table:
    table = tomlkit.table()
    if reason:
        table.comment(reason).trivia.comment_ws = "  "
    return table
