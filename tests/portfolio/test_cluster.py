"""A real scheduler and two worker processes, on loopback."""

import contextlib
import json
import subprocess
import sys
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import bayes_tariff as bt
from bayes_tariff.io import cluster as reading_cluster
from tests.books import accepting
from tests.helpers import QUICK, invoke, one_model, refusal, two_part
from tests.ledgers import LEDGER_SPEC, extracts
from tests.planted import FLAT, planted
from tests.products import product, product_spec

pytestmark = pytest.mark.slow

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SPEC = two_part("zone + age + (1 | region)", sampling=QUICK)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    found = folder / "scheduler.json"
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOCAL, "--scheduler-file", found]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with Client(scheduler_file=found, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads(found.read_text())["address"], workers


def test_a_search_on_the_workers_finds_the_same_spec(cluster):
    rows = planted(8000)[["age", "zone", "fuel", "exposure", "claims"]]
    there, here = bt.suggest(FLAT, rows, scheduler=cluster[0]), bt.suggest(FLAT, rows)
    assert there.spec == here.spec and "smooth(age)" in here.spec.frequency.formula
    assert_frame_equal(there.table(), here.table(), check_exact=True)


@pytest.mark.long
def test_perils_fitted_on_the_workers_give_the_same_tariff(cluster):
    rows, spec = product(4000), product_spec("zone")
    there, here = bt.fit(spec, rows, scheduler=cluster[0]), bt.fit(spec, rows)
    assert_frame_equal(there.rates(), here.rates(), rtol=1e-9)
    assert "effect(zone)" in there.model("frequency", peril="glass").named_vars


def assert_as_on_one_machine(data, policies, address, fit):
    same = partial(assert_frame_equal, rtol=1e-10)  # partitions are added up in another order
    same(bt.check(SPEC, data, scheduler=address).levels, bt.check(SPEC, policies).levels)
    there, here = bt.glm(SPEC, data, scheduler=address), bt.glm(SPEC, policies)
    same(*(pd.DataFrame(found.summary()["models"]).T.infer_objects() for found in (there, here)))
    same(there.coefficients(), here.coefficients())
    premiums = fit.score(data, scheduler=address)["premium"]
    assert np.array_equal(premiums, fit.score(policies)["premium"])


def test_workers_give_the_cells_fit_and_premiums_of_one_machine(
    cluster, policies, plain_fit, tmp_path
):
    frame = dd.from_pandas(policies, npartitions=7)
    frame.to_parquet(tmp_path)
    for data in (frame, tmp_path):
        assert_as_on_one_machine(data, policies, cluster[0], plain_fit)


def test_row_numbers_in_errors_count_across_partitions(cluster, policies):
    bad = policies.assign(exposure=policies["exposure"].mask(policies.index == 4999, -1))
    frame = dd.from_pandas(bad, npartitions=7)
    assert "1 row (5000)" in refusal(bt.check, SPEC, frame, scheduler=cluster[0])


def test_workers_join_a_ledger_as_one_machine_does(cluster, tmp_path):
    policies, lines = extracts()
    lines.to_parquet(tmp_path / "lines.parquet", row_group_size=300)
    policies = pd.concat([policies, policies[:9]], ignore_index=True)  # twins in other partitions
    spec = accepting(LEDGER_SPEC, "repeated_keys")
    here = bt.check(spec, policies, claims=lines)
    for ledger in (dd.from_pandas(lines, npartitions=3), tmp_path / "lines.parquet"):
        parts = dd.from_pandas(policies, npartitions=4)
        there = bt.check(spec, parts, claims=ledger, scheduler=cluster[0])
        assert_frame_equal(there.levels, here.levels)
        assert_frame_equal(there.reconciliation, here.reconciliation)
        said = [str(note).replace("lines.parquet", "the claims") for note in there.notes]
        assert said == list(map(str, here.notes))


def test_workers_run_folds_and_candidates(cluster, policies):
    specs = {x: one_model("frequency", x) | {"sampling": QUICK} for x in ("zone", "age")}
    here, there = (bt.compare(specs, policies, folds=2, scheduler=a) for a in (None, cluster[0]))
    for name in ("elpd_loo", "elpd_kfold"):
        assert there.table()[name].tolist() == pytest.approx(here.table()[name].tolist())


def test_a_worker_that_ends_midway_changes_nothing(cluster, policies, plain_fit, tmp_path):
    (address, workers), marker = cluster, tmp_path / "ended"

    def end_once(partition):
        import os

        if 3500 in partition.index and not marker.exists():
            marker.touch()
            os._exit(1)
        return partition

    frame = dd.from_pandas(policies, npartitions=7)
    frame = frame.map_partitions(end_once, meta=frame._meta)
    assert_as_on_one_machine(frame, policies, address, plain_fit)
    assert sorted(worker.poll() is None for worker in workers) == [False, True]


def test_a_bad_scheduler_address_is_an_input_error(tmp_path):
    spec = tmp_path / "s.toml"
    spec.write_text('[data]\ndataset = "moped"\nclaims = "claims"\n[frequency]\nformula = "zone"')
    done = invoke("check", spec, "--scheduler", "nonsense://127.0.0.1:1")
    assert done.exit_code == 2 and "No Dask scheduler" in done.output


def test_losing_the_last_worker_is_an_error_and_no_endless_wait(monkeypatch):
    monkeypatch.setattr(reading_cluster, "WAIT_SECONDS", 1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=0, **options) as empty, Client(empty) as client:
        assert "no workers" in refusal(list, reading_cluster.run_each(abs, [(-1,)], client))
