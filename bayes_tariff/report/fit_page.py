"""The report on a fit, for a reviewer: the price first. With perils, the whole product leads."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.notes import about, plural
from bayes_tariff.report import (
    factor_blocks,
    filing_blocks,
    importance,
    indication_blocks,
    page,
    peril_blocks,
    product_blocks,
)
from bayes_tariff.report.headlines import headlines, misfits, of_peril
from bayes_tariff.report.meanings import meanings
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult, Result
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import family_of, models_of

_PASSED = "The fit passed its checks: it agrees with a classical GLM, and its sampling has settled."
_FAILED = "The fit FAILED a check. Do not use its rates or intervals before you read the warnings."


def fit_page(result: Result) -> str:
    fit = result.indicated
    priced = KEY_RATIOS[fit.key_ratio].title
    perils = "" if result.sole else f", for the perils {', '.join(result.perils)}"
    subtitle = f"{priced}{perils}. Intervals are {100 * fit.interval:g}%, equal-tailed."
    return page.html(f"Tariff for {fit.source}", subtitle, _blocks(result))


def _blocks(result: Result) -> Iterator[Block]:
    passed, sole = result.indicated.passed, result.sole
    if not passed:
        yield page.verdict(_FAILED, passed)
    yield from indication_blocks.opening(result)
    yield from filing_blocks.sections(result)
    yield page.section("Findings")
    warned = sum(note.warning for note in result.notes)
    more = f" Read the {plural(warned, 'warning')} below." * bool(warned)
    if passed:
        yield page.verdict(_PASSED + more, passed)
    yield page.bullets(headlines(result, misfits(sole) if sole else ()))
    yield factor_blocks.overview(sole) if sole else product_blocks.overview(result)
    yield page.warnings(result.notes)
    yield from page.how_to_read(meanings("fit", result.indicated.interval))
    if sole:
        yield from _of_peril(sole)
    else:
        yield from product_blocks.sections(result)
        for name in importance.premium_shares(result).index:
            peril = result.perils[name]
            yield page.section(f"Peril: {name}")
            yield page.bullets(of_peril(peril))
            yield factor_blocks.overview(peril)
            yield page.warnings(peril.notes)
            yield from page.folded(_of_peril(peril), f"All figures and tables for {name}")
    yield from _record(result)


def _of_peril(peril: PerilResult) -> Iterator[Block]:
    yield from factor_blocks.sections(peril)
    yield from peril_blocks.sections(peril)
    yield page.section("What was fitted")
    models = [
        (name, family_of(peril.spec, name).name.replace("_", " "), model.formula)
        for name, model in models_of(peril.spec).items()
    ]
    yield page.table(pd.DataFrame(models, columns=["model", "family", "formula"]), "The models")
    yield page.table(peril.tables["priors"], "Their priors")
    yield page.table(
        peril.tables["parameters"],
        "Their parameters, as posterior medians. sd(x) is how much x's effect varies, on the log "
        "scale, in the sense that its prior gives",
    )


def _record(result: Result) -> Iterator[Block]:
    fit = result.indicated
    yield page.section("Notes on the data")
    shown = [x for peril in result.perils.values() for x in about(peril.name, peril.notes)]
    shown = [note for note in shown if note.kind in peril_blocks.JUDGEMENT]
    notes = [note for note in result.notes if not note.warning and note not in shown]
    yield page.bullets(notes or ["No row was left out or changed."])
    versions = ", ".join(f"{name} {version}" for name, version in fit.versions.items() if version)
    yield page.text(f"Seed {fit.seed}. Data fingerprint {fit.fingerprint[:16]}.")
    yield page.text(f"Fitted with {versions}.")
