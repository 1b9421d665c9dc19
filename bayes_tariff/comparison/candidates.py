"""Which candidates may be ranked together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_tariff.classical.fit import check_method
from bayes_tariff.comparison.target import Target, targets_of, whole_target
from bayes_tariff.model.problem import make_problems
from bayes_tariff.notes import InputError, Note, amount, gathering, plural
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import perils_of, priced_of
from bayes_tariff.spec.spec import Spec

Candidates = Mapping[str, tuple[Spec, Book]]
Peers = list[tuple[str, Target]]  # the specs that are ranked together, each with its target


def _targets(name: str, spec: Spec, book: Book) -> list[Target]:
    targets: list[Target] = []
    errors: list[Note] = []
    for peril, peril_spec in perils_of(spec).items():
        with gathering(errors, peril):
            for model, problem in make_problems(peril_spec, book.perils[peril]).items():
                check_method(problem)
                if not problem.family.has_density:
                    raise InputError(
                        f'{name}: {model} is "{problem.family.name}", which has no density to '
                        "compare. Choose another family."
                    )
        targets += targets_of(peril_spec, book.perils[peril])
    if errors:
        raise InputError(*errors)
    priced = [target for target in targets if target.name == priced_of(spec)]
    return [whole_target(book, priced), *targets] if len(priced) > 1 else targets


def with_one_key(candidates: Candidates) -> Candidates:
    """A key that any spec names serves all that have the same rows, to judge them alike."""
    keyed = next((x.whole for _, x in candidates.values() if x.whole.policy is not None), None)

    def with_key(book: Book) -> Book:
        if not keyed or keyed.policy is None or not np.array_equal(keyed.line, book.whole.line):
            return book
        perils = {
            x: replace(part, policy=keyed.policy[part.place]) for x, part in book.perils.items()
        }
        return replace(book, whole=replace(book.whole, policy=keyed.policy), perils=perils)

    return {name: (spec, with_key(book)) for name, (spec, book) in candidates.items()}


def comparable_groups(candidates: Candidates) -> list[Peers]:
    """Targets with the same response on the same rows. A spec with no peer at all is an error."""
    groups: list[Peers] = []
    for name, (spec, book) in candidates.items():
        for target in _targets(name, spec, book):
            peers = next((group for group in groups if not _difference(group[0][1], target)), None)
            if peers is None:
                groups.append(peers := [])
            peers.append((name, target))
    first = next(iter(candidates))
    for name, (_, book) in candidates.items():
        ours = [group for group in groups if name in dict(group)]
        if len(candidates) > 1 and all(len(group) == 1 for group in ours):
            unmatched = ours[-1][0][1]
            others = [entry for group in groups for entry in group if entry[0] != name]
            other, theirs = max(others, key=lambda entry: entry[1].title == unmatched.title)
            raise InputError(
                f"{name} and {other} cannot be ranked together: {_difference(unmatched, theirs)}. "
                "Give them the same perils, key ratio, rows and capping."
            )
        if not np.array_equal(book.whole.line, (lines := candidates[first][1].whole.line)):
            raise InputError(
                f"{name} and {first} keep different rows ({len(book.whole):,} and "
                f"{len(lines):,}). Give them the same data."
            )
    return groups


def _difference(first: Target, second: Target) -> str | None:
    if first.title != second.title:
        return f"one models {first.title} and the other {second.title}"
    if len(first.perils) != len(second.perils):
        return "they have different perils"
    if in_a_peril := next(filter(None, map(_difference, first.perils, second.perils)), None):
        return in_a_peril
    if not np.array_equal(first.rows.line, second.rows.line):
        return f"they fit different rows ({len(first.rows):,} and {len(second.rows):,})"
    ratio = KEY_RATIOS[first.name]
    for what, a, b in (
        (ratio.weight, first.rows.w, second.rows.w),
        (ratio.amount, first.amount, second.amount),
    ):
        if differ := int((~np.isclose(a, b, rtol=1e-9, atol=0)).sum()):
            return (
                f"{what} differs on {plural(differ, 'row')} (in all, {amount(a.sum())} and "
                f"{amount(b.sum())})"
            )
    return None
