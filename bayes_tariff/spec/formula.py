"""The formula language. A formula is parsed into terms and is never run as code.

sum     = product ("+" product)*
product = crossed (("*" | "/") crossed)*
crossed = atom (":" atom)*
atom    = NAME | `any name` | "1" | EFFECT "(" NAME ")" | "(" sum ")" | "(" "1" "|" sum ")"
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from bayes_tariff.effects import EFFECTS
from bayes_tariff.notes import nearest
from bayes_tariff.spec import limits

FIXED = "fixed"
_TOKEN = re.compile(r"`[^`]+`|[\w.]+|\S")
_NAME = re.compile(r"`[^`]+`|[\w.]*[^\W\d][\w.]*")


@dataclass(frozen=True)
class TermSpec:
    variables: tuple[str, ...]
    effect: str = FIXED

    @property
    def name(self) -> str:
        return ":".join(self.variables)


@lru_cache
def parse(formula: str, random_effects: str = "normal") -> tuple[TermSpec, ...]:
    """The terms of a formula, without the intercept. Raises ValueError with the cause."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise ValueError(
            f"longer than the limit of {limits.FORMULA_LENGTH:,} characters. Shorten it."
        )
    parser = _Parser(_TOKEN.findall(formula), random_effects)
    terms = parser.sum(0)
    parser.expect("")
    return tuple(term for term in terms if term.variables)


class _Parser:
    def __init__(self, tokens: list[str], random_effects: str) -> None:
        self.tokens = ["", "", *reversed(tokens)]
        self.random_effects = random_effects

    def take(self, token: str) -> bool:
        found = self.tokens[-1] == token
        if found and token:
            self.tokens.pop()
        return found

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise self.surprise(f'"{token}"' if token else '"+" or the end')

    def surprise(self, wanted: str) -> ValueError:
        found = f'"{self.tokens[-1]}"' if self.tokens[-1] else "the end"
        return ValueError(
            f'expected {wanted} but found {found}. Write terms as in "zone + age * sex + '
            '(1 | make)", with `backticks` round a name that holds spaces or signs.'
        )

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
            terms = _cross(terms, self.atom(depth))
        return terms

    def atom(self, depth: int) -> list[TermSpec]:
        if self.take("1"):
            return [TermSpec(())]
        if self.take("("):
            random = self.tokens[-2:] == ["|", "1"]
            if random:
                del self.tokens[-2:]
            terms = self.sum(depth + 1)
            if self.tokens[-1] == "|" or (random and any(t.effect != FIXED for t in terms)):
                raise ValueError(
                    "a random effect is written (1 | factor); there are no random slopes."
                )
            self.expect(")")
            return [TermSpec(t.variables, self.random_effects) for t in terms] if random else terms
        name = self.name()
        if not self.take("("):
            return [TermSpec((name,))]
        functions = [effect.name for effect in EFFECTS.values() if effect.in_formula]
        if name not in functions:
            raise ValueError(
                f'there is no function "{name}". {nearest(name, functions)} '
                "Bands and numeric terms are declared under [variables]."
            )
        term = TermSpec((self.name(),), name)
        self.expect(")")
        return [term]

    def name(self) -> str:
        if not _NAME.fullmatch(self.tokens[-1]):
            raise self.surprise("a name")
        return self.tokens.pop().strip("`")


def _cross(left: list[TermSpec], right: list[TermSpec]) -> list[TermSpec]:
    if special := [term for term in left + right if term.effect != FIXED]:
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
    seen: dict[frozenset[str], TermSpec] = {}
    for term in terms:
        if seen.setdefault(frozenset(term.variables), term).effect != term.effect:
            raise ValueError(f'"{term.name}" enters in two ways. Keep one of them.')
    if len(seen) > limits.TERMS:
        raise ValueError(f"more terms than the limit of {limits.TERMS}. Use fewer.")
    return list(seen.values())
