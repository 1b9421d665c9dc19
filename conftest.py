"""What the tests and the docstring examples share."""

import os

import pooch
import pytest
from hypothesis import HealthCheck, settings

import bayes_tariff as bt

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run on every core
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    retrieve = pooch.retrieve

    def from_loopback_only(address, checksum, name, folder):
        if not address.startswith("http://127.0.0.1:"):
            pytest.skip(f"{name} or its CSV is not in a folder that BAYES_TARIFF_DATA names")
        return retrieve(address, checksum, name, folder)

    monkeypatch.setattr(pooch, "retrieve", from_loopback_only)


@pytest.fixture(autouse=True)
def example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["policies"] = bt.datasets.simulate(5000).policies
        doctest_namespace["folder"] = request.getfixturevalue("tmp_path")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI has all the data and programs, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report
