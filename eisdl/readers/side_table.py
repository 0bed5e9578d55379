"""Labels from a table of the user's, with a row for each file, spectrum or cell."""

import csv
import io
import logging
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from eisdl.errors import EisdlError
from eisdl.readers.formats.workbook import SIGNATURES, read_sheets
from eisdl.readers.labels import NUMERIC_LABELS, TEXT_LABELS, label_names, typed_label
from eisdl.readers.paths import printable
from eisdl.readers.source import Options, Source, quote
from eisdl.readers.tables.rows import n_filled
from eisdl.readers.text import MISSING
from eisdl.readers.typed_numbers import Note
from eisdl.writing.atomic import PathLike
from eisdl.writing.tables import POINT_COLUMNS, unescape_formulas

logger = logging.getLogger(__name__)
# What a row of units holds above a column of words.
_NO_UNIT = re.compile(r"(?i)[(\[].*[)\]]|units?|id|name|text|-*")
_NUMBER = re.compile(r"[-−+]?[\d.,][\d.,'’\s]*([eE][-+]?\d+)?\s*%?")
_FILE = re.compile(r"(?i)(file|path)[ _]?(name|path)?")


def load_side_table(table: PathLike | pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """The table with standard names and types, and its column of files named `file`."""
    if isinstance(table, pd.DataFrame):
        return _typed(table, ".", partial(logger.warning, "The table of labels: %s"))
    source = Source(Path(table), "", Options(encoding=encoding))
    try:
        if source.head.startswith(b"PAR1"):
            return _typed(
                pd.read_parquet(source.path), ".", partial(logger.warning, "%s: %s", table)
            )
        separator = ","
        if source.head.startswith(SIGNATURES):
            rows = next(iter(read_sheets(source).values()), [])
        else:
            separator = max("\t;,", key=lambda s: sum(s in line for line in source.lines[:50]))
            text = io.StringIO(source.text)
            rows = list(csv.reader(text, delimiter=separator, skipinitialspace=True))
    except EisdlError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or "it is damaged"
        raise source.error(f"the table of labels cannot be read: {reason}.") from error
    rows = [[cell.strip() for cell in row] for row in rows]
    start = next((i for i, row in enumerate(rows) if n_filled(row) > 1), None)
    if start is None:
        raise source.error("a table of labels needs a header, and two or more columns.")
    header = rows[start]
    for number, row in enumerate(rows[start:], start + 1):
        if any(row[len(header) :]):
            raise source.error("the row has more cells than the header.", f"line {number}")
    body = [(row + [""] * len(header))[: len(header)] for row in rows[start + 1 :] if any(row)]
    frame = pd.DataFrame(body, columns=header, dtype=str)
    named = frame.loc[:, [bool(name) for name in header]]
    labels = _typed(named, "." if separator == "," else ",", source.note)
    source.note_code_page("utf-8" if source.head[:4] in SIGNATURES else source.encoding, labels)
    for note in source.notes:
        logger.warning("%s: %s", source.path, note)
    return labels


def look_up(
    side: pd.DataFrame, labels: pd.DataFrame, files: list[Path], counts: list[int], title: str
) -> pd.DataFrame:
    """The row of `side` for each spectrum, without its key. `counts` are the files' spectra."""
    if "spectrum" in side:
        keys = ["spectrum"]
    elif "file" in side:
        keys = ["file"]
    else:
        keys = [name for name in side if name in labels]
    if not keys:
        raise EisdlError(
            f"{title}: a table of labels needs a column named file or spectrum, or one that the "
            "spectra already have, such as cell."
        )
    side = side.dropna(subset=keys).drop_duplicates()
    if (twice := side.duplicated(keys)).any():
        key = ", ".join(quote(value) for value in side.loc[twice, keys].iloc[0])
        raise EisdlError(f"{title}: {key} has two rows that disagree. Keep one.")
    if keys == ["file"]:
        rows = np.repeat(_rows_of_files(side["file"], files, title), counts)
    else:
        known, wanted = (pd.MultiIndex.from_frame(f[keys].astype(object)) for f in (side, labels))
        rows = known.get_indexer(wanted)
    if (missing := rows < 0).any():
        example = quote(labels["spectrum"].iloc[missing.argmax()])
        if missing.all():
            raise EisdlError(
                f"{title}: no value of {' and '.join(keys)} fits any spectrum, such as {example}."
            )
        logger.warning("%s has no row for %d spectra, such as %s.", title, missing.sum(), example)
    found = side.drop(columns=keys).reset_index(drop=True).reindex(rows)
    return found.reset_index(drop=True)


def _typed(frame: pd.DataFrame, decimal: str, note: Note) -> pd.DataFrame:
    names = label_names(["file" if _FILE.fullmatch(str(n).strip()) else str(n) for n in frame])
    if clash := set(names) & set(POINT_COLUMNS):
        raise EisdlError(f"The table of labels has a column {clash.pop()}, which is no label.")
    columns = {}
    if len(frame) > 1 and _starts_with_units(frame):
        frame = frame.iloc[1:].infer_objects()
    for name, (_, column) in zip(names, frame.items(), strict=True):
        if column.dtype.kind in "biufM" and name not in (*TEXT_LABELS, *NUMERIC_LABELS, "file"):
            columns[name] = column.reset_index(drop=True)
        else:
            text = [None if pd.isna(value) else str(value) for value in column]
            cells = unescape_formulas(pa.array(text, pa.string()))
            columns[name] = typed_label("cell" if name == "file" else name, cells, note, decimal)
    return pd.DataFrame(columns)


def _starts_with_units(frame: pd.DataFrame) -> bool:
    """Whether the first row has a word above a column of numbers, and no value in any column."""
    has_unit = False
    for _, column in frame.head(50).items():
        first, *below = ("" if pd.isna(cell) else str(cell).strip() for cell in column)
        below = [cell for cell in below if not re.fullmatch(f"{MISSING}|", cell, re.IGNORECASE)]
        if below and all(map(_NUMBER.fullmatch, below)):
            if re.match(r"[-−+]?[.,]?\d", first):
                return False
            has_unit |= not re.fullmatch(f"{MISSING}|", first, re.IGNORECASE)
        elif not _NO_UNIT.fullmatch(first):
            return False
    return has_unit


def _rows_of_files(names: pd.Series, files: list[Path], title: str) -> list[int]:
    """A name fits the end of a path, with or without the suffix. The longest fit wins."""
    rows = {
        printable(n).replace("\\", "/").removeprefix("./").lower(): i for i, n in enumerate(names)
    }
    found = []
    folders: dict[str, Path] = {}
    for path in files:
        parts = printable(path.absolute().as_posix()).lower().split("/")
        endings = ["/".join(parts[start:]) for start in range(len(parts))]
        bare = [ending.removesuffix(path.suffix.lower()) for ending in endings]
        candidates = (name for pair in zip(endings, bare, strict=True) for name in pair)
        name = next((name for name in candidates if name in rows), None)
        if name and folders.setdefault(name, path.parent) != path.parent:
            raise EisdlError(
                f"{title}: {quote(name)} fits files in both {folders[name]} and {path.parent}. "
                "Give the folder too."
            )
        found.append(rows[name] if name else -1)
    return found
