"""The formula language. A formula is parsed into terms and is never run as code.

formula = [[NAME] "~"] sum
sum     = product ("+" product)*
product = crossed (("*" | "/") crossed)*
crossed = atom (":" atom)*
atom    = "1" | number | "offset(" number ")"
        | FUNCTION "(" NAME ("," [KEYWORD "="] NAME)* ")"
        | "(" sum ")" | "(" "1" "|" sum ")" | "(" "0" "+" number "|" sum ")"
number  = NAME | "log(" NAME ")"

A NAME may be in `backticks`. Each effect declares its FUNCTION and KEYWORDs. docs/models.md says
why no library parses this.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from bayes_tariff.effects import EFFECTS, FIXED, OFFSET, SLOPE
from bayes_tariff.effects.base import Effect
from bayes_tariff.notes import nearest
from bayes_tariff.spec import limits

_TOKEN = re.compile(r"`[^`]+`|[\w.]+|\S")
_NAME = re.compile(r"`[^`]+`|[\w.]*[^\W\d][\w.]*")

_CORRELATED = (
    "in R that gives correlated effects, which are not fitted here. Write (1 | a) for a random "
    "effect, and add (0 + x | a) for each independent random slope."
)
_A_CURVE = "Write smooth(x), which finds its own knots."
_A_FACTOR = "Leave it out: a column is a factor unless [variables] says numeric = true."
_A_BASE_RATE = "There is always a base rate, and terms can only be added."
# What to write in place of R's own.
_IN_PLACE_OF = {
    **dict.fromkeys(("s", "ns", "bs", "poly"), _A_CURVE),
    **dict.fromkeys(("te", "ti", "t2"), "Write smooth(x, z)."),
    **dict.fromkeys(("factor", "as.factor"), _A_FACTOR),
    **dict.fromkeys(("-", "0"), _A_BASE_RATE),
    "I": "Put the result in a column of its own.",
    "cut": "Give the variable bands under [variables].",
    "relevel": "Give the variable a base under [variables].",
    "^": "Write the interactions out, as in a * b.",
    ".": "Name each column.",
}


@dataclass(frozen=True)
class TermSpec:
    variables: tuple[str, ...]
    effect: Effect = FIXED

    @property
    def name(self) -> str:
        return ":".join(self.variables)


@dataclass(frozen=True)
class Derived:
    """How a variable such as `log(x)` comes from the one that the user names."""

    source: str
    numeric: bool = True
    logged: bool = False
    is_offset: bool = False


@dataclass(frozen=True)
class Formula:
    terms: tuple[TermSpec, ...]  # without the intercept
    derived: dict[str, Derived]  # by the variable's name
    columns: frozenset[str]  # the other names
    left: str | None  # the name before "~", which may be empty; None if there is no "~"


@lru_cache(1024)
def parse(formula: str, random_effects: str = "normal") -> Formula:
    """Raises ValueError with the cause."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise ValueError(
            f"longer than the limit of {limits.FORMULA_LENGTH:,} characters. Shorten it."
        )
    tokens, left = _TOKEN.findall(formula), None
    if "~" in tokens:
        *before, _ = tokens[: tokens.index("~") + 1]
        if len(before) > 1:
            raise ValueError("the left side can only be a column's name. Leave it out.")
        left, tokens = "".join(before).strip("`"), tokens[len(before) + 1 :]
    parser = _Parser(tokens, random_effects)
    terms = parser.sum(0)
    parser.expect("")
    terms = [term for term in terms if term.variables]
    return Formula(tuple(terms), parser.derived, frozenset(parser.columns), left)


