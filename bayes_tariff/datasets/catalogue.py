"""The moped table, which is embedded, and portfolios from R packages, which are fetched."""

import hashlib
import os
import warnings
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import pandas as pd

from bayes_tariff.notes import InputError, nearest

FOLDER_SETTING = "BAYES_TARIFF_DATA"
ADDRESS = "https://raw.githubusercontent.com/{repository}/{commit}/data/{file}"


@dataclass(frozen=True)
class Upstream:
    file: str
    repository: str
    commit: str
    sha256: str


_INSURANCE_DATA = "cran/insuranceData", "5351f3c8e6fff843c7993b1c1d2669f6c1a58123"
UPSTREAM = {
    "dataOhlsson": Upstream(
        "dataOhlsson.rda",
        *_INSURANCE_DATA,
        "1d68f102a9db151f96774add0dd9c99e4a44bf2923267239d7861d533e9daa12",
    ),
    "dataCar": Upstream(
        "dataCar.rda",
        *_INSURANCE_DATA,
        "830124e270ffd4a77acd70a323a977f675ead52ac492733876810d30220a0869",
    ),
    "motorins": Upstream(
        "motorins.rda",
        "cran/GLMsData",
        "adf13787011fc2603433c97edc40940a7408b48e",
        "459570f1011fabe3f8a4d67ee2e863483fa4477790aefcc1f7c53e5c6339ce7a",
    ),
    "AutoClaim": Upstream(
        "AutoClaim.RData",
        "cran/cplm",
        "50346517b7bd0c63f80eb6a81046e6fdc3a11e61",
        "5e3abf684b5e2fe1c633a50ef0a9d7ddf27c30c5448cb23d1aa6be99825c810d",
    ),
    "beMTPL97": Upstream(
        "beMTPL97.rda",
        "dutangc/CASdatasets",
        "dbac69aca3dc8dc872a744e20b94c60c06cbd440",
        "955a821a7a693bf18076c425e4d5a5a99889f3c89e1fbd99eca6239c11e963a6",
    ),
}


def load(name: str) -> pd.DataFrame:
    """A public portfolio: moped, dataOhlsson, dataCar, motorins, AutoClaim or beMTPL97.

    All but the first come from the folder that the environment variable BAYES_TARIFF_DATA names,
    as CSV or as the original R file. Otherwise they are downloaded once and cached.

    >>> import bayes_tariff as bt
    >>> int(bt.datasets.load("moped")["claims"].sum())
    786
    """
    if name == "moped":
        with (resources.files(__package__) / "moped.csv").open("rb") as file:
            return pd.read_csv(file)
    if name not in UPSTREAM:
        raise InputError(f'There is no dataset "{name}". {nearest(name, ["moped", *UPSTREAM])}')
    import pooch

    upstream = UPSTREAM[name]
    folder = Path(os.environ.get(FOLDER_SETTING) or pooch.os_cache("bayes_tariff"))
    for path in (folder / f"{name}.csv", folder / f"{name}.csv.gz"):
        if path.is_file():
            return pd.read_csv(path, engine="pyarrow")
    path = folder / upstream.file
    address = ADDRESS.format(**vars(upstream))
    remedy = (
        f"Download {address} and put it in {folder}, or in a folder that {FOLDER_SETTING} names."
    )
    if not path.is_file():
        try:
            pooch.retrieve(address, f"sha256:{upstream.sha256}", upstream.file, folder)
        except ValueError:
            raise InputError(
                f"The download of {upstream.file} has the wrong checksum.\n{remedy}"
            ) from None
        except OSError as error:
            raise InputError(
                f"{upstream.file} could not be downloaded ({type(error).__name__}).\n{remedy}"
            ) from None
    if hashlib.sha256(path.read_bytes()).hexdigest() != upstream.sha256:
        raise InputError(f"{path} has the wrong checksum.\n{remedy}")
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of R classes and encodings that no model reads
        frame = rdata.read_rda(path)[name]
    return frame.rename(columns=str).reset_index(drop=True)
