"""Every grouping is tried, with its rates from a grid or from a general optimiser."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import bayes_tariff as bt
from bayes_tariff.rating.selection import runs, territories
from bayes_tariff.rating.selection.marginal_totals import MarginalTotals, SharedTotals
from tests.helpers import QUICK, column, write


def all_runs(size, most):
    for count in range(most):
        for cuts in combinations(range(1, size), count):
            yield np.searchsorted(cuts, np.arange(size), side="right")


def all_partitions(size, most):
    for rest in product(range(most), repeat=size - 1):
        group = np.array([0, *rest])
        if (np.diff(np.maximum.accumulate(group)) <= 1).all():
            yield group


def is_connected(group, pairs):
    inside = pairs[group[pairs[:, 0]] == group[pairs[:, 1]]]
    graph = sparse.coo_array((np.ones(len(inside)), inside.T), (len(group), len(group)))
    return sparse.csgraph.connected_components(graph, directed=False)[0] == len(set(group))


def grid_of(rows, columns):
    place = np.arange(rows * columns).reshape(rows, columns)
    beside = zip(place[:, :-1].flat, place[:, 1:].flat, strict=True)
    return np.array([*beside, *zip(place[:-1].flat, place[1:].flat, strict=True)])


def random_totals(rng, size, limit=None, step=0.0):
    rest, rate = rng.lognormal(3, 1, size), rng.lognormal(0, 0.4, size)
    if limit is None:
        return MarginalTotals(rest * rate, rest, np.zeros(size), np.full(size, np.inf), step)
    now = rate * rng.lognormal(0, 0.2, size)
    lower, upper = np.ceil(now * (1 - limit) / step), np.floor(now * (1 + limit) / step)
    return MarginalTotals(rest * rate, rest, lower * step, upper * step, step)


def on_a_grid(totals, group, sign):
    """The least loss, over every choice of a multiple for each group."""
    rates = np.arange(1, 61) * totals.round_to
    losses = np.outer(totals.at_one, rates) - np.outer(totals.indicated, np.log(rates))
    losses[(rates < totals.lower[:, None] - 1e-9) | (rates > totals.upper[:, None] + 1e-9)] = np.inf
    least = np.zeros(len(rates))
    for k in range(group.max() + 1):
        before = np.minimum.accumulate(least[::sign])[::sign] if sign else least.min()
        least = before + losses[group == k].sum(axis=0)
    return least.min()


def unbounded(totals, group):
    a, b = np.bincount(group, totals.indicated), np.bincount(group, totals.at_one)
    return (a - a * np.log(a / b)).sum()


@pytest.mark.parametrize("sign", [0, 1, -1])
@pytest.mark.parametrize("limit", [None, 0.5])
def test_runs_with_rounding_bounds_and_an_order(sign, limit):
    possible = 0
    for seed in range(30):
        totals = random_totals(np.random.default_rng(seed), 8, limit, 0.1)
        if sign:  # as `bounds_of` leaves them
            lower = np.maximum.accumulate(totals.lower[::sign])[::sign]
            upper = np.minimum.accumulate(totals.upper[::-sign])[::-sign]
            totals = MarginalTotals(totals.indicated, totals.at_one, lower, upper, totals.round_to)
        best = min(on_a_grid(totals, group, sign) for group in all_runs(8, 3))
        found = runs.best_runs(SharedTotals([totals]), 3, sign)
        possible += np.isfinite(best)
        assert (np.inf if found is None else on_a_grid(totals, found, sign)) == pytest.approx(best)
    assert possible >= 5


def test_levels_with_no_order():
    partitions = list(all_partitions(7, 3))
    for seed in range(20):
        totals = random_totals(np.random.default_rng(seed), 7)
        best = min(unbounded(totals, group) for group in partitions)
        assert unbounded(totals, runs.best_unordered(SharedTotals([totals]), 3)) == pytest.approx(
            best, rel=1e-12
        )


def test_groups_that_three_perils_share():
    """Runs and territories are exact. Levels with no order get a local optimum."""
    pairs, partitions, gaps = grid_of(2, 3), list(all_partitions(6, 3)), []
    connected = [x for x in partitions if is_connected(x, pairs)]
    for seed in range(20):
        rng = np.random.default_rng(seed)
        totals = SharedTotals([random_totals(rng, 6) for _ in range(3)])

        def loss(group, perils=totals.perils):
            return sum(unbounded(x, group) - unbounded(x, np.arange(6)) for x in perils)

        assert loss(runs.best_runs(totals, 3)) == pytest.approx(min(map(loss, all_runs(6, 3))))
        found = territories.best_territories(totals, pairs, 3, np.arange(6))
        assert loss(found) == pytest.approx(min(map(loss, connected)))
        gaps.append(loss(runs.best_unordered(totals, 3)) / min(map(loss, partitions)) - 1)
    assert np.median(gaps) < 1e-9 and np.mean(gaps) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("most", [2, 3])
def test_territories(most):
    pairs = grid_of(3, 3)
    partitions = [x for x in all_partitions(9, most) if is_connected(x, pairs)]
    for seed in range(25):
        totals = random_totals(np.random.default_rng(seed), 9)
        found = territories.best_territories(SharedTotals([totals]), pairs, most, np.arange(9))
        assert is_connected(found, pairs) and found.max() < most
        best = min(unbounded(totals, group) for group in partitions)
        assert unbounded(totals, found) == pytest.approx(best, rel=1e-12), seed


def correlated_cells(seed):
    """The young drive in zone b, and the old in zone c, so the factors stand in for each other."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(product(range(7), "abcd"), columns=["age", "zone"])
    lean = cells["zone"].map({"a": 0, "b": -0.6, "c": 0.6, "d": 0.2}) * (cells["age"] - 3)
    cells["exposure"] = 3000 * np.exp(lean) * rng.lognormal(0, 0.4, len(cells))
    rate = rng.lognormal(0, 0.3, 7)[cells["age"]] * np.tile(rng.lognormal(0, 0.3, 4), 7)
    return cells.assign(claims=rng.poisson(0.1 * rate * cells["exposure"]))


