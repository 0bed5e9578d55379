"""`read`: files, folders or a DataFrame to one `Spectra`."""

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from eisdl.errors import EisdlError, require_type
from eisdl.readers.clutter import harmless_kind, opening, summary
from eisdl.readers.frame import read_frame
from eisdl.readers.label_notes import note_labels
from eisdl.readers.labels import typed_label
from eisdl.readers.options import check_options
from eisdl.readers.paths import PathPattern, find_files, printable
from eisdl.readers.points import join
from eisdl.readers.registry import read_file
from eisdl.readers.sanity import report_duplicates
from eisdl.readers.side_table import load_side_table, look_up
from eisdl.readers.source import Options, Source, quote
from eisdl.readers.tables.interpret import number_repeats
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

logger = logging.getLogger(__name__)


class _Refusal(NamedTuple):
    path: Path
    in_folder: bool
    error: EisdlError
    opening: str


def read(
    paths: PathLike | Sequence[PathLike] | pd.DataFrame,
    *,
    columns: str | Mapping[str, str | int] | None = None,
    frequencies: ArrayLike | PathLike | None = None,
    unit: str | None = None,
    sign: str | None = None,
    encoding: str | None = None,
    pattern: str | None = None,
    labels: PathLike | pd.DataFrame | None = None,
    skip_unreadable: bool = False,
) -> Spectra:
    """Read spectra tables, instrument files and folders of them, each recognised by content.

    `paths` may also be one DataFrame, in any layout that a file may have.
    Whatever had to be assumed is logged as a warning, and these options settle it:

    - `columns`: a column for each role, by name or by number from 1, such as
      `{"frequency": 1, "real": "Zre", "imag": "Zim", "cell": "Sample"}`.
    - `frequencies`: for files that have none: hertz, "log:FIRST:LAST:COUNT", or a file of them.
    - `unit`: that of the impedance columns: "uohm", "mohm", "ohm", "kohm" or "Mohm".
    - `sign`: "as-is" if the files hold Z″, and "flip" if they hold −Z″.
    - `encoding`: the code page of text that is not Unicode.

    Labels come from the files' columns, from a `pattern` on their paths such as
    "{cell}/SoC_{soc}_*.csv", and from a `labels` table with a `file` or `spectrum` column.
    An unreadable file is an error, unless `skip_unreadable` is set; either way it is named.
    A folder's files that plainly hold no EIS are passed over, with one note.
    """
    options = check_options(columns, unit, sign, encoding, frequencies)
    if not isinstance(labels, pd.DataFrame):
        require_type("labels", labels, os.PathLike, optional=True)
    side = None if labels is None else load_side_table(labels, encoding)
    if not isinstance(paths, pd.DataFrame):
        spectra, counts = _from_files(_listed(paths), options, pattern, labels, skip_unreadable)
    elif pattern is None:
        spectra, counts = _from_frame(paths, options)
    else:
        raise EisdlError("A pattern takes labels from paths, and a DataFrame has none. Omit it.")
    if side is not None:
        title = "the table of labels" if isinstance(labels, pd.DataFrame) else str(labels)
        found = look_up(side, spectra.labels, list(counts), list(counts.values()), title)
        _add_labels(spectra.labels, found, title)
    note_labels(spectra.labels)
    report_duplicates(spectra)
    pa.default_memory_pool().release_unused()
    return spectra


def _listed(paths: object) -> list[PathLike]:
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes | Mapping)
    listed: list[Any] = list(paths) if several else [paths]  # type: ignore[call-overload]
    if not all(isinstance(path, str | os.PathLike) for path in listed):
        raise EisdlError(
            "read takes a path, a list of paths or one DataFrame. For arrays, use "
            "Spectra.from_arrays; for several DataFrames, read each and use Spectra.concat."
        )
    return listed


def _from_frame(frame: pd.DataFrame, options: Options) -> tuple[Spectra, dict[Path, int]]:
    source = Source(Path("The DataFrame"), "frame", options)
    spectra = read_frame(source, frame)
    for note in source.notes:
        logger.warning("%s: %s", source.path, note)
    return spectra, {source.path: len(spectra)}


def _from_files(
    paths: list[PathLike],
    options: Options,
    pattern: str | None,
    labels: object,
    skip_unreadable: bool,
) -> tuple[Spectra, dict[Path, int]]:
    """The spectra, and how many of them each file gave."""
    files = find_files(paths)
    if isinstance(labels, str | os.PathLike):
        own = Path(labels).resolve()
        files = {path: name for path, name in files.items() if os.path.realpath(path) != str(own)}
    fields = {} if pattern is None else _match(PathPattern(str(pattern)), list(files))
    named = set(map(Path, paths))
    sources = [Source(p, files[p], options, in_folder=p not in named) for p in fields or files]
    parts = _read_all(sources, skip_unreadable)
    counts = [len(part) for part in parts.values()]
    spectra = join(list(parts.values()))
    if len(parts) > 1:
        _make_ids_unique(spectra, [files[path] for path in parts], list(parts), counts)
    if fields:
        owner = np.repeat(np.arange(len(parts)), counts)
        note = partial(logger.warning, "In the paths, %s")
        found = {
            name: typed_label(name, pa.array([fields[p][name] for p in parts]).take(owner), note)
            for name in next(iter(fields.values()))
        }
        _add_labels(spectra.labels, pd.DataFrame(found), "the pattern")
        if "spectrum" in found:
            number_repeats(spectra)
    return spectra, dict(zip(parts, counts, strict=True))


