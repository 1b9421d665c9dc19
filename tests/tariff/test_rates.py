import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from tests.helpers import (
    COLUMNS,
    QUICK,
    column,
    draws,
    kinds,
    note,
    one_model,
    read_table,
    refusal,
    rich_portfolio,
    two_part,
    write,
)


@pytest.mark.slow
def test_multiplying_rates_csv_by_hand_gives_the_premium(rich_fit, rich_folder):
    rows, rates = rich_portfolio(), read_table(rich_folder / "rates.csv")
    levels = rows.astype(str).assign(
        zone=rows["zone"].astype(str).replace(["C", "D"], "CD"),
        weight=pd.cut(
            rows["weight"], [0, 1000, 1500, 9e9], False, ["<1000", "[1000, 1500)", ">=1500"]
        ).astype(str),
    )
    assert rates["factor"][0] == "base_rate"
    premium = rates["rate"][0] * rows["exposure"]
    for factor, table in rates[1:].groupby("factor"):
        names = [name for name in factor.split(":") if name != "value"]
        rate = levels[names].apply(":".join, axis=1) if names else pd.Series("", rows.index)
        rate = rate.map(dict(zip(table["level"], table["rate"], strict=True)))
        premium *= rate ** (rows["value"] - 5 if "value" in factor else 1)
    assert rich_fit.score(rows)["premium"].to_numpy() == pytest.approx(premium.to_numpy(), rel=1e-9)


def test_the_table_balances_to_the_posterior_mean_before_its_loadings(rich_fit):
    scored = rich_fit.score(rich_portfolio())
    assert scored["premium"].sum() == pytest.approx(1.2 * scored["expected"].sum(), rel=1e-9)


def test_expected_cost_and_its_interval_come_from_the_draws(plain_fit):
    scored = plain_fit.score(pd.DataFrame({"zone": ["C"], "age": ["young"], "exposure": [1]}))
    cost = draws(plain_fit, "base_rate") * draws(plain_fit, "relativity(zone)")[:, 2]
    cost *= draws(plain_fit, "relativity(age)")[:, 2]
    expected = [cost.mean(), *np.quantile(cost, [0.025, 0.975])]
    assert scored.loc[0, "expected":].tolist() == pytest.approx(expected, rel=1e-6)


def test_other_terms_refit_around_a_relativity_fixed_by_hand(policies):
    fit = bt.fit(one_model("frequency", "zone + age", fixed={"zone": {"C": 1.1}}), policies)
    table = fit.relativities().set_index("level")
    assert table.loc["C", "relativity":"upper"].tolist() == pytest.approx([1.1] * 3)
    assert fit.passed and "fixed by hand at 1.1" in note(fit, "judgement").message
    as_offset = policies.assign(
        exposure=policies["exposure"] * np.where(policies["zone"] == "C", 1.1, 1),
        zone=policies["zone"].astype(str).replace("C", "A"),
    )
    expected = bt.glm(one_model("frequency", "zone + age"), as_offset).coefficients()[1:]
    assert table["classical"][expected["level"]].tolist() == pytest.approx(
        expected["relativity"].tolist()
    )


@pytest.mark.slow
def test_the_tariff_can_fix_a_product_and_aim_at_a_loss_ratio(policies, tmp_path):
    tariff = {"fixed": {"age": {"young": 2.0}}, "target_loss_ratio": 0.8}
    fit = bt.fit(two_part(tariff=tariff, sampling=QUICK), policies)
    scored = fit.score(policies)
    assert column(fit.rates(), "rate")["young"] == pytest.approx(2)
    assert scored["expected"].sum() / scored["premium"].sum() == pytest.approx(0.8)
    fit.save(tmp_path)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "fixed by hand at 2" in report and "target loss ratio of 80.0%" in report


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"cap": 4000}, {"quantile": 0.9}])
def test_capping_puts_the_excess_back_as_a_loading(policies, setting):
    fit = bt.fit(two_part("1", large_losses=setting), policies)
    sizes = np.repeat((policies["cost"] / policies["claims"]).to_numpy(), policies["claims"])
    cap = setting.get("cap") or np.quantile(sizes, 0.9, method="inverted_cdf")
    loading = sizes.sum() / np.minimum(sizes, cap).sum()
    assert fit.summary()["large_loss_loading"] == pytest.approx(loading) and loading > 1.1
    assert fit.score(policies)["premium"].sum() == pytest.approx(sizes.sum(), rel=0.005)


CURRENT = {"A": 1.0, "B": 1.3 * 1.1, "C": 1.2, "D": 1.5}  # C should be 2.25, and D 0.63


