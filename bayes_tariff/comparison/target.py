"""What a candidate predicts: an amount for each policy, and the density of that amount."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bayes_tariff.model.draws import Draws, posterior_means, product
from bayes_tariff.model.predictive import Compound, Single, predictive, terms_in
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import level_matrix, patterns
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, blocks_of
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Book, Columns, Portfolio, take
from bayes_tariff.spec.key_ratios import PURE_PREMIUM, TWO_PARTS
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Target:
    name: str
    models: tuple[str, ...]  # those that predict it together
    portfolio: Portfolio
    rows: Rows
    perils: tuple["Target", ...] = ()  # if it is their sum
    unit_of_record: Array | None = None  # if only whole groups of records are independent

    @property
    def title(self) -> str:
        return f"{peril}, {self.name}" if (peril := self.portfolio.peril) else self.name

    @property
    def columns(self) -> Columns:
        return take(self.portfolio.columns, self.rows.record)

    @property
    def amount(self) -> Array:
        return self.rows.y * self.rows.w

    @property
    def unit(self) -> Array | None:
        """Of each row. None if each is its own."""
        return None if self.unit_of_record is None else self.unit_of_record[self.rows.record]

    def on(self, keep: Array) -> "Target":
        return replace(self, rows=self.rows.take(keep))

    def distinct(self, parts: Sequence[Draws]) -> tuple[Array, "Target"]:
        """Each row's place among the rows that the models can tell apart, and those rows."""
        claims = self.portfolio.measures["claims"][self.rows.record]
        place, first = patterns(
            terms_in(parts), self.columns, len(self.rows), self.rows.w, self.rows.y, claims
        )
        return place, self.on(first)

    def each_block(
        self,
        function: Callable[[slice, Array, Array], None],
        parts: Sequence[Draws],
        block_size: int = BLOCK_SIZE,
        stage: str | None = None,
        starts: Array | None = None,
    ) -> None:
        """Hand over blocks of rows by draws: the fitted likelihood, and the amount's density.

        With `starts`, a block begins only at one of those rows.
        """
        columns, amounts = self.columns, self.amount
        moved = any(part.fitted for part in parts)

        def of_block(block: slice) -> None:
            block_rows = take(columns, block), self.rows.w[block]
            law = predictive(parts, *block_rows)
            fitted = predictive([part.as_fitted for part in parts], *block_rows) if moved else law
            amount, w = amounts[block, None], self.rows.w[block, None]
            if isinstance(law, Compound):
                assert isinstance(fitted, Compound)
                claims = self.portfolio.measures["claims"][self.rows.record[block], None]
                function(
                    block, self._fitted(fitted, block, claims), law.log_density(claims, amount, w)
                )
            else:
                assert isinstance(fitted, Single)
                density, plain = law.log_density(amount, w), not moved and law.widening == 1
                function(block, density if plain else fitted.log_likelihood(amount, w), density)

        blocks = list(blocks_of(len(self.rows), len(parts[0]), block_size))
        if starts is not None:
            edges = np.unique(
                starts[np.searchsorted(starts, [x.start for x in blocks], "right") - 1]
            )
            blocks = [slice(*ends) for ends in pairwise([*edges, len(self.rows)])]
        each(of_block, blocks, stage)

    def mean_ratio(self, parts: Sequence[Draws]) -> Array:
        """The posterior mean of each row's key ratio."""
        draws, columns = product(parts), self.columns
        place, first = patterns(draws.terms, columns, len(self.rows))
        matrix = level_matrix(draws.terms, take(columns, first), len(first))
        return posterior_means(draws, matrix)[place]

    def _fitted(self, law: Compound, block: slice, claims: Array) -> Array:
        """The likelihood of each row's count, and of its mean claim or its single claims."""
        rows, singles = self.rows.take(block), self.portfolio.singles
        total = law.counts.log_likelihood(claims, rows.w[:, None])
        if singles is None:
            row = np.flatnonzero(claims)
            cost, number = (rows.y * rows.w)[row, None], claims[row]
        else:
            in_block, order = np.isin(singles.record, rows.record), np.argsort(rows.record)
            row = order[np.searchsorted(rows.record[order], singles.record[in_block])]
            cost, number = singles.cost[in_block, None], np.ones((len(row), 1))
        if len(row):
            np.add.at(total, row, law.sizes.take(row).log_likelihood(cost, number))
        return total


def targets_of(spec: Spec, portfolio: Portfolio) -> list[Target]:
    """Each model, and for two parts also their product."""
    models: dict[str, tuple[str, ...]] = {name: (name,) for name in models_of(spec)}
    if tuple(models) == TWO_PARTS:
        models[PURE_PREMIUM] = TWO_PARTS
    return [
        Target(name, used, portfolio, rows_of(portfolio, name)) for name, used in models.items()
    ]


def whole_target(book: Book, perils: list[Target]) -> Target:
    """The sum over the perils, on the policies that have any cover."""
    name, covered = perils[0].name, np.zeros(len(book.whole), bool)
    for peril in perils:
        covered[peril.portfolio.place] = True
    rows, parts = rows_of(book.whole, name), sorted(perils, key=lambda peril: peril.title)
    return Target(name, (), book.whole, rows.take(covered[rows.record]), tuple(parts))
