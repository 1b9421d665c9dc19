"""One model on one portfolio, reduced to cells without approximation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_tariff.families.base import Family
from bayes_tariff.model.control_notes import trend_notes, unseen_combinations
from bayes_tariff.model.judgement import judge_terms
from bayes_tariff.model.predictor import Design, Predictor, make_predictor
from bayes_tariff.model.r_habits import numbers_as_levels, offset_notes, refuse_weight_as_offset
from bayes_tariff.model.support import Gaps, level_end_notes, unsupported_gaps
from bayes_tariff.model.terms import Term, make_terms, patterns
from bayes_tariff.notes import InputError, Note, gathering, stop_on_doubts
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.portfolio.pairs import Pairs
from bayes_tariff.portfolio.portfolio import Columns, Portfolio, take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.spec import limits, tables
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import family_of, models_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import terms_of


@dataclass(frozen=True)
class Rows:
    """Observations of a key ratio. Claim-free policies may come `count` to a row."""

    record: Array
    y: Array
    w: Array
    count: Array
    line: Array

    def __len__(self) -> int:
        return len(self.y)

    def take(self, keep: Array | slice) -> "Rows":
        return Rows(*(array[keep] for array in vars(self).values()))


@dataclass(frozen=True)
class Cells:
    """Rows that share a mean and a dispersion, added up."""

    of_row: Array
    columns: Columns
    y: Array
    w: Array
    policy_weight: Array
    dispersion_class: Array  # the cells of one class share φ
    class_columns: Columns
    classes: int

    def __len__(self) -> int:
        return len(self.y)


@dataclass(frozen=True)
class Problem:
    name: str  # of the key ratio. The peril is the portfolio's
    settings: tables.Model
    family: Family
    portfolio: Portfolio
    mean: Predictor
    dispersion: Predictor
    rows: Rows
    notes: tuple[Note, ...] = ()

    @cached_property
    def cells(self) -> Cells:
        rows, columns = self.rows, take(self.portfolio.columns, self.rows.record)
        each, apart = np.ones(len(rows)), []
        if self.family.shape_is_per_policy:
            each = policy_weight(rows.w, rows.count)
            apart = [each]
        cell, first = patterns(self.mean.terms + self.dispersion.terms, columns, len(rows), *apart)
        columns, w = take(columns, first), np.bincount(cell, rows.w)
        y = np.bincount(cell, rows.w * rows.y) / w
        of_cell, leader = patterns(self.dispersion.terms, columns, len(first))
        return Cells(cell, columns, y, w, each[first], of_cell, take(columns, leader), len(leader))

    @cached_property
    def design(self) -> Design:
        """Of the mean, on the cells."""
        return self.mean.design(self.cells.columns, len(self.cells))

    @cached_property
    def pairs(self) -> Pairs | None:
        """Of rows that share a policy. Single claims count only if policies have several rows."""
        if self.portfolio.repeated_policy is None:
            return None
        return Pairs.of(self.portfolio, self.rows.record)

    @cached_property
    def paid(self) -> Array:
        """The rows whose density has a normaliser: those with claims."""
        return np.flatnonzero(self.rows.y) if self.family.has_zeros else np.arange(len(self.rows))

    @cached_property
    def overall(self) -> float:
        """The key ratio of all the rows together."""
        return float(self.rows.w @ self.rows.y / self.rows.w.sum())

    @property
    def policies(self) -> int:
        return int(self.rows.count.sum())

    @property
    def given_shape(self) -> float | None:
        """The family's shape, if the spec holds it fixed."""
        shape = self.family.shape
        return getattr(self.settings, shape.setting) if shape and shape.setting else None

    @property
    def learns_shape(self) -> bool:
        return self.family.shape is not None and self.given_shape is None

    @property
    def additive_dispersion(self) -> bool:
        """Whether the terms of the dispersion formula add up to φ, and do not multiply."""
        return self.settings.dispersion_link == "identity"

    @cached_property
    def intercept_centre(self) -> float:
        """Where the prior puts the centred intercept: at the portfolio's own rate, by default."""
        offset = np.average(
            self.mean.offset(self.cells.columns, len(self.cells)), weights=self.cells.w
        )
        return float(
            self.family.link.of_mean(self.settings.priors.base_rate or self.overall) - offset
        )

    def dispersion_centre(self, shape: Tensor) -> Tensor:
        """Where the prior puts log φ: where a row with claims varies by about its mean."""
        if given := self.settings.priors.dispersion:
            return np.log(given)
        weight = self.rows.w[self.paid].mean()
        return (2 - self.family.variance_power(shape)) * np.log(self.overall) + np.log(weight)

    def with_mean(self, mean: Predictor) -> "Problem":
        """With other blocks or offsets for the same terms, so that the cells stay as they are."""
        other = replace(self, mean=mean)
        vars(other).update(cells=self.cells, design=self.design)
        return other

    def on(self, keep: Array) -> "Problem":
        """The same model on some of the rows. Every level stays."""
        return _fittable(replace(self, rows=self.rows.take(keep)))


