"""Which level a cell names. This is the one rule for labels: the exports list what it finds.

A cell is a level if it has the level's text, whatever its spaces, its case and its form of Unicode;
or else the level's number, truth value or day, as a database or a spreadsheet gives those back.

Any other cell is a new level, unless it *resembles* a fitted one: it differs only by punctuation or
by its accents, or is a number that several levels share. Such a cell has no premium.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.portfolio.bands import as_stored

SEPARATORS = " .,;:-+_'/’–\u2009\u202f\u3000\u200b\ufeff"
_NUMBER = re.compile(r"-?(?:\d{1,15}|\d{1,15}\.\d*|\.\d+)(?:e[-+]\d\d)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # or a number with three decimals
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
TRUTHS = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_NOT_ONE = -1
_PLAIN_LETTERS = dict(zip("øØłŁđĐðÐı", "oOlLdDdDi", strict=True))
_PLAIN_LETTERS |= {"ß": "ss", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", "þ": "th", "Þ": "Th"}
_WRITTEN_OUT = {"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"}
_WRITTEN_OUT |= {letter.upper(): two.title() for letter, two in _WRITTEN_OUT.items()}


class Spellings:
    """Of one variable's levels, given by their places. `merged` has each member's group."""

    def __init__(
        self, levels: Sequence[str], merged: Mapping[str, str], case_sensitive: bool, as_codes: bool
    ) -> None:
        self._case_sensitive, self._as_codes = case_sensitive, as_codes
        # Such as "1e+05", which a fit in format 1 may have beside "100000".
        self.verbatim = {x: k for k, x in enumerate(levels) if x != labels.spell(x)}
        usual = {x: k for k, x in enumerate(levels) if x not in self.verbatim}
        keys = {self._key(x): k for x, k in (self.verbatim | usual).items()}
        keys |= {key: keys.get(self._key(group), _NOT_ONE) for key, group in merged.items()}
        named = {key: k for key, k in keys.items() if key != labels.MISSING}

        self.stored = _as_stored(named)  # the texts that only a database or a spreadsheet writes
        self._by_text = {self._key(x): k for x, k in self.stored.items()} | keys
        self.by_number: dict[float, int] = {}
        for key, level in named.items():
            for x in as_stored(number) if np.isfinite(number := plain_number(key)) else ():
                is_shared = self.by_number.get(x, level) != level or (as_codes and x % 1)
                self.by_number[x] = _NOT_ONE if is_shared else level

        self.by_number |= {float(x): self.stored[x] for x in "01" if x in self.stored}

        self.are_numbers = bool(named) and all(np.isfinite(list(map(plain_number, named))))
        self.texts = [x for x in dict.fromkeys([*levels, *named]) if x != labels.MISSING]
        self.are_ascii = all(x.isascii() for x in self.texts)  # so their accents may be lost
        texts = (
            () if self.are_numbers else (y for x in self.texts for y in (x, *_without_accents(x)))
        )
        self.look_alikes = list(dict.fromkeys(filter(None, map(bare, texts))))
        self._look_alikes = {bare(self._key(x)) for x in self.look_alikes}

    def _key(self, label: str) -> str:
        return labels.key(label, self._case_sensitive, self._as_codes)

    def level(self, label: str) -> int:
        """Its place, or -1."""
        if label in self.verbatim:
            return self.verbatim[label]
        if (key := self._key(label)) in self._by_text:
            return self._by_text[key]
        if self._may_be_thousands(key):
            return _NOT_ONE
        return self.by_number.get(plain_number(key), _NOT_ONE)

    def resembles(self, label: str) -> bool:
        """Whether a cell that is no level may be one, spelled otherwise."""
        if np.isfinite(number := plain_number(key := self._key(label))):
            return number in self.by_number or self._may_be_thousands(key)
        if self.are_numbers:
            return bare(key).isdecimal()
        others = map(self._key, _without_accents(label) if self.are_ascii else ())
        return any(bare(x) in self._look_alikes for x in (key, *others))

    def _may_be_thousands(self, key: str) -> bool:
        return bool(_THOUSANDS.fullmatch(key)) and float(key.replace(".", "")) in self.by_number


def plain_number(text: str) -> float:
    """NaN unless it is written as programs write one. Over 15 digits make a code."""
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _as_stored(levels: Mapping[str, int]) -> dict[str, int]:
    """Other texts for levels that are decimals, days or truth values."""
    texts = {labels.as_typed_number(key): k for key, k in levels.items()}
    for key, level in levels.items():
        texts[key.replace("İ".casefold(), "i")] = level  # as databases lower it
        if _DAY.fullmatch(key):
            texts |= {f"{key}{mark}00:00:00": level for mark in " T"}
    yes, no = (_among(levels, words) for words in TRUTHS)
    are_words = {key.casefold() for key in (*yes, *no)} <= {"true", "false"}
    if are_words or (len(yes) == len(no) == 1 and len(levels) == 2):
        for keys, words in zip((yes, no), TRUTHS, strict=True):
            texts |= {
                x: levels[key] for key in keys for word in words for x in (word, word.title())
            }
    return {text: level for text, level in texts.items() if text not in levels}


def _among(keys: Iterable[str], words: Sequence[str]) -> list[str]:
    return [key for key in keys if key.casefold() in words]


def bare(text: str) -> str:
    return text.translate(dict.fromkeys(map(ord, SEPARATORS)))


def _without_accents(text: str) -> Iterator[str]:
    """As a system with only A to Z would write it, and as one that misreads UTF-8 would."""
    if text.isascii():
        return
    for replacements in (_PLAIN_LETTERS, _PLAIN_LETTERS | _WRITTEN_OUT):
        letters = unicodedata.normalize("NFD", text.translate(str.maketrans(replacements)))
        yield unicodedata.normalize(
            "NFC", "".join(x for x in letters if not unicodedata.combining(x))
        )
    yield labels.spell(text.encode().decode("cp1252", "ignore"))
    yield text.encode("ascii", "replace").decode()
