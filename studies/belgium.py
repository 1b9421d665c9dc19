"""The case study of smooth, monotone and spatial terms."""

from bayes_tariff.report import factor_figures
from studies.exhibits import comparison, lead
from studies.markdown import Page
from studies.models import compared, fitted, parameter, with_interval


def write(page: Page) -> None:
    found, fit = compared("spatial", "independent", "banded", folds=5), fitted("spatial")
    summary, table = fit.summary()["models"]["frequency"], fit.relativities()
    page.text(
        "# Belgian motor: smooth, monotone and spatial relativities",
        f"""Claim frequency on the {summary["rows_used"]:,} policies of `beMTPL97` (R package
        CASdatasets). The three specs are in [models/belgium](../models/belgium), and
        `make reports` computes every figure.""",
    )
    page.bullets(
        [
            f"`spatial`: `{fit.spec.frequency.formula}`",
            "`independent`: the same, with `(1 | postcode)`",
            "`banded`: a GLM with bands of age and bonus-malus, and the postcode's first digit",
        ]
    )
    page.text(
        "## Finding",
        f"""In held-out log density, the spatial model scores
        {lead(found, "frequency", "spatial", "independent")} against independent postcodes, and
        {lead(found, "frequency", "spatial", "banded")} against the banded GLM. The share of the
        postcodes' variance that follows their neighbours is
        {with_interval(parameter("spatial", "spatial_share(postcode)"), digits=2)}.""",
        f"""At default settings it samples with R-hat at most {summary["max_rhat"]:.3f}, a bulk ESS
        of at least {summary["min_ess_bulk"]:,.0f} and {summary["divergences"]} divergences.""",
        "## Comparison",
    )
    comparison(page, found, "frequency")
    page.text("## Curves and map")
    terms = {term.name: term for term in fit._result.perils[""].priced.terms}
    for name, caption in {"ageph": "The age curve", "bm": "The bonus-malus scale"}.items():
        rows = table[table["factor"] == name]
        page.text(f"{caption}:")
        page.figure(factor_figures.relativities(terms[name], rows, None, None), name, caption)
    points, rows = terms["postcode"].variables[0].coordinates, table[table["factor"] == "postcode"]
    page.text("The postcodes, against the whole country:")
    page.figure(factor_figures.region_map(points, rows), "map", "Relativities by postcode")
