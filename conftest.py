"""What the tests and the docstring examples share."""

import os

import pytest
from hypothesis import HealthCheck, settings

import bayes_tariff as bt

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
