"""Tables whose header does not say where the frequencies are, since they stand elsewhere."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from eisdl.readers.source import Source
from eisdl.readers.tables.columns import USER_ROLES
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.hints import diagnose, frequency_like, is_matrix, numeric_columns
from eisdl.readers.tables.physics import log_evenness, looks_polar
from eisdl.readers.tables.stack import FREQUENCY, stack
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex, is_number, is_text
from eisdl.spectra import Floats


def read_matrix(source: Source, table: Table) -> Table:
    """A table with its frequencies put in, if it lacks them; else the table as it is."""
    given = {USER_ROLES[word][0] for word in source.options.columns if word in USER_ROLES}
    roles = given | {parse_heading(name).role for name in table.names}
    if "frequency" in roles:
        return table
    hertz = source.options.frequencies if table.frequency_hz is None else table.frequency_hz
    if not given and table.sweeps is None:
        table, stated = _top_row(table)
        hertz = stated if hertz is None else hertz
    values = numeric_columns(table)
    matrix = is_matrix(values) and not given
    if hertz is None and matrix:
        raise diagnose(source, table)
    if hertz is None or (not matrix and not given and frequency_like(table, values)):
        return table
    literals = [i for i, cells in enumerate(table.columns) if holds_complex(cells)]
    named = bool(given) or {"real", "imag"} <= roles or {"modulus", "phase"} <= roles
    if table.sweeps is None and not named:
        if len(literals) == len(hertz):
            if len(table.rows) == len(hertz):
                source.note("the table is square, and each row was taken for a spectrum.")
            return stack(source, table, {"Z": literals}, hertz)
        if not literals and len(values) >= 2 * len(hertz):
            return _two_parts(source, table, values, hertz)
    if not named and not literals and len(values) != 2:
        if matrix:
            raise source.error(
                f"a row has {len(values)} numbers, but {len(hertz)} frequencies need "
                f"{2 * len(hertz)}, for Z' and Z''."
            )
        return table
    if not named and not literals and (table.names or _has_even_steps(values)):
        return table
    return _with_column(source, table, hertz, literals)


def _has_even_steps(values: dict[int, Floats]) -> bool:
    return any(len(v) > 3 and np.allclose(np.diff(v), v[1] - v[0]) for v in values.values())


def _with_column(source: Source, table: Table, hertz: Floats, literals: list[int]) -> Table:
    """A row a point already, with one sweep after another."""
    counts = np.array([len(table.rows)]) if table.sweeps is None else np.bincount(table.sweeps)
    if (counts % len(hertz)).any():
        raise source.error(
            f"there are {counts[(counts % len(hertz)).argmax()]:,} impedances, but "
            f"{len(hertz):,} frequencies were given."
        )
    names = table.names
    if not names and literals:
        names = ["Z" if index in literals else "" for index in range(len(table.columns))]
    if names:
        names = [*(names + [""] * len(table.columns))[: len(table.columns)], FREQUENCY]
    column = pa.array(np.tile(hertz, len(table.rows) // len(hertz)))
    return replace(table, names=names, columns=[*table.columns, column], added_frequency=True)


def _top_row(table: Table) -> tuple[Table, Floats | None]:
    """Take a first row of column numbers or of frequencies for the header that it is."""
    if table.names or len(table.rows) < 2 or len(table.columns) < 4:
        return table, None
    top = np.array([table.numbers(cells[:1])[0] for cells in table.columns])
    numbers = top[np.isfinite(top)]
    half = len(numbers) // 2
    hertz = None
    if half > 2 and np.array_equal(numbers[:half], numbers[half:]):
        hertz = numbers[:half]
    elif half > 2 and np.array_equal(numbers[::2], numbers[1::2]):
        hertz = numbers[::2]
    elif all(holds_complex(table.columns[i][1:]) for i in np.flatnonzero(np.isfinite(top))):
        hertz = numbers
    counted = any(len(n) > 3 and (np.diff(n) == 1).all() for n in (numbers, hertz) if n is not None)
    if not counted and (hertz is None or len(hertz) < 3 or log_evenness(hertz) < 0.5):
        return table, None
    cells = [str(c[0].as_py()) if is_text(c) else "0" for c in table.columns]
    names = [f"column_{i}" if is_number(cell) else cell for i, cell in enumerate(cells, 1)]
    return replace(table.from_row(1), names=names), None if counted else hertz


def _two_parts(source: Source, table: Table, values: dict[int, Floats], hertz: Floats) -> Table:
    """Z′ at every frequency and then Z″, or the two in turn, whichever runs more smoothly."""
    n = len(hertz)
    columns = list(values)
    if len(columns) > 2 * n and table.names:
        # Named columns beside a run of numbered ones are labels.
        columns = [i for i in columns if any(map(str.isdigit, "".join(table.names[i : i + 1])))]
    if len(columns) == 2 * n + 1 and (np.diff(values[columns[0]]) == 1).all():
        columns = columns[1:]
    if len(columns) != 2 * n:
        raise source.error(
            f"a row has {len(values)} numbers, and {n} frequencies need {2 * n}. Say which, as in "
            f"--columns real=1-{n},imag={n + 1}-{2 * n}."
        )

    def roughness(span: list[int]) -> float:
        return float(np.nansum(np.abs(np.diff([values[index] for index in span], axis=0))))

    halves, turns = (columns[:n], columns[n:]), (columns[::2], columns[1::2])
    a, b = min(halves, turns, key=lambda spans: sum(map(roughness, spans)))
    first, second = (f"{s[0] + 1}-{s[-1] + 1}{'/2' if a == turns[0] else ''}" for s in (a, b))
    real, imag = (np.array([values[index][0] for index in span]) for span in (a, b))
    if np.mean(real > 0) < 0.6 or looks_polar(hertz, real, imag):
        raise source.error(
            "the numbers do not look like Z' and then Z''. Say what they are, as in --columns "
            f"modulus={first},phase={second} or --columns imag={first},real={second}."
        )
    source.note(f"each row was taken for a spectrum, with --columns real={first},imag={second}.")
    return stack(source, table, {"Z'": a, "Z''": b}, hertz)
