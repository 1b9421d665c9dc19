"""Comparing specs on the same policies."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from bayes_tariff import progress
from bayes_tariff.design.draws import product
from bayes_tariff.design.problem import make_problems
from bayes_tariff.evaluation import kfold
from bayes_tariff.evaluation.analysis import analyse
from bayes_tariff.evaluation.candidates import Candidates, Group
from bayes_tariff.evaluation.folds import Folds
from bayes_tariff.evaluation.loo import Loo, loo
from bayes_tariff.evaluation.ranking import Entry, rank, verdict
from bayes_tariff.evaluation.sums import added_up
from bayes_tariff.evaluation.target import Target, targets_of
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.cores import cores, each
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.reading.cluster import Cluster, run_each
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL, perils_of
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Outcome:
    tables: dict[str, pd.DataFrame]
    verdicts: list[str]
    notes: list[Note]
    passed: bool
    folds: str
    seed: int


def compare(
    candidates: Candidates,
    groups: list[Group],
    folds: Folds | None,
    seed: int,
    classical: bool,
    cluster: Cluster,
) -> Outcome:
    entries: dict[tuple[str, str], Entry] = {}
    notes = [note for _, book in candidates.values() for note in book.notes]
    cases = [
        (name, own, book.perils[peril])
        for name, (spec, book) in candidates.items()
        for peril, own in perils_of(spec).items()
    ]
    wholes, passed = run_each(_on_all_rows, ((*case, seed) for case in cases), cluster), True
    for (name, spec, portfolio), (found, own_notes, own_passed) in zip(cases, wholes, strict=True):
        dealt, subject = folds and folds.on(portfolio.place), _subject(name, portfolio)
        results = (
            _on_folds(subject, (spec, portfolio, dealt), seed, classical, cluster) if dealt else []
        )
        routes = [kfold.POSTERIOR, kfold.CLASSICAL][: 1 + classical]
        for entry in found:
            held = (
                {route: kfold.gather(entry.target, route, dealt, results) for route in routes}
                if dealt
                else {}
            )
            entries[name, entry.target.title] = replace(entry, out_of_fold=held)
            notes += _loo_notes(name, entry.target, entry.loo, folds is not None)
        notes += own_notes + kfold.fold_notes(subject, results)
        passed = passed and own_passed
    for name, target in (x for group in groups for x in group if x[1].portfolio.peril == TOTAL):
        parts = [entries[name, f"{peril}, {target.name}"] for peril in target.models]
        entries[name, target.title] = added_up(parts, target, candidates[name][1])

    perils = [TOTAL, *(portfolio.peril for _, _, portfolio in cases)]

    def order(group: Group) -> tuple[int, ...]:
        _, target = group[0]
        place = perils.index(target.portfolio.peril)
        return len(group) == 1, place, -list(KEY_RATIOS).index(target.name)

    groups.sort(key=order)
    with progress.stage("ranking"):
        ranked = [rank([entries[name, target.title] for name, target in group]) for group in groups]
    verdicts = [
        verdict(x["comparison"], group[0][1]) for x, group in zip(ranked, groups, strict=True)
    ]
    for own, group in zip(ranked, groups, strict=True):
        for table in own.values() if any(perils[1:]) else ():
            table.insert(1, "peril", group[0][1].portfolio.peril)
    names = dict.fromkeys(name for tables in ranked for name in tables)
    tables = {
        name: pd.concat(
            [t[name].assign(group=i) for i, t in enumerate(ranked, 1) if name in t],
            ignore_index=True,
        )
        for name in names
    }
    return Outcome(
        tables,
        verdicts,
        list(dict.fromkeys(notes)),
        passed,
        folds.description if folds else "no folds",
        seed,
    )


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
            parts = [analysis.models[model].draws for model in target.models]
            in_sample = kfold.mse(target, target.mean_ratio(parts))
            terms = product(parts).terms
            entries.append(Entry(name, target, terms, loo(target, parts), in_sample, {}))
    name = _subject(name, portfolio)
    own = about(name, (note for model in analysis.models.values() for note in model.notes()))
    if any(term.is_control for term in analysis.priced.terms):
        what = "its models are scored with their controls, and not as the tariff that is filed"
        own.append(Note("controls", f"{name}: {what}."))
    if spec.large_losses and spec.large_losses.tail:
        own.append(
            Note("tail", f"{name}: only capped costs are compared, so its tail is not fitted.")
        )
    return entries, about(portfolio.peril, portfolio.notes) + own, analysis.passed


def _loo_notes(name: str, target: Target, found: Loo, has_folds: bool) -> list[Note]:
    where, notes = target.portfolio.header.where, []
    advice = (
        "Go by k-fold where they differ." if has_folds else "Run k-fold as well: set folds to 10."
    )
    if (high := found.unreliable).any():
        message = (
            f"{name}, {target.title}: Pareto k is above {found.highest_k:.2g}, or undefined, on "
            f"{where(target.rows.line[high])}, so LOO is unsure of them. {advice}"
        )
        notes.append(Note("pareto_k", message, warning=True))
    if found.constant.any():
        message = (
            f"{name}, {target.title}: the log-likelihood is constant on "
            f"{where(target.rows.line[found.constant])}, which have no Pareto k. {advice}"
        )
        notes.append(Note("constant_likelihood", message))
    return notes