def quoted_name(name: str) -> str:
    """A column's name as a formula must have it."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


class _Parser:
    def __init__(self, tokens: list[str], random_effects: str) -> None:
        self.tokens = ["", "", *reversed(tokens)]
        self.random_effects = random_effects
        self.derived: dict[str, Derived] = {}
        self.columns: set[str] = set()

    def take(self, *tokens: str) -> bool:
        is_next = self.tokens[-len(tokens) :] == list(reversed(tokens))
        if is_next and tokens[0]:
            del self.tokens[-len(tokens) :]
        return is_next

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise self.surprise(f'"{token}"' if token else '"+" or the end')

    def surprise(self, wanted: str) -> ValueError:
        token = self.tokens[-1]
        shown = f'"{token}"' if token else "the end"
        remedy = (
            'Write terms as in "zone + age * sex + (1 | make)", with `backticks` round a name that '
            "holds spaces or signs."
        )
        if token in _IN_PLACE_OF and not _NAME.fullmatch(token):
            remedy = f"{_IN_PLACE_OF[token]} {remedy}"
        return ValueError(f"expected {wanted} but found {shown}. {remedy}")

    def sum(self, depth: int) -> list[TermSpec]:
        if depth > limits.NESTING:
            raise ValueError(
                f"brackets nest deeper than the limit of {limits.NESTING}. Remove some."
            )
        terms = self.product(depth)
        while self.take("+"):
            terms = distinct(terms + self.product(depth))
        return terms

    def product(self, depth: int) -> list[TermSpec]:
        terms = self.crossed(depth)
        while self.tokens[-1] in ("*", "/"):
            nested, right = self.tokens.pop() == "/", self.crossed(depth)
            _refuse_lone_one(terms)
            if nested:
                outer = terms[:1]
                for term in terms[1:]:
                    outer = _cross(outer, [term])
                terms = distinct(terms + _cross(outer, right))
            else:
                terms = distinct(terms + right + _cross(terms, right))
        return terms

    def crossed(self, depth: int) -> list[TermSpec]:
        terms = self.atom(depth)
        while self.take(":"):
            _refuse_lone_one(terms, right := self.atom(depth))
            terms = _cross(terms, right)
        return terms

    def atom(self, depth: int) -> list[TermSpec]:
        if self.take("1"):
            return [TermSpec(())]
        if self.take("("):
            terms = self.bracket(depth + 1)
            if self.tokens[-1] == "|":
                raise ValueError(_CORRELATED)
        elif self.take("offset", "("):
            terms = [self.offset()]
        elif self.tokens[-2] == "(" and self.tokens[-1] != "log":
            terms = [self.call()]
        else:
            return [TermSpec((self.number(),))]
        self.expect(")")
        return terms

    def bracket(self, depth: int) -> list[TermSpec]:
        if self.take("1", "|"):
            return [TermSpec(group, EFFECTS[self.random_effects]) for group in self.factors(depth)]
        if not self.take("0", "+"):
            return self.sum(depth)
        number = self.number()
        if not self.take("|"):
            raise ValueError(_CORRELATED if "|" in self.tokens else _A_BASE_RATE)
        groups = self.factors(depth)
        if any(number in group for group in groups):
            raise ValueError(f'"{number}" cannot have a slope for each of its own values.')
        return [TermSpec((number, *group), SLOPE) for group in groups]

    def factors(self, depth: int) -> list[tuple[str, ...]]:
        terms = self.sum(depth)
        if any(not term.effect.is_fixed or not term.variables for term in terms):
            raise ValueError(
                'after "|" come factors only, as in (1 | a), (1 | a:b) or (1 | a / b).'
            )
        return [term.variables for term in terms]

    def offset(self) -> TermSpec:
        logged = self.tokens[-2:] == ["(", "log"]
        number = self.number()
        source = self.derived[number].source if logged else number
        self.derived[name := f"offset({number})"] = Derived(source, logged=logged, is_offset=True)
        return TermSpec((name,), OFFSET)

    def call(self) -> TermSpec:
        function = self.name()
        forms = [effect for effect in EFFECTS.values() if effect.function == function]
        if not forms:
            functions = dict.fromkeys(x.function for x in EFFECTS.values() if x.function)
            remedy = _IN_PLACE_OF.get(function) or (
                f"{nearest(function, [*functions, 'log', 'offset'])} Bands and numeric terms are "
                "declared under [variables]."
            )
            raise ValueError(f'there is no function "{function}". {remedy}')
        self.expect("(")
        known = [keyword for form in forms for keyword in form.keywords if keyword]
        keywords, names = [""], [self.argument(forms)]
        while self.take(","):
            keywords.append(next((keyword for keyword in known if self.take(keyword, "=")), ""))
            if (name := self.argument(forms)) in names:
                raise ValueError(f'{function}() has "{name}" twice. Name two variables.')
            names.append(name)
        for form in forms:
            if form.keywords == keywords:
                return TermSpec(tuple(names), form)
        raise ValueError(f'{function}() takes no "{names[-1]}". {_usage(forms)}')

    def argument(self, forms: list[Effect]) -> str:
        name = self.column()
        if self.tokens[-1] in ("(", "="):
            raise ValueError(f'{forms[0].function}() takes no "{name}". {_usage(forms)}')
        return name

    def number(self) -> str:
        if not self.take("log", "("):
            return self.column()
        source = self.name()
        if not self.take(")"):
            raise ValueError(
                "log() takes one column's name. Put any other expression in a column of its own."
            )
        self.derived[name := f"log({source})"] = Derived(source, logged=True)
        return name

    def column(self) -> str:
        self.columns.add(name := self.name())
        return name

    def name(self) -> str:
        if not _NAME.fullmatch(self.tokens[-1]):
            raise self.surprise("a name")
        return self.tokens.pop().strip("`")


def _usage(forms: list[Effect]) -> str:
    """The ways to call one function."""
    calls = " or ".join(f"{form.function}({', '.join(form.arguments)})" for form in forms)
    return f"Write {calls}." + (" Its knots follow the data." if forms[0].ordered else "")


def _refuse_lone_one(*sides: list[TermSpec]) -> None:
    if [TermSpec(())] in sides:
        raise ValueError('"1" is in an interaction, which in R has no terms at all. Leave it out.')


def _cross(left: list[TermSpec], right: list[TermSpec]) -> list[TermSpec]:
    if special := [term for term in left + right if not term.effect.is_fixed]:
        raise ValueError(
            f'"{special[0].name}" is not a plain term, so it cannot be in an interaction.'
        )
    terms = [TermSpec(tuple(dict.fromkeys(a.variables + b.variables))) for a in left for b in right]
    if any(len(term.variables) > limits.INTERACTION_ORDER for term in terms):
        raise ValueError(
            f"an interaction has more variables than the limit of {limits.INTERACTION_ORDER}. "
            "Use fewer."
        )
    return distinct(terms)


def distinct(terms: list[TermSpec]) -> list[TermSpec]:
    seen: dict[object, TermSpec] = {}
    for term in terms:
        first = None if term.effect.symmetric else term.variables[0]
        seen.setdefault((term.effect, first, frozenset(term.variables)), term)
    if len(seen) > limits.TERMS:
        raise ValueError(f"more terms than the limit of {limits.TERMS}. Use fewer.")
    return list(seen.values())
