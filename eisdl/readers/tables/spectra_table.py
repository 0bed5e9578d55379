"""The spectra table, streamed in batches so that memory follows the numbers and not the text."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eisdl.readers.labels import (
    NUMERIC_LABELS,
    TEXT_LABELS,
    changes,
    differ,
    filled_within,
    label_names,
    typed_label,
)
from eisdl.readers.points import Integers, check_length, check_total, pack, to_complex
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.physics import capacitive_sign
from eisdl.readers.text import decimal_mark, is_blank, is_summary, to_numbers
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.writing.tables import POINT_COLUMNS, unescape_formulas

REQUIRED = ("spectrum", *POINT_COLUMNS)
POINTS_PER_PART = 200_000


def table_names(header: Sequence[str]) -> list[str] | None:
    """The columns' standard names if this is the header of a spectra table, else None."""
    keys = [re.sub(r"(?<=\w)[ -]+", "_", name.strip().lower()) for name in header]
    names = [key if key in REQUIRED else name for key, name in zip(keys, header, strict=True)]
    if not all(name in names for name in POINT_COLUMNS):
        return None
    unique = label_names(unescape_formulas(pa.array(names)).to_pylist())
    return unique if "spectrum" in unique else None


def read_batches(
    source: Source,
    names: list[str],
    batches: Iterable[list[pa.Array]],
    place: Callable[[int], str],
    *,
    typed: bool = False,
    escaped: bool = False,
) -> Spectra:
    """Gather batches of columns into spectra. `place` names a row, counted from 0, in errors.

    Labels keep their types if `typed`, and lose the escape of formulas if `escaped`.
    """
    table = _Collector(source, names, place)
    for columns in batches:
        batch = dict(zip(names, columns, strict=True))
        # A part ends where one spectrum does, and leaves the next part a whole one.
        full = table.n_points + len(columns[0]) >= POINTS_PER_PART
        if source.on_part and full and len(ends := np.flatnonzero(changes(batch["spectrum"]))) > 2:
            cut = ends[-3] + 1
            table.add({name: cells[:cut] for name, cells in batch.items()})
            source.on_part(_gathered(source, table, typed, escaped))
            table = _Collector(source, names, place, table.n_rows, table.decimal)
            batch = {name: cells[cut:] for name, cells in batch.items()}
        table.add(batch)
    return _gathered(source, table, typed, escaped)


def _gathered(source: Source, table: "_Collector", typed: bool, escaped: bool) -> Spectra:
    if not table.n_points:
        raise source.error("the table has a header, but no rows of data.")
    frequency = np.frombuffer(table.frequency, dtype=np.float64)
    z = np.frombuffer(table.z, dtype=np.complex128)
    _apply_options(source, frequency, z)
    lengths = np.diff(np.concatenate([*table.starts, [table.n_points]])).astype(np.int64)
    runs = {name: pa.concat_arrays(table.runs.pop(name)) for name in list(table.runs)}
    # A run is a stretch of rows with one id, and the runs of a spectrum need not be adjacent.
    owner = pc.dictionary_encode(runs["spectrum"]).indices.to_numpy()
    scattered = False
    if owner.max() + 1 < len(owner):
        first = np.unique(owner, return_index=True)[1]
        rows = np.concatenate(table.rows)
        for name in list(runs):
            runs[name] = filled_within(runs[name], owner)
            differs = differ(runs[name], runs[name].take(first[owner]))
            if differs.any() and not table.stays_label(name, int(rows[differs.argmax()])):
                del runs[name]
        if scattered := bool((np.diff(owner) < 0).any()):
            order = np.argsort(np.repeat(owner, lengths), kind="stable")
            frequency[:] = frequency[order]
            z[:] = z[order]
        lengths = np.bincount(owner, weights=lengths).astype(np.int64)
        runs = {name: values.take(first) for name, values in runs.items()}
    labels = {}
    for name in sorted(runs, key=lambda name: name != "spectrum"):
        values = unescape_formulas(runs[name]) if escaped else runs[name]
        # A row of units has turned a frame's numbers into text.
        if typed and not table.had_units and name not in (*TEXT_LABELS, *NUMERIC_LABELS):
            parsed = typed_label(name, values, source.note, stay_text=True)
            labels[name] = parsed if parsed.dtype.kind == "f" else values.to_pandas()
        elif not (re.fullmatch(r"column_\d+", name) and is_blank(values).all()):
            labels[name] = typed_label(name, values, source.note, table.decimal or ".")
    spectra = pack(source, frequency, z, lengths, pd.DataFrame(labels, copy=False))
    if scattered:
        repeats = (np.diff(np.sort(spectra.frequency_hz[:10_000]), axis=1) == 0).any(axis=1)
        if repeats.any():
            source.note(
                f"spectrum {quote(spectra.name(int(repeats.argmax())))} repeats frequencies, and "
                "ids recur further down the table. Rows with one id were joined as one spectrum."
            )
    return spectra


