"""priors.csv: each prior in words."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.model import tail as design
from bayes_tariff.model.tail import LARGE_LOSSES, SCALE, SHAPE, SHARE, Tail
from bayes_tariff.notes import amount


def priors(fits: Iterable[Estimate], tail: Tail | None) -> pd.DataFrame:
    rows = [(fit.problem.name, *row) for fit in fits for row in _of_model(fit)]
    if tail:
        rows += [(LARGE_LOSSES, *row) for row in _of_tail(tail)]
    return pd.DataFrame(rows, columns=["model", "parameter", "prior"])


def _of_model(reference: Estimate) -> Iterator[tuple[str, str]]:
    problem = reference.problem
    settings, family = problem.settings.priors, problem.family
    centre = amount(settings.base_rate or problem.overall)
    yield "mean level", _normal(family.link_name, settings.base_rate_sd, centre)
    for term in problem.mean.terms:
        prior = reference.priors[term.name]
        rounded = prior.model_dump() | {"group_sd": float(f"{prior.group_sd:.3g}")}
        stretch = np.broadcast_to(problem.mean.levels[term.name].stretch, term.size)
        least = min(stretch.min(), 1)
        changes = [f"narrowed to sd {least * prior.effect_sd:.3g}"] * bool(least < 1) + [
            f"widened to sd {stretch[k] * prior.effect_sd:.3g} for {term.labels[k] or 'this slope'}"
            for k in np.flatnonzero(stretch > least)
        ]
        yield term.name, "; ".join([term.effect.description.format(**rounded), *changes])
    if family.learns_dispersion:
        centre = "where a row with claims varies by its own mean"
        if settings.dispersion:
            centre = amount(settings.dispersion)
        yield "dispersion", _normal("log", settings.dispersion_sd, centre)
    for term in problem.dispersion.terms:
        yield f"dispersion({term.name})", term.effect.description.format(**settings.model_dump())
    if (shape := family.shape) and problem.learns_shape:
        law = "log-uniform" if shape.logarithmic else "uniform"
        yield shape.name, f"{law} from {shape.lower:g} to {shape.upper:g}"


def _of_tail(tail: Tail) -> Iterator[tuple[str, str]]:
    normal = f"normal with sd {design.SHAPE_SD:g}, about {design.SHAPE_CENTRE:g}"
    yield SHAPE, f"{normal}, cut to the range from {design.LIGHTEST:g} to {tail.heaviest:g}"
    yield SCALE, _normal("log", design.LOG_SCALE_SD, amount(tail.cap))
    yield SHARE, f"beta with both shapes {design.SHARE_PRIOR:g}"


def _normal(scale: str, sd: float, centre: str) -> str:
    return f"normal on the {scale} scale with sd {sd:g}, about {centre}"
