"""A comparison's LOO as ArviZ's own result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_tariff.bayes import compat
from bayes_tariff.comparison.ranking import RankedSpec, Ranking
from bayes_tariff.notes import InputError, nearest, quoted
from bayes_tariff.spec.models import TOTAL


def loo_of_spec(
    rankings: Sequence[Ranking], name: str, model: str | None, peril: str | None
) -> Any:
    with_it = [x for x in rankings if name in _names(x)]
    if not with_it:
        names = dict.fromkeys(spec for ranking in rankings for spec in _names(ranking))
        if any(column.name == name for ranking in rankings for column in ranking.outside):
            raise InputError(
                f'"{name}" is a column of outside predictions, which have no density and so no '
                f"LOO. Go by cv_deviance in the table, or name one of {quoted(names)}."
            )
        raise InputError(f'This comparison has no spec "{name}". {nearest(str(name), names)}')
    (ranking,) = _chosen(with_it, f'"{name}"', model, peril)
    return _elpd_data(ranking.specs[_names(ranking).index(name)])


def loo_by_spec(
    rankings: Sequence[Ranking], model: str | None, peril: str | None
) -> dict[str, Any]:
    first, *others = _chosen(rankings, "This comparison", model, peril)
    if others:
        groups = "; and ".join(quoted(_names(ranking)) for ranking in (first, *others))
        raise InputError(
            f"The specs model {first.title} on different rows or amounts, so they are ranked in "
            f"separate groups: {groups}. Take those of one group by name, with loo()."
        )
    return {spec.name: _elpd_data(spec) for spec in first.specs}


def _names(ranking: Ranking) -> list[str]:
    return [spec.name for spec in ranking.specs]


def _chosen(
    rankings: Sequence[Ranking], subject: str, model: str | None, peril: str | None
) -> list[Ranking]:
    """Those of one model and one peril. By default, the first model and the sum of the perils."""
    if peril is not None:
        perils = dict.fromkeys(x.peril for x in rankings if x.peril)
        if peril not in perils:
            remedy = nearest(str(peril), perils) or "Leave peril out."
            raise InputError(f'{subject} has no peril "{peril}". {remedy}')
        rankings = [x for x in rankings if x.peril == peril]
    if model is not None:
        if model not in (models := dict.fromkeys(x.model for x in rankings)):
            where = f' for "{peril}"' if peril else ""
            raise InputError(
                f'{subject} has no model "{model}"{where}. Name one of {quoted(models)}.'
            )
        rankings = [x for x in rankings if x.model == model]
    rankings = [x for x in rankings if x.peril == TOTAL] or rankings
    if len(perils := dict.fromkeys(x.peril for x in rankings if x.peril)) > 1:
        raise InputError(f"{subject} has several perils. Give peril as one of {quoted(perils)}.")
    return [x for x in rankings if x.title == rankings[0].title]


def _elpd_data(spec: RankedSpec) -> Any:
    """ArviZ takes its points as independent, so the rows of a policy or a group make one point.

    A comparison merges no policies, so a row never stands for several. Ratios that were too even to
    need smoothing are bounded, which puts their Pareto k at 0 or below; they are given 0.
    """
    loo, unit = spec.loo, np.arange(len(spec.line)) if spec.unit is None else spec.unit
    _, first_row, point = np.unique(unit, return_index=True, return_inverse=True)
    elpd, pareto_k = np.bincount(point, loo.elpd), np.full(len(first_row), -np.inf)
    np.maximum.at(pareto_k, point, np.where(np.isnan(loo.pareto_k), 0.0, loo.pareto_k))
    order = np.argsort(first_row)
    line = spec.line[first_row[order]]
    return compat.elpd_data(
        elpd[order], pareto_k[order], line, loo.parameters, loo.draws, loo.highest_k
    )
