"""Reading policies to be priced. A row that the rate table cannot price fails a check."""

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.notes import quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile, read_cover, read_premium
from bayes_tariff.portfolio.rows.findings import RowCheck
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted, refuse_look_alikes
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating.rate_table import PerilTable, RateTable, TodaysPremium
from bayes_tariff.spec.tables import Data


def check_filters(rows: Inspection, data: Data, in_file: ColumnsInFile) -> None:
    """`data.only` has the tariff's filters. A file without such a column is taken to meet it."""
    for name, values in data.only.items():
        if name in in_file:
            what = (
                f'column "{in_file[name]}" is not {quoted(values)}, as data.only had it in the fit,'
            )
            remedy = (
                "The tariff knows nothing of them. Leave them out; or, if it holds for them too, "
                "select again with only = {} under [tariff]."
            )
            cells = rows.labels(in_file[name])
            kept = Variable.of_filter(name, values, data.case_sensitive).find(cells.categories)
            rows.flag(
                RowCheck(Kind.OUTSIDE_TARIFF, what, remedy), kept[cells.codes] < 0, in_file[name]
            )


def read_weight(
    table: RateTable, rows: Inspection, data: Data, in_file: ColumnsInFile, exposure: Array
) -> Array:
    """What multiplies each row's rate. It is 1 where the file has no such column."""
    is_weight = table.weight == "exposure" or (table.weight == "premium" and data.annual_premium)
    if is_weight and data.exposure in in_file and (most := table.reading.most_exposure):
        what = f'column "{in_file[data.exposure]}" has far more exposure than any fitted row'
        remedy = (
            "If it is in days or months, say so with --read exposure_unit=UNIT. If it is right, "
            f"select again with ranges = {{ {data.exposure} = [0, HIGHEST] }} under [tariff]."
        )
        rows.flag(
            RowCheck(Kind.OUTSIDE_TARIFF, what, remedy), exposure > most, in_file[data.exposure]
        )
    if table.weight == "premium" and (data.premium or data.annual_premium) in in_file:
        return read_premium(rows, data, in_file, exposure)
    return exposure if table.weight == "exposure" else np.ones(len(exposure))


def read_levels(
    peril: PerilTable, rows: Inspection, in_file: ColumnsInFile, new_as_base: bool
) -> Columns:
    """Each variable's level or number."""
    columns = read_as_fitted(peril.variables, rows, in_file)
    whose = f" for {peril.name}" if peril.cover else ""  # the perils' levels may then differ
    with_rates = {x.name for term in peril.terms if not term.effect.pooled for x in term.factors}
    for name, variable in peril.variables.items():
        if variable.numeric:
            continue
        column, is_new = in_file[variable.column], columns[name] < 0
        what = f'"{name}" has a level that was not fitted{whose}'
        if name in with_rates and new_as_base:
            check = RowCheck(
                Kind.NEW_LEVEL, what, "They are priced at the base level.", error=False
            )
            rows.flag(check, is_new, column)
        elif name in with_rates:
            remedy = (
                "A fixed factor has no relativity for them. Correct them, or choose the base level "
                'with --new-levels base (new_levels="base" in Python).'
            )
            rows.flag(RowCheck(Kind.NEW_LEVEL, what, remedy), is_new, column)
        elif not new_as_base:
            refuse_look_alikes(variable, rows, column, is_new)
    for term in (term for term in peril.terms if term.effect.pooled):
        what = f'"{term.name}" has a level that was not fitted{whose}'
        price = "common slope" if term.numerics else "marginal premium"
        check = RowCheck(
            Kind.NEW_LEVEL, what, f"They get the {price}, with a wider interval.", False
        )
        is_new = term.codes(columns, len(rows.valid)) == term.size
        rows.flag(check, is_new, in_file[term.variables[-1].column])
    return columns


def read_todays_premium(
    today: TodaysPremium,
    rows: Inspection,
    in_file: ColumnsInFile,
    exposure: Array,
    is_part_earned: Array | bool,
    is_needed: bool,
) -> Array:
    """It is 0 for new business, and NaN where it is not known, which is an error if it `is_needed`.

    Where a row's cover runs past as_of, the fit had only the part of its premium that was earned.
    """

    def unknown(what: str, remedy: str, where: Array, column: str | None = None) -> None:
        outcome = remedy if is_needed else "They get no renewal premium."
        kind = Kind.OUTSIDE_TARIFF if is_needed else Kind.CURRENT
        rows.flag(RowCheck(kind, what, outcome, error=is_needed), where & rows.valid, column)
        total[where] = np.nan

    aside, total = Inspection(rows.header, rows.chunk), np.zeros(len(exposure))
    for name, is_annual, cover in today.columns:
        column, covered = in_file[name], read_cover(aside, in_file.get(cover or ""))
        x = aside.numbers(column)
        x = np.where(aside.is_null(column, np.isnan(x)) | ~covered, 0.0, x)
        total += x * (exposure if is_annual else 1)
        is_amount = np.isfinite(x) & (x >= 0) & (column not in rows.header.no_amounts)
        remedy = "The limits count from it. Give an amount, or leave it empty for new business."
        unknown(f'today\'s premium "{column}" is no amount', remedy, ~is_amount, column)
        remedy = (
            "If it is earned by then, give --read as_of=DATE. If it is for the whole term, give "
            "a date after the last term."
        )
        what = f"today's premium \"{column}\" may be only what is earned by the fit's as_of,"
        unknown(what, remedy, (x > 0) & is_part_earned & (not is_annual))
    rates = np.zeros(len(total))
    for table in today.tables:
        covered = read_cover(aside, in_file.get(table.cover or ""))
        with aside.only(covered):
            columns = read_levels(table, aside, in_file, new_as_base=False)
        used = covered & aside.valid
        matrix = level_matrix(table.terms, take(columns, used), int(used.sum()))
        logs = table.rates.logs(table.terms)
        lacks_rate = matrix @ np.isnan(logs).astype(float) != 0
        rates[used] += np.where(lacks_rate, np.nan, np.exp(matrix @ np.nan_to_num(logs)))
    total += exposure * today.charges.on(rates)
    remedy = "The limits count from today's premium. Give it in a column, by --read premium=COLUMN."
    unknown("today's tariff has no rate", remedy, np.isnan(rates) | ~aside.valid)
    return total
