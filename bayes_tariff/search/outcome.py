"""The search over all the models of a spec."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.comparison.scores import NOISE
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import rows_of
from bayes_tariff.notes import InputError, Note, amount, plural, quoted
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.search.assessment import tables_of
from bayes_tariff.search.bands import bands_of
from bayes_tariff.search.formulas import Model, models_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.split import CHOOSE, CONFIRM, TEST, Split
from bayes_tariff.search.stepwise import NOTHING_MORE, TAKEN, Limits, Search, Step
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, TOTAL
from bayes_tariff.spec.spec import Spec

_FEWEST_WITH_CLAIMS = {CHOOSE: ("choose", 10), CONFIRM: ("confirm", 3), TEST: ("test", 2)}


@dataclass(frozen=True)
class Outcome:
    start: Spec
    spec: Spec
    steps: dict[Model, list[Step]]
    tables: dict[str, pd.DataFrame]
    verdicts: list[str]  # one for each row of the gains
    notes: list[Note]
    split: str  # in words
    seed: int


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
    pools = {peril: Pool(spare, bands, own) for peril, own in book.perils.items()}
    lacking = {x: _lacks(x, book.perils[x.peril], split) for x in models_in(start)}
    models = [model for model, lack in lacking.items() if not lack]
    if not models:
        raise InputError(*lacking.values())
    notes = [Note(Kind.SEARCH, f"{x} Its formula stays.", True) for x in lacking.values() if x]
    spec, searches = start, []
    for left, model in zip(range(len(models), 0, -1), models, strict=True):
        now, pool = time.monotonic(), pools[model.peril]
        own = replace(limits, deadline=now + (limits.deadline - now) / left)
        with progress.about(model.title):
            found = Search(spec, model, pool, split.on(pool.loaded.place), own, cluster)
            found.run()
        spec = found.spec
        searches.append(found)
    with progress.stage("scoring the test rows"):
        tables = tables_of(start, spec, book, split, searches)
    notes += dict.fromkeys(note for found in searches for note in notes_on(found))
    notes += notes_on_losses(tables["gains"])
    steps = {found.model: found.steps for found in searches}
    said = verdicts(tables["gains"], steps)
    return Outcome(start, spec, steps, tables, said, notes, _in_words(split), seed)


def _lacks(model: Model, portfolio: Portfolio, split: Split) -> str:
    rows = rows_of(portfolio, model.name)
    roles = split.role[portfolio.place][rows.record[rows.y > 0]]
    for role, (purpose, fewest) in _FEWEST_WITH_CLAIMS.items():
        if (count := int((roles == role).sum())) < fewest:
            return (
                f"{model.title}: only {plural(count, 'row')} with claims would {purpose} the "
                f"terms, and a search needs {fewest}. Give it more data, or write that formula by "
                "hand."
            )
    return ""


def _in_words(split: Split) -> str:
    choose, confirm, test = np.bincount(split.role)
    return (
        f"The rows were split {split.description}: {choose:,} chose the steps, {confirm:,} "
        f"confirmed them, and {test:,} were kept for the test."
    )


# What is said of a search: its gain on the test rows, and what the user should look into.


_ENOUGH_TO_TELL = 20  # test rows with claims, for a standard error to mean much
_SAME = 5e-5  # a share of the deviance that would be shown as 0.00%
# Shares of the deviance that a rating factor hardly ever explains:
_TOO_GOOD_FOR_POLICIES, _TOO_GOOD_FOR_CLAIMS = 0.2, 0.5


def verdicts(gains: pd.DataFrame, steps: dict[Model, list[Step]]) -> list[str]:
    changed = [model for model, own in steps.items() if any(x.result == TAKEN for x in own)]
    said = []
    for _, row in gains.iterrows():
        model = Model(row.get("peril", SOLE), row["model"])
        title = model.title.capitalize() if model.peril in (SOLE, TOTAL) else model.title
        if model in steps:
            size = f"{plural(row['terms'], 'term')}, with {plural(row['rates'], 'rate')}. "
            size, has_changed = size if row["terms"] else "A flat rate. ", model in changed
        else:  # a product of two parts, or a sum of perils
            size, has_changed = "", any(model.peril in (x.peril, TOTAL) for x in changed)
        said.append(f"{title}: {size}{_gain(row) if has_changed else 'No step was taken.'}")
    return said


def _gain(row: pd.Series) -> str:
    gain, se, share = row["gain"], row["se_gain"], abs(row["gain"]) / row["start_deviance"]
    text = f"On {plural(row['test_rows'], 'row')} that the search never saw, the deviance"
    if share < _SAME:
        return f"{text} is the same as the starting spec's."
    noise = "That is more than noise." if abs(gain) > NOISE * se else "That is within noise."
    return (
        f"{text} {'falls' if gain > 0 else 'rises'} from the starting spec's by "
        f"{amount(abs(gain))} ± {amount(se)}, or {share:.2%}. "
        + (
            "Too few have claims to tell."
            if row["test_rows_with_claims"] < _ENOUGH_TO_TELL
            else noise
        )
    )


def notes_on_losses(gains: pd.DataFrame) -> list[Note]:
    """Weak terms that went one by one may have been worth something together."""
    worse = gains[
        (gains["gain"] < -NOISE * gains["se_gain"])
        & (gains["test_rows_with_claims"] >= _ENOUGH_TO_TELL)
    ]
    worse = worse[-worse["gain"] > _SAME * worse["start_deviance"]]
    titles = [Model(row.get("peril", SOLE), row["model"]).title for _, row in worse.iterrows()]
    message = (
        f"The starting spec predicts the test rows better, for {quoted(titles, 12)}. Rank the "
        "two with compare before you choose. Any terms that were dropped may be worth putting back."
    )
    return [Note(Kind.SEARCH, message, warning=True)] if titles else []


def notes_on(found: Search) -> Iterator[Note]:
    title, problem = found.model.title, found.trial.fit.problem
    if found.room < 0:
        message = (
            f"{title}: the terms that the search must leave alone are over the limit on terms."
        )
        yield Note(Kind.SEARCH, message, warning=True)
    elif found.ended_by != NOTHING_MORE:
        message = (
            f"{title}: the search stopped at the {found.ended_by}, with the best formula so far. "
            "A higher limit may find more."
        )
        yield Note(Kind.SEARCH, message)
    if any(block.positive for own in problem.mean.blocks.values() for block in own):
        message = (
            f"{title}: a monotone term is fitted here as a free curve, for the test rows too. If "
            "the data go against its order, the tariff will predict less well than is shown."
        )
        yield Note(Kind.SEARCH, message)
    if found.has_few_rows:
        message = (
            f"{title}: only {len(problem.rows):,} rows chose the terms, so the choice is "
            "unsure. With so few, write formulas by hand and rank them with compare."
        )
        yield Note(Kind.SEARCH, message, warning=True)
    for why in found.stand_ins.values():
        yield Note(Kind.SEARCH, f"{why}. So the search leaves it alone.")
    reasons: dict[str, list[str]] = {}
    for term, why in sorted(found.pool.refusals.items()):
        reasons.setdefault(" ".join(why.split()), []).append(term)
    for why, terms in reasons.items():
        yield Note(Kind.SEARCH, f"{quoted(terms)} could not be tried: {why}", warning=True)
    bound = _too_good(found) * found.first_deviance
    for step in (x for x in found.steps if x.result == TAKEN and x.gain > bound):
        message = (
            f"{title}: {step.term} explains {step.gain / found.first_deviance:.0%} of the "
            "deviance, which a rating factor hardly ever does. If it is known only after a "
            "claim, name the other columns in --columns (columns= in Python)."
        )
        yield Note(Kind.SEARCH, message, warning=True)


def _too_good(found: Search) -> float:
    """Where rows are cells of many policies, a factor may well explain nearly all."""
    rows = found.trial.fit.problem.rows
    if KEY_RATIOS[found.model.name].weight == "claims":
        return _TOO_GOOD_FOR_CLAIMS if (rows.w == 1).mean() > 0.5 else math.inf
    return _TOO_GOOD_FOR_POLICIES if (rows.y == 0).mean() > 0.5 else math.inf
