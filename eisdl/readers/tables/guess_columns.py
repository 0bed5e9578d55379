"""Telling the columns of a table with no header from their numbers."""

from itertools import combinations, permutations

import numpy as np

from eisdl.readers.source import Source
from eisdl.readers.tables.diagnose import diagnose
from eisdl.readers.tables.physics import log_evenness, looks_polar
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex
from eisdl.spectra import Floats


def guess_columns(source: Source, table: Table) -> dict[str, int]:
    """Each role's column: frequency has even log steps, and |Z| betrays Z′ and Z″."""
    values = {i: table.numbers(cells[:2000]) for i, cells in enumerate(table.columns[:40])}
    values = {i: v for i, v in values.items() if np.isfinite(v).mean() > 0.5}
    evenness = {i: log_evenness(v) for i, v in values.items()}
    if table.added_frequency:
        evenness = dict.fromkeys(evenness, 0.0) | {len(table.columns) - 1: 1.0}
    best = max(evenness.values(), default=0)
    if best < 0.5:
        raise diagnose(source, table)
    # The first column is the frequency if it is nearly as even as any other.
    at = min(values)
    if evenness[at] < max(best - 0.3, 0.5):
        at = max(evenness, key=lambda i: evenness[i])
    measured = np.all([np.isfinite(v) for v in values.values()], axis=0) & (values[at] > 0)
    frequency = values.pop(at)[measured]
    values = {i: v[measured] for i, v in values.items()}
    # Counters and settings are no part of the impedance.
    values = {i: v for i, v in values.items() if len(values) == 2 or not _is_counter(v)}
    chosen = {"frequency": at}
    if complex_columns := [i for i, cells in enumerate(table.columns) if holds_complex(cells)]:
        if len(complex_columns) > 1:
            source.note(
                f"of {len(complex_columns)} columns of complex numbers, only the first is read."
            )
        chosen["complex"] = complex_columns[0]
    elif pair := _pair_with_modulus(values):
        chosen["real"], chosen["imag"] = pair
    elif len(values) == 2:
        chosen["real"], chosen["imag"] = values
        for a, b in permutations(values):
            if looks_polar(frequency, values[a], values[b], swapped=a > b):
                column = "" if table.added_frequency else f"frequency={at + 1},"
                raise source.error(
                    "there is no header, and the numbers look like a modulus and a phase. Say so "
                    f"with --columns {column}modulus={a + 1},phase={b + 1}, or name them real "
                    "and imag."
                )
    if len(chosen) == 1 or ("real" in chosen and np.mean(values[chosen["real"]] > 0) < 0.6):
        raise diagnose(source, table)
    own = {role: i for role, i in chosen.items() if i != at or not table.added_frequency}
    taken = ",".join(f"{role}={index + 1}" for role, index in own.items())
    source.note(f"there is no header, so --columns {taken} was assumed, with frequency in Hz.")
    return chosen


def _is_counter(values: Floats) -> bool:
    steps = np.diff(values)
    return not len(steps) or bool(np.mean(steps == 0) > 0.8 or np.mean(steps == 1) > 0.8)


def _pair_with_modulus(values: dict[int, Floats]) -> tuple[int, int] | None:
    misfits = {}
    for a, b in combinations(values, 2):
        modulus = np.hypot(values[a], values[b])
        # A column that dwarfs the other would pass for the modulus of any pair.
        margin = min(np.mean(np.abs(np.abs(values[i]) / modulus - 1)) for i in (a, b))
        for other in values.keys() - {a, b}:
            misfit = np.mean(np.abs(values[other] / modulus - 1))
            if misfit < min(0.005, margin / 3):
                misfits[misfit] = a, b
    return misfits[min(misfits)] if misfits else None
