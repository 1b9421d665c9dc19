"""What a tariff can price: which rows, which numbers and how much exposure.

A new value is priced if it is an ordinary one, near those that were fitted. With w the width of the
fitted range, the *margin* beyond each end is w / 2. `ranges` and `only` under [tariff] take the
place of these rules.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import as_stored, lower_edges
from bayes_tariff.portfolio.plan import Filters, ReadingPlan
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR
from bayes_tariff.portfolio.rows.filters import is_period
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Range, Variable
from bayes_tariff.spec.models import peril_behind
from bayes_tariff.spec.spec import Spec

LONGEST_EXPOSURE = 2.5  # times the longest that was fitted, or a year if that is more
CURVE_TOLERANCE = math.log(1.1)  # by which a step may differ from the curve that it stands for
OFFSET_REACH = 10.0  # the factor by which an offset may pass each fitted end
_LEAST_STEPS = 2  # beyond an end that is a whole number


def reading_plan(indicated: Indicated, spec: Spec) -> ReadingPlan:
    """The fit's plan, with the limits of its tariff. `spec` has the filing's [tariff]."""
    fitted, caps, bases = {}, {}, {}
    behind, facts = peril_behind(spec), indicated.file_facts
    for name in dict.fromkeys(behind.values()):
        layers = [indicated.perils[x] for x in behind if behind[x] == name]
        variables = {x: v for layer in layers for x, v in layer.variables.items()}
        caps[name], bases[name] = layers[0].cap, layers[0].basis
        fitted[name] = {
            x: replace(v, priced_range=_range(v, layers, facts.spans.get(v.column), spec))
            for x, v in variables.items()
        }
    return ReadingPlan(
        spec,
        fitted=fitted,
        caps=caps,
        bases=bases,
        priced_only=priced_filters(spec),
        most_exposure=_most_exposure(spec, facts.spans.get(spec.data.exposure or "")),
        file_facts=facts,
        accepted=frozenset((x.kind, x.column) for x in indicated.notes if x.doubt and x.column),
    )


def priced_filters(spec: Spec) -> Filters:
    """The fit's, but for those that chose its period: next year's policies are to be priced."""
    if spec.tariff.only is not None:
        return spec.tariff.only
    return {x: values for x, values in spec.data.only.items() if not is_period(x, values)}


def _most_exposure(spec: Spec, span: tuple[float, float] | None) -> float | None:
    in_a_year = IN_A_YEAR.get(spec.data.exposure_unit or "", 1)
    if stated := spec.tariff.ranges.get(spec.data.exposure or ""):
        return stated[1] / in_a_year
    return span and float(f"{LONGEST_EXPOSURE * max(span[1] / in_a_year, 1):.3g}")


def _range(
    variable: Variable,
    layers: Sequence[IndicatedPeril],
    span_in_file: tuple[float, float] | None,
    spec: Spec,
) -> Range | None:
    """None where any number is priced, as for a limit, which has bands far beyond those fitted."""
    if not (variable.holds_numbers or variable.is_scale) or variable.name == LIMIT_LOADING:
        return None
    if stated := spec.tariff.ranges.get(variable.source):
        return Range(float(lower_edges((stated[0],))[0]), max(as_stored(stated[1])))
    if variable.numeric:
        return None if variable.span is None else _of_slope(variable, variable.span)
    if variable.has_knots or variable.is_scale:
        return _of_curve(variable, layers)
    if span_in_file is None:
        return None
    # The user has left the end bands open, so only what cannot belong in them is refused.
    ends = [*span_in_file, *(variable.settings.bands or ())]
    low, high = min(ends), max(ends)
    return _around(low, high, *np.maximum(_margins(variable, low, high), 2 * (high - low)))


def _of_slope(variable: Variable, span: Array) -> Range:
    if variable.is_offset:  # its effect is known, so only a code or another unit is refused
        low, high = variable.as_in_column(span + np.log(OFFSET_REACH) * np.array([-1, 1]))
        return Range(float(f"{low:.3g}"), float(f"{high:.3g}"))
    low, high = variable.as_in_column(span).tolist()
    if not variable.logged and (low, high) == (0, 1) and variable.role == "rated":
        return Range(0, 1)  # a flag or a share
    if not variable.logged:
        return _around(low, high, *_margins(variable, low, high))
    times = max(math.sqrt(high / low), 1.1)  # that is w / 2 on the log scale
    return Range(float(f"{low / times:.3g}"), float(f"{high * times:.3g}"))


def _margins(variable: Variable, low: float, high: float) -> tuple[float, float]:
    """Below and above. Time runs on, so a period gets 2 w ahead, and at least five more."""
    margin = max((high - low) / 2, _LEAST_STEPS * (low % 1 == high % 1 == 0))
    ends = (f"{x:.0f}" for x in (low, high))
    is_time = variable.role == "held" or is_period(variable.column, ends)
    return margin, max(2 * (high - low), 5) if is_time else margin


def _around(low: float, high: float, below: float, above: float) -> Range:
    """No negative number if none was fitted, nor a 0 or a 1 far below all the others."""
    floor = -np.inf if low < 0 else low / 10 if low > 5 else 0
    lowest = max(low - _rounded(below), _rounded(floor))
    return Range(float(f"{lowest:.15g}"), float(f"{high + _rounded(above):.15g}"))


def _rounded(x: float) -> float:
    return float(f"{x:.2g}")


def _of_curve(variable: Variable, layers: Sequence[IndicatedPeril]) -> Range:
    """A curve is filed as steps, and a new value takes the rate of the step that it is on.

    With the slope s of the log rate there, a step stands for the curve for a distance of
    `CURVE_TOLERANCE` / s. Where the data are thin, a curve may jump about between values that are
    close. So a step always reaches a tenth of its own size, up to w / 10, and an end a fifth of its
    size, within the margin.
    """
    if variable.span is not None:
        low, high = variable.span.tolist()
        edges = np.array([low, *(variable.settings.bands or ()), high])
        x = (edges[1:] + edges[:-1]) / 2
    else:
        assert variable.positions is not None
        x = variable.positions[np.isfinite(variable.positions)]
        values = [*x.tolist(), *variable.spellings.by_number]  # with those that are merged
        low, high = min(values), max(values)
    rises = sum(_rises(variable, layer) for layer in layers)[: len(x) - 1]  # type: ignore[index]
    reach = np.diff(x) * CURVE_TOLERANCE / np.maximum(rises, 1e-9)

    ends = zip((low, high), _margins(variable, low, high), (reach[:1], reach[-1:]), strict=True)
    below, above = (
        min(margin, max(*of_end, abs(end) / 5, _LEAST_STEPS * (end % 1 == 0)))
        for end, margin, of_end in ends
    )
    reach = np.maximum(reach, np.minimum(np.abs(x[:-1]), high - low) / 10)
    gaps = (
        (float(f"{start + _rounded(distance):.15g}"), stop)
        for start, stop, distance in zip(x[:-1].tolist(), x[1:].tolist(), reach, strict=True)
        if not variable.has_knots and not (start % 1 == 0 and stop == start + 1)
    )
    stops = ((start, float(lower_edges((stop,))[0])) for start, stop in gaps)
    return _around(low, high, below, above)._replace(gaps=tuple(x for x in stops if x[0] < x[1]))


def _rises(variable: Variable, peril: IndicatedPeril) -> Array:
    """The most by which the log rate differs from each level to the next."""
    rises = np.zeros(len(variable.levels) - 1)
    for term in peril.rated.terms:
        names, shape = [x.name for x in term.factors], [len(x.levels) for x in term.factors]
        if variable.name in names and not term.numerics and term.size == math.prod(shape):
            logs = peril.rated.values[term.name].mean(axis=1).reshape(shape)
            logs = np.moveaxis(logs, names.index(variable.name), 0).reshape(len(rises) + 1, -1)
            rises += np.abs(np.diff(logs, axis=0)).max(axis=1)
    return rises