def _match(pattern: PathPattern, files: list[Path]) -> dict[Path, dict[str, str]]:
    fields = {path: found for path in files if (found := pattern.match(path)) is not None}
    others = [path for path in files if path not in fields]
    if not fields:
        raise EisdlError(
            f'No file fits the pattern "{pattern.text}". It must match the end of a path, such '
            f"as {others[0] if others else 'cell/file.csv'}."
        )
    if others:
        listed = ", ".join(map(str, others[:5])) + (", …" if len(others) > 5 else "")
        logger.warning("Left out for not fitting the pattern (%d): %s", len(others), listed)
    return fields


def _read_all(sources: list[Source], skip_unreadable: bool) -> dict[Path, Spectra]:
    parts, total = {}, len(sources)
    refused: list[_Refusal] = []
    openings: set[tuple[str, str]] = set()
    notes: dict[str, list[tuple[Path, str]]] = {}
    sources.reverse()
    while sources:
        # Each is let go once read, along with the text that it holds.
        source = sources.pop()
        try:
            parts[source.path] = read_file(source)
        except EisdlError as error:
            if total == 1:
                raise
            # A traceback would keep the text alive too.
            error.__traceback__ = error.__cause__ = error.__context__ = None
            start = opening(source) if getattr(error, "kind", "") == "notes" else ""
            refused.append(_Refusal(source.path, source.in_folder, error, start))
            continue
        if total > 1:
            openings.add((source.path.suffix.lower(), opening(source)))
        for note in source.notes:
            # Notes that differ only in a number or an id are given once.
            kind = note if "--columns" in note else re.sub(r'\d[\d,]*|^spectrum "[^"]*"', "", note)
            notes.setdefault(kind, []).append((source.path, note))
    kinds = {
        r.path: harmless_kind(r.path, r.error, r.opening, openings) for r in refused if r.in_folder
    }
    passed = {path: kind for path, kind in kinds.items() if kind}
    failures = [str(r.error) for r in refused if r.path not in passed]
    if failures and not (skip_unreadable and parts):
        advice = "Mend or move them, or pass --skip-unreadable (data.skip_unreadable=true)."
        raise EisdlError(
            f"{len(failures)} of {total} files cannot be read:\n  "
            + "\n  ".join(failures)
            + (f"\n{advice}" if parts else "")
        )
    if not parts and passed:
        raise EisdlError(f"No file holds EIS. There are only {summary(passed)}.")
    if not parts:
        raise EisdlError("There are no files to read, other than the table of labels.")
    if passed:
        count = "1 file" if len(passed) == 1 else f"{len(passed):,} files"
        logger.warning("Passed over %s with no EIS to read: %s.", count, summary(passed))
    for failure in failures:
        logger.warning("skipped %s", failure)
    for (path, note), *others in notes.values():
        also = f" (and {len(others):,} more, such as {others[-1][0].name})" if others else ""
        logger.warning("%s%s: %s", path, also, note)
    return parts


def _make_ids_unique(
    spectra: Spectra, names: list[str], paths: list[Path], counts: list[int]
) -> None:
    """Only ids that two files share change, by taking in the file's path."""
    ids = spectra.labels["spectrum"]
    shared = ids.duplicated(keep=False).to_numpy()
    if not shared.any():
        return
    owners = np.repeat(np.arange(len(paths)), counts)[shared]
    renamed = []
    for own, owner in zip(ids[shared], owners, strict=True):
        name, path = names[owner], printable(paths[owner].as_posix())
        after_file = own == name or own.startswith(name + "#")
        renamed.append(path + own[len(name) :] if after_file else f"{path}:{own}")
    logger.warning(
        "Spectra in different files share an id, so %s became %s, and likewise for %d more.",
        quote(ids[shared].iloc[0]),
        renamed[0],
        len(renamed) - 1,
    )
    spectra.labels.loc[shared, "spectrum"] = renamed
    number_repeats(spectra)


def _add_labels(labels: pd.DataFrame, new: pd.DataFrame, origin: str) -> None:
    for name, column in new.items():
        if name in labels and name != "spectrum":
            old = labels[name]
            both = old.notna() & column.notna()
            if differing := int((old[both].astype(object) != column[both].astype(object)).sum()):
                logger.warning("%s overrides %s in %d spectra.", origin, name, differing)
            if (old.notna() & ~both).any():
                column = column.astype(object).where(column.notna(), old).infer_objects()
        labels[name] = column
