"""The parts of a result's tables that fit on a terminal."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.report.results import Result

Titled = Iterator[tuple[pd.DataFrame, str]]
_OF_LEVELS = ["factor", "level", "exposure", "claims", "relativity", "lower", "upper", "classical"]
_OF_STEPS = ["step", "action", "term", "gain", "se_gain"]


def of_fit(result: Result) -> Titled:
    if result.sole:
        table, priced = result.tables["relativities"], result.indicated.key_ratio
        title = f"Relativities of {priced.replace('_', ' ')}"
        yield table.loc[table["model"] == priced, _OF_LEVELS], title
    else:
        yield result.tables["premiums"], "Perils"
    yield from of_selection(result)


def of_selection(result: Result) -> Titled:
    if result.spec.tariff.selects:
        of_sum = result.of_product
        yield of_sum["rule_costs"], "What each rule costs"
    if "overrides" in result.tables:
        table = result.tables["overrides"]
        yield table.drop(columns=["override", "without", "exposure", "reason"]), "Overrides"


def of_comparison(comparison: pd.DataFrame) -> pd.DataFrame:
    """With the columns that outside predictions have, if there are any."""
    elpds = ["elpd_loo", "se_loo", "p_loo", "high_pareto_k", "elpd_kfold"]
    shared = ["cv_deviance", "gini"] if "outside" in comparison else []
    return comparison[["spec", *_labels(comparison), *elpds, *shared, "cv_mse"]]


def of_search(steps: pd.DataFrame) -> pd.DataFrame:
    """The steps that were taken."""
    return steps.loc[steps["step"].notna(), [*_labels(steps), *_OF_STEPS]].round(2)


def _labels(table: pd.DataFrame) -> list[str]:
    return ["peril", "model"] if "peril" in table else ["model"]
