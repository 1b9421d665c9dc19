"""The saved fit: one zip file of JSON, NumPy arrays and Parquet tables, with no pickle.

A fit that a release saved must open for ever. So a change to what is written here needs a new
`FORMAT` once this one is released, with a step in `migrations` and a fixture among the tests.
"""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.effects import EFFECTS
from bayes_tariff.families import FAMILIES
from bayes_tariff.fitting.checks import Checks, ModelChecks, TailChecks
from bayes_tariff.fitting.exhibits.thin_ends import ThinEnd
from bayes_tariff.fitting.experience import LevelSums
from bayes_tariff.fitting.indicated import Indicated, IndicatedPeril, Rates
from bayes_tariff.fitting.large_claims import LargeClaims
from bayes_tariff.fitting.limit_loading import term_of
from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.tail import LARGE_LOSSES
from bayes_tariff.model.terms import Term, merged_terms
from bayes_tariff.notes import InputError, as_saved, from_saved
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import FileFacts
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import Pattern
from bayes_tariff.portfolio.rate_level.inflation import PriceIndex
from bayes_tariff.portfolio.tariff_table import TariffTable
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
from bayes_tariff.rating import migrations
from bayes_tariff.rating.filing.filing import (
    FiledPeril,
    Filing,
    OtherPortfolio,
    Outline,
    TodaysRates,
)
from bayes_tariff.rating.rate_table import Charges, PerilTable
from bayes_tariff.spec import tables
from bayes_tariff.spec.formula import Derived
from bayes_tariff.spec.models import priced_perils
from bayes_tariff.spec.spec import Spec

FORMAT = 8
FILE = "fit.zip"
_MANIFEST = "fit.json"
_VARIABLE_ARRAYS = ("span", "positions", "neighbours", "coordinates")
_FROM_DATA, _DECLARED = ("base", "typical", "as_codes"), ("case_sensitive", "ordered", "role")
_DRAW_GROUPS = ("values", "new_level", "parameters", "dispersion")
# The fields that are saved as they are.
_OF_FIT = ("source", "rows_read", "totals", "fingerprint", "seed", "versions")
_OF_PERIL = ("cap", "layer", "large_loss_loading", "recovery_loading", "totals", "fingerprint")

Json = dict[str, Any]


def save(filing: Filing, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        manifest = _Writer(archive).filing(filing)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))


def load(path: Path) -> Filing:
    with _opened(path) as (reader, manifest):
        return reader.filing(manifest)


def file_in(path: Path) -> Path:
    return path / FILE if path.is_dir() else path


def load_outline(path: Path, peril: str) -> Outline:
    """For the peril with this name, or for the only one."""
    with _opened(path) as (reader, manifest):
        spec, names = Spec(**manifest["spec"]), {labels.key(x): x for x in manifest["perils"]}
        name = names.get(labels.key(peril), next(iter(names.values())))
        saved = manifest["perils"][name]
        variables = reader.variables(saved["variables"], spec, priced_perils(spec)[name])
        terms = merged_terms(reader.terms(x["terms"], variables) for x in saved["models"].values())
        terms += [term_of(x) for x in variables.values() if x.name == LIMIT_LOADING]
        return Outline(spec, terms)