@pytest.mark.slow
def test_a_premium_column_and_a_table_show_the_same_current_tariff(policies, tmp_path):
    rows = policies.assign(paid=700 * policies["zone"].astype(str).map(CURRENT))
    lines = "".join(f"zone;{k};{2 * v:.2f}\n".replace(".", ",") for k, v in CURRENT.items())
    path = write(tmp_path / "now.csv", "Factor;Level;Relativity\nbase_rate;;350\n" + lines)
    charged = (rows["paid"] * rows["exposure"]).groupby(rows["zone"], observed=True).sum()
    for tables in ({"data": COLUMNS | {"annual_premium": "paid"}}, {"current": {"file": path}}):
        fit = bt.fit(two_part("zone", sampling=QUICK, **tables), rows)
        table = fit.table("current").set_index("level")
        assert table["current"].to_dict() == pytest.approx(CURRENT)
        assert table["p_underpriced"]["C"] > 0.99 > 0.01 > table["p_underpriced"]["D"]
        cost = rows.groupby("zone", observed=True)["cost"].sum()
        assert table["loss_ratio"].tolist() == pytest.approx((cost / charged).tolist())
        change = fit.score(rows)["premium"] / (rows["paid"] * rows["exposure"]) - 1
        filed = fit.table("premium_changes").query("basis == 'as filed'").set_index("change")
        assert filed["policies"]["below -50%"] == pytest.approx((change < -0.5).mean())


@pytest.mark.slow
def test_a_prior_on_the_current_tariff_holds_a_thin_level_and_lets_a_thick_one_go(tmp_path):
    cells = pd.DataFrame(
        {"zone": ["a", "b", "c"], "exposure": [2e5, 1e5, 10], "claims": [20_000, 20_000, 4]}
    ).assign(cost=1)
    path = write(
        tmp_path / "now.csv", "factor,level,relativity\nzone,a,1\nzone,b,1.5\nzone,c,1.5\n"
    )
    spec = one_model("frequency", "zone", priors={"centre": "current", "centre_sd": 0.05})
    fit = bt.fit(spec | {"current": {"file": path}}, cells)
    table = fit.relativities().set_index("level")
    assert fit.passed and table["relativity"]["b"] == pytest.approx(2, rel=0.01)
    assert table["relativity"]["c"] == pytest.approx(1.5 * np.sqrt(2 / 1.5), rel=0.02)
    assert table["credibility"]["c"] < 0.02 < 0.97 < table["credibility"]["b"]

    fit.save(tmp_path / "earlier")
    spec = one_model("frequency", "zone", priors={"centre": tmp_path / "earlier"})
    later = bt.fit(spec, cells.assign(exposure=[30, 10, 10], claims=[1, 1, 1]))
    assert later.relativities()["relativity"].tolist() == pytest.approx(
        table["relativity"].tolist(), rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["year + zone", "year * zone"])
def test_a_calendar_year_too_far_from_zero_is_refused_until_it_has_an_origin(policies, formula):
    rows = policies.assign(year=2024 + (policies["age"] == "young"))

    def spec(**origin):
        return one_model("frequency", formula, {"year": {"numeric": True, **origin}})

    assert "origin = 2024" in refusal(bt.fit, spec(), rows)
    fit = bt.fit(spec(origin=2024), rows)
    assert fit.passed and fit.score(rows)["premium"].sum() == pytest.approx(
        rows["claims"].sum(), rel=0.01
    )


def test_a_posterior_far_from_the_actual_total_is_balanced_with_a_warning(plain_fit, policies):
    fit = bt.fit(one_model("severity", "zone + age", family="inverse_gaussian"), policies[:1000])
    total = fit.table("total").set_index("statistic")["value"]
    assert total["mean"] == pytest.approx(policies["cost"][:1000].sum())
    assert note(fit, "balance").warning
    assert "balance" not in kinds(plain_fit)


@pytest.mark.slow
def test_merged_levels_pay_todays_own_rates(policies, tmp_path):
    lines = "".join(f"zone,{k},{v}\n" for k, v in (CURRENT | {"Cc": 9}).items())
    path = write(tmp_path / "now.csv", "factor,level,rate\nbase_rate,,700\n" + lines)
    merged = {"zone": {"merge": {"CD": ["C", "D"]}}}
    fit = bt.fit(two_part("zone", variables=merged, current={"file": path}), policies)
    charged = 700 * policies["zone"].astype(str).map(CURRENT) * policies["exposure"]
    assert fit.table("current")["premium"].sum() == pytest.approx(charged.sum())

    alone = bt.fit(one_model("frequency", "zone") | {"current": {"file": path}}, policies)
    assert alone.table("current")["loss_ratio"].isna().all()  # claims are not money
    assert '"Cc"' in note(alone, "current").message


@pytest.mark.slow
def test_a_saved_fit_as_the_current_tariff_gives_the_change_in_money(plain_fit, policies, tmp_path):
    plain_fit.save(tmp_path)
    spec = two_part(current={"file": tmp_path}, tariff={"loadings": {"profit": 0.1}})
    changes = bt.fit(spec, policies).table("premium_changes").query("basis == 'as filed'")
    assert changes["overall"].iloc[0] == pytest.approx(0.1)
