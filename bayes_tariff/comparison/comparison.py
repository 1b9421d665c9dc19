"""Comparing specs on the same policies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff import progress
from bayes_tariff.comparison import kfold
from bayes_tariff.comparison.candidates import Candidates, Peers
from bayes_tariff.comparison.folds import Folds
from bayes_tariff.comparison.kfold import OutOfFold
from bayes_tariff.comparison.loo import Loo, loo
from bayes_tariff.comparison.outside_reading import OUT_OF_SAMPLE, Outside
from bayes_tariff.comparison.ranking import Entry, Ranking, rank
from bayes_tariff.comparison.target import Target, targets_of
from bayes_tariff.comparison.verdicts import level_notes, verdicts
from bayes_tariff.fitting.analysis import analyse
from bayes_tariff.io.cluster import Cluster, run_each
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import product
from bayes_tariff.model.problem import make_problems
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import cores, each
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL, perils_of
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Outcome:
    rankings: list[Ranking]  # one for each group of comparable candidates
    notes: list[Note]
    passed: bool
    folds: str
    seed: int

    @property
    def verdicts(self) -> list[str]:
        said = [text for ranking in self.rankings for text in verdicts(ranking)]
        return [*said, OUT_OF_SAMPLE] if any(x.outside for x in self.rankings) else said


def compare(
    candidates: Candidates,
    groups: list[Peers],
    folds: Folds | None,
    seed: int,
    classical: bool,
    cluster: Cluster,
    outside: Sequence[Outside] = (),
) -> Outcome:
    notes = [note for _, book in candidates.values() for note in book.notes]
    cases = [
        (name, peril_spec, book.perils[peril])
        for name, (spec, book) in candidates.items()
        for peril, peril_spec in perils_of(spec).items()
    ]
    entries: dict[tuple[str, str, str], Entry] = {}  # by spec, peril and key ratio
    wholes, passed = run_each(_on_all_rows, ((*case, seed) for case in cases), cluster), True
    for (name, spec, portfolio), (of_case, fit_notes, fit_passed) in zip(
        cases, wholes, strict=True
    ):
        for entry in of_case:
            notes += _loo_notes(name, entry.target, entry.loo, folds is not None)
        notes += fit_notes
        if folds:
            dealt, subject = folds.on(portfolio.place), _subject(name, portfolio)
            results = _on_folds(subject, (spec, portfolio, dealt), seed, classical, cluster)
            of_case = [_with_folds(entry, dealt, results, classical) for entry in of_case]
            notes += kfold.fold_notes(subject, results)
        entries |= {(name, portfolio.peril, entry.target.name): entry for entry in of_case}
        passed = passed and fit_passed

    def entry_of(name: str, target: Target) -> Entry:
        if not target.perils:
            return entries[name, target.portfolio.peril, target.name]
        parts = [entry_of(name, peril) for peril in target.perils]
        return added_up(parts, target, candidates[name][1])

    groups = _in_order(groups, [TOTAL, *(portfolio.peril for _, _, portfolio in cases)], outside)
    with progress.stage("ranking"):
        rankings = [
            rank(
                [_with_units(entry_of(*x), folds) for x in group], _outside_columns(group, outside)
            )
            for group in groups
        ]
    notes += [note for ranking in rankings for note in level_notes(ranking)]
    if outside:
        notes += [column.reading for column in outside] + [Note(Kind.OUT_OF_SAMPLE, OUT_OF_SAMPLE)]
    description = folds.description if folds else "no folds"
    return Outcome(rankings, list(dict.fromkeys(notes)), passed, description, seed)


def _with_folds(
    entry: Entry, folds: Folds, results: list[kfold.FoldResult], classical: bool
) -> Entry:
    routes = kfold.routes_of(classical)
    held = {route: kfold.gather(entry.target, route, folds, results) for route in routes}
    return replace(entry, out_of_fold=held)


def _with_units(entry: Entry, folds: Folds | None) -> Entry:
    """The groups of the folds if they are many, and else the policies."""
    portfolio = entry.target.portfolio
    unit = folds.on(portfolio.place).unit if folds else None
    unit = portfolio.repeated_policy if unit is None else unit
    return replace(entry, target=replace(entry.target, unit_of_record=unit))


def _outside_columns(group: Peers, outside: Sequence[Outside]) -> list[Outside]:
    return [column for column in outside if column.title == group[0][1].title]


def _in_order(groups: list[Peers], perils: list[str], outside: Sequence[Outside]) -> list[Peers]:
    """By peril, with a whole before its parts. Those with nothing to rank come last."""

    def place(group: Peers) -> tuple[int, ...]:
        _, target = group[0]
        of_ratio = list(KEY_RATIOS).index(target.name)
        alone = len(group) == 1 and not _outside_columns(group, outside)
        return alone, perils.index(target.portfolio.peril), -of_ratio

    return sorted(groups, key=place)


def _subject(name: str, portfolio: Portfolio) -> str:
    return f"{name}, {portfolio.peril}" if portfolio.peril else name


def _on_folds(
    name: str, case: tuple[Spec, Portfolio, Folds], seed: int, classical: bool, cluster: Cluster
) -> list[kfold.FoldResult]:
    tasks = [(*case, fold, seed, classical) for fold in case[-1].scored]
    with progress.stage(f"{name}: {len(tasks)} folds", len(tasks)) as stage, progress.hidden():

        def counted(result: kfold.FoldResult) -> kfold.FoldResult:
            stage.advance()
            return result

        if cluster:
            return [counted(result) for result in run_each(kfold.run_fold, tasks, cluster)]
        # A fold's chains fill some cores, and the next fold fills the pauses between them.
        threads = min(cores(), 1 + math.ceil(cores() / case[0].sampling.chains))
        return each(lambda task: counted(kfold.run_fold(*task)), tasks, threads=threads)


def _on_all_rows(
    name: str, spec: Spec, portfolio: Portfolio, seed: int
) -> tuple[list[Entry], list[Note], bool]:
    with progress.about(name):
        analysis, entries = analyse(spec, portfolio, make_problems(spec, portfolio), seed), []
        for target in targets_of(spec, portfolio):
            models = [analysis.models[model] for model in target.models]
            parts = [model.draws for model in models]
            in_sample = kfold.mse(target, target.mean_ratio(parts))
            terms = product(parts).terms
            # LOO is of the posterior itself, unless widening has raised its level.
            parts = [x.posterior.sample.draws if x.draws.widening == 1 else x.draws for x in models]
            entries.append(Entry(name, target, terms, loo(target, parts), in_sample, {}))
    name = _subject(name, portfolio)
    notes = about(name, (note for model in analysis.models.values() for note in model.notes()))
    if any(term.is_control for term in analysis.priced.terms):
        what = "its models are scored with their controls, and not as the tariff that is filed"
        notes.append(Note(Kind.CONTROLS, f"{name}: {what}."))
    if spec.large_losses and spec.large_losses.tail:
        notes.append(
            Note(Kind.TAIL, f"{name}: only capped costs are compared, so its tail is not fitted.")
        )
    return entries, about(portfolio.peril, portfolio.notes) + notes, analysis.passed


def _loo_notes(name: str, target: Target, scores: Loo, has_folds: bool) -> list[Note]:
    where, notes = target.portfolio.header.where, []
    advice = (
        "Go by k-fold where they differ." if has_folds else "Run k-fold as well: set folds to 10."
    )
    if (high := scores.unreliable).any():
        message = (
            f"{name}, {target.title}: Pareto k is above {scores.highest_k:.2g}, or undefined, on "
            f"{where(target.rows.line[high])}, so LOO is unsure of them. {advice}"
        )
        notes.append(Note(Kind.PARETO_K, message, warning=True))
    if scores.constant.any():
        message = (
            f"{name}, {target.title}: the log-likelihood is constant on "
            f"{where(target.rows.line[scores.constant])}, which have no Pareto k. {advice}"
        )
        notes.append(Note(Kind.CONSTANT_LIKELIHOOD, message))
    return notes


# A whole product's showing, from its perils'.
#
# The perils are independent, so a policy's log densities add up, to that of all its amounts
# together. So do its predicted key ratios. A peril that the policy lacks adds nothing.


def added_up(perils: Sequence[Entry], target: Target, book: Book) -> Entry:
    places = [book.records_of(x.target.portfolio.peril)[x.target.rows.record] for x in perils]

    def over_perils(values: list[Array], join: np.ufunc = np.add, start: float = 0.0) -> Array:
        of_record = np.full(len(book.whole), start)
        for place, of_peril in zip(places, values, strict=True):
            of_record[place] = join(of_record[place], of_peril)
        return of_record[target.rows.record]

    loo = Loo(
        over_perils([x.loo.elpd for x in perils]),
        over_perils([x.loo.fitted for x in perils]),
        over_perils([x.loo.pareto_k for x in perils], np.fmax, np.nan),
        np.zeros(len(target.rows), bool),
        perils[0].loo.draws,
    )
    # Each peril has its own share of claims that are reported, while the sum is by whole exposure.
    exposure = book.whole.measures["exposure"]
    shares = [x.target.rows.w / exposure[place] for x, place in zip(perils, places, strict=True)]
    held = {
        route: OutOfFold(
            over_perils(
                [x.out_of_fold[route].mean * known for x, known in zip(perils, shares, strict=True)]
            ),
            over_perils([x.out_of_fold[route].log_density for x in perils]),
            np.nan,
        )
        for route in perils[0].out_of_fold
    }
    return Entry(perils[0].spec, target, [], loo, np.nan, held)
