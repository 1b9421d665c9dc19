"""The report on a fit, for a reviewer. With perils, it opens with the whole product."""

from collections.abc import Iterator

from bayes_tariff.notes import about
from bayes_tariff.report import page, peril_blocks, product_blocks
from bayes_tariff.report.headlines import headlines, of_peril
from bayes_tariff.report.page import Block
from bayes_tariff.spec.models import SOLE
from bayes_tariff.tariff.result import Result


def fit_page(result: Result) -> str:
    summary, perils = result.summary, result.perils
    what = (
        peril_blocks.formulas(perils[SOLE]) if SOLE in perils else f"Perils: {', '.join(perils)}."
    )
    subtitle = f"{what} Intervals are {100 * summary['interval']:g}%, equal-tailed."
    return page.html(f"Tariff for {summary['data']}", subtitle, _blocks(result))


def _blocks(result: Result) -> Iterator[Block]:
    yield page.section("Summary")
    yield page.bullets(headlines(result))
    yield page.warnings(result.notes)
    if SOLE in result.perils:
        yield from peril_blocks.sections(result.perils[SOLE])
    else:
        yield from product_blocks.sections(result)
        for name, peril in result.perils.items():
            yield page.section(f"Peril: {name}")
            yield page.text(peril_blocks.formulas(peril))
            yield page.bullets(of_peril(peril))
            yield from page.nested(peril_blocks.sections(peril), name)
    yield from _record(result)


def _record(result: Result) -> Iterator[Block]:
    summary = result.summary
    yield page.section("Notes on the data")
    shown = [x for peril in result.perils.values() for x in about(peril.name, peril.notes)]
    shown = [note for note in shown if note.kind in peril_blocks.JUDGEMENT]
    notes = [note for note in result.notes if not note.warning and note not in shown]
    yield page.bullets(notes or ["No row was left out or changed."])
    versions = ", ".join(
        f"{name} {version}" for name, version in summary["versions"].items() if version
    )
    yield page.text(f"Seed {summary['seed']}. Data fingerprint {summary['fingerprint'][:16]}.")
    yield page.text(f"Fitted with {versions}.")