@dataclass(frozen=True)
class _Writer:
    """Each method gives its part of the manifest, once its arrays and tables are in the archive."""

    archive: zipfile.ZipFile

    def filing(self, filing: Filing) -> Json:
        indicated = filing.indicated
        return {
            "format": FORMAT,
            "spec": filing.spec.model_dump(mode="json", exclude_none=True),
            **{key: getattr(indicated, key) for key in _OF_FIT},
            "file_facts": asdict(indicated.file_facts),
            **self.remarks(indicated),
            "filed": self.remarks(filing),
            "selected_over": filing.selected_over and self.portfolio(filing.selected_over),
            "perils": {x: self.peril(indicated.perils[x], filing.perils[x]) for x in filing.perils},
        }

    def portfolio(self, other: OtherPortfolio) -> Json:
        return {
            "name": other.name,
            "data": other.data.model_dump(mode="json", exclude_none=True),
            "claims": other.claims and other.claims.model_dump(mode="json", exclude_none=True),
            "given": other.given if other.is_in_files else None,
        }

    def peril(self, peril: IndicatedPeril, filed: FiledPeril) -> Json:
        tail = {"parameters": peril.tail, "statistics": peril.statistics.get(LARGE_LOSSES, {})}
        return {
            **{key: getattr(peril, key) for key in _OF_PERIL},
            "variables": {name: self.variable(x) for name, x in peril.variables.items()},
            "models": {
                name: self.draws(draws) | {"statistics": self.arrays(peril.statistics[name])}
                for name, draws in peril.draws.items()
            },
            "tail": {group: self.arrays(arrays) for group, arrays in tail.items()},
            "basis": self.basis(peril.basis),
            "large_claims": peril.large_claims and peril.large_claims._asdict(),
            "development": peril.development_checks
            and {
                "checks": peril.development_checks.model_dump(exclude_unset=True),
                "statistics": self.arrays(peril.statistics[Kind.DEVELOPMENT]),
            },
            "control_shifts": self.arrays(peril.control_shifts),
            "by_limit": None if peril.by_limit is None else self.array(peril.by_limit),
            "rates": self.rates(peril.rates()),
            "level_sums": {
                name: self.arrays(x._asdict()) for name, x in peril.level_sums().items()
            },
            "thin_ends": [end._asdict() for end in peril.thin_ends],
            "checks": {name: x.model_dump(exclude_unset=True) for name, x in peril.checks.items()},
            "tail_checks": peril.tail_checks and peril.tail_checks.model_dump(exclude_unset=True),
            **self.remarks(peril),
            "filed": {
                "loadings": filed.loadings,
                "indicated": self.rates(filed.indicated()),
                "selected": filed.selected and self.rates(filed.selected),
                "today": filed.today and self.today(filed.today),
                "todays_table": filed.todays_table
                and self.foreign_terms(filed.todays_table.terms)
                | {"rates": self.rates(filed.todays_table.rates)},
                **self.remarks(filed),
            },
        }

    def today(self, today: TodaysRates) -> Json:
        table, saved = today.table, today.saved
        return {
            "table": {"name": table.name, "factors": table.factors, "by_peril": table.by_peril},
            "log_base_rate": today.log_base_rate,
            "charges": asdict(today.charges),
            "saved": saved
            and self.foreign_terms(saved.terms)
            | {"spec": saved.spec.model_dump(mode="json", exclude_none=True)},
        }

    def foreign_terms(self, terms: list[Term]) -> Json:
        """With all that our spec would otherwise say of their variables."""
        variables = {
            x.name: self.variable(x)
            | {key: getattr(x, key) for key in _DECLARED}
            | {
                "settings": x.settings.model_dump(mode="json"),
                "derived": x.derived and asdict(x.derived),
            }
            for x in dict.fromkeys(x for term in terms for x in term.variables)
        }
        return {"variables": variables, "terms": list(map(self.term, terms))}

    def remarks(self, part: Indicated | IndicatedPeril | Filing | FiledPeril) -> Json:
        exhibits = {}
        for name, table in part.exhibits.items():
            exhibits[name] = member = f"tables/{len(self.archive.filelist)}_{name}.parquet"
            self.archive.writestr(zipfile.ZipInfo(member), table.to_parquet(index=False))
        return {"notes": list(map(as_saved, part.notes)), "exhibits": exhibits}

    def basis(self, basis: CostBasis) -> Json:
        pattern, index = basis.pattern, basis.index
        return {
            "pattern": pattern
            and {
                "months": self.array(pattern.months),
                **{key: self.arrays(getattr(pattern, key)) for key in ("shares", "errors")},
            },
            "index": index and self.arrays({x: np.array(y) for x, y in vars(index).items()}),
        }

    def variable(self, x: Variable) -> Json:
        arrays = {key: array for key in _VARIABLE_ARRAYS if (array := getattr(x, key)) is not None}
        return {
            **{key: getattr(x, key) for key in ("levels", *_FROM_DATA)},
            "missing_of": x.missing_of,
            "order": x.settings.order,
            "knots": x.settings.bands if x.has_knots else None,
            **self.arrays(arrays),
        }

    def draws(self, draws: Draws) -> Json:
        return {
            "family": draws.family.name,
            "chains": draws.chains,
            "additive_dispersion": draws.additive,
            "terms": list(map(self.term, draws.terms)),
            "dispersion_terms": list(map(self.term, draws.dispersion_terms)),
            **{group: self.arrays(getattr(draws, group)) for group in _DRAW_GROUPS},
        }

    def term(self, term: Term) -> Json:
        return {
            "variables": [variable.name for variable in term.variables],
            "effect": term.effect.name,
            "combinations": self.array(term.combinations),
        }

    def rates(self, rates: Rates) -> Json:
        return {"base": rates.base, "by_term": self.arrays(rates.by_term)}

    def arrays(self, arrays: Mapping[str, Array]) -> dict[str, str]:
        return {key: self.array(array) for key, array in arrays.items()}

    def array(self, array: Array) -> str:
        name = f"arrays/{len(self.archive.filelist)}.npy"
        with self.archive.open(name, "w", force_zip64=True) as file:
            np.save(file, array, allow_pickle=False)
        return name


