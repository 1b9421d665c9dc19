"""The search over all the models of a spec, with its verdicts and notes."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff import progress
from bayes_tariff.comparison.scores import NOISE
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import rows_of
from bayes_tariff.notes import InputError, Note, about, amount, plural, quoted
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.search.assessment import Finding, Gain, assess
from bayes_tariff.search.bands import bands_of
from bayes_tariff.search.formulas import Model, models_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.split import TEST, TRAINING, VALIDATION, Split
from bayes_tariff.search.stepwise import NOTHING_MORE, TAKEN, Limits, Search
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL
from bayes_tariff.spec.spec import Spec

_FEWEST_WITH_CLAIMS = {TRAINING: ("choose", 10), VALIDATION: ("confirm", 3), TEST: ("test", 2)}
_ENOUGH_TO_TELL = 20  # test rows with claims, for a standard error to mean much
_SAME = 5e-5  # a share of the deviance that would be shown as 0.00%
# Shares of the deviance that a rating factor hardly ever explains:
_TOO_GOOD_FOR_POLICIES, _TOO_GOOD_FOR_CLAIMS = 0.2, 0.5
_IF_TOO_FEW = "Give it more data, or write that formula by hand."


@dataclass(frozen=True)
class Outcome:
    start: Spec
    spec: Spec
    findings: dict[Model, Finding]  # of the models that were searched
    gains: dict[Model, Gain]  # also of the product of two parts, and of the sum of the perils
    notes: list[Note]
    split: str  # in words
    seed: int

    @property
    def verdicts(self) -> list[str]:
        """One for each of the gains."""
        return [_verdict(model, gain, self.findings) for model, gain in self.gains.items()]


@one_thread_for_blas
def search(
    start: Spec,
    book: Book,
    spare: Sequence[Variable],
    split: Split,
    limits: Limits,
    seed: int,
    cluster: Cluster,
) -> Outcome:
    """One model after another, each with an equal share of the time that is left."""
    bands = bands_of(start, spare, book.whole)
    pools = {peril: Pool(spare, bands, portfolio) for peril, portfolio in book.perils.items()}
    shortages = {x: _too_few_claims(x, book.perils[x.peril], split) for x in models_in(start)}
    models = [model for model, shortage in shortages.items() if not shortage]
    notes = [shortage for shortage in shortages.values() if shortage]
    if not models:
        raise InputError(*notes)
    notes = [replace(x, warning=True, remedy=f"{_IF_TOO_FEW} Its formula stays.") for x in notes]
    spec, searches = start, []
    for left, model in zip(range(len(models), 0, -1), models, strict=True):
        now, pool = time.monotonic(), pools[model.peril]
        share = replace(limits, deadline=now + (limits.deadline - now) / left)
        with progress.about(model.title):
            stepwise = Search(spec, model, pool, split.on(pool.loaded.place), share, cluster)
            stepwise.run()
        spec = stepwise.spec
        searches.append(stepwise)
    with progress.stage("scoring the test rows"):
        findings, gains = assess(start, spec, book, split, searches)
    notes += dict.fromkeys(note for stepwise in searches for note in _notes_on(stepwise))
    notes += _notes_on_losses(gains)
    return Outcome(start, spec, findings, gains, notes, _in_words(split), seed)


def _too_few_claims(model: Model, portfolio: Portfolio, split: Split) -> Note | None:
    rows = rows_of(portfolio, model.name)
    roles = split.role[portfolio.place][rows.record[rows.y > 0]]
    for role, (purpose, fewest) in _FEWEST_WITH_CLAIMS.items():
        if (count := int((roles == role).sum())) < fewest:
            cause = (
                f"only {plural(count, 'row')} with claims would {purpose} the terms, and a search "
                f"needs {fewest}"
            )
            return Note(Kind.SEARCH, cause, source=model.title, remedy=_IF_TOO_FEW)
    return None


def _in_words(split: Split) -> str:
    training, validation, test = np.bincount(split.role)
    return (
        f"The rows were split {split.description}: {training:,} for training, {validation:,} for "
        f"validation, and {test:,} for the test."
    )


def _verdict(model: Model, gain: Gain, findings: dict[Model, Finding]) -> str:
    title = model.title.capitalize() if model.peril in ("", TOTAL) else model.title
    if finding := findings.get(model):
        size = f"{plural(finding.terms, 'term')}, with {plural(finding.rates, 'rate')}. "
        size, parts = size if finding.terms else "A flat rate. ", [finding]
    else:  # a product of two parts, or a sum of perils
        size, parts = "", [findings[x] for x in findings if model.peril in (x.peril, TOTAL)]
    has_changed = any(part.has_changed for part in parts)
    return f"{title}: {size}{_gain_in_words(gain) if has_changed else 'No step was taken.'}"


def _gain_in_words(tested: Gain) -> str:
    gain, se, share = tested.gain, tested.se_gain, abs(tested.gain) / tested.start_deviance
    text = f"On {plural(tested.test_rows, 'row')} that the search never saw, the deviance"
    if share < _SAME:
        return f"{text} is the same as the starting spec's."
    noise = "That is more than noise." if abs(gain) > NOISE * se else "That is within noise."
    if tested.test_rows_with_claims < _ENOUGH_TO_TELL:
        noise = "Too few have claims to tell."
    return (
        f"{text} {'falls' if gain > 0 else 'rises'} from the starting spec's by "
        f"{amount(abs(gain))} ± {amount(se)}, or {share:.2%}. {noise}"
    )


def _notes_on_losses(gains: dict[Model, Gain]) -> list[Note]:
    """Weak terms that went one by one may have been worth something together."""
    titles = [
        model.title
        for model, x in gains.items()
        if -x.gain > max(NOISE * x.se_gain, _SAME * x.start_deviance)
        and x.test_rows_with_claims >= _ENOUGH_TO_TELL
    ]
    message = (
        f"The starting spec predicts the test rows better, for {quoted(titles, 12)}. Rank the "
        "two with compare before you choose. Any terms that were dropped may be worth putting back."
    )
    return [Note(Kind.SEARCH, message, warning=True)] if titles else []


def _notes_on(stepwise: Search) -> Iterator[Note]:
    title, problem = stepwise.model.title, stepwise.trial.fit.problem
    if stepwise.room < 0:
        message = (
            f"{title}: the terms that the search must leave alone are over the limit on terms."
        )
        yield Note(Kind.SEARCH, message, warning=True)
    elif stepwise.ended_by != NOTHING_MORE:
        message = (
            f"{title}: the search stopped at the {stepwise.ended_by}, with the best formula so "
            "far. A higher limit may find more."
        )
        yield Note(Kind.SEARCH, message)
    if any(block.positive for blocks in problem.mean.blocks.values() for block in blocks):
        message = (
            f"{title}: a monotone term is fitted here as a free curve, for the test rows too. If "
            "the data go against its order, the tariff will predict less well than is shown."
        )
        yield Note(Kind.SEARCH, message)
    if stepwise.has_few_rows:
        message = (
            f"{title}: only {len(problem.rows):,} rows chose the terms, so the choice is "
            "unsure. With so few, write formulas by hand and rank them with compare."
        )
        yield Note(Kind.SEARCH, message, warning=True)
    for name, other in stepwise.overlaps.items():
        cause = f'"{name}" overlaps with "{other}", and {stepwise.reserved[other]}'
        yield Note(Kind.SEARCH, cause, remedy="So the search leaves it alone.")
    refused: dict[Note, list[str]] = {}
    for term, refusals in sorted(stepwise.pool.refusals.items()):
        for refusal in refusals:
            refused.setdefault(refusal, []).append(term)
    for refusal, terms in refused.items():
        yield from as_warnings(f"{quoted(terms)} could not be tried", [refusal])
    bound = _too_good(stepwise) * stepwise.first_deviance
    for step in (x for x in stepwise.steps if x.result == TAKEN and x.gain > bound):
        message = (
            f"{title}: {step.term} explains {step.gain / stepwise.first_deviance:.0%} of the "
            "deviance, which a rating factor hardly ever does. If it is known only after a "
            "claim, name the other columns in --columns (columns= in Python)."
        )
        yield Note(Kind.SEARCH, message, warning=True)


def as_warnings(subject: str, problems: Iterable[Note]) -> list[Note]:
    """What would stop a fit, but does not stop a search."""
    return [replace(x, kind=Kind.SEARCH, warning=True) for x in about(subject, problems)]


def _too_good(stepwise: Search) -> float:
    """Where rows are cells of many policies, a factor may well explain nearly all."""
    rows = stepwise.trial.fit.problem.rows
    if KEY_RATIOS[stepwise.model.name].weight == "claims":
        return _TOO_GOOD_FOR_CLAIMS if (rows.w == 1).mean() > 0.5 else math.inf
    return _TOO_GOOD_FOR_POLICIES if (rows.y == 0).mean() > 0.5 else math.inf
