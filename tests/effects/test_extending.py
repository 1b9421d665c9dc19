"""A family or an effect that is added as docs/extending.md says needs nothing else."""

import re

import numpy as np
import pytest

import bayes_tariff as bt
from bayes_tariff.effects import EFFECTS
from bayes_tariff.effects.base import Block, Declared, Effect
from bayes_tariff.effects.ordered import Ordered
from bayes_tariff.families import FAMILIES
from tests.helpers import QUICK, ROOT, kinds, one_model, rich_portfolio, two_part

ROWS = rich_portfolio(2500)
ROWS["years"] = ROWS["years"].mask(ROWS.index % 17 == 0)


def assert_fast_and_right(fit):
    for model in fit.summary()["models"].values():
        assert (model["sampled"], model["evaluator"]) == ("surrogate", "tape")
    assert fit.validation()["passed"].fillna(False).all()


@pytest.mark.slow
def test_the_examples_of_the_page_go_from_fit_to_comparison(monkeypatch, tmp_path):
    page, names = (ROOT / "docs/extending.md").read_text("utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    monkeypatch.setitem(FAMILIES, "exponential", names["Exponential"]())
    monkeypatch.setitem(EFFECTS, "walk", names["Walk"]())
    usual = two_part("zone", sampling=QUICK)
    spec = usual | {
        "frequency": {"formula": "zone + walk(years)"},
        "severity": {"formula": "zone", "family": "exponential"},
    }

    fit = bt.fit(spec, ROWS)
    assert_fast_and_right(fit)
    assert {"steps(years)", "sd(years)"} <= set(fit.model("frequency").named_vars)
    # With one factor, the estimates are the levels' mean claims.
    totals = ROWS.groupby("zone", observed=True)[["cost", "claims"]].sum()
    table = fit.relativities().query("model == 'severity' and factor == 'zone'")
    ratios = (totals["cost"] / totals["claims"])[table["level"]] / table["classical"].to_numpy()
    assert ratios.to_numpy() == pytest.approx(ratios.iloc[0])

    fit.save(tmp_path)
    assert "the sd of a step" in (tmp_path / "report.html").read_text("utf-8")
    premiums = fit.score(ROWS)["premium"]
    assert premiums.notna().all() and bt.load(tmp_path).score(ROWS)["premium"].equals(premiums)
    ranking = bt.compare({"new": spec, "usual": usual}, ROWS, folds=0).table()
    assert np.isfinite(ranking["elpd_loo"]).all()


class Ridge(Effect):
    """With no order and no basis, and a hyperparameter that has no bound."""

    name = "ridge"

    def blocks(self, levels, priors):
        return [Block(f"effect({levels.name})", levels.size)]

    def declare(self, levels, blocks, priors):
        import pymc as pm

        sd = pm.math.exp(pm.Normal(f"log_sd({levels.name})", -1.0, 0.5))
        return Declared(pm.Normal(blocks[0].name, 0.0, sd, dims=levels.dims), [sd])

    def hyperparameters(self, levels, variances):
        return {f"log_sd({levels.name})": np.log(variances[0]) / 2}


class Rough(Ordered):
    """With no basis, beside a missing level."""

    name = "rough"

    def curve_blocks(self, levels, priors):
        return [Block(f"effect({levels.name})", levels.size)]


def test_so_do_effects_unlike_any_of_our_own(monkeypatch):
    for effect in (Ridge(), Rough()):
        monkeypatch.setitem(EFFECTS, effect.name, effect)
    rows = ROWS.assign(make=[f"m{k % 260}" for k in range(len(ROWS))])
    fit = bt.fit(one_model("frequency", "ridge(make) + rough(years)") | {"sampling": QUICK}, rows)
    assert_fast_and_right(fit)
    # Some makes have no claim, but a shrunk level has an estimate all the same.
    assert (rows.groupby("make")["claims"].sum() == 0).any() and "no_claims" not in kinds(fit)
