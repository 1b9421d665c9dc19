"""How we speak to the user, and the rule on doubts.

A note is a kind with fields, and its text is made last. An error is a note that stops the run. A
*doubt* is a sign that the input does not mean what it is taken to mean. `stop_on_doubts`
decides whether it stops the run.
"""

import contextlib
import difflib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

from bayes_tariff.kinds import DOUBTS, Kind

MATERIAL = 0.01  # the share by which a price may move before a doubt stops the run


@dataclass(frozen=True)
class Note:
    """Something that the user should know, with the part of the portfolio that it concerns.

    Each argument becomes an attribute. Printing a note gives its message and its amounts.

    Args:
        kind: What sort of note it is, such as "no_exposure". docs/warnings.md explains each.
        cause: What was found.
        warning: Whether it needs the user's attention.
        rows: The number of rows concerned, or None if it is not about particular rows.
        exposure: The exposure concerned, or None.
        claims: The number of claims concerned, or None.
        cost: The cost concerned, or None.
        subject: The peril or the candidate spec that it is about, if any.
        source: The file or the model that it is about, if any.
        column: The column that it is about, where a command needs to know.
        lines: The first few of the rows, as the file numbers them.
        unit: What the file calls them: "row" or "line".
        examples: Some of their cells. These may identify a policy, so they are never saved.
        remedy: What was done, or what to do.
        advice: What the command in hand adds to the remedy.
        section: The table of the spec whose key the remedy names, if any.
        doubt: Whether the input may not mean what it is taken to mean.
        effect: The share by which a doubt could move a price, or None if nothing bounds it.
        effect_on: Which price that is.
        accepted: Whether the run went on only because `accept` names the kind.

    >>> import bayes_tariff as bt
    >>> print(bt.Note("no_exposure", "They are left out.", rows=2, claims=0))
    They are left out. [2 rows, claims 0]
    """

    kind: str
    cause: str
    warning: bool = False
    rows: int | None = None
    exposure: float | None = None
    claims: float | None = None
    cost: float | None = None
    _: KW_ONLY
    subject: str = ""
    source: str = ""
    column: str = ""
    lines: tuple[int, ...] = ()
    unit: str = "row"
    examples: tuple[str, ...] = ()
    remedy: str = ""
    advice: str = ""
    section: str = ""
    doubt: bool = False
    effect: float | None = None
    effect_on: str = "the price"
    accepted: bool = False

    @property
    def message(self) -> str:
        """The cause, the lines, the size of any doubt and the remedy, as text."""
        return text_of(self)

    def __str__(self) -> str:
        return self.message + _amounts(self)


class InputError(ValueError):
    """The spec or the data is at fault. On the command line this is exit code 2.

    Args:
        *problems: The problems, as notes or as texts.
        kind: The kind of those that are texts.

    Attributes:
        problems: A tuple of texts, each with one cause and its remedy.
        notes: The same problems as a tuple of `Note`, each with its `kind`.

    >>> import bayes_tariff as bt
    >>> try:
    ...     bt.Spec(frequency={"formula": "zone", "famly": "poisson"})
    ... except bt.InputError as error:
    ...     print(error.problems[0])
    frequency.famly: unknown key. Did you mean "family"?
    """

    def __init__(self, *problems: str | Note, kind: str = Kind.SPEC) -> None:
        self.notes = tuple(x if isinstance(x, Note) else Note(kind, x) for x in problems)
        super().__init__(*self.notes)

    @property
    def problems(self) -> tuple[str, ...]:
        """The text of each."""
        return tuple(text_of(note, on_screen=True, stops=True) for note in self.notes)

    def __str__(self) -> str:
        return "\n\n".join(self.problems)


class NoteWarning(UserWarning):
    """The Python warning by which each `Note` reaches a program.

    To read the notes from each result's `notes` alone, silence it with
    `warnings.simplefilter("ignore", bt.NoteWarning)`.
    """


# False while the command line runs, as it prints the notes itself.
notes_warn = ContextVar("notes_warn", default=True)