def _apply_options(source: Source, frequency_hz: Floats, z: Complexes) -> None:
    """The column names settle the unit and sign, so only the user's word changes them."""
    options = source.options
    if options.ohms_per_unit not in (None, 1.0):
        z *= options.ohms_per_unit
        source.note("the header says ohms, but --unit overrides it.")
    if options.sign == -1:
        np.conjugate(z, out=z)
    elif options.sign is None and capacitive_sign(frequency_hz, z) < 0:
        source.note(
            "z_imag_ohm is positive at low frequencies, where a cell's is negative. It was read "
            "as it stands; if the column holds -Z'', pass --sign flip."
        )


class _Collector:
    """Keeps every point, but each label only once for a run of rows with the same id."""

    def __init__(
        self,
        source: Source,
        names: list[str],
        place: Callable[[int], str],
        first_row: int = 0,
        decimal: str | None = None,
    ) -> None:
        self.source, self.place, self.decimal = source, place, decimal
        # A bytearray grows in place, where joining chunks would need the memory twice.
        self.frequency, self.z = bytearray(), bytearray()
        if twice := [n for n in names if re.fullmatch(rf"({'|'.join(POINT_COLUMNS)})_\d+", n)]:
            raise source.error(f"there are two {twice[0].rsplit('_', 1)[0]} columns. Remove one.")
        self.runs: dict[str, list[pa.Array]] = {n: [] for n in names if n not in POINT_COLUMNS}
        self.starts: list[Integers] = []
        self.rows: list[Integers] = []
        self.n_rows, self.n_points, self.had_units = first_row, 0, False

    def add(self, batch: dict[str, pa.Array]) -> None:
        rows = self.n_rows + np.arange(len(batch["spectrum"]))
        self.n_rows += len(rows)
        if len(rows) and not self.n_points and _is_unit_row(batch):
            self.had_units = True
            batch, rows = {name: cells[1:] for name, cells in batch.items()}, rows[1:]
        if len(rows) > 1 and _ends_in_summary(batch):
            self.source.note(f"the summary at {self.place(int(rows[-1]))} was left out.")
            batch, rows = {name: cells[:-1] for name, cells in batch.items()}, rows[:-1]
        unnamed = is_blank(batch["spectrum"])
        if unnamed.any():
            keep = ~np.all([is_blank(cells) for cells in batch.values()], axis=0)
            if (unnamed & keep).any():
                place = self.place(int(rows[(unnamed & keep).argmax()]))
                raise self.source.error("the spectrum id is empty. Give one on every row.", place)
            batch, rows = {name: cells.filter(keep) for name, cells in batch.items()}, rows[keep]
        if not len(rows):
            return
        self.decimal = self.decimal or decimal_mark(*(batch[name] for name in POINT_COLUMNS))
        frequency, real, imag = (self._numbers(name, batch[name], rows) for name in POINT_COLUMNS)
        self.frequency += np.ascontiguousarray(frequency).data
        self.z += to_complex(real, imag).data
        is_start = np.append(True, changes(batch["spectrum"]))
        starts = np.flatnonzero(is_start)
        lengths = np.diff(starts, append=len(rows))
        check_length(self.source, batch["spectrum"][starts[lengths.argmax()]], int(lengths.max()))
        run = np.cumsum(is_start)
        for name in list(self.runs):
            batch[name] = filled_within(batch[name], run)
            inside = changes(batch[name]) & ~is_start[1:]
            if inside.any() and not self.stays_label(name, int(rows[inside.argmax() + 1])):
                del self.runs[name]
            else:
                self.runs[name].append(batch[name].take(starts))
        self.starts.append(starts + self.n_points)
        self.rows.append(rows[starts])
        self.n_points += len(rows)
        check_total(self.source, self.n_points)

    def stays_label(self, name: str, row: int) -> bool:
        """Whether a column that changes within a spectrum is still a label."""
        if name in ("cell", "cycle", "soc"):
            raise self.source.error(
                f"{name} changes within one spectrum. Give each spectrum its own id, and the same "
                "labels on all its rows.",
                self.place(row),
            )
        if name == "temperature_c":
            self.source.note("temperature_c changes within a spectrum; its first value is used.")
            return True
        self.source.note(f"column {quote(name)} changes within a spectrum, so it is not a label.")
        return False

    def _numbers(self, name: str, cells: pa.Array, rows: Integers) -> np.ndarray:
        values = to_numbers(cells, self.decimal)
        good = np.isfinite(values) & (values > 0 if name == "frequency_hz" else True)
        if not good.all():
            row = int(good.argmin())
            found = "empty" if is_blank(cells)[row] else quote(cells[row].as_py())
            need = "a positive" if name == "frequency_hz" else "a finite"
            raise self.source.error(
                f"{name} is {found}, but must be {need} number. Correct or remove that row.",
                self.place(int(rows[row])),
            )
        return values


def _is_unit_row(batch: dict[str, pa.Array]) -> bool:
    first = [str(batch[name][0].as_py()).lower().strip("()[] ") for name in POINT_COLUMNS]
    return first[0] == "hz" and set(first[1:]) <= {"ohm", "ohms", "ω", "-", ""}


def _ends_in_summary(batch: dict[str, pa.Array]) -> bool:
    above, last = (str(cell) for cell in next(iter(batch.values()))[-2:].to_pylist())
    return is_summary(last) and above != last
