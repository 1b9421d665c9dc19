"""The tail on real claims: limits on US liability claims, and the large French motor claims."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bayes_tariff as bt
from bayes_tariff.report import tail_figures
from studies.markdown import Page
from studies.models import fitted, inputs, parameter, with_interval


def write(page: Page) -> None:
    page.text(
        "# Large losses: policy limits, and a tail that may have no mean",
        """Two portfolios from the R package CASdatasets, with a generalised Pareto tail
        ([the method](../docs/large_losses.md)). The specs are in
        [models/large_losses](../models/large_losses), and `make reports` computes every figure.
        Intervals are 95%.""",
    )
    _liability(page)
    _french(page)


def _changed(name: str, data: dict | None = None, **large_losses: object) -> bt.Fit:
    spec, rows = inputs(name)
    tables = spec.model_dump()
    tables["data"] |= data or {}
    tables["large_losses"] |= large_losses
    return bt.fit(tables, rows)


def _tail(fit: bt.Fit, name: str) -> pd.Series:
    return fit.parameters().query("model == 'large_losses' and parameter == @name").iloc[0]


def _factors(fit: bt.Fit) -> list[str]:
    return [with_interval(row, "factor", 2) for _, row in fit.table("limit_factors").iterrows()]


def _against_scipy(fit: bt.Fit, size: pd.Series, censored: pd.Series) -> str:
    cap = fit.summary()["cap"]
    above = size > cap
    excess = stats.CensoredData.right_censored(size[above] / cap - 1, censored[above])
    precise = partial(optimize.fmin, xtol=1e-9, ftol=1e-11)
    shape, _, scale = stats.genpareto.fit(excess, floc=0, optimizer=precise)
    mode = fit.validation().query("model == 'large_losses'").set_index("parameter")["map"]
    return f"""The PyMC model's mode has the shape {mode["tail_shape"]:.4f} and the scale
    {np.exp(mode["log tail_scale"]):,.0f}. SciPy's `genpareto.fit` gives {shape:.4f} and
    {scale * cap:,.0f}."""


def _figures(page: Page, fit: bt.Fit, name: str) -> None:
    figure = tail_figures.thresholds(fit.table("thresholds"), fit.summary()["cap"])
    page.figure(figure, f"{name}_thresholds", "The mean excess and the shape, by threshold")
    figure = tail_figures.quantiles(fit.table("tail_quantiles"))
    page.figure(figure, f"{name}_quantiles", "The claims above the cap against the tail")


def _liability(page: Page) -> None:
    name = "liability_limits"
    fit, blind, (spec, rows) = fitted(name), _changed(name, {"limit": None}), inputs(name)
    found = fit.summary()["large_losses"]
    page.text(
        "## Limits on `lossalaefull`",
        f"""Of {len(rows):,} US general liability claims, {found["claims_above_cap"]} are above the
        cap of {spec.large_losses.cap:,.0f}, and {found["censored_claims"]} of those stopped at
        their policy's limit. A policy with no limit is given {spec.large_losses.largest:,.0f}.""",
        f"""**Taking a claim at its limit for its whole size makes high limits too cheap.** With
        censoring the shape is {with_interval(parameter(name, "tail_shape"), digits=2)}, and without
        it {with_interval(_tail(blind, "tail_shape"), digits=2)}. Each increased limit factor is
        against the cap:""",
    )
    limits, paid = fit.table("limit_factors")["limit"], rows["Loss"]
    under_cap = paid.clip(upper=spec.large_losses.cap).sum()
    table = {
        "limit": limits,
        "with censoring": _factors(fit),
        "ignoring the limits": _factors(blind),
        "from the claims as paid": [paid.clip(upper=x).sum() / under_cap for x in limits],
    }
    page.table(pd.DataFrame(table), 2)
    page.text(_against_scipy(fit, paid, rows["Censored"] == 1))
    _figures(page, fit, "liability")


def _french(page: Page) -> None:
    name = "french_claims"
    fit, (spec, rows) = fitted(name), inputs(name)
    size, found, cap = rows["ClaimAmount"], fit.summary()["large_losses"], spec.large_losses.cap
    try:
        _changed(name, largest=None)
        refusal = "Without `largest` it fits too."
    except bt.InputError as error:
        refusal = f'Without `largest` the fit stops: "{str(error).splitlines()[0]}"'
    page.text(
        "## The large claims of freMTPL2",
        f"""Of {len(size):,} French third-party motor claims, {found["claims_above_cap"]} are above
        {cap:,.0f}. Their excess adds {found["observed_loading"] - 1:.1%} to the capped cost, and
        {(size.max() - cap) / size.clip(upper=cap).sum():.1%} comes from the largest alone.""",
        f"""**The loading is far less sure than its observed value suggests.** With no claim above
        {spec.large_losses.largest:,.0f}, it is
        {with_interval(parameter(name, "loading"), digits=2)}. {refusal}""",
        "So the price rests in part on a judgement. The cap matters less than `largest`:",
    )
    cases = [(cap, 5e6), (cap, 1e7), (cap, 1e8), (2e4, 1e7), (1e5, 1e7)]
    fits = [_changed(name, cap=own, largest=largest) for own, largest in cases]
    fits.append(_changed(name, tail=None, largest=None, limits=()))
    totals = [x.table("total").set_index("statistic")["value"] / 1e6 for x in fits]
    table = pd.DataFrame([*cases, (cap, np.nan)], columns=["cap", "largest"])
    table["shape"] = [with_interval(_tail(x, "tail_shape"), digits=2) for x in fits[:-1]] + [
        "no tail: the observed excess"
    ]
    for title, key in {"mean total": "mean", "95%": "95%", "99.5%": "99.5%"}.items():
        table[title] = [total[key] for total in totals]
    page.table(table, 1)
    page.text(
        "The last three columns describe the total cost of as many claims again, in millions.",
        _against_scipy(fit, size, size < 0),
    )
    _figures(page, fit, "french")