def make_problems(spec: Spec, portfolio: Portfolio) -> dict[str, Problem]:
    problems = {}
    errors: list[Note] = []
    for name in models_of(spec):
        with gathering(errors):
            problem = make_problem(spec, name, portfolio)
            problems[name] = replace(
                problem, notes=tuple(stop_on_doubts(problem.notes, spec.data.accept))
            )
    if errors:
        raise InputError(*dict.fromkeys(errors))
    return problems


def make_problem(spec: Spec, name: str, portfolio: Portfolio) -> Problem:
    settings, family = models_of(spec)[name], family_of(spec, name)
    terms = make_terms(terms_of(spec, name), portfolio, f"{name}.formula")
    judgement = judge_terms(spec, portfolio, name, terms)
    draws = spec.sampling.chains * (spec.sampling.draws + spec.sampling.tune)
    if draws * sum(term.size for term in judgement.terms) > limits.STORED_DRAWS:
        raise InputError(
            f"sampling.draws: draws times levels is above the limit of {limits.STORED_DRAWS:,}. "
            "Take fewer draws."
        )
    dispersion_terms = make_terms(
        terms_of(spec, name, "dispersion"), portfolio, f"{name}.dispersion"
    )
    exposure = portfolio.measures["exposure"]
    columns, weight = portfolio.columns, exposure if exposure.any() else portfolio.count
    rows = rows_of(portfolio, name)
    gaps = _gaps(terms, portfolio, name, rows)
    mean = make_predictor(
        judgement.terms, columns, weight, settings.priors, judgement.pinned, "", gaps
    )
    mean = replace(mean, offsets=judgement.offsets)
    dispersion = make_predictor(
        dispersion_terms, columns, weight, settings.priors, {}, "dispersion:"
    )
    refuse_weight_as_offset(name, terms, portfolio, rows.record, rows.w / rows.count)
    notes = judgement.notes + numbers_as_levels(spec, name, terms)
    notes += level_end_notes(name, terms, gaps)
    notes += offset_notes(spec, name, terms, portfolio)
    notes += [*trend_notes(name, terms, portfolio), *unseen_combinations(name, terms, portfolio)]
    return _fittable(
        Problem(name, settings, family, portfolio, mean, dispersion, rows, tuple(notes))
    )


def _gaps(terms: list[Term], portfolio: Portfolio, name: str, rows: Rows) -> dict[str, Gaps]:
    """Of each ordered variable, for this model's curves."""
    claims = portfolio.measures["large" if KEY_RATIOS[name].amount == "large" else "claims"]
    gaps = {}
    for x in {factor for term in terms for factor in term.factors}:
        if x.positions is not None:
            codes, size = portfolio.columns[x.name], len(x.levels)
            weight = np.bincount(codes[rows.record], rows.w, size)
            gaps[x.name] = unsupported_gaps(x.positions, np.bincount(codes, claims, size), weight)
    return gaps


def rows_of(portfolio: Portfolio, name: str) -> Rows:
    ratio, singles = KEY_RATIOS[name], portfolio.singles
    if singles and (ratio.amount, ratio.weight) == ("cost", "claims"):
        one = np.ones(len(singles.cost))
        return Rows(singles.record, singles.cost, one, one.astype(int), singles.line)
    w = portfolio.weight(ratio.weight)
    used = w > 0 if portfolio.unclassified is None else (w > 0) & ~portfolio.unclassified
    record = np.flatnonzero(used)
    y = portfolio.measures.get(ratio.amount, np.zeros(len(w)))[record] / w[record]
    return Rows(record, y, w[record], portfolio.count[record], portfolio.line[record])


def _fittable(problem: Problem) -> Problem:
    ratio, rows, source = KEY_RATIOS[problem.name], problem.rows, problem.portfolio.header.name
    if not rows.y.any() or problem.overall >= problem.family.link.largest_mean:
        quantifier = "only" if rows.y.any() else "no"
        remedy = f"{problem.name}.threshold and " if problem.settings.threshold else ""
        amount = "large claims" if ratio.amount == "large" else ratio.amount
        raise InputError(
            f"{source}: {problem.name} has nothing to fit, since the rows that it can use have "
            f"{quantifier} {amount}. Check {remedy}the columns under [data]."
        )
    if problem.family.has_dispersion and len(rows) > 1 and np.ptp(rows.y) <= 1e-12 * rows.y.max():
        raise InputError(
            f"{source}: {problem.name} is {rows.y[0]:g} on every row, so it has no spread to "
            "model. Fit frequency alone, and multiply by that amount."
        )
    return problem
