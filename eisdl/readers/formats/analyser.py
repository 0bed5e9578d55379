"""HP, Agilent and Keysight analysers (4294A, 4395A), which write a block for each trace.

A block's columns are called real and imaginary, but the trace is in the first alone. What it
measures is stated once for both traces, or above each.
"""

import re

import numpy as np

from eisdl.readers.source import Source, quote
from eisdl.readers.tables.rows import check_last_row, find_separator, is_data_row, split
from eisdl.readers.tables.table import Table
from eisdl.spectra import Complexes, Floats

_HEADER = re.compile(
    r"(?i)\W*(?P<swept>\w[\w ]*?)\W+(?P<raw>Data Real\W+Data Imag\W+)?Data Trace Real"
)
_QUANTITIES = {
    "Cs": r"cs|series capacitance|capacitance\W+series",
    "Cp": r"cp|parallel capacitance|capacitance\W+parallel",
    "Ls": r"ls|series inductance|inductance\W+series",
    "Lp": r"lp|parallel inductance|inductance\W+parallel",
    "Rp": r"rp|parallel resistance",
    "R": r"rs?|resistance|resist",
    "X": r"x|reactance|react",
    "G": r"g|conductance",
    "B": r"b|susceptance",
    "D": r"d|dissipation",
    "Q": r"q|quality",
    "modulus": r"mag|magnitude|\|[zy]\|",
    "phase": r"phase|theta",
    "complex": r"complex",
}
_QUANTITY = re.compile(
    "|".join(rf"(?P<{name}>(?<![a-z])(?:{form})(?![a-z]))" for name, form in _QUANTITIES.items())
)


def read(source: Source) -> list[Table] | None:
    if "data trace real" not in source.head_text.lower():
        return None
    lines = source.lines
    starts = [number for number, line in enumerate(lines) if _HEADER.match(line[:200])]
    if not starts:
        return None
    blocks = [_block(source, *span) for span in zip(starts, [*starts[1:], len(lines)], strict=True)]
    stated = re.findall(r"(?im)^\W*MEASURE (?:PARAMETER|TYPE)\W+([^\n\"]*)", source.text)
    title = " ".join(dict.fromkeys(text.strip(" \t,;") for text in stated))
    found = list(dict.fromkeys(str(m.lastgroup) for m in _QUANTITY.finditer(title.lower())))
    frequency, a, a_imag = map(blocks[0].numbers, blocks[0].columns)
    if found[:1] == ["complex"]:
        return [_table(frequency, a + 1j * a_imag)]
    if len(blocks) != 2 or not blocks[0].columns[0].equals(blocks[1].columns[0]):
        raise source.error(
            "an impedance takes two traces over the same frequencies, and this file does not "
            "have that. Is it cut short? Save both traces."
        )
    b = blocks[1].numbers(blocks[1].columns[1])
    if source.options.columns:
        return [Table.of_instrument({"Frequency": frequency, "A": a, "B": b})]
    values = dict(zip(found, (a, b), strict=True)) if len(found) == 2 else {}
    if (z := _impedance(values, 2 * np.pi * frequency, title.lower())) is None:
        raise source.error(
            f"the traces measure {quote(title)}, which is not known as an impedance. If they are "
            "one, say so with --columns real=A,imag=B or --columns modulus=A,phase_deg=B."
        )
    return [_table(frequency, z)]


def _block(source: Source, start: int, stop: int) -> Table:
    """The frequency, and the trace's real and imaginary columns."""
    header = _HEADER.match(source.lines[start])
    assert header
    swept = header["swept"]
    if not swept.lower().startswith("freq"):
        raise source.no_eis(f"this sweeps {quote(swept)}, not the frequency.", "other tables")
    lines = source.lines[start + 1 : stop]
    separator = find_separator(lines)
    rows = {n: split(line, separator) for n, line in enumerate(lines, start + 2) if line.strip()}
    rows = {n: row for n, row in rows.items() if re.match(r"[-+.\d]", "".join(row[:1]))}
    # The raw data's two columns may stand between the frequency and the trace.
    at = 3 if header["raw"] else 1
    for number, row in rows.items():
        if len(row) < at + 2 or not is_data_row(row[at:]):
            raise source.error("the row is damaged or cut short.", f"line {number}")
    if not rows:
        raise source.error("this trace has no points. Is the file cut short?", f"line {start + 1}")
    if len(rows) > 1 and len(source.lines) in rows:
        *above, last = rows.values()
        check_last_row(source, last, above, f"line {len(source.lines)}")
    cells = [[row[0], *row[at : at + 2]] for row in rows.values()]
    return Table.of_rows(["Frequency", "real", "imag"], cells, start + 2)


def _impedance(values: dict[str, Floats], omega: Floats, title: str) -> Complexes | None:
    if values.keys() == {"modulus", "phase"}:
        phase = values["phase"] if re.search(r"\brad", title) else np.radians(values["phase"])
        polar = np.multiply(values["modulus"], np.exp(1j * phase))
        if re.search(r"admittance|\|y\|", title):
            return np.reciprocal(polar)
        return polar if re.search(r"impedance|\|z\|", title) else None
    # The imaginary part of Z for a series model, and that of Y for a parallel one.
    parts = {
        "X": lambda v: v, "Ls": lambda v: omega * v, "Cs": lambda v: -1 / (omega * v),
        "B": lambda v: v, "Cp": lambda v: omega * v, "Lp": lambda v: -1 / (omega * v),
    }  # fmt: skip
    if len(reactive := values.keys() & parts.keys()) != 1:
        return None
    name, other = reactive.pop(), next(key for key in values if key not in parts)
    imag, loss, series = parts[name](values[name]), values[other], name in ("X", "Ls", "Cs")
    reals = {"D": np.abs(imag) * loss, "Q": np.abs(imag) / loss}
    reals |= {"R": loss} if series else {"G": loss, "Rp": 1 / loss}
    if other not in reals:
        return None
    return reals[other] + 1j * imag if series else 1 / (reals[other] + 1j * imag)


def _table(frequency_hz: Floats, z: Complexes) -> Table:
    columns = {"Frequency (Hz)": frequency_hz, "Z' (ohm)": z.real, "Z'' (ohm)": z.imag}
    return Table.of_instrument(columns)
