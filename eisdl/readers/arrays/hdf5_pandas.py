"""The tables of `DataFrame.to_hdf`, in its formats "fixed" and "table". Nothing is unpickled."""

import pickletools
from collections.abc import Iterator
from typing import Any

import numpy as np

from eisdl.readers.arrays.to_table import column_table
from eisdl.readers.arrays.tree import Hdf5Node, texts
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.table import Table

Columns = Iterator[tuple[str, Any]]
_ADVICE = "Save it with to_parquet or to_csv."
_PICKLED_NONE = "N."


def pandas_table(source: Source, group: Hdf5Node) -> Table | None:
    kind = group.text("pandas_type")
    nested_header = kind == "frame" and "axis0" not in group.content
    if nested_header or kind not in ("frame", "series", "frame_table", "series_table"):
        raise source.error(f"pandas' {quote(kind)} is not read in this layout. {_ADVICE}")
    columns = {}
    for name, values in _table_format(group) if kind.endswith("table") else _fixed_format(group):
        if isinstance(values, np.ndarray) and values.ndim == 1:
            columns[name] = np.array(texts(values)) if values.dtype.kind == "S" else values
        else:
            source.note(
                f"column {quote(name)} is left out: it holds pickled objects, which could "
                "run code. Save it as text or numbers."
            )
    if not columns:
        return None
    numbered = list(columns) == [str(number) for number in range(len(columns))]
    return column_table([] if numbered else list(columns), list(columns.values()), "")


def _fixed_format(group: Hdf5Node) -> Columns:
    """Columns of one type share a block. An index counts if it has a name."""
    members = group.content
    for key, index in members.items():
        named = index.text("name") not in ("", _PICKLED_NONE)
        if named and key in ("axis1", "index"):
            yield index.text("name"), index.content
        elif named and key.startswith(("axis1_level", "index_level")):
            codes = members[key.replace("level", "label")].content
            yield index.text("name"), None if index.content is None else index.content[codes]
    if "values" in members:
        yield group.text("name"), _values(members["values"])
        return
    columns = {}
    for number in range(int(group.attributes["nblocks"])):
        values = _values(members[f"block{number}_values"])
        names = texts(members[f"block{number}_items"].content)
        for at, name in enumerate(names):
            columns[name] = None if values is None else values.reshape(-1, len(names))[:, at]
    yield from ((name, columns[name]) for name in texts(members["axis0"].content))


def _table_format(group: Hdf5Node) -> Columns:
    """A field of the table is the index, a column or a block, whose names are a pickled list."""
    table, info = group.content["table"], _pickled_constants(group.text("info"))
    categories = group.content["meta"].content if "meta" in group.content else {}
    for field, values in table.content.items():
        if field == "index":
            if "index_name" in info and (name := info[info.index("index_name") + 1]) != "None":
                yield name, values
            continue
        values = _dates_as_text(values, table.text(f"{field}_dtype"))
        if field in categories:
            # The values are codes into a table of categories, and -1 where there is none.
            words = categories[field].content["meta"].content["table"].content["values"]
            values = np.where(values < 0, "", np.array(texts(words))[values])
        names = _pickled_constants(table.text(f"{field}_kind"))
        yield from zip(names, values.reshape(len(values), -1).T, strict=True)


def _values(block: Hdf5Node) -> Any:
    if block.text("PSEUDOATOM") == "object" and block.content is not None:
        return _pickled_cells(block.content.tobytes())
    return _dates_as_text(block.content, block.text("value_type"))


def _pickled_cells(pickled: bytes) -> np.ndarray | None:
    """The cells of a pickled array as text, by parsing it. None if any is no text or number."""
    cells: list[str] | None = None
    # A pickle writes a repeated value once, and then refers to it by its place in the memo.
    memo: list[str | None] = []
    last = None
    for step, argument, _ in pickletools.genops(pickled):
        if step.name == "MEMOIZE":
            memo.append(last)
            continue
        if "UNICODE" in step.name or step.name.startswith(("BININT", "BINFLOAT", "NONE")):
            is_nan = argument != argument
            last = "" if argument is None or is_nan else str(argument)
        else:
            last = memo[int(str(argument))] if step.name.endswith("BINGET") else None
        if cells is None:
            # The array's first list is that of its cells.
            cells = [] if step.name == "EMPTY_LIST" else None
        elif last is not None:
            cells.append(last)
        elif step.name == "TUPLE":
            return np.array(cells, object)
        elif step.name not in ("MARK", "APPEND", "APPENDS", "FRAME"):
            break
    return None


def _dates_as_text(values: Any, kind: str) -> Any:
    if values is None or not kind.startswith("datetime64["):
        return values
    without_time_zone = kind.partition(",")[0].rstrip("]") + "]"
    return values.view(without_time_zone).astype(str)


def _pickled_constants(pickled: str) -> list[str]:
    """The texts, whole numbers and Nones in a pickle, which is only parsed and never run."""
    kinds = ("UNICODE", "STRING", "INT", "LONG", "NONE")
    steps = pickletools.genops(pickled.encode("latin-1", "replace")) if pickled else ()
    return [str(argument) for step, argument, _ in steps if step.name in kinds]
