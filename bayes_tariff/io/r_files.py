"""The data frames in an .rda, .RData or .rds file. Nothing in the file is run."""

import io
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.progress import stage

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 7 * 86_400}


def read_r_file(path: Path, content: bytes) -> dict[str, pd.DataFrame]:
    import rdata

    warnings.filterwarnings("ignore", module="rdata")  # of classes that no model reads
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    try:
        with stage(f"reading {path.name}"):
            saved = rdata.read_rda(io.BytesIO(content), constructor_dict=classes)
    except Exception as error:  # the parser has no error of its own
        raise InputError(
            f"{path.name} cannot be read as an R file ({error}). Save the table alone with "
            "saveRDS, or as CSV.",
            kind=Kind.FILE,
        ) from None
    objects = saved if isinstance(saved, dict) else {path.stem: saved}
    return {
        str(name): frame.rename(columns=str).reset_index(drop=True)
        for name, frame in objects.items()
        if isinstance(frame, pd.DataFrame)
    }


def _dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return _since_1970(days, 86_400)


def _times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """As R shows them: in their own time zone, or else in this computer's."""
    if zone := str(next(iter(attributes.get("tzone", ())), "")):
        return _since_1970(seconds, 1).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    seconds = _floats(seconds)
    codes, distinct = pd.factorize(seconds)
    ahead = np.array([*map(_seconds_ahead_of_utc, distinct), 0])
    return _since_1970(seconds + ahead[codes], 1)


def _seconds_ahead_of_utc(moment: float) -> int:
    try:
        return time.localtime(moment).tm_gmtoff
    except (OSError, OverflowError):  # Windows knows only the years 1970 to 3000
        return -time.timezone


def _lengths_of_time(counts: Any, attributes: Mapping[str, Any]) -> pd.TimedeltaIndex:
    return _since_1970(counts, _SECONDS[str(attributes["units"][0])]) - pd.Timestamp(0).as_unit("s")


def _with_declared_missing(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package haven keeps the codes that SPSS declares to be missing."""
    cells = pd.Series(_column(values))
    missing = cells.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= cells.between(*attributes["na_range"])
    return cells.mask(missing).to_numpy()


def _broken_down_times(parts: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    year, month, day, hour, minute, second = (
        _floats(parts[name]) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = (12 * (year - 70) + month).astype("datetime64[M]")
    days = np.where(np.isnan(year), np.nan, months.astype("datetime64[D]").astype(float)) + day - 1
    return _since_1970(((24 * days + hour) * 60 + minute) * 60 + second, 1)


def _long_integers(floats: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps each in the bits of a float, and the lowest stands for NA."""
    values = np.asarray(floats, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """NA may be one of its levels."""
    levels = pd.Index(attributes["levels"])
    known = levels.dropna()
    places = np.append(-1, known.get_indexer(levels))[np.ma.filled(codes, 0)]
    return pd.Categorical.from_codes(places, known, "ordered" in attributes["class"])


def _data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    from rdata.conversion import dataframe_constructor

    return dataframe_constructor({name: _column(x) for name, x in columns.items()}, attributes)


def _column(values: Any) -> Any:
    if getattr(values, "shape", ())[1:] == (1,):  # a matrix, as scale() leaves it
        values = np.asanyarray(values)[:, 0]
    is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    return _floats(values) if is_float else values


def _floats(values: Any) -> Any:
    """R's NA is a NaN that signals, so that NumPy would warn of every sum with it."""
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _since_1970(counts: Any, seconds: int) -> pd.DatetimeIndex:
    counts = _floats(counts)
    return pd.DatetimeIndex(
        np.where(np.isfinite(counts), counts * seconds, np.nan).astype("datetime64[s]")
    )


_CLASSES: dict[Any, Any] = {
    "Date": _dates,
    "difftime": _lengths_of_time,
    "haven_labelled_spss": _with_declared_missing,
    "POSIXct": _times,
    "POSIXlt": _broken_down_times,
    "integer64": _long_integers,
    "factor": _factor,
    "ordered": _factor,
    "data.frame": _data_frame,
}
