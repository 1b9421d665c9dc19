"""The data frames in an .rda, .RData or .rds file. Nothing in the file is run."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError
from bayes_tariff.progress import stage


def read_r_file(path: Path, content: bytes) -> dict[str, pd.DataFrame]:
    import rdata

    warnings.filterwarnings("ignore", module="rdata")  # of classes that no model reads
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _times}
    try:
        with stage(f"reading {path.name}"):
            found = rdata.read_rda(io.BytesIO(content), constructor_dict=classes)
    except Exception as error:  # the parser has no error of its own
        raise InputError(
            f"{path.name} cannot be read as an R file ({error}). Save the table as CSV."
        ) from None
    objects = found if isinstance(found, dict) else {path.stem: found}
    return {
        str(name): frame.rename(columns=str).reset_index(drop=True)
        for name, frame in objects.items()
        if isinstance(frame, pd.DataFrame)
    }


def _dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return _since_1970(days, 86_400)


def _times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """On the clock of their own time zone, so that midnight stays on its day."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return _since_1970(seconds, 1).tz_localize("UTC").tz_convert(zone).tz_localize(None)


def _since_1970(counts: Any, seconds: int) -> pd.DatetimeIndex:
    counts = np.ma.filled(np.ma.asarray(counts).astype(float), np.nan)
    return pd.DatetimeIndex(
        np.where(np.isfinite(counts), counts * seconds, np.nan).astype("datetime64[s]")
    )
