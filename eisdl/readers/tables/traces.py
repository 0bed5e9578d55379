"""Blocks that each hold one quantity over the same frequencies, joined into one table."""

from collections.abc import Sequence
from dataclasses import replace

from eisdl.readers.tables.headers import has_both_parts
from eisdl.readers.tables.table import Table


def join_traces(tables: Sequence[Table]) -> list[Table]:
    joined: list[Table] = []
    for table in tables:
        if joined and (both := _join(joined[-1], table)):
            joined[-1] = both
        else:
            joined.append(table)
    return joined


def _join(a: Table, b: Table) -> Table | None:
    first, second = a.roles, b.roles
    if any(len(t.names) != len(t.columns) for t in (a, b)) or "frequency" not in first:
        return None
    parts = [set(roles) - {"", "frequency"} for roles in (first, second)]
    if any(len(own) != 1 for own in parts) or not has_both_parts(parts[0] | parts[1]):
        return None
    at = first.index("frequency")
    if second[at : at + 1] != ["frequency"] or not a.columns[at].equals(b.columns[at]):
        return None
    index = second.index(parts[1].pop())
    units = [*map(a.unit, range(len(a.columns))), b.unit(index)]
    return replace(
        a, names=[*a.names, b.names[index]], columns=[*a.columns, b.columns[index]], units=units
    )
