"""The two ways we speak to the user: an error that stops the run, and a note that does not."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace


class InputError(ValueError):
    """The spec or the data is at fault. On the command line this is exit code 2.

    Args:
        *problems: The texts of the problems.

    Attributes:
        problems: A tuple of texts, each with one cause and its remedy.

    >>> import bayes_tariff as bt
    >>> try:
    ...     bt.Spec(frequency={"formula": "zone", "famly": "poisson"})
    ... except bt.InputError as error:
    ...     print(error.problems[0])
    frequency.famly: unknown key. Did you mean "family"?
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n\n".join(self.problems)


class NoteWarning(UserWarning):
    """The Python warning by which each `Note` reaches a program.

    To read the notes from each result's `notes` alone, silence it with
    `warnings.simplefilter("ignore", bt.NoteWarning)`.
    """


# False while the command line runs, as it prints the notes itself.
notes_warn = ContextVar("notes_warn", default=True)


@dataclass(frozen=True)
class Note:
    """Something that the user should know, with the part of the portfolio that it concerns.

    Each argument becomes an attribute. Printing a note gives its message and its amounts.

    Args:
        kind: What sort of note it is, such as "no_exposure". docs/warnings.md explains each.
        message: What happened, and any next step.
        warning: Whether it needs the user's attention.
        rows: The number of rows concerned, or None if it is not about particular rows.
        exposure: The exposure concerned, or None.
        claims: The number of claims concerned, or None.
        cost: The cost concerned, or None.

    >>> import bayes_tariff as bt
    >>> print(bt.Note("no_exposure", "They are left out.", rows=2, claims=0))
    They are left out. [2 rows, claims 0]
    """

    kind: str
    message: str
    warning: bool = False
    rows: int | None = None
    exposure: float | None = None
    claims: float | None = None
    cost: float | None = None

    def __str__(self) -> str:
        if self.rows is None:
            return self.message
        amounts = {"exposure": self.exposure, "claims": self.claims, "cost": self.cost}
        parts = [f"{k} {amount(v)}" for k, v in amounts.items() if v is not None]
        return f"{self.message} [{', '.join([plural(self.rows, 'row'), *parts])}]"


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """With a name, such as a peril's, before each. An empty name changes nothing."""
    return [replace(note, message=_after(subject, note.message)) for note in notes]


def _after(subject: str, text: str) -> str:
    return f"{subject}{':' if text[:1].isupper() else ','} {text}" if subject else text


@contextlib.contextmanager
def gathering(problems: list[str], subject: str = "") -> Iterator[None]:
    """Add those of an `InputError` within to a list, so that all can be reported at once."""
    try:
        yield
    except InputError as error:
        problems += [_after(subject, text) for text in error.problems]


def amount(value: float) -> str:
    """A number as a person would write it, whatever its size."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    return ", ".join(str(item)[:80] for item in items[:most]) + (
        ", ..." if len(items) > most else ""
    )


def quoted(items: Iterable[object], most: int = 5) -> str:
    return some([f'"{item}"' for item in items], most)


def nearest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or lists the choices if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(name.casefold()[:200], folded, n=1):
        return f'Did you mean "{folded[close[0]]}"?'
    return f"Choose from {quoted(folded.values(), 15)}." if folded else ""
