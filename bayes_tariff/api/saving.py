"""The files of a fit. Each export is written from the rate table alone."""

from bayes_tariff.api.common import write_results
from bayes_tariff.io.files import Destination
from bayes_tariff.numerics.cores import together
from bayes_tariff.progress import stage
from bayes_tariff.rating import storage
from bayes_tariff.rating.export.json_export import as_json
from bayes_tariff.rating.export.rules_file import as_rules
from bayes_tariff.rating.export.sql import as_sql
from bayes_tariff.rating.export.sql_dialects import dialect_named
from bayes_tariff.report.results import Result


def save(result: Result, destination: Destination, dialect: str | None) -> None:
    sql_dialect = dialect_named(dialect)

    def page() -> str:
        with stage("drawing the report"):
            from bayes_tariff.report.fit_page import fit_page

            return fit_page(result)

    # Drawing takes one core, so the others make the exhibits that it will need next.
    report, _ = together(page, lambda: list(result.tables.values()))
    with stage("writing the files"), destination.staged() as scratch:
        from bayes_tariff.report.workbook import workbook

        rate_table = result.filing.rate_table
        write_results(scratch, result.tables, result.summary(), report)
        (scratch / "tariff.xlsx").write_bytes(workbook(result))
        (scratch / "rates.json").write_bytes(as_json(rate_table).encode())
        (scratch / "rates.sql").write_bytes(as_sql(rate_table, sql_dialect).encode())
        if result.spec.tariff.selects:
            (scratch / "rules.toml").write_bytes(
                as_rules(result.filing, destination.folder).encode()
            )
        storage.save(result.filing, scratch / storage.FILE)
