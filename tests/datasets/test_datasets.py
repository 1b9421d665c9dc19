import http.server
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_tariff as bt
from bayes_tariff.io import catalogue
from tests.helpers import refusal, two_part

REAL_ADDRESS = catalogue.ADDRESS


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serves `body` on loopback, while announcing `missing` more bytes."""

    class Handler(http.server.BaseHTTPRequestHandler):
        body, missing, requests = b"", 0, 0

        def do_GET(self):
            Handler.requests += 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(self.body) + self.missing))
            self.end_headers()
            self.wfile.write(self.body)

        def log_message(self, *_):
            pass

    Handler.folder = Path(os.environ.get("BAYES_TARIFF_DATA", tmp_path))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            catalogue, "ADDRESS", f"http://127.0.0.1:{running.server_port}/{{file}}"
        )
        monkeypatch.setenv("BAYES_TARIFF_DATA", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield Handler
        running.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dataOhlsson", "dataCar", "motorins", "AutoClaim", "beMTPL97"])
def test_a_good_file_is_downloaded_once_and_equals_its_csv(server, name):
    original = server.folder / "upstream" / catalogue.UPSTREAM[name].file
    if not original.is_file():
        pytest.skip(f"there is no upstream/{original.name} under BAYES_TARIFF_DATA")
    server.body = original.read_bytes()
    found = bt.datasets.load(name)
    expected = pd.read_csv(next(server.folder.glob(f"{name}.csv*"))).select_dtypes("number")
    shared = [column for column in expected if column in found]
    assert len(shared) > 5
    np.testing.assert_allclose(found[shared].astype(float), expected[shared], rtol=1e-6)
    if name == "motorins":
        assert bt.datasets.load(name).equals(found) and server.requests == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "cost"), [("PropertyFundInsample", 5639, "y"), ("CLAIMLEVEL", 6258, "Claim")]
)
def test_the_wisconsin_fund_is_downloaded_once_and_checked(server, tmp_path, name, rows, cost):
    original = server.folder / "upstream" / f"{name}.csv"
    if not original.is_file():
        pytest.skip(f"there is no upstream/{original.name} under BAYES_TARIFF_DATA")
    server.body = original.read_bytes()
    found = bt.datasets.load(name)
    assert len(found) == rows and 12.9e6 < found[cost].max() < 13e6
    assert bt.datasets.load(name).equals(found) and server.requests == 1
    (tmp_path / original.name).write_bytes(server.body[:-1000])
    assert f"/Data/{name}.csv" in REAL_ADDRESS.format(**vars(catalogue.UPSTREAM[name]))
    assert "wrong checksum" in refusal(bt.datasets.load, name)


@pytest.mark.slow
def test_the_liability_claims_are_censored_just_where_they_meet_their_limit():
    rows = bt.datasets.load("lossalaefull")
    assert len(rows) == 1500 and rows["Censored"].sum() == 34
    assert ((rows["Loss"] == rows["Limit"]) == rows["Censored"]).all()


@pytest.mark.slow
def test_the_dated_french_claims_fall_in_their_two_years():
    dates = bt.datasets.load("fremotor1sev0304a")["OccurDate"]
    assert len(dates) == 9246 and set(dates.dt.year) == {2003, 2004}


@pytest.mark.long
def test_the_french_policies_and_claims_have_their_published_sizes_and_join(monkeypatch):
    policies, claims = bt.datasets.load("freMTPL2freq"), bt.datasets.load("freMTPL2sev")
    assert (len(policies), policies["ClaimNb"].sum(), len(claims)) == (678_013, 36_102, 26_444)
    assert claims["IDpol"].isin(policies["IDpol"]).all()
    monkeypatch.setattr(catalogue, "read_r_file", None)  # the slow reader is not needed again
    assert bt.datasets.load("freMTPL2freq").equals(policies)


@pytest.mark.parametrize(("missing", "words"), [(0, "wrong checksum"), (999, "not be downloaded")])
def test_a_wrong_or_broken_download_says_which_file_to_put_where(server, tmp_path, missing, words):
    server.body, server.missing = b"not the data", missing
    message = refusal(bt.datasets.load, "dataCar")
    assert all(x in message for x in (words, "dataCar.rda", str(tmp_path), "BAYES_TARIFF_DATA"))
    assert not list(tmp_path.iterdir())


def test_an_unknown_name_suggests_the_nearest():
    assert '"dataCar"' in refusal(bt.datasets.load, "datacars")


def test_the_simulator_is_seeded_and_its_truth_is_recovered():
    first, again = (bt.datasets.simulate(200_000, seed=4) for _ in range(2))
    assert first.policies.equals(again.policies)
    table = bt.glm(two_part("zone + age + fuel"), first.policies).coefficients()
    table = table.merge(first.truth, on=["model", "factor", "level"])
    assert len(table) == 18
    assert ((table["coefficient"] - np.log(table["relativity_y"])).abs() <= 4 * table["se"]).all()
