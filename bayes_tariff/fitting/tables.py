"""Tables that are made only when they are asked for, and tables put one below the other."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import TypeVar

import pandas as pd

Made = TypeVar("Made")
Makers = dict[str, Callable[[], pd.DataFrame]]


def once(make: Callable[[], Made]) -> Callable[[], Made]:
    """Made on first use, by whichever thread asks first."""
    made, lock = cache(make), threading.Lock()

    def get() -> Made:
        with lock:
            return made()

    return get


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that are each made on first use."""

    def __init__(self, makers: Mapping[str, Callable[[], pd.DataFrame]]) -> None:
        self._makers = {name: once(make) for name, make in makers.items()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def stacked(tables: Iterable[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """One below the other. It has these columns, even if there is no row."""
    filled = [table for table in tables if len(table)]
    joined = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()
    return joined.reindex(columns=columns)


def by_peril(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One below the other, after a column `peril`. A peril with no name needs none."""
    if "" in tables:
        return tables[""]
    columns = dict.fromkeys(column for table in tables.values() for column in table)
    return stacked((x.assign(peril=name) for name, x in tables.items()), ["peril", *columns])
