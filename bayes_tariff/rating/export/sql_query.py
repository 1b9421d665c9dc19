"""A query that prices each row of `policies` in steps, with look-up tables.

Each step has named columns, which later steps use. In SQLite and DuckDB the steps are one subquery,
and each look-up is another, since SQLite has no lateral join and at most 64 joins. Elsewhere they
are joins, since PostgreSQL would search a table anew for each policy in a subquery.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from bayes_tariff.rating.export.cell_rules import Value
from bayes_tariff.rating.export.sql_dialects import Dialect, Sql, literal

POLICIES, _PRICED = "policies", "priced"
_ONE_ROW = "(SELECT 1 UNION SELECT 1) AS one_row"  # without it, SQLite would index no look-up table
_IN_ORDER = """(SELECT "whole row" AS policy, ROW_NUMBER() OVER () AS place
    FROM policies AS "whole row") AS numbered"""


@dataclass
class _Step:
    name: str
    remark: str
    columns: dict[str, Sql] = field(default_factory=dict)
    joins: list[exp.Join] = field(default_factory=list)  # that its columns need


class Query:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self._tables: list[exp.CTE] = []
        self._steps: list[_Step] = []
        self._amounts: list[tuple[list[_Step], Sql]] = []  # each with its steps
        self._names: set[str] = set()

    def name(self, text: str, suffix: str) -> str:
        """One that is new, and that no engine needs to quote."""
        letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
        stem = "_".join(re.findall(r"[a-z0-9]+", letters))[:40]
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        name, number = f"{stem}_{suffix}", 1
        while name in self._names:
            name = f"{stem}_{(number := number + 1)}_{suffix}"
        self._names.add(name)
        return name

    def table(
        self,
        name: str,
        columns: Sequence[str],
        rows: Iterable[Sequence[Value]],
        before: exp.Select | None = None,
    ) -> str:
        """A look-up table, with these rows and those of any query `before` them."""
        tuples = [exp.Tuple(expressions=list(map(literal, row))) for row in rows]
        is_subquery = self.dialect.steps == "subquery"
        # SQLite takes the names of the columns only from the WITH, and BigQuery only from VALUES.
        inner, outer = ((), columns) if is_subquery else (columns, ())
        values = exp.Values(expressions=tuples, alias=_alias("listed", inner))
        select: Sql = exp.Select(expressions=[exp.Star()], from_=exp.From(this=values))
        if before:
            select = (
                exp.Union(this=before, expression=select, distinct=True)
                if tuples
                else before.distinct()
            )
        self._tables.append(
            exp.CTE(this=select, alias=_alias(name, outer), materialized=is_subquery or None)
        )
        return name

    def step(self, name: str, remark: str) -> None:
        self._steps.append(_Step("current_" * len(self._amounts) + name, remark))

    def add(self, name: str, value: Sql) -> str:
        """A column of the present step."""
        self._steps[-1].columns[name] = value
        return name

    def __getitem__(self, name: str) -> Sql:
        """A column of an earlier step."""
        earlier = [step for step in self._steps[:-1] if step.columns]
        if self.dialect.steps != "subquery":
            earlier = [step for step in earlier if name in step.columns]
        return exp.column(name, earlier[-1].name)

    def look_up(self, table: str, column: str, *conditions: Sql) -> Sql:
        """In the one row that meets the conditions, or NULL."""
        value, where = exp.column(column, table), exp.and_(*conditions, copy=False)
        if self.dialect.steps == "subquery":
            select = exp.select(value).from_(table).where(where, copy=False)
            return self.on_one_line(exp.Subquery(this=select))
        self._steps[-1].joins.append(exp.Join(this=exp.to_table(table), side="LEFT", on=where))
        return value

    def equals(self, table: str, column: str, text: Sql) -> Sql:
        return exp.EQ(this=exp.column(column, table), expression=self.exact(text))

    def exact(self, text: Sql) -> Sql:
        """So that it is compared letter by letter."""
        collation = self.dialect.collation
        return exp.Collate(this=text, expression=exp.var(collation)) if collation else text

    def on_one_line(self, value: Sql) -> Sql:
        """For a short query or a chain of calls, which would be laid out as a tall staircase."""
        return exp.Var(this=self._translated(value).sql(self.dialect.generator))

    def _translated(self, value: Sql) -> Sql:
        if self.dialect.generator == "tsql":  # it would keep only the letters of its code page
            for text in [x for x in value.find_all(exp.Literal) if not x.name.isascii()]:
                text.replace(exp.National(this=text.name))
        return value

    def finish(self, name: str, value: Sql) -> Sql:
        """The amount that the steps so far lead to. Any more steps are for today's premium."""
        steps = [step for step in self._steps if step.columns]
        self._amounts.append((steps, exp.alias_(value, name, copy=False)))
        self._steps = []
        return exp.column(name, _PRICED)

    def text(self, columns: Mapping[str, Sql] | None = None) -> str:
        """After the columns of `policies` come the amounts, or else these columns made of them."""
        outputs = [exp.alias_(value, name) for name, value in (columns or {}).items()]
        attach = self._as_subqueries if self.dialect.steps == "subquery" else self._as_joins
        select = attach(outputs)
        if self._tables:
            select.set("with_", exp.With(expressions=self._tables))
        return self._translated(select).sql(
            self.dialect.generator, pretty=True, max_text_width=100, copy=False
        )

    def _as_subqueries(self, outputs: list[Sql]) -> exp.Select:
        """The amounts stay among the columns, since SQLite can leave none out of a star."""
        amounts = [_as_subquery(steps, result) for steps, result in self._amounts]
        select = exp.select(f"{POLICIES}.*", *amounts, copy=False).from_(POLICIES, copy=False)
        select.order_by("ROW_NUMBER() OVER ()", dialect="duckdb", copy=False)
        if not outputs:
            return select
        priced = select.subquery(_PRICED, copy=False)
        return exp.select(f"{_PRICED}.*", *outputs, copy=False).from_(priced, copy=False)

    def _as_joins(self, outputs: list[Sql]) -> exp.Select:
        amounts = [result for _, result in self._amounts]
        select = exp.select(f"{POLICIES}.*", *(outputs or amounts), copy=False)
        select.from_(POLICIES, copy=False)
        if self.dialect.generator == "postgres":  # whose joins would change the order of the rows
            select.from_(_IN_ORDER, copy=False)
            select.order_by("numbered.place", dialect="postgres", copy=False)
            whole = exp.select("(numbered.policy).*", dialect="postgres")
            select.append("joins", self._joined(whole, POLICIES))
        for step in (step for steps, _ in self._amounts for step in steps):
            for join in (*step.joins, self._joined(_select(step), step.name)):
                select.append("joins", join)
        if outputs:
            select.append("joins", self._joined(exp.Select(expressions=amounts), _PRICED))
        return select

    def _joined(self, select: exp.Select, name: str) -> exp.Join:
        """One row that is worked out from those before it."""
        if self.dialect.steps == "unnest":
            row = exp.Array(expressions=[exp.Struct(expressions=select.expressions)])
            alias = exp.TableAlias(columns=[exp.to_identifier(name)])
            return exp.Join(this=exp.Unnest(expressions=[row], alias=alias), kind="CROSS")
        if self.dialect.generator == "postgres":  # or it would work a column out at each use
            select.offset(0, copy=False)
        lateral = exp.Lateral(this=exp.Subquery(this=select), alias=_alias(name))
        if self.dialect.steps == "apply":
            lateral.set("cross_apply", True)
            return exp.Join(this=lateral)
        return exp.Join(this=lateral, kind="CROSS")


def _as_subquery(steps: list[_Step], result: Sql) -> Sql:
    ctes, source = list[exp.CTE](), _ONE_ROW
    for step in steps:
        carried = [exp.Column(this=exp.Star(), table=exp.to_identifier(source))] if ctes else []
        # Without DISTINCT, SQLite would work each column out anew wherever it is used.
        select = _select(step, carried).distinct(copy=False).from_(source, copy=False)
        ctes.append(exp.CTE(this=select, alias=_alias(source := step.name)))
    inner = exp.Select(expressions=[result.this])
    if ctes:
        inner.from_(source, copy=False).set("with_", exp.With(expressions=ctes))
    return exp.alias_(exp.Subquery(this=inner), result.alias, copy=False)


def _select(step: _Step, first: Sequence[Sql] = ()) -> exp.Select:
    columns = [exp.alias_(value, name, copy=False) for name, value in step.columns.items()]
    select = exp.Select(expressions=[*first, *columns])
    select.add_comments([step.remark])
    return select


def _alias(name: str, columns: Sequence[str] = ()) -> exp.TableAlias:
    return exp.TableAlias(
        this=exp.to_identifier(name), columns=list(map(exp.to_identifier, columns))
    )
