"""What is said of each ranking."""

import math
from collections.abc import Sequence

from bayes_tariff.comparison.outside_gains import Gain, leading
from bayes_tariff.comparison.ranking import RankedColumn, RankedSpec, Ranking
from bayes_tariff.comparison.scores import NOISE, TIE, Score
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount, some
from bayes_tariff.spec.models import TOTAL

_SAME_LEVEL = 0.02  # two totals this near need no second verdict
_FAIR_LEVEL = 0.05  # a total this near the actual needs no warning


def verdicts(ranking: Ranking) -> list[str]:
    """The verdict on the specs, and then two on each outside column: who wins, and where."""
    specs, best = ranking.specs, ranking.specs[0]
    said = [_on_specs(specs)] if len(specs) > 1 or not ranking.outside else []
    for column in ranking.outside:
        said.append(_against(column, best.name) + _at_one_level(column, best))
        if column.gains:
            gains = column.gains.ranked
            said.append(_where(gains, column.name) + _unexplained(gains, column))
        else:
            said.append(f"to see where {column.name} gains, give a spec that has factors.")
    return [f"{_heading(ranking)}: {text}" for text in said]


def level_notes(ranking: Ranking) -> list[Note]:
    """A warning for each column whose total is off the actual by more than chance."""
    notes = []
    for column in ranking.outside:
        name, (ratio, error) = column.name, column.level_and_shape.expected_to_actual
        if abs(ratio - 1) > max(_FAIR_LEVEL, NOISE * error):
            message = (
                f'"{name}", {ranking.title}: its total is {amount(ratio)} times the actual, which '
                f'is more than chance. If it is misread, write "{name}=MODEL:ratio" or '
                f'"{name}=MODEL:amount". If it carries loadings, or costs are capped here, go by '
                "rebalanced_deviance: cv_deviance and rank are of the column as given."
            )
            notes.append(Note(Kind.OUTSIDE_TOTAL, message, warning=True))
    return notes


def _heading(ranking: Ranking) -> str:
    peril, ratio = ranking.peril, ranking.model.replace("_", " ")
    return f"{'All perils' if peril == TOTAL else peril}, {ratio}" if peril else ratio.capitalize()


def _on_specs(specs: Sequence[RankedSpec]) -> str:
    """Who leads, by how much, and whether k-fold agrees. Only a lead beyond noise is a win."""
    best, *others = specs
    if not others:
        return f"only {best.name} models these rows, so there is nothing to rank."
    behind = [spec for spec in others if spec.is_clearly_behind]
    close = [spec for spec in others if not spec.is_clearly_behind]
    rival = (close or behind)[0]
    gap, error = -rival.elpd_diff.value, rival.elpd_diff.se
    lead = f"by {gap:,.1f} ± {error:,.1f} in elpd"
    if not close:
        text = f"{best.name} wins, {lead} over {rival.name}. That is more than noise."
        return f"{text} {_by_folds(specs, rival)}"
    if max(gap, error) < TIE:
        text = f"{best.name} and {rival.name} tie."
    else:
        text = (
            f"no clear winner. {best.name} leads {rival.name} {lead}, which is within noise. "
            f"{_by_folds(specs, rival)}"
        )
    if behind:
        text += f" Clearly behind {best.name}: {some([spec.name for spec in behind])}."
    return text


def _by_folds(specs: Sequence[RankedSpec], rival: RankedSpec) -> str:
    if not rival.kfold:
        return "k-fold was not run."
    kfolds = {spec.name: spec.kfold for spec in specs if spec.kfold}
    leader = max(kfolds, key=lambda name: kfolds[name].elpd.value)
    if leader == specs[0].name:
        gap, error = rival.kfold.elpd_diff
        return f"k-fold agrees, by {-gap:,.1f} ± {error:,.1f}."
    gap, error = kfolds[leader].elpd_diff
    return f"k-fold disagrees: it prefers {leader}, by {gap:,.1f} ± {error:,.1f}."


def _against(column: RankedColumn, best: str) -> str:
    text = f"{column.name} (outside) {_lead(column.held_out.deviance_diff, best)}"
    gini, slope = column.held_out.gini_diff, column.level_and_shape.double_lift_slope
    if math.isnan(slope.value):  # the two are in proportion
        return text
    return (
        f"{text} Its Gini differs by {gini.value:+z.3f} ± {gini.se:.3f}. The double-lift slope is "
        f"{slope.value:z.2f} ± {slope.se:.2f}, where 0 sides with {best} and 1 with {column.name}."
    )


def _at_one_level(column: RankedColumn, best: RankedSpec) -> str:
    assert best.kfold and best.kfold.level_and_shape
    of_column, of_best = column.level_and_shape, best.kfold.level_and_shape
    if abs(of_column.rebalancing - 1) < _SAME_LEVEL:
        return ""
    return (
        f" But its total is {of_column.expected_to_actual.value:,.2f} times the actual, and that "
        f"of {best.name} is {of_best.expected_to_actual.value:,.2f}. Scaled to the same total, it "
        f"{_lead(of_column.rebalanced_deviance_diff, best.name)}"
    )


def _lead(deviance_diff: Score, best: str) -> str:
    gap, error = deviance_diff
    if max(abs(gap), error) < TIE:
        return f"ties with {best}."
    by = f"by {abs(gap):,.1f} ± {error:,.1f} in held-out deviance"
    if abs(gap) > NOISE * error:
        return f"{'beats' if gap < 0 else 'trails'} {best} {by}. That is more than noise."
    side = "ahead" if gap < 0 else "behind"
    return f"cannot be told from {best}: it is {side} {by}, which is within noise."


def _where(gains: Sequence[Gain], column: str) -> str:
    real = [gain for gain in gains if gain.is_more_than_noise]
    if not real:
        text = f"no factor or pair of the specs shows a gain for {column} that is more than noise."
        if hints := leading(gains):
            text += f" Worth a trial, though chance could give as much: {_listed(hints)}."
        return text
    kinds = {"factor": [x for x in real if not x.is_pair], "pair": [x for x in real if x.is_pair]}
    places = [f"by {kind}, in {_listed(leading(x))}" for kind, x in kinds.items() if x]
    return f"{column} gains {'; and '.join(places)}."


def _unexplained(gains: Sequence[Gain], column: RankedColumn) -> str:
    """Said if a clear lead at the same total is over twice the sum of the gains, which overlap."""
    gap, error = column.level_and_shape.rebalanced_deviance_diff
    explained = sum(max(gain.fall_in_deviance.value, 0) for gain in gains)
    if -gap <= max(NOISE * error, 2 * explained, TIE):
        return ""
    return (
        " Most of its lead lies elsewhere: in columns that no spec uses, in finer detail, or in "
        "three factors at once."
    )


def _listed(gains: Sequence[Gain]) -> str:
    return ", ".join(
        f"{x.name} ({x.fall_in_deviance.value:,.1f} ± {x.fall_in_deviance.se:,.1f}, most at "
        f"{x.differs_most}: × {x.correction:.2f})"
        for x in gains
    )