def distance(indicated, charged):
    return 2 * (indicated * np.log(indicated / charged) - indicated + charged).sum()


def refitted(cells, indicated, groups, bounds=None):
    """The least distance of a table with these groups of each factor. `bounds` are on its rates."""
    x = np.column_stack([np.ones(len(cells)), *(np.eye(g.max() + 1)[g] for g in groups)])
    w, y = cells["exposure"].to_numpy() / indicated.sum(), indicated / indicated.sum()
    done = optimize.minimize(
        lambda b: (distance(y, m := w * np.exp(x @ b)), 2 * x.T @ (m - y)),
        np.append(-np.log(w.sum()), np.zeros(x.shape[1] - 1)),
        jac=True,
        bounds=bounds,
        method="L-BFGS-B",
        options={"ftol": 1e-15, "gtol": 1e-11},
    )
    return done.fun * indicated.sum()


SPEC = {
    "data": {"exposure": "exposure", "claims": "claims"},
    "variables": {"age": {"bands": [1, 2, 3, 4, 5, 6], "base": "<1"}, "zone": {"base": "a"}},
    "frequency": {"formula": "age + zone"},
    "sampling": QUICK,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_whole_tables_in_which_the_other_factor_adjusts_or_is_grouped_too(seed, tmp_path):
    cells = correlated_cells(seed)
    fit, zone = bt.fit(SPEC, cells), pd.factorize(cells["zone"])[0]
    indicated = fit.score(cells)["premium"].to_numpy()

    def reached(**tables):
        return distance(indicated, fit.select(tables).score(cells)["premium"].to_numpy())

    ages = [group[cells["age"]] for group in all_runs(7, 3)]
    best = min(refitted(cells, indicated, [age, zone]) for age in ages)
    assert reached(tariff={"groups": {"age": 3}}) == pytest.approx(best, rel=1e-3)
    pairs = product(ages, (group[zone] for group in all_partitions(4, 2)))
    best = min(refitted(cells, indicated, pair) for pair in pairs)
    assert reached(tariff={"groups": {"age": 3, "zone": 2}}) == pytest.approx(best, rel=1e-3)

    # Today all pay alike, so each rate goes from 1 towards its mean indicated one, by up to 20%.
    lines = "".join(f'{x.factor},"{x.level}",1\n' for x in fit.rates()[1:].itertuples())
    now = {"file": write(tmp_path / "now.csv", f"factor,level,rate\n{lines}")}
    w, rates = cells["exposure"], fit.rates()["rate"].to_numpy()

    def towards(group, of_cells):
        means = np.bincount(group, w * of_cells) / np.bincount(group, w)
        return [(0, 0), *(sorted([0, np.log(x)]) for x in means[1:].clip(0.8, 1.2))]

    of_zones = towards(zone, rates[8:][zone])
    bounds = [[(None, None), *towards(x, rates[1:8][cells["age"]]), *of_zones] for x in ages]
    best = min(refitted(cells, indicated, [x, zone], b) for x, b in zip(ages, bounds, strict=True))
    found = reached(tariff={"groups": {"age": 3}, "max_change": 0.2}, current=now)
    assert found == pytest.approx(best, rel=1e-3)


def test_auto_finds_the_groups_that_the_truth_has():
    truth = np.repeat([1.0, 1.4, 0.7], 4)
    cells = pd.DataFrame({"zone": [f"z{k}" for k in range(12)], "exposure": 20_000})
    cells["claims"] = np.random.default_rng(0).poisson(0.1 * truth * cells["exposure"])
    spec = SPEC | {"variables": {}, "frequency": {"formula": "zone"}}
    rates = bt.fit(spec | {"tariff": {"groups": {"zone": "auto"}}}, cells).rates()
    found = column(rates, "rate", factor="zone")[cells["zone"]]
    assert pd.factorize(found)[0].tolist() == pd.factorize(truth)[0].tolist()
