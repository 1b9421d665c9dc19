"""What is said of a search: its gain on the test rows, and what the user should look into."""

import math
from collections.abc import Iterator

import pandas as pd

from bayes_tariff.evaluation.scores import NOISE
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, plural, quoted
from bayes_tariff.search.formulas import Model
from bayes_tariff.search.stepwise import NOTHING_MORE, TAKEN, Search, Step
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, TOTAL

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
