import pytest

import bayes_tariff as bt
from tests.helpers import RICH_SPEC, rich_portfolio, two_part


@pytest.fixture(scope="session")
def policies():
    return bt.datasets.simulate(6000, seed=1, frequency=0.2, region_sd=0.3).policies


@pytest.fixture(scope="session")
def plain_fit(policies):
    return bt.fit(two_part(), policies)


@pytest.fixture(scope="session")
def rich_fit():
    return bt.fit(RICH_SPEC, rich_portfolio())


@pytest.fixture(scope="session")
def rich_folder(rich_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rich")
    rich_fit.save(folder)
    return folder
