"""The moped table, which is embedded, and public portfolios, which are fetched."""

import contextlib
import hashlib
import os
from dataclasses import dataclass
from importlib import resources
from itertools import chain
from pathlib import Path

import pandas as pd

from bayes_tariff.io.r_files import read_r_file
from bayes_tariff.notes import InputError, nearest

_MANY_ROWS = 300_000
FOLDER_SETTING = "BAYES_TARIFF_DATA"
ADDRESS = "https://raw.githubusercontent.com/{repository}/{commit}/{folder}/{file}"


@dataclass(frozen=True)
class Upstream:
    file: str
    repository: str
    commit: str
    sha256: str
    folder: str = "data"


_INSURANCE_DATA = "cran/insuranceData", "5351f3c8e6fff843c7993b1c1d2669f6c1a58123"
_CAS_DATASETS = "dutangc/CASdatasets", "dbac69aca3dc8dc872a744e20b94c60c06cbd440"
_LOSS_DATA = "OpenActTexts/Loss-Data-Analytics", "32310adb0e3647a5bb737c757443597f0d297f79"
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
        *_CAS_DATASETS,
        "955a821a7a693bf18076c425e4d5a5a99889f3c89e1fbd99eca6239c11e963a6",
    ),
    "freMTPL2freq": Upstream(
        "freMTPL2freq.rda",
        "pimarjo/DataScience",
        "10969ce9d01d5f3fa6979f0d153ff0283b701057",
        "c25f669e9ba6b639899fccace84a9e81e923bce0ddcc3d5ef79728bf889a6802",
    ),
    "freMTPL2sev": Upstream(
        "freMTPL2sev.rda",
        *_CAS_DATASETS,
        "78e6e5016ae046603b37e88ff8ad8ca327f5d59f827c1f75d140388de09b14b3",
    ),
    "fremotor1prem0304a": Upstream(
        "fremotor1prem0304a.rda",
        *_CAS_DATASETS,
        "01fc33a08b250e8dfcbb8e4caf146142b9cb869ed038ec94b83535e7610e245e",
    ),
    "fremotor1freq0304a": Upstream(
        "fremotor1freq0304a.rda",
        *_CAS_DATASETS,
        "825e25ec56b5abbd5b408484aa01b23dceab68fda830e499e57b62ac9fa2a3c4",
    ),
    "fremotor1sev0304a": Upstream(
        "fremotor1sev0304a.rda",
        *_CAS_DATASETS,
        "84f1f743ddb8af347b22bf53510da1e0ae363326751b981cbf547dc98e6ff648",
    ),
    "fremotor2freq9907b": Upstream(
        "fremotor2freq9907b.rda",
        *_CAS_DATASETS,
        "096ba2486120bf22fb6347efb7d451c8c720fd33cdaf4439f4a35ff8ee6afd3e",
    ),
    "lossalaefull": Upstream(
        "lossalaefull.rda",
        *_CAS_DATASETS,
        "73d782344a4d3264eedeaa6590fcfdac60c888f116f6f4964f7c9932cd2a9a1b",
    ),
    "ausautoBI8999": Upstream(
        "ausautoBI8999.rda",
        *_CAS_DATASETS,
        "6df43173003188e9c8ab6e53c8b4baa6691c351daa2f82e82f89b9f0e4747cf4",
    ),
    "PropertyFundInsample": Upstream(
        "PropertyFundInsample.csv",
        *_LOSS_DATA,
        "436cc782e87b401e34d00c4d5e7cf801c683f7063c5018fc2d067c104e0b1c96",
        folder="Data",
    ),
    "CLAIMLEVEL": Upstream(
        "CLAIMLEVEL.csv",
        *_LOSS_DATA,
        "e338a1bd130cb07ffdb2e6a82af8b5eef393cfc703e9a2cf90758c12c5246c95",
        folder="Data",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load a public portfolio.

    The moped portfolio comes with the package. Any other is looked for in the folder that the
    environment variable BAYES_TARIFF_DATA names, as CSV or as the original file, which may also
    be one folder down. If it is not there, it is downloaded once.

    Args:
        name: Its name, such as "moped", "dataCar" or "freMTPL2freq". docs/practice.md lists them.

    Returns:
        The portfolio as a DataFrame, with its published column names.

    Raises:
        InputError: The name is unknown, the download failed, or the file has the wrong checksum.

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

    folder = Path(os.environ.get(FOLDER_SETTING) or pooch.os_cache("bayes_tariff"))
    copies = (folder / f"{name}.csv", folder / f"{name}.csv.gz")
    present = (x for x in copies if x.is_file() and x.name != UPSTREAM[name].file)
    path = next(present, None) or _fetched(UPSTREAM[name], folder)
    if ".csv" in path.suffixes:
        return pd.read_csv(path, engine="pyarrow")
    frame = r_frames(path, path.read_bytes())[name]
    if name.startswith("freMTPL2"):  # a number in one file, and labels like "1e+05" in the other
        frame["IDpol"] = frame["IDpol"].astype(float).astype("int64")
    if name == "ausautoBI8999":  # R counts days from 1970
        days = ["AccDate", "ReportDate", "FinDate"]
        frame[days] = frame[days].apply(pd.to_datetime, unit="D")
    return frame


def _fetched(upstream: Upstream, folder: Path) -> Path:
    """The file, with the right checksum. It is downloaded if the folder lacks it."""
    import pooch

    path = next(
        chain(folder.glob(upstream.file), folder.glob(f"*/{upstream.file}")), folder / upstream.file
    )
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
    if _checksum(path) != upstream.sha256:
        raise InputError(f"{path} has the wrong checksum.\n{remedy}")
    return path


def r_frames(path: Path, content: bytes) -> dict[str, pd.DataFrame]:
    """The data frames of an R file, by name. `content` is plain, or packed as R packs it.

    A large one takes most of a minute to read, so a Parquet copy is kept of those in the
    catalogue. A user's own file is never copied.
    """
    import pooch

    checksum = _checksum(path)
    name = next((name for name, known in UPSTREAM.items() if known.sha256 == checksum), None)
    if name is None:
        return read_r_file(path, content)
    cached = pooch.os_cache("bayes_tariff") / f"{checksum}.parquet"
    with contextlib.suppress(OSError, ValueError):
        return {name: pd.read_parquet(cached)}
    frame = read_r_file(path, content)[name]
    if len(frame) > _MANY_ROWS:
        with contextlib.suppress(OSError):
            cached.parent.mkdir(parents=True, exist_ok=True)
            frame.to_parquet(unfinished := cached.with_suffix(f".{os.getpid()}"))
            unfinished.replace(cached)
            frame = pd.read_parquet(cached)  # with the types that later calls will get
    return {name: frame}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