@dataclass(frozen=True)
class _Reader:
    archive: zipfile.ZipFile

    def filing(self, saved: Json) -> Filing:
        spec, facts = Spec(**saved["spec"]), saved["file_facts"]
        perils = {
            name: self.peril(name, saved["perils"][name], spec, alone)
            for name, alone in priced_perils(spec).items()
        }
        spans = {column: (low, high) for column, (low, high) in facts["spans"].items()}
        indicated = Indicated(
            spec=spec,
            perils=perils,
            file_facts=FileFacts(facts["names"], spans),
            **{key: saved[key] for key in _OF_FIT},
            **self.remarks(saved),
        )
        filed = {name: self.filed(name, saved["perils"][name]["filed"]) for name in perils}
        if other := saved["selected_over"]:
            data, claims = tables.Data(**other["data"]), other["claims"]
            given = other["given"] and tuple(other["given"])
            other = OtherPortfolio(other["name"], data, claims and tables.Claims(**claims), given)
        return Filing(indicated, spec, filed, **self.remarks(saved["filed"]), selected_over=other)

    def peril(self, name: str, saved: Json, spec: Spec, alone: Spec) -> IndicatedPeril:
        variables, models = self.variables(saved["variables"], spec, alone), saved["models"]
        statistics = {x: self.arrays(model["statistics"]) for x, model in models.items()}
        if tail := self.arrays(saved["tail"]["parameters"]):
            statistics[LARGE_LOSSES] = self.arrays(saved["tail"]["statistics"])
        if development := saved["development"]:
            statistics[Kind.DEVELOPMENT.value] = self.arrays(development["statistics"])
        rates = self.rates(saved["rates"])
        sums = {x: LevelSums(**self.arrays(arrays)) for x, arrays in saved["level_sums"].items()}
        return IndicatedPeril(
            name=name,
            spec=alone,
            variables=variables,
            draws={x: self.draws(model, variables) for x, model in models.items()},
            tail=tail,
            control_shifts=self.arrays(saved["control_shifts"]),
            by_limit=saved["by_limit"] and self.array(saved["by_limit"]),
            rates=lambda: rates,
            level_sums=lambda: sums,
            thin_ends=tuple(ThinEnd(**end) for end in saved["thin_ends"]),
            checks={x: ModelChecks(**checks) for x, checks in saved["checks"].items()},
            tail_checks=saved["tail_checks"] and TailChecks(**saved["tail_checks"]),
            development_checks=development and Checks(**development["checks"]),
            basis=self.basis(**saved["basis"]),
            large_claims=saved["large_claims"] and LargeClaims(**saved["large_claims"]),
            statistics=statistics,
            **{key: saved[key] for key in _OF_PERIL},
            **self.remarks(saved),
        )

    def basis(self, pattern: Json | None, index: Json | None) -> CostBasis:
        basis = CostBasis(index=PriceIndex(**self.arrays(index)) if index else None)
        if not pattern:
            return basis
        draws = (self.arrays(pattern[key]) for key in ("shares", "errors"))
        return replace(basis, pattern=Pattern(self.array(pattern["months"]), *draws))

    def filed(self, name: str, saved: Json) -> FiledPeril:
        indicated = self.rates(saved["indicated"])
        selected = saved["selected"] and self.rates(saved["selected"])
        today, table = saved["today"] and self.today(saved["today"]), saved["todays_table"]
        if table:
            terms = self.foreign_terms(table)
            variables = {x.name: x for term in terms for x in term.variables}
            table = PerilTable(name, terms, self.rates(table["rates"]), variables, None)
        return FiledPeril(
            saved["loadings"], lambda: indicated, selected, today, table, **self.remarks(saved)
        )

    def today(self, saved: Json) -> TodaysRates:
        table, fit = TariffTable(**saved["table"], models=set()), saved["saved"]
        outline = fit and Outline(Spec(**fit["spec"]), self.foreign_terms(fit))
        return TodaysRates(table, saved["log_base_rate"], Charges(**saved["charges"]), outline)

    def foreign_terms(self, saved: Json) -> list[Term]:
        variables = {}
        for name, x in saved["variables"].items():
            settings: Json = {
                k: tuple(y) if isinstance(y, list) else y for k, y in x["settings"].items()
            }
            declared = Variable(
                name,
                tables.Variable.model_construct(**settings),
                missing_of=x["missing_of"],
                derived=x["derived"] and Derived(**x["derived"]),
                **{key: x[key] for key in _DECLARED},
            )
            variables[name] = self.as_fitted(declared, x)
        return self.terms(saved["terms"], variables)

    def remarks(self, saved: Json) -> Json:
        exhibits = {name: self.table(member) for name, member in saved["exhibits"].items()}
        return {"notes": tuple(map(from_saved, saved["notes"])), "exhibits": exhibits}

    def variables(self, saved: Json, spec: Spec, alone: Spec) -> dict[str, Variable]:
        declared = Variable.all_of(spec) | {LIMIT_LOADING: Variable.of_limit(alone)}
        variables: dict[str, Variable] = {}
        for name, x in saved.items():
            if x["missing_of"]:
                variables[name] = variables[x["missing_of"]].missing_factor()
                continue
            variables[name] = self.as_fitted(declared[name], x)
        return variables

    def as_fitted(self, declared: Variable, saved: Json) -> Variable:
        return replace(
            declared.with_settings(order=saved["order"], bands=saved["knots"]),
            levels=tuple(saved["levels"]),
            **{key: saved[key] for key in _FROM_DATA},
            **{key: self.array(saved[key]) for key in _VARIABLE_ARRAYS if key in saved},
        )

    def draws(self, saved: Json, variables: dict[str, Variable]) -> Draws:
        return Draws(
            family=FAMILIES[saved["family"]],
            terms=self.terms(saved["terms"], variables),
            dispersion_terms=self.terms(saved["dispersion_terms"], variables),
            additive=saved["additive_dispersion"],
            chains=saved["chains"],
            **{group: self.arrays(saved[group]) for group in _DRAW_GROUPS},
        )

    def terms(self, saved: list[Json], variables: dict[str, Variable]) -> list[Term]:
        return [
            Term(
                tuple(variables[name] for name in term["variables"]),
                EFFECTS[term["effect"]],
                self.array(term["combinations"]),
            )
            for term in saved
        ]

    def rates(self, saved: Json) -> Rates:
        return Rates(saved["base"], self.arrays(saved["by_term"]))

    def table(self, member: str) -> pd.DataFrame:
        return pd.read_parquet(io.BytesIO(self.archive.read(member)))

    def arrays(self, members: Json) -> Any:
        return {key: self.array(member) for key, member in members.items()}

    def array(self, member: str | Array) -> Any:
        """A migration gives the array itself."""
        if not isinstance(member, str):
            return member
        return np.load(io.BytesIO(self.archive.read(member)), allow_pickle=False)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[_Reader, Json]]:
    """A reader of the archive, and its manifest in today's format."""
    if not (path := file_in(path)).is_file():
        message = f'There is no saved fit at "{path}". Name the folder that "fit" wrote.'
        raise InputError(message, kind=Kind.SAVED_FIT)
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f'"{path}" is in format {manifest["format"]}, which is newer than this '
                    f"version's {FORMAT}. Upgrade bayes_tariff.",
                    kind=Kind.SAVED_FIT,
                )
            reader = _Reader(archive)
            if manifest["format"] in migrations.STEPS:
                manifest = migrations.migrated(manifest, reader.table)
            elif manifest["format"] != FORMAT:
                raise InputError(
                    f'"{path}" is in format {manifest["format"]}, which no release has written. '
                    "Fit again.",
                    kind=Kind.SAVED_FIT,
                )
            yield reader, manifest
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
        MemoryError,  # of an array that claims a shape which its bytes do not fill
        OverflowError,
        NotImplementedError,
    ) as error:
        raise InputError(
            f'"{path}" is damaged or cut short ({error}). Copy it again, or fit again.',
            kind=Kind.SAVED_FIT,
        ) from None
