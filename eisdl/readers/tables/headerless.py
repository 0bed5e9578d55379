"""Telling the columns of a table with no header from their numbers."""

from itertools import combinations

import numpy as np

from eisdl.readers.source import ADVICE, Source
from eisdl.readers.tables.physics import bode_misfit
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex
from eisdl.spectra import Floats


def infer_columns(source: Source, table: Table) -> dict[str, int]:
    """Each role's column: frequency has even log steps, and |Z| betrays Z′ and Z″."""
    values = {i: table.numbers(cells[:2000]) for i, cells in enumerate(table.columns[:40])}
    values = {i: v for i, v in values.items() if np.isfinite(v).mean() > 0.5}
    evenness = {i: _evenness(v) for i, v in values.items()}
    best = max(evenness.values(), default=0)
    refusal = source.error(
        f"there is no header, and the numbers do not explain themselves. {ADVICE}"
    )
    if best < 0.5:
        raise refusal
    first = next(i for i in evenness if evenness[i] >= max(best - 0.3, 0.5))
    at = first if first == min(values) else max(evenness, key=lambda i: evenness[i])
    measured = np.all([np.isfinite(v) for v in values.values()], axis=0) & (values[at] > 0)
    frequency = values.pop(at)[measured]
    values = {i: v[measured] for i, v in values.items()}
    # Counters and settings are no part of the impedance.
    values = {i: v for i, v in values.items() if len(values) == 2 or not _is_counter(v)}
    chosen = {"frequency": at}
    if literals := [i for i, cells in enumerate(table.columns) if holds_complex(cells)]:
        chosen["complex"] = literals[0]
    elif pair := _pair_with_modulus(values):
        chosen["real"], chosen["imag"] = pair
    elif len(values) == 2:
        chosen["real"], chosen["imag"] = values
        if _looks_polar(frequency, *values.values()):
            raise source.error(
                "there is no header, and the numbers look like a modulus and a phase. Say so with "
                f"--columns frequency={at + 1},modulus={chosen['real'] + 1},phase="
                f"{chosen['imag'] + 1}, or name them real and imag."
            )
    if len(chosen) == 1 or ("real" in chosen and np.mean(values[chosen["real"]] > 0) < 0.6):
        raise refusal
    taken = ",".join(f"{role}={index + 1}" for role, index in chosen.items())
    source.note(f"there is no header, so --columns {taken} was assumed, with frequency in Hz.")
    return chosen


def _evenness(values: Floats) -> float:
    """The share of log steps that are near the usual one; 0 for what cannot be a frequency."""
    positive = values[values > 0]
    if len(positive) < 3 or (values < 0).any() or positive.max() < 5 * positive.min():
        return 0.0
    linear = np.diff(positive)
    steps = np.abs(np.diff(np.log(positive)))
    usual = np.median(steps)
    if usual < 0.01 or np.isclose(linear, np.median(linear), rtol=0.02).mean() > 0.7:
        return 0.0
    onward = np.append(True, np.sign(linear[1:]) == np.sign(linear[:-1]))
    return float(np.mean(onward * np.exp(-np.abs(np.log(steps / usual)))))


def _is_counter(values: Floats) -> bool:
    steps = np.diff(values)
    return not len(steps) or bool(np.mean(steps == 0) > 0.8 or np.mean(steps == 1) > 0.8)


def _pair_with_modulus(values: dict[int, Floats]) -> tuple[int, int] | None:
    for a, b in combinations(values, 2):
        modulus = np.hypot(values[a], values[b])
        # A column that dwarfs the other would pass for the modulus of any pair.
        margin = min(np.mean(np.abs(np.abs(values[i]) / modulus - 1)) for i in (a, b))
        for other in values.keys() - {a, b}:
            if np.mean(np.abs(values[other] / modulus - 1)) < min(0.005, margin / 3):
                return a, b
    return None


def _looks_polar(frequency_hz: Floats, a: Floats, b: Floats) -> bool:
    if (a <= 0).any() or np.abs(b).max() > 180:
        return False
    polar = min(bode_misfit(frequency_hz, a, np.radians(b)), bode_misfit(frequency_hz, a, b))
    return bode_misfit(frequency_hz, np.hypot(a, b), np.arctan2(b, a)) > polar + 0.1
