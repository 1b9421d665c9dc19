"""Reading policies to be priced. A row that the rate table cannot price fails a check."""

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile, read_exposure, read_premium
from bayes_tariff.portfolio.rows.findings import RowCheck
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.variable_cells import read_as_fitted, refuse_look_alikes
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.rating.rate_table import PerilTable, RateTable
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
    table: RateTable, rows: Inspection, data: Data, in_file: ColumnsInFile, earned: bool
) -> Array:
    """What multiplies each row's rate. It is 1 where the file has no such column."""
    exposure = read_exposure(rows, data, in_file, earned)[0]
    rows.amounts = {"exposure": exposure}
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
