"""Tables whose header does not say where the frequencies are, since they stand elsewhere."""

from dataclasses import replace

import numpy as np

from eisdl.readers.source import Source
from eisdl.readers.tables.added_frequency import add_frequency
from eisdl.readers.tables.columns import USER_ROLES
from eisdl.readers.tables.diagnose import diagnose, frequency_like, is_matrix, numeric_columns
from eisdl.readers.tables.headers import has_both_parts, parse_heading
from eisdl.readers.tables.physics import log_evenness, looks_polar
from eisdl.readers.tables.stack import stack
from eisdl.readers.tables.table import Table, text_column
from eisdl.readers.text import holds_complex, is_number, is_text
from eisdl.spectra import Floats


def read_matrix(source: Source, table: Table) -> Table:
    """A table with its frequencies put in, if it lacks them; else the table as it is."""
    table = _upright(table)
    given = {USER_ROLES[word].role for word in source.options.columns if word in USER_ROLES}
    roles = given | set(table.roles)
    if "frequency" in roles:
        return table
    hertz = source.options.frequencies if table.frequency_hz is None else table.frequency_hz
    unexplained = not given and table.sweeps is None
    if unexplained:
        table, stated = _top_row(table)
        hertz = stated if hertz is None else hertz
    values = numeric_columns(table)
    if unexplained and (found := _triplets(source, table, values)):
        return found
    matrix = is_matrix(table, values) and not given
    if hertz is None and matrix:
        raise diagnose(source, table)
    if hertz is None or (not matrix and not given and frequency_like(table, values)):
        return table
    complex_columns = [i for i, cells in enumerate(table.columns) if holds_complex(cells)]
    if given or has_both_parts(roles):
        return add_frequency(source, table, hertz, complex_columns)
    if table.sweeps is None and len(complex_columns) == len(hertz):
        if len(table.rows) == len(hertz):
            source.note("the table is square, and each row was taken for a spectrum.")
        return stack(source, table, {"Z": complex_columns}, hertz)
    if complex_columns:
        return add_frequency(source, table, hertz, complex_columns)
    if table.sweeps is None and len(values) >= 2 * len(hertz):
        return _two_parts(source, table, values, hertz)
    if matrix:
        raise source.error(
            f"a row has {len(values)} numbers, but {len(hertz)} frequencies need "
            f"{2 * len(hertz)}, for Z' and Z''. Is a column empty, or text?"
        )
    # Two columns with no names are Z′ and Z″, unless one counts time or rows.
    if len(values) == 2 and not table.names and not _has_even_steps(values):
        return add_frequency(source, table, hertz, complex_columns)
    return table


def _triplets(source: Source, table: Table, values: dict[int, Floats]) -> Table | None:
    """Rows that each hold frequency, Z′ and Z″, in turn or one after another."""
    columns, n = list(values), len(values) // 3
    if table.names or n < 5 or len(columns) % 3:
        return None
    in_turn = [columns[0::3], columns[1::3], columns[2::3]]
    in_blocks = [columns[:n], columns[n : 2 * n], columns[2 * n :]]
    for spans in (in_turn, in_blocks):
        hertz, real, imag = (np.array([values[index][0] for index in span]) for span in spans)
        same = all(np.allclose(values[i], values[i][0], rtol=0.02) for i in spans[0])
        if same and log_evenness(hertz) > 0.7:
            f, a, b = map(_as_range, spans)
            if not _look_like_real_and_imag(hertz, real, imag):
                raise source.error(
                    "the numbers do not look like Z' and Z''. Say what they are, as in --columns "
                    f"frequency={f},modulus={a},phase={b}."
                )
            taken = f"--columns frequency={f},real={a},imag={b}"
            source.note(f"each row was taken for a spectrum, with {taken}.")
            return stack(source, table, dict(zip(("f", "Z'", "Z''"), spans, strict=True)), None)
    return None


def _look_like_real_and_imag(hertz: Floats, real: Floats, imag: Floats) -> bool:
    return bool(np.mean(real > 0) >= 0.6) and not looks_polar(hertz, real, imag)


def _as_range(span: list[int]) -> str:
    step = (span[-1] - span[0]) // max(len(span) - 1, 1)
    return f"{span[0] + 1}-{span[-1] + 1}" + (f"/{step}" if step > 1 else "")


def _has_even_steps(values: dict[int, Floats]) -> bool:
    return any(len(v) > 3 and np.allclose(np.diff(v), v[1] - v[0]) for v in values.values())


def _upright(table: Table) -> Table:
    """Turn a table that has a row for the frequency, and one for each part of the impedance."""
    if table.names or not 2 <= len(table.rows) <= 8 or len(table.columns) <= len(table.rows) + 1:
        return table
    if not all(map(is_text, table.columns)):
        return table
    rows = list(zip(*(cells.to_pylist() for cells in table.columns), strict=True))
    names = [] if is_number(rows[0][0]) else [row[0] for row in rows]
    first = 1 if names else 0
    columns = [text_column(row[first:]) for row in rows]
    if names and "frequency" not in [parse_heading(name).role for name in names]:
        return table
    if not names and log_evenness(table.numbers(columns[0])) < 0.9:
        return table
    # A row of frequencies over complex cells, or over both parts, is a header.
    if not names and (holds_complex(columns[1]) or len(columns[0].unique()) < len(columns[0])):
        return table
    numbers = np.arange(len(columns[0])) + first + 1
    return replace(table, names=names, columns=columns, rows=numbers, row_word="column")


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
        columns = [i for i in columns if any(map(str.isdigit, table.name(i)))]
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
    first, second = _as_range(a), _as_range(b)
    real, imag = (np.array([values[index][0] for index in span]) for span in (a, b))
    if not _look_like_real_and_imag(hertz, real, imag):
        raise source.error(
            "the numbers do not look like Z' and then Z''. Say what they are, as in --columns "
            f"modulus={first},phase={second} or --columns imag={first},real={second}."
        )
    source.note(f"each row was taken for a spectrum, with --columns real={first},imag={second}.")
    return stack(source, table, {"Z'": a, "Z''": b}, hertz)