def doubt(kind: Kind, cause: str, remedy: str, effect: float | None = None, **fields: Any) -> Note:
    assert kind in DOUBTS
    size = None if effect is None else abs(float(effect))
    return Note(kind, cause, remedy=remedy, section="data", doubt=True, effect=size, **fields)


def is_material(note: Note) -> bool:
    return note.doubt and (note.effect is None or note.effect > MATERIAL)


def stop_on_doubts(
    notes: Iterable[Note], accept: Collection[str], errors: Sequence[Note] = ()
) -> list[Note]:
    """The rule: a doubt that could move a price stops the run, unless the user accepts its kind.

    It stops with any `errors` too, so that all are listed at once. A kind may be accepted for one
    column only, as "kind column".
    """
    notes = list(notes)
    open_ = (x for x in notes if {x.kind, f"{x.kind} {x.column}"}.isdisjoint(accept))
    if problems := [*errors, *filter(is_material, open_)]:
        raise InputError(*dict.fromkeys(problems))
    return [replace(x, accepted=True, warning=True) if is_material(x) else x for x in notes]


def text_of(note: Note, on_screen: bool = False, stops: bool = False) -> str:
    """Only the screen may show the cells of a row."""
    text = f"{note.source}: {note.cause}" if note.source else note.cause
    if note.lines:
        text += f" on {plural(note.rows or len(note.lines), note.unit)} ({some(note.lines)})"
    if note.examples and on_screen:
        text += f", such as {quoted(note.examples)}"
    if note.lines or not text.endswith((".", "?")):
        text += "."
    if note.subject:
        text = f"{note.subject}{':' if text[:1].isupper() else ','} {text}"
    if note.doubt and not is_material(note):
        text += f" That moves no price by over {MATERIAL:.0%}."
    elif note.doubt:
        size = f"about {note.effect:.1%}" if note.effect and note.effect < 10 else "any amount"
        text += f" That could move {note.effect_on} by {size}."
    remedy, accept = note.remedy, f'accept = ["{note.kind}"] under [data]'
    if note.accepted:
        return f"Accepted by {accept}. {text}"
    if note.doubt and stops:
        remedy += f" If all is right as it is, set {accept}."
    remedy = f"{remedy} {note.advice}".strip()
    return (f"{text}\n{remedy}" if stops else f"{text} {remedy}").rstrip()


def on_screen(note: Note) -> str:
    return text_of(note, on_screen=True) + _amounts(note)


def _amounts(note: Note) -> str:
    if note.rows is None:
        return ""
    amounts = {"exposure": note.exposure, "claims": note.claims, "cost": note.cost}
    parts = [f"{k} {amount(v)}" for k, v in amounts.items() if v is not None]
    return f" [{', '.join([plural(note.rows, 'row'), *parts])}]"


def as_saved(note: Note) -> dict[str, Any]:
    fields = {name: value for name, value in asdict(note).items() if name != "examples"}
    return fields | {"kind": str(note.kind), "lines": list(note.lines), "message": note.message}


def from_saved(saved: Mapping[str, Any]) -> Note:
    """Up to format 7, a note had only its finished message."""
    fields = {"cause": saved["message"], **saved, "lines": tuple(saved.get("lines", ()))}
    return Note(**{name: value for name, value in fields.items() if name != "message"})


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """With a name, such as a peril's, before each. An empty name changes nothing."""
    return [replace(x, subject=", ".join(filter(None, [subject, x.subject]))) for x in notes]


@contextlib.contextmanager
def gathering(problems: list[Note], subject: str = "") -> Iterator[None]:
    """Add those of an `InputError` within to a list, so that all can be reported at once."""
    try:
        yield
    except InputError as error:
        problems += about(subject, error.notes)


@contextlib.contextmanager
def keys_given_as(flags: Mapping[str, str]) -> Iterator[None]:
    """For a command that has no spec: says how to give the key that an error within asks for."""
    try:
        yield
    except InputError as error:
        raise InputError(
            *(
                replace(x, advice=f"Here, give a key as {flags[x.section]}.")
                if x.section in flags
                else x
                for x in error.notes
            )
        ) from None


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
