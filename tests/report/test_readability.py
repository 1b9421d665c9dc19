"""Each report can be read without the manual. These look at the blocks and figures of its page."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.report import page
from bayes_tariff.report.comparison_page import comparison_page
from bayes_tariff.report.fit_page import fit_page
from bayes_tariff.report.monitor_page import monitor_page
from bayes_tariff.report.suggestion_page import suggestion_page
from tests.helpers import COLUMNS, QUICK, ROOT, one_model, rich_portfolio
from tests.planted import FLAT, planted

JARGON = re.compile(r"_|\b(se|sd|df|cv|diff|loo|kfold|mse|rhat|ess|irls|lower|upper)\b")


def drawn(make_page, result):
    """The page, and each of its figures by its caption."""
    figures = {}

    def picture(figure, caption):
        figures[f"{caption} {len(figures)}"] = figure
        return page.Block("picture", caption, ["-"])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "picture", picture)
        return make_page(result), figures


@pytest.fixture(scope="module")
def rows():
    """`zone` matters least and comes first. 60 regions have no order, and one has one policy."""
    rows = bt.datasets.simulate(5000, regions=60, region_sd=0.3, frequency=0.2).policies
    rows["region"] = rows["region"].astype(str)
    rows.loc[rows["cost"].idxmax(), "region"] = "lone"
    return rows.assign(zone=np.resize(["A", "B"], len(rows)))


def spec_of(frequency):
    models = {"frequency": {"formula": frequency}, "severity": {"formula": "age"}}
    return {"data": COLUMNS, **models, "sampling": QUICK}


@pytest.fixture(scope="module")
def fit(rows):
    return bt.fit(spec_of("zone + (1 | region) + age") | {"tariff": {"round": 0.01}}, rows)


@pytest.fixture(scope="module")
def of_fit(fit):
    return drawn(fit_page, fit._result)


@pytest.fixture(scope="module")
def of_comparison(rows):
    specs = {x: spec_of(x) for x in ("age + (1 | region)", "age")}
    found = bt.compare(
        specs,
        rows.assign(other=400.0 * rows["exposure"]),
        folds=2,
        classical=True,
        predictions=["other=pure_premium:amount"],
    )
    return drawn(partial(comparison_page, tables=found._tables), found._outcome)


@pytest.fixture(scope="module")
def of_rich_fit(rich_fit):
    return drawn(fit_page, rich_fit._result)


@pytest.fixture(scope="module")
def of_monitoring(rich_fit):
    return drawn(monitor_page, rich_fit.monitor(rich_portfolio(seed=4))._review)


@pytest.fixture(scope="module")
def of_suggestion():
    found = bt.suggest(FLAT, planted())
    return drawn(partial(suggestion_page, tables=found._tables), found._outcome)


@pytest.fixture(scope="module")
def of_perils():
    return drawn(fit_page, bt.load(ROOT / "tests/tariff/format_7")._result)


@pytest.fixture(scope="module")
def of_first_format():
    return drawn(fit_page, bt.load(ROOT / "tests/tariff/format_1")._result)


EVERY = pytest.mark.parametrize(
    "report",
    [
        "of_fit",
        *(
            pytest.param(f"of_{name}", marks=pytest.mark.slow)
            for name in (
                "rich_fit",
                "comparison",
                "monitoring",
                "suggestion",
                "perils",
                "first_format",
            )
        ),
    ],
)


@pytest.mark.slow
@EVERY
def test_it_opens_with_findings_and_explains_its_words(request, report):
    text, _ = request.getfixturevalue(report)
    assert re.findall(r"<h2[^>]*>(.*?)<", text)[:2] == ["Findings", "Words in this report"]
    assert set(re.findall(r'href="#(\w+)"', text)) <= set(re.findall(r'id="(\w+)"', text))


@pytest.mark.slow
@EVERY
def test_no_heading_is_a_columns_name(request, report):
    headings = re.findall(r"<th[^e>]*>(.*?)</th>", request.getfixturevalue(report)[0])
    assert headings and {x for x in headings if JARGON.search(x.lower())} == set()


@pytest.mark.slow
@EVERY
def test_every_axis_has_a_label_or_shares_one(request, report):
    bare = []
    for caption, figure in request.getfixturevalue(report)[1].items():
        for axes in (x for x in figure.axes if x.axison):
            for axis, shared in ((axes.xaxis, "x"), (axes.yaxis, "y")):
                group = getattr(axes, f"get_shared_{shared}_axes")().get_siblings(axes)
                labels = [getattr(other, f"get_{shared}label")() for other in group]
                if len(axis.get_majorticklocs()) and not any(labels):
                    bare.append((caption, shared))
    assert bare == []


def figures_about(report, words):
    found = [figure for caption, figure in report[1].items() if words in caption]
    assert found
    return found


@pytest.mark.slow
def test_the_factors_come_in_order_of_importance(of_fit):
    assert re.findall(r"<h3[^>]*>(.*?)<", of_fit[0]) == ["age", "region", "zone"]
    assert "age moves the indicated rates most" in of_fit[0]


@pytest.mark.slow
def test_a_term_of_one_part_is_not_drawn_again_for_their_product(of_fit):
    (zone,), (age,) = (figures_about(of_fit, f"Relativities for {x}") for x in ("zone", "age"))
    assert [axes.get_title("left") for axes in zone.axes] == ["Frequency"] and len(age.axes) == 3


def joined_points(figure):
    lines = (line for axes in figure.axes for line in axes.lines if line.get_linestyle() != "None")
    return max((len(line.get_xdata()) for line in lines), default=0)


@pytest.mark.slow
def test_no_line_joins_levels_that_have_no_order(of_fit):
    assert max(map(joined_points, figures_about(of_fit, "for region"))) == 2  # the line at 1


@pytest.mark.slow
def test_nor_in_a_comparison_where_no_cost_runs_below_zero(of_comparison):
    for figure in figures_about(of_comparison, "by factor"):
        assert joined_points(figure) == 0
        assert all(axes.dataLim.y0 >= 0 for axes in figure.axes if axes.axison)


@pytest.mark.slow
def test_a_level_with_one_policy_neither_looks_like_a_finding_nor_sets_the_scale(fit, of_fit):
    table = fit.table("one_way").query("factor == 'region'").reset_index()
    (place,) = table.index[table["level"] == "lone"]
    axes = figures_about(of_fit, "One-way")[1].axes[-1]
    (dots,) = (x for x in axes.lines if x.get_marker() != "None" and place in x.get_xdata())
    assert dots.get_markerfacecolor() == "none"
    assert axes.get_ylim()[1] < table["actual_to_expected"][place] / 2


@pytest.mark.slow
def test_pooled_levels_of_a_true_model_lie_in_their_band():
    """Pooled by their fitted rates, the lucky levels would gather at one end."""
    rng = np.random.default_rng(0)
    exposure = rng.uniform(50, 150, 300)
    claims = rng.poisson(0.1 * exposure * rng.lognormal(0, 0.1, 300))
    rows = pd.DataFrame({"x": range(300), "exposure": exposure, "claims": claims, "cost": claims})
    fit = bt.fit(one_model("frequency", "(1 | x)") | {"sampling": QUICK}, rows)
    (figure,) = figures_about(drawn(fit_page, fit._result), "One-way")
    (dots,) = (x.get_ydata() for x in figure.axes[-1].lines if x.get_marker() == "o")
    sd = 1 / np.sqrt(claims.sum() / 10)  # of a Poisson count over its mean
    assert len(dots) == 10 and np.sum(np.abs(dots - 1) > 1.96 * sd) <= 2  # 99% of the time


def test_a_curve_that_misses_the_experience_is_a_finding():
    x = np.arange(40)
    rows = pd.DataFrame({"x": x, "exposure": 1e4, "claims": 1000 + 200 * (x % 2), "cost": 1.0})
    spec = one_model("frequency", "smooth(x)", widen=False) | {"sampling": QUICK}
    text, _ = drawn(fit_page, bt.fit(spec, rows)._result)
    assert "outside the band for chance in x (40 of 40 levels)" in text


@pytest.mark.slow
def test_one_that_fits_is_not(of_fit):
    assert "misses something" not in of_fit[0]
